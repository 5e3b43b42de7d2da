"""Remarks that belong beside the estimates: EB finds another effect, or the curve is not a line."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, clipped
from e2bstats.estimands.curves import curve_at
from e2bstats.estimands.default_contrasts import main_contrast
from e2bstats.estimands.doses import dose_label, pair_label, reported_doses
from e2bstats.estimands.linearity import nonlinearity
from e2bstats.fitting.fit import Fit, Group
from e2bstats.formula.syntax import in_formula
from e2bstats.results.notes import p_is
from e2bstats.results.notes.panels import against_fixed_effects

_CLEARLY_NONLINEAR = 0.01  # p-value; the hint is unasked, so it must rarely be false
_LEAST_NONLINEAR = 0.15  # of the line's own spread; a smaller term changes no conclusion


def estimate_notes(fit: Fit) -> Iterator[Note]:
    """Yield the remarks for each subgroup. Those of a pooled fit are its first copy's."""
    first_copy = fit.each[0]
    thetas = np.split(first_copy.estimate.theta, len(first_copy.groups))
    for label, group, theta in zip(first_copy.labels, first_copy.groups, thetas):
        where = ", ".join(filter(None, (label, "the first imputation" if fit.copies else "")))
        compared = against_fixed_effects if fit.absorbed else _disagreement
        for words in (*_nonlinearity(first_copy, group), *compared(first_copy, group, theta)):
            yield Note(words).within(where)


def _nonlinearity(fit: Fit, group: Group) -> Iterator[str]:
    treatments = fit.design.curve.treatments
    regression = fit.regression
    for j in fit.treatment.separate:
        curve = treatments[j]
        if regression.smoother or not curve.single:
            continue
        sample = group.sample.member(j, [k for k in range(len(treatments)) if k != j])
        if sample.absorbs:  # whose terms are told apart by name
            names = group.sample.treatment.curve_names
            sample = sample.changed(treatment=replace(sample.treatment, curve_names=names))
        with suppress(E2BError, np.linalg.LinAlgError):  # too few rows or events to tell
            pvalue, size = nonlinearity(regression, sample)
            if pvalue < _CLEARLY_NONLINEAR / len(treatments) and size > _LEAST_NONLINEAR:
                term = curve.names[1] if curve.names[1] != curve.name else in_formula(curve.name)
                df = min(len(np.unique(sample.dose)) - 1, 3)
                others = (
                    ", or pass for another's effect or an interaction" if treatments[1:] else ""
                )
                yield (
                    f"The curve seems to bend ({p_is(pvalue)} for a line against a spline), so "
                    f"this line may misstate the effect between any two doses{others}. Try "
                    f"ns({term}, {df})."
                )


def _disagreement(fit: Fit, group: Group, theta: Array) -> Iterator[str]:
    """Quote both fits' effects, say what EB left unbalanced, and name what was seen to mend it."""
    if (found := group.disagreement) is None:
        return
    a1, a0 = main_contrast(fit)
    ratio = fit.kind.scale == "ratio"

    def effects(values: Array) -> Array:
        high = curve_at(fit, group, values, a1)
        low = curve_at(fit, group, values, a0)
        return high / low if ratio else high - low

    def levels(values: Array) -> Array:
        return curve_at(fit, group, values, reported_doses(fit))

    gaps = [np.abs(measure(theta) - measure(found.theta)) for measure in (effects, levels)]
    at, dose = (int(gap.argmax()) for gap in gaps)
    pair = pair_label(fit, a1[at], a0[at])
    quoted = [(f"the {fit.kind.effect}, {pair},", effects, at)]
    if not ratio and gaps[0].max() < gaps[1].max() / 2:  # the gap lies mostly elsewhere
        quoted.append((f"the curve at {dose_label(fit, reported_doses(fit)[dose])}", levels, dose))

    def figures(values: Array) -> list[str]:
        return [written(measure(values)[k], 3) for _, measure, k in quoted]

    both = zip(quoted, figures(theta), figures(found.theta))
    gap = "; ".join(
        f"{what} is {ours} by E2B and {theirs} by EB" for (what, *_), ours, theirs in both
    )
    advice = "No few terms of the outcome model account for this, so report both."
    if found.terms:
        terms = ", ".join(clipped(term, 90) for term in found.terms)
        advice = (
            f"EB leaves unbalanced what the outcome depends on: {terms}. E2B allows for that, so "
            "report E2B."
        )
    for keywords, values in (found.tried or {}).items():
        advice += f" As a check, eb with {keywords} gives {' and '.join(figures(values))}."
    if found.tried == {}:
        advice += " No further balance that was tried closes the gap."
    yield f"E2B and EB differ by more than chance ({p_is(found.pvalue)}): {gap}. {advice}"
