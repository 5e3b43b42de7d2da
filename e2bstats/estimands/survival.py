"""What a Cox fit gives besides hazard ratios: survival curves, and a check of proportionality.

The symbols are those of `regression/cox.py`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from e2bstats._util.arrays import Array, row_products
from e2bstats._util.numbers import snapped, written
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, listing, shown
from e2bstats.estimands.averages import group_average
from e2bstats.estimands.delta import Quantities, over_copies
from e2bstats.estimands.doses import as_points, keyed
from e2bstats.fitting.fit import Fit, Group
from e2bstats.regression.cox import Cox
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.kinds import Hazard
from e2bstats.variance.influence import Influence, covariance, stacked
from e2bstats.variance.stages import complete, estimated_stages

_TIMES_AT_ONCE = 16  # only bounds the memory
_LEAST_WIDTH = 1e-6  # of an interval; before the first event it is 0
_PINNED = _LEAST_WIDTH**-4  # a precision far above any other, so that its value cannot move
_NO_HAZARD = 1e-300  # stands for 0 before the first event, so that its logarithm is finite


def check_cox(fit: Fit, what: str) -> None:
    """Refuse any other fit."""
    if not fit.kind.cox:
        raise E2BError(f"{what} needs a Cox fit: Surv(time, event) ~ ..., with no horizon.")


def has_competing(fit: Fit) -> bool:
    """Tell whether some rows ended in another cause."""
    return any(group.sample.competing is not None for copy in fit.each for group in copy.groups)


def check_survival(fit: Fit, what: str, proportional: bool, doses: Array | None = None) -> None:
    """Refuse a fit that cannot give this kind of survival curve."""
    if not isinstance(proportional, bool | np.bool_):
        raise E2BError(f"proportional must be True or False, not {shown(proportional)}.")
    if fit.design.outcome_form != "Surv":
        raise E2BError(f"{what} needs a Cox fit, or one with a horizon: Surv(time, event) ~ ...")
    if proportional and not fit.kind.cox:
        raise E2BError(f"{what} needs a Cox fit for proportional hazards. Pass proportional=False.")
    if proportional and has_competing(fit):
        raise E2BError(
            "With competing events, one cause's hazard does not say how many have the event. Pass "
            "proportional=False, for one less the cumulative incidence."
        )
    late = any(group.sample.entry is not None for copy in fit.each for group in copy.groups)
    if (
        late
        and not proportional
        and (fit.treatment.members or (doses is not None and doses.ndim > 1))
    ):
        raise E2BError(
            "With late entry, survival without proportional hazards is Kaplan and Meier's, which "
            "needs the levels of one treatment. Use by= for a modifier, or combine the levels."
        )
    if late and not proportional and not fit.treatment.discrete:
        raise E2BError(
            "With late entry, survival without proportional hazards is Kaplan and Meier's, which "
            f"needs levels. Cut {shown(fit.design.curve.name)} into some, with cut()."
        )


def _times(fit: Fit) -> list[Array]:
    samples = (group.sample for copy in fit.each for group in copy.groups)
    return [sample.followup[:, 0] for sample in samples if sample.followup is not None]


def followed_until(fit: Fit) -> float:
    """Return the longest time that every subgroup reaches."""
    return float(min(times.max() for times in _times(fit)))


def _model(fit: Fit, group: Group) -> Cox:
    assert isinstance(fit.kind, Hazard)
    model = fit.kind.model(group.sample, group.weighting.weights)
    assert model is not None
    return model


def with_estimated_weights(fit: Fit, group: Group, values: Array) -> tuple[Sample, Influence]:
    """Allow for the estimated weights in influence `values` (n, m), if the fit's errors do."""
    sample = group.sample
    weighting = group.weighting
    if weighting.dual is None or fit.estimate.vcov == "fixed":
        return sample, Influence(values)
    curve = Coefficients(np.empty(0), values, values, np.empty(0))
    influence = stacked(sample, weighting, weighting.dual, fit.regression, curve, False)
    return sample, complete(influence, estimated_stages(sample))


def _at_doses(
    fit: Fit, group: Group, model: Cox, baseline: Array, doses: Array
) -> tuple[Array, Array, Array | float, Array | float]:
    """Return log(−log S) (doses, times), which moves by f·(δlog Λ + cᵀδβ), then c and f.

    Where S is a mean over variables that were left out, the variance of that mean comes last.
    """
    curve = fit.design.curve
    if not curve.joint:
        c = curve.rows(doses)[:, 1:]
        return np.log(baseline) + (c @ model.beta)[:, None], c[:, :, None], 1.0, 0.0

    def risks(points: Array) -> tuple[Array, Array]:
        c = curve.rows(points)  # its first column is 1
        hazards = np.exp(c[:, 1:] @ model.beta)[:, None] * baseline
        return -np.expm1(-hazards), row_products(c, np.exp(-hazards) * hazards)

    risk, slopes, influence = group_average(group.sample, as_points(fit, doses), risks)
    risk = np.minimum(risk, 1 - 1e-15)
    slopes = slopes.reshape(len(doses), -1, len(baseline))
    hazard = -np.log1p(-risk)
    level = np.maximum(slopes[:, :1], 1e-320)
    unit = (1 - risk) * hazard
    sampling = influence.sampling(group.sample)
    mean_variance = group.sample.sampling.factor * sampling.variances(
        influence.values / unit.ravel()
    )
    return (
        np.log(hazard),
        slopes[:, 1:] / level,
        level[:, 0] / unit,
        mean_variance.reshape(unit.shape),
    )


def pointwise(fit: Fit, values: Array, covariances: Array) -> Quantities:
    """Flatten `values` (subgroups, times, doses) by subgroup, dose and time, with their errors.

    `covariances` (subgroups, times, doses, doses) are those between doses, and are not kept.
    """
    variances = np.where(np.isnan(values), np.nan, np.einsum("gtdd->gtd", covariances))
    se = np.sqrt(np.maximum(variances, 0)).transpose(0, 2, 1).ravel()
    df = None if fit.group_df is None else fit.group_df.repeat(values[0].size)
    return Quantities(values.transpose(0, 2, 1).ravel(), se, se[:, None], df)


def log_hazards(times: Array, doses: Array, fit: Fit) -> tuple[Array, Array]:
    """Return log Λ(t) + c(a)ᵀβ and its covariances, as `pointwise` takes them.

    The baseline's error is split into the part that moves with β, which takes the fit's own
    covariance V, and the rest, which takes the sandwich.
    """
    p = len(fit.design.curve.names) - 1
    values = np.empty((len(fit.groups), len(times), len(doses)))
    covariances = np.empty((*values.shape, len(doses)))
    for k, group in enumerate(fit.groups):
        model = _model(fit, group)
        beta_columns = slice(k * (p + 1) + 1, (k + 1) * (p + 1))
        v = fit.estimate.covariance[beta_columns, beta_columns]
        slots = np.searchsorted(model.times, times, "right")
        sums = model.accumulated(np.column_stack([np.ones(len(model.times)), model.mean]))[slots]
        baseline = np.maximum(sums[:, 0], _NO_HAZARD)
        for at in np.array_split(np.arange(len(times)), len(times) // _TIMES_AT_ONCE + 1):
            until = (model.times[:, None] <= times[at]) / model.total[:, None]  # (K, times)
            # The rows' influence (n, times) on log Λ: with β held fixed, and then through β.
            direct = model.weights[:, None] * model.integral(until)
            on_baseline = (direct - model.influence @ sums[at, 1:].T) / baseline[at]
            joint = covariance(
                [with_estimated_weights(fit, group, np.hstack([model.influence, on_baseline]))]
            )
            slopes = np.linalg.lstsq(joint[:p, :p], joint[:p, p:], rcond=None)[0]  # (p, times)
            rest = np.diag(joint)[p:] - np.sum(slopes * joint[:p, p:], axis=0)
            found, c, factor, mean_variance = _at_doses(fit, group, model, baseline[at], doses)
            values[k, at] = found.T
            factor = np.broadcast_to(factor, found.shape)
            explained = np.einsum("dpt,pq,eqt->tde", c + slopes, v, c + slopes)
            scaled = np.einsum("dt,tde,et->tde", factor, rest[:, None, None] + explained, factor)
            averaging = np.broadcast_to(mean_variance, found.shape).T[:, None] * np.eye(len(doses))
            covariances[k, at] = scaled + averaging
    return values, covariances


def within_followup(fit: Fit, times: Array) -> Array:
    """Return the times, free of rounding, or refuse those that the data does not reach."""
    last = followed_until(fit)
    times = snapped(times, np.concatenate(_times(fit)))
    if (bad := ~((times >= 0) & (times <= last))).any():
        raise E2BError(
            f"Times must lie within follow-up, from 0 to {written(last, 10)} in "
            f"{shown(fit.design.outcome_unit)}; got {listing(written(t) for t in times[bad])}."
        )
    return times


def never_rising(table: pd.DataFrame, times: Array, horizon: float | None = None) -> pd.DataFrame:
    """Project each curve over the `times`, and its limits, on those that fall from 1 to 0.

    The table has a row for each time of each curve in turn. The projection is an isotonic
    regression, as in Westling, van der Laan and Carone (2020), and leaves `se` as it is. Times
    count by their intervals' precision, so that one with hardly any information cannot spoil its
    neighbours. The values at any `horizon` are the fit's own, and are only held within 0 and 1.
    """
    columns = ["estimate", "lower", "upper"]
    order = np.argsort(times)
    curves = table[columns].to_numpy(copy=True).reshape(-1, len(times), 3)
    for curve in curves:  # a view, which is changed in place
        known = order[np.isfinite(curve[order]).all(axis=1)]
        if not (np.diff(curve[known], axis=0) > 0).any():
            continue
        _, lower, upper = curve[known].T
        precision = 1 / np.maximum(upper - lower, _LEAST_WIDTH) ** 2
        precision[times[known] == horizon] = _PINNED
        for column in curve.T:
            falling = isotonic_regression(column[known], weights=precision, increasing=False)
            column[known] = falling.x
    return table.assign(**dict(zip(columns, curves.reshape(-1, 3).clip(0, 1).T)))


def upper_hazard(hazard: Array, relative_se: Array, critical: Array) -> Array:
    """Return the upper limit of a cumulative hazard that may rest on less than one event.

    It is H·exp(z·se / H) up to a relative error of 1, which is one event's. Beyond that the log
    scale would explode, so the limit stays at one event's number of standard errors, exp(z) − 1.
    """
    one_event = 1 + np.expm1(critical) * relative_se
    usual = np.exp(critical * np.minimum(relative_se, 1))
    return np.asarray(hazard * np.where(relative_se > 1, one_event, usual))


def _linear_where_empty(by_copy: list[Quantities], empty: Array) -> Iterator[Quantities]:
    """Make log hazards fit to pool where some copies have had no event yet, and so no logarithm.

    There each is replaced by its tangent at the copies' mean hazard.
    """
    hazards = np.exp([copy.values for copy in by_copy])
    mean = hazards.mean(axis=0)
    for copy, ratio in zip(by_copy, hazards / mean):
        se = np.where(empty, copy.se * ratio, copy.se)
        values = np.where(empty, np.log(mean) + ratio - 1, copy.values)
        yield replace(copy, values=values, se=se, root=se[:, None])


def survival_table(fit: Fit, given: Array, doses: Array, alpha: float) -> pd.DataFrame:
    """Return exp(−Λ(t) exp(c(a)ᵀβ)), with pointwise limits built on the log(−log) scale."""
    times = within_followup(fit, given)
    by_copy = [pointwise(copy, *log_hazards(times, doses, copy)) for copy in fit.each]
    empty = np.min([copy.values for copy in by_copy], axis=0) < np.log(_NO_HAZARD) / 2
    copies = _linear_where_empty(by_copy, empty)
    pooled = over_copies(fit, lambda _: next(copies))
    table = pooled.table(alpha)
    hazard, low, high = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    high = np.where(empty, upper_hazard(hazard, pooled.se, pooled.critical(alpha)), high)
    table = table.drop(columns=["statistic", "pvalue"]).assign(
        estimate=np.exp(-hazard),
        se=np.exp(-hazard) * hazard * table["se"],
        lower=np.exp(-high),
        upper=np.exp(-low),
    )
    table = never_rising(table, times)
    table.insert(0, "time", np.resize(given, len(table)))
    return keyed(fit, table, dose=np.repeat(doses, len(times), axis=0))


def drift(fit: Fit) -> tuple[Array, Array]:
    """Return the score for log hazard ratios that change with the event's rank, and its covariance.

    This is Grambsch and Therneau's (1994) test, with a sandwich variance for the weights.
    """
    scores = []
    subgroups = []
    for group in fit.groups:
        model = _model(fit, group)
        rank = (np.cumsum(model.events) - model.events / 2) / model.events.sum() - 0.5
        values = model.scores(rank)
        scores.append(values.sum(axis=0))
        subgroups.append(
            with_estimated_weights(fit, group, values - model.influence @ model.curvature(rank))
        )
    return np.concatenate(scores), covariance(subgroups)
