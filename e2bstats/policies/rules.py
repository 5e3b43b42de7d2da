"""Apply a strategy's rule to every unit and period, from what was known then."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.design.curve.coding import CurveBasis
from e2bstats.design.sample.recorded import RecordedColumn, joined_columns
from e2bstats.errors import DataError, E2BError, FormulaError, shown
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.formula.parts import Namespace
from e2bstats.formula.syntax import in_formula
from e2bstats.policies.changes import PolicyRows, check_not_outcome, new_doses
from e2bstats.reading.taking.table import Table

_LAG = re.compile(r"(?<![\w.`])lag\(\s*(`[^`]+`|[\w.]+)\s*(?:,\s*(?:\w+\s*=\s*)?(-?\d+)\s*)?\)")
_UNREAD = re.compile(r"(?<![\w.`])(lag|lead|cumulative|latest|history)\(")
_FUTURE = "A dose can follow only what was known when it was set."
_CHECKED_ROWS = 500  # enough to tell whether a rule reads other rows


class Sustained(str):
    """The rule of a plain dose. As in the curve, it spares periods in which all had one dose."""


def with_lags_named(rule: str) -> tuple[str, dict[str, tuple[str, int]]]:
    """Write each lag() in a rule as a column. Also return each one's own column and periods."""
    lags = {}

    def named(match: re.Match[str]) -> str:
        column = match[1].strip("`")
        periods = int(match[2] or 1)
        if periods < 0:
            raise DataError(f"The policy uses {match[0]}, which lies in the future. {_FUTURE}")
        name = f"lag({column})" if periods == 1 else f"lag({column}, {periods})"
        lags[name] = column, periods
        return f"`{name}`"

    text = _LAG.sub(named, rule)
    if call := _UNREAD.search(text):
        if call[1] == "lead":
            raise DataError(f"The policy uses lead(), which lies in the future. {_FUTURE}")
        raise FormulaError(
            f"A policy cannot read that {call[1]}(). It takes columns as they are in each period, "
            "and their earlier values as lag(x) or lag(x, 2)."
        )
    return text, lags


def without_lags(rule: str) -> str:
    """Write each lag() in a rule as its column."""
    with_lags_named(rule)
    return _LAG.sub(r"\1", rule)


def recorded_in(fit: Fit) -> dict[str, RecordedColumn]:
    """Return the columns that a fit has kept, with its subgroups' units in turn."""
    by_group = [group.sample.units.measured.recorded for group in fit.groups]
    if not by_group[0]:
        raise E2BError(
            "The release that saved this result did not keep the columns that a strategy reads. "
            "Refit it."
        )
    return joined_columns(by_group)


@dataclass(frozen=True)
class PeriodRows(PolicyRows):
    """A row for each of some units and periods: the positions of its `unit` and its `period`."""

    unit: Array
    period: Array
    recorded: Mapping[str, RecordedColumn]
    lags: Mapping[str, tuple[str, int]]

    @classmethod
    def of(cls, fit: Fit, table: Table | None, lags: Mapping[str, tuple[str, int]]) -> "PeriodRows":
        """Take the periods that each unit began."""
        recorded = recorded_in(fit)
        dose = next(iter(recorded.values())).values[:, -len(fit.design.periods) :]
        seen = np.concatenate([group.sample.units.measured.seen for group in fit.groups])
        unit, period = np.nonzero(np.arange(dose.shape[1]) < seen[:, None])
        rows = _source_rows(fit)[:, -dose.shape[1] :][unit, period]
        return cls(fit, rows, dose[unit, period], table, False, unit, period, recorded, lags)

    def at(self, rows: Array) -> "PeriodRows":
        """Select rows."""
        by_row = ("origin", "dose", "unit", "period")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})

    @property
    def _treatment(self) -> RecordedColumn:
        return next(iter(self.recorded.values()))

    @property
    def treatments(self) -> tuple[CurveBasis, ...]:
        return (self._treatment.coding,)

    @property
    def known(self) -> tuple[str, ...]:
        names = self.fit.design.argument_names
        columns = self._treatment.name, *self.fit.groups[0].sample.units.sources, names["time"]
        return *columns, *(name for name, (column, _) in self.lags.items() if column in columns)

    @property
    def names(self) -> list[str]:
        by = self.fit.design.argument_names.get("by")
        return list(dict.fromkeys([*super().names, *self.known, *self.lags, *filter(None, [by])]))

    @cached_property
    def index(self) -> pd.Index:
        return pd.RangeIndex(len(self.unit))

    def refuse(self, bad: Array, what: str, remedy: str) -> None:
        if bad.any():
            at = bad.argmax()
            units = list(self.recorded.values())[1]
            raise DataError(
                f"{what} in {bad.sum():,} unit-periods, first where {shown(units.name)} is "
                f"{shown(units.levels[int(units.values[self.unit[at], 0])])}, at period "
                f"{self.fit.design.periods[self.period[at]]}. {remedy}"
            )

    def with_all_labels(self, name: str, values: Any) -> Any:
        levels = self._column(self.lags.get(name, (name, 0))[0]).levels
        if isinstance(values, pd.Categorical) and values.categories.inferred_type == "string":
            return values.add_categories([v for v in levels if v not in values.categories])
        return values

    def column(self, name: str) -> pd.Series:
        """Return a column's current values, or a lag's. The first visit's stand for earlier."""
        source, periods = self.lags.get(name, (name, 0))
        column = self._column(source)
        lead = self._treatment.values.shape[1] - len(self.fit.design.periods)
        values = column.at(self.unit, np.maximum(self.period + lead - periods, 0))
        if column is self._treatment:
            values = (
                np.where(self.period < periods, self._untreated, values) if periods else self.dose
            )
        gaps = np.isnan(values)
        found = pd.Series(column.coding.values_of(np.nan_to_num(values)), name=name, copy=True)
        return found.mask(gaps) if gaps.any() else found

    @property
    def _untreated(self) -> float:
        """The dose before the first: 0, or the reference level."""
        levels = self._treatment.levels
        member = self.fit.treatment.each[0]
        reference = find_level(levels, member.levels[member.reference]) if member.levels else 0
        first = self._treatment.values[:, 0]
        usual = int(np.bincount(first.astype(int)).argmax()) if levels else 0
        if levels and isinstance(levels[0], str) and usual != (reference or 0):
            note(
                f"Before the first period, lag({member.name.partition('[')[0]}) was taken to be "
                f"the reference level, {shown(levels[reference or 0])}. If units enter with "
                "another, make that the first of the column's categories."
            )
        return float(reference or 0)

    def _column(self, name: str) -> RecordedColumn:
        design = self.fit.design
        if name in self.recorded:
            return self.recorded[name]
        count, visits = self._treatment.values.shape
        if name == design.argument_names["time"]:
            periods = np.maximum(np.arange(visits) - visits + len(design.periods), 0)
            numbers = not isinstance(design.periods[0], str)
            values = np.array(design.periods, float)[periods] if numbers else 1.0 * periods
            return RecordedColumn(
                name,
                np.broadcast_to(values, (count, visits)),
                () if numbers else design.periods,
                True,
            )
        if name == design.argument_names.get("by"):
            sizes = [len(group.sample.units) for group in self.fit.groups]
            return RecordedColumn(
                name, np.repeat(np.arange(len(sizes), dtype=float), sizes)[:, None], design.groups
            )
        check_not_outcome(self, name)
        return self._from_table(name)

    def _from_table(self, name: str) -> RecordedColumn:
        """Read a column that the formula lacks, at each visit's row."""
        if self.table is None:
            raise E2BError(f"A stored result lacks column {shown(name)}. {self.pass_table}")
        if not self.table.index.equals(self.fit.design.index):
            raise DataError("data must have the fitted table's rows and index, in the same order.")
        raw = self.table.raw(name)
        numeric = pd.api.types.is_numeric_dtype(raw) and not pd.api.types.is_bool_dtype(raw)
        values = raw.to_numpy(float, na_value=np.nan) if numeric else pd.Categorical(raw)
        column = RecordedColumn.of(name, values, _source_rows(self.fit))
        self._check_known_then(column)
        return column

    def _check_known_then(self, column: RecordedColumn) -> None:
        """Refuse a column that repeats a later value, or tells how or when follow-up will end."""
        samples = [group.sample for group in self.fit.groups]
        lead = column.values.shape[1] - len(self.fit.design.periods)
        seen = np.concatenate([sample.units.measured.seen for sample in samples])
        there = np.arange(len(self.fit.design.periods)) < seen[:, None]
        values = column.values[:, lead:]
        later = {
            f"the next period's {shown(name)}": (
                values[:, :-1],
                other.values[:, lead + 1 :],
                there[:, 1:],
            )
            for name, other in self.recorded.items()
            if other.values.shape[1] > 1
        }
        if samples[0].y.ndim > 1 or samples[0].followup is not None:
            y = np.concatenate([sample.y for sample in samples]).reshape(len(seen), -1)
            is_last = np.arange(there.shape[1]) == seen[:, None] - 1
            later["the outcome"] = values, y, there & ~np.isnan(y)
            later["the outcome of its period"] = values, y * is_last, there & ~np.isnan(y)
        for words, (found, other, rows) in later.items():
            both = np.array([found[rows], np.broadcast_to(other, rows.shape)[rows]])
            both = both[:, ~np.isnan(both).any(axis=0)]
            if both.size and np.ptp(both, axis=1).all() and abs(np.corrcoef(both)[0, 1]) > 1 - 1e-9:
                raise DataError(
                    f"The policy uses {shown(column.name)}, which is {words}. {_FUTURE}"
                )


def _source_rows(fit: Fit) -> Array:
    """Return the position (N, visits) of each visit's row, or of the last before a missed one."""
    rows = np.concatenate([np.asarray(group.sample.units.measured.rows) for group in fit.groups])
    last = np.maximum.accumulate(np.where(rows < 0, 0, np.arange(rows.shape[1])), axis=1)
    return np.take_along_axis(rows, last, axis=1)


@dataclass(frozen=True)
class Ruled:
    """The `doses` (N, T) that a rule gives, and the `usual` ones if all had one natural dose."""

    doses: Array
    usual: Array | None


def ruled_doses(
    fit: Fit, change: Any, table: Table | None, namespace: Namespace, others: set[str]
) -> list[Ruled]:
    """Apply a policy in every period of each subgroup. `others` is as in `shifted_units`."""
    lags: dict[str, tuple[str, int]] = {}
    spared = [period for period, _ in fit.treatment.fixed] if isinstance(change, Sustained) else []
    if isinstance(change, str):
        change, lags = with_lags_named(change)
    rows = PeriodRows.of(fit, table, lags)
    for column, periods in lags.values():
        if column == fit.design.outcome and periods and fit.groups[0].sample.y.ndim > 1:
            raise DataError(
                f"The policy uses an earlier value of the outcome {shown(column)}, and the first "
                "period has none. Make it a column of its own, with the value at entry on each "
                "unit's first row. List that among the confounders, and name it in the policy."
            )
        if column not in rows.names or column not in rows.known:
            check_not_outcome(rows, column)
    doses = new_doses(rows, change, namespace, others)
    _check_by_row(rows, change, namespace, doses)
    usual = None
    if isinstance(change, str) and np.ptp(doses):
        usual = doses
        name = re.escape(in_formula(rows.treatments[0].name).strip("`"))
        if re.search(rf"(?<![\w.])(?<!lag\(){name}(?![\w.])", change):
            usual = None
            middle = np.full(len(doses), np.quantile(rows.dose, 0.5, method="lower"))
            with suppress(E2BError):  # the rule need not hold for doses that the units did not have
                usual = new_doses(replace(rows, dose=middle), change, namespace, set())
    doses = np.where(np.isin(rows.period, spared), rows.dose, doses)

    def by_group(values: Array) -> list[Array]:
        grid = np.zeros((rows.unit[-1] + 1, len(fit.design.periods)))
        grid[rows.unit, rows.period] = values
        return np.split(grid, np.cumsum([len(group.sample.units) for group in fit.groups])[:-1])

    found = by_group(doses)
    return list(map(Ruled, found, [None for _ in found] if usual is None else by_group(usual)))


def _check_by_row(rows: PeriodRows, change: Any, namespace: Namespace, doses: Array) -> None:
    """Refuse a rule that gives a few rows other doses when it sees them alone.

    They are those with the lowest new doses, whose means are least like all the rows'.
    """
    some = np.random.default_rng(0).choice(len(doses), min(2 * _CHECKED_ROWS, len(doses)), False)
    few = some[np.argsort(doses[some], kind="stable")[: len(some) // 2]]
    try:
        alone = new_doses(rows.at(few), change, namespace, set())
    except E2BError:
        alone = np.full(len(few), np.nan)
    if not np.allclose(alone, doses[few], rtol=1e-9, atol=0):
        raise DataError(
            "The policy's dose for a row depends on chance or on other rows, as a mean or a shift "
            f"does, and those include the future. {_FUTURE} Put in the number itself, and write an "
            "earlier value as lag(x)."
        )
