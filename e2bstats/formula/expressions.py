"""Read and adjust the Python expression inside one factor of a formula."""

import ast
from collections.abc import Iterator, Mapping
from enum import IntEnum
from itertools import chain, groupby
from typing import Any

import numpy as np
import pandas as pd
import patsy

from e2bstats.formula.syntax import Token, tokenize

AS_NUMBER = "_as_number_"
_END = Token("symbol", "", 0, 0)
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_MARKERS = ("C", "factor", "relevel")
_COMPARING_CALLS = ("isin", "eq", "ne", "equal", "not_equal")
# Products are left out: that of two booleans is already right, and keeps its name, [T.True].
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_NUMERIC_CALLS = {
    *("add", "subtract", "negative", "power", "square", "sqrt", "exp", "expm1", "sin", "cos"),
    *("log", "log2", "log10", "log1p", "tanh", "center", "standardize", "scale"),
}


class Role(IntEnum):
    """What a column is used as. Each role keeps more of a value's identity than the last."""

    NUMBER = 0
    WHOLE = 1  # compared, or computed with inside C(): long integers stay exact
    CODE = 2  # a level, cluster or subgroup: so does text that a number would respell
    TEXT = 3  # compared with text: all text stays text


def _tree(code: str) -> ast.Expression:
    """Parse with R's precedence: in Python, ``u == 1 & v`` would mean ``u == (1 & v)``."""
    logical = "&" in code or "|" in code
    return ast.parse(_bracketed(tokenize(code), 0) if logical else code, mode="eval")


def _bracketed(tokens: list[Token], depth: int) -> str:
    """Bracket the comparisons that & and | join, at this depth and below."""
    words: list[str] = []
    operands: list[list[str]] = [[]]
    for deeper, run in groupby([*tokens, _END], lambda token: token.depth > depth):
        for text in [_bracketed(list(run), depth + 1)] if deeper else (t.text for t in run):
            if text in ("&", "|") and not deeper:
                operands += [[text], []]
            elif text in (",", "=", "") and not deeper:
                sides = operands[::2]
                compares = any(word in _COMPARISONS for side in sides for word in side)
                # A side with no column is a bit mask, as in flags & 4 == 4.
                if sides[1:] and compares and all("_column" in "".join(side) for side in sides):
                    operands[::2] = [["(", *side, *_truth(side), ")"] for side in sides]
                words += [*chain(*operands), text]
                operands = [[]]
            else:
                operands[-1].append(text)
    return " ".join(words).strip()


def _truth(side: list[str]) -> list[str]:
    """As in R, a bare column of 0 and 1 may stand beside & or |."""
    return ["!=", "0"] if len(side) == 1 else []


def _constants(node: ast.AST) -> list[Any]:
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
        return [value for element in node.args for value in _constants(element)]
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return [value for element in node.elts for value in _constants(element)]
    return [node.value] if isinstance(node, ast.Constant) else []


def comparisons(code: str) -> Iterator[tuple[str, list[Any]]]:
    """Yield each name that `code` compares, with the constants that it is compared with."""
    for node in ast.walk(_tree(code)):
        sides: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _COMPARING_CALLS:
            sides = [node.func.value, *node.args]  # type: ignore[attr-defined]
        values = [value for side in sides for value in _constants(side)]
        yield from ((side.id, values) for side in sides if isinstance(side, ast.Name))


def uses(code: str) -> Iterator[tuple[str, Role]]:
    """Yield each name that `code` uses as more than a number."""
    for name, values in comparisons(code):
        yield name, Role.TEXT if any(isinstance(value, str) for value in values) else Role.WHOLE
    for node in ast.walk(_tree(code)):
        if isinstance(node, ast.Attribute) and node.attr == "str":
            yield getattr(node.value, "id", ""), Role.TEXT
        elif isinstance(node, ast.Call) and node.args and getattr(node.func, "id", "") in _MARKERS:
            yield getattr(node.args[0], "id", ""), Role.CODE
            yield from ((getattr(inner, "id", ""), Role.WHOLE) for inner in ast.walk(node.args[0]))


def as_number(value: Any) -> Any:
    """Return booleans as 0 and 1, and anything else as it is."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type == "boolean":
        return value.astype(float)
    return value.astype(float) if dtype is not None and dtype == np.dtype(bool) else value


class _Adjust(ast.NodeTransformer):
    def __init__(self, borrowed: Mapping[str, Any]) -> None:
        self._borrowed = borrowed

    def generic_visit(self, node: ast.AST) -> ast.AST:
        super().generic_visit(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            node.left = _number(node.left)
            node.right = _number(node.right)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, _ARITHMETIC):
            node.operand = _number(node.operand)
        elif isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            owner = getattr(node.func, "value", None)
            if name in _NUMERIC_CALLS:
                node.args = [a if isinstance(a, ast.Starred) else _number(a) for a in node.args]
            elif name in ("bs", "cr", "cc", "te") and (
                self._borrowed.get(getattr(owner, "id", "")) is patsy
            ):
                node.func = ast.Name(name)
        return node


def _number(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else ast.Call(ast.Name(AS_NUMBER), [node], [])


def adjusted(code: str, borrowed: Mapping[str, Any]) -> str:
    """Make booleans do arithmetic as in R, and send patsy's bases through our size limits.

    In numpy, True + True is True, and exp(True) has three correct digits.
    """
    return ast.unparse(_Adjust(borrowed).visit(_tree(code)))
