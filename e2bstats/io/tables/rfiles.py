"""Read data frames from R's .rds and .RData files.

rdata parses the file. Its conversion is not used, because it drops the classes that make numbers
dates, long integers or labelled, and fails on the other objects that a workspace may hold.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.errors import DataError
from e2bstats.io.tables.contents import Contents, Dialect, cited
from e2bstats.io.tables.typed import Stored, as_plain_numbers, free_name, interpret

_PLAIN_CLASSES = {"AsIs", "numeric", "integer", "double", "matrix", "array", "ts", "labelled"}


def _target(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node


def _pairs(node: Any) -> dict[str, Any]:
    """Return the named items of a pair list, such as a workspace or an object's attributes."""
    elements = {}
    while node is not None and node.info.type.name == "LIST":
        element, rest = node.value
        if node.tag is not None:
            elements[_target(node.tag).value.value.decode(errors="replace")] = _target(element)
        node = rest
    return elements


def _classes(node: Any) -> list[str]:
    names = _pairs(node.attributes).get("class")
    return [name.value.decode(errors="replace") for name in names.value] if names else []


def _vector(node: Any, encoding: str) -> pd.Series:
    """Return an atomic vector's values, with NA as a gap."""
    from rdata.conversion import convert_char

    if node.info.type.name == "STR":
        texts = [convert_char(element, default_encoding=encoding) for element in node.value]
        return pd.Series([t.decode(encoding) if isinstance(t, bytes) else t for t in texts])
    data = np.ma.getdata(node.value)
    data = data.astype(data.dtype.newbyteorder("="))
    gaps = np.ma.getmaskarray(node.value)
    if "integer64" in _classes(node):  # the bits of 64-bit integers, kept in doubles
        whole = data.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if data.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(data, gaps) if gaps.any() else data)
    if data.dtype.kind == "i" and not gaps.any():
        return pd.Series(data.astype(np.int64))
    # R's NA is a NaN with other bits, on which arithmetic would warn.
    return pd.Series(np.where(gaps | np.isnan(data), np.nan, data))


def _column(node: Any, encoding: str) -> tuple[pd.Series, dict[Any, str], str | None]:
    """Return a column's values, its value labels, and its class if that was not understood."""
    values = _vector(node, encoding)
    attributes = _pairs(node.attributes)
    classes = _classes(node)
    if "factor" in classes:
        places, levels = pd.factorize(_vector(attributes["levels"], encoding))
        codes = np.append(-1, places)[values.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes)), {}, None
    if "Date" in classes or "POSIXct" in classes:
        ticks = values.to_numpy(float) * (86_400e6 if "Date" in classes else 1e6)
        ticks = np.where(np.abs(ticks) < 2**62, np.round(ticks), -(2.0**63))  # the last is NaT
        return pd.Series(ticks.astype(np.int64).view("datetime64[us]")), {}, None
    if "na_values" in attributes:
        values = values.mask(values.isin(_vector(attributes["na_values"], encoding)))
    if "na_range" in attributes:
        values = values.mask(values.between(*_vector(attributes["na_range"], encoding)))
    labels = {}
    marked = attributes.get("labels") or attributes.get("value.labels")
    if marked and (names := _pairs(marked.attributes).get("names")):
        pairs = zip(_vector(marked, encoding), _vector(names, encoding))
        labels = {code: text for code, text in pairs if pd.notna(code) and pd.notna(text)}
    known = {"haven_labelled", "integer64"}.intersection(classes) or values.dtype.kind not in "fi"
    strange = [name for name in classes if name not in _PLAIN_CLASSES and not known]
    return values, labels, strange[0] if strange else None


def _row_names(node: Any, encoding: str) -> tuple[int, pd.Series | None]:
    """Return the number of rows, and their names unless these are 1 to n."""
    names = _vector(node, encoding)
    if len(names) == 2 and pd.isna(names[0]):  # R's short form of 1 to n
        return abs(int(names[1])), None
    counting = list(map(str, names)) == [str(i + 1) for i in range(len(names))]
    return len(names), None if counting else names


def _stored(table: Any, encoding: str) -> Stored:
    attributes = _pairs(table.attributes)
    rows, row_names = _row_names(attributes["row.names"], encoding)
    columns = []
    labels = {}
    cautions = {}
    notes = []
    for name, node in zip(_vector(attributes["names"], encoding), map(_target, table.value)):
        if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(node.value) != rows:
            notes.append(
                f"Column {cited(name)} is a list, a matrix or complex, and was left out. "
                "To use it, save it as plain columns."
            )
            continue
        values, labels[name], strange = _column(node, encoding)
        columns.append(values.rename(name))
        if strange:
            cautions[name] = as_plain_numbers(name, strange)
    if row_names is not None:
        # As a factor, they cannot slip into a formula's '.' as one more number.
        name = free_name("row_names", labels)
        columns.insert(0, row_names.astype("category").rename(name))
    return Stored(
        pd.concat(columns, axis=1) if columns else pd.DataFrame(), labels, cautions, notes
    )


def _deferred_strings(expand: Any, state: Any) -> Any:
    """Spell the numbers that as.character() deferred. NA stays NA, and doubles get 15 digits."""
    numbers = state.value[0]
    values = np.ma.filled(np.ma.asarray(numbers.value).astype(float), np.nan)
    rounded = np.array([float(f"{value:.15g}") for value in values])
    info, texts = expand(replace(state, value=(replace(numbers, value=rounded), state.value[1])))
    whole = numbers.info.type.name == "INT"
    for text, value in zip(texts, values):
        if np.isnan(value):
            text.value = None
        elif np.isinf(value) or (whole and b"e" in text.value):
            text.value = f"{value:.0f}".replace("inf", "Inf").encode()
    return info, texts


def read_r(file: Path, options: Dialect) -> Contents:
    """Read the data frame of an .rds file, or one of those in a workspace."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    expand = {**DEFAULT_ALTREP_MAP}
    expand[b"deferred_string"] = partial(_deferred_strings, expand[b"deferred_string"])
    content = file.read_bytes()
    suffix = file.suffix.lower()
    parsed = parse_data(content, altrep_constructor_dict=expand, extension=suffix)
    objects = _pairs(parsed.object) or {file.stem: parsed.object}
    tables = {name: node for name, node in objects.items() if "data.frame" in _classes(node)}
    if not tables:
        raise DataError("it holds no data frame. Save the table as one, with as.data.frame().")
    table = tables[options.choose(list(tables), "data frames")]
    return interpret(_stored(table, options.encoding or parsed.extra.encoding or "utf-8"), options)
