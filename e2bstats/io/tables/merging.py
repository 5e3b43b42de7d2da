"""Notice when reading cells as numbers makes different codes equal."""

import re

import numpy as np
import pandas as pd

from e2bstats.io.tables.contents import Column, cited
from e2bstats.io.tables.distinct import Distinct
from e2bstats.io.tables.numerals import EXACT_BELOW

_DRESS = re.compile(r"^\+|[.,]0*$|[^\w.,+-]|[.,](?=\d{3}(?!\d))|(?<!\d)0(?=[.,]\d)")
_HUNDREDTHS = re.compile(r"[.,]0\d")


def _measured(column: Distinct, numbers: np.ndarray) -> bool:
    """Judge whether a column holds measurements: signed fractions, or many fine ones."""
    varied = len(numbers) > max(30, len(column.codes) / 4)
    signed = ((numbers < 0) & (numbers != np.round(numbers))).any()
    return bool(signed or (varied and _HUNDREDTHS.search(column.written)))


def with_merges(name: str, column: Distinct, numbers: np.ndarray, values: np.ndarray) -> Column:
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
    telling = [(a, b, x) for a, b, x in pairs if _DRESS.sub("", a) != _DRESS.sub("", b)]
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
