"""`Results`, and the tables, notes, plots and reports that it gives."""

from e2bstats.results.combining import compare, pool
from e2bstats.results.loading import load
from e2bstats.results.results import Results

__all__ = ["Results", "compare", "load", "pool"]  # released pickles look for them here
