"""A long table's rows, sorted by unit and time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import merged
from e2bstats.errors import DataError, counted, shown
from e2bstats.formula.levels import Level, plain_levels
from e2bstats.reading.long.periods import Times
from e2bstats.reading.taking.records import Records

_GLANCE = 1000  # rows that are looked at first, only for speed


@dataclass(frozen=True)
class LongRows:
    """A long table's `rows`, sorted by unit and time.

    Each has the number of its `unit` (n), and the position of its `visit` (n) among the `times`.
    Rows after the last of those have a position beyond it. `too_late` (n) marks those after the
    end of the last period, from which nothing is read.
    """

    rows: Records
    unit: Array
    visit: Array
    times: tuple[Level, ...]
    too_late: Array

    @cached_property
    def starts(self) -> Array:
        """The position of each unit's first row."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @property
    def last_visit(self) -> Array:
        """The position of each unit's last visit."""
        return np.maximum.reduceat(self.visit, self.starts)

    def refuse(self, bad: Array, what: str, remedy: str) -> None:
        """Raise if any row is `bad`, and name its unit and period."""
        if bad.any():
            at = np.flatnonzero(bad)[self.visit[bad].argmin()]
            name = plain_levels([self.rows.arguments["unit"][at]])[0]
            period = self.times[min(self.visit[at], len(self.times) - 1)]
            raise DataError(
                f"{what} in {counted(len(set(self.unit[bad])), 'unit')}, first where "
                f"{shown(self.rows.names['unit'])} is {shown(name)}, at period {period}. {remedy}"
            )

    def first_known(self, values: Any) -> tuple[Array, Array]:
        """Return the row (units) of each unit's first value or −1, and mark rows with another."""
        codes, distinct = pd.factorize(values)
        if values.dtype == float:
            codes = np.append(pd.factorize(merged(distinct))[0], -1)[codes]
        codes[self.too_late] = -1
        known = np.flatnonzero(codes >= 0)[::-1]
        first = np.full(self.unit[-1] + 1, -1)
        first[self.unit[known]] = known
        return first, (codes >= 0) & (codes != codes[first][self.unit])

    def clearly_changes(self, values: Any) -> bool:
        """Tell quickly if numbers differ by more than rounding between some unit's visits."""
        if values.dtype != float:
            return False
        follows = (np.diff(self.unit[:_GLANCE]) == 0) & (self.visit[1:_GLANCE] < len(self.times))
        head = values[:_GLANCE]
        return bool(np.any(follows & (np.abs(np.diff(head)) > 1e-4 * np.abs(head[1:]))))

    def constant(self, values: Any, what: str, remedy: str) -> Array:
        """Return the row (units) that holds the one value of each unit, or −1."""
        first, differs = self.first_known(values)
        self.refuse(differs, f"{what} differs between rows", remedy)
        return first

    def last_known(self, values: Any) -> Array:
        """Return the row (units, times) with each visit's last value, or −1."""
        gaps = pd.isna(values)
        return self._last_of(~gaps) if gaps.any() else self.last_rows.copy()

    @cached_property
    def last_rows(self) -> Array:
        """The last row (units, times) of each visit, or −1."""
        return self._last_of(np.ones(len(self.unit), bool))

    def _last_of(self, marked: Array) -> Array:
        rows = np.flatnonzero(marked & (self.visit < len(self.times)))
        grid = np.full((self.unit[-1] + 1, len(self.times)), -1)
        grid[self.unit[rows], self.visit[rows]] = rows
        return grid

    def at(self, positions: Array) -> "LongRows":
        """Select or repeat rows. Every unit must keep one."""
        return LongRows(
            self.rows.at(positions),
            self.unit[positions],
            self.visit[positions],
            self.times,
            self.too_late[positions],
        )


def sorted_rows(rows: Records, time: pd.Series) -> tuple[LongRows, Times]:
    """Sort the rows that hold anything. Each distinct time is a visit."""
    units = rows.arguments["unit"].codes
    times = Times.of(time, units)
    blank = [units < 0, times.codes < 0, *(pd.isna(values) for values in rows.columns.values())]
    used = ~np.all(blank, axis=0)  # spreadsheets often end in empty rows
    for name, gaps in zip((rows.names["unit"], times.column), blank):
        rows.refuse(
            gaps & used, f"Column {shown(name)} is missing", "Fill it in, or remove those rows."
        )
    if not used.any():
        raise DataError("The data has no rows.")
    order = np.argsort(units.astype(int) * len(times.names) + times.codes, kind="stable")
    order = order[used[order]]
    times = replace(times, codes=times.codes[order])
    unit = pd.factorize(units[order])[0]
    long = LongRows(rows.at(order), unit, times.codes, times.names, np.zeros(len(order), bool))
    repeated = (np.diff(unit, prepend=-1) == 0) & (np.diff(long.visit, prepend=0) == 0)
    long.refuse(repeated, "A period is repeated", "Keep one row for each unit and period.")
    return long, times


def in_periods(long: LongRows, times: Times, periods: Any, reach: float) -> LongRows:
    """Group the visits into `periods`, if there are any. A row may `reach` so many later ones."""
    if periods is None:
        return long
    visit, names = times.grouped(periods)
    filled = np.flatnonzero(np.bincount(visit))
    for period in range(len(names)):
        if not np.any((filled <= period) & (filled >= period - reach)):
            since = f" and after {names[period - 1]}" if period else ""
            raise DataError(
                f"No row has {shown(times.column)} at or before {names[period]}{since}, so the "
                "period that starts then has no values. Leave that time out of periods."
            )
    return replace(long, visit=visit, times=names, too_late=visit > len(names))
