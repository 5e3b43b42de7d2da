"""Notes on a marginal structural model, and on the histories that it is asked about."""

from collections.abc import Iterator

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats._util.numbers import value_text
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import SupportWarning
from e2bstats.estimands.histories import Histories, usual_doses
from e2bstats.estimands.times import periods_asked
from e2bstats.fitting.fit import Fit
from e2bstats.results.notes.over_time import fixed_periods

_FEW_FOLLOWERS = 10  # as for the rows that must remain under follow-up
_TAIL = 0.01  # of the units, whose mean doses lie beyond one that is extrapolated


def unfollowed(followers: Array, at_risk: Array) -> int | None:
    """Return the first period in which almost none of those at risk had followed a strategy."""
    few = np.flatnonzero((followers < _FEW_FOLLOWERS) & (followers < at_risk / 4))
    return int(few[0]) if len(few) else None


def sequential_notes(fit: Fit) -> Iterator[Note]:
    """Yield what the fit noticed, and how far the summary's doses were followed."""
    if (
        fit.groups[0].sample.followup is None
        and not np.isfinite(fit.groups[0].sample.y[:, :-1]).any()
    ):
        yield Note(
            "There are too many periods to balance them all at once, so they were balanced one by "
            "one. That takes each confounder's older values to act through their mean."
        )
    yield from history_notes(fit, Histories.of(fit, usual_doses(fit)), periods_asked(fit, None))


def held_notes(fit: Fit, histories: Histories) -> Iterator[Note]:
    """Say what a plain dose stands for, if it cannot be held in every period."""
    plain = histories.plain[~np.isnan(histories.plain)]
    if any(np.any(plain != dose) for _, dose in fit.treatment.fixed):
        yield Note(
            f"All units had {fit.design.curve.name} = {fixed_periods(fit)}, so a plain dose is "
            "held only from then on.",
            SupportWarning,
        )


def history_notes(fit: Fit, histories: Histories, periods: Array) -> Iterator[Note]:
    """Say from which period the first history that almost nobody followed is extrapolated."""
    time = fit.design.argument_names["time"]
    name = fit.design.curve.name
    asked = "policy()" if fit.method.balances else "e2b's policy()"
    for label, group in zip(fit.labels, fit.groups):
        for doses, words in zip(histories.doses, map(value_text, histories.labels(fit))):
            if found := _extrapolated(group.sample, doses[: periods.max() + 1]):
                text = (
                    f"The outcome under {name} = {words} is extrapolated by the curve from {time} "
                    f"{fit.design.periods[found[0]]} on: {found[1]}. Ask for doses that more units "
                    f"kept to, or ask {asked} for a strategy nearer to what was done."
                )
                yield Note(text, SupportWarning).within(label)
                break


def _extrapolated(sample: Sample, doses: Array) -> tuple[int, str] | None:
    """Return the period from which a history of `doses` has no support, and why."""
    given = sample.dose[:, : len(doses)]
    there = np.arange(len(doses)) < sample.units.measured.seen[:, None]
    at_risk = there.sum(axis=0)
    if sample.treatment.each[0].levels:
        followers = np.sum(np.logical_and.accumulate(given == doses, axis=1) & there, axis=0)
        if (t := unfollowed(followers, at_risk)) is not None:
            return t, f"only {followers[t]} of the {at_risk[t]:,} units at risk had kept to it"
        return None
    gaps = np.cumsum(given - doses, axis=1)
    slack = 1e-9 * np.abs(given).max() * len(doses)  # for rounding
    beyond = [np.sum((side * gaps >= -slack) & there, axis=0) for side in (1, -1)]
    fewest = np.min(beyond, axis=0)
    for t in np.flatnonzero(fewest < _TAIL * at_risk)[:1]:
        words = f"only {fewest[t]} of the {at_risk[t]:,} units at risk had a mean dose as extreme"
        return int(t), words
    return None
