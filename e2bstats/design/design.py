"""What was read from a table apart from the arrays, and the sample of each subgroup."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from e2bstats._util.arrays import Array
from e2bstats.design.checks.coverage import check_covered
from e2bstats.design.checks.separable import check_separable
from e2bstats.design.confounders.columns import standardized
from e2bstats.design.confounders.factored import Factored, Matrix
from e2bstats.design.curve.coding import Curve
from e2bstats.design.sample.panel import Panel
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.formula.levels import Level


@dataclass(frozen=True)
class Design:
    """What was read, apart from the sample's own arrays.

    `outcome_form` and `outcome_unit` are `LeftSide.form` and `Outcome.unit`.
    `cautions` say what was assumed, and `trimmed` who was dropped for lack of common support.
    `outside_codes` are the subgroups of the target's outside rows. They are not stored.
    `later_rows` (2, j) holds the positions of start-stop rows, and of the first that each joined.
    `periods` are those of a long table, whose later rows are among those too.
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
    cautions: tuple[str, ...]
    trimmed: str = ""
    outside_codes: Array | None = None
    later_rows: Array | None = None
    target_index: pd.Index | None = None
    weightless: Array | None = None
    periods: tuple[Level, ...] = ()
    orders: dict[str, tuple[Level, ...]] = field(default_factory=dict)


def subgroups(design: Design, sample: Sample) -> list[Sample]:
    """Return the sample of each level of `by`, or just the whole one."""
    parts = []
    others = design.outside_codes
    if others is not None and others.max() >= len(design.groups):
        raise DataError(
            f"Some level of {shown(design.argument_names['by'])} has no row with an outcome. Leave "
            "those rows out."
        )
    for code, level in enumerate(design.groups):
        with naming(design, level):
            rows = np.flatnonzero(design.group_codes == code)
            parts.append(
                sample.subgroup(rows)
                if others is None
                else _with_target(sample, rows, np.flatnonzero(others == code))
            )
            check_separable(design.curve, parts[-1])
            parts[-1].check_identified()
    return parts or [sample]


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


def _with_target(sample: Sample, rows: Array, members: Array) -> Sample:
    """Return `Sample.subgroup` of these `rows`, whose target has the outside rows `members`."""
    target = sample.target
    outside = sample.target.outside
    assert outside is not None
    if not len(members):
        if target.is_table:
            raise DataError("The target has no such rows. Add some, or leave out this subgroup.")
        return replace(sample, target=Target(target.focal)).subgroup(rows)
    odds = target.odds
    if odds is not None:
        odds *= (outside.s[members].sum() / outside.n) / (sample.s[rows].sum() / sample.n)
    target = replace(target, outside=(outside := outside.take(members)), odds=odds)
    before = replace(sample.take(rows), target=target)
    if isinstance(before, Panel):
        return before.standardized().renewed()
    check_covered(before)
    part = sample.subgroup(rows)
    if outside.modifiers and before.modifiers:
        outside = replace(outside, modifiers=outside.modifiers.orthonormal_on(before.modifiers))
    # Carry the subgroup's own scaling over. It is an affine map of the columns that were kept.
    kept = np.array([sample.scaling.names.index(name) for name in part.scaling.names], int)
    if isinstance(part.x, Factored) and isinstance(before.x, Factored):
        assert isinstance(outside.x, Factored)
        _, centre, scale = standardized(before.x.select(kept))
        x: Matrix = outside.x.select(kept).shifted(centre).mapped(sparse.diags(1 / scale))
    else:
        old = before.x[:][:, kept]
        centre = old.mean(axis=0)
        x = (outside.x[:][:, kept] - centre) @ np.linalg.lstsq(old - centre, part.x[:])[0]
    return replace(
        part, target=replace(target, outside=replace(outside, x=x, scaling=part.scaling))
    )
