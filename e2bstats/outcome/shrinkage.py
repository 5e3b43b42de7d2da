"""Shrinkage weights for what was learned, from its gain in standard errors.

A weight of 0 shrinks a term away, and 1 keeps it whole.
A test that switched a part of the model on or off would turn near ties into jumps in the estimate.
"""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.outcome.crossfit import Folded

# The gains at which a weight leaves 0 and reaches 1.
NO_GAIN = 0.5  # pure noise gains 0 to 1
CLEAR_GAIN = 2.0  # amounts to a t of about 4 for the learner's predictions in a regression
_BEYOND_A_FEW = 2.0, 4.0  # the same where a few rows must not decide: four can gain at most 2
# Removing this share of the rival's error lets the scores take over in full. A lower share would
# use a good learner sooner, and leave more of the choice between scores and features to chance.
_LARGE_SHARE = 0.4


def ramp(value: float, none: float = NO_GAIN, full: float = CLEAR_GAIN) -> float:
    """Rise from 0 at `none` to 1 at `full`, without a kink at either end."""
    share = float(np.clip((value - none) / (full - none), 0, 1))
    return share**2 * (3 - 2 * share)


def evidence(rows: Folded, gains: Array) -> float:
    """Return the weighted total of the rows' `gains` (n) in loss, over its standard error."""
    totals = np.bincount(rows.sample.sampling.numbered(), rows.sample.s * gains)  # by cluster
    # One huge gain inflates the standard error, so winsorized gains may count instead. Capping at
    # most four, and a twentieth of all, leaves a gain that many rows share.
    n_capped = min(len(totals) // 20, 4)
    capped = np.minimum(totals, np.sort(totals)[-1 - n_capped])

    def t_statistic(values: Array) -> float:
        return float(values.sum() / (values.std() * np.sqrt(len(values)) or np.inf))

    return max(t_statistic(totals), t_statistic(capped))


def gain_over(rows: Folded, rival: Array, mean: Array) -> float:
    """Return the `evidence` that the predictions `mean` (n) beat a `rival`'s (n).

    The largest 2% of the differences are winsorized: they vary most between repetitions.
    """
    gains = rows.precision(mean) * ((rows.y - rival) ** 2 - (rows.y - mean) ** 2)
    limit = np.quantile(np.abs(gains), 0.98)
    return evidence(rows, gains.clip(-limit, limit))


def shrinkage_weights(rows: Folded, rival: Array, eta: Array) -> tuple[float, float, float]:
    """Judge the out-of-fold predictor `eta` (n) beside the `rival`'s means (n).

    Return three weights from 0 to 1:

    - the signal weight, from the evidence that it beats a constant;
    - the learner weight, from the evidence that it also adds to the rival;
    - the takeover weight, for how far it may take the rival's place. Short of a large, sure gain,
      chance would choose between the two.
    """
    scale = rows.scale
    y = rows.y
    s = rows.sample.s
    constant = scale.link(np.full(len(y), np.average(y, weights=s)))
    mean = scale.mean(eta)
    gain_over_constant = evidence(rows, scale.loss(y, constant) - scale.loss(y, eta))
    gain_over_rival = gain_over(rows, rival, mean)
    weights = s * rows.precision(mean)
    error_ratio = weights @ (y - mean) ** 2 / (weights @ (y - rival) ** 2 or np.inf)
    sure_and_large = ramp(gain_over_rival, *_BEYOND_A_FEW) * ramp(1 - error_ratio, 0, _LARGE_SHARE)
    signal_weight = ramp(gain_over_constant, *_BEYOND_A_FEW)
    learner_weight = signal_weight * ramp(gain_over_rival)
    takeover_weight = signal_weight * sure_and_large
    return signal_weight, learner_weight, takeover_weight
