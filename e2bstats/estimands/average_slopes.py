"""The curve's slope, or its elasticity, averaged over the observed doses."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.curve.joint import JointCurve
from e2bstats.errors import E2BError, listing, shown
from e2bstats.estimands.averages import AT_KINKS, average_over
from e2bstats.estimands.curves import slopes_in
from e2bstats.estimands.default_contrasts import check_changeable
from e2bstats.estimands.delta import estimated
from e2bstats.estimands.doses import (
    keyed,
    observed_points,
    rows_at,
)
from e2bstats.estimands.slopes import jump_in
from e2bstats.fitting.fit import Fit

_MOST_DOSES = 5000  # more are pooled, for speed; fewer bins would blur the average slope
_NATURAL_LOG = re.compile(r"(I\()?(np\.)?log\([^,()]*(\([^,()]*\)[^,()]*)*\)(?(1)\))")
_OTHER_LOG = re.compile(r"\b(log(2|10|1p)?|arcsinh)\(")

# (one subgroup's θ, some doses or points) -> a value at each, and its gradient
PointMeasure = Callable[[Array, Array], tuple[Array, Array]]


def _distinct(dose: Array, s: Array) -> tuple[Array, Array]:
    """Return the distinct doses and their shares. Very many are pooled with their neighbours."""
    doses, position = np.unique(dose, return_inverse=True)
    if len(doses) <= _MOST_DOSES:
        return doses, np.bincount(position, s) / s.sum()
    bins = position * _MOST_DOSES // len(doses)
    mass = np.bincount(bins, s)
    return np.bincount(bins, s * dose) / mass, mass / s.sum()


def _average(measure: PointMeasure, fit: Fit) -> tuple[Array, Array]:
    """Return a measure's mean, as Σ sᵢ μ′(aᵢ) / Σ sᵢ, for each subgroup, and its gradient."""
    values = []
    gradients = []
    for group, theta in zip(fit.groups, np.split(fit.estimate.theta, len(fit.groups))):
        doses, share = _distinct(group.sample.dose, group.sample.s)
        slopes, gradient = measure(theta, doses)
        known = ~np.isnan(slopes)
        if share[~known].sum() > AT_KINKS:
            where = listing((written(dose) for dose in doses[~known]), 3)
            raise E2BError(
                f"{share[~known].sum():.0%} of the rows have a dose at which the curve has no "
                f"slope ({where}), so there is no average slope. Use contrast()."
            )
        share = share[known] / share[known].sum()
        values.append(share @ slopes[known])
        gradients.append(share @ gradient[known])
    return np.array(values), block_diag(*gradients)


def _joint_average(position: int, measure: PointMeasure, fit: Fit) -> tuple[Array, Array]:
    """Return the same for one of several variables, with the error of averaging over them all."""
    everywhere = np.full((1, len(fit.variables)), np.nan)
    values, gradient = average_over(fit, everywhere, measure)
    if np.isnan(values).any():
        raise E2BError(
            f"Over {AT_KINKS:.0%} of the rows have a dose of {shown(fit.variables[position].name)} "
            "at which the curve has no slope, so there is no average slope. Use contrast()."
        )
    return values, gradient


def _jump(fit: Fit, position: int) -> float | None:
    """Return a dose of the treatment at `position` at which some piece of the curve jumps."""
    curve = fit.design.curve
    points = observed_points(fit)
    if not isinstance(curve, JointCurve):
        return jump_in(lambda at: rows_at(fit, at, or_nan=True), points[:, 0])
    middle = np.quantile(points, 0.5, axis=0, method="lower")
    moving = np.arange(len(middle)) == position
    taking = curve.pieces_taking(position)

    def rows(doses: Array) -> Array:
        taken = list(curve.piece_doses(np.where(moving, doses[:, None], middle)))
        return np.hstack([curve.pieces[k].rows_or_nan(taken[k]) for k in taking])

    return jump_in(rows, points[:, position])


def is_on_log_scale(fit: Fit) -> bool:
    """Tell whether the curve's slope is a relative change already: of a hazard, or of log(y)."""
    return fit.kind.cox or bool(_NATURAL_LOG.fullmatch(fit.design.outcome))


def _slope(position: int, scale: str, fit: Fit) -> tuple[Array, Array]:
    """Return each subgroup's mean of μ′, or its elasticity e = mean(a μ′) / mean(μ).

    The error of e is that of the mean of (a μ′ − e μ) / mean(μ).
    """
    average = partial(_joint_average, position) if fit.design.curve.joint else _average
    slopes = partial(slopes_in, fit, position)
    if scale == "difference":
        return average(slopes, fit)

    def by_log_dose(theta: Array, points: Array) -> tuple[Array, Array]:
        values, gradient = slopes(theta, points)
        doses = np.atleast_2d(points.T)[position]
        return doses * values, doses[:, None] * gradient

    if is_on_log_scale(fit):
        return average(by_log_dose, fit)

    def levels(theta: Array, points: Array) -> tuple[Array, Array]:
        rows = rows_at(fit, points)
        family = fit.regression.family
        return family.mean(rows @ theta), family.slope(rows @ theta)[:, None] * rows

    means = average(levels, fit)[0]
    if means.min() <= 0:
        raise E2BError(
            f"The curve's mean is {written(means.min(), 3)}, so it has no elasticity. Use "
            "scale='difference'."
        )
    elasticities = average(by_log_dose, fit)[0] / means
    thetas = np.split(fit.estimate.theta, len(fit.groups))

    def linearized(theta: Array, points: Array) -> tuple[Array, Array]:
        k = next(k for k, other in enumerate(thetas) if np.array_equal(theta, other))
        pairs = zip(by_log_dose(theta, points), levels(theta, points))
        values, gradient = ((above - elasticities[k] * below) / means[k] for above, below in pairs)
        return values, gradient

    return elasticities, average(linearized, fit)[1]


def check_sloped(fit: Fit, position: int, scale: str) -> None:
    """Refuse a treatment that has no slope on this scale."""
    treatment = fit.variables[position]
    treatment.check_continuous("A discrete treatment's curve has no slope. Use contrast().")
    check_changeable(fit, position)
    if (jump := _jump(fit, position)) is not None:
        raise E2BError(
            f"The curve jumps at dose {written(jump, 4)}, which an average slope would miss. Use "
            "contrast()."
        )
    if scale == "difference":
        return
    if observed_points(fit)[:, position].min() < 0:
        raise E2BError(
            f"Some doses of {shown(treatment.name)} are negative, so a per cent more of them means "
            "nothing. If the dose and the outcome are logs, their plain slope is the elasticity."
        )
    if is_on_log_scale(fit):
        return
    if _OTHER_LOG.search(outcome := fit.design.outcome):
        raise E2BError(
            f"An elasticity needs an outcome or its log(), as in log(y / n); not {shown(outcome)}."
        )


def sloped_treatments(fit: Fit) -> list[int]:
    """Return the positions of the continuous treatments; or else of the first, to be refused."""
    fixed = dict(fit.treatment.fixed)
    return [j for j, v in enumerate(fit.treatment.each) if not (v.discrete or j in fixed)] or [0]


def average_slope_in(
    fit: Fit, position: int, alpha: float, scale: str = "difference"
) -> pd.DataFrame:
    """Return the slope in one treatment, averaged over each subgroup's observed doses."""
    check_sloped(fit, position, scale)
    table = estimated(fit, partial(_slope, position, scale)).table(alpha)
    if fit.treatment.members:
        table.insert(0, "treatment", fit.variables[position].name)
    return keyed(fit, table)


def average_slope_table(fit: Fit, alpha: float, scale: str) -> pd.DataFrame:
    """Return that for each continuous treatment."""
    table = pd.concat([average_slope_in(fit, j, alpha, scale) for j in sloped_treatments(fit)])
    return table.sort_index(kind="stable").reset_index(drop=True)
