"""The curve of a marginal structural model with an outcome in every period."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.curve.coding import Curve, CurveBasis
from e2bstats.errors import E2BError, FormulaError, listing
from e2bstats.formula.histories import VISIT
from e2bstats.formula.terms import Terms

_CHECKED_ROWS = 50  # enough to tell whether a term reads other units' rows


@dataclass(frozen=True)
class RunningCurve(Curve):
    """Terms in a unit's doses until each period. Each period has an intercept of its own.

    `inputs` code the treatment and then the modifiers, and `kept` are the positions of the curve's
    columns among the formula's. `constants` are the caller's objects that the `terms` need.

    θ has the slopes and then the intercepts of all `periods`, for each of so many `causes`: the
    outcome, and then any competing event. The formula's intercept is the last period's.
    """

    inputs: tuple[CurveBasis, ...]
    kept: Array
    constants: dict[str, object]
    periods: int
    causes: int = 1
    terms: Terms | None = None

    @property
    def variables(self) -> tuple[CurveBasis, ...]:
        return self.inputs

    @property
    def treatments(self) -> tuple[CurveBasis, ...]:
        return self.inputs[:1]

    @property
    def to_params(self) -> Array:
        slopes = len(self.names) - 1
        chosen = np.r_[slopes + self.periods - 1, np.arange(slopes)]
        return super().to_params @ np.eye(self.causes * (slopes + self.periods))[chosen]

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return a subgroup's slopes (causes, q − 1) and intercepts (causes, periods)."""
        slopes, intercepts = np.split(theta.reshape(self.causes, -1), [len(self.names) - 1], axis=1)
        return slopes, intercepts

    def _using(self, names: Collection[str]) -> Array:
        assert self.terms is not None
        part = self.terms.part
        used = (part.translator.used(part.terms[self.terms.term_of[j]].name()) for j in self.kept)
        return np.array([any(name in names for name in columns) for columns in used])

    @property
    def with_dose(self) -> Array:
        """Marks the columns (q) that hold the treatment, and not just modifiers."""
        return self._using([self.name])

    @property
    def modified(self) -> Array:
        """Marks those of them that hold a modifier too."""
        return self.with_dose & self._using([coding.name for coding in self.inputs[1:]])

    @property
    def straight(self) -> bool:
        """Whether the dose enters only as latest(a) or cumulative(a)."""
        assert self.terms is not None
        alias = self.terms.part.translator.alias(self.name)
        codes = (factor.code for factor in self.terms.part.factors if alias in factor.code)
        return all(re.fullmatch(rf"(latest|cumulative)\({alias}(, \w+)?\)", code) for code in codes)

    def by_period(
        self, values: Sequence[Array], seen: Array | None = None, or_nan: bool = False
    ) -> Array:
        """Return the orthonormal columns (m, periods, q − 1), without the intercept.

        `values` are (m, periods) or (m, 1) for each of the `inputs`. Columns are zero from the
        period on in which a history is no longer `seen` (m).
        """
        assert self.terms is not None
        count, periods = values[0].shape
        there = np.arange(periods) < (np.full(count, periods) if seen is None else seen)[:, None]
        columns = self.terms.columns(long_columns(self.inputs, values, there))
        rows = (np.column_stack([columns[j] for j in self.kept]) - self.shift) @ self.rotation
        if np.isnan(rows).any() and not or_nan:
            raise E2BError(
                f"The curve ({listing(self.names[1:])}) is not defined for these doses in every "
                "period. Choose doses within the data."
            )
        return on_grid(rows[:, 1:], there)

    def check_by_unit(self, values: Sequence[Array], seen: Array, columns: Array) -> None:
        """Refuse terms whose `columns` for a few units depend on the other units' rows."""
        few = slice(min(_CHECKED_ROWS, len(seen) // 2))
        alone = self.by_period([column[few] for column in values], seen[few])
        if not np.allclose(alone, columns[few], rtol=1e-6, atol=1e-6):
            raise FormulaError(
                f"The curve ({listing(self.names[1:])}) values a dose differently depending on the "
                "other doses. To subtract the mean write center(); otherwise put in the number."
            )


def long_columns(
    inputs: Sequence[CurveBasis], values: Sequence[Array], there: Array
) -> Mapping[str, Any]:
    """Return the data's columns, with a row for each unit and period that is `there` (m, T)."""
    data = {VISIT: np.nonzero(there)[1]}
    for coding, column in zip(inputs, values):
        data[coding.name] = coding.values_of(np.broadcast_to(column, there.shape)[there])
    return data


def on_grid(rows: Array, there: Array) -> Array:
    """Lay such rows (rows, q) out by unit and period (m, periods, q), with zeros elsewhere."""
    grid = np.zeros((*there.shape, rows.shape[1]))
    grid[there] = rows
    return grid
