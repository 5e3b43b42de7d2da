"""Who could not have been followed to a time, and how much of an estimate rests on them.

Rows are out of reach if they lie beyond every row that was followed: in a confounder, the dose, or
their modelled hazard of censoring. Chance and early events leave such tails too, so a tail counts
only if its censored rows would have had too many survivors for none to be seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.regression.censoring import Censoring

_CHANCE = 0.01  # of finding any tail where all rows can be followed; small, as the check is unasked
# A few rows show no tail. But who cannot reach the times at which so many remain cannot go further.
_STILL_FOLLOWED = np.array([50, 10])


@dataclass(frozen=True)
class Unreached:
    """The `share` of the population that is out of reach, and the `columns` that mark it.

    `leaning` is the share of all events, or of the time lost to them, that the model of the events
    fills in for those rows.
    """

    share: float
    leaning: float
    columns: tuple[str, ...]


class _Tail(NamedTuple):
    """The column's `name`, the positions of the tail's units, and those of the `analysed` ones."""

    name: str
    rows: Array
    analysed: Array


def _tails(censoring: Censoring, time: float, followed: Array) -> Iterator[tuple[str, Array]]:
    """Yield the positions of the rows beyond all `followed` ones, with their column's name.

    Target-only units are among them.
    """
    population = censoring.sample.population
    columns = [*zip(population.scaling.level_names(), population.level_columns().T)]
    doses = population.treatment.split(population.a)
    columns += [(member.name, a) for member, a in doses if not member.discrete]
    for name, column in columns:
        seen = column[: len(followed)][followed]
        yield name, np.flatnonzero(column > seen.max() + 1e-9)
        yield name, np.flatnonzero(column < seen.min() - 1e-9)
    for rows, hazard in censoring.hazards(time):
        yield "", rows[hazard > hazard[followed[rows]].max(initial=0) * (1 + 1e-9)]


def _out_of_reach(censoring: Censoring, time: float) -> Iterator[tuple[str, Array]]:
    """Yield the tails that chance does not explain.

    If a tail holds the share f of those who would survive to `time`, all k who were followed miss
    it with the chance (1 − f)ᵏ.
    """
    sample = censoring.sample
    assert sample.followup is not None
    followed = sample.followup[:, 0] >= time
    lost = ~followed & ~sample.ended
    count = int(followed.sum())
    if not (count and lost.any()):
        return
    tails = [
        _Tail(name, rows, rows[rows < sample.n]) for name, rows in _tails(censoring, time, followed)
    ]
    odds = np.expm1(-np.log(_CHANCE / len(tails)) / count)  # f / (1 − f) at the limit

    def unlikely(hidden: Array, analysed: Array) -> bool:
        return bool(hidden[analysed].sum() > odds * (count + lost.sum() - lost[analysed].sum()))

    tails = [tail for tail in tails if unlikely(lost, tail.analysed)]  # as if all had survived
    in_tails = np.concatenate([np.zeros(0, int), *(tail.analysed for tail in tails)])
    asked = np.bincount(in_tails, minlength=sample.n) > 0
    surviving = censoring.unseen(lost & asked, time, False)[1]
    # Columns go first, since they can be named, and each tail must stand without those before it.
    tails.sort(key=lambda tail: (not tail.name, -surviving[tail.analysed].sum()))
    for name, rows, analysed in tails:
        if unlikely(surviving, analysed):
            surviving[analysed] = 0
            lost[analysed] = False
            yield name, rows


def unreached(censoring: Censoring, weights: Array, time: float, in_time: bool) -> Unreached:
    """Look for rows out of reach. The `weights` (n) stand for a target that has other rows."""
    sample = censoring.sample
    assert sample.followup is not None
    exits = sample.followup[:, 0]
    ranks = np.maximum(sample.n - _STILL_FOLLOWED, 0)
    times = (
        {time, *np.minimum(time, np.partition(exits, ranks)[ranks])}
        if censoring.has_columns
        else ()
    )
    tails = [tail for until in sorted(times) for tail in _out_of_reach(censoring, until)]
    if not tails:
        return Unreached(0.0, 0.0, ())
    target = sample.target_weights
    marked = np.bincount(np.concatenate([rows for _, rows in tails]), None, len(target)) > 0
    named = tuple(dict.fromkeys(name for name, _ in tails if name))
    analysed = marked[: sample.n]
    t = weights if sample.n_target_only else target
    share = target @ marked / target.sum() if named else t @ analysed / t.sum()
    expected = censoring.unseen(analysed & ~sample.ended & (exits < time), time, in_time)[0]
    leaning = t @ expected / (t @ censoring.outcome(time, in_time))
    return Unreached(float(share), float(np.nan_to_num(leaning)), named)
