"""The short cuts that large data takes give nearly what the long way does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import wrightomega

from e2bstats import e2b, eb
from e2bstats.outcome import flexible, noise_model
from e2bstats.outcome.working import WorkingModels
from e2bstats.variance import influence
from e2bstats.weighting.e2b import descent, task
from e2bstats.weighting.e2b.newton_step import _wright_omega

F = "y ~ a | u + v + C(g)"


def table(n=24_000, noise=1.0):
    """A factor with a rare level, whose columns repeat each other, and an outlier."""
    rng = np.random.default_rng(0)
    u, v, t, e = rng.normal(size=(4, n))
    g = rng.choice(4, n, p=[0.5, 0.3, 0.198, 0.002])
    a = 0.3 * u + 0.3 * v**2 + 0.1 * g + t
    y = 1e4 + a + u + v**2 + 0.3 * a * u + g + noise * e * np.exp(0.3 * u)
    return pd.DataFrame({"y": y, "a": a, "u": np.r_[60, u[1:]], "v": v, "g": g})


def models_of(data):
    fit = eb(F, data)._fit
    return WorkingModels(fit.groups[0].sample, fit.regression)


def test_wright_omega_is_scipy_s():
    z = np.r_[np.linspace(-700, 50, 20_001), np.logspace(1, 29, 100)]
    assert_allclose(_wright_omega(z), wrightomega(z), 1e-8)


@pytest.mark.parametrize("noise", [1, 0.1, 0.001])
def test_single_precision_hardly_changes_the_outcome_model(noise, monkeypatch):
    models = models_of(table(noise=noise))
    single = models.flexible
    monkeypatch.setattr(flexible, "working_precision", lambda n: float)
    gaps = single.fitted - models_of(table(noise=noise)).flexible.fitted
    assert gaps.any() == (noise > 0.01)  # with next to no noise, it keeps to double precision
    assert gaps.std() < 0.01 * (models.sample.y - single.fitted).std()


def test_a_pruned_variance_model_gives_nearly_the_same(monkeypatch):
    models = models_of(table())
    pruned = noise_model.relative_variances(models.ordered, models.features, None)
    monkeypatch.setattr(noise_model, "_NEGLIGIBLE", 0)
    whole = noise_model.relative_variances(models.ordered, models.features, None)
    assert 0 < np.abs(np.log(pruned / whole)).mean() < 0.01


@pytest.mark.slow
def test_fewer_components_and_steps_move_the_estimate_little(monkeypatch):
    quick = e2b(F, table())
    monkeypatch.setattr(task, "_MIDDLING_SIGNAL", 0.01)
    monkeypatch.setattr(descent, "_LEAST_GAIN_IF_LARGE", 1e-6)
    thorough = e2b(F, table())
    assert 0 < (np.abs(quick.params - thorough.params) / thorough.bse).max() < 0.1


def test_only_negligible_leverages_are_approximated(monkeypatch):
    data = table(100_000)
    exact = eb("y ~ a | u + v", data).bse
    monkeypatch.setattr(influence, "_MANY_ROWS", 0)
    assert 0 < np.abs(eb("y ~ a | u + v", data).bse / exact - 1).max() < 1e-4
