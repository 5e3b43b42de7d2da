"""Survival with no model over time: one less the cumulative incidence F, at each time on its own.

A Cox fit's levels get the weighted estimate of Aalen and Johansen, which without competing events
is Kaplan and Meier's. Otherwise F is the risk by that time under censoring weights, as for a
horizon.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, quantiles
from e2bstats.design.family import Family
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.estimands.delta import Estimated, over_copies
from e2bstats.estimands.doses import keyed, rows_at
from e2bstats.estimands.survival import balanced, within_followup
from e2bstats.fitting.fit import Fit, Group
from e2bstats.regression.censoring import Censoring, stands_for
from e2bstats.regression.cox import Cox
from e2bstats.regression.kinds import Risk
from e2bstats.regression.weighted import Regression
from e2bstats.variance.influence import covariance
from e2bstats.weighting.method import effective_size

_TIMES_AT_ONCE = 8
_FEW_FOLLOWED = 10  # effective rows

Estimates = tuple[Array, Array]  # F (doses, times), and its influence values (n, doses, times)


def product_limit(sample: Sample, weights: Array, times: Array) -> tuple[Array, Array]:
    """Return F (times) and ∂F/∂log wⱼ (n, times), with the symbols of `regression/cox.py`.

    F(t) = ∫ P(u−) dΛ₁, where P = Π (1 − dΛ) is the share free of all causes. Row j's derivative is
    wⱼ ∫ [P(u−) dM₁ⱼ − (F(t) − F(u)) / (1 − dΛ) dMⱼ] / S(u).
    """
    assert sample.followup is not None
    time, event = sample.followup.T
    nothing = np.empty((sample.n, 0))
    if (every := Cox.fit(time, 1.0 * sample.ended, weights, nothing, entry=sample.entry)) is None:
        return np.zeros(len(times)), np.zeros((sample.n, len(times)))
    own = replace(every, event=event * (weights > 0))
    remaining = np.where(every.jumps < 1 - 1e-12, 1 - every.jumps, 0)
    before = np.r_[1, np.cumprod(remaining)[:-1]]
    incidence = np.r_[0, np.cumsum(before * own.jumps)]
    at = incidence[np.searchsorted(every.times, times, "right")]
    until = (every.times[:, None] <= times) / every.total[:, None]  # (K, times)
    later = (at - incidence[1:, None]) / np.where(remaining > 0, remaining, np.inf)[:, None]
    moved = own.integral(until * before[:, None]) - every.integral(until * later)
    return at, weights[:, None] * moved


def _by_product_limit(group: Group, doses: Array, times: Array) -> Estimates:
    sample = group.sample
    values, influence = (
        np.empty((len(doses), len(times))),
        np.zeros((sample.n, len(doses), len(times))),
    )
    for k, level in enumerate(doses):
        rows = np.flatnonzero(sample.a == level)
        values[k], influence[rows, k] = product_limit(
            sample.take(rows), group.weighting.weights[rows], times
        )
    return values, influence


@dataclass(frozen=True)
class _Weighted:
    """One subgroup's risks under censoring weights. Each censoring model is fitted once."""

    fit: Fit
    group: Group

    @cached_property
    def _throughout(self) -> Censoring:
        return Censoring.fit(self.group.sample, np.inf)

    @cached_property
    def _to_horizon(self) -> Censoring:
        kind, sample = self.fit.regression.kind, self.group.sample
        assert isinstance(kind, Risk)
        return sample.censoring or Censoring.fit(sample, kind.horizon)

    def __call__(self, doses: Array, times: Array) -> tuple[Array, Array, Array]:
        """Return F, its influence through the balancing weights, and that through censoring."""
        sample, kind = self.group.sample, self.fit.regression.kind
        assert sample.followup is not None
        values = np.zeros((len(doses), len(times)))
        influence, added = np.zeros((2, sample.n, *values.shape))
        for j, time in enumerate(times):
            if (happened := sample.followup[:, 1] * (sample.followup[:, 0] <= time)).any():
                early = isinstance(kind, Risk) and time <= kind.horizon
                censoring = self._to_horizon if early else self._throughout
                size = censoring.weights(time)
                values[:, j], influence[..., j] = self._risks(doses, happened, size)
                if not early:  # the fit has checked the times up to its horizon
                    values[self._too_late(doses, time, size), j] = np.nan
                added[..., j] = censoring.error(time, influence[..., j])
        return values, influence, added

    def _too_late(self, doses: Array, time: float, size: Array) -> Array:
        """Mark the doses for which those still followed cannot stand for those censored."""
        sample, strata = self.group.sample, dose_strata(self.group.sample)
        assert sample.followup is not None
        followed = size * sample.s * (sample.followup[:, 0] >= time)

        def fails(rows: Array, parts: list[Array]) -> bool:
            few = not followed[rows].any() or effective_size(followed[rows]) < _FEW_FOLLOWED
            short = not all(stands_for(size[part], sample.s[part]) for part in parts)
            return bool((size[rows] == 0).any()) and (few or short)

        if not sample.treatment.levels:
            parts = [strata == k for k in np.unique(strata)]
            return np.full(len(doses), fails(np.ones(sample.n, bool), parts))
        # Without confounders a level's estimate is Kaplan and Meier's, which holds to the end.
        return np.array(
            [bool(sample.scaling.names) and fails(strata == k, [strata == k]) for k in doses]
        )

    def _risks(self, doses: Array, happened: Array, size: Array) -> tuple[Array, Array]:
        sample, weights, regression = (
            self.group.sample,
            self.group.weighting.weights,
            self.fit.regression,
        )
        if sample.treatment.levels:
            shares = (weights * size)[:, None] * (sample.a[:, None] == doses)
            shares /= np.maximum(shares.sum(axis=0), 1e-300)
            risks = happened @ shares
            return risks, shares * (happened[:, None] - risks)
        family = regression.family if regression.kind.bounded else Family.of("binomial")
        try:
            own = replace(sample, y=happened * size, size=size)
            curve = Regression(family, regression.smoother).fit(own, weights)
        except DataError:  # too few events so far for this curve
            return np.full(len(doses), np.nan), np.zeros((sample.n, len(doses)))
        rows = rows_at(replace(self.fit, regression=regression.ordinary), doses)
        eta = rows @ curve.theta
        return family.mean(eta), curve.influence @ (rows.T * family.slope(eta))


def dose_strata(sample: Sample) -> Array:
    """Return each row's level, or its quartile of the dose."""
    if sample.treatment.levels:
        return sample.a
    return np.searchsorted(quantiles(sample.a, [0.25, 0.5, 0.75]), sample.a)


def uses_product_limit(fit: Fit) -> bool:
    """Tell whether the curves are Kaplan and Meier's, and so take censoring as independent."""
    return fit.regression.kind.cox and bool(fit.design.curve.levels)


def _incidence(times: Array, doses: Array, fit: Fit) -> Estimated:
    values, variances = np.empty((2, len(fit.groups), len(doses), len(times)))
    for k, group in enumerate(fit.groups):
        sample, weighted = group.sample, _Weighted(fit, group)
        for at in np.array_split(np.arange(len(times)), (len(times) - 1) // _TIMES_AT_ONCE + 1):
            if uses_product_limit(fit):
                values[k][:, at], own = _by_product_limit(group, doses, times[at])
                added = np.zeros(own.shape)
            else:
                values[k][:, at], own, added = weighted(doses, times[at])
            influence = balanced(fit, group, own.reshape(sample.n, -1))[1]
            influence = replace(influence, values=influence.values + added.reshape(sample.n, -1))
            variance = covariance([(sample, influence)], fit.estimate.clusters).diagonal()
            variances[k][:, at] = variance.reshape(len(doses), -1)
        for j, level in enumerate(doses if sample.treatment.levels else ()):
            values[k, j, times > followed_to(sample, level)] = np.nan
    se = np.sqrt(np.where(np.isnan(values), np.nan, variances)).ravel()
    df = None if fit.group_df is None else fit.group_df.repeat(len(doses) * len(times))
    return Estimated(values.ravel(), se, se[:, None], df)


def followed_to(sample: Sample, level: float) -> float:
    """Return a level's last time, or infinity if nobody was left to follow after it."""
    assert sample.followup is not None
    time = np.where(sample.a == level, sample.followup[:, 0], -np.inf)
    return np.inf if sample.ended[time == time.max()].all() else float(time.max())


def at_risk(fit: Fit, times: Array, doses: Array) -> Array:
    """Count the rows (groups, doses, times) still at risk: of that level, or else of all doses."""
    counts = np.zeros((len(fit.groups), len(doses), len(times)))
    for k, sample in ((k, g.sample) for one in fit.each for k, g in enumerate(one.groups)):
        assert sample.followup is not None
        for j, dose in enumerate(doses):
            rows = sample.a == dose if sample.treatment.levels else ALL
            exits = np.sort(sample.followup[rows, 0])
            entered = np.full(len(times), len(exits))
            if sample.entry is not None:
                entered = np.searchsorted(np.sort(sample.entry[rows]), np.maximum(times, 1e-300))
            counts[k, j] += entered - np.searchsorted(exits, times)
    return np.rint(counts / len(fit.each)).astype(int)


def incidence_table(fit: Fit, given: Array, doses: Array, alpha: float) -> pd.DataFrame:
    """Return 1 − F, with pointwise limits built on the log(−log) scale, and the rows at risk."""
    times = within_followup(fit, given)
    found = over_copies(fit, partial(_incidence, times, doses))
    table = found.table(alpha).drop(columns=["statistic", "pvalue"])
    free = np.where(np.abs(1 - found.values) < 1e-12, 0, 1 - found.values)
    inside, margin = (free > 0) & (free < 1), np.nan_to_num(found.critical(alpha)) * found.se
    margin[margin < 1e-12] = 0
    stretch = np.exp(margin / np.where(inside, -free * np.log(free), np.inf))
    table["estimate"] = free
    table["lower"] = np.where(inside, free**stretch, free - margin)
    table["upper"] = np.where(inside, free ** (1 / stretch), free + margin)
    table.insert(0, "time", np.resize(given, len(table)))
    table["at_risk"] = at_risk(fit, times, doses).ravel()
    return keyed(fit, table, dose=np.repeat(doses, len(times)))
