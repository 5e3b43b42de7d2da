"""The overlap table: what the data can say about each dose."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.factored import squares
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError
from e2bstats.estimands.doses import as_points, is_table, keyed
from e2bstats.fitting.fit import Fit, Group
from e2bstats.overlap.positivity import (
    FEW_NEAR_DOSE,
    WARNING_SHARE,
    at_points,
    near_point,
)
from e2bstats.overlap.together import Together
from e2bstats.overlap.within import member_within, never_at
from e2bstats.weighting.weights import effective_size


def _shares(sample: Sample, points: Array, period: int | None) -> list[float]:
    """No unit has a chance of doses that never meet."""
    count = len(sample.treatment.each)
    shares = [found.share for *_, found in at_points(sample, points, period)]
    if count == 1 or period is not None:
        return shares
    doses = np.where(np.arange(points.shape[1]) < count, points, np.nan)
    return [1.0 if rare else share for share, rare in zip(shares, Together(sample).seldom(doses))]


def _near(group: Group, points: Array) -> Iterator[tuple[float, float, str | None]]:
    """Yield the effective rows near each point, and the confounder least like the target's."""
    sample = group.sample
    w = group.weighting.weights
    names = sample.scaling.level_names()
    target = sample.units.per_level(sample.target_mean)
    sizes = sample.per_level(lambda x: squares(x, sample.s)) / sample.n
    means = sample.per_level(lambda x: sample.s @ x) / sample.n
    count = len(sample.treatment.each)
    for point in points:
        nearby = w * near_point(sample, point)
        wanted = target
        if nearby.any() and not np.isnan(point[count:]).all():
            # Those with such modifiers stand for the target.
            alike = w * near_point(sample, np.r_[np.full(count, np.nan), point[count:]])
            wanted = sample.per_level(partial(matmul, alike / alike.sum()))
        if not (nearby.any() and names):
            yield effective_size(nearby) if nearby.any() else 0.0, np.nan, None
            continue
        gaps = np.abs(sample.per_level(partial(matmul, nearby / nearby.sum())) - wanted)
        gaps = (gaps / np.sqrt(sizes - means**2)).round(10)
        yield effective_size(nearby), gaps.max(), names[gaps.argmax()]


def overlap_table(fit: Fit, doses: Array) -> pd.DataFrame:
    """Return a row for each subgroup and dose; and for each period, if there are any."""
    points = as_points(fit, doses)
    periods = fit.treatment.periods
    if not periods:
        return keyed(fit, _table(fit, fit, points, points, None), dose=doses)
    tables = []
    for j, view in enumerate(fit.members):
        if len(given := points[~np.isnan(points[:, j])]):
            table = _table(fit, view, given, given[:, [j, *range(len(periods), len(given.T))]], j)
            tables.append(keyed(fit, table, dose=given[:, j] if doses.ndim == 1 else given))
            tables[-1].insert(0, "period", periods[j], allow_duplicates=True)
    return pd.concat(tables, ignore_index=True)


def within_table(fit: Fit, changes: Any) -> pd.DataFrame:
    """Return the same for a panel, at some `changes` from each unit's usual dose, or at levels."""
    tables = []
    for label, group in zip(fit.design.groups or [None], fit.groups):
        for j, member in enumerate(fit.treatment.each):
            alone = member_within(group.sample, j)
            at = member.typical_doses(alone.dose)[0] if changes is None else _asked(member, changes)
            near = _near(replace(group, sample=alone), at[:, None])
            table = pd.DataFrame(near, columns=["ess", "worst_gap", "worst_term"])
            if member.discrete:
                shares = [float(alone.s @ never_at(group.sample, j, k) / alone.n) for k in at]
            else:
                shares = _shares(alone, at[:, None], None)
            table.insert(1, "unsupported", shares)
            keys = {"group": label} if fit.design.groups else {}
            keys |= {"treatment": member.name} if fit.treatment.members else {}
            tables.append(pd.DataFrame(keys | {"dose": member.values(at)}).join(table))
    return pd.concat(tables, ignore_index=True)


def _asked(member: Treatment, changes: Any) -> Array:
    at = member.doses(np.ravel(np.asarray([] if is_table(changes) else changes, object)))
    if not (len(at) and np.isfinite(at).all()):
        raise E2BError(
            f"With absorb, overlap() takes a list of {member.allowed}. A continuous dose is given "
            "as its deviation from what is usual for the unit, such as [-1, 1]."
        )
    return at


def _table(fit: Fit, view: Fit, points: Array, seen: Array, period: int | None) -> pd.DataFrame:
    """Judge the `points`, which in the `view` of one period are as `seen`."""
    rows = [row for group in view.groups for row in _near(group, seen)]
    table = pd.DataFrame(rows, columns=["ess", "worst_gap", "worst_term"])
    shares = (_shares(group.sample, points, period) for group in fit.groups)
    table.insert(1, "unsupported", np.concatenate(list(shares)))
    # A handful of rows can show a gap, but not that there is none.
    unknown = (table["ess"] < FEW_NEAR_DOSE) & (table["unsupported"] < WARNING_SHARE)
    table.loc[unknown, "unsupported"] = np.nan
    return table
