"""Read a curve in several variables: each as a treatment is read, and then their products."""

from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from e2bstats._util.arrays import Array, padded, row_products, solve_gram, spanning_rows
from e2bstats._util.limits import check_constraints
from e2bstats._util.notes import note
from e2bstats.design.curve.coding import (
    CurveBasis,
    fit_curve_basis,
    orthonormal_coding,
    orthonormalize,
)
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.curve.modifiers import Modifiers
from e2bstats.design.treatment.joint import History, Joint
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, listing
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.formula.terms import Terms
from e2bstats.reading.coding.treatment import Coded, code_treatment
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records


def code_curve(
    part: Part,
    treatments: list[str],
    chosen: Selection,
    over: tuple[str, tuple[Level, ...]] | None = None,
) -> Coded:
    """Learn the curve's terms. Its columns other than the `treatments` are modifiers.

    If those are one treatment's doses, `over` has its name and their periods.
    """
    names = list(dict.fromkeys([*treatments, *part.columns]))
    count = len(treatments)
    if len(names) == 1:
        return code_treatment(part, chosen)
    parts = part.pieces(names)
    data = {name: chosen.analysed.columns[name] for name in names}
    # Levels are cut on the same rows for each variable alone and for their products.
    chosen = replace(
        chosen, everyone=chosen.analysed, target_only=np.zeros(len(data[names[0]]), bool)
    )
    roles = ["treatment"] * count + ["modifier"] * (len(names) - count)
    each = [code_treatment(own, chosen, role) for own, role in zip(parts, roles)]
    pieces = [one.curve.variables[0] for one in each]
    points = np.array([one.dose for one in each]).T
    for shared in parts[len(names) :]:
        at = [names.index(name) for name in shared.columns]
        terms = Terms(shared, data)
        inputs = tuple(pieces[j] for j in at)
        pieces.append(fit_curve_basis(terms, points[:, at], (), None, (), inputs)[0])
    terms = Terms(part, data)
    check_constraints(len(terms.names), len(points), crossed=listing(names))
    terms = _with_modifiers_alone(terms, treatments, data)
    if not over:
        _combined_doses(part, treatments)
        _bare_products(terms, treatments, data)
    curve, columns = _joined(terms, parts, pieces, count, points)
    members = tuple(one.treatment for one in each)
    if over is not None and count > 1:
        curve = replace(curve, name=over[0], summed=True)
        for one in (one for one in members[:count] if one.levels != members[0].levels):
            raise DataError(
                f"{members[0].name} has {listing(members[0].levels) or 'many values'}, but "
                f"{one.name} "
                f"has {listing(one.levels) or 'many values'}. Every period needs the same levels, "
                "or more than two doses. Merge levels of the treatment."
            )
    modifiers = _modifiers(curve, members[count:], points) if len(names) > count else None
    if count == 1:
        treatment = replace(members[0], curve_names=curve.names)
        return replace(
            each[0], treatment=treatment, curve=curve, columns=columns, modifiers=modifiers
        )
    shared_terms = (tuple(j for j in own if j < count) for own in curve.crossings)
    crossings = tuple(own for own in dict.fromkeys(shared_terms) if len(own) > 1)
    kind, periods = (Joint, ()) if over is None else (History, over[1])
    joint = kind(curve.name, curve.name, (), curve.names, 0, members[:count], crossings, periods)
    a = np.array([one.a for one in each[:count]]).T
    return Coded(joint, curve, terms, points[:, :count], a, columns, modifiers)


def _with_margin(
    terms: Terms, term: patsy.Term, without: list[str], data: dict[str, Any]
) -> Terms | None:
    """Append what is left of a `term` `without` some columns, or return None if that is spanned."""
    part = terms.part
    factors = [f for f in term.factors if not set(part.translator.used(f.code)) & set(without)]
    if not factors or (margin := patsy.Term(factors)) in part.terms:
        return None
    wider = Terms(replace(part, terms=[*part.terms, margin]), data)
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


def _joined(
    terms: Terms, parts: list[Part], pieces: list[CurveBasis], count: int, points: Array
) -> tuple[JointCurve, Array]:
    """Express the formula's columns by the pieces'. Return the curve, and those columns (n, q).

    A term is linear in each piece's row, so its values at every combination of a few independent
    rows of each determine it.
    """
    kept, columns, coded = orthonormal_coding(terms)
    piece_of = {factor.code: k for k, part in enumerate(parts) for factor in part.factors}
    own = [sorted({piece_of[f.code] for f in term.factors}) for term in terms.part.terms]
    own = [some or next(filter(None, own)) for some in own]  # any piece has the intercept's 1
    products = tuple(dict.fromkeys(map(tuple, own)))
    name = _and([p.name for p in pieces[:count]])
    coded |= {"count": count, "products": products, "borrowed": tuple(terms.part.borrowed)}
    curve = JointCurve(name, pieces=tuple(pieces), matrix=np.empty(0), summed=False, **coded)
    rows = curve.piece_rows(points)
    picks = [spanning_rows(matrix) for matrix in rows]
    widths = [int(np.prod([len(picks[k]) for k in some])) for some in products]
    whole = np.zeros((sum(widths), len(terms.names)))
    for position, (term, some) in enumerate(zip(terms.part.terms, own)):
        grid = dict(zip(some, np.array(list(product(*(picks[k] for k in some)))).T))
        at = {factor.code: grid[piece_of[factor.code]] for factor in term.factors}
        values = terms.recombined(position, at) if at else np.ones((len(grid[some[0]]), 1))
        start = sum(widths[: products.index(tuple(some))])
        where = slice(start, start + len(values)), np.equal(terms.term_of, position)
        whole[where] = np.linalg.solve(reduce(np.kron, [rows[k][picks[k]] for k in some]), values)
    whole[0, kept] -= curve.shift  # the first product's first column is 1
    return replace(curve, matrix=whole[:, kept] @ curve.rotation), columns


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _modifiers(curve: JointCurve, members: tuple[Treatment, ...], points: Array) -> Modifiers:
    """Find c(a) and d(m), and the curve's columns in their products."""
    sides = []
    count = curve.count
    for columns, names in (_side(curve, points, modifying) for modifying in (False, True)):
        kept, rotation = orthonormalize(list(columns.T), np.zeros(len(names)))
        sides.append(((rotation.T @ columns.T[kept]).T, tuple(names[j] for j in kept)))
    (c, dose_names), (d, modifier_names) = sides
    first, second = np.array(list(product(spanning_rows(c), spanning_rows(d)))).T
    values = curve.rows(np.hstack([points[first, :count], points[second, count:]]))
    tensor = np.linalg.solve(row_products(c[first], d[second]), values)
    own = points[:, count:], d, modifier_names
    return Modifiers(members, *own, c, dose_names, tensor, tuple(curve.crossings))


def _side(curve: JointCurve, points: Array, modifying: bool) -> tuple[Array, list[str]]:
    """Return the terms' factors in the modifiers, or else in the treatments, and their names."""
    rows = curve.piece_rows(points)
    treatments = [one.name for one in curve.treatments]
    wanted = [k for k, one in enumerate(curve.pieces) if one.variables[0].name not in treatments]
    sets = (tuple(k for k in own if (k in wanted) == modifying) for own in curve.products)
    blocks = sorted(set(filter(None, sets)), key=lambda own: (len(own), own))
    parts = (names for own in blocks for names in product(*(curve.pieces[k].names for k in own)))
    names = [":".join(n for n in own if n != "Intercept") or "Intercept" for own in parts]
    return np.hstack([row_products(*(rows[k] for k in own)) for own in blocks]), names


def with_modifiers_of(rows: Records, coded: Coded) -> Modifiers | None:
    """Return the analysed units' modifiers, followed by those of other `rows`, coded alike."""
    curve = coded.curve
    if (modifiers := coded.modifiers) is None or not isinstance(curve, JointCurve):
        return None
    codings = curve.variables[curve.count :]
    values = np.array([c.doses_of(pd.Series(rows.columns[c.name])) for c in codings]).T
    points = np.column_stack([coded.dose, modifiers.values])
    others = np.hstack([np.tile(points[0, : curve.count], (len(values), 1)), values])
    seen = _side(curve, points, True)[0]
    columns = _side(curve, others, True)[0] @ solve_gram(seen.T @ seen, seen.T @ modifiers.columns)
    return replace(
        modifiers,
        values=np.vstack([modifiers.values, values]),
        columns=np.hstack([modifiers.columns.T, columns.T]).T,
        doses=padded(modifiers.doses, len(points) + len(values), np.nan),
    )
