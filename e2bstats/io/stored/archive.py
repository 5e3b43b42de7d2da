"""The container of a stored result: a zip of one JSON manifest and .npy arrays, with no pickle.

In the manifest, an object has one key that says what it holds: "array" (a member's name),
"scalar" (numpy's, as an array), "index", "tuple" or "dict". `schema.py` lists the fields.
"""

import json
import zipfile
from typing import IO, Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.version import VERSION
from e2bstats._util.warning_filters import quiet
from e2bstats.errors import DataError
from e2bstats.fitting.fit import Fit
from e2bstats.io.stored import schema
from e2bstats.io.stored.curve_codec import revived, storable
from e2bstats.io.stored.index_codec import checked_index, decode_index
from e2bstats.io.stored.migrations import migrate

_MANIFEST = "manifest.json"


def _encode(value: Any, arrays: dict[int, tuple[str, Array]]) -> Any:
    if isinstance(value, np.ndarray):  # an array held twice is written once
        return {"array": arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))[0]}
    if isinstance(value, np.generic):
        return {"scalar": _encode(np.asarray(value), arrays)}
    if isinstance(value, pd.Index):
        return {"index": _encode(checked_index(value), arrays)}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    return value


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "scalar":
        return _decode(content, arrays)[()]
    if tag == "index":
        return decode_index(_decode(content, arrays))
    if tag == "tuple":
        return tuple(_decode(item, arrays) for item in content)
    # Format 1 named each record's kind where later ones say "dict".
    return {key: _decode(item, arrays) for key, item in content.items()}


@quiet()
def write_fit(fit: Fit, file: IO[bytes]) -> None:
    """Write a fit to an open file."""
    arrays: dict[int, tuple[str, Array]] = {}
    state = _encode(schema.FIT.write(storable(fit)), arrays)
    manifest = {"format": "e2bstats", "version": schema.VERSION, "release": VERSION, "fit": state}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@quiet()
def read_fit(file: IO[bytes], name: str) -> Fit:
    """Read a fit from an open file that is called `name`."""
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != "e2bstats" or manifest["version"] < 1:
                raise zipfile.BadZipFile
            if manifest["version"] > schema.VERSION:
                raise DataError(
                    f"{name} is in format {manifest['version']}, from a newer e2bstats. This "
                    f"release reads up to format {schema.VERSION}. Upgrade e2bstats."
                )
            members = (member for member in archive.namelist() if member != _MANIFEST)
            arrays = {m: np.load(archive.open(m), allow_pickle=False) for m in members}
        fit = schema.FIT.read(migrate(_decode(manifest["fit"], arrays), manifest["version"]))
        return revived(fit)
    except (DataError, MemoryError):
        raise
    except Exception:  # damage can surface as almost anything
        raise DataError(
            f"{name} is damaged, or was not written by Results.save. Restore a copy, or refit."
        ) from None
