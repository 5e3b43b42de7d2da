"""Confounders that stand in the curve too, so that the effect can vary with them.

Each column of the curve is a sum of products c(a)·d(m), of functions of the treatments and of the
modifiers. The weights aim at a population in which the two are independent. There the true curve
of a function u(a)·v(x) is u(a) times the regression of v on d(m), which without modifiers is v's
mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array, Rows, row_products, take_rows
from e2bstats.design.treatment import Treatment

_GOLDEN = (5**0.5 - 1) / 2
_LEAST_PAIRS = 30_000  # their chance correlation falls with this, or with the rows if they are more


@dataclass(frozen=True)
class Modifiers:
    """The modifiers of some rows.

    Attributes
    ----------
    members : what each is: a number, or a set of levels.
    values : (n, members) in their own units, or the positions of levels.
    columns, names : d (n, D), orthonormal on the whole data. The first is 1.
    doses, dose_names : c (n, C), likewise. It is NaN for rows outside the sample.
    tensor : (C·D, q) turns their products into the curve's columns.
    """

    members: tuple[Treatment, ...]
    values: Array
    columns: Array
    names: tuple[str, ...]
    doses: Array
    dose_names: tuple[str, ...]
    tensor: Array

    def take(self, rows: Rows) -> "Modifiers":
        """Select or repeat rows."""
        columns, doses = take_rows(self.columns, rows), take_rows(self.doses, rows)
        return replace(self, values=self.values[rows], columns=columns, doses=doses)

    def curve(self, rows: Array, columns: Array) -> Array:
        """Return the curve's columns for the doses of some `rows` (N), at `columns` d (N, D)."""
        return row_products(take_rows(self.doses, rows), columns) @ self.tensor


def independent_pairs(*sides: tuple[Array, Array]) -> tuple[Array, Array]:
    """Pair the rows of two tables (n, k) as if they were independent, each by its weights (n).

    Return the rows (N) of each. The pairs lie on a Fibonacci lattice over the sorted rows, which
    comes much closer to independence than chance does, and ignores the rows' order.
    """
    most = max(np.count_nonzero(weights) for _, weights in sides)
    steps = np.arange(most * -(-_LEAST_PAIRS // most))
    lattice = steps, np.argsort(np.argsort(steps * _GOLDEN % 1))
    found = []
    for (values, weights), ranks in zip(sides, lattice):
        order = np.lexsort([weights, *values.T[::-1]])
        edges = np.cumsum(weights[order])
        # Off centre, so that whole weights never put a point on the edge between two rows.
        found.append(order[np.searchsorted(edges, (ranks + _GOLDEN) / len(steps) * edges[-1])])
    return found[0], found[1]
