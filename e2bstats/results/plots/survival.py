"""Adjusted survival curves from a Cox fit."""

from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.estimands.doses import dose_label, usual_doses
from e2bstats.estimands.survival import followed_until, survival_table
from e2bstats.fitting.fit import Fit
from e2bstats.results.plots.style import colour, finish

_MOST_STEPS = 150


def plot_survival(fit: Fit, ax: Any, doses: Array | None = None) -> Any:
    """Draw a step curve and its pointwise band for each subgroup and dose."""
    doses, last = usual_doses(fit) if doses is None else doses, followed_until(fit)
    time, event = np.vstack([g.sample.followup for g in fit.groups]).T  # type: ignore[misc]
    times = np.unique(time[(event > 0) & (time < last)])
    if len(times) > _MOST_STEPS:
        times = np.linspace(times[0], times[-1], _MOST_STEPS)
    times = np.r_[0, times, last]
    table = survival_table(fit, times, doses, 0.05)
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(times), 3)
    names = [f"{fit.design.curve.name} = {dose_label(fit, dose)}" for dose in doses]
    names = [", ".join(filter(None, (label, name))) for label in fit.labels for name in names]
    legend = {}
    for name, (estimate, lower, upper) in zip(names, values.transpose(0, 2, 1)):
        own = colour(len(ax.lines))
        ax.fill_between(times, lower, upper, step="post", color=own, alpha=0.15, lw=0)
        (legend[name],) = ax.step(times, estimate, where="post", color=own, lw=1.8)
    ylabel = f"Share without {fit.design.outcome}, with 95% intervals"
    return finish(ax, fit.design.outcome_unit, ylabel, legend, loc="lower left")
