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

from e2bstats._util.arrays import ALL, Array
from e2bstats._util.limits import check_levels
from e2bstats._util.notes import note, noting
from e2bstats.design.checks.identified import check_identified
from e2bstats.design.checks.separable import check_separable
from e2bstats.design.design import Design
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, shown, tally
from e2bstats.formula.expressions import Role
from e2bstats.formula.histories import OVER_PERIODS, check_crossed
from e2bstats.formula.levels import Level, categorize, plain_levels
from e2bstats.formula.parse import Formula, parse_formula, treatments_of
from e2bstats.formula.parts import Namespace, check_comparisons, roles
from e2bstats.reading.coding.sample import Population, code_sample
from e2bstats.reading.coding.target import codes_of, with_target
from e2bstats.reading.coding.variables import check_crossings, code_curve
from e2bstats.reading.joining import LATER_ROWS, UnitRows, by_name, form_units
from e2bstats.reading.panels import SECOND_CLUSTER, absorbed_keys, note_identifiers, row_arguments
from e2bstats.reading.request import Request
from e2bstats.reading.selecting import ZERO_WEIGHTS, Selection, clustered, select
from e2bstats.reading.survey import nested, numbered_within, surveyed
from e2bstats.reading.taking.records import Records, take
from e2bstats.reading.taking.subset import Subset
from e2bstats.reading.taking.table import Table

_SHARED = ("by", "cluster", "unit")  # the arguments that a target may have too
_OF_THE_SURVEY = ("cluster", "strata", "unit")  # those that are read beyond a subset too


def build_design(
    formula: str,
    table: Table,
    namespace: Namespace,
    request: Request,
    unsupported: Array | None = None,
) -> tuple[Design, Sample]:
    """Read the formula against the table. `unsupported` marks rows of the table to leave out."""
    given = {key: value for key, value in request.row_arguments.items() if value is not None}
    arguments = row_arguments(table, given)
    if SECOND_CLUSTER in arguments:
        request.check_two_way()
    # A condition such as data.age > 40 has its column's name, but is not that column.
    computed = [k for k in ("strata", "subset") if not table.holds(arguments.get(k))]
    arguments |= {key: arguments[key].rename(key) for key in computed}
    parsed = _parsed(formula, table, namespace, arguments, request)
    left, curve, confounders = parsed
    treatments = treatments_of(curve, confounders)
    if absorbed_keys(arguments):
        request.check_absorbing(left.form)

    survey = take(table, {}, {key: arguments[key] for key in _OF_THE_SURVEY if key in arguments})
    within = numbered_within(survey)
    formed, aside = _units(table, parsed, arguments, nested(survey) if within else survey, request)
    schedule = formed.rows.schedule
    if schedule.periods[1:] or schedule.sequential:
        request.check_over_time(treatments)
        check_crossed(curve)
    chosen = _selection(formed, parsed, request, unsupported, aside)

    for part in (*(() if schedule.sequential else left.parts), curve, confounders):
        check_comparisons(part, chosen.visits.columns)
    note_identifiers(
        chosen.everyone, [c for c in confounders.columns if c not in confounders.categorical]
    )
    check_crossings(curve, treatments, confounders, chosen.visits)
    doses = code_curve(curve, treatments, chosen)
    outcome = formed.outcome(left, chosen, request.cause)
    population = Population.of(chosen, treatments)
    if request.target is not None:
        population = _target(request, table, parsed, formed, chosen, arguments, within)
    sample = code_sample(outcome, doses, parsed, chosen.analysed, population, request)
    if not schedule.sequential:  # whose fit has checks of its own
        check_separable(doses.curve, sample)
        check_identified(sample)

    names = {key: str(column.name) for key, column in arguments.items()} | chosen.everyone.names
    groups = codes_of(population.chosen, "by")
    design = Design(
        formula=formula,
        outcome=outcome.name,
        outcome_levels=outcome.levels,
        outcome_form=left.form,
        outcome_unit=outcome.unit,
        estimand=request.estimand,
        index=table.index,
        dropped_rows=chosen.dropped,
        curve=doses.curve,
        curve_columns=doses.columns,
        argument_names=names,
        groups=_group_levels(names.get("by", ""), chosen.analysed.arguments.get("by")),
        group_codes=None if groups is None else groups[population.chosen.order],
        later_rows=formed.later_rows,
        target_index=population.index,
        weightless=chosen.weightless.origin,
        periods=schedule.periods,
        ends=schedule.ends,
        orders={
            name: plain_levels(table.raw(name).cat.categories)
            for name in confounders.columns
            if getattr(table.raw(name).dtype, "ordered", False)
        },
    )
    return design, sample


def _units(
    table: Table,
    formula: Formula,
    arguments: Mapping[str, pd.Series],
    survey: Records,
    request: Request,
) -> tuple[UnitRows, dict[str, int]]:
    """Take the subset's rows and form their units. Also count what the subset leaves out.

    The `survey`'s design is that of all rows.
    """
    left, curve, confounders = formula
    time = arguments.get("time")
    joins = "unit" in arguments and (time is not None or left.entry is not None)
    units = survey.arguments["unit"].codes if joins else None
    subset = Subset.of(arguments.get("subset"), survey, units)
    survey = surveyed(survey, subset.inside if "subset" in arguments else None)
    others = {k: v for k, v in arguments.items() if k not in (*_OF_THE_SURVEY, "subset", "time")}
    inside = ALL if subset.inside.all() else subset.inside
    rows = take(table, roles([*left.parts, curve, confounders]), others, inside)
    rows = replace(
        rows,
        arguments=rows.arguments | survey.at(subset.inside).arguments,
        names=rows.names | survey.names,
        sizes=survey.sizes,
        homes=survey.homes,
    )
    formed = form_units(rows, time, formula, request)
    if formed.key and not joins:
        units = survey.arguments["cluster"].codes
    if units is not None:
        subset.check_whole(units, time)
    return formed, subset.dropped(units)


def _selection(
    formed: UnitRows,
    formula: Formula,
    request: Request,
    unsupported: Array | None,
    aside: dict[str, int],
) -> Selection:
    """Decide each unit's part, and account for every row of the table."""
    left, curve, confounders = formula
    outcomes = set(left.columns)
    adjusted = set(confounders.columns)
    reweights = request.missing_outcome == "reweight" and request.target is None
    reweights &= not formed.rows.schedule.sequential
    visits = formed.visits(outcomes)
    chosen = select(
        visits,
        request.missing,
        fillable=adjusted - outcomes - set(curve.columns),
        spared=outcomes - adjusted if reweights else (),
        unsupported=unsupported,
        aside=aside,
    )
    chosen = clustered(chosen, left)
    if left.form == "offset" and (both := outcomes & adjusted):
        note(
            f"The exposure {shown(min(both))} is also a confounder. If the event or the treatment "
            "can change it, as with time to death, that hides the effect: remove it after '|'."
        )
    later = len(visits.index) - len(visits.first_visits().origin) - sum(aside.values())
    return replace(chosen, dropped=chosen.dropped | {LATER_ROWS: later}) if later else chosen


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
    if left.form == "offset" and _adds_offset(request.family):
        left = replace(left, form="")
    return left, curve, confounders


def _target(
    request: Request,
    data: Table,
    formula: Formula,
    formed: UnitRows,
    chosen: Selection,
    given: Mapping[str, pd.Series],
    within: bool,
) -> Population:
    """Take a target table through the first three stages. The data's units were so `formed`.

    `within` says that clusters are numbered within strata.
    """
    left, curve, confounders = formula
    treatments = treatments_of(*formula[1:])
    if not confounders.factors:
        raise E2BError("target is matched on the confounders, and '| 1' has none. Name some.")
    ours = chosen.everyone.names
    people = left.form == "Surv" and ours.get("cluster") != ours.get("unit")  # a row for each
    unit = formed.key or (ours.get("unit", "") if people else "")
    with _in_the_target():
        table = Table(request.target)
        # An argument carries over by its name, unless it was computed from the column so named.
        names = {
            keyword: name
            for keyword, name in (ours | {"unit": unit}).items()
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
                    f"{shown(names['cluster'])} is numbered within {shown(ours['strata'])}, which "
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
        rows = by_name(rows, entry, formed.later_rows is not None).visits()
        rows = replace(rows, columns={name: rows.columns[name] for name in used})
        theirs = select(rows, request.missing, set(used) - set(curve.columns))
    rows = theirs.everyone
    if gaps := {k: n for k, n in theirs.dropped.items() if k not in ZERO_WEIGHTS.values()}:
        note(
            f"Incomplete rows of the target were dropped ({tally(gaps)}), so the estimate is for "
            f"the other {len(rows.origin):,}. Impute the missing values to keep them."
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
