"""The weights, and how E2B learned them."""

from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, some_rows
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError
from e2bstats.fitting.fit import Fit, Group
from e2bstats.outcome.working import WorkingModels
from e2bstats.results.frames import dual_of, total_ess
from e2bstats.results.plots.curve import logged
from e2bstats.results.plots.style import GREY, colour, finish, label_text, log_axis
from e2bstats.weighting.propensity import modelled_densities
from e2bstats.weighting.weights import Learned

_MOST_POINTS = 5000  # dots to draw; more would only overlap, and slow the plot


def plot_weights(fit: Fit, ax: Any) -> Any:
    """Draw each weight against its dose. Large samples are thinned, keeping the largest weights."""
    fit = fit.members[0]
    levels = fit.treatment.levels
    legend: dict[str, Any] = {}
    for k, (label, group) in enumerate(zip(fit.labels, fit.groups)):
        w = group.weighting.weights
        dose = group.sample.dose
        largest = np.argpartition(-w, min(100, len(w) - 1))[:100]
        rows = np.union1d(np.arange(len(w))[some_rows(len(w), _MOST_POINTS)], largest)
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(rows)) if levels else 0
        points = ax.scatter(dose[rows] + jitter, w[rows], s=9, alpha=0.45, lw=0, color=colour(k))
        legend |= {label: points} if label else {}
    ax.axhline(1, color=GREY, ls=":", lw=1)
    if levels:
        ax.set_xticks(range(len(levels)), [label_text(level, 16) for level in levels])
    elif logged(fit):
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    ax.set_title(f"Effective sample size {total_ess(fit):,.0f} of {fit.nobs:,}", fontsize="medium")
    return finish(ax, fit.treatment.name, "Weight (mean 1)", legend)


def _trained(fit: Fit) -> list[Learned]:
    runs = [group.weighting.trained for group in fit.groups if group.weighting.trained is not None]
    if not runs:
        raise E2BError(f"Only e2b learns base weights, and this fit is from {fit.method.name}.")
    return runs


def _densities(fit: Fit, group: Group, trained: Learned) -> Array:
    """Return log p(a) and log p(a | x) (n, 2). Without a network, only this plot needs them."""
    if trained.log_densities is not None:
        return trained.log_densities
    models = WorkingModels(group.sample, fit.regression, seed=fit.seed)
    return modelled_densities(models)[np.argsort(models.order)]


def plot_base_weights(fit: Fit, ax: Any) -> Any:
    """Draw the learned log base weights over log p(a) and log p(a | x)."""
    densities = np.vstack(
        [_densities(fit, group, trained) for group, trained in zip(fit.groups, _trained(fit))]
    )
    log_base = np.concatenate([dual_of(group).log_base for group in fit.groups])
    levels = fit.treatment.levels
    rows = some_rows(len(log_base), _MOST_POINTS)
    x, y = densities.T
    if levels:  # log p(a) only tells the levels apart, and a rare one must keep its rows
        dose = np.concatenate([group.sample.dose for group in fit.groups])
        members = (np.flatnonzero(dose == k) for k in range(len(levels)))
        rows = np.sort(np.concatenate([m[some_rows(len(m), _MOST_POINTS // 2)] for m in members]))
        x = dose + np.random.default_rng(0).uniform(-0.3, 0.3, len(dose))
        ax.set_xticks(range(len(levels)), [label_text(level, 16) for level in levels])
    else:  # a few far-out rows would squash the rest, so the axes turn logarithmic there
        for set_scale, values in ((ax.set_xscale, x), (ax.set_yscale, y)):
            if values.min() < 3 * (least := min(np.quantile(values, 0.01), -3)):
                set_scale("symlog", linthresh=-least, linscale=3)
    # An ATT's target group keeps even weights, whatever its ℓ.
    free = np.concatenate([~g.sample.even for g in fit.groups])
    low, high = np.quantile(log_base[free], [0.02, 0.98])
    points = ax.scatter(x[rows], y[rows], c=log_base[rows], vmin=low, vmax=high, s=12, lw=0)
    points.set_cmap("viridis")
    for axis in (axis for axis in (ax.xaxis, ax.yaxis) if axis.get_scale() == "symlog"):
        axis.get_major_locator().set_params(subs=(1, 2, 5))
        axis.set_major_formatter(lambda value, _: written(value))
    ax.figure.colorbar(points, ax=ax, label="Learned log base weight", extend="both")
    name = fit.treatment.label
    return finish(ax, name if levels else f"log p({name})", f"log p({name} | confounders)", {})


def plot_training(fit: Fit, ax: Any) -> Any:
    """Draw the loss during training against entropy balancing's."""
    legend = {}
    for k, (label, trained) in enumerate(zip(fit.labels, _trained(fit))):
        run = trained.run
        name = label and f" in {label}"
        (legend[f"E2B{name}"],) = ax.plot(run.steps, run.losses, color=colour(k), lw=2)
        legend[f"EB{name}"] = ax.axhline(run.eb_loss, color=colour(k if label else 1), ls="--")
    ax.set_ylim(bottom=0)
    ax.xaxis.get_major_locator().set_params(integer=True)
    label = f"Mean squared error of the curve, on pseudo-outcomes like {fit.design.outcome}"
    return finish(ax, "Training step", label, legend)
