"""How the rows were drawn: one by one or in clusters, and perhaps within strata."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array, Rows


@dataclass(frozen=True)
class Sampling:
    """`n` rows, and the `codes` (n) from 0 of their clusters, or None if each stands alone.

    A primary sampling unit (PSU) is a cluster, or else a row. Subgroups and a target's rows share
    one numbering. `strata` (n) are positions in `sizes`, or −1 for a target's rows that are not of
    the survey. `sizes` counts each stratum's PSUs in the whole design, even those with no row here.
    With two-way clusters, `crossed` (n) holds the codes of the second kind, which has fewer.
    """

    n: int
    codes: Array | None = None
    strata: Array | None = None
    sizes: Array | None = None
    crossed: Array | None = None

    @property
    def clusters(self) -> int:
        """The number of clusters among these rows, or 0 if there are none."""
        return 0 if self.codes is None else int(np.count_nonzero(np.bincount(self.codes)))

    @property
    def fewest(self) -> int:
        """The same, of the kind that has fewer."""
        if self.crossed is None:
            return self.clusters
        return min(self.clusters, int(np.count_nonzero(np.bincount(self.crossed))))

    @property
    def kinds(self) -> list[Array]:
        """The codes of each kind of cluster."""
        return [codes for codes in (self.codes, self.crossed) if codes is not None]

    @property
    def span(self) -> int:
        """The number of codes up to the last one here."""
        return 0 if self.codes is None else int(self.codes.max()) + 1

    @property
    def df(self) -> int:
        """The degrees of freedom of a variance between PSUs: those here, less their strata."""
        psus = self.fewest or self.n
        strata = 1 if self.strata is None else len(np.unique(self.strata))
        # With one PSU in each stratum, the variance is between the strata's totals.
        return psus - strata if psus != strata else psus - 1

    @property
    def factor(self) -> float:
        """G / (G − 1) for G clusters. Single rows need none, and strata have their own."""
        if self.codes is None or self.strata is not None:
            return 1.0
        count = (
            self.fewest if self.sizes is None or self.crossed is not None else int(self.sizes[0])
        )
        return count / max(count - 1, 1)

    def by_stratum(self, values: Array) -> tuple[Array, Array]:
        """Return the rows of A and B in the covariance AᵀA − BᵀB of the total of `values` (n, q).

        That is Σₕ nₕ / (nₕ − 1) · (Σ vvᵀ − TₕTₕᵀ / nₕ), for the sums v of a stratum's nₕ PSUs and
        their total Tₕ. A (n, q) is still to be `summed`; B is (strata, q). A stratum of one PSU
        keeps its vvᵀ, and so is centred on the overall mean, which is zero.
        """
        if self.strata is None or self.sizes is None:
            return values, values[:0]
        others = np.r_[self.sizes, 0] - 1.0
        share = np.divide(1, others, out=np.zeros(len(others)), where=others > 0)
        cells = (np.maximum(self.strata, 0), np.arange(self.n))
        membership = sparse.csr_array(
            (np.sqrt(share[self.strata]), cells), shape=(len(self.sizes), self.n)
        )
        totals = membership @ values
        return values * np.sqrt(1 + share[self.strata])[:, None], totals

    def variances(self, values: Array) -> Array:
        """Return the diagonal (q) of that covariance, without the `factor`."""
        if self.crossed is not None:
            first, second, both = (np.sum(s.summed(values) ** 2, 0) for s in self._one_way())
            return np.where(first + second > both, first + second - both, first + second)
        rows, totals = self.by_stratum(values)
        return np.maximum(np.sum(self.summed(rows) ** 2, 0) - np.sum(totals**2, 0), 0)

    def take(self, rows: Rows) -> "Sampling":
        """Select or repeat rows."""
        count = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        codes = None if self.codes is None else self.codes[rows]
        strata = None if self.strata is None else self.strata[rows]
        crossed = None if self.crossed is None else self.crossed[rows]
        return Sampling(count, codes, strata, self.sizes, crossed)

    def _one_way(self) -> list["Sampling"]:
        """Return each of two kinds of cluster alone, and then their intersections."""
        first, second = self.kinds
        both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        return [Sampling(self.n, codes) for codes in (first, second, both)]

    def joined(self, other: "Sampling") -> "Sampling":
        """Append other rows."""
        codes = None if self.codes is None else np.r_[self.codes, np.asarray(other.codes)]
        strata = None if self.strata is None else np.r_[self.strata, np.asarray(other.strata)]
        crossed = None if self.crossed is None else np.r_[self.crossed, np.asarray(other.crossed)]
        return replace(self, n=self.n + other.n, codes=codes, strata=strata, crossed=crossed)

    def summed(self, values: Array, span: int = 0) -> Array:
        """Sum `values` (n, q) within each PSU. Clusters get at least `span` rows."""
        if self.codes is None:
            return values
        return np.array([np.bincount(self.codes, column, span) for column in values.T]).T

    def shared(self, values: Array) -> Array:
        """Give each row (n) the total of `values` (n) in its PSU."""
        return values if self.codes is None else np.bincount(self.codes, values)[self.codes]

    def numbered(self) -> Array:
        """Number (n) the PSUs in order of their first rows, so that folds can be assigned."""
        if self.codes is None:
            return np.arange(self.n)
        _, first, codes = np.unique(self.codes, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[codes]

    def resample(self, counts: Array, rng: np.random.Generator) -> Array:
        """Return sorted rows: of each cluster as often as `counts` says, or else drawn afresh."""
        if self.codes is None:
            return np.sort(rng.integers(self.n, size=self.n))
        return np.repeat(np.arange(self.n), counts[self.codes])

    def rao_wu(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return how often each row (n) is drawn, and the factor (n) on its sampling weight.

        Rao and Wu (1988) draw nₕ − 1 of a stratum's nₕ, and scale by nₕ / (nₕ − 1). A lone PSU is
        doubled or left out, at even odds, which gives the variance of `by_stratum`.
        """
        assert self.strata is not None and self.sizes is not None
        psu = self.numbered()
        strata = self.strata[np.unique(psu, return_index=True)[1]] % (len(self.sizes) + 1)
        sizes = np.maximum(np.r_[self.sizes, np.sum(strata == len(self.sizes))], 2)
        starts = np.cumsum(sizes) - sizes
        picks = np.repeat(starts, sizes - 1) + rng.integers(np.repeat(sizes, sizes - 1))
        # The PSUs that have rows here take the first places of their stratum.
        order = np.argsort(strata, kind="stable")
        places = np.empty(len(strata), int)
        places[order] = np.arange(len(order)) - np.searchsorted(strata[order], strata[order])
        counts = np.bincount(picks, minlength=sizes.sum())[starts[strata] + places]
        return counts[psu], (sizes / (sizes - 1))[strata][psu]

    def resampled(self, rows: Array) -> "Sampling":
        """Take such rows. A cluster that was drawn twice counts as two."""
        if self.codes is None:
            return self.take(rows)
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
        codes = self.codes[rows].astype(int) * (copy.max() + 1) + copy
        return Sampling(len(rows), np.unique(codes, return_inverse=True)[1])

    @staticmethod
    def covariance(subgroups: list[tuple["Sampling", Array]], factors: list[float]) -> Array:
        """Return the covariance of the totals of each subgroup's influence values (n, q).

        Two-way clusters add their covariances, less that of their intersections (Cameron, Gelbach
        and Miller 2011). If that is no covariance, the sum alone is taken, which is larger.
        """
        if subgroups[0][0].crossed is not None:
            return Sampling.two_way(subgroups, factors)[0]
        rows, totals = zip(*(sampling.by_stratum(values) for sampling, values in subgroups))
        between = np.hstack(totals)  # a stratum or a cluster may span subgroups
        span = max(sampling.span for sampling, _ in subgroups)
        if not span:  # no clusters
            within = block_diag(*(values.T @ values for values in rows))
            return np.asarray(within - between.T @ between)
        by_psu = (sampling.summed(values, span) for (sampling, _), values in zip(subgroups, rows))
        joined = np.hstack([np.sqrt(factor) * sums for factor, sums in zip(factors, by_psu)])
        return joined.T @ joined - between.T @ between

    @staticmethod
    def two_way(
        subgroups: list[tuple["Sampling", Array]], factors: list[float]
    ) -> tuple[Array, bool]:
        """Return that covariance, and whether the intersections could be subtracted."""
        whole = reduce(Sampling.joined, (sampling for sampling, _ in subgroups))
        values = block_diag(*(np.sqrt(f) * values for f, (_, values) in zip(factors, subgroups)))
        first, second, both = (
            sums.T @ sums for sums in (s.summed(values) for s in whole._one_way())
        )
        usual = first + second - both
        # Each subgroup is judged alone, as it would be in a fit of its own.
        group = np.repeat(np.arange(len(subgroups)), [values.shape[1] for _, values in subgroups])
        blocks = (usual[np.ix_(group == k, group == k)] for k in range(len(subgroups)))
        valid = np.array(list(map(_is_covariance, blocks)))[group]
        found = first + second - both * np.outer(valid, valid)
        if _is_covariance(found):
            return found, bool(valid.all())
        return found * (group[:, None] == group), False


def _is_covariance(matrix: Array) -> bool:
    sizes = np.linalg.eigvalsh(matrix)
    return bool(sizes[0] >= -1e-12 * sizes[-1])
