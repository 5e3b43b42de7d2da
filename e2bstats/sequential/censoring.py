"""Loss to follow-up within a period, which may depend on its dose and on the past.

A unit that is lost part of the way has no outcome for that period. Survivors had to escape loss for
all of it, and an event only until it came, so events are over-represented among the rest. Each is
therefore weighted by its chance of escaping loss from then until the period's end.
"""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.past import LIMIT
from e2bstats.sequential.columns import PastColumns, products
from e2bstats.sequential.models import (
    Blocks,
    combined,
    expansion_blocks,
    groups_of,
    logistic_slopes,
    over_periods,
    shifted_chances,
    stacked,
)


def _predictors(past: PastColumns, t: int) -> Blocks:
    m = past.sets.at_risk[t]
    dose = past.doses.at(t, m)
    current = past.current(t)
    return {
        "constant": np.ones((1, m)),
        "dose": np.vstack([dose, past.squares.at(t, m)]),
        "earlier doses": np.vstack([past.last_dose(t), past.doses.mean(t, m)]),
        "lines": current,
        "earlier": past.earlier(t),
        "dose × lines": products(dose, current.clip(-LIMIT, LIMIT)),
        **expansion_blocks(past, t),
    }


def _exposure(past: PastColumns, t: int) -> Array:
    """Return the sampling weights (m), times the share of the period that went before any event."""
    sets = past.sets
    m = sets.at_risk[t]
    assert sets.ended is not None
    return np.asarray(sets.s[:m] * np.where(sets.ended[t, :m], sets.last_share[:m], 1))


def _lost(past: PastColumns, t: int) -> Array:
    return np.asarray(past.sets.known[t, : past.sets.at_risk[t]] == 0)


def _usual(past: PastColumns, t: int) -> Array:
    """Return the share that is lost in period t, for each unit (m)."""
    lost = _lost(past, t)
    return np.full(len(lost), np.average(lost, weights=_exposure(past, t)))


def allow_for_loss(past: PastColumns) -> tuple[Array, Array]:
    """Return the weights `known` (T, N) of each period's fates, and the chance (T, N) of no loss.

    The hazard of loss is proportional to r = −log(1 − p), for a logistic model p of loss in the
    period. Its course within the period is Kalbfleisch and Prentice's estimate: each loss j leaves
    a unit i the chance (1 − sⱼrⱼ / Σ s r)^(rᵢ / rⱼ), where the sum is over those still followed.
    """
    sets = past.sets
    known = sets.known.copy()
    uncensored = np.ones(known.shape)
    periods = [t for t in sets.periods if _lost(past, t).any()]
    if sets.ended is None or not periods:
        return known, uncensored
    pilot = past.pilot
    slopes = logistic_slopes(
        over_periods(pilot, lambda t: stacked(_predictors(pilot, t))),
        over_periods(pilot, lambda t: _lost(pilot, t)),
        over_periods(pilot, lambda t: _usual(pilot, t)),
        over_periods(pilot, lambda t: _exposure(pilot, t)),
        groups_of(_predictors(pilot, 0)),
    )
    for t in periods:
        m, staying = sets.at_risk[t : t + 2]
        lost = _lost(past, t)
        chances = shifted_chances(_usual(past, t), combined(slopes[None], _predictors(past, t))[0])
        r = -np.log1p(-chances.clip(1e-12, 1 - 1e-12))  # finite and positive
        sr = sets.s[:m] * r
        leaving = np.arange(staying, m)
        leaving = leaving[np.lexsort([lost[leaving], sets.last_share[leaving]])]  # events first
        followed = np.cumsum(sr[leaving][::-1])[::-1] + sr[:staying].sum()
        with np.errstate(divide="ignore"):  # if the last one is lost, no fate is known
            hazards = -np.log1p(-sr[leaving] * lost[leaving] / followed) / r[leaving]
        until_end = np.cumsum(hazards[::-1])[::-1]
        known[t, leaving] *= np.exp(-until_end * r[leaving])
        uncensored[t, :m] = np.exp(-until_end[0] * r)
    return known, uncensored
