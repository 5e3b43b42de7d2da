"""R's functions and syntax that formulas here lack, and our way to the same end."""

import builtins
import keyword
from collections.abc import Collection, Mapping
from typing import Any

import patsy.builtins

from e2bstats.formula.functions import FUNCTIONS
from e2bstats.formula.syntax import FOR_GROUPS, R_NAMES, Token, underline

_SPLINE = "Use a spline such as ns(x, 4), or smoother='local_linear' for the curve."
_WAYS = {
    name: way
    for names, way in {
        "s ti t2 lo loess rcs pspline nsk mSpline bSpline smooth.spline fp lsp": _SPLINE,
        "pol polym": "Write poly(x, 2).",
        "cluster frailty Error re ranef": FOR_GROUPS,
        "strata": "Pass by='g' for a fit in each stratum, or put C(g) after '|'.",
        "weights": "Pass sampling_weights='w'.",
        "tt tsd": "For an effect that changes over time, compare the risks at several horizon=.",
        "Hist Event Surv2": "Write Surv(time, event), with cause= for competing events.",
        "as.numeric as.double as.integer as.logical": (
            "Numbers and booleans need no conversion. For a factor, write I(x == 'level')."
        ),
        "as.character as.ordered ordered i fe haven as_factor droplevels": "Write factor(x).",
        "fct_relevel reorder": "Write relevel(x, ref='level').",
        "interaction paste paste0": "Cross factors as C(u):C(v).",
        "is.na complete.cases": "Incomplete rows are dropped. To keep them, impute, and pool().",
        "quantile ntile cut2 cut_number": "For groups of equal size write pd.qcut(x, 4).",
        "findInterval case_when": "Write cut(x, c(0, 10, 20)) or ifelse().",
        "if_else": "Write ifelse().",
        "mean sd median": "Write center(x) or scale(x), or put in the number itself.",
        "logit qlogis": "Write log(p / (1 - p)).",
        "seq": "List the values with c(), or use np.arange.",
        "history cumulative latest": "It needs a long table: pass unit= and time=.",
        "lag lead diff": "Add that column to the data first.",
    }.items()
    for name in names.split()
}
_PLACES = {
    "offset": "An offset is a term of its own before '|', as in 'y ~ a + offset(log(t)) | x'.",
    "cbind": "cbind() is the whole outcome, as in 'cbind(successes, failures) ~ a | x'.",
    "Surv": "Surv() is the whole outcome, as in 'Surv(time, event) ~ a | x'.",
}
_OTHERWISE = (
    "Add its result to the data as a column, use numpy's, as in np.floor(x), or define a Python "
    "function of that name."
)


def check_calls(
    formula: str, tokens: list[Token], columns: Collection[str], namespace: Mapping[str, Any]
) -> None:
    """Refuse a call that nothing answers to, and R's operators."""
    for i, token in enumerate(tokens):
        ahead = [later.text for later in tokens[i + 1 : i + 3]]
        if token.kind == "name" and ahead == [":", ":"]:
            raise underline("Leave out the R package's name and '::'.", formula, token)
        if token.text == "%" and ahead == ["in", "%"]:
            raise underline("R's %in% is not available. Write x.isin(c(1, 2)).", formula, token)
        if token.text == "!":
            raise underline("R's ! is not available. Write x == 0, or x != 1.", formula, token)
        called = token.kind == "name" and ahead[:1] == ["("]
        if called and not _known(token.text, columns, namespace):
            lacking = f"The function {token.text}() is not available in these formulas."
            message = _PLACES.get(token.text) or f"{lacking} {_WAYS.get(token.text, _OTHERWISE)}"
            raise underline(message, formula, token)


def _known(name: str, columns: Collection[str], namespace: Mapping[str, Any]) -> bool:
    if name in R_NAMES or name in FUNCTIONS or name in patsy.builtins.__all__:
        return True
    if "." not in name:
        return callable(namespace.get(name)) or hasattr(builtins, name) or keyword.iskeyword(name)
    owners = [name[:at] for at, letter in enumerate(name) if letter == "."]
    scopes = ("", "np", "pd"), columns, namespace, patsy.builtins.__all__, vars(builtins)
    return any(owner in scope for owner in owners for scope in scopes)
