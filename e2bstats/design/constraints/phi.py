"""φ: the confounder columns that G crosses with the treatment.

With modifiers, the curve's columns are c(a)·d(m), for D columns d of which the first is 1. For them
all to be free of the confounders, φ also holds d, and d times the residuals r of x from its
regression on d. The residuals keep the constraints few: a confounder that is itself a modifier
leaves none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from e2bstats._util.arrays import Array, Rows, row_products, solve_gram
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.factored import Factored, Matrix, gram, rows_of
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.sample.past import Past
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import NO_VARIANCE, Units


class OnPast(NamedTuple):
    """The regression of some `columns` of x on a `past`."""

    past: Past
    columns: Array


def _no_columns() -> Array:
    return np.empty(0, int)


@dataclass(frozen=True)
class Phi:
    """How φ is made from x. With no field set, it is x.

    Attributes
    ----------
    loosened : whether the balance may be loosened, so that x needs a column for every level.
    names : of φ's columns.
    modified : (j) the columns of x that d does not determine, and that so have a residual.
    slopes : (D, j) give those residuals, r = ``x[:, modified] − d @ slopes``.
    kept, scale : after x come these columns of [d, d[:, 1:] ⊗ r], divided by their scale.
    """

    loosened: bool = False
    names: tuple[str, ...] = ()
    modified: Array = field(default_factory=_no_columns)
    slopes: Array = field(default_factory=lambda: np.empty((1, 0)))
    kept: Array = field(default_factory=_no_columns)
    scale: Array = field(default_factory=_no_columns)

    @classmethod
    def of(cls, sample: Sample, loosened: bool) -> "Phi":
        """Regress x on the modifiers in the target, and choose the columns to add to x."""
        names = tuple(sample.scaling.level_names()) if loosened else sample.scaling.names
        if sample.modifiers is None:
            return cls(loosened, names)
        population_x = _x(sample.units, loosened)
        slopes = sample.target_regression(lambda weights: weights @ population_x)
        x = rows_of(population_x, slice(sample.n))
        d = sample.modifier_columns
        modifier_names = sample.modifiers.names
        modified = np.flatnonzero(np.var(x[:] - d @ slopes, axis=0) > NO_VARIANCE)
        _check_size(sample, modified)
        scale = _with_products(d, x[:, modified] - d @ slopes[:, modified]).std(axis=0)
        varying = np.flatnonzero(scale**2 > NO_VARIANCE)
        varying_products = varying[varying >= d.shape[1]]  # the first D columns are d itself
        kept = np.r_[_not_spanned(d, x), varying_products].astype(int)
        products = (f"{left}*{names[k]}" for left in modifier_names[1:] for k in modified)
        candidates = [*modifier_names, *products]
        names = (*names, *(candidates[j] for j in kept))
        return cls(loosened, names, modified, slopes[:, modified], kept, scale[kept])

    @property
    def added(self) -> int:
        """The number of columns beyond x's."""
        return len(self.kept)

    def __call__(self, units: Units) -> Matrix:
        """Return φ (m, K) for some units, before it is centred."""
        x = _x(units, self.loosened)
        if not self.added:
            return x
        d = units.modifier_columns
        added = _with_products(d, x[:, self.modified] - d @ self.slopes)
        return np.vstack([x[:].T, (added[:, self.kept] / self.scale).T]).T

    def centred(self, sample: Sample) -> Matrix:
        """Return φ (N, K) for all units, less its mean in the target."""
        columns = self(sample.units)
        return recentred(columns, sample.target_mean(columns))

    def regressions(self, sample: Sample) -> list[OnPast]:
        """Return those whose residuals φ holds. The first period's x is otherwise only centred."""
        periods = sample.units.period_of(np.arange(len(self.names) - self.added))
        first = self.modified[periods[self.modified] == 0] if self.added else _no_columns()
        regressions = [OnPast(sample.pasts[0], first)] if len(first) else []
        regressions += [
            OnPast(past, np.flatnonzero(periods == past.period)) for past in sample.later_pasts
        ]
        return [regression for regression in regressions if len(regression.columns)]

    def residuals(self, units: Units) -> Array:
        """Return those residuals r (m, k) for some units."""
        r = np.array(_x(units, self.loosened)[:])
        r[:, self.modified] -= units.modifier_columns @ self.slopes
        return r

    def _by_product(self, values: Array, regression: OnPast) -> Array:
        """Lay entries (left, φ, q) for G's columns out as (left·d, the regression's columns, q)."""
        width = len(self.slopes)
        k = len(self.names) - self.added
        sides, _, q = values.shape
        added = np.zeros((sides, width + (width - 1) * len(self.modified), q))
        added[:, self.kept] = values[:, k:] / self.scale[:, None]
        table = np.zeros((sides, width, k, q))
        if regression.past.period:
            table[:, 0] = values[:, :k]
        products = added[:, width:].reshape(sides, width - 1, len(self.modified), q)
        table[:, 1:, self.modified] = products
        return table.reshape(-1, k, q)[:, regression.columns]

    def log_weight_slopes(self, factors: Array, duals: Array, regression: OnPast) -> Array:
        """Return −∂log w/∂r (n, the regression's columns).

        `factors` (n, left·D) are the products of G's `left` with d, and `duals` is λ as (left, φ).
        """
        return np.asarray(factors @ self._by_product(duals[:, :, None], regression)[:, :, 0])

    def influence(
        self,
        sample: Sample,
        left: Array,
        weights: Array,
        slopes: Array,
        through_weights: tuple[Array, Array] | None = None,
    ) -> Callable[[Rows], Array]:
        """Return a function giving some units' influence (m, q) on θ through the `regressions`.

        An error in their slopes changes r. That changes the imbalance of leftⱼ·d·r as far as the
        `weights` (n) leave leftⱼ·d zᵀ unbalanced, for the `Past` z, and imbalance acts on θ through
        the `slopes` (left, φ, q). It also changes the log weights directly. `through_weights` then
        holds λ (left, φ), and what is left (n, q) of ∂θ/∂log w once G has explained its part.

        The influence is for a target weight of 1.
        """
        q = slopes.shape[2]
        regressions = self.regressions(sample)
        if not regressions:
            return lambda rows: np.zeros(q)
        factors = row_products(left, sample.modifier_columns)
        in_target = sample.units.modifier_columns.T * sample.target_weights / sample.n  # (D, N)
        derivatives = []  # ∂θ/∂(the regression's slopes), each (z, r, q)
        for regression in regressions:
            population_z = regression.past(sample.units)
            z = population_z[: sample.n]
            wanted = np.kron((weights @ left)[:, None], in_target @ population_z)
            imbalance = (factors.T * weights) @ z - wanted
            derivative = np.tensordot(imbalance, self._by_product(slopes, regression), (0, 0))
            if through_weights is not None:
                duals, unexplained = through_weights
                direct = self.log_weight_slopes(factors, duals, regression)
                derivative += (z.T @ row_products(direct, unexplained)).reshape(derivative.shape)
            derivatives.append(derivative / sample.n)

        def influence(rows: Rows) -> Array:
            units = sample.units.take(rows)
            r = self.residuals(units)
            total = np.zeros((len(units), q))
            for (past, columns), derivative in zip(regressions, derivatives):
                total += past.influence(units, r[:, columns], derivative)
            return total

        return influence


def recentred(columns: Matrix, mean: Array) -> Matrix:
    """Subtract their `mean` from standardized columns, without a copy if it is zero."""
    if np.abs(mean).max(initial=0) < 1e-13:  # only rounding
        return columns
    return columns.shifted(mean) if isinstance(columns, Factored) else columns - mean


def _x(units: Units, loosened: bool) -> Matrix:
    return units.level_matrix() if loosened else units.x


def _check_size(sample: Sample, modified: Array) -> None:
    """Refuse the products of d with the `modified` columns before they are built, if too many."""
    k = sample.x.shape[1]
    # A loosened φ has further columns for omitted levels. They are redundant, so at most k count.
    n_products = (sample.modifier_columns.shape[1] - 1) * int(np.sum(modified < k))
    copies = sample.treatment.sides  # of each column of φ in G
    # Products that turn out constant are dropped, so refuse only if these alone exceed the rows.
    if copies * n_products > sample.n:
        sample.check_constraints(copies * (n_products + k))
    check_cells("The modifiers' products", sample.n, n_products, "Use fewer modifiers or levels.")


def _with_products(d: Array, residuals: Array) -> Array:
    """Return [d, d ⊗ r], without r's product with the constant."""
    return np.vstack([d.T, row_products(d[:, 1:], residuals).T]).T


def _not_spanned(d: Array, x: Matrix) -> list[int]:
    """Return the positions of the columns of d (n, D) that add to a constant and x (n, k)."""
    n = len(d)
    centred = d - d.mean(axis=0)
    mean = np.full(n, 1 / n) @ x
    fitted = x @ solve_gram(gram(x) - n * np.outer(mean, mean), (centred.T @ x).T)
    residuals = centred - fitted + fitted.mean(axis=0)
    residuals = np.where(residuals.var(axis=0) > NO_VARIANCE, residuals, 0)
    return orthonormalize(list(residuals.T), np.zeros(d.shape[1]))[0]
