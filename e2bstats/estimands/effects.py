"""Effects in the outcome's units: contrasts between doses, and the average slope."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, check_choice, listing, shown
from e2bstats.estimands.averages import differences, predictor
from e2bstats.estimands.delta import estimated, exact_values
from e2bstats.estimands.doses import (
    as_points,
    dose_label,
    keyed,
    named_values,
)
from e2bstats.fitting.fit import Fit
from e2bstats.formula.levels import find_level
from e2bstats.regression.kinds import Mean

SCALES = ("difference", "ratio", "odds_ratio")
NO_RISK = 1e-12  # what rounding leaves of a risk before the first event
_LOGGED = re.compile(r"(np\.)?log(2|10)?\(.*\)")


def is_risk(fit: Fit) -> bool:
    """Tell whether the curve is a probability."""
    if not isinstance(fit.kind, Mean):
        return fit.kind.bounded
    binary = all(np.isin(np.nan_to_num(group.sample.y), (0, 1)).all() for group in fit.groups)
    return binary or fit.regression.family.name == "Binomial"


def is_risk_or_rate(fit: Fit) -> bool:
    """Tell whether a ratio is a usual way to state the effect."""
    return fit.regression.family.name in ("Poisson", "NegativeBinomial") or is_risk(fit)


def on_scale(scale: str, means: Array) -> tuple[Array, Array]:
    """Return the function of the means whose difference is the contrast, and its derivative."""
    if scale == "difference":
        return means, np.ones(len(means))
    if scale in ("ratio", "fraction"):
        return np.log(means), 1 / means
    return np.log(means / (1 - means)), 1 / (means * (1 - means))


def from_scale(scale: str, table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of differences `on_scale` into contrasts. A "fraction" is 1 less the ratio."""
    if scale == "difference":
        return table
    estimate, lower, upper = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    table = table.assign(estimate=estimate, se=table["se"] * estimate, lower=lower, upper=upper)
    if scale == "fraction":
        return table.assign(estimate=1 - estimate, lower=1 - upper, upper=1 - lower)
    return table


def _on_scale_at(fit: Fit, doses: Array, scale: str) -> tuple[Array, Array]:
    family = fit.regression.family
    eta, rows = predictor(doses, fit)
    means = family.mean(eta)
    if family.linear:  # a mean of 0 or 1 comes out only nearly so
        means = exact_values(means, rows, fit.estimate.theta)
        means = np.where(np.abs(means - 1) < 1e-12, 1, means)
    bad = (means <= 0) | ((means >= 1) & (scale == "odds_ratio"))
    if scale != "difference" and bad.any():
        at = dose_label(fit, doses[bad.argmax() % len(doses)])
        raise E2BError(
            f"The mean of {shown(fit.design.outcome)} at {at} is {written(means[bad][0], 3)}, so "
            f"it has no {scale.replace('_', ' ')}. Use scale='difference', or a family that keeps "
            "the curve in range, such as 'binomial' or 'poisson'."
        )
    values, stretch = on_scale(scale, means)
    return values, (stretch * family.slope(eta))[:, None] * rows


def contrast_measure(a1: Array, a0: Array, scale: str, fit: Fit) -> tuple[Array, Array]:
    """Return h(μ(a1)) - h(μ(a0)) and its gradient, where h is the identity, log or logit."""
    return differences(fit, *_on_scale_at(fit, np.concatenate([a1, a0]), scale))


def paired(fit: Fit, a1: Array, a0: Array) -> tuple[Array, Array]:
    """Give two lists of doses one length. A modifier that only one has holds for both."""
    if len(a1) != len(a0) and 1 not in (len(a1), len(a0)):
        raise E2BError("Give a1 and a0 the same number of doses, or one of them a single dose.")
    if a1.ndim == a0.ndim == 1:
        a1, a0 = np.broadcast_arrays(a1, a0)
        return a1, a0
    both = np.array(np.broadcast_arrays(as_points(fit, a1), as_points(fit, a0)))
    modifiers = both[:, :, len(fit.treatment.each) :]
    modifiers[:] = np.where(np.isnan(modifiers), modifiers[::-1], modifiers)
    return both[0], both[1]


@dataclass(frozen=True)
class Versus:
    """Where a contrast is compared: in the subgroup at position `group`, and at a `point`.

    That holds some modifiers, or treatments that the contrast leaves alone, and NaN for the other
    variables.
    """

    group: int | None
    point: Array
    label: object  # words, or the subgroup's level as it is

    @classmethod
    def of(cls, fit: Fit, versus: Any) -> "Versus":
        """Read `contrast`'s argument."""
        by = fit.design.argument_names.get("by")
        group = None
        given = dict(versus) if isinstance(versus, Mapping) else {by: versus}
        if by in given:
            if by is None:
                raise E2BError(
                    "versus names a level of by, and this fit has none. For a modifier, give a "
                    "dict such as versus={'age': 40}."
                )
            level = given.pop(by)
            if np.ndim(level) or (group := find_level(fit.design.groups, level)) is None:
                raise E2BError(
                    f"versus must be a level of {by} ({listing(fit.design.groups, 10)}), or a dict "
                    f"of modifiers; not {shown(level)}."
                )
        point = np.full(len(fit.variables), np.nan)
        for j, values in named_values(fit, given).items() if given or group is None else ():
            if len(values) != 1:
                raise E2BError(f"versus takes one value of {shown(fit.variables[j].name)}.")
            point[j] = values[0]
        label: object = dose_label(fit, point)
        if group is not None:
            level = fit.design.groups[group]
            label = f"{by} = {level}, {label}" if label else level
        return cls(group, point, label)

    def at(self, fit: Fit, doses: Array) -> Array:
        """Return the doses that are compared with."""
        if np.isnan(self.point).all():
            return doses
        return np.where(np.isnan(self.point), as_points(fit, doses), self.point)

    def measure(self, a1: Array, a0: Array, scale: str, fit: Fit) -> tuple[Array, Array]:
        """Return each contrast less the one that it is compared with."""
        others = [self.at(fit, doses) for doses in (a1, a0)]
        moves = ~np.isclose(as_points(fit, a1), as_points(fit, a0), 0, 0, True).all(axis=0)
        for j in np.flatnonzero(moves & ~np.isnan(self.point)):
            raise E2BError(
                f"versus holds {shown(fit.variables[j].name)} fixed, but the contrast changes it. "
                "Give it a modifier, or a treatment that is the same in a1 and a0."
            )
        if others[0].ndim > 1:
            a1 = as_points(fit, a1)
            a0 = as_points(fit, a0)
        both = contrast_measure(np.r_[a1, others[0]], np.r_[a0, others[1]], scale, fit)
        rows = np.arange(len(both[0])).reshape(len(fit.groups), 2, -1)
        if self.group is not None:
            rows[:, 1] = rows[self.group, 1]
        values, gradient = differences(fit, *(array[rows.ravel()] for array in both))
        if np.abs(gradient).max() < 1e-9 * np.abs(both[1]).max():
            raise E2BError(
                f"This contrast is the one at {self.label} by construction. Ask for it at another "
                "value, and cross the treatment with that variable, as in 'a * age'."
            )
        return values, gradient


def check_scale(fit: Fit, scale: str) -> None:
    """Refuse a scale on which this fit's means cannot be compared."""
    check_choice("scale", scale, SCALES)
    if scale != "ratio":
        fit.kind.check_means(
            "A Cox model compares doses only by their hazard ratio. For differences or odds, use "
            "survival(), or refit with horizon=."
        )
    if scale == "odds_ratio" and not is_risk(fit):
        raise E2BError(
            f"{shown(fit.design.outcome)} is not a risk, so it has no odds. Use scale='ratio'."
        )
    if scale == "ratio" and not fit.design.outcome_form and _LOGGED.fullmatch(fit.design.outcome):
        raise E2BError(
            f"A ratio of means of {shown(fit.design.outcome)} depends on the units. For a ratio of "
            "geometric means, undo the logarithm on the difference and its interval."
        )


def contrast_table(
    fit: Fit,
    a1: Array,
    a0: Array,
    alpha: float,
    scale: str,
    simultaneous: bool = False,
    versus: Versus | None = None,
) -> pd.DataFrame:
    """Compare the mean outcome between pairs of doses. Ratios are tested on the log scale."""
    check_scale(fit, scale)
    a1, a0 = paired(fit, a1, a0)
    measure = contrast_measure if versus is None else versus.measure
    table = from_scale(
        scale, estimated(fit, partial(measure, a1, a0, scale)).table(alpha, simultaneous)
    )
    if versus is None:
        return keyed(fit, table, a1=a1, a0=a0)
    table.insert(0, "versus", [versus.label] * len(table))
    table = keyed(fit, table, a1=a1, a0=a0)
    itself = np.repeat(np.arange(len(fit.groups)) == versus.group, len(a1))
    return table[~(itself & np.isnan(versus.point).all())].reset_index(drop=True)
