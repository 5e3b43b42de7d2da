"""The noise's covariance: a variance for each row, and a share that its cluster has in common."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import ALL, Array, Rows, sum_blocks
from e2bstats.design.sample import Sample

# A floor on 1 − ρ: for exact copies within clusters it is 0, and the covariance is singular.
_LEAST_OWN_SHARE = 0.05
# A floor on a row's variance over a typical row's, to bound its weight. 0.02 to 0.5 do as well.
_LEAST_VARIANCE = 0.15


@dataclass(frozen=True)
class Noise:
    """Row i has variance σ² / `precision`ᵢ, and rows of one `cluster` the `correlation` ρ."""

    precision: Array
    cluster: Array | None = None
    correlation: float = 0.0

    @classmethod
    def of(cls, sample: Sample, correlation: float, variance: Array | float = 1.0) -> "Noise":
        """Count each row by its sampling weight over its relative `variance`."""
        return cls(sample.s / variance, sample.sampling.codes, correlation)

    def take(self, rows: Rows) -> "Noise":
        """Select rows."""
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, precision=self.precision[rows], cluster=cluster)

    @property
    def _own_share(self) -> float:
        return max(1 - self.correlation, _LEAST_OWN_SHARE)

    @property
    def count(self) -> float:
        """The whitened noise's expected sum of squares over σ²: n, unless rows are near copies."""
        n = len(self.precision)
        if self.cluster is None:
            return n
        clusters = np.count_nonzero(np.bincount(self.cluster))
        return float(clusters + (n - clusters) * (1 - self.correlation) / self._own_share)

    def whiten(self, values: Array, rows: Rows = ALL) -> Array:
        """Make the noise in `values` (m, k) independent and even. `rows` must be whole clusters."""
        return np.sqrt(self.precision[rows])[:, None] * self._power(values, rows, -0.5)

    def unwhiten(self, values: Array) -> Array:
        """Undo `whiten`, on all rows."""
        return self._power(values / np.sqrt(self.precision)[:, None], ALL, 0.5)

    def solve(self, values: Array) -> Array:
        """Multiply `values` (n, k) by the inverse of the covariance over σ²."""
        return self.precision[:, None] * self._power(values, ALL, -1)

    def _power(self, values: Array, rows: Rows, power: float) -> Array:
        """Multiply by a power of the correlation matrix.

        With v̄ the precision-weighted mean of a cluster of c rows, row i becomes
        ``(vᵢ − v̄) (1 − ρ)^power + v̄ (1 + (c − 1) ρ)^power``.
        """
        if self.cluster is None or not self.correlation:
            return values
        _, codes, sizes = np.unique(self.cluster[rows], return_inverse=True, return_counts=True)
        shares = self.precision[rows] / np.bincount(codes, self.precision[rows])[codes]
        means = sparse.csr_array((shares, (codes, np.arange(len(codes))))) @ values
        within, between = self._own_share**power, (1 + (sizes - 1) * self.correlation) ** power
        return within * values + ((between - within)[:, None] * means)[codes]

    def cross_products(self, columns: Callable[[Rows], Array], y: Array, width: int) -> Array:
        """Return the whitened cross products of [1, y, F], where `columns` gives rows of F."""
        n = len(y)
        order, starts = None, np.empty(0)
        if self.cluster is not None and self.correlation:
            order, starts = np.argsort(self.cluster), np.r_[0, np.bincount(self.cluster).cumsum()]

        def part(block: slice) -> Array | int:
            rows: Rows = block
            if order is not None:  # take the clusters that begin in this block
                rows = order[slice(*starts[np.searchsorted(starts, [block.start, block.stop])])]
            if not (count := len(y[rows])):
                return 0
            joined = self.whiten(np.vstack([np.ones(count), y[rows], columns(rows).T]).T, rows)
            return joined.T @ joined

        return np.asarray(sum_blocks(n, width, part))


def floored(relative: Array) -> Array:
    """Return estimated variances (n), relative to a typical row's, with none near zero."""
    return np.maximum(relative, _LEAST_VARIANCE)
