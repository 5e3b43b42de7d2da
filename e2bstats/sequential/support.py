"""How far the data can answer for a strategy, period by period."""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.sequential.chain import Chain
from e2bstats.sequential.models import DoseModel
from e2bstats.weighting.weights import effective_size

# A dose with less than this chance in a period is taken to have none. One period's usual 1% would
# flag most starts in weekly data, where the periods together have many.
_NO_CHANCE = 0.002


@dataclass(frozen=True)
class Support:
    """Each array has an entry for every period.

    Attributes
    ----------
    followers, followed : the number and the share of those at risk whose doses so far were all the
        strategy's.
    changed : the share of the doses until then that it changes.
    unsupported : the share of them that it changes to a dose without a chance.
    ess : the effective sample size of the period's weights.
    gap, term : the largest distance, in standard deviations, between a confounder's weighted mean
        and its mean among those who would be at risk; and that confounder's position.
    """

    followers: Array
    followed: Array
    changed: Array
    unsupported: Array
    ess: Array
    gap: Array
    term: Array


def support_of(model: DoseModel, shifted: Array, chain: Chain) -> Support:
    """Judge the `shifted` doses (T, N), whose weights are those of the `chain`."""
    past = model.past
    sets = past.sets
    followers = np.logical_and.accumulate(sets.dose == shifted, axis=0) & sets.began
    changed, doses, unsupported, ess, gap = np.zeros((5, len(sets.dose)))
    term = np.zeros(len(sets.dose), int)
    for t, period in enumerate(chain.periods):
        m = sets.at_risk[t]
        # Linear weights can be negative, so a weighted share is only nearly within 0 and 1.
        shares = period.incoming / period.incoming.sum()
        differs = shifted[t, :m] != sets.dose[t, :m]
        changed[t] = period.incoming @ differs
        doses[t] = period.incoming.sum()
        if differs.any():
            unsupported[t] = period.incoming @ (differs & _without_chance(model, t, shifted[t, :m]))
        weights = period.weights
        ess[t] = effective_size(weights)
        if sets.names:
            gaps = np.abs(past.current(t)[: len(sets.names)] @ (weights / weights.sum() - shares))
            gap[t] = gaps.max()
            term[t] = gaps.argmax()
    changed, unsupported = (np.cumsum([changed, unsupported], axis=1) / doses.cumsum()).clip(0, 1)
    at_risk = np.maximum(sets.began @ sets.s, 1e-300)
    return Support(
        followers.sum(axis=1), followers @ sets.s / at_risk, changed, unsupported, ess, gap, term
    )


def _without_chance(model: DoseModel, t: int, doses: Array) -> Array:
    """Mark the units (m) that have practically no chance of some `doses` in period t.

    A continuous dose has none if it lies beyond all that were given, or further from its expected
    value than nearly all were from theirs.
    """
    past = model.past
    m = len(doses)
    expected = model.expected.at(t, m)
    if past.sets.levels:
        return np.asarray(expected[doses.astype(int), np.arange(m)] < _NO_CHANCE)
    given = past.sets.dose[t, :m]
    residuals = past.surprise(t)[0] - expected[0]
    low, high = np.quantile(residuals, [_NO_CHANCE / 2, 1 - _NO_CHANCE / 2])
    asked = residuals + past.coding.lines(doses)[0] - past.doses.at(t, m)[0]
    further = ((asked < low) & (asked < residuals)) | ((asked > high) & (asked > residuals))
    return np.asarray(further | (doses < given.min()) | (doses > given.max()))
