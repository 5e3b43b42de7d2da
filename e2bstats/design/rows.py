"""Gather every column that a fit uses, and drop the incomplete rows once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.cleaning import clean
from e2bstats.design.table import Table
from e2bstats.errors import DataError, tally
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import categorize, lookalikes

NO_SUPPORT = "no common support"
ZERO_WEIGHT = "zero sampling weight"
_WEIGHTS = ("sampling_weights", "target_weights", "base_weights", "weights")


@dataclass(frozen=True)
class CompleteRows:
    """The formula's columns and the row-wise arguments, on the rows that are used.

    `filled` marks the gaps that were filled in each column, and `lacking` the rows that were
    kept although they have no outcome.
    """

    columns: dict[str, Any]
    arguments: dict[str, Any]
    filled: dict[str, Array]
    origin: Array
    dropped: dict[str, int]
    lacking: Array

    def without(self, left_out: Array) -> "CompleteRows":
        """Drop the rows that are marked."""
        if not left_out.any():
            return self
        kept = ~left_out
        columns, arguments, filled = (
            {name: values[kept] for name, values in part.items()}
            for part in (self.columns, self.arguments, self.filled)
        )
        rest = self.origin[kept], self.dropped, self.lacking[kept]
        return CompleteRows(columns, arguments, filled, *rest)


def complete_rows(
    table: Table,
    roles: Mapping[str, Role],
    arguments: Mapping[str, pd.Series],
    missing: str,
    confounders: Collection[str],
    cautions: list[str],
    unsupported: Array | None = None,
    spared: Collection[str] = (),
) -> CompleteRows:
    """Clean the columns in `roles` and the `arguments`, and apply the `missing` policy.

    A gap in one of the `spared` columns does not drop its row.
    """
    total = len(table.index)
    columns = {name: clean(table.raw(name), role, cautions) for name, role in roles.items()}
    extras = {
        key: _weights(key, value)
        if key in _WEIGHTS
        else categorize(clean(value, Role.CODE, cautions))
        for key, value in arguments.items()
    }
    gaps = {name: gap for name, value in columns.items() if (gap := _gaps(value)) is not None}
    to_fill = [name for name in gaps if missing == "indicator" and name in confounders]
    causes = {name: gap for name, gap in gaps.items() if name not in (*to_fill, *spared)}
    lacking = np.logical_or.reduce([np.zeros(total, bool), *(gaps[k] for k in spared if k in gaps)])
    for key, value in extras.items():
        if (gap := _gaps(value)) is not None:
            causes[str(arguments[key].name)] = gap
    dropped = {name: int(gap.sum()) for name, gap in causes.items()}
    if causes and missing == "raise":
        raise DataError(
            f"There are missing values ({tally(dropped)}). Fill them in, or pass missing='drop'."
        )
    for key in {"sampling_weights", "target_weights"} & set(extras):
        if (zero := extras[key] == 0).any():
            causes[ZERO_WEIGHT], dropped[ZERO_WEIGHT] = zero, int(zero.sum())
    if unsupported is not None:
        causes[NO_SUPPORT] = unsupported
        dropped[NO_SUPPORT] = int(unsupported.sum())
    origin = np.arange(total)
    if causes:
        origin = origin[~np.logical_or.reduce(list(causes.values()))]
        columns = {name: value[origin] for name, value in columns.items()}
        extras = {key: value[origin] for key, value in extras.items()}
    if lacking[origin].all():
        raise DataError(
            f"No complete rows remain of {total:,} (missing in "
            f"{tally(dropped) or 'the outcome'}). Leave out the "
            "emptiest columns, or pass missing='indicator'."
            if total
            else "The data has no rows."
        )
    for name in roles:
        if name in gaps or not _finite_sum(columns[name]):
            _refuse_infinity(name, columns[name], table.index, origin)
    named = columns | {str(arguments[key].name): value for key, value in extras.items()}
    for name, value in named.items():
        if isinstance(value, pd.Categorical):
            cautions += lookalikes(name, value[value.codes >= 0])
    filled = {name: gap for name in to_fill if (gap := gaps[name][origin]).any()}
    for name, gap in filled.items():
        columns[name] = _filled(name, columns[name], gap, roles[name])
    columns = {name: _unboxed(value, table.raw(name)) for name, value in columns.items()}
    return CompleteRows(columns, extras, filled, origin, dropped, lacking[origin])


def _unboxed(value: Any, raw: pd.Series) -> Any:
    """Return booleans and long integers as arrays; they needed a Categorical only for gaps."""
    if not isinstance(value, pd.Categorical):
        return value
    kind = value.categories.inferred_type
    if kind == "boolean" and value.categories.is_monotonic_increasing:
        return np.asarray(value, dtype=bool)
    if kind == "integer" and not isinstance(raw.dtype, pd.CategoricalDtype):
        return pd.Index(list(value.categories)).to_numpy()[value.codes]
    return value


def _finite_sum(value: Any) -> bool:
    return value.dtype.kind != "f" or bool(np.isfinite(value.sum()))


def _gaps(value: Any) -> Array | None:
    if isinstance(value, np.ndarray) and _finite_sum(value):
        return None
    gap = pd.isna(value)
    return gap if gap.any() else None


def _refuse_infinity(name: str, value: Any, index: pd.Index, origin: Array) -> None:
    if value.dtype.kind == "f" and (infinite := np.isinf(value)).any():
        raise DataError(
            f"Column {name!r} is infinite in {infinite.sum():,} rows, first in row "
            f"{index[origin[infinite.argmax()]]}. Correct those values or make them missing."
        )


def _weights(key: str, column: pd.Series) -> Array:
    values = clean(column, Role.NUMBER, [])
    label = key if column.name == key else f"{key} (column {column.name!r})"
    if not isinstance(values, np.ndarray):
        raise DataError(f"{label} must be numbers. Convert the column.")
    values = values.astype(float)
    faults = {"infinite": np.isinf(values), "negative": values < 0}
    if key == "base_weights":
        faults["zero"] = values == 0
    for fault, bad in faults.items():
        if bad.any():
            raise DataError(
                f"{label} is {fault} in {bad.sum():,} rows, first in row "
                f"{column.index[bad.argmax()]}. Correct or remove those rows."
            )
    return values


def _filled(name: str, value: Any, gap: Array, role: Role) -> Any:
    """Fill with a value that occurs; beside the indicator, which one changes no balance."""
    if gap.all():
        raise DataError(f"Column {name!r} is missing in every row. Remove it from the formula.")
    if isinstance(value, pd.Categorical) or role is Role.CODE:
        codes, levels = pd.factorize(value[~gap])  # in order of rows, so names break no ties
        value = value.copy()
        value[gap] = levels[np.bincount(codes).argmax()]
        return value
    return np.where(gap, np.quantile(value[~gap], 0.5, method="lower"), value)
