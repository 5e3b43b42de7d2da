"""Turn a formula and a table into a `Design` and its samples."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_levels
from e2bstats.design.columns import Scaling
from e2bstats.design.confounders import raw_confounders, read_confounders
from e2bstats.design.curve import CurveBasis, fit_curve_basis
from e2bstats.design.episodes import LATER_ROWS, joined_episodes
from e2bstats.design.factored import Matrix
from e2bstats.design.family import Family
from e2bstats.design.outcome import read_response
from e2bstats.design.outside import Outside, check_covered, subgroup_with
from e2bstats.design.rows import complete_rows
from e2bstats.design.sample import Sample, Target
from e2bstats.design.sampling import Sampling
from e2bstats.design.table import Table
from e2bstats.design.treatment import Treatment
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.formula.levels import Level, categorize, plain_levels
from e2bstats.formula.parse import (
    parse_formula,
)
from e2bstats.formula.parts import Namespace, check_comparisons, roles
from e2bstats.formula.terms import Terms
from e2bstats.reading.code_treatment import (
    declared_reference,
    read_doses,
    read_focal,
    reference_cautions,
)


@dataclass(frozen=True)
class Request:
    """The arguments that shape the arrays. `row_arguments` are columns or their names."""

    row_arguments: Mapping[str, Any]
    missing: str = "drop"
    moments: int = 1
    interactions: bool = False
    estimand: str = "ATE"
    focal: Level | None = None
    common_support: bool = False
    family: Any = None
    target: Any = None
    target_weights: Any = None
    missing_outcome: str = "drop"
    cause: Level | None = None


@dataclass(frozen=True)
class Design:
    """What was read, apart from the sample's own arrays.

    `outcome_form` and `outcome_unit` are `LeftSide.form` and `Outcome.unit`.
    `cautions` say what was assumed, and `trimmed` who was dropped for lack of common support.
    `outside_codes` are the subgroups of the target's outside rows. They are not stored.
    `later_rows` (2, j) holds the positions of start-stop rows, and of the first that each joined.
    """

    formula: str
    outcome: str
    outcome_levels: tuple[Level, ...]
    outcome_form: str
    outcome_unit: str
    estimand: str
    index: pd.Index
    dropped_rows: dict[str, int]
    curve: CurveBasis
    curve_columns: Array
    argument_names: dict[str, str]
    groups: tuple[Level, ...]
    group_codes: Array | None
    cautions: tuple[str, ...]
    trimmed: str = ""
    outside_codes: Array | None = None
    later_rows: Array | None = None


def build_design(
    formula: str,
    table: Table,
    namespace: Namespace,
    options: Request,
    cautions: list[str] | None = None,
    unsupported: Array | None = None,
) -> tuple[Design, Sample]:
    """Read the formula against the table.

    `cautions` receives them as they arise. `unsupported` marks rows of the table to leave out.
    """
    cautions = [] if cautions is None else cautions
    given = {key: value for key, value in options.row_arguments.items() if value is not None}
    arguments = {key: table.argument(key, value) for key, value in given.items()}
    argument_names = {key: str(column.name) for key, column in arguments.items()}
    response, curve, confounders = parse_formula(
        formula, table.names, namespace, len(table.index), list(argument_names.values())
    )
    parts = [*response.parts, curve, confounders]
    if argument_names.get("by") in (*response.columns, *curve.columns):
        raise E2BError(f"by={argument_names['by']!r} is the outcome or treatment. Choose another.")
    reweighted = options.missing_outcome == "reweight" and options.target is None
    everyone = complete_rows(
        table,
        roles(parts),
        arguments,
        options.missing,
        set(confounders.columns) - set(response.columns),
        cautions,
        unsupported,
        set(response.columns) - set(confounders.columns) if reweighted else (),
    )
    rows = everyone.without(everyone.lacking)
    for part in parts:
        check_comparisons(part, rows.columns, cautions)
    form = "" if response.form == "offset" and _adds_offset(options.family) else response.form
    if form == "offset" and (both := set(response.columns) & set(confounders.columns)):
        cautions.append(
            f"The exposure {shown(min(both))} is also a confounder. If the event or the treatment "
            "can change it, as with time to death, that hides the effect: remove it after '|'."
        )
    name = curve.columns[0]
    raw = rows.columns[name]
    if (raw == raw[0]).all():
        raise DataError(
            f"The treatment {name!r} is constant in the {len(raw):,} complete rows, so it has no "
            "effect to estimate."
        )
    outcome = read_response(
        replace(response, form=form), rows, table.index, cautions, options.cause
    )
    later_rows, cluster = None, argument_names.get("cluster", "")
    if joined := joined_episodes(outcome, rows, name, confounders.columns, cluster, cautions):
        outcome, first = joined[0], rows.origin[joined[1]]
        later_rows = np.array([rows.origin, first])[:, first != rows.origin]
        everyone = everyone.without(np.isin(everyone.origin, later_rows[0]))
        everyone.dropped[LATER_ROWS] = later_rows.shape[1]
        rows = everyone.without(everyone.lacking)
        raw = rows.columns[name]
    outside = None
    if options.target is not None:
        target, named = (
            (options.target, options.target_weights),
            (confounders, name, argument_names),
        )
        outside = Outside.from_table(rows, *named, target, options.missing, cautions)
        everyone = outside.rows
    elif everyone is not rows:
        outside = Outside.lacking_outcomes(everyone, name)
    y = outcome.y
    curve_terms = Terms(curve, {name: raw.copy()})
    dose, levels, level_map = read_doses(name, raw, curve_terms)
    cautions += reference_cautions(curve_terms, levels)
    basis, columns = fit_curve_basis(curve_terms, dose, levels, level_map)
    single = not levels and basis.names[0] == "Intercept" and len(basis.names) == 2
    a = columns[:, 1] if single else dose
    treatment = Treatment.of(
        name=name,
        label=basis.names[1] if single else name,
        levels=levels,
        curve_names=basis.names,
        reference=declared_reference(curve_terms, levels) or 0,
    )
    focal = read_focal(curve_terms, levels, options.estimand, options.focal, cautions)
    x: Matrix = np.empty((len(everyone.origin), 0))
    factors: dict[str, Array] = {}
    scaling = Scaling((), np.empty(0), np.empty(0), 0, ())
    if confounders.factors:
        how = options.moments, options.interactions, treatment.sides
        x, scaling, factors = read_confounders(confounders, everyone, cautions, *how)
    given_weights = rows.arguments.get("sampling_weights", np.ones(len(y)))
    s = given_weights / given_weights.max()
    sample = Sample(
        y=y,
        dose=dose,
        a=a if levels else (a - a.mean()) / a.std(),
        curve=(basis.rotation.T @ (columns - basis.shift).T).T,
        x=x,
        s=s / s.mean(),
        origin=rows.origin,
        sampling=Sampling(len(y), _codes(rows.arguments.get("cluster"))),
        base_weights=rows.arguments.get("base_weights", rows.arguments.get("weights")),
        treatment=treatment,
        scaling=scaling,
        factors=factors,
        raw=raw_confounders(confounders, everyone),
        sources=tuple(confounders.columns),
        size=outcome.size,
        followup=outcome.followup,
        target=Target(focal),
        entry=outcome.entry,
        competing=outcome.competing,
    )
    if outside is not None:
        sample = outside.attached(sample, basis, given_weights.sum())
        check_covered(sample)
    sample.check_identified()
    design = Design(
        formula=formula,
        outcome=outcome.name,
        outcome_levels=outcome.levels,
        outcome_form=form,
        outcome_unit=outcome.unit,
        estimand=options.estimand,
        index=table.index,
        dropped_rows=rows.dropped,
        curve=basis,
        curve_columns=columns,
        argument_names=argument_names,
        groups=_group_levels(argument_names.get("by", ""), rows.arguments.get("by")),
        group_codes=_codes(rows.arguments.get("by")),
        cautions=tuple(cautions),
        outside_codes=None if outside is None else outside.codes("by"),
        later_rows=later_rows,
    )
    return design, sample


def _adds_offset(family: Any) -> bool:
    """Tell whether an offset is added to a gaussian mean, and is not the log of an exposure."""
    asked = Family.of("poisson" if family is None else family)
    if not asked.linear and asked != Family.of("poisson"):
        raise E2BError(
            "An offset goes with a rate, in the Poisson family, or with family='gaussian'. For "
            "counts or costs, leave family out: the standard errors allow for overdispersion."
        )
    return asked.linear


def subgroups(design: Design, sample: Sample) -> list[Sample]:
    """Return the sample of each level of `by`, or just the whole one."""
    parts, others = [], design.outside_codes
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
                else subgroup_with(sample, rows, np.flatnonzero(others == code))
            )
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


def _codes(values: pd.Categorical | None) -> Array | None:
    return None if values is None else categorize(values).codes.astype(np.int64)


def _group_levels(name: str, values: pd.Categorical | None) -> tuple[Level, ...]:
    if values is None:
        return ()
    levels = plain_levels(categorize(values).categories)
    check_levels(f"by={name!r}", len(levels), len(values))
    if len(levels) < 2:
        raise DataError(f"by={name!r} has only one level in the complete rows. Leave it out.")
    return levels
