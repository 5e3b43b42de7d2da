"""Set the confounders of each unit's visits side by side."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.columns import Scaling
from e2bstats.design.sample.units import Measured
from e2bstats.reading.selecting import Selection

_ROUNDING = 1e-9  # of a standard deviation


def side_by_side(x: Array, scaling: Scaling, chosen: Selection, flexible: bool) -> Measured:
    """Turn x (visits, k) into a row for each unit, with a column for each visit where it changes.

    Visits before the first dose belong to the first period.
    """
    schedule = chosen.visits.schedule
    grid = chosen.grid
    changes = np.array([np.ptp(column[grid], axis=1).max() > _ROUNDING for column in x.T], bool)
    visits = np.arange(len(schedule.times))
    visit = np.r_[np.zeros(np.sum(~changes), int), np.repeat(visits, changes.sum())]
    source = np.r_[np.flatnonzero(~changes), np.tile(np.flatnonzero(changes), len(visits))]
    remedy = "Use fewer periods or confounders."
    check_cells("The confounders of all periods", len(grid), len(source), remedy)
    names = tuple(
        f"{scaling.names[j]}[{schedule.times[t]}]" if changes[j] else scaling.names[j]
        for j, t in zip(source, visit)
    )
    return Measured(
        values=x[grid[:, visit], source],
        scaling=Scaling(names, scaling.centre[source], scaling.scale[source], len(names), ()),
        period=np.maximum(visit - schedule.lead, 0),
        source=np.where(changes[source], source, -1),
        seen=chosen.seen - schedule.lead,
        balanced=np.empty(0, int),
        changing=schedule.changing,
        flexible=flexible,
    )
