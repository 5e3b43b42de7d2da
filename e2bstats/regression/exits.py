"""How and when the rows of a cohort leave it: the clocks and models of `hazards.py`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, quantiles
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.hazards import Clock, Covariates, PiecewiseModel

_PERIODS = 8  # with equally many exits; the clock has the baseline's shape within each
_SURE = 1 - 1e-9  # the share that exits when all do, so that the clock stays finite


@dataclass(frozen=True)
class Exits:
    """The models of one level's rows, up to a horizon.

    `times` (J) are the distinct exits by then. `position` (m) is each row's among them, or J, and
    `period` (m) its period. The `clocks` are those of censoring, the event and any other causes.
    """

    sample: Sample
    times: Array
    position: Array
    period: Array
    clocks: list[Clock]

    @classmethod
    def of(cls, sample: Sample, horizon: float) -> "Exits":
        assert sample.followup is not None
        time, event = sample.followup.T
        s = sample.s
        masks = ~sample.ended & (time < horizon), event > 0, sample.competing
        kinds = [mask & (time <= horizon) for mask in masks if mask is not None]
        ended = np.any(kinds[1:], axis=0)
        times, position = np.unique(np.where(kinds[0] | ended, time, np.inf), return_inverse=True)
        times = times[np.isfinite(times)]
        shares = np.arange(1, _PERIODS + 1) / _PERIODS
        ends = np.unique(quantiles(position[position < len(times)], shares).astype(int)) + 1
        counts = np.array([np.bincount(position, s * kind, len(times) + 1) for kind in kinds])
        at_risk = np.bincount(position, s, len(times) + 1)[::-1].cumsum()[::-1]
        events = counts[1:].sum(axis=0)
        # At a tie, events go first.
        lost = _jumps(counts[0], at_risk - events)
        short = np.where(kinds[0], 1 - _exposed(lost)[position], ended)
        clocks = [Clock(lost[:-1], ends, _readings(lost, position, short), kinds[0])]
        jumps = _jumps(events, at_risk)
        short = np.where(ended, 1 - _exposed(jumps)[position], 0)
        for count, kind in zip(counts[1:], kinds[1:]):
            own = jumps * count / np.maximum(events, 1e-300)
            clocks.append(Clock(own[:-1], ends, _readings(own, position, short), kind))
        period = np.minimum(np.searchsorted(ends, position, "right"), len(ends) - 1)
        return cls(sample, times, position, period, clocks)

    @cached_property
    def _columns(self) -> Covariates:
        """The formula's own columns, so that the method's keywords do not change the outcome."""
        sample = self.sample
        x = sample.x[:, : sample.scaling.n_written]
        if sample.treatment.discrete:
            return Covariates.of(
                x, sample.s, (), sample.modifier_columns if sample.modifiers else None
            )
        curve = sample.curve[:, np.ptp(sample.curve, axis=0) > 1e-9]
        doses = (one.columns(a).T for one, a in sample.treatment.split(sample.a))
        return Covariates.of(x, sample.s, [a for own in doses for a in own], curve)

    @cached_property
    def lost(self) -> PiecewiseModel:
        """The model of censoring."""
        return PiecewiseModel.fit(self.clocks[0], self.period, self._columns, self.sample.s)

    @cached_property
    def causes(self) -> list[PiecewiseModel]:
        """The model of the event, and that of any other causes."""
        clocks = (clock for clock in self.clocks[1:] if clock.exits.any())
        return [
            PiecewiseModel.fit(clock, self.period, self._columns, self.sample.s) for clock in clocks
        ]


def _exposed(jumps: Array) -> Array:
    """Return the mean share of a jump in the hazard that passes before an exit in it."""
    jumps = np.maximum(jumps, 1e-6)
    return np.asarray(1 / jumps - 1 / np.expm1(jumps))


def _jumps(counts: Array, at_risk: Array) -> Array:
    """Return Kaplan and Meier's jumps (J + 1) in the cumulative hazard."""
    return np.asarray(-np.log1p(-np.minimum(counts / np.maximum(at_risk, 1e-300), _SURE)))


def _readings(jumps: Array, position: Array, short: Array) -> Array:
    """Return the cumulative hazard (m) at each exit, less the share `short` (m) of its jump."""
    return np.asarray(np.cumsum(jumps)[position] - short * jumps[position])
