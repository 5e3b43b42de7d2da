"""The outcome model for counts with sizes: rates, trials and hazards.

The curve is E[y] / E[T], so near a curve μ the score is that of the ordinary outcome

    y* = μ(a) + (y − T μ(a)) / mean(T).

Everything else in the outcome model works on y*. Its mean is μ + τ (r − μ), where r(a, x) is the
rate, learned on the link scale with weights T, and τ(a, x) is the mean of T over mean(T).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from e2bstats._util.arrays import ALL, Array
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.crossfit import CrossFit, Plan, ridges, stack
from e2bstats.outcome.features import ADDITIVE, Features
from e2bstats.outcome.learners import learn
from e2bstats.outcome.scales import ETA_LIMIT, Scale
from e2bstats.overlap.population import stand_in
from e2bstats.regression.kinds import Kind

# This share of the median exposure is added to each row, at the overall rate. It keeps a tiny
# exposure from having a wild rate, and shrinks a typical row's by only an eleventh.
_PRIOR_EXPOSURE = 0.1


def working_sample(sample: Sample, size: Array, mean: Array) -> Sample:
    """Return the sample with y* for its outcome, around the curve's values `mean` (n)."""
    y = mean + (sample.y - size * mean) / size.mean()
    return replace(sample, y=y, size=None, followup=None)


@dataclass(frozen=True)
class _LinkModel:
    """A cross-fitted model on a link scale, each row's curve (n, doses), and its mean (n).

    `means` are at the observed doses.
    """

    scale: Scale
    model: CrossFit
    curves: Array
    means: Array


@dataclass(frozen=True)
class Ratio:
    """The models of r and τ. There is none of τ if it is 1."""

    sample: Sample
    size: Array
    plan: Plan
    rate: _LinkModel
    exposure: _LinkModel | None
    name: str

    @cached_property
    def _tau(self) -> Array:
        return np.ones(self.rate.curves.shape) if self.exposure is None else self.exposure.curves

    @cached_property
    def _on_grid(self) -> Array:
        """The models' own estimate of μ, on the grid."""
        target = stand_in(self.sample)
        return target @ (self._tau * self.rate.curves) / (target @ self._tau)

    def _pilot(self, a: Array) -> Array:
        values = self.rate.scale.unit * self._on_grid
        between = values @ self.sample.treatment.between(a, self.plan.grid)
        return np.asarray(between.clip(values.min(), values.max()))

    @cached_property
    def working(self) -> Sample:
        """The sample with y* around that estimate."""
        return working_sample(self.sample, self.size, self._pilot(self.sample.a))

    def crossfit(self, scale: Scale) -> CrossFit:
        """Return the models' predictions of y*, on its own `scale`."""

        def combined(a: Array, rate: Array, exposure: Array | None) -> Array:
            pilot = self._pilot(a)
            gap = self.rate.scale.unit * self.rate.scale.mean(rate) - pilot
            if self.exposure is not None and exposure is not None:
                gap *= self.exposure.scale.mean(exposure)
            return (pilot + gap - scale.centre) / scale.unit

        def predict(sample: Sample, models: Array, grid: Array, pooled: float) -> Array:
            exposure = None
            if self.exposure is not None:
                exposure = self.exposure.model.predict(sample, models, grid, pooled)
            return combined(grid, self.rate.model.predict(sample, models, grid, pooled), exposure)

        exposure = None if self.exposure is None else self.exposure.model.etas
        etas = combined(self.sample.a[self.plan.chosen], self.rate.model.etas, exposure)
        return CrossFit(predict, etas)

    def variance(self) -> Array:
        """Return τ V(r) (n), to which the noise of y* is nearly proportional."""
        tau = 1 if self.exposure is None else self.exposure.means
        return tau * self.rate.scale.variance(self.rate.means)


def learn_ratio(
    sample: Sample, size: Array, plan: Plan, kind: Kind, features: Features, learner: Any, seed: int
) -> Ratio:
    """Cross-fit the rate and, if it varies, the size."""

    def cross_fitted(y: Array, s: Array, scale: Scale, learner: Any) -> tuple[_LinkModel, str]:
        weighted = replace(sample.take(ALL), y=y, size=None).changed(s=s / s.mean())
        rows = plan.folded(weighted, scale)
        start = ridges(rows, features.of_blocks(ADDITIVE), on_link=True)
        name, learned = learn(rows, features, start, learner, seed)
        model, share = stack(rows, start, learned)
        name = f"{name if share else 'an additive model'} on the {scale.link_name} scale"
        curves = plan.curves(sample, model, scale, 1.0)
        means = plan.means_at_observed_dose(sample, model, scale, curves)
        return _LinkModel(scale, model, curves, means), name

    if kind.ceiling is not None:
        rate = sample.y / np.where(size > 0, size, 1)
        weight = size
        scale = Scale("cross_entropy", 0.0, kind.ceiling, -ETA_LIMIT, ETA_LIMIT)
    else:
        overall = sample.y.sum() / size.sum()
        added = _PRIOR_EXPOSURE * np.median(size[size > 0])
        rate = (sample.y + added * overall) / (size + added)
        weight = size + added
        scale = Scale("poisson", 0.0, overall, -ETA_LIMIT, np.log(rate.max() / overall))
    rates, name = cross_fitted(rate.clip(0, kind.ceiling), sample.s * weight, scale, learner)
    exposure = None
    if kind.sizes_vary and np.ptp(size) > 1e-9 * size.mean():
        scale = Scale("poisson", 0.0, size.mean(), -ETA_LIMIT, np.log(size.max() / size.mean()))
        exposure = cross_fitted(size, sample.s, scale, None)[0]
    return Ratio(sample, size, plan, rates, exposure, name)
