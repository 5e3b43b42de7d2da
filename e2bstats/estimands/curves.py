"""Coefficients, curve points, bands and tests of shape: all are functions of θ."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.treatment import QUANTILES
from e2bstats.errors import DataError, E2BError, check_choice, listing
from e2bstats.estimands.delta import Quantities, estimated, linear_measure, wald
from e2bstats.estimands.doses import default_doses, for_each_group, keyed, observed_doses, rows_at
from e2bstats.estimands.slopes import slope_rows
from e2bstats.estimands.survival import check_cox, drift
from e2bstats.fitting.fit import Fit

_HYPOTHESES = ("flat", "linear", "parallel", "equal", "proportional")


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
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    df_denom: float | None = None


def slopes_at(fit: Fit, doses: Array) -> Array:
    """Return the derivative of `rows_at`, with NaN where there is none."""
    fit.treatment.check_continuous(
        "A discrete treatment's curve has no derivative. Use contrast()."
    )
    slopes = slope_rows(lambda at: rows_at(fit, at, or_nan=True), doses, observed_doses(fit))
    if np.isnan(slopes).any(axis=1).all():
        raise E2BError(no_slope_at(doses))
    return slopes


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
    doses, names = default_doses(fit), fit.design.curve.names
    if any(one.design.curve.names != names for one in fit.copies):
        return False
    columns = np.array([one.design.curve.columns(doses) for one in fit.copies])
    return bool(np.all(np.ptp(columns, axis=0) <= 1e-9 * np.abs(columns).max(axis=(0, 1))))


def _stand_in_doses(fit: Fit) -> Array | None:
    """Return the doses whose linear predictor stands in for coefficients, if there are none."""
    if has_coefficients(fit):
        return None
    doses = default_doses(fit)
    if not fit.treatment.discrete:
        doses = np.unique(np.quantile(observed_doses(fit), QUANTILES, method="nearest"))
    return doses[doses != fit.kind.against]


def _coefficient_rows(doses: Array | None, fit: Fit) -> Array:
    if doses is None:
        return for_each_group(fit, fit.design.curve.to_params[fit.kind.terms])
    return _stacked_rows(doses, fit)


def coefficient_map(fit: Fit) -> tuple[Array, list[str]]:
    """Return the matrix that turns θ into named coefficients, or into what stands in for them."""
    curve, doses = fit.design.curve, _stand_in_doses(fit)
    names = list(curve.names[fit.kind.terms])
    if doses is not None:
        digits = next(d for d in range(4, 18) if len({f"{v:.{d}g}" for v in doses}) == len(doses))
        shown = [curve.levels[int(v)] if curve.levels else f"{v:.{digits}g}" for v in doses]
        names = [f"{curve.name}={dose}" for dose in shown]
    names = [f"{label}:{name}" if label else name for label in fit.labels for name in names]
    return _coefficient_rows(doses, fit), names


def coefficients(fit: Fit) -> Quantities:
    """Return the coefficients with their errors."""
    return estimated(fit, linear_measure(partial(_coefficient_rows, _stand_in_doses(fit))))


def coefficient_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Return each coefficient with its standard error, test and interval."""
    return coefficients(fit).table(alpha).set_axis(coefficient_map(fit)[1])


def _response(fit: Fit, theta: Array, rows: Array, slopes: Array | None) -> Array:
    """Return the curve on the response scale, or its derivative if `slopes` is given."""
    family, eta = fit.regression.family, rows @ theta
    return family.mean(eta) if slopes is None else family.slope(eta) * (slopes @ theta)


def slope_measure(fit: Fit, theta: Array, rows: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the slope μ′(η)·η′ at m doses, and its gradient μ′(η)·slopes + μ″(η)·η′·rows."""
    family, eta = fit.regression.family, rows @ theta
    gradient = family.slope(eta)[:, None] * slopes
    if not family.linear:
        curvature = family.model.link.inverse_deriv2(eta) * (slopes @ theta)
        gradient = gradient + curvature[:, None] * rows
    return _response(fit, theta, rows, slopes), gradient


def _stacked_rows(doses: Array, fit: Fit) -> Array:
    return for_each_group(fit, rows_at(fit, doses))


def _slopes(doses: Array, fit: Fit) -> tuple[Array, Array]:
    slopes = for_each_group(fit, slopes_at(fit, doses))
    return slope_measure(fit, fit.estimate.theta, _stacked_rows(doses, fit), slopes)


def curve_table(
    fit: Fit, doses: Array, derivative: bool, simultaneous: bool, alpha: float
) -> pd.DataFrame:
    """Return the curve or its derivative, with pointwise or simultaneous limits."""
    measure = (
        partial(_slopes, doses) if derivative else linear_measure(partial(_stacked_rows, doses))
    )
    table = estimated(fit, measure).table(alpha, simultaneous)
    table = table.drop(columns=["statistic", "pvalue"])
    if not derivative:
        table = _off_the_link(fit, table)
    if fit.ensemble is not None:
        rows = _stacked_rows(doses, fit)
        slopes = for_each_group(fit, slopes_at(fit, doses)) if derivative else None
        members = np.array([_response(fit, theta, rows, slopes) for theta in fit.ensemble.thetas])
        table["ensemble_mean"], table["ensemble_sd"] = members.mean(0), members.std(0, ddof=1)
    if (reference := fit.kind.against) is not None:
        return keyed(fit, table, dose=doses, reference=reference.repeat(len(doses)))
    return keyed(fit, table, dose=doses)


def _off_the_link(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Carry limits over from the link scale, so that they respect the outcome's range."""
    family = fit.regression.family
    eta, se, low, high = table[["estimate", "se", "lower", "upper"]].to_numpy().T
    values, stretch = family.mean(eta), np.abs(family.slope(eta))
    limits = np.sort([family.mean(low), family.mean(high)], axis=0)
    beyond = (limits[0] > values) | (limits[1] < values)  # the interval spans an inverse link's 0
    limits[:, beyond] = (values + stretch * (high - eta) * [[-1], [1]])[:, beyond]
    return table.assign(estimate=values, se=stretch * se, lower=limits[0], upper=limits[1])


def curve_at(fit: Fit, theta: Array, doses: Array) -> Array:
    """Return the mean outcome at `doses` for one group's θ."""
    return _response(fit, theta, rows_at(fit, doses), None)


def unadjusted_curve(fit: Fit, doses: Array) -> Array:
    """Return the curve without balancing weights, one row per subgroup."""
    if fit.copies:
        return np.mean([unadjusted_curve(one, doses) for one in fit.copies], axis=0)
    curves = np.full((len(fit.groups), len(doses)), np.nan)
    for curve, group in zip(curves, fit.groups):
        with suppress(DataError):  # the weighted fit can exist where this one does not
            theta = fit.regression.fit(group.sample, group.sample.s).theta
            curve[:] = curve_at(fit, theta, doses)
    return curves


def _test_doses(fit: Fit) -> Array:
    """Return doses that pin a formula's curve down, or a smoother's two bandwidths apart."""
    smoother = fit.regression.smoother
    if fit.treatment.discrete:
        return default_doses(fit)
    if smoother is None:
        distinct = np.unique(observed_doses(fit))
        return distinct[np.unique(np.linspace(0, len(distinct) - 1, 500).astype(int))]
    central = default_doses(fit)
    grid = np.linspace(central[2], central[-3], 200)
    a = fit.design.curve.rows(grid)[:, 1]
    count = int(np.clip(np.ptp(a) / (2 * smoother.bandwidth) + 1, 3, 12))
    return grid[np.abs(a - np.linspace(a.min(), a.max(), count)[:, None]).argmin(axis=1)]


def wald_test(fit: Fit, hypothesis: str) -> CurveTest:
    """Test the shape of the linear predictor, or the difference between subgroups."""
    check_choice("The hypothesis", hypothesis, _HYPOTHESES)
    if hypothesis == "proportional":
        check_cox(fit, "A test of proportional hazards")
        return CurveTest(hypothesis, *wald(fit, drift))
    if hypothesis == "equal":
        fit.kind.check_means("Each subgroup has its own baseline hazard. Test 'parallel' instead.")
    between, groups = hypothesis in ("parallel", "equal"), len(fit.groups)
    if between and groups == 1:
        raise E2BError(f"test_curve({hypothesis!r}) compares subgroups. Fit with by= first.")
    doses = _test_doses(fit)
    rows, levels = rows_at(fit, doses), fit.treatment.levels
    if hypothesis != "equal":
        rows = rows - rows.mean(axis=0)
    if hypothesis == "linear":
        if any(isinstance(level, str) for level in levels):
            raise E2BError("The treatment's levels are not numbers, so no curve in them is linear.")
        line = np.array(levels, float) if levels else doses
        line = line - line.mean()
        rows = rows - np.outer(line, line @ rows / (line @ line))
    if np.abs(rows).max() < 1e-6:
        raise E2BError(
            "This curve is a straight line by construction, so there is nothing to test. Fit one "
            "that can bend, such as poly(a, 3) or ns(a, 4)."
        )
    pattern = np.diff(np.eye(groups), axis=0) if between else np.eye(groups)
    vectors, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    mixtures = (vectors[:, kept] / sizes[kept]).T  # of doses, to suit any copy's basis

    def restricted(one: Fit) -> tuple[Array, Array]:
        matrix = np.kron(pattern, mixtures @ rows_at(one, doses))
        return matrix @ one.estimate.theta, matrix @ one.estimate.covariance @ matrix.T

    return CurveTest(hypothesis, *wald(fit, restricted))
