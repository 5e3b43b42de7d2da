"""Turn a long table's rows into a row for each unit and visit, on a schedule that all share."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells
from e2bstats._util.notes import note
from e2bstats._util.numbers import merged
from e2bstats.errors import DataError, counted, listing, shown, tally
from e2bstats.formula.levels import Level, plain_levels
from e2bstats.formula.parse import Formula, LeftSide, treatments_of
from e2bstats.reading.long.periods import Times
from e2bstats.reading.taking.records import Records, Schedule

_IRREGULAR = "If visits come at irregular times, group them with periods=."


@dataclass(frozen=True)
class _Long:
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

    @property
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
        codes = pd.factorize(merged(values) if values.dtype == float else values)[0]
        codes[self.too_late] = -1
        known = np.flatnonzero(codes >= 0)[::-1]
        first = np.full(self.unit[-1] + 1, -1)
        first[self.unit[known]] = known
        return first, (codes >= 0) & (codes != codes[first][self.unit])

    def constant(self, values: Any, what: str, remedy: str) -> Array:
        """Return the row (units) that holds the one value of each unit, or −1."""
        first, differs = self.first_known(values)
        self.refuse(differs, f"{what} differs between rows", remedy)
        return first

    def last_known(self, values: Any) -> Array:
        """Return the row (units, times) with each visit's last value, or −1."""
        known = np.flatnonzero(~pd.isna(values) & (self.visit < len(self.times)))
        grid = np.full((self.unit[-1] + 1, len(self.times)), -1)
        grid[self.unit[known], self.visit[known]] = known
        return grid


def form_visits(
    rows: Records, time: pd.Series, formula: Formula, periods: Any, carry_forward: int
) -> tuple[Records, Array]:
    """Return each unit's visits until its last, and `Design.later_rows`.

    What belongs to the whole unit stands in all of them: its outcome, arguments and baseline
    confounders. A visit that was missed has gaps.
    """
    left, curve, confounders = formula
    treatments = treatments_of(curve, confounders)
    long = _sorted(rows, time, periods)
    _check_follow_up(long, may_skip=periods is not None or carry_forward > 0)
    long, lead = _with_doses(long, treatments[0], carry_forward)
    shape = long.unit[-1] + 1, len(long.times)
    attended = np.arange(shape[1]) <= np.maximum(long.last_visit, lead)[:, None]

    # For each column, the row (units, times) that supplies each visit's value.
    sources = {name: long.last_known(long.rows.columns[name]) for name in treatments}
    for name in treatments:  # visits before the first dose need none
        sources[name][:, :lead] = sources[name][:, [lead]]
    baseline = _baseline_rows(long, formula, lead)
    changing = [name for name in confounders.columns if name not in baseline]
    sources |= {name: long.last_known(long.rows.columns[name]) for name in changing}
    _check_measured_first(sources, treatments[0], changing, lead)
    unmeasured = {name: sources[name].max(axis=0) < 0 for name in changing}
    sources = _carried_forward(sources, attended, carry_forward)
    _fill_unmeasured(sources, unmeasured, long.times, lead)
    for name, source in (baseline | _outcome_rows(long, left)).items():
        sources[name] = np.broadcast_to(source[:, None], shape)

    # A unit stands at the row of its first dose, and the units keep the order of those rows.
    dosed = sources[treatments[0]][:, lead]
    home = np.where(dosed < 0, long.starts, dosed)
    order = np.argsort(long.rows.origin[home])
    position, visit = np.nonzero(attended[order])
    unit = order[position]
    row = long.last_known(long.unit)[unit, visit]
    remedy = "Each unit is weighted once, for its whole history. Give all its rows one value."
    visits = replace(
        long.rows,
        columns={k: _at(long.rows.columns[k], at[unit, visit]) for k, at in sources.items()},
        arguments={
            key: _at(values, long.constant(values, key, remedy)[unit])
            for key, values in long.rows.arguments.items()
        },
        origin=long.rows.origin[np.where((visit == 0) | (row < 0), home[unit], row)],
        visit=visit if shape[1] > 1 else None,
        schedule=Schedule(long.times, lead, tuple(changing)),
    )
    later = np.flatnonzero(home[long.unit] != np.arange(len(long.unit)))
    later = later[np.argsort(long.rows.origin[later])]
    return visits, long.rows.origin[np.array([later, home[long.unit[later]]])]


def _sorted(rows: Records, time: pd.Series, periods: Any) -> _Long:
    """Sort the rows that hold anything, and find each one's visit."""
    units = rows.arguments["unit"].codes
    times = Times.of(time.iloc[rows.origin], units)
    blank = [units < 0, times.codes < 0, *(pd.isna(values) for values in rows.columns.values())]
    used = ~np.all(blank, axis=0)  # spreadsheets often end in empty rows
    for name, gaps in zip((rows.names["unit"], times.column), blank):
        rows.refuse(
            gaps & used, f"Column {shown(name)} is missing", "Fill it in, or remove those rows."
        )
    if not used.any():
        raise DataError("The data has no rows.")
    order = np.lexsort([times.codes, units])
    order = order[used[order]]
    at_times = _Long(
        rows.at(order),
        pd.factorize(units[order])[0],
        times.codes[order],
        times.names,
        np.zeros(len(order), bool),
    )
    repeated = (np.diff(at_times.unit, prepend=-1) == 0) & (np.diff(at_times.visit, prepend=0) == 0)
    at_times.refuse(repeated, "A period is repeated", "Keep one row for each unit and period.")
    if periods is None:
        return at_times
    visit, names = times.grouped(periods)
    for empty in sorted(set(range(len(names))) - set(visit[order].tolist()))[:1]:
        since = f" and after {names[empty - 1]}" if empty else ""
        raise DataError(
            f"No row has {shown(times.column)} at or before {names[empty]}{since}, so the period "
            "that starts then has no values. Leave that time out of periods."
        )
    return replace(at_times, visit=visit[order], times=names, too_late=visit[order] > len(names))


def _check_follow_up(long: _Long, may_skip: bool) -> None:
    """Every unit must begin at the first visit, and skip none unless it `may_skip`."""
    is_first = np.diff(long.unit, prepend=-1) > 0
    long.refuse(
        is_first & (long.visit > 0),
        f"Follow-up starts after the first period, {long.times[0]},",
        "Leave those units out with subset=, or count each unit's periods from its own start. "
        + _IRREGULAR,
    )
    if not may_skip:
        long.refuse(
            np.diff(long.visit, prepend=0) > 1,
            "The previous period is skipped",
            "Remove the rows after the gap; or if the dose stays as it was at a missed visit, pass "
            f"carry_forward=1. {_IRREGULAR}",
        )
    check_cells("The visits of all units", int(is_first.sum()), len(long.times), _IRREGULAR)


def _with_doses(long: _Long, treatment: str, carry_forward: int) -> tuple[_Long, int]:
    """Leave out the visits after the last with any dose, and count those before the first."""
    dosed = np.flatnonzero((long.last_known(long.rows.columns[treatment]) >= 0).any(axis=0))
    if not len(dosed):
        raise DataError(f"The treatment {shown(treatment)} is missing in every period.")
    for gap in dosed[:-1][np.diff(dosed) > 1 + carry_forward][:1]:
        raise DataError(
            f"No unit has a dose of {shown(treatment)} at period {long.times[gap + 1]}. If the "
            f"last dose went on, pass carry_forward={np.diff(dosed).max() - 1}; if none was given, "
            "fill that in."
        )
    if before := long.times[: dosed[0]]:
        words = "What was measured then counts as baseline confounders"
        note(f"No unit has a dose of {shown(treatment)} at {listing(before)}. {words}.", None)
    if after := long.times[dosed[-1] + 1 :]:
        words = "Only the outcome is read there"
        note(f"No unit has a dose of {shown(treatment)} at {listing(after)}. {words}.", None)
    return replace(long, times=long.times[: dosed[-1] + 1]), int(dosed[0])


def _baseline_rows(long: _Long, formula: Formula, lead: int) -> dict[str, Array]:
    """Return the row (units) of each confounder that never changes, if known by the first dose."""
    _, curve, confounders = formula
    found = {}
    for name in confounders.columns:
        first, differs = long.first_known(long.rows.columns[name])
        differs &= long.visit < len(long.times)
        in_time = (first >= 0) & (long.visit[first] <= lead)
        if name in curve.columns:
            remedy = "A modifier must be known at baseline. Add its first value as a column."
            long.refuse(differs, f"The modifier {shown(name)} changes", remedy)
        if name in curve.columns or (in_time.any() and not differs.any()):
            found[name] = np.where(in_time, first, -1)
    return found


def _check_measured_first(
    sources: dict[str, Array], treatment: str, confounders: list[str], lead: int
) -> None:
    """Point out confounders that a period takes from a later row than its dose."""
    dose = sources[treatment][:, lead:]
    late = {name: np.sum((sources[name][:, lead:] > dose) & (dose >= 0)) for name in confounders}
    if counts := {name: int(count) for name, count in late.items() if count}:
        note(
            f"Some periods take a confounder from a later row than their dose ({tally(counts)}). "
            "The dose may have changed it, and balancing it then removes part of the effect. Leave "
            f"out the rows that lack {shown(treatment)}, unless it was set anew at them: then fill "
            "it in."
        )


def _carried_forward(sources: dict[str, Array], attended: Array, most: int) -> dict[str, Array]:
    """Fill each gap in the `sources` (units, times) from up to `most` visits before it."""
    if not most:
        return sources
    visits = np.arange(attended.shape[1])
    carried = {}
    counts = {}
    for name, source in sources.items():
        last = np.maximum.accumulate(np.where(source < 0, 0, visits), axis=1)
        carried[name] = np.where(visits - last <= most, np.take_along_axis(source, last, 1), -1)
        if count := int(np.sum(attended & (carried[name] != source))):
            counts[name] = count
    if counts:
        note(
            f"carry_forward filled values from earlier visits ({tally(counts)}). That assumes "
            "that those doses stayed as they were, and that no dose was set by a missing value. "
            "Even then, stale confounders leave some bias if many are filled."
        )
    return carried


def _fill_unmeasured(
    sources: dict[str, Array], unmeasured: dict[str, Array], times: tuple[Level, ...], lead: int
) -> None:
    """Give all units one value at the visits where a confounder is `unmeasured` (times) in all.

    A constant adjusts for nothing, and ends nobody's follow-up. A lag's first visit is like that.
    """
    for name, visits in unmeasured.items():
        if visits.all():
            raise DataError(
                f"Column {shown(name)} is missing in every period. Remove it from the formula."
            )
        if visits.any():
            sources[name][:, visits] = sources[name].max()
            when = listing(time for time, blank in zip(times, visits) if blank)
            words = f"{shown(name)} is missing for all units at {when}, and was left out there."
            if visits[lead + 1 :].any() or (visits[lead] and np.sum(~visits) == 1):
                note(f"{words} If it bore on the doses then, that leaves confounding: fill it in.")
            else:  # as a lag is, or a column that the visits before any dose did not record
                note(words, None)


def _outcome_rows(long: _Long, left: LeftSide) -> dict[str, Array]:
    """Return the row (units) that holds each column of the outcome."""
    what = "The outcome or exposure" if left.form == "offset" else "The outcome"
    remedy = (
        "It must be one value at the end of follow-up, on all of a unit's rows or on its last "
        "alone. Outcomes at every period are not supported."
    )
    if left.form == "offset":
        remedy += (
            " Sum counts and exposures over the periods, and list the previous period's count "
            "among the confounders."
        )
    columns = long.rows.columns
    rows = {k: long.constant(columns[k], f"{what} {shown(k)}", remedy) for k in left.columns}
    _check_outcome_is_final(long, left.first.columns, np.min(list(rows.values()), axis=0) >= 0)
    return rows


def _check_outcome_is_final(long: _Long, names: Collection[str], has_outcome: Array) -> None:
    """Point out the units whose outcome may come from before the last dose, or too late."""
    last = len(long.times) - 1
    finished = long.last_visit >= last
    known = np.any([~pd.isna(long.rows.columns[name]) for name in names], axis=0)
    if late := np.sum(~has_outcome & np.logical_or.reduceat(known & long.too_late, long.starts)):
        note(
            f"In {counted(late, 'unit')} the outcome was recorded only after the end of periods, "
            "so it counts as missing. To use it, move that end."
        )
    if early := np.sum(has_outcome & ~finished):
        note(
            f"{counted(early, 'unit')} had an outcome but no row for the last period. They count "
            "as having left, and their outcome was not used. If it ended their follow-up, as death "
            "does, the estimate is biased, and adding rows for them would create immortal-time "
            "bias. Fit Surv(time, event) to each unit's treatment at entry, without time=."
        )
    recorded = np.maximum.reduceat(np.where(known, long.visit, -1), long.starts)
    if early := np.sum(has_outcome & finished & (recorded < last)):
        note(
            f"In {counted(early, 'unit')} the outcome stands only on rows before the last period, "
            f"{long.times[-1]}. It was taken for the final one. If it was measured then, later "
            "doses cannot have caused it, and the estimate is wrong: leave out the later periods."
        )


def _at(values: Any, rows: Array) -> Any:
    """Select rows, with a gap for −1."""
    if rows.min() >= 0:
        return values[rows]
    if values.dtype.kind == "b":
        values = pd.Categorical(values, [False, True])
    return pd.api.extensions.take(values, rows, allow_fill=True)
