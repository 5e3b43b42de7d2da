"""Refuse treatments and modifiers whose effects the data cannot tell apart."""

from itertools import combinations

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, row_products, solve_gram, some_rows
from e2bstats.design.curve.coding import Curve, orthonormalize
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, counted, listing, shown

_UNEXPLAINED = 1e-7  # of a dose's variance; rounding to four digits leaves less
_MANY_VALUES = 12  # with fewer, two columns could rise together by chance


def check_separable(curve: Curve, sample: Sample) -> None:
    """Check a curve in several variables.

    Each modifier must vary and have all its levels. No treatment may be a function of the other
    variables, and no crossed cell may be empty. Periods are exempt from those last two: one dose
    may follow from the others, as long as the curve's terms can be told apart.
    """
    if not isinstance(curve, JointCurve):
        return
    points = sample.points
    variables = sample.variables
    n_treatments = curve.count
    target_points = sample.units.points[sample.target_weights > 0]
    for where, rows in (("data", points), ("target", target_points)):
        for modifier, values in zip(variables[n_treatments:], rows.T[n_treatments:]):
            _check_modifier(modifier, values, where)
    sample.treatment.check_varies(sample.a)
    if curve.summed:
        _check_rank(curve, sample)
        return
    pilot = points[some_rows(sample.n, PILOT_ROWS)]
    for j in range(n_treatments):
        # A treatment that varies freely in some rows does so in all, and some are quicker.
        if np.ptp(pilot[:, j]) and not _determining(variables, pilot, j):
            continue
        if others := _determining(variables, points, j):
            raise _determined(variables, j, others, n_treatments)
    for crossing in curve.crossings:
        _check_cells([variables[j] for j in crossing], points[:, crossing])


def _check_modifier(modifier: Treatment, values: Array, where: str) -> None:
    """Refuse `values` (m), which for levels are their positions, if they lack variety."""
    if not np.ptp(values):
        raise DataError(
            f"The modifier {shown(modifier.name)} is constant in the {where}. Leave it out."
        )
    if absent := [level for k, level in enumerate(modifier.levels) if k not in values]:
        raise DataError(
            f"No row of the {where} has {modifier.name} = {shown(absent[0])}, so there is no "
            "effect there. Merge that level with another, or leave its rows out."
        )


def _check_rank(curve: Curve, sample: Sample) -> None:
    """Refuse a subgroup in which some of the curve's columns are redundant."""
    kept = orthonormalize(list(sample.curve.T), np.zeros(len(curve.names)))[0]
    if lost := [name for j, name in enumerate(curve.names) if j not in kept]:
        raise DataError(
            f"The curve's {listing(lost)} is constant, or follows from its other terms. Use fewer "
            "terms, such as cumulative(), or fit these units alone with subset=."
        )


def _determined(variables: tuple[Treatment, ...], j: int, by: list[int], count: int) -> DataError:
    name = shown(variables[j].name)
    others = listing(shown(variables[k].name) for k in by)
    if min(by) >= count:
        return DataError(
            f"The treatment {name} is determined by {others}, among its modifiers. Units that are "
            "alike in that all get the same dose, so this data cannot show the effect. If it only "
            "repeats the treatment, remove it from both sides of '|'."
        )
    return DataError(
        f"The treatment {name} is determined by {others}, so neither can be changed alone. Keep "
        "one of them, and write the other as a term in it, as in 'a + I(a**2)' or 'a + I(a > 0)'."
    )


def _determining(variables: tuple[Treatment, ...], points: Array, j: int) -> list[int]:
    """Return the other variables of which the j-th is a function, if a simple one fits exactly."""
    columns = [variable.columns(values) for variable, values in zip(variables, points.T)]
    columns = [
        (c - c.mean(axis=0)) / np.where(np.ptp(c, axis=0), c.std(axis=0), 1) for c in columns
    ]
    others = [k for k in range(len(variables)) if k != j]
    for k in others:
        if not variables[k].discrete and _steps_with(points[:, j], points[:, k]):
            return [k]
    lines = {(k,): columns[k] for k in others}
    powers = {(k, k): columns[k] ** [2, 3] for k in others if not variables[k].discrete}
    pairs = [pair for pair in combinations(others, 2) if len(others) <= _MANY_VALUES]
    products = {(k, m): row_products(columns[k], columns[m]) for k, m in pairs}
    # Doses that were set for a few clusters have few values, which enough terms always fit.
    distinct = len(np.unique(points @ np.sqrt(np.arange(2, 2 + len(variables)))))
    for terms in (lines, lines | powers, lines | powers | products):
        design = np.hstack([np.ones((len(points), 1)), *terms.values()])
        if terms is not lines and 2 * design.shape[1] > distinct:
            break
        slopes = solve_gram(design.T @ design, design.T @ columns[j])
        if np.mean((columns[j] - design @ slopes) ** 2, axis=0).max() < _UNEXPLAINED:
            owners = [owner for owner, block in terms.items() for _ in block.T]
            used = (owner for owner, b in zip(owners, slopes[1:]) if np.abs(b).max() > 1e-3)
            return sorted({k for owner in used for k in owner})
    return []


def _steps_with(values: Array, by: Array) -> bool:
    """Tell whether `values` (n) are a function of `by` (n) that moves through each value once."""
    order = np.argsort(by)
    rises = np.diff(by[order]) > 0
    changes = np.diff(values[order])
    if rises.sum() < _MANY_VALUES or changes[~rises].any() or not changes.any():
        return False
    monotone = changes.min() >= 0 or changes.max() <= 0
    count = len(np.unique(values))  # a few levels may be cut from it in any order
    return bool(monotone or np.count_nonzero(changes) + 1 == count < rises.sum() / 2)


def _check_cells(variables: list[Treatment], points: Array) -> None:
    """Refuse a combination of levels that is all but empty, or in which a number is constant."""
    discrete = [j for j, variable in enumerate(variables) if variable.discrete]
    if not discrete:
        return
    shape = [len(variables[j].levels) for j in discrete]
    cells = np.ravel_multi_index(tuple(points.T[discrete].astype(int)), shape)
    counts = np.bincount(cells, minlength=np.prod(shape))
    remedy = "Merge levels, or join these columns by '+', which leaves out their interaction."

    def where(cell: np.intp) -> str:
        cell_levels = zip(discrete, np.unravel_index(cell, shape))
        return " and ".join(
            f"{variables[j].name} = {shown(variables[j].levels[k])}" for j, k in cell_levels
        )

    if counts.min() < 2:
        rows = f"only {counted(1, 'row')} has" if counts.min() else "no row has"
        raise DataError(
            f"The curve needs every combination of levels, but {rows} {where(counts.argmin())}. "
            f"{remedy}"
        )
    for variable, values in zip(variables, points.T):
        last_in_cell = np.empty(len(counts))
        last_in_cell[cells] = values
        varying = np.bincount(cells, values != last_in_cell[cells])
        if not (variable.discrete or varying.all()):
            raise DataError(
                f"Column {shown(variable.name)} is constant where {where(varying.argmin())}, so "
                f"the curve has no slope in it there. {remedy}"
            )
