"""The columns and row-wise arguments that a call uses, cleaned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import noting
from e2bstats.errors import DataError
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import categorize
from e2bstats.reading.taking.cleaning import clean
from e2bstats.reading.taking.table import Table

_WEIGHTS = ("sampling_weights", "target_weights", "base_weights", "weights")
_MARKS = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}


@dataclass(frozen=True)
class Records:
    """Some rows of a table with this `index`, whose positions in it are `origin`.

    `columns` are the formula's, and `arguments` are by keyword, with their columns' `names`. Both
    may have gaps until they are selected. `filled` then marks the gaps that were filled in.
    `declared` names the columns that came as categories. `sizes` is as in `Sampling`, and `homes`
    has the stratum of each of the clusters' levels.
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

    def at(self, rows: Array) -> "Records":
        """Keep the rows that are marked, or those at some positions."""
        if rows.dtype == bool and rows.all():
            return self
        columns, arguments, filled = (
            {name: values[rows] for name, values in part.items()}
            for part in (self.columns, self.arguments, self.filled)
        )
        origin = self.origin[rows]
        return replace(self, columns=columns, arguments=arguments, filled=filled, origin=origin)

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


def take(table: Table, roles: Mapping[str, Role], arguments: Mapping[str, pd.Series]) -> Records:
    """Clean the columns in `roles`, and the `arguments`."""
    columns = {name: clean(table.raw(name), role) for name, role in roles.items()}
    declared = frozenset(name for name in roles if table.raw(name).dtype == "category")
    names = {key: str(column.name) for key, column in arguments.items()}
    records = Records(columns, {}, names, roles, declared, table.index, np.arange(len(table.index)))
    for key, column in sorted(arguments.items(), key=lambda pair: pair[0] != "subset"):
        if key in _WEIGHTS:
            records.arguments[key] = _weights(key, column, records)
        elif key == "subset":
            records.arguments[key] = _marks(column, records)
        else:
            records.arguments[key] = categorize(clean(column, Role.CODE))
    return records


def _marks(column: pd.Series, records: Records) -> Array:
    """Return 1 for the rows of a subset, 0 for the others, and NaN for gaps."""
    codes, values = pd.factorize(column)
    marks = np.array([*(_MARKS.get(str(value).strip().lower(), -1) for value in values), np.nan])
    label = "subset" if column.name == "subset" else f"subset (column {column.name!r})"
    remedy = "Give the result of a condition, such as age >= 40, or a column of 0 and 1."
    records.refuse(marks[codes] < 0, f"{label} is neither true nor false", remedy)
    if not np.any(marks == 1):
        raise DataError(f"{label} is true in no row. Check the condition.")
    return marks[codes]


def _weights(key: str, column: pd.Series, records: Records) -> Array:
    with noting():  # weights are no codes, so equal spellings do no harm
        values = clean(column, Role.NUMBER)
    label = key if column.name == key else f"{key} (column {column.name!r})"
    if not isinstance(values, np.ndarray):
        raise DataError(f"{label} must be numbers. Convert the column.")
    values = np.where(records.arguments.get("subset", 1) == 0, 1.0, values.astype(float))
    records.refuse(np.isinf(values), f"{label} is infinite")
    records.refuse(values < 0, f"{label} is negative")
    records.refuse((values == 0) & (key == "base_weights"), f"{label} is zero")
    return values
