"""Warn of doses that lie outside the data, or that many units have no chance of."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from e2bstats._util.arrays import Array, some_rows
from e2bstats._util.notes import Note, Symptom
from e2bstats._util.numbers import written
from e2bstats.design.checks.coverage import beyond_range
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import variables
from e2bstats.errors import BalanceWarning, InferenceWarning, SupportWarning, clipped, listing
from e2bstats.estimands.default_contrasts import further_contrasts
from e2bstats.estimands.doses import (
    as_points,
    can_follow,
    dose_label,
    is_held,
    observed_points,
    reported_doses,
    usual_doses,
)
from e2bstats.fitting.fit import Fit, Group
from e2bstats.overlap.positivity import (
    FEW_NEAR_DOSE,
    WARNING_SHARE,
    at_points,
)
from e2bstats.overlap.profile import profile
from e2bstats.overlap.together import Together
from e2bstats.results.balance.association import correlations
from e2bstats.results.balance.imbalance import IMBALANCED
from e2bstats.results.notes.merged import overlap_remedy
from e2bstats.results.notes.over_time import held_notes, unfollowed_notes
from e2bstats.weighting.weights import effective_size

_MOST_CHECKED = 7  # doses, evenly spread; more would miss fewer gaps, but each takes a model
_MOST_POINTS = 2000  # more are subsampled, for speed
_FEW_IN_TARGET = 20  # effective rows or clusters; the same rule of thumb as for the data's
_OTHER_SPREAD = 1.25  # a ratio of standard deviations
_BEYOND_CHANCE = 3.0  # standard errors


def positivity_symptoms(fit: Fit, sample: Sample, doses: Array) -> Iterator[Symptom]:
    """Say who has practically no chance of some of these doses, if a real share has none."""
    if not sample.scaling.names or sample.absorbs:  # a panel is judged within its units
        return
    judged = zip(doses, at_points(sample, as_points(fit, doses)) if len(doses) else ())
    lacking = [(dose, *found) for dose, found in judged if found[2].share >= WARNING_SHARE]
    if not lacking:
        return
    lacking.sort(key=lambda finding: -finding[3].share)
    dose, j, view, worst = lacking[0]
    others = lacking[1:]
    named = profile(view.take(worst.rows), worst.marked, worst.mass)
    more = listing((f"{clipped(dose_label(fit, d), 24)} ({o.share:.0%})" for d, *_, o in others), 4)
    point = as_points(fit, np.array([dose]))[0]
    among = ""
    label = view.treatment.text(point[j], observed_points(fit)[:, j])
    point[: len(fit.treatment.each)] = np.nan
    if not np.isnan(point).all():
        among = f" at {dose_label(fit, point)}"
    who = (
        f"{worst.share:.0%} of the population{among} have practically no chance of "
        f"{clipped(view.treatment.name)} {view.treatment.at} {clipped(label)}"
    )
    main = named and f", as they differ in {named.partition('), ')[0].removesuffix(')')})"
    yield Symptom(
        f"{who}{named and '. They differ in '}{named}.{more and f' The same holds at {more}.'}",
        SupportWarning,
        clause=f"poor overlap (a positivity violation): {who}{main}",
    )


def target_notes(sample: Sample) -> Iterator[Note]:
    """Warn of a target that reaches beyond the sample, or has few rows."""
    share, words = beyond_range(sample)
    if share >= WARNING_SHARE:
        yield Note(
            f"{words}. For them the estimate is an extrapolation. Narrow the target.",
            SupportWarning,
        )
    if sample.target.is_table:
        size = effective_size(sample.units.sampling.summed(sample.target_weights[:, None])[:, 0])
        if size < _FEW_IN_TARGET:
            yield Note(
                f"The target's effective sample size is only {size:.0f}, so its share of the "
                "standard errors is rough. It is taken as a random sample of its population.",
                InferenceWarning,
            )


def spread_notes(fit: Fit, group: Group) -> Iterator[Note]:
    """Warn of weights that have the target's means but clearly not its standard deviations."""
    sample = group.sample.as_measured()
    w = group.weighting.weights
    if not sample.n_target_only or fit.modelled:
        return  # an outcome model makes up for it
    found = {}
    for v in variables(sample.population):
        if not v.indicator:
            ours, error = _variance(v.values[: sample.n], w)
            wanted, noise = _variance(v.values, sample.target_weights)
            clear = abs(ours - wanted) > _BEYOND_CHANCE * np.hypot(error, noise)
            if clear and max(ours, wanted) > _OTHER_SPREAD**2 * min(ours, wanted):
                words = f"{written(ours**0.5, 3)} against {written(wanted**0.5, 3)}"
                found[f"{clipped(v.name)} ({words})"] = min(ours, wanted) / max(ours, wanted)
    if found:
        yield Note(
            "The weighted rows have another standard deviation than the target in "
            f"{listing(sorted(found, key=found.__getitem__), 3)}. If the outcome or the effect "
            "bends with that, the estimate is biased. Use e2b or augment=True, or balance the "
            "square too.",
            BalanceWarning,
        )


def _variance(values: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted variance of the values that are known, and its standard error."""
    known = ~np.isnan(values)
    values = values[known]
    shares = weights[known] / weights[known].sum()
    squares = (values - shares @ values) ** 2
    return shares @ squares, float(np.linalg.norm(shares * (squares - shares @ squares)))


def support_notes(fit: Fit, doses: Array) -> Iterator[Note]:
    """Check doses that were asked for. A discrete treatment's levels were checked by the fit."""
    if fit.treatment.discrete and doses.ndim == 1:
        return
    yield from held_notes(fit, doses)
    yield from list(_by_subgroup(fit, doses)) or unfollowed_notes(fit, doses)


def _by_subgroup(fit: Fit, doses: Array) -> Iterator[Note]:
    points = as_points(fit, doses)
    for label, group in zip(fit.labels, fit.groups):
        fine = np.ones(len(doses), bool)
        for j, values in enumerate(points.T):
            if not fit.variables[j].discrete:
                # Of a history's periods, only the first that lacks a dose is named.
                named = fine | (fit.treatment.previous(j) is None)
                found = _Sparse.of(group, np.where(named, values, np.nan), j)
                yield from found.notes(label)
                fine &= ~found.outside & ~found.sparse
        notes = [*seldom_notes(fit, group.sample, points[fine])]
        notes += _mixing_notes(group.sample, points)
        picked = np.linspace(0, fine.sum() - 1, min(fine.sum(), _MOST_CHECKED)).round()
        for found_at in positivity_symptoms(fit, group.sample, doses[fine][picked.astype(int)]):
            remedy = overlap_remedy(fit, group.sample)
            text = f"Poor overlap: {found_at.text} For them the estimate is extrapolated. {remedy}"
            notes.append(Note(text, SupportWarning))
        yield from (note.within(label) for note in notes)


def _mixing_notes(sample: Sample, points: Array) -> Iterator[Note]:
    """Point out a modifier that is averaged over everyone, though it goes with a given one."""
    count = len(sample.treatment.each)
    variables = sample.variables
    for pattern in np.unique(np.isnan(points[:, count:]), axis=0):
        for j, k in product(count + np.flatnonzero(~pattern), count + np.flatnonzero(pattern)):
            given, other = (variables[i].every_column(sample.points[:, i]) for i in (j, k))
            size = np.abs(correlations(given, other, sample.s)).max()
            if size > max(IMBALANCED, _BEYOND_CHANCE / sample.n**0.5):
                name = variables[j].name
                yield Note(
                    f"{variables[k].name} is averaged over everyone, though it goes with {name} "
                    f"(correlation {size:.2f}). So this is not the effect among those with that "
                    f"{name}. For that, fit with {name} as the only modifier.",
                    InferenceWarning,
                )
                return


def seldom_notes(fit: Fit, sample: Sample, points: Array) -> Iterator[Note]:
    """Warn of points whose values each occur, but seldom together."""
    points = points[np.sum(~np.isnan(points), axis=1) > 1]
    points = points[some_rows(len(points), _MOST_POINTS)]
    verdicts = zip(points, Together(sample).seldom(points) if len(points) else ())
    positions = np.arange(len(fit.variables))

    def held(point: Array) -> str:
        return " throughout" if is_held(fit, point) else ""

    rare = (
        np.where(np.isin(positions, apart), point, np.nan) for point, apart in verdicts if apart
    )
    if labels := list(dict.fromkeys(f"({dose_label(fit, point)}{held(point)})" for point in rare)):
        yield Note(
            f"These values seldom occur together: {listing(labels, 3)}. The curve there rests on "
            "its assumed shape. Ask for values that go together; plot_overlap() and plot_surface() "
            "show where the data lie.",
            SupportWarning,
        )


@dataclass(frozen=True)
class _Sparse:
    """Which doses lie outside the data, or have few effective rows within half a deviation."""

    doses: Array
    outside: Array
    sparse: Array
    limits: str
    what: str

    @classmethod
    def of(cls, group: Group, doses: Array, position: int) -> "_Sparse":
        sample = group.sample
        order = np.argsort(seen := sample.points[:, position])
        seen = seen[order]
        w = group.weighting.weights[order]
        starts = np.searchsorted(seen, doses - seen.std() / 2)
        stops = np.searchsorted(seen, doses + seen.std() / 2, "left" if np.ptp(seen) else "right")
        sums, squares = (np.r_[0, np.cumsum(w**power)] for power in (1, 2))
        mass = sums[stops] - sums[starts]
        sparse = mass**2 <= FEW_NEAR_DOSE * (squares[stops] - squares[starts])
        outside = (doses < seen[0]) | (doses > seen[-1])
        what = f"values of {sample.variables[position].name}" if sample.variables[1:] else "doses"
        limits = f"{written(seen[0], 6)} to {written(seen[-1], 6)}"
        return cls(doses, outside, sparse & ~outside & ~np.isnan(doses), limits, what)

    def notes(self, label: str) -> Iterator[Note]:
        where = f" of {label}" if label else ""
        faults = {
            f"lie outside the data{where}, {self.limits}": self.outside,
            f"have an effective sample size under {FEW_NEAR_DOSE} near them{where}": self.sparse,
        }
        for fault, bad in faults.items():
            if bad.any():
                yield Note(
                    f"Some {self.what} {fault}: "
                    f"{listing((written(d, 4) for d in np.unique(self.doses[bad])), 3)}. The "
                    "curve there rests on its assumed shape; prefer doses nearer the bulk.",
                    SupportWarning,
                )


def summary_notes(fit: Fit, group: Group) -> Iterator[Note]:
    """Check the doses that the summary reports."""
    doses = usual_doses(fit) if fit.treatment.members else reported_doses(fit)
    doses = doses[can_follow(fit, doses)]
    inside = np.ones(len(doses), bool)
    for j, (treatment, seen) in enumerate(fit.treatment.split(group.sample.dose)):
        values = as_points(fit, doses)[:, j]
        outside = (values < seen.min()) | (values > seen.max())  # in a subgroup
        if outside.any() and not treatment.discrete:
            yield from _Sparse.of(group, values[outside], j).notes("")
            inside &= ~outside
    yield from positivity_symptoms(fit, group.sample, doses[inside])
    if further := [points for pair in further_contrasts(fit) for points in pair]:
        yield from seldom_notes(fit, group.sample, np.vstack(further))
