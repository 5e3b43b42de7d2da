"""Read a long table's outcome: one value at the end, or a measurement in every period."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.errors import DataError, counted, listing, shown
from e2bstats.formula.parse import LeftSide
from e2bstats.formula.syntax import in_formula
from e2bstats.reading.coding.outcome import Outcome, code_outcome
from e2bstats.reading.long.rows import LongRows

# A measurement changes in most units. If it does in fewer than this share, those rows are more
# likely to be slips in a final outcome.
_SELDOM = 0.1


def is_repeated(long: LongRows, left: LeftSide) -> bool:
    """Tell whether the outcome is a measurement that differs between a unit's rows.

    Units that have only its commonest value do not count, as a rare symptom's zeros say nothing.
    """
    if left.form:
        return False
    for name in left.first.columns:
        values = long.rows.columns[name]
        differs = long.first_known(values)[1]
        if differs.any():
            codes = pd.factorize(values)[0]
            unusual = (codes >= 0) & (codes != np.bincount(codes[codes >= 0]).argmax())
            telling = np.bincount(long.unit, unusual) * (np.bincount(long.unit, codes >= 0) > 1)
            if len(np.unique(long.unit[differs])) >= _SELDOM * np.count_nonzero(telling):
                return True
    return False


def repeated_outcome(
    long: LongRows, left: LeftSide, lead: int, later: Collection[object]
) -> Outcome:
    """Code the measurement y (units, periods) that followed each period's dose, or NaN.

    The first `lead` visits came before any dose, and those named in `later` after all.
    """
    sources = {}
    for name in left.columns:
        first, differs = long.first_known(long.rows.columns[name])
        by_visit = long.last_known(long.rows.columns[name])
        # A column such as a change score's baseline may stand on one row alone.
        sources[name] = (
            by_visit if differs.any() else np.broadcast_to(first[:, None], by_visit.shape)
        )
    known = np.any([~pd.isna(long.rows.columns[name]) for name in left.columns], axis=0)
    if later and np.any(known & (long.visit >= len(long.times)) & ~long.too_late):
        raise DataError(
            f"The outcome differs between a unit's rows, so each row's is taken to follow that "
            f"row's dose. But at {listing(later)} there are outcomes and no doses. If each was "
            "measured before its row's dose, move them up by one row, and list the unmoved column "
            "among the confounders. For the final outcome alone, blank it on the other rows."
        )
    outcome = by_period(long, left, {name: at[:, lead:] for name, at in sources.items()})
    if np.any(known & (long.visit < lead)):
        note(
            f"The values of {shown(outcome.name)} before the first dose were not read. To adjust "
            "for them, make them a column of their own, and list it among the confounders."
        )
    _check_is_no_event(outcome, long.last_visit - lead)
    return outcome


def by_period(long: LongRows, left: LeftSide, sources: dict[str, Array]) -> Outcome:
    """Code y (units, periods) from the rows that `sources` give for each column, or −1 for none."""
    known = np.min(list(sources.values()), axis=0) >= 0
    if not known.any():
        raise DataError(f"No unit has the outcome {shown(left.columns[0])} after any dose.")
    rows = long.rows.at(sources[left.columns[0]][known])
    columns = {name: long.rows.columns[name][at[known]] for name, at in sources.items()}
    outcome = code_outcome(left, replace(rows, columns=columns).unboxed(columns))
    y = np.full(known.shape, np.nan)
    y[known] = outcome.y
    return replace(outcome, y=y)


def _check_is_no_event(outcome: Outcome, last: Array) -> None:
    """Refuse an indicator that is 1 only in a unit's `last` (units) period, as that of death is."""
    y = outcome.y
    unit, period = np.nonzero(y == 1)
    binary = np.all(np.isnan(y) | (y == 0) | (y == 1))
    if binary and np.all(period == last[unit]) and np.any(period < y.shape[1] - 1):
        raise DataError(
            f"No unit has a row after one in which {shown(outcome.name)} is 1, so it is an event "
            f"that ends follow-up. Write the outcome as Surv({in_formula(outcome.name)})."
        )


def final_outcome_rows(long: LongRows, left: LeftSide) -> dict[str, Array]:
    """Return the row (units) that holds each column of the outcome."""
    what = "The outcome or exposure" if left.form == "offset" else "The outcome"
    remedy = (
        "It must be one value at the end of follow-up, on all of a unit's rows or on its last "
        "alone. Only a plain outcome that changes in many units is read as a repeated measurement."
    )
    if left.form == "offset":
        remedy += (
            " Sum counts and exposures over the periods, and list the previous period's count "
            "among the confounders."
        )
    columns = long.rows.columns
    rows = {k: long.constant(columns[k], f"{what} {shown(k)}", remedy) for k in left.columns}
    _check_outcome_is_final(long, left.first.columns, np.min(list(rows.values()), axis=0) >= 0)
    return rows


def _check_outcome_is_final(long: LongRows, names: Collection[str], has_outcome: Array) -> None:
    """Point out the units whose outcome may come from before the last dose, or too late."""
    last = len(long.times) - 1
    finished = long.last_visit >= last
    known = np.any([~pd.isna(long.rows.columns[name]) for name in names], axis=0)
    if late := np.sum(~has_outcome & np.logical_or.reduceat(known & long.too_late, long.starts)):
        note(
            f"In {counted(late, 'unit')} the outcome was recorded only after the end of periods, "
            "so it counts as missing. To use it, move that end."
        )
    if early := np.sum(has_outcome & ~finished):
        note(
            f"{counted(early, 'unit')} had an outcome but no row for the last period. They count "
            "as having left, and their outcome was not used. If it ended their follow-up, as death "
            "does, the estimate is biased, and adding rows for them would create immortal-time "
            "bias. Write such an outcome as Surv(event), with a 1 in the period of the event."
        )
    recorded = np.maximum.reduceat(np.where(known, long.visit, -1), long.starts)
    if early := np.sum(has_outcome & finished & (recorded < last)):
        note(
            f"In {counted(early, 'unit')} the outcome stands only on rows before the last period, "
            f"{long.times[-1]}. It was taken for the final one. If it was measured then, later "
            "doses cannot have caused it, and the estimate is wrong: leave out the later periods."
        )
