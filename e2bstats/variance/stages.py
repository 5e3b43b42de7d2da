"""The stages that are estimated before the weights and the curve, and the error that each adds.

An estimate first takes what they give it as known, and notes its derivatives in that. `complete`
then asks each stage for its own influence values, as in a stacked M-estimator.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.sample import Sample
from e2bstats.overlap.population import tilt_derivatives
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.kinds import Kind, Risk
from e2bstats.variance.influence import Influence


class Stage(Protocol):
    """Models whose coefficients are estimated from the sample."""

    def influence(self, estimate: Influence) -> Influence | None:
        """Return the units' influence on an estimate through these models, if it rests on them."""


@dataclass(frozen=True)
class OverlapModel:
    """The logistic regression whose coefficients γ set the ATO's tilt ω."""

    sample: Sample

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """∂log ω/∂γ, and the units' influence on γ; each (n, P)."""
        return tilt_derivatives(self.sample)

    def influence(self, estimate: Influence) -> Influence | None:
        """Return (the influence on γ) · Σᵢ ∂log ωᵢ/∂γ · ∂θ/∂log ωᵢ."""
        if estimate.by_tilt is None:
            return None
        gradient, on_coefficients = self.derivatives
        return Influence(on_coefficients @ (gradient.T @ estimate.by_tilt))


@dataclass(frozen=True)
class CensoringModels:
    """The models of events and censoring, which give a pseudo-outcome at each of some `times`.

    With `in_time` it is the time free of the event, and otherwise the event itself.
    """

    censoring: Censoring
    times: Array
    in_time: bool = False

    def influence(self, estimate: Influence) -> Influence | None:
        """Take `by_outcome` (n, times · q) with the columns of each time together."""
        if estimate.by_outcome is None:
            return None
        by_time = estimate.by_outcome.reshape(len(estimate.by_outcome), len(self.times), -1)
        # The models' own outcome is the time lost to the event.
        derivatives = list((-by_time if self.in_time else by_time).transpose(1, 0, 2))
        values, extra = self.censoring.error(self.times, self.in_time, derivatives)
        if not values.any():
            return None
        return Influence(values, extra, models=("the models of events and censoring",))


def estimated_stages(sample: Sample, kind: Kind | None = None) -> list[Stage]:
    """List a sample's stages. Without its `kind` of outcome, that is taken as observed."""
    stages: list[Stage] = []
    if sample.target.tilt is not None:
        stages.append(OverlapModel(sample))
    if isinstance(kind, Risk):
        horizon = np.array([kind.horizon])
        stages.append(CensoringModels(kind.censoring(sample), horizon, kind.in_time))
    return stages


def complete(estimate: Influence, stages: list[Stage]) -> Influence:
    """Add the error of each stage to the influence values that took it as known."""
    total = Influence(estimate.values, estimate.extra)
    for stage in stages:
        if (added := stage.influence(estimate)) is not None:
            total = total.plus(added)
    return total
