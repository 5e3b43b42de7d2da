"""Survival with no model over time: one less the cumulative incidence F, at each time on its own.

A Cox fit's levels get the weighted estimate of Aalen and Johansen, which without competing events
is Kaplan and Meier's. Otherwise F is the doubly robust risk by that time, as for a horizon.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError
from e2bstats.estimands.averages import predictor, with_theta
from e2bstats.estimands.delta import over_copies
from e2bstats.estimands.doses import keyed
from e2bstats.estimands.survival import (
    never_rising,
    pointwise,
    upper_hazard,
    with_estimated_weights,
    within_followup,
)
from e2bstats.fitting.fit import Fit, Group
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.kinds import Risk
from e2bstats.regression.product_limit import followed_to, product_limit
from e2bstats.regression.weighted import Regression
from e2bstats.variance.influence import Influence, covariance
from e2bstats.variance.stages import CensoringModels, complete
from e2bstats.weighting.weights import effective_size

_TIMES_AT_ONCE = 8  # only bounds the memory
# Effective rows that must remain to stand for those censored. A judgement: fewer would give later
# times an estimate, but one that rests on a handful of rows.
FEW_FOLLOWED = 10
_NO_RISK = 1e-7  # stands for 0 in a logistic fit, which needs a step for each factor of e

_Risks = tuple[Array, Array]  # F (times, doses), and its influence values (n, times, doses)


def _by_product_limit(group: Group, doses: Array, times: Array) -> _Risks:
    sample = group.sample
    values = np.empty((len(times), len(doses)))
    influence = np.zeros((sample.n, *values.shape))
    for k, level in enumerate(doses):
        rows = np.flatnonzero(sample.a == level)
        level_sample = sample.take(rows)
        weights = group.weighting.weights[rows]
        values[:, k], slopes = product_limit(level_sample, weights, times)
        influence[rows, :, k] = weights[:, None] * slopes
        if (
            level_sample.entry is not None
        ):  # a curve that reaches 0 says nothing of those who enter later
            values[(values[:, k] > 1 - 1e-12) & _refilled(level_sample), k] = np.nan
    return values, influence


def _refilled(sample: Sample) -> bool:
    """Tell whether some rows enter after all those at risk had an event."""
    assert sample.followup is not None and sample.entry is not None
    times, counts = np.unique(sample.followup[sample.ended, 0], return_counts=True)
    return bool(np.any((rows_at_risk(sample, times) == counts) & (times <= sample.entry.max())))


@dataclass(frozen=True)
class _Robust:
    """One subgroup's doubly robust risks. The models of follow-up are fitted once."""

    fit: Fit
    group: Group

    @cached_property
    def _throughout(self) -> Censoring:
        return Censoring(self.group.sample, np.inf)

    @cached_property
    def _to_horizon(self) -> Censoring:
        assert isinstance(self.fit.kind, Risk)
        return self.fit.kind.censoring(self.group.sample)

    def __call__(self, doses: Array, times: Array) -> tuple[_Risks, Influence]:
        """Return the estimates, and the models' error. A horizon must not part the `times`."""
        early = times.max() <= horizon_of(self.fit)
        censoring = self._to_horizon if early else self._throughout
        values, averaging = np.zeros((2, len(times), len(doses)))
        influence, operators = np.zeros((2, len(times), self.group.sample.n, len(doses)))
        for j, time in enumerate(times):
            if (y := censoring.outcome(time)).any():
                values[j], influence[j], operators[j], averaging[j] = self._risks(doses, y)
            if not early:  # the fit has checked the times up to its horizon
                values[j, self._too_late(doses, time)] = np.nan
        by_outcome = np.hstack([*operators])  # (n, times · doses)
        averaged = Influence(
            np.zeros(by_outcome.shape), np.diag(averaging.ravel()), None, by_outcome
        )
        added = complete(averaged, [CensoringModels(censoring, times)])
        return (values, influence.transpose(1, 0, 2)), added

    def _too_late(self, doses: Array, time: float) -> Array:
        """Mark the doses for which too few are still followed to stand for those censored."""
        sample = self.group.sample
        assert sample.followup is not None
        followed = sample.s * (sample.followup[:, 0] >= time)
        lost = (followed == 0) & ~sample.ended

        failing = [
            lost[rows].any()
            and (not followed[rows].any() or effective_size(followed[rows]) < FEW_FOLLOWED)
            for rows in map(sample.at_levels, doses)
        ]
        # Without confounders a level's estimate is Kaplan and Meier's, which holds to the end.
        return np.array(failing) & self._throughout.has_columns

    def _risks(self, doses: Array, y: Array) -> tuple[Array, Array, Array, Array | float]:
        """Return F (doses), ∂F/∂log w and ∂F/∂y (n, doses), and the variance of any averaging."""
        sample = self.group.sample
        weights = self.group.weighting.weights
        regression = self.fit.regression
        if sample.treatment.discrete and doses.ndim == 1:
            shares = weights[:, None] * (sample.a[:, None] == doses)
            shares /= shares.sum(axis=0)
            risks = y @ shares
            return risks, shares * (y[:, None] - risks), shares, 0.0
        family = regression.family if regression.kind.bounded else Family.of("binomial")
        try:
            curve = _risk_curve(Regression(family, regression.smoother), sample, y, weights)
        except DataError:  # too few events so far for this curve
            nothing = np.zeros((sample.n, len(doses)))
            return np.full(len(doses), np.nan), nothing, nothing, 0.0
        plain = replace(self.fit, regression=Regression(family, regression.smoother))
        eta, slopes = predictor(doses, with_theta(plain, curve.theta, self.group))
        gradient, others = np.split(slopes.T * family.slope(eta), [len(curve.theta)])
        added = np.sum(others**2, axis=0)
        risks = family.mean(eta)
        varies = np.minimum(np.abs(risks), np.abs(1 - risks)) > 2 * _NO_RISK
        gradient *= varies
        risks = np.where(varies, risks, risks.round())
        return risks, curve.influence @ gradient, curve.operator @ gradient, added


def _risk_curve(regression: Regression, sample: Sample, y: Array, weights: Array) -> Coefficients:
    """Fit the risks y (n). A level or cell in which nobody, or everybody, has an event is allowed.

    Its logit is infinite, but its risk and the others' have limits, which `_NO_RISK` comes near.
    """
    with suppress(DataError):
        return regression.fit(replace(sample, y=y, size=None), weights)
    held = y.copy()
    for rows in (sample.arms | sample.cells).values():
        if not _NO_RISK < (risk := np.average(y[rows], weights=weights[rows])) < 1 - _NO_RISK:
            held[rows] = np.clip(risk, _NO_RISK, 1 - _NO_RISK)
    return regression.fit(replace(sample, y=held, size=None), weights)


def horizon_of(fit: Fit) -> float:
    """Return the fit's horizon, or −1 if it has none."""
    kind = fit.kind
    return kind.horizon if isinstance(kind, Risk) else -1.0


def uses_product_limit(fit: Fit, doses: Array) -> bool:
    """Tell whether the curves are Kaplan and Meier's, and so take censoring as independent."""
    return fit.kind.cox and fit.treatment.discrete and doses.ndim == 1


def _batches(times: Array, horizon: float) -> Iterator[Array]:
    """Yield the positions of a few times at once, all on one side of the `horizon`."""
    for side in (times <= horizon, times > horizon):
        positions = np.flatnonzero(side)
        for start in range(0, len(positions), _TIMES_AT_ONCE):
            yield positions[start : start + _TIMES_AT_ONCE]


def incidences(times: Array, doses: Array, fit: Fit) -> tuple[Array, Array]:
    """Return F and its covariances, as `pointwise` takes them. It is NaN beyond follow-up."""
    values = np.empty((len(fit.groups), len(times), len(doses)))
    covariances = np.empty((*values.shape, len(doses)))
    for k, group in enumerate(fit.groups):
        sample = group.sample
        robust = _Robust(fit, group)
        for at in _batches(times, horizon_of(fit)):
            model_error = None
            if uses_product_limit(fit, doses):
                values[k, at], by_row = _by_product_limit(group, doses, times[at])
            else:
                (values[k, at], by_row), model_error = robust(doses, times[at])
            _, influence = with_estimated_weights(fit, group, by_row.reshape(sample.n, -1))
            if model_error is not None:
                influence = influence.plus(model_error)
            joint = covariance([(sample, influence)]).reshape(2 * (len(at), len(doses)))
            covariances[k, at] = np.einsum("tdte->tde", joint)
        ends = np.array([followed_to(sample, rows) for rows in map(sample.at_levels, doses)])
        values[k][times[:, None] > ends] = np.nan
    return values, covariances


def rows_at_risk(sample: Sample, times: Array, rows: Rows = ALL) -> Array:
    """Count those of the `rows` that have entered before each time, and not yet left."""
    assert sample.followup is not None
    exits = np.sort(sample.followup[rows, 0])
    entered = np.full(len(times), len(exits))
    if sample.entry is not None:
        entered = np.searchsorted(np.sort(sample.entry[rows]), np.maximum(times, 1e-300))
    return np.asarray(entered - np.searchsorted(exits, times))


def at_risk(fit: Fit, times: Array, doses: Array) -> Array:
    """Count the rows (groups, doses, times) still at risk: of those levels, and of any dose."""
    counts = np.zeros((len(fit.groups), len(doses), len(times)))
    for copy in fit.each:
        for k, group in enumerate(copy.groups):
            sample = group.sample
            counts[k] += [rows_at_risk(sample, times, sample.at_levels(dose)) for dose in doses]
    return np.rint(counts / len(fit.each)).astype(int)


def incidence_table(fit: Fit, given: Array, doses: Array, alpha: float) -> pd.DataFrame:
    """Return 1 − F, with pointwise limits built on the log(−log) scale, and the rows at risk."""
    times = within_followup(fit, given)
    incidence = over_copies(fit, lambda copy: pointwise(copy, *incidences(times, doses, copy)))
    table = incidence.table(alpha).drop(columns=["statistic", "pvalue"])
    survival = np.where(np.abs(1 - incidence.values) < 1e-12, 0, 1 - incidence.values)
    inside = (survival > 0) & (survival < 1)
    critical = np.nan_to_num(incidence.critical(alpha))
    se = np.where(incidence.se < 1e-12, 0, incidence.se)
    hazard = -np.log(np.where(inside, survival, np.nan))
    relative_se = se / (survival * hazard)
    low = hazard * np.exp(-critical * relative_se)
    high = upper_hazard(hazard, relative_se, critical)
    if uses_product_limit(fit, doses) and not fit.copies:  # its events are whole ones, as in R
        high = hazard * np.exp(critical * relative_se)
    table["estimate"] = survival
    table["lower"] = np.where(inside, np.exp(-high), survival - critical * se)
    table["upper"] = np.where(inside, np.exp(-low), survival + critical * se)
    table = never_rising(table, times, horizon_of(fit))
    table.insert(0, "time", np.resize(given, len(table)))
    table["at_risk"] = at_risk(fit, times, doses).ravel()
    return keyed(fit, table, dose=np.repeat(doses, len(times), axis=0))
