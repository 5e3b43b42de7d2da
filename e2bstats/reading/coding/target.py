"""Set a target table's units after the sample's, so that one coding serves both."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.design.checks.coverage import UNCOVERED
from e2bstats.errors import DataError, E2BError, listing, shown
from e2bstats.formula.levels import categorize, find_level, plain_levels
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records


def with_target(chosen: Selection, theirs: Records) -> Selection:
    """Append a target table's units to the analysed ones, with their values coded alike."""
    ours = chosen.everyone
    if ours.schedule.lead:
        raise E2BError(
            "A target has no visits before the dose to set beside the data's. Make what was "
            "measured then columns of both tables, with one row for each unit."
        )
    m = len(theirs.origin)
    shared = (name for name in ours.columns if name in theirs.columns)
    columns = {name: _stacked(name, ours.columns[name], theirs.columns[name]) for name in shared}
    for name in set(theirs.filled) - set(ours.filled):
        raise DataError(
            f"Column {shown(name)} has missing values in the target but none in the data, so no "
            "row can stand for them. Fill them in, or leave those rows out."
        )
    filled = {
        k: np.r_[gap, theirs.filled.get(k, np.zeros(m, bool))] for k, gap in ours.filled.items()
    }
    for name, gap in filled.items():
        columns[name][gap] = columns[name][gap.argmax()]
    arguments = {}
    if "by" in ours.arguments:
        arguments["by"] = _stacked(ours.names["by"], ours.arguments["by"], theirs.arguments["by"])
    if "cluster" in ours.arguments:
        arguments["cluster"] = _clusters(ours.arguments["cluster"], theirs)
    if (strata := ours.arguments.get("strata")) is not None:
        codes = np.r_[strata.codes, np.full(m, -1)]
        if ours.homes is not None:  # a cluster of the survey brings its stratum
            codes = np.r_[ours.homes, -1][
                np.minimum(np.asarray(arguments["cluster"]), len(ours.homes))
            ]
        arguments["strata"] = pd.Categorical.from_codes(codes, dtype=strata.dtype)
    # Its rows are numbered on from the sample's.
    origin = np.r_[ours.origin, ours.origin.max() + 1 + theirs.origin]
    both = replace(
        ours, columns=columns, arguments=arguments, filled=filled, origin=origin, source=None
    )
    return replace(chosen, visits=both, target_only=np.arange(len(origin)) >= len(ours.origin))


def codes_of(chosen: Selection, key: str) -> Array | None:
    """Return everyone's cluster or subgroup. Those that no analysed unit has come last."""
    if (values := chosen.everyone.arguments.get(key)) is None:
        return None
    analysed = categorize(values[~chosen.target_only]).categories
    codes = np.array(analysed.get_indexer(values.categories), np.int64)[values.codes]
    codes[codes < 0] = len(analysed) + pd.factorize(values[codes < 0])[0]
    return codes


def _stacked(name: str, ours: Any, theirs: Any) -> Any:
    """Append the target's values to the sample's, coded as the sample's are."""
    codes, values = pd.factorize(theirs)
    if isinstance(ours, pd.Categorical):
        ours = ours.remove_unused_categories()
        levels = list(plain_levels(ours.categories))
        found = [find_level(levels, value) for value in values]
        if absent := [value for value, at in zip(plain_levels(values), found) if at is None]:
            raise DataError(
                f"In the target, column {shown(name)} has {listing(map(shown, absent))}, which the "
                f"data lacks. {UNCOVERED}"
            )
        return pd.Categorical.from_codes(
            np.r_[ours.codes, np.array(found)[codes]], dtype=ours.dtype
        )
    if isinstance(theirs, pd.Categorical):
        theirs = pd.to_numeric(pd.Series(list(values)), errors="coerce").to_numpy(float)[codes]
    if np.isnan(theirs.astype(float)).any() or (ours.dtype == bool and set(theirs) - {0, 1}):
        raise DataError(
            f"Column {shown(name)} is coded differently in the target ({listing(values)}) and in "
            f"the data ({listing(pd.unique(ours[:100]))}). Recode one of them."
        )
    return np.concatenate([ours, theirs.astype(bool) if ours.dtype == bool else theirs])


def _clusters(ours: pd.Categorical, theirs: Records) -> pd.Categorical:
    """Append the target's clusters. If it names none, or only one, each of its rows is one."""
    codes = len(ours.categories) + np.arange(len(theirs.origin))
    if (values := theirs.arguments.get("cluster")) is not None:
        groups = theirs.arguments["by"].codes if "by" in theirs.arguments else 0 * codes
        if pd.Series(values.codes).groupby(groups).nunique().min() > 1:
            codes = ours.categories.get_indexer(np.asarray(values))
            codes = np.where(codes < 0, len(ours.categories) + values.codes.astype(int), codes)
        else:
            note(
                f"The target, or a subgroup of it, lies in one cluster of "
                f"{shown(theirs.names['cluster'])}, so its rows were taken as independent, and the "
                "results are about that cluster alone."
            )
    return pd.Categorical(np.r_[ours.codes.astype(int), codes])
