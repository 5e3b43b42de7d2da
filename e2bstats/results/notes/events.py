"""What there is to say about counts, trials and censored times."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import TIED, written
from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError, InferenceWarning, SupportWarning
from e2bstats.estimands.curves import wald_test
from e2bstats.fitting.fit import Fit
from e2bstats.regression.kinds import Risk
from e2bstats.results.balance.table_one import dose_groups
from e2bstats.results.notes import Note, p_is
from e2bstats.weighting.method import effective_size

FEW_EVENTS = 20
_NOT_PROPORTIONAL = 0.01
_HEAVY_CENSORING = 20  # the inverse of a 5% chance
_STANDS_FOR = 0.75
_FEW_SIZES = 30
_HEAVY_TIES = 0.08  # Breslow's log hazard ratio shrinks by about half this share


def _events(sample: Sample) -> float:
    return float(sample.y.sum() if sample.followup is None else np.count_nonzero(sample.y))


def event_counts(fit: Fit) -> str:
    """Count the events, and what they are out of."""
    samples, kind = [group.sample for group in fit.groups], fit.regression.kind
    events = written(sum(map(_events, samples)), commas=True)
    sizes = [sample.size for sample in samples if sample.size is not None]
    if isinstance(kind, Risk):
        lost = sum(np.sum(size == 0) for size in sizes)
        return f"{events} by the horizon; {lost:,} rows were censored before it"
    if kind.cox:
        return f"{events}; {fit.nobs - sum(map(_events, samples)):,.0f} rows were censored"
    unit = "trials" if kind.bounded else f"of {fit.design.outcome_unit}"
    return f"{events} in {written(sum(size.sum() for size in sizes), 8, True)} {unit}"


def hazard_notes(fit: Fit) -> Iterator[Note]:
    """Warn of hazard ratios that change over time."""
    with suppress(E2BError):  # another kind of fit, or too few clusters or event times
        if (p := wald_test(fit, "proportional").pvalue) < _NOT_PROPORTIONAL:
            yield Note(
                f"The hazard ratios change over time ({p_is(p)}), so they are "
                "averages that depend on the follow-up, and survival() is off. Use horizon=.",
                InferenceWarning,
            )


def followup_notes(fit: Fit, time: float, doses: Array) -> Iterator[Note]:
    """Warn of survival at a `time` that nobody with one of these levels reached."""
    for level in doses.astype(int) if fit.design.curve.levels else ():
        for sample in (group.sample for group in fit.groups):
            assert sample.followup is not None
            if (last := sample.followup[sample.a == level, 0].max()) < time * (1 - TIED):
                yield Note(
                    f"Follow-up of {sample.treatment.name}[{sample.treatment.levels[level]}] ends "
                    f"at {written(last)}. Later survival rests on proportional hazards alone.",
                    SupportWarning,
                )


def _tied_share(sample: Sample) -> float:
    """Return the share of those at risk whose event ties with an event's, on average."""
    assert sample.followup is not None
    time, event = sample.followup.T
    position = np.unique(time, return_inverse=True)[1]
    events, at_risk = np.bincount(position, event), np.bincount(position)[::-1].cumsum()[::-1]
    return float(events @ ((events - 1) / at_risk) / events.sum())


def event_notes(fit: Fit, sample: Sample, weights: Array) -> Iterator[Note]:
    """Warn of few events, a few dominant sizes, and censoring that weights cannot make up for."""
    if not fit.design.outcome_form:
        return
    if (events := _events(sample)) < FEW_EVENTS:
        yield Note(
            f"There are only {written(events)} events, so the estimate and its errors are fragile.",
            InferenceWarning,
        )
    if fit.regression.kind.cox and (share := _tied_share(sample)) > _HEAVY_TIES:
        yield Note(
            f"The times are heavily tied: an event shares its time with {share:.0%} of those at "
            "risk. That draws the hazard ratios towards 1, and their limits with them. Use "
            "horizon= for a risk, which ties do not bias, or finer times.",
            InferenceWarning,
        )
    if sample.size is None:
        return
    if not isinstance(fit.regression.kind, Risk):
        if (count := effective_size(weights * sample.size)) < min(_FEW_SIZES, sample.n / 4):
            yield Note(
                f"A few large rows hold most of the exposure or trials: the fit rests on about "
                f"{count:.0f} of {sample.n:,} rows, so its errors are rough. Look at those rows.",
                InferenceWarning,
            )
        return
    for doses, rows in dose_groups(sample).items():
        size, s = sample.size[rows], sample.s[rows]
        if np.average(size, weights=s) < min(_STANDS_FOR, 1 - 2 * size.std() / len(s) ** 0.5):
            yield Note(
                f"Too few rows with {sample.treatment.name} {doses} were followed to the horizon "
                "to stand for those censored, so the risk is biased. Choose an earlier horizon.",
                SupportWarning,
            )
            return
    if sample.size.max() > _HEAVY_CENSORING:
        yield Note(
            f"Some rows had a chance of only {1 / sample.size.max():.1%} to stay uncensored, so a "
            "few carry much weight and the errors are rough. Choose an earlier horizon.",
            InferenceWarning,
        )
