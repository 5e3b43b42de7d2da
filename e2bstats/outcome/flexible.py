"""A flexible regression of the outcome on dose, confounders and learned scores.

Its variances make E2B's wide prior. Its fit and residuals serve E2B's standard errors and the
doubly robust curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from e2bstats.arrays import PILOT_ROWS, Array, fill_blocks, row_blocks, some_rows, sum_blocks
from e2bstats.design.sample import Sample
from e2bstats.outcome.features import BLOCKS, LINES, Features
from e2bstats.outcome.noise import Noise, floored, intraclass_correlation
from e2bstats.outcome.ridge import Moments, Ridge, empirical_ridge, fit_and_leave_out, fit_ridge
from e2bstats.outcome.shapes import fences

_ROWS_PER_FEATURE = 300  # beyond this, a bound on the mean leverage does for every row
_SPREAD_BLOCKS = [BLOCKS.index(name) for name in ("linear", "squares", "dose", "dose powers")]


@dataclass(frozen=True)
class Spread:
    """A model of the residuals' size, from a first fit's value and the simplest features."""

    first: Ridge
    columns: Array
    model: Ridge

    @classmethod
    def fit(
        cls, features: Features, values: Array, y: Array, noise: Noise
    ) -> tuple["Spread", Array]:
        """Fit on rows with features `values`, and predict each of them from the others.

        A row whose own outcome lowered its variance would gain weight for that outcome, which
        biases the curve whenever the noise is skewed.
        """
        y = _without_outliers(features, values, y, noise)
        first, residuals = fit_and_leave_out(values, y, noise, features.block, features.group)
        fitted, size = y - residuals, np.abs(residuals)
        size /= max(size.mean(), 1e-12)
        columns = np.flatnonzero(np.isin(features.block, _SPREAD_BLOCKS))
        predictors = _spread_predictors(fitted, values[:, columns])
        block = np.r_[0, 0, 1 + features.block[columns]]
        model, misses = fit_and_leave_out(predictors, size, noise, block, np.arange(len(block)))
        spread = cls(first, columns, model)
        return spread, spread._variance(size - misses)

    def __call__(self, values: Array) -> Array:
        """Return each row's noise variance, relative to a typical row's."""
        predictors = _spread_predictors(self.first.predict(values), values[:, self.columns])
        return self._variance(self.model.predict(predictors))

    def _variance(self, size: Array) -> Array:
        return floored(np.maximum(size, 0) ** 2)


def _without_outliers(features: Features, values: Array, y: Array, noise: Noise) -> Array:
    """Winsorize y (n) around a line. An outlier would otherwise set its own row's variance."""
    lines = np.isin(features.block, [BLOCKS.index(name) for name in (*LINES, "outliers")])
    values, kinds = values[:, lines], (features.block[lines], features.group[lines])
    for _ in range(3):  # the first line is itself pulled by the outlier
        misses = y - empirical_ridge(Moments.of(values, y, noise), *kinds).predict(values)
        if not (excess := misses - misses.clip(*fences(misses))).any():
            break
        y = y - excess
    return y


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
    correlation: float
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

    def covariance(self, sample: Sample) -> Noise:
        """Return the noise, relative to the ridge's, under which `sample` was fitted."""
        return Noise.of(sample, self.correlation, self.relative_noise)

    def left_out(self, sample: Sample) -> Array:
        """Return the residuals (n) as if each row, or its cluster, had been left out."""
        residuals, width = sample.y - self.fitted, len(self.ridge.coef)
        if sample.cluster is None and sample.n > _ROWS_PER_FEATURE * width:
            return residuals / (1 - width / sample.n)
        return self.ridge.left_out(
            partial(self.features, sample), residuals, self.covariance(sample)
        )

    def take(self, rows: Array) -> "FlexibleFit":
        """Reorder the rows."""
        names = ("origin", "relative_noise", "fitted", "unit_curves")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def refit(self, sample: Sample) -> "FlexibleFit":
        """Fit a resample with the same variances, which its repeated rows would distort."""
        noise = self.relative_noise[np.searchsorted(self.origin, sample.origin)]
        return _fit(
            sample,
            self.features,
            None,
            noise,
            self.correlation,
            self.y_centre,
            self.y_scale,
            self.ridge,
        )


def feature_blocks(features: Features, sample: Sample) -> Iterator[tuple[slice, Array]]:
    """Yield the features of a few rows at a time."""
    for rows in row_blocks(sample.n, len(features.u)):
        yield rows, features(sample, rows)


def noise_correlation(sample: Sample, features: Features) -> float:
    """Estimate ρ from left-out residuals: first those of lines, then those of all the features.

    A flexible fit that took the rows as independent would absorb what their cluster shares.
    """
    if sample.cluster is None:
        return 0.0
    part, correlation = sample.take(some_rows(sample.n, PILOT_ROWS)), 0.0
    assert part.cluster is not None
    y = (part.y - part.y.mean()) / (part.y.std() or 1.0)
    for some in (features.of_blocks(LINES), features):
        noise = Noise.of(part, correlation)
        residuals = fit_and_leave_out(some(part), y, noise, some.block, some.group)[1]
        correlation = intraclass_correlation(residuals, part.cluster)
    return correlation


def fit_flexible(
    sample: Sample, features: Features, correlation: float = 0.0, noise: Array | None = None
) -> FlexibleFit:
    """Fit m(a, x) = Σⱼ βⱼ uⱼ(a) vⱼ(x) over the P features, by ridge regression.

    Row i counts sᵢ / noiseᵢ. Without the relative `noise` (n), a model of the residuals' size
    supplies it.
    """
    centre, scale = float(sample.y.mean()), float(sample.y.std()) or 1.0
    if noise is not None:
        return _fit(sample, features, None, noise, correlation, centre, scale, None)
    rows, noise = some_rows(sample.n, PILOT_ROWS), np.full(sample.n, np.nan)
    part = sample.take(rows)
    spread, noise[rows] = Spread.fit(
        features,
        features(part),
        (part.y - centre) / scale,
        Noise(np.ones(part.n), part.cluster, correlation),
    )
    if part.n < sample.n:
        rest = np.flatnonzero(np.isnan(noise))
        noise[rest] = fill_blocks(
            np.empty(len(rest)), len(features.u), lambda at: spread(features(sample, rest[at]))
        )
    return _fit(sample, features, spread, noise, correlation, centre, scale, None)


def _fit(
    sample: Sample,
    features: Features,
    spread: Spread | None,
    noise: Array,
    correlation: float,
    centre: float,
    scale: float,
    like: Ridge | None,
) -> FlexibleFit:
    y, covariance = (sample.y - centre) / scale, Noise.of(sample, correlation, noise)
    total = covariance.cross_products(partial(features, sample), y, len(features.u))
    moments = Moments.from_products(covariance.count, total)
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
        features,
        spread,
        sample.origin,
        ridge,
        centre,
        scale,
        noise,
        correlation,
        fitted,
        units,
        average,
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
