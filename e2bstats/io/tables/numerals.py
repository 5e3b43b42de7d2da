"""Numbers as they are written, with either decimal mark."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

MARKS = ".,"
OTHER = {".": ",", ",": "."}
EXACT_BELOW = 2**53  # from here on, floats merge neighbouring integers
CODE = re.compile(r"^0\d+$", re.MULTILINE)  # leading zeros mark codes, such as postal ones
NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN_TEXT = re.compile(r"[\d.eE+\-\n]*", re.ASCII)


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
