"""Influence values: each row's share of the error in θ. Every analytic covariance sums them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from e2bstats._util.arrays import (
    ALL,
    Array,
    Rows,
    fill_blocks,
    padded,
    root_of_inverse,
    row_blocks,
    squared_lengths,
    sum_blocks,
    thin_product,
)
from e2bstats.design.confounders.factored import Factored, rows_of, side_by_side
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import DataError
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.leverage import MOST_CORRECTED, checked, leave_out, leave_row_out
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.weights import Dual, Weighting

# Effective rows behind the variance, from which it needs no floor. A judgement: the floor guards
# against errors that are too small when few rows carry the variance, but can widen them needlessly.
_ENOUGH_ROWS = 200
_MANY_ROWS = 200_000  # from which most leverages are negligible, and take a sixth of the time
_NEGLIGIBLE_LEVERAGE = 1e-3  # it bounds the relative change in a standard error


@dataclass(frozen=True)
class Influence:
    """The error of an estimate θ (q).

    Attributes
    ----------
    values : (n, q) each analysed unit's share in it; or (N, q), if the target-only ones have any.
    extra : (q, q) any covariance that no unit accounts for.
    by_tilt, by_outcome : (n, q) ∂θ/∂log ωᵢ for the ATO's tilt, and ∂θ/∂yᵢ. The values take ω and y
        as known, until `stages.complete` adds the error of their models.
    models : those whose error was added, in words, where the summary should name them.
    """

    values: Array
    extra: Array | None = None
    by_tilt: Array | None = None
    by_outcome: Array | None = None
    models: tuple[str, ...] = ()

    def plus(self, other: "Influence") -> "Influence":
        """Add the values and covariance of another source of error."""
        count = max(len(self.values), len(other.values))
        extras = [extra for extra in (self.extra, other.extra) if extra is not None]
        return replace(
            self,
            values=padded(self.values, count) + padded(other.values, count),
            extra=np.sum(extras, axis=0) if extras else None,
            models=(*self.models, *other.models),
        )

    def mapped(self, matrix: Array) -> "Influence":
        """Return the error of θ @ `matrix` (q, j)."""
        return replace(
            self,
            values=self.values @ matrix,
            extra=None if self.extra is None else matrix.T @ self.extra @ matrix,
            by_tilt=None if self.by_tilt is None else self.by_tilt @ matrix,
            by_outcome=None if self.by_outcome is None else self.by_outcome @ matrix,
        )

    def sampling(self, sample: Sample) -> Sampling:
        """Return how the units that have values were drawn."""
        return sample.units.sampling.take(slice(len(self.values)))

    def by_psu(self, sample: Sample) -> Array:
        """Return the sum of the values in each primary sampling unit."""
        return self.sampling(sample).summed(self.values)


def influence_weights(sample: Sample) -> Array:
    """Return the weights (N) by which units move a mean over the target, times n.

    They are the target's weights. But a target-only unit's deviation is taken as it would be
    without its own row or cluster, which matters for a small table.
    """
    if not sample.n_target_only:
        return sample.target_weights
    analysed, target_only = np.split(sample.target_weights, [sample.n])
    leverage = sample.units.sampling.take(slice(sample.n, None)).shared(target_only / sample.n)
    return np.concatenate([analysed, leave_row_out(target_only, leverage, MOST_CORRECTED)])


def target_shift(
    sample: Sample, weighting: Weighting, slopes: Array, unexplained: Array | None = None
) -> Callable[[slice], Array]:
    """Return a function giving some units' influence t on G's target means, times `slopes` (p, q).

    G is centred at estimated means. Unit i's influence on that of the column leftⱼ·φ is
    tᵢ = targetᵢ·mean(leftⱼ)·φᵢ, and on that of a marginal column gᵢ it is sᵢ·gᵢ. With modifiers or
    a past, φ itself is estimated too, and `unexplained` is as in `Phi.influence`.
    """
    basis = weighting.basis
    marginal_slopes, crossed_slopes = basis.split(slopes)
    through_weights = None
    if weighting.dual is not None and unexplained is not None:
        through_weights = basis.split(weighting.dual.duals)[1], unexplained
    through_regressions = basis.terms.influence(
        sample, basis.left, weighting.weights, crossed_slopes, through_weights
    )
    on_phi = np.tensordot(sample.s @ basis.left / sample.n, crossed_slopes, 1)  # (φ, q)
    phi = basis.population_phi(sample)
    target = influence_weights(sample)

    def shift(rows: slice) -> Array:
        block = rows_of(phi, rows)
        direct = (
            block @ on_phi if isinstance(block, Factored) else thin_product(on_phi.T, block.T).T
        )
        values = target[rows] * (direct + through_regressions(rows)).T
        of_analysed = sample.s[rows] * np.dot(marginal_slopes.T, basis.marginal[rows].T)
        values[:, : of_analysed.shape[1]] += of_analysed
        return values.T

    return shift


def _curve_leverage(
    sample: Sample, weights: Array, regression: Regression, fit: Coefficients
) -> Array:
    """Return the hat values h (n) of the weighted regression, capped at `MOST_CORRECTED`."""
    family = regression.family
    slope = family.slope(fit.eta) * (1 if fit.size is None else fit.size)
    if regression.smoother is None:
        precision = weights * family.score_weight(fit.eta) * slope
        curve = sample.curve
        gram = sum_blocks(
            sample.n, 16, lambda rows: (curve[rows].T * precision[rows]) @ curve[rows]
        )
        root = root_of_inverse(gram, 0)
        leverage = checked(precision * squared_lengths(curve, root))
    else:  # the spline between a smoother's knots can overshoot, so these may leave 0 to 1
        leverage = np.einsum("ij,ij,i->i", regression.rows(sample), fit.operator, slope)
    return np.clip(leverage, 0, MOST_CORRECTED, out=leverage)


def _balance_leverage(basis: Basis, dual: Dual, shares: Array) -> Array:
    """Return the hat values h (n) of a regression on [1, G], weighted by `shares` (n).

    Where ‖R‖ ‖gᵢ − b‖ shows that one is negligible, it is taken in proportion to ‖gᵢ‖².
    """
    if basis.factored is not None:
        return np.asarray(shares * (1 + basis.quadratic(dual.imbalance, dual.inverse)))
    lengths = basis.lengths
    distances = lengths * (dual.inverse_root.shape[1] / (shares @ lengths))
    bounds = shares * (np.sqrt(lengths) + np.linalg.norm(dual.imbalance)) ** 2
    rows: Rows = np.flatnonzero(bounds * np.linalg.norm(dual.inverse, 2) > _NEGLIGIBLE_LEVERAGE)
    rows = rows if len(shares[rows]) < basis.n / 4 else ALL  # or the copy would cost more
    distances[rows] = basis.take(rows).quadratic(dual.imbalance, dual.inverse)
    return np.asarray(shares * (1 + distances))


def known_weights(
    sample: Sample, weights: Array, regression: Regression, fit: Coefficients, corrected: bool
) -> Influence:
    """Return uᵢ = ∂θ/∂log wᵢ (n, q), which gives HC0; or if `corrected`, HC3's uᵢ / (1 − hᵢ)."""
    if not corrected:
        return Influence(fit.influence)
    leverage = _curve_leverage(sample, weights, regression, fit)
    return Influence(leave_row_out(fit.influence, leverage, MOST_CORRECTED))


def for_absorbed(sample: Sample, slopes: int = 0) -> float:
    """Return the factor on residuals that makes up for the fixed effects, and for any `slopes`.

    Its square is (n − 1) / (n − K) with clusters, and else n / (n − K), for K parameters.
    """
    if (absorbed := sample.units.absorbed) is None:
        return 1.0
    clusters = sample.sampling.kinds
    df = sample.n - absorbed.parameters(clusters) - slopes
    if df < 1:
        raise DataError(
            "The fixed effects and the curve fit every row exactly. Absorb fewer factors."
        )
    return float(np.sqrt((sample.n - bool(clusters)) / df))


def stacked(
    sample: Sample,
    weighting: Weighting,
    dual: Dual,
    regression: Regression,
    fit: Coefficients,
    corrected: bool,
) -> Influence:
    """Stack the weights' estimating equations, Σ wᵢ gᵢ = 0, with the curve's.

    Let uᵢ = ∂θ/∂log wᵢ (n, q), b the imbalance (p) and H the dual's Hessian (p, p). Giving row i
    more weight moves λ by H⁻¹ (wᵢ (gᵢ − b) − tᵢ) / n, with tᵢ from `target_shift`, and λ moves
    θ by −Σ uⱼ gⱼᵀ. So with the `slopes` B = H⁻¹ Σ gⱼ uⱼᵀ / n (p, q), the influence value is

        uᵢ − wᵢ Bᵀ(gᵢ − b) + Bᵀ tᵢ.

    Balance removes the part of each score that G explains, and adds the error in G's targets.
    If `corrected`, what is left is taken as it would be without its own row or cluster.
    """
    basis = weighting.basis
    w = weighting.weights
    n = sample.n
    root = dual.inverse_root
    slopes = root @ (root.T @ basis.totals(fit.influence)) / n
    explained = basis.product(slopes).T
    explained -= (dual.imbalance @ slopes)[:, None]
    explained *= w
    values = np.subtract(fit.influence.T, explained, out=explained).T
    extra = None
    shift = target_shift(sample, weighting, slopes, values)
    by_tilt = None
    if sample.target.tilt is not None:
        # The tilt sets the target, and for entropy balancing the base weights too.
        by_tilt = shift(ALL)
        if np.array_equal(dual.log_base, sample.target.log_base(n)):
            by_tilt += values
    # The target group's weights are even whatever its rows hold, so G gives them no leverage.
    even = np.flatnonzero(sample.even)
    of_even = values[even]
    if corrected:
        scale = np.sqrt(np.maximum(w, 1e-300) / n)
        values /= scale[:, None]
        if sample.sampling.codes is None and (basis.factored is not None or n > _MANY_ROWS):
            leverage = _balance_leverage(basis, dual, scale**2)
            values = leave_row_out(values, leverage)
        else:
            # U = diag(√(w/n)) [1, (G − b) R] has UᵀU = I, so its hat matrix is UUᵀ.
            whitened = basis.projector(dual.imbalance, block_diag(1, root), scale)
            values, leverage = leave_out(whitened, basis.width, values, sample.sampling.codes)
        # Curve terms outside G can give a row more leverage than G does.
        curve_leverage = _curve_leverage(sample, w, regression, fit)
        for rows in row_blocks(n, 4):
            inflation = np.maximum((1 - leverage[rows]) / (1 - curve_leverage[rows]), 1)
            values[rows] *= (scale[rows] * inflation)[:, None]
        if regression.smoother is None and not regression.kind.cox:
            extra = _variance_floor(sample, basis, regression, fit, values, even)
        values[even] = of_even
    values = padded(values, len(sample.units))
    fill_blocks(values, 16, lambda rows: values[rows] + shift(rows))
    if corrected:
        values[even] = leave_row_out(values[even], curve_leverage[even])
    return Influence(values, extra, by_tilt)


def _variance_floor(
    sample: Sample,
    basis: Basis,
    regression: Regression,
    fit: Coefficients,
    values: Array,
    even: Array,
) -> Array | None:
    """Return the covariance (q, q) to add so that the noise variance meets a floor.

    Rows with large weights have high leverage in the weighted regression on G, so its residuals
    `values` (n, q) understate their noise. Those of a regression with the sampling weights alone do
    not, and give the floor. Without those weights, they would be residuals from another mean if the
    sampling depends on the outcome. Any shortfall is added, times 1 − (effective rows behind the
    variance) / 200. The rows with `even` weights need none.
    """
    # In these coordinates the result does not depend on how the curve is written.
    unit = np.linalg.cholesky(fit.operator.T @ fit.operator)
    inverse = np.linalg.inv(unit)
    shares = (np.square(inverse @ fit.operator[r].T).sum(axis=0) for r in basis.blocks())
    strength = 1 - len(unit) ** 2 / sum(share @ share for share in shares) / _ENOUGH_ROWS
    if strength <= 0:
        return None
    residuals = sample.y - fit.expected(regression.family)
    # A count's variance grows with its size, so regress Pearson-like residuals and scale back.
    spread = np.ones(sample.n) if fit.size is None else np.sqrt(fit.size)
    residuals = np.divide(residuals, spread, out=np.zeros(sample.n), where=spread > 0)
    noise = spread[:, None] * _population_residuals(sample, basis, residuals)
    weighed = np.ones((sample.n, 1))
    weighed[even] = 0
    one_way = replace(sample.sampling, crossed=None)

    def covariance_of(by_row: Array) -> Array:
        return Sampling.covariance([(one_way, (by_row * weighed) @ inverse.T)], [1.0])

    floor = covariance_of(fit.operator * noise)
    gaps, directions = np.linalg.eigh(floor - covariance_of(values))
    directions = unit @ directions
    return strength * (directions * np.maximum(gaps, 0)) @ directions.T


def _population_residuals(sample: Sample, basis: Basis, y: Array) -> Array:
    """Return y's left-out residuals (n, 1) on [1, G] and the curve, under the sampling weights."""
    root_s = np.sqrt(sample.s)
    cluster = sample.sampling.codes
    y = root_s * y
    if basis.factored is not None:
        design = side_by_side([basis.centred(np.zeros(basis.width)), Factored.of(sample.curve)])
        design = design.scaled(root_s)
        gram = design.gram()
        cross = y @ design
        root = root_of_inverse(gram, 1e-10 * gram.diagonal().max())
        noise = (y - design @ (root @ (cross @ root)))[:, None]
        if cluster is None:
            return leave_row_out(noise, design.quadratic(root @ root.T)) / root_s[:, None]
        return leave_out(design.projector(root), len(root), noise, cluster)[0] / root_s[:, None]

    def columns(rows: Rows) -> Array:
        block = basis.block(rows, root_s[rows], constant=True)
        return np.vstack([block, sample.curve[rows].T * root_s[rows]])

    gram = np.zeros((1, 1))
    cross = np.zeros(1)
    for rows in basis.blocks():
        block = columns(rows)
        gram = gram + block @ block.T
        cross = cross + block @ y[rows]
    root = root_of_inverse(gram, 1e-10 * gram.diagonal().max())
    slopes = root @ (cross @ root)
    noise = np.concatenate([y[r] - slopes @ columns(r) for r in basis.blocks()])[:, None]
    return leave_out(lambda r: columns(r).T @ root, len(root), noise, cluster)[0] / root_s[:, None]


def is_two_way_valid(subgroups: list[tuple[Sample, Influence]]) -> bool:
    """Tell whether any two-way clusters give a covariance in the usual way."""
    rows = [(influence.sampling(sample), influence.values) for sample, influence in subgroups]
    factors = [sample.sampling.factor for sample, _ in subgroups]
    return rows[0][0].crossed is None or Sampling.two_way(rows, factors)[1]


def covariance(subgroups: list[tuple[Sample, Influence]]) -> Array:
    """Return the covariance of the subgroups' stacked θ: that between PSUs, plus any `extra`."""
    rows = [(influence.sampling(sample), influence.values) for sample, influence in subgroups]
    total = Sampling.covariance(rows, [sample.sampling.factor for sample, _ in subgroups])
    q = rows[0][1].shape[1]
    extras = [
        np.zeros((q, q)) if influence.extra is None else influence.extra
        for _, influence in subgroups
    ]
    return total + block_diag(*extras)
