"""The variance of each balancing weight, in O(n·p²) time and blocks of rows."""

import numpy as np

from e2bstats.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.inference.influence import target_shift
from e2bstats.weighting.weights import Dual, Weighting


def _centred(weighting: Weighting, dual: Dual, rows: slice) -> Array:
    return weighting.basis.block(rows) - dual.imbalance[:, None]


def theorem2(weighting: Weighting, dual: Dual) -> Array:
    """Return the variance of each log weight by the paper's boxed formula, divided by n."""
    basis, w, inverse = weighting.basis, weighting.weights, dual.inverse_root @ dual.inverse_root.T
    squares, centre = w**2, dual.imbalance
    cross = np.outer(basis.total(squares), centre)
    meat = basis.gram(squares) - cross - cross.T + squares.sum() * np.outer(centre, centre)
    covariance = inverse @ meat @ inverse / basis.n**2
    out = np.empty(basis.n)
    for rows in basis.blocks():
        block = _centred(weighting, dual, rows)
        out[rows] = np.einsum("ij,ij->j", covariance @ block, block)
    return np.maximum(out, 0)


def full(sample: Sample, weighting: Weighting, dual: Dual) -> Array:
    """Return the variance of each log weight when the targets and the normalizer are estimated."""
    basis, w, root = weighting.basis, weighting.weights, dual.inverse_root
    width = root.shape[1] + 1
    meat, shift = np.zeros((width, width)), target_shift(sample, basis, root)
    sums = None if sample.cluster is None else np.zeros((sample.cluster.max() + 1, width))
    for rows in basis.blocks():
        scores = np.empty((rows.stop - rows.start, width))
        scores[:, 0] = w[rows] - sample.s[rows]
        scores[:, 1:] = (root.T @ _centred(weighting, dual, rows) * w[rows]).T
        scores[:, 1:] -= shift(rows)
        if sums is None or sample.cluster is None:
            meat += scores.T @ scores
        else:
            np.add.at(sums, sample.cluster[rows], scores)
    if sums is not None:
        clusters = np.count_nonzero(sums.any(axis=1))
        meat = sums.T @ sums * clusters / max(clusters - 1, 1)
    out = np.empty(basis.n)
    for rows in basis.blocks():
        block = root.T @ _centred(weighting, dual, rows)
        block = np.vstack([np.ones(block.shape[1]), block])
        out[rows] = np.einsum("ij,ij->j", meat @ block, block)
    return np.maximum(out, 0) / basis.n**2
