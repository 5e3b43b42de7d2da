"""Write numbers for the cells of a summary."""

from typing import Any

import numpy as np

from e2bstats._util.numbers import written
from e2bstats.results.report.document import fixed


def number_cells(values: Any, digits: int) -> list[str]:
    """Format a column with common decimals, or each on its own if their sizes differ too much."""
    sizes = [abs(v) for v in values if v and np.isfinite(v)] or [1.0]
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(min(sizes))), 0, 99))
    if len(f"{max(sizes):.{decimals}f}") > 10:
        return [written(v, digits) for v in values]
    return [fixed(v, decimals) for v in values]


def pvalue_cell(p: float) -> str:
    return "<2e-16" if p < 2e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def to_its_error(values: list[float]) -> list[str]:
    """Format an estimate, its error and its limits, to three digits of the error."""
    error = values[1]
    size = np.abs(values).max()
    decimals = int(np.clip(2 - np.floor(np.log10(error)), 0, 99)) if 0 < error < np.inf else 3
    if len(f"{size:.{decimals}f}") > 10:
        return [written(value, 4) for value in values]
    return [fixed(value, decimals) for value in values]
