"""Parse and evaluate one part of a formula through patsy."""

import ast
import builtins
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from e2bstats.arrays import Array
from e2bstats.design.formula import Translator
from e2bstats.design.functions import FUNCTIONS, Factor
from e2bstats.design.limits import MAX_FORMULA_TERMS, check_cells, check_levels
from e2bstats.design.table import categorize
from e2bstats.errors import DataError, E2BError, FormulaError, no_such_column, quiet

Namespace = Mapping[str, Any]
_MARKED = re.compile(r"\b(?:C|factor)\((\w+)[,)]")
_NO_MISSING = patsy.NAAction(NA_types=[])


def caller_namespace() -> Namespace:
    """Return the names visible to whoever called the function that calls this one."""
    frame = sys._getframe(2)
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

    @property
    def categorical(self) -> list[str]:
        """The columns that the user wrapped in C() or factor()."""
        marked = [name for factor in self.factors for name in _MARKED.findall(factor.code)]
        return self.translator.used(" ".join(marked))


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
            f"Cannot read {translator.restore(code)!r}: {translator.restore(reason)}. Join terms "
            "with '+', and put names with spaces or symbols in backticks."
        ) from None
    borrowed: dict[str, Any] = {}
    for factor, tree in zip(factors, trees):
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not translator.used(node.id):
                borrowed |= _resolve(node.id, namespace, translator, rows)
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


def _resolve(name: str, namespace: Namespace, translator: Translator, rows: int) -> Namespace:
    """Return the caller's object of that name, or nothing if the name is built in."""
    value = namespace.get(name)
    if name in FUNCTIONS or name in patsy.builtins.__all__:
        # Only a function the caller wrote, or plain data, replaces ours: np.poly must not.
        own = callable(value) and getattr(value, "__module__", "") == namespace.get("__name__")
        constant = name == "c" and isinstance(value, int | float | np.number)
        return {name: value} if own or constant else {}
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


class Terms:
    """A part of the formula fitted to data: it has learned its knots, levels and codings."""

    def __init__(self, part: Part, data: Mapping[str, Any]) -> None:
        self.part = part
        self._states: dict[str, dict[str, Any]] = {}
        self._levels: dict[str, pd.Index] = {}
        self._contrasts: dict[str, Any] = {}
        self.values = self._evaluate(data)
        # Patsy codes factors that are already evaluated, so an identifier never gets that far.
        self._terms = [
            patsy.Term([patsy.LookupFactor(f.code) for f in term.factors]) for term in part.terms
        ]
        rows = len(next(iter(data.values())))
        head = {code: self._boxed(code, value[:1]) for code, value in self.values.items()}
        width = sum(np.prod([self._width(f.code) for f in t.factors]) for t in part.terms)
        check_cells("The formula's terms", rows, int(width), "Use fewer terms or levels.")
        try:
            with quiet():
                self._info = patsy.design_matrix_builders(
                    [self._terms], lambda: iter([head]), 0, _NO_MISSING
                )[0]
        except Exception as error:  # a user's contrast may raise anything
            raise self._failure("the categorical terms", error) from None
        spans = [self._info.term_slices[term] for term in self._terms]
        self.names = [
            part.translator.restore(name)
            for span in spans
            for name in self._info.column_names[span]
        ]
        self.term_of = [i for i, span in enumerate(spans) for _ in range(span.start, span.stop)]

    def columns(self, data: Mapping[str, Any] | None = None) -> list[Array]:
        """Return the model's columns, for the fitted data or for new `data`."""
        values = self.values if data is None else self._evaluate(data)
        rows = len(next(iter(values.values())))
        columns: list[Array] = []
        for term, source in zip(self._terms, self.part.terms):
            codes = [factor.code for factor in source.factors]
            if not codes:
                columns.append(np.ones(rows))
            elif len(codes) == 1 and codes[0] not in self._levels:
                columns.extend(values[codes[0]].T)  # no copy, and far quicker than patsy
            else:
                boxed = {code: self._boxed(code, values[code]) for code in codes}
                info = self._info.subset([term])
                with quiet():
                    matrix = patsy.build_design_matrices([info], boxed, _NO_MISSING)[0]
                columns.extend(np.asarray(matrix).T)
        return columns

    def _width(self, code: str) -> float:
        return float(
            len(self._levels[code]) if code in self._levels else self.values[code].shape[1]
        )

    def _boxed(self, code: str, value: Any) -> Any:
        if code not in self._levels:
            return value
        return patsy.builtins.C(value, self._contrasts.get(code))

    def _evaluate(self, data: Mapping[str, Any]) -> dict[str, Any]:
        translator = self.part.translator
        rows = len(next(iter(data.values())))
        values = {}
        for factor in self.part.factors:
            label = translator.restore(factor.code)
            used = translator.used(factor.code)
            try:
                if factor.code == translator.alias(used[0]):
                    value = data[used[0]]
                else:
                    with quiet():  # copies, so that no function can write to the caller's data
                        copies = {translator.alias(c): pd.Series(data[c], copy=True) for c in used}
                        value = self._run(factor, copies)
                values[factor.code] = self._checked(factor.code, label, value, rows)
            except DataError:
                raise
            except Exception as error:  # the caller's functions may raise anything
                raise self._failure(label, error) from None
        return values

    def _run(self, factor: patsy.EvalFactor, data: Mapping[str, Any]) -> Any:
        if factor.code not in self._states:
            state = self._states[factor.code] = {}
            environment = patsy.EvalEnvironment([self.part.borrowed, FUNCTIONS])
            passes = factor.memorize_passes_needed(state, environment)
            for number in range(passes):
                factor.memorize_chunk(state, number, data)
                factor.memorize_finish(state, number)
        return factor.eval(self._states[factor.code], data)

    def _checked(self, code: str, label: str, value: Any, rows: int) -> Any:
        """Return a Categorical or a finite matrix with one row per data row."""
        marked = value if isinstance(value, Factor) else None
        value = marked.values if marked else value
        if np.ndim(value) not in (1, 2) or len(value) != rows:
            raise FormulaError("it must give one value for each row")
        if marked or (np.ndim(value) == 1 and pd.array(value[:0]).dtype.kind not in "fiuc"):
            value = categorize(value)
            if marked:
                self._contrasts[code] = marked.contrast
                if marked.levels is not None:
                    present = [level for level in marked.levels if level in value.categories]
                    value = value.set_categories(present)
            if code not in self._levels:
                check_levels(label, len(value.categories), rows)
            value = value.set_categories(self._levels.setdefault(code, value.categories))
            bad = value.isna()
        else:
            value = np.asarray(value).astype(float, casting="same_kind", copy=False)
            value = value.reshape(rows, -1)
            with quiet():
                bad = np.zeros(1, bool) if np.isfinite(value.sum()) else ~np.isfinite(value).all(1)
        if bad.any():
            raise DataError(
                f"{label} is infinite or undefined in {bad.sum():,} of {rows:,} rows. Remove or "
                "correct those rows, or use a transform that is defined for all of them."
            )
        return value

    def _failure(self, label: str, error: BaseException) -> FormulaError:
        cause = error.__cause__ or error
        reason = getattr(cause, "message", None) or str(cause)
        kind = "" if isinstance(cause, E2BError | patsy.PatsyError) else f"{type(cause).__name__}: "
        return FormulaError(
            f"Cannot evaluate {label}: {kind}{self.part.translator.restore(reason)}"
        )
