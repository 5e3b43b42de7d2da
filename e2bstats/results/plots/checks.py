"""When not to believe the curve: poor overlap, and hidden confounding."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError
from e2bstats.estimands.default_contrasts import checked_doses
from e2bstats.estimands.doses import as_points, dose_label, pair_label
from e2bstats.estimands.sensitivity import bias_bound
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.positivity import WARNING_SHARE, propensity, rows_to_check
from e2bstats.results.overlap import overlap_table
from e2bstats.results.plots.curve import logged, plotted_doses
from e2bstats.results.plots.style import GREY, colour, finish, label_text, log_axis
from e2bstats.results.plots.surface import finish_periods, plot_together

_ROW = 0.06  # of the axes' height, for a line of text
_MARKERS = "Ds^voPX*"  # for benchmarks; further ones are drawn as their numbers
_THIN = "#999999"
_EDGES = np.linspace(0, 1, 41)


def plot_overlap(fit: Fit, ax: Any, doses: Array | None = None) -> Any:
    """Draw the unsupported share at each dose, or for levels the distribution of propensity."""
    if fit.absorbed:
        return _within(fit, ax)
    if fit.treatment.periods:
        return _over_periods(fit, ax, checked_doses(fit) if doses is None else doses)
    if fit.treatment.members or (doses is not None and doses.ndim > 1):
        return plot_together(fit, ax, doses)
    if fit.treatment.discrete:
        return _propensities(fit, ax, np.unique(plotted_doses(fit) if doses is None else doses))
    doses = np.unique(plotted_doses(fit)[::7] if doses is None else doses)
    table = overlap_table(fit, doses)
    legend = {}
    for k, label in enumerate(fit.labels):
        group_table = table.iloc[k * len(doses) : (k + 1) * len(doses)]
        color = colour(k)
        shares = 100 * group_table["unsupported"]
        (legend[label],) = ax.plot(doses, shares, "o-", color=color, clip_on=False)
        for x, y, size in zip(doses, shares, group_table["ess"]):  # in a row above all the lines
            words = f"{size:,.0f}: too few" if np.isnan(y) else f"{size:,.0f}"
            place = (x, 1 - _ROW * (k + 1) + _ROW / 4)
            side = "left" if np.isnan(y) and x == doses[0] else "center"
            ax.annotate(
                words, place, xycoords=("data", "axes fraction"), ha=side, size="small", color=color
            )
    legend.pop("", None)
    limit = ax.axhline(100 * WARNING_SHARE, color=GREY, ls=":")
    legend[f"Warning level, {WARNING_SHARE:.0%}"] = limit
    highest = max(18, 105 * table["unsupported"].fillna(0).max())
    ax.set_ylim(0, highest / max(1 - _ROW * len(fit.groups), 0.2))
    if logged(fit):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    ax.set_title("Numbers give the effective sample size near each dose", fontsize="medium")
    return finish(ax, fit.treatment.name, "Population with a positivity violation (%)", legend)


def _within(fit: Fit, ax: Any) -> Any:
    """Draw the first treatment's spread, in all and within the absorbed factors."""
    samples = [group.sample for group in fit.groups]
    member = fit.treatment.each[0]
    doses = [member.columns(sample.member(0).dose)[:, 0] for sample in samples]
    overall = np.concatenate([dose - dose.mean() for dose in doses])
    within = np.concatenate([sample.demeaned(dose) for sample, dose in zip(samples, doses)])
    ends = np.quantile(np.r_[overall, within], [0.005, 0.995])
    edges = np.linspace(ends[0], ends[1], 50)
    overall, within = (values.clip(*ends) for values in (overall, within))
    legend = {
        "In all": ax.stairs(np.histogram(overall, edges)[0], edges, color=GREY),
        f"Within {', '.join(fit.absorbed)}": ax.stairs(
            np.histogram(within, edges)[0], edges, color=colour(0), fill=True, alpha=0.6
        ),
    }
    name = member.column_names[0] if member.discrete else member.name
    return finish(ax, f"{name}, less its mean; the end bars hold the outer 1%", "Rows", legend)


def _over_periods(fit: Fit, ax: Any, doses: Array) -> Any:
    """Draw the unsupported share in each period, for each subgroup and history."""
    if np.isnan(as_points(fit, doses)[:, : len(fit.treatment.periods)]).any():
        raise E2BError("To draw overlap over time, give a dose for every period.")
    shares = 100 * overlap_table(fit, doses)["unsupported"].to_numpy()
    lines = shares.reshape(len(fit.treatment.periods), -1).T
    names = product(fit.labels, (dose_label(fit, point) for point in as_points(fit, doses)))
    legend = {}
    for k, (name, line) in enumerate(zip(names, lines)):
        (legend[", ".join(filter(None, name))],) = ax.plot(
            line, "o-", color=colour(k), clip_on=False
        )
    limit = ax.axhline(100 * WARNING_SHARE, color=GREY, ls=":")
    legend[f"Warning level, {WARNING_SHARE:.0%}"] = limit
    ax.set_ylim(0, max(20, 1.5 * np.nan_to_num(shares).max()))
    return finish_periods(fit, ax, "Units with a positivity violation (%)", legend)


def _propensities(fit: Fit, ax: Any, levels: Array) -> Any:
    """Mirror the propensity of those who received a level against that of those who did not.

    Two levels share one pair of histograms. Otherwise there is one for each level and subgroup.
    """
    table = overlap_table(fit, levels)
    name = fit.treatment.name
    treatment = fit.treatment
    binary = len(treatment.levels) == 2
    legend = {}
    ticks: list[str] = []
    drawn = [1 - treatment.reference] if binary else levels.astype(int).tolist()
    shares = table["unsupported"].to_numpy().reshape(len(fit.groups), -1)
    for label, group, lacking in zip(fit.labels, fit.groups, shares):
        sample = group.sample
        if not sample.scaling.names:
            raise E2BError("This fit has no confounders, so there is no overlap to plot.")
        for k, level in enumerate(drawn):
            rows, stands_for, _, chance = propensity(sample, level, rows_to_check(sample.n))
            odds = chance * stands_for[0] / stands_for[-1]  # undo the subsampling
            chance = odds / (odds + 1 - chance)
            received = sample.a[rows] == level
            names = [f"{name} = {treatment.levels[j]}" for j in (level, 1 - level) if binary]
            for side, members in enumerate((received, ~received)):
                heights = np.histogram(chance[members], _EDGES, weights=sample.s[rows][members])[0]
                # The root keeps a thin tail, which is where overlap fails, visible.
                heights = (0.45, -0.45)[side] * np.sqrt(heights / heights.max())
                bars = ax.bar(_EDGES[:-1], heights, _EDGES[1], -len(ticks), align="edge")
                for bar in bars:
                    bar.set(color=colour(abs(level - side) if binary else side), alpha=0.75, lw=0)
                legend[(names or ["Received it", "Did not"])[side]] = bars
            share = np.fmax.reduce(lacking) if binary else lacking[k]
            words = [
                label_text(w, 20, 1) for w in (label, "" if binary else treatment.levels[level])
            ]
            words.append("too few rows" if np.isnan(share) else f"{share:.0%} unsupported")
            ticks.append("\n".join(filter(None, words)))
    ax.set_yticks(-np.arange(len(ticks)), ticks, fontsize="small")
    ax.set(xlim=(0, 1), ylim=(0.5 - len(ticks), 0.5))
    which = f"{name} = {treatment.levels[drawn[0]]}" if binary else f"that level of {name}"
    ax.set_title("Propensity scores by group (heights on a square-root scale)", fontsize="medium")
    return finish(ax, f"Estimated probability of {which}", "", legend)


def plot_sensitivity(
    fit: Fit, ax: Any, table: pd.DataFrame, scales: Array, a1: Any, a0: Any
) -> Any:
    """Draw where a hidden confounder's strengths would undo one contrast in each subgroup."""
    marked = table[["r2_outcome", "r2_treatment"]].max(axis=None) if "benchmark" in table else 0
    top = float(np.clip(max(2.5 * table["robustness_value"].max(), 1.3 * marked), 0.02, 0.95))
    treatment = np.linspace(top / 400, top, 400)
    legend = {}
    count = len(fit.groups)
    for k, (label, scale) in enumerate(zip(fit.labels, scales)):
        row = table.iloc[k]
        where = label and f"{label}: "
        edges = {"robustness_value": "Estimate", "robustness_value_alpha": "95% CI"}
        for (column, words), line in zip(edges.items(), ("-", "--")):
            if (value := row[column]) > 0:  # r²ᵧ·r²ₐ/(1 − r²ₐ) is constant along the edge
                outcome = value**2 / (1 - value) * (1 - treatment) / treatment
                (legend[f"{where}{words} reaches 0"],) = ax.plot(
                    treatment, outcome, line, color=colour(k + (count == 1)), lw=2
                )
        if count == 1:
            bias = bias_bound(scale, treatment[:, None], treatment)
            adjusted = row["estimate"] - np.sign(row["estimate"]) * bias
            contours = ax.contour(treatment, treatment, adjusted, 7, colors=_THIN, linewidths=0.6)
            contours.set_linestyle("-")
            (legend["Bias-adjusted estimate"],) = ax.plot([], [], color=_THIN, lw=0.6)
    if "benchmark" in table:
        legend |= _mark_benchmarks(ax, table, count)
    ax.set(xlim=(0, top), ylim=(0, top))
    lead = "" if fit.treatment.members else f"{fit.treatment.name} "
    title = f"Sensitivity of {lead}{pair_label(fit, a1, a0)}"
    ax.set_title(label_text(title), fontsize="medium")
    words = "Hidden confounder's partial R² with {}"
    finish(ax, words.format("treatment"), words.format("outcome"), legend)
    if count == 1:
        _label_contours(ax, contours, treatment, np.diag(adjusted))
    return ax


def _label_contours(ax: Any, contours: Any, shares: Array, diagonal: Array) -> None:
    """Label the thin lines where they cross the diagonal, but not where a thick one passes."""
    paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
    levels = [level for level in contours.levels if level]  # zero is the estimate's own line
    crossings = (shares[np.abs(diagonal - level).argmin()] for level in levels)
    places = [(x, x) for x in crossings if 0.1 < x / shares[-1] < 0.95]  # clear of the corners
    if not places:
        return
    words = partial(written, digits=3, commas=True)
    for text in list(ax.clabel(contours, levels, fontsize="small", fmt=words, manual=places)):
        box = text.get_window_extent().padded(3)
        if any(path.intersects_bbox(box, filled=False) for path in paths):
            text.set_visible(False)


def _mark_benchmarks(ax: Any, table: pd.DataFrame, groups: int) -> dict[str, Any]:
    """Give each benchmark a shape, and each subgroup its colour. Return the legend's entries."""
    points = table[["r2_treatment", "r2_outcome"]].to_numpy().reshape(-1, groups, 2)
    legend = {}
    for j, name in enumerate(table["benchmark"].iloc[::groups]):
        marker = _MARKERS[j] if j < len(_MARKERS) else f"${j + 1}$"
        for k, point in enumerate(points[j]):
            ax.plot(*point, marker=marker, ls="", color=colour(k), clip_on=False)
        ink = colour(0) if groups == 1 else GREY
        legend[f"As strong as {name}"] = ax.scatter([], [], marker=marker, color=ink)
    return legend
