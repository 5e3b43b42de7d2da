"""Stage 3: decide each unit's part once: analysed, in the target only, or left out for a reason."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats._util.notes import note
from e2bstats.errors import DataError, counted, shown, tally
from e2bstats.formula.expressions import Role
from e2bstats.formula.levels import lookalikes
from e2bstats.formula.parse import LeftSide
from e2bstats.reading.panels import SINGLETON, singletons
from e2bstats.reading.taking.records import Records, Schedule
from e2bstats.reading.taking.subset import NOT_IN_SUBSET

IMPUTE = "fit several imputed data sets and pool() them"
NO_SUPPORT = "no common support"
ZERO_WEIGHTS = {
    "sampling_weights": "zero sampling weight",
    "target_weights": "zero sampling weight",
    "weights": "zero weight",
}
_OF_THE_ANALYSED = ("weights", "base_weights")  # a unit that is in the target only needs none


@dataclass(frozen=True)
class Selection:
    """The usable `visits` of the units that are kept, and how many were `dropped` for each cause.

    `target_only` marks those units that lack the outcome or a later visit. Those who were dropped
    for a given weight of zero alone are the `weightless`.
    """

    visits: Records
    target_only: Array
    dropped: dict[str, int]
    weightless: Records

    @cached_property
    def everyone(self) -> Records:
        """A row for each unit."""
        return self.visits.first_visits()

    @cached_property
    def analysed(self) -> Records:
        """A row for each unit that is analysed."""
        return self.everyone.at(~self.target_only)

    @property
    def order(self) -> Rows:
        """Puts the analysed units first, as a `Sample` has them."""
        return np.argsort(self.target_only, kind="stable") if self.target_only.any() else ALL

    @cached_property
    def _bounds(self) -> Array:
        """The position of each unit's first visit, and then the number of all visits."""
        count = len(self.visits.origin)
        if self.visits.visit is None:
            return np.arange(count + 1)
        return np.r_[np.flatnonzero(self.visits.visit == 0), count]

    @property
    def seen(self) -> Array:
        """The number of each unit's visits, in that `order`."""
        return np.diff(self._bounds)[self.order]

    @cached_property
    def grid(self) -> Array:
        """The positions (units, visits) of those visits. A unit's last one fills its row."""
        steps = np.minimum(np.arange(self.visits.schedule.visits), self.seen[:, None] - 1)
        return np.asarray(self._bounds[:-1][self.order, None] + steps)


def select(
    rows: Records,
    missing: str,
    fillable: Collection[str] = (),
    spared: Collection[str] = (),
    unsupported: Array | None = None,
    aside: Mapping[str, int] | None = None,
) -> Selection:
    """Apply the `missing` policy, which may fill gaps in the `fillable` columns.

    A unit is followed until its first incomplete visit, and dropped if that comes by its first
    dose. A later one, or a gap in a `spared` column, puts it in the target only. `unsupported`
    marks rows of the table to leave out, and `aside` counts what a subset has left out already.
    """
    aside = aside or {}
    n = len(rows.origin)
    lead = rows.schedule.lead
    suspects = [name for name, values in rows.columns.items() if not _all_finite(values)]
    gaps = {name: gap for name in suspects if (gap := pd.isna(rows.columns[name])).any()}
    to_fill = [name for name in gaps if missing == "indicator" and name in fillable]
    incomplete = {name: gap for name, gap in gaps.items() if name not in (*to_fill, *spared)}
    seen = rows.before_any(_any(incomplete.values(), n))
    left_early = (seen > lead) & (seen < rows.schedule.visits)
    target_only = left_early | _any((gaps[name] for name in spared if name in gaps), n)
    target_only &= not rows.schedule.sequential  # then each unit serves for as long as it is seen
    unknown, zero = _unusable_arguments(rows, target_only)
    for name, gap in unknown.items():
        incomplete[name] = gap | incomplete.get(name, False)
    counts = {name: count for name, count in aside.items() if name != NOT_IN_SUBSET}
    counts |= {name: int(gap.sum()) for name, gap in incomplete.items()}
    if counts and missing == "raise":
        raise DataError(
            f"There are missing values ({tally(counts)}). Pass missing='drop', or {IMPUTE}."
        )

    causes = incomplete | zero
    if unsupported is not None:
        causes[NO_SUPPORT] = unsupported[rows.origin]
    out = {name: rows.before_any(marked) <= lead for name, marked in causes.items()}
    is_first = np.ones(n, bool) if rows.visit is None else rows.visit == 0
    dropped = {name: int(np.sum(marked & is_first)) for name, marked in out.items()}
    dropped = {name: count for name, count in dropped.items() if count or name == NO_SUPPORT}
    kept = ~_any(out.values(), n)
    ending = {}
    if rows.visit is not None:
        stops = kept & (rows.visit == seen)
        ending = {name: count for name, gap in incomplete.items() if (count := np.sum(gap & stops))}
        _note_cut_short(rows.visit[stops], ending, rows.schedule)
        kept &= rows.visit < seen
    if (alone := singletons(rows, kept)).any():
        out[SINGLETON] = alone
        dropped[SINGLETON] = int(alone.sum())
        kept &= ~alone
    if target_only[kept].all():
        raise _nobody_left(int(is_first.sum()), dropped | ending, fillable, rows.schedule)
    otherwise = (marked for name, marked in out.items() if name != ZERO_WEIGHTS["weights"])
    weightless = rows.at(np.flatnonzero(is_first & ~_any([kept, *otherwise], n)))
    filled = {name: gap for name in to_fill if (gap := gaps[name][kept]).any()}
    rows = rows.at(kept)
    _check_values(rows, suspects)
    rows = _with_filled(rows, filled)
    return Selection(
        rows.unboxed(rows.columns), target_only[kept & is_first], {**aside, **dropped}, weightless
    )


def _any(marks: Iterable[Array], n: int) -> Array:
    return np.asarray(np.any([np.zeros(n, bool), *marks], axis=0))


def _unusable_arguments(
    rows: Records, target_only: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Mark by cause the rows that lack an argument, and those whose weight is zero."""
    unknown: dict[str, Array] = {}
    zero = {}
    for key, values in rows.arguments.items():
        needed = ~target_only if key in _OF_THE_ANALYSED else True
        if (gap := pd.isna(values) & needed).any():
            unknown[rows.names[key]] = gap | unknown.get(rows.names[key], False)
        if key in ZERO_WEIGHTS and (weightless := (values == 0) & needed).any():
            zero[ZERO_WEIGHTS[key]] = weightless
    return unknown, zero


def _note_cut_short(visits: Array, causes: dict[str, int], schedule: Schedule) -> None:
    """Say how many units' follow-up a gap ends, at these `visits`."""
    if len(visits):
        note(
            f"{counted(len(visits), 'unit')} had an incomplete row or a missed visit "
            f"({tally(causes)}), most often at {schedule.times[np.bincount(visits).argmax()]}, and "
            "count as having left before it. That is unbiased if the gaps depend only on what was "
            "recorded earlier."
        )


def _nobody_left(
    count: int, causes: dict[str, int], fillable: Collection[str], schedule: Schedule
) -> DataError:
    if not count:
        return DataError("The data has no rows.")
    why = tally(causes) or "none has the outcome"
    remedy = f"Check those, or {IMPUTE}." if set(causes) & set(fillable) else "Check those."
    if schedule.visits > 1:
        return DataError(
            f"None of the {count:,} units has an outcome and is followed to the last period, "
            f"{schedule.times[-1]} ({why}). End at an earlier period. If visits come at irregular "
            "times, group them with periods=."
        )
    return DataError(f"No complete rows remain of {count:,} ({why}). {remedy}")


def _check_values(rows: Records, suspects: list[str]) -> None:
    """Refuse infinities in the `suspects`, and point out levels that may be misspelt."""
    for name in (name for name in suspects if rows.columns[name].dtype.kind == "f"):
        remedy = "Correct those values or make them missing."
        rows.refuse(np.isinf(rows.columns[name]), f"Column {name!r} is infinite", remedy)
    named = rows.columns | {rows.names[key]: values for key, values in rows.arguments.items()}
    for name, values in named.items():
        if isinstance(values, pd.Categorical):
            for text in lookalikes(name, values[values.codes >= 0]):
                note(text)


def _with_filled(rows: Records, gaps: dict[str, Array]) -> Records:
    if gaps:
        counts = tally({name: int(gap.sum()) for name, gap in gaps.items()})
        note(
            f"missing='indicator' leaves the confounding by the missing values ({counts}) in the "
            f"estimate, unless they played no part in the treatment. To remove it, {IMPUTE}."
        )
    filled = {k: _filled(k, rows.columns[k], gap, rows.roles[k]) for k, gap in gaps.items()}
    return replace(rows, columns=rows.columns | filled, filled=gaps)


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
        arguments = rows.arguments | {"cluster": units}
        names = rows.names | {"cluster": rows.names["unit"]}
        return replace(chosen, visits=replace(rows, arguments=arguments, names=names))
    spans = pd.Series(rows.arguments["cluster"].codes).groupby(units.codes).transform("nunique")
    remedy = "Give each unit one cluster, or leave out cluster."
    rows.refuse(spans.to_numpy() > 1, f"A unit of {name} lies in several clusters", remedy)
    return chosen
