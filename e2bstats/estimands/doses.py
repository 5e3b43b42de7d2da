"""The doses at which a curve is reported, and the rows that turn θ into its values there."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.errors import E2BError, listing
from e2bstats.fitting.fit import Fit


def observed_doses(fit: Fit) -> Array:
    """Return the doses of all rows used, in the caller's order."""
    if len(fit.groups) == 1:
        return fit.groups[0].sample.dose
    doses = fit.per_row(lambda group: group.sample.dose)
    return doses[~np.isnan(doses)]


def default_doses(fit: Fit) -> Array:
    """Return every level, or an even grid over the central 95% of the doses."""
    return fit.treatment.default_doses(observed_doses(fit))


def asked_doses(fit: Fit, doses: Any) -> Array:
    """Turn the user's doses or levels into numbers."""
    if doses is None:
        return default_doses(fit)
    given = np.ravel(np.asarray(doses, dtype=object))
    if not (len(values := fit.treatment.doses(given)) and np.isfinite(values).all()):
        got = listing(given) or "none"
        raise E2BError(f"Doses must be one or more {fit.treatment.allowed}; got {got}.")
    return values


def rows_at(fit: Fit, doses: Array, or_nan: bool = False) -> Array:
    """Return the matrix that turns one group's θ into the linear predictor at `doses`."""
    curve, smoother = fit.design.curve, fit.regression.smoother
    rows = curve.rows_or_nan(doses) if or_nan else curve.rows(doses)
    if (reference := fit.kind.against) is not None:
        return rows - curve.rows(reference)
    # A smoother's curve has one term, whose orthonormal column is the standardized treatment.
    return rows if smoother is None else smoother.rows(rows[:, 1])


def for_each_group(fit: Fit, rows: Array) -> Array:
    """Apply one group's rows to every subgroup's part of θ."""
    return np.kron(np.eye(len(fit.groups)), rows)


def reported_doses(fit: Fit) -> Array:
    """Return the doses, or positions of levels, at which the summary shows the curve."""
    return fit.treatment.typical_doses(observed_doses(fit))[0]


def usual_doses(fit: Fit) -> Array:
    """Return every level, or the two doses that the summary contrasts."""
    return fit.treatment.typical_doses(observed_doses(fit))[1]


def dose_label(fit: Fit, dose: float) -> str:
    """Return a dose, or the level at that position, as text."""
    return fit.treatment.text(dose, observed_doses(fit))


def keyed(fit: Fit, table: pd.DataFrame, **doses: Array) -> pd.DataFrame:
    """Put the subgroup and the doses in front of a table that is stacked by subgroup."""
    groups = fit.design.groups
    keys = (
        {"group": [g for g in groups for _ in range(len(table) // len(groups))]} if groups else {}
    )
    for name, values in doses.items():
        keys[name] = fit.treatment.values(values) * len(fit.groups)
    return pd.concat([pd.DataFrame(keys, index=table.index), table], axis=1)
