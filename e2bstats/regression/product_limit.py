"""The weighted estimate of Aalen and Johansen, which for one cause is Kaplan and Meier's."""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.cox import Cox


def loss(exits: Array, times: Array | float, in_time: bool) -> Array:
    """Return what an event at `exits` costs by `times`: 1, or `in_time` the time that it takes."""
    return np.maximum(times - exits, 0) if in_time else 1.0 * (exits <= times)


def product_limit(
    sample: Sample, weights: Array, times: Array, in_time: bool = False
) -> tuple[Array, Array]:
    """Return the mean `loss` F (times) and ∂F/∂wⱼ (n, times).

    Λ is the cumulative hazard of any cause, and Λ₁ that of the cause of interest. M and M₁ are
    their martingales, and S(u) is the weight at risk, as in `cox.py`. With P = Π (1 − dΛ) for the
    share free of all causes, F(t) = ∫ loss(u) P(u−) dΛ₁. With R(u) for the part of F after u, row
    j's derivative is ∫ [loss P(u−) dM₁ⱼ − R / (1 − dΛ) dMⱼ] / S(u).
    """
    assert sample.followup is not None
    time, event = sample.followup.T
    # Without columns, Cox's baseline hazard is Nelson and Aalen's, at the K times of events.
    no_columns = np.empty((sample.n, 0))
    any_cause = Cox.fit(time, 1.0 * sample.ended, weights, no_columns, entry=sample.entry)
    if any_cause is None:  # there are no events
        return np.zeros(len(times)), np.zeros((sample.n, len(times)))
    this_cause = replace(any_cause, event=event * (weights > 0))
    surviving = np.where(any_cause.jumps < 1 - 1e-12, 1 - any_cause.jumps, 0)  # 1 − dΛ (K)
    free_before = np.r_[1, np.cumprod(surviving)[:-1]]  # P(u−)
    costs = loss(any_cause.times[:, None], times, in_time) * free_before[:, None]  # (K, times)
    so_far = np.cumsum(costs * this_cause.jumps[:, None], axis=0)  # F − R
    at_risk = any_cause.total[:, None]  # S
    later = (so_far[-1] - so_far) / np.where(surviving > 0, surviving, np.inf)[:, None]
    return so_far[-1], this_cause.integral(costs / at_risk) - any_cause.integral(later / at_risk)


def followed_to(sample: Sample, rows: Array) -> float:
    """Return the marked `rows`' last time, or infinity if nobody was left to follow after it."""
    assert sample.followup is not None
    time = np.where(rows, sample.followup[:, 0], -np.inf)
    return np.inf if sample.ended[time == time.max()].all() else float(time.max())
