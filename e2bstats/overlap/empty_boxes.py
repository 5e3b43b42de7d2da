"""Boxes of the confounders in which a dose is absent, although a smooth model expects it.

A smooth model misses a sharp rule, such as "nobody born after 1935 served".
"""

import numpy as np
from scipy.special import gammaincc, xlogy

from e2bstats._util.arrays import Array

_DEPTH = 2  # splits before the last side of a box; more find subtler rules, but cost time
_MOST_BOXES = 8  # in each branch of the search; more find more gaps, but cost time
# In log odds, beyond what the search for a box could find by chance. A judgement: less would find
# smaller boxes, and raise more false alarms.
_EVIDENCE = 5.0


def empty_boxes(bins: Array, received: Array, expected: Array, rare: float) -> Array:
    """Mark the rows (m) of boxes where under `rare` `received` the dose, far below expected.

    `bins` (k, m) holds each column's ordered bin, and `expected` (m) each row's modelled chance.
    """
    k = len(bins)
    width = int(bins.max()) + 1
    cells = (bins + width * np.arange(k)[:, None]).T.copy()  # (m, k)
    searched = np.log(8 * k)
    highest = expected.max()
    found = np.zeros(len(received), bool)

    def tails(rows: Array, weights: Array | None = None) -> Array:
        """Sum over the rows up to each bin, and over those above it: (2, k, width)."""
        repeated = None if weights is None else np.repeat(weights[rows], k)
        totals = np.bincount(cells.take(rows, axis=0).ravel(), repeated, k * width)
        lower = totals.reshape(k, -1).cumsum(axis=1)
        return np.array([lower, lower[:, -1:] - lower])

    def search(rows: Array, depth: int) -> None:
        needed = _EVIDENCE + (depth + 1) * searched
        for _ in range(_MOST_BOXES):
            if expected[rows].sum() < needed:
                return
            sizes = tails(rows)
            counts = tails(rows[received[rows]])
            bare = (counts <= rare * sizes) & (sizes >= needed / highest)
            if not bare.any():
                break
            means = np.maximum(tails(rows, expected)[bare], 0)
            if means.max() < needed:  # the evidence is at most the expected count
                break
            evidence = np.zeros(sizes.shape)
            chance = gammaincc(counts[bare] + 1, means)  # the Poisson tail probability
            # 460 is −log(1e-200): where the tail underflows, the larger expected count wins.
            evidence[bare] = np.where(chance > 1e-200, -np.log(chance + 1e-300), 460 + means)
            if evidence.max() < needed:
                break
            above, column, edge = np.unravel_index(evidence.argmax(), evidence.shape)
            inside = (bins[column, rows] > edge) == above
            found[rows[inside]] = True
            rows = rows[~inside]
        if depth < _DEPTH:
            misses = sizes - counts
            safe = np.maximum(sizes, 1)
            fit = (xlogy(counts, counts / safe) + xlogy(misses, misses / safe)).sum(axis=0)
            column, edge = np.unravel_index(fit.argmax(), fit.shape)
            lower = bins[column, rows] <= edge
            search(rows[lower], depth + 1)
            search(rows[~lower], depth + 1)

    search(np.arange(len(received)), 0)
    return found
