"""The columns and row-wise arguments that a call uses, cleaned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats._util.notes import noting
from e2bstats.errors import DataError
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import Level, categorize
from e2bstats.reading.taking.cleaning import clean
from e2bstats.reading.taking.table import Table

_WEIGHTS = ("sampling_weights", "target_weights", "base_weights", "weights")


@dataclass(frozen=True)
class Schedule:
    """The `times` of the visits that all units share. A cross-section has one visit, and no times.

    The first `lead` come before any dose. `changing` names the confounders that differ between
    some unit's visits. If the periods are balanced one by one, `ends` names the time of each one's
    outcome.
    """

    times: tuple[Level, ...] = ()
    lead: int = 0
    changing: tuple[str, ...] = ()
    ends: tuple[Level, ...] = ()

    @property
    def sequential(self) -> bool:
        """Whether they are."""
        return bool(self.ends)

    @property
    def visits(self) -> int:
        """Their number."""
        return len(self.times) or 1

    @property
    def periods(self) -> tuple[Level, ...]:
        """The times at which a dose is given."""
        return self.times[self.lead :]


@dataclass(frozen=True)
class Records:
    """Some rows of a table with this `index`, whose positions in it are `origin`.

    `columns` are the formula's, and `arguments` are by keyword, with their columns' `names`. Both
    may have gaps until they are selected. `filled` then marks the gaps that were filled in.
    `declared` names the columns that came as categories. `sizes` is as in `Sampling`, and `homes`
    has the stratum of each of the clusters' levels.

    If units have several rows, those follow each other, and `visit` numbers them from 0.
    In a long table, `source` is the position of each visit's last row, or −1 if it was missed.
    """

    columns: dict[str, Any]
    arguments: dict[str, Any]
    names: dict[str, str]
    roles: Mapping[str, Role]
    declared: frozenset[str]
    index: pd.Index
    origin: Array
    filled: dict[str, Array] = field(default_factory=dict)
    sizes: Array | None = None
    homes: Array | None = None
    visit: Array | None = None
    source: Array | None = None
    schedule: Schedule = field(default_factory=Schedule)

    def at(self, rows: Array) -> "Records":
        """Keep the rows that are marked, or those at some positions."""
        if rows.dtype == bool and rows.all():
            return self
        columns, arguments, filled = (
            {name: values[rows] for name, values in part.items()}
            for part in (self.columns, self.arguments, self.filled)
        )
        return replace(
            self,
            columns=columns,
            arguments=arguments,
            filled=filled,
            origin=self.origin[rows],
            visit=None if self.visit is None else self.visit[rows],
            source=None if self.source is None else self.source[rows],
        )

    def first_visits(self) -> "Records":
        """Keep a row for each unit."""
        return self if self.visit is None else replace(self.at(self.visit == 0), visit=None)

    def before_any(self, marked: Array) -> Array:
        """Count for each row (n) its unit's visits before the first that is `marked` (n)."""
        if self.visit is None:
            return ~marked
        unit = np.cumsum(self.visit == 0) - 1
        ends = np.where(marked, self.visit, np.bincount(unit)[unit])
        return np.asarray(np.minimum.reduceat(ends, np.flatnonzero(self.visit == 0))[unit])

    def unboxed(self, names: Iterable[str]) -> "Records":
        """Keep these columns. Booleans and long integers needed a Categorical only for gaps."""
        columns = {name: self.columns[name] for name in names}
        for name, value in columns.items():
            kind = value.categories.inferred_type if isinstance(value, pd.Categorical) else ""
            if kind == "boolean" and value.categories.is_monotonic_increasing:
                columns[name] = np.asarray(value, dtype=bool)
            elif kind == "integer" and name not in self.declared:
                columns[name] = pd.Index(list(value.categories)).to_numpy()[value.codes]
        return replace(self, columns=columns)

    def refuse(self, bad: Array, what: str, remedy: str = "Correct or remove those rows.") -> None:
        """Raise if any row is `bad`, and name the first."""
        if bad.any():
            first = self.index[self.origin[bad.argmax()]]
            raise DataError(f"{what} in {bad.sum():,} rows, first in row {first}. {remedy}")


def take(
    table: Table, roles: Mapping[str, Role], arguments: Mapping[str, pd.Series], rows: Rows = ALL
) -> Records:
    """Clean the columns in `roles`, and the `arguments`, in some `rows`."""
    records = Records(
        columns={name: clean(table.raw(name).iloc[rows], role) for name, role in roles.items()},
        arguments={},
        names={key: str(column.name) for key, column in arguments.items()},
        roles=roles,
        declared=frozenset(name for name in roles if table.raw(name).dtype == "category"),
        index=table.index,
        origin=np.arange(len(table.index))[rows],
    )
    for key, column in arguments.items():
        if key in _WEIGHTS:
            records.arguments[key] = _weights(key, column.iloc[rows], records)
        else:
            records.arguments[key] = categorize(clean(column.iloc[rows], Role.CODE))
    return records


def _weights(key: str, column: pd.Series, records: Records) -> Array:
    with noting():  # weights are no codes, so equal spellings do no harm
        values = clean(column, Role.NUMBER)
    label = key if column.name == key else f"{key} (column {column.name!r})"
    if not isinstance(values, np.ndarray):
        raise DataError(f"{label} must be numbers. Convert the column.")
    values = values.astype(float)
    records.refuse(np.isinf(values), f"{label} is infinite")
    records.refuse(values < 0, f"{label} is negative")
    records.refuse((values == 0) & (key == "base_weights"), f"{label} is zero")
    return values
