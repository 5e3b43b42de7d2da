"""What there is to say about counts, trials and censored times."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats._util.numbers import TIED, written
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, InferenceWarning, SupportWarning, listing
from e2bstats.estimands.curves import curve_table
from e2bstats.estimands.doses import default_doses, reported_doses
from e2bstats.estimands.hypotheses import wald_test
from e2bstats.estimands.survival import has_competing
from e2bstats.fitting.fit import Fit
from e2bstats.regression.kinds import Hazard, Risk
from e2bstats.results.notes import p_is
from e2bstats.weighting.weights import effective_size

# Normal limits need enough events, and enough effective rows behind the exposure or trials. Both
# counts are judgements: higher ones would warn of more fits whose limits hold.
FEW_EVENTS = 20  # a crossed level needs half as many
_FEW_SIZES = 30  # or a quarter of the rows, so that a small sample alone does not warn
_NOT_PROPORTIONAL = 0.01  # p-value; the test is unasked, so it must rarely be false
# At these shares of ties, a log hazard ratio shrinks by about 4%.
_HEAVY_TIES = {"breslow": 0.08, "efron": 0.45}


def _censored(sample: Sample, time: float) -> Array:
    assert sample.followup is not None
    return np.asarray(~sample.ended & (sample.followup[:, 0] < time))


def event_counts(fit: Fit) -> str:
    """Count the events, and what they are out of."""
    samples = [group.sample for group in fit.groups]
    kind = fit.kind
    count = sum(kind.events(sample) for sample in samples)
    events = written(count, commas=True)
    until = kind.until
    others = sum(
        int(np.sum(s.competing & (s.followup[:, 0] <= until)))
        for s in samples
        if s.competing is not None and s.followup is not None
    )
    competing = f", and {others:,} of other causes" if has_competing(fit) else ""
    sizes = [sample.size for sample in samples if sample.size is not None]
    if isinstance(kind, Risk):
        lost = sum(_censored(sample, kind.horizon).sum() for sample in samples)
        return f"{events} by the horizon{competing}; {lost:,} rows were censored before it"
    if fit.design.outcome_form == "Surv":
        late = sum(np.count_nonzero(s.entry) for s in samples if s.entry is not None)
        censored = "units had none" if fit.design.ends else "rows were censored"
        words = f"{events}{competing}; {fit.nobs - count - others:,.0f} {censored}"
        return f"{words}; {late:,} entered late" if late else words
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


def range_notes(fit: Fit) -> Iterator[Note]:
    """Warn of a risk or a restricted mean that leaves its range."""
    if isinstance(kind := fit.kind, Risk):
        doses = np.r_[default_doses(fit), reported_doses(fit)]
        top = kind.ceiling or np.inf
        values = curve_table(fit, doses, False, False, 0.05)["estimate"]
        if not values.between(-TIED * top, top * (1 + TIED)).all():
            remedy = "Use a curve that can bend, such as ns()."
            if fit.treatment.discrete:
                remedy = "A few rows with large weights decide it. Choose an earlier horizon."
            yield Note(
                f"At some doses the curve lies outside 0 to {written(top)}, which a "
                f"{kind.word.lower()} cannot. {remedy}",
                SupportWarning,
            )


def _tied_share(sample: Sample) -> float:
    """Return the share of those at risk whose event ties with an event's, on average."""
    assert sample.followup is not None
    time, event = sample.followup.T
    position = np.unique(time, return_inverse=True)[1]
    events = np.bincount(position, event)
    at_risk = np.bincount(position)[::-1].cumsum()[::-1]
    if sample.entry is not None:
        at_risk = at_risk - (sample.n - np.searchsorted(np.sort(sample.entry), np.unique(time)))
    return float(events @ ((events - 1) / at_risk) / events.sum())


def event_notes(fit: Fit, sample: Sample, weights: Array) -> Iterator[Note]:
    """Warn of few events, heavy ties, and a few dominant sizes."""
    if not fit.design.outcome_form:
        return
    if (events := fit.kind.events(sample)) < FEW_EVENTS:
        yield Note(
            f"There are only {written(events)} events, so the estimate and its interval are "
            "fragile.",
            InferenceWarning,
        )
    kind = fit.kind
    by_cell = {
        name: kind.events(sample.take(np.flatnonzero(r))) for name, r in sample.cells.items()
    }
    few = [f"{name} ({written(n)})" for name, n in by_cell.items() if n < FEW_EVENTS / 2]
    if few and events >= FEW_EVENTS:
        yield Note(
            f"There are few events in {listing(few, 3)}, so the effects there and their intervals "
            "are fragile. Merge levels.",
            InferenceWarning,
        )
    if isinstance(kind, Hazard) and (share := _tied_share(sample)) > _HEAVY_TIES[kind.ties]:
        efron = "ties='efron', which draws them far less, or " if kind.ties == "breslow" else ""
        yield Note(
            f"The times are heavily tied: an event shares its time with {share:.0%} of those at "
            "risk. That draws the hazard ratios towards 1, and their intervals with them. Use "
            f"{efron}horizon= for a risk, which ties do not bias.",
            InferenceWarning,
        )
    if sample.size is None or isinstance(kind, Risk):
        return
    if (count := effective_size(weights * sample.size)) < min(_FEW_SIZES, sample.n / 4):
        yield Note(
            f"A few large rows hold most of the exposure or trials: the fit rests on about "
            f"{count:.0f} of {sample.n:,} rows, so its standard errors are rough. Check them."
            + (" E2B's can be far too wide: compare with eb." if fit.method.learns else ""),
            InferenceWarning,
        )
