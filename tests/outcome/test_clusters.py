"""Noise that a cluster's rows share: in the outcome model, the training loss and the intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import InferenceWarning, e2b, eb, pool
from e2bstats.outcome.noise import Noise
from e2bstats.outcome.ridge import Moments
from e2bstats.outcome.working import WorkingModels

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


def covariance(noise):
    same = np.equal.outer(noise.cluster, noise.cluster)
    correlations = np.where(np.eye(len(same)), 1, noise.correlation * same)
    return correlations / np.sqrt(np.outer(noise.precision, noise.precision))


def test_design_effects_are_ratios_of_variances():
    rng = np.random.default_rng(0)
    cluster, precision = rng.integers(9, size=40), rng.uniform(0.3, 3, 40)
    noise = Noise(precision, cluster, 0.6)
    columns = rng.normal(size=(9, 3))[cluster] + rng.normal(size=(40, 3)) * [0, 0.5, 1]
    scores = (columns - np.average(columns, 0, precision)).T * precision
    clustered, independent = (
        np.diag(scores @ covariance(noise) @ scores.T),
        scores**2 @ (1 / precision),
    )
    found = Moments.of(columns, rng.normal(size=40), noise).design_effects
    assert_allclose(found, clustered / independent)
    assert noise.design_effect(scores) == pytest.approx(clustered.sum() / independent.sum())


def test_cross_products_keep_clusters_whole_across_blocks():
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.r_[np.zeros(2500, int), rng.integers(1, 400, 2500)])
    noise, columns = Noise(rng.uniform(0.3, 3, 5000), cluster, 0.3), rng.normal(size=(5000, 3))
    joined = np.column_stack([np.ones(5000), columns])
    found = noise.cross_products(columns[:, 1:].__getitem__, columns[:, 0], width=1000)
    weighted = joined.T * noise.precision
    assert_allclose(found, [weighted @ joined, weighted @ covariance(noise) @ weighted.T])


@pytest.mark.parametrize("shared", [0, 0.3, 0.8, 1])
@pytest.mark.slow
def test_the_shared_part_of_the_noise_is_recovered(shared):
    model = models_of(eb(F, sites(1, shared, 300), cluster="site")).flexible
    assert model.correlation == pytest.approx(shared, abs=0.06)
    assert model.noise.mean() == pytest.approx(1, abs=0.2)


def carried_over(seed):
    """A dose drawn at random each year adds 1 now and 2 in the next. Within units, it adds 1/2."""
    rng = np.random.default_rng(seed)
    doses, (x, noise) = rng.normal(size=(500, 5)), rng.normal(size=(2, 500, 4))
    y = doses[:, 1:] + 2 * doses[:, :-1] + 3 * rng.normal(size=(500, 1)) + x + noise
    columns = {"y": y, "a": doses[:, 1:], "x": x, "id": np.indices(x.shape)[0]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@pytest.mark.parametrize(
    "ask",
    [
        lambda data, **how: e2b("y ~ a | x", data, **how).contrast(1, 0),
        lambda data, **how: eb("y ~ a | x", data, augment=True, **how).contrast(1, 0),
        lambda data, **how: e2b("y ~ a | x", data, **how).policy("a + 0.5"),
    ],
    ids=["curve", "augmented", "policy"],
)
def test_clusters_do_not_move_the_estimate_towards_comparisons_within_them(ask):
    data = carried_over(0)
    clustered, pooled = ask(data, cluster="id").iloc[0], ask(data).iloc[0]
    assert abs(clustered.estimate - pooled.estimate) < 0.3 * clustered.se
    assert clustered.se != pooled.se


@pytest.mark.parametrize("blocks", ["C(site)", "C(half)", "dummies"])
def test_clusters_that_are_confounders_too_change_only_the_errors(blocks):
    rng = np.random.default_rng(0)
    site, (a, x, noise) = np.arange(600) // 40, rng.normal(size=(3, 600))
    y = a + x + rng.normal(size=15)[site] + noise
    data = pd.DataFrame({"y": y, "a": a, "x": x, "site": site, "half": np.arange(600) // 20})
    dummies = pd.get_dummies(site, prefix="in", drop_first=True)
    formula = f"y ~ a | x + {' + '.join(dummies) if blocks == 'dummies' else blocks}"
    data = data.join(dummies)
    clustered, plain = e2b(formula, data, cluster="site"), e2b(formula, data)
    assert_allclose(clustered.params, plain.params, rtol=1e-6)
    assert clustered.bse["a"] < 1.15 * eb(formula, data, cluster="site").bse["a"]


def test_a_gap_from_eb_is_put_down_to_its_terms_with_clusters_too():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(200), 6)
    level, (u, v, t, e) = rng.normal(size=200)[site], rng.normal(size=(4, 1200))
    data = {"y": level + 2 * v**2 + e, "a": 0.5 * v**2 + t, "u": u, "v": v, "site": site}
    words = " ".join(str(e2b(F, data, cluster="site").summary(details=True)).split())
    assert "depends on: nonlinear terms in v" in words
    assert abs(float(words.split("intraclass correlation is ")[1][:4]) - 0.5) < 0.1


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


@pytest.mark.parametrize("method", [eb, e2b])
def test_a_clusters_outcome_beside_its_rows_doses_is_warned_of(data, method):
    site = data.index // 10
    with pytest.warns(InferenceWarning, match="y is the same throughout each cluster"):
        method("y ~ a | x1", data.assign(y=data.y.groupby(site).transform("mean")), cluster=site)
