"""Confounders that stand in the curve too, so that the effect can vary with them.

Each column of the curve is a sum of products c(a)·d(m), of functions of the treatments and of the
modifiers. The weights aim at a population in which the two are independent. There the true curve
of a function u(a)·v(x) is u(a) times the regression of v on d(m), which without modifiers is v's
mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array, Rows, row_products, take_rows
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.treatment.single import Treatment

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly over the unit interval
_LEAST_PAIRS = 30_000  # their chance correlation falls with this, or with the rows if they are more


@dataclass(frozen=True)
class Modifiers:
    """The modifiers of some rows.

    Attributes
    ----------
    members : what each is: a number, or a set of levels.
    values : (n, members) in their own units, or the positions of levels.
    columns, names : d (n, D), orthonormal on the sample. The first is 1.
    doses, dose_names : c (n, C), likewise. It is NaN for target-only units.
    tensor : (C·D, q) turns their products into the curve's columns.
    crossings : the sets of the curve's variables that share a term.
    """

    members: tuple[Treatment, ...]
    values: Array
    columns: Array
    names: tuple[str, ...]
    doses: Array
    dose_names: tuple[str, ...]
    tensor: Array
    crossings: tuple[tuple[int, ...], ...]

    def take(self, rows: Rows) -> "Modifiers":
        """Select or repeat rows."""
        columns = take_rows(self.columns, rows)
        doses = take_rows(self.doses, rows)
        return replace(self, values=self.values[rows], columns=columns, doses=doses)

    def orthonormal_on(self, like: "Modifiers") -> "Modifiers":
        """Make d orthonormal on the rows of a subgroup, `like`, if it has full rank there."""
        width = len(self.names)
        kept, rotation = orthonormalize(list(like.columns.T), np.zeros(width))
        if len(kept) < width:
            return self
        tensor = np.linalg.solve(rotation, self.tensor.reshape(-1, width, self.tensor.shape[1]))
        columns = (rotation.T @ self.columns.T).T
        return replace(self, columns=columns, tensor=tensor.reshape(self.tensor.shape))

    def curve(self, rows: Array, columns: Array) -> Array:
        """Return the curve's columns for the doses of some `rows` (N), at `columns` d (N, D)."""
        return row_products(take_rows(self.doses, rows), columns) @ self.tensor


@dataclass(frozen=True)
class Side:
    """One side of N pairs: its `rows` (N) in a table, whose equal rows share a code in `ties` (n).

    Each row has the `share` (n) of its tie's weight.
    """

    rows: Array
    ties: Array
    share: Array

    def totals(self, values: Array) -> Array:
        """Return each row's share (n, q) of the pairs' `values` (N, q). Equal rows get alike."""
        sums = [np.bincount(self.ties[self.rows], column, len(self.ties)) for column in values.T]
        return np.asarray(np.transpose(sums)[self.ties] * self.share[:, None])


def independent_pairs(*tables: tuple[Array, Array]) -> list[Side]:
    """Pair the rows of two tables (n, k) as if they were independent, each by its weights (n).

    The pairs lie on a Fibonacci lattice over the sorted rows, which comes much closer to
    independence than chance does, and ignores the rows' order.
    """
    most = max(np.count_nonzero(weights) for _, weights in tables)
    steps = np.arange(most * -(-_LEAST_PAIRS // most))
    lattice = (steps, np.argsort(np.argsort(steps * _GOLDEN % 1)))
    sides = []
    for (values, weights), ranks in zip(tables, lattice):
        order = np.lexsort(values.T[::-1])
        ties = np.zeros(len(values), int)
        ties[order[1:]] = np.cumsum(np.diff(values[order], axis=0).any(axis=1))
        edges = np.cumsum(weights[order])
        mass = np.maximum(np.bincount(ties, weights), 1e-300)
        # Off centre, so that whole weights never put a point on the edge between two rows.
        rows = order[np.searchsorted(edges, (ranks + _GOLDEN) / len(steps) * edges[-1])]
        sides.append(Side(rows, ties, weights / mass[ties]))
    return sides
