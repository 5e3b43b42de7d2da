"""How far to trust what was learned: a gain in standard errors, turned into a share from 0 to 1.

A test that switched a part of the model on or off would turn near ties into jumps in the estimate.
"""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.outcome.crossfit import Folded, independent_units

# The gains at which trust begins and is full. Pure noise gains 0 to 1, and a gain of 2 amounts to a
# t of about 4 for the learner's predictions in a regression.
NO_GAIN, CLEAR_GAIN = 0.5, 2.0


def ramp(value: float, none: float = NO_GAIN, full: float = CLEAR_GAIN) -> float:
    """Rise from 0 at `none` to 1 at `full`, without a kink at either end."""
    share = float(np.clip((value - none) / (full - none), 0, 1))
    return share**2 * (3 - 2 * share)


def evidence(rows: Folded, gains: Array) -> float:
    """Return the weighted total of the rows' `gains` (n) in loss, over its standard error."""
    gains = np.bincount(independent_units(rows.sample), rows.sample.s * gains)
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
