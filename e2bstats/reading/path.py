"""The one path from a formula and a table to a `Design` and a `Sample`.

The data and a target table pass the same four stages. A policy's rows, and further terms to check,
are units already, and pass the other three.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_levels
from e2bstats._util.notes import note, noting
from e2bstats.design.checks.identified import check_identified
from e2bstats.design.checks.separable import check_separable
from e2bstats.design.design import Design
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, listing, shown, tally
from e2bstats.formula.expressions import Role
from e2bstats.formula.histories import OVER_PERIODS, period_names, written_out
from e2bstats.formula.levels import Level, categorize, plain_levels
from e2bstats.formula.parse import (
    LeftSide,
    parse_formula,
    treatments_of,
)
from e2bstats.formula.parts import Namespace, Part, check_comparisons, roles
from e2bstats.reading.coding.outcome import Outcome, code_outcome
from e2bstats.reading.coding.panel import code_panel
from e2bstats.reading.coding.sample import Population, Request, code_sample
from e2bstats.reading.coding.target import codes_of, with_target
from e2bstats.reading.coding.variables import code_curve
from e2bstats.reading.joining import LATER_ROWS, Spells, by_name, form_units
from e2bstats.reading.periods import Histories, follow
from e2bstats.reading.selecting import ZERO_WEIGHTS, Selection, clustered, select
from e2bstats.reading.survey import nested, numbered_within, surveyed
from e2bstats.reading.taking.records import Records, take
from e2bstats.reading.taking.table import Table

_SHARED = ("by", "cluster", "unit")  # the arguments that a target may have too
Formula = tuple[LeftSide, Part, Part]  # the outcome, the curve and the confounders


def build_design(
    formula: str,
    table: Table,
    namespace: Namespace,
    request: Request,
    unsupported: Array | None = None,
) -> tuple[Design, Sample]:
    """Read the formula against the table.

    `unsupported` marks rows of the table to leave out.
    """
    given = ((key, value) for key, value in request.row_arguments.items() if value is not None)
    arguments = {key: table.argument(key, value) for key, value in given}
    # A condition such as data.age > 40 has its column's name, but is not that column.
    computed = [k for k in ("strata", "subset") if not table.holds(arguments.get(k))]
    arguments |= {key: arguments[key].rename(key) for key in computed}
    left, curve, confounders = parts = _parsed(formula, table, namespace, arguments, request)
    outcomes = set(left.columns)
    adjusted = set(confounders.columns)

    treatments = treatments_of(curve, confounders)
    time = arguments.pop("time", None)
    periods = tuple[Level, ...]()
    followed = None
    rows = take(table, roles([*left.parts, curve, confounders]), arguments)
    within = numbered_within(rows)
    rows = surveyed(nested(rows) if within else rows)
    units = form_units(rows, parts, request.cause)
    over = None
    later = units.later_rows
    if time is not None:
        histories = Histories.of(rows, time)
        periods = histories.periods
        over = (treatments[0], histories.periods)
        curve = written_out(curve, *over)
        treatments = period_names(*over)
        if periods[1:]:
            followed = follow(histories, parts, request.missing)
            later = histories.later_rows
    reweighted = (request.missing_outcome == "reweight" or periods) and request.target is None
    spared = outcomes - adjusted if reweighted else set()
    how = request.missing, adjusted - outcomes - set(curve.columns), spared, unsupported
    chosen = followed.chosen if followed else clustered(select(units.records(outcomes), *how), left)
    if left.form == "offset" and (both := outcomes & adjusted):
        note(
            f"The exposure {shown(min(both))} is also a confounder. If the event or the treatment "
            "can change it, as with time to death, that hides the effect: remove it after '|'."
        )
    for part in (*left.parts, curve, confounders):
        check_comparisons(
            part, (followed.rows.columns if followed else {}) | chosen.analysed.columns
        )
    doses = code_curve(curve, treatments, chosen, over)
    outcome = _outcome(left, units, chosen.analysed, request.cause)
    population = Population.of(chosen, treatments)
    if request.target is not None:
        population = _target(request, table, parts, units, chosen, arguments, within)
    if followed is None:
        sample = code_sample(outcome, doses, confounders, chosen.analysed, population, request)
    else:
        none = replace(confounders, terms=[], factors=[])
        population = replace(population, doses=None)
        sample = code_sample(outcome, doses, none, chosen.analysed, population, request)
        sample = code_panel(sample, doses.curve, followed, confounders, request)
    check_separable(doses.curve, sample)
    check_identified(sample)

    names = chosen.everyone.names | ({} if time is None else {"time": str(time.name)})
    groups = codes_of(population.chosen, "by")
    outside = population.chosen.target_only
    design = Design(
        formula=formula,
        outcome=outcome.name,
        outcome_levels=outcome.levels,
        outcome_form=left.form,
        outcome_unit=outcome.unit,
        estimand=request.estimand,
        index=table.index,
        dropped_rows=chosen.dropped | ({} if later is None else {LATER_ROWS: later.shape[1]}),
        curve=doses.curve,
        curve_columns=doses.columns,
        argument_names=names,
        groups=_group_levels(names.get("by", ""), chosen.analysed.arguments.get("by")),
        group_codes=None if groups is None else groups[np.argsort(outside, kind="stable")],
        later_rows=later,
        target_index=population.index,
        weightless=chosen.weightless.origin,
        periods=periods,
        orders={
            name: plain_levels(table.raw(name).cat.categories)
            for name in confounders.columns
            if getattr(table.raw(name).dtype, "ordered", False)
        },
    )
    return design, sample


def _parsed(
    formula: str, table: Table, namespace: Namespace, arguments: Mapping[str, Any], request: Request
) -> Formula:
    names = {key: str(column.name) for key, column in arguments.items()}
    namespace = {**namespace, **OVER_PERIODS} if "time" in names else namespace
    left, curve, confounders = parse_formula(
        formula, table.names, namespace, len(table.index), list(names.values())
    )
    if names.get("by") in (*left.columns, *curve.columns):
        raise E2BError(
            f"by={names['by']!r} is the outcome or treatment, or a modifier. Choose another, or "
            "leave it out before '|'."
        )
    if "time" in names:
        _check_long(left, treatments_of(curve, confounders))
    if left.form == "offset" and _adds_offset(request.family):
        left = replace(left, form="")
    return left, curve, confounders


def _check_long(left: LeftSide, treatments: list[str]) -> None:
    if left.form == "Surv":
        raise E2BError(
            "Surv() cannot go with time= yet: an event would end a history, and each period's "
            "hazard needs weights of its own. Fit each unit's treatment at entry, without time=."
        )
    if treatments[1:]:
        raise E2BError(
            f"With time= there is one treatment, but {listing(treatments)} stand only before '|'. "
            "List a modifier after '|' too."
        )


def _outcome(left: LeftSide, units: Spells, analysed: Records, cause: Level | None) -> Outcome:
    if not units.key:
        return code_outcome(left, analysed, cause)
    rows = units.rows.at(np.isin(units.first, analysed.origin)).unboxed(left.columns)
    ends = np.searchsorted(rows.origin, [analysed.origin, units.last[analysed.origin]])
    return code_outcome(left, rows, cause).joined(*ends)


def _target(
    request: Request,
    data: Table,
    formula: Formula,
    units: Spells,
    chosen: Selection,
    given: Mapping[str, pd.Series],
    within: bool,
) -> Population:
    """Take a target table through the first three stages. The `units` are the data's.

    `within` says that clusters are numbered within strata.
    """
    left, curve, confounders = formula
    treatments = treatments_of(*formula[1:])
    if not confounders.factors:
        raise E2BError("target is matched on the confounders, and '| 1' has none. Name some.")
    own = chosen.everyone.names
    people = left.form == "Surv" and own.get("cluster") != own.get("unit")  # a row for each
    unit = units.key or (own.get("unit", "") if people else "")
    with _in_the_target():
        table = Table(request.target)
        # An argument carries over by its name, unless it was computed from the column so named.
        names = {
            keyword: name
            for keyword, name in (own | {"unit": unit}).items()
            if name in table.names and data.holds(given.get(keyword))
        }
        if "by" in given and "by" not in names:
            raise DataError(
                f"by needs a column that both tables have, and {shown(given['by'].name)} is none. "
                "Add the subgroups to both as a column, and pass its name."
            )
        arguments = {k: table.raw(name) for k, name in names.items() if k in _SHARED}
        if within := within and "cluster" in names:
            if "strata" not in names:
                raise DataError(
                    f"{shown(names['cluster'])} is numbered within {shown(own['strata'])}, which "
                    "it lacks. Add that column, or remove the clusters' if its rows are "
                    "independent."
                )
            arguments["strata"] = table.raw(names["strata"])
        weights = request.target_weights
        if weights is None and (weights := names.get("sampling_weights")):
            note(f"{shown(weights)} was taken for its target_weights. Pass them to choose.")
        if weights is not None:
            arguments["target_weights"] = table.argument("target_weights", weights)
        entry = [c for c in left.entry.columns if c in table.names] if unit and left.entry else []
        used = roles([confounders])
        rows = take(table, dict.fromkeys(entry, Role.NUMBER) | used, arguments)
        rows = nested(rows) if within else rows
        rows = by_name(rows, entry, units.later_rows is not None).records()
        rows = replace(rows, columns={name: rows.columns[name] for name in used})
        theirs = select(rows, request.missing, set(used) - set(curve.columns))
    rows = theirs.everyone
    if gaps := {k: n for k, n in theirs.dropped.items() if k not in ZERO_WEIGHTS.values()}:
        note(
            f"Incomplete rows of the target were dropped ({tally(gaps)}), so the estimate is for "
            f"the other {len(rows.origin):,}. Fill in the gaps to keep them."
        )
    dosed = set(treatments) <= set(table.names)
    doses = [table.raw(name).iloc[rows.origin] for name in treatments] if dosed else None
    weights = rows.arguments.get("target_weights", np.ones(len(rows.origin)))
    return Population(with_target(chosen, rows), weights, doses, table.index)


@contextmanager
def _in_the_target() -> Iterator[None]:
    """Say that an error or a note is about the target table."""
    try:
        with noting() as notes:
            yield
    except DataError as error:
        raise DataError(f"In the target: {error}") from None
    for found in notes:
        note(f"In the target: {found.text}", found.category)


def _adds_offset(family: Any) -> bool:
    """Tell whether an offset is added to a gaussian mean, and is not the log of an exposure."""
    asked = Family.of("poisson" if family is None else family)
    if not asked.linear and asked != Family.of("poisson"):
        raise E2BError(
            "An offset goes with a rate, in the Poisson family, or with family='gaussian'. For "
            "counts or costs, leave family out: the standard errors allow for overdispersion."
        )
    return asked.linear


def _group_levels(name: str, values: pd.Categorical | None) -> tuple[Level, ...]:
    if values is None:
        return ()
    levels = plain_levels(categorize(values).categories)
    check_levels(f"by={name!r}", len(levels), len(values))
    if len(levels) < 2:
        raise DataError(f"by={name!r} has only one level in the complete rows. Leave it out.")
    return levels
