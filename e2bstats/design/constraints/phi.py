"""φ: the confounder columns that G crosses with the treatment.

With modifiers, the curve's columns are c(a)·d(m). For them all to be free of the confounders, φ
also holds d, and d times the residuals r of x from its regression on d. The residuals keep the
constraints few: a confounder that is itself a modifier leaves none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from e2bstats._util.arrays import Array, Rows, row_products, solve_gram
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.factored import Matrix, gram
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.sample.panel import Panel
from e2bstats.design.sample.past import Past
from e2bstats.design.sample.sample import Sample

_SPANNED = 1e-9  # of a standardized column's variance


@dataclass(frozen=True)
class Phi:
    """φ of a `sample`, and of its target's rows, before it is centred.

    If the balance may be `loosened`, x has a column for every level. With modifiers, r is
    ``x[:, live] − d @ slopes``, and φ is x and then the `kept` columns of [d, d ⊗ r] over their
    `scale`.
    """

    sample: Sample
    loosened: bool
    names: tuple[str, ...]
    live: Array
    slopes: Array
    kept: Array
    scale: Array

    @classmethod
    def of(cls, sample: Sample, loosened: bool) -> "Phi":
        names = tuple(sample.scaling.level_names()) if loosened else sample.scaling.names
        none = np.empty(0, int)
        if sample.modifiers is None:
            return cls(sample, loosened, names, none, none, none, none)
        x = _x(sample, loosened)
        d = sample.modifier_columns
        own = sample.modifiers.names
        slopes = sample.target_regression(lambda part, t: t @ _x(part, loosened))
        live = np.flatnonzero(np.var(x[:] - d @ slopes, axis=0) > _SPANNED)
        count = (len(own) - 1) * int(np.sum(live < sample.x.shape[1]))
        if count > sample.n / sample.treatment.sides:  # some may vanish, but not that many
            sample.check_constraints(sample.treatment.sides * (count + sample.x.shape[1]))
        check_cells("The modifiers' products", sample.n, count, "Use fewer modifiers or levels.")
        added = _added(d, x[:, live] - d @ slopes[:, live])
        scale = added.std(axis=0)
        centred = d - d.mean(axis=0)
        mean = np.full(sample.n, 1 / sample.n) @ x
        fitted = x @ solve_gram(gram(x) - sample.n * np.outer(mean, mean), (centred.T @ x).T)
        rest = centred - fitted + fitted.mean(axis=0)
        rest = np.where(rest.var(axis=0) > _SPANNED, rest, 0)
        beyond_x = orthonormalize(list(rest.T), np.zeros(len(own)))[0]
        kept = np.r_[beyond_x, len(own) + np.flatnonzero(scale[len(own) :] ** 2 > _SPANNED)].astype(
            int
        )
        more = [*own, *(f"{left}*{names[k]}" for left in own[1:] for k in live)]
        names = (*names, *(more[j] for j in kept))
        return cls(sample, loosened, names, live, slopes[:, live], kept, scale[kept])

    @classmethod
    def of_width(cls, sample: Sample, width: int) -> "Phi":
        """Return the one from which a G was built, given its number of columns."""
        exact = cls.of(sample, False)
        return exact if len(exact.names) == width else cls.of(sample, True)

    @property
    def added(self) -> int:
        """The number of columns beyond x's."""
        return len(self.kept)

    def _residuals(self, part: Sample, x: Matrix) -> Array:
        return np.asarray(x[:, self.live] - part.modifier_columns @ self.slopes)

    def __call__(self, part: Sample) -> Matrix:
        x = _x(part, self.loosened)
        if not self.added:
            return x
        added = _added(part.modifier_columns, self._residuals(part, x))
        return np.vstack([x[:].T, (added[:, self.kept] / self.scale).T]).T

    @cached_property
    def regressions(self) -> list["OnPast"]:
        """The regressions whose residuals φ holds. The first period's x is only centred."""
        sample = self.sample
        k = len(self.names) - self.added
        pasts = [Past.first(sample)]
        period_of = np.zeros(k, int)
        if isinstance(sample, Panel):
            pasts = sample.pasts
            period_of = sample.period_of[sample.live]
        found = [OnPast(past, np.flatnonzero(period_of == past.period)) for past in pasts]
        first = np.intersect1d(found[0].columns, self.live) if self.added else np.empty(0, int)
        return [one for one in (OnPast(pasts[0], first), *found[1:]) if len(one.columns)]

    def residuals(self, part: Sample) -> Array:
        """Return those residuals r (m, k) for some rows."""
        r = np.array(_x(part, self.loosened)[:])
        if len(self.live):
            r[:, self.live] = self._residuals(part, r)
        return r

    def _by_product(self, values: Array, regression: "OnPast") -> Array:
        """Lay entries (left, φ, q) for G's columns out as (left·d, the regression's columns, q)."""
        width = self.sample.modifier_columns.shape[1]
        k = len(self.names) - self.added
        sides = len(values)
        q = values.shape[2]
        added = np.zeros((sides, width + (width - 1) * len(self.live), q))
        added[:, self.kept] = values[:, k:] / self.scale[:, None]
        whole = np.zeros((sides, width, k, q))
        if regression.past.period:
            whole[:, 0] = values[:, :k]
        whole[:, 1:, self.live] = added[:, width:].reshape(sides, width - 1, len(self.live), q)
        return whole.reshape(-1, k, q)[:, regression.columns]

    def tilt(self, left: Array, duals: Array, regression: "OnPast") -> Array:
        """Return −∂log w / ∂r (n, the regression's columns), given the `duals` (left, φ)."""
        factors = row_products(left, self.sample.modifier_columns)
        return np.asarray(factors @ self._by_product(duals[:, :, None], regression)[:, :, 0])

    def error(
        self, left: Array, weights: Array, slopes: Array, tilts: tuple[Array, Array] | None = None
    ) -> Callable[[Sample, Rows], Array]:
        """Return a function giving rows' influence (m, q) on θ through the `regressions`.

        A row of the target with weight 1 moves their coefficients by Γ⁻¹ zᵢ rᵢᵀ / n, for the `Past`
        z, which is d unless r is an innovation. That moves the imbalance of leftⱼ·d·r as far as the
        `weights` (n) leave leftⱼ·d zᵀ unbalanced, which acts through the `slopes` (left, φ, q). It
        also moves the log weights, by the duals (left, φ). `tilts` holds those, and what is left
        (n, q) of ∂θ/∂log w once G has explained its part.
        """
        sample = self.sample
        q = slopes.shape[2]
        if not self.regressions:
            return lambda part, rows: np.zeros(q)
        factors = row_products(left, sample.modifier_columns)
        tables = []
        for regression in self.regressions:
            past = regression.past
            z = past(sample)
            target = sample.target_mean(lambda p, t: (p.modifier_columns.T * t) @ past(p))  # noqa: B023
            gaps = (factors.T * weights) @ z - np.kron((weights @ left)[:, None], target)
            table = np.tensordot(gaps, self._by_product(slopes, regression), (0, 0))  # (z, r, q)
            if tilts is not None:
                moved = self.tilt(left, tilts[0], regression)
                table += (z.T @ row_products(moved, tilts[1])).reshape(table.shape)
            tables.append(past.inverse @ table.reshape(len(table), -1) / sample.n)

        def influence(part: Sample, rows: Rows) -> Array:
            part = part.take(rows)
            r = self.residuals(part)
            each = (
                (r[:, columns], (past(part) @ table).reshape(part.n, -1, q))
                for (past, columns), table in zip(self.regressions, tables)
            )
            return np.asarray(sum(np.einsum("ik,ikq->iq", *pair) for pair in each))

        return influence


class OnPast(NamedTuple):
    """The regression of some `columns` of x on a `past`."""

    past: Past
    columns: Array


def _x(sample: Sample, loosened: bool) -> Matrix:
    return sample.level_matrix() if loosened else sample.x


def _added(d: Array, residuals: Array) -> Array:
    return np.vstack([d.T, row_products(d[:, 1:], residuals).T]).T
