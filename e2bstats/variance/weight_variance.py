"""The variance of each balancing weight: the paper's Theorem 2, and its full form.

With n rows, the basis G (n, p), weights w of mean 1 and their imbalance b = Σ wᵢ gᵢ / n, the
Hessian of Eq. 2 is H = Σ wᵢ (gᵢ − b)(gᵢ − b)ᵀ / n.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from e2bstats._util.arrays import ALL, Array
from e2bstats.design.factored import Factored, side_by_side
from e2bstats.design.sample import Sample
from e2bstats.design.sampling import Sampling
from e2bstats.overlap.population import tilt_derivatives
from e2bstats.variance.influence import outside_shift, target_shift
from e2bstats.weighting.weights import Dual, Weighting


def theorem2(weighting: Weighting, dual: Dual) -> Array:
    """Return Theorem 2's variance (n) of each log weight, (gᵢ − b)ᵀ V (gᵢ − b) / n.

    V = H⁻¹ M H⁻¹ (p, p) is the sandwich variance of λ in the theorem's proof, with
    M = Σ wᵢ² (gᵢ − b)(gᵢ − b)ᵀ / n. Times wᵢ², this is Eq. 6's σ²(aᵢ, xᵢ) / n.
    """
    basis, squares, b = weighting.basis, weighting.weights**2, dual.imbalance
    if basis.factored is None:
        cross = np.outer(basis.total(squares), b)
        meat = basis.gram(squares) - cross - cross.T + squares.sum() * np.outer(b, b)
        half = meat @ dual.inverse
    else:
        half = basis.factored.shifted(b).gram_times(squares, dual.inverse)
    half = dual.inverse @ half  # V
    return np.maximum(basis.quadratic(b, half), 0) / basis.n**2


def full(sample: Sample, weighting: Weighting, dual: Dual) -> Array:
    """Return the variance (n) of each log weight when the targets and the normalizer are estimated.

    Row j's score is uⱼ = [wⱼ − sⱼ, wⱼ (gⱼ − b) − tⱼ], where tⱼ is as in `target_shift`. With
    K = diag(1, H⁻¹) and vᵢ = [1, gᵢ − b], the variance is vᵢᵀ K (Σ uⱼ uⱼᵀ) K vᵢ / n².
    """
    if sample.target.tilt is not None:
        return _tilted(sample, weighting, dual)
    basis, b = weighting.basis, dual.imbalance
    plain = basis.factored is None or sample.sampling.strata is not None
    meat = _dense_meat if plain else _factored_meat
    bread = block_diag(1, dual.inverse)
    total = meat(sample, weighting, b)
    if (outside := sample.target.outside) is not None:
        shifts = np.asarray(outside_shift(sample, weighting, np.eye(basis.width)))
        total[1:, 1:] += Sampling.covariance([(outside.sampling, shifts)], [1.0])
    covariance = sample.sampling.factor * bread @ total @ bread
    return np.maximum(basis.quadratic(b, covariance), 0) / basis.n**2


def _tilted(sample: Sample, weighting: Weighting, dual: Dual) -> Array:
    """Do the same for the ATO, whose tilt ω sets the target and perhaps the base weights too."""
    basis, w, n = weighting.basis, weighting.weights[:, None], sample.n
    v = np.column_stack([np.ones(n), basis.block(ALL).T - dual.imbalance])
    shift = target_shift(sample, weighting, np.eye(basis.width))(ALL)
    scores = w * v - np.column_stack([sample.s, shift])
    shift[:, basis.split(np.arange(basis.width))[0]] = 0  # the levels' shares ignore the tilt
    based = np.array_equal(dual.log_base, sample.target.log_base(n))
    gradient, influence = tilt_derivatives(sample)
    scores += influence @ (gradient.T @ (based * w * v - np.column_stack([np.zeros(n), shift])))
    both = sample.sampling, np.hstack([scores, influence])
    meat = Sampling.covariance([both], [sample.sampling.factor])
    slopes = np.hstack([-v @ block_diag(1, dual.inverse) / n, based * gradient])
    return np.asarray(np.sum(slopes @ meat * slopes, axis=1))


def _dense_meat(sample: Sample, weighting: Weighting, b: Array) -> Array:
    basis, w = weighting.basis, weighting.weights
    width, shift = basis.width + 1, target_shift(sample, weighting, np.eye(basis.width))
    meat, totals = np.zeros((width, width)), np.zeros((1, width))
    sums = np.zeros((sample.sampling.span, width))
    for rows in basis.blocks():
        scores = basis.block(rows, w[rows], constant=True).T
        scores[:, 0] -= sample.s[rows]
        scores[:, 1:] -= np.outer(w[rows], b) + shift(rows)
        scores, more = sample.sampling.take(rows).by_stratum(scores)
        totals = totals + more
        if sample.sampling.codes is None:
            meat += scores.T @ scores
        else:
            np.add.at(sums, sample.sampling.codes[rows], scores)
    return meat + sums.T @ sums - totals.T @ totals


def _factored_meat(sample: Sample, weighting: Weighting, b: Array) -> Array:
    basis, w = weighting.basis, weighting.weights
    assert isinstance(basis.phi, Factored)
    first, *others = (mean * sample.target_weights for mean in sample.s @ basis.left / sample.n)
    own = Factored.of(basis.own * sample.s[:, None])
    shifts = [Factored.of(sample.s[:, None]), basis.phi.scaled(first), own]
    both = side_by_side([basis.centred(b).scaled(w), *shifts, *map(basis.phi.scaled, others)])
    difference = sparse.kron([[1], [-1]], sparse.identity(basis.width + 1))
    return both.mapped(difference).gram(cluster=sample.sampling.codes)
