"""Stage 2: form units from rows: single ones, start-stop rows that follow each other, or visits."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note, noting
from e2bstats.errors import DataError, counted, listing, shown
from e2bstats.formula.levels import Level, plain_levels
from e2bstats.formula.parse import Formula, LeftSide, treatments_of
from e2bstats.reading.coding.outcome import Outcome, code_outcome
from e2bstats.reading.long.visits import form_visits
from e2bstats.reading.request import Request
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records

LATER_ROWS = "later rows of a unit"
_CONTINUED = 0.1  # of the rows, beyond those that match by chance
_FEW_LATE = 20  # rows, which could all match by chance
_MOSTLY = 0.9  # below 1, so that a few faulty rows do not hide a pattern
_MOST_TRIED = 5  # confounders, so that the check stays quick


@dataclass(frozen=True)
class UnitRows:
    """The `rows` that make up the units.

    Where start-stop rows were joined by the column `key`, each (n) has the positions of its unit's
    `first` and `last`. A unit is weighted once, on the values at its `baseline`: its first row, or
    an earlier unit's if it is a further stretch of the same person. `later_rows` is as in `Design`,
    and `by_period` as the outcome of `Visits`.
    """

    rows: Records
    later_rows: Array | None = None
    key: str = ""
    first: Array = field(default_factory=lambda: np.empty(0, int))
    last: Array = field(default_factory=lambda: np.empty(0, int))
    baseline: Array = field(default_factory=lambda: np.empty(0, int))
    by_period: Outcome | None = None

    def visits(self, outcome: Collection[str] = ()) -> Records:
        """Return the rows; of joined ones the baseline, with any gap in their `outcome`."""
        if not self.key:
            return self.rows
        positions = np.arange(len(self.first))
        firsts = np.flatnonzero(self.first == positions)
        units = replace(self.rows.at(self.baseline[firsts]), origin=self.rows.origin[firsts])
        columns = dict(units.columns)
        for name in outcome:
            source = positions.copy()
            gaps = pd.isna(self.rows.columns[name])
            source[self.first[gaps]] = np.flatnonzero(gaps)
            columns[name] = self.rows.columns[name][source[firsts]]
        return replace(units, columns=columns)

    def outcome(self, left: LeftSide, chosen: Selection, cause: Level | None) -> Outcome:
        """Code the outcome of the analysed units, from all their rows."""
        analysed = chosen.analysed
        if self.by_period is not None:
            seen = chosen.seen - analysed.schedule.lead
            return self.by_period.take(analysed.arguments["unit"].codes).while_seen(seen)
        if not self.key:
            return code_outcome(left, analysed, cause)
        firsts = np.searchsorted(self.rows.origin, analysed.origin)
        used = np.flatnonzero(np.isin(self.first, firsts))
        outcome = code_outcome(left, self.rows.at(used).unboxed(left.columns), cause)
        return outcome.joined(*np.searchsorted(used, [firsts, self.last[firsts]]))


def _runs(rows: Records, order: Array, same: Array, continues: Array, key: str) -> UnitRows:
    """Join each row in this `order` to the one before, where it `continues` that (n − 1).

    `same` marks those of the same person as the one before.
    """
    starts = np.r_[True, ~continues]
    people = np.r_[True, ~same]
    run = np.cumsum(starts) - 1
    first, last, baseline = np.empty((3, len(order)), int)
    first[order] = order[starts][run]
    last[order] = order[np.r_[starts[1:], True]][run]
    baseline[order] = order[people][np.cumsum(people) - 1]
    later = np.flatnonzero(first != np.arange(len(order)))
    later_rows = rows.origin[np.array([later, first[later]])] if len(later) else None
    return UnitRows(rows, later_rows, key, first, last, baseline)


def _ranks(values: Any) -> Array:
    """Number the values in order, with gaps last."""
    return np.asarray(pd.factorize(values, sort=True, use_na_sentinel=False)[0])


def _in_order(codes: Array, times: Iterable[Any]) -> tuple[Array, Array]:
    """Sort rows by unit and time. Also mark (n − 1) those of the same unit as the row before."""
    order = np.lexsort([*times, codes])
    return order, (np.diff(codes[order]) == 0) & (codes[order][1:] >= 0)


def by_name(rows: Records, entry: list[str], joined: bool) -> UnitRows:
    """Join all of a target's rows of each unit, in the order of their `entry` columns.

    `joined` says that the data's rows were.
    """
    if "unit" not in rows.arguments:
        if joined and entry:
            note("It lacks the units' column, so each row counts as a unit. Add that.")
        return UnitRows(rows)
    times = (_ranks(rows.columns[name]) for name in entry)
    order, same = _in_order(rows.arguments["unit"].codes, times)
    if same.any() and not entry:
        note("Of each unit's rows, the first in the table was taken for its baseline.")
    return _runs(rows, order, same, same, rows.names["unit"])


def _follow_up(rows: Records, left: LeftSide, cause: Level | None) -> Array:
    """Return each row's entry, exit, and 1 if it ended in an event (3, n); or NaN."""

    def read(needed: Iterable[Any]) -> Array:
        known = ~np.any([pd.isna(values) for values in needed], axis=0)
        found = np.full((3, len(known)), np.nan)
        if known.any():
            with noting():  # the analysed rows are coded again, and noted then
                outcome = code_outcome(left, rows.at(known).unboxed(left.columns), cause)
            assert outcome.followup is not None
            time, event = outcome.followup.T
            found[0, known] = 0 if outcome.entry is None else outcome.entry
            found[1:, known] = time, event + (0 if outcome.competing is None else outcome.competing)
        return found

    try:
        return read(rows.columns[name] for name in left.columns)
    except DataError:  # the fault may lie in rows that will be dropped anyway
        return read([*rows.columns.values(), *rows.arguments.values()])


def form_units(
    rows: Records, time: pd.Series | None, formula: Formula, request: Request
) -> UnitRows:
    """Lay a long table out by its `time`, or join any start-stop rows."""
    if time is None:
        return _start_stop(rows, formula, request.cause)
    visits = form_visits(rows, time.iloc[rows.origin], formula, request)
    later_rows = visits.later_rows if visits.later_rows.size else None
    return UnitRows(visits.rows, later_rows, by_period=visits.outcome)


def _start_stop(rows: Records, formula: Formula, cause: Level | None) -> UnitRows:
    """Join start-stop rows by `unit`; or without it by `cluster`, if that seems to name people."""
    left = formula[0]
    treatments = treatments_of(*formula[1:])
    confounders = formula[2].columns
    keyword = "unit" if "unit" in rows.arguments else "cluster"
    if left.entry is None:
        return UnitRows(rows)
    entry, exit_, ended = times = _follow_up(rows, left, cause)
    if keyword not in rows.arguments:
        _unjoined(times, rows, treatments, confounders)
        return UnitRows(rows)
    units = rows.arguments[keyword]
    key = rows.names[keyword]
    # A unit that lacks an outcome has no times here, but its first row is still its baseline.
    unknown = np.isin(units.codes, units.codes[np.isnan(entry)])
    ranks = (_ranks(rows.columns[name]) for name in left.entry.columns)
    order, same = _in_order(units.codes, [*ranks, np.where(unknown, 0, entry)])
    before = order[:-1][same]
    after = order[1:][same]

    def changes(values: Any) -> Array:
        codes = pd.factorize(values)[0]
        return (codes[after] != codes[before]) & (np.minimum(codes[after], codes[before]) >= 0)

    def refuse(bad: Array, what: str, remedy: str) -> None:
        if bad.any():
            first = shown(plain_levels(units[after[bad]][:1])[0])
            raise DataError(
                f"{what} of {counted(len(set(units.codes[after[bad]])), 'unit')}, first where "
                f"{shown(key)} is {first}. {remedy}"
            )

    gaps = entry[after] - exit_[before]
    switches = [changes(rows.columns[a]) for a in treatments]
    switched = np.any(switches, axis=0)
    varying = {name: at for name in confounders if (at := changes(rows.columns[name])).any()}
    if keyword == "unit":
        refuse(
            gaps < 0,
            "Times overlap between the rows",
            "Remove repeated rows, and name wider groups than people with cluster=.",
        )
    elif not _name_people(units.codes[after], gaps, switched, [*varying.values()], confounders):
        _unjoined(times, rows, treatments, confounders)
        return UnitRows(rows)
    refuse(
        switched,
        f"The treatment {shown(treatments[np.any(switches, axis=1).argmax()])} changes between the "
        "rows",
        "To follow the changes, name the units with unit=, the rows' starts with time= and the "
        "periods with periods=, and write the treatment in latest(). Or give each unit its "
        "treatment at entry. Censoring it at the change is biased if its prognosis bears on that.",
    )
    for other, values in rows.arguments.items():
        remedy = "Each unit is weighted once, at entry. Give all its rows its first value."
        refuse(changes(values), f"{other} changes between the rows", remedy)
    # A unit with an unknown time stays in one piece, and so lacks its outcome as a whole.
    whole = unknown[after]
    continues = same.copy()
    continues[same] = whole | ((gaps == 0) & (ended[before] == 0))
    if broken := len(set(units.codes[order[1:][same & ~continues]])):
        note(
            f"{counted(broken, 'unit')} of {shown(key)} had repeated events, or breaks or "
            "overlaps in follow-up. Each stretch was weighted on its own, so they count more in "
            "the balance, which can bias the estimate. Keep each unit's time to its first event."
        )
    if unnamed := np.sum(units.codes < 0):
        note(
            f"{shown(key)} is missing in {counted(unnamed, 'row')}. Whoever those belong to lost "
            "that part of their follow-up, and any event in it. Fill it in."
        )
    if varying:
        note(
            f"Confounders change between a unit's rows ({listing(varying)}). Only their values at "
            "entry were balanced: later ones may be effects of the treatment."
        )
    return _runs(rows, order, same, continues, key)


def _name_people(
    codes: Array, gaps: Array, switched: Array, varying: list[Array], confounders: list[str]
) -> bool:
    """Judge clusters by their pairs of successive rows, and the `gaps` in time between those.

    The times of separate people overlap. Those of parents and children may not, but then they
    neither meet nor share their confounders and treatment.
    """
    if len(set(codes[gaps < 0])) >= (1 - _MOSTLY) * len(set(codes)):
        return False
    alike = bool(confounders) and np.mean(np.any(varying, axis=0)) <= 1 - _MOSTLY
    return bool(np.mean(gaps == 0) >= 0.5 or alike or not switched.any())


def _unjoined(times: Array, rows: Records, treatments: list[str], confounders: list[str]) -> None:
    """Point out rows that begin just as a like one is censored, far more often than by chance."""
    entry, exit_, event = times
    late = entry > 0
    lost = event == 0
    if not late.any() or np.isin(entry[late], exit_[lost]).mean() < _CONTINUED:  # a quick exit
        return

    def matched(kind: Array, shuffled: bool = False) -> int:
        theirs = np.random.default_rng(0).permutation(kind) if shuffled else kind
        begun, left = (
            pd.DataFrame({"time": time[at], "kind": kinds[at]}).value_counts()
            for time, kinds, at in ((entry, theirs, late), (exit_, kind, lost))
        )
        return int(np.minimum(*begun.align(left, join="inner")).sum())

    # Confounders may change between a person's rows, so also try each alone, and none.
    for names in (confounders, [], *([name] for name in confounders[:_MOST_TRIED])):
        columns = pd.DataFrame({name: rows.columns[name] for name in (*treatments, *names)})
        count = matched(kind := pd.util.hash_pandas_object(columns, index=False).to_numpy())
        enough = late.sum() if names is confounders else len(np.unique(entry[late]))
        every = count == late.sum() and enough >= _FEW_LATE
        if every or count - matched(kind, shuffled=True) > _CONTINUED * len(kind):
            note(
                f"{count:,} rows enter just as a like row is censored, as if they were one unit's "
                "follow-up. Each was weighted on its own, which biases the estimate. Pass the "
                "unit's column as unit=, or join its rows into one."
            )
            return
