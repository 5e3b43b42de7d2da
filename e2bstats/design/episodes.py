"""Start-stop data in which `cluster` shows that several rows are one unit's follow-up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.outcome import Outcome
from e2bstats.design.rows import CompleteRows
from e2bstats.errors import DataError, listing, shown
from e2bstats.formula.levels import plain_levels

LATER_ROWS = "later rows of a unit"
_CONTINUED = 0.1  # of the rows, beyond those that match by chance
_FEW_LATE = 20  # rows, which could all match by chance
_MOSTLY = 0.9  # of the clusters with several rows; the times of separate people would overlap


def joined_episodes(
    outcome: Outcome,
    rows: CompleteRows,
    treatment: str,
    confounders: list[str],
    cluster: str,
    cautions: list[str],
) -> tuple[Outcome, Array] | None:
    """Join each unit's rows into its first, so that it is weighted once, on its baseline values.

    Return the outcome of those first rows, and the position (n) of each row's first; or None if
    the rows are to stay as they are.
    """
    if outcome.entry is None or outcome.followup is None:
        return None
    if "cluster" not in rows.arguments:
        cautions += _unjoined(outcome, rows, confounders)
        return None
    units, (exit_, event) = rows.arguments["cluster"], outcome.followup.T
    order = np.lexsort((outcome.entry, units.codes))
    same = np.diff(units.codes[order]) == 0
    before, after = order[:-1][same], order[1:][same]
    overlapping = np.unique(units.codes[after[outcome.entry[after] < exit_[before]]])
    if len(overlapping) >= (1 - _MOSTLY) * len(np.unique(units.codes[after])):
        cautions += _unjoined(outcome, rows, confounders)
        return None

    def changes(name: str) -> Array:
        return np.asarray(rows.columns[name][after] != rows.columns[name][before])

    if (switched := changes(treatment)).any():
        raise DataError(
            f"The treatment {shown(treatment)} changes between the rows of "
            f"{len(np.unique(units.codes[after[switched]])):,} units, first where {shown(cluster)} "
            f"is {shown(plain_levels(units[after[switched]][:1])[0])}. These weights are for one "
            f"treatment at one time. Give "
            "each unit its treatment at entry, or censor it at the change."
        )
    ended = event > 0 if outcome.competing is None else (event > 0) | outcome.competing
    if ended[before].any() or (outcome.entry[after] != exit_[before]).any():
        cautions.append(
            f"Units of {shown(cluster)} have repeated events or breaks in follow-up, so each row "
            "was weighted on its own, and units with more rows count more in the balance. That can "
            "bias the estimate. Keep each unit's time to its first event."
        )
        return None
    if varying := [name for name in confounders if changes(name).any()]:
        cautions.append(
            f"Confounders change between a unit's rows ({listing(varying)}). Only their values at "
            "entry were balanced: later ones may be effects of the treatment."
        )
    for keyword, values in rows.arguments.items():
        if (values[after] != values[before]).any():
            raise DataError(
                f"{keyword} changes between the rows of a unit of {shown(cluster)}, but each unit "
                "is weighted once, at entry. Give all its rows its first value."
            )
    starts = np.r_[True, ~same]
    first = np.empty(len(order), int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    kept, last = np.sort(order[starts]), order[np.r_[~same, True]][np.argsort(order[starts])]
    competing = None if outcome.competing is None else outcome.competing[last]
    entry = outcome.entry[kept] if outcome.entry[kept].any() else None
    joined = replace(outcome, y=outcome.y[last], followup=outcome.followup[last])
    return replace(joined, entry=entry, competing=competing), first


def _unjoined(outcome: Outcome, rows: CompleteRows, confounders: list[str]) -> Iterator[str]:
    """Point out rows that begin just as one with the same confounders is censored."""
    assert outcome.entry is not None and outcome.followup is not None
    (exit_, event), entry = outcome.followup.T, outcome.entry
    if not np.isin(entry[entry > 0], exit_[event == 0]).any():  # a quick exit
        return
    columns = pd.DataFrame({name: rows.columns[name] for name in confounders} | {"": 0 * entry})
    kind = pd.util.hash_pandas_object(columns, index=False).to_numpy()

    def matched(kinds: Array) -> int:
        begun, left = (
            pd.DataFrame({"time": times[at], "kind": own[at]}).value_counts()
            for times, own, at in ((entry, kinds, entry > 0), (exit_, kind, event == 0))
        )
        return int(np.minimum(*begun.align(left, join="inner")).sum())

    count, chance = matched(kind), matched(np.random.default_rng(0).permutation(kind))
    if count - chance > _CONTINUED * len(kind) or count == np.count_nonzero(entry) >= _FEW_LATE:
        yield (
            f"{count:,} rows enter just as a like row is censored, as if they were one unit's "
            "follow-up. Each was weighted on its own, which biases the estimate. Pass the unit's "
            "column as cluster=, or join its rows into one."
        )
