"""The fixed choices of public keywords, and help for a keyword that is misspelt."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, TypeVar, cast

Algorithm = Literal["exact", "paper"]
BalanceTable = Literal["confounders", "curve", "overall", "describe"]
DesignName = Literal["linear", "nonlinear", "curved", "mild", "speed"]
Estimand = Literal["ATE", "ATT", "ATC", "ATO"]
Hypothesis = Literal["flat", "linear", "parallel", "equal", "proportional", "additive"]
Measure = Literal["risk", "rmst"]
Missing = Literal["drop", "raise", "indicator"]
MissingOutcome = Literal["drop", "reweight"]
NoiseModel = Literal["varying", "constant"]
PenaltyNorm = Literal["l2", "l1"]
PolicyScale = Literal["difference", "ratio", "fraction"]
PropensityModel = Literal["network", "linear"]
Scale = Literal["difference", "ratio", "odds_ratio"]
SlopeScale = Literal["difference", "elasticity"]
Smoother = Literal["local_linear", "local_constant"]
Ties = Literal["breslow", "efron"]
VarianceForm = Literal["theorem2", "full"]
Vcov = Literal["robust", "sandwich", "fixed", "bootstrap"]

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


def suggesting(function: Function) -> Function:
    """Make an unknown keyword's TypeError name the nearest ones, or else all that there are."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    known = [name for name in parameters if name != "self"]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in (name for name in keywords if name not in known):
            close = difflib.get_close_matches(name.lower(), known, 1, 0.7)
            close = sorted(k for k in known if k.endswith(f"_{name}")) or close
            hint = f"Its keywords are {', '.join(known)}." if known else "It takes none."
            hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else hint
            raise TypeError(
                f"{function.__qualname__}() got an unexpected keyword argument {name!r}. {hint}"
            )
        return function(*arguments, **keywords)

    wrapper = cast(Function, checked)
    wrapper.__kwdefaults__ = function.__kwdefaults__
    return wrapper


def all_suggesting(cls: Class) -> Class:
    """Do that for each public method, and for the constructor if it has keywords."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name[0] != "_" or member.__kwdefaults__):
            setattr(cls, name, suggesting(member))
    return cls
