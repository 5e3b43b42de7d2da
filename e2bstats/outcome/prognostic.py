"""Prognostic scores (Hansen 2008) and a propensity score, learned from the confounders.

A row's prognostic scores summarize its own response curve, as predicted by models that never saw
the row. The ridge regression is additive in fixed features, so it misses thresholds, higher
products and the link's curvature. It gets those through the scores, as further confounders.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.crossfit import CrossFit, Folded, Plan, ridges, stack
from e2bstats.outcome.features import ADDITIVE, LINES, Features
from e2bstats.outcome.learners import learn
from e2bstats.outcome.noise import floored
from e2bstats.outcome.propensity_score import propensity_score
from e2bstats.outcome.ratio import Ratio
from e2bstats.outcome.scales import Scale
from e2bstats.outcome.shrinkage import shrinkage_weights
from e2bstats.outcome.unlearned import persistence, split_error

# The first is the curves' level, and the others describe effect modification. More would follow
# finer differences between the curves, and more of the learner's noise.
_MOST_SCORES = 3


@dataclass(frozen=True)
class Quality:
    """The out-of-fold R² of the ridge, and of the model in use: `learner`, if that was `used`.

    The noise has this `correlation` within clusters.
    """

    ridge_r2: float
    r2: float
    learner: str
    used: bool
    correlation: float | None


@dataclass(frozen=True)
class Scores:
    """The learned columns, and what was found on the way.

    Attributes
    ----------
    values : (N, r) standardized scores, the target-only units' too.
    shrinkage_weights : (r) the share of its degrees of freedom that each keeps, above 0.
    signal_weight : from 0 to 1, by the evidence that the outcome can be predicted at all.
    takeover_weight : how far the scores may replace the features, from 0 to 1.
    has_propensity : whether the last is the propensity score. The others are prognostic.
    noise, error : the out-of-fold mean squared error is the noise plus the model's own error.
    least_error : that error, or the ridge's if it is less.
    persistence : how strongly that error confounds, beside what the model has learned. None with
        a link, whose curvature would pass for detail that does not confound.
    relative_noise : (n) on a logit or log scale, from each row's predicted mean.
    """

    values: Array
    shrinkage_weights: Array
    signal_weight: float
    takeover_weight: float
    has_propensity: bool
    noise: float
    error: float
    least_error: float
    persistence: float | None
    relative_noise: Array | None
    quality: Quality


def learn_scores(
    sample: Sample,
    plan: Plan,
    features: Features,
    family: Family,
    learner: Any,
    seed: int,
    ratio: Ratio | None = None,
    within: Sample | None = None,
) -> Scores:
    """Cross-fit the models, stack them by their out-of-fold loss, and reduce them to scores.

    With a `ratio`, the sample's outcome is its y*, and its models stand in for the learner. In a
    panel, what counts of the doses and confounders is their part `within`.
    """
    scale = Scale.of(family, sample.y) if ratio is None else Scale.identity(sample.y)
    rows = plan.folded(sample, scale)
    ridge, rival, model, name = _models(rows, features, learner, seed, ratio)
    eta = rows.out_of_fold(model.etas)
    mean = scale.mean(eta)
    ridge_mean = rows.out_of_fold(ridge.etas)
    rival_mean = rows.out_of_fold(rival.etas)
    signal_weight, learner_weight, takeover_weight = shrinkage_weights(rows, rival_mean, eta)
    if not features.factors.plain:  # a score is no innovation, so its true curve is unknown
        learner_weight = 0.0
        takeover_weight = 0.0
        name = ""
    r2 = rows.r2(ridge_mean + learner_weight * (mean - ridge_mean))
    quality = Quality(rows.r2(ridge_mean), r2, name, learner_weight > 0, plan.correlation)
    noise, error, least_error = _errors(rows, sample.n, ridge, model, mean, learner_weight)

    # A score that the features nearly span must be the same function of x in every row. Otherwise
    # the regression can cancel all of it but the row's own absence, which reveals its outcome.
    pooled = 1 - takeover_weight
    if learner_weight or not scale.linear:
        curves = plan.of_population(sample).curves(sample.population, model, scale, pooled)
    variance = None if ratio is None else ratio.variance()
    if not scale.linear:
        means = plan.means_at_observed_dose(sample, model, scale, curves[: sample.n])
        variance = scale.variance(means)
    relative_noise = None
    if variance is not None:
        # With few events, a variance model would give less weight to the rows near them.
        relative_noise = floored(1 + signal_weight * (variance / variance.mean() - 1))

    values = np.empty((len(sample.units), 0))
    relative_weights = np.empty(0)  # each score's shrinkage weight over the learner's
    propensity_weight = 0.0
    persists = 1.0
    linked = not scale.linear or ratio is not None
    dosed = rows.sample if within is None else within.take(plan.chosen)
    if learner_weight:
        if not linked:
            coarse = ridge.predict(rows.sample, rows.models, plan.grid, pooled).mean(axis=1)
            fine = curves[: sample.n][plan.chosen].mean(axis=1)
            persists += learner_weight * (persistence(dosed, coarse, fine) - 1)
        # Unless the model gains much, its curves' differences beyond their level are mostly noise.
        values = _components(curves)[:, : _MOST_SCORES if takeover_weight else 1]
        relative_weights = np.full(values.shape[1], takeover_weight)
        relative_weights[:1] = 1.0  # the level
        propensity, propensity_weight = propensity_score(sample, rows, features, dosed)
        if propensity_weight:
            values = np.column_stack([values, propensity])
            relative_weights = np.r_[relative_weights, propensity_weight]
    return Scores(
        values=values,
        shrinkage_weights=learner_weight * relative_weights,
        signal_weight=signal_weight,
        takeover_weight=takeover_weight,
        has_propensity=propensity_weight > 0,
        noise=noise,
        error=error,
        least_error=least_error,
        persistence=None if linked else persists,
        relative_noise=relative_noise,
        quality=quality,
    )


def _errors(
    rows: Folded, n: int, ridge: CrossFit, model: CrossFit, mean: Array, learner_weight: float
) -> tuple[float, float, float]:
    """Return the `noise`, `error` and `least_error` of `Scores`, for a sample of `n` rows.

    `mean` holds the `model`'s out-of-fold prediction for each of the `rows`.
    """
    weights = rows.sample.s * rows.precision(mean)
    of_ridge = split_error(rows, weights, ridge.etas)  # (noise, error)
    of_model = split_error(rows, weights, rows.scale.mean(model.etas))
    of_ridge[1] *= rows.sample.n / n  # the final ridge learns from all rows
    noise, error = (1 - learner_weight) * of_ridge + learner_weight * of_model
    # The ridge's error is its own and what the model gains on it. The final regression holds both.
    ridge_error = of_ridge[1] + max(of_ridge.sum() - of_model.sum(), 0)
    return noise, error, min(error, ridge_error)


def _models(
    rows: Folded, features: Features, learner: Any, seed: int, ratio: Ratio | None
) -> tuple[CrossFit, CrossFit, CrossFit, str]:
    """Return the ridge, the best model without the learner, the best with it, and its name."""
    scale = rows.scale
    ridge = ridges(rows, features, on_link=False)
    # Trees fit straight lines poorly, so they start from a regression. On the identity scale it is
    # linear, unlike the ridge that it is stacked with: a nonlinear start adds up to 20% error.
    start = ridges(rows, features.of_blocks(LINES if scale.linear else ADDITIVE), on_link=True)
    rival = stack(rows, ridge, start)[0] if scale.linear else ridge
    if ratio is None:
        # On a link scale the model sets the noise too, so it is needed whatever it gains.
        to_beat = rival if scale.linear else None
        name, learned = learn(rows, features, start, learner, seed, rival=to_beat)
    else:
        name = ratio.name
        learned = ratio.crossfit(scale)
    # Without stacking on the ridge, the error on IHDP doubles.
    model, share = stack(rows, ridge if scale.linear else start, learned)
    if not scale.linear:
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
    return ridge, rival, model, name


def _components(curves: Array) -> Array:
    """Reduce the rows' curves (n, doses) to their level and principal components of the rest."""
    n = len(curves)
    curves = curves - curves.mean(axis=0)
    level = curves.mean(axis=1)
    if not level.std() > 1e-9:
        return np.empty((n, 0))
    level /= level.std()
    residuals = curves - np.outer(level, level @ curves / n)
    eigenvalues, directions = np.linalg.eigh(residuals.T @ residuals)
    kept = np.flatnonzero(eigenvalues > 1e-10 * np.sum(curves**2))[::-1]  # more than rounding
    components = residuals @ directions[:, kept] * np.sqrt(n / eigenvalues[kept])
    return np.column_stack([level, components])
