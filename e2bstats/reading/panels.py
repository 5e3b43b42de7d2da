"""Read the factors to absorb and two-way clusters, and notice identifiers among the confounders."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.design.sample.absorbed import Absorbed
from e2bstats.errors import DataError, E2BError, listing, shown
from e2bstats.formula.expressions import Role
from e2bstats.formula.syntax import in_formula
from e2bstats.reading.taking.records import Records
from e2bstats.reading.taking.table import Table

SINGLETON = "singleton"
SECOND_CLUSTER = "second cluster"
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|fips)($|[\W_])|^nr$)|[a-z](Id|ID)$")
_LEAST_LEVELS = 10  # of an identifier; a number with fewer values is more likely a score or a count
_YEARS = 1800, 2100  # whole numbers between these are taken for a trend in the calendar year
_GLANCE = 1000  # rows that are looked at first, only for speed


def row_arguments(table: Table, given: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Resolve the keywords that were `given`. Each column in a list gets a key of its own."""
    arguments: dict[str, pd.Series] = {}
    for keyword, value in given.items():
        if keyword in ("absorb", "cluster") and isinstance(value, str) and value not in table.names:
            _refuse_formula(keyword, value)
        is_list = keyword in ("absorb", "cluster") and _lists_columns(table, value)
        names = list(dict.fromkeys(value)) if is_list else [value]
        columns = [table.argument(keyword, name) for name in names]
        if is_list and keyword == "cluster" and len(columns) not in (1, 2):
            raise E2BError(f"cluster takes one column or two, not {len(columns)}.")
        keys = [f"absorb {j}" for j in range(len(columns))] if keyword == "absorb" else [keyword]
        if keyword == "cluster" and columns[1:]:
            # The first is left out in turn and makes the folds, so it should have more levels.
            columns.sort(key=lambda column: (-column.nunique(), str(column.name)))
            keys.append(SECOND_CLUSTER)
        arguments |= dict(zip(keys, columns))
    return arguments


def _refuse_formula(keyword: str, text: str) -> None:
    if len(names := re.split(r"\s*\+\s*", text.strip("~ "))) > 1:
        raise E2BError(f"{keyword} takes a list of columns, not a formula. Pass {keyword}={names}.")


def _lists_columns(table: Table, value: Any) -> bool:
    is_short = isinstance(value, list | tuple) and len(value) != len(table.index)
    return is_short and all(isinstance(name, str) for name in value)


def absorbed_keys(arguments: Collection[str]) -> list[str]:
    """Pick the keys of the factors to absorb."""
    return [key for key in arguments if key.startswith("absorb ")]


def singletons(rows: Records, kept: Array) -> Array:
    """Mark those of the `kept` rows (n) that are alone in a level, or are once the others go.

    Their effect fits them exactly, so they tell nothing, and would only shrink the errors.
    """
    by = rows.arguments["by"].codes if "by" in rows.arguments else 0
    factors = []
    for values in (rows.arguments[key] for key in absorbed_keys(rows.arguments)):
        codes = (values.codes + 1).astype(int)
        factors.append(codes + (by + np.int64(1)) * (len(values.categories) + 1))
    left = kept.copy()
    while factors:
        alone = left & np.any([np.bincount(c, left)[c] == 1 for c in factors], axis=0)
        if not alone.any():
            break
        left &= ~alone
    if kept.any() and not left.any():
        names = listing(shown(rows.names[key]) for key in absorbed_keys(rows.arguments))
        raise DataError(
            f"Every row is alone in a level of {names}, so nothing varies within them. absorb "
            "needs several rows for each unit, as a long table has."
        )
    return np.asarray(kept & ~left)


def code_absorbed(rows: Records) -> Absorbed | None:
    """Number the levels of the factors to absorb, if there are any."""
    factors = {rows.names[key]: rows.arguments[key] for key in absorbed_keys(rows.arguments)}
    if not factors:
        return None
    used = {name: np.bincount(values.codes) > 0 for name, values in factors.items()}
    names = sorted(factors, key=lambda name: (-used[name].sum(), name))
    codes = [(used[name].cumsum() - 1)[factors[name].codes] for name in names]
    return Absorbed(tuple(names), np.transpose(codes), tuple(int(used[n].sum()) for n in names))


def note_identifiers(rows: Records, confounders: Collection[str]) -> None:
    """Point out a confounder that is taken as a number, but seems to name units or clusters."""
    absorbed = {rows.names[key] for key in absorbed_keys(rows.arguments)}
    given = {rows.names.get(key) for key in ("cluster", SECOND_CLUSTER, "unit")}
    codes = {}
    for name in confounders:
        values = rows.columns[name]
        is_number = isinstance(values, np.ndarray) and rows.roles[name] is not Role.CODE
        if is_number and values.dtype.kind in "iuf" and not np.any(values[:_GLANCE] % 1):
            codes[name] = pd.factorize(values)[0]
    for name in (name for name in codes if name not in absorbed):
        counts = np.bincount(codes[name])
        values = rows.columns[name]
        if _YEARS[0] <= values.min() <= values.max() <= _YEARS[1] or len(counts) < 3:
            continue
        is_panel = counts.mean() >= 2 and (np.ptp(counts) == 0 or _indexes_rows(name, codes))
        if name in given or (len(counts) >= _LEAST_LEVELS and (_ID_NAME.search(name) or is_panel)):
            note(
                f"{shown(name)} seems to be an identifier, but after '|' it is adjusted for as a "
                f"number. For its fixed effects, remove it there and pass absorb={name!r}. If each "
                f"of its levels has high and low doses, C({in_formula(name)}) serves too."
            )


def _indexes_rows(name: str, codes: Mapping[str, Array]) -> bool:
    """Tell whether a column and one of fewer values number the rows, as units and years do."""
    units = codes[name]
    for periods in codes.values():
        cells = (units.max() + 1) * (periods.max() + 1)
        is_dense = len(units) <= cells < 4 * len(units) and periods.max() < units.max()
        if is_dense and np.bincount(units * (periods.max() + 1) + periods).max() == 1:
            return True
    return False
