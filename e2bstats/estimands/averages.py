"""The curve at points that leave some variables out: its mean over their values in the data.

Modifiers take the target population's values, and other treatments the sample's. That mean has a
sampling error of its own. It is taken as independent of θ's, as it is if the curve is right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats.design.curve.modifiers import Side
from e2bstats.design.sample.sample import Sample
from e2bstats.estimands.doses import as_points, for_each_group, reference_doses, rows_at
from e2bstats.fitting.fit import Fit, Group
from e2bstats.variance.influence import Influence, covariance
from e2bstats.variance.stages import complete, estimated_stages

# Complete points (N, variables) -> some values (N, v), and anything else (N, g) to average
Quantity = Callable[[Array], tuple[Array, Array]]
_POINTS_AT_ONCE = 50_000  # only bounds the memory
# Share of the rows without a value, as at a kink, that a mean may leave out. A judgement: a few
# such rows should not void the mean, but many would change its population.
AT_KINKS = 0.01


@dataclass(frozen=True)
class _Background:
    """The distinct `values` (J, variables) to average over, and their `shares` (J).

    They stand for N rows or pairs, with the `codes` (N) among them and a `mass` (N) each. The rows
    are the first of the `total` units, unless they are `pairs`.
    """

    values: Array
    shares: Array
    codes: Array
    mass: Array
    total: int
    pairs: list[Side]

    @classmethod
    def of(cls, sample: Sample, left_out: Array) -> "_Background":
        count = len(sample.treatment.each)
        values = sample.units.points
        total = len(values)
        mass = sample.target_weights
        pairs = []
        if not left_out[count:].any():
            values = sample.points
            mass = sample.s
        elif left_out[:count].any() and np.isnan(values).any():  # the target's doses are unknown
            pairs = sample.pairs()
            values = np.hstack([values[pairs[0].rows, :count], values[pairs[1].rows, count:]])
            mass = np.ones(len(values))
        rows = np.flatnonzero(mass)
        codes = np.zeros(len(values), int)
        for column in values[rows].T[left_out]:
            codes[rows] = pd.factorize(codes[rows] * len(values) + pd.factorize(column)[0])[0]
            if codes.max() == len(rows) - 1:  # all differ already
                break
        mass = mass / mass.sum()
        first = rows[np.unique(codes[rows], return_index=True)[1]]
        return cls(values[first], np.bincount(codes, mass), codes, mass, total, pairs)

    def influence(self, centred: Array) -> Array:
        """Return the rows' influence (total, v) on the means of some `centred` values (J, v)."""
        by_row = centred[self.codes] * self.mass[:, None]
        out = np.zeros((self.total, centred.shape[1]))
        for totals in [side.totals(by_row) for side in self.pairs] or [by_row]:
            out[: len(totals)] += totals
        return out


def group_average(
    sample: Sample, points: Array, quantity: Quantity
) -> tuple[Array, Array, Influence]:
    """Average a quantity at m points. Also return the influence values (n, m·v) of its values."""
    gaps = np.isnan(points)
    total = len(sample.units)
    # By the point's position. A complete point is no average, and has no influence values.
    means: dict[int, Array] = {}
    other_means: dict[int, Array] = {}
    influences: dict[int, Array] = {}
    for left_out in np.unique(gaps, axis=0):
        at = np.flatnonzero((gaps == left_out).all(axis=1))
        if not left_out.any():
            values, others = quantity(points[at])
            means.update(zip(at, values))
            other_means.update(zip(at, others))
            continue
        background = _Background.of(sample, left_out)
        count = len(background.values)
        batches = min(len(at), len(at) * count // _POINTS_AT_ONCE + 1)
        for batch in np.array_split(at, batches):
            filled = np.where(left_out, background.values, points[batch, None])
            batch_values, batch_others = quantity(filled.reshape(-1, len(left_out)))
            batch_values = batch_values.reshape(len(batch), count, -1)
            batch_others = batch_others.reshape(len(batch), count, -1)
            for k, values, others in zip(batch, batch_values, batch_others):
                known = ~np.isnan(values).any(axis=1)
                mass = background.shares @ known
                shares = background.shares[known] / (mass if mass > 1 - AT_KINKS else np.nan)
                mean = np.dot(shares, values[known]) if mass else np.full(values.shape[1], np.nan)
                means[k] = mean
                other_means[k] = shares @ others[known]
                influences[k] = background.influence(np.nan_to_num(values - mean))
    positions = range(len(points))
    width = len(means[0])
    influence = np.broadcast_to(0.0, (total, len(points) * width))
    if gaps.any():
        zeros = np.broadcast_to(0.0, (total, width))
        influence = np.hstack([influences.get(k, zeros) for k in positions])
    error = complete(Influence(influence, by_tilt=influence), estimated_stages(sample))
    return (
        np.array([means[k] for k in positions]),
        np.array([other_means[k] for k in positions]),
        error,
    )


def average_over(
    fit: Fit, points: Array, measure: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Average ``measure(θ, points)``, a value and its gradient, in each subgroup."""
    values = []
    gradients = []
    subgroups = []
    for group, theta in zip(fit.groups, np.split(fit.estimate.theta, len(fit.groups))):

        def quantity(filled: Array, theta: Array = theta) -> tuple[Array, Array]:
            value, gradient = measure(theta, filled)
            return value[:, None], gradient

        value, gradient, influence = group_average(group.sample, points, quantity)
        values.append(value[:, 0])
        gradients.append(gradient)
        subgroups.append((group.sample, influence))
    gradient = block_diag(*gradients)
    if np.isnan(points).any():
        sizes, vectors = np.linalg.eigh(covariance(subgroups))
        kept = sizes > 1e-14 * sizes[-1]
        gradient = np.hstack([gradient, vectors[:, kept] * np.sqrt(sizes[kept])])
    return np.concatenate(values), gradient


def predictor(doses: Array, fit: Fit) -> tuple[Array, Array]:
    """Return the linear predictor in each subgroup, as a `Measure`.

    Means are averaged on the outcome's scale, and hazard ratios on the log scale.
    """
    family = fit.regression.family
    if not fit.design.curve.joint:
        rows = for_each_group(fit, rows_at(fit, doses))
        return rows @ fit.estimate.theta, rows
    points = as_points(fit, doses)
    linked = np.isnan(points).any() and not (family.linear or fit.kind.cox)

    def measure(theta: Array, filled: Array) -> tuple[Array, Array]:
        rows = rows_at(fit, filled)
        eta = rows @ theta
        return (family.mean(eta), family.slope(eta)[:, None] * rows) if linked else (eta, rows)

    if fit.kind.cox:
        with_reference = np.vstack([points, reference_doses(fit, points)])
        values, gradient = average_over(fit, with_reference, measure)
        return differences(fit, values, gradient)
    values, gradient = average_over(fit, points, measure)
    if not linked:
        return values, gradient
    eta = family.model.link(values)
    return eta, gradient / family.slope(eta)[:, None]


def differences(fit: Fit, values: Array, gradient: Array) -> tuple[Array, Array]:
    """Subtract the second half of each subgroup's values from the first."""
    both = np.column_stack([values, gradient]).reshape(
        len(fit.groups), 2, -1, 1 + gradient.shape[1]
    )
    gaps = both[:, 0] - both[:, 1]
    # Equal doses can round differently in a matrix product, and what is left would be tested.
    gaps[np.abs(gaps[..., 1:]).max(axis=2) < 1e-14 * np.abs(both[..., 1:]).max(axis=(1, 3))] = 0
    gaps = gaps.reshape(len(values) // 2, -1)
    return gaps[:, 0], gaps[:, 1:]


def with_theta(fit: Fit, theta: Array, group: Group | None = None) -> Fit:
    """Return the fit, or one subgroup's, as if θ had come out otherwise."""
    groups = fit.groups if group is None else (group,)
    return replace(fit, groups=groups, estimate=replace(fit.estimate, theta=theta))
