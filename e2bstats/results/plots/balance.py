"""Balance: the love plot, and one confounder's distribution."""

from functools import partial
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.variables import Variable, mentions, variables
from e2bstats.errors import E2BError, listing, shown
from e2bstats.fitting.fit import Fit
from e2bstats.results.balance.imbalance import (
    IMBALANCED,
    imbalance,
    measure_in_words,
    quick_leftover,
    worst_copy,
)
from e2bstats.results.balance.table_one import dose_groups
from e2bstats.results.plots.style import COLOURS, GREY, colour, finish, label_text

_LOVE_ROWS = 30  # as many labels as stay legible
_FAINT = "#E5E5E5"
_LEFT = {  # a label, marker and colour for each kind of imbalance that is left
    "curve": ("Curve terms", "^", COLOURS[3]),
    "square": ("Its square", "s", COLOURS[2]),
    "product": ("Its products", "x", COLOURS[4]),
}
# The two panels' shares of the axes' width.
_MAIN = 0.72
_KS = 0.22


def plot_balance(fit: Fit, ax: Any) -> Any:
    """Draw a love plot, of the worst confounders if there are many."""
    fit = fit.within
    titles = []
    if fit.copies and fit.groups[0].sample.scaling.names:
        titles.append(f"The least balanced of {len(fit.copies)} imputations")
        fit = worst_copy(fit).within
    views = [(member, k) for member in fit.members for k in range(len(fit.groups))]
    names = []
    for member, k in views:
        labels = fit.labels[k], member.treatment.name if fit.treatment.members else ""
        columns = member.groups[k].sample.scaling.level_names()
        names += [": ".join(filter(None, (*labels, name))) for name in columns]
    groups = [member.groups[k] for member, k in views]
    if not names:
        raise E2BError("This fit has no confounders, so there is no balance to plot.")
    before = np.abs(np.concatenate([imbalance(g.sample, g.sample.s) for g in groups]))
    after = np.abs(np.concatenate([imbalance(g.sample, g.weighting.weights) for g in groups]))
    leftovers = [quick_leftover(member, k) for member, k in views]
    left = {
        kind: np.hstack([by_kind.get(kind, 0 * by_kind["ks"]) for by_kind in leftovers])
        for kind in (*_LEFT, "ks")
    }
    worst = np.max([after, *(values[1] for values in left.values())], axis=0)
    rows = np.argsort(np.maximum(before, 3 * worst), kind="stable")[-_LOVE_ROWS:]
    rows = rows[np.argsort(before[rows])]
    at = np.arange(len(rows))
    reach = np.max([before, after, *(left[kind][1] for kind in _LEFT)], axis=0)
    ax.hlines(at, 0, reach[rows], color=_FAINT, zorder=1)
    legend = _before_and_after(ax, before[rows], after[rows])
    for kind, (label, marker, ink) in _LEFT.items():
        if left[kind].any():
            last = left[kind][1, rows]
            legend[f"{label}, after"] = ax.scatter(last, at, marker=marker, s=18, color=ink)
    legend[f"Usual limit, {IMBALANCED}"] = ax.axvline(IMBALANCED, color=GREY, ls=":", lw=1)
    font = "small" if len(rows) <= 20 else "x-small"
    ax.set_yticks(at, [label_text(names[j], 36, 1) for j in rows], fontsize=font)
    if len(names) > len(rows):
        titles.append(f"The worst {len(rows)} of {len(names):,} columns")
    if titles:
        ax.set_title(". ".join(titles), fontsize="medium")
    _narrow(ax, 1.05 * max(reach.max(), IMBALANCED))
    _ks_panel(ax, *left["ks"][:, rows])
    finish(ax, "", "", legend)
    ax.set_xlabel(label_text(f"Absolute {measure_in_words(fit)}", 44, 3), x=_MAIN / 2)
    return ax


def _before_and_after(ax: Any, before: Array, after: Array) -> dict[str, Any]:
    at = np.arange(len(before))
    return {
        "Before weighting": ax.scatter(before, at, marker="o", fc="none", ec=COLOURS[1]),
        "After weighting": ax.scatter(after, at, marker="D", s=22, color=COLOURS[0]),
    }


def _narrow(ax: Any, largest: float) -> None:
    """Keep the horizontal axis, from 0 to `largest`, to the left part of the axes."""
    from matplotlib.ticker import MaxNLocator

    left = -0.04 * largest
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, largest))
    ax.set_xticks(ticks[ticks <= largest])
    ax.set_xlim(left, left + (largest - left) / _MAIN)
    ax.spines["bottom"].set_bounds(left, largest)


def _ks_panel(ax: Any, before: Array, after: Array) -> None:
    """Give KS distances their own axis, inside `ax` so that they take no room from others."""
    panel = ax.inset_axes([1 - _KS, 0, _KS, 1], sharey=ax, facecolor="none")
    reach = np.maximum(before, after)
    panel.hlines(np.arange(len(reach)), 0, reach, color=_FAINT, zorder=1)
    _before_and_after(panel, before, after)
    panel.axvline(IMBALANCED, color=GREY, ls=":", lw=1)
    largest = max(reach.max(), IMBALANCED)
    panel.set_xlim(-0.1 * largest, 1.1 * largest)
    panel.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
    panel.tick_params(left=False, labelleft=False)
    finish(panel, "KS distance", "", {})


def plot_distribution(fit: Fit, ax: Any, term: str) -> Any:
    """Draw a confounder's distribution in each level or quartile of the dose, raw and weighted."""
    legend: dict[str, Any] = {}
    bars: dict[str, dict[str, Array]] = {}
    for label, group in zip(fit.labels, fit.groups):
        sample = group.sample.as_measured()
        found = _named(fit, list(variables(sample)), term)
        for dose, members in dose_groups(sample).items():
            dose = dose if sample.treatment.members else f"{sample.treatment.name} {dose}"
            name = ", ".join(filter(None, (label, dose)))
            known = members & ~np.isnan(found[0].values) if found else members
            stages = np.array([sample.s[known], group.weighting.weights[known]])
            stages /= stages.sum(axis=1, keepdims=True)
            if found and found[0].indicator:
                bars[name] = {v.name: stages @ v.values[known] for v in found}
            elif found:
                legend[name] = _steps(ax, found[0].values[known], stages, colour(len(legend)))
    if bars:
        legend = _bars(ax, bars)
        return finish(ax, "", "Share of the group", legend)
    legend["Dotted: before weighting"] = ax.plot([], [], ":", color=GREY)[0]
    return finish(ax, term, "Share of the group at or below", legend)


def _named(fit: Fit, confounders: list[Variable], term: str) -> list[Variable]:
    """Return the variable of that name, or a factor's levels; none if constant in a subgroup."""
    mentioning = partial(mentions, name=str(term), sources=fit.groups[0].sample.units.sources)
    exact = [v for v in confounders if v.name == str(term).replace("[T.", "[")]
    levels = [v for v in confounders if v.indicator and v.name.endswith("]") and mentioning(v.name)]
    found = exact or [v for v in levels if "]:" not in v.name] or levels
    names = (name for group in fit.groups for name in group.sample.scaling.names)
    if not found and not (fit.design.groups and any(map(mentioning, names))):
        known = listing((variable.name for variable in confounders), 8) or "none"
        raise E2BError(f"{shown(term)} is not a confounder. This fit has {known}.")
    return found


def _steps(ax: Any, values: Array, stages: Array, ink: str) -> Any:
    distinct, position = np.unique(values, return_inverse=True)
    kept = np.unique(np.linspace(0, len(distinct) - 1, 1000).astype(int))
    for shares, dashes, width in zip(stages, ":-", (1.2, 1.8)):
        heights = np.bincount(position, shares).cumsum()[kept]
        (line,) = ax.step(distinct[kept], heights, where="post", color=ink, ls=dashes, lw=width)
    return line


def _bars(ax: Any, bars: dict[str, dict[str, Array]]) -> dict[str, Any]:
    levels = list(dict.fromkeys(level for shares in bars.values() for level in shares))
    if len(levels) > _LOVE_ROWS:
        ax.set_title(f"The commonest {_LOVE_ROWS} of {len(levels):,} levels", fontsize="medium")
        levels.sort(
            key=lambda level: -sum(shares[level][0] for shares in bars.values() if level in shares)
        )
        del levels[_LOVE_ROWS:]
    legend = {}
    width = 0.8 / len(bars)
    for k, (name, shares) in enumerate(bars.items()):
        at = np.arange(len(levels)) - 0.4 + (k + 0.5) * width
        raw, weighted = np.transpose([shares.get(level, np.zeros(2)) for level in levels])
        legend[name] = ax.bar(at, weighted, 0.9 * width, color=colour(k), alpha=0.8)
        (points,) = ax.plot(at, raw, "o", mfc="white", mec="black", ms=5)
    ax.set_xticks(range(len(levels)), [label_text(level, 18) for level in levels], fontsize="small")
    ax.tick_params(axis="x", labelrotation=90 * (len(levels) > 5))
    ax.set_ylim(0, ax.get_ylim()[1] * (1.1 + 0.07 * len(bars)))
    return legend | {"Before weighting": points}
