"""`common_support=True`: leave out the units that have practically no chance of some level."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.design import Design, subgroups
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, shown, tally
from e2bstats.overlap.positivity import WARNING_SHARE, empty_cells, rows_to_check, unsupported
from e2bstats.overlap.profile import profile

_ROUNDS = 6  # each builds the design again; more could drop a few further units, but cost time
Builder = Callable[[Array | None], tuple[Design, Sample]]


def common_support(build: Builder) -> tuple[Design, Sample]:
    """Build the design without those units. Dropping some can expose others, so look again."""
    design, sample = build(None)
    untrimmed = sample
    sample.treatment.check_single(
        "common_support drops units by the levels of one treatment, and there are several. Combine "
        "them into one column of levels, or see overlap()."
    )
    if not sample.treatment.discrete:
        raise E2BError(
            f"common_support needs a binary or categorical treatment, and "
            f"{shown(design.curve.name)} is continuous: who could receive a dose depends on the "
            "dose. See overlap(), and keep to doses and units that go together."
        )
    dropped = np.zeros(len(design.index), bool)
    for attempt in range(_ROUNDS):
        more = np.concatenate(
            [_lacking(subgroup, attempt > 0) for subgroup in subgroups(design, sample)]
        )
        if not len(more):
            break
        dropped[more] = True
        _check_some_remain(sample, dropped)
        design, sample = build(dropped)
    return replace(design, trimmed=_who(untrimmed, dropped[untrimmed.origin])), sample


def _lacking(sample: Sample, again: bool) -> Array:
    """Return the positions in the caller's table of the target's units that lack a level."""
    marked = np.zeros(sample.n, bool)
    for level in range(len(sample.treatment.levels)):
        (checked,) = unsupported(sample, np.array([level]), rows_to_check(sample.n))
        # After the first round only a share worth a warning is dropped, so that trimming ends.
        if checked.share >= WARNING_SHARE or (checked.share > 0 and not again):
            (found,) = unsupported(sample, np.array([level]), sample.n)
            marked[found.rows[found.marked]] = True
        marked |= empty_cells(sample, level)
    return sample.origin[marked & (sample.target_weights[: sample.n] > 0)]


def _check_some_remain(sample: Sample, dropped: Array) -> None:
    counts = ~dropped[sample.origin] @ sample.treatment.every_column(sample.a)
    if counts.min() < 2 or np.all(counts < WARNING_SHARE * np.bincount(sample.a.astype(int))):
        raise DataError(
            f"The levels of {shown(sample.treatment.name)} have no common support: the confounders "
            "all but decide which one a unit gets. This data cannot show the effect."
        )


def _who(sample: Sample, dropped: Array) -> str:
    if not dropped.any():
        return "common_support=True dropped nobody: all units have some chance of each level."
    by_level = {arm: int(np.sum(rows & dropped)) for arm, rows in sample.arms.items()}
    named = profile(sample, dropped, sample.target_weights)
    return (
        f"common_support=True dropped {dropped.sum():,} rows ({tally(by_level)}) that had "
        f"practically no chance of some level{named and ', as they differ in '}{named}. The "
        "population has changed: the results hold for the other "
        f"{1 - sample.target_weights @ dropped / sample.n:.1%} of it."
    )
