"""A flexible regression of the outcome on dose, confounders and prognostic scores.

Its variances make E2B's wide prior. Its fit and residuals serve E2B's standard errors and the
doubly robust curve.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg.lapack import dpotrf

from e2bstats._util.arrays import (
    Array,
    fill_blocks,
    row_blocks,
    sum_blocks,
    thin_product,
    working_precision,
)
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.features import Features
from e2bstats.outcome.noise import Noise
from e2bstats.outcome.ratio import working_sample
from e2bstats.outcome.ridge import Moments, Ridge, fit_ridge
from e2bstats.regression.leverage import leave_row_out
from e2bstats.regression.weighted import Reference, Regression

# Beyond this, every row's leverage is taken as features / rows. It then averages under 1 / 300, too
# little to repay another pass over the features.
_ROWS_PER_FEATURE = 300
# Of the outcome's variance. With less noise, single precision would leave 1% of its SD as error.
_LEAST_NOISE = 1e-3
_AUGMENTING_ROUNDS = 3  # each brings the curve and y* closer to agreeing, at the cost of a refit


@dataclass(frozen=True)
class FlexibleFit:
    """The fit. `ridge` describes the standardized outcome; all else is in the outcome's units.

    Each of the N units has its own curve, a sum of the U dose factors. `unit_curves` holds its
    coefficients on those that are `varying`. `average` (D, U) is the `target_regression` of them
    all: without modifiers, their mean. `factor_means` (D, V) is that of the confounder factors.
    """

    features: Features
    origin: Array
    ridge: Ridge
    y_centre: float
    y_scale: float
    relative_noise: Array
    correlation: float | None
    fitted: Array
    varying: Array
    unit_curves: Array
    average: Array
    factor_means: Array

    @property
    def noise(self) -> Array:
        """Each row's noise variance."""
        return self.relative_noise * self.ridge.noise * self.y_scale**2

    def curve(self, at: Sample | Reference) -> Array:
        """Return the response curve that this regression implies, at some rows' doses."""

        def block(rows: slice) -> Array:
            by_modifier = self.features.doses(at.a[rows]) @ self.average.T
            return np.asarray(np.einsum("ij,ij->i", by_modifier, at.modifier_columns[rows]))

        return fill_blocks(np.empty(len(at.a)), 16, block)

    def predicted(self, doses: Array) -> Array:
        """Return each unit's own curve (N) at its dose factors (N, U)."""
        shared = self.average[0].copy()
        shared[self.varying] = 0
        return np.asarray(
            np.einsum("ij,ij->i", self.unit_curves, doses[:, self.varying]) + doses @ shared
        )

    def adjusted(self, sample: Sample) -> Array:
        """Return the outcome with each row's confounders swapped for the population's.

        Its weighted regression on the dose is the doubly robust curve.
        """
        return sample.y - self.fitted + self.curve(sample)

    def covariance(self, sample: Sample) -> Noise:
        """Return the noise, relative to the ridge's, under which `sample` was fitted."""
        return Noise.of(sample, self.correlation, self.relative_noise)

    def left_out(self, sample: Sample) -> Array:
        """Return the tempered residuals (n) as if each row, or its cluster, had been left out."""
        residuals = sample.y - self.fitted
        width = len(self.ridge.coef)
        if self.correlation is None and sample.n > _ROWS_PER_FEATURE * width:
            return leave_row_out(residuals, np.array([width / sample.n]), 1)
        columns = partial(self.features, sample, dtype=working_precision(sample.n))
        return self.ridge.left_out(columns, residuals, self.covariance(sample), tempered=True)

    def take(self, rows: Array) -> "FlexibleFit":
        """Reorder the rows."""
        target_only = np.arange(len(rows), len(self.unit_curves))
        return replace(
            self,
            origin=self.origin[rows],
            relative_noise=self.relative_noise[rows],
            fitted=self.fitted[rows],
            unit_curves=self.unit_curves[np.r_[rows, target_only]],
        )

    def refit(self, sample: Sample) -> "FlexibleFit":
        """Fit a resample with the same variances, which its repeated rows would distort."""
        noise = self.relative_noise[np.searchsorted(self.origin, sample.origin)]
        prior = partial(fit_ridge, variances=self.ridge.variances, noise=self.ridge.noise)
        return fit_flexible(
            sample=sample,
            features=self.features.on(sample),
            correlation=self.correlation,
            noise=noise,
            prior=prior,
            units_of=(self.y_centre, self.y_scale),
        )


def feature_blocks(features: Features, sample: Sample) -> Iterator[tuple[slice, Array]]:
    """Yield the features of a few rows at a time."""
    for rows in row_blocks(sample.n, len(features.u)):
        yield rows, features(sample, rows)


def fit_flexible(
    sample: Sample,
    features: Features,
    correlation: float | None,
    noise: Array,
    prior: Callable[[Moments], Ridge],
    units_of: tuple[float, float] | None = None,
) -> FlexibleFit:
    """Fit m(a, x) = Σⱼ βⱼ uⱼ(a) vⱼ(x) over the P features, by weighted ridge regression.

    Row i counts sᵢ over its relative `noise` (n). `prior` fits the moments of the outcome, which
    is standardized, or taken in `units_of` a centre and a scale.
    """
    y = sample.demeaned(sample.y)
    centre, scale = units_of or (float(y.mean()), float(y.std()) or 1.0)
    y = (y - centre) / scale
    covariance = Noise.of(sample, correlation, noise)
    absorbed = sample.units.absorbed
    count = sample.n - (absorbed.parameters([]) - 1 if absorbed else 0)
    for dtype in (working_precision(sample.n), float):
        columns = partial(features, sample, dtype=dtype)
        products = covariance.cross_products(columns, y, len(features.u))
        if dtype is not float:
            products += _beyond_rounding(products[0])
        ridge = prior(Moments.from_products(count, *products))
        if dtype is float or ridge.noise > _LEAST_NOISE:
            break
    table = scale * features.table(ridge)
    table[0, 0] += centre

    varying = np.union1d(0, features.u[features.v > 0])
    shared = table[0].copy()
    shared[varying] = 0
    curves = np.empty((len(sample.units), len(varying)))
    # The level is added last, as single precision would lose the rest beside it.
    slopes: Array = table[1:, varying].T.astype(dtype)

    def predict(rows: slice, factors: Array) -> None:
        curves[rows] = thin_product(slopes, factors.T[1:]).T + table[0, varying]

    def at_own_dose(rows: slice) -> Array:
        doses = features.doses(sample.a[rows])
        return np.asarray(np.einsum("ij,ij->i", curves[rows], doses[:, varying]) + doses @ shared)

    means = factor_means(features, sample, dtype, predict)
    fitted = fill_blocks(np.empty(sample.n), 16, at_own_dose)
    if sample.absorbs:  # each row's fixed effects are part of its curve's level
        effects = sample.y - fitted - sample.demeaned(sample.y - fitted)
        curves[:, 0] += effects
        fitted += effects
    average = np.zeros((len(means), len(shared)))
    average[0] = shared
    average[:, varying] = sample.target_regression(lambda weights: weights @ curves)
    return FlexibleFit(
        features=features,
        origin=sample.origin,
        ridge=ridge,
        y_centre=centre,
        y_scale=scale,
        relative_noise=noise,
        correlation=correlation,
        fitted=fitted,
        varying=varying,
        unit_curves=curves,
        average=average,
        factor_means=means,
    )


def _beyond_rounding(gram: Array) -> Array:
    """Return the least diagonal matrix that makes a rounded `gram` positive definite.

    Some features repeat others, such as a factor's levels, and rounding can leave less than zero.
    """
    sizes = gram.diagonal() + 1e-12 * gram[0, 0]
    for share in 10.0 ** np.arange(-9, -3):
        if not dpotrf(gram + np.diag(share * sizes), overwrite_a=True)[1]:
            return np.diag(10 * share * sizes)  # with room to spare
    raise np.linalg.LinAlgError


def factor_means(
    features: Features,
    sample: Sample,
    dtype: type,
    visit: Callable[[slice, Array], None] | None = None,
) -> Array:
    """Return the `target_regression` (D, V) of the confounder factors.

    They are costly to build, so `visit` may use each block of rows too.
    """
    population = sample.population

    def totals(weights: Array) -> Array:
        def block(rows: slice) -> Array:
            factors = features.of_confounders(population, rows, dtype)
            if visit is not None:
                visit(rows, factors)
            return (weights[:, rows].astype(dtype) @ factors).astype(float)

        return np.asarray(sum_blocks(population.n, features.shape[0], block))

    return sample.target_regression(totals)


def feature_averages(features: Features, slopes: Array) -> Array:
    """Return M (U·D, P), each feature's true curve in the products of `doses` and d(m).

    The `slopes` are the `factor_means`.
    """
    matrix = np.zeros((features.shape[1], len(slopes), len(features.u)))
    matrix[features.u, :, np.arange(len(features.u))] = slopes.T[features.v]
    return matrix.reshape(-1, len(features.u))


def augmented(
    model: FlexibleFit, sample: Sample, regression: Regression, weights: Array, refit: bool
) -> Array:
    """Return y − m(a, x) + m̄(a) (n), for the model m and its average m̄ over the population.

    With sizes, m describes y*, which depends on the curve, so the two are settled in turn.
    """
    if sample.size is None:
        return (model.refit(sample) if refit else model).adjusted(sample)
    response = sample.y
    for _ in range(_AUGMENTING_ROUNDS):
        mean = regression.family.mean(regression.fit(sample, weights, response).eta)
        working = working_sample(sample, sample.size, mean)
        change = model.refit(working).adjusted(working) - working.y
        response = sample.y + sample.size.mean() * change
    return response
