"""Code the confounders of a long table, and set each period's side by side."""

import numpy as np
import pandas as pd

from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.columns import Scaling
from e2bstats.design.curve.coding import Curve
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Measured
from e2bstats.formula.parts import Part
from e2bstats.reading.coding.confounders import code_confounders
from e2bstats.reading.coding.sample import Request
from e2bstats.reading.coding.treatment import standard_doses
from e2bstats.reading.periods import Followed


def code_panel(
    sample: Sample,
    curve: Curve,
    followed: Followed,
    confounders: Part,
    request: Request,
) -> Sample:
    """Give a `sample` without confounders those of its units' rows."""
    treatment = sample.treatment
    grid = followed.grid
    chosen = followed.chosen
    how = request.moments, request.interactions, treatment.members[0]
    matrix, scaling, _ = code_confounders(confounders, followed.rows, *how)
    x = np.asarray(matrix)
    rows = np.where(grid < 0, grid[:, :1], grid)
    changes = np.array([np.ptp(column[rows], axis=1).max() > 1e-9 for column in x.T], bool)
    periods = range(len(treatment.periods))
    period_of = np.r_[np.zeros(np.sum(~changes), int), np.repeat(periods, changes.sum())]
    source = np.r_[np.flatnonzero(~changes), np.tile(np.flatnonzero(changes), len(periods))]
    check_cells("The confounders of all periods", len(grid), len(source), "Use fewer of either.")
    names = tuple(
        f"{scaling.names[j]}[{treatment.periods[t]}]" if changes[j] else scaling.names[j]
        for j, t in zip(source, period_of)
    )
    order = np.argsort(chosen.target_only, kind="stable")
    measured = Measured(
        values=x[rows[order][:, period_of], source],
        scaling=Scaling(names, scaling.centre[source], scaling.scale[source], len(names), ()),
        period=period_of,
        source=np.where(changes[source], source, -1),
        seen=np.sum(grid[order] >= 0, axis=1),
        balanced=np.empty(0, int),
        changing=followed.changing,
        flexible=request.flexible,
    )
    a = np.nan_to_num(sample.units.a)
    left = chosen.everyone.at(chosen.target_only).columns
    for t, (one, member) in enumerate(zip(curve.treatments, sample.members)):
        if (there := grid[chosen.target_only, t] >= 0).any():
            doses = one.doses_of(pd.Series(left[one.name][there]))
            a[sample.n :][there, t] = standard_doses(doses, one, member)
    return sample.changed(
        a=a, by_period=measured, sources=tuple(confounders.columns)
    ).standardized()
