"""A column of cells as its distinct values, and which decimal mark they use.

Other columns can settle a column that could not be read on its own, or put its reading in doubt.
They never turn one reading into another.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.io.tables.grid import NumberCell
from e2bstats.io.tables.numerals import BLANKS, CODE, MARKS, OTHER, MissingCodes, read_numbers

_PAIRS = {mark: re.compile(rf"(\d+)(?:[{mark}](\d+))?") for mark in OTHER}
_MANY = 20  # distinct values; in fewer, a list's codes may well stay on one side of the mark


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
        """Go from one entry per distinct value to one per row."""
        return np.append(np.asarray(values), [blank])[self.codes]

    def text(self) -> np.ndarray:
        """Return the rows as they were written."""
        return self.spread(np.array(self.values, object), None)


def strength(column: Distinct, mark: str) -> int:
    """Grade the sign that `mark` is a decimal mark, and no joint between codes as in '1,2'.

    2 is sound, 1 is likely, and 0 is no sign at all.
    """
    if mark not in column.written:
        return 0
    texts = column.written.split("\n")
    pairs = [match for text in texts if (match := _PAIRS[mark].fullmatch(text))]
    if len(pairs) < len(texts):  # signs, exponents and groups belong to numbers
        return 2
    halves = [(pair[1], pair[2]) for pair in pairs if pair[2]]
    if any((len(b) > 1 and b[0] == "0" and a[0] != "0") or len(b) > len(a) + 2 for a, b in halves):
        return 2
    fractions = {b for _, b in halves}
    shared = fractions & {pair[1] for pair in pairs}  # a list's items turn up on both sides
    if len(texts) > _MANY and len(shared) < len(fractions) / 2:
        return 2
    return 0 if shared else 1


@dataclass(frozen=True)
class Evidence:
    """A file's separator, and the best `strength` of each mark where only it fits a column."""

    separator: str
    best: dict[str, int]

    @classmethod
    def of(cls, columns: Iterable[Distinct], separator: str) -> "Evidence":
        """Weigh the columns that can be read in only one way."""
        best = dict.fromkeys(OTHER, 0)
        for column in columns:
            if len(column.marks) == 1 and best[mark := column.marks[0]] < 2:
                # Beside commas between the cells, a point needs no proof.
                plain = mark == "." and separator == "," and "." in column.written
                best[mark] = 2 if plain else max(best[mark], strength(column, mark))
        return cls(separator, best)

    @property
    def usual(self) -> str:
        """The mark that goes with the separator."""
        return "," if self.separator == ";" else "."

    def settle(self, column: Distinct) -> str | None:
        """Return the decimal mark of a column such as '1.234', or None if it stays in doubt."""
        held = [mark for mark in OTHER if mark in column.written]
        if len(held) != 1:
            return None
        mark = held[0]
        same = self.best[mark]
        other = self.best[OTHER[mark]]
        if mark == "." == self.usual:
            return mark if other < 2 or same == 2 else None
        if same > other and (same == 2 or mark == self.usual):
            return mark
        return OTHER[mark] if other == 2 and (same == 0 or self.separator == ",") else None
