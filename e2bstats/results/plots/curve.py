"""The response curve, alone or beside others on the same axes."""

import re
from dataclasses import dataclass, replace
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import E2BError, listing
from e2bstats.estimands.curves import curve_table, unadjusted_curve
from e2bstats.estimands.doses import (
    as_points,
    asked_doses,
    can_follow,
    dose_label,
    few_values,
    is_held,
    is_table,
    named_values,
    names_in,
    observed_points,
    partners,
    position_of,
)
from e2bstats.estimands.effects import contrast_table, on_scale
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.together import Together
from e2bstats.results.headline import curve_label, curve_word
from e2bstats.results.plots.style import COLOURS, GREY, colour, entry, finish, label_text, log_axis

_CURVE = "e2bstats curve"  # marks our artists, so that a later call can count them
_DOSES = "e2bstats doses"
_MEANINGS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_MOST_LINES = 8  # only for layout: more are hard to tell apart
_FOOT = 0.12  # the histogram's share of the axes' height


@dataclass(frozen=True)
class CurveStyle:
    """`Results.plot_curve`'s options.

    `doses` and `reference` are those of the treatment `along` the axis. There is a line for each of
    the points `held`, which give other variables.
    """

    simultaneous: bool = False
    doses: Array | None = None
    reference: Array | None = None
    scale: str = "difference"
    label: str | None = None
    color: object = None  # anything that matplotlib takes as a colour
    unadjusted: bool | None = None
    along: int = 0
    held: Array | None = None


def logged(fit: Fit, name: str = "") -> bool:
    """Tell whether the curve sees its dose, or the variable so named, only through a logarithm."""
    name = name or fit.treatment.name
    curve = next((coding for coding in fit.design.curve.variables if coding.name == name), None)
    if curve is None:  # a dose that is held over several periods
        return False
    pattern = re.compile(rf"\blog(2|10)?\({re.escape(curve.name)}[,)]")
    terms = (name for name in curve.names if name != "Intercept")
    return not curve.levels and all(map(pattern.search, terms))


def axis_of(fit: Fit, position: int) -> tuple[Treatment, Any]:
    """Return the variable on an axis, and its columns of a point. A history's dose is held."""
    if position < (count := len(fit.treatment.each)) and position not in fit.treatment.separate:
        return fit.treatment, slice(count)
    return fit.variables[position], position


def plotted_doses(fit: Fit, position: int = 0) -> Array:
    """Return every level of a variable, or values that are evenly spaced on the plot's axis."""
    variable, columns = axis_of(fit, position)
    doses = variable.default_doses(observed_points(fit)[:, columns])
    return np.geomspace(doses[0], doses[-1], len(doses)) if logged(fit, variable.name) else doses


def curve_layout(fit: Fit, doses: Any) -> tuple[int, Array | None, Array | None]:
    """Read `plot_curve`'s doses as `CurveStyle`'s `along`, `doses` and `held`."""
    count = len(fit.treatment.each)
    curve = fit.design.curve
    if not curve.joint or not (doses is None or is_table(doses)):
        return 0, None if doses is None else asked_doses(fit, doses), None
    others = [j for j in partners(fit, 0) if j >= count or j in fit.treatment.separate]
    if doses is None and not 0 < len(others) <= 2:
        return 0, None, None
    given = (
        {others[0]: few_values(fit, others[0])[:_MOST_LINES]}
        if doses is None
        else named_values(fit, doses)
    )
    if not fit.treatment.separate:
        others_named = [] if doses is None else [k for k in names_in(doses) if k != curve.name]
        if any(position_of(fit, name) < count for name in others_named):
            raise E2BError(
                "plot_curve holds a dose throughout. For single periods, use plot_effect()."
            )
        held_dose = [given.pop(j, None) for j in range(count)][fit.treatment.free[0]]
        count = 1
        given = given | ({} if held_dose is None else {0: held_dose})
    given = {j: pd.unique(values) for j, values in given.items()}
    # The axis goes to a treatment with many doses, or else to one that was left open.
    sizes = [len(given[j]) if j in given else _MOST_LINES + 0.5 for j in range(count)]
    along = int(np.argmax(sizes))
    axis_doses = given.pop(along, None)
    if (lines := int(np.prod([len(values) for values in given.values()]))) > _MOST_LINES:
        raise E2BError(
            f"Those doses ask for {lines:,} curves, one for each value of "
            f"{listing(fit.variables[j].name for j in given)}. Give at most {_MOST_LINES}, or use "
            "plot_effect() or plot_surface()."
        )
    held = np.full((lines, len(fit.variables)), np.nan)
    held[:, list(given)] = list(product(*given.values()))
    return along, axis_doses, held if given else None


def reference_along(fit: Fit, along: int, reference: Any) -> Array:
    """Read the dose (1) that `plot_curve` draws contrasts against."""
    variable, columns = axis_of(fit, along)
    name = variable.name
    doses = as_points(
        fit, asked_doses(fit, reference if is_table(reference) else {name: reference})
    )
    if (
        len(doses) != 1
        or np.sum(~np.isnan(doses)) != doses[:, columns].size
        or (variable.members and not is_held(fit, doses[0]))
    ):
        raise E2BError(f"reference must be one dose or level of {name}.")
    return doses[:, variable.free[0] if variable.members else along]


def plot_curve(fit: Fit, ax: Any, style: CurveStyle | None = None) -> Any:
    """Draw the curve, its band, the unadjusted curve and where the doses and the weight lie."""
    if style is None:
        along, _, held = curve_layout(fit, None)
        style = CurveStyle(along=along, held=held)
    variable = axis_of(fit, style.along)[0]
    if style.reference is None and (against := fit.kind.against) is not None:
        style = replace(style, reference=against.reshape(1, -1)[:, style.along], scale="ratio")
    doses = plotted_doses(fit, style.along) if style.doses is None else np.unique(style.doses)
    table, naive = _values(fit, doses, style)
    count = len(naive)
    levels = fit.variables[style.along].levels
    if style.color is not None and count > 1:
        raise E2BError("Each subgroup or curve needs its own colour, so leave color out.")
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    _check_alike(variable, ax, style, first=not earlier)
    compared = not earlier and fit.method.adjusts and style.held is None
    legend = {}
    for k, name in enumerate(_names(fit, ax, style)):
        band_table = table.iloc[k * len(doses) : (k + 1) * len(doses)]
        color = colour(earlier + k) if style.color is None else style.color
        at = doses + (dodge(earlier, k, count) if levels else 0)
        legend[name] = draw_band(ax, at, band_table, color, bool(levels))
        if compared if style.unadjusted is None else style.unadjusted:
            faint = color if earlier or count > 1 else GREY
            marks = (at + 0.04, naive[k], "x") if levels else (at, naive[k], "--")
            (line,) = ax.plot(*marks, color=faint, lw=1.2)
            legend |= {} if k else {"Unadjusted": line}
        if "ensemble_mean" in band_table:
            tint = color if count > 1 else COLOURS[1]
            bars = {"fmt": ".", "ms": 3, "elinewidth": 0.7, "color": tint}
            spread = ax.errorbar(at, band_table["ensemble_mean"], band_table["ensemble_sd"], **bars)
            legend["Ensemble mean ± SD"] = spread
    scale = None if style.reference is None else style.scale
    return finish_along(fit, ax, style.along, doses, scale, _ylabel(fit, style), legend)


def finish_along(
    fit: Fit, ax: Any, along: int, doses: Array, scale: str | None, ylabel: str, legend: dict
) -> Any:
    """Lay out the axis of the variable `along`, and mark no effect if contrasts have a `scale`."""
    variable, columns = axis_of(fit, along)
    ratio = scale not in (None, "difference")
    levels = fit.variables[along].levels
    if scale is not None:
        ax.axhline(float(ratio), color=GREY, lw=0.8, ls=":")
    if levels:
        seen = observed_points(fit)[:, columns].reshape(fit.nobs, -1)
        counts = [np.all(seen == at, axis=1).sum() for at in variable.held(np.arange(len(levels)))]
        ticks = [f"{label_text(level, 16)}\nn = {n:,}" for level, n in zip(levels, counts)]
        ax.set_xticks(range(len(levels)), ticks)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    elif logged(fit, variable.name):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    if not levels and not any(patch.get_gid() == _DOSES for patch in ax.patches):
        legend |= _histograms(fit, ax, along, doses)
    when = "every period in which it varies" if variable.fixed else "every period"
    finish(ax, variable.name + (f", held in {when}" if variable.members else ""), ylabel, legend)
    _make_room(ax, ratio, bool(levels))
    return ax


def style_points(fit: Fit, style: CurveStyle, doses: Array) -> Array:
    """Return the points of each line in turn, at these `doses` along the axis."""
    if not fit.design.curve.joint or (style.held is None and not fit.treatment.members):
        return doses
    held = np.full((1, len(fit.variables)), np.nan) if style.held is None else style.held
    points = held.repeat(len(doses), axis=0)
    variable, columns = axis_of(fit, style.along)
    points.T[columns] = variable.held(np.tile(doses, len(held))).T
    return points


def _check_alike(variable: Treatment, ax: Any, style: CurveStyle, first: bool) -> None:
    """Refuse a curve that the labels of earlier ones on these axes would misdescribe."""
    against = None if style.reference is None else (style.scale, float(style.reference[0]))
    meaning = variable.levels, against
    if first:
        _MEANINGS[ax] = meaning
    if _MEANINGS.get(ax, meaning) != meaning:
        raise E2BError(
            "Curves on one axes need the same levels in the same order, and the same reference "
            "and scale. Draw this one on its own axes."
        )


def _values(fit: Fit, doses: Array, style: CurveStyle) -> tuple[pd.DataFrame, Array]:
    """Return the table to draw, and the same estimates (lines, doses) without weights."""
    points = style_points(fit, style, doses)
    naive = unadjusted_curve(fit, points)
    if style.reference is None:
        table = curve_table(fit, points, False, style.simultaneous, 0.05)
    else:
        base = style_points(fit, style, style.reference)
        against = base.repeat(len(doses), axis=0)
        table = contrast_table(fit, points, against, 0.05, style.scale, style.simultaneous)
        level = unadjusted_curve(fit, base).repeat(len(doses), axis=1)
        naive = on_scale(style.scale, naive)[0] - on_scale(style.scale, level)[0]
        naive = naive if style.scale == "difference" else np.exp(naive)
    if style.held is not None and style.doses is None:  # each line ends where its data does
        table = blanked(fit, table, style.along, points)
    possible = can_follow(fit, points if style.reference is None else against, points)
    return where_possible(fit, table, possible), np.where(possible, naive, np.nan).reshape(
        -1, len(doses)
    )


def where_possible(fit: Fit, table: pd.DataFrame, possible: Array) -> pd.DataFrame:
    """Blank each subgroup's estimates at the histories that are not `possible` (m)."""
    if possible.sum() < min(2, len(possible)):
        raise E2BError(
            "No unit could follow these histories, so there is nothing to draw. Ask contrast() "
            "for some that occur."
        )
    kept = np.tile(possible, len(fit.groups))
    return table.assign(**{k: table[k].where(kept) for k in ("estimate", "lower", "upper")})


def blanked(fit: Fit, table: pd.DataFrame, along: int, *points: Array) -> pd.DataFrame:
    """Cut each line `along` a variable to its longest stretch of `points` in the data."""
    judges = (Together(group.sample) for group in fit.groups)
    verdicts = (apart for judge in judges for apart in zip(*map(judge.seldom, points)))
    rare = np.array([any(apart) for apart in verdicts])
    if rare.all():
        raise E2BError(
            "These values seldom occur together, so there is nothing to draw. See overlap()."
        )
    if not fit.variables[along].discrete:
        for line in rare.reshape(-1, len(np.unique(points[0][:, along]))):
            stretch = np.cumsum(line)
            line |= stretch != np.bincount(stretch, ~line).argmax()
    return table.assign(**{k: table[k].mask(rare) for k in ("estimate", "lower", "upper")})


def _names(fit: Fit, ax: Any, style: CurveStyle) -> list[str]:
    """Name each subgroup's curve, as briefly as keeps it apart from those already drawn."""
    band = "95% simultaneous band" if style.simultaneous else "95% interval"
    lines = [""] if style.held is None else [dose_label(fit, point) for point in style.held]
    labels = [", ".join(filter(None, pair)) for pair in product(fit.labels, lines)]
    if style.label is not None:
        return [", ".join(filter(None, (str(style.label), label))) for label in labels]
    taken = {line.get_label() for line in ax.lines}
    method = fit.method.short
    terms = fit.design.formula.partition("~")[2].partition("|")[0].strip()
    terms = terms.replace(fit.treatment.name, "dose") if len(terms) > 20 else terms
    stems = [method, f"{method}: {terms}", *(f"{method} ({k})" for k in range(2, len(taken) + 3))]
    stems = stems if style.held is None else ["", *stems]
    choices = ([", ".join(filter(None, (s, g, band))) for g in labels] for s in stems)
    return next(names for names in choices if taken.isdisjoint(map(entry, names)))


def dodge(earlier: int, k: int, groups: int) -> float:
    """Shift points that share a level, so that their intervals do not hide each other."""
    return 0.4 * (k + 0.5) / groups - 0.2 + (0.11 * earlier / groups**2) % 0.45


def draw_band(ax: Any, at: Array, band_table: pd.DataFrame, color: Any, discrete: bool) -> Any:
    if discrete:
        ax.vlines(at, band_table["lower"], band_table["upper"], color=color)
    else:
        ax.fill_between(at, band_table["lower"], band_table["upper"], color=color, alpha=0.18, lw=0)
    return ax.plot(
        at, band_table["estimate"], "o" if discrete else "-", color=color, lw=2, gid=_CURVE
    )[0]


def _ylabel(fit: Fit, style: CurveStyle) -> str:
    if style.reference is None:
        return curve_label(fit)
    seen = observed_points(fit)[:, style.along]
    against = fit.variables[style.along].text(style.reference[0], seen)
    return f"{contrast_word(fit, style.scale)}, against {against}"


def contrast_word(fit: Fit, scale: str) -> str:
    """Say what a contrast is, and of what."""
    kind = f"{curve_word(fit).removesuffix(' ratio')} {scale}"
    return f"{'Odds ratio' if scale == 'odds_ratio' else kind} of {fit.design.outcome}"


def _histograms(fit: Fit, ax: Any, along: int, doses: Array) -> dict[str, Any]:
    """Draw the rows and their weight along the foot of the axes."""
    from matplotlib.patches import StepPatch

    if len(doses) < 2:
        return {}
    edges = (np.geomspace if logged(fit, fit.variables[along].name) else np.linspace)(
        doses[0], doses[-1], 31
    )
    each = (group.sample.points[:, axis_of(fit, along)[1]] for group in fit.groups)
    varying = axis_of(fit, along)[0].free
    seen = np.concatenate([at.reshape(len(at), -1)[:, varying].mean(axis=1) for at in each])
    if not (
        np.any(seen % 1) or logged(fit, fit.variables[along].name)
    ):  # equally many whole numbers
        edges = np.arange(doses[0] // 1 - 0.5, doses[-1] + 1, np.ceil(edges[1] - edges[0]))
    weights = np.concatenate([group.weighting.weights for group in fit.groups])
    rows, mass = (np.histogram(seen, edges, weights=w)[0] for w in (None, weights))
    what = f"Rows at each {'dose' if along < len(fit.treatment.each) else 'value'}"
    what = "Units at each mean dose" if axis_of(fit, along)[0].members else what
    unit = _FOOT / max(rows.max(), mass.max(), 1)
    shared = {"transform": ax.get_xaxis_transform(), "gid": _DOSES}
    patches = {
        what: StepPatch(unit * rows, edges, fc="#CCCCCC", lw=0, **shared),
        "Their weight": StepPatch(unit * mass, edges, fill=False, ec="#333333", lw=0.8, **shared),
    }
    for patch in patches.values():
        ax.add_artist(patch)  # unlike add_patch, this leaves the limits to the curves
    return patches


def _make_room(ax: Any, ratio: bool, discrete: bool) -> None:
    """Fit all curves above the histogram."""
    limits = ax.dataLim.intervaly
    low, high = np.log(np.maximum(limits, ax.dataLim.minposy)) if ratio else limits
    span = high - low or 1.0
    limits = np.array([low - (0.06 if discrete else 2 * _FOOT) * span, high + 0.06 * span])
    if ratio:
        ax.set_yscale("log")
    ax.set_ylim(np.exp(limits) if ratio else limits)
    if ratio:
        log_axis(ax.yaxis)
