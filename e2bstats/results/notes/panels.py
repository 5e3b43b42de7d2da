"""Notes on a fit with fixed effects: what carries its estimate, and how the usual one differs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note, Symptom
from e2bstats._util.numbers import written
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import InferenceWarning, SupportWarning, clipped, listing, shown
from e2bstats.estimands.curves import curve_at
from e2bstats.estimands.default_contrasts import main_contrast
from e2bstats.estimands.doses import as_points, pair_label
from e2bstats.estimands.effects import contrast_table
from e2bstats.fitting.fit import Fit, Group
from e2bstats.overlap.positivity import WARNING_SHARE, at_points
from e2bstats.overlap.within import member_within, movers
from e2bstats.regression.absorbing import fixed_effects_fit
from e2bstats.results.notes import p_is
from e2bstats.variance.comparison import Disagreement
from e2bstats.variance.influence import for_absorbed
from e2bstats.weighting.weights import effective_size

_FEW_CARRIERS = 10  # effective clusters; a judgement, as more would warn of most policy changes
_ENOUGH_UNITS = 20  # to tell that errors should be clustered by them, as for any clusters
_TOO_NARROW = 1.2  # a ratio of standard errors, at which 95% intervals cover 90%
_NEGLIGIBLE = 0.25  # of a standard error; a smaller gap needs no explaining
_CHANCE = 0.05  # the conventional level of a test


def absorbed_in_words(fit: Fit) -> str:
    """Say what was absorbed, and what is left of each treatment."""
    samples = [group.sample for group in fit.groups]
    absorbed = samples[0].units.absorbed
    assert absorbed is not None
    factors = ", ".join(f"{k} ({n:,} levels)" for k, n in zip(absorbed.names, absorbed.levels))
    words = [factors]
    for name in samples[0].split.left:
        shares = [100 * sample.split.left[name] for sample in samples]
        ends = dict.fromkeys(written(share, 2) for share in (min(shares), max(shares)))
        words.append(f"{' to '.join(ends)}% of the variance of {name} is left")
    for j, member in enumerate(fit.treatment.each):
        count = sum(int(movers(sample, j).sum()) for sample in samples)
        if 0 < count < absorbed.levels[0]:
            words.append(f"{member.name} changes within {count:,} levels of {absorbed.names[0]}")
    return "; ".join(words)


def panel_notes(fit: Fit, group: Group) -> Iterator[Note]:
    """Yield the warnings for one subgroup."""
    yield from _few_carriers(group)
    yield from _unclustered(group.sample)
    yield from _determined_within(group.sample)


def _few_carriers(group: Group) -> Iterator[Note]:
    """Catch a dose that varies in a few clusters only, however many there are."""
    view = group.sample.within
    if 0 < view.sampling.clusters < _ENOUGH_UNITS:  # which has a warning of its own
        return
    for member, a in view.treatment.split(view.a):
        shares = view.sampling.summed((group.weighting.weights * a**2)[:, None])[:, 0]
        if (count := effective_size(shares)) < _FEW_CARRIERS:
            yield Note(
                f"The variation in {member.label} that is left lies in about {count:.0f} "
                f"{'clusters' if view.sampling.span else 'rows'}. The estimate rests on those, and "
                "its interval may be much too narrow.",
                InferenceWarning,
            )


def _unclustered(sample: Sample) -> Iterator[Note]:
    """Compare the errors with those that are clustered by unit, unless they are already."""
    absorbed = sample.units.absorbed
    assert absorbed is not None
    units = absorbed.codes[:, 0]
    if absorbed.used[0] < _ENOUGH_UNITS or any(
        absorbed.is_nested(0, c) for c in sample.sampling.kinds
    ):
        return
    influence = fixed_effects_fit(sample).influence @ sample.split.from_curve.T
    by_unit = replace(sample, units=replace(sample.units, sampling=Sampling(sample.n, units)))
    ours, theirs = (
        for_absorbed(s) * np.linalg.norm(s.sampling.summed(influence)) for s in (sample, by_unit)
    )
    if by_unit.fewest_clusters() < 2:
        yield Note(
            f"Some level of the treatment occurs in only one level of {absorbed.names[0]}. Its "
            "standard errors cannot be clustered, and take its rows as independent, so they may be "
            "far too small.",
            InferenceWarning,
        )
    elif theirs > _TOO_NARROW * ours:
        yield Note(
            f"A unit's rows are correlated: clustered by {absorbed.names[0]}, the standard errors "
            f"are {theirs / ours:.1f} times as large. Pass cluster={absorbed.names[0]!r}.",
            InferenceWarning,
        )


def _determined_within(sample: Sample) -> Iterator[Note]:
    """Check positivity for each continuous dose's deviations from what is usual for its unit."""
    for j, member in enumerate(sample.treatment.each):
        if member.discrete or not sample.within.scaling.names or not movers(sample, j).mean() > 0.5:
            continue
        alone = member_within(sample, j)
        quartiles = np.quantile(alone.dose, [0.25, 0.75])
        shares = [found.share for *_, found in at_points(alone, quartiles[:, None])]
        if max(shares) >= WARNING_SHARE:
            change = quartiles[int(np.argmax(shares))]
            who = (
                f"{max(shares):.0%} of the rows have practically no chance of a dose "
                f"{written(abs(change), 2)} {'above' if change > 0 else 'below'} their usual one"
            )
            yield Symptom(
                f"Within units, {clipped(member.name)} follows the confounders closely: {who}. For "
                "them the estimate is an extrapolation; see overlap().",
                SupportWarning,
                clause=f"poor overlap within units (a positivity violation): {who}",
            )


def _widest_change(sample: Sample, position: int) -> float:
    """Return a treatment's range within all the factors, or the widest unit's if that is less."""
    assert sample.units.absorbed is not None
    doses = pd.Series(np.atleast_2d(sample.dose.T)[position])
    by_unit = doses.groupby(sample.units.absorbed.codes[:, 0])
    return min(np.ptp(member_within(sample, position).dose), (by_unit.max() - by_unit.min()).max())


def beyond_changes(fit: Fit, a1: Array, a0: Array) -> Iterator[Note]:
    """Point out a contrast that is wider than any unit's doses range."""
    gaps = np.nan_to_num(np.abs(as_points(fit, a1) - as_points(fit, a0))).max(axis=0)
    for j, member in enumerate(fit.treatment.each):
        if member.discrete:
            continue
        span = min(_widest_change(group.sample, j) for group in fit.groups)
        if gaps[j] > span:
            yield Note(
                f"Within {listing(map(shown, fit.absorbed))}, the doses of {member.name} span only "
                f"{written(span, 3)}. So a difference of {written(gaps[j], 3)} rests on the "
                "curve's assumed shape. Compare nearer doses, or report average_slope().",
                SupportWarning,
            )


def against_fixed_effects(fit: Fit, group: Group, theta: Array) -> Iterator[str]:
    """Quote the usual regression's effect beside ours, and say why they differ."""
    if not group.sample.within.scaling.names or not fit.method.balances:
        return
    found = group.disagreement
    usual = fixed_effects_fit(group.sample).theta if found is None else found.theta
    a1, a0 = main_contrast(fit)
    ours, theirs = (
        curve_at(fit, group, t, a1) - curve_at(fit, group, t, a0) for t in (theta, usual)
    )
    position = next(k for k, other in enumerate(fit.groups) if other is group)
    errors = contrast_table(fit, a1, a0, 0.05, "difference")["se"].to_numpy().reshape(-1, len(a1))
    gaps = np.abs(ours - theirs) / errors[position]
    at = int(gaps.argmax())
    quoted = (
        "A fixed effects regression, with the confounders as lines, gives "
        f"{written(theirs[at], 3)} for {pair_label(fit, a1[at], a0[at])}"
    )
    if gaps[at] < _NEGLIGIBLE:
        yield f"{quoted}, much as this fit does."
    else:
        yield f"{quoted}, where this fit gives {written(ours[at], 3)}. {_why(found)}"


def _why(found: Disagreement | None) -> str:
    if found is None:
        return (
            "Both remove only linear confounding, but they weigh the rows differently. So a wide "
            "gap suggests that the effect varies or that confounding is nonlinear, which e2b "
            "allows for."
        )
    side = "beyond" if found.pvalue < _CHANCE else "within"
    size = f"The gap is {side} chance ({p_is(found.pvalue)})."
    if not found.terms:
        return f"{size} No few terms account for it; the two weigh the rows differently."
    terms = "; ".join(clipped(term, 90) for term in found.terms)
    return f"{size} The outcome model puts it down to what that regression lacks: {terms}."
