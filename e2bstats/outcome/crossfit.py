"""Cross-fitting: the folds, and one model for each, fitted to the other folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, Rows, fill_blocks, quantiles, some_rows
from e2bstats.design.sample import Sample
from e2bstats.outcome.features import BLOCKS, Features
from e2bstats.outcome.noise import Noise, floored
from e2bstats.outcome.ridge import Moments, Ridge, empirical_ridge
from e2bstats.outcome.scales import Scale
from e2bstats.regression.glm import irls

# (m rows, j values of the treatment) -> the predictor (m, j) had each row received each value
Predictor = Callable[[Sample, Array], Array]

_STEPS = 7  # of reweighting; the trees go on from there, so the fit need not converge
MOST_ROWS = 30_000
_FOLDS = 5
_GRID = (0.05, 0.27, 0.5, 0.73, 0.95)  # quantiles of the dose


@dataclass(frozen=True)
class Folded:
    """The rows that models are fitted to, the fold of each, and their correlation in clusters."""

    sample: Sample
    scale: Scale
    fold: Array
    correlation: float

    @cached_property
    def y(self) -> Array:
        """The scaled outcome."""
        return (self.sample.y - self.scale.centre) / self.scale.unit

    @cached_property
    def held_out(self) -> list[Array]:
        """A mask of each fold's rows."""
        return [self.fold == k for k in range(self.fold.max() + 1)]

    def own(self, predictions: Array) -> Array:
        """From `predictions` (folds, n), take those of the model that did not see each row."""
        return predictions[self.fold, np.arange(self.sample.n)]

    def loss(self, eta: Array) -> float:
        """Return the weighted loss of a predictor (n)."""
        return float(self.sample.s @ self.scale.loss(self.y, eta))

    def precision(self, mean: Array) -> Array:
        """Return the sampling weights (n) over the variance function, floored near a mean of 0."""
        variance = self.scale.variance(mean)
        return self.sample.s / floored(variance / variance.mean())


@dataclass(frozen=True)
class CrossFit:
    """Each fold's model, and its predictor `etas` (folds, n) at every row's own dose."""

    predictors: Sequence[Predictor]
    etas: Array


def ridges(rows: Folded, features: Features, on_link: bool) -> CrossFit:
    """Regress on the features, on the link scale or on the outcome's own."""
    # A slope fitted to one fold's outliers extrapolates to another's, and dominates the loss.
    features = features.of_blocks(set(BLOCKS) - {"outliers"})
    values, y, noise = features(rows.sample), rows.y, Noise.of(rows.sample, rows.correlation)
    if on_link and not rows.scale.linear:
        seen = [~out for out in rows.held_out]
        fits = [_on_link(rows.scale, features, values[i], y[i], noise.take(i)) for i in seen]
    else:
        parts = [
            noise.take(out).cross_products(values[out].__getitem__, y[out], values.shape[1])
            for out in rows.held_out
        ]
        total = sum(parts)
        fits = []
        for out, part in zip(rows.held_out, parts):
            moments = Moments.from_products(noise.take(~out).count, total - part)
            fits.append(empirical_ridge(moments, features.block, features.group))

    def predict(fit: Ridge, sample: Sample, grid: Array) -> Array:
        return features.of_confounders(sample) @ features.table(fit) @ features.of_dose(grid).T

    etas = np.array([fit.predict(values) for fit in fits])
    return CrossFit([partial(predict, fit) for fit in fits], etas)


def _on_link(scale: Scale, features: Features, values: Array, y: Array, noise: Noise) -> Ridge:
    """Fit a ridge GLM on the features `values` (n, P), updating its prior variances each step."""
    fits: list[Ridge] = []

    def regress(eta: Array, score: Array, information: Array) -> Array:
        working = eta + np.divide(score, information, out=np.zeros(len(y)), where=information > 0)
        moments = Moments.of(values, working, replace(noise, precision=information))
        last = fits.pop() if fits else None
        fits.append(empirical_ridge(moments, features.block, features.group, 2, last))
        return fits[0].predict(values) - eta

    start = scale.link(np.full(len(y), np.average(y, weights=noise.precision)))
    derivatives = partial(scale.derivatives, y, noise.precision)
    irls(derivatives, regress, start, lambda _: 0, _STEPS, scale.truncate)
    return fits[0]


def stack(rows: Folded, first: CrossFit, second: CrossFit) -> tuple[CrossFit, float]:
    """Return the mixture with the least out-of-fold loss, and the `second` model's share in it."""
    start, gap = rows.own(first.etas), rows.own(second.etas - first.etas)
    share = min(np.linspace(0, 1, 11), key=lambda share: rows.loss(start + share * gap))

    def predict(one: Predictor, other: Predictor, sample: Sample, grid: Array) -> Array:
        parts = ((1 - share, one), (share, other))
        return np.sum([part * model(sample, grid) for part, model in parts if part], axis=0)

    predictors = [partial(predict, *pair) for pair in zip(first.predictors, second.predictors)]
    return CrossFit(predictors, first.etas + share * (second.etas - first.etas)), float(share)


def significant(rows: Folded, gains: Array, errors: float = 2.0) -> bool:
    """Tell whether the rows' `gains` in loss, summed within clusters, exceed so many `errors`."""
    gains = np.bincount(independent_units(rows.sample), gains)
    # One huge gain inflates the standard error, so winsorized gains may pass instead.
    capped = np.minimum(gains, np.sort(gains)[-1 - min(len(gains) // 20, 4)])
    return any(g.sum() > errors * g.std() * np.sqrt(len(g)) > 0 for g in (gains, capped))


@dataclass(frozen=True)
class Plan:
    """Each row's `fold` (n), the rows `chosen` to learn from, and the `grid` of doses."""

    fold: Array
    chosen: Rows
    grid: Array
    correlation: float

    @classmethod
    def of(cls, sample: Sample, correlation: float) -> "Plan":
        """Plan from the doses and clusters alone."""
        fold, chosen = folds(sample, _FOLDS), some_rows(sample.n, MOST_ROWS)
        grid = np.arange(len(sample.treatment.levels), dtype=float)
        if not len(grid):
            grid = np.unique(quantiles(sample.a, _GRID))
        return cls(np.minimum(fold, fold[chosen].max()), chosen, grid, correlation)

    def folded(self, sample: Sample, scale: Scale) -> Folded:
        """Return the rows to learn from."""
        return Folded(sample.take(self.chosen), scale, self.fold[self.chosen], self.correlation)

    def curves(self, sample: Sample, model: CrossFit, scale: Scale) -> Array:
        """Return each row's scaled mean (n, doses), from the model that did not see the row."""
        curves = np.empty((sample.n, len(self.grid)))
        for k, predict in enumerate(model.predictors):
            members = np.flatnonzero(self.fold == k)

            def block(at: slice, predict: Any = predict, members: Array = members) -> Array:
                return scale.mean(predict(sample.take(members[at]), self.grid))

            curves[members] = fill_blocks(np.empty((len(members), len(self.grid))), 16, block)
        return curves


def outside_curves(outside: Sample, plan: Plan, model: CrossFit, scale: Scale) -> Array:
    """Return `Plan.curves` for rows that no model saw, dealt to the folds by their values."""
    rank = np.argsort(np.argsort(np.round((outside.x @ np.ones(outside.x.shape[1])) ** 2, 9)))
    return replace(plan, fold=rank % len(model.predictors)).curves(outside, model, scale)


def at_own_dose(sample: Sample, grid: Array, curves: Array) -> Array:
    """Interpolate each row's curve (n, doses) at the row's own dose."""
    shares = np.array([np.interp(sample.a, grid, unit) for unit in np.eye(len(grid))]).T
    return np.asarray(np.einsum("ij,ij->i", shares, curves))


def independent_units(sample: Sample) -> Array:
    """Number the clusters in order of their first rows, or else the rows themselves."""
    if sample.cluster is None:
        return np.arange(sample.n)
    _, first, codes = np.unique(sample.cluster, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def folds(sample: Sample, count: int) -> Array:
    """Deal whole clusters, or rows, into at most `count` folds at random."""
    units = independent_units(sample)
    return (np.random.default_rng(1).permutation(units.max() + 1) % count)[units]
