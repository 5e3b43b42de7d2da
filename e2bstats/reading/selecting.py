"""Stage 3: decide each unit's part once: analysed, in the target only, or left out for a reason."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.errors import DataError, shown, tally
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import lookalikes
from e2bstats.formula.parse import LeftSide
from e2bstats.reading.taking.records import Records

IMPUTE = "fit several imputed copies and pool() them"
NO_SUPPORT = "no common support"
NOT_IN_SUBSET = "not in the subset"
ZERO_WEIGHTS = {
    "sampling_weights": "zero sampling weight",
    "target_weights": "zero sampling weight",
    "weights": "zero weight",
}
_OF_THE_ANALYSED = ("weights", "base_weights")  # a unit that is in the target only needs none


@dataclass(frozen=True)
class Selection:
    """`everyone` who is kept, a mask of those in the `target_only`, and why others were dropped.

    Those who were dropped for a given weight of zero alone are the `weightless`.
    """

    everyone: Records
    target_only: Array
    dropped: dict[str, int]
    weightless: Records

    @cached_property
    def analysed(self) -> Records:
        """The units with an outcome."""
        return self.everyone.at(~self.target_only)


def select(
    units: Records,
    missing: str,
    fillable: Collection[str] = (),
    spared: Collection[str] = (),
    unsupported: Array | None = None,
) -> Selection:
    """Apply the `missing` policy, which may fill gaps in the `fillable` columns.

    A gap in a `spared` column puts its unit in the target only. `unsupported` marks rows of the
    table to leave out.
    """
    aside = {}
    if (outside := units.arguments.get("subset", np.ones(1)) == 0).any():
        units = units.at(~outside)
        aside = {NOT_IN_SUBSET: int(outside.sum())}
    n = len(units.origin)
    suspects = [name for name, value in units.columns.items() if not _all_finite(value)]
    gaps = {name: gap for name in suspects if (gap := pd.isna(units.columns[name])).any()}
    to_fill = [name for name in gaps if missing == "indicator" and name in fillable]
    lacking = np.any([np.zeros(n, bool), *(gaps[name] for name in spared if name in gaps)], axis=0)
    causes = {name: gap for name, gap in gaps.items() if name not in (*to_fill, *spared)}
    others = {}
    for key, values in units.arguments.items():
        needed = ~lacking if key in _OF_THE_ANALYSED else True
        if (gap := pd.isna(values) & needed).any():
            causes[units.names[key]] = gap | causes.get(units.names[key], False)
        if key in ZERO_WEIGHTS and (zero := (values == 0) & needed).any():
            others[ZERO_WEIGHTS[key]] = zero
    if causes and missing == "raise":
        counts = tally({name: int(gap.sum()) for name, gap in causes.items()})
        raise DataError(f"There are missing values ({counts}). Pass missing='drop', or {IMPUTE}.")
    causes |= others if unsupported is None else others | {NO_SUPPORT: unsupported[units.origin]}
    dropped = {name: int(rows.sum()) for name, rows in causes.items()}
    kept = ~np.any([np.zeros(n, bool), *causes.values()], axis=0)
    if lacking[kept].all():
        why = tally(dropped) or "none has the outcome"
        remedy = f"Check those, or {IMPUTE}." if set(causes) & set(fillable) else "Check those."
        words = f"No complete rows remain of {n:,} ({why}). {remedy}"
        raise DataError(words if n else "The data has no rows.")
    rest = (rows for name, rows in causes.items() if name != ZERO_WEIGHTS["weights"])
    weightless = units.at(np.flatnonzero(~np.any([kept, *rest], axis=0)))
    units = units.at(kept)
    for name in (name for name in suspects if units.columns[name].dtype.kind == "f"):
        remedy = "Correct those values or make them missing."
        units.refuse(np.isinf(units.columns[name]), f"Column {name!r} is infinite", remedy)
    named = units.columns | {units.names[key]: value for key, value in units.arguments.items()}
    for name, value in named.items():
        if isinstance(value, pd.Categorical):
            for text in lookalikes(name, value[value.codes >= 0]):
                note(text)
    filled = {name: gap for name in to_fill if (gap := gaps[name][kept]).any()}
    if filled:
        counts = tally({name: int(gap.sum()) for name, gap in filled.items()})
        note(
            f"missing='indicator' leaves the confounding by the missing values ({counts}) in the "
            f"estimate, unless they played no part in the treatment. To remove it, {IMPUTE}."
        )
    whole = {k: _filled(k, units.columns[k], gap, units.roles[k]) for k, gap in filled.items()}
    units = replace(units, columns=units.columns | whole, filled=filled)
    return Selection(units.unboxed(units.columns), lacking[kept], aside | dropped, weightless)


def _all_finite(value: Any) -> bool:
    """Tell quickly that an array has neither gaps nor infinities."""
    return isinstance(value, np.ndarray) and (value.dtype.kind != "f" or np.isfinite(value.sum()))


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


def clustered(chosen: Selection, left: LeftSide) -> Selection:
    """Let `unit` serve as the cluster, where a unit has several rows that were not joined."""
    rows = chosen.everyone
    if (units := rows.arguments.get("unit")) is None or len(units.unique()) == len(units):
        return chosen
    name = shown(rows.names["unit"])
    if left.form == "Surv" and left.entry is None:
        note(
            f"Units of {name} have several rows, and each was taken to start at time 0. If they "
            "are one follow-up in pieces, write Surv(start, stop, event)."
        )
    if "cluster" not in rows.arguments:
        arguments, names = (own | {"cluster": own["unit"]} for own in (rows.arguments, rows.names))
        return replace(chosen, everyone=replace(rows, arguments=arguments, names=names))
    spans = pd.Series(rows.arguments["cluster"].codes).groupby(units.codes).transform("nunique")
    remedy = "Give each unit one cluster, or leave out cluster."
    rows.refuse(spans.to_numpy() > 1, f"A unit of {name} lies in several clusters", remedy)
    return chosen
