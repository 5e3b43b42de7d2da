"""Adjusted survival curves, with or without proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.estimands.doses import as_points, dose_label, usual_doses
from e2bstats.estimands.incidence import at_risk, horizon_of, incidence_table
from e2bstats.estimands.survival import followed_until, has_competing, survival_table
from e2bstats.fitting.fit import Fit
from e2bstats.regression.product_limit import followed_to
from e2bstats.results.plots.style import GREY, colour, finish

_MOST_STEPS = 150  # times to draw; more give finer steps, but cost time
_MOST_FITS = 40  # the same, where each time needs its own fit of the curve


def plot_survival(fit: Fit, ax: Any, doses: Array | None = None) -> Any:
    """Draw the curves that suit the fit: with proportional hazards only if they can be."""
    doses = usual_doses(fit) if doses is None else doses
    proportional = fit.kind.cox and not has_competing(fit)
    return draw_survival(fit, ax, plotted_survival(fit, doses, proportional), doses)


def plotted_survival(fit: Fit, doses: Array, proportional: bool) -> pd.DataFrame:
    """Return survival at the event times, or on a grid if they are many."""
    last = followed_until(fit)
    time, event = np.vstack([g.sample.followup for g in fit.groups]).T  # type: ignore[misc]
    times = np.unique(time[(event > 0) & (time < last)])
    most = _MOST_STEPS if proportional or fit.treatment.discrete else _MOST_FITS
    if len(times) > most:
        times = np.linspace(times[0], times[-1], most)
    samples = [group.sample for group in fit.groups]
    ends = [
        min(followed_to(sample, rows), last) for sample in samples for rows in sample.arms.values()
    ]
    ends.append(min(horizon_of(fit), last) if horizon_of(fit) > 0 else last)
    times = np.unique(np.r_[min(_first_entry(fit), last), times, ends, last])
    return (survival_table if proportional else incidence_table)(fit, times, doses, 0.05)


def _first_entry(fit: Fit) -> float:
    return min(0.0 if g.sample.entry is None else g.sample.entry.min() for g in fit.groups)


def draw_survival(
    fit: Fit, ax: Any, table: pd.DataFrame, doses: Array, incidence: bool = False
) -> Any:
    """Draw a step curve and its pointwise band for each subgroup and dose, or one less those."""
    times = table["time"].to_numpy()[: len(table) // len(fit.groups) // len(doses)]
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(times), 3)
    names = [dose_label(fit, point) for point in as_points(fit, doses)]
    names = [", ".join(filter(None, (label, name))) for label in fit.labels for name in names]
    legend = {}
    for name, curve in zip(names, 1 - values if incidence else values):
        # A step would run on to the next time, though the curve is unknown there.
        known = 1 + np.flatnonzero(np.isfinite(curve[:, 0])).max(initial=0)
        ink = colour(len(ax.lines))
        estimate, lower, upper = curve[:known].T
        ax.fill_between(times[:known], lower, upper, step="post", color=ink, alpha=0.15, lw=0)
        (legend[name],) = ax.step(times[:known], estimate, where="post", color=ink, lw=1.8)
    ylabel = f"Share {'with' if incidence else 'without'} {fit.design.outcome}, with 95% intervals"
    finish(ax, fit.design.outcome_unit, ylabel, legend)
    if "at_risk" in table:
        _numbers_at_risk(fit, ax, doses, times[-1], [line.get_color() for line in legend.values()])
    return ax


def _numbers_at_risk(fit: Fit, ax: Any, doses: Array, last: float, colours: list[str]) -> None:
    """Write a row under the axis for each curve, or for each subgroup if the dose is continuous."""
    last = min(last, ax.get_xlim()[1])  # the curves may end sooner
    ticks = np.array([tick for tick in ax.get_xticks() if _first_entry(fit) <= tick <= last])
    rows = at_risk(fit, ticks, doses).reshape(-1, len(ticks))
    given = np.flatnonzero(~np.isnan(as_points(fit, doses)).all(axis=0))
    if not any(fit.variables[j].discrete for j in given):
        rows = rows[:: len(doses)]
        colours = colours[:: len(doses)] if fit.design.groups else [GREY]
    style = {"textcoords": "offset points", "va": "top", "size": "small", "annotation_clip": False}
    ax.annotate("Number at risk", (0, 0), (0, -30), "axes fraction", **style)
    for k, (counts, ink) in enumerate(zip(rows, colours)):
        for tick, count in zip(ticks, counts):
            ax.annotate(
                f"{count:,}",
                xy=(tick, 0),
                xytext=(0, -43 - 12 * k),
                xycoords=("data", "axes fraction"),
                ha="center",
                color=ink,
                **style,
            )
