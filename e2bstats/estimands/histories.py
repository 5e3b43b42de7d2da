"""The histories of doses that a marginal structural model is asked about."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.curve.running import RunningCurve
from e2bstats.errors import E2BError, listing, shown
from e2bstats.estimands.doses import is_table
from e2bstats.fitting.fit import Fit


def running(fit: Fit) -> RunningCurve:
    """Return the curve of a fit whose periods were balanced one by one."""
    assert isinstance(fit.design.curve, RunningCurve)
    return fit.design.curve


@dataclass(frozen=True)
class Histories:
    """Histories of `doses` (m, T), and the values (m, j) of `modifiers`, NaN if averaged over.

    `plain` (m) is the dose that each holds throughout, or NaN.
    """

    doses: Array
    modifiers: Array
    plain: Array

    @classmethod
    def of(cls, fit: Fit, given: Any) -> "Histories":
        """Read plain doses, or a table with a column for each period or for the treatment."""
        curve = running(fit)
        treatment = fit.treatment
        table = dict(given.items()) if is_table(given) else {curve.name: given}
        by_name = {coding.name: coding for coding in curve.inputs}
        columns: dict[str | int, Array] = {}
        for name, values in table.items():
            period = None if name in by_name else treatment.member_named(name)
            if name not in by_name and period is None:
                raise E2BError(
                    f"{shown(name)} is no period, and none of {listing(map(shown, by_name))}."
                )
            asked = pd.Series(np.ravel(np.asarray(values, object))).infer_objects()
            coding = by_name.get(name, curve.inputs[0])
            if asked.empty or not np.isfinite(coded := coding.doses_of(asked)).all():
                raise E2BError(f"Give one or more finite values of {shown(coding.name)}.")
            columns[name if period is None else period] = coded
        count = max(map(len, columns.values()), default=1)
        if any(len(values) not in (1, count) for values in columns.values()):
            raise E2BError("Give each column the same number of values, or a single one.")
        unset = np.full(count, np.nan)
        plain = np.broadcast_to(columns.get(curve.name, unset), count)
        doses = treatment.held(plain)
        for period in (key for key in columns if isinstance(key, int)):
            doses[:, period] = columns[period]
            plain = unset
        if np.isnan(doses).any():
            lacking = treatment.periods[np.isnan(doses).any(axis=0).argmax()]
            raise E2BError(
                f"Give a dose for period {lacking} too, or one under {shown(curve.name)} for all "
                "the periods that have none. To leave doses as they were, ask policy()."
            )
        modifiers = [np.broadcast_to(columns.get(name, unset), count) for name in list(by_name)[1:]]
        return cls(doses, np.reshape(modifiers, (-1, count)).T, plain)

    def take(self, rows: Array) -> "Histories":
        """Select or repeat histories."""
        return Histories(self.doses[rows], self.modifiers[rows], self.plain[rows])

    def labels(self, fit: Fit) -> list[Any]:
        """Return each one's plain dose, or else its doses."""
        member = fit.treatment.each[0]
        return [
            tuple(member.values(doses)) if np.isnan(plain) else member.values(np.array([plain]))[0]
            for doses, plain in zip(self.doses, self.plain)
        ]


def paired_histories(high: Histories, low: Histories) -> tuple[Histories, Histories]:
    """Give two sets one length. A modifier that only one has holds for both."""
    count = max(len(high.doses), len(low.doses))
    if {len(high.doses), len(low.doses)} - {1, count}:
        raise E2BError("Give a1 and a0 the same number of doses, or one of them a single dose.")
    high, low = (side.take(np.arange(count) % len(side.doses)) for side in (high, low))
    return (
        replace(high, modifiers=np.where(np.isnan(high.modifiers), low.modifiers, high.modifiers)),
        replace(low, modifiers=np.where(np.isnan(low.modifiers), high.modifiers, low.modifiers)),
    )


def usual_pair(fit: Fit) -> tuple[list[Any], list[Any]]:
    """Return each level and the reference level, or the quartiles of the units' mean doses."""
    member = fit.treatment.each[0]
    high, low = member.main_contrast(mean_doses(fit))
    return member.values(high), member.values(low)


def usual_doses(fit: Fit) -> list[Any]:
    """Return all the doses of those, in order."""
    member = fit.treatment.each[0]
    return member.values(np.unique(member.main_contrast(mean_doses(fit))))


def mean_doses(fit: Fit) -> Array:
    """Return each unit's mean dose while it was seen, from when doses first differ."""
    means = []
    for sample in (group.sample for group in fit.groups):
        periods = np.arange(sample.dose.shape[1])
        there = (periods < sample.units.measured.seen[:, None]) & (
            periods >= len(fit.treatment.fixed)
        )
        means.append(
            (np.sum(sample.dose * there, axis=1) / there.sum(axis=1).clip(1))[there.any(1)]
        )
    return np.concatenate(means)
