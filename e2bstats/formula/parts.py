"""Parse one part of a formula through patsy, and find the caller's objects that it names."""

import ast
import builtins
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from e2bstats._util import keywords
from e2bstats._util.limits import MAX_FORMULA_TERMS
from e2bstats._util.notes import note
from e2bstats._util.warning_filters import quiet
from e2bstats.errors import DataError, FormulaError, listing, no_such_column, shown
from e2bstats.formula import expressions
from e2bstats.formula.expressions import Role
from e2bstats.formula.functions import FUNCTIONS
from e2bstats.formula.syntax import Translator

Namespace = Mapping[str, Any]


def caller_namespace() -> Namespace:
    """Return the names visible to whoever called the function that calls this one."""
    frame = sys._getframe(2)
    if frame.f_globals is vars(keywords) and frame.f_back:  # the wrapper of `suggesting`
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True)
class Part:
    """A parsed part of the formula, with the caller's objects that it refers to."""

    terms: list[patsy.Term]
    factors: list[patsy.EvalFactor]
    borrowed: dict[str, Any]
    translator: Translator

    @property
    def columns(self) -> list[str]:
        """The data columns that the part uses."""
        return self.translator.used(" ".join(factor.code for factor in self.factors))

    @cached_property
    def factor_sets(self) -> set[frozenset[patsy.EvalFactor]]:
        """The factors of each term."""
        return {frozenset(term.factors) for term in self.terms}

    @property
    def categorical(self) -> list[str]:
        """The columns that serve as codes or as text."""
        return [name for name, role in roles([self]).items() if role >= Role.CODE]

    def pieces(self, names: Iterable[str]) -> list["Part"]:
        """Return a part for each of these columns, and then for each factor that uses several.

        Each has an intercept, and its factors as terms of their own. A column that enters a factor
        of several, or none, is among its own part's factors as it is.
        """
        uses = {factor: self.translator.used(factor.code) for factor in self.factors}
        shared = [factor for factor, used in uses.items() if len(used) > 1]
        each = []
        for name in names:
            alone = [factor for factor, used in uses.items() if used == [name]]
            bare = any(self.is_bare(factor.code) for factor in alone)
            if not alone or (not bare and any(name in uses[factor] for factor in shared)):
                alone.append(patsy.EvalFactor(self.translator.alias(name)))
            each.append(alone)
        return [self._of(factors) for factors in (*each, *([factor] for factor in shared))]

    def _of(self, factors: list[patsy.EvalFactor]) -> "Part":
        """Return a part with an intercept, and each of these factors as a term."""
        words = set(re.findall(r"\w+", " ".join(factor.code for factor in factors)))
        borrowed = {name: value for name, value in self.borrowed.items() if name in words}
        terms = [patsy.INTERCEPT, *(patsy.Term([factor]) for factor in factors)]
        return Part(terms, factors, borrowed, self.translator)

    def with_column(self) -> "Part":
        """Return a piece in one column, with that column as it is among its factors."""
        column = patsy.EvalFactor(self.translator.alias(self.columns[0]))
        return self._of(list(dict.fromkeys([*self.factors, column])))

    def is_bare(self, code: str) -> bool:
        """Tell whether a factor is a column's own values, perhaps inside C() or factor()."""
        alias = self.translator.alias(self.translator.used(code)[0])
        marked = rf"(?:(?:C|factor|relevel)\()+{alias}\)*(?:,.*)?\)"
        return code == alias or bool(re.fullmatch(marked, code))


def roles(parts: Iterable[Part]) -> dict[str, Role]:
    """Return each column that the parts use, with the most exacting of its roles."""
    found: dict[str, Role] = {}
    for part in parts:
        found = dict.fromkeys([*found, *part.columns], Role.NUMBER) | found
        pairs = (
            use
            for f in part.factors
            if not f.code.isidentifier()
            for use in expressions.uses(f.code)
        )
        for alias, role in pairs:
            found |= {name: max(role, found[name]) for name in part.translator.used(alias)}
    return found


def check_comparisons(part: Part, columns: Mapping[str, Any]) -> None:
    """Catch a column of labels that is compared with what it never holds, as in ``sex == 1``."""
    codes = (factor.code for factor in part.factors if not factor.code.isidentifier())
    for alias, values in (pair for code in codes for pair in expressions.comparisons(code)):
        for name in part.translator.used(alias):
            levels = list(getattr(columns[name], "categories", ()))
            if not levels or not all(isinstance(level, str) for level in levels):
                continue
            for value in (value for value in values if value not in levels):
                problem = f"Column {shown(name)} is compared with {shown(value)}, but holds only "
                problem += f"the labels {listing(map(repr, levels))}."
                if not isinstance(value, str):
                    raise DataError(f"{problem} Compare it with one of those.")
                note(f"{problem} Check the spelling.")


def parse(code: str, translator: Translator, namespace: Namespace, rows: int) -> Part:
    """Parse translated `code`, resolving each name that is not a column."""
    _check_expansion(code)
    try:
        with quiet():
            terms = patsy.ModelDesc.from_formula(code).rhs_termlist
            factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
            trees = [ast.parse(factor.code, mode="eval") for factor in factors]
    except Exception as error:  # patsy's tokenizer raises many kinds
        reason = getattr(error, "message", None) or getattr(error, "msg", "invalid syntax")
        raise FormulaError(
            f"Cannot read {shown(translator.restore(code))}: {translator.restore(reason)}. Join "
            "terms with '+', and put names with spaces or symbols in backticks."
        ) from None
    borrowed: dict[str, Any] = {}
    for factor, tree in zip(factors, trees):
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not translator.used(node.id):
                borrowed |= _resolve(node.id, node in calls, namespace, translator, rows)
        if not translator.used(factor.code):
            raise FormulaError(f"The term {factor.code} uses no column of the data.")
    return Part(terms, factors, borrowed, translator)


def _check_expansion(code: str) -> None:
    """Refuse crossings that would expand into more terms than can be listed."""
    if " * " not in code and "**" not in code:
        return
    try:
        tree = patsy.parse_formula.parse_formula(code)
    except Exception:  # the full parse reports it
        return
    if _term_count(tree) > MAX_FORMULA_TERMS:
        raise FormulaError(
            f"The formula's interactions expand to more than {MAX_FORMULA_TERMS:,} terms, which "
            "is the limit. Cross fewer columns."
        )


def _term_count(node: Any) -> float:
    counts = [_term_count(child) for child in node.args]
    if node.type == "**" and node.args[1].type == "NUMBER":
        return min(counts[0], 1e6) ** min(float(node.args[1].token.extra), counts[0], 30) / 2
    if node.type in ("*", ":"):
        return counts[0] * counts[1] + (sum(counts) if node.type == "*" else 0)
    return sum(counts) or 1


def _resolve(
    name: str, called: bool, namespace: Namespace, translator: Translator, rows: int
) -> Namespace:
    """Return the caller's object of that name, or nothing if the name is built in."""
    value = namespace.get(name)
    if name in FUNCTIONS or name in patsy.builtins.__all__:
        # Only a function the caller wrote, or plain data, replaces ours: np.poly must not.
        is_theirs = callable(value) and getattr(value, "__module__", "") == namespace.get(
            "__name__"
        )
        constant = name == "c" and isinstance(value, int | float | np.number)
        # Formulas have always been free to use these for the caller's own ends.
        released = (
            name in ("cut", "relevel", "pmin", "pmax")
            and name in namespace
            and callable(value) == called
        )
        return {name: value} if is_theirs or constant or released else {}
    if name not in namespace:
        if hasattr(builtins, name):
            return {}
        raise FormulaError(
            f"{name!r} is not a column, nor a function or value of the calling code. "
            + no_such_column(name, translator.columns)
        )
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    if isinstance(shape, tuple) and shape[:1] == (rows,):
        raise FormulaError(
            f"{name!r} is a variable of the calling code, whose rows cannot be matched to the "
            f"data's. Add it to the data. {no_such_column(name, translator.columns)}"
        )
    return {name: value.copy() if isinstance(value, np.ndarray | list | dict) else value}
