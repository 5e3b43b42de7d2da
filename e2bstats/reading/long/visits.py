"""Turn a long table's rows into a row for each unit and visit, on a schedule that all share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells, too_long_for_innovations
from e2bstats._util.notes import note
from e2bstats.errors import DataError, listing, shown, tally
from e2bstats.formula.histories import has_history
from e2bstats.formula.levels import Level
from e2bstats.formula.parse import Formula, LeftSide, treatments_of
from e2bstats.formula.parts import check_comparisons
from e2bstats.reading.coding.outcome import Outcome
from e2bstats.reading.long.follow_up import FollowUp, read_follow_up
from e2bstats.reading.long.outcomes import (
    by_period,
    final_outcome_rows,
    is_repeated,
    repeated_outcome,
)
from e2bstats.reading.long.rows import LongRows, in_periods, sorted_rows
from e2bstats.reading.request import Request
from e2bstats.reading.taking.records import Records, Schedule

_IRREGULAR = "If visits come at irregular times, group them with periods=."


@dataclass(frozen=True)
class Visits:
    """The `rows` of each unit's visits until its last, and `Design.later_rows`.

    What belongs to the whole unit stands in all of them: its arguments, its baseline confounders
    and a final outcome. A visit that was missed has gaps. If the periods are to be balanced one by
    one, their `outcome` is coded already, with an entry for each level of the units' column.
    """

    rows: Records
    later_rows: Array
    outcome: Outcome | None


def form_visits(rows: Records, time: pd.Series, formula: Formula, request: Request) -> Visits:
    """Lay the rows out by their `time`, which has an entry for each."""
    left, curve, confounders = formula
    treatments = treatments_of(curve, confounders)
    long, follow_up = _in_order(rows, time, left, request)
    _check_follow_up(long, may_skip=request.periods is not None or request.carry_forward > 0)
    every_time = long.times
    long, lead = _with_doses(long, treatments[0], request.carry_forward, follow_up)
    shape = long.unit[-1] + 1, len(long.times)
    last_visit = long.last_visit if follow_up is None else follow_up.last_visit
    attended = np.arange(shape[1]) <= np.maximum(last_visit, lead)[:, None]

    # For each column, the row (units, times) that supplies each visit's value.
    sources = {name: long.last_known(long.rows.columns[name]) for name in treatments}
    for name in treatments:  # visits before the first dose need none
        sources[name][:, :lead] = sources[name][:, [lead]]
    baseline = _baseline_rows(long, formula, lead, str(time.name))
    changing = [name for name in confounders.columns if name not in baseline]
    sources |= {name: long.last_known(long.rows.columns[name]) for name in changing}
    _check_measured_first(sources, treatments[0], changing, lead)
    missed = {name: sources[name].max(axis=0) < 0 for name in changing}
    sources = _carried_forward(sources, attended, request.carry_forward)
    visited = long.last_rows
    _fill_unmeasured(sources, missed, visited.max(axis=0) >= 0, long.times, lead)
    schedule = Schedule(long.times, lead, tuple(changing))
    if follow_up is None:
        outcome, of_unit = _measured(long, formula, schedule, every_time[shape[1] :])
        ends = schedule.periods
    else:
        outcome, of_unit = _survived(follow_up, left, schedule)
        ends = follow_up.ends[lead : shape[1]]
    for name, source in (baseline | of_unit).items():
        sources[name] = np.broadcast_to(source[:, None], shape)
    if outcome is not None:
        for part in left.parts:
            check_comparisons(part, long.rows.columns)
        units = long.rows.arguments["unit"]
        by_level = np.zeros(len(units.categories), int)
        by_level[units.codes[long.starts]] = np.arange(shape[0])
        outcome = outcome.take(by_level)
        schedule = replace(schedule, ends=ends)

    # A unit stands at the row of its first dose, and the units keep the order of those rows.
    dosed = sources[treatments[0]][:, lead]
    home = np.where(dosed < 0, long.starts, dosed)
    order = np.argsort(long.rows.origin[home])
    position, visit = np.nonzero(attended[order])
    unit = order[position]
    cell = unit * shape[1] + visit
    row = visited.take(cell)
    remedy = "Each unit is weighted once, for its whole history. Give all its rows one value."
    arguments = {}
    for key, values in long.rows.arguments.items():
        if key == "weights" and schedule.sequential:  # given for each period
            arguments[key] = _at(values, sources[treatments[0]][unit, visit])
        else:
            words = "Give all its rows one value." if schedule.sequential else remedy
            arguments[key] = _at(values, long.constant(values, key, words)[unit])
    visits = replace(
        long.rows,
        columns={k: _at(long.rows.columns[k], at.take(cell)) for k, at in sources.items()},
        arguments=arguments,
        origin=long.rows.origin[np.where((visit == 0) | (row < 0), home[unit], row)],
        visit=visit if shape[1] > 1 else None,
        source=np.where(row < 0, -1, long.rows.origin[row]),
        schedule=schedule,
    )
    homes = np.full(len(rows.index), -1)
    homes[long.rows.origin] = long.rows.origin[home[long.unit]]
    later = np.flatnonzero((homes >= 0) & (homes != np.arange(len(homes))))
    return Visits(visits, np.array([later, homes[later]]), outcome)


def _in_order(
    rows: Records, time: pd.Series, left: LeftSide, request: Request
) -> tuple[LongRows, FollowUp | None]:
    """Put the rows in their periods. A time to event that spans several is read with them."""
    if left.form == "Surv":
        several = (
            time.nunique() > 1
            if request.periods is None
            else np.asarray(request.periods, object).size > 2
        )
        if several or left.second is None:
            return read_follow_up(rows, time, left, request)
    long, times = sorted_rows(rows, time)
    return in_periods(long, times, request.periods, 0), None


def _measured(
    long: LongRows, formula: Formula, schedule: Schedule, later: tuple[Level, ...]
) -> tuple[Outcome | None, dict[str, Array]]:
    """Return an outcome for each period, or else the rows (units) of a final one's columns."""
    left, curve, _ = formula
    periods = len(schedule.periods)
    if periods > 1 and is_repeated(long, left):
        return repeated_outcome(long, left, schedule.lead, later), {}
    rows = final_outcome_rows(long, left)
    finished = (long.last_visit >= schedule.visits - 1) & (np.min([*rows.values()], axis=0) >= 0)
    too_long = too_long_for_innovations(periods, len(schedule.changing), int(finished.sum()))
    if left.form or left.second or has_history(curve) or not (too_long and finished.any()):
        return None, rows
    is_final = finished[:, None] & (np.arange(periods) == periods - 1)
    sources = {name: np.where(is_final, at[:, None], -1) for name, at in rows.items()}
    return by_period(long, left, sources), {}


def _survived(
    follow_up: FollowUp, left: LeftSide, schedule: Schedule
) -> tuple[Outcome, dict[str, Array]]:
    """Count the exits from the first dose. Also return a row that units without follow-up lack."""
    assert follow_up.outcome.followup is not None
    exit_ = follow_up.outcome.followup[:, 0] - schedule.lead
    periods = len(schedule.periods)
    outcome = follow_up.outcome.until(exit_.clip(None, periods), exit_ <= periods)
    if late := int(np.sum(follow_up.outcome.ended & ~outcome.ended & (follow_up.row >= 0))):
        note(
            f"No unit has a dose after {schedule.times[-1]}, so follow-up ends with that period, "
            f"and later events ({late:,}) were not counted. If a row's event came before its dose, "
            "move the events up by one row."
        )
    return outcome, {left.first.columns[0]: np.where(exit_ > 0, follow_up.row, -1)}


def _check_follow_up(long: LongRows, may_skip: bool) -> None:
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


def _with_doses(
    long: LongRows, treatment: str, carry_forward: int, follow_up: FollowUp | None
) -> tuple[LongRows, int]:
    """Leave out the visits after the last with any dose, and count those before the first.

    A dose may be carried beyond that visit, while some units are known to be followed.
    """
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
    if follow_up is not None:
        last = min(dosed[-1] + carry_forward, max(follow_up.last_visit.max(), dosed[0]))
        return replace(long, times=long.times[: last + 1]), int(dosed[0])
    if after := long.times[dosed[-1] + 1 :]:
        words = "Only the outcome is read there"
        note(f"No unit has a dose of {shown(treatment)} at {listing(after)}. {words}.", None)
    return replace(long, times=long.times[: dosed[-1] + 1]), int(dosed[0])


def _baseline_rows(long: LongRows, formula: Formula, lead: int, time: str) -> dict[str, Array]:
    """Return the row (units) of each confounder that never changes, if known by the first dose.

    Of the modifiers, only the `time` may change.
    """
    _, curve, confounders = formula
    found = {}
    for name in confounders.columns:
        if name not in curve.columns and long.clearly_changes(long.rows.columns[name]):
            continue
        first, differs = long.first_known(long.rows.columns[name])
        differs &= long.visit < len(long.times)
        in_time = (first >= 0) & (long.visit[first] <= lead)
        is_modifier = name in curve.columns and name != time
        if is_modifier:
            remedy = "A modifier must be known at baseline. Add its first value as a column."
            long.refuse(differs, f"The modifier {shown(name)} changes", remedy)
        if is_modifier or (in_time.any() and not differs.any()):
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
    sources: dict[str, Array],
    unmeasured: dict[str, Array],
    held: Array,
    times: tuple[Level, ...],
    lead: int,
) -> None:
    """Give all units one value at the visits where a confounder is `unmeasured` (times) in all.

    A constant adjusts for nothing, and ends nobody's follow-up. A lag's first visit is like that.
    A visit that was not `held` (times) at all has what was carried to it.
    """
    for name, visits in unmeasured.items():
        if visits.all():
            raise DataError(
                f"Column {shown(name)} is missing in every period. Remove it from the formula."
            )
        if (visits := visits & held).any():
            sources[name][:, visits] = sources[name].max()
            when = listing(time for time, blank in zip(times, visits) if blank)
            words = f"{shown(name)} is missing for all units at {when}, and was left out there."
            if visits[lead + 1 :].any() or (visits[lead] and np.sum(~visits) == 1):
                note(f"{words} If it bore on the doses then, that leaves confounding: fill it in.")
            else:  # as a lag is, or a column that the visits before any dose did not record
                note(words, None)


def _at(values: Any, rows: Array) -> Any:
    """Select rows, with a gap for −1."""
    if rows.min() >= 0:
        return values[rows]
    if values.dtype.kind == "b":
        values = pd.Categorical(values, [False, True])
    return pd.api.extensions.take(values, rows, allow_fill=True)
