"""What a marginal structural model says of fixed histories of doses, by each period."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.curve.running import RunningCurve
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError, check_choice, shown
from e2bstats.estimands.curves import CurveTest
from e2bstats.estimands.delta import estimated, wald
from e2bstats.estimands.effects import NO_RISK, check_scale, from_scale, on_scale
from e2bstats.estimands.histories import Histories, running
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.variance.influence import Influence, covariance

# Distinct values of the modifiers over which a mean is taken. Of more, each stands for its
# neighbours in order, which changes it by far less than its standard error.
_MOST_PROFILES = 1000


def _profiles(curve: RunningCurve, sample: Sample) -> tuple[list[Array], Array]:
    """Return some values (D, 1 or T) of each modifier, and which (N) stands for each unit."""
    recorded = {column.name: column.values for column in sample.units.measured.recorded}
    values = [recorded[coding.name][:, -curve.periods :] for coding in curve.inputs[1:]]
    at_entry = np.column_stack([np.zeros(sample.n), *(column[:, 0] for column in values)])
    _, first, profile = np.unique(at_entry, True, True, axis=0)
    if len(first) > _MOST_PROFILES:
        middles = (2 * np.arange(_MOST_PROFILES) + 1) * len(first) // (2 * _MOST_PROFILES)
        profile = profile * _MOST_PROFILES // len(first)
        first = first[middles]
    longest = np.full(len(first), sample.units.measured.seen.argmax())  # the time is all units'
    return [
        column[first if column.shape[1] == 1 else longest] for column in values
    ], profile.ravel()


def _by_profile(
    family: Family, slopes: Array, intercepts: Array, columns: Array, last: int, survival: bool
) -> tuple[Array, Array]:
    """Return the mean or risk (D) in period `last`, and its derivative (causes, D, T) in each η.

    With the hazards h of the event and g of a competing one, the risk is R = Σₜ Sₜ₋₁ hₜ, where
    Sₜ = Π (1 − h)(1 − g). So

        ∂R/∂hₜ = Sₜ₋₁ − (R − Rₜ) / (1 − hₜ),    ∂R/∂gₜ = −(R − Rₜ) / (1 − gₜ).
    """
    eta = np.einsum("dtq,cq->cdt", columns, slopes) + intercepts[:, None]
    means = family.mean(eta.ravel()).reshape(eta.shape)
    by_eta = family.slope(eta.ravel()).reshape(eta.shape)
    periods = np.arange(eta.shape[2])
    if not survival:
        return means[0, :, last], by_eta * (periods == last)
    free = np.cumprod(np.prod(1 - means, axis=0), axis=1)
    began = np.hstack([np.ones((len(free), 1)), free[:, :-1]]) * (periods <= last)
    risks = np.cumsum(began * means[0], axis=1)
    by_hazard = (risks - risks[:, -1:]) / np.maximum(1 - means, 1e-300)
    by_hazard[0] += began
    return risks[:, -1], by_hazard * by_eta


def _of_group(
    fit: Fit, sample: Sample, theta: Array, histories: Histories, periods: Array
) -> tuple[Array, Array, Array]:
    """Return the values (m · times), their gradient, and a root of the averaging's covariance."""
    curve = running(fit)
    slopes, intercepts = curve.split(theta)
    profiles, profile = _profiles(curve, sample)
    shares = np.bincount(profile, sample.s) / sample.s.sum()
    values = []
    gradients = []
    for doses, fixed in zip(histories.doses, histories.modifiers):
        modifiers = [v if np.isnan(f) else np.full(v.shape, f) for v, f in zip(profiles, fixed)]
        columns = curve.by_period([np.tile(doses, (len(shares), 1)), *modifiers])
        for last in periods:
            survival = sample.followup is not None
            found, by_eta = _by_profile(
                fit.regression.family, slopes, intercepts, columns, last, survival
            )
            by_slopes = np.einsum("d,cdt,dtq->cq", shares, by_eta, columns)
            gradients.append(np.hstack([by_slopes, shares @ by_eta]).ravel())
            values.append(found)
    means = np.array(values) @ shares
    root = np.zeros((len(means), 0))
    if len(shares) > 1:
        deviations = (np.transpose(values) - means)[profile] * sample.s[:, None] / sample.s.sum()
        sizes, vectors = np.linalg.eigh(covariance([(sample, Influence(deviations))]))
        root = vectors * np.sqrt(np.maximum(sizes, 0))
    return means, np.array(gradients), root


def _on_scale(histories: Histories, periods: Array, scale: str, fit: Fit) -> tuple[Array, Array]:
    """Return each subgroup's, history's and period's value `on_scale`, and its gradient.

    The scale "logit" takes risks of 0 and 1 too, and gives them no error.
    """
    thetas = np.split(fit.estimate.theta, len(fit.groups))
    found = (_of_group(fit, g.sample, t, histories, periods) for g, t in zip(fit.groups, thetas))
    by_group, gradients, roots = zip(*found)
    means = np.concatenate(by_group)
    bad = (means < NO_RISK) | ((means > 1 - NO_RISK) & (scale != "ratio"))
    if scale == "logit":
        values, stretch = on_scale("odds_ratio", means.clip(1e-300, 1 - 1e-16))
        stretch[bad] = 0
    elif scale != "difference" and bad.any():
        raise E2BError(
            f"The {fit.kind.word.lower()} is {written(round(means[bad][0], 9), 3)} at some of "
            f"these doses and times, so it has no {scale.replace('_', ' ')}. Use "
            "scale='difference'."
        )
    else:
        values, stretch = on_scale(scale, means)
    return values, stretch[:, None] * np.hstack([block_diag(*gradients), block_diag(*roots)])


def _keyed(fit: Fit, table: pd.DataFrame, periods: Array, **sides: Histories) -> pd.DataFrame:
    """Put the subgroup, doses, modifiers and time before rows that are stacked in that order."""
    keys = {name: side.labels(fit) for name, side in sides.items()}
    first, *_ = sides.values()
    for j, coding in enumerate(running(fit).inputs[1:]):
        by_side = {
            f"{coding.name}_{name[-1]}": side.modifiers[:, j] for name, side in sides.items()
        }
        if all(np.array_equal(v, first.modifiers[:, j], equal_nan=True) for v in by_side.values()):
            by_side = {coding.name: first.modifiers[:, j]}
        keys |= {k: list(coding.values_of(v)) for k, v in by_side.items() if not np.isnan(v).all()}
    group, history, period = np.indices((len(fit.groups), len(first.doses), len(periods)))
    ends = fit.design.outcome_times
    columns = {"group": [fit.design.groups[k] for k in group.flat]} if fit.design.groups else {}
    columns |= {name: [values[k] for k in history.flat] for name, values in keys.items()}
    columns["time"] = [ends[periods[k]] for k in period.flat]  # a modifier of this name gives way
    return pd.concat([pd.DataFrame(columns), table], axis=1)


def sustained_table(
    fit: Fit, histories: Histories, periods: Array, alpha: float, simultaneous: bool = False
) -> pd.DataFrame:
    """Return the mean or risk under each history. A risk's limits are built on the logit scale."""
    bounded = fit.regression.family.name == "Binomial"
    measure = partial(_on_scale, histories, periods, "logit" if bounded else "difference")
    table = estimated(fit, measure).table(alpha, simultaneous).drop(columns=["statistic", "pvalue"])
    if bounded:
        logits = ["estimate", "lower", "upper"]
        table[logits] = (1 / (1 + np.exp(-table[logits]))).round(14)
        table["se"] *= table["estimate"] * (1 - table["estimate"])
    return _keyed(fit, table, periods, dose=histories)


def sustained_contrasts(
    fit: Fit,
    pair: tuple[Histories, Histories],
    periods: Array,
    alpha: float,
    scale: str,
    versus: Any = None,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Compare pairs of histories; with `versus`, less the same in a subgroup or at modifiers."""
    check_scale(fit, scale)
    group, elsewhere = _versus(fit, versus, pair)
    sides = [*pair, *elsewhere]
    joined = Histories(
        *(np.concatenate([getattr(s, k) for s in sides]) for k in ("doses", "modifiers", "plain"))
    )

    def differences(array: Array) -> Array:
        by_side = array.reshape(len(fit.groups), len(sides), -1, *array.shape[1:])
        found = by_side[:, 0] - by_side[:, 1]
        if elsewhere:
            there = by_side[:, 2] - by_side[:, 3]
            found = found - (there if group is None else there[group])
        return found.reshape(-1, *array.shape[1:])

    def measure(copy: Fit) -> tuple[Array, Array]:
        values, gradient = _on_scale(joined, periods, scale, copy)
        return differences(values), differences(gradient)

    table = from_scale(scale, estimated(fit, measure).table(alpha, simultaneous))
    table = _keyed(fit, table, periods, a1=pair[0], a0=pair[1])
    if versus is None:
        return table
    table.insert(list(table).index("estimate"), "versus", [versus] * len(table))
    if group is None or (isinstance(versus, Mapping) and len(versus) > 1):
        return table
    return table[table["group"] != fit.design.groups[group]].reset_index(drop=True)  # not itself


def _versus(
    fit: Fit, versus: Any, pair: tuple[Histories, Histories]
) -> tuple[int | None, list[Histories]]:
    """Return the subgroup that `versus` names, and the pair at the modifiers that it gives."""
    if versus is None:
        return None, []
    by = fit.design.argument_names.get("by")
    given = dict(versus) if isinstance(versus, Mapping) else {by: versus}
    names = [coding.name for coding in running(fit).inputs[1:]]
    group = find_level(fit.design.groups, given[by]) if by and by in given else None
    if not given or set(given) - {*names, *([by] if group is not None else [])}:
        raise E2BError(
            "versus must be a level of by, or a dict of the curve's modifiers such as {'age': 40}; "
            f"not {shown(versus)}."
        )
    dose = fit.treatment.each[0].values(pair[0].doses[0, -1:])
    fixed = Histories.of(
        fit, {fit.design.curve.name: dose} | {k: given[k] for k in names if k in given}
    ).modifiers[0]
    return group, [
        replace(s, modifiers=np.where(np.isnan(fixed), s.modifiers, fixed)) for s in pair
    ]


def structural_test(fit: Fit, hypothesis: str) -> CurveTest:
    """Test that the dose's terms are zero, or the same in all subgroups and at all modifiers."""
    check_choice("With an outcome in every period, hypothesis", hypothesis, ("flat", "parallel"))

    def restricted(copy: Fit) -> tuple[Array, Array]:
        curve = running(copy)
        count = len(copy.groups)
        rows = np.kron(np.eye(count), curve.to_params[curve.with_dose])
        if hypothesis == "parallel":
            modified = np.kron(np.eye(count), curve.to_params[curve.modified])
            between = np.kron(
                np.diff(np.eye(count), axis=0), curve.to_params[curve.with_dose & ~curve.modified]
            )
            rows = np.vstack([modified, between])
        if not len(rows):
            raise E2BError("'parallel' compares subgroups or modifiers, and this fit has neither.")
        return rows @ copy.estimate.theta, rows @ copy.estimate.covariance @ rows.T

    link = fit.regression.family.link_name.lower()
    scales = {"identity": "difference", "log": "ratio", "logit": "odds_ratio"}
    return CurveTest(hypothesis, *wald(fit, restricted), scales.get(link, link))
