"""The contrasts that a summary or a plot shows unasked. None is one that nobody could follow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.estimands.doses import (
    as_points,
    can_follow,
    check_estimable,
    few_values,
    held_at,
    observed_doses,
    partners,
    reported_doses,
)
from e2bstats.fitting.fit import Fit

# A summary shows the effect at this many other variables, and levels of each. More would bury it.
_MOST_PARTNERS = 3
_MOST_LEVELS = 6  # only for the summary's length
Pair = tuple[Array, Array]  # doses or points, and those that they are compared with


def main_contrast(fit: Fit) -> Pair:
    """Return the upper and lower quartile, or each level and the reference level.

    If no such pair could be held over time, return the levels that could against the first of
    them, or each period's own quartiles.
    """
    observed = observed_doses(fit)
    high, low = fit.treatment.main_contrast(observed)
    each = fit.treatment.split(observed)
    if can_follow(fit, high, low).any():
        return high, low
    if each[0][0].discrete:
        held = high[can_follow(fit, high)]
        return (held[1:], held[:1].repeat(len(held) - 1)) if len(held) > 1 else (high, low)
    by_period = np.array([member.main_contrast(doses) for member, doses in each])
    return by_period[:, 0].T, by_period[:, 1].T


def checked_doses(fit: Fit) -> Array:
    """Return the doses whose overlap is shown unasked: those that the summary reports."""
    high, low = main_contrast(fit)
    doses = reported_doses(fit)
    return doses if high.ndim == doses.ndim else np.vstack([low, high])


def member_contrast(fit: Fit, position: int) -> Pair:
    """Return the main contrasts of one of several treatments, as points."""
    member = fit.treatment
    observed = observed_doses(fit)
    if not member.takes_plain_dose:  # or else all periods share one contrast
        member, observed = member.split(observed)[position]
    nowhere = np.full((1, len(fit.variables)), np.nan)
    high, low = (held_at(fit, nowhere, position, doses) for doses in member.main_contrast(observed))
    return high, low


def check_changeable(fit: Fit, position: int) -> None:
    """Refuse a slope in a period whose dose the data cannot change alone."""
    if fit.design.curve.dropped and position < len(fit.treatment.members):
        check_estimable(fit, np.vstack(member_contrast(fit, position)))


def followed(fit: Fit, high: Array, low: Array) -> Pair:
    """Keep the contrasts that units could follow."""
    kept = can_follow(fit, high, low)
    return high[kept], low[kept]


def further_contrasts(fit: Fit) -> list[Pair]:
    """Return those that follow the main ones in a summary."""
    pairs = _over_periods(fit) if fit.treatment.periods else _at_partners(fit)
    return [kept for pair in pairs if len((kept := followed(fit, *pair))[0])]


def _at_partners(fit: Fit) -> Iterator[Pair]:
    """Yield each treatment's contrast at a few values of each partner, and that of all doses."""
    count = len(fit.treatment.each)
    for j in range(count):
        others = [k for k in partners(fit, j) if k > j]
        for k in others if len(others) <= _MOST_PARTNERS else ():
            values = few_values(fit, k)[:_MOST_LEVELS]
            if k < count and not fit.variables[k].discrete:  # their tails seldom meet
                values = np.array([points[0, k] for points in member_contrast(fit, k)[::-1]])
            high, low = (held_at(fit, doses, k, values) for doses in member_contrast(fit, j))
            yield high, low
    if count > 1 and all(len(member.levels) <= 2 for member in fit.treatment.each):
        high, low = np.fmax.reduce([member_contrast(fit, j) for j in range(count)], axis=0)
        yield high, low


def _over_periods(fit: Fit) -> Iterator[Pair]:
    """Yield a history's contrast at a few values of each modifier, then period by period."""
    main = main_contrast(fit)
    for k in range(len(fit.treatment.each), len(fit.variables))[:_MOST_PARTNERS]:
        high, low = (held_at(fit, doses, k, few_values(fit, k)[:_MOST_LEVELS]) for doses in main)
        yield high, low
    timing = Timing.of(fit, *main)
    for t in range(len(fit.treatment.each)):
        yield timing.high[timing.shown[:, t], t], timing.low[timing.shown[:, t], t]


@dataclass(frozen=True)
class Timing:
    """Some contrasts, each made at every period in turn, in a way that is put into `words`.

    `high` and `low` are (contrasts, periods, variables). `shown` (contrasts, periods) marks those
    that units could follow. `alone` says that the other periods keep each unit's own doses.
    """

    words: str
    high: Array
    low: Array
    shown: Array
    alone: bool

    @classmethod
    def of(cls, fit: Fit, high: Array, low: Array) -> "Timing":
        """Change each period's dose alone; or if units cannot, start it then, stop it, or both."""
        count = len(fit.treatment.each)
        high, low = (as_points(fit, doses)[:, None] for doses in (high, low))
        lag = np.arange(len(fit.variables)) - np.arange(count)[:, None]  # (periods, variables)
        differs = (high != low)[:, 0, :count]
        is_modifier = np.arange(len(fit.variables)) >= count

        def timing(words: str, first: Array, second: Array, alone: bool = False) -> "Timing":
            first, second = np.broadcast_arrays(first, second)
            possible = can_follow(fit, *(p.reshape(-1, p.shape[2]) for p in (first, second)))
            return cls(words, first, second, differs & possible.reshape(differs.shape), alone)

        named = (lag == 0) | is_modifier
        each_alone = np.where(named, high, np.nan), np.where(named, low, np.nan)
        ways = [timing("in that period", *each_alone, alone=True)]
        if not np.array_equal(ways[0].shown, differs):
            runs = {"from that period on": lag >= 0, "until that period": lag <= 0}
            for words, changed in (runs | {"in that period only": lag == 0}).items():
                ways.append(timing(words, np.where(changed, high, low), low))
        return max(ways, key=lambda way: int(way.shown.sum()))
