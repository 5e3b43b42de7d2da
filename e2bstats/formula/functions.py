"""The functions that every formula may call, R's spellings among them."""

import inspect
import math
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import mgcv_cubic_splines
from scipy.interpolate import BSpline, CubicSpline

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import FormulaError, check_count
from e2bstats.formula.factors import Cut, Marked, factor, relevel

_MAX_COLUMNS = 100  # of a basis expansion; refuses a mistaken df before it fills the memory


def natural_spline(knots: Array, x: Array) -> Array:
    """Evaluate the natural cubic splines that are 1 at one knot and 0 at the others."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _check_width(name: str, value: int, least: int) -> None:
    check_count(name, value, least)
    if value > _MAX_COLUMNS:
        raise FormulaError(
            f"{name} is {value:,} and the limit is {_MAX_COLUMNS}. Use a smaller basis."
        )


def _inner_knots(x: Array, count: int) -> Array:
    """Place knots at quantiles; where ties would stack them, at those of the distinct values."""
    shares = np.linspace(0, 1, count + 2)
    knots = np.quantile(x, shares)
    return (knots if np.all(np.diff(knots) > 0) else np.quantile(np.unique(x), shares))[1:-1]


def _b_splines(low: float, inner: Array, high: float, degree: int) -> BSpline:
    if np.any((inner <= low) | (inner >= high)):
        raise FormulaError(f"The knots must lie between {written(low)} and {written(high)}.")
    edges = np.r_[[low] * (degree + 1), inner, [high] * (degree + 1)]
    return BSpline(edges, np.eye(len(inner) + degree + 1), degree)


class _Learned:
    """A patsy stateful transform that sees all its data at once."""

    def memorize_finish(self) -> None:
        pass


class _Scale(_Learned):
    """R's scale: mean 0 and sample standard deviation 1."""

    def memorize_chunk(self, x: Any) -> None:
        self.centre = np.mean(x)
        self.scale = np.std(x, ddof=1)

    def transform(self, x: Any) -> Any:
        return (x - self.centre) / self.scale


class _Poly(_Learned):
    """R's orthonormal polynomials, by their three-term recurrence."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        _check_width("The degree", degree, 1)
        x = np.asarray(x, float)
        if degree >= len(np.unique(x)):
            raise FormulaError("The degree must be below the number of distinct values.")
        self.centre = x.mean()
        self.scale = x.std()
        self.first = len(x) ** -0.5
        z = (x - self.centre) / self.scale
        self.steps: list[tuple[float, float]] = []
        older = np.zeros(len(x))
        newer = np.full(len(x), self.first)
        norm = 0.0
        for _ in range(degree):
            mean = (z * newer) @ newer
            column = (z - mean) * newer - norm * older
            norm = float(np.linalg.norm(column))
            self.steps.append((mean, norm))
            older = newer
            newer = column / norm

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        z = (x - self.centre) / self.scale
        columns = [np.zeros(len(x)), np.full(len(x), self.first)]
        last = 0.0
        for mean, norm in self.steps:
            columns.append(((z - mean) * columns[-1] - last * columns[-2]) / norm)
            last = norm
        return np.column_stack(columns[2:])


class _NaturalSpline(_Learned):
    """Combinations of cubic B-splines with no curvature at the ends, as R's ns chooses them."""

    def memorize_chunk(self, x: Any, df: int = 1, knots: Any = None) -> None:
        _check_width("df", df, 1)
        x = np.asarray(x, float)
        inner = _inner_knots(x, df - 1) if knots is None else np.unique(knots)
        splines = _b_splines(x.min(), inner, x.max(), 3)
        self.knots = np.r_[x.min(), inner, x.max()]
        curvature = splines(self.knots[[0, -1]], 2)[:, 1:]
        straight = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        self.at_knots = splines(self.knots)[:, 1:] @ straight

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        return natural_spline(self.knots, np.asarray(x, float)) @ self.at_knots


class _BSpline(_Learned):
    """Takes patsy's arguments, but copes with tied values and extrapolates as R does."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        _check_width("The degree", degree, 0)
        x = np.asarray(x, float)
        least = degree + bool(include_intercept)
        df = least if df is None else df
        _check_width("df", df, least)
        inner = _inner_knots(x, df - least) if knots is None else np.sort(np.ravel(knots))
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        self.splines = _b_splines(low, inner, high, degree)
        self.first = int(not include_intercept)

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Array:
        return self.splines(np.asarray(x, float))[:, self.first :]


def _log(x: Any, base: float = np.e) -> Any:
    return np.log(x) / np.log(base)


def _limited(transform: type) -> Any:
    """Return a stateful transform that refuses too many columns before it builds them."""
    signature = inspect.signature(transform.memorize_chunk)  # type: ignore[attr-defined]

    def memorize_chunk(self: Any, *args: Any, **kwargs: Any) -> None:
        given = signature.bind(self, *args, **kwargs).arguments
        sizes = {
            "df": given.get("df") or 0,
            "The number of knots": np.size(given.get("knots", ())),
            "The number of columns": math.prod(map(_columns, given.get("args", ()))),
        }
        for name, size in sizes.items():
            _check_width(name, size, 0)
        transform.memorize_chunk(self, *args, **kwargs)  # type: ignore[attr-defined]

    limited = type(transform.__name__, (transform,), {"memorize_chunk": memorize_chunk})
    return patsy.stateful_transform(limited)


def _columns(basis: Any) -> int:
    return int(np.prod(np.shape(basis)[1:]))


LIMITED: dict[str, Any] = {
    "ns": _limited(_NaturalSpline),
    "bs": _limited(_BSpline),
    "cr": _limited(mgcv_cubic_splines.CR),
    "cc": _limited(mgcv_cubic_splines.CC),
    "te": _limited(mgcv_cubic_splines.TE),
}
FUNCTIONS: dict[str, Any] = {
    "np": np,
    "pd": pd,
    "C": Marked,
    "factor": factor,
    "relevel": relevel,
    "cut": patsy.stateful_transform(Cut),
    "c": lambda *values: list(values),
    "log": _log,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "scale": patsy.stateful_transform(_Scale),
    "poly": patsy.stateful_transform(_Poly),
    "ns": patsy.stateful_transform(_NaturalSpline),
    "bs": patsy.stateful_transform(_BSpline),
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")},
}
