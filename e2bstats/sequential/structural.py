"""Fit a marginal structural model to weighted unit-periods, with each unit's influence."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, root_of_inverse
from e2bstats.design.family import Family
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.regression.pooled import CERTAIN, PooledFit, PooledRows
from e2bstats.sequential.chain import Chain
from e2bstats.sequential.columns import PastColumns


def rescaled(sets: RiskSets, weights: Array) -> Array:
    """Make each period's `weights` (T, N) add up to the sampling weights of those who have any."""
    totals = np.maximum(weights.sum(axis=1), 1e-300)
    return np.asarray(weights * ((weights > 0) @ sets.s / totals)[:, None])


def chain_weights(chain: Chain) -> Array:
    """Return the weights (T, N) of each period's outcomes."""
    weights = np.zeros(chain.sets.dose.shape)
    for row, period in zip(weights, chain.periods):
        row[: len(period.weights)] = np.maximum(period.weights, 1e-300 * (period.weights > 0))
    return weights


@dataclass(frozen=True)
class Structural:
    """The model of the outcome in the curve's `columns` (T, q, N), under `weights` (T, N).

    A competing event has a second one, among those who did not have the event in that period. So
    the two chances never add up to more than 1.
    """

    past: PastColumns
    columns: Array
    weights: Array
    family: Family
    causes: int

    @cached_property
    def rows(self) -> PooledRows:
        sets = self.past.sets
        period = np.repeat(np.arange(len(sets.dose)), sets.at_risk[:-1])
        return PooledRows(sets.pooled(self.columns), period, len(sets.dose))

    @cached_property
    def _responses(self) -> list[tuple[Array, Array]]:
        """For each cause, the outcome (rows) and a mark on the rows that count."""
        sets = self.past.sets
        y = sets.pooled(sets.y)
        known = sets.pooled(sets.known) > 0
        if self.causes == 1 or sets.ended is None:
            return [(y, known)]
        return [(y, known), (sets.pooled(sets.ended) - y, known & (y == 0))]

    @cached_property
    def _weights(self) -> Array:
        return self.past.sets.pooled(self.weights)

    @cached_property
    def fits(self) -> list[PooledFit | None]:
        """The fit for each cause, or None where it has no finite one."""
        return [
            self.rows.fit(self.family, y, self._weights * counts) for y, counts in self._responses
        ]

    @cached_property
    def _parts(self) -> list[tuple[PooledRows, PooledFit, Array]]:
        """Each cause's rows, fit and marks. One without a finite fit keeps just its intercepts."""
        parts = []
        for fit, (y, counts) in zip(self.fits, self._responses):
            rows = self.rows
            if fit is None:
                rows = replace(rows, columns=0 * rows.columns)
                fit = _intercepts_alone(rows, self.family, y, self._weights * counts)
            parts.append((rows, fit, counts))
        return parts

    @property
    def theta(self) -> Array:
        """θ, as `RunningCurve` lays it out."""
        return np.concatenate([np.r_[fit.slopes, fit.intercepts] for _, fit, _ in self._parts])

    def linearized(self, near: Array) -> Array:
        """Return θ with each intercept on the tangent to the link at that in a θ that is `near`.

        A resample may lack all of a period's few events. Its intercept is then infinite, and would
        swamp the bootstrap's covariance, though its mean is as near as any other's.
        """
        sets = self.past.sets
        theta = self.theta.reshape(self.causes, -1)
        for ours, theirs in zip(theta, near.reshape(self.causes, -1)):
            ours = ours[-len(sets.dose) :]
            theirs = theirs[-len(sets.dose) :]
            moves = sets.known.any(axis=1) & (np.abs(theirs) != CERTAIN)
            change = self.family.mean(ours[moves]) - self.family.mean(theirs[moves])
            ours[:] = theirs
            ours[moves] += change / self.family.slope(theirs[moves])
        return theta.ravel()

    def influence(self, chain: Chain | None) -> tuple[Array, Array]:
        """Return the units' influence (N, len(θ)) on θ, and (N, j) on the `further_scores`.

        With a `chain`, whose weights these are, both allow for its having been estimated.
        """
        sets = self.past.sets
        count = len(sets.dose)
        further = self._further
        centres = []
        slope_scores = []
        for rows, fit, counts in self._parts:
            centres.append(rows.means(rows.columns, self._weights * counts * fit.information))
            slope_scores.append((rows.columns - centres[-1][:, rows.period]) * (counts * fit.score))
        scores = np.array([counts * fit.score for _, fit, counts in self._parts])
        fixed = np.vstack([*slope_scores, further * scores[0]])
        starts = np.r_[0, np.cumsum(sets.at_risk)]
        periods = len(sets.periods)

        def values(t: int, factor: float = 1.0) -> Array:
            """The scores of the slopes, and of the intercepts from the last period back to t."""
            at = slice(starts[t], starts[t + 1])
            now = np.zeros((len(fixed) + self.causes * (periods - t), sets.at_risk[t]))
            now[: len(fixed)] = factor * fixed[:, at]
            now[-self.causes :] = factor * scores[:, at]
            return now

        if chain is None:
            totals = np.zeros((len(fixed) + self.causes * periods, len(sets.s)))
            for t in sets.periods:
                now = values(t)
                totals[: len(now), : now.shape[1]] += now * self.weights[t, : now.shape[1]]
        else:
            factors = [self.weights[t].sum() / chain.periods[t].weights.sum() for t in sets.periods]
            totals = chain.influence(lambda t: values(t, factors[t]), periods - 1)
        by_period = np.zeros((count, self.causes, len(sets.s)))
        by_period[:periods] = totals[len(fixed) :].reshape(periods, self.causes, -1)[::-1]
        width = len(self.rows.columns)
        blocks = []
        for cause, (rows, fit, counts) in enumerate(self._parts):
            information = self._weights * counts * fit.information
            slopes = np.linalg.pinv(rows.gram(information), 1e-13) @ totals[cause * width :][:width]
            levels = by_period[:, cause] / np.maximum(rows.totals(information), 1e-300)[:, None]
            blocks += [slopes, (levels - centres[cause].T @ slopes) * fit.open[:, None]]
        return sets.by_unit(np.vstack(blocks)), sets.by_unit(
            totals[self.causes * width : len(fixed)]
        )

    @property
    def further_scores(self) -> Array:
        """The scores (j) of the `_further` terms, which are near zero if the curve needs none."""
        _, fit, counts = self._parts[0]
        return np.asarray(self._further @ (self._weights * counts * fit.score))

    @cached_property
    def _further(self) -> Array:
        """Return the directions (j, rows) that the curve lacks among three kinds of terms.

        Those are the dose, the sum of the doses so far, and the dose times the period.
        """
        rows, fit, counts = self._parts[0]
        past = self.past
        doses = past.doses.values[:, : past.sets.levels - 1 if past.sets.levels else None]
        latest = past.sets.pooled(doses)
        trend = rows.period / rows.count
        terms = np.vstack(
            [latest, past.sets.pooled(doses.cumsum(axis=0)) / rows.count, latest * trend]
        )
        information = self._weights * counts * fit.information
        both = np.vstack([rows.columns, terms])
        both -= rows.means(both, information)[:, rows.period]
        gram = (both * information) @ both.T
        q = len(rows.columns)
        slopes = np.linalg.pinv(gram[:q, :q], 1e-13) @ gram[:q, q:]
        root = root_of_inverse(gram[q:, q:] - gram[q:, :q] @ slopes, 1e-8 * information.sum())
        return np.asarray(root.T @ (both[q:] - slopes.T @ both[:q]))


def _intercepts_alone(rows: PooledRows, family: Family, y: Array, weights: Array) -> PooledFit:
    """Fit each period's chance of an event, whatever the doses."""
    means = rows.means(y, weights)
    open_ = (means > 0) & (means < 1)
    intercepts = np.where(means > 0.5, CERTAIN, -CERTAIN)
    intercepts[open_] = family.model.link(means[open_])
    slope = family.slope(intercepts)
    factor = (open_ * slope / family.model.variance(means))[rows.period]
    score = factor * (y - means[rows.period])
    return PooledFit(
        np.zeros(len(rows.columns)), intercepts, open_, score, factor * slope[rows.period]
    )
