"""The variance of each balancing weight: the paper's Theorem 2, and its full form.

With n rows, the basis G (n, p), weights w of mean 1 and their imbalance b = Σ wᵢ gᵢ / n, the
Hessian of Eq. 2 is H = Σ wᵢ (gᵢ − b)(gᵢ − b)ᵀ / n.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from e2bstats._util.arrays import ALL, Array, fill_blocks, row_products
from e2bstats.design.confounders.factored import Factored, side_by_side
from e2bstats.design.constraints.phi import OnPast
from e2bstats.design.sample.sample import Sample
from e2bstats.variance.influence import Influence, influence_weights, target_shift
from e2bstats.variance.stages import OverlapModel, complete, estimated_stages
from e2bstats.weighting.weights import Dual, Weighting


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
class _Earlier:
    """Estimates η (j) that come before the dual, and on which each unit's own weight depends.

    `influence` gives that (m, j) of some units, and `gradient` some analysed units' ∂log w/∂η
    (m, j) with λ held fixed. `on_targets` (j, p) is the derivative of G's target sums, as far as
    `target_shift` lacks it.
    """

    influence: Callable[[slice], Array]
    gradient: Callable[[slice], Array]
    on_targets: Array | float = 0.0


def _regression(sample: Sample, weighting: Weighting, dual: Dual, regression: OnPast) -> _Earlier:
    """Return a regression on the modifiers or on the past, whose residuals G holds."""
    basis = weighting.basis
    past, columns = regression
    factors = row_products(basis.left, sample.modifier_columns)
    slopes = basis.terms.log_weight_slopes(factors, basis.split(dual.duals)[1], regression)
    shares = influence_weights(sample)[:, None] / sample.n

    def influence(rows: slice) -> Array:
        units = sample.units.take(rows)
        residuals = basis.terms.residuals(units)[:, columns]
        return np.asarray(shares[rows] * row_products(past(units) @ past.inverse, residuals))

    def gradient(rows: slice) -> Array:
        return row_products(past(sample.units.take(rows)), slopes[rows])

    if not (stages := estimated_stages(sample)):
        return _Earlier(influence, gradient)
    direct = influence(ALL)  # the regression's weights are estimated too
    completed = complete(Influence(direct, by_tilt=direct), stages).values
    return _Earlier(completed.__getitem__, gradient)


def _overlap_tilt(sample: Sample, weighting: Weighting, dual: Dual) -> _Earlier:
    """Return the ATO's logistic regression, which sets the target and perhaps the base weights."""
    basis = weighting.basis
    shift = target_shift(sample, weighting, np.eye(basis.width))(ALL)
    shift[:, basis.split(np.arange(basis.width))[0]] = 0  # the levels' shares ignore the tilt
    is_base = np.array_equal(dual.log_base, sample.target.log_base(sample.n))
    gradient, influence = OverlapModel(sample).derivatives
    return _Earlier(influence.__getitem__, (is_base * gradient).__getitem__, gradient.T @ shift)


def full(sample: Sample, weighting: Weighting, dual: Dual) -> Array:
    """Return the variance (n) of each log weight when all that it depends on is estimated.

    Row j's score is uⱼ = [wⱼ − sⱼ, wⱼ (gⱼ − b) − tⱼ], where tⱼ is as in `target_shift`. With
    K = diag(1, H⁻¹) and vᵢ = [1, gᵢ − b], it moves log wᵢ by −vᵢᵀ K uⱼ / n. An `_Earlier` stage
    with the influence ηⱼ and the gradient Dᵢ adds Dᵢᵀηⱼ to that, and Σ wᵢ vᵢ Dᵢᵀηⱼ to the score.
    """
    basis = weighting.basis
    b = dual.imbalance
    regressions = basis.terms.regressions(sample)
    stages = [_regression(sample, weighting, dual, regression) for regression in regressions]
    if sample.target.tilt is not None:
        stages.append(_overlap_tilt(sample, weighting, dual))
    meat = sample.sampling.factor * _meat(sample, weighting, b, stages)
    bread = block_diag(1, dual.inverse) / basis.n
    if not stages:
        return np.maximum(basis.quadratic(b, bread @ meat @ bread), 0)

    def v(rows: slice) -> Array:
        return np.asarray(basis.block(rows, constant=True).T - np.r_[0, b])

    def on_scores(stage: _Earlier) -> Array:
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


def _meat(sample: Sample, weighting: Weighting, b: Array, stages: list[_Earlier]) -> Array:
    """Return the covariance of the totals of [u, the `stages`' influence values].

    A cluster or a stratum may hold both analysed and target-only units.
    """
    basis = weighting.basis
    sampling = sample.units.sampling
    scores_of = _scores(sample, weighting, b, stages)
    target_only = [slice(sample.n, sampling.n)] if sample.n_target_only else []
    shared_clusters = target_only and sampling.codes is not None
    if basis.factored is not None and sampling.strata is None and not (stages or shared_clusters):
        others = map(scores_of, target_only)
        return _factored_meat(sample, weighting, b) + sum(u.T @ u for u in others)
    width = scores_of(slice(0, 1)).shape[1]
    meat = np.zeros((width, width))
    by_stratum = np.zeros((1, width))
    by_cluster = np.zeros((sampling.span, width))
    for rows in (*basis.blocks(), *target_only):
        block_sampling = sampling.take(rows)
        scores, totals = block_sampling.by_stratum(scores_of(rows))
        by_stratum = by_stratum + totals
        if block_sampling.codes is None:
            meat += scores.T @ scores
        else:
            np.add.at(by_cluster, block_sampling.codes, scores)
    return meat + by_cluster.T @ by_cluster - by_stratum.T @ by_stratum


def _scores(
    sample: Sample, weighting: Weighting, b: Array, stages: list[_Earlier]
) -> Callable[[slice], Array]:
    """Return a function giving those columns for some analysed units, or some target-only ones."""
    basis = weighting.basis
    w = weighting.weights
    shift = target_shift(sample, weighting, np.eye(basis.width))

    def scores(rows: slice) -> Array:
        if rows.start < sample.n:
            u = basis.block(rows, w[rows], constant=True).T
            u[:, 0] -= sample.s[rows]
            u[:, 1:] -= np.outer(w[rows], b)
        else:
            u = np.zeros((rows.stop - rows.start, 1 + basis.width))
        u[:, 1:] -= shift(rows)
        return np.hstack([u, *(stage.influence(rows) for stage in stages)]) if stages else u

    return scores


def _factored_meat(sample: Sample, weighting: Weighting, b: Array) -> Array:
    """Return Σ uuᵀ (1 + p, 1 + p) over the analysed PSUs, without making G dense."""
    basis = weighting.basis
    w = weighting.weights
    assert isinstance(basis.phi, Factored)
    left_means = sample.s @ basis.left / sample.n
    target = sample.target_weights[: sample.n]
    first, *others = (basis.phi.scaled(mean * target) for mean in left_means)
    marginal = Factored.of(basis.marginal * sample.s[:, None])
    shifts = [Factored.of(sample.s[:, None]), first, marginal, *others]  # in the order of [1, G]
    both = side_by_side([basis.centred(b).scaled(w), *shifts])
    difference = sparse.kron([[1], [-1]], sparse.identity(basis.width + 1))
    return both.mapped(difference).gram(cluster=sample.sampling.codes)
