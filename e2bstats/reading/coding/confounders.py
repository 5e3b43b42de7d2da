"""The formula's third part: parse it, and evaluate it as named columns."""

from collections.abc import Collection, Iterable
from itertools import chain

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_constraints
from e2bstats._util.notes import note
from e2bstats.design.confounders.columns import Scaling, is_binary
from e2bstats.design.confounders.factored import Matrix
from e2bstats.design.confounders.implied import Column, confounder_matrix, without_gaps
from e2bstats.design.sample.variables import Variable, mentions
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import FormulaError, shown
from e2bstats.formula.parse import parse_confounders
from e2bstats.formula.parts import Namespace, Part, roles
from e2bstats.formula.syntax import Translator, tokenize
from e2bstats.formula.terms import Terms
from e2bstats.formula.unavailable import check_calls
from e2bstats.reading.coding.many_levels import factored_matrix, wide_terms
from e2bstats.reading.selecting import select
from e2bstats.reading.taking.records import Records, take
from e2bstats.reading.taking.table import Table

_MANY_COLUMNS = 1000  # only for speed: from here the constraints are counted before coding


def code_confounders(
    part: Part,
    rows: Records,
    moments: int,
    interactions: bool,
    treatment: Treatment,
) -> tuple[Matrix, Scaling, dict[str, Array]]:
    """Return the standardized matrix x, what its columns are, and each factor's codes.

    Each column of x will be balanced on each of the `treatment`'s sides.
    """
    if not part.factors:
        return np.empty((len(rows.origin), 0)), Scaling((), np.empty(0), np.empty(0), 0, ()), {}
    terms = Terms(part, rows.columns)
    factors, gaps = _factors(terms, rows)
    _constant_terms(terms)
    # Finding the redundant columns takes time with the cube of their number, so refuse first.
    if (least := _least_width(terms, factors, moments, interactions)) > _MANY_COLUMNS:
        crossed = treatment.name if treatment.members else ""
        check_constraints(treatment.sides * (least + 1) - 1, len(rows.origin), 1.01, crossed)
    if not interactions and (wide := wide_terms(terms, gaps, moments)):
        coded, every_level = _columns(terms, rows, gaps, wide)
        if found := factored_matrix(coded, every_level or (), wide, moments):
            return *found, factors
    return *confounder_matrix(*_columns(terms, rows, gaps), moments, interactions), factors


def _factors(terms: Terms, rows: Records) -> tuple[dict[str, Array], dict[int, Array]]:
    """Return each categorical term's codes, and by position the rows whose level was missing."""
    factors = {}
    gaps = {}
    for name, position, cells in terms.cells():
        used = terms.part.translator.used(terms.part.terms[position].name())
        if len(used) == 1 and used[0] in rows.filled:
            gaps[position] = rows.filled[used[0]]
            cells[gaps[position]] = cells.max() + 1
        factors[name] = cells
    return factors, gaps


def _least_width(terms: Terms, factors: dict[str, Array], moments: int, interactions: bool) -> int:
    """Count x's columns, less those that are likely to be redundant, such as a nested factor's."""
    if len(terms.names) * moments < _MANY_COLUMNS and not interactions:
        return 0
    width = 0
    finest: list[Array] = []
    for codes in sorted(factors.values(), key=lambda codes: -int(codes.max())):
        if not any(_nested(inner, codes) for inner in finest):
            finest.append(codes)
            width += int(np.count_nonzero(np.bincount(codes))) - 1
    numeric = 0
    for position, term in enumerate(terms.part.terms):
        values = [terms.values[factor.code] for factor in term.factors]
        if len(values) == 1 and isinstance(values[0], np.ndarray):
            numeric += not is_binary(values[0][:, 0])
        elif len(values) == 2 and sum(isinstance(v, np.ndarray) for v in values) == 1:
            width += terms.term_of.count(position)  # a slope for each level
    return int(width + numeric * moments + interactions * numeric * (numeric - 1 + 2 * width) // 2)


def _nested(inner: Array, outer: Array) -> bool:
    """Tell whether each level of `inner` (n) lies within one level of `outer` (n)."""
    parent = np.zeros(inner.max() + 1, outer.dtype)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))


def _constant_terms(terms: Terms) -> None:
    part = terms.part
    for code, value in terms.values.items():
        if not part.is_bare(code) and np.all(value[:9] == value[0]) and np.all(value == value[0]):
            note(
                f"The term {shown(part.translator.restore(code))} is the same in every row, so it "
                "adjusts for nothing. Check it against the values in its columns."
            )


def _columns(
    terms: Terms, rows: Records, gaps: dict[int, Array], skip: Collection[int] = ()
) -> tuple[list[Column], Iterable[Column] | None]:
    """Return the columns as patsy codes them, and those for every level."""
    part = terms.part
    indicators = [
        (f"is_missing({name})", len(part.terms) + i, gap.astype(float))
        for i, (name, gap) in enumerate(rows.filled.items())
    ]
    named = [pair for pair in zip(terms.names, terms.term_of) if pair[1] not in skip]
    coded = [(*pair, column) for pair, column in zip(named, terms.columns(skip=skip))][1:]
    for position, term in enumerate(part.terms):
        if position not in terms.term_of:  # a factor of one level, to be named as constant
            label = part.translator.restore(term.name())
            coded.append((label, position, np.zeros(len(rows.origin))))
    every_level = chain(without_gaps(terms.every_level(skip), gaps), indicators)
    return [*without_gaps(coded, gaps), *indicators], every_level if terms.categorical else None


def raw_confounders(part: Part, rows: Records) -> dict[str, Array]:
    """Return the numeric columns that have gaps, or enter through a transform or a product."""
    hidden = set(rows.filled)
    for term in part.terms:
        for factor in term.factors:
            if len(term.factors) > 1 or not part.is_bare(factor.code):
                hidden.update(part.translator.used(factor.code))
    numeric = set(part.columns) - set(part.categorical)
    return {
        name: np.where(rows.filled.get(name, False), np.nan, rows.columns[name])
        for name in part.columns
        if name in hidden & numeric and rows.columns[name].dtype.kind in "fiu"
    }


def extra_columns(
    terms: str, table: Table, namespace: Namespace, origin: Array
) -> tuple[list[Array], list[str], list[Variable]]:
    """Evaluate further confounder terms on the rows at `origin`, with every level of a factor.

    Besides the columns and their names, return them in their own units and with their gaps.
    """
    translator = Translator(terms, table.names)
    tokens = tokenize(terms)
    check_calls(terms, tokens, table.names, namespace)
    code = translator.code(tokens)
    part = parse_confounders(code, translator, namespace, len(table.index))
    if not part.factors:
        raise FormulaError("extra names no columns. Give terms such as 'age + I(age**2)'.")
    used = Table({name: table.raw(name).iloc[origin].array for name in part.columns})
    rows = select(take(used, roles([part]), {}), "indicator", part.columns).everyone
    evaluated = Terms(part, rows.columns)
    coded, every_level = _columns(evaluated, rows, _factors(evaluated, rows)[1])
    columns = {name: column for name, _, column in coded}
    every_level = None if every_level is None else list(every_level)
    written = []
    for name, _, column in coded if every_level is None else every_level:
        gaps = [gap for source, gap in rows.filled.items() if mentions(name, source, part.columns)]
        if gaps and not name.startswith("is_missing("):
            column = np.where(np.any(gaps, axis=0), np.nan, column)
        written.append(Variable.of(name, column))
    if every_level is not None:
        x, scaling = confounder_matrix(coded, every_level, 1, False)
        if scaling.implied is not None:
            columns |= dict(zip(scaling.implied.names, (x @ scaling.implied.coefficients).T))
        columns = {name: columns[name] for name in [*scaling.level_names(True), *scaling.dropped]}
    return list(columns.values()), list(columns), written
