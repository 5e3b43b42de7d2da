"""Rows that belong to the target population but have no outcome: another table's, or our own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.columns import standardized
from e2bstats.design.curve import CurveBasis
from e2bstats.design.factored import Factored, Matrix, gram, rows_of, squares
from e2bstats.design.rows import ZERO_WEIGHT, CompleteRows, complete_rows
from e2bstats.design.sample import Sample, Target
from e2bstats.design.sampling import Sampling
from e2bstats.design.table import Table
from e2bstats.design.variables import variables
from e2bstats.errors import DataError, E2BError, listing, shown, tally
from e2bstats.formula.levels import categorize, find_level, plain_levels
from e2bstats.formula.parts import Part, roles

_MOST_OUTSIDE = 0.2  # of the target's weight, beyond the sample's range in one column
_REMEDY = "Leave those rows out of the target, merge levels, or add such rows to the data."


@dataclass(frozen=True)
class Outside:
    """The rows of sample and target together, and a mask of those that are `outside` the sample.

    `treatment` holds the outside rows' values, if known. `weights` are theirs too.
    """

    rows: CompleteRows
    outside: Array
    treatment: pd.Series | None
    weights: Array
    is_table: bool

    @classmethod
    def lacking_outcomes(cls, rows: CompleteRows, treatment: str) -> "Outside":
        """Take the rows that lack only the outcome."""
        out = rows.lacking
        weights = rows.arguments.get("sampling_weights", np.ones(len(out)))[out]
        return cls(rows, out, pd.Series(rows.columns[treatment][out]), weights, False)

    @classmethod
    def from_table(
        cls,
        own: CompleteRows,
        confounders: Part,
        treatment: str,
        names: Mapping[str, str],
        target: tuple[Any, Any],
        missing: str,
        cautions: list[str],
    ) -> "Outside":
        """Read the `target` table and its weights. `names` are the columns of by and cluster."""
        if not confounders.factors:
            raise E2BError("target is matched on the confounders, and '| 1' has none. Name some.")
        try:
            table = Table(target[0])
            shared = [key for key in ("by", "cluster") if key in names]
            arguments = {
                key: table.raw(names[key])
                for key in shared
                if key == "by" or names[key] in table.names
            }
            if target[1] is not None:
                arguments["target_weights"] = table.argument("target_weights", target[1])
            used, noticed = roles([confounders]), list[str]()
            theirs = complete_rows(table, used, arguments, missing, used, noticed)
        except DataError as error:
            raise DataError(f"In the target: {error}") from None
        n, m = len(own.origin), len(theirs.origin)
        cautions += [f"In the target: {words}" for words in noticed]
        if gaps := {k: count for k, count in theirs.dropped.items() if k != ZERO_WEIGHT}:
            cautions.append(
                f"Incomplete rows of the target were dropped ({tally(gaps)}), so the estimate is "
                f"for the other {m:,}. Fill in the gaps to keep them."
            )
        columns = {k: _stacked(k, own.columns[k], values) for k, values in theirs.columns.items()}
        filled = {}
        for name in set(columns) & {*own.filled, *theirs.filled}:
            if name not in own.filled:
                raise DataError(
                    f"Column {shown(name)} has gaps in the target but none in the data, so no row "
                    "can stand for them. Fill them in, or leave those rows out."
                )
            filled[name] = np.r_[own.filled[name], theirs.filled.get(name, np.zeros(m, bool))]
            columns[name][filled[name]] = columns[name][filled[name].argmax()]
        joined = {}
        if "by" in shared:
            joined["by"] = _stacked(names["by"], own.arguments["by"], theirs.arguments["by"])
        if "cluster" in shared:
            joined["cluster"] = _clusters(own.arguments["cluster"], theirs)
        origin = np.r_[own.origin, own.origin.max() + 1 + theirs.origin]
        filled = {name: filled[name] for name in own.filled if name in filled}
        rows = CompleteRows(columns, joined, filled, origin, {}, np.arange(n + m) >= n)
        doses = table.raw(treatment).iloc[theirs.origin] if treatment in table.names else None
        weights = theirs.arguments.get("target_weights", np.ones(m))
        return cls(rows, rows.lacking, doses, weights, True)

    def codes(self, key: str) -> Array | None:
        """Return the outside rows' cluster or subgroup, in the sample's codes and then new ones."""
        if key not in self.rows.arguments:
            return None
        values = self.rows.arguments[key]
        own = categorize(values[~self.outside]).categories
        codes = np.array(own.get_indexer(np.asarray(values[self.outside])), np.int64)
        codes[codes < 0] = len(own) + pd.factorize(values[self.outside][codes < 0])[0]
        return codes

    def attached(self, sample: Sample, curve: CurveBasis, own_weight: float) -> Sample:
        """Split a `sample` whose confounders hold all rows. Its weights sum to `own_weight`."""

        def confounders(rows: Array) -> dict[str, Any]:
            return {
                "x": rows_of(sample.x, np.flatnonzero(rows)),
                "factors": {name: codes[rows] for name, codes in sample.factors.items()},
                "raw": {name: values[rows] for name, values in sample.raw.items()},
            }

        own, unknown = replace(sample, **confounders(~self.outside)), self.weights * np.nan
        outside = replace(
            own,
            **confounders(self.outside),
            y=np.zeros(len(unknown)),
            dose=unknown,
            a=unknown,
            curve=np.full((len(unknown), sample.curve.shape[1]), np.nan),
            s=self.weights / self.weights.mean(),
            origin=self.rows.origin[self.outside],
            sampling=Sampling(len(unknown), self.codes("cluster")),
            base_weights=None,
            size=None,
            followup=None,
            entry=None,
            competing=None,
            target=Target(),
        )
        try:
            if self.treatment is not None:
                outside = at_doses(outside, curve.doses_of(self.treatment), curve, own)
        except E2BError as error:
            if not self.is_table:  # a table's doses matter only to a policy, which then refuses
                raise DataError(f"Among the rows that lack the outcome: {error}") from None
        odds = None if self.is_table else float(self.weights.sum() / own_weight)
        return replace(own, target=replace(own.target, outside=outside, odds=odds))


def at_doses(rows: Sample, dose: Array, curve: CurveBasis, sample: Sample) -> Sample:
    """Return the `rows` had they received these doses (m), in the units of the `sample`."""
    if not np.isfinite(dose).all():
        raise DataError(f"Column {shown(curve.name)} has gaps. Fill them in.")
    columns, a = curve.rows(dose), dose
    if not curve.levels and curve.names[0] == "Intercept" and len(curve.names) == 2:
        a = columns[:, 1]  # the one term, standardized
    elif not curve.levels:
        a = (dose - sample.dose.mean()) * (sample.a.std() / sample.dose.std()) + sample.a.mean()
    return replace(rows, dose=dose, a=a, curve=columns)


def _stacked(name: str, own: Any, theirs: Any) -> Any:
    """Append the target's values to the sample's, coded as the sample's are."""
    codes, values = pd.factorize(theirs)
    if isinstance(own, pd.Categorical):
        own = own.remove_unused_categories()
        levels = list(plain_levels(own.categories))
        found = [find_level(levels, value) for value in values]
        if absent := [value for value, at in zip(plain_levels(values), found) if at is None]:
            raise DataError(
                f"In the target, column {shown(name)} has {listing(map(shown, absent))}, which the "
                f"data lacks. {_REMEDY}"
            )
        return pd.Categorical.from_codes(np.r_[own.codes, np.array(found)[codes]], dtype=own.dtype)
    if isinstance(theirs, pd.Categorical):
        theirs = pd.to_numeric(pd.Series(list(values)), errors="coerce").to_numpy(float)[codes]
    if np.isnan(theirs.astype(float)).any() or (own.dtype == bool and set(theirs) - {0, 1}):
        raise DataError(
            f"Column {shown(name)} is coded differently in the target ({listing(values)}) and in "
            f"the data ({listing(pd.unique(own[:100]))}). Recode one of them."
        )
    return np.concatenate([own, theirs.astype(bool) if own.dtype == bool else theirs])


def _clusters(own: pd.Categorical, theirs: CompleteRows) -> pd.Categorical:
    """Append the target's clusters. If it names none, each of its rows is one."""
    codes = len(own.categories) + np.arange(len(theirs.origin))
    if "cluster" in theirs.arguments:
        values = theirs.arguments["cluster"]
        codes = own.categories.get_indexer(np.asarray(values))
        codes = np.where(codes < 0, len(own.categories) + values.codes.astype(int), codes)
    return pd.Categorical(np.r_[own.codes.astype(int), codes])


def subgroup_with(sample: Sample, rows: Array, members: Array) -> Sample:
    """Return `Sample.subgroup` of these `rows`, whose target has the outside rows `members`."""
    target, outside = sample.target, sample.target.outside
    assert outside is not None
    if not len(members):
        if target.is_table:
            raise DataError("The target has no such rows. Add some, or leave out this subgroup.")
        return replace(sample.subgroup(rows), target=Target(target.focal))
    odds = target.odds
    if odds is not None:
        odds *= (outside.s[members].sum() / outside.n) / (sample.s[rows].sum() / sample.n)
    target = replace(target, outside=(outside := outside.take(members)), odds=odds)
    before = replace(sample.take(rows), target=target)
    check_covered(before)
    part = sample.subgroup(rows)
    # Carry the subgroup's own scaling over. It is an affine map of the columns that were kept.
    kept = np.array([sample.scaling.names.index(name) for name in part.scaling.names], int)
    if isinstance(part.x, Factored) and isinstance(before.x, Factored):
        assert isinstance(outside.x, Factored)
        _, centre, scale = standardized(before.x.select(kept))
        x: Matrix = outside.x.select(kept).shifted(centre).mapped(sparse.diags(1 / scale))
    else:
        old = before.x[:][:, kept]
        centre = old.mean(axis=0)
        x = (outside.x[:][:, kept] - centre) @ np.linalg.lstsq(old - centre, part.x[:])[0]
    return replace(
        part, target=replace(target, outside=replace(outside, x=x, scaling=part.scaling))
    )


def beyond_range(sample: Sample) -> tuple[float, str]:
    """Return the target's largest share outside the sample's range in any column, and say which."""
    worst, words = 0.0, ""
    for outside, weights in sample.target_parts[1:]:
        ranges = {v.name: v.values for v in variables(sample) if not v.indicator}
        for name, values in ((v.name, v.values) for v in variables(outside) if v.name in ranges):
            low, high = np.nanmin(ranges[name]), np.nanmax(ranges[name])
            slack = 1e-9 * (high - low)
            if (
                share := weights @ ((values < low - slack) | (values > high + slack)) / sample.n
            ) > worst:
                worst = share
                words = (
                    f"In column {shown(name)}, {share:.0%} of the target population lies outside "
                    f"the data's range of {written(low)} to {written(high)}"
                )
    return worst, words


def check_covered(sample: Sample) -> None:
    """Refuse a target with rows that nothing in the sample can stand for."""
    if (outside := sample.target.outside) is None or not sample.scaling.names:
        return
    share, words = beyond_range(sample)
    if share > _MOST_OUTSIDE:
        raise DataError(f"{words}. Check its units, or narrow the target to that range.")
    # A column, or a sum of columns, that is constant in the sample must be so in the target.
    mean = np.full(sample.n, 1 / sample.n) @ sample.x
    sizes, directions = np.linalg.eigh(gram(sample.x) / sample.n - np.outer(mean, mean))
    flat = directions[:, sizes < 1e-10]
    new = np.abs(outside.x @ flat - mean @ flat).max(axis=1, initial=0) > 1e-4
    if not (new := new & (sample.target_parts[1][1] > 0)).any():
        return
    row = outside.take(np.array([new.argmax()])).level_matrix()[:][0]
    spread, gap = (
        sample.per_level(lambda x: squares(x, np.ones(sample.n))) / sample.n,
        sample.per_level(lambda x: np.ones(sample.n) @ x) / sample.n,
    )
    absent = (spread - gap**2 < 1e-10) & (np.abs(row - gap) > 1e-4)
    names = np.array(sample.scaling.level_names())[absent]
    if not len(names):
        names = np.array(sample.scaling.names)[np.abs(flat).max(axis=1) > 1e-4]
    who = "target" if sample.target.is_table else "rows that lack the outcome"
    raise DataError(
        f"{new.sum():,} rows of the {who} have a level or value of {listing(names)} that no row "
        f"with an outcome has. {_REMEDY}"
    )
