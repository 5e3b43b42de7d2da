"""Read the outcome, with its exposure, trials or time, and refuse what it cannot be."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_magnitude
from e2bstats._util.notes import note
from e2bstats._util.numbers import merged, tied_times, written
from e2bstats.errors import DataError, E2BError, FormulaError, listing, shown
from e2bstats.formula.levels import (
    Level,
    affirmative,
    categorize,
    find_level,
    number_in,
    plain_levels,
)
from e2bstats.formula.parse import LeftSide
from e2bstats.formula.parts import Part
from e2bstats.formula.syntax import in_formula
from e2bstats.formula.terms import Terms
from e2bstats.reading.taking.records import Records

_LARGEST_OFFSET = 50  # e⁵⁰ is 5e21, so a larger one is likely an exposure without its log
_MOST_CAUSES = 12  # a column with more values is likely a measurement, not codes of causes
_CENSORED = re.compile(r"cens|alive|none$|no event|event.free", re.IGNORECASE)
_LOST = re.compile(r"lost|ltfu|withdr|drop.?out|dropped|emigr|end of", re.IGNORECASE)
_BY_ROW = ("y", "size", "followup", "entry", "competing")
_PAIRS = ([0, 1], [1, 2])
_EVENT_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_WRAPPED = re.compile(r"I\(([^()]*(?:\([^()]*\)[^()]*)*)\)")
_LOGGED = re.compile(r"(?:np\.)?log\(([^(),]*)\)")


@dataclass(frozen=True)
class Outcome:
    """The outcome `y` (n) and the levels coded 0 and 1, if any.

    `size` (n) is the exposure or the trials. `followup` (n, 2) is the time and the event. `unit`
    names the exposure, the failures or the time. `entry` (n) is the time of late entry, and
    `competing` (n) marks the rows that ended in another cause. A measurement in every period has
    `y` (n, periods), with NaN where there is none.
    """

    name: str
    y: Array
    levels: tuple[Level, ...] = ()
    unit: str = ""
    size: Array | None = None
    followup: Array | None = None
    entry: Array | None = None
    competing: Array | None = None

    @property
    def ended(self) -> Array:
        """Marks the follow-up that ended in an event of any cause."""
        return self.y > 0 if self.competing is None else (self.y > 0) | self.competing

    def take(self, rows: Array) -> "Outcome":
        """Select or repeat rows."""
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        taken: dict[str, Any] = {k: v[rows] for k, v in by_row.items() if v is not None}
        return replace(self, **taken)

    def spread(self, rows: Array) -> "Outcome":
        """Place follow-up on the marked `rows`, and give the others no time and no event."""
        assert self.followup is not None
        everywhere = self.take(np.cumsum(rows) - 1)
        return everywhere.until(self.followup[np.cumsum(rows) - 1, 0] * rows, rows)

    def until(self, time: Array, counts: Array) -> "Outcome":
        """End the follow-up at another `time` (n), and censor it unless its event `counts` (n)."""
        y = self.y * counts
        competing = None if self.competing is None else self.competing & counts
        return replace(
            self, y=y, followup=np.column_stack([time, y]), entry=None, competing=competing
        )

    def while_seen(self, periods: Array) -> "Outcome":
        """Keep what came in each unit's first so many `periods` (n)."""
        if self.followup is None:
            later = np.arange(self.y.shape[1]) >= periods[:, None]
            return replace(self, y=np.where(later, np.nan, self.y))
        exit_ = self.followup[:, 0]
        return self.until(np.minimum(exit_, periods), exit_ <= periods)

    def joined(self, first: Array, last: Array) -> "Outcome":
        """Return the follow-up of units that enter in the rows at `first`, and leave in `last`."""
        assert self.followup is not None
        entry = self.entry[first] if self.entry is not None and self.entry[first].any() else None
        competing = None if self.competing is None else self.competing[last]
        ends = replace(self, y=self.y[last], followup=self.followup[last])
        return replace(ends, entry=entry, competing=competing)


def _name(part: Part) -> str:
    text = part.translator.restore(part.factors[0].code)
    return match[1] if (match := _WRAPPED.fullmatch(text)) else text


def _numbers(part: Part, rows: Records) -> Array:
    (value,) = Terms(part, rows.columns).values.values()
    if isinstance(value, pd.Categorical) and value.categories.inferred_type == "boolean":
        return np.asarray(value, float)
    if isinstance(value, pd.Categorical) or value.shape[1] != 1:
        raise DataError(f"{shown(_name(part))} must be one column of numbers. Convert it.")
    return value[:, 0]


def code_outcome(response: LeftSide, rows: Records, cause: Level | None = None) -> Outcome:
    """Evaluate the outcome on rows that have it."""
    terms = Terms(response.first, rows.columns)
    refuse = rows.refuse
    if response.form == "Surv":
        return _censored(response, terms, rows, cause)
    if cause is not None:
        raise E2BError("cause needs a time. Write the outcome as Surv(time, status).")
    name, y, levels = _values(terms)
    if response.second is not None and not response.form:  # a gaussian offset
        if _LOGGED.fullmatch(term := _name(response.second)) and not _LOGGED.fullmatch(name):
            note(
                f"With family='gaussian', {term} was subtracted from {name}. For a rate per unit "
                "of exposure, leave family out."
            )
        name = f"{name} - ({term})" if " " in term else f"{name} - {term}"
        y = y - _numbers(response.second, rows)
        levels = ()
    if response.second is None or not response.form:
        _check_varies(name, y)
        return Outcome(name, y, levels)
    name = _name(response.first)
    unit = _name(response.second)
    if response.form == "offset" and y.min() < 0:
        raise DataError(
            f"The count {shown(name)} is negative in {np.sum(y < 0):,} rows, and an offset makes "
            "the curve a rate. Correct those rows, or pass family='gaussian' if it is no count."
        )
    refuse(y < 0, f"The count {shown(name)} is negative")
    _check_events(name, y)
    if response.form == "cbind":
        failures = _numbers(response.second, rows)
        refuse(failures < 0, f"The count of failures, {shown(unit)}, is negative")
        refuse(y + failures == 0, f"There are no trials: {shown(name)} and {shown(unit)} are zero")
        _check_events(unit, failures)
        return Outcome(name, y, levels, unit, y + failures)
    logged = _LOGGED.fullmatch(unit)
    if logged and logged[1] in rows.columns and rows.columns[logged[1]].dtype.kind in "fiu":
        refuse(rows.columns[logged[1]] <= 0, f"The exposure {shown(logged[1])} is not positive")
    offset = _numbers(response.second, rows)
    exposure = response.second.columns[0]
    remedy = f"An offset is the natural logarithm of the exposure, as in offset(log({exposure}))."
    if np.abs(offset).max() > _LARGEST_OFFSET:
        raise DataError(
            f"The offset {shown(unit)} reaches {written(np.abs(offset).max())}. {remedy}"
        )
    unlogged = offset.min() > 0 and not re.search(r"log|ln", unit, re.IGNORECASE)
    if unlogged or re.search(r"log(10|2)\(", unit):
        note(f"The offset {shown(unit)} was taken to be a natural log. {remedy}")
    return Outcome(name, y, levels, logged[1] if logged else f"exp({unit})", np.exp(offset))


def entry_times(response: LeftSide, rows: Records) -> pd.Series:
    """Return the start of each row in Surv(start, stop, event), or NaN."""
    assert response.entry is not None
    names = response.entry.columns
    known = ~np.any([pd.isna(rows.columns[name]) for name in names], axis=0)
    times = np.full(len(known), np.nan)
    if known.any():
        times[known] = _numbers(response.entry, rows.at(known).unboxed(names))
    return pd.Series(times, name=_name(response.entry))


def _censored(response: LeftSide, terms: Terms, rows: Records, cause: Level | None) -> Outcome:
    name = _name(response.first)
    competing = None
    levels = tuple[Level, ...]()
    if response.second is None:  # each row is one period
        unit = ""
        time = np.ones(len(rows.origin))
        start = None
    else:
        unit = _name(response.second)
        time, start = _exit_and_entry(response, rows)
    if cause is None:
        y, levels = _events(terms)
        _censored_causes(terms, rows, y)
    else:
        name, y, competing = _causes(terms, rows, cause)
    return Outcome(name, y, levels, unit, None, np.column_stack([time, y]), start, competing)


def _exit_and_entry(response: LeftSide, rows: Records) -> tuple[Array, Array | None]:
    unit = _name(response.parts[1])
    times = np.array([_numbers(part, rows) for part in response.parts[1:]])
    times = np.where(np.abs(times) < 1e-12 * np.abs(times).max(), 0, times)
    for part, values in zip(response.parts[1:], times):
        rows.refuse(values < 0, f"The time {shown(_name(part))} is negative")
    time, *entry = tied_times(times.ravel()).reshape(times.shape)
    if response.entry is not None:
        if np.any(entry[0] >= time):  # then small gaps are meant, as when a short stay gets 1e-4
            time, *entry = merged(times.ravel()).reshape(times.shape)
        late = f"The entry {shown(_name(response.entry))} is at or after the exit {shown(unit)}"
        rows.refuse(entry[0] >= time, late)
    return time, entry[0] if entry and entry[0].any() else None


def _check_events(name: str, y: Array) -> None:
    if not y.any():
        raise DataError(f"There are no events: {shown(name)} is zero in every row. Check it.")


def _events(terms: Terms) -> tuple[Array, tuple[Level, ...]]:
    """Code the event as R's Surv does: 1 against 0, or 2 against 1, in any order of levels."""
    ((code, value),) = terms.values.items()
    name = _name(terms.part)
    if isinstance(value, pd.Categorical):
        words = (str(level).strip().lower() for level in value.categories)
        codes = np.array([_EVENT_WORDS.get(word, number_in(word)) for word in words])
        if np.isnan(codes).any():
            raise DataError(
                f"The event {shown(name)} holds words ({listing(value.categories)}), and must be "
                f"two-valued: 0 or 1. Name the event, as in Surv(time, {name} == 'word'); or, "
                f"among several causes, with cause='word'."
            )
        if terms.reference(code) is not None or (len(codes) == 2 and sorted(codes) not in _PAIRS):
            return _values(terms)[1:]  # the formula or the levels' order names the event
        y = codes[value.codes]
    else:
        y = value[:, 0].astype(float)
    values = np.unique(y).tolist()
    if values == [1, 2]:
        two = "'2'" if "2" in getattr(value, "categories", ()) else "2"
        note(
            f"In {shown(name)}, 2 was taken as the event and 1 as censoring, as in R. To choose, "
            f"write Surv(time, {name} == {two}), or the same with 1."
        )
        return y - 1, (1, 2)
    if not set(values) <= {0, 1}:
        raise DataError(
            f"The event {shown(name)} must be two-valued, 0 for censored and 1 for the event, but "
            f"holds {listing(map(written, values))}. If those are competing causes, name the one "
            f"of interest, as in cause={written(values[1])}."
        )
    _check_events(name, y)
    return y, ()


def _causes(terms: Terms, rows: Records, cause: Level) -> tuple[str, Array, Array | None]:
    """Return the event's name, its indicator (n), and a mask of the other causes if there are any.

    As in R, censoring is 0, or else a factor's first level.
    """
    ((code, value),) = terms.values.items()
    name = _name(terms.part)
    factor = isinstance(value, pd.Categorical)
    status = value if factor else categorize(value[:, 0])
    levels = list(plain_levels(status.categories))
    censoring = find_level(levels, 0)
    if censoring is None and factor:
        censoring = 0
        column = terms.part.columns[0]
        declared = getattr(rows.columns[column], "categories", [])
        if terms.part.is_bare(code) and terms.reference(code) is None and len(declared):
            censoring = find_level(levels, declared[0])  # None if nobody was censored
        named = [
            level for level in levels[int(censoring is not None) :] if _CENSORED.match(str(level))
        ]
        remedy = f"relevel({in_formula(column)}, ref={shown(named[0] if named else 'its level')})"
        first = levels[0] if censoring is not None else declared[0]
        if named and terms.reference(code) is None and not _CENSORED.match(str(first)):
            raise DataError(
                f"The first level of {shown(name)} stands for censoring, but it is "
                f"{shown(first)} and not {shown(named[0])}. Write Surv(time, {remedy})."
            )
        if terms.guessed_order and not _CENSORED.match(str(levels[0])):
            note(
                f"In {shown(name)}, {shown(levels[0])} was taken as censoring, from the alphabet "
                f"alone. To choose, write Surv(time, {remedy})."
            )
    elif censoring is None:
        note(
            f"{shown(name)} is never 0, so nobody was taken as censored, and {listing(levels)} all "
            "as causes. If one of them stands for censoring, recode it as 0."
        )
    if (position := find_level(levels, cause)) in (None, censoring):
        causes = [level for k, level in enumerate(levels) if k != censoring]
        raise DataError(
            f"cause={shown(cause)} is no cause in {shown(name)}. Its causes are "
            f"{listing(causes, 10)}."
        )
    for level in (level for k, level in enumerate(levels) if k not in (position, censoring)):
        if _CENSORED.match(str(level)) or _LOST.match(str(level)):
            note(
                f"In {shown(name)}, {shown(level)} was taken as a competing event, since only 0 or "
                "the first level is censoring. If it is censoring, recode it as that."
            )
    y = status.codes == position
    others = ~y & (status.codes != censoring)
    name = terms.part.columns[0] if terms.part.is_bare(code) else name
    return f"{name} = {levels[int(status.codes[y][0])]}", 1.0 * y, others if others.any() else None


def _censored_causes(terms: Terms, rows: Records, y: Array) -> None:
    """Point out an event such as ``status == 1`` that turns other causes into censoring."""
    column, *others = terms.part.columns
    rest = pd.unique(rows.columns[column][y == 0])
    if (
        not others
        and 1 < len(rest) <= _MOST_CAUSES
        and not np.isin(rest, rows.columns[column][y > 0]).any()
    ):
        note(
            f"Rows with {column} {listing(sorted(plain_levels(rest), key=str))} all count as "
            "censored. If some are competing events, a hazard is cause-specific, and a risk, "
            "survival or restricted mean is that of a world in which they cannot happen, so a risk "
            f"exceeds the share that has the event. For that share, write Surv(time, "
            f"{in_formula(column)}) and pass cause=."
        )


def _values(terms: Terms) -> tuple[str, Array, tuple[Level, ...]]:
    """Return the outcome's name, its values, and the levels coded 0 and 1 if it has any."""
    ((code, value),) = terms.values.items()
    name = terms.part.translator.restore(code)
    levels: tuple[Level, ...] = ()
    if isinstance(value, pd.Categorical):
        levels = plain_levels(value.categories)
        if len(levels) > 2:
            raise DataError(
                f"The outcome {shown(name)} has {len(levels)} categories ({listing(levels)}). Give "
                "numbers, or recode it to two levels."
            )
        reference = terms.reference(code) or 0
        levels = levels[::-1] if reference else levels
        value = ((value.codes != reference) | (affirmative(levels) == 0 == len(levels) - 1))[
            :, None
        ]
        yes_first = affirmative(levels) == 0 or str(levels[0]) == "1"
        if (
            len(levels) == 2
            and terms.reference(code) is None
            and (terms.guessed_order or yes_first)
        ):
            bare = in_formula(terms.part.columns[0]) if terms.part.is_bare(code) else name
            why = "the alphabet alone" if terms.guessed_order else "the order of its levels"
            note(
                f"The outcome's event was taken to be {shown(levels[1])} and not "
                f"{shown(levels[0])}, from {why}. To choose, write the outcome as "
                f"{bare} == {shown(levels[not yes_first])}."
            )
    if value.shape[1] != 1:
        raise FormulaError(f"The outcome {name} has {value.shape[1]} columns. Name one.")
    y = value[:, 0].astype(float)
    check_magnitude(f"The outcome {shown(name)}", y)
    return name, y, levels


def _check_varies(name: str, y: Array) -> None:
    """Refuse a constant outcome."""
    if y.min() == y.max():
        raise DataError(
            f"The outcome {shown(name)} is constant, so no effect on it can be estimated."
        )
