"""The curve part of the formula: its columns on the data, and at any other dose."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy.linalg import solve_triangular

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import as_typed, written
from e2bstats.design.curve.tabulated import TRUSTED, interpolate
from e2bstats.errors import DataError, E2BError, FormulaError, listing, shown
from e2bstats.formula.levels import Level, find_level, plain_levels
from e2bstats.formula.parts import Part
from e2bstats.formula.terms import Terms


@dataclass(frozen=True)
class LevelMap:
    """Known `values` of the column and the `positions` of their levels.

    With `runs`, the values are sorted numbers: the two ends of each run of one level.
    """

    values: tuple[Level, ...]
    positions: tuple[int, ...]
    runs: bool

    @classmethod
    def same(cls, levels: tuple[Level, ...]) -> "LevelMap":
        """Return the map for levels that are the column's own values."""
        return cls(levels, tuple(range(len(levels))), False)

    @classmethod
    def of(cls, raw: Any, positions: Array) -> "LevelMap":
        """Return the map from the column `raw` to each row's position of level."""
        codes, values = pd.factorize(raw, sort=True)
        level_of_value = np.empty(len(values), int)
        level_of_value[codes] = positions
        runs = raw.dtype.kind == "f"
        changes = np.diff(level_of_value) != 0
        kept = np.r_[True, changes] | np.r_[changes, True] if runs else np.ones(len(values), bool)
        return cls(plain_levels(values[kept]), tuple(level_of_value[kept].tolist()), runs)

    def find(self, name: str, values: pd.Series, part: Part | None) -> Array:
        """Return each value's position of level, or NaN where it is missing."""
        codes, distinct = pd.factorize(values)
        if self.runs:
            found = self._among_runs(name, pd.to_numeric(pd.Series(distinct), "coerce"), part)
        else:
            known = (find_level(self.values, value) for value in distinct)
            found = np.array([np.nan if j is None else self.positions[j] for j in known], float)
        if np.isnan(found).any():
            raise E2BError(
                f"The fit cannot tell which level {name} = "
                f"{shown(plain_levels(distinct)[np.isnan(found).argmax()])} belongs to. Use a "
                "value that was fitted, or give levels to curve()."
            )
        return np.append(found, np.nan)[codes]

    def _among_runs(self, name: str, values: pd.Series, part: Part | None) -> Array:
        new = as_typed(values.to_numpy(float))
        ends = np.array(self.values)
        positions = np.array(self.positions)
        below = np.searchsorted(ends, new, "right") - 1
        above = np.minimum(np.searchsorted(ends, new), len(ends) - 1)
        inside = (below >= 0) & (new <= ends[-1]) & (positions[below] == positions[above])
        found = np.where(inside, positions[below], np.nan)
        if part is not None:
            with suppress(E2BError):
                # Evaluate the known ends too, to match up the levels and to check the breaks.
                (term,) = Terms(part, {name: np.r_[ends, new]}).values.values()
                codes = pd.factorize(np.ravel(np.asarray(term)))[0]
                pairs = set(zip(codes, positions))
                if len(pairs) == len(dict(pairs)) == len(set(positions)):
                    level_of = dict(pairs)
                    return np.array([level_of.get(c, np.nan) for c in codes[len(ends) :]], float)
        return found


@dataclass(frozen=True)
class Curve:
    """Maps doses to rows of the curve's design, in orthonormal coordinates.

    A row is ``(columns - shift) @ rotation``, which keeps doses far from zero accurate. `name` is
    the treatment's, and `dropped` names the formula's redundant columns.
    """

    name: str
    names: tuple[str, ...]
    dropped: tuple[str, ...]
    shift: Array
    rotation: Array

    @property
    def variables(self) -> tuple["CurveBasis", ...]:
        """The coding of each data column that it uses: the treatments, and then the modifiers."""
        raise NotImplementedError

    @property
    def treatments(self) -> tuple["CurveBasis", ...]:
        """The first of those."""
        return self.variables

    @property
    def joint(self) -> bool:
        """Whether it has several variables, so that a dose is a row of values."""
        return len(self.variables) > 1

    def uses(self, position: int) -> bool:
        """Tell whether any term holds that one of the `variables`."""
        return True

    @property
    def single(self) -> bool:
        """Whether it is a line in one term of a dose, which is then what is balanced."""
        return False

    @property
    def to_params(self) -> Array:
        """The matrix that turns orthonormal coordinates into the formula's coefficients."""
        matrix = self.rotation.copy()
        matrix[0] -= self.shift @ self.rotation  # the shift is zero without an intercept
        return matrix

    def rows(self, doses: Array) -> Array:
        """Evaluate at doses, or at positions of levels, where the curve must be defined."""
        raise NotImplementedError

    def rows_or_nan(self, doses: Array) -> Array:
        """Evaluate, with NaN where the curve is not defined."""
        raise NotImplementedError

    def columns(self, doses: Array) -> Array:
        """Evaluate the formula's own columns, which the coefficients multiply."""
        upright = solve_triangular(self.rotation, self.rows(doses).T, trans="T")
        return upright.T + self.shift


@dataclass(frozen=True)
class CurveBasis(Curve):
    """The curve in one column; or in one factor, such as ``I(a / b)``, of several `inputs`.

    `kept` are the positions of its columns among the formula's.
    `table` holds the rows at `table_doses`: every level of a discrete treatment, a few checks
    on `terms` for a continuous one, or a fine grid where `terms` could not be stored.
    `constants` are the caller's objects that the terms need, or None if they were lost.
    `order` has the values of the treatment's column, if that came as ordered categories.
    `observed` holds the sorted doses of the data and their rows, where a grid may be too coarse.
    """

    kept: Array
    levels: tuple[Level, ...]
    table_doses: Array
    table: Array
    constants: dict[str, Any] | None
    level_map: LevelMap | None
    order: tuple[Level, ...]
    part: Part | None = None
    terms: Terms | None = None
    observed: tuple[Array, Array] | None = None
    inputs: tuple["CurveBasis", ...] = ()

    @property
    def variables(self) -> tuple["CurveBasis", ...]:
        return self.inputs or (self,)

    @property
    def single(self) -> bool:
        return not self.levels and self.names[:-1] == ("Intercept",)

    def rows(self, doses: Array) -> Array:
        rows = self.rows_or_nan(doses)
        if (bad := np.isnan(rows).any(axis=1)).any():
            where = listing((" and ".join(map(written, np.ravel(d))) for d in doses[bad][:4]), 3)
            if self.terms is None and self._interpolate(doses[bad])[1].any():
                raise E2BError(
                    "This curve calls a function of the code that fitted it, so it was stored as "
                    f"a table, which does not cover dose {where}. Refit to get it."
                )
            raise E2BError(
                f"The curve ({listing(self.names)}) is not defined at dose {where}. Choose doses "
                "within the data."
            )
        return rows

    def values_of(self, doses: Array) -> Any:
        """Undo `doses_of`, unless the levels were cut from the column."""
        values = pd.Index(self.levels)[doses.astype(int)].to_numpy() if self.levels else doses
        if any(isinstance(level, str) for level in self.order or self.levels):
            return pd.Categorical(values, self.order or self.levels, ordered=bool(self.order))
        return values

    def data_at(self, doses: Array) -> dict[str, Any]:
        """Return the data columns from which its terms give the rows at these doses."""
        by_input = {
            variable.name: variable.values_of(column)
            for variable, column in zip(self.inputs, doses.T)
        }
        return by_input or {self.name: doses}

    def doses_of(self, column: pd.Series) -> Array:
        """Return the doses, or positions of levels, for values of the treatment's column."""
        if self.level_map is not None:
            # Among levels that were cut from numbers, True or "high" names one, and is no dose.
            if self.level_map.runs and infer_dtype(column) in ("boolean", "string"):
                names = LevelMap.same(tuple(map(str, self.levels)))
                if infer_dtype(column) == "boolean" or column.isin(names.values).all():
                    return names.find(self.name, column.map(str, "ignore"), None)
            return self.level_map.find(self.name, column, self.part)
        if self.levels:
            raise E2BError(
                f"This stored result does not record how {self.name} was cut into levels. Give "
                "the levels to curve(), or refit."
            )
        try:
            return as_typed(pd.to_numeric(column).to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError):
            raise DataError(f"Column {self.name!r} must hold doses, as numbers.") from None

    def rows_or_nan(self, doses: Array) -> Array:
        if self.levels:
            return self.table[doses.astype(int)]
        if self.terms is None:
            rows, unknown = self._interpolate(doses)
            return np.where(unknown[:, None], np.nan, rows)
        # Evaluate some fitted doses too. If their rows change, a term depends on other rows.
        known = len(self.table_doses)
        columns = self.terms.columns(self.data_at(np.r_[self.table_doses, doses]))
        rows = (np.column_stack([columns[j] for j in self.kept]) - self.shift) @ self.rotation
        if not np.allclose(rows[:known], self.table, rtol=1e-6, atol=1e-6):
            raise FormulaError(
                f"The curve ({listing(self.names)}) values a dose differently depending on the "
                f"other doses, or on a variable that has changed. To subtract the mean write "
                f"center({self.name}); otherwise put in the number itself."
            )
        return rows[known:]

    def _interpolate(self, doses: Array) -> tuple[Array, Array]:
        """Return rows from the table, and mark those that it does not cover."""
        rows, error = interpolate(self.table_doses, self.table, doses)
        if self.observed is not None:
            seen, seen_rows = self.observed
            at = np.minimum(np.searchsorted(seen, doses), len(seen) - 1)
            exact = seen[at] == doses
            rows[exact] = seen_rows[at[exact]]
            error[exact] = 0
        return rows, error > TRUSTED


def fit_curve_basis(
    terms: Terms,
    dose: Array,
    levels: tuple[Level, ...],
    level_map: LevelMap | None,
    order: tuple[Level, ...],
    inputs: tuple[CurveBasis, ...] = (),
) -> tuple[CurveBasis, Array]:
    """Return the basis and the formula's own columns on the data, less the redundant ones."""
    kept, matrix, coded = orthonormal_coding(terms)
    shift = coded["shift"]
    rotation = coded["rotation"]
    name = terms.part.columns[0]
    if inputs:
        name = terms.part.translator.restore(terms.part.factors[0].code)
    if len(kept) == (not terms.part.terms[0].factors):
        raise DataError(f"The curve's terms are constant. Check the treatment {name!r}.")
    if levels:
        known = np.unique(dose, return_index=True)[1]
    else:
        spread = np.linspace(0, len(dose) - 1, 9).astype(int)
        known = np.r_[dose.argmin(axis=0), dose.argmax(axis=0), spread]
    basis = CurveBasis(
        name=name,
        kept=np.array(kept),
        levels=levels,
        table_doses=dose[known],
        table=(matrix[known] - shift) @ rotation,
        constants=terms.part.borrowed,
        level_map=level_map,
        order=order,
        part=terms.part,
        terms=None if levels else terms,
        inputs=inputs,
        **coded,
    )
    if not terms.part.factors[0].code.isidentifier() or len(kept) > 2:
        basis.rows(dose[:1])
    return basis, matrix


def orthonormal_coding(terms: Terms) -> tuple[list[int], Array, dict[str, Any]]:
    """Return the positions of the independent columns, those (n, q), and the fields of `Curve`."""
    columns = terms.columns()
    names = terms.names
    intercept = not terms.part.terms[0].factors
    shift = np.array([c.mean() if intercept and j else 0.0 for j, c in enumerate(columns)])
    kept, rotation = orthonormalize(columns, shift)
    fields = {
        "names": tuple(names[j] for j in kept),
        "dropped": tuple(names[j] for j in range(len(names)) if j not in kept),
        "shift": shift[kept],
        "rotation": rotation,
    }
    return kept, np.array([columns[j] for j in kept]).T, fields


def orthonormalize(columns: list[Array], shift: Array) -> tuple[list[int], Array]:
    """Gram-Schmidt in the formula's order, so that the later of collinear columns is dropped."""
    n = len(columns[0])
    width = len(columns)
    q = np.empty((width, n))
    rotation = np.zeros((width, width))
    kept: list[int] = []
    for j, column in enumerate(columns):
        k = len(kept)
        residual = column - shift[j]
        recipe = np.eye(width)[j]
        floor = 1e-9 * np.sqrt(residual @ residual / n) + 1e-14 * abs(shift[j])
        for _ in range(2 if k else 0):
            slopes = q[:k] @ residual / n
            residual -= slopes @ q[:k]
            recipe = recipe - rotation[:, :k] @ slopes
        size = np.sqrt(residual @ residual / n)
        if size > floor:
            q[k] = residual / size
            rotation[:, k] = recipe / size
            kept.append(j)
    return kept, rotation[kept, : len(kept)]
