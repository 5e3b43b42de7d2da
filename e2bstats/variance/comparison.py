"""Whether E2B and plain EB differ by more than their noise, and which terms explain it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import stats

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows, sum_blocks
from e2bstats.outcome.ridge import Moments, empirical_ridge
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.glm import CurveFit
from e2bstats.variance.influence import Influence, stacked, summed
from e2bstats.weighting.method import Weighting

_LEVEL = 0.05
_NEGLIGIBLE = 0.25  # of a standard error; smaller gaps do not matter, however precise they are
_MOST_DIRECTIONS = 6
_LEAST_SHARE = 0.1  # of the gap, for a term to be named
_MOST_TERMS = 4


@dataclass(frozen=True)
class Disagreement:
    """Plain EB's θ, the p-value of its difference from ours, and the terms that explain it."""

    theta: Array
    pvalue: float
    terms: tuple[str, ...]


def disagreement(
    models: WorkingModels, ours: Weighting, fit: CurveFit, influence: Influence, plain: Weighting
) -> Disagreement | None:
    """Test the gap d = θ(EB) - θ by ``dᵀ V⁻¹ d``, where V sums the gaps in influence values.

    The two fits share their data, so V is far smaller than the sum of their covariances.
    """
    sample, regression = models.sample, models.regression
    assert plain.dual is not None
    theirs = regression.fit(sample, plain.weights)
    their_values = stacked(sample, plain, plain.dual, regression, theirs, False).values
    metric = regression.metric(sample, fit)
    gaps = summed(their_values - influence.values, sample.cluster) @ metric.T
    own = summed(influence.values, sample.cluster) @ metric.T
    spread = gaps.T @ gaps + _NEGLIGIBLE**2 * own.T @ own
    sizes, directions = (part[..., -_MOST_DIRECTIONS:] for part in np.linalg.eigh(spread))
    if not sizes[0] > 1e-12 * sizes[-1]:
        return None
    gap = metric @ (theirs.theta - fit.theta)
    statistic = np.sum((gap @ directions) ** 2 / sizes)
    units = np.count_nonzero(own.any(axis=1))
    pvalue = float(stats.f.sf(statistic / len(sizes), len(sizes), units - 1))
    if not pvalue < _LEVEL:
        return None
    terms = _terms(models, ours, fit, plain, gap) if models.scores.quality.r2 > 0 else ()
    return Disagreement(theirs.theta, pvalue, terms)


def _terms(
    models: WorkingModels, ours: Weighting, fit: CurveFit, plain: Weighting, gap: Array
) -> tuple[str, ...]:
    """Share the gap out over the named features: each one's coefficient times its imbalance."""
    sample, features = models.sample, models.features
    rows = models.order[some_rows(sample.n, PILOT_ROWS)]
    fitted = models.flexible.fitted[
        rows
    ]  # explain the whole fit, scores included, by named features
    moments = Moments.of(features(sample, rows), fitted - fitted.mean())
    ridge = empirical_ridge(moments, features.block, features.group)
    linear = models.regression.linearize(sample, fit, models.regression.metric(sample, fit))
    change = linear.in_metric(linear.operator(plain.weights) - linear.operator(ours.weights))
    along = gap @ change / (gap @ gap)  # (n)
    imbalance = sum_blocks(
        sample.n, len(features.u), lambda r: along[r] @ (features(sample, r) - ridge.mean)
    )
    shares: dict[str, float] = defaultdict(float)
    for label, share in zip(features.labels(sample), imbalance * ridge.coef):
        shares[label] += share
    named = sorted(shares, key=shares.__getitem__, reverse=True)[:_MOST_TERMS]
    return tuple(label for label in named if shares[label] > _LEAST_SHARE)
