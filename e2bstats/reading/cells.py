"""Turn columns of text into numbers, booleans or text, without guessing."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.reading.grid import Grid

MISSING = frozenset(("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"))
_MOSTLY = 0.75
_SPACES = " \u00a0\u202f\u2009'’"
_PLAIN_TEXT = re.compile(r"[\d.eE+\-\n]*", re.ASCII)
_CODE = re.compile(r"^0\d+$", re.MULTILINE)
_DRESSED = re.compile(r"[-+−(]?\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[%$€£¥)-]?")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = re.escape({".": ",", ",": "."}[decimal] + _SPACES)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2}})*(?:[{group}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+−]?(?:{number}|inf(?:inity)?)", re.ASCII | re.IGNORECASE)


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_CLEANERS = {
    decimal: str.maketrans({**dict.fromkeys(other + _SPACES), decimal: ".", "−": "-"})
    for decimal, other in (".,", ",.")
}


@dataclass(frozen=True)
class _Column:
    """A column's distinct values, read with each decimal mark; NaN where that fails."""

    codes: np.ndarray
    values: list[str]
    readings: dict[str, np.ndarray]

    @classmethod
    def of(cls, cells: list[str], missing: Collection[str]) -> "_Column":
        codes, values = pd.factorize(np.array([None if c in missing else c for c in cells], object))
        values, joined = list(values), "\n".join(values)
        if _CODE.search(joined):  # leading zeros mark codes, such as postal ones
            return cls(codes, values, dict.fromkeys(".,", np.full(len(values), np.nan)))
        return cls(codes, values, {mark: _read(values, joined, mark) for mark in ".,"})

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which every value is a number."""
        return [mark for mark, numbers in self.readings.items() if not np.isnan(numbers).any()]

    def spread(self, values: Any, blank: Any) -> np.ndarray:
        return np.append(np.asarray(values), [blank])[self.codes]


def _read(values: list[str], joined: str, mark: str) -> np.ndarray:
    if _PLAIN_TEXT.fullmatch(joined) and (mark == "." or "." not in joined):
        try:
            return np.array(values, dtype=float)
        except ValueError:
            pass
    matches, cleaner = _PATTERNS[mark].fullmatch, _CLEANERS[mark]
    return np.array([float(v.translate(cleaner)) if matches(v) else np.nan for v in values])


def convert(
    grid: Grid, separator: str, decimal: str | None, missing: Collection[str], text: Collection[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the table, and what is wrong with each column that had to be left as text."""
    columns = {name: _Column.of(cells, missing) for name, cells in grid.columns.items()}
    settled = {c.marks[0] for name, c in columns.items() if len(c.marks) == 1 and name not in text}
    agreed = decimal or (next(iter(settled)) if len(settled) == 1 else None)
    frame, problems = {}, {}
    for name, column in columns.items():
        marks = [mark for mark in column.marks if decimal in (None, mark)]
        frame[name] = column.spread(np.array(column.values, object), None)
        if name in text:
            continue
        if len(marks) == 2 and (differs := np.not_equal(*column.readings.values())).any():
            value = column.values[differs.argmax()]
            usual = not settled and "." in value and separator != ";"
            if agreed is None and not usual:
                problems[name] = (
                    f"{_cell(grid, name, column, differs)}, which is ambiguous: its mark may "
                    "separate decimals or thousands. Say which is the decimal mark, with "
                    "decimal= or --decimal."
                )
                continue
            marks = [agreed or "."]
        if marks:
            frame[name] = _numbers(column, column.readings[marks[0]])
        elif {value.lower() for value in column.values} <= {"true", "false"}:
            truth = np.array([value.lower() == "true" for value in column.values], object)
            frame[name] = pd.array(column.spread(truth, None), dtype="boolean")
        elif (stray := _stray(column, agreed)) is not None:
            problems[name] = (
                f"{_cell(grid, name, column, stray)}, but the column is mostly numbers. Correct "
                "the cell, or list it as missing (na_values= or --na). To keep the column as "
                "categories, use text=, or C() in a command's formula."
            )
    return pd.DataFrame(frame), problems


def _numbers(column: _Column, numbers: np.ndarray) -> np.ndarray:
    whole = np.all(numbers == np.round(numbers)) and np.isfinite(numbers).all()
    if whole and np.abs(numbers).max(initial=0) >= 2**53 and "".join(column.values).isdigit():
        return column.spread(np.array(column.values, object), None)  # floats would merge these
    if whole and column.codes.min() >= 0 and np.abs(numbers).max() < 2**53:
        return numbers.astype(np.int64)[column.codes]
    return column.spread(numbers, np.nan)


def _stray(column: _Column, mark: str | None) -> np.ndarray | None:
    """Mark the values that keep a mostly numeric column from being numbers."""
    if any(_CODE.fullmatch(value) for value in column.values):
        return None
    counts = np.bincount(column.codes[column.codes >= 0])
    numeric = np.array([bool(_DRESSED.fullmatch(value)) for value in column.values])
    dates = all(value.count(".") == 2 for value in column.values)
    if counts[numeric].sum() < _MOSTLY * counts.sum() or dates:
        return None
    failed = {m: np.isnan(numbers) for m, numbers in column.readings.items()}
    best = min(failed.values(), key=lambda bad: counts[bad].sum())
    return best if best.any() else failed[mark or "."]


def _cell(grid: Grid, name: str, column: _Column, bad: np.ndarray) -> str:
    row = int(np.argmax(column.spread(bad, False)))
    return f"column {name!r} holds {column.values[column.codes[row]]!r} on line {grid.lines[row]}"
