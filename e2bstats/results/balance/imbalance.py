"""Measures of how the treatment and the confounders are associated under some weights."""

import numpy as np

from e2bstats._util.arrays import Array, some_rows
from e2bstats.design.confounders.factored import Factored, Matrix, rows_of, squares
from e2bstats.design.sample.sample import Sample
from e2bstats.fitting.fit import Fit, Group
from e2bstats.results.balance.association import correlations, distance_correlations
from e2bstats.results.balance.leftover import curve_terms, leftover, partners_in
from e2bstats.results.wording import wording
from e2bstats.weighting.constraints import group_deviation

_DISTANCE_ROWS = 2000  # the cost grows with their square; fewer would make the measure noisier
_QUICK_CELLS = 1_000_000  # bounds the summary's time; larger data is subsampled
_QUICK_LEVELS = 40  # of a large factor, the least balanced; for speed
DECIMALS = 10  # rounding error would make pandas print a whole column with exponents
IMBALANCED = 0.1  # the conventional bound on a standardized difference or a correlation


def stages_of(group: Group) -> dict[str, Array]:
    """Return the weights before and after."""
    return {"before": group.sample.s, "after": group.weighting.weights}


def largest(table: Array) -> Array:
    """Return each column's entry of greatest size, with its sign."""
    return table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]


def within_levels(sample: Sample, weights: Array) -> list[Array]:
    """Return the weights of each treatment group, or just the weights."""
    return [weights * rows for rows in sample.arms_or_all.values()]


def _mean_differences(sample: Sample, x: Matrix, weights: Array) -> Array:
    """Return the largest standardized difference of two groups, later level minus earlier.

    The reference level counts as the earliest.
    """
    means = np.array([w @ x / w.sum() for w in within_levels(sample, weights)])
    if len(means) == 1:  # all had one level in this period
        return np.zeros(x.shape[1])
    order = np.argsort(
        np.flatnonzero(np.bincount(sample.a.astype(int))) != sample.treatment.reference,
        kind="stable",
    )
    earlier, later = order[np.array(np.triu_indices(len(means), 1))]
    focal = sample.target.focal
    pairs = slice(None) if focal is None else (earlier == focal) | (later == focal)
    return largest((means[later] - means[earlier])[pairs]) / group_deviation(sample, x)


def imbalance(sample: Sample, weights: Array, x: Matrix | None = None) -> Array:
    """Return each confounder's correlation with the treatment, or its mean difference."""
    if x is None:
        return sample.per_level(lambda columns: imbalance(sample, weights, columns))
    if sample.treatment.members:
        return largest(np.array([imbalance(member, weights, x) for member in sample.members]))
    if sample.treatment.discrete:
        return _mean_differences(sample, x, weights)
    return correlations(sample.a[:, None], x, weights)[0]


def factor_correlation(sample: Sample, weights: Array, codes: Array) -> float:
    """Return η, the treatment's correlation with the best combination of a factor's levels."""
    share = weights / weights.sum()
    mass = np.maximum(np.bincount(codes, share), 1e-300)
    shares = []
    for column in sample.treatment.compared_columns(sample.a).T:
        centred = column - share @ column
        between = np.sum(np.bincount(codes, share * centred) ** 2 / mass)
        shares.append(between / (share @ centred**2))
    return float(np.sqrt(max(shares)))


def mean_shift(sample: Sample, weights: Array, population_x: Matrix) -> Array:
    """Return how far each weighted mean lies from the target's, in standard deviations.

    The columns have a row for each of the N units.
    """
    x = rows_of(population_x, slice(sample.n))
    spread = squares(x, sample.s / sample.n) - (sample.s @ x / sample.n) ** 2
    gaps = weights / weights.sum() @ x - sample.target_mean(population_x)
    return gaps / np.sqrt(np.where(spread > 0, spread, 1))


def largest_shift(sample: Sample, weights: Array) -> float:
    """Return the largest `mean_shift` of any confounder, in size."""
    return float(np.abs(mean_shift(sample, weights, sample.units.level_matrix())).max())


def tied_columns(sample: Sample, contrasts: bool = False) -> Matrix:
    """Return all N units' level columns, with implied ones rounded so that their ranks tie."""
    x = sample.units.level_matrix(contrasts)
    if isinstance(x, Factored):
        return x  # `dense_columns` rounds these
    for j in np.flatnonzero(~np.isin(sample.scaling.level_names(contrasts), sample.scaling.names)):
        x[:, j] = x[:, j].round(10)
    return x


def dense_columns(x: Matrix, columns: Array) -> Array:
    """Return some of `tied_columns` as an array."""
    if isinstance(x, Factored):
        return x[:, columns].round(10)
    return x if np.array_equal(columns, np.arange(x.shape[1])) else x[:, columns]


def quick_leftover(fit: Fit, position: int) -> dict[str, Array]:
    """Return `leftover` for the confounders, on a random subsample of very large data.

    Of a factor's many levels, only the least balanced are measured. The others read zero.
    """
    group = fit.groups[position]
    terms = curve_terms(fit, position)
    rows = some_rows(group.sample.n, _QUICK_CELLS // min(group.sample.x.shape[1], 40))
    sample = group.sample.thinned(rows, some_rows(group.sample.n_target_only, _QUICK_CELLS // 40))
    terms = None if terms is None or terms.shape[1] == 1 else terms[rows]
    x = tied_columns(sample)
    w = group.weighting.weights
    columns = np.arange(x.shape[1])
    if isinstance(x, Factored):
        before, after = (np.abs(imbalance(group.sample, v)) for v in (group.sample.s, w))
        worst = np.argsort(-np.maximum(before, 3 * after), kind="stable")[:_QUICK_LEVELS]
        columns = np.union1d(worst, columns[~x.leveled])
    some = dense_columns(x, columns)
    found = {}
    partners = partners_in(sample, some[: sample.n])
    for kind, values in leftover(sample, w[rows], some, columns, partners, terms).items():
        found[kind] = np.zeros((2, x.shape[1]))
        found[kind][:, columns] = values
    return found


def distance_correlation(group: Group, extra: Array | None = None) -> list[float]:
    """Return the treatment's distance correlation with all confounders, before and after."""
    rows = some_rows(group.sample.n, _DISTANCE_ROWS)
    sample = group.sample.take(rows)
    x = (
        sample.level_columns()
        if extra is None
        else np.hstack([sample.level_columns(), extra[rows]])
    )
    treated = sample.treatment.every_column(sample.a)
    return distance_correlations(treated, x, [w[rows] for w in stages_of(group).values()])


def worst_copy(fit: Fit) -> Fit:
    """Return the fit itself, or its copy with the most imbalance left."""

    def left(copy: Fit) -> float:
        leftovers = (
            quick_leftover(view, k) for view in copy.members for k in range(len(copy.groups))
        )
        kinds = (kind for leftover_by_kind in leftovers for kind in leftover_by_kind.values())
        return max(worst_imbalance(copy), *(values[1].max() for values in kinds))

    return max(fit.copies, key=left) if fit.copies and fit.groups[0].sample.scaling.names else fit


def worst_imbalance(fit: Fit) -> float:
    """Return the largest remaining imbalance in any subgroup, or NaN with no confounders."""
    fit = fit.within
    if not fit.groups[0].sample.scaling.names:
        return np.nan
    groups = (group for copy in fit.each for group in copy.groups)
    worst = max(np.abs(imbalance(g.sample, g.weighting.weights)).max() for g in groups)
    return round(float(worst), DECIMALS)


def measure_in_words(fit: Fit) -> str:
    """Say what `imbalance` is."""
    treatment = fit.treatment
    if not treatment.members:
        return f"{treatment.measure} {treatment.link} {treatment.label}"
    measures = dict.fromkeys(f"{member.measure} {member.link}" for member in treatment.members)
    return f"{', or '.join(measures)} each {wording(fit).member_is}"
