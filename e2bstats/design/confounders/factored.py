"""A matrix with the columns of a many-level factor, which is never held as a dense array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import ALL, Array, Rows, row_blocks, take_rows
from e2bstats._util.limits import check_cells

_STRIP = 128  # rows of B that are multiplied together; for memory only


@dataclass(frozen=True)
class Factored:
    """M = D A + S B, of shape (n, k).

    D is `dense` (n, d). S (n, m) has f entries a row: `value` (n, f) in the columns `index` (n, f).
    `a` is (d, k), and `b` (m, k) is sparse. A constant column of D lets `a` centre the levels'
    indicators, which so stay sparse. As with an array, `@` multiplies and indexing gives arrays.
    """

    dense: Array
    index: Array
    value: Array
    a: Array
    b: sparse.csc_array
    __array_ufunc__ = None  # so that numpy hands ``array @ self`` over

    @classmethod
    def of(cls, matrix: Array) -> "Factored":
        """Wrap a dense matrix."""
        n, k = matrix.shape
        return cls(
            dense=matrix,
            index=np.empty((n, 0), np.int32),
            value=np.empty((n, 0)),
            a=np.eye(k),
            b=sparse.csc_array((0, k)),
        )

    @classmethod
    def restored(cls, entries: Array, positions: Array, height: int, **fields: Array) -> "Factored":
        """Rebuild from `entries`, `positions`, `height` and the fields but `b`."""
        b = sparse.csc_array((entries, tuple(positions)), (height, fields["a"].shape[1]))
        return cls(**fields, b=b)

    @property
    def entries(self) -> Array:
        """B's values that are not zero."""
        return np.asarray(self.b.tocoo().data)

    @property
    def positions(self) -> Array:
        """Their rows and columns (2, entries)."""
        return np.array([self.b.tocoo().row, self.b.tocoo().col])

    @property
    def height(self) -> int:
        """m."""
        return int(self.b.shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k)."""
        return len(self.dense), self.a.shape[1]

    @property
    def leveled(self) -> Array:
        """Marks the columns (k) that involve a factor."""
        return np.diff(self.b.indptr) > 0

    def __len__(self) -> int:
        return len(self.dense)

    @cached_property
    def _s(self) -> Any:
        n, f = self.index.shape
        row_starts = np.arange(n + 1) * f
        return sparse.csr_array(
            (self.value.ravel(), self.index.ravel(), row_starts), (n, self.height)
        )

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        return self._s.T, self.b.T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        remedy = (
            "A factor's columns stay sparse only in eb without augment, a censored horizon, "
            "marginal_moments or a chosen bandwidth. Otherwise use fewer levels or rows."
        )
        check_cells("This step", *self.shape, remedy)
        out = np.empty(self.shape, order="F")
        for rows in row_blocks(*self.shape):
            block = self if len(out) <= rows.stop - rows.start else self.take(rows)
            out[rows] = block.dense @ self.a + (block._s @ self.b).toarray()
        return out

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, ALL)
        if isinstance(columns, int | np.integer):
            block = self.take(rows)
            return (
                block.dense @ self.a[:, columns] + block._s @ self.b[:, [columns]].toarray()[:, 0]
            )
        return np.asarray(self.take(rows).select(columns))

    def __matmul__(self, right: Array) -> Array:
        return self.dense @ (self.a @ right) + self._s @ (self.b @ right)

    def __rmatmul__(self, left: Array) -> Array:
        s, b = self._transposed
        return (left @ self.dense) @ self.a + (b @ (s @ left.T)).T

    def projector(self, right: Array) -> Callable[[Rows], Array]:
        """Return a function that gives some rows of M R, for a dense R (k, r)."""
        a = self.a @ right
        b = np.ascontiguousarray(self.b @ right)

        def product(rows: Rows) -> Array:
            block = self.take(rows)
            out = block._s @ b
            out += block.dense @ a
            return np.asarray(out)

        return product

    def take(self, rows: Rows) -> "Factored":
        """Select rows."""
        if isinstance(rows, slice) and rows == ALL:
            return self
        at = rows if isinstance(rows, slice) or rows.dtype != bool else np.flatnonzero(rows)
        return Factored(take_rows(self.dense, at), self.index[at], self.value[at], self.a, self.b)

    def select(self, columns: Any) -> "Factored":
        """Select columns."""
        at = np.arange(self.shape[1])[columns]
        return replace(self, a=self.a[:, at], b=self.b[:, at])

    def mapped(self, right: Any) -> "Factored":
        """Return M R, for a dense or sparse R (k, j)."""
        return replace(self, a=(right.T @ self.a.T).T, b=sparse.csc_array(self.b @ right))

    def scaled(self, factor: Array) -> "Factored":
        """Multiply each row by its `factor` (n)."""
        return replace(self, dense=self.dense * factor[:, None], value=self.value * factor[:, None])

    def shifted(self, shift: Array) -> "Factored":
        """Subtract `shift` (k) from every row."""
        columns = enumerate(self.dense.T)
        of_ones = (j for j, d in columns if d[0] == 1 and d.min() == 1 and d.max() == 1)
        j = next(of_ones, None)
        if j is None:
            dense = np.vstack([self.dense.T, np.ones(len(self))]).T
            return replace(self, dense=dense, a=np.vstack([self.a, -shift]))
        return replace(self, a=self.a - np.outer(np.arange(len(self.a)) == j, shift))

    def _gram_blocks(
        self, weights: Array | None, cluster: Array | None
    ) -> tuple[Array, Array, Any]:
        """Return DᵀWD, SᵀWD and the sparse SᵀWS; or with W = I, those of each `cluster`'s sums."""
        assert weights is None or cluster is None
        d = self.dense
        s = self._s
        if cluster is not None:
            n = len(cluster)
            members = sparse.csc_array((np.ones(n), cluster, np.arange(n + 1)))  # (clusters, n)
            d = members @ d
            s = members @ s
        if weights is None:
            return d.T @ d, s.T @ d, s.T @ s
        weighted = self.scaled(weights)
        return d.T @ weighted.dense, s.T @ weighted.dense, s.T @ weighted._s

    def _gram_factors(
        self, weights: Array | None, cluster: Array | None
    ) -> tuple[Array, Array, Any]:
        """Return L (k, 2d), R (2d, k) and a sparse N (k, k), such that the Gram is L R + N."""
        dd, sd, ss = self._gram_blocks(weights, cluster)
        half = self.b.T @ sd + self.a.T @ dd / 2  # (k, d)
        return np.hstack([half, self.a.T]), np.vstack([self.a, half.T]), self.b.T @ ss @ self.b

    def gram(self, weights: Array | None = None, cluster: Array | None = None) -> Array:
        """Return Mᵀ diag(weights) M (k, k), or else that of the clusters' sums."""
        left, right, inner = self._gram_factors(weights, cluster)
        out = left @ right
        inner = inner.tocoo()
        out[inner.row, inner.col] += inner.data
        return np.asarray(out)

    def gram_times(self, weights: Array, matrix: Array) -> Array:
        """Return ``gram(weights) @ matrix``, without a dense product of size k³."""
        left, right, inner = self._gram_factors(weights, None)
        out = inner.tocsr() @ matrix
        out += left @ (right @ matrix)
        return np.asarray(out)

    def squares(self, weights: Array) -> Array:
        """Return the diagonal (k) of `gram`."""
        dd, sd, ss = self._gram_blocks(weights, None)
        of_sparse = np.ravel((ss @ self.b).multiply(self.b).sum(axis=0))
        return of_sparse + np.sum((dd @ self.a + 2 * (self.b.T @ sd).T) * self.a, axis=0)

    def quadratic(self, middle: Array) -> Array:
        """Return mᵢᵀ C mᵢ (n) for each row mᵢ, where C (k, k) is the symmetric `middle`."""
        ss = np.empty((self.height,) * 2)
        by_row = self.b.tocsr()
        for start in range(0, self.height, _STRIP):  # B C Bᵀ, with no temporary as large
            ss[start : start + _STRIP] = (self.b @ (by_row[start : start + _STRIP] @ middle).T).T
        half = middle @ self.a.T
        sd = self.b @ half
        dd = self.a @ half
        out = np.einsum("ij,ij->i", self.dense @ dd + 2 * (self._s @ sd), self.dense)
        for index, value in zip(self.index.T, self.value.T):
            out += value * np.einsum("ij,ij->i", ss[index[:, None], self.index], self.value)
        return np.asarray(out)


Matrix = Array | Factored


def side_by_side(matrices: Sequence[Factored]) -> Factored:
    """Join matrices with the same rows."""
    starts = np.cumsum([0, *(matrix.height for matrix in matrices)]).tolist()
    return Factored(
        np.vstack([matrix.dense.T for matrix in matrices]).T,
        np.hstack([matrix.index + start for matrix, start in zip(matrices, starts)]),
        np.hstack([matrix.value for matrix in matrices]),
        sparse.block_diag([sparse.coo_array(matrix.a) for matrix in matrices]).toarray(),
        sparse.csc_array(sparse.block_diag([matrix.b for matrix in matrices])),
    )


def rows_of(matrix: Matrix, rows: Rows) -> Matrix:
    """Select rows of either kind of matrix."""
    return matrix.take(rows) if isinstance(matrix, Factored) else take_rows(matrix, rows)


def squares(matrix: Matrix, weights: Array) -> Array:
    """Return each column's weighted sum of squares."""
    if isinstance(matrix, Factored):
        return matrix.squares(weights)
    return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))


def gram(matrix: Matrix) -> Array:
    """Return MᵀM."""
    return matrix.gram() if isinstance(matrix, Factored) else matrix.T @ matrix
