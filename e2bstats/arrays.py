"""Array types, and ways to walk over many rows in bounded memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rows = slice | Array

_BLOCK_CELLS = 2**16  # half a megabyte, which stays in the processor's second-level cache


def row_blocks(n: int, width: int) -> Iterator[slice]:
    """Yield slices that cover `n` rows of a matrix `width` columns wide."""
    step = max(1024, _BLOCK_CELLS // max(width, 1))
    for start in range(0, n, step):
        yield slice(start, min(start + step, n))


def some_rows(n: int, most: int) -> Rows:
    """Choose up to `most` rows at random, the same ones on every call."""
    if n <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def take_rows(matrix: Array, rows: Rows) -> Array:
    """Select rows of a column-major matrix, keeping it column-major."""
    return matrix[rows] if isinstance(rows, slice) else np.take(matrix.T, rows, axis=1).T
