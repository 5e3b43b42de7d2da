"""Balance tables: how the treatment and confounders are associated before and after weighting."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, padded
from e2bstats.design.confounders.factored import Factored, Matrix, rows_of, side_by_side
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.variables import Variable, variables
from e2bstats.errors import E2BError
from e2bstats.fitting.fit import Fit, Group
from e2bstats.formula.parts import Namespace
from e2bstats.reading.coding.confounders import extra_columns
from e2bstats.reading.taking.table import Table
from e2bstats.results.balance.association import correlations, ks_distances, ranks
from e2bstats.results.balance.imbalance import (
    DECIMALS,
    dense_columns,
    distance_correlation,
    imbalance,
    largest,
    mean_shift,
    stages_of,
    tied_columns,
    within_levels,
)
from e2bstats.results.balance.leftover import (
    curve_terms,
    ks_from_target,
    leftover,
    partners_in,
    terms_in_doses,
)
from e2bstats.results.balance.table_one import describe
from e2bstats.results.wording import wording
from e2bstats.weighting.weights import effective_size

_CHUNK_CELLS = 10_000_000  # only for memory: 80 MB of doubles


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
        return super().__repr__() + (f"\n{self._WORDS}" if "balanced" in self else "")

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + (f"<p>{self._WORDS}</p>" if "balanced" in self else "")


def read_extra(fit: Fit, terms: str, table: Table | None, namespace: Namespace) -> Extra:
    """Evaluate further terms on the rows that the fit used."""
    if not isinstance(terms, str) or not terms.strip():
        raise E2BError("extra must be terms as in a formula, such as 'I(age**2) + income'.")
    fit.treatment.check_once(
        "With time=, only a confounder's innovation can be checked, and that comes from the "
        "fit. Add the terms to the formula."
    )
    if table is None:
        raise E2BError("A stored result lacks the other columns. Pass the table as data=.")
    fit.check_rows(table)
    origin = np.sort(np.concatenate([group.sample.origin for group in fit.groups]))
    extra = Extra(*extra_columns(terms, table, namespace, origin), origin)
    if not fit.absorbed:
        return extra
    columns = np.array(extra.columns, float).T
    for sample in (group.sample for group in fit.groups):
        rows = np.searchsorted(origin, sample.origin)
        within = sample.demeaned(columns[rows])
        columns[rows] = within * (within.std(axis=0) > 1e-6 * columns[rows].std(axis=0))
    return replace(extra, columns=list(columns.T))


def _chunks(x: Matrix) -> list[Array]:
    """Split the columns' positions into as many chunks as keep each small when it is dense."""
    n, k = x.shape
    count = min(n * k // _CHUNK_CELLS + 1, k // 32 + 1) if isinstance(x, Factored) else 1
    return np.array_split(np.arange(k), count)


def _confounders(sample: Sample, extra: Extra | None) -> tuple[Matrix, list[str]]:
    """Return the columns (N, k) and their names. `extra` ones are 0 for target-only units."""
    x = tied_columns(sample, contrasts=True)
    names = sample.scaling.level_names(contrasts=True)
    if extra is None and not names:
        raise E2BError("This fit has no confounders. Name some to check, as in balance('age').")
    if extra is None:
        return x, names
    rows = np.searchsorted(extra.origin, sample.origin)
    new = {name: c[rows] for name, c in zip(extra.names, extra.columns) if name not in names}
    columns = [padded((c - c.mean()) / (c.std() or 1), len(x)) for c in new.values()]
    if isinstance(x, Factored):
        return side_by_side([x, *(Factored.of(c[:, None]) for c in columns)]), names + list(new)
    return np.column_stack([x, *columns]), names + list(new)


def _associations(left: Array, x: Array, group: Group) -> dict[str, Array]:
    stages = stages_of(group).items()
    pearson = {f"corr_{when}": correlations(left, x, w) for when, w in stages}
    return pearson | {
        f"spearman_{when}": correlations(ranks(left, w), ranks(x, w), w) for when, w in stages
    }


def _by_confounder(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    sample = fit.groups[position].sample
    x, names = _confounders(sample, extra)
    partners = partners_in(sample, rows_of(x, slice(sample.n)))
    balanced = np.arange(len(names)) < len(sample.scaling.level_names(contrasts=True))
    by_chunk = []
    for chunk in _chunks(x):
        columns = np.union1d(chunk, partners)
        values = dense_columns(x, columns)
        if extra is not None:  # and so the values are a copy
            values[sample.n :, ~balanced[columns]] = np.nan
        found = _measures(fit, position, values, columns, np.searchsorted(columns, partners))
        by_chunk.append(pd.DataFrame(found, columns).loc[chunk])
    table = pd.concat(by_chunk).set_axis(pd.Index(names, name="confounder"))
    if extra is not None:
        table["balanced"] = balanced
    return table


def _measures(
    fit: Fit, position: int, population_x: Array, columns: Array, partners: Array
) -> dict[str, Array]:
    group = fit.groups[position]
    sample = group.sample
    w = group.weighting.weights
    x = population_x[: sample.n]
    associations = _associations(sample.treatment.compared_columns(sample.a), x, group)
    table = {key: largest(values) for key, values in associations.items()}
    if sample.treatment.discrete:
        table = {f"smd_{k}": imbalance(sample, v, x) for k, v in stages_of(group).items()} | table
    if not sample.is_own_target:
        table["mean_shift_before"] = mean_shift(sample, sample.s, population_x)
    table["mean_shift"] = mean_shift(sample, w, population_x)
    within = within_levels(sample, w)
    table["ks"] = ks_from_target(sample, population_x, columns, within).max(axis=1)
    left = leftover(sample, w, population_x, columns, partners, curve_terms(fit, position))
    for kind, (before, after) in left.items():
        table |= {f"{kind}_before": before, f"{kind}_after": after}
    return table


def _by_term(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group = fit.groups[position]
    left, terms = terms_in_doses(fit, position)
    x, names = _confounders(group.sample.take(ALL), extra)
    by_chunk = [_associations(left, dense_columns(x, chunk), group) for chunk in _chunks(x)]
    table = {key: np.hstack([measures[key] for measures in by_chunk]) for key in by_chunk[0]}
    index = pd.MultiIndex.from_product([terms, names], names=["term", "confounder"])
    return pd.DataFrame({key: values.ravel() for key, values in table.items()}, index=index)


def _overall(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group = fit.groups[position]
    sample = group.sample.take(ALL)
    stages = stages_of(group).values()
    more = _confounders(sample, extra)[0][:, len(sample.scaling.level_names(contrasts=True)) :]
    matrices = (sample.level_matrix(), more)
    a = sample.treated
    rows = {
        "distance_correlation": distance_correlation(group, more),
        "worst_imbalance": [
            max(np.abs(imbalance(sample, w, x)).max() for x in matrices if x.shape[1])
            for w in stages
        ],
        "treatment_ks": [*ks_distances(sample.a, sample.s, list(stages))],
        "ess": [effective_size(w) for w in stages],
    }
    if not sample.treatment.discrete:
        rows["treatment_mean_shift"] = [
            mean_shift(replace(sample, target=Target()), w, a)[0] for w in stages
        ]
    return pd.DataFrame(rows, index=["before", "after"]).T.rename_axis("statistic").round(DECIMALS)


def _described(fit: Fit, position: int, extra: Extra | None) -> pd.DataFrame:
    group = fit.groups[position]
    sample = group.sample.as_measured()
    found: Iterable[Variable] = variables(sample)
    if extra is not None:
        rows = np.searchsorted(extra.origin, group.sample.origin)
        more = (Variable(v.name, v.values[rows], v.indicator) for v in extra.written)
        found = chain(found, more)
    return describe(sample, group.weighting.weights, list(found))


TABLES = {
    "confounders": _by_confounder,
    "curve": _by_term,
    "overall": _overall,
    "describe": _described,
}


def _for_group(fit: Fit, kind: str, position: int, extra: Extra | None) -> pd.DataFrame:
    if not fit.treatment.members or kind in ("curve", "describe"):
        return TABLES[kind](fit, position, extra)
    tables = [TABLES[kind](member, position, extra) for member in fit.members]
    if kind == "confounders":  # each member has those that were measured by its period
        periods = fit.groups[position].sample.units.period_of(np.arange(len(tables[0])))
        tables = [table[periods <= j] for j, table in enumerate(tables)]
    words = wording(fit)
    return pd.concat(tables, keys=words.member_keys, names=[words.member_heading])


def balance_table(fit: Fit, kind: str, extra: Extra | None) -> pd.DataFrame:
    """Return one of `TABLES`, stacked by subgroup if there are any."""
    if kind == "describe" and fit.absorbed:
        raise E2BError(
            "Table 1 compares the units at different doses, and with absorb they are not compared. "
            "balance() has the confounders' changes within them."
        )
    fit = fit.within
    if fit.copies:
        return _across([balance_table(copy, kind, extra) for copy in fit.copies], kind)
    tables = [_for_group(fit, kind, position, extra) for position in range(len(fit.groups))]
    if kind in ("confounders", "curve"):  # exact balance reads 0, not -1e-17
        tables = [
            t.apply(lambda c: c if c.dtype == bool else c.mask(c.abs() < 1e-10, 0)) for t in tables
        ]
    table = tables[0]
    if fit.design.groups:  # each subgroup has its own quartiles, so Table 1 grows sideways
        keys = list(fit.design.groups)
        axis = int(kind == "describe")
        table = pd.concat(tables, keys=keys, names=["group"], axis=axis)
    return _Explained(table) if extra is not None and kind == "confounders" else table


def _across(tables: list[pd.DataFrame], kind: str) -> pd.DataFrame:
    """Return the copies' mean for Table 1 and the overall figures, and else each cell's worst."""
    if not all(table.columns.equals(tables[0].columns) for table in tables):
        raise E2BError("The imputations' doses have different quartiles. Ask one imputation's fit.")
    by_row = pd.concat(tables).groupby(level=tables[0].index.names, sort=False)
    if kind in ("describe", "overall"):
        return by_row.mean()
    low = by_row.min()
    high = by_row.max()
    return high.where(high >= -low, low)
