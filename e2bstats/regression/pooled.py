"""A generalized linear model of all unit-periods, with an intercept for each period.

Its score equation is that of `glm.py`. The intercepts are absorbed, so no dummies are built.
"""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.family import Family
from e2bstats.regression.glm import irls

# Stands for an infinite intercept, as in a period without events. Its mean is 0 or 1 to rounding.
CERTAIN = 36.0
_SEPARATED = 1e-9  # of the information at the start, under which a slope is running off to infinity


@dataclass(frozen=True)
class PooledFit:
    """The `slopes` (q) and `intercepts` (T), and each row's unweighted `score` and `information`.

    Periods that are not `open` have no outcomes, or all the same, and no part in the slopes.
    """

    slopes: Array
    intercepts: Array
    open: Array
    score: Array
    information: Array


@dataclass(frozen=True)
class PooledRows:
    """Rows with some `columns` (q, rows), in order of their `period` (rows) among `count`."""

    columns: Array
    period: Array
    count: int

    def totals(self, values: Array) -> Array:
        """Sum `values` (..., rows) within each period (..., T)."""
        starts = np.searchsorted(self.period, np.arange(self.period[-1] + 1))
        sums = np.zeros((*values.shape[:-1], self.count))
        sums[..., : len(starts)] = np.add.reduceat(values, starts, axis=-1)
        return sums

    def means(self, values: Array, weights: Array) -> Array:
        """Return each period's weighted means (..., T), or 0 where it has no weight."""
        return self.totals(values * weights) / np.maximum(self.totals(weights), 1e-300)

    def fit(self, family: Family, y: Array, weights: Array) -> PooledFit | None:
        """Solve the weighted score equations by Fisher scoring; None if no solution is finite."""
        means = self.means(y, weights)
        certain = (family.model.variance(means) < 1e-12) & (family.name != "Gaussian")
        open_ = (self.totals(weights) > 0) & ~certain
        if not open_.any():
            return None
        weights = weights * open_[self.period]
        start = np.where(open_, family.model.link(np.where(open_, means, means[open_][0])), 0)
        start[~open_] = start[open_][0]

        def unweighted(eta: Array) -> Array:
            """Return the score and the information (2, rows)."""

            def block(rows: slice) -> Array:
                mean = family.mean(eta[rows])
                if not family.allows(mean):
                    return np.full((len(mean), 2), np.nan)
                slope = family.slope(eta[rows])
                factor = slope / np.maximum(family.model.variance(mean), 1e-300)
                return np.array([factor * (y[rows] - mean), factor * slope]).T

            return fill_blocks(np.empty((2, len(y))).T, 8, block).T

        def derivatives(eta: Array) -> tuple[Array, Array]:
            score, information = unweighted(eta)
            return weights * score, weights * information

        def solved(totals: Array, information: Array) -> tuple[Array, Array]:
            """Regress `totals` / `information` on the columns and periods."""
            centres = self.means(self.columns, information)
            centred = self.columns - centres[:, self.period]
            slopes = np.linalg.pinv((centred * information) @ centred.T, 1e-13) @ (centred @ totals)
            levels = self.totals(totals) / np.maximum(self.totals(information), 1e-300)
            return slopes, levels - slopes @ centres

        def step(_: Array, score: Array, information: Array) -> Array:
            slopes, intercepts = solved(score, information)
            return np.asarray(slopes @ self.columns + intercepts[self.period])

        score, information = derivatives(start[self.period])
        at_start = np.trace(self.gram(information))
        bound = 1e-18 * np.sum(score**2 / np.maximum(information, 1e-300))
        eta, converged = irls(derivatives, step, start[self.period], lambda _: bound, steps=100)
        score, information = unweighted(eta)
        information = information * open_[self.period]
        if (
            not converged
            or np.linalg.eigvalsh(self.gram(weights * information))[0] < _SEPARATED * at_start
        ):
            return None
        slopes, intercepts = solved(weights * information * eta, weights * information)
        intercepts = np.where(open_, intercepts, np.where(means > 0.5, CERTAIN, -CERTAIN))
        return PooledFit(slopes, intercepts, open_, score * open_[self.period], information)

    def gram(self, information: Array) -> Array:
        """Return the information (q, q) about the slopes, once the intercepts are allowed for."""
        centred = self.columns - self.means(self.columns, information)[:, self.period]
        return np.asarray((centred * information) @ centred.T)
