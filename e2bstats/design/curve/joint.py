"""A curve in several variables: treatments, and confounders that modify their effect.

A *point* holds a dose, or the position of a level, for each variable. Every term is a product of
factors, so every column is a sum of products of the columns of the curve's *pieces*: one for each
variable, with all the factors in it alone, and one for each factor that takes several.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, product
from math import prod

import numpy as np

from e2bstats._util.arrays import Array, row_products
from e2bstats.design.curve.coding import Curve, CurveBasis

_ROUNDING = 1e-6  # relative; ample for a product of a few well-conditioned matrices
_MIXED_POINTS = 3000  # in each set; more are surer to span the curve's columns, but slower
_PARTNERS = 10  # random points that each spanning one is compared with


@dataclass(frozen=True)
class JointCurve(Curve):
    """Its `pieces` begin with the variables, of which the first `count` are treatments.

    Each of the `products` lists the pieces that some term multiplies. Their rows' Kronecker
    products, side by side, times `matrix` give the curve's rows. `borrowed` names the caller's
    objects that the formula uses. If the treatments are one's periods, a piece in several is
    `summed`. `aliased` turns the products into what each dropped column has beyond the kept ones,
    which is 0 in the data.
    """

    pieces: tuple[CurveBasis, ...]
    count: int
    products: tuple[tuple[int, ...], ...]
    matrix: Array
    borrowed: tuple[str, ...]
    summed: bool
    aliased: Array | None

    @property
    def variables(self) -> tuple[CurveBasis, ...]:
        return tuple(piece for piece in self.pieces if not piece.inputs)

    @property
    def treatments(self) -> tuple[CurveBasis, ...]:
        return self.pieces[: self.count]

    @cached_property
    def _takes(self) -> list[list[int]]:
        """The positions of the variables that each piece takes."""
        names = [variable.name for variable in self.variables]
        return [
            [names.index(variable.name) for variable in piece.variables] for piece in self.pieces
        ]

    @property
    def crossings(self) -> list[tuple[int, ...]]:
        """The sets of variables that share a term. A sum does not cross its own summands."""
        terms = ([self._takes[k] for k in pieces] for pieces in self.products)
        if self.summed:
            sets = [sorted(set(choice)) for term in terms for choice in product(*term)]
        else:
            sets = [sorted({j for taken in term for j in taken}) for term in terms]
        return list(dict.fromkeys(tuple(crossed) for crossed in sets if len(crossed) > 1))

    def uses(self, position: int) -> bool:
        return any(position in taken for taken in self._term_takes)

    def pieces_taking(self, position: int) -> list[int]:
        """Return the positions of the pieces that depend on a variable."""
        return [k for k, taken in enumerate(self._takes) if position in taken]

    def share_a_term(self, first: int, second: int) -> bool:
        """Tell whether some term depends on both of two variables."""
        return any({first, second} <= taken for taken in self._term_takes)

    @cached_property
    def _term_takes(self) -> list[set[int]]:
        """The positions of the variables that each of the `products` takes."""
        return [{j for k in pieces for j in self._takes[k]} for pieces in self.products]

    def part_in(self, position: int) -> tuple[Callable[[Array], Array], Array]:
        """Return the part of the curve that changes with one variable.

        That is a function from points (m, variables) to some of the `products` (m, j), with NaN
        where they are not defined; and their rows (j, q) of the `matrix`.
        """
        changes = [position in taken for taken in self._term_takes]
        products = list(compress(self.products, changes))
        widths = [prod(len(self.pieces[k].names) for k in used) for used in self.products]

        def rows(points: Array) -> Array:
            doses = list(self.piece_doses(points))
            pieces = {k: self.pieces[k].rows_or_nan(doses[k]) for k in set().union(*products)}
            return np.hstack([row_products(*(pieces[k] for k in used)) for used in products])

        return rows, self.matrix[np.repeat(changes, widths)]

    def piece_doses(self, points: Array) -> Iterator[Array]:
        """Yield what each piece takes of the points (m, variables)."""
        return (points[:, taken if len(taken) > 1 else taken[0]] for taken in self._takes)

    def piece_rows(self, points: Array, or_nan: bool = False) -> list[Array]:
        """Return each piece's rows (m, its width), whose first column is 1."""
        found = []
        for piece, doses in zip(self.pieces, self.piece_doses(points)):
            evaluated = doses[:1] if np.all(doses == doses[0]) else doses
            rows = piece.rows_or_nan(evaluated) if or_nan else piece.rows(evaluated)
            found.append(np.broadcast_to(rows, (len(points), rows.shape[1])))
        return found

    def _products(self, pieces: list[Array]) -> Array:
        """Return the `products` of the pieces' rows, transposed."""
        return np.vstack([row_products(*(pieces[k] for k in used)).T for used in self.products])

    def rows(self, doses: Array) -> Array:
        return np.asarray(self.matrix.T @ self._products(self.piece_rows(doses))).T

    def rows_or_nan(self, doses: Array) -> Array:
        return np.asarray(self.matrix.T @ self._products(self.piece_rows(doses, or_nan=True))).T

    def identified(self, points: Array) -> Array:
        """Mark the points (m, variables) whose value is the same whichever terms are kept."""
        if self.aliased is None:
            return np.ones(len(points), bool)
        products = self._products(self.piece_rows(points, or_nan=True))
        sizes = np.abs(self.aliased.T) @ np.abs(products)
        return ~np.any(np.abs(self.aliased.T @ products) > _ROUNDING * (1 + sizes), axis=0)


def mixed_points(observed: Array, spanning: Array, count: int) -> Array:
    """Return `count` sets of points that combine the `observed` (n, variables) values freely.

    They span the curve's columns however rare a level is, and whichever values occur together. A
    term such as ``I(a + b > 0)`` shows at none of them, so the first set begins with the `spanning`
    points (q, variables), at which every term does.
    """
    rng = np.random.default_rng(0)
    drawn = [rng.choice(np.unique(values), (count, _MIXED_POINTS)) for values in observed.T]
    points = np.stack(drawn, axis=2)
    repeated = np.tile(spanning, (_PARTNERS, 1))[: _MIXED_POINTS // 2]
    points[0, : len(repeated)] = repeated
    return points
