"""Find the units that a policy sends to a dose of which they have practically no chance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from e2bstats._util.arrays import ALL, Array, Rows, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.overlap.positivity import Unsupported, dose_judge, rows_to_check, unsupported
from e2bstats.overlap.profile import profile
from e2bstats.overlap.together import SELDOM, Together

_SPACING = 0.5  # in the rank-normalized dose; the windows of `positivity.py` then just meet
_FEWEST = 3  # rows sent to a window, for it to be looked at; each look costs time


@dataclass(frozen=True)
class ShiftSupport:
    """The positivity checks of one sample's shifted doses, which several policies can share."""

    sample: Sample

    @cached_property
    def _at_dose(self) -> Callable[[float], Unsupported]:
        return cache(dose_judge(self.sample, rows_to_check(self.sample.n)))

    @cached_property
    def _at_level(self) -> Callable[[float], Unsupported]:
        most = rows_to_check(self.sample.n)
        return cache(lambda level: next(unsupported(self.sample, np.array([level]), most)))

    def judge(self, shifted: Units) -> tuple[float, str]:
        """Return their share of the target, whose units are now as `shifted`, and who they are."""
        sample = self.sample
        if sample.treatment.members:
            return self._several(shifted)
        natural = sample.units.dose
        new = shifted.dose
        unseen = (new < sample.dose.min()) | (new > sample.dose.max())
        beyond = sample.target_weights @ ((new != natural) & unseen)
        if not sample.scaling.names:
            return beyond / sample.n, ""
        checks = (
            [*self._levels(natural, new)]
            if sample.treatment.discrete
            else [self._doses(natural, new)]
        )
        if not checks:
            return 0.0, ""
        worst = max(checks, key=lambda check: check.share)
        share = max(sum(check.share for check in checks), beyond / sample.n)
        if beyond > share * sample.n / 2:  # whatever their confounders, nobody has such a dose
            return share, "their own dose, as the new one lies outside the data"
        return share, profile(sample.take(worst.rows), worst.marked, worst.mass) if share else ""

    def _several(self, shifted: Units) -> tuple[float, str]:
        """Judge each treatment that changes, given those that stay; then the new doses together."""
        sample = self.sample
        changes = (sample.units.dose != shifted.dose)[sample.target_weights > 0].any(axis=0)
        unchanged = np.flatnonzero(~changes).tolist()
        by_treatment = [
            ShiftSupport(sample.member(j, unchanged)).judge(shifted.member(j, unchanged))
            for j in np.flatnonzero(changes).tolist()
        ]
        together = Together(sample)
        before = together.log_ratios(_points_in(sample.units, changes))
        after = together.log_ratios(_points_in(shifted, changes))
        # Only a fall counts: doses that were rare together already are held against how rare they
        # were.
        rare = after < np.log(SELDOM / 2) + np.minimum(before, 0)
        absent = ~np.isin(sample.treatment.cells(shifted.a), sample.treatment.cells(sample.a))
        share = float(sample.target_mean(rare | absent))
        return max([*by_treatment, (share, "doses that seldom occur together" if share else "")])

    def _stand_ins(self, found: Unsupported) -> tuple[Array, Rows, Array]:
        """Return some of the target's rows, the positions in `found` that judge them, and masses.

        A row of another table is judged by the nearest row of the sample.
        """
        if not self.sample.target.is_table:
            return found.rows, ALL, found.mass
        sample = self.sample
        rows = np.arange(sample.n, len(sample.units))
        rows = rows[some_rows(len(rows), rows_to_check(len(rows)))]
        seen = sample.x[found.rows]
        theirs = sample.units.x[rows]
        sizes = np.sum(seen**2, axis=1) / 2
        blocks = np.array_split(theirs, len(rows) // 500 + 1)
        return (
            rows,
            np.concatenate([(sizes - b @ seen.T).argmin(axis=1) for b in blocks]),
            sample.target_weights[rows],
        )

    def _levels(self, natural: Array, new: Array) -> Iterator[Unsupported]:
        for level in np.unique(new[new != natural]):
            found = self._at_level(level)
            rows, like, mass = self._stand_ins(found)
            sent = ((new != natural) & (new == level))[rows]
            yield Unsupported(found.rows[like], found.marked[like] & sent, mass)

    def _doses(self, natural: Array, new: Array) -> Unsupported:
        """Judge each new dose by its window. One near the natural dose is possible."""
        sample = self.sample
        first = self._at_dose(float(np.median(sample.dose)))
        rows, like, mass = self._stand_ins(first)
        natural = natural[rows]
        new = new[rows]
        ordered = np.sort(sample.dose)

        def position(doses: Array) -> Array:
            ranks = np.searchsorted(ordered, doses) + np.searchsorted(ordered, doses, "right")
            return ndtri(np.clip(ranks, 1, 2 * sample.n - 1) / (2 * sample.n)) / _SPACING

        marked = (new != natural) & ((new < ordered[0]) | (new > ordered[-1]))
        z = position(new)
        # Near is as in `positivity.py`: within half a window, and half a standard deviation.
        near = (np.abs(z - position(natural)) < 0.5) & (np.abs(new - natural) < ordered.std() / 2)
        cells = np.where(marked | near, np.nan, np.rint(z))
        for cell in np.unique(cells[~np.isnan(cells)]):
            if np.count_nonzero(sent := cells == cell) >= _FEWEST:
                dose = np.quantile(new[sent], 0.5, method="lower")
                marked |= sent & self._at_dose(float(dose)).marked[like]
        return Unsupported(first.rows[like], marked, mass)


def _points_in(units: Units, treatments: Array) -> Array:
    """Return the units' points, with NaN but for the `treatments` that are marked."""
    points = units.points
    return np.where(np.pad(treatments, (0, points.shape[1] - len(treatments))), points, np.nan)
