"""Inverse probability of censoring weights, and the error that estimating them adds.

Row i stays uncensored with chance Gᵢ = exp(−rᵢ ∫ k dΛ), from a ridge Cox model of censoring on the
curve's columns and the confounders. Each level of a discrete treatment has its own model. k turns
Nelson and Aalen's jumps into Kaplan and Meier's, so that without confounders the risk is theirs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from e2bstats._util.arrays import Array, root_of_inverse
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.regression.cox import Cox

_RIDGE = 4.0  # a prior SD of one half for the coefficient of each whitened column
_STANDS_FOR = 0.75
_IMPOSSIBLE = 20  # a cumulative hazard, for a chance of 2e-9


@dataclass(frozen=True)
class _Level:
    """The `model` of some `rows`, with k (K) and the `times` (K) at which someone was censored."""

    rows: Array
    model: Cox
    k: Array
    times: Array

    def slots(self, time: float) -> Array:
        """Count, for each row, the censoring times before `time` at which it was at risk."""
        return np.minimum(self.model.slot, np.searchsorted(self.times, time))


@dataclass(frozen=True)
class Censoring:
    """The models of censoring up to a horizon. They serve any earlier time too."""

    levels: tuple[_Level, ...]
    time: Array
    ended: Array

    @classmethod
    def fit(cls, sample: Sample, horizon: float) -> "Censoring":
        """Model each level in which someone is censored before the `horizon`."""
        assert sample.followup is not None
        time, ended, found = sample.followup[:, 0], sample.ended, []
        distinct, position = np.unique(time, return_inverse=True)
        order = 2 * position + ~ended  # at a tie, events go first
        levels = len(sample.treatment.levels)
        for rows in [sample.a == k for k in range(levels)] or [np.ones(sample.n, bool)]:
            lost = ~ended[rows] & (time[rows] < min(horizon, time[rows].max()))
            if not lost.any():
                continue
            z = sample.x[rows] if levels else np.hstack([sample.curve, sample.x[:]])
            s = sample.s[rows]
            model = Cox.fit(order[rows], 1.0 * lost, s, _whitened(z, s), _RIDGE)
            if model is None:
                raise DataError(
                    "Censoring could not be modelled. Look for outliers in confounders."
                )
            share = model.events / model.at_risk(s)
            found.append(_Level(rows, model, -np.log1p(-share) / share, distinct[model.times // 2]))
        return cls(tuple(found), time, ended)

    def weights(self, time: float) -> Array:
        """Return 1 / Gᵢ (n) at the row's event or at `time`, and 0 if censored before both."""
        hazard, known = np.zeros(len(self.time)), self.ended | (self.time >= time)
        for level in self.levels:
            sums = level.model.accumulated(level.k[:, None])[:, 0]
            hazard[level.rows] = level.model.risk * sums[level.slots(time)]
        if not hazard[known].max(initial=0) < _IMPOSSIBLE:
            raise DataError(
                "The censoring model gives a row that stayed uncensored practically no chance of "
                "that. Look for outliers in confounders, or choose an earlier horizon."
            )
        return known * np.exp(known * hazard)

    def error(self, time: float, derivative: Array) -> Array:
        """Return each row j's influence (n, q) on θ through the models' baselines and β.

        That is Σᵢ Dᵢ · ∂log(1/Gᵢ)/∂log sⱼ, where the `derivative` D (n, q) is ∂θ/∂log(1/Gᵢ).
        """
        error = np.zeros(derivative.shape)
        for level in self.levels:
            model, k, slots = level.model, level.k[:, None], level.slots(time)
            scaled = derivative[level.rows] * model.risk[:, None]  # (m, q)
            slope = 1 / (1 - model.events / model.at_risk(model.weights))  # of -log(1 - share)
            later = model.at_risk(scaled) * (slope * (level.times < time) / model.total)[:, None]
            gaps = model.z * model.accumulated(k)[slots]
            gaps -= model.accumulated(k * model.mean)[slots]  # (m, p)
            baseline = model.weights[:, None] * model.integral(later)
            error[level.rows] = baseline + model.influence @ (gaps.T @ scaled)
        return error

    def pvalue(self) -> float:
        """Test that censoring depends on none of the columns, by Wald's test."""
        models = [level.model for level in self.levels]
        df = sum(len(model.beta) for model in models)
        return (
            float(stats.chi2.sf(sum(m.beta @ m.information @ m.beta for m in models), df))
            if df
            else 1.0
        )


def stands_for(size: Array, s: Array) -> bool:
    """Tell whether the rows whose outcome is known make up for the rest: sizes should average 1."""
    return bool(np.average(size, weights=s) >= min(_STANDS_FOR, 1 - 2 * size.std() / len(s) ** 0.5))


def _whitened(z: Array, s: Array) -> Array:
    """Make the columns orthonormal, so that the ridge owes nothing to how they were coded."""
    z = z - s @ z / s.sum()
    return np.asarray(z @ root_of_inverse((z.T * s) @ z / s.sum(), 1e-9))
