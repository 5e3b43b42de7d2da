"""Turn columns of text into numbers, booleans or text, without guessing."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats.io.tables.contents import Column, Dialect, cited
from e2bstats.io.tables.distinct import Distinct, Evidence, strength
from e2bstats.io.tables.grid import Grid
from e2bstats.io.tables.numerals import EXACT_BELOW

# Share of numeric cells from which the rest are refused as typing errors. A lower one would refuse
# more columns of codes, and a higher one read more faulty numbers as text.
_MOSTLY = 0.75
_FORMATTED = re.compile(r"[-+−(]?\s?[$€£¥]?\s?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[%$€£¥)-]?")
_INTEGER = re.compile(r"[-+−]?\d+")
_LIST = re.compile(r"\d+(?:, ?\d+)*")
_LONG_LIST = re.compile(r",\d(?:,|$)|,\d+,\d\d?$|, ", re.MULTILINE)
_FORMATTING = re.compile(r"^\+|[.,]0*$|[^\w.,+-]|[.,](?=\d{3}(?!\d))|(?<!\d)0(?=[.,]\d)")
_HUNDREDTHS = re.compile(r"[.,]0\d")


def convert(grid: Grid, separator: str, options: Dialect) -> dict[str, Column]:
    """Read each column of a grid."""
    options.check_text(grid.columns)
    columns = {name: Distinct.of(cells, options.missing) for name, cells in grid.columns.items()}
    evidence = Evidence.of((c for n, c in columns.items() if n not in options.text), separator)
    return {name: _read(name, c, grid.lines, evidence, options) for name, c in columns.items()}


def _read(
    name: str, column: Distinct, lines: list[int], evidence: Evidence, options: Dialect
) -> Column:
    def as_text() -> np.ndarray:
        mark = options.decimal or (column.marks[0] if len(column.marks) == 1 else evidence.usual)
        return column.without(column.missing(options.missing, mark)).text()

    def cell(bad: np.ndarray) -> str:
        row = int(np.argmax(column.spread(bad, False)))
        value = column.values[column.codes[row]]
        return f"{cited(name)} holds {cited(value)} on line {lines[row]}"

    def listed(outcome: str) -> str:
        commas = np.array(["," in value for value in column.values])
        return (
            f"Column {cell(commas)}, which may be a number or a list of codes, and was {outcome}. "
            "Say which: decimal=',' or --decimal for numbers; text=, or C() in a command's "
            "formula, for codes."
        )

    if name in options.text:
        return Column(as_text())
    marks = [mark for mark in column.marks if options.decimal in (None, mark)]
    if len(marks) == 2 and (differs := column.readings["."] != column.readings[","]).any():
        if not (mark := evidence.settle(column)):
            problem = (
                f"column {cell(differs)}, which is ambiguous: its mark may separate decimals or "
                "thousands. Say which is the decimal mark, with decimal= or --decimal."
            )
            return Column(as_text(), problem=problem)
        marks = [mark]
    elif marks == [","] and not options.decimal and "," in column.written:
        grade = strength(column, ",")
        shown_elsewhere = evidence.best[","] == 2 > evidence.best["."]
        if grade < 2 and evidence.separator == "," and not shown_elsewhere:
            return Column(as_text(), left_as_text=listed("left as text"))
        expected = evidence.separator == ";" or (evidence.separator != "," and grade == 1)
        if grade < 2 and (not expected or evidence.best["."] > 0):
            return replace(_numbers(name, column, ",", options), caution=listed("read as a number"))
    if marks:
        return _numbers(name, column, marks[0], options)
    if {value.lower() for value in column.values} <= {"true", "false"}:
        truth = np.array([value.lower() == "true" for value in column.values], object)
        return Column(pd.array(column.spread(truth, None), dtype="boolean"))
    if (stray := _stray(column, options.decimal)) is None:
        return Column(as_text())
    problem = (
        f"{cell(stray)}, but the column is mostly numbers. Correct the cell, or list it as "
        "missing (na_values= or --na). To keep the column as categories, use text=, or C() in a "
        "command's formula."
    )
    if all(len(value.split()) > 1 for value in column.values):
        problem += " If spaces separate the columns, give sep=' ' or --sep ' '."
    lists = all(map(_LIST.fullmatch, column.values)) and _LONG_LIST.search(column.written)
    if lists and not options.decimal:
        return Column(as_text(), left_as_text=f"Column {problem}")
    return Column(as_text(), problem=f"column {problem}")


def _numbers(name: str, column: Distinct, mark: str, options: Dialect) -> Column:
    column = column.without(column.missing(options.missing, mark))
    numbers = column.readings[mark]
    large = np.abs(numbers).max(initial=0) >= EXACT_BELOW
    if large and all(map(_INTEGER.fullmatch, column.values)):
        return Column(column.text())  # floats would merge these
    if not large and column.codes.min() >= 0 and np.all(numbers == np.round(numbers)):
        return _with_merges(name, column, numbers, numbers.astype(np.int64)[column.codes])
    return _with_merges(name, column, numbers, column.spread(numbers, np.nan))


def _stray(column: Distinct, mark: str | None) -> np.ndarray | None:
    """Mark the values that keep a mostly numeric column from being numbers."""
    if column.zero_padded:
        return None
    counts = np.bincount(column.codes[column.codes >= 0])
    numeric = np.array([bool(_FORMATTED.fullmatch(value)) for value in column.values])
    dates = all(value.count(".") == 2 for value in column.values)
    if counts[numeric].sum() < _MOSTLY * counts.sum() or dates:
        return None
    failed = {m: np.isnan(numbers) for m, numbers in column.readings.items()}
    return failed[mark] if mark else min(failed.values(), key=lambda bad: counts[bad].sum())


def _measured(column: Distinct, numbers: np.ndarray) -> bool:
    """Judge whether a column holds measurements: signed fractions, or many fine ones."""
    # Codes repeat, and measurements seldom do. The cut-offs trade needless warnings for missed
    # ones.
    varied = len(numbers) > max(30, len(column.codes) / 4)
    signed = ((numbers < 0) & (numbers != np.round(numbers))).any()
    return bool(signed or (varied and _HUNDREDTHS.search(column.written)))


def _with_merges(name: str, column: Distinct, numbers: np.ndarray, values: np.ndarray) -> Column:
    """Return the column of `values`, with its spellings if some of its `numbers` are equal."""
    first: dict[float, str] = {}
    pairs = []
    for i in np.flatnonzero(pd.Index(numbers).duplicated(keep=False)):
        spelling = column.values[i]
        if first.setdefault(numbers[i], spelling) != spelling:
            pairs.append((first[numbers[i]], spelling, numbers[i]))
    pairs = [(a, b, x) for a, b, x in pairs if a.lstrip("-−") != b.lstrip("-−")]  # -0.0 is 0.0
    if not pairs:
        return Column(values)
    telling = [(a, b, x) for a, b, x in pairs if _FORMATTING.sub("", a) != _FORMATTING.sub("", b)]
    # 5 beside 5.0 is common in measurements, but among a few repeated decimals it may be a code.
    few = len(numbers) <= len(column.codes) / 4 and (numbers != np.round(numbers)).any()
    rounded = any(abs(x) >= EXACT_BELOW and a.isdigit() for a, _, x in pairs)
    a, b, _ = (telling or pairs)[0]
    both = f"Column {cited(name)} holds both {cited(a)} and {cited(b)}"
    caution = None
    if rounded or ((telling or few) and not _measured(column, numbers)):
        caution = (
            f"{both}, which were read as one number. If they are different codes, keep them "
            "apart with text=, or C() in a command's formula."
        )
    apart = None if telling else f"{both}, taken as two codes. If they are one, spell them alike."
    return Column(values, caution=caution, spellings=column.text(), code_caution=apart)
