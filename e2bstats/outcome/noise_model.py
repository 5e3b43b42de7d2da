"""Estimate the noise: its correlation within clusters, and its size in each row."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, fill_blocks, solve_gram, some_rows
from e2bstats.design.confounders.expansion import fences
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.features import BLOCKS, LINES, Features
from e2bstats.outcome.noise import Noise, floored
from e2bstats.outcome.ridge import Moments, Ridge, empirical_ridge, fit_and_leave_out

_VARIANCE_BLOCKS = [BLOCKS.index(name) for name in ("linear", "squares", "dose", "dose powers")]
_NEGLIGIBLE = 1e-3  # of a fit's variance, so 3% of its SD; the noise's size follows it only loosely


def clusters_are_confounders(sample: Sample) -> bool:
    """Tell whether x spans the indicators of the clusters that hold most rows, as C(cluster) does.

    What a cluster's rows share is then part of the outcome's mean, and no noise. Nor can a model
    predict it without them.
    """
    # x spans at most k + 1 indicators, so of over twice as many clusters it misses most.
    if not 0 < sample.sampling.clusters <= 2 * (sample.x.shape[1] + 1):
        return False
    pilot = sample.take(some_rows(sample.n, PILOT_ROWS))
    design = np.column_stack([np.ones(pilot.n), pilot.x[:]])
    totals = pilot.sampling.summed(design)  # (clusters, 1 + k); the first column holds their sizes
    explained = np.sum(totals * solve_gram(design.T @ design, totals.T).T, axis=1)
    sizes = totals[:, 0]
    return bool(sizes[np.isclose(explained, sizes)].sum() > pilot.n / 2)


def noise_correlation(sample: Sample, features: Features) -> float | None:
    """Estimate ρ from left-out residuals: first those of lines, then those of all the features.

    A flexible fit that took the rows as independent would absorb what their cluster shares.
    Without clusters there is none.
    """
    if sample.sampling.codes is None:
        return None
    pilot = sample.take(some_rows(sample.n, PILOT_ROWS))
    correlation = 0.0
    y = (pilot.y - pilot.y.mean()) / (pilot.y.std() or 1.0)
    for regressors in (features.of_blocks(LINES), features):
        noise = Noise.of(pilot, correlation)
        values = regressors(pilot)
        _, residuals = fit_and_leave_out(values, y, noise, regressors.block, regressors.group)
        correlation = _intraclass(residuals, np.asarray(pilot.sampling.codes))
    return correlation


def _intraclass(residuals: Array, cluster: Array) -> float:
    """Return ρ = 1 − (mean square within clusters) / (mean square), for residuals (n).

    A negative estimate means that clusters share nothing, and gives 0.
    """
    _, codes, sizes = np.unique(cluster, return_inverse=True, return_counts=True)
    within = residuals - (np.bincount(codes, residuals) / sizes)[codes]
    if len(sizes) == len(codes) or not residuals.any():
        return 0.0
    return max(1 - within @ within / (len(codes) - len(sizes)) / np.mean(residuals**2), 0.0)


def relative_variances(sample: Sample, features: Features, correlation: float | None) -> Array:
    """Return each row's noise variance (n) over a typical row's, from a model of the residuals.

    Where the noise is uneven, one variance for all rows costs a fifth more error.
    """
    rows = some_rows(sample.n, PILOT_ROWS)
    variances = np.full(sample.n, np.nan)
    pilot = sample.take(rows)
    y = (pilot.y - sample.y.mean()) / (sample.y.std() or 1.0)
    noise = Noise(np.ones(pilot.n), pilot.sampling.codes, correlation or 0.0)
    variance_model, variances[rows] = VarianceModel.fit(features, features(pilot), y, noise)
    rest = np.flatnonzero(np.isnan(variances))
    if len(rest):
        kept, variance_model = variance_model.pruned()
        columns = partial(features.only(kept), sample, dtype=np.float32)
        variances[rest] = fill_blocks(
            np.empty(len(rest)), kept.sum(), lambda at: variance_model(columns(rest[at]))
        )
    return variances


@dataclass(frozen=True)
class VarianceModel:
    """A model of the residuals' size, from a first fit's value and the simplest features."""

    first: Ridge
    columns: Array
    model: Ridge

    @classmethod
    def fit(
        cls, features: Features, values: Array, y: Array, noise: Noise
    ) -> tuple["VarianceModel", Array]:
        """Fit on rows with features `values`, and predict each of them from the others.

        A row whose own outcome lowered its variance would gain weight for that outcome, which
        biases the curve whenever the noise is skewed.
        """
        y = _without_outliers(features, values, y, noise)
        first, residuals = fit_and_leave_out(values, y, noise, features.block, features.group)
        fitted = y - residuals
        size = np.abs(residuals)
        size /= max(size.mean(), 1e-12)
        columns = np.flatnonzero(np.isin(features.block, _VARIANCE_BLOCKS))
        predictors = _variance_predictors(fitted, values[:, columns])
        block = np.r_[0, 0, 1 + features.block[columns]]
        model, size_residuals = fit_and_leave_out(
            predictors, size, noise, block, np.arange(len(block))
        )
        variance_model = cls(first, columns, model)
        return variance_model, variance_model._variance(size - size_residuals)

    def pruned(self) -> tuple[Array, "VarianceModel"]:
        """Mark the features that matter to it, and return the model of those alone.

        The others are standardized and their coefficients small, and they take most of the time.
        """
        first = self.first
        order = np.argsort(np.abs(first.coef))
        kept = np.ones(len(order), bool)
        kept[order] = np.cumsum(first.coef[order] ** 2) > _NEGLIGIBLE * np.sum(first.coef**2)
        kept[self.columns] = True
        first = replace(first, coef=first.coef[kept], mean=first.mean[kept])
        return kept, replace(self, first=first, columns=np.cumsum(kept)[self.columns] - 1)

    def __call__(self, values: Array) -> Array:
        """Return each row's noise variance, relative to a typical row's."""
        predictors = _variance_predictors(self.first.predict(values), values[:, self.columns])
        return self._variance(self.model.predict(predictors))

    def _variance(self, size: Array) -> Array:
        return floored(np.maximum(size, 0) ** 2)


def _without_outliers(features: Features, values: Array, y: Array, noise: Noise) -> Array:
    """Winsorize y (n) around a line. An outlier would otherwise set its own row's variance."""
    lines = np.isin(features.block, [BLOCKS.index(name) for name in (*LINES, "outliers")])
    values = values[:, lines]
    block = features.block[lines]
    group = features.group[lines]
    for _ in range(3):  # the first line is itself drawn to the outlier
        residuals = y - empirical_ridge(Moments.of(values, y, noise), block, group).predict(values)
        excess = residuals - residuals.clip(*fences(residuals))
        if not excess.any():
            break
        y = y - excess
    return y


def _variance_predictors(fitted: Array, simple: Array) -> Array:
    return np.column_stack([fitted, np.abs(fitted), simple])
