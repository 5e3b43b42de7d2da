"""The plots. Each draws on the axes that it is given."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from e2bstats.arrays import some_rows
from e2bstats.errors import E2BError
from e2bstats.inference.curves import curve_table, default_doses, observed_doses, unadjusted_curve
from e2bstats.inference.fit import Fit
from e2bstats.learning.task import Trained
from e2bstats.reporting.balance import imbalance, measure
from e2bstats.reporting.document import printable
from e2bstats.reporting.frames import dual_of, total_ess
from e2bstats.reporting.notes import IMBALANCED

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREY = "#666666"
_MOST_POINTS = 5000
_LOVE_ROWS = 30


def _plain(text: object, width: int = 60, lines: int = 2) -> str:
    """Fit a user's name into a label, where a dollar sign would start mathematics."""
    shown = printable(str(text))
    if len(shown) > width * lines:  # long names often differ only at the end
        shown = shown[: width * lines - 14] + "…" + shown[-12:]
    return "\n".join(textwrap.wrap(shown, width)).replace("$", r"\$")


def _colour(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def _finish(ax: Any, xlabel: str, ylabel: str, legend: dict[str, Any]) -> Any:
    ax.set(xlabel=_plain(xlabel), ylabel=_plain(ylabel, 48))
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        labels = [" " + _plain(name, 40, 1) for name in legend]  # a leading _ would hide one
        ax.legend(list(legend.values()), labels, frameon=False, fontsize="small")
    return ax


def plot_curve(fit: Fit, ax: Any, simultaneous: bool = False) -> Any:
    """Draw the curve, its band, the unadjusted curve and the doses' distribution."""
    doses, levels = default_doses(fit), fit.design.curve.levels
    table, legend = curve_table(fit, doses, False, simultaneous, 0.05), {}
    band = "95% simultaneous band" if simultaneous else "95% interval"
    for k, (label, naive) in enumerate(zip(fit.labels, unadjusted_curve(fit, doses))):
        part, colour = table.iloc[k * len(doses) : (k + 1) * len(doses)], _colour(k)
        name, faint = f"{label or fit.method.upper()}, {band}", colour if label else _GREY
        if levels:
            at = doses + 0.4 * (k + 0.5) / len(fit.groups) - 0.2
            ax.vlines(at, part["lower"], part["upper"], color=colour)
            (legend[name],) = ax.plot(at, part["estimate"], "o", color=colour)
            (unadjusted,) = ax.plot(at + 0.05, naive, "x", color=faint)
        else:
            at = doses
            ax.fill_between(at, part["lower"], part["upper"], color=colour, alpha=0.18, lw=0)
            (legend[name],) = ax.plot(at, part["estimate"], color=colour, lw=2)
            (unadjusted,) = ax.plot(at, naive, "--", color=faint, lw=1.2)
        if fit.ensemble is not None:
            style = {
                "fmt": ".",
                "ms": 3,
                "elinewidth": 0.7,
                "color": colour if label else _COLOURS[1],
            }
            spread = ax.errorbar(at, part["ensemble_mean"], part["ensemble_sd"], **style)
            legend["Ensemble mean ± SD"] = spread
    legend["Unadjusted"] = unadjusted
    if levels:
        counts = np.bincount(observed_doses(fit).astype(int))
        ticks = [f"{_plain(level, 16)}\nn = {n:,}" for level, n in zip(levels, counts)]
        ax.set_xticks(doses, ticks)
        ax.set_xlim(-0.6, len(levels) - 0.4)
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom, top + 0.08 * len(legend) * (top - bottom))  # room for the legend
    else:
        legend["Distribution of doses"] = _dose_histogram(fit, ax, doses[0], doses[-1])
    return _finish(ax, fit.design.curve.name, f"Mean {fit.design.outcome}", legend)


def _dose_histogram(fit: Fit, ax: Any, low: float, high: float) -> Any:
    """Draw the doses along the foot of the axes, and make room for them and the legend."""
    counts, edges = np.histogram(observed_doses(fit), 30, (low, high))
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 0.18 * (top - bottom), top + 0.1 * (top - bottom))
    heights = np.r_[counts, counts[-1]] * 0.12 / max(counts.max(), 1)
    style = {"color": "#BBBBBB", "lw": 0, "transform": ax.get_xaxis_transform()}
    return ax.fill_between(edges, heights, step="post", **style)


def plot_balance(fit: Fit, ax: Any) -> Any:
    """Draw a love plot, of the worst confounders if there are many."""
    names = [
        f"{label}: {name}" if label else name
        for label, group in zip(fit.labels, fit.groups)
        for name in group.sample.scaling.level_names()
    ]
    before = np.abs(np.concatenate([imbalance(g.sample, g.sample.s) for g in fit.groups]))
    after = np.abs(np.concatenate([imbalance(g.sample, g.weighting.weights) for g in fit.groups]))
    shown = np.lexsort((before, after.round(3)))[-_LOVE_ROWS:]
    shown, at = shown[np.argsort(before[shown])], np.arange(len(shown))
    ax.hlines(at, after[shown], before[shown], color="#DDDDDD", zorder=1)
    legend = {
        "Before weighting": ax.scatter(before[shown], at, marker="o", fc="none", ec=_COLOURS[1]),
        "After weighting": ax.scatter(after[shown], at, marker="D", s=22, color=_COLOURS[0]),
        f"Usual limit, {IMBALANCED}": ax.axvline(IMBALANCED, color=_GREY, ls=":", lw=1),
    }
    size = "small" if len(shown) <= 20 else "x-small"
    ax.set_yticks(at, [_plain(names[j], 36, 1) for j in shown], fontsize=size)
    if len(names) > len(shown):
        ax.set_title(f"The worst {len(shown)} of {len(names):,} columns", fontsize="medium")
    sample = fit.groups[0].sample
    link = "by" if sample.treatment.levels else "with"
    return _finish(ax, f"Absolute {measure(sample)} {link} {sample.treatment.label}", "", legend)


def plot_weights(fit: Fit, ax: Any) -> Any:
    """Draw each weight against its dose. Large samples are thinned, keeping the largest weights."""
    levels = fit.design.curve.levels
    legend: dict[str, Any] = {}
    for k, (label, group) in enumerate(zip(fit.labels, fit.groups)):
        w, dose = group.weighting.weights, group.sample.dose
        largest = np.argpartition(-w, min(100, len(w) - 1))[:100]
        rows = np.union1d(np.arange(len(w))[some_rows(len(w), _MOST_POINTS)], largest)
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(rows)) if levels else 0
        points = ax.scatter(dose[rows] + jitter, w[rows], s=9, alpha=0.45, lw=0, color=_colour(k))
        legend |= {label: points} if label else {}
    ax.axhline(1, color=_GREY, ls=":", lw=1)
    if levels:
        ax.set_xticks(range(len(levels)), [_plain(level, 16) for level in levels])
    ax.set_title(f"Effective sample size {total_ess(fit):,.0f} of {fit.nobs:,}", fontsize="medium")
    return _finish(ax, fit.design.curve.name, "Weight (mean 1)", legend)


def _trained(fit: Fit) -> list[Trained]:
    runs = [group.weighting.trained for group in fit.groups if group.weighting.trained is not None]
    if not runs:
        raise E2BError(f"Only e2b learns base weights, and this fit is from {fit.method}.")
    return runs


def plot_base_weights(fit: Fit, ax: Any) -> Any:
    """Draw the learned log base weights over log p(a) and log p(a | x)."""
    densities = np.vstack([trained.log_densities for trained in _trained(fit)])
    log_base = np.concatenate([dual_of(group).log_base for group in fit.groups])
    rows = some_rows(len(log_base), _MOST_POINTS)
    low, high = np.quantile(log_base, [0.02, 0.98])
    points = ax.scatter(*densities[rows].T, c=log_base[rows], vmin=low, vmax=high, s=12, lw=0)
    points.set_cmap("viridis")
    for set_limits, values in zip((ax.set_xlim, ax.set_ylim), densities.T):
        least, most = np.quantile(values, [0.01, 1])  # a few far-out rows would squash the rest
        margin = 0.05 * (most - least) or 0.5
        set_limits(least - margin, most + margin)
    ax.figure.colorbar(points, ax=ax, label="Learned log base weight", extend="both")
    name = fit.groups[0].sample.treatment.label
    return _finish(ax, f"log p({name})", f"log p({name} | confounders)", {})


def plot_training(fit: Fit, ax: Any) -> Any:
    """Draw the loss during training against entropy balancing's."""
    legend = {}
    for k, (label, trained) in enumerate(zip(fit.labels, _trained(fit))):
        run, name = trained.run, label and f" in {label}"
        (legend[f"E2B{name}"],) = ax.plot(run.steps, run.losses, color=_colour(k), lw=2)
        legend[f"EB{name}"] = ax.axhline(run.eb_loss, color=_colour(k if label else 1), ls="--")
    ax.set_ylim(bottom=0)
    label = f"Mean squared error of the curve, on pseudo-outcomes like {fit.design.outcome}"
    return _finish(ax, "Training step", label, legend)


def available_plots(fit: Fit) -> dict[str, Callable[[Fit, Any], Any]]:
    """Return the plots that apply to a fit, by name."""
    plots: dict[str, Callable[[Fit, Any], Any]] = {
        "curve": plot_curve,
        "balance": plot_balance,
        "weights": plot_weights,
    }
    if fit.method == "e2b":
        plots |= {"base_weights": plot_base_weights, "training": plot_training}
    return plots


def axes_or_new(ax: Any) -> Any:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
