"""The formula's third part: parse it, and evaluate it as named columns."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from e2bstats.arrays import Array
from e2bstats.design.confounders import Column, confounder_matrix, without_gaps
from e2bstats.design.foreign import check_calls
from e2bstats.design.formula import Translator, tokenize
from e2bstats.design.parts import Namespace, Part, parse, roles
from e2bstats.design.rows import CompleteRows, complete_rows
from e2bstats.design.table import Table
from e2bstats.design.terms import Terms
from e2bstats.design.written import Variable, mentions
from e2bstats.errors import FormulaError, shown


def parse_confounders(code: str, translator: Translator, namespace: Namespace, rows: int) -> Part:
    """Parse translated confounder terms, which may be just "1"."""
    part = parse(code + " + 1", translator, namespace, rows)  # dummies then skip one level
    if not part.factors and code != "1":
        raise FormulaError(
            "The formula names no confounders. List them after '|', or write '| 1' for none."
        )
    return part


def confounder_columns(
    part: Part, rows: CompleteRows, cautions: list[str]
) -> tuple[list[Column], Iterable[Column] | None, dict[str, Array]]:
    """Return the columns as patsy codes them, those for every level, and each factor's codes."""
    terms = Terms(part, rows.columns)
    indicators = [
        (f"is_missing({name})", len(part.terms) + i, gap.astype(float))
        for i, (name, gap) in enumerate(rows.filled.items())
    ]
    factors, gaps = {}, {}
    for name, position, cells in terms.cells():
        used = part.translator.used(part.terms[position].name())
        if len(used) == 1 and used[0] in rows.filled:
            gaps[position] = rows.filled[used[0]]
            cells[gaps[position]] = cells.max() + 1
        factors[name] = cells
    coded = list(zip(terms.names, terms.term_of, terms.columns()))[1:]
    for position, term in enumerate(part.terms):
        if position not in terms.term_of:  # a factor of one level, to be named as constant
            label = part.translator.restore(term.name())
            coded.append((label, position, np.zeros(len(rows.origin))))
    for code, value in terms.values.items():
        if not part.is_bare(code) and np.all(value[:9] == value[0]) and np.all(value == value[0]):
            cautions.append(
                f"The term {shown(part.translator.restore(code))} is the same in every row, so it "
                "adjusts for nothing. Check it against the values in its columns."
            )
    every_level = chain(without_gaps(terms.every_level(), gaps), indicators)
    return (
        [*without_gaps(coded, gaps), *indicators],
        every_level if terms.categorical else None,
        factors,
    )


def raw_confounders(part: Part, rows: CompleteRows) -> dict[str, Array]:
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
    check_calls(terms, tokenize(terms), table.names, namespace)
    code = translator.code(tokenize(terms))
    part = parse_confounders(code, translator, namespace, len(table.index))
    if not part.factors:
        raise FormulaError("extra names no columns. Give terms such as 'age + I(age**2)'.")
    used = Table({name: table.raw(name).iloc[origin].array for name in part.columns})
    rows = complete_rows(used, roles([part]), {}, "indicator", part.columns, [])
    coded, every_level, _ = confounder_columns(part, rows, [])
    columns = {name: column for name, _, column in coded}
    every_level = None if every_level is None else list(every_level)
    written = []
    for name, _, column in coded if every_level is None else every_level:
        gaps = [gap for source, gap in rows.filled.items() if mentions(name, source)]
        if gaps and not name.startswith("is_missing("):
            column = np.where(np.any(gaps, axis=0), np.nan, column)
        written.append(Variable.of(name, column))
    if every_level is not None:
        x, scaling = confounder_matrix(coded, every_level, 1, False)
        if scaling.implied is not None:
            columns |= dict(zip(scaling.implied.names, (x @ scaling.implied.coefficients).T))
        columns = {name: columns[name] for name in [*scaling.level_names(True), *scaling.dropped]}
    return list(columns.values()), list(columns), written
