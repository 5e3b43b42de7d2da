"""Match the user's missing codes, however a file spells or stores them."""

import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np

from e2bstats.io.tables.numerals import EXACT_BELOW, MARKS, OTHER, exact_number, read_numbers

BLANKS = frozenset(("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"))


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().replace("\u00a0", " "))


def _value(code: str, mark: str) -> Decimal | None:
    """Read a code. A lone point is a decimal one; a comma is read as the column reads it."""
    first = mark if "," in code else "."
    number = exact_number(code, first)
    return exact_number(code, OTHER[first]) if number is None else number


class MissingCodes:
    """Words match as written, and numbers by their value."""

    def __init__(self, codes: Iterable[object]) -> None:
        given = list(codes)
        self.words = {_tidy(str(code)) for code in given if not isinstance(code, Real)}
        texts = [_tidy(str(code)) for code in given]
        self._numbers = {
            mark: {number for text in texts if (number := _value(text, mark)) is not None}
            for mark in MARKS
        }

    def among_readings(self, texts: Sequence[str], numbers: np.ndarray, mark: str) -> np.ndarray:
        """Mark the `texts`, read as `numbers` with `mark`, that have the value of a code."""
        codes = self._numbers[mark]
        found = np.isin(numbers, [float(code) for code in codes])
        for i in np.flatnonzero(found).tolist():
            exact = exact_number(texts[i], mark)
            long_id = abs(numbers[i]) >= EXACT_BELOW and texts[i].lstrip("+-").isdigit()
            found[i] = exact is not None and (exact in codes or not long_id)
        return found

    def among_texts(self, texts: Sequence[str]) -> np.ndarray:
        """Mark the stored strings, levels or labels that are a code."""
        tidy = [_tidy(text) for text in texts]
        found = np.array([text in self.words for text in tidy], bool)
        if not self._numbers["."]:
            return found
        point = read_numbers(tidy, ".")
        comma = np.where(np.isnan(point), read_numbers(tidy, ","), np.nan)
        return found | self.among_readings(tidy, point, ".") | self.among_readings(tidy, comma, ",")

    def among_numbers(self, numbers: np.ndarray) -> np.ndarray:
        """Mark the stored numbers that are a code, at the precision in which they are stored."""
        codes = self._numbers["."]
        if numbers.dtype.kind in "iu":
            limits = np.iinfo(numbers.dtype)
            held = [int(c) for c in codes if limits.min <= c <= limits.max and c == int(c)]
            return np.isin(numbers, np.array(held, numbers.dtype))
        wide = np.array([float(code) for code in codes])
        with np.errstate(all="ignore"):
            narrow = wide.astype(numbers.dtype)
        in_range = (np.isinf(narrow) == np.isinf(wide)) & ((narrow == 0) == (wide == 0))
        return np.isin(numbers, narrow[in_range])
