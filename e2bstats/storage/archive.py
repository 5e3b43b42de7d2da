"""The stored form of a fit: a zip of one JSON manifest and plain .npy arrays, with no pickle.

A record is stored under its tag in `_RECORDS` and its fields' names, so those are part of the
format. To change one, raise `FORMAT_VERSION` and migrate older manifests in `read_fit`.
"""

import dataclasses
import json
import zipfile
from typing import IO, Any

import numpy as np
import pandas as pd

from e2bstats.arrays import Array
from e2bstats.design.basis import Basis
from e2bstats.design.build import Design
from e2bstats.design.columns import Scaling
from e2bstats.design.curve import CurveBasis
from e2bstats.design.sample import Sample, Treatment
from e2bstats.errors import DataError
from e2bstats.inference.curves import default_doses, observed_doses
from e2bstats.inference.fit import Estimate, Fit, Group
from e2bstats.inference.resampling import Replicates
from e2bstats.learning.task import Run, Trained
from e2bstats.regression.family import Family
from e2bstats.regression.smoother import Smoother
from e2bstats.regression.weighted import Regression
from e2bstats.storage.index_codec import decode_index, encode_index
from e2bstats.version import VERSION
from e2bstats.weighting.weights import Dual, Weighting

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_RECORDS: dict[str, type] = {
    "basis": Basis,
    "curve": CurveBasis,
    "design": Design,
    "dual": Dual,
    "estimate": Estimate,
    "family": Family,
    "fit": Fit,
    "group": Group,
    "regression": Regression,
    "replicates": Replicates,
    "run": Run,
    "sample": Sample,
    "scaling": Scaling,
    "smoother": Smoother,
    "trained": Trained,
    "treatment": Treatment,
    "weighting": Weighting,
}
_TAGS = {cls: tag for tag, cls in _RECORDS.items()}


def _encode(value: Any, arrays: dict[int, tuple[str, Array]]) -> Any:
    if isinstance(value, np.ndarray):  # an array held twice is written once
        return {"array": arrays.setdefault(id(value), (f"{len(arrays)}.npy", value))[0]}
    if isinstance(value, pd.Index):
        return {"index": _encode(encode_index(value), arrays)}
    if isinstance(value, tuple):
        return {"tuple": [_encode(item, arrays) for item in value]}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if type(value) in _TAGS:
        names = [f.name for f in dataclasses.fields(value) if f.metadata.get("stored", True)]
        return {_TAGS[type(value)]: {name: _encode(getattr(value, name), arrays) for name in names}}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "index":
        return decode_index(_decode(content, arrays))
    if tag == "tuple":
        return tuple(_decode(item, arrays) for item in content)
    fields = {key: _decode(item, arrays) for key, item in content.items()}
    return fields if tag == "dict" else _RECORDS[tag](**fields)


def _with_curve(fit: Fit, curve: CurveBasis) -> Fit:
    return dataclasses.replace(fit, design=dataclasses.replace(fit.design, curve=curve))


def write_fit(fit: Fit, file: IO[bytes]) -> None:
    """Write a fit to an open file."""
    arrays: dict[int, tuple[str, Array]] = {}
    state = _encode(_with_curve(fit, fit.design.curve.storable(default_doses(fit))), arrays)
    manifest = {"format": "e2bstats", "version": FORMAT_VERSION, "release": VERSION, "fit": state}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for name, array in arrays.values():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_fit(file: IO[bytes], name: str) -> Fit:
    """Read a fit from an open file that is called `name`."""
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != "e2bstats" or manifest["version"] < 1:
                raise zipfile.BadZipFile
            if manifest["version"] > FORMAT_VERSION:
                raise DataError(
                    f"{name} is in format {manifest['version']}, from a newer e2bstats. This "
                    f"release reads up to format {FORMAT_VERSION}. Upgrade e2bstats."
                )
            members = (member for member in archive.namelist() if member != _MANIFEST)
            arrays = {m: np.load(archive.open(m), allow_pickle=False) for m in members}
        fit = _decode(manifest["fit"], arrays)
        return _with_curve(fit, fit.design.curve.revived(fit.design.formula, observed_doses(fit)))
    except (DataError, MemoryError):
        raise
    except Exception:  # damage can surface as almost anything
        raise DataError(
            f"{name} is damaged, or was not written by Results.save. Restore a copy, or refit."
        ) from None
