"""A curve's errors from the outcome model: noise, sampling of the population, and bias."""

from functools import partial

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, row_products
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.flexible import FlexibleFit, feature_averages, feature_blocks
from e2bstats.outcome.innovations import Innovations
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.weighted import Reference
from e2bstats.variance.decomposition import Decomposition
from e2bstats.variance.influence import Influence, influence_weights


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
    working = models.linearized(fit)
    unit = fit.size.mean()
    y = working.sample.y + (response - models.sample.y) / unit
    ordinary = working.regression.fit(working.sample, weights, y)
    if models.regression.smoother is None:
        m = np.linalg.lstsq(ordinary.operator, unit * fit.operator, rcond=None)[0]
    else:
        m = np.diag(
            unit * np.sum(ordinary.operator * fit.operator, 0) / np.sum(ordinary.operator**2, 0)
        )
    influence = _decomposed(working, ordinary, augmented).mapped(m)
    if not models.regression.kind.cox:
        return influence
    residuals = response - fit.expected(models.regression.family)
    return influence.plus(Influence(fit.influence - fit.operator * residuals[:, None]))


def _decomposed(models: WorkingModels, fit: Coefficients, augmented: bool) -> Influence:
    """Return the parts of a `Decomposition` for the curve θ = A y, with A (q, n)."""
    sample = models.sample
    regression = models.regression
    model = models.flexible
    decomposition = Decomposition(models)
    operator = _through_model(sample, fit.operator, model) if augmented else fit.operator
    from_noise = operator * decomposition.residuals[:, None]
    reference = regression.reference(sample, fit)
    gap = model.curve(reference) - reference.mean  # the model's curve less the fitted one
    gap_in_theta = gap @ reference.matrix
    from_target = _on_population_curve(decomposition, fit, reference)
    from_target *= influence_weights(sample)[:, None] / sample.n
    from_doses = np.zeros(1)
    if regression.smoother is None:  # the best-fitting curve depends on the sampled doses
        misfit = gap - reference.slope * (reference.curve @ gap_in_theta)
        from_doses = reference.matrix * misfit[:, None]
        if reference.pairs is not None:  # and on the target's modifiers
            from_target += reference.pairs[1].totals(from_doses)
            from_doses = reference.pairs[0].totals(from_doses)
    by_unit = Influence(from_target, by_tilt=from_target).plus(Influence(from_noise + from_doses))
    model_bias = (model.fitted - sample.y) @ fit.operator - gap_in_theta
    unadjusted = partial(regression.displacement, sample, fit, sample.s)
    return decomposition.influence(by_unit, model_bias, unadjusted)


def _on_population_curve(
    decomposition: Decomposition, fit: Coefficients, reference: Reference
) -> Array:
    """Return each unit's influence (N, q) on θ as a member of the target, for a share of 1.

    The population's curve is the regression of the units' own curves on the modifiers' columns d,
    which without modifiers is their mean.
    """
    sample = decomposition.models.sample
    model = decomposition.models.flexible
    features = model.features
    d = sample.units.modifier_columns
    q = reference.matrix.shape[1]
    by_factor = reference.projected(features.doses).reshape(features.shape[1], d.shape[1], q)
    on_theta = sample.pasts[0].inverse @ by_factor[model.varying]
    on_theta = on_theta.reshape(-1, q)  # (dose factors · D, q)
    average = model.average[:, model.varying]

    def of_curves(rows: slice) -> Array:
        return row_products(model.unit_curves[rows] - d[rows] @ average, d[rows]) @ on_theta

    if isinstance(features.factors, Innovations):
        table = model.y_scale * features.table(model.ridge)
        values = features.factors.influence(sample, features.doses(sample.a), table, fit.operator)
    else:
        values = fill_blocks(np.empty((len(d), q)), len(on_theta), of_curves)
    # Shift each unit's curve to its left-out prediction, since A e already counts its noise.
    to_left_out = sample.y - decomposition.residuals - model.fitted
    values[: sample.n] += (to_left_out[:, None] * sample.modifier_columns) @ on_theta[: d.shape[1]]
    return values


def _through_model(sample: Sample, operator: Array, model: FlexibleFit) -> Array:
    """Return the augmented curve's whole operator (n, q), given A, that of the weighted fit.

    Augmenting subtracts D β from θ, where β are the model's coefficients and D (q, P) is A times
    each feature less its true curve. So each outcome also acts through −D ∂β/∂yᵢ.
    """
    features = model.features
    ridge = model.ridge
    factors = row_products(features.doses(sample.a), sample.modifier_columns)
    gaps = -(operator.T @ factors) @ feature_averages(features, model.factor_means)
    for rows, values in feature_blocks(features, sample):
        gaps += operator[rows].T @ values
    sensitivity = ridge.root @ (gaps @ ridge.root).T
    blocks = [(values - ridge.mean) @ sensitivity for _, values in feature_blocks(features, sample)]
    return operator - model.covariance(sample).precision[:, None] * np.vstack(blocks)
