"""Find the units that a policy sends to a dose of which they have practically no chance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.overlap.positivity import Unsupported, dose_judge, rows_to_check, unsupported
from e2bstats.overlap.profile import profile

_SPACING = 0.5  # in the rank-normalized dose; the windows of `positivity.py` then just meet
_FEWEST = 3  # rows sent to a window, for it to be looked at


@dataclass(frozen=True)
class Moves:
    """The checks of one sample, which several policies can share."""

    sample: Sample

    @cached_property
    def _at_dose(self) -> Callable[[float], Unsupported]:
        return cache(dose_judge(self.sample, rows_to_check(self.sample.n)))

    @cached_property
    def _at_level(self) -> Callable[[float], Unsupported]:
        most = rows_to_check(self.sample.n)
        return cache(lambda level: next(unsupported(self.sample, np.array([level]), most)))

    def judge(self, moved: list[Sample]) -> tuple[float, str]:
        """Return their share of the target, whose rows are now as `moved`, and who they are."""
        sample, new = self.sample, moved[0].dose
        low, high = sample.dose.min(), sample.dose.max()
        beyond = sum(
            t @ ((after.dose != part.dose) & ((after.dose < low) | (after.dose > high)))
            for (part, t), after in zip(sample.target_parts, moved)
        )
        if not sample.scaling.names:
            return beyond / sample.n, ""
        found = [*self._levels(new)] if sample.treatment.levels else [self._doses(new)]
        if not found:
            return 0.0, ""
        worst = max(found, key=lambda one: one.share)
        share = max(sum(one.share for one in found), beyond / sample.n)
        return share, profile(sample.take(worst.rows), worst.marked, worst.mass) if share else ""

    def _levels(self, new: Array) -> Iterator[Unsupported]:
        moves = new != self.sample.dose
        for level in np.unique(new[moves]):
            found = self._at_level(level)
            yield replace(found, marked=found.marked & (moves & (new == level))[found.rows])

    def _doses(self, new: Array) -> Unsupported:
        """Judge each new dose by the window that it falls in. One near the old is possible."""
        sample = self.sample
        first = self._at_dose(float(np.median(sample.dose)))
        old, new, ordered = sample.dose[first.rows], new[first.rows], np.sort(sample.dose)

        def position(doses: Array) -> Array:
            ranks = np.searchsorted(ordered, doses) + np.searchsorted(ordered, doses, "right")
            return ndtri(np.clip(ranks, 1, 2 * sample.n - 1) / (2 * sample.n)) / _SPACING

        marked, z = (new < ordered[0]) | (new > ordered[-1]), position(new)
        near = (np.abs(z - position(old)) < 0.5) & (np.abs(new - old) < ordered.std() / 2)
        cells = np.where(marked | near, np.nan, np.rint(z))
        for cell in np.unique(cells[~np.isnan(cells)]):
            if np.count_nonzero(sent := cells == cell) >= _FEWEST:
                dose = np.quantile(new[sent], 0.5, method="lower")
                marked |= sent & self._at_dose(float(dose)).marked
        return replace(first, marked=marked)
