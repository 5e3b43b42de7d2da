"""Read columns from whatever table the caller has."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.errors import DataError, no_such_column, shown
from e2bstats.formula.levels import EXACT_FLOATS

_COPIED_CELLS = 1_000_000  # more would add to the peak memory of a large fit


class Table:
    """A pandas or polars frame or a mapping of columns. It is never written to."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.DataFrame):
            self._frame = data.copy(deep=False)
        elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
            self._frame = pd.DataFrame(_columns(data.lazy().collect().to_dict()), copy=False)
        elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            try:
                self._frame = pd.DataFrame(_columns(data) if isinstance(data, Mapping) else data)
            except (ValueError, TypeError) as error:
                raise DataError(
                    f"The columns do not form a table ({error}). Give each one value per row."
                ) from None
        else:
            raise DataError(
                "data must be a pandas or polars DataFrame or a dict of columns, not "
                f"{type(data).__name__}. To read a file, use e2bstats.read_table(path)."
            )
        if isinstance(self._frame.columns, pd.MultiIndex):
            raise DataError(
                "The columns have several header levels. Flatten them to one name each."
            )
        self._witness: tuple[int, pd.DataFrame] | None = None
        # pandas is slow to hand out a column, so they are remembered until the table is kept.
        self._reading: dict[str, pd.Series] | None = {}
        self.index: pd.Index = self._frame.index
        self.names = [str(name) for name in self._frame.columns]

    def raw(self, name: str) -> pd.Series:
        """Return a column as it is."""
        if name not in self.names:
            raise DataError(no_such_column(name, self.names))
        if self.names.count(name) > 1:
            raise DataError(
                f"The data has several columns named {shown(name)}. Rename all but one."
            )
        position = self.names.index(name)
        if self._reading is not None and name in self._reading:
            return self._reading[name]
        column = self._frame.iloc[:, position]
        if self._reading is not None:
            self._reading[name] = column
        if self._witness is not None:
            step, before = self._witness
            if not column.iloc[::step].equals(before.iloc[:, position]):
                raise DataError(
                    f"Column {shown(name)} was edited after the fit, and the table was too large "
                    "to copy. Pass it as it was, as data=."
                )
        return column

    def holds(self, column: pd.Series | None) -> bool:
        """Tell whether a column is not at odds with the one of its name here."""
        name = None if column is None else str(column.name)
        return name not in self.names or self.raw(str(name)).equals(column)

    def keep(self) -> "Table":
        """Guard against later edits to the caller's table, with which it shares its columns.

        A small table is copied. Of a large one some rows are, so that an edit can be noticed.
        """
        self._reading = None
        if (step := self._frame.size // _COPIED_CELLS + 1) == 1:
            self._frame = self._frame.copy()
        else:
            self._witness = step, self._frame.iloc[::step].copy()
        return self

    def argument(self, keyword: str, value: Any) -> pd.Series:
        """Resolve an argument that is a column's name or has one value per row."""
        if isinstance(value, str):
            return self.raw(value)
        if np.ndim(value) != 1 or len(value) != len(self.index):
            raise DataError(
                f"{keyword} must be one column's name or have one value for each of the "
                f"{len(self.index):,} rows."
            )
        if not isinstance(value, pd.Series):
            values = _exact(value)
            kept = isinstance(values, list | pd.api.extensions.ExtensionArray)
            return pd.Series(values if kept else np.asarray(values), self.index, name=keyword)
        if not value.index.equals(self.index):
            if not (value.index.is_unique and self.index.isin(value.index).all()):
                raise DataError(
                    f"The index of {keyword} is not the data's. Align it, or pass "
                    "its .to_numpy() to match rows by position."
                )
            value = value.reindex(self.index)
        return value.rename(keyword if value.name is None else str(value.name))


def _columns(data: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: _exact(values) for name, values in data.items()}


def _exact(values: Any) -> Any:
    """Return a column in a form in which pandas will not round long integers beside a gap."""
    library = type(values).__module__
    if library.startswith("polars"):
        values = _from_polars(values)
    elif library.startswith("pyarrow"):
        values = values.to_pylist()
    elif isinstance(values, pd.Index):
        values = values.to_flat_index().array
    if isinstance(values, list | tuple):
        if any(isinstance(value, Integral) and abs(int(value)) >= EXACT_FLOATS for value in values):
            return np.fromiter(values, object)
        return list(values)
    return values


def _from_polars(column: Any) -> Any:
    """Convert without needing pyarrow."""
    dtype = column.dtype
    if str(dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    plain = dtype.is_float() or (dtype.is_integer() and "128" not in str(dtype))
    if plain and dtype.is_integer() and column.null_count():
        plain = max(abs(column.min() or 0), abs(column.max() or 0)) < EXACT_FLOATS
    return column.to_numpy() if plain else column.to_list()
