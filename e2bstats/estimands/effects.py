"""Effects in the outcome's units: contrasts between doses, and the average slope."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, check_choice, listing, shown
from e2bstats.estimands.curves import slope_measure, slopes_at
from e2bstats.estimands.delta import estimated, exact_values
from e2bstats.estimands.doses import dose_label, for_each_group, keyed, observed_doses, rows_at
from e2bstats.estimands.slopes import jump_in
from e2bstats.fitting.fit import Fit
from e2bstats.regression.kinds import Mean

SCALES = ("difference", "ratio", "odds_ratio")
_LOGGED = re.compile(r"(np\.)?log(2|10)?\(.*\)")
_MOST_DOSES = 5000
_AT_KINKS = 0.01  # share of the rows that an average slope may leave out


def is_risk(fit: Fit) -> bool:
    """Tell whether the curve is a probability."""
    if not isinstance(fit.kind, Mean):
        return fit.kind.bounded
    binary = all(np.isin(group.sample.y, (0, 1)).all() for group in fit.groups)
    return binary or fit.regression.family.name == "Binomial"


def is_risk_or_rate(fit: Fit) -> bool:
    """Tell whether a ratio is a usual way to state the effect."""
    return fit.regression.family.name in ("Poisson", "NegativeBinomial") or is_risk(fit)


def on_scale(scale: str, means: Array) -> tuple[Array, Array]:
    """Return the function of the means whose difference is the contrast, and its derivative."""
    if scale == "difference":
        return means, np.ones(len(means))
    if scale == "ratio":
        return np.log(means), 1 / means
    return np.log(means / (1 - means)), 1 / (means * (1 - means))


def _side(fit: Fit, doses: Array, scale: str) -> tuple[Array, Array]:
    rows = for_each_group(fit, rows_at(fit, doses))
    family, eta = fit.regression.family, rows @ fit.estimate.theta
    means = family.mean(eta)
    if family.linear:  # a mean of 0 or 1 comes out only nearly so
        means = exact_values(means, rows, fit.estimate.theta)
        means = np.where(np.abs(means - 1) < 1e-12, 1, means)
    bad = (means <= 0) | ((means >= 1) & (scale == "odds_ratio"))
    if scale != "difference" and bad.any():
        at = dose_label(fit, doses[bad.argmax() % len(doses)])
        raise E2BError(
            f"The mean of {shown(fit.design.outcome)} at {at} is {written(means[bad][0], 3)}, "
            "so it has no "
            f"{scale.replace('_', ' ')}. Use scale='difference', or a family that keeps the curve "
            "in range, such as 'binomial' or 'poisson'."
        )
    values, stretch = on_scale(scale, means)
    return values, (stretch * family.slope(eta))[:, None] * rows


def contrast_measure(a1: Array, a0: Array, scale: str, fit: Fit) -> tuple[Array, Array]:
    """Return h(μ(a1)) - h(μ(a0)) and its gradient, where h is the identity, log or logit."""
    high, high_gradient = _side(fit, a1, scale)
    low, low_gradient = _side(fit, a0, scale)
    return high - low, high_gradient - low_gradient


def paired(a1: Array, a0: Array) -> tuple[Array, Array]:
    """Give two lists of doses one length."""
    if len(a1) != len(a0) and 1 not in (len(a1), len(a0)):
        raise E2BError("Give a1 and a0 the same number of doses, or one of them a single dose.")
    a1, a0 = np.broadcast_arrays(a1, a0)
    return a1, a0


def contrast_table(
    fit: Fit, a1: Array, a0: Array, alpha: float, scale: str, simultaneous: bool = False
) -> pd.DataFrame:
    """Compare the mean outcome between pairs of doses. Ratios are tested on the log scale."""
    check_choice("scale", scale, SCALES)
    if scale != "ratio":
        fit.kind.check_means(
            "A Cox model compares doses only by their hazard ratio. For differences or odds, use "
            "survival(), or refit with horizon=."
        )
    if scale == "odds_ratio" and not is_risk(fit):
        raise E2BError(
            f"{shown(fit.design.outcome)} is not a risk, so it has no odds. Use scale='ratio'."
        )
    if scale == "ratio" and not fit.design.outcome_form and _LOGGED.fullmatch(fit.design.outcome):
        raise E2BError(
            f"A ratio of means of {shown(fit.design.outcome)} depends on the units. For a ratio of "
            "geometric means, undo the logarithm on the difference and its limits."
        )
    a1, a0 = paired(a1, a0)
    table = estimated(fit, partial(contrast_measure, a1, a0, scale)).table(alpha, simultaneous)
    if scale != "difference":
        logs = ["estimate", "lower", "upper"]
        table[logs] = np.exp(table[logs])
        table["se"] *= table["estimate"]
    return keyed(fit, table, a1=a1, a0=a0)


def _distinct(dose: Array, s: Array) -> tuple[Array, Array]:
    """Return the distinct doses and their shares. Very many are pooled with their neighbours."""
    doses, position = np.unique(dose, return_inverse=True)
    if len(doses) <= _MOST_DOSES:
        return doses, np.bincount(position, s) / s.sum()
    bins = position * _MOST_DOSES // len(doses)
    mass = np.bincount(bins, s)
    return np.bincount(bins, s * dose) / mass, mass / s.sum()


def _average_slopes(fit: Fit) -> tuple[Array, Array]:
    """Return Σ sᵢ μ′(aᵢ) / Σ sᵢ for each subgroup, and its gradient with the doses held fixed."""
    values, gradients = [], []
    for group, theta in zip(fit.groups, np.split(fit.estimate.theta, len(fit.groups))):
        doses, share = _distinct(group.sample.dose, group.sample.s)
        gradient = slopes_at(fit, doses)
        slopes = gradient @ theta
        if fit.kind.against is None:  # a hazard ratio's slope is taken on the log scale
            slopes, gradient = slope_measure(fit, theta, rows_at(fit, doses), gradient)
        known = ~np.isnan(slopes)
        if share[~known].sum() > _AT_KINKS:
            where = listing((written(dose) for dose in doses[~known]), 3)
            raise E2BError(
                f"{share[~known].sum():.0%} of the rows have a dose at which the curve has no "
                f"slope ({where}), so there is no average slope. Use contrast()."
            )
        share = share[known] / share[known].sum()
        values.append(share @ slopes[known])
        gradients.append(share @ gradient[known])
    return np.array(values), block_diag(*gradients)


def average_slope_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the curve's slope, averaged over each subgroup's observed doses."""
    fit.treatment.check_continuous("A discrete treatment's curve has no slope. Use contrast().")
    jump = jump_in(lambda at: rows_at(fit, at, or_nan=True), observed_doses(fit))
    if jump is not None:
        raise E2BError(
            f"The curve jumps at dose {written(jump, 4)}, which an average slope would miss. Use "
            "contrast()."
        )
    return keyed(fit, estimated(fit, _average_slopes).table(alpha))
