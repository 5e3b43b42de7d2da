"""Cause-specific hazards: a model from `hazards.py` for censoring, and one for each cause."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, quantiles
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.hazards import BaselineHazard, Covariates, PiecewiseModel

# Each with equally many exits. More would let hazard ratios drift more finely, at the cost of
# coefficients and time; within a period the baseline has its own shape anyway.
_PERIODS = 8
_SURE = 1 - 1e-9  # the share that exits when all do, so that the cumulative hazard stays finite


@dataclass(frozen=True)
class CauseSpecificHazards:
    """The models of one level's rows, up to a horizon.

    `times` (J) are the distinct exits by then. `position` (m) is each row's among them, or J, and
    `period` (m) its period. The `baselines` are the cumulative hazards of censoring, the event and
    any other causes.
    """

    sample: Sample
    times: Array
    position: Array
    period: Array
    baselines: list[BaselineHazard]

    @classmethod
    def of(cls, sample: Sample, horizon: float) -> "CauseSpecificHazards":
        assert sample.followup is not None
        time, event = sample.followup.T
        s = sample.s
        censored = ~sample.ended & (time < horizon)
        causes = [
            rows & (time <= horizon) for rows in (event > 0, sample.competing) if rows is not None
        ]
        ended = np.any(causes, axis=0)
        times, position = np.unique(np.where(censored | ended, time, np.inf), return_inverse=True)
        times = times[np.isfinite(times)]
        shares = np.arange(1, _PERIODS + 1) / _PERIODS
        ends = np.unique(quantiles(position[position < len(times)], shares).astype(int)) + 1

        slots = len(times) + 1
        at_risk = np.bincount(position, s, slots)[::-1].cumsum()[::-1]
        by_cause = np.array([np.bincount(position, s * rows, slots) for rows in causes])
        events = by_cause.sum(axis=0)

        # At a tie, events go first.
        censoring_jumps = _jumps(np.bincount(position, s * censored, slots), at_risk - events)
        unexposed = np.where(censored, 1 - _exposed(censoring_jumps)[position], ended)
        at_exit = _at_exit(censoring_jumps, position, unexposed)
        baselines = [BaselineHazard(censoring_jumps[:-1], ends, at_exit, censored)]

        event_jumps = _jumps(events, at_risk)
        unexposed = np.where(ended, 1 - _exposed(event_jumps)[position], 0)
        for count, rows in zip(by_cause, causes):
            cause_jumps = event_jumps * count / np.maximum(events, 1e-300)
            at_exit = _at_exit(cause_jumps, position, unexposed)
            baselines.append(BaselineHazard(cause_jumps[:-1], ends, at_exit, rows))

        period = np.minimum(np.searchsorted(ends, position, "right"), len(ends) - 1)
        return cls(sample, times, position, period, baselines)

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
        doses = [
            column
            for member, a in sample.treatment.split(sample.a)
            for column in member.columns(a).T
        ]
        return Covariates.of(x, sample.s, doses, curve)

    @cached_property
    def censoring(self) -> PiecewiseModel:
        """The model of censoring."""
        return PiecewiseModel.fit(self.baselines[0], self.period, self._columns, self.sample.s)

    @cached_property
    def causes(self) -> list[PiecewiseModel]:
        """The model of the event, and that of any other causes."""
        return [
            PiecewiseModel.fit(baseline, self.period, self._columns, self.sample.s)
            for baseline in self.baselines[1:]
            if baseline.exits.any()
        ]


def _exposed(jumps: Array) -> Array:
    """Return the mean share (J + 1) of each jump in the hazard that passes before an exit in it."""
    jumps = np.maximum(jumps, 1e-6)  # the share tends to ½, but the formula to ∞ − ∞
    return np.asarray(1 / jumps - 1 / np.expm1(jumps))


def _jumps(counts: Array, at_risk: Array) -> Array:
    """Return Kaplan and Meier's jumps (J + 1) in the cumulative hazard."""
    return np.asarray(-np.log1p(-np.minimum(counts / np.maximum(at_risk, 1e-300), _SURE)))


def _at_exit(jumps: Array, position: Array, unexposed: Array) -> Array:
    """Return the cumulative hazard (m) at each exit, less the share `unexposed` (m) of its jump."""
    return np.asarray(np.cumsum(jumps)[position] - unexposed * jumps[position])
