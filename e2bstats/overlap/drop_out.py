"""Find the units that left early, or lack the outcome, and resemble no unit that has it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from e2bstats.design.checks.coverage import unmatched
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import Discrete
from e2bstats.overlap.positivity import WARNING_SHARE, Unsupported, rows_to_check, unsupported
from e2bstats.overlap.profile import profile

# Of the population. A level that no completer has is certain to lack support, so it needs a smaller
# share than a modelled chance does; but a stray unit or two would change no estimate.
_CERTAIN_SHARE = 0.01
_COMPLETES = Discrete("completes", "completes", (False, True), (), 0)


@dataclass(frozen=True)
class DropOuts:
    """Their `share` of the population, the `period` by which they stand out, and `who` they are."""

    share: float
    period: int
    who: str


def unlike_completers(sample: Sample) -> DropOuts | None:
    """Return the largest such group that any period shows, if one is worth a warning."""
    if not (sample.n_target_only and sample.later_pasts):
        return None
    return max(_by_period(sample), key=lambda found: round(found.share, 3), default=None)


def _by_period(sample: Sample) -> Iterator[DropOuts]:
    """Take completing for a treatment, whose confounders are all that is known when units leave."""
    for period in (np.unique(sample.units.measured.seen[sample.n :]) - 1).tolist():
        there = np.flatnonzero(sample.units.seen_in(period))
        known = sample.units.take(there).as_measured(period + 1).member(period, range(period + 1))
        completes = 1.0 * (there < sample.n)
        units = replace(known, treatment=_COMPLETES, a=completes, dose=completes, modifiers=None)
        view = Sample(replace(units, s=units.s / units.s.mean()), completes)
        certain = Unsupported(np.arange(view.n), unmatched(view.x, sample.n)[0], view.s)
        (modelled,) = unsupported(view, np.ones(1), rows_to_check(view.n))
        remaining = units.s.sum() / sample.units.s.sum()
        for found, least in ((certain, _CERTAIN_SHARE), (modelled, WARNING_SHARE)):
            if (share := found.share * remaining) >= least:
                who = profile(view.take(found.rows), found.marked, found.mass)
                yield DropOuts(share, period, who)
