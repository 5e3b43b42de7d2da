"""A curve in several variables: an effect along another variable, contours, and the data."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from e2bstats._util.arrays import Array, some_rows
from e2bstats.errors import E2BError, listing
from e2bstats.estimands.averages import predictor
from e2bstats.estimands.default_contrasts import Timing, main_contrast, member_contrast
from e2bstats.estimands.doses import (
    as_points,
    can_follow,
    held_at,
    observed_points,
    pair_label,
    partners,
    position_of,
)
from e2bstats.estimands.effects import contrast_table
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.overlap.together import Together
from e2bstats.results.headline import curve_label
from e2bstats.results.plots.curve import (
    blanked,
    contrast_word,
    dodge,
    draw_band,
    finish_along,
    logged,
    plotted_doses,
    where_possible,
)
from e2bstats.results.plots.style import GREY, colour, finish, label_text, log_axis

_SIDE = 41  # grid points along each axis; more give smoother contours, but cost time
_MOST_POINTS = 3000  # dots to draw; more would hide what lies under them


def plot_effect(
    fit: Fit,
    ax: Any,
    along: Any = None,
    pair: tuple[Array, Array] | None = None,
    scale: str = "",
    simultaneous: bool = False,
) -> Any:
    """Draw contrasts `along` a variable, by default the first that they vary with."""
    scale = scale or fit.kind.scale
    if fit.treatment.periods:
        pair = pair or main_contrast(fit)
        if along in (None, fit.design.argument_names["time"]):
            return _by_period(fit, ax, pair, scale, simultaneous)
    position = None if along is None else position_of(fit, along)
    pair = pair or member_contrast(fit, int(position == 0 and bool(fit.treatment.members)))
    high, low = (as_points(fit, doses) for doses in pair)
    given = ~np.isnan(np.vstack([high, low])).all(axis=0)
    if position is None:
        open_ = (
            j for j in (*partners(fit, int(given.argmax())), *range(len(given))) if not given[j]
        )
        position = next(open_, 0)
    if given[position]:
        raise E2BError(
            "plot_effect draws a contrast along a modifier, or another treatment, that a1 and a0 "
            "leave out. Cross the treatment with one in the formula, as in 'a * age | age + x'."
        )
    values = plotted_doses(fit, position)
    order = np.arange(len(values) * len(high)).reshape(len(values), -1).T.ravel()
    a1, a0 = (held_at(fit, points, position, values)[order] for points in (high, low))
    table = blanked(fit, contrast_table(fit, a1, a0, 0.05, scale, simultaneous), position, a1, a0)
    table = where_possible(fit, table, can_follow(fit, a1, a0))
    lead = f"{fit.treatment.name} " if fit.treatment.takes_plain_dose else ""
    discrete = fit.variables[position].discrete
    band = "95% simultaneous band" if simultaneous else "95% interval"
    pairs = [lead + pair_label(fit, u, v) for u, v in zip(high, low)]
    names = [", ".join(filter(None, (*labels, band))) for labels in product(fit.labels, pairs)]
    legend = {}
    for k, name in enumerate(names):
        at = values + (dodge(0, k, len(names)) if discrete else 0)
        band_table = table.iloc[k * len(values) : (k + 1) * len(values)]
        legend[name] = draw_band(ax, at, band_table, colour(k), discrete)
    return finish_along(fit, ax, position, values, scale, contrast_word(fit, scale), legend)


def _by_period(fit: Fit, ax: Any, pair: tuple[Array, Array], scale: str, simultaneous: bool) -> Any:
    """Draw the effect of making a contrast at each period, where units could follow that."""
    count = len(fit.treatment.periods)
    if np.isnan(as_points(fit, pair[0]) + as_points(fit, pair[1]))[:, :count].any():
        raise E2BError("To draw each period's effect, give a1 and a0 a dose for every period.")
    timing = Timing.of(fit, *pair)
    a1, a0 = (points.reshape(-1, points.shape[2]) for points in (timing.high, timing.low))
    table = pd.DataFrame(np.nan, range(len(fit.groups) * len(a1)), ["estimate", "lower", "upper"])
    if (shown := timing.shown.ravel()).any():
        found = contrast_table(fit, a1[shown], a0[shown], 0.05, scale, simultaneous)
        table[np.tile(shown, len(fit.groups))] = found[list(table)].to_numpy()
    pairs = [f"{fit.treatment.name} {pair_label(fit, u, v)} {timing.words}" for u, v in zip(*pair)]
    names = [", ".join(filter(None, labels)) for labels in product(fit.labels, pairs)]
    legend = {}
    for k, name in enumerate(names):
        at = np.arange(count) + dodge(0, k, len(names))
        band_table = table.iloc[k * count : (k + 1) * count]
        legend[f"{name}, 95% interval"] = draw_band(ax, at, band_table, colour(k), True)
    ax.axhline(float(scale != "difference"), color=GREY, lw=0.8, ls=":")
    ax.margins(y=0.2)
    return finish_periods(fit, ax, contrast_word(fit, scale), legend)


def finish_periods(fit: Fit, ax: Any, ylabel: str, legend: dict[str, Any]) -> Any:
    """Lay the periods out along the horizontal axis."""
    labels = [label_text(period, 16) for period in fit.treatment.periods]
    ax.set_xticks(range(len(labels)), labels, rotation=45 * (sum(map(len, labels)) > 50))
    ax.set_xlim(-0.5, len(labels) - 0.5)
    return finish(ax, fit.design.argument_names["time"], ylabel, legend)


def _two(fit: Fit, x: Any, y: Any) -> list[int]:
    """Return the positions of two continuous variables, by default the first two."""
    numbers = [j for j, variable in enumerate(fit.variables) if not variable.discrete]
    named = [None if name is None else position_of(fit, name) for name in (x, y)]
    rest = (j for j in numbers if j not in named)
    both = [next(rest, -1) if j is None else j for j in named]
    if len(set(both) & set(numbers)) < 2 or min(both) >= len(fit.treatment.each):
        raise E2BError(
            "plot_surface needs two continuous variables of the curve, at least one of them a "
            "treatment. For levels, use plot_curve() or plot_effect()."
        )
    return both


def plot_surface(fit: Fit, ax: Any, x: Any = None, y: Any = None, group: Any = None) -> Any:
    """Draw the curve's contours over the rows, and nothing where those are few."""
    both = _two(fit, x, y)
    groups = fit.design.groups
    if (k := find_level(groups, group) if groups or group is not None else 0) is None:
        raise E2BError(
            f"group must be a level of by, and this fit has {listing(groups) or 'none'}."
        )
    sample = fit.groups[k].sample
    points = np.full((_SIDE**2, len(fit.variables)), np.nan)
    seen = sample.points[:, both]
    logs = [logged(fit, fit.variables[j].name) for j in both]
    ends = zip(np.quantile(seen, [0.005, 0.995], axis=0).T, logs)
    grid = np.meshgrid(
        *((np.geomspace if log else np.linspace)(u, v, _SIDE) for (u, v), log in ends)
    )
    points[:, both] = np.reshape(grid, (2, -1)).T
    together = Together(sample)
    met = np.array([together.near(point, 0.25).all(axis=0).any() for point in points])
    met[met] = [not rare for rare in together.seldom(points[met])]
    met = median_filter(met.reshape(_SIDE, _SIDE), 5).ravel()  # or single rows fray the edge
    if not met.any():
        raise E2BError("There are too few rows for contours. Use plot_curve().")
    values = np.full(len(points), np.nan)
    etas = [predictor(points[met], copy)[0].reshape(len(fit.groups), -1)[k] for copy in fit.each]
    values[met] = fit.regression.family.mean(np.mean(etas, axis=0))
    heights = np.ma.masked_invalid(values.reshape(_SIDE, _SIDE))
    filled = ax.contourf(*grid, heights, 12, cmap="viridis")
    ax.contour(*grid, heights, filled.levels, colors="white", linewidths=0.4, linestyles="-")
    limits = ax.get_xlim(), ax.get_ylim()
    ax.scatter(*seen[some_rows(len(seen), _MOST_POINTS)].T, s=4, color="black", alpha=0.35, lw=0)
    ax.set(xlim=limits[0], ylim=limits[1])
    for axis, set_scale, log in zip((ax.xaxis, ax.yaxis), (ax.set_xscale, ax.set_yscale), logs):
        if log:
            set_scale("log")
            log_axis(axis)
    ax.figure.colorbar(filled, ax=ax, label=label_text(curve_label(fit), 48))
    where = fit.labels[k] and f"In {fit.labels[k]}. "
    ax.set_title(label_text(f"{where}Dots are rows; blank where they are few"), fontsize="medium")
    return finish(ax, fit.variables[both[0]].name, fit.variables[both[1]].name, {})


def plot_together(fit: Fit, ax: Any, doses: Array | None) -> Any:
    """Draw the rows in two variables, and any points that were asked about.

    Those are the two most correlated treatments, or the first two that the points give.
    """
    seen = observed_points(fit)
    count = len(fit.treatment.each)
    points = np.empty((0, seen.shape[1])) if doses is None else as_points(fit, doses)
    both = np.flatnonzero(~np.isnan(points).all(axis=0))[:2]
    if len(both) < 2:
        sizes = np.triu(1 + np.abs(np.corrcoef(seen[:, :count].T)), 1)
        both = np.array(np.unravel_index(sizes.argmax(), sizes.shape))
    rows = seen[some_rows(len(seen), _MOST_POINTS)]
    variables = [fit.variables[j] for j in both]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, (len(rows), 2))
    rows = rows[:, both] + jitter * [variable.discrete for variable in variables]
    legend = {"Rows": ax.scatter(*rows.T, s=7, color=GREY, alpha=0.4, lw=0)}
    points = points[~np.isnan(points[:, both]).any(axis=1)]
    by_subgroup = [Together(group.sample).seldom(points) for group in fit.groups]
    rare = np.array([any(verdicts) for verdicts in zip(*by_subgroup)], bool)
    for k, (name, marked) in enumerate({"Supported": ~rare, "Seldom occur together": rare}.items()):
        if marked.any():
            legend[name] = ax.scatter(
                *points[marked][:, both].T, marker="oX"[k], s=60, color=colour(k)
            )
    for axis, variable in zip((ax.xaxis, ax.yaxis), variables):
        if variable.discrete:
            axis.set_ticks(
                range(len(variable.levels)), [label_text(level, 16) for level in variable.levels]
            )
    return finish(ax, variables[0].name, variables[1].name, legend if len(points) else {})
