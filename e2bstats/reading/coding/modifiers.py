"""Split a curve's columns into their factors in the treatments and in the modifiers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, padded, row_products, solve_gram, spanning_rows
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.curve.modifiers import Modifiers
from e2bstats.design.treatment.single import Treatment
from e2bstats.reading.coding.treatment import Coded
from e2bstats.reading.taking.records import Records


def code_modifiers(curve: JointCurve, members: tuple[Treatment, ...], points: Array) -> Modifiers:
    """Find c(a) and d(m) at the `points` (n, variables), and the curve in their products."""
    count = curve.count
    c, dose_names = _orthonormal(*_side(curve, points, modifying=False))
    d, modifier_names = _orthonormal(*_side(curve, points, modifying=True))
    first, second = np.array(list(product(spanning_rows(c), spanning_rows(d)))).T
    values = curve.rows(np.hstack([points[first, :count], points[second, count:]]))
    return Modifiers(
        members=members,
        values=points[:, count:],
        columns=d,
        names=modifier_names,
        doses=c,
        dose_names=dose_names,
        tensor=np.linalg.solve(row_products(c[first], d[second]), values),
        crossings=tuple(curve.crossings),
    )


def _orthonormal(columns: Array, names: list[str]) -> tuple[Array, tuple[str, ...]]:
    kept, rotation = orthonormalize(list(columns.T), np.zeros(len(names)))
    return (rotation.T @ columns.T[kept]).T, tuple(names[j] for j in kept)


def _side(curve: JointCurve, points: Array, modifying: bool) -> tuple[Array, list[str]]:
    """Return the terms' factors in the modifiers, or else in the treatments, and their names."""
    rows = curve.piece_rows(points)
    treatments = [treatment.name for treatment in curve.treatments]
    is_modifier = [piece.variables[0].name not in treatments for piece in curve.pieces]
    sets = (tuple(k for k in pieces if is_modifier[k] == modifying) for pieces in curve.products)
    blocks = sorted(set(filter(None, sets)), key=lambda pieces: (len(pieces), pieces))
    names = [
        ":".join(name for name in factors if name != "Intercept") or "Intercept"
        for pieces in blocks
        for factors in product(*(curve.pieces[k].names for k in pieces))
    ]
    return np.hstack([row_products(*(rows[k] for k in pieces)) for pieces in blocks]), names


def with_modifiers_of(rows: Records, coded: Coded) -> Modifiers | None:
    """Return the analysed units' modifiers, followed by those of other `rows`, coded alike."""
    curve = coded.curve
    if (modifiers := coded.modifiers) is None or not isinstance(curve, JointCurve):
        return None
    codings = curve.variables[curve.count :]
    values = np.array([c.doses_of(pd.Series(rows.columns[c.name])) for c in codings]).T
    points = np.column_stack([coded.dose, modifiers.values])
    others = np.hstack([np.tile(points[0, : curve.count], (len(values), 1)), values])
    seen = _side(curve, points, True)[0]
    columns = _side(curve, others, True)[0] @ solve_gram(seen.T @ seen, seen.T @ modifiers.columns)
    return replace(
        modifiers,
        values=np.vstack([modifiers.values, values]),
        columns=np.hstack([modifiers.columns.T, columns.T]).T,
        doses=padded(modifiers.doses, len(points) + len(values), np.nan),
    )
