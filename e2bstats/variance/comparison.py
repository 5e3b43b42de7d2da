"""Whether E2B and plain EB differ by more than their noise, and which terms explain it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import stats

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows, sum_blocks, working_precision
from e2bstats.outcome.ridge import Moments, empirical_ridge
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.absorbing import fixed_effects_fit
from e2bstats.regression.glm import Coefficients
from e2bstats.variance.influence import Influence, stacked
from e2bstats.variance.stages import complete, estimated_stages
from e2bstats.weighting.weights import Weighting

_LEVEL = 0.05  # the usual level of a test; a gap that passes it gets a remark, not a warning
_NEGLIGIBLE = 0.25  # of a standard error; smaller gaps do not matter, however precise they are
_MOST_DIRECTIONS = 6  # of θ that are tested, the noisiest; more see finer gaps, but dilute the test
# Of the gap, for a term to be named; less would lengthen the note with minor ones.
_LEAST_SHARE = 0.1
_MOST_TERMS = 4  # keeps the note short


@dataclass(frozen=True)
class Disagreement:
    """Plain EB's θ, the p-value of its difference from ours, and the terms that explain it.

    `tried` maps keywords of `eb` that close the gap to the θ that they give. It is empty if none
    do, and None if none were tried. With fixed effects, the usual regression stands in for EB.
    """

    theta: Array
    pvalue: float
    terms: tuple[str, ...]
    tried: dict[str, Array] | None = None


def disagreement(
    models: WorkingModels,
    ours: Weighting,
    fit: Coefficients,
    influence: Influence,
    plain: Weighting,
) -> Disagreement | None:
    """Test the gap d = θ(EB) - θ by ``dᵀ V⁻¹ d``, where V sums the gaps in influence values.

    The two fits share their data, so V is far smaller than the sum of their covariances.
    """
    sample = models.sample
    regression = models.regression
    assert plain.dual is not None
    theirs = regression.fit(sample, plain.weights)
    their_influence = stacked(sample, plain, plain.dual, regression, theirs, False)
    their_values = complete(their_influence, estimated_stages(sample)).by_psu(sample)
    metric = regression.metric(sample, fit)
    gap = metric @ (theirs.theta - fit.theta)
    pvalue = _pvalue(gap, influence.by_psu(sample) @ metric.T, their_values @ metric.T)
    if not pvalue < _LEVEL:
        return None
    linear = regression.linearize(sample, fit, metric)
    change = linear.operator(plain.weights) - linear.operator(ours.weights)
    labels = models.features.labels(sample)
    return Disagreement(theirs.theta, pvalue, _cause(models, gap, change, labels))


def gap_to_fixed_effects(
    models: WorkingModels, fit: Coefficients, influence: Influence
) -> Disagreement:
    """Compare a panel's fit with the usual regression in the same way, however small the gap."""
    sample = models.sample
    theirs = fixed_effects_fit(sample)
    metric = sample.split.from_curve[1:]
    gap = metric @ (theirs.theta - fit.theta)
    their_values = sample.sampling.summed(theirs.influence @ metric.T)
    pvalue = _pvalue(gap, influence.by_psu(sample) @ metric.T, their_values)
    change = metric @ (theirs.operator - fit.operator).T
    return Disagreement(
        theirs.theta, pvalue, _cause(models, gap, change, models.features.roles(sample))
    )


def _pvalue(gap: Array, ours: Array, theirs: Array) -> float:
    """Test a `gap` (j) between two estimates, from their influence values (PSUs, j)."""
    spread = (theirs - ours).T @ (theirs - ours) + _NEGLIGIBLE**2 * ours.T @ ours
    sizes, directions = np.linalg.eigh(spread)
    sizes = sizes[-_MOST_DIRECTIONS:]
    directions = directions[:, -_MOST_DIRECTIONS:]
    if not sizes[0] > 1e-12 * sizes[-1]:
        return 1.0
    statistic = np.sum((gap @ directions) ** 2 / sizes)
    psus = np.count_nonzero(ours.any(axis=1))
    return float(stats.f.sf(statistic / len(sizes), len(sizes), psus - 1))


def _cause(models: WorkingModels, gap: Array, change: Array, labels: list[str]) -> tuple[str, ...]:
    """Return those of the features' `labels` that account for a `gap` (j), which is `change` @ y.

    The gap is a sum over the outcomes, so each part of them has a share in it: a feature's is its
    coefficient times its imbalance. A cause must leave less than half of the gap unexplained.
    """
    sample = models.sample
    features = models.features
    model = models.flexible
    along = gap @ change / (gap @ gap)  # (n)
    rows = models.order[some_rows(sample.n, PILOT_ROWS)]
    # Explain the whole fit, scores included, by named features.
    fitted = sample.demeaned(model.fitted)[rows]
    moments = Moments.of(features(sample, rows), fitted - fitted.mean())
    ridge = empirical_ridge(moments, features.block, features.group)
    dtype = working_precision(sample.n)

    def block_total(rows: slice) -> Array:
        return (along[rows].astype(dtype) @ features(sample, rows, dtype)).astype(float)

    imbalance = sum_blocks(sample.n, len(features.u), block_total) - along.sum() * ridge.mean
    shares: dict[str, float] = defaultdict(float)
    for label, share in zip(labels, imbalance * ridge.coef):
        shares[label] += share
    largest = sorted(shares, key=shares.__getitem__, reverse=True)[:_MOST_TERMS]
    named = tuple(label for label in largest if shares[label] > _LEAST_SHARE)
    enough = sum(map(shares.__getitem__, named)) > 0.5 and models.scores.quality.r2 > 0
    return named if enough else ()
