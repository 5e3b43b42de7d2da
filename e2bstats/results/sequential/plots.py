"""Plots over the periods: of outcomes, effects, balance, weights and followers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import value_text
from e2bstats.estimands.histories import Histories, usual_doses
from e2bstats.estimands.sustained import sustained_table
from e2bstats.estimands.times import every_period
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import Level
from e2bstats.results.headline import curve_label
from e2bstats.results.plots.style import GREY, colour, finish, label_text
from e2bstats.results.sequential.tables import balance_by_period

_MOST_TICKS = 8  # of periods that are named by text; only for layout


def _positions(ax: Any, times: Sequence[Level], values: Any) -> Array:
    """Place some of the `times` on the horizontal axis: numbers as they are, and text evenly."""
    if not any(isinstance(time, str) for time in times):
        if all(isinstance(time, int) for time in times):
            ax.xaxis.get_major_locator().set_params(integer=True)
        return np.asarray(values, float)
    ticks = range(0, len(times), -(-len(times) // _MOST_TICKS))
    ax.set_xticks(ticks, [label_text(times[t], 10) for t in ticks])
    return np.array([times.index(value) for value in values], float)


def _lines(
    fit: Fit, table: pd.DataFrame, key: str | None
) -> Iterator[tuple[str, Any, pd.DataFrame]]:
    """Yield the legend's words, the `key`'s value and the rows of each line, by subgroup."""
    groups = list(table["group"]) if fit.design.groups else [None for _ in table.index]
    values = list(table[key]) if key else ["" for _ in table.index]
    for group, value in dict.fromkeys(zip(groups, values)):
        name = "As observed" if value is None else value_text(value)
        name = f"{fit.design.curve.name} = {name}" if key == "dose" else name
        label = fit.design.label(group)
        rows = [pair == (group, value) for pair in zip(groups, values)]
        yield ": ".join(filter(None, (label, name))), value, table[rows]


def plot_over_time(
    fit: Fit, ax: Any, table: pd.DataFrame, key: str | None, label: str, null: float | None = None
) -> Any:
    """Draw a line and a band for each value of the column `key`, and any `null` effect.

    A value of None is the course as observed, which is dashed and has no band. Rows that are
    marked as `extrapolated` get hollow points.
    """
    legend = {}
    design = fit.design
    hollow = False
    inks = iter(range(len(table)))
    for k, (name, value, rows) in enumerate(_lines(fit, table, key)):
        at = _positions(ax, design.outcome_times, rows["time"])
        order = np.argsort(at)
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy()[order].T
        if value is None:
            style = ["--", ":", "-."][k % len(fit.groups) % 3]
            (legend[name],) = ax.plot(at[order], estimate, style, color=GREY)
            continue
        ink = colour(next(inks))
        ax.fill_between(at[order], lower, upper, color=ink, alpha=0.18, lw=0)
        (legend[name],) = ax.plot(at[order], estimate, "o-", color=ink, ms=3 * (len(at) < 25))
        if "extrapolated" in rows and (beyond := rows["extrapolated"].to_numpy()[order]).any():
            ax.plot(at[order][beyond], estimate[beyond], "o", mfc="white", mec=ink, ms=5)
            hollow = True
    if hollow:
        (legend["Extrapolated"],) = ax.plot([], "o", mfc="white", mec=GREY, ms=5)
    legend.pop("", None)
    if null is not None:
        ax.axhline(null, color=GREY, lw=0.8, zorder=0)
    elif label.startswith("Risk"):
        ax.set_ylim(bottom=0)
    time = design.argument_names["time"]
    is_end = design.outcome_form == "Surv"
    xlabel = (
        f"End of {time}" if is_end and design.ends == design.periods else "Time" if is_end else time
    )
    return finish(ax, xlabel, f"{label}, with 95% intervals", legend)


def plot_sustained(
    fit: Fit,
    ax: Any,
    histories: Histories | None = None,
    survival: bool = False,
    simultaneous: bool = False,
) -> Any:
    """Draw the mean or risk under each history over time; or the `survival`, 1 less the risk."""
    histories = histories or Histories.of(fit, usual_doses(fit))
    table = sustained_table(fit, histories, every_period(fit), 0.05, simultaneous)
    label = f"Share free of {fit.design.outcome}" if survival else curve_label(fit)
    table = with_line_names(fit, as_survival(table) if survival else table, ["dose"])
    return plot_over_time(fit, ax, table, "dose", label)


def with_line_names(fit: Fit, table: pd.DataFrame, doses: list[str]) -> pd.DataFrame:
    """Name each row's `doses` and any modifiers in words, in the column "dose"."""
    modifiers = [coding.name for coding in fit.design.curve.variables[1:] if coding.name in table]
    words = [" vs ".join(map(value_text, row)) for row in zip(*(table[name] for name in doses))]
    for name in modifiers:
        words = [
            f"{before}, {name} = {value_text(value)}" for before, value in zip(words, table[name])
        ]
    return table.assign(dose=words)


def as_survival(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of risks into one of the shares free of the event."""
    return table.assign(
        estimate=1 - table["estimate"], lower=1 - table["upper"], upper=1 - table["lower"]
    )


def _plot_columns(
    fit: Fit, ax: Any, before: tuple[str, str], after: tuple[str, str], label: str
) -> Any:
    """Draw two columns of the table of periods, each given with its words."""
    table = balance_by_period(fit, overall=True).reset_index()
    legend = {}
    for k, (name, _, rows) in enumerate(_lines(fit, table, None)):
        at = _positions(ax, fit.design.periods, rows["period"])
        for (column, words), style, face in ((before, "o--", "white"), (after, "D-", colour(k))):
            (line,) = ax.plot(
                at, rows[column], style, color=colour(k), mfc=face, ms=4, clip_on=False
            )
            legend[": ".join(filter(None, (name, words)))] = line
    ax.set_ylim(bottom=0)
    return finish(ax, fit.design.argument_names["time"], label, legend)


def plot_period_balance(fit: Fit, ax: Any) -> Any:
    """Draw each period's worst imbalance, before and after weighting."""
    label = "Largest correlation of a confounder with the dose"
    return _plot_columns(fit, ax, ("corr_before", "Before"), ("corr_after", "After"), label)


def plot_period_weights(fit: Fit, ax: Any) -> Any:
    """Draw the number at risk in each period, and its effective sample size."""
    return _plot_columns(fit, ax, ("at_risk", "At risk"), ("ess", "Effective sample size"), "Units")


def plot_followers(fit: Fit, ax: Any, table: pd.DataFrame) -> Any:
    """Draw a table of overlap: each strategy's followers and effective sample size, as shares."""
    legend = {}
    for k, (name, _, rows) in enumerate(_lines(fit, table, "strategy")):
        at = _positions(ax, fit.design.periods, rows["period"])
        (legend[name],) = ax.plot(at, rows["followed"], "o-", color=colour(k), ms=4, clip_on=False)
        ax.plot(at, rows["ess"] / rows["at_risk"], "--", color=colour(k))
    (legend["Followed it so far"],) = ax.plot([], "o-", color=GREY, ms=4)
    (legend["Effective sample size"],) = ax.plot([], "--", color=GREY)
    ax.set_ylim(0, 1)
    return finish(ax, fit.design.argument_names["time"], "Share of those at risk", legend)


def period_plots(fit: Fit) -> dict[str, tuple[Callable[[Fit, Any], Any], str]]:
    """Return the report's plots, and how to read them."""
    plots: dict[str, tuple[Callable[[Fit, Any], Any], str]] = {
        "curve": (
            plot_sustained,
            "The outcome to expect had everyone kept to each dose, with 95% intervals. It assumes "
            "the formula's curve.",
        ),
        "weights": (
            plot_period_weights,
            "Where the effective sample size falls far below the number at risk, the estimate "
            "rests on few units.",
        ),
    }
    balance = (
        plot_period_balance,
        "How strongly the worst confounder goes with each period's dose, given the last dose. "
        "What a period with few changes of dose leaves over, the next one makes up for.",
    )
    return plots | {"balance": balance} if fit.groups[0].sample.units.sources else plots
