"""Differentiate a curve's columns in the dose, and find where they have no derivative."""

from collections.abc import Callable

import numpy as np

from e2bstats._util.arrays import Array

_OFFSETS = np.arange(-2, 3)
_SHRINK = 8  # of the step, at each try; less takes more tries, and more may skip the best step
_TRIES = 7  # the last step is at most 4e-9 SDs, where rounding takes over
_HALVINGS = 45  # to 3e-14 of an interval, near the precision of a double
_LEAST_JUMP = 0.01  # in columns of variance 1
_SMOOTH = 1e-5  # estimates that agree this well need no smaller step
_USABLE = 1e-2  # rounding can make estimates differ this much; at a kink they differ by about 1


def slope_rows(
    rows: Callable[[Array], Array], points: Array, observed: Array, position: int = 0
) -> Array:
    """Return the derivative (m, q) of `rows` at m doses, or in one column of m points.

    It takes five-point differences. The step shrinks until the estimates from the left, from the
    right and from twice the step agree.
    Where they never do, there is a jump, a kink or the edge of the domain, and NaN.
    """
    spread = observed.std()
    doses = np.atleast_2d(points.T)[position]
    first = np.full(len(doses), 1e-3 * spread)
    if observed.min() > 0:  # stay where a logarithm is defined
        first = np.where(doses > 0, np.minimum(first, doses / 100), first)
    slopes = np.full((len(doses), rows(points[:1]).shape[1]), np.nan)
    least = np.full(len(doses), _USABLE)
    open_ = np.arange(len(doses))
    for attempt in range(_TRIES):
        at = doses[open_]
        step = (at + first[open_] / _SHRINK**attempt) - at
        shifted = np.concatenate([points[open_]] * len(_OFFSETS))
        np.atleast_2d(shifted.T)[position] = (at + _OFFSETS[:, None] * step).ravel()
        values = rows(shifted).reshape(len(_OFFSETS), len(at), -1)
        far_left, left, right, far_right = np.diff(values, axis=0) / step[:, None]
        near = (left + right) / 2
        wide = (far_left + left + right + far_right) / 4
        sides = (3 * right - far_right) / 2 - (3 * left - far_left) / 2
        size = 1 / spread + np.abs(near).max(axis=1)
        discord = np.maximum(np.abs(sides), np.abs(wide - near)).max(axis=1) / size
        better = discord < least[open_]
        slopes[open_[better]] = ((4 * near - wide) / 3)[better]
        least[open_[better]] = discord[better]
        # Stop at a usable estimate once a smaller step does worse: rounding has taken over.
        open_ = open_[np.where(better, discord > _SMOOTH, least[open_] == _USABLE)]
        if not len(open_):
            break
    return slopes


def jump_in(rows: Callable[[Array], Array], observed: Array) -> float | None:
    """Return a dose at which `rows` jumps, if any: halving an interval never shrinks that step."""
    edges = np.unique(np.quantile(observed, np.linspace(0, 1, 200), method="nearest"))
    low = edges[:-1]
    high = edges[1:]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        values = rows(np.r_[low, middle, high]).reshape(3, len(low), -1)
        left, right = np.abs(np.diff(values, axis=0)).max(axis=2)
        steep = np.maximum(left, right) > _LEAST_JUMP
        if not steep.any():
            return None
        low = np.where(left > right, low, middle)[steep]
        high = np.where(left > right, middle, high)[steep]
    return float(np.round(low[0] / observed.std(), 9) * observed.std() + 0)
