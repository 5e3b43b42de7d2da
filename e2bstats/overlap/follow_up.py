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

# Of finding any tail at one time, where all rows can be followed. Small, as the check is unasked.
_CHANCE = 0.01
# Few rows may reach the time that is asked for, and few rows show no tail. So the times at which
# this many remain are checked too: who cannot reach those cannot go further.
_STILL_FOLLOWED = 50, 10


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
    """Find the rows that could not have been followed to `time`.

    leaning = Σ vᵢ E[lossᵢ] / Σ vᵢ yᵢ, with the first sum over those of them that were censored
    earlier. v is the target's weights; or if the target has units without an outcome, the balancing
    `weights` (n), under which the analysed rows stand for it.
    """
    sample = censoring.sample
    assert sample.followup is not None
    nothing = Unreached(0.0, 0.0, ())
    if not censoring.has_columns:
        return nothing
    exits = sample.followup[:, 0]
    latest_first = np.sort(exits)[::-1]
    earlier = (latest_first[min(count, sample.n) - 1] for count in _STILL_FOLLOWED)
    checked_times = sorted({time, *(min(time, until) for until in earlier)})
    tails = [tail for until in checked_times for tail in _out_of_reach(censoring, until)]
    if not tails:
        return nothing
    marked = np.zeros(len(sample.units), bool)
    marked[np.concatenate([rows for _, rows in tails])] = True
    marked_analysed = marked[: sample.n]
    columns = tuple(dict.fromkeys(name for name, _ in tails if name))
    v = weights if sample.n_target_only else sample.target_weights
    # A column's tail is known for every unit, but that of the modelled hazard only if analysed.
    share = sample.target_mean(marked) if columns else np.average(marked_analysed, weights=v)
    filled_in = marked_analysed & ~sample.ended & (exits < time)
    expected_loss, _ = censoring.unseen(filled_in, time, in_time)
    leaning = v @ expected_loss / (v @ censoring.outcome(time, in_time))
    return Unreached(float(share), float(np.nan_to_num(leaning)), columns)
