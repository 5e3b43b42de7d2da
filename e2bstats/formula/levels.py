"""The levels of a categorical: their identity, their order and their likely misspellings."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.numbers import as_typed, merged
from e2bstats.errors import shown

Level = bool | int | float | str

EXACT_FLOATS = 2**53  # floats hold every whole number below this
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?)", re.I | re.A)
ZERO_PADDED = re.compile(r"0\d+")
# Signs and marks between digits carry meaning: A+ and A-, <5 and >5, 1.1 and 11.
_MEANINGFUL = re.compile(r"[^\W_]|[+<>=≤≥%]|(?<![^\W_])-(?=\d)|-$|(?<=\d)[\W_]+(?=\d)")


def number_in(text: str) -> float:
    """Return the number that `text` spells, or NaN. Leading zeros mark a code."""
    return float(text) if _NUMBER.fullmatch(text) and not ZERO_PADDED.fullmatch(text) else np.nan


def categorize(values: Any) -> pd.Categorical:
    """Return `values` as a Categorical of the levels that occur, whole numbers as integers."""
    if getattr(values, "dtype", None) == np.float64:
        values = merged(np.asarray(values))
    result = pd.Categorical(values)
    counts = np.bincount(result.codes.astype(np.intp) + 1, minlength=len(result.categories) + 1)
    if not counts[1:].all():  # pandas sorts all the rows to find out
        result = result.remove_unused_categories()
    levels = result.categories
    if levels.dtype.kind == "f" and np.all((levels % 1 == 0) & (abs(levels) < EXACT_FLOATS)):
        return result.rename_categories(levels.astype(np.int64))
    return result


def plain_levels(levels: Any) -> tuple[Any, ...]:
    """Return levels as Python numbers, booleans or text, which any file can hold."""
    native = [
        level.item() if isinstance(level, np.number | np.bool_) else level for level in levels
    ]
    return tuple(level if isinstance(level, int | float | str) else str(level) for level in native)


def find_level(levels: Sequence[Any], wanted: Any) -> int | None:
    """Return the position of the level that equals `wanted`, or else of the only one it spells."""
    wanted = plain_levels([wanted])[0]
    levels = plain_levels(levels)
    if wanted in levels:
        return levels.index(wanted)
    if isinstance(wanted, float):  # it may differ from a level by rounding, or be single precision
        typed = as_typed(np.array([wanted]))[0]
        for j, level in enumerate(levels):
            if isinstance(level, int | float) and abs(level - typed) < 1e-14 * min(abs(typed), 1e9):
                return j
    spellings = [str(level) for level in levels]
    if str(wanted) in spellings:
        return spellings.index(str(wanted))
    if isinstance(wanted, str):  # "1.0" may name the number 1, but "250.10" is not "250.1"
        numbers = [np.nan if isinstance(level, str) else level for level in levels]
        wanted = number_in(wanted)
    else:
        numbers = [number_in(level) if isinstance(level, str) else np.nan for level in levels]
    found = [i for i, number in enumerate(numbers) if number == wanted]
    return found[0] if len(found) == 1 and abs(wanted) < EXACT_FLOATS else None


def alphabetical(values: pd.Categorical) -> bool:
    """Tell whether nothing but the alphabet seems to have put the levels in order."""
    levels = list(values.categories)
    words = all(isinstance(level, str) and np.isnan(number_in(level)) for level in levels)
    return (
        words and not values.ordered and levels in (sorted(levels), sorted(levels, key=str.lower))
    )


def affirmative(levels: Sequence[Any]) -> int | None:
    """Return the position of the one level that says yes, unless the levels are other numbers."""
    words = [re.sub(r"^\d\W+(?=[a-z])|\.0+$", "", str(level).strip().lower()) for level in levels]
    found = [j for j, word in enumerate(words) if word in ("1", "true", "yes", "y")]
    if len(found) != 1 or (words[found[0]] == "1" and set(words) - {"0", "1"}):
        return None
    return found[0] if words[found[0]] != "y" or "n" in words else None


def lookalikes(name: str, values: pd.Categorical) -> Iterator[str]:
    """Point out levels that differ from a commoner one only by case, spacing or punctuation."""
    if values.categories.dtype.kind in "fiub":
        return
    counts = np.bincount(values.codes, minlength=len(values.categories))
    levels = list(values.categories)
    commonest: dict[str, int] = {}
    pairs = []
    for j in np.argsort(-counts, kind="stable"):
        if counts[j] and isinstance(levels[j], str):
            kept = _MEANINGFUL.findall(unicodedata.normalize("NFC", levels[j]).strip().casefold())
            key = "".join(piece.strip() or " " for piece in kept)
            first = commonest.setdefault(key, j)
            if key and first != j and counts[first] > 1:
                pairs.append((j, first))
    if pairs:
        rare, usual = (f"{shown(levels[j])} (n = {counts[j]:,})" for j in pairs[0])
        others = f", as do {len(pairs) - 1:,} more pairs" if len(pairs) > 1 else ""
        yield (
            f"In {shown(name)}, {rare} and {usual} differ only by case, spacing or punctuation"
            f"{others}. They count as separate levels; if they are one, recode them."
        )
