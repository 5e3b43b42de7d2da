"""A flexible regression of the outcome on dose, confounders and learned scores.

Its variances make E2B's wide prior. Its fit and residuals serve E2B's standard errors and the
doubly robust curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from e2bstats.arrays import Array, fill_blocks, row_blocks, some_rows, sum_blocks
from e2bstats.design.sample import Sample
from e2bstats.outcome.features import BLOCKS, Features
from e2bstats.outcome.ridge import Moments, Ridge, cross_products, empirical_ridge, fit_ridge

_PILOT_ROWS = 20_000
_LEAST_SPREAD = 0.4  # of the average, so that no row is ever trusted without bound
_SPREAD_BLOCKS = [BLOCKS.index(name) for name in ("linear", "squares", "dose", "dose powers")]


@dataclass(frozen=True)
class Spread:
    """A model of the residuals' size, from a first fit's value and the simplest features."""

    first: Ridge
    columns: Array
    model: Ridge

    @classmethod
    def fit(cls, features: Features, values: Array, y: Array) -> tuple["Spread", Array]:
        """Fit on rows with features `values`, and predict each of them from the others.

        A row whose own outcome lowered its variance would gain weight for that outcome, which
        biases the curve whenever the noise is skewed.
        """
        first = empirical_ridge(Moments.of(values, y), features.block, features.group, 12)
        fitted = first.predict_left_out(values, y)
        size = np.abs(y - fitted)
        size /= max(size.mean(), 1e-12)
        columns = np.flatnonzero(np.isin(features.block, _SPREAD_BLOCKS))
        predictors = _spread_predictors(fitted, values[:, columns])
        block = np.r_[0, 0, 1 + features.block[columns]]
        model = empirical_ridge(Moments.of(predictors, size), block, np.arange(len(block)))
        spread = cls(first, columns, model)
        return spread, spread._variance(model.predict_left_out(predictors, size))

    def __call__(self, values: Array) -> Array:
        """Return each row's noise variance, relative to a typical row's."""
        predictors = _spread_predictors(self.first.predict(values), values[:, self.columns])
        return self._variance(self.model.predict(predictors))

    def _variance(self, size: Array) -> Array:
        return np.maximum(size, _LEAST_SPREAD) ** 2


def _spread_predictors(fitted: Array, simple: Array) -> Array:
    return np.column_stack([fitted, np.abs(fitted), simple])


@dataclass(frozen=True)
class FlexibleFit:
    """The fit. `ridge` describes the standardized outcome; all else is in the outcome's units.

    Row i's own curve is ``features.of_dose(a) @ unit_curves[i]``, and `average` is their mean
    over the target population.
    """

    features: Features
    spread: Spread | None
    origin: Array
    ridge: Ridge
    y_centre: float
    y_scale: float
    relative_noise: Array
    fitted: Array
    unit_curves: Array
    average: Array

    @property
    def noise(self) -> Array:
        """Each row's noise variance."""
        return self.relative_noise * self.ridge.noise * self.y_scale**2

    def curve(self, a: Array) -> Array:
        """Return the response curve that this regression implies."""
        return self.features.of_dose(a) @ self.average

    def adjusted(self, sample: Sample) -> Array:
        """Return the outcome with each row's confounders swapped for the population's.

        Its weighted regression on the dose is the doubly robust curve.
        """
        return sample.y - self.fitted + self.curve(sample.a)

    def take(self, rows: Array) -> "FlexibleFit":
        """Reorder the rows."""
        names = ("origin", "relative_noise", "fitted", "unit_curves")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def refit(self, sample: Sample) -> "FlexibleFit":
        """Fit a resample with the same variances, which its repeated rows would distort."""
        noise = self.relative_noise[np.searchsorted(self.origin, sample.origin)]
        return _fit(sample, self.features, None, noise, self.y_centre, self.y_scale, self.ridge)


def feature_blocks(features: Features, sample: Sample) -> Iterator[tuple[slice, Array]]:
    """Yield the features of a few rows at a time."""
    for rows in row_blocks(sample.n, len(features.u)):
        yield rows, features(sample, rows)


def fit_flexible(sample: Sample, features: Features, noise: Array | None = None) -> FlexibleFit:
    """Fit m(a, x) = Σⱼ βⱼ uⱼ(a) vⱼ(x) over the P features, by ridge regression.

    Row i counts sᵢ / noiseᵢ. Without the relative `noise` (n), a model of the residuals' size
    supplies it.
    """
    centre, scale = float(sample.y.mean()), float(sample.y.std()) or 1.0
    if noise is not None:
        return _fit(sample, features, None, noise, centre, scale, None)
    rows, noise = some_rows(sample.n, _PILOT_ROWS), np.full(sample.n, np.nan)
    part = sample.take(rows)
    spread, noise[rows] = Spread.fit(features, features(part), (part.y - centre) / scale)
    return _fit(sample, features, spread, noise, centre, scale, None)


def _fit(
    sample: Sample,
    features: Features,
    spread: Spread | None,
    noise: Array,
    centre: float,
    scale: float,
    like: Ridge | None,
) -> FlexibleFit:
    """Fit, filling in the relative `noise` where it is NaN."""
    y = (sample.y - centre) / scale

    def products(rows: slice) -> Array:
        values = features(sample, rows)
        if spread is not None:
            noise[rows] = np.where(np.isnan(noise[rows]), spread(values), noise[rows])
        return cross_products(values, y[rows], sample.s[rows] / noise[rows])

    moments = Moments.from_products(sample.n, sum_blocks(sample.n, len(features.u), products))
    if like is None:
        ridge = empirical_ridge(moments, features.block, features.group)
    else:
        ridge = fit_ridge(moments, like.variances, like.noise)
    table = scale * features.table(ridge)
    table[0, 0] += centre
    units = np.empty((sample.n, table.shape[1]))
    fill_blocks(units, len(table), lambda rows: features.of_confounders(sample, rows) @ table)
    fitted = np.einsum("ij,ij->i", units, features.of_dose(sample.a))
    average = sample.target @ units / sample.n
    return FlexibleFit(
        features, spread, sample.origin, ridge, centre, scale, noise, fitted, units, average
    )


def feature_averages(features: Features, sample: Sample) -> Array:
    """Return M such that ``features.of_dose(a) @ M`` holds each feature's true curve."""
    target = sample.target / sample.n
    means = sum_blocks(
        sample.n, len(features.u), lambda r: target[r] @ features.of_confounders(sample, r)
    )
    matrix = np.zeros((features.of_dose(sample.a[:1]).shape[1], len(features.u)))
    matrix[features.u, np.arange(len(features.u))] = means[features.v]
    return matrix
