"""Turn a column into floats, booleans or a Categorical, without merging what serves as a code."""

import re
import unicodedata
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from e2bstats._util.arrays import Array
from e2bstats._util.limits import MAX_LEVELS
from e2bstats._util.notes import note
from e2bstats._util.numbers import as_typed
from e2bstats.errors import DataError, shown
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import EXACT_FLOATS, ZERO_PADDED, number_in

_FORMATTED_NUMBER = re.compile(r"[-+−(]?\s?[$€£¥]?\s?[-+−]?\d[\d.,'’\s]*[%$€£¥)]?")
_WHOLE = re.compile(r"0|-?[1-9]\d{0,300}", re.ASCII)


def clean(column: pd.Series, role: Role) -> Array | pd.Categorical:
    """Return floats, booleans or a Categorical. Note it if distinct values merge."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _typed_levels(column.array)
    if types.is_bool_dtype(dtype) and not column.hasnans:
        return column.to_numpy(dtype=bool)
    if dtype.kind in "mMc" and role < Role.CODE:
        raise DataError(
            f"Column {shown(column.name)} holds {dtype} values. Convert it to real numbers, such "
            "as days since a start date."
        )
    if dtype.kind not in "fiu":
        return _from_objects(column, role)
    if role is Role.TEXT:
        raise DataError(
            f"Column {shown(column.name)} holds numbers, but the formula treats it as text. "
            "Compare it with a number, without quotes."
        )
    if isinstance(dtype, np.dtype):
        numbers = np.asarray(column.to_numpy(), dtype=float)
    else:
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind == "f":
        numbers = as_typed(numbers.astype(np.float16) if dtype == np.float16 else numbers)
    rounded = dtype.kind != "f" and (np.abs(numbers) >= EXACT_FLOATS).any()
    if rounded and (role is not Role.NUMBER or column.nunique() <= MAX_LEVELS):
        return _from_objects(column, role)
    return numbers


def _label(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < EXACT_FLOATS
    return unicodedata.normalize("NFC", str(int(value) if whole else value).strip())


def _as_number(value: Any, label: str) -> float:
    if isinstance(value, Number | np.bool_) and not isinstance(value, complex):
        return float(value)  # type: ignore[arg-type]
    return number_in(label)


def _from_objects(column: pd.Series, role: Role) -> Array | pd.Categorical:
    try:
        codes, uniques = pd.factorize(column.astype(object))
    except TypeError:
        raise DataError(
            f"Column {shown(column.name)} holds lists or other containers. Give one value per row."
        ) from None
    values = list(uniques)
    if values and all(isinstance(value, bool | np.bool_) for value in values):
        return pd.Categorical.from_codes(codes, values).set_categories([False, True])
    # One entry per distinct value, and a last one for the missing rows, whose code is -1.
    labels = [*map(_label, values), ""]
    numbers = np.array([*map(_as_number, values, labels), np.nan])
    words = np.isnan(numbers) & np.array(labels, object).astype(bool)
    if words.any() or role is Role.TEXT:
        if role < Role.CODE:
            _check_categories(column, values, labels, codes, words)
        return pd.Categorical([label or None for label in labels])[codes]
    number_of = {label: number for label, number in zip(labels, numbers.tolist()) if label}
    long = any(abs(number) >= EXACT_FLOATS for number in number_of.values())
    if role is not Role.NUMBER and long and all(map(_WHOLE.fullmatch, number_of)):
        wholes = [int(label) if label else None for label in labels]
        return _in_order(wholes, sorted(map(int, number_of)))[codes]
    merged = _merged(number_of)
    if role is Role.CODE and (merged or any(map(_respelt, values, labels, numbers.tolist()))):
        return _in_order(labels, sorted(number_of, key=lambda k: (number_of[k], k)))[codes]
    if merged and len(number_of) <= MAX_LEVELS:
        note(
            f"Column {shown(column.name)} was read as numbers, which makes {shown(merged[0])} and "
            f"{shown(merged[1])} equal. If they are codes, write C({column.name})."
        )
    return as_typed(numbers)[codes]


def _typed_levels(values: pd.Categorical) -> pd.Categorical:
    if values.categories.dtype.kind != "f":
        return values
    return values.rename_categories(as_typed(values.categories.to_numpy(float)))


def _in_order(values: list[Any], levels: list[Any]) -> pd.Categorical:
    position = {level: i for i, level in enumerate(levels)}
    codes = [position.get(value, -1) for value in values]
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def _merged(number_of: dict[str, float]) -> tuple[str, str] | None:
    """Return two labels that stand for one float, if there are any."""
    first: dict[float, str] = {}
    for label, number in number_of.items():
        if first.setdefault(number, label) != label:
            return first[number], label
    return None


def _respelt(value: Any, label: str, number: float) -> bool:
    """Tell whether a code would print differently as a number, as "250.10" would."""
    written = isinstance(value, str | Integral) and not isinstance(value, bool)
    return written and label not in ("", repr(number), _label(number))


def _check_categories(
    column: pd.Series, values: list[Any], labels: list[str], codes: Array, words: Array
) -> None:
    """Refuse a column that would become categories although it was not meant to."""
    if not all(isinstance(value, str | Number | np.bool_) for value in values):
        raise DataError(
            f"Column {shown(column.name)} holds dates or other objects. Convert it to numbers, "
            f"or write C({column.name}) if its values are categories."
        )
    filled = np.array(labels, object).astype(bool)
    formatted = [
        bool(_FORMATTED_NUMBER.fullmatch(s) and not ZERO_PADDED.fullmatch(s)) for s in labels
    ]
    numeric = np.array(formatted) | (filled & ~words)
    if numeric[codes].sum() > filled[codes].sum() / 2:
        row = int(np.argmax(words[codes]))
        raise DataError(
            f"Column {shown(column.name)} is mostly numbers, but row {column.index[row]} holds "
            f"{shown(labels[codes[row]])}. Correct it or make it missing; if the values are "
            f"categories, write C({column.name})."
        )
