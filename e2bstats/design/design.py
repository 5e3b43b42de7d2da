"""What was read from a table apart from the arrays, and the sample of each subgroup."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats.design.checks.coverage import check_covered
from e2bstats.design.checks.identified import check_identified
from e2bstats.design.checks.separable import check_separable
from e2bstats.design.curve.coding import Curve
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.formula.levels import Level


@dataclass(frozen=True)
class Design:
    """What was read, apart from the sample's own arrays.

    `outcome_form` and `outcome_unit` are `LeftSide.form` and `Outcome.unit`.
    `notes` say what was assumed, and `trimmed` who was dropped for lack of common support.
    `group_codes` give each unit's position in `groups`; the analysed units come first.
    `later_rows` (2, j) holds the positions of start-stop rows, and of the first that each joined.
    `periods` are those of a long table, whose later rows are among those too.
    If they are balanced one by one, `ends` names the time of each one's outcome.
    `target_index` is a target table's, and `weightless` the rows whose given weight is zero.
    `orders` has the levels of each confounder that came as ordered categories.
    """

    formula: str
    outcome: str
    outcome_levels: tuple[Level, ...]
    outcome_form: str
    outcome_unit: str
    estimand: str
    index: pd.Index
    dropped_rows: dict[str, int]
    curve: Curve
    curve_columns: Array
    argument_names: dict[str, str]
    groups: tuple[Level, ...]
    group_codes: Array | None
    notes: tuple[Note, ...] = ()
    trimmed: str = ""
    later_rows: Array | None = None
    target_index: pd.Index | None = None
    weightless: Array | None = None
    periods: tuple[Level, ...] = ()
    ends: tuple[Level, ...] = ()
    orders: dict[str, tuple[Level, ...]] = field(default_factory=dict)

    def label(self, level: Level | None) -> str:
        """Name a subgroup, as in ``sex[1]``. Without subgroups, the name is empty."""
        return f"{self.argument_names['by']}[{level}]" if self.groups else ""

    @property
    def outcome_times(self) -> tuple[Level, ...]:
        """The time of each period's outcome."""
        return self.ends or self.periods

    def outcome_time(self, period: int) -> str:
        """Say when a period's outcome came. The end of listed periods is in no column."""
        ends = self.outcome_times
        return f"{self.argument_names['time'] if ends == self.periods else 'time'} {ends[period]}"


def subgroups(design: Design, sample: Sample) -> list[Sample]:
    """Return the sample of each level of `by`, or just the whole one."""
    if design.group_codes is None:
        return [sample]
    if design.group_codes.max() >= len(design.groups):
        raise DataError(
            f"Some level of {shown(design.argument_names['by'])} has no row with an outcome. Leave "
            "those rows out."
        )
    samples = []
    for code, level in enumerate(design.groups):
        with naming(design, level):
            subgroup = sample.select(np.flatnonzero(design.group_codes == code))
            if subgroup.target.is_table and not subgroup.n_target_only:
                raise DataError(
                    "The target has no such rows. Add some, or leave out this subgroup."
                )
            if not design.ends:
                check_covered(subgroup)
                subgroup = subgroup.standardized()
                check_separable(design.curve, subgroup)
                check_identified(subgroup)
        samples.append(subgroup)
    return samples


@contextmanager
def naming(design: Design, level: Level | None) -> Iterator[None]:
    """Say which subgroup an error came from."""
    try:
        yield
    except E2BError as error:
        if level is None:
            raise
        by = design.argument_names["by"]
        raise type(error)(f"Where {by} is {shown(level)}: {error}") from None
