"""Start-stop data in which `cluster` shows that several rows are one unit's follow-up."""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.outcome import Outcome
from e2bstats.design.rows import CompleteRows
from e2bstats.errors import DataError, listing, shown
from e2bstats.formula.levels import plain_levels

LATER_ROWS = "later rows of a unit"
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
    if outcome.entry is None or outcome.followup is None or "cluster" not in rows.arguments:
        return None
    units, (exit_, event) = rows.arguments["cluster"], outcome.followup.T
    order = np.lexsort((outcome.entry, units.codes))
    same = np.diff(units.codes[order]) == 0
    before, after = order[:-1][same], order[1:][same]
    overlapping = np.unique(units.codes[after[outcome.entry[after] < exit_[before]]])
    if len(overlapping) >= (1 - _MOSTLY) * len(np.unique(units.codes[after])):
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
    starts = np.r_[True, ~same]
    first = np.empty(len(order), int)
    first[order] = order[starts][np.cumsum(starts) - 1]
    kept, last = np.sort(order[starts]), order[np.r_[~same, True]][np.argsort(order[starts])]
    competing = None if outcome.competing is None else outcome.competing[last]
    entry = outcome.entry[kept] if outcome.entry[kept].any() else None
    joined = replace(outcome, y=outcome.y[last], followup=outcome.followup[last])
    return replace(joined, entry=entry, competing=competing), first
