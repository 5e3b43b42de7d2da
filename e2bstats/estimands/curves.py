"""Coefficients, curve points and bands: all are functions of θ."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, some_rows
from e2bstats._util.numbers import written
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.treatment.single import QUANTILES
from e2bstats.errors import DataError, E2BError, listing, shown
from e2bstats.estimands.averages import average_over, predictor, with_theta
from e2bstats.estimands.delta import Quantities, estimated
from e2bstats.estimands.doses import (
    as_points,
    default_doses,
    dose_label,
    for_each_group,
    keyed,
    observed_doses,
    observed_points,
    position_of,
    reference_doses,
    reported_doses,
    rows_at,
    usual_doses,
)
from e2bstats.estimands.slopes import slope_rows
from e2bstats.fitting.fit import Fit, Group


@dataclass(frozen=True)
class CurveTest:
    """A Wald test about the response curve.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis that was tested.
    statistic : float
        The Wald statistic. With clusters and robust errors, or when pooled, ``statistic / df`` is
        referred to an F distribution; otherwise it is chi-squared.
    df : int
        The number of restrictions.
    pvalue : float
        The p-value.
    df_denom : float or None
        The F distribution's denominator degrees of freedom, or None for chi-squared.
    scale : str
        The scale on which effects were compared: "difference", "ratio" or "odds_ratio", as in
        `Results.contrast`, or else the link's name. Effects that add on one interact on the others.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    df_denom: float | None = None
    scale: str = ""


def slopes_at(fit: Fit, doses: Array, position: int = 0) -> Array:
    """Return the derivative of `rows_at` in the treatment at `position`, or else NaN."""
    observed = np.atleast_2d(observed_doses(fit).T)[position]
    if isinstance(curve := fit.design.curve, JointCurve) and curve.uses(position):
        rows, matrix = curve.part_in(position)
        slopes = slope_rows(rows, doses, observed, position) @ matrix
    else:
        slopes = slope_rows(lambda at: rows_at(fit, at, or_nan=True), doses, observed, position)
    if np.isnan(slopes).any(axis=1).all():
        raise E2BError(no_slope_at(np.unique(np.atleast_2d(doses.T)[position])))
    return slopes


def slope_position(fit: Fit, derivative: Any) -> int | None:
    """Read `curve`'s argument: return the position of the treatment, or None for no slope."""
    if not (isinstance(derivative, str) or derivative):
        return None
    position = position_of(fit, derivative) if isinstance(derivative, str) else 0
    if position >= len(fit.treatment.each):
        raise E2BError(
            f"{shown(derivative)} is a modifier, and the slope in it is no effect. Name a "
            "treatment."
        )
    if not isinstance(derivative, str):
        first = fit.variables[0].name
        fit.treatment.check_single(f"Say which treatment's slope, as in derivative={first!r}.")
    fit.variables[position].check_continuous(
        "A discrete treatment's curve has no derivative. Use contrast()."
    )
    return position


def no_slope_at(doses: Array) -> str:
    """Say why these doses have no derivative."""
    return (
        f"The curve has no slope at dose {listing((written(dose) for dose in doses), 3)}: it has a "
        "jump or a kink there, or is at the edge of the domain of its terms. Ask for a dose to "
        "one side, or use contrast()."
    )


def has_coefficients(fit: Fit) -> bool:
    """Tell whether there are any: a smoother has none, nor do copies whose bases differ."""
    if fit.regression.smoother is not None:
        return False
    if not fit.copies:
        return True
    if fit.design.ends:  # `pool` has checked them
        return True
    names = fit.design.curve.names
    if fit.design.curve.joint:
        doses = observed_points(fit)[some_rows(fit.nobs, 1000)].clip(*shared_range(fit))
    else:
        doses = default_doses(fit)
    if any(copy.design.curve.names != names for copy in fit.copies):
        return False
    columns = np.array([copy.design.curve.columns(doses) for copy in fit.copies])
    return bool(np.all(np.ptp(columns, axis=0) <= 1e-9 * np.abs(columns).max(axis=(0, 1))))


def shared_range(fit: Fit) -> tuple[Array, Array]:
    """Return the least and the greatest value of each variable that all copies reach."""
    points = [observed_points(copy) for copy in fit.each]
    return np.max([p.min(axis=0) for p in points], 0), np.min([p.max(axis=0) for p in points], 0)


def _stand_in_doses(fit: Fit) -> Array | None:
    """Return the doses whose linear predictor stands in for coefficients, if there are none."""
    if has_coefficients(fit):
        return None
    if not fit.treatment.separate:
        return reported_doses(fit)
    if fit.treatment.members:
        doses = usual_doses(fit)
        return doses[~np.any(doses == fit.kind.against, axis=1)]
    doses = default_doses(fit)
    if not fit.treatment.discrete:
        doses = np.unique(np.quantile(observed_doses(fit), QUANTILES, method="nearest"))
    return doses[doses != fit.kind.against]


def _coefficients(doses: Array | None, fit: Fit) -> tuple[Array, Array]:
    if doses is not None:
        return predictor(doses, fit)
    rows = for_each_group(fit, fit.design.curve.to_params[fit.kind.terms])
    return rows @ fit.estimate.theta, rows


def coefficient_map(fit: Fit) -> tuple[Array, list[str]]:
    """Return the matrix that turns θ into named coefficients, or into what stands in for them."""
    treatment = fit.treatment
    doses = _stand_in_doses(fit)
    names = list(fit.design.curve.names[fit.kind.terms])
    if doses is not None and doses.ndim > 1:
        names = [dose_label(fit, point).replace(" = ", "=") for point in doses]
    elif doses is not None:
        digits = next(d for d in range(4, 18) if len({f"{v:.{d}g}" for v in doses}) == len(doses))
        shown = treatment.values(doses) if treatment.levels else [f"{v:.{digits}g}" for v in doses]
        names = [f"{treatment.name}={dose}" for dose in shown]
    names = [f"{label}:{name}" if label else name for label in fit.labels for name in names]
    return _coefficients(doses, fit)[1][:, : len(fit.estimate.theta)], names


def coefficients(fit: Fit) -> Quantities:
    """Return the coefficients with their errors."""
    return estimated(fit, partial(_coefficients, _stand_in_doses(fit)))


def coefficient_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Return each coefficient with its standard error, test and interval."""
    return coefficients(fit).table(alpha).set_axis(coefficient_map(fit)[1])


def slope_measure(fit: Fit, theta: Array, rows: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the slope μ′(η)·η′ at m doses, and its gradient μ′(η)·slopes + μ″(η)·η′·rows."""
    family = fit.regression.family
    eta = rows @ theta
    gradient = family.slope(eta)[:, None] * slopes
    if not family.linear:
        curvature = family.model.link.inverse_deriv2(eta) * (slopes @ theta)
        gradient = gradient + curvature[:, None] * rows
    return family.slope(eta) * (slopes @ theta), gradient


def slopes_in(fit: Fit, position: int, theta: Array, doses: Array) -> tuple[Array, Array]:
    """Return one subgroup's slope in a treatment, and its gradient; for a hazard, of its log."""
    slopes = slopes_at(fit, doses, position)
    if fit.kind.cox or fit.regression.family.linear:
        return slopes @ theta, slopes
    return slope_measure(fit, theta, rows_at(fit, doses), slopes)


def _slopes(doses: Array, position: int, fit: Fit) -> tuple[Array, Array]:
    theta = fit.estimate.theta
    if not fit.design.curve.joint:
        rows = (for_each_group(fit, at(fit, doses)) for at in (rows_at, slopes_at))
        return slope_measure(fit, theta, *rows)
    values, gradient = average_over(fit, as_points(fit, doses), partial(slopes_in, fit, position))
    if not fit.kind.cox:
        return values, gradient
    eta, eta_gradient = predictor(doses, fit)
    gradient[:, : len(theta)] += values[:, None] * eta_gradient[:, : len(theta)]
    return np.exp(eta) * values, np.exp(eta)[:, None] * gradient


def curve_table(
    fit: Fit, doses: Array, derivative: Any, simultaneous: bool, alpha: float
) -> pd.DataFrame:
    """Return the curve or its derivative, with pointwise or simultaneous limits."""
    position = slope_position(fit, derivative)
    measure = partial(predictor, doses) if position is None else partial(_slopes, doses, position)
    table = estimated(fit, measure).table(alpha, simultaneous)
    table = table.drop(columns=["statistic", "pvalue"])
    if position is None:
        table = _off_the_link(fit, table)
    if fit.ensemble is not None:
        members = np.array([measure(with_theta(fit, theta))[0] for theta in fit.ensemble.thetas])
        members = fit.regression.family.mean(members) if position is None else members
        table["ensemble_mean"] = members.mean(0)
        table["ensemble_sd"] = members.std(0, ddof=1)
    if fit.kind.cox:
        return keyed(fit, table, dose=doses, reference=reference_doses(fit, doses))
    return keyed(fit, table, dose=doses)


def _off_the_link(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Carry limits over from the link scale, so that they respect the outcome's range."""
    family = fit.regression.family
    eta, se, low, high = table[["estimate", "se", "lower", "upper"]].to_numpy().T
    values = family.mean(eta)
    stretch = np.abs(family.slope(eta))
    limits = np.sort([family.mean(low), family.mean(high)], axis=0)
    beyond = (limits[0] > values) | (limits[1] < values)  # the interval spans an inverse link's 0
    limits[:, beyond] = (values + stretch * (high - eta) * [[-1], [1]])[:, beyond]
    return table.assign(estimate=values, se=stretch * se, lower=limits[0], upper=limits[1])


def curve_at(fit: Fit, group: Group, theta: Array, doses: Array) -> Array:
    """Return the mean outcome at `doses` for one group's θ."""
    return fit.regression.family.mean(predictor(doses, with_theta(fit, theta, group))[0])


def unadjusted_curve(fit: Fit, doses: Array) -> Array:
    """Return the curve without balancing weights, one row per subgroup."""
    if fit.copies:
        return np.mean([unadjusted_curve(copy, doses) for copy in fit.copies], axis=0)
    curves = np.full((len(fit.groups), len(doses)), np.nan)
    for curve, group in zip(curves, fit.groups):
        with suppress(DataError):  # the weighted fit can exist where this one does not
            theta = fit.regression.fit(group.sample, group.sample.s).theta
            curve[:] = curve_at(fit, group, theta, doses)
    return curves
