"""Balance tables: how the treatment and confounders are associated before and after weighting."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.arrays import Array, some_rows
from e2bstats.design.adjusting import extra_columns
from e2bstats.design.factored import Factored, Matrix, side_by_side, squares
from e2bstats.design.parts import Namespace
from e2bstats.design.sample import Sample
from e2bstats.design.table import Table
from e2bstats.design.written import Variable, variables
from e2bstats.errors import DataError, E2BError
from e2bstats.inference.fit import Fit, Group
from e2bstats.reporting.association import correlations, distance_correlations, ks_distances, ranks
from e2bstats.reporting.describe import describe
from e2bstats.reporting.leftover import curve_terms, leftover, partners_in
from e2bstats.weighting.constraints import group_deviation
from e2bstats.weighting.weights import effective_size

_DISTANCE_ROWS = 2000
_QUICK_CELLS = 1_000_000
_QUICK_LEVELS = 40
_CHUNK_CELLS = 10_000_000
_DECIMALS = 10  # rounding error would make pandas print a whole column with exponents


@dataclass(frozen=True)
class Extra:
    """Columns that were not balanced, with a row for each of the caller's rows in `origin`."""

    columns: Sequence[Array]
    names: Sequence[str]
    written: Sequence[Variable]
    origin: Array


class _Explained(pd.DataFrame):
    """A table that says in print what its column `balanced` means."""

    _WORDS = "balanced: True if the term was in the formula. It does not say that balance is good."

    @property
    def _constructor(self) -> type:
        return _Explained

    def __reduce__(self) -> Any:  # users' pickles must not name this class
        return pd.DataFrame, (pd.DataFrame(self),)

    def __repr__(self) -> str:
        return super().__repr__() + f"\n{self._WORDS}" * ("balanced" in self.columns)

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + f"<p>{self._WORDS}</p>" * ("balanced" in self.columns)


def read_extra(fit: Fit, terms: str, table: Table | None, namespace: Namespace) -> Extra:
    """Evaluate further terms on the rows that the fit used."""
    if not isinstance(terms, str) or not terms.strip():
        raise E2BError("extra must be terms as in a formula, such as 'I(age**2) + income'.")
    if table is None:
        raise E2BError("A stored result lacks the other columns. Pass the table as data=.")
    if not table.index.equals(fit.design.index):
        raise DataError("data must have the fitted table's rows and index, in the same order.")
    origin = np.sort(np.concatenate([group.sample.origin for group in fit.groups]))
    return Extra(*extra_columns(terms, table, namespace, origin), origin)


def _stages(group: Group) -> dict[str, Array]:
    return {"before": group.sample.s, "after": group.weighting.weights}


def _largest(table: Array) -> Array:
    """Return each column's entry of greatest size, with its sign."""
    return table[np.abs(table).argmax(axis=0), np.arange(table.shape[1])]


def _within_levels(sample: Sample, weights: Array) -> list[Array]:
    """Return the weights of each treatment group, or just the weights."""
    return [weights * (sample.a == k) for k in range(len(sample.treatment.levels))] or [weights]


def _mean_differences(sample: Sample, x: Matrix, weights: Array) -> Array:
    """Return the largest standardized difference of two groups, later level minus earlier.

    The reference level counts as the earliest.
    """
    means = np.array([w @ x / w.sum() for w in _within_levels(sample, weights)])
    order = np.argsort(np.arange(len(means)) != sample.treatment.reference, kind="stable")
    earlier, later = order[np.array(np.triu_indices(len(means), 1))]
    focal = sample.treatment.focal
    pairs = slice(None) if focal is None else (earlier == focal) | (later == focal)
    return _largest((means[later] - means[earlier])[pairs]) / group_deviation(sample, x)


def imbalance(sample: Sample, weights: Array, x: Matrix | None = None) -> Array:
    """Return each confounder's correlation with the treatment, or its mean difference."""
    if x is None:
        return sample.per_level(lambda columns: imbalance(sample, weights, columns))
    if sample.treatment.levels:
        return _mean_differences(sample, x, weights)
    return correlations(sample.a[:, None], x, weights)[0]


def _treated(sample: Sample) -> Array:
    """Return the dose, or an indicator for each level; of two, only for the one compared."""
    levels = np.arange(len(sample.treatment.levels))
    if len(levels) == 2:
        levels = levels[levels != sample.treatment.reference]
    return (sample.a[:, None] == levels).astype(float) if len(levels) else sample.a[:, None]


def factor_correlation(sample: Sample, weights: Array, codes: Array) -> float:
    """Return η, the treatment's correlation with the best combination of a factor's levels."""
    share = weights / weights.sum()
    mass = np.maximum(np.bincount(codes, share), 1e-300)
    shares = []
    for column in _treated(sample).T:
        centred = column - share @ column
        between = np.sum(np.bincount(codes, share * centred) ** 2 / mass)
        shares.append(between / (share @ centred**2))
    return float(np.sqrt(max(shares)))


def measure(sample: Sample) -> str:
    """Name what `imbalance` measures."""
    return "standardized mean difference" if sample.treatment.levels else "correlation"


def mean_shift(sample: Sample, weights: Array, x: Matrix) -> Array:
    """Return how far each weighted mean lies from its target, in standard deviations."""
    target = sample.target / sample.n
    spread = squares(x, sample.s / sample.n) - (sample.s @ x / sample.n) ** 2
    return (weights / weights.sum() - target) @ x / np.sqrt(np.where(spread > 0, spread, 1))


def _tied(sample: Sample, contrasts: bool = False) -> Matrix:
    """Return the level columns. Ranks need the ties that computing a first level's has broken."""
    x = sample.level_matrix(contrasts)
    if isinstance(x, Factored):
        return x  # `_some` rounds these
    for j in np.flatnonzero(~np.isin(sample.scaling.level_names(contrasts), sample.scaling.names)):
        x[:, j] = x[:, j].round(10)
    return x


def _some(x: Matrix, columns: Array) -> Array:
    if isinstance(x, Factored):
        return x[:, columns].round(10)
    return x if np.array_equal(columns, np.arange(x.shape[1])) else x[:, columns]


def _chunks(x: Matrix) -> list[Array]:
    """Split the columns' positions into as many parts as keep each small when it is dense."""
    n, k = x.shape
    parts = min(n * k // _CHUNK_CELLS + 1, k // 32 + 1) if isinstance(x, Factored) else 1
    return np.array_split(np.arange(k), parts)


def _confounders(sample: Sample, extra: Extra | None) -> tuple[Matrix, list[str]]:
    x, names = _tied(sample, contrasts=True), sample.scaling.level_names(contrasts=True)
    if extra is None and not names:
        raise E2BError("This fit has no confounders. Name some to check, as in balance('age').")
    if extra is None:
        return x, names
    rows = np.searchsorted(extra.origin, sample.origin)
    new = {name: c[rows] for name, c in zip(extra.names, extra.columns) if name not in names}
    columns = [(c - c.mean()) / (c.std() or 1) for c in new.values()]
    if isinstance(x, Factored):
        return side_by_side([x, *(Factored.of(c[:, None]) for c in columns)]), names + list(new)
    return np.column_stack([x, *columns]), names + list(new)


def _associations(left: Array, x: Array, group: Group) -> dict[str, Array]:
    stages = _stages(group).items()
    pearson = {f"corr_{when}": correlations(left, x, w) for when, w in stages}
    return pearson | {
        f"spearman_{when}": correlations(ranks(left, w), ranks(x, w), w) for when, w in stages
    }


def _by_confounder(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    sample = fit.groups[position].sample
    x, names = _confounders(sample, extra)
    partners, parts = partners_in(sample, x), []
    for chunk in _chunks(x):
        columns = np.union1d(chunk, partners)
        found = _measures(fit, position, _some(x, columns), np.searchsorted(columns, partners))
        parts.append(pd.DataFrame(found, columns).loc[chunk])
    table = pd.concat(parts).set_axis(pd.Index(names, name="confounder"))
    if extra is not None:
        table["balanced"] = np.arange(len(names)) < len(sample.scaling.level_names(contrasts=True))
    return table


def _measures(fit: Fit, position: int, x: Array, partners: Array) -> dict[str, Array]:
    group = fit.groups[position]
    sample, w = group.sample, group.weighting.weights
    associations = _associations(_treated(sample), x, group)
    table = {key: _largest(values) for key, values in associations.items()}
    if sample.treatment.levels:
        table = {f"smd_{k}": imbalance(sample, v, x) for k, v in _stages(group).items()} | table
    table["mean_shift"] = mean_shift(sample, w, x)
    within = _within_levels(sample, w)
    table["ks"] = np.array([ks_distances(column, sample.target, within).max() for column in x.T])
    left = leftover(sample, w, x, partners, curve_terms(fit, position))
    for kind, (before, after) in left.items():
        table |= {f"{kind}_before": before, f"{kind}_after": after}
    return table


def _by_term(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group, terms = fit.groups[position], fit.design.curve.names
    x, names = _confounders(group.sample, extra)
    first = int(terms[0] == "Intercept")
    left = fit.curve_columns(position)[:, first:]
    parts = [_associations(left, _some(x, chunk), group) for chunk in _chunks(x)]
    table = {key: np.hstack([part[key] for part in parts]) for key in parts[0]}
    index = pd.MultiIndex.from_product([terms[first:], names], names=["term", "confounder"])
    return pd.DataFrame({key: values.ravel() for key, values in table.items()}, index=index)


def quick_leftover(fit: Fit, position: int) -> dict[str, Array]:
    """Return `leftover` for the confounders, on a random part of very large data.

    Of a factor's many levels, only the least balanced are measured. The others read zero.
    """
    group, terms = fit.groups[position], curve_terms(fit, position)
    rows = some_rows(group.sample.n, _QUICK_CELLS // min(group.sample.x.shape[1], 40))
    sample = group.sample.take(rows)
    terms = None if terms is None or terms.shape[1] == 1 else terms[rows]
    x, w = _tied(sample), group.weighting.weights
    columns = np.arange(x.shape[1])
    if isinstance(x, Factored):
        before, after = (np.abs(imbalance(group.sample, v)) for v in (group.sample.s, w))
        worst = np.argsort(-np.maximum(before, 3 * after), kind="stable")[:_QUICK_LEVELS]
        columns = np.union1d(worst, columns[~x.leveled])
    some, found = _some(x, columns), {}
    for kind, values in leftover(sample, w[rows], some, partners_in(sample, some), terms).items():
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
    levels = len(sample.treatment.levels)
    treated = np.eye(levels)[sample.a.astype(int)] if levels else sample.a[:, None]
    return distance_correlations(treated, x, [w[rows] for w in _stages(group).values()])


def _overall(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group = fit.groups[position]
    sample, stages = group.sample, _stages(group).values()
    more = _confounders(sample, extra)[0][:, len(sample.scaling.level_names(contrasts=True)) :]
    parts, a = (sample.level_matrix(), more), sample.treatment_columns()
    rows = {
        "distance_correlation": distance_correlation(group, more),
        "worst_imbalance": [
            max(np.abs(imbalance(sample, w, x)).max() for x in parts if x.shape[1]) for w in stages
        ],
        "treatment_ks": [*ks_distances(sample.a, sample.s, list(stages))],
        "ess": [effective_size(w) for w in stages],
    }
    if not sample.treatment.levels:
        rows["treatment_mean_shift"] = [mean_shift(sample, w, a)[0] for w in stages]
    return pd.DataFrame(rows, index=["before", "after"]).T.rename_axis("statistic").round(_DECIMALS)


def _described(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group = fit.groups[position]
    found: Iterable[Variable] = variables(group.sample)
    if extra is not None:
        rows = np.searchsorted(extra.origin, group.sample.origin)
        more = (Variable(v.name, v.values[rows], v.indicator) for v in extra.written)
        found = chain(found, more)
    return describe(group.sample, group.weighting.weights, found)


TABLES = {
    "confounders": _by_confounder,
    "curve": _by_term,
    "overall": _overall,
    "describe": _described,
}


def balance_table(fit: Fit, kind: str, extra: Extra | None) -> pd.DataFrame:
    """Return one of `TABLES`, stacked by subgroup if there are any."""
    if fit.copies:
        return _across([balance_table(one, kind, extra) for one in fit.copies], kind)
    tables = [TABLES[kind](fit, position, extra) for position in range(len(fit.groups))]
    table = tables[0]
    if fit.design.groups:  # each subgroup has its own quartiles, so Table 1 grows sideways
        keys, axis = list(fit.design.groups), int(kind == "describe")
        table = pd.concat(tables, keys=keys, names=["group"], axis=axis)
    return _Explained(table) if extra is not None and kind == "confounders" else table


def _across(tables: list[pd.DataFrame], kind: str) -> pd.DataFrame:
    """Return the copies' mean for Table 1 and the overall figures, and else each cell's worst."""
    if not all(table.columns.equals(tables[0].columns) for table in tables):
        raise E2BError("The copies' doses have different quartiles. Ask one copy's fit.")
    by_row = pd.concat(tables).groupby(level=tables[0].index.names, sort=False)
    if kind in ("describe", "overall"):
        return by_row.mean()
    low, high = by_row.min(), by_row.max()
    return high.where(high >= -low, low)


def worst_copy(fit: Fit) -> Fit:
    """Return the fit itself, or its copy with the most imbalance left."""

    def left(one: Fit) -> float:
        kinds = (kind for k in range(len(one.groups)) for kind in quick_leftover(one, k).values())
        return max(worst_imbalance(one), *(values[1].max() for values in kinds))

    return max(fit.copies, key=left) if fit.copies and fit.groups[0].sample.scaling.names else fit


def worst_imbalance(fit: Fit) -> float:
    """Return the largest remaining imbalance in any subgroup, or NaN with no confounders."""
    if not fit.groups[0].sample.scaling.names:
        return np.nan
    groups = (group for one in fit.each for group in one.groups)
    worst = max(np.abs(imbalance(g.sample, g.weighting.weights)).max() for g in groups)
    return round(float(worst), _DECIMALS)
