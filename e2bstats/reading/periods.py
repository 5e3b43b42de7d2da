"""Stage 2 for a long table: a row for each unit and period becomes a unit with a history."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats._util.numbers import merged
from e2bstats.errors import DataError, counted, listing, shown, tally
from e2bstats.formula.histories import period_names
from e2bstats.formula.levels import Level, plain_levels
from e2bstats.formula.parse import LeftSide, treatments_of
from e2bstats.formula.parts import Part
from e2bstats.reading.selecting import NOT_IN_SUBSET, Selection, select
from e2bstats.reading.taking.records import Records

FIRST_INCOMPLETE = "incomplete first period"


def read_periods(time: pd.Series) -> tuple[Array, tuple[Level, ...]]:
    """Return each row's position of period, or −1 for a gap, and the periods in their order."""
    if not getattr(time.dtype, "ordered", False) and time.dtype.kind == "O":
        time = _ordered(time)
    codes, periods = pd.factorize(time, sort=True)
    if isinstance(periods, pd.DatetimeIndex) and (periods == periods.normalize()).all():
        return codes, tuple(periods.strftime("%Y-%m-%d"))
    levels = plain_levels(periods)
    return codes, tuple(int(v) if isinstance(v, float) and v % 1 == 0 else v for v in levels)


def _ordered(time: pd.Series) -> pd.Series:
    if isinstance(time.dtype, pd.PeriodDtype):
        return time
    for convert in (pd.to_numeric, lambda values: pd.to_datetime(values, format="ISO8601")):
        with suppress(ValueError, TypeError):
            return pd.Series(convert(time.astype(object)))
    raise DataError(
        f"The periods in {shown(time.name)} ({listing(time.dropna().unique(), 3)}) have no order. "
        "Give numbers, dates, or pd.Categorical(..., categories=[...], ordered=True)."
    )


@dataclass(frozen=True)
class Histories:
    """A long table's `rows`, each with the positions of its `unit` and its `period`.

    `grid` (units, periods) holds the positions of rows, or −1 once a unit has left.
    """

    rows: Records
    unit: Array
    period: Array
    periods: tuple[Level, ...]
    grid: Array

    @classmethod
    def of(cls, rows: Records, time: pd.Series) -> "Histories":
        """Lay the rows out. Every unit must begin in the first period, and skip none."""
        period, periods = read_periods(time)
        codes = rows.arguments["unit"].codes
        for name, gaps in ((rows.names["unit"], codes < 0), (time.name, period < 0)):
            rows.refuse(
                gaps, f"Column {shown(name)} is missing", "Fill it in, or remove those rows."
            )
        unit = pd.factorize(codes)[0]
        if not len(unit):
            raise DataError("The data has no rows.")
        found = cls(rows, unit, period, periods, np.empty(0))
        repeated = pd.Series(unit * len(periods) + period).duplicated().to_numpy()
        found.refuse(repeated, "A period is repeated", "Keep one row for each unit and period.")
        start = pd.Series(period).groupby(unit).transform("min").to_numpy()
        found.refuse(
            (start > 0) & (period == start),
            f"Follow-up starts after the first period, {periods[0]},",
            "Leave those units out, or count each unit's periods from its own start.",
        )
        found.refuse(
            period >= pd.Series(period).groupby(unit).rank().to_numpy(),
            "The previous period is skipped",
            "Add that one's row, with missing values if need be, or remove the rows after it.",
        )
        grid = np.full((unit.max() + 1, len(periods)), -1)
        grid[unit, period] = np.arange(len(unit))
        order = np.argsort(grid[:, 0])
        return replace(found, unit=np.argsort(order)[unit], grid=grid[order])

    def refuse(self, bad: Array, what: str, remedy: str) -> None:
        """Raise if any row is `bad`, and name its unit and period."""
        if bad.any():
            at = np.flatnonzero(bad)[self.period[bad].argmin()]
            name = plain_levels([self.rows.arguments["unit"][at]])[0]
            raise DataError(
                f"{what} in {counted(len(set(self.unit[bad])), 'unit')}, first where "
                f"{shown(self.rows.names['unit'])} is {shown(name)}, at period "
                f"{self.periods[self.period[at]]}. {remedy}"
            )

    def first_known(self, values: Any) -> tuple[Array, Array]:
        """Return the row (units) of each unit's first value, and mark the rows with another."""
        codes = pd.factorize(merged(values) if values.dtype == float else values)[0]
        known = (self.grid >= 0) & (codes[self.grid] >= 0)
        rows = self.grid[np.arange(len(known)), known.argmax(axis=1)]
        return rows, (codes >= 0) & (codes != codes[rows][self.unit])

    def constant(self, values: Any, what: str, remedy: str) -> Any:
        """Return the one value of each unit."""
        rows, other = self.first_known(values)
        self.refuse(other, f"{what} differs between rows", remedy)
        return values[rows]

    @property
    def later_rows(self) -> Array:
        """As `Spells.later_rows`."""
        later = np.flatnonzero(self.period > 0)
        return np.array([later, self.grid[self.unit[later], 0]])


@dataclass(frozen=True)
class Followed:
    """The `chosen` units, and of everyone among them the rows that can be used.

    `grid` (everyone, periods) holds positions in `rows`, or −1. `changing` names the confounders
    that differ between some unit's rows.
    """

    chosen: Selection
    rows: Records
    grid: Array
    changing: tuple[str, ...]


def follow(histories: Histories, formula: tuple[LeftSide, Part, Part], missing: str) -> Followed:
    """Stage 3: follow each unit until its first incomplete row. With one, it has no outcome."""
    left, curve, confounders = formula
    rows = histories.rows
    grid = histories.grid
    (dose,) = treatments_of(curve, confounders)
    columns = dict(rows.columns)
    changing = []
    for name in confounders.columns:
        first, other = histories.first_known(columns[name])
        if name in curve.columns:
            remedy = "A modifier must be known at baseline. Add its first value as a column."
            histories.refuse(other, f"The modifier {shown(name)} changes", remedy)
        if other.any():
            changing.append(name)
        else:
            known = ~pd.isna(columns[name])[grid[:, 0]][histories.unit]
            columns[name] = columns[name][np.where(known, first[histories.unit], rows.origin)]
    remedy = "Each unit is weighted once, for its whole history. Give all its rows one value."
    arguments = {k: histories.constant(v, k, remedy) for k, v in rows.arguments.items()}
    long = replace(
        rows,
        columns={k: columns[k] for k in (dose, *confounders.columns)},
        arguments={k: v[histories.unit] for k, v in arguments.items() if k == "subset"},
    )
    complete = select(long, missing, set(confounders.columns) - set(curve.columns))
    position = np.full(len(rows.origin) + 1, -1)
    position[complete.everyone.origin] = np.arange(len(complete.everyone.origin))
    usable = np.where(np.minimum.accumulate(position[grid], axis=1) < 0, -1, position[grid])
    remedy = (
        "It must be one value at the end of follow-up, on all of a unit's rows or on its last "
        "alone. Outcomes at every period are not supported."
    )
    what = "The outcome or exposure" if left.form == "offset" else "The outcome"
    if left.form == "offset":
        remedy += (
            " Sum counts and exposures over the periods, and list the previous period's count "
            "among the confounders."
        )
    own = {
        k: histories.constant(rows.columns[k], f"{what} {shown(k)}", remedy) for k in left.columns
    }
    short = usable[:, -1] < 0
    ended = ~np.any([pd.isna(values) for values in own.values()], axis=0)
    for text in _cut_short(usable, grid, ended, complete.dropped):
        note(text)
    own = {name: _without(values, short) for name, values in own.items()}
    used = np.where(usable < 0, usable[:, :1], usable)  # unseen doses are never looked at
    own |= {k: complete.everyone.columns[k][used[:, 0]] for k in curve.columns if k != dose}
    doses = complete.everyone.columns[dose]
    own |= {name: doses[at] for name, at in zip(period_names(dose, histories.periods), used.T)}
    units = replace(rows, columns=own, arguments=arguments, origin=grid[:, 0])
    chosen = select(units.at(usable[:, 0] >= 0), missing, (), left.columns)
    outside = int(np.sum(arguments.get("subset", 1) == 0))
    unused = {NOT_IN_SUBSET: outside, FIRST_INCOMPLETE: int(np.sum(usable[:, 0] < 0)) - outside}
    chosen = replace(chosen, dropped={k: n for k, n in unused.items() if n} | chosen.dropped)
    usable = usable[np.searchsorted(grid[:, 0], chosen.everyone.origin)]
    kept = np.sort(usable[usable >= 0])
    grid = np.where(usable < 0, -1, np.searchsorted(kept, usable))
    return Followed(chosen, complete.everyone.at(kept), grid, tuple(changing))


def _without(values: Any, gaps: Array) -> Any:
    values = values.copy() if values.dtype.kind != "b" else pd.Categorical(values)
    values[gaps] = np.nan
    return values


def _cut_short(usable: Array, grid: Array, ended: Array, causes: dict[str, int]) -> list[str]:
    """Point out units that are taken to have left, though the table goes on for them."""
    notes = []
    began = usable[:, 0] >= 0
    causes = {cause: count for cause, count in causes.items() if cause != NOT_IN_SUBSET}
    if cut := np.sum(began & ((usable < 0) & (grid >= 0)).any(axis=1)):
        notes.append(
            f"{counted(cut, 'unit')} had an incomplete row ({tally(causes)}), and count as having "
            "left before it. That is unbiased if the gaps depend only on what was recorded earlier."
        )
    if early := np.sum(began & ended & (grid[:, -1] < 0)):
        notes.append(
            f"{counted(early, 'unit')} had an outcome but no row for the last period. They count "
            "as having left, and their outcome was not used. If it ended their follow-up, as death "
            "does, the estimate is biased, and adding rows for them would create immortal-time "
            "bias. Fit Surv(time, event) to each unit's treatment at entry, without time=."
        )
    return notes
