"""Prognostic scores (Hansen 2008) and a propensity score, learned from the confounders.

A row's prognostic scores summarize its own response curve, as predicted by models that never saw
the row. The ridge regression is additive in fixed features, so it misses thresholds, higher
products and the link's curvature. It gets those through the scores, as further confounders.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, solve_gram, some_rows
from e2bstats.design.factored import Matrix
from e2bstats.design.family import Family
from e2bstats.design.sample import Sample
from e2bstats.outcome.crossfit import (
    MOST_ROWS,
    Folded,
    Plan,
    at_own_dose,
    outside_curves,
    ridges,
    significant,
    stack,
)
from e2bstats.outcome.features import ADDITIVE, LINES, Features
from e2bstats.outcome.learners import boosted_trees, learn
from e2bstats.outcome.noise import floored
from e2bstats.outcome.ratio import Ratio
from e2bstats.outcome.scales import Scale

_MOST_SCORES = 3  # the first is the curves' level; the others describe effect modification
_LEAST_SHARE = 0.01  # of the curves' variance, for a further score
_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long
_MOST_R2 = 0.3  # balancing a stronger propensity score adds more variance than it removes bias


@dataclass(frozen=True)
class Quality:
    """The out-of-fold R² of the ridge, and of the model in use: `learner`, if that was `used`."""

    ridge_r2: float
    r2: float
    learner: str
    used: bool


@dataclass(frozen=True)
class Scores:
    """Standardized scores (n, r); there are none if they predict no better than the ridge.

    If `has_propensity`, the last one is the propensity score and the others are prognostic. The
    out-of-fold mean squared error is `noise` plus the model's own `error`. On a logit or log
    scale, `relative_noise` (n) follows from each row's predicted mean. `outside` (m, r) holds the
    scores of the target's rows outside the sample.
    """

    values: Array
    has_propensity: bool
    noise: float
    error: float
    relative_noise: Array | None
    quality: Quality
    outside: Array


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
    ridge = ridges(rows, features, on_link=False)
    # Trees fit straight lines poorly, so they start from a regression. On the identity scale it is
    # linear, unlike the ridge that it is stacked with: a nonlinear start adds up to 20% error.
    start = ridges(rows, features.of_blocks(LINES if scale.linear else ADDITIVE), on_link=True)
    if ratio is None:
        name, learned = learn(rows, features.recoding, start, learner, seed)
    else:
        name, learned = ratio.name, ratio.crossfit(scale)
    # Without stacking on the ridge, the error on IHDP doubles.
    model, share = stack(rows, ridge if scale.linear else start, learned)
    rival = stack(rows, ridge, start)[0] if scale.linear else ridge
    mean = scale.mean(rows.own(model.etas))
    precision = rows.precision(mean)
    constant = scale.link(np.full(len(mean), np.average(rows.y, weights=rows.sample.s)))
    over_constant = scale.loss(rows.y, constant) - scale.loss(rows.y, rows.own(model.etas))
    over_rival = (rows.y - rows.own(rival.etas)) ** 2 - (rows.y - mean) ** 2
    predicts = significant(rows, rows.sample.s * over_constant)
    # Without this test, scores that add only noise raise the error by up to 20%.
    used = predicts and significant(rows, precision * over_rival)
    if not scale.linear:
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
    ridge_r2 = _r2(rows, rows.own(ridge.etas))
    quality = Quality(ridge_r2, _r2(rows, mean) if used else ridge_r2, name, used)
    noise, error = _errors(rows, precision, scale.mean(model.etas) if used else ridge.etas)
    outside = sample.target.outside
    values = np.empty((sample.n + (0 if outside is None else outside.n), 0))
    relative = None
    if used or (predicts and not scale.linear):
        curves = plan.curves(sample, model, scale)
    if predicts and not scale.linear:
        relative = _relative(scale.variance(at_own_dose(sample, plan.grid, curves)))
    elif predicts and ratio is not None:
        relative = _relative(ratio.variance())
    elif ratio is not None or not scale.linear:
        # With few events, a variance model would give less weight to the rows near them.
        relative = np.ones(sample.n)
    if used:
        if outside is not None:
            curves = np.vstack([curves, outside_curves(outside, plan, model, scale)])
        values = _components(curves)
    else:
        error *= rows.sample.n / sample.n  # the final ridge learns from all rows
    propensity = propensity_score(sample, rows, features) if predicts else None
    if propensity is not None:
        x = sample.x if outside is None else np.vstack([sample.x[:], outside.x[:]])
        propensity = linear_residuals(x, propensity)
        values = np.column_stack([values, (propensity - propensity.mean()) / propensity.std()])
    own, others = np.split(values, [sample.n])
    return Scores(own, propensity is not None, noise, error, relative, quality, others)


def _r2(rows: Folded, mean: Array) -> float:
    s = rows.sample.s
    total = s @ (rows.y - np.average(rows.y, weights=s)) ** 2
    return float(1 - s @ (rows.y - mean) ** 2 / total) if total else 0.0


def _errors(rows: Folded, precision: Array, means: Array) -> tuple[float, float]:
    """Split the out-of-fold mean squared error into noise and the model's own error.

    With mean leverage h, a well-tuned model's error is σ²(1 - h) on rows that it saw, and
    σ²/(1 - h) on others.
    """
    outside = (rows.y - rows.own(means)) ** 2
    inside = (rows.y - rows.own(np.roll(means, 1, axis=0))) ** 2
    share = min(np.sqrt(precision @ inside / max(precision @ outside, 1e-300)), 1)
    total = outside.mean() * rows.scale.unit**2
    return float(share * total), float((1 - share) * total)


def _relative(variance: Array) -> Array:
    return floored(variance / variance.mean())


def linear_residuals(x: Matrix, values: Array) -> Array:
    """Return the residuals of `values` (n) from a line in x (n, k)."""
    rows = some_rows(len(x), MOST_ROWS)
    lines = np.column_stack([np.ones(len(values[rows])), x[rows]])
    slopes = solve_gram(lines.T @ lines, lines.T @ values[rows])
    return values - slopes[0] - x @ slopes[1:]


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
    large = np.flatnonzero(sizes > _LEAST_SHARE * np.sum(curves**2))[::-1][: _MOST_SCORES - 1]
    return np.column_stack([level, shapes @ directions[:, large] * np.sqrt(n / sizes[large])])


def propensity_score(sample: Sample, rows: Folded, features: Features) -> Array | None:
    """Predict the treatment of all the target's rows, or return None if a line does as well.

    The outcome model's error biases the curve only if it goes with the treatment, and balancing
    this score removes that part. It takes 10 to 20% off the error where trees do the work, and adds
    8 to 20% on some real tables. The prediction is in sample: it holds no outcome to leak, and the
    bias comes from this sample's own association of dose and confounders.
    """
    if len(sample.treatment.levels) > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return None
    a = rows.sample.a if features.normalized is None else features.normalized(rows.sample.a)
    doses = replace(rows.sample, y=a, a=np.zeros(len(a)))
    rows = Folded(doses, Scale.identity(a), rows.fold, rows.correlation)
    features = features.only(features.u == 0)
    lines = ridges(rows, features.of_blocks(["linear"]), on_link=False)
    ridge = ridges(rows, features, on_link=False)
    straight = (rows.y - rows.own(lines.etas)) ** 2
    loss = rows.loss(rows.own(ridge.etas))
    if not (1 - _MOST_R2) * rows.loss(np.zeros(doses.n)) < loss < rows.loss(rows.own(lines.etas)):
        return None
    start = ridges(rows, features.of_blocks(ADDITIVE), on_link=False)
    model, _ = stack(rows, ridge, boosted_trees(rows, features.recoding, start))
    if not significant(rows, doses.s * (straight - (rows.y - rows.own(model.etas)) ** 2), 1.0):
        return None
    # With more rows than were learned from, one model will do.
    predictors, node = model.predictors[: None if doses.n == sample.n else 1], np.zeros(1)

    def predicted(part: Sample) -> Array:
        def block(at: slice) -> Array:
            return np.mean([predict(part.take(at), node)[:, 0] for predict in predictors], axis=0)

        known = part is sample and doses.n == sample.n
        return model.etas.mean(axis=0) if known else fill_blocks(np.empty(part.n), 16, block)

    return np.concatenate([predicted(part) for part, _ in sample.target_parts])
