"""Contrasts of the risk by some times, for a survival fit of one period."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, check_choice, shown
from e2bstats.estimands.delta import Quantities, over_copies
from e2bstats.estimands.doses import keyed
from e2bstats.estimands.effects import NO_RISK, SCALES, contrast_table, from_scale, on_scale
from e2bstats.estimands.incidence import horizon_of, incidences
from e2bstats.estimands.survival import (
    check_survival,
    has_competing,
    log_hazards,
    pointwise,
    within_followup,
)
from e2bstats.fitting.fit import Fit
from e2bstats.regression.kinds import RestrictedMean


def asked_times(fit: Fit, time: Any) -> Array:
    """Read `time` for a fit of one period."""
    if fit.design.outcome_form != "Surv":
        raise E2BError(
            f"time chooses among the times of a Surv() outcome, or of one in every period. "
            f"{shown(fit.design.outcome)} has none, so leave it out."
        )
    times = pd.to_numeric(pd.Series(np.ravel(np.asarray(time, object))), errors="coerce")
    if times.empty:
        raise E2BError("Give one or more times.")
    return within_followup(fit, times.to_numpy(float))


def is_proportional(fit: Fit) -> bool:
    """Tell whether a fit's risks come from its Cox model."""
    return fit.kind.cox and not has_competing(fit)


def _risks(times: Array, doses: Array, fit: Fit) -> tuple[Array, Array]:
    """Return the risks that `Results.survival` has, and their covariances between doses."""
    if not is_proportional(fit):
        return incidences(times, doses, fit)
    logs, covariances = log_hazards(times, doses, fit)
    slopes = np.exp(logs - np.exp(logs))
    return -np.expm1(-np.exp(logs)), slopes[..., None] * covariances * slopes[..., None, :]


def risk_contrasts(
    fit: Fit, a1: Array, a0: Array, times: Array, alpha: float, scale: str
) -> pd.DataFrame:
    """Return a row for each subgroup, pair of doses and time. A horizon has the fit's own."""
    check_choice("scale", scale, SCALES)
    doses = np.concatenate([a1, a0])
    at_horizon = times == horizon_of(fit)
    if isinstance(fit.kind, RestrictedMean) and not at_horizon.all():
        raise E2BError("A restricted mean belongs to its horizon. For another, refit.")
    check_survival(fit, "time=", is_proportional(fit), doses)
    pairs = np.hstack([np.eye(len(a1)), -np.eye(len(a1))])

    def estimate(copy: Fit) -> Quantities:
        risks, covariances = _risks(times, doses, copy)
        risks = np.where(risks < NO_RISK, 0, risks)
        bad = (risks < NO_RISK) | ((risks > 1 - NO_RISK) & (scale == "odds_ratio"))
        if scale != "difference" and bad.any():
            raise E2BError(
                f"By {fit.design.outcome_unit} = {written(times[bad.any(axis=(0, 2))][0])}, a risk "
                f"is 0 or 1, so there is no {scale.replace('_', ' ')}. Use scale='difference'."
            )
        values, stretch = (array.reshape(risks.shape) for array in on_scale(scale, risks.ravel()))
        rows = pairs * np.nan_to_num(stretch)[:, :, None]
        differences = values[..., : len(a1)] - values[..., len(a1) :]
        return pointwise(copy, differences, rows @ np.nan_to_num(covariances) @ rows.swapaxes(2, 3))

    table = from_scale(scale, over_copies(fit, estimate).table(alpha))
    if at_horizon.any():
        own_rows = contrast_table(fit, a1, a0, alpha, scale)[table.columns].to_numpy()
        table.loc[np.resize(at_horizon, len(table))] = own_rows.repeat(at_horizon.sum(), axis=0)
    table.insert(0, "time", np.resize(times, len(table)))
    return keyed(fit, table, a1=a1.repeat(len(times), axis=0), a0=a0.repeat(len(times), axis=0))
