"""The default estimate and its standard errors agree with a plain, slow reimplementation."""

import numpy as np
import pandas as pd
import plain_e2b as plain
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from e2bstats import e2b
from e2bstats.outcome.working import WorkingModels

N = 120


def table():
    rng = np.random.default_rng(3)
    (u, v, e, t), g = rng.normal(size=(4, N)), np.arange(N) // 3
    a = 0.3 * u + 0.2 * v**2 + t
    mean = 0.5 * a + u + 0.7 * v**2
    return pd.DataFrame({"a": a, "u": u, "v": v, "g": g, "t": 1.0 * (a > 0.6)}).assign(
        y=mean + 0.5 * e + 0.5 * rng.normal(size=N)[g],
        count=rng.poisson(np.exp(0.4 * mean)),
        event=rng.binomial(1, expit(mean - 1)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "dose", "degree", "options"),
    [
        ("y", "a", 1, {}),
        ("y", "a", 2, {"cluster": "g"}),
        ("y", "t", 1, {"estimand": "ATT"}),
        ("count", "a", 1, {"family": "poisson"}),
        ("event", "t", 1, {"family": "binomial"}),
    ],
)
def test_the_estimate_and_its_errors(outcome, dose, degree, options):
    data, family = table(), options.get("family", "gaussian")
    fit = e2b(f"{outcome} ~ {dose}{' + I(a**2)' * (degree - 1)} | u + v", data, **options)
    sample = fit._fit.groups[0].sample
    models = WorkingModels(sample, fit._fit.regression)
    learned = models.flexible

    a, y, x = data[dose].to_numpy(), data[outcome].to_numpy(float), data[["u", "v"]].to_numpy()
    c, att = np.vander(a, degree + 1, increasing=True), "estimand" in options
    cluster = data.g.to_numpy() if "cluster" in options else np.arange(N)
    target = a / a.mean() if att else np.ones(N)
    # Feature k of row j, had it received the dose of row i.
    everywhere = np.array([learned.features(sample.changed(a=np.full(N, d))) for d in sample.a])
    features, curves = np.einsum("iik->ik", everywhere), np.einsum("ijk,j->ik", everywhere, target)
    prior, rho = learned.y_scale**2 * learned.ridge.variances, learned.correlation or 0
    assert (rho > 0.2) == ("cluster" in options)
    noise = np.diag(learned.noise)
    correlated = plain.correlations(cluster, rho) * np.sqrt(np.outer(learned.noise, learned.noise))

    centred, scored = x - target @ x / N, 1 / np.where(a == 1, a.sum(), N - a.sum())
    balanced = np.column_stack([centred * (1 - a[:, None])])
    if not att:
        balanced = np.column_stack([centred, a - a.mean(), centred * (a - a.mean())[:, None]])
    if dose == "a":
        scored = np.where((a >= np.sort(a)[3]) & (a <= np.sort(a)[-4]), 1, 0.1)
    mean, slope = plain.LINKS[family]
    pilot = mean(c @ plain.regression(c, y, np.ones(N), family))
    pilot += models.scores.signal_weight * (learned.curve(sample) - pilot)
    slope = slope(c @ plain.regression(c, pilot, np.ones(N), family))
    fitted = learned.ridge.coef if learned.ridge.steady is None else learned.ridge.steady
    spread = np.diag(learned.y_scale * np.sqrt(models.prior_variances))
    spread = np.column_stack([spread, learned.y_scale * fitted / 2])
    functions = features @ spread, curves / N @ spread
    free = a == 0 if att else np.ones(N, bool)
    w = plain.best_weights(c, slope, scored, *functions, correlated, balanced, free)

    prior = prior / plain.design_effects(features, correlated)
    beta = plain.ridge(features, y, prior, noise)
    model = beta[0] + everywhere @ beta[1:]
    residuals = plain.left_out_residuals(features, y, prior, noise, cluster)
    lines, level = np.column_stack([np.ones(N), x]), model.mean(axis=0)
    h = level - lines @ np.linalg.lstsq(lines, level, rcond=None)[0]
    error, persistence = models.scores.least_error, models.scores.persistence
    if persistence is not None:
        error = np.clip(np.mean(residuals**2) - models.scores.noise, 0, models.scores.error)
    unlearned = (1 if persistence is None else persistence) * min(error / h.var(), 1)
    unlearned = unlearned * (h - target @ h / N)
    factor = 40 / 39 if "cluster" in options else 1

    def errors(weights):
        parts = target, model, residuals, unlearned, cluster, factor
        return np.sqrt(np.diag(plain.covariance(c, y, weights, family, *parts)))

    assert_allclose(errors(fit.weights.to_numpy()), fit.bse, rtol=1e-4)
    # The product stops short of the optimum, and leaves the prior's smallest parts out.
    assert_allclose((plain.regression(c, y, w, family) - fit.params) / fit.bse, 0, atol=0.05)
    assert_allclose(errors(w), fit.bse, rtol=0.02)
    assert np.corrcoef(w, fit.weights)[0, 1] > 0.99
