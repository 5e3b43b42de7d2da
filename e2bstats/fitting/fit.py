"""Everything that a finished fit holds. `io/stored/schema.py` maps it to the stored form."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats.design.curve.coding import Curve
from e2bstats.design.design import Design
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, E2BError, shown
from e2bstats.outcome.prognostic import Quality
from e2bstats.reading.taking.table import Table
from e2bstats.regression.kinds import Kind
from e2bstats.regression.weighted import Regression
from e2bstats.sequential.features import PooledModels
from e2bstats.variance.comparison import Disagreement
from e2bstats.variance.resampling import Replicates
from e2bstats.weighting.method import Traits
from e2bstats.weighting.weights import Weighting


@dataclass(frozen=True)
class Group:
    """One subgroup, or the whole sample. `response` is the outcome that the curve was fitted to.

    If an outcome model was used, `quality` says how well it predicts, and `bias_share` how much of
    the curve's squared standard error is estimated bias. Weights by period leave their `pooled`
    models for strategies to share. Those are not stored, as the sample determines them.
    """

    sample: Sample
    weighting: Weighting
    response: Array
    quality: Quality | None = None
    bias_share: float | None = None
    disagreement: Disagreement | None = None
    pooled: PooledModels | None = None


@dataclass(frozen=True)
class Parameters:
    """The subgroups' stacked θ and its covariance.

    `df` is None for normal intervals, and else the least of the subgroups' degrees of freedom.
    """

    theta: Array
    covariance: Array
    vcov: str
    description: str
    df: int | None
    clusters: int
    failed: int

    def errors(self, rows: Array) -> Array:
        """Return the standard errors of ``rows @ θ``."""
        return np.sqrt(np.maximum(((rows @ self.covariance) * rows).sum(axis=1), 0))


@dataclass(frozen=True)
class Fit:
    """A finished analysis. `call` is what the user asked for.

    A pooled one has `copies`, the fits to each imputed table. Its other fields are the first's.
    """

    method: Traits
    call: str
    design: Design
    regression: Regression
    augmented: bool
    groups: tuple[Group, ...]
    estimate: Parameters
    ensemble: Replicates | None
    seed: int
    copies: tuple["Fit", ...] = ()

    @property
    def each(self) -> tuple["Fit", ...]:
        """The copies, or just this fit."""
        return self.copies or (self,)

    @property
    def treatment(self) -> Treatment:
        """What the treatment is."""
        return self.groups[0].sample.treatment

    @property
    def variables(self) -> tuple[Treatment, ...]:
        """The curve's treatments, and then its modifiers."""
        return self.groups[0].sample.variables

    @property
    def kind(self) -> Kind:
        """What the outcome is."""
        return self.regression.kind

    @property
    def modelled(self) -> bool:
        """Whether a model of the outcome makes up for what is not balanced."""
        return self.method.learns or self.augmented

    @property
    def surveyed(self) -> bool:
        """Whether the rows were drawn within strata."""
        return self.groups[0].sample.sampling.strata is not None

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return sum(group.sample.n for group in self.groups)

    @property
    def without_outcome(self) -> int:
        """The number of the caller's rows that lack the outcome but are in the target."""
        samples = (group.sample for group in self.groups)
        return sum(sample.n_target_only for sample in samples if not sample.target.is_table)

    @property
    def group_df(self) -> Array | None:
        """Each subgroup's degrees of freedom, from its own clusters; None for normal intervals."""
        df = self.estimate.df
        if df is None:
            return None
        if df == self.estimate.clusters - 1:  # as it always is in files from earlier releases
            return np.full(len(self.groups), df)
        return np.array([group.sample.sampling.df for group in self.groups])

    @property
    def labels(self) -> list[str]:
        """A name for each subgroup, such as ``sex[1]``; one empty name without subgroups."""
        return list(map(self.design.label, self.design.groups)) or [""]

    @property
    def members(self) -> list["Fit"]:
        """The fit as each treatment alone sees it, for checks of balance and overlap."""
        return [self._member(j) for j in range(len(self.treatment.each))]

    @property
    def absorbed(self) -> tuple[str, ...]:
        """The names of the factors whose fixed effects are absorbed."""
        absorbed = self.groups[0].sample.units.absorbed
        return absorbed.names if absorbed else ()

    @property
    def within(self) -> "Fit":
        """The fit with the samples that were balanced, for checks of its weights."""
        if not self.absorbed:
            return self
        views = [group.sample.within for group in self.groups]
        columns = np.vstack([view.curve for view in views])
        if (codes := self.design.group_codes) is not None:
            columns = columns[np.argsort(np.argsort(codes, kind="stable"))]
        rows = block_diag(*(group.sample.split.from_curve for group in self.groups))
        theta = rows @ self.estimate.theta
        covariance = rows @ self.estimate.covariance @ rows.T
        return replace(
            self,
            design=replace(self.design, curve_columns=columns),
            groups=tuple(replace(g, sample=v, response=v.y) for g, v in zip(self.groups, views)),
            estimate=replace(self.estimate, theta=theta, covariance=covariance),
            copies=tuple(copy.within for copy in self.copies),
        )

    def _member(self, position: int) -> "Fit":
        groups = tuple(
            replace(group, sample=group.sample.member(position)) for group in self.groups
        )
        copies = tuple(copy._member(position) for copy in self.copies)
        return replace(self, groups=groups, copies=copies)

    def curve_columns(self, group: int) -> Array:
        """Return the formula's own curve columns for one subgroup."""
        columns = self.design.curve_columns
        codes = self.design.group_codes
        return columns if codes is None else columns[codes[: len(columns)] == group]

    def check_rows(self, table: Table) -> None:
        """Refuse a table whose rows are not the fitted ones, in their order."""
        if not table.index.equals(self.design.index):
            raise DataError("data must have the fitted table's rows and index, in the same order.")
        name = self.design.outcome
        for sample in (group.sample for group in self.groups):
            check_doses(self.design.curve, table, sample.origin, sample.dose, "fitted")
            if name in table.names and not (self.design.outcome_levels or self.design.outcome_form):
                y = pd.to_numeric(table.raw(name), errors="coerce").iloc[sample.origin]
                _check_same(name, y.to_numpy(float, na_value=np.nan), sample.y, "fitted")

    def per_row(self, values: Callable[[Group], Array]) -> Array:
        """Place each group's values on the caller's rows, with NaN on those that were dropped."""
        by_group = [values(group) for group in self.groups]
        out = np.full((len(self.design.index), *by_group[0].shape[1:]), np.nan)
        for group, group_values in zip(self.groups, by_group):
            out[group.sample.origin] = group_values
        return out


def check_doses(curve: Curve, table: Table, origin: Array, dose: Array, which: str) -> None:
    """Refuse a table whose treatments, if it has them, are not `dose` in the rows at `origin`."""
    if origin.max() >= len(table.index):
        raise DataError(f"data must have the {which} table's rows, in the same order.")
    for treatment, fitted in zip(curve.treatments, np.atleast_2d(dose.T)):
        readable = treatment.level_map is not None or not treatment.levels
        if treatment.name in table.names and readable:
            column = table.raw(treatment.name).iloc[origin]
            seen = column.notna().to_numpy()  # the fitted copy may have been imputed
            try:
                found = treatment.doses_of(column[seen])
            except E2BError:  # coded in another way, which says nothing of the order
                continue
            _check_same(treatment.name, found, fitted[seen], which)


def _check_same(name: str, given: Array, fitted: Array, which: str) -> None:
    # The tolerance allows for a copy in single precision.
    if (differ := np.abs(given - fitted) > 1e-5 * np.abs(fitted).max(initial=0)).any():
        raise DataError(
            f"Column {shown(name)} of data differs from the {which} table's in {differ.sum():,} "
            f"rows. Pass the {which} table's rows, in the same order."
        )
