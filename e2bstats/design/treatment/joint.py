"""Several treatments at once. Their `a` and doses (n, treatments) have a column for each."""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, row_products
from e2bstats.design.treatment.single import Treatment

_MOST_POINTS = 1000  # of the default grid; only bounds the size of the table
_SIDE = 15  # doses along each side of the default grid in two treatments


class Joint(Treatment):
    """Its `crossings` are the sets of `members` that share a term of the curve.

    G crosses the confounders with each member's columns, and with their products in each such set.
    Nothing ties the members to each other, so the weights leave them correlated.
    """

    measure = "imbalance"
    takes_plain_dose = False

    @property
    def sets(self) -> list[tuple[int, ...]]:
        """Each member alone, and then every subset of those that share a term."""
        shared = (
            subset
            for crossing in self.crossings
            for size in range(2, len(crossing) + 1)
            for subset in combinations(crossing, size)
        )
        return [*((j,) for j in range(len(self.members))), *sorted(set(shared))]

    @property
    def sides(self) -> int:
        widths = [member.sides - 1 for member in self.members]
        return 1 + sum(reduce(lambda n, j: n * widths[j], crossed, 1) for crossed in self.sets)

    @property
    def column_names(self) -> list[str]:
        names = [member.column_names for member in self.members]
        return [
            ":".join(factors)
            for crossed in self.sets
            for factors in product(*(names[j] for j in crossed))
        ]

    def columns(self, a: Array) -> Array:
        by_member = [member.columns(column) for member, column in self.split(a)]
        return np.vstack(
            [row_products(*(by_member[j] for j in crossed)).T for crossed in self.sets]
        ).T

    def every_column(self, a: Array) -> Array:
        return np.vstack([member.every_column(column).T for member, column in self.split(a)]).T

    def arms(self, a: Array) -> dict[str, Array]:
        """Mark the rows of each level of each member. These overlap."""
        return {
            name: rows
            for member, column in self.split(a)
            for name, rows in member.arms(column).items()
        }

    def arms_or_all(self, a: Array) -> dict[str, Array]:
        return {"": np.ones(len(a), bool)}

    def strata(self, a: Array) -> Array:
        """Return each row's halves or levels of the first two members."""
        codes = [np.argmax(member.halves(column), axis=0) for member, column in self.split(a)[:2]]
        return np.asarray(codes[0] * (codes[1].max() + 1) + codes[1])

    def grid(self, a: Array, shares: Any) -> Array:
        """Return the centre, and the points where one member moves from it along its own grid."""
        centre = [
            np.argmax(np.bincount(c.astype(int))) if member.discrete else member.grid(c, [0.5])[0]
            for member, c in self.split(a)
        ]
        grids = [member.grid(c, shares) for member, c in self.split(a)]
        lines = self._lines(grids, np.array(centre))
        return np.vstack([centre, lines[(lines != centre).any(axis=1)]])

    def _lines(self, doses: list[Array], others: Array | float = np.nan) -> Array:
        """Return points at which each member in turn takes its `doses`, and the rest `others`."""
        alone = np.eye(len(doses), dtype=bool)
        return np.vstack(
            [np.where(varies, line[:, None], others) for varies, line in zip(alone, doses)]
        )

    def between(self, a: Array, grid: Array) -> Array:
        """Add up the members' changes from the centre."""
        shares = np.zeros((len(grid), len(a)))
        shares[0] = 1 - len(self.members)
        for j, (member, column) in enumerate(self.split(a)):
            line = np.r_[0, np.flatnonzero(grid[:, j] != grid[0, j])]
            line = line[np.argsort(grid[line, j])]
            shares[line] += member.between(column, grid[line, j])
        return shares

    def importance(self, a: Array, s: Array, evenly: bool) -> Array:
        ones = np.ones(len(a))
        by_member = [member.importance(c, ones, evenly) for member, c in self.split(a)]
        return s * np.prod(by_member, axis=0)

    def label_free(self, a: Array) -> Array:
        return np.asarray(sum(member.label_free(column) for member, column in self.split(a)))

    def check_varies(self, a: Array) -> None:
        for member, column in self.split(a):
            member.check_varies(column)

    def _each(self, method: str, observed: Array) -> Iterator[Any]:
        return (getattr(member, method)(column) for member, column in self.split(observed))

    def default_doses(self, observed: Array) -> Array:
        """Return a grid; or if that were too large, each member's line through the middle."""
        sides = [pair[0] for pair in self._each("typical_doses", observed)]
        if len(sides) == 2:
            lines = self._each("default_doses", observed)
            sides = [
                line if member.discrete else np.linspace(line[0], line[-1], _SIDE)
                for member, line in zip(self.members, lines)
            ]
        if np.prod([float(len(side)) for side in sides]) > _MOST_POINTS:
            return np.unique(self._lines(sides, np.array(self.middle(observed))), axis=0)
        return np.array(list(product(*sides)))

    def typical_doses(self, observed: Array) -> tuple[Array, Array]:
        """Return each member's own, with NaN for the others, which are then averaged over."""
        shown, contrasted = zip(*self._each("typical_doses", observed))
        return self._lines([*shown]), self._lines([*contrasted])

    def main_contrast(self, observed: Array) -> tuple[Array, Array]:
        high, low = zip(*self._each("main_contrast", observed))
        return self._lines([*high]), self._lines([*low])

    def middle(self, observed: Array) -> Any:
        return tuple(self._each("middle", observed))
