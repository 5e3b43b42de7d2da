"""The map from a discrete treatment's column to its levels, for values that come later."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import as_typed
from e2bstats.errors import E2BError, shown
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
        own = np.empty(len(values), int)
        own[codes] = positions
        runs = raw.dtype.kind == "f"
        changes = np.diff(own) != 0
        kept = np.r_[True, changes] | np.r_[changes, True] if runs else np.ones(len(own), bool)
        return cls(plain_levels(values[kept]), tuple(own[kept].tolist()), runs)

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
        ends, positions = np.array(self.values), np.array(self.positions)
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
