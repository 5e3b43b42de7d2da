"""A curve's errors from the outcome model: noise, sampling of the population, and bias."""

from functools import partial

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, row_products
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.flexible import FlexibleFit, feature_averages, feature_blocks
from e2bstats.outcome.innovations import Innovations
from e2bstats.outcome.working import WorkingModels
from e2bstats.overlap.population import tilt_error
from e2bstats.regression.glm import Coefficients
from e2bstats.variance.decomposition import Decomposition
from e2bstats.variance.influence import Influence, from_outside


def model_assisted(
    models: WorkingModels, weights: Array, response: Array, fit: Coefficients, augmented: bool
) -> Influence:
    """Return the errors of the `fit` to `response`.

    A count with a size goes through the working outcome y* of `outcome/ratio.py`. Its fit has the
    same score but another information matrix, so M (q, q) maps its errors to θ's. A Cox model adds
    what its influence values have beyond their Poisson form.
    """
    if fit.size is None:
        return _decomposed(models, fit, augmented)
    working = models.around(fit)
    unit = fit.size.mean()
    y = working.sample.y + (response - models.sample.y) / unit
    ordinary = working.regression.fit(working.sample, weights, y)
    if models.regression.smoother is None:
        m = np.linalg.lstsq(ordinary.operator, unit * fit.operator, rcond=None)[0]
    else:
        m = np.diag(
            unit * np.sum(ordinary.operator * fit.operator, 0) / np.sum(ordinary.operator**2, 0)
        )
    found = _decomposed(working, ordinary, augmented)
    values = found.values @ m
    if models.regression.kind.cox:
        residuals = response - fit.expected(models.regression.family)
        values += fit.influence - fit.operator * residuals[:, None]
    outside = None if found.outside is None else found.outside @ m
    return Influence(values, m.T @ found.extra @ m, outside)


def _decomposed(models: WorkingModels, fit: Coefficients, augmented: bool) -> Influence:
    """Return the parts of a `Decomposition` for the curve θ = A y, with A (q, n)."""
    sample = models.sample
    regression = models.regression
    model = models.flexible
    features = model.features
    decomposition = Decomposition(models)
    residuals = decomposition.residuals[:, None]
    operator = _through_model(sample, fit.operator, model) if augmented else fit.operator
    reference = regression.reference(sample, fit)
    gap = model.curve(reference) - reference.mean
    shift = gap @ reference.matrix
    values = operator * residuals
    by_factor = reference.projected(features.doses).reshape(features.shape[1], -1, len(shift))
    projected = (sample.modifier_inverse @ by_factor).reshape(-1, len(shift))

    def from_curves(part: Sample, curves: Array) -> Array:
        """Return the rows' part (m, q) in the population's curve, for a weight of 1."""
        d = part.modifier_columns

        def block(rows: slice) -> Array:
            return row_products(curves[rows] - d[rows] @ model.average, d[rows]) @ projected

        return fill_blocks(np.empty((part.n, len(shift))), len(projected), block)

    # Shift each row's curve to its left-out prediction, since A e already counts its noise.
    own = sample.y - residuals[:, 0] - model.fitted
    each = [row_products(own[:, None], sample.modifier_columns) @ projected[: by_factor.shape[1]]]
    if isinstance(factors := features.factors, Innovations):
        table = model.y_scale * features.table(model.ridge)
        each += factors.error(sample, features.doses(sample.a), table, fit.operator)
    else:
        curves = model.unit_curves, np.asarray(model.outside_curves)
        each += [from_curves(part, rows) for (part, _), rows in zip(sample.target_parts, curves)]
    sampled = (each[0] + each[1]) * sample.target_weights[:, None] / sample.n
    outside = from_outside(sample, each[2]) if each[2:] else None
    if regression.smoother is None:  # the best-fitting curve depends on the sampled doses
        misfit = reference.matrix * (gap - reference.slope * (reference.curve @ shift))[:, None]
        if reference.pairs is not None:  # and on the target's modifiers
            misfit, theirs = (side.totals(misfit) for side in reference.pairs)
            sampled += theirs[: sample.n]
            outside = None if outside is None else outside + theirs[sample.n :]
        values += misfit
    values += sampled
    if sample.target.tilt is not None:
        values += tilt_error(sample, sampled)
    modelled = (model.fitted - sample.y) @ fit.operator - shift
    unadjusted = partial(regression.moved, sample, fit, sample.s)
    return decomposition.influence(Influence(values, None, outside), modelled, unadjusted)


def _through_model(sample: Sample, operator: Array, model: FlexibleFit) -> Array:
    """Return the augmented curve's whole operator (n, q), given A, that of the weighted fit.

    Augmenting subtracts D β from θ, where β are the model's coefficients and D (q, P) is A times
    each feature less its true curve. So each outcome also acts through −D ∂β/∂yᵢ.
    """
    features = model.features
    ridge = model.ridge
    factors = row_products(features.doses(sample.a), sample.modifier_columns)
    gaps = -(operator.T @ factors) @ feature_averages(features, sample)
    for rows, values in feature_blocks(features, sample):
        gaps += operator[rows].T @ values
    sensitivity = ridge.root @ (gaps @ ridge.root).T
    parts = [(values - ridge.mean) @ sensitivity for _, values in feature_blocks(features, sample)]
    return operator - model.covariance(sample).precision[:, None] * np.vstack(parts)
