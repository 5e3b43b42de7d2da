"""history(), cumulative() and latest(): terms in the doses of all periods.

They are written out before anything is evaluated, as terms in a column for each period.
"""

import ast
from collections.abc import Sequence
from functools import reduce
from typing import Any, NoReturn

import patsy

from e2bstats.errors import FormulaError
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.formula.syntax import Translator, in_formula


def _misplaced(*_: Any) -> NoReturn:
    raise FormulaError("it belongs before '|'. After it, name a changing confounder as it is")


OVER_PERIODS = dict.fromkeys(("history", "cumulative", "latest"), _misplaced)


def period_names(dose: str, periods: Sequence[Level]) -> list[str]:
    """Name the column of each period's dose."""
    return [f"{dose}[{period}]" for period in periods] if periods[1:] else [dose]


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

    With `named`, cumulative() and latest() stay as they are.
    """

    def __init__(self, dose: str, each: list[str], period: int, named: bool = False) -> None:
        self._dose = dose
        self._each = each
        self._period = period
        self._named = named
        self.bare = self.by_period = False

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
        each = [ast.parse(inner.replace(self._dose, one), mode="eval").body for one in self._each]
        if name == "history":
            self.by_period = True
            return each[self._period]
        if self._named:
            return node
        if name == "latest":
            return each[-1]
        zero: ast.expr = ast.Constant(0.0)  # so that booleans are counted
        return reduce(lambda total, one: ast.BinOp(total, ast.Add(), one), each, zero)


def written_out(part: Part, dose: str, periods: Sequence[Level]) -> Part:
    """Return the curve's terms in the `period_names`. A term with history() stands for one each."""
    old = part.translator
    names = period_names(dose, periods)
    if periods[1:] and (taken := set(names) & set(old.columns)):
        raise FormulaError(f"The column {min(taken)!r} has the name of a period's dose. Rename it.")
    translator = _Labelled(old.formula, list(dict.fromkeys([*old.columns, *names])))
    how = (old.alias(dose), [translator.alias(name) for name in names])
    terms = []
    for term in part.terms:
        for period in range(len(names)):
            writer = _Writer(*how, period)
            factors = [patsy.EvalFactor(writer(factor.code)) for factor in term.factors]
            if writer.bare:
                a = in_formula(dose)
                raise FormulaError(
                    f"With time=, {dose!r} has a dose in each period. Write history({a}) for a "
                    f"term in each, cumulative({a}) for their sum, or latest({a}) for the last."
                )
            for factor, source in zip(factors, term.factors):
                if "cumulative(" in source.code and factor.code != source.code:
                    translator.labels[factor.code] = _Writer(*how, period, True)(source.code)
            terms.append(patsy.Term(factors))
            if not writer.by_period:
                break
    terms = list(dict.fromkeys(terms))
    factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
    borrowed = {name: value for name, value in part.borrowed.items() if name not in OVER_PERIODS}
    return Part(terms, factors, borrowed, translator)
