"""The doses at which a curve is reported, and the rows that turn θ into its values there.

Doses (m) are those of one treatment. A curve in several variables also takes points (m, variables),
in which NaN, or a column that is lacking at the end, stands for a variable to average over.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, spanning_rows
from e2bstats.design.curve.joint import JointCurve
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError, clipped, listing, shown
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.together import Together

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
    given = fit.treatment.held(doses) if doses.ndim == 1 else doses
    points = np.full((len(doses), len(fit.variables)), np.nan)
    points[:, : given.shape[1]] = given
    return points


def can_follow(fit: Fit, *doses: Array) -> Array:
    """Mark the positions (m) at which units of every subgroup could be given each of the doses."""
    marks = [
        fit.treatment.can_follow(as_points(fit, some), group.sample.dose)
        for some in doses
        for group in fit.groups
    ]
    return np.asarray(np.all([*marks, *(estimable(fit, some) for some in doses)], axis=0))


def estimable(fit: Fit, doses: Array) -> Array:
    """Mark the doses (m) that separate no periods whose effects the data cannot tell apart."""
    curve = fit.design.curve
    if not (isinstance(curve, JointCurve) and curve.summed and curve.dropped and len(doses)):
        return np.ones(len(doses), bool)
    observed = observed_points(fit)
    observed = observed[spanning_rows(curve.rows(observed))]  # to fill in what a point leaves out
    points = as_points(fit, doses)[:, None]
    filled = np.where(np.isnan(points), observed, points).reshape(-1, observed.shape[1])
    return np.asarray(curve.identified(filled).reshape(len(doses), -1).all(axis=1))


def check_estimable(fit: Fit, doses: Array) -> None:
    """Refuse any others."""
    for point in as_points(fit, doses)[~estimable(fit, doses)][:1]:
        raise E2BError(
            f"The data cannot show the outcome at {clipped(dose_label(fit, point), 80)}: in every "
            f"unit, {listing(fit.design.curve.dropped)} is constant or follows from the curve's "
            "other terms. Give those periods doses that go together as they do in the data."
        )


def default_doses(fit: Fit) -> Array:
    """Return every level, or an even grid over the central 95% of the doses.

    A grid in several treatments keeps to the doses that occur together.
    """
    doses = fit.treatment.default_doses(observed_doses(fit))
    if doses.ndim == 1:
        return doses[known] if (known := estimable(fit, doses)).any() else doses
    verdicts = (Together(group.sample).seldom(as_points(fit, doses)) for group in fit.groups)
    met = np.array([not all(seldom_by_group) for seldom_by_group in zip(*verdicts)])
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
        if not fit.treatment.takes_plain_dose:
            raise E2BError(
                f"The treatments are {fit.treatment.name}, so say which is meant. Give a table or "
                f"a dict, such as {{{fit.variables[0].name!r}: {clipped(str(doses), 20)}}}."
            )
        if fit.treatment.members and np.ndim(doses) > 1:
            raise E2BError("Give histories as a table, with a column named for each period.")
        return _numbers(fit, 0, doses, "Doses")
    given = named_values(fit, doses)
    if len(lengths := {len(values) for values in given.values()} - {1}) > 1:
        raise E2BError(
            f"The columns of doses have different lengths ({listing(sorted(lengths))}). Give each "
            "one value, or as many as the others; for all combinations, list them in a table."
        )
    if min(given) >= len(fit.treatment.each):
        raise E2BError(f"The doses name no treatment. Add {fit.treatment.name}.")
    if names_in(doses) == [fit.treatment.name]:
        return given[fit.treatment.free[0]]
    points = np.full((max(lengths, default=1), len(fit.variables)), np.nan)
    for j, values in given.items():
        points[:, j] = values
    return points


def variable_names(fit: Fit) -> list[str]:
    """Name the curve's treatments, and then its modifiers."""
    return [variable.name for variable in fit.variables]


def position_of(fit: Fit, name: Any) -> int:
    """Return the position of one of those."""
    names = variable_names(fit)
    if name not in names and (position := fit.treatment.member_named(name)) is not None:
        return position
    if not isinstance(name, str) or name not in names:
        raise E2BError(
            f"{shown(name)} is no variable of the curve, which has "
            f"{listing(variable_names(fit), 10)}. To let the effect vary with a confounder, cross "
            "it with the treatment before '|' too."
        )
    return names.index(name)


def names_in(table: Any) -> list[Any]:
    """List the columns of a table or dict."""
    return list(table if isinstance(table, Mapping) else table.columns)


def named_values(fit: Fit, table: Any) -> dict[int, Array]:
    """Read a table or dict of values, under the positions of their variables."""
    names = names_in(table)
    treatment = fit.treatment
    if not names:
        raise E2BError(f"The doses are empty. Give some for {treatment.name}.")
    held: dict[int, Array] = {}
    if treatment.members and treatment.takes_plain_dose and treatment.name in names:
        # It holds in every period that is not named.
        held = dict(enumerate(treatment.held(_numbers(fit, 0, table[treatment.name], "Doses")).T))
        names.remove(treatment.name)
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
    """Apply one group's rows to every subgroup's block of θ."""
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
    treatment = fit.treatment
    named = list(zip(fit.variables, dose, fit.groups[0].sample.points.T))
    first = treatment.free[0]
    if is_held(fit, dose):
        named[: len(treatment.each)] = [(treatment, dose[first], named[first][2])]
    return ", ".join(f"{v.name} = {v.text(x, seen)}" for v, x, seen in named if not np.isnan(x))


def is_held(fit: Fit, point: Array) -> bool:
    """Tell whether a point is a history that a plain dose stands for."""
    held = fit.treatment.held(point[fit.treatment.free[:1]])[0]
    return len(held) > 1 and np.array_equal(held, point[: len(held)])


def pair_label(fit: Fit, a1: Any, a0: Any) -> str:
    """Return two doses as text. Points name what differs, and then what they share."""
    if np.ndim(a1) == 0:
        return f"{dose_label(fit, a1)} vs {dose_label(fit, a0)}"
    shared = (a1 == a0) & (a1 != a0)[~np.isnan(a1)].any()
    count = len(fit.treatment.periods)
    if count and not np.isnan(a1 + a0)[:count].any():
        at = dose_label(fit, np.where(shared & (np.arange(len(a1)) >= count), a1, np.nan))
        return f"{_two_histories(fit, a1[:count], a0[:count])}{at and AT}{at}"
    high, low = (np.where(shared, np.nan, point) for point in (a1, a0))
    words = [dose_label(fit, point) for point in (high, low, np.where(shared, a1, np.nan))]
    name, _, value = words[1].partition(" = ")
    if " = " not in value and words[0].count(" = ") == 1 and words[0].startswith(f"{name} = "):
        words[0] = words[0].removeprefix(f"{name} = " if name == fit.treatment.name else "")
        words[1] = value
    return f"{words[0]} vs {words[1]}{words[2] and AT}{words[2]}"


def _two_histories(fit: Fit, high: Array, low: Array) -> str:
    """Name the run of periods in which one dose replaces a held one, or else list the doses."""
    free = fit.treatment.free
    differs = np.flatnonzero(high[free] != low[free])
    run = free[differs]
    if is_held(fit, low) and len(run) and np.ptp(differs) < len(run) and not np.ptp(high[run]):
        doses = pair_label(fit, high[run[0]], low[run[0]])
        ends = dict.fromkeys(str(fit.treatment.periods[t]) for t in run[[0, -1]])
        when = f"{fit.design.argument_names['time']} {' to '.join(ends)}"
        return doses if len(run) == len(free) else f"{doses} in {when}"
    lists = (listing((dose_label(fit, dose) for dose in doses), 6) for doses in (high, low))
    return " vs ".join(f"({doses})" for doses in lists)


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
    others = {j for crossing in sets if position in crossing for j in crossing} - {position}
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
