"""Apply missing codes, value labels and `text` to the formats that store typed columns."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.errors import DataError, clipped, listing
from e2bstats.io.tables.contents import Column, Contents, Dialect, cited
from e2bstats.io.tables.numerals import EXACT_BELOW, MissingCodes, read_numbers, spell


@dataclass(frozen=True)
class Stored:
    """A table as a library delivers it, with its value labels and cautions by column."""

    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    cautions: Mapping[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def free_name(name: str, taken: Any) -> str:
    """Return a name for an added column that no other has."""
    while name in taken:
        name += "_"
    return name


def as_plain_numbers(name: str, kind: str) -> str:
    """Word the caution for dates or the like that could not be converted."""
    return (
        f"Column {cited(name)} is stored as {cited(kind)}, and was read as the plain numbers "
        "underneath. Check that these are what you mean, or convert it before saving."
    )


def convertible(names: list[str], read: Callable[[list[str]], Any]) -> dict[str, pd.Series]:
    """Return those of the date columns `names` that `read` can convert. One odd date fails one."""
    try:
        return dict(read(names).items()) if names else {}
    except (ValueError, OverflowError, TypeError):
        singly = [convertible([name], read) for name in names] if len(names) > 1 else []
        return {name: column for converted in singly for name, column in converted.items()}


def interpret(stored: Stored, options: Dialect) -> Contents:
    """Read each column of a stored table."""
    frame = stored.frame
    for name in frame.columns[frame.columns.duplicated()]:
        raise DataError(f"two columns are named {cited(name)}. Rename one.")
    options.check_text(frame.columns)
    columns = {}
    for name in frame.columns:
        values = frame[name].reset_index(drop=True)
        labels = stored.labels.get(name, {})
        values = _blanked(values, _missing(values, labels, options.missing))
        column = _labelled(name, values, labels) if labels else Column(values)
        if str(name) in options.text:
            column = Column(_as_text(column.values))
        elif name in stored.cautions:
            column = replace(column, caution=stored.cautions[name])
        columns[name] = column
    return Contents(columns, stored.notes, frame.index)


def _missing(values: pd.Series, labels: Mapping[Any, str], codes: MissingCodes) -> np.ndarray:
    try:
        rows, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # lists and the like hold no codes
        return np.zeros(len(values), bool)
    if isinstance(values.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(values.cat.categories.dtype)
    if distinct.dtype.kind in "fiu":
        # An index widens 16-bit floats, so the precision is taken from the column.
        dtype = values.dtype if values.dtype.kind in "fiu" else distinct.dtype
        found = codes.among_numbers(distinct.to_numpy(getattr(dtype, "numpy_dtype", dtype)))
    else:
        texts = [str(value) for value in distinct]
        found = codes.among_texts(texts) | np.array([not text.strip() for text in texts], bool)
    if labels:
        named = codes.among_texts(list(labels.values()))
        found |= distinct.isin([code for code, hit in zip(labels, named) if hit])
    return np.append(found, False)[rows]


def _blanked(values: pd.Series, gone: np.ndarray) -> pd.Series:
    if not gone.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        return values.cat.set_categories(levels.delete(values.cat.codes[gone].unique()))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        large = max(int(values.max()), -int(values.min())) >= EXACT_BELOW
        values = values.convert_dtypes() if large else values.astype(float)
    return values.mask(gone)


def _as_text(values: pd.Series) -> np.ndarray:
    cells = values.to_numpy() if values.dtype == np.float32 else values.astype(object)
    return np.array([None if gap else spell(v) for v, gap in zip(cells, values.isna())], object)


def _labelled(name: str, values: pd.Series, labels: Mapping[Any, str]) -> Column:
    """Return a factor if every value has a label of its own, and otherwise the values."""
    if values.dtype.kind in "mM":
        return Column(values)
    codes = sorted(values.dropna().unique().tolist())
    names = {code: labels[code].strip() for code in codes if labels.get(code, "").strip()}
    numeric = values.dtype.kind in "fiu"
    spelt = {
        code
        for mark in ".,"
        for code, number in zip(names, read_numbers(list(names.values()), mark))
        if numeric and np.isclose(number, code, rtol=1e-7, atol=0)
    }
    worded = {code: label for code, label in names.items() if code not in spelt}
    if not worded:
        return Column(values)
    # 0, 1, 2, '3 or more' are counts, but labels that are other numbers than their codes are not.
    renumbered = not np.isnan(read_numbers(list(worded.values()), ".")).all()
    if len(names) == len(codes) and (renumbered or len(spelt) <= len(worded)):
        return Column(_factor(values, names))
    examples = (f"{clipped(spell(code), 12)} = {cited(text, 30)}" for code, text in worded.items())
    caution = (
        f"Column {cited(name)} labels only some values ({listing(examples, 3)}), so it keeps its "
        f"{'numbers' if numeric else 'codes'}. If any of these means missing, list it in "
        "na_values= or --na."
    )
    return Column(values, caution=caution, code_caution=caution)


def _factor(values: pd.Series, names: dict[Any, str]) -> pd.Series:
    levels = list(names.values())
    while len(uses := Counter(levels)) < len(levels):
        levels = [f"{s} ({spell(code)})" if uses[s] > 1 else s for code, s in zip(names, levels)]
    rows = pd.Index(list(names)).get_indexer(values)
    return pd.Series(pd.Categorical.from_codes(rows, levels, ordered=True))
