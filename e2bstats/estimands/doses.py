"""The doses at which a curve is reported, and the rows that turn θ into its values there.

Doses (m) are those of one treatment. A curve in several variables also takes points (m, variables),
in which NaN, or a column that is lacking at the end, stands for a variable to average over.
"""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError, clipped, listing, shown
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.overlap.together import Together

# for which a summary shows the effect; more would bury it
_MOST_PARTNERS = 3
_MOST_LEVELS = 6
AT = ", at "  # in the name of a contrast, before the values that it holds fixed
_ENDINGS = {"dose": "", "a1": "_1", "a0": "_0", "reference": "_reference"}


def observed_doses(fit: Fit) -> Array:
    """Return the doses of all rows used, in the caller's order."""
    if len(fit.groups) == 1:
        return fit.groups[0].sample.dose
    doses = fit.per_row(lambda group: group.sample.dose)
    return doses[~np.isnan(np.atleast_2d(doses.T)[0])]


def observed_points(fit: Fit) -> Array:
    """Return the same with the modifiers' values (n, variables)."""
    points = fit.per_row(lambda group: group.sample.points)
    return points[~np.isnan(points[:, 0])]


def as_points(fit: Fit, doses: Array) -> Array:
    """Return doses as points with a column for every variable."""
    points = np.full((len(doses), len(fit.variables)), np.nan)
    width = len(fit.treatment.each) if doses.ndim == 1 else doses.shape[1]  # a history's is held
    points[:, :width] = doses.reshape(len(doses), -1)
    return points


def default_doses(fit: Fit) -> Array:
    """Return every level, or an even grid over the central 95% of the doses.

    A grid in several treatments keeps to the doses that occur together.
    """
    doses = fit.treatment.default_doses(observed_doses(fit))
    if doses.ndim == 1:
        return doses
    verdicts = (Together(group.sample).seldom(as_points(fit, doses)) for group in fit.groups)
    met = np.array([not all(own) for own in zip(*verdicts)])
    return doses[met] if met.any() else doses


def distinct_doses(fit: Fit, given: list[Array]) -> Array:
    """Return the doses or points of several lists, each once and in order."""
    if all(doses.ndim == 1 for doses in given):
        return np.unique(np.concatenate(given))
    points = np.vstack([as_points(fit, doses) for doses in given])
    points = np.unique(np.nan_to_num(points, nan=np.inf), axis=0)
    return np.where(np.isinf(points), np.nan, points)


def is_table(doses: Any) -> bool:
    """Tell whether doses were given under the names of their variables."""
    return isinstance(doses, Mapping) or hasattr(doses, "columns")


def asked_doses(fit: Fit, doses: Any) -> Array:
    """Turn the user's doses or levels into numbers, or a table of them into points."""
    if doses is None:
        return default_doses(fit)
    if isinstance(doses, pd.Series) and len(doses.index.intersection(variable_names(fit))):
        doses = doses.to_dict()  # a row of a table
    # A one-column table has always served a curve in one variable, whatever its name.
    if not is_table(doses) or (not fit.design.curve.joint and np.shape(doses)[1:] == (1,)):
        if fit.treatment.periods and np.ndim(doses) > 1:
            raise E2BError("Give histories as a table, with a column named for each period.")
        if fit.treatment.periods:
            return _numbers(fit, 0, doses, "Doses")
        fit.treatment.check_single(
            f"The treatments are {fit.treatment.name}, so say which is meant. Give a table or a "
            f"dict, such as {{{fit.variables[0].name!r}: {clipped(str(doses), 20)}}}."
        )
        return _numbers(fit, 0, doses, "Doses")
    given = named_values(fit, doses)
    if len(lengths := {len(values) for values in given.values()} - {1}) > 1:
        raise E2BError(
            f"The columns of doses have different lengths ({listing(sorted(lengths))}). Give each "
            "one value, or as many as the others; for all combinations, list them in a table."
        )
    if min(given) >= len(fit.treatment.each):
        raise E2BError(f"The doses name no treatment. Add {fit.treatment.name}.")
    held = [given.get(j) is given.get(0) for j in range(len(fit.treatment.each))]
    if max(given) < len(held) and all(held):
        return given[0]
    points = np.full((max(lengths, default=1), len(fit.variables)), np.nan)
    for j, values in given.items():
        points[:, j] = values
    return points


def variable_names(fit: Fit) -> list[str]:
    """Name the curve's treatments, and then its modifiers."""
    return [one.name for one in fit.variables]


def position_of(fit: Fit, name: Any) -> int:
    """Return the position of one of those."""
    names = variable_names(fit)
    periods = fit.treatment.periods
    if periods and name not in names:
        written = pd.Timestamp(name).strftime("%Y-%m-%d") if isinstance(name, date) else name
        for spelling in (name, written):
            if (position := find_level(periods, spelling)) is not None:
                return position
        if not isinstance(name, str):
            raise E2BError(f"{shown(name)} is none of the periods, {listing(periods, 10)}.")
    if not isinstance(name, str) or name not in names:
        raise E2BError(
            f"{shown(name)} is no variable of the curve, which has "
            f"{listing(variable_names(fit), 10)}. To let the effect vary with a confounder, cross "
            "it with the treatment before '|' too."
        )
    return names.index(name)


def named_values(fit: Fit, table: Any) -> dict[int, Array]:
    """Read a table or dict of values, under the positions of their variables."""
    names = list(table if isinstance(table, Mapping) else table.columns)
    if not names:
        raise E2BError(f"The doses are empty. Give some for {fit.treatment.name}.")
    held: dict[int, Array] = {}
    if fit.treatment.periods and (name := fit.treatment.name) in names:  # in every period not named
        held = dict.fromkeys(range(len(fit.treatment.each)), _numbers(fit, 0, table[name], "Doses"))
        names.remove(name)
    positions = {position_of(fit, name): name for name in names}
    return held | {j: _numbers(fit, j, table[k], f"Values of {k}") for j, k in positions.items()}


def _numbers(fit: Fit, position: int, values: Any, what: str) -> Array:
    variable = fit.variables[position]
    coding = fit.design.curve.variables[position]
    given = np.ravel(np.asarray(values, dtype=object))
    numbers = variable.doses(given)
    cut = position >= len(fit.treatment.each) and coding.level_map and coding.level_map.runs
    if cut and np.isnan(numbers).any():  # an age will do for its age group
        return coding.doses_of(pd.Series(given).infer_objects())
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise E2BError(
            f"{what} must be one or more {variable.allowed}; got {listing(given) or 'none'}."
        )
    return numbers


def reference_doses(fit: Fit, doses: Array) -> Array:
    """Return what a Cox fit's ratio at each dose is against: the reference, all else alike."""
    against = np.asarray(fit.kind.against)
    if doses.ndim == 1:
        return against.repeat(len(doses))
    points = as_points(fit, doses)
    others = as_points(fit, against)
    return np.where(np.isnan(points + others), points, others)


def rows_at(fit: Fit, doses: Array, or_nan: bool = False) -> Array:
    """Return the matrix that turns one group's θ into the linear predictor at `doses`.

    Points must have every variable. A Cox fit's are not yet taken against anything.
    """
    curve = fit.design.curve
    smoother = fit.regression.smoother
    rows = curve.rows_or_nan(doses) if or_nan else curve.rows(doses)
    if (reference := fit.kind.against) is not None and not curve.joint:
        return rows - curve.rows(reference)
    # A smoother's curve has one term, whose orthonormal column is the standardized treatment.
    return rows if smoother is None else smoother.rows(rows[:, 1])


def for_each_group(fit: Fit, rows: Array) -> Array:
    """Apply one group's rows to every subgroup's part of θ."""
    return np.kron(np.eye(len(fit.groups)), rows)


def reported_doses(fit: Fit) -> Array:
    """Return the doses, or positions of levels, at which the summary shows the curve."""
    return fit.treatment.typical_doses(observed_doses(fit))[0]


def usual_doses(fit: Fit) -> Array:
    """Return every level, or the two doses that the summary contrasts."""
    return fit.treatment.typical_doses(observed_doses(fit))[1]


def dose_label(fit: Fit, dose: Any) -> str:
    """Return a dose, the level at that position, or a point as text."""
    if np.ndim(dose) == 0:
        return fit.treatment.text(dose, observed_doses(fit))
    own = list(zip(fit.variables, dose, fit.groups[0].sample.points.T))
    if (count := len(fit.treatment.periods)) and not np.ptp(dose[:count]):
        own[:count] = [(fit.treatment, dose[0], own[0][2])]
    return ", ".join(f"{v.name} = {v.text(x, seen)}" for v, x, seen in own if not np.isnan(x))


def pair_label(fit: Fit, a1: Any, a0: Any) -> str:
    """Return two doses as text. Points name what differs, and then what they share."""
    if np.ndim(a1) == 0:
        return f"{dose_label(fit, a1)} vs {dose_label(fit, a0)}"
    shared = (a1 == a0) & (a1 != a0)[~np.isnan(a1)].any()
    high, low = (np.where(shared, np.nan, point) for point in (a1, a0))
    words = [dose_label(fit, point) for point in (high, low, np.where(shared, a1, np.nan))]
    name, _, value = words[1].partition(" = ")
    if " = " not in value and words[0].count(" = ") == 1 and words[0].startswith(f"{name} = "):
        words[:2] = words[0].removeprefix(f"{name} = " if name == fit.treatment.name else ""), value
    return f"{words[0]} vs {words[1]}{words[2] and AT}{words[2]}"


def keyed(fit: Fit, table: pd.DataFrame, **doses: Array) -> pd.DataFrame:
    """Put the subgroup and the doses in front of a table that is stacked by subgroup."""
    groups = fit.design.groups
    keys = (
        {"group": [g for g in groups for _ in range(len(table) // len(groups))]} if groups else {}
    )
    for name, variable, values in _columns(fit, doses):
        while name in (*keys, *table, "at_risk", "versus"):
            name += "_"
        known = iter(variable.values(values[~np.isnan(values)]))
        keys[name] = [np.nan if np.isnan(v) else next(known) for v in values] * len(fit.groups)
    return pd.concat([pd.DataFrame(keys, index=table.index), table], axis=1)


def _columns(fit: Fit, doses: Mapping[str, Array]) -> Iterator[tuple[str, Treatment, Array]]:
    """Yield each column of keys. A modifier that is the same in all the sets of points has one."""
    if all(values.ndim == 1 for values in doses.values()):
        yield from ((name, fit.treatment, values) for name, values in doses.items())
        return
    points = np.array([as_points(fit, values) for values in doses.values()]).T
    for j, (variable, columns) in enumerate(zip(fit.variables, points)):
        same = j >= len(fit.treatment.each) and np.all(columns.T[0] == columns.T)
        for key, values in list(zip(doses, columns.T))[: 1 if same else None]:
            if not np.isnan(values).all():
                yield variable.name + ("" if same else _ENDINGS[key]), variable, values


def partners(fit: Fit, position: int) -> list[int]:
    """Return the variables that share a term with the one at `position`, modifiers first."""
    curve = fit.design.curve
    sets = curve.crossings if isinstance(curve, JointCurve) else []
    others = {j for own in sets if position in own for j in own} - {position}
    return sorted(others, key=lambda j: (j < len(fit.treatment.each), j))


def few_values(fit: Fit, position: int) -> Array:
    """Return a variable's levels, or its 10th, 50th and 90th percentiles."""
    variable = fit.variables[position]
    values = variable.typical_doses(observed_points(fit)[:, position])[0]
    return values if variable.discrete else np.unique(values[[0, len(values) // 2, -1]])


def held_at(fit: Fit, doses: Array, position: int, values: Array) -> Array:
    """Repeat the doses as points, for each of the `values` of the variable at `position`."""
    points = np.tile(as_points(fit, doses), (len(values), 1))
    points[:, position] = values.repeat(len(doses))
    return points


def own_contrast(fit: Fit, position: int) -> tuple[Array, Array]:
    """Return the summary's contrasts of one treatment, as points."""
    one, observed = fit.treatment.split(observed_doses(fit))[position]
    if fit.treatment.periods:  # all periods share one contrast
        one = fit.treatment
        observed = observed_doses(fit)
    nowhere = np.full((1, len(fit.variables)), np.nan)
    high, low = (held_at(fit, nowhere, position, doses) for doses in one.main_contrast(observed))
    return high, low


def further_contrasts(fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Yield each treatment's contrast at a few values of each partner, and that of all doses."""
    count = len(fit.treatment.each)
    if fit.treatment.periods:
        yield from _over_periods(fit)
        return
    for j in range(count):
        others = [k for k in partners(fit, j) if k > j]
        for k in others if len(others) <= _MOST_PARTNERS else ():
            values = few_values(fit, k)[:_MOST_LEVELS]
            if k < count and not fit.variables[k].discrete:  # their tails seldom meet
                values = np.array([own[0, k] for own in own_contrast(fit, k)[::-1]])
            high, low = (held_at(fit, doses, k, values) for doses in own_contrast(fit, j))
            yield high, low
    if count > 1 and all(len(one.levels) <= 2 for one in fit.treatment.each):
        both = np.array([own_contrast(fit, j) for j in range(count)])
        high, low = np.fmax.reduce(both, axis=0)
        yield high, low


def _over_periods(fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Yield a history's contrast at a few values of each modifier, then in each period alone."""
    count = len(fit.treatment.each)
    held = fit.treatment.main_contrast(observed_doses(fit))
    for k in range(count, len(fit.variables))[:_MOST_PARTNERS]:
        high, low = (held_at(fit, doses, k, few_values(fit, k)[:_MOST_LEVELS]) for doses in held)
        yield high, low
    yield from (own_contrast(fit, j) for j in range(count))
