"""What is known before a period's confounders are measured, and regressions on it.

A confounder that earlier doses affect must not be balanced as it is, since that removes part of
the effect. Its *innovation*, the residual on the past, may be (Zhou and Wodtke 2020). Times any
function of the past and of the doses, an innovation has a true curve of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, root_of_inverse, row_products, solve_gram
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.confounders.expansion import Shapes
from e2bstats.design.sample.sample import Sample

LIMIT = 4.0  # SDs at which columns are held before they are bent or multiplied
_MOST_BENT = 20
_MOST_PAIRED = 10
_LEAST_ROOM = 2.0  # rows' worth of a sharp step that the smooth ones must leave
# The ridge on p bent columns among P in all is this times p·P / n. It vanishes in large tables,
# where shrinking would bias the effect, and stops small ones from fitting noise.
_RIDGE = 10.0


@dataclass(frozen=True)
class Bends:
    """Squares, cubes and steps of some numeric columns, and the products of some `pairs` (2, j).

    Each numeric column also gets a sharp step, at one of the `jumps`.
    """

    shapes: Shapes
    pairs: Array
    jumps: Array

    @classmethod
    def of(cls, z: Array, dose: Array) -> "Bends":
        """Choose among the standardized columns z (m, k) those that go most with a `dose` (m)."""
        z = z.clip(-LIMIT, LIMIT)
        dose = dose - dose.mean()
        order = np.argsort(-(np.abs(dose @ z) + np.abs(dose @ z**2)).round(6), kind="stable")
        numeric = np.sort(np.array([j for j in order if not is_binary(z[:, j])][:_MOST_BENT], int))
        pairs = np.array(list(combinations(np.sort(order[:_MOST_PAIRED]), 2)), int).reshape(-1, 2)
        shapes = Shapes.fit(z, numeric, numeric, LIMIT - 1)
        smooth = shapes(z)
        jumps = [_jump(z[:, j], smooth[:, shapes.parent == j], dose) for j in numeric]
        return cls(shapes, pairs.T, np.array(jumps))

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.shapes.parent) + self.pairs.shape[1] + len(self.jumps)

    def __call__(self, z: Array) -> Array:
        z = z.clip(-LIMIT, LIMIT)
        sharp = z.T[self.shapes.squared] > self.jumps[:, None]
        return np.vstack([self.shapes(z).T, z.T[self.pairs[0]] * z.T[self.pairs[1]], 2 * sharp]).T


def _jump(column: Array, smooth: Array, dose: Array) -> float:
    """Return the value of a column (m) at which a step adds most to its `smooth` fit of the dose.

    Doses often follow a rule, such as treating above a limit, which smooth steps only blur.
    """
    order = np.argsort(column)
    basis = np.column_stack([np.ones(len(column)), column, smooth])[order]
    basis = basis @ root_of_inverse(basis.T @ basis, 1e-6 * len(column))  # orthonormal
    residuals = dose[order] - basis @ (dose[order] @ basis)
    ordered = column[order]
    room = np.arange(1, len(column)) - np.sum(basis.cumsum(axis=0)[:-1] ** 2, axis=1)
    usable = (np.diff(ordered) > 1e-9) & (room > _LEAST_ROOM)
    gains = np.divide(residuals.cumsum()[:-1] ** 2, room, out=np.zeros(len(room)), where=usable)
    at = gains.argmax()
    return float(ordered[at : at + 2].mean()) if gains[at] > 1e-6 * dose.var() else np.inf


@dataclass(frozen=True)
class Past:
    """The columns z that predict a `period`, and the `inverse` of the target's mean of z zᵀ.

    In the first, they are just the modifiers' columns d. Later they are d times 1 and the earlier
    doses, the `earlier` confounders, and any `bends` of the `recent` ones and the last two doses.
    Rows that left before the period have zeros, and so no part in its regressions.
    """

    period: int
    earlier: Array
    recent: Array
    bends: Bends | None
    inverse: Array

    @classmethod
    def first(cls, sample: Sample) -> "Past":
        """Return the past of confounders that no dose precedes."""
        return cls(0, np.empty(0, int), np.empty(0, int), None, sample.modifier_inverse)

    @classmethod
    def of(cls, panel: Any, period: int) -> "Past":
        """Return the past of a `Panel`'s period."""
        if not period:
            return cls.first(panel)
        recent = np.flatnonzero((panel.period_of == period - 1) | (panel.source_of < 0))
        past = cls(period, np.flatnonzero(panel.period_of < period), recent, None, np.empty(0))
        lines = past(panel.take(slice(1))).shape[1]
        if panel.flexible:
            past = replace(past, bends=Bends.of(past._near(panel), panel.a[:, period - 1]))
        gram = panel.target_mean(lambda part, t: ((z := past(part)).T * t) @ z)
        bent = np.arange(lines, len(gram))
        gram[bent, bent] += _RIDGE * len(bent) * len(gram) / panel.n**2
        return replace(past, inverse=solve_gram(gram, np.eye(len(gram))))

    def _doses(self, part: Any, start: int) -> list[Array]:
        each = part.treatment.split(part.a)[max(start, 0) : self.period]
        return [one.columns(a).T for one, a in each]

    def _near(self, part: Any) -> Array:
        return np.vstack([*self._doses(part, self.period - 2), part.measured.T[self.recent]]).T

    def __call__(self, part: Any) -> Array:
        """Return z (m, p) for some rows."""
        if not self.period:
            return np.asarray(part.modifier_columns)
        doses = np.vstack([np.ones(part.n), *self._doses(part, 0)]).T
        blocks = [row_products(part.modifier_columns, doses).T, part.measured.T[self.earlier]]
        blocks += [] if self.bends is None else [self.bends(self._near(part)).T]
        return np.asarray(np.vstack(blocks) * (part.seen > self.period)).T

    def slopes(self, sample: Sample, values: Callable[[Any], Array]) -> Array:
        """Regress the `values` (m, k) of the target's rows on z, and return the slopes (p, k)."""
        return self.inverse @ sample.target_mean(lambda part, t: (self(part).T * t) @ values(part))
