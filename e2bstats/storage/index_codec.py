"""A pandas index as plain values and arrays, and back."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_DATES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}


def _encode_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if label is None or isinstance(label, int | float | str):
        return label
    if isinstance(label, tuple):
        return tuple(map(_encode_label, label))
    if label is pd.NA or label is pd.NaT:
        return None
    for kind, cls in _DATES.items():
        if isinstance(label, cls):
            return {kind: label.isoformat()}
    return str(label)


def _decode_label(label: Any) -> Any:
    if isinstance(label, dict):
        ((kind, text),) = label.items()
        return _DATES[kind].fromisoformat(text)
    return tuple(map(_decode_label, label)) if isinstance(label, tuple) else label


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index. Labels of a type that is not known here are kept as their text."""
    state: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        state = {"kind": "range", "values": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.MultiIndex):
        state = {"kind": "multi", "levels": tuple(index.levels), "codes": np.array(index.codes)}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"kind": "categorical", "levels": index.categories, "codes": index.codes}
        state["ordered"] = bool(index.ordered)
    elif isinstance(index, pd.IntervalIndex):
        state = {"kind": "interval", "values": (index.left, index.right, index.closed)}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        state = {"kind": "zoned", "values": index.tz_convert(None), "zone": str(index.tz)}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        state = {"kind": "array", "values": index.to_numpy()}
    else:
        labels = tuple(map(_encode_label, index))
        state = {"kind": "labels", "values": labels, "dtype": str(index.dtype)}
    return state | {"names": tuple(map(_encode_label, index.names))}


def decode_index(state: dict[str, Any]) -> pd.Index:
    """Undo `encode_index`."""
    kind, values = state["kind"], state.get("values", ())
    if kind == "range":
        index = pd.RangeIndex(*values)
    elif kind == "multi":
        index = pd.MultiIndex(state["levels"], state["codes"])
    elif kind == "categorical":
        index = pd.Index(
            pd.Categorical.from_codes(state["codes"], state["levels"], state["ordered"])
        )
    elif kind == "interval":
        index = pd.IntervalIndex.from_arrays(*values)
    elif kind == "zoned":
        index = values.tz_localize("UTC")
    elif kind == "array":
        index = pd.Index(values)
    else:
        index = pd.Index(list(_decode_label(values)), dtype=object, tupleize_cols=False)
    try:
        if kind == "zoned":
            index = index.tz_convert(state["zone"])
        elif kind == "labels":
            index = index.astype(state["dtype"])
    except Exception:  # this installation lacks that zone or type; the labels are still whole
        pass
    return index.set_names(list(_decode_label(state["names"])))
