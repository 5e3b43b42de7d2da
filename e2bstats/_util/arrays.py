"""Array types, and ways to walk over many rows in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.special import ndtri

from e2bstats._util.threads import thread_map

Array = NDArray[Any]
Rows = slice | Array
ALL = slice(None)
PILOT_ROWS = 20_000  # enough to place knots and set variances, which need not be precise

_BLOCK_CELLS = 160_000  # about a megabyte, which stays in the processor's cache
_SHARES = 8  # of the blocks, for threads; fixed, so that sums round alike however many there are
_PARALLEL_FROM = 20  # blocks; fewer are done sooner than threads can start


def working_precision(n: int) -> type:
    """Return the type in which wide matrices of `n` rows are built.

    On large data the time goes in those, and single precision halves it. Its rounding is far
    below the sampling error, as long as the blocks' sums are added in double precision.
    """
    return float if n <= PILOT_ROWS else np.float32


def row_blocks(n: int, width: int) -> Iterator[slice]:
    """Yield slices that cover `n` rows of a matrix `width` columns wide."""
    step = max(1024, _BLOCK_CELLS // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, min(start + step, n))


def sum_blocks(n: int, width: int, function: Callable[[slice], Any]) -> Any:
    """Add up `function` over blocks of rows, in parallel but always in the same order."""
    blocks = list(row_blocks(n, width))
    if len(blocks) < _PARALLEL_FROM:
        return sum(map(function, blocks))
    shares = [blocks[i::_SHARES] for i in range(_SHARES)]
    return sum(thread_map(lambda share: sum(map(function, share)), shares))


def fill_blocks(out: Array, width: int, function: Callable[[slice], Array]) -> Array:
    """Fill the rows of `out` with `function` of each block, in parallel."""

    def fill(rows: slice) -> int:
        out[rows] = function(rows)
        return 0

    sum_blocks(len(out), width, fill)
    return out


def thin_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, where `left` (q, k) may have very few rows.

    BLAS copies `right` for a product of matrices, which costs more than reading it twice.
    """
    if len(left) != 2 or right.size < _BLOCK_CELLS / 4:
        return np.asarray(left @ right)
    out = np.empty((2, right.shape[1]), np.result_type(left, right))
    for vector, product in zip(left, out):
        np.matmul(vector, right, out=product)
    return out


def column_totals(left: Array, matrix: Array) -> Array:
    """Return ``left @ matrix`` for a tall (n, r) matrix, which may be in single precision."""

    def block_total(rows: slice) -> Array:
        return thin_product(left[:, rows].astype(matrix.dtype), matrix[rows]).astype(float)

    return np.asarray(sum_blocks(len(matrix), 16, block_total))


def row_totals(right: Array, matrix: Array) -> Array:
    """Return ``right @ matrix.T`` for such a matrix."""
    right = right.astype(matrix.dtype)
    out = np.empty((len(right), len(matrix)))
    return fill_blocks(out.T, 16, lambda rows: thin_product(right, matrix[rows].T).T).T


def squared_lengths(matrix: Array, right: Array) -> Array:
    """Return those (n) of the rows of ``matrix @ right``, for a tall matrix (n, k)."""

    def block(rows: slice) -> Array:
        product = right.T @ matrix[rows].T
        return np.asarray(np.einsum("ji,ji->i", product, product))

    return fill_blocks(np.empty(len(matrix)), 16, block)


def some_rows(n: int, most: int, seed: int = 0) -> Rows:
    """Choose up to `most` rows at random, the same ones for the same `seed`."""
    if n <= most:
        return slice(None)
    return np.sort(np.random.default_rng(seed).choice(n, most, replace=False))


def quantiles(values: Array, shares: Any) -> Array:
    """Return quantiles that are the same if every value is repeated, or the sign reversed."""
    values = np.sort(values, axis=None)  # quicker than numpy's partition at many places
    return np.asarray(np.quantile(values, shares, method="averaged_inverted_cdf"))


def rank_normal(values: Array) -> Array:
    """Return the standard normal quantile of each value's mid-rank."""
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(values))[position]


def take_rows(matrix: Array, rows: Rows) -> Array:
    """Select rows of a column-major matrix, keeping it column-major."""
    return matrix[rows] if isinstance(rows, slice) else np.take(matrix.T, rows, axis=1).T


def padded(values: Array, count: int, fill: float = 0.0) -> Array:
    """Append rows of `fill` until there are `count`."""
    if len(values) == count:
        return values
    longer = np.full((count, *values.shape[1:]), fill, order="F")
    longer[: len(values)] = values
    return longer


def root_of_inverse(gram: Array, least: float) -> Array:
    """Return R (k, rank) such that R Rᵀ inverts a Gram matrix, less its pivots under `least`.

    If the matrix is singular, R Rᵀ is a generalized inverse. It may overwrite `gram`.
    """
    root = np.zeros((len(gram), 0))
    if len(gram) and gram.diagonal().max() > least:
        upper, pivots, rank, _ = dpstrf(np.asfortranarray(gram), least, overwrite_a=True)
        upper = dtrtri(upper[:rank, :rank], overwrite_c=True)[0]
        upper[np.tri(rank, k=-1, dtype=bool)] = 0
        root = np.zeros((len(gram), rank))
        root[pivots[:rank] - 1] = upper
    return root


def solve_gram(gram: Array, right: Array) -> Array:
    """Solve normal equations. Redundant columns get a coefficient of zero."""
    # Smaller pivots are within some hundreds of rounding errors of zero.
    root = root_of_inverse(gram, 1e-13 * gram.diagonal().max(initial=0))
    return root @ (root.T @ right)


def row_products(*matrices: Array) -> Array:
    """Return each row's Kronecker product: (n, j) and (n, k) give (n, j·k)."""
    out = matrices[0]
    for right in matrices[1:]:
        both = out.T[:, None] * right.T
        out = both.reshape(-1, both.shape[2]).T
    return out


def spanning_rows(matrix: Array) -> Array:
    """Return the positions of k independent rows of a matrix (n, k) of full rank."""
    for step in (len(matrix) // 2000 + 1, 1):  # a few rows usually hold enough
        upper, order = qr(matrix[::step].T, mode="r", pivoting=True)
        if np.abs(upper.diagonal()).min() > 1e-3 * abs(upper[0, 0]):
            break
    return np.asarray(step * order[: matrix.shape[1]])
