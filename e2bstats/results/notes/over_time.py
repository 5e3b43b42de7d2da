"""Notes on a treatment that changes over time."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataWarning, SupportWarning, clipped, listing
from e2bstats.estimands.default_contrasts import Timing, main_contrast
from e2bstats.estimands.doses import as_points, can_follow, dose_label
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.drop_out import unlike_completers


def fixed_periods(fit: Fit) -> str:
    """Say in which periods all units had the same dose, and what it was."""
    time = fit.design.argument_names["time"]
    by_dose = defaultdict(list)
    for period, dose in fit.treatment.fixed:
        by_dose[dose_label(fit, dose)].append(fit.treatment.periods[period])
    return "; ".join(f"{dose} at {time} {listing(periods, 8)}" for dose, periods in by_dose.items())


def held_notes(fit: Fit, doses: Array) -> Iterator[Note]:
    """Say what a plain dose stands for, if it cannot be held in every period."""
    if doses.ndim == 1 and any(np.any(doses != dose) for _, dose in fit.treatment.fixed):
        yield Note(
            f"All units had {fit.treatment.name} = {fixed_periods(fit)}, so that was left as it "
            "is, and the dose was held in the other periods only.",
            SupportWarning,
        )


def unfollowed_notes(fit: Fit, doses: Array) -> Iterator[Note]:
    """Warn of histories that were asked for, and that no unit could follow."""
    if len(points := as_points(fit, doses)[~can_follow(fit, doses)]):
        labels = listing((f"({clipped(dose_label(fit, point), 60)})" for point in points[:4]), 3)
        yield Note(
            f"Some doses, or changes from one period to the next, of {labels} hardly occur in the "
            "data. The estimate there rests on the curve's assumed form. The summary shows "
            "histories that units could follow.",
            SupportWarning,
        )


def history_notes(fit: Fit) -> Iterator[Note]:
    """Point out what is not balanced, and what the curve's terms cannot be read as."""
    measured = fit.groups[0].sample.units.measured
    treatment = fit.treatment
    curve = fit.design.curve
    if known := np.delete(np.array(measured.scaling.names, object), measured.balanced).tolist():
        yield Note(f"Constant, or determined by the past, and so not balanced: {listing(known)}.")
    if lacking := [treatment.each[j].name for j in treatment.free if not curve.uses(j)]:
        yield Note(
            f"The curve leaves out {listing(lacking)}. If those doses have an effect, it is "
            "credited to the ones that go with them. Check with history()."
        )
    fixed = [treatment.each[period].name for period, _ in treatment.fixed]
    if dropped := [term for term in curve.dropped if not any(name in term for name in fixed)]:
        yield Note(
            f"Dropped from the curve, as constant or collinear: {listing(dropped)}. Where a "
            "period's dose repeats another's, that one's coefficient holds the effect of both.",
            DataWarning,
        )
    if not Timing.of(fit, *main_contrast(fit)).alone:
        yield Note(
            "Units could not change one period's dose and keep all the others, so a coefficient "
            "is no effect by itself. The effects above compare histories that units could follow."
        )


def drop_out_notes(fit: Fit, sample: Sample) -> Iterator[Note]:
    """Warn of units that left, and for whom no completer can stand."""
    if (found := unlike_completers(sample)) is not None:
        when = f"{fit.design.argument_names['time']} {fit.treatment.periods[found.period]}"
        yield Note(
            f"{found.share:.0%} of the units left early or lack the outcome, and by {when} they "
            f"resemble no completer{found.who and '. They differ in '}{found.who}. For them "
            "the estimate is an extrapolation, and its interval does not allow for that. If "
            "baseline values mark them, leave out all units with those values, by subset=.",
            SupportWarning,
        )
