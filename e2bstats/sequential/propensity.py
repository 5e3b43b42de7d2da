"""Stabilized inverse propensity weights over time (Robins, Hernán and Brumback 2000)."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.sequential.columns import PastColumns
from e2bstats.sequential.features import PooledModels
from e2bstats.sequential.models import (
    DoseModel,
    logistic_slopes,
    over_periods,
    predictors,
    shifted_chances,
    stacked,
    usual_chances,
)


def stabilized_weights(models: PooledModels, trim: float) -> Array:
    """Return the weights (T, N), winsorized in each period at the quantiles `trim` and 1 − `trim`.

    Each is a product over the periods so far, of the chances of the unit's doses and of its staying
    given its last dose alone, over the same given its past. Constant factors are left out.
    """
    past = models.past
    sets = past.sets
    there = sets.began
    stays = np.r_[there[1:], there[-1:]]
    logs = np.cumsum(_of_doses(models.dose) - np.log(models.uncensored.clip(1e-300)), axis=0)
    may_stay = there if sets.ended is None else (sets.known > 0) & ~sets.ended
    logs[1:] += np.cumsum(_of_being(past, stays, may_stay), axis=0)[:-1]
    if sets.ended is None:  # a measurement may be blank for a unit that stays
        logs += _of_being(past, sets.known > 0, there)
    weights = np.zeros(logs.shape)
    for t in sets.periods:
        m = sets.at_risk[t]
        known = sets.known[t, :m] if sets.known[t].any() else np.ones(m)
        held = logs[t, :m].clip(*np.quantile(logs[t, :m][known > 0], [trim, 1 - trim]))
        weights[t, :m] = sets.s[:m] * known * np.exp(held - held.max())
    return weights


def _of_doses(model: DoseModel) -> Array:
    """Return each period's log ratio (T, N). A continuous dose is taken to be normal."""
    past = model.past
    sets = past.sets
    logs = np.zeros(sets.dose.shape)
    for t in sets.periods:
        m = sets.at_risk[t]
        expected = model.expected.at(t, m)
        if sets.levels:
            given = sets.dose[t, :m].astype(int), np.arange(m)
            logs[t, :m] = np.log(usual_chances(past, t)[given] / expected[given])
            continue
        surprise = past.surprise(t)[0]
        for sign, residuals in ((1, surprise), (-1, surprise - expected[0])):
            variance = np.average(residuals**2, weights=sets.s[:m])
            if np.abs(surprise).max() > 1e-9:  # or the earlier doses fix this one
                logs[t, :m] -= sign * (residuals**2 / variance + np.log(variance)) / 2
    return logs


def _of_being(past: PastColumns, marked: Array, among: Array) -> Array:
    """Return the log ratios (T, N) of the chances of being `marked` (T, N), `among` some units."""
    sets = past.sets

    def columns(t: int) -> Array:
        return np.vstack([stacked(predictors(past, t)), past.doses.at(t, sets.at_risk[t])])

    totals = np.maximum(among @ sets.s, 1e-300)
    shares = ((marked & among) @ sets.s / totals)[:, None] * among
    logs = np.zeros(marked.shape)
    if np.all((shares == 0) | (shares > 1 - 1e-12)):
        return logs
    design = over_periods(past, columns)
    s = sets.pooled(sets.s * among)
    lines = np.zeros(len(design), int)
    slopes = logistic_slopes(design, sets.pooled(marked), sets.pooled(shares), s, lines)
    for t in sets.periods:
        usual = shares[t, : sets.at_risk[t]]
        chances = shifted_chances(usual, slopes @ columns(t))
        ratio = np.divide(usual, chances, out=np.ones(len(usual)), where=chances > 0)
        logs[t, : len(usual)] = np.log(ratio)
    return logs
