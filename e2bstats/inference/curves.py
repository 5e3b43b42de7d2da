"""Coefficients, curve points, bands, contrasts and tests: all are functions of θ."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import orth

from e2bstats.arrays import Array
from e2bstats.design.levels import find_level
from e2bstats.errors import DataError, E2BError, check_choice, listing
from e2bstats.inference.fit import Estimate, Fit
from e2bstats.inference.slopes import slope_rows

_GRID_POINTS = 50
_SUP_T_DRAWS = 20_000
_SMOOTHER_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


@dataclass(frozen=True)
class CurveTest:
    """A Wald test about the response curve.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis that was tested.
    statistic : float
        The Wald statistic. With clusters and robust errors, ``statistic / df`` is referred to
        an F distribution; otherwise the statistic is chi-squared.
    df : int
        The number of restrictions.
    pvalue : float
        The p-value.
    df_denom : int or None
        The F distribution's denominator degrees of freedom, or None for chi-squared.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    df_denom: int | None = None


def observed_doses(fit: Fit) -> Array:
    """Return the doses of all rows used, in the caller's order."""
    if len(fit.groups) == 1:
        return fit.groups[0].sample.dose
    doses = fit.per_row(lambda group: group.sample.dose)
    return doses[~np.isnan(doses)]


def default_doses(fit: Fit) -> Array:
    """Return every level, or an even grid over the central 95% of the doses."""
    if fit.design.curve.levels:
        return np.arange(len(fit.design.curve.levels), dtype=float)
    doses = observed_doses(fit)
    low, high = np.quantile(doses, [0.025, 0.975])
    return np.linspace(*((low, high) if low < high else (doses.min(), doses.max())), _GRID_POINTS)


def read_doses(fit: Fit, doses: Any) -> Array:
    """Turn the user's doses or levels into numbers."""
    if doses is None:
        return default_doses(fit)
    curve, given = fit.design.curve, np.ravel(np.asarray(doses, dtype=object))
    if curve.levels:
        found = [find_level(curve.levels, dose) for dose in given]
        values, allowed = (
            np.array(found, float),
            f"levels of {curve.name}: {listing(curve.levels, 10)}",
        )
    else:
        values = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
        allowed = "finite numbers"
    if not len(values) or not np.isfinite(values).all():
        raise E2BError(f"Doses must be one or more {allowed}; got {listing(given) or 'none'}.")
    return values


def _rows(fit: Fit, doses: Array, or_nan: bool = False) -> Array:
    """Return the matrix that turns one group's θ into the linear predictor at `doses`."""
    curve, smoother = fit.design.curve, fit.regression.smoother
    rows = curve.rows_or_nan(doses) if or_nan else curve.rows(doses)
    # A smoother's curve has one term, whose orthonormal column is the standardized treatment.
    return rows if smoother is None else smoother.rows(rows[:, 1])


def _for_each_group(fit: Fit, rows: Array) -> Array:
    return np.kron(np.eye(len(fit.groups)), rows)


def _slope_rows(fit: Fit, doses: Array) -> Array:
    if fit.design.curve.levels:
        raise E2BError("A discrete treatment's curve has no derivative. Use contrast().")
    slopes = slope_rows(lambda at: _rows(fit, at, or_nan=True), doses, observed_doses(fit))
    if np.isnan(slopes).any(axis=1).all():
        raise E2BError(no_slope_at(doses))
    return slopes


def no_slope_at(doses: Array) -> str:
    """Say why these doses have no derivative."""
    return (
        f"The curve has no slope at dose {listing((f'{dose:g}' for dose in doses), 3)}: it has a "
        "jump or a kink there, or is at the edge of the domain of its terms. Ask for a dose to "
        "one side, or use contrast()."
    )


def coefficient_map(fit: Fit) -> tuple[Array, list[str]]:
    """Return the matrix that turns θ into named coefficients.

    A smoother has none, so its linear predictor at five quantiles of the dose stands in.
    """
    curve = fit.design.curve
    matrix, names = curve.to_params, list(curve.names)
    if fit.regression.smoother is not None:
        doses = np.unique(np.quantile(observed_doses(fit), _SMOOTHER_QUANTILES, method="nearest"))
        digits = next(d for d in range(4, 18) if len({f"{v:.{d}g}" for v in doses}) == len(doses))
        matrix, names = _rows(fit, doses), [f"{curve.name}={dose:.{digits}g}" for dose in doses]
    names = [f"{label}:{name}" if label else name for label in fit.labels for name in names]
    return _for_each_group(fit, matrix), names


def coefficient_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Return each coefficient with its standard error, test and interval."""
    matrix, names = coefficient_map(fit)
    return _tested(fit.estimate, matrix @ fit.estimate.theta, matrix, alpha).set_axis(names)


def _tested(estimate: Estimate, values: Array, gradient: Array, alpha: float) -> pd.DataFrame:
    se = estimate.errors(gradient)
    margin = estimate.critical(alpha) * se
    return pd.DataFrame(
        {
            "estimate": values,
            "se": se,
            "statistic": values / se,
            "pvalue": estimate.pvalues(values / se),
            "lower": values - margin,
            "upper": values + margin,
        }
    )


def _keyed(fit: Fit, table: pd.DataFrame, **doses: Array) -> pd.DataFrame:
    """Put the subgroup and the doses in front of a table that is stacked by subgroup."""
    levels, groups = fit.design.curve.levels, fit.design.groups
    keys = (
        {"group": [g for g in groups for _ in range(len(table) // len(groups))]} if groups else {}
    )
    for name, values in doses.items():
        shown = [levels[int(value)] for value in values] if levels else list(values)
        keys[name] = shown * len(fit.groups)
    return pd.concat([pd.DataFrame(keys), table], axis=1)


def _response(fit: Fit, theta: Array, rows: Array, slopes: Array | None) -> Array:
    """Return the curve on the response scale, or its derivative if `slopes` is given."""
    family, eta = fit.regression.family, rows @ theta
    return family.mean(eta) if slopes is None else family.slope(eta) * (slopes @ theta)


def curve_table(
    fit: Fit, doses: Array, derivative: bool, simultaneous: bool, alpha: float
) -> pd.DataFrame:
    """Return the curve or its derivative, with pointwise or simultaneous limits."""
    family, estimate = fit.regression.family, fit.estimate
    rows = _for_each_group(fit, _rows(fit, doses))
    slopes = _for_each_group(fit, _slope_rows(fit, doses)) if derivative else None
    eta, values = rows @ estimate.theta, _response(fit, estimate.theta, rows, slopes)
    gradient = family.slope(eta)[:, None] * (rows if slopes is None else slopes)
    if slopes is not None and not family.linear:
        bend = family.model.link.inverse_deriv2(eta) * (slopes @ estimate.theta)
        gradient = gradient + bend[:, None] * rows
    se = estimate.errors(gradient)
    critical = _sup_t(estimate, gradient, alpha) if simultaneous else estimate.critical(alpha)
    if derivative:
        limits = np.array([values - critical * se, values + critical * se])
    else:  # built on the link scale, so that they respect the outcome's range
        margin = critical * estimate.errors(rows)
        limits = np.sort([family.mean(eta - margin), family.mean(eta + margin)], axis=0)
        beyond = (limits[0] > values) | (limits[1] < values)  # an inverse link passed its pole
        limits[:, beyond] = (values + critical * se * [[-1], [1]])[:, beyond]
    table = pd.DataFrame({"estimate": values, "se": se, "lower": limits[0], "upper": limits[1]})
    if fit.ensemble is not None:
        members = np.array([_response(fit, theta, rows, slopes) for theta in fit.ensemble.thetas])
        table["ensemble_mean"], table["ensemble_sd"] = members.mean(0), members.std(0, ddof=1)
    return _keyed(fit, table, dose=doses)


def curve_at(fit: Fit, theta: Array, doses: Array) -> Array:
    """Return the mean outcome at `doses` for one group's θ."""
    return _response(fit, theta, _rows(fit, doses), None)


def unadjusted_curve(fit: Fit, doses: Array) -> Array:
    """Return the curve without balancing weights, one row per subgroup."""
    curves = np.full((len(fit.groups), len(doses)), np.nan)
    for curve, group in zip(curves, fit.groups):
        with suppress(DataError):  # the weighted fit can exist where this one does not
            theta = fit.regression.fit(group.sample, group.sample.s).theta
            curve[:] = curve_at(fit, theta, doses)
    return curves


def _sup_t(estimate: Estimate, gradient: Array, alpha: float) -> float:
    """Simulate the quantile of the largest standardized error, the same on every call."""
    values, vectors = np.linalg.eigh(estimate.covariance)
    root = np.nan_to_num(gradient) @ (vectors * np.sqrt(np.maximum(values, 0)))
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    rng = np.random.default_rng(0)
    draws = np.split(rng.normal(size=(_SUP_T_DRAWS, len(values))), 40)
    largest = np.concatenate([np.abs(part @ root.T).max(axis=1) for part in draws])
    if estimate.df:
        largest /= np.sqrt(rng.chisquare(estimate.df, _SUP_T_DRAWS) / estimate.df)
    return max(float(np.quantile(largest, 1 - alpha)), estimate.critical(alpha))


def contrast_table(fit: Fit, a1: Array, a0: Array, alpha: float) -> pd.DataFrame:
    """Return the difference in mean outcome between pairs of doses."""
    if len(a1) != len(a0) and 1 not in (len(a1), len(a0)):
        raise E2BError("Give a1 and a0 the same number of doses, or one of them a single dose.")
    a1, a0 = np.broadcast_arrays(a1, a0)
    family, theta = fit.regression.family, fit.estimate.theta
    high, low = (_for_each_group(fit, _rows(fit, doses)) for doses in (a1, a0))
    values = family.mean(high @ theta) - family.mean(low @ theta)
    gradient = family.slope(high @ theta)[:, None] * high - family.slope(low @ theta)[:, None] * low
    return _keyed(fit, _tested(fit.estimate, values, gradient, alpha), a1=a1, a0=a0)


def _test_doses(fit: Fit) -> Array:
    """Return doses that pin a formula's curve down, or a smoother's two bandwidths apart."""
    smoother = fit.regression.smoother
    if fit.design.curve.levels:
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
    check_choice("The hypothesis", hypothesis, ("flat", "linear", "parallel", "equal"))
    between, groups = hypothesis in ("parallel", "equal"), len(fit.groups)
    if between and groups == 1:
        raise E2BError(f"test_curve({hypothesis!r}) compares subgroups. Fit with by= first.")
    doses = _test_doses(fit)
    rows, levels = _rows(fit, doses), fit.design.curve.levels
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
    restrictions = np.kron(pattern, orth(rows.T, rcond=1e-6).T)
    estimate, df = fit.estimate, len(restrictions)
    values, spread = (
        restrictions @ estimate.theta,
        restrictions @ estimate.covariance @ restrictions.T,
    )
    if np.linalg.matrix_rank(spread, hermitian=True) < df:
        raise E2BError(
            f"The covariance is too poor to test {df} restrictions at once. Use more clusters or "
            "replicates, a simpler curve, or a narrower bandwidth."
        )
    statistic = float(values @ np.linalg.solve(spread, values))
    pvalue = (
        stats.f.sf(statistic / df, df, estimate.df) if estimate.df else stats.chi2.sf(statistic, df)
    )
    return CurveTest(hypothesis, statistic, df, float(pvalue), estimate.df)
