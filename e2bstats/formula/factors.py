"""R's functions that make and reorder factors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.numbers import written
from e2bstats.errors import DataError, FormulaError, check_count, listing, shown
from e2bstats.formula.levels import Level, find_level

_MOST_INTERVALS = 2000  # refuses a mistaken count before it fills the memory


@dataclass(frozen=True)
class Marked:
    """Values marked as categorical, with patsy's optional coding and order of levels."""

    values: object
    contrast: object = None
    levels: Iterable[Level] | None = None
    first: Level | None = None

    def position_of_first(self, found: pd.Index) -> int:
        """Find `first` among the levels. As in R, text names a level and a number counts from 1."""
        assert self.first is not None
        position = find_level(list(found), self.first)
        if not isinstance(self.first, str | bool):
            position = int(self.first) - 1 if self.first in range(1, len(found) + 1) else None
        if position is None:
            raise DataError(
                f"relevel's ref={shown(self.first)} picks none of {listing(found, 10)}. Put a "
                "level in quotes; as in R, a bare number is a position, counted from 1."
            )
        return position


def factor(values: Any, levels: Any = None) -> Marked:
    """Mark values as categorical."""
    return Marked(values, levels=levels)


def relevel(x: Any, ref: Any) -> Marked:
    """Make `ref` the reference level."""
    return replace(x, first=ref) if isinstance(x, Marked) else Marked(x, first=ref)


class Cut:
    """R's cut, as a patsy stateful transform: new values meet the same breaks."""

    def memorize_chunk(
        self,
        x: Any,
        breaks: Any,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
        ordered_result: bool = False,
    ) -> None:
        """Settle the breaks and the labels."""
        x = np.asarray(x, float)
        if np.ndim(breaks) == 0:
            check_count("The number of intervals", breaks, 2)
            self.edges = np.linspace(x.min(), x.max(), min(breaks, _MOST_INTERVALS + 1) + 1)
            self.edges[[0, -1]] += np.ptp(x) * np.array([-1e-3, 1e-3])  # as R widens them
        else:
            self.edges = np.sort(np.asarray(breaks, float))
        if not 1 < len(np.unique(self.edges)) == len(self.edges) <= _MOST_INTERVALS + 1:
            raise FormulaError(f"The breaks must differ, and number 2 to {_MOST_INTERVALS + 1:,}.")
        self.right = right
        self.closed = include_lowest
        self.labels = self._named(dig_lab) if labels is None else labels
        if labels is not False and len(self.labels) != len(self.edges) - 1:
            raise FormulaError(f"Give one label for each of {len(self.edges) - 1} intervals.")
        if (outside := self._codes(x) < 0).any():
            raise FormulaError(
                f"cut() leaves {outside.sum():,} rows in no interval, such as the value "
                f"{written(x[outside][0])}. Widen the breaks, with -Inf and Inf if need be, or add "
                "include.lowest=TRUE."
            )

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Return each value's interval, or its number if `labels` was false."""
        codes = self._codes(np.asarray(x, float))
        if self.labels is False:
            return np.where(codes < 0, np.nan, codes + 1)
        return pd.Categorical.from_codes(codes, self.labels, ordered=True)

    def _codes(self, x: Any) -> Any:
        last = len(self.edges) - 2
        codes = np.searchsorted(self.edges, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == self.edges[0]] = 0
            codes[x == self.edges[-1]] = last
        return np.where(codes > last, -1, codes)

    def _named(self, least: int) -> list[str]:
        tries = ([f"{edge:.{digits}g}" for edge in self.edges] for digits in range(least, 18))
        ends = [end.replace("i", "I") for end in next(t for t in tries if len(set(t)) == len(t))]
        opening, closing = ([mark] * (len(ends) - 1) for mark in ("(]" if self.right else "[)"))
        if self.closed:
            opening[0] = "["
            closing[-1] = "]"
        return [f"{o}{u},{v}{c}" for o, u, v, c in zip(opening, ends, ends[1:], closing)]
