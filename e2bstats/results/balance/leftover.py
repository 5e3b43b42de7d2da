"""The imbalance that exact balance leaves: in curve terms, squares, products and distributions."""

import numpy as np

from e2bstats._util.arrays import Array, padded, sum_blocks
from e2bstats.design.confounders.factored import Matrix
from e2bstats.design.sample.sample import Sample
from e2bstats.fitting.fit import Fit
from e2bstats.results.balance.association import correlations, ks_distances

KINDS = {"curve": "Curve terms", "square": "Squares", "product": "Products", "ks": "KS distance"}
# Columns to multiply each by; more find more imbalanced products, but cost time.
_MOST_PARTNERS = 30


def curve_terms(fit: Fit, position: int) -> Array | None:
    """Return the columns (n, j) of a continuous treatment's curve; a smoother's are a and a²."""
    sample = fit.groups[position].sample
    if sample.treatment.discrete:
        return None
    if fit.regression.smoother is not None:
        return np.column_stack([sample.a, sample.a**2])
    return terms_in_doses(fit, position)[0]


def terms_in_doses(fit: Fit, position: int) -> tuple[Array, tuple[str, ...]]:
    """Return the curve's columns but the intercept, or their factors in the doses; and names."""
    sample = fit.groups[position].sample
    columns, names = sample.dose_terms
    first = int(names[0] == "Intercept")
    return (columns if sample.modifiers else fit.curve_columns(position))[:, first:], names[first:]


def partners_in(sample: Sample, x: Matrix) -> Array:
    """Return the positions of the columns most related to the treatment, to multiply others by."""
    strength = np.abs(correlations(sample.treated, x, sample.s)).max(axis=0)
    return np.argsort(-strength.round(9), kind="stable")[:_MOST_PARTNERS]


def ks_from_target(sample: Sample, x: Array, columns: Array, weightings: list[Array]) -> Array:
    """Return the KS distance (k, weightings) of each column of x (N, k) from the target's.

    They are the confounders at the positions `columns`. One with unknown values gets NaN.
    """
    if sample.n_target_only:
        x = x.round(9)
        weightings = [padded(weights, len(x)) for weights in weightings]
    distances = np.full((x.shape[1], len(weightings)), np.nan)
    for j, period in enumerate(sample.units.period_of(columns)):
        if not np.isnan(x[-1, j]):
            target = sample.target_weights * sample.units.seen_in(period)
            distances[j] = ks_distances(x[:, j], target, weightings)
    return distances


def leftover(
    sample: Sample,
    weights: Array,
    population_x: Array,
    columns: Array,
    partners: Array,
    terms: Array | None,
) -> dict[str, Array]:
    """Return the absolute imbalance (2, k), before and after, of each of `KINDS` and column of x.

    A column's entry is the largest over the curve's `terms`, and over its products with the
    columns at `partners`. `population_x` and `columns` are as in `ks_from_target`.
    """
    stages = (sample.s, weights)
    x = population_x[: sample.n]
    imbalances = {}
    if terms is not None:
        imbalances["curve"] = np.array(
            [np.abs(correlations(terms, x, w)).max(axis=0) for w in stages]
        )
    centred = x - sample.s @ x / sample.n
    gaps = _groups_apart if sample.treatment.discrete else _with_dose
    table = gaps(sample, stages, centred, partners)  # (2, k, partners + 1)
    table[:, partners, np.arange(len(partners))] = 0
    imbalances["square"] = table[:, :, -1]
    imbalances["product"] = table[:, :, :-1].max(axis=2, initial=0)
    sides = sample.treatment.halves(sample.a)
    weightings = [w * side for w in stages for side in sides]
    distances = ks_from_target(sample, population_x, columns, weightings)
    imbalances["ks"] = distances.reshape(-1, 2, len(sides)).max(axis=2).T
    return imbalances


def _means(x: Array, partners: Array, shares: Array, power: int = 1) -> Array:
    """Average (x·x′)^power under `shares` (n), for x′ each partner and last the column itself."""

    def block_total(rows: slice) -> Array:
        block = x[rows] if power == 1 else x[rows] ** 2
        scaled = block.T * shares[rows]
        return np.column_stack([scaled @ block[:, partners], np.einsum("ji,ij->j", scaled, block)])

    return sum_blocks(len(x), x.shape[1], block_total)


def _variances(x: Array, partners: Array, shares: Array) -> Array:
    return _means(x, partners, shares, 2) - _means(x, partners, shares) ** 2


def _root(variances: Array) -> Array:
    return np.sqrt(np.where(variances > 1e-9, variances, np.inf))  # a constant is balanced


def _with_dose(sample: Sample, stages: tuple[Array, ...], x: Array, partners: Array) -> Array:
    found = []
    for weights in stages:
        shares = weights / weights.sum()
        a = sample.a - shares @ sample.a
        covariances = _means(x, partners, shares * a) / _root(shares @ a**2)
        found.append(np.abs(covariances) / _root(_variances(x, partners, shares)))
    return np.array(found)


def _groups_apart(sample: Sample, stages: tuple[Array, ...], x: Array, partners: Array) -> Array:
    """Return standardized mean differences, in the units of `group_deviation`."""
    focal = sample.target.focal
    shares = [[w * side / (w @ side) for side in sample.treatment.halves(sample.a)] for w in stages]
    variances = np.array(
        [_variances(x, partners, level) / (1 - level @ level or 1) for level in shares[0]]
    )
    unit = variances.mean(axis=0)
    if focal is not None:
        unit = np.where(variances[focal] > 1e-9, variances[focal], unit)
    means = np.array([[_means(x, partners, level) for level in stage] for stage in shares])
    gaps = np.ptp(means, axis=1) if focal is None else np.abs(means - means[:, [focal]]).max(axis=1)
    return gaps / _root(unit)
