"""How far to trust what was learned: a gain in standard errors, turned into a share from 0 to 1.

A test that switched a part of the model on or off would turn near ties into jumps in the estimate.
"""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.outcome.crossfit import Folded

# The gains at which trust begins and is full. Pure noise gains 0 to 1, and a gain of 2 amounts to a
# t of about 4 for the learner's predictions in a regression.
NO_GAIN = 0.5
CLEAR_GAIN = 2.0
_BEYOND_A_FEW = 2.0, 4.0  # the same where a few rows must not decide: four can gain at most 2
_LARGE_SHARE = 0.4  # of the rival's error, once removed, lets the scores take over in full


def ramp(value: float, none: float = NO_GAIN, full: float = CLEAR_GAIN) -> float:
    """Rise from 0 at `none` to 1 at `full`, without a kink at either end."""
    share = float(np.clip((value - none) / (full - none), 0, 1))
    return share**2 * (3 - 2 * share)


def evidence(rows: Folded, gains: Array) -> float:
    """Return the weighted total of the rows' `gains` (n) in loss, over its standard error."""
    gains = np.bincount(rows.sample.sampling.numbered(), rows.sample.s * gains)
    # One huge gain inflates the standard error, so winsorized gains may count instead.
    capped = np.minimum(gains, np.sort(gains)[-1 - min(len(gains) // 20, 4)])
    return float(max(g.sum() / (g.std() * np.sqrt(len(g)) or np.inf) for g in (gains, capped)))


def gain_over(rows: Folded, rival: Array, mean: Array) -> float:
    """Return the `evidence` that the predictions `mean` (n) beat a `rival`'s (n).

    The largest 2% of the differences are winsorized: they vary most from deal to deal.
    """
    gains = rows.precision(mean) * ((rows.y - rival) ** 2 - (rows.y - mean) ** 2)
    limit = np.quantile(np.abs(gains), 0.98)
    return evidence(rows, gains.clip(-limit, limit))


def trust_in(rows: Folded, rival: Array, eta: Array) -> tuple[float, float, float]:
    """Judge the out-of-fold predictor `eta` (n) beside the `rival`'s means (n).

    Return the trust that it predicts at all, the trust that it adds to the rival, and how far it
    may take the rival's place. Short of a large, sure gain, chance would choose between the two.
    """
    scale = rows.scale
    y = rows.y
    s = rows.sample.s
    constant = scale.link(np.full(len(y), np.average(y, weights=s)))
    mean = scale.mean(eta)
    predicts = ramp(evidence(rows, scale.loss(y, constant) - scale.loss(y, eta)), *_BEYOND_A_FEW)
    gain = gain_over(rows, rival, mean)
    weights = s * rows.precision(mean)
    left = weights @ (y - mean) ** 2 / (weights @ (y - rival) ** 2 or np.inf)
    release = ramp(gain, *_BEYOND_A_FEW) * ramp(1 - left, 0, _LARGE_SHARE)
    return predicts, predicts * ramp(gain), predicts * release
