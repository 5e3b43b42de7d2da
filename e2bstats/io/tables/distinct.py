"""A column of cells, reduced to its distinct values."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.io.tables.grid import NumberCell
from e2bstats.io.tables.missing import BLANKS, MissingCodes
from e2bstats.io.tables.numerals import CODE, MARKS, read_numbers


@dataclass(frozen=True)
class Distinct:
    """Distinct values, read with each decimal mark; NaN where that fails.

    `codes` gives each row's value, or -1 if it is missing. `stored` marks numeric cells.
    """

    codes: np.ndarray
    values: list[str]
    stored: np.ndarray
    readings: dict[str, np.ndarray]

    @classmethod
    def of(cls, cells: list[str], missing: MissingCodes) -> "Distinct":
        """Read the cells, leaving out those that are missing whatever the decimal mark."""
        words = BLANKS | missing.words
        # The tuple keeps the number 1.234 apart from the text 1.234, which may mean 1234.
        keys = ((c,) if type(c) is NumberCell else None if c in words else c for c in cells)
        codes, found = pd.factorize(np.fromiter(keys, object, len(cells)))
        stored = np.array([isinstance(key, tuple) for key in found], bool)
        values = [str(key[0]) if isinstance(key, tuple) else key for key in found]
        readings = {mark: read_numbers(values, mark) for mark in MARKS}
        readings[","][stored] = readings["."][stored]
        column = cls(codes, values, stored, readings)
        point, comma = (column.missing(missing, mark) for mark in MARKS)
        return column.without(
            (point | np.isnan(readings["."])) & (comma | np.isnan(readings[","])) & (point | comma)
        )

    def missing(self, codes: MissingCodes, mark: str) -> np.ndarray:
        """Mark the values that are a missing code when read with `mark`."""
        found = codes.among_readings(self.values, self.readings[mark], mark)
        if mark == "," and self.stored.any():
            found[self.stored] = self.missing(codes, ".")[self.stored]
        return found

    def without(self, gone: np.ndarray) -> "Distinct":
        """Make the values marked in `gone` missing."""
        if not gone.any():
            return self
        kept = ~gone
        codes = self.spread(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        readings = {mark: numbers[kept] for mark, numbers in self.readings.items()}
        return Distinct(codes, list(compress(self.values, kept)), self.stored[kept], readings)

    @cached_property
    def written(self) -> str:
        """The values of the text cells, one to a line."""
        return "\n".join(compress(self.values, ~self.stored))

    @cached_property
    def zero_padded(self) -> bool:
        """Whether some value has the leading zeros of a code."""
        return bool(CODE.search(self.written))

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every value is a number."""
        marks = [mark for mark, numbers in self.readings.items() if not np.isnan(numbers).any()]
        return [] if self.zero_padded else marks

    def spread(self, values: Any, blank: Any) -> np.ndarray:
        """Go from one item per value to one per row."""
        return np.append(np.asarray(values), [blank])[self.codes]

    def text(self) -> np.ndarray:
        """Return the rows as they were written."""
        return self.spread(np.array(self.values, object), None)
