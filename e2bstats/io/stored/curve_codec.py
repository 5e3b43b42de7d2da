"""Make a curve's terms fit to be stored, and bring them back.

patsy's state cannot be stored, so the terms are fitted again to the stored doses. If they need
more of the caller's code than plain values, a table of their columns is stored instead.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from e2bstats._util.arrays import Array
from e2bstats._util.notes import noting
from e2bstats.design.curve.coding import Curve, CurveBasis, LevelMap
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.curve.running import RunningCurve
from e2bstats.design.curve.tabulated import TRUSTED, tabulate
from e2bstats.design.sample.recorded import joined_columns
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError, listing
from e2bstats.estimands.doses import observed_doses, observed_points
from e2bstats.fitting.fit import Fit
from e2bstats.formula.histories import OVER_PERIODS, has_own_scale, period_by_period, written_out
from e2bstats.formula.parse import without_offsets
from e2bstats.formula.parts import Part, parse
from e2bstats.formula.syntax import Translator, split
from e2bstats.formula.terms import Terms
from e2bstats.reading.coding.variables import running_curve

_FINE = 1e-11  # the table's error that is tried first: near rounding, at the cost of more points


def _with_curve(fit: Fit, curve: Curve) -> Fit:
    return replace(fit, design=replace(fit.design, curve=curve))


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(entry) for key, entry in value.items())
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "fiubU" and value.dtype != np.longdouble
    return value is None or type(value) in (bool, int, float, str)


@dataclass(frozen=True)
class _Source:
    """What terms are fitted to again: their possible `parts`, and the `doses`.

    They must give the `used` columns at the doses `at`.
    """

    parts: Callable[[], Iterator[Part]]
    doses: Array
    at: Array
    used: Array


def _each(fit: Fit, change: Callable[[CurveBasis, _Source], CurveBasis]) -> Fit:
    """Change the curve, or each of its pieces."""
    fit = replace(fit, copies=tuple(_each(copy, change) for copy in fit.copies))
    curve = fit.design.curve
    if isinstance(curve, RunningCurve):
        return _with_curve(fit, _learned_again(fit, curve))
    if isinstance(curve, CurveBasis):
        doses = observed_doses(fit)
        parts = partial(_parts, fit, curve.constants or {})
        source = _Source(parts, doses, doses, fit.design.curve_columns)
        return _with_curve(fit, change(curve, source))
    assert isinstance(curve, JointCurve)
    names = [variable.name for variable in curve.variables]
    points = observed_points(fit)
    pieces = list[CurveBasis]()

    def parts_of(k: int) -> Iterator[Part]:
        known = curve.pieces[k].constants or {}
        constants = dict.fromkeys(curve.borrowed, _lost) | known
        for part in _parts(fit, constants):
            yield (piece := part.pieces(names)[k])
            if k < curve.count:
                yield piece.with_column()

    for k, (piece, doses) in enumerate(zip(curve.pieces, curve.piece_doses(points))):
        if curve.summed and k < curve.count and not has_own_scale(doses):
            doses = np.r_[doses, points[:, : curve.count].T.ravel()]
        used = solve_triangular(piece.rotation, piece.table.T, trans="T", check_finite=False).T
        source = _Source(partial(parts_of, k), doses, piece.table_doses, used + piece.shift)
        inputs = tuple(pieces[names.index(variable.name)] for variable in piece.inputs)
        pieces.append(change(replace(piece, inputs=inputs), source))
    return _with_curve(fit, replace(curve, pieces=tuple(pieces)))


def _learned_again(fit: Fit, curve: RunningCurve) -> RunningCurve:
    """Fit its terms to the stored columns, and check that they give what the fit used."""
    refusal = E2BError(
        f"Cannot save this result: its curve ({listing(curve.names[1:])}) calls your own function. "
        "Write it with the formula's own functions, or add its values to the data as the treatment."
    )
    if not _is_plain(curve.constants):
        raise refusal
    formula = fit.design.formula
    names = [coding.name for coding in curve.inputs]
    translator = Translator(formula, names)
    part = parse(translator.code(split(formula)[1]), translator, curve.constants | OVER_PERIODS, -1)
    units = [group.sample.units for group in fit.groups]
    recorded = joined_columns([unit.measured.recorded for unit in units])
    seen = np.concatenate([unit.measured.seen for unit in units])
    with noting():
        again = running_curve(part, [recorded[name] for name in names], seen, curve.periods)[0]
    curve = replace(curve, terms=again.terms)
    values = [recorded[name].values[:, -curve.periods :] for name in names]
    used = np.vstack([unit.curve for unit in units]).reshape(len(seen), 1 + curve.periods, -1)
    if np.abs(curve.by_period(values, seen) - used[:, 1:]).max() > TRUSTED:
        raise refusal
    return curve


def _lost() -> None:
    """Stand for an object of the caller's that another piece of the curve used."""


def storable(fit: Fit) -> Fit:
    """Return the fit with a curve that survives the loss of the caller's code."""
    return _each(fit, _storable)


def _storable(curve: CurveBasis, source: _Source) -> CurveBasis:
    if curve.constants is None or (_is_plain(curve.constants) and curve.levels):
        return curve
    if _is_plain(curve.constants) and _refitted(curve, source) is not None:
        return curve
    if curve.levels:
        return replace(curve, constants=None)
    if curve.inputs:
        raise E2BError(
            f"Cannot save this result: its term {curve.name} calls your own function on several "
            "columns. Write it with the formula's own functions."
        )
    wanted = Treatment("", "", (), (), 0).default_doses(source.doses)
    grid, table = _table(curve, source.doses, wanted)
    return replace(curve, constants=None, table_doses=grid, table=table)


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
            low = doses.min() - beyond
            high = doses.max() + beyond
            with suppress(E2BError):
                if found := tabulate(curve.rows_or_nan, low, high, checks, tolerance):
                    return found
    raise E2BError(
        f"Cannot save this result: its curve ({listing(curve.names)}) calls your own function, "
        "which is too rough to store as a table. Write it with the formula's own functions, or "
        "add its values to the data as the treatment."
    )


def _parts(fit: Fit, constants: dict[str, Any]) -> Iterator[Part]:
    """Parse the curve with its constants; then with lists as arrays, which format 1 confused."""
    formula = fit.design.formula
    curve = fit.design.curve
    periods = fit.design.periods
    names = [variable.name for variable in curve.variables]
    dose = curve.name if periods[1:] else names[0]
    translator = Translator(formula, [dose, *names[len(periods) or 1 :]])
    tokens = without_offsets(split(formula)[1], {})[0]
    for kind in (list, np.array):
        with suppress(ValueError):
            values = {k: kind(v) if isinstance(v, list) else v for k, v in constants.items()}
            part = parse(
                translator.code(tokens), translator, values | (OVER_PERIODS if periods else {}), -1
            )
            if periods:
                yield written_out(part, dose, periods)
                yield written_out(part, dose, periods, period_by_period)
            else:
                yield part


def _refitted(curve: CurveBasis, source: _Source) -> Terms | None:
    """Return the terms fitted again, if they give the columns that the fit used."""
    for part in source.parts():
        for plain in (False, True):
            with suppress(E2BError, IndexError):
                terms = Terms(part, curve.data_at(source.doses), plain)
                columns = terms.columns(
                    None if source.at is source.doses else curve.data_at(source.at)
                )
                gaps = np.column_stack([columns[j] for j in curve.kept]) - source.used
                if np.abs(gaps @ curve.rotation).max() <= TRUSTED:
                    return terms
    return None


def revived(fit: Fit) -> Fit:
    """Undo `storable`."""
    return _each(fit, _revived)


def _revived(curve: CurveBasis, source: _Source) -> CurveBasis:
    if curve.levels:
        part = None if curve.constants is None else next(source.parts(), None)
        level_map = curve.level_map
        if level_map is None and part and all(part.is_bare(f.code) for f in part.factors):
            level_map = LevelMap.same(curve.levels)
        return replace(curve, part=part, level_map=level_map)
    if curve.constants is not None:
        if (terms := _refitted(curve, source)) is None:
            raise ValueError("the stored terms do not give the stored columns")
        return replace(curve, terms=terms)
    doses, first = np.unique(source.at, return_index=True)
    return replace(curve, observed=(doses, (source.used[first] - curve.shift) @ curve.rotation))
