"""Read a curve in several variables: each as a treatment is read, and then their products."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import patsy
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array, spanning_rows
from e2bstats._util.limits import check_constraints
from e2bstats._util.notes import note
from e2bstats.design.curve.coding import (
    CurveBasis,
    fit_curve_basis,
    orthonormal_coding,
    orthonormalize,
)
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.curve.running import RunningCurve, long_columns, on_grid
from e2bstats.design.sample.recorded import RecordedColumn
from e2bstats.design.treatment.history import treatment_of
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, FormulaError, listing
from e2bstats.formula.histories import OVER_PERIODS, VISIT, period_names, running, written_out
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.formula.terms import Terms
from e2bstats.reading.coding.by_period import recorded_columns, recorded_dose
from e2bstats.reading.coding.history import code_periods, doses_by_period, until_leaving
from e2bstats.reading.coding.modifiers import code_modifiers
from e2bstats.reading.coding.treatment import (
    Coded,
    check_reference,
    check_varies,
    code_treatment,
    code_variable,
    declared_reference,
)
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records

_MANY_TERMS = 50  # from which coding them takes long enough to count their constraints first
_MANY_ROWS = 2000  # enough to tell that confounders do not repeat each other


class _Piece(NamedTuple):
    """A piece of the curve, its terms, and its own columns on the rows that it was learned from."""

    basis: CurveBasis
    terms: Terms
    columns: Array


def check_crossings(part: Part, treatments: list[str], confounders: Part, rows: Records) -> None:
    """Refuse a curve that crosses too many treatments, before its terms are coded.

    Each set of them that shares a term multiplies each confounder. This counts only the numeric
    ones, so that it refuses nothing that could be balanced.
    """
    if len(part.terms) < _MANY_TERMS:
        return
    uses = {f.code: set(part.translator.used(f.code)) & set(treatments) for f in part.factors}
    sets = {frozenset().union(*(uses[f.code] for f in term.factors)) for term in part.terms}
    alone = (term.factors[0].code for term in confounders.terms if len(term.factors) == 1)
    bare = (confounders.translator.used(code)[0] for code in alone if confounders.is_bare(code))
    columns = [rows.columns[name][:_MANY_ROWS] for name in bare]
    numeric = [c - c.mean() for c in columns if isinstance(c, np.ndarray) and c.dtype.kind in "fi"]
    width = np.linalg.matrix_rank(np.array(numeric)) if numeric else 0
    check_constraints(len(sets) * (width + 1) - 1, len(rows.origin), crossed=_and(treatments))


def code_curve(part: Part, treatments: list[str], chosen: Selection) -> Coded:
    """Learn the curve's terms. Its columns other than the `treatments` are modifiers.

    Over several periods there is one treatment, which stands for a variable in each.
    """
    periods = chosen.visits.schedule.periods
    if chosen.visits.schedule.sequential:
        return _code_running(part, treatments[0], chosen)
    part = written_out(part, treatments[0], periods) if periods else part
    doses = period_names(treatments[0], periods) if periods[1:] else treatments
    names = list(dict.fromkeys([*doses, *part.columns]))
    if len(names) == 1:
        return code_treatment(part, chosen)
    count = len(doses)
    n = len(chosen.analysed.origin)
    parts = part.pieces(names)
    data = dict(chosen.analysed.columns)
    if periods[1:]:
        by_period = doses_by_period(chosen, treatments[0])
        data |= {name: values[:n] for name, values in zip(doses, by_period)}
        each = code_periods(treatments[0], parts[:count], [data[name] for name in doses])
        a = np.vstack(
            [_columns(coded.a[:n] for coded in each), until_leaving(each, by_period, chosen)]
        )
    else:
        each = [_code_treatment(piece, chosen) for piece in parts[:count]]
        a = _columns(coded.a for coded in each)
    for name, piece in zip(names[count:], parts[count:]):
        check_varies(piece, data[name], (), "modifier")
        each.append(code_variable(piece, data[name]))
    data = {name: data[name] for name in names}
    points = _columns(coded.dose[:n] for coded in each)
    pieces = [_Piece(coded.curve.variables[0], coded.terms, coded.columns) for coded in each]
    for shared in parts[len(names) :]:
        at = [names.index(name) for name in shared.columns]
        terms = Terms(shared, data)
        inputs = tuple(pieces[j].basis for j in at)
        basis, columns = fit_curve_basis(terms, points[:, at], (), None, (), inputs)
        pieces.append(_Piece(basis, terms, columns))

    terms = Terms(part, data, learned=[piece.terms for piece in pieces])
    check_constraints(len(terms.names), n, crossed=listing(names))
    terms = _with_modifiers_alone(terms, doses, data)
    if not periods[1:]:
        _combined_doses(part, doses)
        _bare_products(terms, doses, data)
    curve, columns = _joined(terms, pieces, count)
    if periods[1:]:
        curve = replace(curve, name=treatments[0], summed=True)
    members = tuple(coded.treatment for coded in each)
    modifiers = code_modifiers(curve, members[count:], points) if names[count:] else None
    if count == 1:
        treatment = replace(members[0], curve_names=curve.names)
        return replace(
            each[0], treatment=treatment, curve=curve, columns=columns, modifiers=modifiers
        )
    treatment = _joint(curve, members[:count], points[:, :count], periods)
    return Coded(treatment, curve, terms, points[:, :count], a, columns, modifiers)


def _code_running(part: Part, name: str, chosen: Selection) -> Coded:
    """Learn the terms from a row for each unit and period. The `columns` are as in `Units`."""
    schedule = chosen.visits.schedule
    count = len(schedule.periods)
    check_varies(part.pieces([name])[0], chosen.visits.columns[name], ())
    modifiers = [column for column in part.columns if column != name]
    for modifier in modifiers:
        check_varies(part.pieces([modifier])[0], chosen.visits.columns[modifier], (), "modifier")
    recorded = [recorded_dose(chosen, name, part), *recorded_columns(chosen, modifiers)[1:]]
    seen = chosen.seen - schedule.lead
    curve, columns = running_curve(part, recorded, seen, count)
    dose = recorded[0].values[:, -count:]
    levels = recorded[0].levels
    assert curve.terms is not None
    reference = declared_reference(curve.terms, levels) or 0
    member = treatment_of(name=name, label=name, levels=levels, curve_names=(), reference=reference)
    opening = int(np.argmax(np.r_[np.ptp(dose, axis=0) > 0, True]))
    treatment = treatment_of(
        name=name,
        label=name,
        levels=(),
        curve_names=curve.names,
        reference=0,
        members=(member,) * count,
        periods=schedule.periods,
        fixed=tuple((period, float(dose[0, period])) for period in range(opening)),
    )
    # With one dose for all, the columns that still vary are functions of the modifiers.
    same_dose = np.full((len(dose), 1), np.quantile(dose[:, -1], 0.5, method="lower"))
    at_baseline = [column.values[:, -count:][:, :1] for column in recorded[1:]]
    first = (
        curve.by_period([same_dose, *at_baseline], or_nan=True) if modifiers else 0 * columns[:, :1]
    )
    columns = np.hstack([np.nan_to_num(first), columns]).reshape(len(dose), -1)
    return Coded(treatment, curve, curve.terms, dose, dose, columns)


def running_curve(
    part: Part, recorded: list[RecordedColumn], seen: Array, periods: int
) -> tuple[RunningCurve, Array]:
    """Learn the curve in the `recorded` treatment and modifiers, and its columns (N, T, q − 1)."""
    inputs = tuple(column.coding for column in recorded)
    values = [column.values[:, -periods:] for column in recorded]
    there = np.arange(periods) < seen[:, None]
    data = dict(long_columns(inputs, values, there))
    name = inputs[0].name
    if part.terms[0].factors:
        raise FormulaError("Each period has an intercept of its own. Leave out '0 +' or '- 1'.")
    terms = _with_modifiers_alone(Terms(running(part, name), data), [name], data)
    columns = terms.columns()
    visit = data[VISIT]
    counts = np.maximum(np.bincount(visit), 1)
    within = [column - (np.bincount(visit, column) / counts)[visit] for column in columns]
    # What the periods' intercepts span leaves only rounding error.
    within = [w * (w.std() > 1e-9 * column.std() > 0) for w, column in zip(within, columns)]
    varying, rotation = orthonormalize(within, np.zeros(len(within)))
    if not varying:
        raise DataError(
            f"The treatment {name!r} is constant within each period, so it has no effect to "
            "estimate."
        )
    kept = [0, *varying]
    curve = RunningCurve(
        name=name,
        names=tuple(terms.names[j] for j in kept),
        dropped=tuple(label for j, label in enumerate(terms.names) if j not in kept),
        shift=np.r_[0, [columns[j].mean() for j in varying]],
        rotation=block_diag(1.0, rotation),
        inputs=inputs,
        kept=np.array(kept),
        constants={key: value for key, value in part.borrowed.items() if key not in OVER_PERIODS},
        periods=periods,
        terms=terms,
    )
    matrix = np.column_stack([columns[j] for j in varying])
    by_period = on_grid((matrix - curve.shift[1:]) @ rotation, there)
    curve.check_by_unit(values, seen, by_period)
    return curve, by_period


def _columns(each: Iterable[Array]) -> Array:
    return np.array(list(each)).T


def _code_treatment(part: Part, chosen: Selection) -> Coded:
    """Code a treatment on the analysed units alone, as its products with other variables are."""
    name = part.columns[0]
    check_varies(part, chosen.analysed.columns[name], chosen.weightless.columns[name])
    coded = code_variable(part, chosen.analysed.columns[name])
    check_reference(coded, name)
    return coded


def _joint(
    curve: JointCurve, members: tuple[Treatment, ...], dose: Array, periods: tuple[Level, ...]
) -> Treatment:
    """Return the treatment of several `members`, whose doses are (n, members)."""
    shared = (tuple(j for j in crossing if j < curve.count) for crossing in curve.crossings)
    constant = np.flatnonzero(np.ptp(dose, axis=0) == 0).tolist()
    return treatment_of(
        name=curve.name,
        label=curve.name,
        levels=(),
        curve_names=curve.names,
        reference=0,
        members=members,
        crossings=tuple(crossing for crossing in dict.fromkeys(shared) if len(crossing) > 1),
        periods=periods if curve.summed else (),
        fixed=tuple((period, float(dose[0, period])) for period in constant),
    )


def _with_margin(
    terms: Terms, term: patsy.Term, without: list[str], data: dict[str, Any]
) -> Terms | None:
    """Append what is left of a `term` `without` some columns, or return None if that is spanned."""
    part = terms.part
    factors = [f for f in term.factors if not set(part.translator.used(f.code)) & set(without)]
    if not factors or frozenset(factors) in part.factor_sets:
        return None
    margin = patsy.Term(factors)
    wider = Terms(replace(part, terms=[*part.terms, margin]), data, learned=[terms])
    return wider if len(orthonormal_coding(wider)[0]) > len(orthonormal_coding(terms)[0]) else None


def _with_modifiers_alone(terms: Terms, treatments: list[str], data: dict[str, Any]) -> Terms:
    """Add each term's factors in the modifiers as a term of their own, unless the curve spans it.

    The weights leave the outcome's dependence on the modifiers as it is. Without such a term, the
    product with the treatment would take it up.
    """
    part = terms.part
    added = []
    for term in part.terms:
        if wider := _with_margin(terms, term, treatments, data):
            terms = wider
            added.append(part.translator.restore(wider.part.terms[-1].name()))
    if added:
        note(
            f"{listing(added)} was added to the curve as a term of its own. Without it, what the "
            "outcome owes to the modifier would be credited to the treatment. Write it before '|', "
            "or cross with '*' in place of ':'."
        )
    return terms


def _bare_products(terms: Terms, treatments: list[str], data: dict[str, Any]) -> None:
    """Point out a product of treatments that lacks a margin. It may be meant, so none is added."""
    part = terms.part
    lacking = []
    for term, name in product(part.terms, treatments):
        if wider := _with_margin(terms, term, [name], data):
            terms = wider
            lacking.append(part.translator.restore(wider.part.terms[-1].name()))
    if lacking:
        note(
            f"The curve has a product of treatments, but no term for {listing(lacking)} alone. "
            "What the outcome owes to that is credited to the other treatment. Cross with '*' in "
            "place of ':', and list a modifier after '|' too."
        )


def _combined_doses(part: Part, treatments: list[str]) -> None:
    """Point out a factor such as ``log(price / cpi)``, which is likely meant as one dose."""
    uses = {factor.code: part.translator.used(factor.code) for factor in part.factors}
    for code, used in uses.items():
        if used[1:] and any(name in treatments and [name] not in uses.values() for name in used):
            note(
                f"{_and(used)} were taken as separate treatments, so "
                f"{part.translator.restore(code)} itself may be confounded. If it is the dose, "
                "make it a column of the data, and name that in the formula."
            )


def _joined(terms: Terms, pieces: list[_Piece], count: int) -> tuple[JointCurve, Array]:
    """Express the formula's columns by the pieces'. Return the curve, and those columns (n, q).

    A term is linear in each piece's row, so its values at every combination of a few independent
    rows of each determine it.
    """
    kept, columns, coded = orthonormal_coding(terms)
    piece_of = {code: k for k, piece in enumerate(pieces) for code in piece.terms.values}
    by_term = [tuple(sorted({piece_of[f.code] for f in term.factors})) for term in terms.part.terms]
    by_term = [used or next(filter(None, by_term)) for used in by_term]  # any piece has a 1
    products = tuple(dict.fromkeys(by_term))
    rows = [(piece.columns - piece.basis.shift) @ piece.basis.rotation for piece in pieces]
    picks = [spanning_rows(matrix) for matrix in rows]
    widths = [int(np.prod([len(picks[k]) for k in used])) for used in products]
    starts = dict(zip(products, np.cumsum([0, *widths])))
    matrix = np.zeros((sum(widths), len(terms.names)))  # from the products to every column
    for position, (term, used) in enumerate(zip(terms.part.terms, by_term)):
        grid = dict(zip(used, np.array(list(product(*(picks[k] for k in used)))).T))
        factors = {}
        for code in (factor.code for factor in term.factors):
            factors[code] = pieces[piece_of[code]].terms.values[code][grid[piece_of[code]]]
        values = terms.coded(position, factors) if factors else np.ones((len(grid[used[0]]), 1))
        where = slice(starts[used], starts[used] + len(values)), np.equal(terms.term_of, position)
        matrix[where] = np.linalg.solve(reduce(np.kron, [rows[k][picks[k]] for k in used]), values)
    matrix[0, kept] -= coded["shift"]  # the first product's first column is 1
    to_curve = matrix[:, kept] @ coded["rotation"]
    orthonormal = (columns - coded["shift"]) @ coded["rotation"] if coded["dropped"] else columns
    every = terms.columns() if coded["dropped"] else []
    aliased = [
        matrix[:, j] - to_curve @ (column @ orthonormal / len(column))
        for j, column in enumerate(every)
        if j not in kept
    ]
    curve = JointCurve(
        name=_and([piece.basis.name for piece in pieces[:count]]),
        pieces=tuple(piece.basis for piece in pieces),
        count=count,
        products=products,
        matrix=to_curve,
        borrowed=tuple(terms.part.borrowed),
        summed=False,
        aliased=np.transpose(aliased) if aliased else None,
        **coded,
    )
    return curve, columns


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
