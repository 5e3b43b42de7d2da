"""Read when each unit's follow-up ended, and how, in terms of the periods.

An *exit* of 2.4 lies four tenths into the third period, and one of 3 at its end. A period includes
its end, and not its start.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells
from e2bstats._util.notes import note
from e2bstats._util.numbers import snapped, written
from e2bstats.errors import DataError, counted, listing, shown
from e2bstats.formula.levels import Level
from e2bstats.formula.parse import LeftSide
from e2bstats.reading.coding.outcome import Outcome, code_outcome, entry_times
from e2bstats.reading.long.periods import Times
from e2bstats.reading.long.rows import LongRows, in_periods, sorted_rows
from e2bstats.reading.request import Request
from e2bstats.reading.taking.records import Records

_AT_ONCE = 1e-9  # of the first period: the exit of those whose follow-up takes no time
_AFTER_EVENT = "Remove the rows after each unit's first event: no dose there can have caused it."


@dataclass(frozen=True)
class FollowUp:
    """Each unit's `outcome`, whose time is its exit, and the `row` (units) that it came from.

    That row is −1 for a unit without any follow-up. `ends` name the time at which each period ends.
    """

    outcome: Outcome
    row: Array
    ends: tuple[Level, ...]

    @property
    def last_visit(self) -> Array:
        """The position of the last period (units) that each unit began."""
        assert self.outcome.followup is not None
        return np.ceil(self.outcome.followup[:, 0]).astype(int) - 1


def read_follow_up(
    rows: Records, time: pd.Series, left: LeftSide, request: Request
) -> tuple[LongRows, FollowUp]:
    """Return the rows in their periods, and the follow-up, from any of the three forms of Surv."""
    if left.entry is not None:
        return _start_stop(rows, left, request)
    long, times = sorted_rows(rows, time)
    read = _event_by_row if left.second is None else _time_to_event
    follow_up = read(long, times, left, request)
    return in_periods(long, times, request.periods, request.carry_forward), follow_up


def _known(long: LongRows, left: LeftSide) -> Array:
    return ~np.any([pd.isna(long.rows.columns[name]) for name in left.columns], axis=0)


def _coded(long: LongRows, rows: Array, left: LeftSide, cause: Level | None) -> Outcome:
    """Code the outcome on some `rows`, and give the others zeros."""
    if not rows.any():
        raise DataError(f"The outcome ({listing(left.columns)}) is missing in every row.")
    taken = replace(
        long.rows, arguments={}, columns={k: long.rows.columns[k] for k in left.columns}
    )
    return code_outcome(left, taken.at(rows).unboxed(left.columns), cause).spread(rows)


def _last_rows(long: LongRows, usable: Array, ended: Array, remedy: str) -> Array:
    """Return each unit's last row before any that is not `usable`, or −1. An event must be last."""
    position = np.arange(len(long.unit))
    filled = _filled(long)
    first_event = np.minimum.reduceat(np.where(ended, position, len(position)), long.starts)
    long.refuse(filled & (position > first_event[long.unit]), "Rows follow the event", remedy)
    stop = np.minimum.reduceat(np.where(usable, len(position), position), long.starts)
    last = np.minimum(stop, np.r_[long.starts[1:], len(position)]) - 1
    cut_short = (last >= long.starts) & (np.maximum.reduceat(position * filled, long.starts) > last)
    if cut_short.any():
        note(
            f"{counted(int(cut_short.sum()), 'unit')} had a missing outcome or a break in "
            "follow-up, and count as having left before it. Their later rows and events were not "
            "used. That is unbiased if the gaps depend only on what was recorded earlier."
        )
    return np.where(last < long.starts, -1, last)


def _filled(long: LongRows) -> Array:
    """Mark the rows that hold any changing column. A panel leaves those blank after a death."""
    columns = long.rows.columns
    same_unit = np.diff(long.unit) == 0
    codes = {name: getattr(values, "codes", values) for name, values in columns.items()}
    changing = [k for k, v in codes.items() if np.any((v[1:] != v[:-1]) & same_unit)]
    return np.asarray(np.any([~pd.isna(columns[name]) for name in changing or columns], axis=0))


def _event_by_row(long: LongRows, times: Times, left: LeftSide, request: Request) -> FollowUp:
    """Surv(event): a row's period lasts until the next time that any unit has."""
    known = _known(long, left)
    outcome = _coded(long, known, left, request.cause)
    remedy = f"{_AFTER_EVENT} If all its rows say whether it ever had one, write Surv(time, event)."
    row = _last_rows(long, known, outcome.ended, remedy)
    if request.periods is None:
        return _in_periods(
            outcome, row, long.visit[row] + 1.0, np.arange(len(times.names) + 1), times.names
        )
    values, edges, names = times.edges(request.periods)
    return _in_periods(outcome, row, long.visit[row] + 1.0, values.searchsorted(edges), names[1:])


def _time_to_event(long: LongRows, times: Times, left: LeftSide, request: Request) -> FollowUp:
    """Surv(time, event), with one time and one event for all of a unit's rows."""
    remedy = (
        "In Surv(time, event) it is one value for the unit. If each row says whether the event "
        "came in its period, write Surv(event)."
    )
    columns = long.rows.columns
    sources = {
        k: long.constant(columns[k], f"The outcome {shown(k)}", remedy) for k in left.columns
    }
    known = np.min(list(sources.values()), axis=0) >= 0
    units = long.at(long.starts)
    first_values = {name: columns[name][at] for name, at in sources.items()}
    units = replace(units, rows=replace(units.rows, columns=first_values))
    outcome = _coded(units, known, left, request.cause)
    values, edges, names = _numeric_edges(times, request.periods, outcome.unit)
    assert outcome.followup is not None
    exit_ = snapped(outcome.followup[:, 0], np.r_[edges, values])
    since_exit = np.where(known[long.unit], values[long.visit] - exit_[long.unit], -1)
    filled = _filled(long)
    long.refuse(
        filled & (since_exit > 0),
        f"Rows follow the event, or the end of follow-up in {shown(outcome.unit)},",
        f"Remove them, and check that {shown(times.column)} is on the same scale.",
    )
    if np.sum(filled & (since_exit == 0) & outcome.ended[long.unit]) > outcome.ended.sum() / 2:
        raise DataError(
            f"Most events come at the very {shown(times.column)} of their unit's last row, which "
            f"so has no follow-up. If {shown(outcome.unit)} numbers the period of the event, add "
            "one period to it. If those rows only record the event, remove them."
        )
    follow_up = _in_periods(
        outcome, np.where(known, np.arange(len(known)), -1), exit_, edges, names[1:]
    )
    return replace(follow_up, row=np.where(follow_up.row < 0, -1, sources[left.first.columns[0]]))


def _numeric_edges(times: Times, periods: Any, unit: str) -> tuple[Array, Array, tuple[Level, ...]]:
    """Return the distinct times and the periods' edges as numbers, and the edges' names."""
    if times.values is None or times.values.dtype.kind != "f":
        raise DataError(
            f"The follow-up time {shown(unit)} is a number, and {shown(times.column)} "
            f"({listing(times.names, 3)}) is not. Give both on one scale, such as days since entry."
        )
    if periods is None:
        raise DataError(
            f"To place each {shown(unit)} in a period, list the times at which the periods begin, "
            f"and the last one's end, as periods=. Those of {shown(times.column)} run from "
            f"{times.names[0]} to {times.names[-1]}."
        )
    values, edges, names = times.edges(periods)
    return values.to_numpy(), edges.to_numpy(float), names


def _start_stop(rows: Records, left: LeftSide, request: Request) -> tuple[LongRows, FollowUp]:
    """Surv(start, stop, event): a row's values hold from its start until its stop."""
    long, times = sorted_rows(rows, entry_times(left, rows))
    known = _known(long, left)
    outcome = _coded(long, known, left, request.cause)
    assert outcome.followup is not None and times.values is not None
    periods = request.periods
    if periods is None and len(times.names) == np.bincount(long.unit).max():  # a common grid
        periods = [*times.names, outcome.followup[:, 0].max()]
    values, edges, names = _numeric_edges(times, periods, outcome.unit)
    start = values[long.visit]
    stop = snapped(outcome.followup[:, 0], np.r_[edges, values])
    follows = np.r_[False, (np.diff(long.unit) == 0) & known[:-1]]
    gap = np.where(follows, start - np.roll(stop, 1), 0)
    long.refuse(gap < 0, "Times overlap between the rows", "Remove or shorten those rows.")
    row = _last_rows(long, known & (gap == 0), outcome.ended, _AFTER_EVENT)
    follow_up = _in_periods(outcome, row, stop[row], edges, names[1:])
    long = in_periods(long, times, periods, np.inf)

    # Split each row at the periods' starts. A unit's first row stays in any case.
    begun = np.minimum(np.searchsorted(edges, stop), follow_up.last_visit[long.unit] + 1)
    covered = np.where(np.arange(len(start)) <= row[long.unit], begun - long.visit, 0).clip(0)
    covered[long.starts[np.add.reduceat(covered, long.starts) == 0]] = 1
    check_cells("The periods of all units", int(covered.sum()), 1, "Use fewer periods.")
    _note_changes_within(long, known & (start > edges[0]) & ~np.isin(start, edges), covered)
    source = np.repeat(np.arange(len(start)), covered)
    split = long.at(source)
    later = np.arange(len(source)) - np.searchsorted(source, source)
    row = np.where(follow_up.row < 0, -1, split.starts)
    return replace(split, visit=split.visit + later), replace(follow_up, row=row)


def _note_changes_within(long: LongRows, inside: Array, covered: Array) -> None:
    """Count the rows that begin `inside` a period, and those that so cover the start of none."""
    if count := int(np.sum(inside & (long.visit <= len(long.times)))):
        unused = int(np.sum(inside & (long.visit <= len(long.times)) & (covered == 0)))
        note(
            f"{counted(count, 'row')} begin within a period, and their values count from the next "
            f"one; {unused:,} of them end before it. Shorter periods blur an effect less.",
            None,
        )


def _in_periods(
    outcome: Outcome, row: Array, time: Array, edges: Array, ends: tuple[Level, ...]
) -> FollowUp:
    """Place each unit's exit `time` (units) among the `edges`. Its outcome is in its `row`."""
    period = np.clip(np.searchsorted(edges, time) - 1, 0, len(edges) - 2)
    share = (time - edges[period]) / np.maximum(np.diff(edges)[period], 1e-300)
    too_early = (row >= 0) & (time <= edges[0]) & (time > 0)
    if too_early.any():
        note(
            f"{counted(int(too_early.sum()), 'unit')} left by {written(edges[0])}, before the "
            "first period, and were dropped.",
            None,
        )
    row = np.where(too_early, -1, row)
    exit_ = np.where(row < 0, 1, period + share.clip(_AT_ONCE, 1))
    return FollowUp(outcome.take(row).until(exit_, share <= 1), row, ends)
