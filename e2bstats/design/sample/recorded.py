"""A long table's columns as they were recorded at each visit, for rules that read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, Rows
from e2bstats.design.curve.coding import CurveBasis, LevelMap
from e2bstats.formula.levels import Level, plain_levels


@dataclass(frozen=True)
class RecordedColumn:
    """The column `name`. `values` (N, visits) are numbers, or positions among any `levels`.

    A baseline column has one visit. A unit that has left keeps its last value, and gaps are NaN.
    """

    name: str
    values: Array
    levels: tuple[Level, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, name: str, column: Any, grid: Array) -> "RecordedColumn":
        """Take the entries of a `column` at the positions in a `grid` (N, visits)."""
        if not isinstance(column, pd.Categorical) and column.dtype == bool:
            column = pd.Categorical(column)
        if not isinstance(column, pd.Categorical):
            return cls(name, column.astype(float)[grid])
        codes = np.where(column.codes < 0, np.nan, column.codes)
        return cls(name, codes[grid], plain_levels(column.categories), bool(column.ordered))

    def take(self, rows: Rows) -> "RecordedColumn":
        """Select or repeat units."""
        return replace(self, values=self.values[rows])

    def at(self, unit: Array, visit: Array) -> Array:
        """Return the values of some units (m) at their visits (m)."""
        return np.asarray(self.values[unit, np.minimum(visit, self.values.shape[1] - 1)])

    @property
    def coding(self) -> CurveBasis:
        """Turns the values into the data's own, and back. It has no terms."""
        nothing = np.empty(0)
        return CurveBasis(
            name=self.name,
            names=(),
            dropped=(),
            shift=nothing,
            rotation=nothing,
            kept=nothing,
            levels=self.levels,
            table_doses=nothing,
            table=nothing,
            constants={},
            level_map=LevelMap.same(self.levels) if self.levels else None,
            order=self.levels if self.ordered else (),
        )


def joined_columns(by_group: Sequence[Sequence[RecordedColumn]]) -> dict[str, RecordedColumn]:
    """Return each column under its name, with the subgroups' units in turn."""
    joined: dict[str, RecordedColumn] = {}
    for first, *others in zip(*by_group):
        values = (
            np.concatenate([first.values, *(o.values for o in others)]) if others else first.values
        )
        joined.setdefault(first.name, replace(first, values=values))
    return joined
