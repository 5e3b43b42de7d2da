"""Whether the values of several variables occur together in the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.overlap.positivity import FEW_NEAR_DOSE

SELDOM = 0.1  # of how often the values would meet if the variables were unrelated
_REACH = 0.5  # in normal scores; less leaves few rows to count, and more hides small gaps
_FEWEST = 4  # rows near both values; a higher floor would flag chance gaps in small tables


@dataclass(frozen=True)
class Together:
    """Some rows of a sample. In the points (m, variables) to judge, NaN stands for any value."""

    sample: Sample

    @cached_property
    def _seen(self) -> Array:
        return np.asfortranarray(self.sample.points[some_rows(self.sample.n, PILOT_ROWS)])

    @cached_property
    def _ordered(self) -> Array:
        return np.sort(self._seen.T)

    @cached_property
    def _numbers(self) -> Array:
        return np.array([not variable.discrete for variable in self.sample.variables])

    def near(self, point: Array, reach: float = _REACH) -> Array:
        """Mark the rows (variables, rows) at each level of a point, or near each of its numbers.

        That means within `reach` in normal scores, so that a logarithm changes nothing.
        """
        z = _normal_scores(self._ordered, point[None])
        n = len(self._seen)
        ranks = np.minimum(ndtr(np.r_[z - reach, z + reach]) * n, n - 1).astype(int)
        low, high = np.where(self._numbers, self._ordered[np.arange(len(point)), ranks], point)
        return ~((self._seen < np.minimum(low, point)) | (self._seen > np.maximum(high, point))).T

    def seldom(self, points: Array) -> list[tuple[int, ...]]:
        """Return for each point some variables whose values seldom meet, or none."""
        found = []
        count = len(self.sample.treatment.each)
        for point, ratio in zip(points, self.log_ratios(points)):
            given = np.flatnonzero(~np.isnan(point))
            # Each pair once, and none of two modifiers.
            pairs = (given[:, None] < given) & (given[:, None] < count)
            apart = given[np.argwhere(pairs & _apart(self.near(point)[given]))]
            jointly_rare = given if pairs.any() and ratio < np.log(SELDOM) else given[:0]
            found.append(tuple((apart[0] if len(apart) else jointly_rare).tolist()))
        return found

    def log_ratios(self, points: Array) -> Array:
        """Return log p(point) / Π p(its values) (m) for the numbers, under a Gaussian copula."""
        ratios = np.zeros(len(points))
        seen, z = (_normal_scores(self._ordered, values) for values in (self._seen, points))
        given = ~np.isnan(points) & self._numbers
        for pattern in np.unique(given[given.sum(axis=1) > 1], axis=0):
            rows = (given == pattern).all(axis=1)
            correlation = np.corrcoef(seen[:, pattern].T)
            correlation += 1e-9 * np.eye(len(correlation))
            excess = np.linalg.inv(correlation) - np.eye(len(correlation))
            squares = np.sum(z[rows][:, pattern] @ excess * z[rows][:, pattern], axis=1)
            ratios[rows] = -(squares + np.linalg.slogdet(correlation)[1]) / 2
        return ratios


def _apart(near: Array) -> Array:
    """Mark the pairs (j, j) that few rows are `near` (j, rows), or far fewer than by chance."""
    marks = near.astype(np.float32)  # which counts exactly up to 16 million
    both = (marks @ marks.T).astype(float)
    expected = np.outer(both.diagonal(), both.diagonal() / near.shape[1])
    # Where hardly more are expected, as in small tables, a shortfall may be chance.
    return both < np.maximum(np.clip(expected / 2, _FEWEST, FEW_NEAR_DOSE), SELDOM * expected)


def _normal_scores(ordered: Array, points: Array) -> Array:
    n = ordered.shape[1]
    ranks = [
        np.searchsorted(seen, values) + np.searchsorted(seen, values, "right")
        for seen, values in zip(ordered, points.T)
    ]
    return np.asarray(ndtri(np.clip(ranks, 1, 2 * n - 1) / (2 * n)).T)
