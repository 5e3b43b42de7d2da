"""A curve's columns as a table, for when the functions that made them cannot be stored."""

from collections.abc import Callable

import numpy as np

from e2bstats._util.arrays import Array

_STENCIL = 5  # points of a quartic, whose last term is 0 on a cubic spline's piece
_START_POINTS = 4097  # 2¹² intervals; a finer start sees narrower features, but stores more
_MOST_POINTS = 200_000  # bounds the time and the file; a curve that needs more gets no table
_NARROWEST = 1e-13  # of the doses' size; a jump is pinned down to this
TRUSTED = 1e-6  # the columns have unit variance


def interpolate(grid: Array, table: Array, doses: Array) -> tuple[Array, Array]:
    """Return the rows (m, q) at `doses`, and an estimate (m) of their relative error.

    Of the quartics through five neighbouring points, take the one whose last Newton term is
    least. That one stays on its own side of a kink or a jump.
    """
    after = np.searchsorted(grid, doses)
    best = np.full((len(doses), table.shape[1]), np.nan)
    error = np.full(len(doses), np.inf)
    for back in range(1, _STENCIL):
        points = np.clip(after - back, 0, len(grid) - _STENCIL) + np.arange(_STENCIL)[:, None]
        nodes = grid[points]
        differences = table[points]
        value = differences[0]
        product = np.ones(len(doses))
        for order in range(1, _STENCIL):
            differences = np.diff(differences, axis=0) / (nodes[order:] - nodes[:-order])[..., None]
            product = product * (doses - nodes[order - 1])
            last = differences[0] * product[:, None]
            value = value + last
        size = (np.abs(last) / np.maximum(np.abs(value), 1)).max(axis=1)
        better = size < error
        best[better] = value[better]
        error[better] = size[better]
    at = np.minimum(after, len(grid) - 1)
    exact = grid[at] == doses
    best[exact] = table[at[exact]]
    error[exact] = 0
    undefined = np.isnan(table[at, 0]) & np.isnan(table[np.maximum(after - 1, 0), 0])
    best[undefined] = np.nan
    error[undefined] = 0
    margin = (grid[-1] - grid[0]) / 200
    error[(doses < grid[0] - margin) | (doses > grid[-1] + margin)] = np.inf
    return best, error


def tabulate(
    rows: Callable[[Array], Array], low: float, high: float, checks: Array, tolerance: float
) -> tuple[Array, Array] | None:
    """Return a grid and its table, or None if `rows` is too rough for one.

    Intervals are halved until the table is right at their middles and at the doses `checks`.
    """
    grid = np.linspace(low, high, _START_POINTS)
    table = rows(grid)
    narrowest = _NARROWEST * max(abs(low), abs(high))
    starts = grid[:-1]
    while len(grid) < _MOST_POINTS:
        ends = grid[np.searchsorted(grid, starts) + 1]
        middles = (starts + ends) / 2
        # A jump is usually at a round number, and its value there belongs to one side.
        slivers = ends - starts < narrowest
        middles[slivers] = np.round(middles[slivers], int(-np.log10(narrowest)) - 1)
        doses = middles if len(starts) else checks
        true = rows(doses)
        found, error = interpolate(grid, table, doses)
        close = np.isclose(found, true, rtol=tolerance, atol=tolerance, equal_nan=True).all(axis=1)
        wrong = ~close | (error > TRUSTED)
        if not len(starts) and not wrong.any():
            return grid, table
        grid, first = np.unique(np.r_[grid, doses[wrong]], return_index=True)
        table = np.vstack([table, true[wrong]])[first]
        # New points change the stencils near them, so look at those intervals again.
        added = np.searchsorted(grid, doses[wrong & ~slivers if len(starts) else wrong])
        near = np.unique(np.clip(added[:, None] + np.arange(-_STENCIL, _STENCIL), 0, len(grid) - 2))
        starts = grid[near]
    return None
