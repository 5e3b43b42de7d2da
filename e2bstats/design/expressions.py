"""Read and adjust the Python expression inside one factor of a formula."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from e2bstats.design.cleaning import Role

AS_NUMBER = "_as_number_"
_MARKERS = ("C", "factor")
# Products are left out: that of two booleans is already right, and keeps its name, [T.True].
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_NUMERIC_CALLS = {
    *("add", "subtract", "negative", "power", "square", "sqrt", "exp", "expm1", "sin", "cos"),
    *("log", "log2", "log10", "log1p", "tanh", "center", "standardize", "scale"),
}


def _holds_text(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
        return any(map(_holds_text, node.args))
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_holds_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _uses(node: ast.AST) -> Iterator[tuple[ast.AST, Role]]:
    if isinstance(node, ast.Call) and node.args:
        function = node.func
        if getattr(function, "id", "") in _MARKERS:
            yield node.args[0], Role.CODE
            yield from ((inner, Role.WHOLE) for inner in ast.walk(node.args[0]))
        elif isinstance(function, ast.Attribute) and function.attr in ("isin", "eq", "ne"):
            yield function.value, Role.TEXT if _holds_text(node.args[0]) else Role.WHOLE
    elif isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        role = Role.TEXT if any(map(_holds_text, sides)) else Role.WHOLE
        yield from ((side, role) for side in sides)
    elif isinstance(node, ast.Attribute) and node.attr == "str":
        yield node.value, Role.TEXT


def roles(code: str) -> Iterator[tuple[str, Role]]:
    """Yield each name that `code` uses as more than a number."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        yield from ((use.id, role) for use, role in _uses(node) if isinstance(use, ast.Name))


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
    return ast.unparse(_Adjust(borrowed).visit(ast.parse(code, mode="eval")))
