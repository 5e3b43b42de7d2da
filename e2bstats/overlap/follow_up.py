"""Who could not have been followed to a time, and how much of an estimate rests on them.

Rows are out of reach if they lie beyond every row that was followed: in a confounder, the dose, or
their modelled hazard of censoring. Chance and early events leave such tails too, so a tail counts
only if its censored rows would have had too many survivors for none to be seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.regression.censoring import Censoring

_CHANCE = 0.01  # of finding any tail where all rows can be followed


@dataclass(frozen=True)
class Unreached:
    """The `share` of the population that is out of reach, and the `columns` that mark it.

    `leaning` is the share of all events, or of the time lost to them, that the model of the events
    fills in for those rows.
    """

    share: float
    leaning: float
    columns: tuple[str, ...]


def _tails(censoring: Censoring, time: float, followed: Array) -> Iterator[tuple[str, Array]]:
    """Yield the positions of the rows beyond all `followed` ones, with their column's name."""
    sample = censoring.sample
    columns = [*zip(sample.scaling.level_names(), sample.level_columns().T)]
    if not sample.treatment.levels:
        columns.append((sample.treatment.name, sample.a))
    for name, column in columns:
        seen = column[followed]
        yield name, np.flatnonzero(column > seen.max() + 1e-9)
        yield name, np.flatnonzero(column < seen.min() - 1e-9)
    for rows, hazard in censoring.hazards(time):
        yield "", rows[hazard > hazard[followed[rows]].max(initial=0) * (1 + 1e-9)]


def unreached(censoring: Censoring, weights: Array, time: float, in_time: bool) -> Unreached:
    """Look for rows out of reach. The `weights` (n) stand for a target that has other rows."""
    sample = censoring.sample
    assert sample.followup is not None
    followed = sample.followup[:, 0] >= time
    lost = ~followed & ~sample.ended
    if not (followed.any() and lost.any() and censoring.has_columns):
        return Unreached(0.0, 0.0, ())
    tails = list(_tails(censoring, time, followed))
    # Each survivor is missed with about this chance, if the tail is like the other rows.
    missed = lost.sum() / (lost | followed).sum()
    needed = np.log(_CHANCE / len(tails)) / np.log(missed)
    tails = [(name, rows) for name, rows in tails if lost[rows].sum() > needed]
    if not tails:
        return Unreached(0.0, 0.0, ())
    asked = np.bincount(np.concatenate([rows for _, rows in tails]), minlength=sample.n) > 0
    expected, surviving = censoring.unseen(lost & asked, time, in_time)
    marked, names = np.zeros(sample.n, bool), []
    # Columns go first, since they can be named, and each tail must stand without those before it.
    for name, rows in sorted(tails, key=lambda tail: (not tail[0], -surviving[tail[1]].sum())):
        if surviving[rows] @ ~marked[rows] > needed:
            marked[rows] = True
            names.append(name)
    t = sample.target_weights if sample.target.outside is None else weights
    leaning = (t * marked) @ expected / (t @ censoring.outcome(time, in_time))
    named = tuple(dict.fromkeys(filter(None, names)))
    return Unreached(float(t @ marked / t.sum()), float(np.nan_to_num(leaning)), named)
