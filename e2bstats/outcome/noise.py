"""The noise's covariance: a variance for each row, and a correlation within clusters.

Regressions weight each row by its own precision alone (working independence). Generalized least
squares would lean on comparisons within clusters, which is biased when a row's outcome follows its
neighbours' doses (Pepe and Anderson 1994). The correlation only says how much evidence the rows
hold, through design effects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import ALL, Array, Rows, sum_blocks
from e2bstats.design.sample.sample import Sample

# A floor on a row's variance over a typical row's, to bound its weight. 0.02 to 0.5 do as well.
_LEAST_VARIANCE = 0.15


@dataclass(frozen=True)
class Noise:
    """Row i has variance σ² / `precision`ᵢ, and rows of one `cluster` the `correlation` ρ."""

    precision: Array
    cluster: Array | None = None
    correlation: float = 0.0

    @classmethod
    def of(
        cls, sample: Sample, correlation: float | None, variance: Array | float = 1.0
    ) -> "Noise":
        """Count each row by its sampling weight over its relative `variance`.

        Without a `correlation` the rows are independent, whatever their clusters.
        """
        if correlation is None:
            return cls(sample.s / variance)
        return cls(sample.s / variance, sample.sampling.codes, correlation)

    def scaled(self, values: Array, rows: Rows = ALL) -> Array:
        """Give the noise in `values` (m, k), which belong to these `rows`, one variance."""
        return np.sqrt(self.precision[rows])[:, None] * values

    def cross_products(self, columns: Callable[[Rows], Array], y: Array, width: int) -> Array:
        """Return WᵀW, and after it Wᵀ R W for the noise's correlation matrix R.

        W is [1, y, F] `scaled`, where `columns` gives rows of F (n, `width`).
        """
        clustered = self.cluster is not None and self.correlation > 0
        order = np.empty(0, int)
        starts = np.empty(0, int)
        if self.cluster is not None and clustered:
            order = np.argsort(self.cluster)
            starts = np.r_[0, np.bincount(self.cluster).cumsum()]

        def block_products(block: slice) -> Array | int:
            rows: Rows = block
            if clustered:  # take the clusters that begin in this block
                rows = order[slice(*starts[np.searchsorted(starts, [block.start, block.stop])])]
            if not (count := len(y[rows])):
                return 0
            values = columns(rows)
            root = np.sqrt(self.precision[rows]).astype(values.dtype)
            scaled = np.empty((count, 2 + values.shape[1]), values.dtype, order="F")
            scaled[:, 0] = root
            scaled[:, 1] = root * y[rows]
            np.multiply(values, root[:, None], out=scaled[:, 2:])
            factors = [scaled, self._cluster_totals(scaled, rows)] if clustered else [scaled]
            return np.array([factor.T @ factor for factor in factors], float)

        products = sum_blocks(len(y), width, block_products)
        within = products[0]
        between = products[-1]
        return np.array([within, within + self.correlation * (between - within)])

    def design_effect(self, operator: Array) -> float:
        """Return the total variance of A e, for an `operator` A (q, n), over that if ρ were 0."""
        if self.cluster is None:
            return 1.0
        terms = operator.T / np.sqrt(self.precision)[:, None]
        ratio = np.sum(self._cluster_totals(terms, ALL) ** 2) / np.sum(terms**2)
        return float(1 + self.correlation * (ratio - 1))

    def _cluster_totals(self, values: Array, rows: Rows) -> Array:
        assert self.cluster is not None
        codes = np.unique(self.cluster[rows], return_inverse=True)[1]
        ones = np.ones(len(codes), values.dtype)
        members = sparse.csr_array((ones, (codes, np.arange(len(codes)))))
        return np.asarray(members @ values)


def floored(relative: Array) -> Array:
    """Return estimated variances (n), relative to a typical row's, with none near zero."""
    return np.maximum(relative, _LEAST_VARIANCE)
