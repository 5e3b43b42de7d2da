"""history(), cumulative() and latest(): terms in the doses of all periods.

For a final outcome they are written out before anything is evaluated, as terms in a column for each
period. For an outcome in every period, they run down each unit's rows.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats._util.numbers import merged
from e2bstats.errors import FormulaError
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.formula.syntax import Translator, in_formula, split


def _misplaced(*_: Any) -> NoReturn:
    raise FormulaError("it belongs before '|'. After it, name a changing confounder as it is")


VISIT = "(visit)"
_Total = Callable[[str, str, list[str]], str]
OVER_PERIODS = dict.fromkeys(("history", "cumulative", "latest"), _misplaced)


def _stacked(*doses: pd.Series) -> pd.Series:
    return pd.concat(doses, ignore_index=True)


def _to_add(values: Any) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise FormulaError(
            "it adds up numbers, and these are labels. To count the periods at a level, compare "
            "the treatment with it, as in cumulative(a == 'yes')"
        ) from None


def _total(values: Any, periods: int) -> Array:
    """Add up the periods of `_stacked` values (periods · n, ...)."""
    numbers = _to_add(values)
    return numbers.reshape(periods, -1, *numbers.shape[1:]).sum(axis=0)


def _so_far(values: Any, visit: Any) -> Array:
    """Add up each unit's values until each of its rows, which `visit` numbers from 0 in order."""
    totals = np.array(_to_add(values))
    rows = np.flatnonzero(np.asarray(visit) == 0)
    continues = np.r_[np.asarray(visit)[1:] > 0, False]
    while len(rows := rows[continues[rows]] + 1):
        totals[rows] += totals[rows - 1]
    return totals


def _as_it_is(values: Any) -> Any:
    return values


SUMMING = {"_stacked_": _stacked, "_total_": _total}


def period_names(dose: str, periods: Sequence[Level]) -> list[str]:
    """Name the column of each period's dose."""
    return [f"{dose}[{period}]" for period in periods] if periods[1:] else [dose]


def has_own_scale(doses: Array) -> bool:
    """Tell whether a period's doses have the three values that set them apart from levels."""
    return len(np.unique(doses[:64])) > 8 or len(np.unique(merged(doses.astype(float)))) > 2


class _Labelled(Translator):
    """Gives a sum over the periods the name that it was written with."""

    def __init__(self, formula: str, columns: Sequence[str]) -> None:
        super().__init__(formula, columns)
        self.labels: dict[str, str] = {}

    def restore(self, code: str) -> str:
        for total in sorted(self.labels, key=len, reverse=True):
            code = code.replace(total, self.labels[total])
        return super().restore(code)


class _Writer(ast.NodeTransformer):
    """Writes a factor out for the `period` at that position. `dose` and `each` are aliases.

    `total` writes the sum of an expression over the periods. If it is None, cumulative() and
    latest() stay as they are.
    """

    def __init__(self, dose: str, each: list[str], period: int, total: _Total | None) -> None:
        self._dose = dose
        self._each = each
        self._period = period
        self._total = total
        self.bare = False
        self.has_history = False

    def __call__(self, code: str) -> str:
        return ast.unparse(self.visit(ast.parse(code, mode="eval")))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        self.bare |= node.id == self._dose
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := getattr(node.func, "id", "")) not in OVER_PERIODS:
            return self.generic_visit(node)
        inner = ast.unparse(node.args[0]) if len(node.args) == 1 and not node.keywords else ""
        if self._dose not in inner or any(f"{other}(" in inner for other in OVER_PERIODS):
            raise FormulaError(
                f"{name}() takes the treatment, or one expression in it such as log(a)."
            )
        if name == "history":
            self.has_history = True
            code = inner.replace(self._dose, self._each[self._period])
        elif self._total is None:
            return node
        elif name == "latest":
            code = inner.replace(self._dose, self._each[-1])
        else:
            code = self._total(inner, self._dose, self._each)
        return ast.parse(code, mode="eval").body


def _in_one_call(expression: str, dose: str, each: list[str]) -> str:
    """Evaluate it on all doses at once, so that scale() or poly() learn one coding for them."""
    stacked = f"_stacked_({', '.join(each)})"
    return f"_total_({expression.replace(dose, stacked)}, {len(each)})"


def period_by_period(expression: str, dose: str, each: list[str]) -> str:
    """Evaluate it on each period's doses apart, as the curves stored in format 4 did."""
    return " + ".join(["0.0", *(f"({expression.replace(dose, alias)})" for alias in each)])


def written_out(
    part: Part, dose: str, periods: Sequence[Level], total: _Total = _in_one_call
) -> Part:
    """Return the curve's terms in the `period_names`. A term with history() stands for one each."""
    old = part.translator
    names = period_names(dose, periods)
    if periods[1:] and (taken := set(names) & set(old.columns)):
        raise FormulaError(f"The column {min(taken)!r} has the name of a period's dose. Rename it.")
    translator = _Labelled(old.formula, list(dict.fromkeys([*old.columns, *names])))
    each = [translator.alias(name) for name in names]
    terms = []
    for term in part.terms:
        for period in range(len(names)):
            writer = _Writer(old.alias(dose), each, period, total)
            factors = [patsy.EvalFactor(writer(factor.code)) for factor in term.factors]
            if writer.bare and periods[1:]:
                a = in_formula(dose)
                raise FormulaError(
                    f"With time=, {dose!r} has a dose in each period. Write history({a}) for a "
                    f"term in each, cumulative({a}) for their sum, or latest({a}) for the last."
                )
            for factor, source in zip(factors, term.factors):
                if "cumulative(" in source.code and factor.code != source.code:
                    label = _Writer(old.alias(dose), each, period, None)(source.code)
                    translator.labels[factor.code] = label
            terms.append(patsy.Term(factors))
            if not writer.has_history:
                break
    terms = list(dict.fromkeys(terms))
    factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
    borrowed = {name: value for name, value in part.borrowed.items() if name not in OVER_PERIODS}
    return Part(terms, factors, borrowed, translator)


class _Visited(ast.NodeTransformer):
    """Passes the column of the visits' numbers, by its `alias`, to each cumulative()."""

    def __init__(self, alias: str) -> None:
        self._alias = alias

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "id", "") == "cumulative":
            node.args.append(ast.Name(self._alias))
        return node


def has_history(part: Part) -> bool:
    """Tell whether the curve has a term for each period."""
    return any(re.search(r"\bhistory ?\(", factor.code) for factor in part.factors)


def running(part: Part, dose: str) -> Part:
    """Return the curve's terms for a row of each unit and period, in the doses until then.

    Each unit's rows follow each other, and the column `VISIT` numbers them from 0.
    """
    old = part.translator
    a = in_formula(dose)
    if has_history(part):
        raise FormulaError(
            "history() has a term for each period's dose, and suits one final outcome. With an "
            f"outcome in every period, write latest({a}) for that period's dose, cumulative({a}) "
            "for the sum until then, or both."
        )
    translator = _Labelled(old.formula, [*old.columns, VISIT])
    translator.labels[f", {translator.alias(VISIT)}"] = ""
    visited = _Visited(translator.alias(VISIT))
    writer = _Writer(old.alias(dose), [], 0, None)

    def rewritten(factor: patsy.EvalFactor) -> patsy.EvalFactor:
        return patsy.EvalFactor(ast.unparse(visited.visit(ast.parse(writer(factor.code)))))

    terms = [patsy.Term(list(map(rewritten, term.factors))) for term in part.terms]
    if writer.bare:
        raise FormulaError(
            f"With time=, {dose!r} has a dose in each period. Write latest({a}) for that of the "
            f"outcome's period, or cumulative({a}) for the sum until then."
        )
    factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
    borrowed = part.borrowed | {"latest": _as_it_is, "cumulative": _so_far}
    return Part(terms, factors, borrowed, translator)


def check_crossed(part: Part) -> None:
    """Point out history() times itself, which is not the saturated model that it looks like."""
    tokens = split(part.translator.formula)[1]
    text = "".join(token.text for token in tokens)
    if re.search(r"history\([^+]*\)(?:[*:][^+]*history\(|(?:\*\*|\^)\d+(?:$|\+))", text):
        note(
            "history() crossed with itself multiplies doses of the same period only, so the curve "
            "has no interaction between periods. For one, write a term such as "
            "history(a):latest(a), or cumulative(a):latest(a)."
        )
