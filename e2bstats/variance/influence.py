"""Influence values: each row's share of the error in θ. Every analytic covariance sums them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from e2bstats._util.arrays import ALL, Array, Rows, root_of_inverse, row_blocks
from e2bstats.design.confounders.factored import Factored, rows_of, side_by_side
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.constraints.phi import Phi
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.overlap.population import tilt_error
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.leverage import MOST_CORRECTED, checked, leave_out, leave_row_out
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.weights import Dual, Weighting

_ENOUGH_ROWS = 200  # effective rows behind the variance, from which it needs no floor


@dataclass(frozen=True)
class Influence:
    """One row of `values` per unit, and any `extra` covariance that no row accounts for.

    `outside` has a row for each of the target's rows outside the sample.
    """

    values: Array
    extra: Array | None = None
    outside: Array | None = None

    def plus(self, added: tuple[Array, Array] | None) -> "Influence":
        """Add further influence values and covariance, if there are any."""
        if added is None:
            return self
        extra = added[1] if self.extra is None else self.extra + added[1]
        return Influence(self.values + added[0], extra, self.outside)

    def rows(self, sample: Sample) -> tuple[Sampling, Array]:
        """Return the values of the sample and its target together, and how those were drawn."""
        if self.outside is None or sample.target.outside is None:
            return sample.sampling, self.values
        sampling = sample.sampling.joined(sample.target.outside.sampling)
        return sampling, np.vstack([self.values, self.outside])

    def draws(self, sample: Sample) -> Array:
        """Return their sum in each draw."""
        sampling, values = self.rows(sample)
        return sampling.summed(values)


def from_outside(sample: Sample, centred: Array) -> Array:
    """Return the influence (m, q) of outside rows on the target's mean of `centred` (m, q).

    Each is as it would be without its own row or cluster, which matters for a small table.
    """
    outside, weights = sample.target_parts[1]
    share = weights / sample.n
    return leave_row_out(centred * share[:, None], outside.sampling.shared(share), MOST_CORRECTED)


def _through_phi(
    sample: Sample, weighting: Weighting, slopes: Array, unexplained: Array | None
) -> tuple[Phi, Callable[[Sample, Rows], Array]]:
    basis = weighting.basis
    dual = weighting.dual
    phi = Phi.of_width(sample, basis.phi.shape[1])
    tilts = (
        None if dual is None or unexplained is None else (basis.split(dual.duals)[1], unexplained)
    )
    return phi, phi.error(basis.left, weighting.weights, basis.split(slopes)[1], tilts)


def outside_shift(
    sample: Sample, weighting: Weighting, slopes: Array, unexplained: Array | None = None
) -> Array | None:
    """Return `target_shift` (m, q) for the target's outside rows."""
    if (outside := sample.target.outside) is None:
        return None
    basis = weighting.basis
    phi, regressed = _through_phi(sample, weighting, slopes, unexplained)
    shared = np.tensordot(sample.s @ basis.left / sample.n, basis.split(slopes)[1], 1)
    mean = sample.target_mean(lambda part, t: t @ phi(part))
    centred = phi(outside) @ shared - mean @ shared + regressed(outside, ALL)
    return from_outside(sample, sample.n * centred)


def target_shift(
    sample: Sample, weighting: Weighting, slopes: Array, unexplained: Array | None = None
) -> Callable[[slice], Array]:
    """Return a function giving some rows' influence t on G's target means, times `slopes` (p, q).

    G is centred at estimated means. Row i's influence on that of the column leftⱼ·φ is
    tᵢ = targetᵢ·mean(leftⱼ)·φᵢ, and on that of an own column sᵢ·ownᵢ. With modifiers, φ itself is
    estimated too, and `unexplained` is as in `Phi.error`.
    """
    basis = weighting.basis
    own, crossed = basis.split(slopes)
    regressed = _through_phi(sample, weighting, slopes, unexplained)[1]
    shared = np.tensordot(sample.s @ basis.left / sample.n, crossed, 1)
    target = sample.target_weights

    def shift(rows: slice) -> Array:
        crossed = target[rows] * (rows_of(basis.phi, rows) @ shared + regressed(sample, rows)).T
        return (crossed + sample.s[rows] * np.dot(own.T, basis.own[rows].T)).T

    return shift


def _curve_leverage(
    sample: Sample, weights: Array, regression: Regression, fit: Coefficients
) -> Array:
    """Return the hat values h (n) of the weighted regression, capped at `MOST_CORRECTED`."""
    family = regression.family
    slope = family.slope(fit.eta) * (1 if fit.size is None else fit.size)
    if regression.smoother is None:
        precision = weights * family.score_weight(fit.eta) * slope
        root = root_of_inverse((sample.curve.T * precision) @ sample.curve, 0)
        whitened = sample.curve @ root
        own = checked(np.einsum("ij,ij,i->i", whitened, whitened, precision))
    else:  # the spline between a smoother's knots can overshoot, so these may leave 0 to 1
        own = np.einsum("ij,ij,i->i", regression.rows(sample), fit.operator, slope)
    return np.clip(own, 0, MOST_CORRECTED, out=own)


def known_weights(
    sample: Sample, weights: Array, regression: Regression, fit: Coefficients, corrected: bool
) -> Influence:
    """Return uᵢ = ∂θ/∂log wᵢ (n, q), which gives HC0; or if `corrected`, HC3's uᵢ / (1 − hᵢ)."""
    if not corrected:
        return Influence(fit.influence)
    leverage = _curve_leverage(sample, weights, regression, fit)
    return Influence(leave_row_out(fit.influence, leverage, MOST_CORRECTED))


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
    slopes = root @ (root.T @ np.array([basis.total(column) for column in fit.influence.T]).T) / n
    explained = np.array([basis.times(column) for column in slopes.T])
    explained -= (dual.imbalance @ slopes)[:, None]
    explained *= w
    values = np.subtract(fit.influence.T, explained, out=explained).T
    extra = None
    shift = target_shift(sample, weighting, slopes, values)
    outside = outside_shift(sample, weighting, slopes, values)
    stacked_values = values if sample.target.tilt is None else values + shift(slice(None))
    # The target group's weights are even whatever its rows hold, so G gives them no leverage.
    even = np.flatnonzero(sample.even)
    of_even = values[even]
    if corrected:
        scale = np.sqrt(np.maximum(w, 1e-300) / n)
        values /= scale[:, None]
        if basis.factored is not None and sample.sampling.codes is None:
            leverage = scale**2 * (1 + basis.quadratic(dual.imbalance, dual.inverse))
            values = leave_row_out(values, leverage)
        else:
            # U = diag(√(w/n)) [1, (G − b) R] has UᵀU = I, so its hat matrix is UUᵀ.
            whitened = basis.projector(dual.imbalance, block_diag(1, root), scale)
            values, leverage = leave_out(whitened, basis.width, values, sample.sampling.codes)
        # Curve terms outside G can give a row more leverage than G does.
        own = _curve_leverage(sample, w, regression, fit)
        for rows in row_blocks(n, 4):
            inflation = np.maximum((1 - leverage[rows]) / (1 - own[rows]), 1)
            values[rows] *= (scale[rows] * inflation)[:, None]
        if regression.smoother is None and not regression.kind.cox:
            extra = _variance_floor(sample, basis, regression, fit, values, even)
        values[even] = of_even
    for rows in row_blocks(n, slopes.shape[1]):
        values[rows] += shift(rows)
    if corrected:
        values[even] = leave_row_out(values[even], own[even])
    if sample.target.tilt is not None:
        # The tilt sets the target, and for entropy balancing the base weights too.
        based = np.array_equal(dual.log_base, sample.target.log_base(n))
        moved = stacked_values if based else shift(slice(None))
        values += tilt_error(sample, moved)
    return Influence(values, extra, outside)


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
    floor, found = (
        Sampling.covariance([(sample.sampling, (v * weighed) @ inverse.T)], [1.0])
        for v in (fit.operator * noise, values)
    )
    gaps, directions = np.linalg.eigh(floor - found)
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


def covariance(parts: list[tuple[Sample, Influence]]) -> Array:
    """Return the covariance of the subgroups' stacked θ: that of their draws, plus any `extra`."""
    rows = [influence.rows(sample) for sample, influence in parts]
    total = Sampling.covariance(rows, [sample.sampling.factor for sample, _ in parts])
    nothing = np.zeros((rows[0][1].shape[1],) * 2)
    return total + block_diag(*(nothing if i.extra is None else i.extra for _, i in parts))
