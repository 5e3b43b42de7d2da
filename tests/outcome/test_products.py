"""Confounding through a bent function of a product."""

import numpy as np
import pandas as pd
import pytest

from e2bstats import datasets, e2b, eb
from e2bstats.outcome.working import WorkingModels

BENDS = {
    "step": (lambda d: np.sign(d.u * d.v), "uv"),
    "wave": (lambda d: np.sin(2 * d.u * d.v), "uv"),
    "size": (lambda d: np.minimum(np.abs(d.u * d.v), 1.5) * 2, "uv"),
    "far origins": (lambda d: np.sign((d.u + 4) * (d.v + 6) - 26), "uv"),
    "band": (lambda d: 2.0 * ((d.u + 6) / (d.v + 8)).between(0.65, 0.85), "uv"),
    "three": (lambda d: np.sign(d.u * d.v * d.w), "uvw"),
}
F = "y ~ a | u + v + w + x"


def table(bend, seed=0, n=2000):
    """A unit of dose adds 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("uvwx"))
    a = 0.5 * data.x + 0.7 * bend(data) + rng.normal(size=n)
    return data.assign(a=a, y=a + data.x + bend(data) + rng.normal(size=n))


def chosen(data):
    fit = eb("y ~ a | .", data)._fit
    factors = WorkingModels(fit.groups[0].sample, fit.regression).features.factors
    return ["".join(sorted(factors.recoding.names[j] for j in p.columns)) for p in factors.chosen]


@pytest.mark.parametrize("name", BENDS)
def test_the_product_that_the_dose_follows_is_chosen(name):
    bend, columns = BENDS[name]
    assert chosen(table(bend))[0] == columns


def test_a_band_gets_both_its_edges():
    assert chosen(table(BENDS["band"][0]))[:2] == ["uv", "uv"]


def test_a_threshold_in_a_ratio_of_correlated_confounders_is_found():
    rng, smokers = np.random.default_rng(0), datasets.nhefs()
    data = smokers[["age", "smokeyrs", "wt71", "sex"]].set_axis(list("uvwx"), axis=1)
    a = 1.2 * (data.v / data.u > 0.55) + rng.normal(size=len(data))
    assert chosen(data.assign(a=a, y=rng.normal(size=len(data))))[0] == "uv"


def test_the_outcome_plays_no_part_and_additive_bends_choose_none():
    data = table(lambda d: np.abs(d.u) + np.tanh(2 * d.v))
    assert chosen(data.assign(y=np.sign(data.u * data.w))) == []


@pytest.mark.slow
def test_among_many_confounders_a_product_is_seldom_chosen_by_chance():
    def table_of_noise(seed):
        noise = np.random.default_rng(seed).normal(size=(800, 22))
        return pd.DataFrame(noise, columns=list("aybcdefghijklmnopqrstu"))

    assert sum(bool(chosen(table_of_noise(seed))) for seed in range(60)) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("name", BENDS)
def test_curves_and_policies_are_free_of_it(name):
    errors = []
    for seed in range(6):
        fit = e2b(F, table(BENDS[name][0], seed))
        found = pd.concat([fit.contrast(0.5, 0), fit.policy("a + 0.5")])
        errors.append((found.estimate - 0.5) / found.se)
    assert np.abs(np.mean(errors, axis=0)).max() < 1.1  # 2.7 standard errors of such a mean


def test_a_policy_and_a_curve_make_the_same_allowance_for_what_was_not_learned(monkeypatch):
    """For a line, a shift of 1 is the slope, and so its unadjusted bias is the same."""
    data, errors = table(lambda d: d.u**2, n=600), []
    for size in (0, 100):
        monkeypatch.setattr(
            "e2bstats.variance.decomposition.Decomposition._unlearned",
            property(lambda self, size=size: size * self.models.sample.dose),
        )
        fit = e2b(F, data)
        errors.append([fit.contrast(1, 0).se[0], fit.policy("a + 1").se[0]])
    assert np.sqrt(np.diff(np.square(errors), axis=0)) == pytest.approx(100, rel=1e-3)
