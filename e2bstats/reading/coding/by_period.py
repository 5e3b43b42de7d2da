"""Set the confounders of each unit's visits side by side."""

import re

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.columns import Scaling, is_binary
from e2bstats.design.sample.recorded import RecordedColumn
from e2bstats.design.sample.units import Measured
from e2bstats.formula.levels import categorize
from e2bstats.formula.parts import Part
from e2bstats.reading.selecting import Selection

_ROUNDING = 1e-9  # of a standard deviation


def side_by_side(
    x: Array,
    scaling: Scaling,
    chosen: Selection,
    flexible: bool,
    recorded: tuple[RecordedColumn, ...],
) -> Measured:
    """Turn x (visits, k) into a row for each unit, with a column for each visit where it changes.

    Visits before the first dose belong to the first period.
    """
    schedule = chosen.visits.schedule
    grid = chosen.grid
    continues = (
        np.zeros(len(x) - 1, bool) if chosen.visits.visit is None else chosen.visits.visit[1:] > 0
    )
    changes = np.array([np.any(continues & (np.abs(np.diff(c)) > _ROUNDING)) for c in x.T], bool)
    visits = np.arange(len(schedule.times))
    visit = np.r_[np.zeros(np.sum(~changes), int), np.repeat(visits, changes.sum())]
    source = np.r_[np.flatnonzero(~changes), np.tile(np.flatnonzero(changes), len(visits))]
    remedy = "Use fewer periods or confounders."
    check_cells("The confounders of all periods", len(grid), len(source), remedy)
    names = tuple(
        f"{scaling.names[j]}[{schedule.times[t]}]" if changes[j] else scaling.names[j]
        for j, t in zip(source, visit)
    )
    values = np.empty((len(source), len(grid)))
    values[: np.sum(~changes)] = x[:, ~changes][grid[:, 0]].T
    for j in np.flatnonzero(changes):
        values[source == j] = x[:, j][grid].T
    assert chosen.visits.source is not None
    return Measured(
        values=values.T,
        scaling=Scaling(names, scaling.centre[source], scaling.scale[source], len(names), ()),
        period=np.maximum(visit - schedule.lead, 0),
        source=np.where(changes[source], source, -1),
        seen=chosen.seen - schedule.lead,
        balanced=np.empty(0, int),
        changing=schedule.changing,
        flexible=flexible,
        recorded=recorded,
        rows=np.where(visits < chosen.seen[:, None], chosen.visits.source[grid], -1),
    )


def recorded_dose(chosen: Selection, name: str, curve: Part) -> RecordedColumn:
    """Return the treatment at each visit. Two values are levels, as are any inside C()."""
    column = chosen.visits.columns[name]
    alias = curve.translator.alias(name)
    marked = rf"\b(C|factor|relevel)\((latest\(|history\()?{alias}[,)]"
    discrete = any(re.search(marked, factor.code.replace(" ", "")) for factor in curve.factors)
    if isinstance(column, pd.Categorical) or discrete or is_binary(column.astype(float)):
        column = categorize(column)
    return RecordedColumn.of(name, column, chosen.grid)


def recorded_columns(chosen: Selection, names: list[str]) -> list[RecordedColumn]:
    """Return the units' own column, and then the named ones, with the gaps that were filled."""
    visits = chosen.visits
    grid = chosen.grid
    found = [RecordedColumn.of(visits.names["unit"], visits.arguments["unit"], grid[:, :1])]
    for name in names:
        at = grid if name in visits.schedule.changing else grid[:, :1]
        column = RecordedColumn.of(name, visits.columns[name], at)
        if name in visits.filled:
            column.values[visits.filled[name][at]] = np.nan
        found.append(column)
    return found
