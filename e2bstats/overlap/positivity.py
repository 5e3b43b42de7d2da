"""Find the units that have practically no chance of a dose or level.

That means a chance under 1%, and under a twentieth of the whole sample's. A smooth model and a
search for empty boxes propose such units, and they count only if hardly any of them did receive it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from e2bstats._util.arrays import Array, rank_normal, some_rows
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.confounders.factored import Factored
from e2bstats.design.sample.sample import Sample
from e2bstats.overlap.empty_boxes import empty_boxes
from e2bstats.overlap.population import stand_in
from e2bstats.overlap.propensity import Predictors, level_chances, predicted_dose, window_chances

WARNING_SHARE = 0.05  # of the target population; less gets no warning
FEW_NEAR_DOSE = 10  # rows; fewer can neither be modelled nor show that there is no gap
# A chance below this is "practically none". It is a judgement: a higher one finds more gaps, but
# also flags units that the weights can still serve.
_RARE = 0.01
_RARE_RELATIVE = 0.05  # of the dose's overall share, or a rare dose would flag everyone
_HALF_WINDOW = 0.25  # in the rank-normalized dose: at the median, 10% of the rows each way
_FARTHEST = 0.5  # standard deviations of the dose
_CLEARLY = 3  # a box also counts if its chance is significantly below this many times _RARE
# Two-valued columns make few boxes, and often a rule, such as treated = after × group. Such a box
# needs to show less, if nobody at all received the dose: about 100 rows do.
_CLEARLY_BY_RULE = 15


@dataclass(frozen=True)
class Unsupported:
    """Of the sample's `rows` (m) that were looked at, those `marked`, and their target `mass`."""

    rows: Array
    marked: Array
    mass: Array

    @property
    def share(self) -> float:
        """The marked share of the target population."""
        return float(self.mass @ self.marked / self.mass.sum())


def rows_to_check(n: int) -> int:
    """Return how many rows to look at: a small share of large data, whose fit is quick."""
    return int(np.clip(n // 150, 3000, 20_000))


def window(ordered: Array, dose: float) -> tuple[float, float]:
    """Return the range that counts as near `dose`, given the observed doses in order."""
    n = len(ordered)
    rank = (np.searchsorted(ordered, dose) + np.searchsorted(ordered, dose, "right")) / (2 * n)
    z = ndtri(np.clip(rank, 0.5 / n, 1 - 0.5 / n))
    ends = ndtr(z + np.array([-_HALF_WINDOW, _HALF_WINDOW])) * n
    low, high = ordered[np.minimum(ends.astype(int), n - 1)]
    reach = _FARTHEST * ordered.std()
    return max(min(low, dose), dose - reach), min(max(high, dose), dose + reach)


def unsupported(sample: Sample, doses: Array, most: int) -> Iterator[Unsupported]:
    """Judge each dose, or position of a level, on up to about `most` rows."""
    if sample.treatment.discrete:
        return (_for_level(sample, int(level), most) for level in doses)
    return map(dose_judge(sample, most), doses)


def _limit(share: float) -> float:
    return min(_RARE, _RARE_RELATIVE * share)


def _marked(bins: Array, received: Array, chance: Array, rare: float) -> Array:
    """Mark the empty boxes, and the most rows of low `chance` whose observed share is `rare`."""
    marked = np.zeros(len(received), bool)
    unlikely = np.flatnonzero(chance < rare)
    order = unlikely[np.argsort(chance[unlikely])]
    borne_out = np.flatnonzero(np.cumsum(received[order]) <= rare * np.arange(1, len(order) + 1))
    if len(borne_out):
        marked = chance <= chance[order[borne_out[-1]]] * (1 + 1e-9)
    if not len(bins):
        return marked
    expected = np.maximum(chance, min(_CLEARLY * rare, received.mean()))
    marked |= empty_boxes(bins, received, expected, rare)
    if len(two_valued := bins[bins.max(axis=1) == 1]) > 1:
        expected = np.full(len(received), min(_CLEARLY_BY_RULE * rare, received.mean()))
        marked |= empty_boxes(two_valued, received, expected, 0.0)
    return marked


def dose_judge(sample: Sample, most: int) -> Callable[[float], Unsupported]:
    """Model a continuous treatment on up to `most` rows. Return a function that judges a dose."""
    rows = np.arange(sample.n)[some_rows(sample.n, most)]
    seen = sample.dose[rows]
    mass = stand_in(sample)[rows]
    ordered = np.sort(seen)
    z = rank_normal(seen)
    known = sample.dose.clip(*np.quantile(seen, [0.02, 0.98])) if sample.factors else sample.dose
    predictors = Predictors.of(sample, rows, z, known)
    bins = predictors.binned()
    predicted = predicted_dose(predictors.design, z)

    def judge(dose: float) -> Unsupported:
        low, high = window(ordered, dose)
        received = (seen >= low) & (seen <= high)
        if received.any() and not received.all():
            chance = window_chances(z, predicted, float(np.mean(seen < low)), received.mean())
            rare = _limit(received.mean())
            # The normal model misses a corner that the doses' own bounds leave empty. Where it
            # has doubts, a model of this window alone decides.
            doubtful = chance < _CLEARLY * rare
            if doubtful.mean() >= WARNING_SHARE and received.sum() >= FEW_NEAR_DOSE:
                direct = level_chances(predictors.design, received)
                chance = np.where(doubtful, np.minimum(chance, direct), chance)
            return Unsupported(rows, _marked(bins, received, chance, rare), mass)
        # The rows that were left out may still hold such a dose.
        absent = not np.any((sample.dose >= low) & (sample.dose <= high))
        return Unsupported(rows, np.full(len(rows), absent), mass)

    return judge


def propensity(sample: Sample, level: int, most: int) -> tuple[Array, Array, Predictors, Array]:
    """Model a level against the target group, or all others, on up to about `most` rows.

    Return the rows (m), how many of the sample's each stands for (m), their predictors, and their
    left-out chance (m) of the level among the rows that were kept.
    """
    focal = sample.even_level
    at_level = sample.a == level
    others = ~at_level if focal in (None, level) else sample.a == focal
    sides = [np.flatnonzero(at_level), np.flatnonzero(others)]
    total = len(sides[0]) + len(sides[1])
    kept = [side[some_rows(len(side), most if total <= most else most // 2)] for side in sides]
    rows = np.concatenate(kept)
    per_received, per_other = (len(side) / len(some) for side, some in zip(sides, kept))
    stands_for = np.where(at_level[rows], per_received, per_other)
    predictors = Predictors.of(sample, rows, at_level[rows].astype(float), at_level)
    return rows, stands_for, predictors, level_chances(predictors.design, at_level[rows])


def _alike(sample: Sample, marked: bool) -> Unsupported:
    """Return one verdict for all the rows."""
    return Unsupported(np.arange(sample.n), np.full(sample.n, marked), sample.s)


def _for_level(sample: Sample, level: int, most: int) -> Unsupported:
    if level not in sample.a:
        return _alike(sample, True)
    focal = sample.even_level
    at_level = sample.a == level
    if level == focal:
        rows = np.flatnonzero(at_level)
        return Unsupported(rows, np.zeros(len(rows), bool), sample.s[rows])
    rows, stands_for, predictors, chance = propensity(sample, level, most)
    received = at_level[rows]
    limit = _limit(at_level.sum() / stands_for.sum())
    odds = limit / (1 - limit) * stands_for[-1] / stands_for[0]  # among the rows that were kept
    marked = _marked(predictors.binned(), received, chance, odds / (1 + odds))
    marked |= empty_cells(sample, level)[rows]
    mass = stand_in(sample)[rows] * stands_for
    return Unsupported(rows, marked, mass)


def empty_cells(sample: Sample, level: int) -> Array:
    """Mark the rows (n) of any category in which nobody has the level: no weights can mend that."""
    at_level = sample.a == level
    marked = np.zeros(sample.n, bool)
    for codes in sample.factors.values():
        marked |= (np.bincount(codes, at_level) == 0)[codes]
    probe = sample.x[np.flatnonzero(at_level)[:200]]
    seen = sample.x.leveled if isinstance(sample.x, Factored) else False  # among the factors
    for j in np.flatnonzero((np.ptp(probe, axis=0) == 0) & np.logical_not(seen)):
        column = sample.x[:, j]
        if np.ptp(column[at_level]) == 0 and is_binary(column):
            marked |= column != column[at_level][0]
    return marked


def at_points(
    sample: Sample, points: Array, only: int | None = None
) -> Iterator[tuple[int, Sample, Unsupported]]:
    """Judge each point (m, variables) by the treatment that most units have no chance of.

    A treatment that the point leaves out stays as it is, and so counts as a confounder. Only the
    units near the point's modifiers count. Yield the treatment's position, the sample as it sees
    it, and the verdict. A period's dose follows a past with about the point's dose before it. With
    `only`, that treatment alone is judged.
    """
    count = len(sample.treatment.each)
    most = rows_to_check(sample.n)

    @cache
    def judge(j: int, others: tuple[int, ...]) -> tuple[Sample, Callable[[float], Unsupported]]:
        view = sample.member(j, others)
        if not np.ptp(view.a):  # as a period's dose may be
            return view, lambda dose: _alike(view, dose != view.dose[0])
        if view.treatment.discrete:
            return view, cache(lambda level: _for_level(view, int(level), most))
        return view, cache(dose_judge(view, most))

    for point in points:
        others = np.flatnonzero(np.isnan(point[:count])).tolist()
        found = []
        for j in (j for j in range(count) if j not in others and only in (None, j)):
            positions = np.arange(len(point))
            among = (positions >= count) | (positions == sample.treatment.previous(j))
            view, verdict_at = judge(j, tuple(sample.treatment.known_before(j, others)))
            verdict = verdict_at(point[j])
            alike = np.where(among, point, np.nan)
            if not np.isnan(alike).all():
                mass = verdict.mass * near_point(sample, alike)[verdict.rows]
                if mass.any():
                    verdict = replace(verdict, mass=mass)
            found.append((j, view, verdict))
        yield max(found, key=lambda judged: judged[2].share)


def near_point(sample: Sample, point: Array) -> Array:
    """Mark the rows (n) that are in the `window` of each value of a point, or at its level."""
    near = np.ones(sample.n, bool)
    for variable, seen, value in zip(sample.variables, sample.points.T, point):
        if not np.isnan(value):
            low, high = (value, value) if variable.discrete else window(np.sort(seen), value)
            near &= (seen >= low) & (seen <= high)
    return near
