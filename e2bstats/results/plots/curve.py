"""The response curve, alone or beside others on the same axes."""

import re
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.errors import E2BError
from e2bstats.estimands.curves import curve_table, unadjusted_curve
from e2bstats.estimands.doses import default_doses, dose_label, observed_doses
from e2bstats.estimands.effects import contrast_table, on_scale
from e2bstats.fitting.fit import Fit
from e2bstats.results.headline import curve_label, curve_word
from e2bstats.results.plots.style import COLOURS, GREY, colour, entry, finish, label_text, log_axis

_CURVE = "e2bstats curve"  # marks our artists, so that a later call can count them
_DOSES = "e2bstats doses"
_MEANINGS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_FOOT = 0.12  # the histogram's share of the axes' height


@dataclass(frozen=True)
class CurveStyle:
    """`Results.plot_curve`'s options."""

    simultaneous: bool = False
    doses: Array | None = None
    reference: Array | None = None
    scale: str = "difference"
    label: str | None = None
    color: Any = None
    unadjusted: bool | None = None


def logged(fit: Fit) -> bool:
    """Tell whether the curve sees its dose only through a logarithm."""
    curve = fit.design.curve
    pattern = re.compile(rf"\blog(2|10)?\({re.escape(curve.name)}[,)]")
    terms = (name for name in curve.names if name != "Intercept")
    return not curve.levels and all(map(pattern.search, terms))


def plotted_doses(fit: Fit) -> Array:
    """Return every level, or doses that are evenly spaced on the plot's axis."""
    doses = default_doses(fit)
    return np.geomspace(doses[0], doses[-1], len(doses)) if logged(fit) else doses


def plot_curve(fit: Fit, ax: Any, style: CurveStyle | None = None) -> Any:
    """Draw the curve, its band, the unadjusted curve and where the doses and the weight lie."""
    style, levels = style or CurveStyle(), fit.treatment.levels
    if style.reference is None and (reference := fit.kind.against) is not None:
        style = replace(style, reference=reference, scale="ratio")
    doses = plotted_doses(fit) if style.doses is None else np.unique(style.doses)
    if style.color is not None and len(fit.groups) > 1:
        raise E2BError("Each subgroup needs its own colour, so leave color out.")
    table, naive = _values(fit, doses, style)
    earlier = sum(line.get_gid() == _CURVE for line in ax.lines)
    _check_alike(fit, ax, style, first=not earlier)
    compared = not earlier and fit.method.adjusts
    legend = {}
    for k, name in enumerate(_names(fit, ax, style)):
        part = table.iloc[k * len(doses) : (k + 1) * len(doses)]
        own = colour(earlier + k) if style.color is None else style.color
        at = doses + (_dodge(earlier, k, len(fit.groups)) if levels else 0)
        legend[name] = _draw(ax, at, part, own, bool(levels))
        if compared if style.unadjusted is None else style.unadjusted:
            faint = own if earlier or len(fit.groups) > 1 else GREY
            marks = (at + 0.04, naive[k], "x") if levels else (at, naive[k], "--")
            (line,) = ax.plot(*marks, color=faint, lw=1.2)
            legend |= {} if k else {"Unadjusted": line}
        if "ensemble_mean" in part:
            tint = own if len(fit.groups) > 1 else COLOURS[1]
            bars = {"fmt": ".", "ms": 3, "elinewidth": 0.7, "color": tint}
            spread = ax.errorbar(at, part["ensemble_mean"], part["ensemble_sd"], **bars)
            legend["Ensemble mean ± SD"] = spread
    ratio = style.reference is not None and style.scale != "difference"
    if style.reference is not None:
        ax.axhline(float(ratio), color=GREY, lw=0.8, ls=":")
    if levels:
        counts = np.bincount(observed_doses(fit).astype(int))
        ticks = [f"{label_text(level, 16)}\nn = {n:,}" for level, n in zip(levels, counts)]
        ax.set_xticks(range(len(levels)), ticks)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    elif logged(fit):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    if not levels and not any(patch.get_gid() == _DOSES for patch in ax.patches):
        legend |= _histograms(fit, ax, doses)
    finish(ax, fit.design.curve.name, _ylabel(fit, style), legend)
    _make_room(ax, ratio, bool(levels))
    return ax


def _check_alike(fit: Fit, ax: Any, style: CurveStyle, first: bool) -> None:
    """Refuse a curve that the labels of earlier ones on these axes would misdescribe."""
    against = None if style.reference is None else (style.scale, float(style.reference[0]))
    meaning = fit.treatment.levels, against
    if first:
        _MEANINGS[ax] = meaning
    if _MEANINGS.get(ax, meaning) != meaning:
        raise E2BError(
            "Curves on one axes need the same levels in the same order, and the same reference "
            "and scale. Draw this one on its own axes."
        )


def _values(fit: Fit, doses: Array, style: CurveStyle) -> tuple[pd.DataFrame, Array]:
    """Return the table to draw, and the same estimates (groups, doses) without weights."""
    if style.reference is None:
        return curve_table(fit, doses, False, style.simultaneous, 0.05), unadjusted_curve(
            fit, doses
        )
    table = contrast_table(fit, doses, style.reference, 0.05, style.scale, style.simultaneous)
    naive = unadjusted_curve(fit, np.r_[style.reference, doses])
    naive = on_scale(style.scale, naive)[0]
    naive = naive[:, 1:] - naive[:, :1]
    return table, naive if style.scale == "difference" else np.exp(naive)


def _names(fit: Fit, ax: Any, style: CurveStyle) -> list[str]:
    """Name each subgroup's curve, as briefly as keeps it apart from those already drawn."""
    band = "95% simultaneous band" if style.simultaneous else "95% interval"
    if style.label is not None:
        return [", ".join(filter(None, (str(style.label), label))) for label in fit.labels]
    taken = {line.get_label() for line in ax.lines}
    method = fit.method.short
    terms = fit.design.formula.partition("~")[2].partition("|")[0].strip()
    terms = terms.replace(fit.design.curve.name, "dose") if len(terms) > 20 else terms
    stems = [method, f"{method}: {terms}", *(f"{method} ({k})" for k in range(2, len(taken) + 3))]
    choices = ([", ".join(filter(None, (s, g, band))) for g in fit.labels] for s in stems)
    return next(names for names in choices if taken.isdisjoint(map(entry, names)))


def _dodge(earlier: int, k: int, groups: int) -> float:
    """Shift points that share a level, so that their intervals do not hide each other."""
    return 0.4 * (k + 0.5) / groups - 0.2 + (0.11 * earlier / groups**2) % 0.45


def _draw(ax: Any, at: Array, part: pd.DataFrame, own: Any, discrete: bool) -> Any:
    if discrete:
        ax.vlines(at, part["lower"], part["upper"], color=own)
    else:
        ax.fill_between(at, part["lower"], part["upper"], color=own, alpha=0.18, lw=0)
    return ax.plot(at, part["estimate"], "o" if discrete else "-", color=own, lw=2, gid=_CURVE)[0]


def _ylabel(fit: Fit, style: CurveStyle) -> str:
    word, outcome = curve_word(fit), fit.design.outcome
    if style.reference is None:
        return curve_label(fit)
    kind = f"{word.removesuffix(' ratio')} {style.scale}"
    kind = "Odds ratio" if style.scale == "odds_ratio" else kind
    return f"{kind} of {outcome}, against {dose_label(fit, style.reference[0])}"


def _histograms(fit: Fit, ax: Any, doses: Array) -> dict[str, Any]:
    """Draw the rows and their weight along the foot of the axes."""
    from matplotlib.patches import StepPatch

    if len(doses) < 2:
        return {}
    edges = (np.geomspace if logged(fit) else np.linspace)(doses[0], doses[-1], 31)
    seen = np.concatenate([group.sample.dose for group in fit.groups])
    weights = np.concatenate([group.weighting.weights for group in fit.groups])
    rows, mass = (np.histogram(seen, edges, weights=w)[0] for w in (None, weights))
    unit = _FOOT / max(rows.max(), mass.max(), 1)
    shared = {"transform": ax.get_xaxis_transform(), "gid": _DOSES}
    patches = {
        "Rows at each dose": StepPatch(unit * rows, edges, fc="#CCCCCC", lw=0, **shared),
        "Their weight": StepPatch(unit * mass, edges, fill=False, ec="#333333", lw=0.8, **shared),
    }
    for patch in patches.values():
        ax.add_artist(patch)  # unlike add_patch, this leaves the limits to the curves
    return patches


def _make_room(ax: Any, ratio: bool, discrete: bool) -> None:
    """Fit all curves between the histogram and the legend."""
    limits = ax.dataLim.intervaly
    low, high = np.log(np.maximum(limits, ax.dataLim.minposy)) if ratio else limits
    span = high - low or 1.0
    above = 0.07 * len(ax.get_legend_handles_labels()[0]) if discrete else 0.15
    limits = np.array([low - (0.06 if discrete else 2 * _FOOT) * span, high + above * span])
    if ratio:
        ax.set_yscale("log")
    ax.set_ylim(np.exp(limits) if ratio else limits)
    if ratio:
        log_axis(ax.yaxis)
