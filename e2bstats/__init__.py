"""Causal effects of continuous treatments, by entropy balancing and end-to-end balancing.

The names in `__all__` are the public interface. Everything else may change.
"""

from e2bstats import datasets, priors
from e2bstats._util.version import VERSION as __version__
from e2bstats.api import e2b, eb, ipw, permutation_weighting
from e2bstats.errors import (
    BalanceError,
    BalanceWarning,
    DataError,
    DataWarning,
    E2BError,
    E2BWarning,
    FormulaError,
    InferenceWarning,
    SupportWarning,
    WeightWarning,
)
from e2bstats.io import moved as _moved
from e2bstats.io.tables.read import read_table
from e2bstats.results.combining import compare, pool
from e2bstats.results.loading import load
from e2bstats.results.results import Results
from e2bstats.weighting.e2b.settings import Training

_moved.register()

__all__ = [
    "BalanceError",
    "BalanceWarning",
    "DataError",
    "DataWarning",
    "E2BError",
    "E2BWarning",
    "FormulaError",
    "InferenceWarning",
    "Results",
    "SupportWarning",
    "Training",
    "WeightWarning",
    "__version__",
    "compare",
    "datasets",
    "e2b",
    "eb",
    "ipw",
    "load",
    "permutation_weighting",
    "pool",
    "priors",
    "read_table",
]
