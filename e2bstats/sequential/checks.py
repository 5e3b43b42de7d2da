"""What a period's weights leave unbalanced, and how uneven they are."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.sequential.columns import PastColumns, Series


def effective_sizes(weights: Array) -> Array:
    """Return Kish's effective sample size (T) of each period's `weights` (T, N), or 0."""
    return np.asarray(weights.sum(axis=1) ** 2 / np.maximum(np.sum(weights**2, axis=1), 1e-300))


def correlations(past: PastColumns, t: int, values: Array, weights: Array) -> Array:
    """Return each of the `values`' (k, m) correlation with period t's dose, given the last dose.

    Of several levels, it is the largest in size. It is NaN if the last dose fixes this one.
    """
    m = len(weights)
    lines = past.doses.at(t, m)
    doses, others = np.split(past.unexplained(t, np.vstack([lines, values]), weights), [len(lines)])
    shares = weights / weights.sum()
    spreads = [np.sqrt(part**2 @ shares) for part in (doses, others)]
    defined = np.outer(spreads[0] > 1e-7, spreads[1] > 1e-7)
    table = np.divide(
        (doses * shares) @ others.T, np.outer(*spreads), out=0.0 * defined, where=defined
    )
    worst = table[np.abs(table).argmax(axis=0), np.arange(len(values))]
    return np.where(defined.any(axis=0), worst, np.nan)


def remaining_confounding(past: PastColumns, prognosis: Series, weights: Array) -> float:
    """Return the bias that the `weights` (T, N) leave in a dose's effect on its period's outcome.

    That is the slope of the prognostic score on what the last dose leaves unexplained of the dose.
    It is in standard errors of the outcome's own such slope.
    """
    sets = past.sets
    bias = np.zeros(len(past.last_dose(0)))
    influence = np.zeros((len(bias), len(sets.s)))
    for t in sets.periods:
        m = sets.at_risk[t]
        if (w := weights[t, :m] * (sets.known[t, :m] > 0)).any():
            values = np.vstack([prognosis.at(t, m), sets.y[t, :m], past.doses.at(t, m)])
            score, y, *doses = past.unexplained(t, values, w)
            bias += np.array(doses) @ (w * score)
            influence[:, :m] += np.array(doses) * (w * y)
    return float(np.max(np.abs(bias) / np.maximum(np.linalg.norm(influence, axis=1), 1e-300)))
