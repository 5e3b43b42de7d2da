"""A pandas index as plain values and arrays, and back."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from e2bstats.errors import E2BError, shown

# For each other kind of label: its type, how to write it as text, and how to read that.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda label: str(pd.Timedelta(label)), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def _encode_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if label is None or isinstance(label, int | float | str):
        return label
    if isinstance(label, tuple):
        return tuple(map(_encode_label, label))
    if label is pd.NA or label is pd.NaT:
        return None
    for kind, (cls, write, _) in _AS_TEXT.items():
        if isinstance(label, cls):
            return {kind: write(label)}
    return str(label)


def _decode_label(label: Any) -> Any:
    if isinstance(label, dict):
        ((kind, text),) = label.items()
        return _AS_TEXT[kind][2](text)
    return tuple(map(_decode_label, label)) if isinstance(label, tuple) else label


def checked_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index, or refuse one whose labels would not come back."""
    state = _encode_index(index)
    if state["kind"] == "labels":
        for label, back, missing in zip(index, decode_index(state), index.isna()):
            if not (missing or label == back or repr(label) == repr(back)):
                raise E2BError(
                    f"Cannot save this result: the data's index holds {shown(label)}, which has "
                    "no stored form. Fit again on data.reset_index(drop=True)."
                )
    return state


def _encode_index(index: pd.Index) -> dict[str, Any]:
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
        state = {"kind": "zoned", "values": index.tz_convert(None), "zone": _zone(index.tz)}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        state = {"kind": "array", "values": index.to_numpy()}
    else:
        labels = tuple(map(_encode_label, index))
        state = {"kind": "labels", "values": labels, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        state["freq"] = index.freqstr
    return state | {"names": tuple(map(_encode_label, index.names))}


def _zone(zone: datetime.tzinfo) -> str:
    """Name a time zone as pandas reads it, whichever library made it."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    path = getattr(zone, "_filename", "")
    return f"dateutil/{path.rpartition('zoneinfo/')[2]}" if path else str(zone)


def decode_index(state: dict[str, Any]) -> pd.Index:
    """Undo `checked_index`."""
    kind = state["kind"]
    values = state.get("values", ())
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
        if state.get("freq"):
            index = type(index)(index, freq=state["freq"])
    except Exception:  # this installation lacks that zone or type; the labels are still whole
        pass
    return index.set_names(list(_decode_label(state["names"])))
