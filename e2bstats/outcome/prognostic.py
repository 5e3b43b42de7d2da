"""Learned scores: each row's own response curve, as predicted by models that never saw the row.

The ridge regression is additive in fixed features, so it misses thresholds, higher products and
the link's curvature. A score hands it those as one more confounder.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, solve_gram, some_rows
from e2bstats.design.factored import Matrix
from e2bstats.design.sample import Sample
from e2bstats.outcome.crossfit import (
    MOST_ROWS,
    Folded,
    Plan,
    at_own_dose,
    blend,
    ridges,
    significant,
)
from e2bstats.outcome.features import ADDITIVE, LINES, Features
from e2bstats.outcome.learners import boosted_trees, learn
from e2bstats.outcome.noise import floored
from e2bstats.outcome.ratio import Ratio
from e2bstats.outcome.scales import Scale
from e2bstats.regression.family import Family

_MOST_SCORES = 3  # beyond the first, they tell whose effect differs
_LEAST_SHARE = 0.01  # of the curves' variance, for a further score
_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long
_MOST_R2 = 0.3  # a score that is nearly the dose costs more to balance than it guards against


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

    If `guarded`, the last one is the treatment score.

    The out-of-fold mean squared error is `noise` plus the model's own `error`. On a logit or log
    scale, `relative_noise` (n) follows from each row's predicted mean.
    """

    values: Array
    guarded: bool
    noise: float
    error: float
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
    """Cross-fit the models, blend them by their out-of-fold loss, and reduce them to scores.

    With a `ratio`, the sample's outcome is its y*, and its models stand in for the learner.
    """
    scale = Scale.of(family, sample.y) if ratio is None else Scale.identity(sample.y)
    rows = plan.folded(sample, scale)
    ridge = ridges(rows, features, on_link=False)
    # Trees are poor at straight lines, so they start from a regression. Where the ridge is there
    # to blend with, a start that bends as it does costs up to a fifth more error.
    start = ridges(rows, features.of_blocks(LINES if scale.linear else ADDITIVE), on_link=True)
    if ratio is None:
        name, learned = learn(rows, features.recoding, start, learner, seed)
    else:
        name, learned = ratio.name, ratio.crossfit(scale)
    # The trees alone would lose what the ridge has right: twice the error on IHDP.
    model, share = blend(rows, ridge if scale.linear else start, learned)
    rival = blend(rows, ridge, start)[0] if scale.linear else ridge
    mean = scale.mean(rows.own(model.etas))
    precision = rows.precision(mean)
    constant = scale.link(np.full(len(mean), np.average(rows.y, weights=rows.sample.s)))
    over_constant = scale.loss(rows.y, constant) - scale.loss(rows.y, rows.own(model.etas))
    over_rival = (rows.y - rows.own(rival.etas)) ** 2 - (rows.y - mean) ** 2
    predicts = significant(rows, rows.sample.s * over_constant)
    # Scores that are used whatever they gain cost up to a fifth more error.
    used = predicts and significant(rows, precision * over_rival)
    if not scale.linear:
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
    ridge_r2 = _r2(rows, rows.own(ridge.etas))
    quality = Quality(ridge_r2, _r2(rows, mean) if used else ridge_r2, name, used)
    noise, error = _errors(rows, precision, scale.mean(model.etas) if used else ridge.etas)
    values = np.empty((sample.n, 0))
    relative = None
    if used or (predicts and not scale.linear):
        curves = plan.curves(sample, model, scale)
    if predicts and not scale.linear:
        relative = _relative(scale.variance(at_own_dose(sample, plan.nodes, curves)))
    elif predicts and ratio is not None:
        relative = _relative(ratio.variance())
    elif ratio is not None or not scale.linear:
        # A model of a few events would discount the rows around them.
        relative = np.ones(sample.n)
    if used:
        values = _components(curves)
    else:
        error *= rows.sample.n / sample.n  # the final ridge learns from all rows
    guard = treatment_score(sample, rows, features) if predicts else None
    if guard is not None:
        guard = beyond_lines(sample.x, guard)
        values = np.column_stack([values, (guard - guard.mean()) / guard.std()])
    return Scores(values, guard is not None, noise, error, relative, quality)


def _r2(rows: Folded, mean: Array) -> float:
    s = rows.sample.s
    total = s @ (rows.y - np.average(rows.y, weights=s)) ** 2
    return float(1 - s @ (rows.y - mean) ** 2 / total) if total else 0.0


def _errors(rows: Folded, precision: Array, means: Array) -> tuple[float, float]:
    """Split the out-of-fold mean squared error into noise and the model's own error.

    A well-tuned smoother's error is σ²(1 - h) on rows that it saw, and σ²/(1 - h) on others.
    """
    outside = (rows.y - rows.own(means)) ** 2
    inside = (rows.y - rows.own(np.roll(means, 1, axis=0))) ** 2
    share = min(np.sqrt(precision @ inside / max(precision @ outside, 1e-300)), 1)
    total = outside.mean() * rows.scale.unit**2
    return float(share * total), float((1 - share) * total)


def _relative(variance: Array) -> Array:
    return floored(variance / variance.mean())


def beyond_lines(x: Matrix, values: Array) -> Array:
    """Return the residuals of `values` (n) from a line in x (n, k)."""
    rows = some_rows(len(x), MOST_ROWS)
    lines = np.column_stack([np.ones(len(values[rows])), x[rows]])
    slopes = solve_gram(lines.T @ lines, lines.T @ values[rows])
    return values - slopes[0] - x @ slopes[1:]


def _components(curves: Array) -> Array:
    """Reduce the rows' curves (n, nodes) to their level and the main ways their shapes vary."""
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


def treatment_score(sample: Sample, rows: Folded, features: Features) -> Array | None:
    """Predict the treatment (n) from the `rows`, or return None if a line does as well.

    Unlike the outcome's scores this one is in sample. It holds no outcome to leak, and it is this
    sample's own association of dose and confounders that causes the bias.
    """
    if len(sample.treatment.levels) > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return None
    a = rows.sample.a if features.tamed is None else features.tamed(rows.sample.a)
    blind = replace(rows.sample, y=a, a=np.zeros(len(a)))
    rows = Folded(blind, Scale.identity(a), rows.fold, rows.correlation)
    features = features.only(features.u == 0)
    lines = ridges(rows, features.of_blocks(["linear"]), on_link=False)
    ridge = ridges(rows, features, on_link=False)
    straight = (rows.y - rows.own(lines.etas)) ** 2
    loss = rows.loss(rows.own(ridge.etas))
    if not (1 - _MOST_R2) * rows.loss(np.zeros(blind.n)) < loss < rows.loss(rows.own(lines.etas)):
        return None
    start = ridges(rows, features.of_blocks(ADDITIVE), on_link=False)
    model, _ = blend(rows, ridge, boosted_trees(rows, features.recoding, start))
    if not significant(rows, blind.s * (straight - (rows.y - rows.own(model.etas)) ** 2), 1.0):
        return None
    if blind.n == sample.n:
        return model.etas.mean(axis=0)
    predict, node = model.predictors[0], np.zeros(1)  # with this many rows, one model will do
    return fill_blocks(np.empty(sample.n), 16, lambda at: predict(sample.take(at), node)[:, 0])
