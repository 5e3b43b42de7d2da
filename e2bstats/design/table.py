"""Read columns from whatever table the caller has, as floats, booleans or categoricals."""

import re
import unicodedata
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from e2bstats.arrays import Array
from e2bstats.errors import DataError, no_such_column

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A)
_DRESSED_NUMBER = re.compile(r"[-+−(]?\s?[$€£¥]?\s?[-+−]?\d[\d.,'’\s]*[%$€£¥)]?")
_CODE = re.compile(r"0\d+")


class Table:
    """A pandas or polars frame or a mapping of columns. It is never written to."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, pd.DataFrame):
            self._frame = data.copy(deep=False)
        elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
            self._frame = _from_polars(data.lazy().collect())
        elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            try:
                self._frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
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
        self.index: pd.Index = self._frame.index
        self.names = [str(name) for name in self._frame.columns]

    def raw(self, name: str) -> pd.Series:
        """Return a column as it is."""
        if name not in self.names:
            raise DataError(no_such_column(name, self.names))
        if self.names.count(name) > 1:
            raise DataError(f"The data has several columns named {name!r}. Rename all but one.")
        return self._frame[self._frame.columns[self.names.index(name)]]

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
            values = value if isinstance(value, pd.Categorical | list) else np.asarray(value)
            return pd.Series(values, index=self.index, name=keyword)
        if not value.index.equals(self.index):
            if not (value.index.is_unique and self.index.isin(value.index).all()):
                raise DataError(
                    f"The index of {keyword} is not the data's. Align it, or pass "
                    "its .to_numpy() to match rows by position."
                )
            value = value.reindex(self.index)
        return value.rename(keyword if value.name is None else str(value.name))


def _from_polars(frame: Any) -> pd.DataFrame:
    """Convert without needing pyarrow."""
    columns = {}
    for column in frame.get_columns():
        if str(column.dtype).startswith("Enum"):
            columns[column.name] = pd.Categorical(column.to_list(), list(column.dtype.categories))
        else:
            plain = column.dtype.is_numeric() and not column.dtype.is_decimal()
            columns[column.name] = column.to_numpy() if plain else column.to_list()
    return pd.DataFrame(columns, copy=False)


def clean(column: pd.Series, categorical: bool = False) -> Array | pd.Categorical:
    """Return floats, booleans or a Categorical. With `categorical`, text stays text."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array
    if types.is_bool_dtype(dtype) and not column.hasnans:
        return column.to_numpy(dtype=bool)
    if dtype.kind in "mMc" and not categorical:
        raise DataError(
            f"Column {column.name!r} holds {dtype} values. Convert it to real numbers, such as "
            "days since a start date."
        )
    if dtype.kind in "fiu" and isinstance(dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=float)
    if dtype.kind in "fiu":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return _from_objects(column, categorical)


def _from_objects(column: pd.Series, categorical: bool) -> Array | pd.Categorical:
    try:
        codes, uniques = pd.factorize(column.astype(object))
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other containers. Give one value per row."
        ) from None
    values = list(uniques)
    if values and all(isinstance(value, bool | np.bool_) for value in values):
        return pd.Categorical.from_codes(codes, values).set_categories([False, True])
    labels = [unicodedata.normalize("NFC", str(value).strip()) for value in values]
    blank = np.array([not label for label in labels] + [True])
    numbers = np.array([*map(_as_number, values, labels), np.nan])
    words = np.isnan(numbers) & ~blank
    if not words.any():
        return numbers[codes]
    if not categorical:
        if not all(isinstance(value, str | Number | np.bool_) for value in values):
            raise DataError(
                f"Column {column.name!r} holds dates or other objects. Convert it to numbers, "
                f"or write C({column.name}) if its values are categories."
            )
        dressed = [bool(_DRESSED_NUMBER.fullmatch(s) and not _CODE.fullmatch(s)) for s in labels]
        numeric = np.array([*dressed, False]) | ~np.isnan(numbers)
        if numeric[codes].sum() > (~blank[codes]).sum() / 2:
            row = int(np.argmax(words[codes]))
            raise DataError(
                f"Column {column.name!r} is mostly numbers, but row {column.index[row]} holds "
                f"{labels[codes[row]]!r}. Correct it or make it missing; if the values are "
                f"categories, write C({column.name})."
            )
    return pd.Categorical([label or None for label in labels] + [None])[codes]


def _as_number(value: Any, label: str) -> float:
    if isinstance(value, Number | np.bool_) and not isinstance(value, complex):
        return float(value)  # type: ignore[arg-type]
    return float(label) if _NUMBER.fullmatch(label) and not _CODE.fullmatch(label) else np.nan


def categorize(values: Any) -> pd.Categorical:
    """Return `values` as a Categorical of the levels that occur, whole numbers as integers."""
    result = pd.Categorical(values).remove_unused_categories()
    levels = result.categories
    if levels.dtype.kind == "f" and np.all((levels == np.round(levels)) & (abs(levels) < 2**53)):
        return result.rename_categories(levels.astype(np.int64))
    return result


def plain_levels(levels: Any) -> tuple[Any, ...]:
    """Return levels as Python numbers, booleans or text, which any file can hold."""
    items = [level.item() if isinstance(level, np.number | np.bool_) else level for level in levels]
    return tuple(item if isinstance(item, int | float | str) else str(item) for item in items)
