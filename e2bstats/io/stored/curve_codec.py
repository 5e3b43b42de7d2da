"""Make a curve's terms fit to be stored, and bring them back.

patsy's state cannot be stored, so the terms are fitted again to the stored doses. If they need
more of the caller's code than plain values, a table of their columns is stored instead.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.curve import CurveBasis, LevelMap
from e2bstats.design.tabulated import TRUSTED, tabulate
from e2bstats.errors import E2BError, listing
from e2bstats.estimands.doses import default_doses, observed_doses
from e2bstats.fitting.fit import Fit
from e2bstats.formula.parse import without_offsets
from e2bstats.formula.parts import Part, parse
from e2bstats.formula.syntax import Translator, split
from e2bstats.formula.terms import Terms

_FINE = 1e-11


def _with_curve(fit: Fit, curve: CurveBasis) -> Fit:
    return replace(fit, design=replace(fit.design, curve=curve))


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "fiubU" and value.dtype != np.longdouble
    return value is None or type(value) in (bool, int, float, str)


def storable(fit: Fit) -> Fit:
    """Return the fit with a curve that survives the loss of the caller's code."""
    fit = replace(fit, copies=tuple(map(storable, fit.copies)))
    curve = fit.design.curve
    if curve.constants is None or (_is_plain(curve.constants) and curve.levels):
        return fit
    if _is_plain(curve.constants) and _refitted(fit) is not None:
        return fit
    if curve.levels:
        return _with_curve(fit, replace(curve, constants=None))
    grid, table = _table(curve, observed_doses(fit), default_doses(fit))
    return _with_curve(fit, replace(curve, constants=None, table_doses=grid, table=table))


def _table(curve: CurveBasis, doses: Array, wanted: Array) -> tuple[Array, Array]:
    """Tabulate finely and well beyond the data, or as nearly so as the function allows."""
    curve.rows(wanted)  # raises if the function has changed since the fit
    # A function may single out round doses, as one for digit preference does.
    digits = 2 - int(np.floor(np.log10(np.ptp(doses))))
    rounded = np.round(np.linspace(doses.min(), doses.max(), 2001), digits)
    checks = np.unique(np.r_[wanted, rounded.clip(doses.min(), doses.max())])
    rounding = 1e-14 * (np.abs(curve.shift) @ np.abs(curve.rotation)).max()
    for beyond in (np.ptp(doses), 0):
        for tolerance in (_FINE + rounding, TRUSTED):
            low, high = doses.min() - beyond, doses.max() + beyond
            with suppress(E2BError):
                if found := tabulate(curve.rows_or_nan, low, high, checks, tolerance):
                    return found
    raise E2BError(
        f"Cannot save this result: its curve ({listing(curve.names)}) calls your own function, "
        "which is too rough to store as a table. Write it with the formula's own functions, or "
        "add its values to the data as the treatment."
    )


def _parts(fit: Fit) -> Iterator[Part]:
    """Parse the curve with its constants; then with lists as arrays, which format 1 confused."""
    curve, formula = fit.design.curve, fit.design.formula
    constants = curve.constants or {}
    translator = Translator(formula, [curve.name])
    tokens = without_offsets(split(formula)[1], {})[0]
    for kind in (list, np.array):
        with suppress(ValueError):
            values = {k: kind(v) if isinstance(v, list) else v for k, v in constants.items()}
            yield parse(translator.code(tokens), translator, values, -1)


def _refitted(fit: Fit) -> Terms | None:
    """Return the terms fitted again, if they give the columns that the fit used."""
    curve, used = fit.design.curve, fit.design.curve_columns
    for part in _parts(fit):
        for plain in (False, True):
            with suppress(E2BError, IndexError):
                terms = Terms(part, {curve.name: observed_doses(fit)}, plain)
                columns = terms.columns()
                gaps = (np.column_stack([columns[j] for j in curve.kept]) - used) @ curve.rotation
                if np.abs(gaps).max() <= TRUSTED:
                    return terms
    return None


def revived(fit: Fit) -> Fit:
    """Undo `storable`."""
    fit = replace(fit, copies=tuple(map(revived, fit.copies)))
    curve = fit.design.curve
    if curve.levels:
        part = None if curve.constants is None else next(_parts(fit), None)
        level_map = curve.level_map
        if level_map is None and part and all(part.is_bare(f.code) for f in part.factors):
            level_map = LevelMap.same(curve.levels)
        return _with_curve(fit, replace(curve, part=part, level_map=level_map))
    if curve.constants is not None:
        if (terms := _refitted(fit)) is None:
            raise ValueError("the stored terms do not give the stored columns")
        return _with_curve(fit, replace(curve, terms=terms))
    doses, first = np.unique(observed_doses(fit), return_index=True)
    rows = (fit.design.curve_columns[first] - curve.shift) @ curve.rotation
    return _with_curve(fit, replace(curve, observed=(doses, rows)))
