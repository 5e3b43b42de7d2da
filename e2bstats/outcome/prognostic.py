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
from e2bstats.outcome.crossfit import MOST_ROWS, CrossFit, Folded, Plan, ridges, stack
from e2bstats.outcome.features import ADDITIVE, BLOCKS, LINES, Features
from e2bstats.outcome.learners import boosted_trees, learn
from e2bstats.outcome.noise import floored
from e2bstats.outcome.ratio import Ratio
from e2bstats.outcome.scales import Scale
from e2bstats.outcome.trust import evidence, gain_over, ramp

_MOST_SCORES = 3  # the first is the curves' level; the others describe effect modification
_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long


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
    values, outside : (n, r) standardized scores, and (m, r) those of the target's outside rows.
    trust : (r) in each, above 0 and up to 1.
    predicts : the trust that the outcome can be predicted at all.
    release : how far the scores may take over from the features, from 0 to 1.
    has_propensity : whether the last is the propensity score. The others are prognostic.
    noise, error : the out-of-fold mean squared error is the noise plus the model's own error.
    persistence : how strongly that error confounds, beside what the model has learned.
    relative_noise : (n) on a logit or log scale, from each row's predicted mean.
    """

    values: Array
    outside: Array
    trust: Array
    predicts: float
    release: float
    has_propensity: bool
    noise: float
    error: float
    persistence: float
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
        name, learned = ratio.name, ratio.crossfit(scale)
    # Without stacking on the ridge, the error on IHDP doubles.
    model, share = stack(rows, ridge if scale.linear else start, learned)
    if not scale.linear:
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
    mean, ridge_mean = scale.mean(rows.own(model.etas)), rows.own(ridge.etas)
    constant = scale.link(np.full(len(mean), np.average(rows.y, weights=rows.sample.s)))
    over_constant = scale.loss(rows.y, constant) - scale.loss(rows.y, rows.own(model.etas))
    predicts = ramp(evidence(rows, over_constant), 2, 4)  # four events can gain no more than 2
    trust = predicts * ramp(gain_over(rows, rows.own(rival.etas), mean))
    # Short of a large gain, chance would decide whether the scores or the features explain the fit.
    weights = rows.sample.s * rows.precision(mean)
    left = (
        weights @ (rows.y - mean) ** 2 / (weights @ (rows.y - rows.own(rival.etas)) ** 2 or np.inf)
    )
    release = trust * ramp(1 - left, 0, 0.4)
    r2 = _r2(rows, ridge_mean + trust * (mean - ridge_mean))
    quality = Quality(_r2(rows, ridge_mean), r2, name, trust > 0, float(plan.correlation))
    errors = [_errors(rows, weights, means) for means in (ridge.etas, scale.mean(model.etas))]
    errors[0][1] *= rows.sample.n / sample.n  # the final ridge learns from all rows
    noise, error = (1 - trust) * errors[0] + trust * errors[1]

    # A score that the features nearly span must be the same function of x in every row. Otherwise
    # the regression can cancel all of it but the row's own absence, which reveals its outcome.
    how_curves = model, scale, 1 - release
    if trust or not scale.linear:
        curves = plan.curves(sample, *how_curves)
    relative = None
    if ratio is not None or not scale.linear:
        # With few events, a variance model would give less weight to the rows near them.
        variance = (
            ratio.variance()
            if ratio
            else scale.variance(plan.own_means(sample, model, scale, curves))
        )
        relative = floored(1 + predicts * (variance / variance.mean() - 1))
    values = np.empty((sum(part.n for part, _ in sample.target_parts), 0))
    trusts, worth, persistence = np.empty(0), 0.0, 1.0
    if trust:
        coarse = ridge.predict(rows.sample, rows.models, plan.grid, 1 - release).mean(axis=1)
        persistence += trust * (_persistence(rows.sample, coarse, curves[plan.chosen].mean(1)) - 1)
        if sample.target.outside is not None:
            curves = np.vstack([curves, plan.outside_curves(sample.target.outside, *how_curves)])
        values = _components(curves)
        # Unless the model gains much, the shapes of its curves are mostly its own noise.
        trusts = (
            np.r_[1, release, release][: values.shape[1]]
            if release
            else np.ones(min(values.shape[1], 1))
        )
        values = values[:, : len(trusts)]
        propensity, worth = propensity_score(sample, rows, features)
        if worth:
            values, trusts = np.column_stack([values, propensity]), np.r_[trusts, worth]
    own, others = np.split(values, [sample.n])
    found = noise, error, persistence, relative, quality
    return Scores(own, others, trust * trusts, predicts, release, worth > 0, *found)


def _r2(rows: Folded, mean: Array) -> float:
    s = rows.sample.s
    total = s @ (rows.y - np.average(rows.y, weights=s)) ** 2
    return float(1 - s @ (rows.y - mean) ** 2 / total) if total else 0.0


def _errors(rows: Folded, weights: Array, means: Array) -> Array:
    """Split the out-of-fold mean squared error into noise and the model's own error (2).

    With mean leverage h, a well-tuned model's error is σ²(1 - h) on rows that it saw, and
    σ²/(1 - h) on others. `means` (models, n) are the predictions, and rows count by `weights` (n).
    """
    misses = (rows.y - means) ** 2  # (models, n)
    outside, folds = rows.own(misses), len(misses) / len(rows.models)
    inside = np.maximum(folds * misses.mean(axis=0) - outside, 0) / (folds - 1)
    share = min(np.sqrt(weights @ inside / max(weights @ outside, 1e-300)), 1)
    return outside.mean() * rows.scale.unit**2 * np.array([share, 1 - share])


def _persistence(sample: Sample, coarse: Array, level: Array) -> float:
    """Return how strongly unlearned detail confounds for its size, beside what was learned.

    `coarse` (n) and `level` (n) are the rows' mean outcomes by the ridge and by the whole model.
    Let r be the treatment's slope on the learner's detail over that on the ridge's nonlinear part,
    shrunk to 1 under a prior SD of a half. What is finer still is taken to fade by r again.
    """
    coarse, level = (linear_residuals(sample.x, part) for part in (coarse, level))
    coarse = coarse * (level @ coarse / (coarse @ coarse or np.inf))
    fine, a = level - coarse, sample.treatment_columns()
    a = (a - a.mean(axis=0)) @ (coarse @ a)  # one direction among the treatment's columns
    slope, spread = a @ coarse / (coarse @ coarse or np.inf), fine @ fine
    if not slope * spread > 0:
        return 1.0
    ratio, variance = a @ fine / (spread * slope), a.var() / (spread * slope**2)
    r = np.clip(1 + (ratio - 1) / (1 + 4 * variance), 0, 1)
    return float(r**2 * (level @ level) / (coarse @ coarse + r * spread))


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
    real = np.flatnonzero(sizes > 1e-10 * np.sum(curves**2))[::-1][: _MOST_SCORES - 1]
    return np.column_stack([level, shapes @ directions[:, real] * np.sqrt(n / sizes[real])])


def propensity_score(sample: Sample, rows: Folded, features: Features) -> tuple[Array, float]:
    """Return the nonlinear part of the treatment's prediction for the target's rows, and its trust.

    The outcome model's error biases the curve only if it goes with the treatment, and balancing
    this score removes that part. It takes 10 to 20% off the error where trees do the work. The
    prediction is in sample: it holds no outcome to leak, and the bias comes from this sample's own
    association of dose and confounders. So all its models serve every row, and two deals will do.
    """
    if len(sample.treatment.levels) > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return np.empty(0), 0.0
    a = rows.sample.a if features.normalized is None else features.normalized(rows.sample.a)
    doses = replace(rows.sample, y=a, a=np.zeros(len(a)))
    rows = replace(rows.first(2), sample=doses, scale=Scale.identity(a))
    features = features.only(features.u == 0)
    lines, start, ridge = (
        ridges(rows, features.of_blocks(blocks), False) for blocks in (LINES, ADDITIVE, BLOCKS)
    )

    def cheap(fit: CrossFit) -> float:
        """Balancing a score that explains much of the dose costs more than it saves."""
        return ramp(_r2(rows, rows.own(fit.etas)), 0.45, 0.25)

    if not cheap(ridge):  # trees could only explain more
        return np.empty(0), 0.0
    model, _ = stack(rows, ridge, boosted_trees(rows, features.recoding, start))
    trust = cheap(model) * ramp(gain_over(rows, rows.own(lines.etas), rows.own(model.etas)))
    if not trust:
        return np.empty(0), 0.0
    # With more rows than were learned from, one model will do.
    count = len(model.etas) if doses.n == sample.n else 1

    def predicted(part: Sample) -> Array:
        def block(at: slice) -> Array:
            models = np.repeat(np.arange(count)[:, None], len(part.y[at]), axis=1)
            return model.predict(part.take(at), models, np.zeros(1), 1.0)[:, 0]

        known = part is sample and doses.n == sample.n
        return model.etas.mean(axis=0) if known else fill_blocks(np.empty(part.n), 16, block)

    parts = [part for part, _ in sample.target_parts]
    x = sample.x if len(parts) == 1 else np.vstack([part.x[:] for part in parts])
    score = linear_residuals(x, np.concatenate(list(map(predicted, parts))))
    return (score - score.mean()) / score.std(), trust
