"""When not to believe the curve: poor overlap, and hidden confounding."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.estimands.doses import dose_label
from e2bstats.estimands.sensitivity import bias_bound
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.positivity import WARNING_SHARE
from e2bstats.results.overlap import overlap_table
from e2bstats.results.plots.curve import logged, plotted_doses
from e2bstats.results.plots.style import GREY, colour, finish, label_text, log_axis


def plot_overlap(fit: Fit, ax: Any, doses: Array | None = None) -> Any:
    """Draw the unsupported share at each dose or level, with the effective rows near it."""
    levels = fit.design.curve.levels
    if doses is None:
        doses = plotted_doses(fit)[:: 1 if levels else 7]
    doses = np.unique(doses)
    table, legend = overlap_table(fit, doses), {}
    for k, label in enumerate(fit.labels):
        part, at = table.iloc[k * len(doses) : (k + 1) * len(doses)], doses
        shares, own = 100 * part["unsupported"], colour(k)
        if levels:
            width = 0.6 / len(fit.groups)
            at = doses - 0.3 + (k + 0.5) * width
            legend[label] = ax.bar(at, shares, 0.9 * width, color=own)
        else:
            (legend[label],) = ax.plot(at, shares, "o-", color=own, clip_on=False)
        for x, y, size in zip(at, shares, part["ess"]):
            offset = {"xytext": (0, 7 + 10 * k * (not levels)), "textcoords": "offset points"}
            words, y = (f"{size:,.0f}: too few", 0) if np.isnan(y) else (f"{size:,.0f}", y)
            ax.annotate(words, (x, y), ha="center", size="small", color=own, **offset)
    legend.pop("", None)
    legend[f"Warning level, {WARNING_SHARE:.0%}"] = ax.axhline(
        100 * WARNING_SHARE, color=GREY, ls=":"
    )
    ax.set_ylim(0, max(20, 125 * table["unsupported"].fillna(0).max()))
    if levels:
        ax.set_xticks(doses, [label_text(dose_label(fit, dose), 16) for dose in doses])
    elif logged(fit):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    ax.set_title("The numbers are the effective rows there", fontsize="medium")
    return finish(ax, fit.design.curve.name, "Population with practically no chance (%)", legend)


def plot_sensitivity(fit: Fit, ax: Any, table: pd.DataFrame, scales: Array) -> Any:
    """Draw where a hidden confounder's strengths would undo one contrast in each subgroup."""
    marked = table[["r2_outcome", "r2_treatment"]].max(axis=None) if "benchmark" in table else 0
    top = float(np.clip(max(2.5 * table["robustness_value"].max(), 1.3 * marked), 0.02, 0.95))
    treatment, legend = np.linspace(top / 400, top, 400), {}
    count = len(fit.groups)
    for k, (label, scale) in enumerate(zip(fit.labels, scales)):
        row, where = table.iloc[k], label and f"{label}: "
        edges = {"robustness_value": "Estimate", "robustness_value_alpha": "95% interval"}
        for (column, words), line in zip(edges.items(), ("-", "--")):
            if (value := row[column]) > 0:  # r²ᵧ·r²ₐ/(1 − r²ₐ) is constant along the edge
                outcome = value**2 / (1 - value) * (1 - treatment) / treatment
                (legend[f"{where}{words} reaches 0"],) = ax.plot(
                    treatment, outcome, line, color=colour(k + (count == 1)), lw=2
                )
        if count == 1:
            bias = bias_bound(scale, treatment[:, None], treatment)
            moved = row["estimate"] - np.sign(row["estimate"]) * bias
            contours = ax.contour(treatment, treatment, moved, 7, colors="#999999", linewidths=0.6)
            contours.set_linestyle("-")
            ax.clabel(contours, fontsize="small", fmt="%.3g")
    for k, row in enumerate(table.itertuples() if "benchmark" in table else ()):
        point = row.r2_treatment, row.r2_outcome
        ax.plot(*point, "D", color=colour(k % count), clip_on=False)
        ax.annotate(
            label_text(row.benchmark, 24, 1), point, xytext=(6, 4), textcoords="offset points"
        )
    ax.set(xlim=(0, top), ylim=(0, top))
    high, low = (f"{v:.6g}" if isinstance(v, float) else v for v in table.iloc[0][["a1", "a0"]])
    title = f"{fit.design.curve.name} {high} vs {low}, with the worst bias removed"
    ax.set_title(label_text(title), fontsize="medium")
    words = "Share of the {}'s unexplained variation"
    finish(ax, words.format("treatment"), words.format("outcome"), legend, loc="upper right")
    if ax.get_legend():
        ax.get_legend().set_frame_on(True)
    return ax
