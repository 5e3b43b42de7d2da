"""Read the order in time of labels such as "15 Jan 2021", "2020Q4", "2020.10" or "Week 12".

A label can have several readings, as "1/2/2021" has. They must all give one order.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.errors import DataError, shown

_YEARS = 1800, 2200  # a number outside these is not taken for a year
_CENTURY = 100
_DATE_FORMATS = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *(
        pattern.replace("%b", month).replace("%Y", year)
        for pattern in ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y", "%Y %b")
        for month, year in product(("%b", "%B"), ("%Y", "%y"))
    ),
)
_UNSEPARATED = {"%m%Y": 6, "%Y%m": 6, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m%d": 8}  # and their widths
_BEFORE_TREATMENT = {"screening": -2.0, "baseline": -1.0}
_BACKWARDS = re.compile(r"ago|before|prior|lag|minus|remain|\b(pre|to\b|until|till|left|out\b)|^t-")
_NUMBER = re.compile(r"(?<![^\s(=])-\d+(?:\.\d+)?|\d+(?:\.\d+)?")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def times_of(labels: Sequence[str]) -> pd.Index:
    """Return a number or a date for each distinct label, or raise `DataError` with the cause."""
    if all(map(_DECIMAL.fullmatch, labels)):
        readings = _as_numbers(labels)
    else:
        readings = list(_as_dates(labels)) or list(_as_numbered(labels))
    if not readings:
        raise DataError("they are not numbers, whole dates, or one label with a number in it")
    check_alike(labels, readings)
    return readings[0]


def check_alike(labels: Sequence[object], readings: list[pd.Index]) -> None:
    """Refuse readings that disagree, and name two labels that show it."""
    order = readings[0].argsort()
    for reading in readings[1:]:
        backwards = np.flatnonzero(reading[order[1:]] < reading[order[:-1]])
        if len(backwards):
            first, second = (shown(labels[j]) for j in order[backwards[0] :][:2])
            raise DataError(f"{first} can be read as before {second}, or as after it")


def hidden_dates(numbers: Array) -> Iterator[pd.Index]:
    """Yield the dates that all the numbers may stand for, as 112020 and 2020.11 do."""
    if not np.isfinite(numbers).all():
        return
    if np.all(numbers % 1 == 0):
        if {98, 99, 0} <= set(numbers) and np.diff(np.sort(numbers)).max() > _CENTURY / 2:
            yield pd.Index(_with_century(numbers))
        for pattern, width in _UNSEPARATED.items():
            if numbers.min() >= 10 ** (width - 2) and numbers.max() < 10**width:
                yield from _parsed([f"{number:0{width}.0f}" for number in numbers], pattern)
    elif _are_years(numbers):
        labels = [str(number) for number in numbers.tolist()]
        for j, label in enumerate(labels):
            # As a number, October is 2020.1. It is told from January by the months beside it.
            beside = {month for month in ("2", "9", "09") if label[:-1] + month in labels}
            if label.endswith(".1") and beside and "2" not in beside:
                labels[j] += "0"
        if not any(re.search(r"\.0\d", label) for label in labels):  # 2020.09 sorts rightly
            yield from _parsed(labels, "%Y.%m")


def _with_century(years: Array) -> Array:
    """Read two-digit years as the nearest to 2000."""
    return np.asarray((years + _CENTURY / 2) % _CENTURY + 2000 - _CENTURY / 2)


def _are_years(numbers: Array) -> bool:
    return bool(np.all((numbers >= _YEARS[0]) & (numbers < _YEARS[1])))


def _parsed(labels: Sequence[str], pattern: str) -> Iterator[pd.Index]:
    """Yield the labels as dates, if they all fit the pattern."""
    with suppress(ValueError, TypeError, OverflowError):
        dates = pd.to_datetime(list(labels), format=pattern)
        if _are_years(dates.year):
            yield dates


def _as_numbers(labels: Sequence[str]) -> list[pd.Index]:
    """Text keeps the zeros that a number loses, and they can show that it is a date."""
    numbers = np.array([float(label) for label in labels])
    if any(re.fullmatch(r"0\d{5,}", label) for label in labels):
        return list(hidden_dates(numbers)) or [pd.Index(numbers)]
    if not any(re.search(r"\.[1-9]0$", label) for label in labels):
        return [pd.Index(numbers), *hidden_dates(numbers)]
    if months := list(_parsed(labels, "%Y.%m")):
        return months
    if len({len(label.partition(".")[2]) for label in labels} - {0}) == 1:  # fixed decimals
        return [pd.Index(numbers)]
    parts = [[float(part or 0) for part in label.partition(".")[::2]] for label in labels]
    return [pd.Index(numbers), _ranks(np.array(parts))]  # "1.10" may follow "1.9"


def _as_dates(labels: Sequence[str]) -> Iterator[pd.Index]:
    if iso := list(_parsed(labels, "ISO8601")):
        yield from iso
        return
    words = (re.findall(r"\d+|[^\W\d_]+", re.sub(r" 0?0:00(:00)?$", "", text)) for text in labels)
    spaced = [" ".join(parts) for parts in words]
    for pattern in _DATE_FORMATS:
        # In "Dec 21" the number may be a day, and then the year is unknown.
        if "%y" not in pattern or "%d" in pattern:
            yield from _parsed(spaced, pattern)


def _as_numbered(labels: Sequence[str]) -> Iterator[pd.Index]:
    """Read labels that differ only in their numbers, apart from a baseline or a screening."""
    texts = [" ".join(label.casefold().split()) for label in labels]
    numbered = [text for text in texts if text not in _BEFORE_TREATMENT]
    templates = {re.sub(r"s\b|\s", "", _NUMBER.sub("#", text)) for text in numbered}
    if len(templates) != 1 or "#" not in min(templates) or _BACKWARDS.search(numbered[0]):
        return
    numbers = np.array([[float(n) for n in _NUMBER.findall(text)] for text in numbered])
    if len(numbered) < len(texts) and numbers.min() <= 0:  # which may precede the baseline
        return
    for j, column in enumerate(zip(*map(_NUMBER.findall, numbered))):
        if "00" in column and "99" in column:
            numbers[:, j] = _with_century(numbers[:, j])
    if any(re.search(r"\.[1-9]0\b", text) for text in numbered):  # "1.10" may follow "1.9"
        yield from _as_numbered([text.replace(".", "_") for text in texts])
    years = [j for j, column in enumerate(numbers.T) if _are_years(column)]
    others = np.delete(numbers, years, axis=1)
    # Beside the year, nothing says which number counts most, so both ends are tried.
    for columns in (others, others[:, ::-1]):
        ordered = np.hstack([numbers[:, years], columns])
        times = iter(ordered[:, 0] if ordered.shape[1] == 1 else _ranks(ordered))
        yield pd.Index([_BEFORE_TREATMENT.get(text) or next(times) for text in texts], float)


def _ranks(rows: Array) -> pd.Index:
    """Number some rows (m, j) from 1, in the order of their first column, then the next."""
    return pd.Index(np.unique(rows, axis=0, return_inverse=True)[1].ravel() + 1.0)
