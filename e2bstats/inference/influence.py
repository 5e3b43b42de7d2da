"""Influence values: each row's share of the error in θ. Every analytic covariance sums them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from e2bstats.arrays import Array, Rows, row_blocks
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.inference.leverage import leave_out
from e2bstats.outcome.flexible import FlexibleFit, feature_averages, feature_blocks
from e2bstats.outcome.regression import CurveFit, Regression
from e2bstats.weighting.weights import Dual, Weighting

_MOST_LEVERAGE = 0.99


@dataclass(frozen=True)
class Influence:
    """One row of `values` per unit, and an estimate of the bias that remains, if there is one."""

    values: Array
    bias: Array | None = None


def target_shift(sample: Sample, basis: Basis, slopes: Array) -> Callable[[slice], Array]:
    """Return a function giving some rows' pull on the estimated targets of G, times `slopes`."""
    own, crossed = basis.split(slopes)
    shared, target = np.tensordot(sample.s @ basis.left / sample.n, crossed, 1), sample.target

    def shift(rows: slice) -> Array:
        pull = target[rows] * (shared.T @ basis.phi[rows].T)
        return (pull + sample.s[rows] * np.dot(own.T, basis.own[rows].T)).T

    return shift


def _curve_leverage(sample: Sample, regression: Regression, fit: CurveFit) -> Array:
    own = np.einsum("ij,ij->i", regression.rows(sample), fit.operator)
    return np.clip(own * regression.family.slope(fit.eta), 0, _MOST_LEVERAGE)


def known_weights(
    sample: Sample, regression: Regression, fit: CurveFit, corrected: bool
) -> Influence:
    """Treat the weights as known: HC0, or HC3 if `corrected`."""
    if not corrected:
        return Influence(fit.influence)
    return Influence(fit.influence / (1 - _curve_leverage(sample, regression, fit))[:, None])


def stacked(
    sample: Sample,
    weighting: Weighting,
    dual: Dual,
    regression: Regression,
    fit: CurveFit,
    corrected: bool,
) -> Influence:
    """Stack the weights' estimating equations with the curve's.

    Balance removes the part of each score that G explains, and adds the error in G's targets.
    If `corrected`, what is left is taken as it would be without its own row or cluster.
    """
    basis, w, n, root = weighting.basis, weighting.weights, sample.n, dual.inverse_root
    slopes = root @ (root.T @ np.array([basis.total(c) for c in fit.influence.T]).T) / n
    explained = np.array([basis.times(column) for column in slopes.T])
    explained -= (dual.imbalance @ slopes)[:, None]
    explained *= w
    residuals = np.subtract(fit.influence.T, explained, out=explained).T
    if corrected:
        scale = np.sqrt(np.maximum(w, 1e-300) / n)
        centre = (dual.imbalance @ root)[:, None]

        def whitened(rows: Rows) -> Array:
            part = basis.block(rows)
            out = np.empty((root.shape[1] + 1, part.shape[1]))
            out[0] = 1
            np.matmul(root.T, part, out=out[1:])
            out[1:] -= centre
            out *= scale[rows]
            return out.T

        residuals /= scale[:, None]
        residuals, leverage = leave_out(whitened, basis.width, residuals, sample.cluster)
        # Curve terms outside G can give a row more leverage than G does.
        beyond = (1 - leverage) / (1 - _curve_leverage(sample, regression, fit))
        residuals *= (scale * np.maximum(beyond, 1))[:, None]
    shift = target_shift(sample, basis, slopes)
    for rows in row_blocks(n, slopes.shape[1]):
        residuals[rows] += shift(rows)
    return Influence(residuals)


def model_assisted(
    sample: Sample, regression: Regression, fit: CurveFit, model: FlexibleFit, augmented: bool
) -> Influence:
    """Split the error into noise, sampling of the population, and the bias the weights leave.

    This holds for any weights that depend on doses and confounders, however they were learned.
    """
    features, ridge, precision = model.features, model.ridge, 1 / model.relative_noise

    def whitened(rows: Rows) -> Array:
        centred = features(sample.a[rows], sample.x[rows]) - ridge.mean
        level = np.full(len(centred), ridge.weight**-0.5)
        return np.column_stack([level, centred @ ridge.root]) * np.sqrt(precision[rows])[:, None]

    scaled = ((sample.y - model.fitted) * np.sqrt(precision))[:, None]
    residuals = leave_out(whitened, len(ridge.coef), scaled, sample.cluster)[0]
    residuals /= np.sqrt(precision)[:, None]
    operator = _through_model(sample, fit.operator, model) if augmented else fit.operator
    reference = regression.reference(sample, fit)
    gap = model.curve(reference.a) - reference.mean
    shift = gap @ reference.matrix
    values = operator * residuals
    projected = features.of_dose(reference.a).T @ reference.matrix
    values += ((model.unit_curves - model.average) @ projected) * sample.target[:, None] / sample.n
    if regression.smoother is None:  # a projection moves with the doses that were sampled
        misfit = gap - regression.family.slope(fit.eta) * (sample.curve @ shift)
        values += reference.matrix * misfit[:, None]
    return Influence(values, (model.fitted - sample.y) @ fit.operator - shift)


def _through_model(sample: Sample, operator: Array, model: FlexibleFit) -> Array:
    """Add how each outcome moves an augmented curve by moving the outcome model."""
    features, ridge = model.features, model.ridge
    gaps = -(operator.T @ features.of_dose(sample.a)) @ feature_averages(features, sample)
    for rows, values in feature_blocks(features, sample):
        gaps += operator[rows].T @ values
    pull = ridge.root @ (gaps @ ridge.root).T
    parts = [(values - ridge.mean) @ pull for _, values in feature_blocks(features, sample)]
    return operator - np.vstack(parts) / model.relative_noise[:, None]


def covariance(parts: list[tuple[Sample, Influence]], clusters: int) -> Array:
    """Sum the subgroups' influence values into the covariance of their stacked θ."""
    if clusters:
        sums = np.array(
            [
                np.bincount(sample.cluster, column, clusters)  # type: ignore[arg-type]
                for sample, influence in parts
                for column in influence.values.T
            ]
        )
        total = sums @ sums.T * clusters / (clusters - 1)
    else:
        total = block_diag(*(influence.values.T @ influence.values for _, influence in parts))
    biases = [influence.bias for _, influence in parts if influence.bias is not None]
    return total + block_diag(*(np.outer(b, b) for b in biases)) if biases else total
