"""The curve part of the formula: its columns on the data, and at any other dose."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from e2bstats.arrays import Array
from e2bstats.design.formula import Translator, split
from e2bstats.design.sample import Level
from e2bstats.design.terms import Terms, parse
from e2bstats.errors import DataError, E2BError, FormulaError, listing

_TABLE_POINTS = 8193


@dataclass(frozen=True)
class CurveBasis:
    """Maps doses to rows of the curve's design, in orthonormal coordinates.

    A row is ``(columns[kept] - shift) @ rotation``, which keeps doses far from zero accurate.
    `table` holds the rows at `table_doses`: every level of a discrete treatment, a few checks
    on `terms` for a continuous one, or a fine grid where `terms` could not be stored.
    `constants` are the caller's values that the terms need, or None if they need more.
    """

    name: str
    names: tuple[str, ...]
    dropped: tuple[str, ...]
    kept: Array
    shift: Array
    rotation: Array
    levels: tuple[Level, ...]
    table_doses: Array
    table: Array
    constants: dict[str, Any] | None
    terms: Terms | None = field(default=None, metadata={"stored": False})

    @property
    def to_params(self) -> Array:
        """The matrix that turns orthonormal coordinates into the formula's coefficients."""
        matrix = self.rotation.copy()
        matrix[0] -= self.shift @ self.rotation  # the shift is zero without an intercept
        return matrix

    def rows(self, doses: Array) -> Array:
        """Evaluate at doses, or at positions of levels."""
        if self.levels:
            return self.table[doses.astype(int)]
        if self.terms is None:
            return self._interpolate(doses)
        # Known doses ride along, to expose terms that depend on the other rows.
        known = len(self.table_doses)
        try:
            columns = self.terms.columns({self.name: np.r_[self.table_doses, doses]})
        except DataError:
            raise E2BError(
                f"The curve ({listing(self.names)}) is not defined at every dose from "
                f"{doses.min():g} to {doses.max():g}. Choose doses within the data."
            ) from None
        rows = (np.column_stack([columns[j] for j in self.kept]) - self.shift) @ self.rotation
        if not np.allclose(rows[:known], self.table, rtol=1e-6, atol=1e-6):
            raise FormulaError(
                f"The curve ({listing(self.names)}) values a dose differently depending on the "
                f"other doses, or on a variable that has changed. To subtract the mean write "
                f"center({self.name}); otherwise put in the number itself."
            )
        return rows[known:]

    def _interpolate(self, doses: Array) -> Array:
        grid = self.table_doses
        rows = CubicSpline(grid, self.table)(doses)
        # A spline through every other point shows where the table is too coarse to trust.
        rough = CubicSpline(grid[::2], self.table[::2])(doses)
        at = np.minimum(np.searchsorted(grid, doses), len(grid) - 1)
        trusted = (np.abs(rows - rough).max(axis=1) < 1e-6) | (grid[at] == doses)
        margin = (grid[-1] - grid[0]) / 200
        trusted &= (doses >= grid[0] - margin) & (doses <= grid[-1] + margin)
        if not trusted.all():
            raise E2BError(
                "This curve calls a function of the code that fitted it, so it was stored as a "
                f"table, which does not cover dose {doses[~trusted][0]:g}. Refit to get it."
            )
        return rows

    def storable(self, wanted: Array) -> "CurveBasis":
        """Return a basis that survives the loss of the caller's functions."""
        if self.terms is None or self.constants is not None:
            return self
        grid = np.linspace(self.table_doses.min(), self.table_doses.max(), _TABLE_POINTS)
        grid[np.clip(np.searchsorted(grid, wanted), 1, len(grid) - 2)] = wanted
        grid = np.unique(grid)
        return replace(self, table_doses=grid, table=self.rows(grid), terms=None)

    def revived(self, formula: str, doses: Array) -> "CurveBasis":
        """Fit the terms again to the stored doses, since patsy's state cannot be stored."""
        if self.levels or self.constants is None:
            return self
        translator = Translator(formula, [self.name])
        part = parse(translator.code(split(formula)[1]), translator, self.constants, -1)
        return replace(self, terms=Terms(part, {self.name: doses}))


def fit_curve_basis(
    terms: Terms, dose: Array, levels: tuple[Level, ...]
) -> tuple[CurveBasis, Array]:
    """Return the basis and the formula's own columns on the data, less the redundant ones."""
    columns, names = terms.columns(), terms.names
    intercept = not terms.part.terms[0].factors
    shift = np.array([c.mean() if intercept and j else 0.0 for j, c in enumerate(columns)])
    kept, rotation = _orthonormalize(columns, shift)
    matrix = np.array([columns[j] for j in kept]).T
    name = terms.part.columns[0]
    if len(kept) == intercept:
        raise DataError(f"The curve's terms are constant. Check the treatment {name!r}.")
    if levels:
        known = np.unique(dose, return_index=True)[1]
    else:
        known = np.r_[dose.argmin(), dose.argmax(), np.linspace(0, len(dose) - 1, 9).astype(int)]
    basis = CurveBasis(
        name=name,
        names=tuple(names[j] for j in kept),
        dropped=tuple(names[j] for j in range(len(names)) if j not in kept),
        kept=np.array(kept),
        shift=shift[kept],
        rotation=rotation,
        levels=levels,
        table_doses=dose[known],
        table=(matrix[known] - shift[kept]) @ rotation,
        constants=_constants(terms.part.borrowed),
        terms=None if levels else terms,
    )
    if terms.part.factors[0].code != terms.part.translator.alias(name) or len(kept) > 2:
        basis.rows(dose[:1])
    return basis, matrix


def _orthonormalize(columns: list[Array], shift: Array) -> tuple[list[int], Array]:
    """Gram-Schmidt in the formula's order, so that the later of two twins is dropped."""
    n, width = len(columns[0]), len(columns)
    q, rotation = np.empty((width, n)), np.zeros((width, width))
    kept: list[int] = []
    for j, column in enumerate(columns):
        k, residual, recipe = len(kept), column - shift[j], np.eye(width)[j]
        floor = 1e-9 * np.sqrt(residual @ residual / n) + 1e-14 * abs(shift[j])
        for _ in range(2 if k else 0):
            slopes = q[:k] @ residual / n
            residual -= slopes @ q[:k]
            recipe = recipe - rotation[:, :k] @ slopes
        size = np.sqrt(residual @ residual / n)
        if size > floor:
            q[k], rotation[:, k] = residual / size, recipe / size
            kept.append(j)
    return kept, rotation[kept, : len(kept)]


def _constants(borrowed: dict[str, Any]) -> dict[str, Any] | None:
    """Return the caller's values as plain lists and numbers, or None if one is neither."""
    numbers = (int, float, np.number, np.ndarray, list, tuple)
    try:
        arrays = {k: np.asarray(v) for k, v in borrowed.items() if isinstance(v, numbers)}
    except ValueError:
        return None
    if len(arrays) < len(borrowed) or any(v.dtype.kind not in "fiub" for v in arrays.values()):
        return None
    return {name: value.tolist() for name, value in arrays.items()}
