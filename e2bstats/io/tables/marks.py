"""Decide which decimal mark a column uses.

Other columns can settle a column that could not be read on its own, or put its reading in doubt.
They never turn one reading into another.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from e2bstats.io.tables.distinct import Distinct
from e2bstats.io.tables.numerals import OTHER

_PAIRS = {mark: re.compile(rf"(\d+)(?:[{mark}](\d+))?") for mark in OTHER}
_MANY = 20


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
    parts = [(pair[1], pair[2]) for pair in pairs if pair[2]]
    if any((len(b) > 1 and b[0] == "0" and a[0] != "0") or len(b) > len(a) + 2 for a, b in parts):
        return 2
    fractions = {b for _, b in parts}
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
