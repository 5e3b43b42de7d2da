"""Weighted measures of association and of distance between distributions."""

import numpy as np
from scipy.spatial.distance import cdist

from e2bstats._util.arrays import Array, row_blocks
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.confounders.factored import Factored, Matrix

_WIDE = 50  # columns, from which distances are quicker by a matrix product


def correlations(left: Array, right: Matrix, weights: Array) -> Array:
    """Return the weighted Pearson correlation of each `left` column with each `right` column.

    A column with no weighted variance has correlation zero.
    """
    share = weights / weights.sum()
    means = share @ left, share @ right
    if isinstance(right, Factored):
        left = left - means[0]
        size = right.squares(share)
        spread = size - means[1] ** 2
        spread = np.where(spread > 1e-12 * size, spread, np.inf)
        left_variance = share @ left**2
        return (
            (left.T * share)
            @ right
            / np.sqrt(np.outer(np.where(left_variance > 0, left_variance, np.inf), spread))
        )
    cross = 0.0
    variances = [np.zeros(len(mean)) for mean in means]
    for rows in row_blocks(len(share), right.shape[1]):
        root = np.sqrt(share[rows])
        u, v = ((m[rows] - mean).T * root for m, mean in zip((left, right), means))
        cross = cross + u @ v.T
        variances[0] += np.einsum("ij,ij->i", u, u)
        variances[1] += np.einsum("ij,ij->i", v, v)
    scales = [np.where(v > (1e-14 * m) ** 2, np.sqrt(v), np.inf) for v, m in zip(variances, means)]
    return cross / np.outer(*scales)


def _positions(column: Array) -> Array:
    """Number the distinct values in order. Indicators, which may be thousands, need no sorting."""
    if is_binary(column):
        return (column > column.min()).astype(np.intp)
    return np.unique(column, return_inverse=True)[1]


def ranks(columns: Array, weights: Array) -> Array:
    """Return mid-ranks under the weights, as if each row were repeated that often."""
    out = np.empty(columns.shape, order="F")
    for j, column in enumerate(columns.T):
        position = _positions(column)
        mass = np.bincount(position, weights)
        out[:, j] = (np.cumsum(mass) - mass / 2)[position]
    return out


def ks_distances(column: Array, reference: Array, weightings: list[Array]) -> Array:
    """Return the largest gap between a column's reference distribution function and each other."""
    position = _positions(column)
    reference_cdf, *cdfs = (
        np.bincount(position, w).cumsum() / w.sum() for w in (reference, *weightings)
    )
    return np.array([np.abs(cdf - reference_cdf).max() for cdf in cdfs])


def _distances(points: Array, start: int, stop: int) -> Array:
    if points.shape[1] < _WIDE:
        return np.asarray(cdist(points[start:stop], points))
    sizes = np.einsum("ij,ij->i", points, points)
    total = sizes[start:stop, None] + sizes
    squares = total - 2 * points[start:stop] @ points.T
    return np.sqrt(np.where(squares > 1e-12 * total, squares, 0))


def distance_correlations(left: Array, right: Array, weightings: list[Array]) -> list[float]:
    """Return the distance correlation under each set of weights. It takes n² time."""
    shares = np.array([weights / weights.sum() for weights in weightings]).T
    blocks = []
    for start in range(0, len(left), 200):  # in blocks, to bound the memory
        u, v = (_distances(m, start, start + 200) for m in (left, right))
        blocks.append([d @ shares for d in (u, v, u * v, u * u, v * v)])
    u, v, uv, uu, vv = np.concatenate(blocks, axis=1)  # each row's weighted mean of these

    def covariance(joint: Array, first: Array, second: Array) -> Array:
        means = [(shares * m).sum(axis=0) for m in (joint, first * second, first, second)]
        return np.maximum(means[0] - 2 * means[1] + means[2] * means[3], 0)

    scale = np.sqrt(covariance(uu, u, u) * covariance(vv, v, v))
    return np.sqrt(covariance(uv, u, v) / np.where(scale > 0, scale, np.inf)).tolist()
