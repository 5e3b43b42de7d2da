"""Repeated cross-fitting: several splits of the rows into folds, and a model without each fold.

A row's prediction is the mean over the repetitions, so it depends little on any one split.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize_scalar

from e2bstats._util.arrays import Array, Rows, fill_blocks, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.features import BLOCKS, Features
from e2bstats.outcome.noise import Noise, floored
from e2bstats.outcome.ridge import Moments, Ridge, empirical_ridge, posterior_mean
from e2bstats.outcome.scales import Scale
from e2bstats.regression.glm import irls

# (m rows, the models (repetitions, m) to average for each, j values of the treatment, the share of
# a regression's fit to all rows) -> the predictor (m, j) had each row received each value
Predictor = Callable[[Sample, Array, Array, float], Array]

_STEPS = 7  # of reweighting; the trees go on from there, so the fit need not converge
MOST_ROWS = 30_000  # in all the repetitions together; more would learn more, and take longer
_FOLDS = 5  # each model sees 80% of the rows; more folds would add few rows and many fits
_MOST_REPETITIONS = 6  # the chance in a prediction falls with their square root
# The quantiles of the dose at which each row's curve is predicted. They are evenly spaced, and stop
# short of the sparse ends. Each costs a prediction of every row.
_GRID = (0.05, 0.27, 0.5, 0.73, 0.95)


@dataclass(frozen=True)
class Folded:
    """The rows that models are fitted to, and their correlation in clusters.

    `models` (repetitions, n) numbers the model of each repetition that leaves each row out.
    """

    sample: Sample
    scale: Scale
    models: Array
    correlation: float | None

    @cached_property
    def y(self) -> Array:
        """The scaled outcome."""
        return (self.sample.y - self.scale.centre) / self.scale.unit

    @cached_property
    def held_out(self) -> list[Array]:
        """A mask of the rows that each model leaves out."""
        return [(self.models == k).any(axis=0) for k in range(self.models.max() + 1)]

    def first(self, repetitions: int) -> "Folded":
        """Keep this many repetitions."""
        return replace(self, models=self.models[:repetitions])

    def out_of_fold(self, predictions: Array) -> Array:
        """Average the `predictions` (models, n) of the models that did not see each row."""
        return np.asarray(np.take_along_axis(predictions, self.models, 0).mean(axis=0))

    def loss(self, eta: Array) -> float:
        """Return the weighted loss of a predictor (n)."""
        return float(self.sample.s @ self.scale.loss(self.y, eta))

    def r2(self, mean: Array) -> float:
        """Return the weighted R² of the predictions `mean` (n)."""
        s = self.sample.s
        total = s @ (self.y - np.average(self.y, weights=s)) ** 2
        return float(1 - s @ (self.y - mean) ** 2 / total) if total else 0.0

    def precision(self, mean: Array) -> Array:
        """Return the inverse of the variance function (n), floored near a mean of 0."""
        variance = self.scale.variance(mean)
        return 1 / floored(variance / variance.mean())


@dataclass(frozen=True)
class CrossFit:
    """The models, and each one's predictor `etas` (models, n) at every row's own dose."""

    predict: Predictor
    etas: Array


def averaged(predict: Callable[[int, Array], Array], models: Array, width: int) -> Array:
    """Return the mean (m, width) over each row's `models` of ``predict(model, rows)``.

    `models` is (repetitions, m).
    """
    total = np.zeros((models.shape[1], width))
    for repetition in models:
        for model in np.unique(repetition):
            rows = np.flatnonzero(repetition == model)
            total[rows] += predict(model, rows)
    return total / len(models)


def ridges(rows: Folded, features: Features, on_link: bool) -> CrossFit:
    """Regress on the features, on the link scale or on the outcome's own.

    One fit to all rows sets the prior variances. On a link scale, each fold's model is one Newton
    step away from it.
    """
    # A slope fitted to one fold's outliers extrapolates to another's, and dominates the loss.
    features = features.of_blocks(set(BLOCKS) - {"outliers"})
    values = features(rows.sample)
    y = rows.y
    noise = Noise.of(rows.sample, rows.correlation)
    pooled_fit = None
    if on_link and not rows.scale.linear:
        pooled_fit, y, noise = _on_link(rows.scale, features, values, y, noise)
    total, correlated = noise.cross_products(values.__getitem__, y, values.shape[1])
    all_rows = Moments.from_products(len(y), total, correlated)
    if pooled_fit is None:
        pooled_fit = empirical_ridge(all_rows, features.block, features.group)
    scaled = np.empty((len(y), 2 + values.shape[1]))
    scaled[:, 0] = 1
    scaled[:, 1] = y
    scaled[:, 2:] = values
    scaled *= np.sqrt(noise.precision)[:, None]
    fits = np.empty((len(rows.held_out), 1 + values.shape[1]))  # the intercept comes first
    for fit, held_out in zip(fits, rows.held_out):
        fold = scaled[held_out]
        moments = Moments.from_products(len(y) - len(fold), total - fold.T @ fold)
        moments = replace(moments, design_effects=all_rows.design_effects)
        fit[1:] = posterior_mean(moments, pooled_fit.variances, pooled_fit.noise)
        fit[0] = moments.y_mean - moments.mean @ fit[1:]
    tables = np.zeros((len(fits), *features.shape))
    tables[:, np.r_[0, features.v], np.r_[0, features.u]] = fits

    def predict(sample: Sample, models: Array, grid: Array, pooled: float) -> Array:
        mixed_tables = (1 - pooled) * tables + pooled * features.table(pooled_fit)
        slopes = mixed_tables @ features.doses(grid).T
        factors = features.of_confounders(sample)
        return averaged(lambda k, at: factors[at] @ slopes[k], models, len(grid))

    return CrossFit(predict, fits[:, :1] + fits[:, 1:] @ values.T)


def _on_link(
    scale: Scale, features: Features, values: Array, y: Array, noise: Noise
) -> tuple[Ridge, Array, Noise]:
    """Fit a ridge GLM on the features `values` (n, P), updating its prior variances each step.

    Return it, with the working response (n) and the noise of its last step.
    """
    steps: list[tuple[Ridge, Array, Noise]] = []

    def regress(eta: Array, score: Array, information: Array) -> Array:
        working = eta + np.divide(score, information, out=np.zeros(len(y)), where=information > 0)
        working_noise = replace(noise, precision=information)
        last_fit = steps.pop()[0] if steps else None
        moments = Moments.of(values, working, working_noise)
        # Two rounds a step will do, since each step goes on from the last one's variances.
        fit = empirical_ridge(moments, features.block, features.group, rounds=2, start=last_fit)
        steps.append((fit, working, working_noise))
        return fit.predict(values) - eta

    start = scale.link(np.full(len(y), np.average(y, weights=noise.precision)))
    derivatives = partial(scale.derivatives, y, noise.precision)
    irls(derivatives, regress, start, lambda _: 0, _STEPS, scale.truncate)
    return steps[0]


def best_share(rows: Folded, first: Array, second: Array) -> float:
    """Return the share of the `second` predictor (n) in the mixture with the least loss."""

    def loss(share: float) -> float:
        return rows.loss(first + share * (second - first))

    interior = minimize_scalar(loss, bounds=(0, 1), method="bounded").x
    return float(min(0, 1, interior, key=loss))  # the search never quite reaches an end


def stack(rows: Folded, first: CrossFit, second: CrossFit) -> tuple[CrossFit, float]:
    """Return the mixture with the least out-of-fold loss, and the `second` model's share in it."""
    share = best_share(rows, rows.out_of_fold(first.etas), rows.out_of_fold(second.etas))

    def predict(sample: Sample, models: Array, grid: Array, pooled: float) -> Array:
        mixture = ((1 - share, first), (share, second))
        terms = [w * fit.predict(sample, models, grid, pooled) for w, fit in mixture if w]
        return np.sum(terms, axis=0)

    return CrossFit(predict, first.etas + share * (second.etas - first.etas)), share


@dataclass(frozen=True)
class Plan:
    """Each row's `models` (repetitions, n), the rows `chosen` to learn from, and a dose `grid`."""

    models: Array
    chosen: Rows
    grid: Array
    correlation: float | None

    @classmethod
    def of(cls, sample: Sample, correlation: float | None, seed: int) -> "Plan":
        """Split whole clusters, or rows, at random. Small tables need and allow more splits."""
        units = sample.sampling.numbered()
        chosen = some_rows(sample.n, MOST_ROWS)
        rng = np.random.default_rng(seed)
        learned = np.unique(units[chosen])
        n_folds = min(_FOLDS, len(learned))
        models = []
        for repetition in range(np.clip(MOST_ROWS // sample.n, 1, _MOST_REPETITIONS)):
            fold = np.arange(units.max() + 1) % n_folds
            fold[learned] = rng.permutation(len(learned)) % n_folds
            models.append(repetition * n_folds + fold[units])
        return cls(np.array(models), chosen, sample.treatment.grid(sample.a, _GRID), correlation)

    def folded(self, sample: Sample, scale: Scale) -> Folded:
        """Return the rows to learn from."""
        models = self.models[:, self.chosen]
        return Folded(sample.take(self.chosen), scale, models, self.correlation)

    def curves(self, sample: Sample, model: CrossFit, scale: Scale, pooled: float) -> Array:
        """Return each row's scaled mean (n, doses), from the models that did not see the row.

        Their regressions give way to the one of all rows by the share `pooled`.
        """

        def block(at: slice) -> Array:
            return scale.mean(model.predict(sample.take(at), self.models[:, at], self.grid, pooled))

        return fill_blocks(np.empty((sample.n, len(self.grid))), 16, block)

    def means_at_observed_dose(
        self, sample: Sample, model: CrossFit, scale: Scale, curves: Array
    ) -> Array:
        """Return each row's scaled mean (n) at its own dose, to which its outcome adds nothing."""
        means = np.einsum("ji,ij->i", sample.treatment.between(sample.a, self.grid), curves)
        # Several doses' changes add up, and could leave the range of the row's curve.
        means = means.clip(curves.min(axis=1), curves.max(axis=1))
        means[self.chosen] = scale.mean(self.folded(sample, scale).out_of_fold(model.etas))
        return np.asarray(means)

    def of_population(self, sample: Sample) -> "Plan":
        """Add the target-only units. No model saw them, so their values choose their folds."""
        if not sample.n_target_only:
            return self
        rank = np.argsort(sample.target_only_by_value)
        models = self.models.min(axis=1)[:, None] + rank % (self.models[0].max() + 1)
        return replace(self, models=np.hstack([self.models, models]))
