"""What is known before a period's confounders are measured, and the regression on it.

A confounder that earlier doses affect must not be balanced as it is, since that removes part of
the effect. Its *innovation*, the residual on the past, may be (Zhou and Wodtke 2020). Times any
function of the past and of the doses, an innovation has a true curve of zero.

Before the first period nothing is known but the modifiers, or just a constant. So centring a
confounder, and taking its residual on the modifiers, are cases of this one regression.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from e2bstats._util.arrays import Array, root_of_inverse, row_products, solve_gram
from e2bstats.design.confounders.columns import Scaling, is_binary
from e2bstats.design.confounders.expansion import BasisExpansion
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.sample.units import NO_VARIANCE, Units

LIMIT = 4.0  # SDs at which columns are winsorized, or a few rows would decide their powers
# Each expanded column takes a dozen coefficients, and pairs grow with the square. These bound the
# regression's width at about 300.
_MOST_EXPANDED = 20
_MOST_PAIRED = 10  # 45 pairs
# Rows' worth of a sharp step that the smooth ones must leave. With less, one row would decide it.
_LEAST_ROOM = 2.0
# The ridge on p expanded columns among P in all is this times p·P / n. It vanishes in large tables,
# where shrinking would bias the effect, and stops small ones from fitting noise.
_RIDGE = 10.0


@dataclass(frozen=True)
class PastExpansion:
    """Squares, cubes and steps of some numeric columns, and the products of some `pairs` (2, j).

    Each numeric column also gets a sharp step, at one of the `jumps`.
    """

    smooth: BasisExpansion
    pairs: Array
    jumps: Array

    @classmethod
    def of(cls, z: Array, dose: Array) -> "PastExpansion":
        """Choose among the standardized columns z (m, k) those that go most with a dose (m, j)."""
        z = z.clip(-LIMIT, LIMIT)
        dose = dose - dose.mean(axis=0)
        relevance = (np.abs(dose.T @ z) + np.abs(dose.T @ z**2)).sum(axis=0)
        ranked = np.argsort(-relevance.round(6), kind="stable")
        numeric = [j for j in ranked if not is_binary(z[:, j])]
        expanded = np.sort(np.array(numeric[:_MOST_EXPANDED], int))
        pairs = np.array(list(combinations(np.sort(ranked[:_MOST_PAIRED]), 2)), int).reshape(-1, 2)
        smooth = BasisExpansion.fit(z, expanded, expanded, LIMIT - 1)
        columns = smooth(z)
        jumps = [_jump(z[:, j], columns[:, smooth.parent == j], dose) for j in expanded]
        return cls(smooth, pairs.T, np.array(jumps))

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.smooth.parent) + self.pairs.shape[1] + len(self.jumps)

    def __call__(self, z: Array) -> Array:
        z = z.clip(-LIMIT, LIMIT)
        sharp = z.T[self.smooth.squared] > self.jumps[:, None]
        return np.vstack([self.smooth(z).T, z.T[self.pairs[0]] * z.T[self.pairs[1]], 2 * sharp]).T


def _jump(column: Array, smooth: Array, dose: Array) -> float:
    """Return the value of a column (m) at which a step adds most to its `smooth` fit of the dose.

    Doses often follow a rule, such as treating above a limit, which smooth steps only blur. A step
    after the i-th least value lowers the sum of squares by (Σ the first i residuals)² / its `room`,
    the squared length of what the smooth fit leaves of that step.
    """
    order = np.argsort(column)
    ordered = column[order]
    basis = np.column_stack([np.ones(len(column)), column, smooth])[order]
    basis = basis @ root_of_inverse(basis.T @ basis, 1e-6 * len(column))  # orthonormal
    residuals = dose[order] - basis @ (basis.T @ dose[order])
    room = np.arange(1, len(column)) - np.sum(basis.cumsum(axis=0)[:-1] ** 2, axis=1)
    usable = (np.diff(ordered) > 1e-9) & (room > _LEAST_ROOM)
    squares = np.sum(residuals.cumsum(axis=0)[:-1] ** 2, axis=1)
    gains = np.divide(squares, room, out=np.zeros(len(room)), where=usable)
    best = gains.argmax()
    real = gains[best] > 1e-6 * dose.var(axis=0).sum()
    return float(ordered[best : best + 2].mean()) if real else np.inf


def dose_columns(units: Units, period: int) -> Array:
    """Return a period's dose (N, j), in columns that the names of its levels do not change."""
    treatment, a = units.treatment.split(units.a)[period]
    return treatment.label_free_columns(a)


@dataclass(frozen=True)
class Past:
    """The columns z that predict a `period`, and the `inverse` of the target's mean of z zᵀ.

    In the first, they are just the modifiers' columns d. Later they are d times 1 and the earlier
    doses, the `earlier` confounders, and any `expansion` of the `recent` ones and the last two
    doses. Units that left before the period have zeros, and so no part in its regressions.
    """

    period: int
    earlier: Array
    recent: Array
    expansion: PastExpansion | None
    inverse: Array

    @classmethod
    def first(cls, units: Units, shares: Array) -> "Past":
        """Return the past of what no dose precedes, for the units' `shares` (N) of the target."""
        d = units.modifier_columns
        inverse = solve_gram((d.T * shares) @ d, np.eye(d.shape[1]))
        return cls(0, np.empty(0, int), np.empty(0, int), None, inverse)

    @classmethod
    def later(cls, units: Units, shares: Array, n: int, period: int) -> "Past":
        """Return the past of a later period. The first `n` units were seen throughout."""
        measured = units.measured
        earlier = np.flatnonzero(measured.period < period)
        recent = np.flatnonzero((measured.period == period - 1) | (measured.source < 0))
        past = cls(period, earlier, recent, None, np.empty(0))
        lines = past(units.take(slice(1))).shape[1]
        if measured.flexible:
            completers = units.take(slice(n))
            last_dose = dose_columns(completers, period - 1)
            past = replace(past, expansion=PastExpansion.of(past._recent(completers), last_dose))
        z = past(units)
        gram = (z.T * shares) @ z
        expanded = np.arange(lines, len(gram))
        gram[expanded, expanded] += _RIDGE * len(expanded) * len(gram) / n**2
        return replace(past, inverse=solve_gram(gram, np.eye(len(gram))))

    def _recent(self, units: Units) -> Array:
        doses = (dose_columns(units, t).T for t in range(max(self.period - 2, 0), self.period))
        return np.vstack([*doses, units.measured.values.T[self.recent]]).T

    def __call__(self, units: Units) -> Array:
        """Return z (m, p) for some units."""
        if not self.period:
            return units.modifier_columns
        before = units.treatment.split(units.a)[: self.period]
        doses = np.vstack([np.ones(len(units)), *(member.columns(a).T for member, a in before)]).T
        blocks = [
            row_products(units.modifier_columns, doses).T,
            units.measured.values.T[self.earlier],
        ]
        if self.expansion is not None:
            blocks.append(self.expansion(self._recent(units)).T)
        return np.where(units.seen_in(self.period), np.vstack(blocks), 0).T

    def slopes(self, units: Units, shares: Array, values: Array) -> Array:
        """Regress `values` (N, k) on z, weighted by `shares` (N). Return the slopes (p, k)."""
        return np.asarray(self.inverse @ ((self(units).T * shares) @ values))

    def influence(self, units: Units, residuals: Array, derivative: Array) -> Array:
        """Return the units' influence (m, q) on θ through the slopes, for a share of 1 each.

        Unit i, with the `residuals` rᵢ (k), moves the slopes by Γ⁻¹ zᵢ rᵢᵀ, where Γ⁻¹ is `inverse`.
        `derivative` (p, k, q) is ∂θ/∂slopes.
        """
        by_column = self(units) @ (self.inverse @ derivative.reshape(len(derivative), -1))
        by_column = by_column.reshape(len(units), *derivative.shape[1:])
        return np.asarray(np.einsum("ik,ikq->iq", residuals, by_column))


def later_pasts(units: Units, shares: Array, n: int) -> Iterator[Past]:
    """Yield the past of each period after the first."""
    for period in range(1, len(units.treatment.periods)):
        yield Past.later(units, shares, n, period)


def innovations(units: Units, shares: Array, n: int, past: Past) -> tuple[Array, Array]:
    """Return a period's innovations (N, j), and their positions (j) among the measured columns.

    They have variance 1 in the first `n` units. Columns that bring nothing new there are left out.
    """
    columns = np.flatnonzero(units.measured.period == past.period)
    values = units.measured.values[:, columns]
    if not len(columns):
        return values, columns
    if past.period:  # `Phi` centres the first period's, or regresses them on the modifiers
        values = values - past(units) @ past.slopes(units, shares, values)
    spread = values[:n].std(axis=0)
    centred = np.where(spread**2 > NO_VARIANCE, values[:n] - values[:n].mean(axis=0), 0)
    kept = orthonormalize(list(centred.T), np.zeros(len(columns)))[0]
    return values[:, kept] / spread[kept], columns[kept]


def with_innovations(units: Units, blocks: list[tuple[Array, Array]]) -> Units:
    """Take the `innovations` of all periods for x."""
    measured = replace(units.measured, balanced=np.concatenate([at for _, at in blocks]))
    names = tuple(measured.scaling.names[j] for j in measured.balanced)
    scaling = Scaling(names, np.zeros(len(names)), np.ones(len(names)), len(names), ())
    x = np.vstack([values.T for values, _ in blocks]).T
    return replace(units, x=x, scaling=scaling, by_period=measured)
