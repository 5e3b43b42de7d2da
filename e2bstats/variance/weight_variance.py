"""The variance of each balancing weight: the paper's Theorem 2, and its full form.

With n rows, the basis G (n, p), weights w of mean 1 and their imbalance b = Σ wᵢ gᵢ / n, the
Hessian of Eq. 2 is H = Σ wᵢ (gᵢ − b)(gᵢ − b)ᵀ / n.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from e2bstats._util.arrays import ALL, Array, fill_blocks, row_products
from e2bstats.design.confounders.factored import Factored, side_by_side
from e2bstats.design.constraints.phi import OnPast, Phi
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.overlap.population import tilt_derivatives, tilt_error
from e2bstats.variance.influence import from_outside, outside_shift, target_shift
from e2bstats.weighting.weights import Dual, Weighting

_Blocks = Iterator[tuple[Sampling, Array]]  # how some rows were drawn, and their scores


def theorem2(weighting: Weighting, dual: Dual) -> Array:
    """Return Theorem 2's variance (n) of each log weight, (gᵢ − b)ᵀ V (gᵢ − b) / n.

    V = H⁻¹ M H⁻¹ (p, p) is the sandwich variance of λ in the theorem's proof, with
    M = Σ wᵢ² (gᵢ − b)(gᵢ − b)ᵀ / n. Times wᵢ², this is Eq. 6's σ²(aᵢ, xᵢ) / n.
    """
    basis = weighting.basis
    squares = weighting.weights**2
    b = dual.imbalance
    if basis.factored is None:
        cross = np.outer(basis.total(squares), b)
        meat = basis.gram(squares) - cross - cross.T + squares.sum() * np.outer(b, b)
        half = meat @ dual.inverse
    else:
        half = basis.factored.shifted(b).gram_times(squares, dual.inverse)
    half = dual.inverse @ half  # V
    return np.maximum(basis.quadratic(b, half), 0) / basis.n**2


@dataclass(frozen=True)
class _Stage:
    """Estimates η (j) that come before the dual, and on which each row's own weight depends.

    `influence` gives that (m, j) of some of the sample's rows, and `outside` is that of the
    target's other rows. `gradient` gives some rows' ∂log w/∂η (m, j) with λ held fixed.
    `on_targets` (j, p) is the derivative of G's target sums, as far as `target_shift` lacks it.
    """

    influence: Callable[[slice], Array]
    gradient: Callable[[slice], Array]
    outside: Array | None
    on_targets: Array | float = 0.0


def _regressions(sample: Sample, weighting: Weighting, dual: Dual) -> list[_Stage]:
    """Return the regressions on the modifiers or on the past, whose residuals G holds."""
    basis = weighting.basis
    phi = Phi.of_width(sample, basis.phi.shape[1])
    shares = sample.target_weights[:, None] / sample.n

    def stage(regression: OnPast) -> _Stage:
        past, columns = regression
        tilt = phi.tilt(basis.left, basis.split(dual.duals)[1], regression)

        def unit_influence(part: Sample) -> Array:
            return row_products(past(part) @ past.inverse, phi.residuals(part)[:, columns])

        def influence(rows: slice) -> Array:
            return np.asarray(shares[rows] * unit_influence(sample.take(rows)))

        outside = sample.target.outside
        tilted = None
        if sample.target.tilt is not None:  # the regression's weights are estimated too
            direct = influence(ALL)
            tilted = direct + tilt_error(sample, direct)
        return _Stage(
            influence=influence if tilted is None else tilted.__getitem__,
            gradient=lambda rows: row_products(past(sample.take(rows)), tilt[rows]),
            outside=None if outside is None else from_outside(sample, unit_influence(outside)),
        )

    return [stage(regression) for regression in phi.regressions]


def _overlap_tilt(sample: Sample, weighting: Weighting, dual: Dual) -> list[_Stage]:
    """Return the ATO's logistic regression, which sets the target and perhaps the base weights."""
    if sample.target.tilt is None:
        return []
    basis = weighting.basis
    shift = target_shift(sample, weighting, np.eye(basis.width))(ALL)
    shift[:, basis.split(np.arange(basis.width))[0]] = 0  # the levels' shares ignore the tilt
    based = np.array_equal(dual.log_base, sample.target.log_base(sample.n))
    gradient, influence = tilt_derivatives(sample)
    return [_Stage(influence.__getitem__, (based * gradient).__getitem__, None, gradient.T @ shift)]


def full(sample: Sample, weighting: Weighting, dual: Dual) -> Array:
    """Return the variance (n) of each log weight when all that it depends on is estimated.

    Row j's score is uⱼ = [wⱼ − sⱼ, wⱼ (gⱼ − b) − tⱼ], where tⱼ is as in `target_shift`. With
    K = diag(1, H⁻¹) and vᵢ = [1, gᵢ − b], it moves log wᵢ by −vᵢᵀ K uⱼ / n. An earlier `_Stage`
    with the influence ηⱼ and the gradient Dᵢ adds Dᵢᵀηⱼ to that, and Σ wᵢ vᵢ Dᵢᵀηⱼ to the score.
    """
    basis = weighting.basis
    b = dual.imbalance
    stages = [*_regressions(sample, weighting, dual), *_overlap_tilt(sample, weighting, dual)]
    meat = sample.sampling.factor * _meat(sample, weighting, b, stages)
    bread = block_diag(1, dual.inverse) / basis.n
    if not stages:
        return np.maximum(basis.quadratic(b, bread @ meat @ bread), 0)

    def v(rows: slice) -> Array:
        return np.asarray(basis.block(rows, constant=True).T - np.r_[0, b])

    def on_scores(stage: _Stage) -> Array:
        blocks = basis.blocks()
        total = np.asarray(sum((stage.gradient(r).T * weighting.weights[r]) @ v(r) for r in blocks))
        total[:, 1:] -= stage.on_targets
        return total

    through_scores = np.vstack([on_scores(stage) for stage in stages]).T  # (1 + p, all of η)

    def variances(rows: slice) -> Array:
        by_score = -v(rows) @ bread
        by_stage = np.hstack([stage.gradient(rows) for stage in stages]) + by_score @ through_scores
        slopes = np.hstack([by_score, by_stage])
        return np.asarray(np.einsum("ij,ij->i", slopes @ meat, slopes))

    return np.maximum(fill_blocks(np.empty(sample.n), len(meat), variances), 0)


def _meat(sample: Sample, weighting: Weighting, b: Array, stages: list[_Stage]) -> Array:
    """Return the covariance of the totals of [u, the `stages`' influence values].

    A cluster or a stratum may hold rows of the sample, and others of its target.
    """
    basis = weighting.basis
    sampling = sample.sampling
    outside = sample.target.outside
    blocks = _outside_scores(sample, weighting, stages)
    shared = outside is not None and sampling.codes is not None
    if basis.factored is not None and sampling.strata is None and not (stages or shared):
        return _factored_meat(sample, weighting, b) + sum(u.T @ u for _, u in blocks)
    width = 1 + basis.width + sum(stage.influence(slice(1)).shape[1] for stage in stages)
    meat = np.zeros((width, width))
    totals = np.zeros((1, width))
    sums = np.zeros((max(part.sampling.span for part, _ in sample.target_parts), width))
    for drawn, scores in chain(_scores(sample, weighting, b, stages), blocks):
        scores, more = drawn.by_stratum(scores)
        totals = totals + more
        if drawn.codes is None:
            meat += scores.T @ scores
        else:
            np.add.at(sums, drawn.codes, scores)
    return meat + sums.T @ sums - totals.T @ totals


def _scores(sample: Sample, weighting: Weighting, b: Array, stages: list[_Stage]) -> _Blocks:
    basis = weighting.basis
    w = weighting.weights
    shift = target_shift(sample, weighting, np.eye(basis.width))
    for rows in basis.blocks():
        scores = basis.block(rows, w[rows], constant=True).T
        scores[:, 0] -= sample.s[rows]
        scores[:, 1:] -= np.outer(w[rows], b) + shift(rows)
        if stages:
            scores = np.hstack([scores, *(stage.influence(rows) for stage in stages)])
        yield sample.sampling.take(rows), scores


def _outside_scores(sample: Sample, weighting: Weighting, stages: list[_Stage]) -> _Blocks:
    if (outside := sample.target.outside) is not None:
        shifts = np.asarray(outside_shift(sample, weighting, np.eye(weighting.basis.width)))
        scores = [np.zeros(outside.n), -shifts, *(np.asarray(stage.outside) for stage in stages)]
        yield outside.sampling, np.column_stack(scores)


def _factored_meat(sample: Sample, weighting: Weighting, b: Array) -> Array:
    basis = weighting.basis
    w = weighting.weights
    assert isinstance(basis.phi, Factored)
    first, *others = (mean * sample.target_weights for mean in sample.s @ basis.left / sample.n)
    own = Factored.of(basis.own * sample.s[:, None])
    shifts = [Factored.of(sample.s[:, None]), basis.phi.scaled(first), own]
    both = side_by_side([basis.centred(b).scaled(w), *shifts, *map(basis.phi.scaled, others)])
    difference = sparse.kron([[1], [-1]], sparse.identity(basis.width + 1))
    return both.mapped(difference).gram(cluster=sample.sampling.codes)
