"""The times at which a long table's outcome is known, and those that a user asks for."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.history import find_time
from e2bstats.errors import E2BError, listing, shown
from e2bstats.fitting.fit import Fit


def periods_asked(fit: Fit, time: Any) -> Array:
    """Return the positions of the periods that end at some times; by default the last.

    A risk steps up at each period's end, so a number between two ends asks for the earlier.
    """
    ends = fit.design.outcome_times
    answered = every_period(fit)
    if time is None:
        return answered[-1:]
    positions = []
    numbers = all(isinstance(end, int | float) for end in ends)
    for value in np.ravel(np.asarray(time, object)):
        position = find_time(ends, value)
        if position is None and numbers and fit.design.outcome_form == "Surv":
            number = pd.to_numeric(value, errors="coerce")
            position = (
                int(np.searchsorted(ends, number)) - 1 if ends[0] < number < ends[-1] else None
            )
        if position is None or position not in answered:
            known = [ends[t] for t in answered]
            span = listing(known, 8) if len(known) < 9 else f"{listing(known[:3])} … {known[-1]}"
            raise E2BError(f"The outcome is known at the times {span}; not at {shown(value)}.")
        positions.append(position)
    if not positions:
        raise E2BError("Give one or more times.")
    return np.array(positions)


def _answered(sample: Sample, count: int) -> Array:
    """Mark the periods (T) in which some unit's outcome is known."""
    if sample.followup is not None:
        exit_ = sample.followup[:, 0]
        last = np.where(sample.ended, np.ceil(exit_), np.floor(exit_)).max()
        return np.arange(count) < last
    if sample.y.ndim > 1:
        return np.asarray(~np.isnan(sample.y).all(axis=0))
    return np.asarray(np.arange(count) == count - 1)


def every_period(fit: Fit) -> Array:
    """Return the positions of all periods that `periods_asked` takes."""
    count = len(fit.design.periods)
    samples = (group.sample for copy in fit.each for group in copy.groups)
    return np.flatnonzero(np.all([_answered(sample, count) for sample in samples], axis=0))
