"""The balancing basis G = [φ(x), a, a·φ(x)], held by its factors and built a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import (
    Array,
    Rows,
    fill_blocks,
    row_blocks,
    row_products,
    sum_blocks,
    take_rows,
    thin_product,
)
from e2bstats.design.confounders.columns import is_binary, standardize
from e2bstats.design.confounders.factored import Factored, Matrix, rows_of, side_by_side
from e2bstats.design.constraints.phi import Phi, recentred
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError

_DENSE_CELLS = 2**19  # up to this size, keeping G is quicker than rebuilding its blocks


@dataclass(frozen=True)
class Basis:
    """G's columns are ``[left[:, 0]·φ, marginal, left[:, 1]·φ, ...]``, with target mean zero.

    For a continuous treatment `left` is [1, a]. For a discrete one it holds an indicator for
    each level, so that each group is brought to the target's means. `marginal` holds the columns
    whose means alone are kept. `relaxable` marks the constraints that a penalty may loosen.
    `terms` made φ, and holds the regressions behind it. `powers` lists the columns and exponents
    that `marginal_moments` added.
    """

    phi: Matrix
    left: Array
    marginal: Array
    names: tuple[str, ...]
    relaxable: Array
    terms: Phi = field(default_factory=Phi)
    powers: tuple[tuple[str, int], ...] = ()

    @classmethod
    def empty(cls, n: int) -> "Basis":
        """Return one without columns."""
        nothing = np.empty((n, 0))
        return cls(nothing, nothing, nothing, (), np.empty(0, bool))

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.phi)

    @property
    def width(self) -> int:
        """The number of constraints."""
        return len(self.names)

    def take(self, rows: Rows) -> "Basis":
        """Select rows, keeping the targets."""
        left = take_rows(self.left, rows)
        marginal = take_rows(self.marginal, rows)
        return replace(self, phi=rows_of(self.phi, rows), left=left, marginal=marginal)

    def population_phi(self, sample: Sample) -> Matrix:
        """Return φ (N, K) with the rows of the target-only units too."""
        return self.terms.centred(sample) if sample.n_target_only else self.phi

    def split(self, values: Array) -> tuple[Array, Array]:
        """Split one entry per constraint into `marginal`'s and a (left, φ) table of the rest."""
        k = self.phi.shape[1]
        q = self.marginal.shape[1]
        crossed = np.concatenate([values[:k], values[k + q :]])
        return values[k : k + q], crossed.reshape(-1, k, *values.shape[1:])

    def join(self, marginal: Array, crossed: Array) -> Array:
        """Undo `split`."""
        return np.concatenate([crossed[0], marginal, *crossed[1:]])

    def block(self, rows: Rows, factor: Array | None = None, constant: bool = False) -> Array:
        """Return some rows of G, or of [1, G], transposed and each times its entry of `factor`."""
        phi = self.phi[rows].T
        left = self.left[rows].T
        marginal = self.marginal[rows].T
        if factor is not None:
            left = left * factor
            marginal = marginal * factor
        k = len(phi)
        q = len(marginal)
        whole = np.empty((self.width + 1, phi.shape[1]))
        whole[0] = 1 if factor is None else factor
        out = whole[1:]
        out[k : k + q] = marginal
        for j, column in enumerate(left):
            start = j * k + (q if j else 0)
            np.multiply(phi, column, out=out[start : start + k])
        return whole if constant else out

    def blocks(self) -> Iterator[slice]:
        """Yield slices of rows whose blocks fit the cache."""
        return row_blocks(self.n, self.width)

    @cached_property
    def _dense(self) -> Array | None:
        return self.block(slice(None)) if self.n * self.width <= _DENSE_CELLS else None

    @cached_property
    def factored(self) -> Factored | None:
        """G itself, if φ has a factor of many levels."""
        if not isinstance(self.phi, Factored):
            return None
        first, *others = (self.phi.scaled(column) for column in self.left.T)
        return side_by_side([first, Factored.of(self.marginal), *others])

    def centred(self, centre: Array) -> Factored:
        """Return [1, G − centre], if G is `factored`."""
        assert self.factored is not None
        widened = self.factored.mapped(sparse.eye(self.width, self.width + 1, 1))
        return widened.shifted(np.r_[-1, centre])

    def projector(self, centre: Array, right: Array, scale: Array) -> Callable[[Rows], Array]:
        """Return a function that gives some rows of diag(scale) [1, G − centre] right."""
        if self.factored is not None:
            return self.centred(centre).scaled(scale).projector(right)
        whole = np.vstack([right[0] - centre @ right[1:], right[1:]]).T
        return lambda rows: (whole @ self.block(rows, scale[rows], constant=True)).T

    def quadratic(self, centre: Array, middle: Array) -> Array:
        """Return vᵢᵀ C vᵢ (n) for the symmetric `middle` C.

        vᵢ is gᵢ − centre if C is (p, p), and [1, gᵢ − centre] if it is one larger.
        """
        constant = len(middle) > self.width
        if self.factored is not None:
            centred = self.centred(centre) if constant else self.factored.shifted(centre)
            return centred.quadratic(middle)

        def of_rows(rows: slice) -> Array:
            block = self.block(rows, constant=constant)
            block[constant:] -= centre[:, None]
            return np.asarray(np.einsum("ij,ij->j", middle @ block, block))

        return fill_blocks(np.empty(self.n), self.width, of_rows)

    @cached_property
    def lengths(self) -> Array:
        """The squared length (n) of each row of G."""

        def of_rows(rows: slice) -> Array:
            left, phi, marginal = (
                np.einsum("ij,ij->i", block, block)
                for block in (self.left[rows], self.phi[rows], self.marginal[rows])
            )
            return np.asarray(left * phi + marginal)

        return fill_blocks(np.empty(self.n), self.phi.shape[1], of_rows)

    def times(self, duals: Array) -> Array:
        """Return G @ duals (n), for `duals` (p)."""
        if self.factored is not None:
            return self.factored @ duals
        if self._dense is not None:
            return duals @ self._dense
        return self.product(duals[:, None])[:, 0]

    def product(self, right: Array) -> Array:
        """Return G @ right (n, q), column-major, for a matrix (p, q)."""
        if self.factored is not None:
            return np.array([self.factored @ column for column in right.T]).T
        marginal, crossed = self.split(right)
        sides, k, q = crossed.shape
        stacked = crossed.transpose(2, 0, 1).reshape(q * sides, k)

        def of_rows(rows: slice) -> Array:
            products = thin_product(stacked, self.phi[rows].T).reshape(q, sides, -1)
            values = np.einsum("qji,ji->qi", products, self.left[rows].T)
            values += np.dot(marginal.T, self.marginal[rows].T)
            return np.asarray(values.T)

        return fill_blocks(np.empty((q, self.n)).T, max(k, q * sides), of_rows)

    def total(self, weights: Array) -> Array:
        """Return weights @ G (p), for `weights` (n)."""
        if self.factored is not None:
            return weights @ self.factored
        if self._dense is not None:
            return self._dense @ weights
        return self.totals(weights[:, None])[:, 0]

    def totals(self, values: Array) -> Array:
        """Return Gᵀ values (p, q), for a matrix (n, q)."""
        if self.factored is not None:
            return np.array([column @ self.factored for column in values.T]).T
        sides = self.left.shape[1]
        q = values.shape[1]

        def of_rows(rows: slice) -> Array:
            crossed = thin_product(row_products(self.left[rows], values[rows]).T, self.phi[rows])
            crossed = crossed.reshape(sides, q, -1).transpose(0, 2, 1)
            return self.join(self.marginal[rows].T @ values[rows], crossed)

        return sum_blocks(self.n, max(self.phi.shape[1], q * sides), of_rows)

    def gram(self, weights: Array) -> Array:
        """Return Gᵀ diag(weights) G (p, p)."""
        if self.factored is not None:
            return self.factored.gram(weights)

        def of_rows(rows: slice) -> Array:
            root = np.sqrt(weights[rows])
            block = self.block(rows, root) if self._dense is None else self._dense[:, rows] * root
            return block @ block.T

        return sum_blocks(self.n, self.width, of_rows)


def build_basis(
    sample: Sample, marginal_moments: int = 1, balance_curve: bool = False, loosened: bool = False
) -> Basis:
    """Build G (n, p), whose rows are gᵢ = [φ(xᵢ), aᵢ, aᵢ φ(xᵢ)]: line 3 of Algorithm 1.

    The paper's G is the transpose, with p = 2K + 1. Eq. 1 asks for Σ wᵢ gᵢ = 0, which by
    Proposition 1 the generalized stable weights meet. If the balance may be `loosened`, φ has a
    column for every level. That is redundant, but an omitted level's imbalance would be unbounded.
    """
    if sample.absorbs:  # users of fixed effects expect each term to be adjusted
        return build_basis(sample.within, marginal_moments, True, loosened)
    treatment = sample.treatment
    sample.check_constraints(treatment.sides * (sample.x.shape[1] + 1) - 1)
    phi = Phi.of(sample, loosened)
    x_names = phi.names
    marginal = sample.treated
    marginal_names = treatment.column_names
    if treatment.members:  # a product's correlations depend on where its factors are centred
        centre = sample.a.mean(axis=0) * [not member.discrete for member in treatment.members]
        marginal = treatment.columns(sample.a - centre)
    if (balance_curve and not treatment.discrete) or treatment.members:
        terms, term_names = sample.dose_terms if balance_curve else (marginal[:, :0], ())
        marginal, scaling = standardize([*marginal.T, *terms.T], [*marginal_names, *term_names])
        marginal_names = list(scaling.names)
    marginal = np.asarray(recentred(marginal, sample.s @ marginal / sample.n))
    left, prefixes = treatment.crossed(sample.a, marginal, marginal_names)
    powers = tuple[tuple[str, int], ...]()
    if marginal_moments > 1:
        treatment.check_once(
            "marginal_moments would keep the moments of confounders that the doses should "
            "move. With time=, use moments."
        )
        treatment.check_continuous(
            "marginal_moments applies to continuous treatments. For groups, use moments."
        )
        if sample.n_target_only:
            raise E2BError(
                "marginal_moments keeps the sample's marginal moments, and the target is another "
                "population. Use moments, which matches the target's."
            )
        powers, columns = _powers(sample, marginal, marginal_names, marginal_moments)
        marginal = np.vstack([marginal.T, columns.T]).T
        marginal_names = [*marginal_names, *(f"{name}^{k}" for name, k in powers)]
    crossed = [[prefix + name for name in x_names] for prefix in prefixes]
    names = (*crossed[0], *marginal_names, *(name for row in crossed[1:] for name in row))
    sample.check_constraints(len(prefixes) * (sample.x.shape[1] + phi.added) + len(marginal_names))
    relaxable = np.ones(len(names), bool)
    first_exact = len(x_names) if treatment.discrete else 0
    relaxable[first_exact : len(x_names) + len(marginal_names)] = False
    centred = rows_of(phi.centred(sample), slice(sample.n))
    return Basis(
        phi=centred,
        left=left,
        marginal=marginal,
        names=names,
        relaxable=relaxable,
        terms=phi,
        powers=powers,
    )


def _powers(
    sample: Sample, marginal: Array, marginal_names: list[str], order: int
) -> tuple[tuple[tuple[str, int], ...], Array]:
    """Return the powers that x and the `marginal` columns lack, and their centred values (n, j)."""
    scaling = sample.scaling
    x = np.asarray(sample.x)
    each_dose = sample.treatment.split(sample.a)
    sources = {member.label: a for member, a in each_dose if not member.discrete}
    for name, column in zip(scaling.names[: scaling.n_written], x.T):
        if not is_binary(column):
            sources[name] = column
    sample.check_constraints(len(sources) * (order - 1))
    powers = {f"{name}^{k}": (name, k) for k in range(2, order + 1) for name in sources}
    powers = {label: power for label, power in powers.items() if label not in scaling.names}
    values = [sources[name] ** k for name, k in powers.values()]
    matrix, widened = standardize(
        [*x.T, *marginal.T, *values], [*scaling.names, *marginal_names, *powers]
    )
    new = [j for j, label in enumerate(widened.names) if label in powers]
    columns = recentred(matrix[:, new], sample.s @ matrix[:, new] / sample.n)
    return tuple(powers[widened.names[j]] for j in new), np.asarray(columns)
