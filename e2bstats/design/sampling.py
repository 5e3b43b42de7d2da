"""How the rows were drawn: one by one, or in clusters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array, Rows


@dataclass(frozen=True)
class Sampling:
    """`n` rows, and the `codes` (n) from 0 of their clusters, or None if each stands alone.

    A *draw* is a cluster, or else a row. Subgroups and a target's rows share one numbering.
    """

    n: int
    codes: Array | None = None

    @property
    def clusters(self) -> int:
        """The number of clusters among these rows, or 0 if there are none."""
        return 0 if self.codes is None else int(np.count_nonzero(np.bincount(self.codes)))

    @property
    def span(self) -> int:
        """The number of codes up to the last one here."""
        return 0 if self.codes is None else int(self.codes.max()) + 1

    @property
    def df(self) -> int:
        """The degrees of freedom of a variance between draws."""
        return (self.clusters or self.n) - 1

    @property
    def factor(self) -> float:
        """G / (G − 1) for G clusters. Single rows need none."""
        return self.clusters / max(self.df, 1) or 1.0

    def take(self, rows: Rows) -> "Sampling":
        """Select or repeat rows."""
        count = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        return Sampling(count, None if self.codes is None else self.codes[rows])

    def joined(self, other: "Sampling") -> "Sampling":
        """Append other rows."""
        codes = None if self.codes is None else np.r_[self.codes, np.asarray(other.codes)]
        return Sampling(self.n + other.n, codes)

    def summed(self, values: Array, span: int = 0) -> Array:
        """Sum `values` (n, q) within each draw. Clusters get at least `span` rows."""
        if self.codes is None:
            return values
        return np.array([np.bincount(self.codes, column, span) for column in values.T]).T

    def shared(self, values: Array) -> Array:
        """Give each row (n) the total of `values` (n) in its draw."""
        return values if self.codes is None else np.bincount(self.codes, values)[self.codes]

    def numbered(self) -> Array:
        """Number (n) the draws in order of their first rows, as folds are dealt to them."""
        if self.codes is None:
            return np.arange(self.n)
        _, first, codes = np.unique(self.codes, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[codes]

    def resample(self, counts: Array, rng: np.random.Generator) -> Array:
        """Return sorted rows: of each cluster as often as `counts` says, or else drawn afresh."""
        if self.codes is None:
            return np.sort(rng.integers(self.n, size=self.n))
        return np.repeat(np.arange(self.n), counts[self.codes])

    def resampled(self, rows: Array) -> "Sampling":
        """Take such rows. A cluster that was drawn twice counts as two."""
        if self.codes is None:
            return self.take(rows)
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
        codes = self.codes[rows].astype(int) * (copy.max() + 1) + copy
        return Sampling(len(rows), np.unique(codes, return_inverse=True)[1])

    @staticmethod
    def covariance(parts: list[tuple["Sampling", Array]], factors: list[float]) -> Array:
        """Return Σ vvᵀ over the draws, for each subgroup's influence values v (n, q) in turn."""
        if not (span := max(sampling.span for sampling, _ in parts)):
            return np.asarray(block_diag(*(values.T @ values for _, values in parts)))
        sums = (sampling.summed(values, span) for sampling, values in parts)
        joined = np.hstack([np.sqrt(factor) * own for factor, own in zip(factors, sums)])
        return joined.T @ joined  # a cluster may span subgroups
