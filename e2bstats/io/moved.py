"""Let the pickles of earlier releases find what has since moved.

A pickle names the module of each class and function in it. `Results` pickles its stored form, so
only its own name matters.
"""

import sys
from importlib import import_module
from types import ModuleType

# Each released module, and the one that has its objects now.
_MOVED = {
    "learning.priors": "weighting.e2b.priors",
    "learning.settings": "weighting.e2b.settings",  # Training
    "learning.surfaces": "weighting.e2b.surfaces",  # Prior
    "inference.curves": "estimands.curves",  # CurveTest
    "reporting.document": "results.report.document",  # Summary
    "combining": "results.combining",
    "files.read": "io.tables.read",
    "reading.read": "io.tables.read",
}


def register() -> None:
    """Make each old name import the new module."""
    for old, new in _MOVED.items():
        package = f"e2bstats.{old}".rpartition(".")[0]
        sys.modules.setdefault(package, ModuleType(package))
        sys.modules[f"e2bstats.{old}"] = import_module(f"e2bstats.{new}")
