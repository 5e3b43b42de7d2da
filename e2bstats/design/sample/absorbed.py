"""Factors whose fixed effects are absorbed, and the projection that removes those effects.

D (n, L) holds the indicators of all their levels, and is never built. The effects of some columns
v are α = (DᵀSD)⁻ DᵀS v, for the sampling weights S, and what is left *within* is M v = v − D α.
The outcome model's features exist only a block of rows at a time, so α is found from the levels'
totals DᵀS v. Libraries for this need whole columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from e2bstats._util.arrays import Array, Rows, root_of_inverse
from e2bstats.errors import DataError, listing

_MOST_DENSE = 2000  # levels besides the largest factor's; their inverse takes about a second
_SOLVED = 1e-12  # the relative residual at which conjugate gradients stop


@dataclass(frozen=True)
class Absorbed:
    """The factors' `names`, and the rows' `codes` (n, factors) among so many `levels` of each.

    The factor with most levels comes first. It is taken for the panel's units. If the confounders
    are `partialled`, their lines are removed from the treatment along with the effects.
    """

    names: tuple[str, ...]
    codes: Array
    levels: tuple[int, ...]
    partialled: bool = False

    def take(self, rows: Rows) -> "Absorbed":
        """Select or repeat rows."""
        return replace(self, codes=self.codes[rows])

    @property
    def used(self) -> list[int]:
        """The number of each factor's levels that these rows have."""
        return [int(np.count_nonzero(np.bincount(codes))) for codes in self.codes.T]

    @cached_property
    def _positions(self) -> Array:
        """The columns (factors, n) of each row's ones in D."""
        return np.ascontiguousarray((self.codes + np.cumsum([0, *self.levels[:-1]])).T)

    def totals(self, values: Array) -> Array:
        """Return Dᵀ `values` (L, k), for values (n, k)."""
        count = sum(self.levels)
        sums = [sum(np.bincount(at, v, count) for at in self._positions) for v in values.T]
        return np.array(sums, float).reshape(-1, count).T

    def add_totals(self, values: Array, totals: Array) -> None:
        """Add those of a few rows' many columns to some `totals`."""
        levels, rows = np.unique(self._positions.ravel(), return_inverse=True)
        columns = np.tile(np.arange(len(values)), len(self.levels))
        totals[levels] += sparse.csr_array((np.ones(len(rows)), (rows, columns))) @ values

    def at(self, effects: Array) -> Array:
        """Return D α (n, ...), for the `effects` α (L, ...)."""
        first, *others = self._positions
        return np.asarray(sum((effects[at] for at in others), effects[first]))

    def is_nested(self, factor: int, cluster: Array) -> bool:
        """Tell whether each level of a factor lies in one `cluster` (n)."""
        codes = self.codes[:, factor]
        home = np.empty(self.levels[factor], cluster.dtype)
        home[codes] = cluster
        return np.array_equal(home[codes], cluster)

    def parameters(self, clusters: list[Array]) -> int:
        """Count the effects as fixest does, for a variance between some `clusters` (n).

        A factor that is nested in one of those counts as a single effect: it costs them nothing.
        """
        nested = [any(self.is_nested(j, c) for c in clusters) for j in range(len(self.names))]
        return 1 + sum(used - 1 for used, inside in zip(self.used, nested) if not inside)


@dataclass(frozen=True)
class Projection:
    """M, for some `absorbed` factors and the sampling weights `s` (n).

    The first factor's block of DᵀSD is diagonal, and is eliminated. That leaves its Schur
    complement, in the other factors' levels, which are usually few.
    """

    absorbed: Absorbed
    s: Array

    @cached_property
    def _blocks(self) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
        """That diagonal's inverse (L₁), the block (L₁, L₂) beside it, and the last (L₂, L₂)."""
        first, *others = self.absorbed.levels
        units, *positions = self.absorbed._positions
        sizes = np.bincount(units, self.s, first)

        def block(rows: list[Array], height: int) -> sparse.csr_array:
            total = sparse.csr_array((height, sum(others)))
            for row in rows:
                for column in positions:
                    total += sparse.csr_array((self.s, (row, column - first)), total.shape)
            return total

        inverse = np.divide(1, sizes, out=np.zeros(first), where=sizes > 0)
        return inverse, block([units], first), block([at - first for at in positions], sum(others))

    @cached_property
    def _root(self) -> tuple[Array, Array]:
        """The scale (L₂) that gives the last block a unit diagonal, and the scaled complement's R.

        R Rᵀ is its pseudo-inverse. It is singular, as each factor's effects can trade a constant.
        """
        inverse, cross, last = self._blocks
        scale = 1 / np.sqrt(np.maximum(last.diagonal(), 1e-300))
        complement = (last - cross.T @ (sparse.diags_array(inverse) @ cross)).toarray()
        return scale, root_of_inverse(complement * scale * scale[:, None], 1e-11)

    def _solve_complement(self, totals: Array) -> Array:
        inverse, cross, last = self._blocks
        if len(totals) <= _MOST_DENSE:
            scale, root = self._root
            return np.asarray(scale[:, None] * (root @ (root.T @ (scale[:, None] * totals))))
        complement = LinearOperator(
            last.shape, lambda v: last @ v - cross.T @ (inverse * (cross @ v))
        )
        jacobi = sparse.diags_array(1 / np.maximum(last.diagonal(), 1e-300))
        effects = np.empty(totals.shape)
        # A column that the first factor explains leaves only rounding, which has no solution.
        floor = _SOLVED * np.sqrt(self.s.sum())
        for j, column in enumerate(totals.T):
            effects[:, j], failed = cg(complement, column, rtol=_SOLVED, atol=floor, M=jacobi)
            if failed:
                raise DataError(
                    f"The effects of {listing(self.absorbed.names)} did not converge, as few rows "
                    "link their levels. Absorb fewer factors."
                )
        return effects

    def solve(self, totals: Array) -> Array:
        """Turn the `totals` DᵀS v (L, k) into α, in place. v should have about unit variance."""
        inverse, cross, _ = self._blocks
        first, others = np.split(totals, [len(inverse)])
        first *= inverse[:, None]
        if len(others):
            others[:] = self._solve_complement(others - cross.T @ first)
            first -= inverse[:, None] * (cross @ others)
        return totals

    def __call__(self, values: Array) -> Array:
        """Return M v, for `values` v (n) or (n, k)."""
        columns = np.array(values.reshape(len(values), -1).T, float, order="C")
        columns -= (columns @ self.s / self.s.sum())[:, None]
        sizes = np.sqrt(np.einsum("ki,ki->k", columns, columns) / len(values)) + 1e-300
        effects = self.solve(self.absorbed.totals((columns * self.s).T) / sizes) * sizes
        for column, effect in zip(columns, np.ascontiguousarray(effects.T)):
            column -= self.absorbed.at(effect)
        return columns.T.reshape(values.shape)

    def transposed(self, values: Array) -> Array:
        """Return Mᵀ v = S M S⁻¹ v. It turns weights on M y into weights on y."""
        return np.asarray((self((values.T / self.s).T).T * self.s).T)
