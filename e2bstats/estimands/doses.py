"""The doses at which a curve is reported, and the rows that turn θ into its values there."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import as_typed, written
from e2bstats.errors import E2BError, listing
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.regression.kinds import Hazard

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_GRID_POINTS = 50
_FEW_VALUES = 50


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


def asked_doses(fit: Fit, doses: Any) -> Array:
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
        values, allowed = as_typed(values), "finite numbers"
    if not len(values) or not np.isfinite(values).all():
        raise E2BError(f"Doses must be one or more {allowed}; got {listing(given) or 'none'}.")
    return values


def rows_at(fit: Fit, doses: Array, or_nan: bool = False) -> Array:
    """Return the matrix that turns one group's θ into the linear predictor at `doses`."""
    curve, smoother = fit.design.curve, fit.regression.smoother
    rows = curve.rows_or_nan(doses) if or_nan else curve.rows(doses)
    if (reference := reference_dose(fit)) is not None:
        return rows - curve.rows(reference)
    # A smoother's curve has one term, whose orthonormal column is the standardized treatment.
    return rows if smoother is None else smoother.rows(rows[:, 1])


def reference_dose(fit: Fit) -> Array | None:
    """Return the dose (1) that a curve of hazard ratios is against."""
    kind = fit.regression.kind
    return np.array([kind.reference]) if isinstance(kind, Hazard) else None


def for_each_group(fit: Fit, rows: Array) -> Array:
    """Apply one group's rows to every subgroup's part of θ."""
    return np.kron(np.eye(len(fit.groups)), rows)


def typical_doses(fit: Fit) -> tuple[Array, Array]:
    """Return the few doses that the summary shows, and the low and high one that it contrasts.

    They are the 10th, 25th, 50th, 75th and 90th percentiles, rounded so that they can be typed.
    The pair is the quartiles, unless ties make those equal.
    """
    doses = observed_doses(fit)
    few = len(np.unique(doses[:2000])) <= _FEW_VALUES  # then a value between two may not exist
    found = np.quantile(doses, [0, *QUANTILES, 1], method="nearest" if few else "linear")
    gap = next((i for i in (2, 1) if found[i] < found[-1 - i]), 0)
    if not few:
        sizes = np.minimum(np.abs(found), found[-1 - gap] - found[gap]) + (found == 0)
        digits = 3 - np.floor(np.log10(sizes)).astype(int)
        found = np.array(list(map(round, found.tolist(), digits.tolist()))).clip(*found[[0, -1]])
    pair = found[[gap, -1 - gap]]
    return np.unique(np.r_[found[1:-1], pair]), pair


def reported_doses(fit: Fit) -> Array:
    """Return the doses, or positions of levels, at which the summary shows the curve."""
    return default_doses(fit) if fit.design.curve.levels else typical_doses(fit)[0]


def usual_doses(fit: Fit) -> Array:
    """Return every level, or the two doses that the summary contrasts."""
    return default_doses(fit) if fit.design.curve.levels else typical_doses(fit)[1]


def dose_label(fit: Fit, dose: float) -> str:
    """Return a dose, or the level at that position, as text."""
    levels = fit.design.curve.levels
    if levels:
        return str(levels[int(dose)])
    if float(exact := written(dose)) == dose:
        return exact
    # Four digits of the doses' spread, or of the dose itself if that is less.
    beyond = np.log10(max(abs(dose) / observed_doses(fit).std(), 1))
    return written(dose, 4 + int(beyond))


def keyed(fit: Fit, table: pd.DataFrame, **doses: Array) -> pd.DataFrame:
    """Put the subgroup and the doses in front of a table that is stacked by subgroup."""
    levels, groups = fit.design.curve.levels, fit.design.groups
    keys = (
        {"group": [g for g in groups for _ in range(len(table) // len(groups))]} if groups else {}
    )
    for name, values in doses.items():
        shown = [levels[int(value)] for value in values] if levels else list(values)
        keys[name] = shown * len(fit.groups)
    return pd.concat([pd.DataFrame(keys, index=table.index), table], axis=1)
