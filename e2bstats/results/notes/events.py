"""What there is to say about counts, trials and censored times."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, solve_gram
from e2bstats._util.numbers import TIED, written
from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError, InferenceWarning, SupportWarning, listing
from e2bstats.estimands.curves import curve_table, wald_test
from e2bstats.estimands.dependent_censoring import Dependence
from e2bstats.estimands.doses import reported_doses
from e2bstats.estimands.incidence import followed_to, uses_product_limit
from e2bstats.estimands.survival import has_competing
from e2bstats.fitting.fit import Fit, Group
from e2bstats.regression.censoring import stands_for
from e2bstats.regression.kinds import Hazard, Kind, RestrictedMean, Risk
from e2bstats.results.balance.table_one import dose_groups
from e2bstats.results.notes import Note, p_is
from e2bstats.weighting.method import effective_size

FEW_EVENTS = 20
_NOT_PROPORTIONAL = 0.01
_HEAVY_CENSORING = 20  # the inverse of a 5% chance
_FEW_SIZES = 30
_CLEAR_SHIFT = 0.75  # standard errors; the censoring weights' own noise reaches about half of one
_CLEAR_BIAS = 0.5  # standard errors, at which 95% intervals cover 92%
# At these shares of ties, a log hazard ratio shrinks by about 4%.
_HEAVY_TIES = {"breslow": 0.08, "efron": 0.45}


def _events(kind: Kind, sample: Sample) -> float:
    if sample.followup is None:
        return float(sample.y.sum())
    time, event = sample.followup.T
    return float(event @ (time <= (kind.horizon if isinstance(kind, Risk) else np.inf)))


def event_counts(fit: Fit) -> str:
    """Count the events, and what they are out of."""
    samples, kind = [group.sample for group in fit.groups], fit.regression.kind
    count = sum(_events(kind, sample) for sample in samples)
    events, until = written(count, commas=True), getattr(kind, "horizon", np.inf)
    others = sum(
        int(np.sum(s.competing & (s.followup[:, 0] <= until)))
        for s in samples
        if s.competing is not None and s.followup is not None
    )
    competing = f", and {others:,} of other causes" * has_competing(fit)
    sizes = [sample.size for sample in samples if sample.size is not None]
    if isinstance(kind, Risk):
        lost = sum(np.sum(size == 0) for size in sizes)
        return f"{events} by the horizon{competing}; {lost:,} rows were censored before it"
    if kind.cox:
        late = sum(np.count_nonzero(s.entry) for s in samples if s.entry is not None)
        words = f"{events}{competing}; {fit.nobs - count - others:,.0f} rows were censored"
        return words + f"; {late:,} entered late" * bool(late)
    unit = "trials" if kind.bounded else f"of {fit.design.outcome_unit}"
    return f"{events} in {written(sum(size.sum() for size in sizes), 8, True)} {unit}"


def hazard_notes(fit: Fit) -> Iterator[Note]:
    """Warn of hazard ratios that change over time."""
    with suppress(E2BError):  # another kind of fit, or too few clusters or event times
        if (p := wald_test(fit, "proportional").pvalue) < _NOT_PROPORTIONAL:
            yield Note(
                f"The hazard ratios change over time ({p_is(p)}), so they are "
                "averages that depend on the follow-up, and survival() is off. Use horizon=, or "
                "survival(proportional=False).",
                InferenceWarning,
            )


def restricted_mean_notes(fit: Fit) -> Iterator[Note]:
    """Warn of a curve that leaves the range from 0 to the horizon."""
    if isinstance(kind := fit.regression.kind, RestrictedMean):
        values = curve_table(fit, reported_doses(fit), False, False, 0.05)["estimate"]
        if not values.between(0, kind.horizon * (1 + TIED)).all():
            yield Note(
                f"At some doses the curve lies outside 0 to {written(kind.horizon)}, which a "
                "restricted mean cannot. Use a curve that can bend, such as ns().",
                SupportWarning,
            )


def survival_notes(
    fit: Fit, table: pd.DataFrame, doses: Array, proportional: bool
) -> Iterator[Note]:
    """Warn of what a table of survival cannot be trusted for."""
    one, times = (
        fit.each[0],
        table["time"].to_numpy()[: len(table) // len(fit.groups) // len(doses)],
    )
    errors = table["se"].to_numpy().reshape(len(fit.groups), len(doses), -1)
    for label, group, se in zip(one.labels, one.groups, errors):
        notes = [*_followup_notes(group.sample, times.max(), doses, proportional)]
        if proportional or uses_product_limit(fit):
            notes += _assumption_notes(group, times, np.fmin.reduce(se, axis=0))
        yield from (note.within(label) for note in notes)
    if not uses_product_limit(fit) and (gaps := table["estimate"].isna()).any():
        yield Note(
            f"At time {listing(map(written, table['time'][gaps].unique()), 3)} too few rows are "
            "still followed to stand for those censored, or there are too few events for this "
            "curve. Choose another time, or a simpler curve.",
            SupportWarning,
        )


def _followup_notes(
    sample: Sample, time: float, doses: Array, proportional: bool
) -> Iterator[Note]:
    assert sample.followup is not None
    for level in doses.astype(int) if sample.treatment.levels else ():
        last = (
            sample.followup[sample.a == level, 0].max()
            if proportional
            else followed_to(sample, level)
        )
        if last < time * (1 - TIED):
            later = "rests on proportional hazards alone" if proportional else "is unknown"
            yield Note(
                f"Follow-up of {sample.treatment.name}[{sample.treatment.levels[level]}] ends at "
                f"{written(last)}. Later survival {later}.",
                SupportWarning,
            )


def _assumption_notes(group: Group, times: Array, se: Array) -> Iterator[Note]:
    """Check that censoring is independent of the confounders, and that enough enter early."""
    sample = group.sample
    assert sample.followup is not None
    if sample.entry is not None:
        first = sample.followup[sample.ended, 0].min()
        if (
            count := np.sum((sample.entry < first) & (sample.followup[:, 0] >= first))
        ) < FEW_EVENTS:
            yield Note(
                f"The first event, at {written(first)}, has only {count} at risk, so all "
                "later survival is fragile. Start follow-up later: keep the rows that exit after "
                "that start, and enter them at pmax(entry, start).",
                InferenceWarning,
            )
        return
    if found := Dependence.of(group, times.max()):
        picked = np.unique(np.linspace(0, len(times) - 1, 9).round().astype(int))
        gaps = found.in_survival(times[picked])
        ratios = np.nan_to_num(np.abs(gaps) / se[picked], posinf=0)
        if ratios[at := ratios.argmax()] > _CLEAR_BIAS:
            yield Note(
                f"Censoring depends on the confounders ({p_is(found.censoring.pvalue())}), which "
                f"these curves do not allow for. At time {written(times[picked][at])}, survival "
                f"seems too {'high' if gaps[at] > 0 else 'low'} by {written(abs(gaps[at]), 2)}. "
                "Refit with horizon=, whose survival(proportional=False) allows for it.",
                InferenceWarning,
            )


def censoring_notes(fit: Fit, position: int) -> Iterator[Note]:
    """Warn of hazard ratios that censoring weights would clearly change."""
    group = fit.groups[position]
    if not fit.regression.kind.cox or group.sample.followup is None:
        return
    time, event = group.sample.followup.T
    until = np.quantile(time[event > 0], 0.95)  # later, the weights are too uneven to tell
    if found := Dependence.of(group, until):
        shift = found.in_hazard_ratios(until)
        own = np.arange(len(fit.estimate.theta)).reshape(len(fit.groups), -1)[position, 1:]
        variance = fit.estimate.covariance[np.ix_(own, own)] * group.sample.n / found.sample.n
        if (size := np.sqrt(shift @ solve_gram(variance, shift) / len(shift))) > _CLEAR_SHIFT:
            yield Note(
                f"Censoring depends on the confounders ({p_is(found.censoring.pvalue())}), which a "
                f"Cox fit does not allow for. That seems to bias the hazard ratios by {size:.1f} "
                "standard errors or more. Use horizon=, which allows for it.",
                InferenceWarning,
            )


def _tied_share(sample: Sample) -> float:
    """Return the share of those at risk whose event ties with an event's, on average."""
    assert sample.followup is not None
    time, event = sample.followup.T
    position = np.unique(time, return_inverse=True)[1]
    events, at_risk = np.bincount(position, event), np.bincount(position)[::-1].cumsum()[::-1]
    if sample.entry is not None:
        at_risk = at_risk - (sample.n - np.searchsorted(np.sort(sample.entry), np.unique(time)))
    return float(events @ ((events - 1) / at_risk) / events.sum())


def event_notes(fit: Fit, sample: Sample, weights: Array) -> Iterator[Note]:
    """Warn of few events, a few dominant sizes, and censoring that weights cannot make up for."""
    if not fit.design.outcome_form:
        return
    if (events := _events(fit.regression.kind, sample)) < FEW_EVENTS:
        yield Note(
            f"There are only {written(events)} events, so the estimate and its errors are fragile.",
            InferenceWarning,
        )
    kind = fit.regression.kind
    if isinstance(kind, Hazard) and (share := _tied_share(sample)) > _HEAVY_TIES[kind.ties]:
        efron = "ties='efron', which draws them far less, or " * (kind.ties == "breslow")
        yield Note(
            f"The times are heavily tied: an event shares its time with {share:.0%} of those at "
            "risk. That draws the hazard ratios towards 1, and their limits with them. Use "
            f"{efron}horizon= for a risk, which ties do not bias.",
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
        if not stands_for(sample.size[rows], sample.s[rows]):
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
