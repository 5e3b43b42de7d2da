"""Numbers as they are written, with either decimal mark, and the user's missing codes."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np

MARKS = ".,"
OTHER = {".": ",", ",": "."}
EXACT_BELOW = 2**53  # from here on, floats merge neighbouring integers
CODE = re.compile(r"^0\d+$", re.MULTILINE)  # leading zeros mark codes, such as postal ones
NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN_TEXT = re.compile(r"[\d.eE+\-\n]*", re.ASCII)
BLANKS = frozenset(("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"))


def _pattern(mark: str) -> re.Pattern[str]:
    group = re.escape(OTHER[mark] + _SPACES)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2}})*(?:[{group}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|inf(?:inity)?)", re.ASCII | re.IGNORECASE)


_PATTERNS = {mark: _pattern(mark) for mark in MARKS}
_CLEANERS = {
    mark: str.maketrans({**dict.fromkeys(OTHER[mark] + _SPACES), mark: ".", "−": "-"})
    for mark in MARKS
}


def read_numbers(texts: Sequence[str], mark: str) -> np.ndarray:
    """Read each text with the decimal `mark`, giving NaN where it is no number."""
    joined = "\n".join(texts)
    if _PLAIN_TEXT.fullmatch(joined) and (mark == "." or "." not in joined):
        try:
            return np.array(texts, dtype=float)
        except ValueError:
            pass
    matches = _PATTERNS[mark].fullmatch
    cleaner = _CLEANERS[mark]
    return np.array([float(t.translate(cleaner)) if matches(t) else np.nan for t in texts])


def exact_number(text: str, mark: str) -> Decimal | None:
    """Read one text without rounding. A code with leading zeros is no number."""
    if CODE.fullmatch(text) or not _PATTERNS[mark].fullmatch(text):
        return None
    try:
        return Decimal(text.translate(_CLEANERS[mark]))
    except ArithmeticError:  # an absurd exponent
        return None


def spell(value: object) -> str:
    """Write a stored value as text, a whole number without its '.0'."""
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < 1e22:
        return str(int(value))
    return str(value)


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
