"""Noise that a cluster's rows share: in the outcome model, the training loss and the intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import InferenceWarning, e2b, eb, pool
from e2bstats.outcome.noise import Noise
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.e2b.weigher import Problem

F = "y ~ a | u + v"


def sites(seed, shared, clusters=80, size=8):
    """The dose and the confounders belong to the site, as does the share `shared` of the noise."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(clusters), size)
    u, v, t, common = rng.normal(size=(4, clusters))[:, site]
    noise = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=len(site))
    a, chance = 0.4 * u + t, stats.norm.cdf(noise)
    life = -np.log(chance) * np.exp(-0.3 * a - 0.3 * u)
    return pd.DataFrame({"a": a, "u": u, "v": v, "site": site, "y": a + u + noise}).assign(
        event=1 * (0.5 * a + 0.5 * u + noise > 0),
        count=stats.poisson.ppf(chance, 3 * np.exp(0.3 * a + 0.3 * u)),
        cost=stats.gamma.ppf(chance, 3) * np.exp(0.3 * a + 0.3 * u),
        hits=stats.binom.ppf(chance, 9, stats.norm.cdf(0.3 * a + 0.3 * u)),
        time=np.minimum(life, 1.5),
        ended=life < 1.5,
        years=2.0,
    )


def models_of(fit):
    return WorkingModels(fit._fit.groups[0].sample, fit._fit.regression)


def test_whitening_inverts_the_covariance():
    rng = np.random.default_rng(0)
    cluster, precision = rng.integers(9, size=40), rng.uniform(0.3, 3, 40)
    same = np.equal.outer(cluster, cluster)
    covariance = 0.4 * np.diag(1 / precision) + 0.6 * same * same.sum(0) / (same @ precision)
    noise, eye = Noise(precision, cluster, 0.6), np.eye(40)
    assert_allclose(noise.whiten(eye) @ covariance @ noise.whiten(eye).T, eye, atol=1e-12)
    assert_allclose(noise.unwhiten(noise.whiten(eye)), eye, atol=1e-12)
    assert_allclose(noise.solve(covariance), eye, atol=1e-12)


def test_cross_products_keep_clusters_whole_across_blocks():
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.r_[np.zeros(2500, int), rng.integers(1, 400, 2500)])
    noise, columns = Noise(rng.uniform(0.3, 3, 5000), cluster, 0.3), rng.normal(size=(5000, 3))
    joined = np.column_stack([np.ones(5000), columns])
    found = noise.cross_products(columns[:, 1:].__getitem__, columns[:, 0], width=1000)
    assert_allclose(found, joined.T @ noise.solve(joined))


@pytest.mark.parametrize("shared", [0, 0.3, 0.8, 1])
@pytest.mark.slow
def test_the_shared_part_of_the_noise_is_recovered(shared):
    model = models_of(eb(F, sites(1, shared, 300), cluster="site")).flexible
    assert model.correlation == pytest.approx(shared, abs=0.06)
    assert model.noise.mean() == pytest.approx(1, abs=0.2)


def test_the_loss_is_the_mean_error_under_clustered_noise(monkeypatch):
    seen, build = [], Problem.task
    monkeypatch.setattr(Problem, "task", lambda *a: (seen.append(build(*a)), seen[-1])[1])
    e2b(F, sites(0, 0.6), cluster="site")
    (task,), rng = seen, np.random.default_rng(0)
    weights, rho = rng.uniform(0.5, 1.5, 640), task.correlation
    noise = np.sqrt(rho) * rng.normal(size=(80, 20_000))[task.cluster]
    noise += np.sqrt(1 - rho) * rng.normal(size=(640, 20_000))
    draws = rng.normal(size=(task.values.shape[1], 20_000))
    outcomes = task.values @ draws + np.sqrt(task.noise)[:, None] * noise
    errors = task.regression.operator(weights) @ outcomes - task.truth @ draws
    assert task.loss(weights).value == pytest.approx(np.sum(errors**2) / 20_000, rel=0.03)


def test_a_gap_from_eb_is_put_down_to_the_clusters_only_if_they_account_for_it():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(200), 6)
    level, (u, v, t, e) = rng.normal(size=200)[site], rng.normal(size=(4, 1200))

    def words(a, y):
        fit = e2b(F, {"y": y, "a": a, "u": u, "v": v, "site": site}, cluster="site")
        return " ".join(str(fit.summary()).split())

    hidden = words(level + t, 2 * level + u + e)  # the site confounds, and the formula lacks it
    assert "The reason is cluster='site'" in hidden
    assert "depends on:" not in hidden
    bent = words(0.5 * v**2 + t, level + 2 * v**2 + e)
    assert "depends on: nonlinear terms in v" in bent
    assert "The reason is cluster" not in bent
    assert "% of the noise is shared within each site" in bent


def test_no_term_is_blamed_for_a_small_part_of_a_gap():
    """Sixteen squares confound alike, so no four of them account for half."""
    rng = np.random.default_rng(0)
    x, (t, e) = rng.normal(size=(1500, 16)), rng.normal(size=(2, 1500))
    bend = (x**2).sum(axis=1) / 6
    data = pd.DataFrame(x).add_prefix("x").assign(a=0.4 * bend + t, y=2 * bend + e)
    words = " ".join(str(e2b("y ~ a | .", data).summary()).split())
    assert "No few terms of the outcome model account for this" in words


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y ~ a", {}),
        ("y ~ a", {"augment": True}),
        ("event ~ a", {"family": "binomial"}),
        ("count ~ a", {"family": "poisson"}),
        ("cost ~ a", {"family": "gamma"}),
        ("count ~ a + offset(log(years))", {}),
        ("cbind(hits, 9 - hits) ~ a", {}),
        ("Surv(time, ended) ~ a", {}),
        ("Surv(time, ended) ~ a", {"horizon": 1}),
    ],
)
def test_a_dose_given_to_whole_clusters_has_about_ebs_error(outcome, options):
    """Confounding is linear, so there is nothing for E2B to gain or to lose."""
    data, formula = sites(2, 0.5), f"{outcome} | u + v"
    ours = e2b(formula, data, cluster="site", **options)
    theirs = eb(formula, data, cluster="site", **options | {"augment": False})
    assert ours.bse["a"] == pytest.approx(theirs.bse["a"], rel=0.2)
    assert ours.ess > 0.75 * theirs.ess


def test_a_cluster_that_is_drawn_twice_counts_as_two():
    sample = eb(F, sites(0, 0.5, 30, 2), cluster="site")._fit.groups[0].sample
    drawn = sample.sampling.resampled(np.array([0, 0, 1, 1, 4, 5]))
    assert drawn.codes.tolist() == [0, 1, 0, 1, 2, 2]


@pytest.fixture
def uneven():
    """One subgroup has 5 clusters, and the other 60."""
    data = sites(3, 0.3, 65, 20).assign(g=lambda d: 1 * (d.site < 5))
    rng = np.random.default_rng(0)
    return data.assign(**{name: data[name] + rng.normal(size=1300) for name in "auv"})


@pytest.mark.parametrize("formula", [F, "Surv(time, ended) ~ a | u + v"])
def test_each_subgroup_has_its_own_degrees_of_freedom(uneven, formula):
    split = eb(formula, uneven, by="g", cluster="site")
    for g in (0, 1):
        alone, name = eb(formula, uneven[uneven.g == g], cluster="site"), f"g[{g}]:a"
        for found in (split, split.outcome_model):
            assert_allclose(found.conf_int().loc[name], alone.conf_int().loc["a"])
            assert found.pvalues[name] == pytest.approx(alone.pvalues["a"])
        views = [lambda fit: fit.contrast(1, 0), lambda fit: fit.average_slope()]
        views += [lambda fit: fit.survival([1], [0])] * ("Surv" in formula)
        for view in views:
            assert_allclose(view(split).query("group == @g").upper, view(alone).upper)
    assert split.test_curve("parallel").df_denom == 4


def test_pooled_subgroups_keep_their_own_degrees_of_freedom(uneven):
    shifts = np.random.default_rng(0).normal(0, 0.01, (3, 1300))
    pooled = pool(eb(F, uneven.assign(u=uneven.u + s), by="g", cluster="site") for s in shifts)
    df = pooled.tidy().set_index("term").df
    assert df["g[1]:a"] < 4 < 50 < df["g[0]:a"] < 59


@pytest.mark.slow
def test_intervals_fit_the_error_when_whole_clusters_get_a_dose():
    fits = [e2b(F, sites(seed, 0.5), cluster="site") for seed in range(100, 200)]
    errors, se = np.array([(fit.params["a"] - 1, fit.bse["a"]) for fit in fits]).T
    assert 0.85 < np.sqrt(np.mean(se**2) / np.mean(errors**2)) < 1.25
    assert np.mean(abs(errors) < 2 * se) > 0.89


def test_a_clusters_outcome_beside_its_rows_doses_is_warned_of(data):
    site = data.index // 10
    with pytest.warns(InferenceWarning, match="y is the same throughout each cluster"):
        e2b("y ~ a | x1", data.assign(y=data.y.groupby(site).transform("mean")), cluster=site)
