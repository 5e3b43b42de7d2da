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
from e2bstats.outcome.trust import trust_in
from e2bstats.outcome.unlearned import persistence, split_error

_MOST_SCORES = 3  # the first is the curves' level; the others describe effect modification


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
    trust : (r) in each, above 0 and up to 1.
    predicts : the trust that the outcome can be predicted at all.
    release : how far the scores may take over from the features, from 0 to 1.
    has_propensity : whether the last is the propensity score. The others are prognostic.
    noise, error : the out-of-fold mean squared error is the noise plus the model's own error.
    least_error : that error, or the ridge's if it is less.
    persistence : how strongly that error confounds, beside what the model has learned. None with
        a link, whose own bend would pass for detail that does not confound.
    relative_noise : (n) on a logit or log scale, from each row's predicted mean.
    """

    values: Array
    trust: Array
    predicts: float
    release: float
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
) -> Scores:
    """Cross-fit the models, stack them by their out-of-fold loss, and reduce them to scores.

    With a `ratio`, the sample's outcome is its y*, and its models stand in for the learner.
    """
    scale = Scale.of(family, sample.y) if ratio is None else Scale.identity(sample.y)
    rows = plan.folded(sample, scale)
    ridge, rival, model, name = _models(rows, features, learner, seed, ratio)
    mean = scale.mean(rows.own(model.etas))
    ridge_mean = rows.own(ridge.etas)
    predicts, trust, release = trust_in(rows, rows.own(rival.etas), rows.own(model.etas))
    if sample.treatment.periods:  # a score is no innovation, so its true curve is unknown
        trust = 0.0
        release = 0.0
        name = ""
    r2 = rows.r2(ridge_mean + trust * (mean - ridge_mean))
    quality = Quality(rows.r2(ridge_mean), r2, name, trust > 0, plan.correlation)
    weights = rows.sample.s * rows.precision(mean)
    errors = [split_error(rows, weights, means) for means in (ridge.etas, scale.mean(model.etas))]
    errors[0][1] *= rows.sample.n / sample.n  # the final ridge learns from all rows
    noise, error = (1 - trust) * errors[0] + trust * errors[1]

    # A score that the features nearly span must be the same function of x in every row. Otherwise
    # the regression can cancel all of it but the row's own absence, which reveals its outcome.
    pooled = 1 - release
    if trust or not scale.linear:
        curves = plan.of_population(sample).curves(sample.population, model, scale, pooled)
    variance = None if ratio is None else ratio.variance()
    if not scale.linear:
        variance = scale.variance(plan.own_means(sample, model, scale, curves[: sample.n]))
    # With few events, a variance model would give less weight to the rows near them.
    relative = (
        None if variance is None else floored(1 + predicts * (variance / variance.mean() - 1))
    )

    values = np.empty((len(sample.units), 0))
    trusts = np.empty(0)
    worth = 0.0
    persists = 1.0
    linked = not scale.linear or ratio is not None
    if trust:
        if not linked:
            coarse = ridge.predict(rows.sample, rows.models, plan.grid, pooled).mean(axis=1)
            fine = curves[: sample.n][plan.chosen].mean(axis=1)
            persists += trust * (persistence(rows.sample, coarse, fine) - 1)
        # Unless the model gains much, the shapes of its curves are mostly its own noise.
        values = _components(curves)[:, : _MOST_SCORES if release else 1]
        trusts = np.where(np.arange(values.shape[1]), release, 1.0)
        propensity, worth = propensity_score(sample, rows, features)
        if worth:
            values = np.column_stack([values, propensity])
            trusts = np.r_[trusts, worth]
    # The ridge's error is its own and what the model gains on it. The final regression holds both.
    least = min(error, errors[0][1] + max(errors[0].sum() - errors[1].sum(), 0))
    found = noise, error, least, None if linked else persists, relative, quality
    return Scores(values, trust * trusts, predicts, release, worth > 0, *found)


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
        how = learner, seed, rival if scale.linear else None
        name, learned = learn(rows, features.recoding, start, *how)
    else:
        name = ratio.name
        learned = ratio.crossfit(scale)
    # Without stacking on the ridge, the error on IHDP doubles.
    model, share = stack(rows, ridge if scale.linear else start, learned)
    if not scale.linear:
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
    return ridge, rival, model, name


def _components(curves: Array) -> Array:
    """Reduce the rows' curves (n, doses) to their level and the main ways their shapes vary."""
    n = len(curves)
    curves = curves - curves.mean(axis=0)
    level = curves.mean(axis=1)
    if not level.std() > 1e-9:
        return np.empty((n, 0))
    level /= level.std()
    shapes = curves - np.outer(level, level @ curves / n)
    sizes, directions = np.linalg.eigh(shapes.T @ shapes)
    real = np.flatnonzero(sizes > 1e-10 * np.sum(curves**2))[::-1]
    return np.column_stack([level, shapes @ directions[:, real] * np.sqrt(n / sizes[real])])
