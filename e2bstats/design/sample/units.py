"""What is known of some units apart from their outcomes, as arrays with a row for each."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import Array, Rows, take_rows
from e2bstats.design.confounders.columns import (
    Scaling,
    exact_indicator,
    restandardize,
    standardize,
    standardized,
)
from e2bstats.design.confounders.factored import Factored, Matrix, rows_of, side_by_side
from e2bstats.design.confounders.implied import Candidate, with_implied
from e2bstats.design.curve.modifiers import Modifiers
from e2bstats.design.sample.absorbed import Absorbed, Projection
from e2bstats.design.sample.recorded import RecordedColumn
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.treatment.single import Treatment

NO_VARIANCE = 1e-9  # what rounding can leave of a standardized column's variance


@dataclass(frozen=True)
class Measured:
    """The confounders as they were measured, period by period.

    Attributes
    ----------
    values, scaling : (N, K) standardized columns, which are 0 once a unit has left.
    period : (K) the position of each column's period. Baseline columns are in the first.
    source : (K) numbers the formula's column that it repeats, or is −1 at baseline.
    seen : (N) the number of periods in which a unit was seen.
    balanced : the position among them of each column of x. The past determines the others.
    changing : the data columns that change. The other confounders are baseline ones.
    flexible : whether the regressions on the past have a basis expansion, or just lines.
    recorded : the treatment, the units' names and the confounders, as the data has them.
    rows : (N, visits) the position of each visit's row in the caller's table, or −1.
    """

    values: Array
    scaling: Scaling
    period: Array
    source: Array
    seen: Array
    balanced: Array
    changing: tuple[str, ...] = ()
    flexible: bool = False
    recorded: tuple[RecordedColumn, ...] = ()
    rows: Array | None = None

    def take(self, rows: Rows) -> "Measured":
        """Select or repeat rows."""
        return replace(
            self,
            values=take_rows(self.values, rows),
            seen=self.seen[rows],
            recorded=tuple(column.take(rows) for column in self.recorded),
            rows=None if self.rows is None else self.rows[rows],
        )

    def standardized_on(self, count: int) -> "Measured":
        """Standardize the columns on the first `count` rows."""
        centre = self.values[:count].mean(axis=0)
        scale = self.values[:count].std(axis=0)
        scale = np.where(scale > NO_VARIANCE, scale, 1)
        old = self.scaling
        scaling = replace(old, centre=old.centre + old.scale * centre, scale=old.scale * scale)
        values = (self.values - centre) / scale * (self.seen[:, None] > self.period)
        return replace(self, values=np.asfortranarray(values), scaling=scaling)


@dataclass(frozen=True)
class Units:
    """N units.

    Attributes
    ----------
    dose : the treatment in its own units, or the position of its level; a column each for several
        treatments or periods. It is NaN where it is unknown.
    a : the paper's treatment column, standardized, or the position of the level.
    curve : the curve's columns, made orthonormal on the whole data. Those of a `RunningCurve` stand
        side by side: first for one dose that all share, and then for each period.
    x : the confounder columns that are balanced, standardized; column-major, or `Factored`. After
        the first period they are innovations: residuals on the past.
    s : sampling weights.
    origin : each unit's position in the caller's table.
    factors : for each categorical term of the confounders, each unit's level as a code from 0.
    raw : the numeric confounders that x does not hold as they are, with NaN in their gaps.
    sources : the data columns that the confounders use.
    modifiers : the confounders that stand in the curve too, if any do.
    by_period : what x was made from, or None if there is one period and x is as measured.
    absorbed : the factors whose fixed effects are removed, if any are.
    """

    dose: Array
    a: Array
    curve: Array
    x: Matrix
    s: Array
    origin: Array
    sampling: Sampling
    treatment: Treatment
    scaling: Scaling
    factors: dict[str, Array]
    raw: dict[str, Array]
    sources: tuple[str, ...]
    modifiers: Modifiers | None = None
    by_period: Measured | None = None
    absorbed: Absorbed | None = None

    def __len__(self) -> int:
        return len(self.s)

    def take(self, rows: Rows) -> "Units":
        """Select or repeat rows. A slice gives views."""
        return replace(
            self,
            dose=self.dose[rows],
            a=self.a[rows],
            curve=take_rows(self.curve, rows),
            x=rows_of(self.x, rows),
            s=self.s[rows],
            origin=self.origin[rows],
            sampling=self.sampling.take(rows),
            factors={name: codes[rows] for name, codes in self.factors.items()},
            raw={name: values[rows] for name, values in self.raw.items()},
            modifiers=self.modifiers and self.modifiers.take(rows),
            by_period=self.by_period and self.by_period.take(rows),
            absorbed=self.absorbed and self.absorbed.take(rows),
        )

    @cached_property
    def projection(self) -> Projection:
        """Removes the effects that are `absorbed`, as these rows alone show them."""
        assert self.absorbed is not None
        return Projection(self.absorbed, self.s)

    @property
    def measured(self) -> Measured:
        """The confounders of each period. A cross-section has one, in which all were seen."""
        if self.by_period is not None:
            return self.by_period
        width = self.x.shape[1]
        return Measured(
            values=self.x[:],
            scaling=self.scaling,
            period=np.zeros(width, int),
            source=np.full(width, -1),
            seen=np.ones(len(self), int),
            balanced=np.arange(width),
        )

    def period_of(self, columns: Array) -> Array:
        """Return the period in which each of some columns of x was measured."""
        if self.by_period is None:
            return np.zeros(len(columns), int)
        return np.asarray(self.by_period.period[self.by_period.balanced[columns]])

    def seen_in(self, period: int) -> Array:
        """Mark the units (N) that were still there in a period."""
        return np.ones(len(self), bool) if self.by_period is None else self.by_period.seen > period

    @property
    def modifier_columns(self) -> Array:
        """d (N, D), which without modifiers is just a constant."""
        return np.ones((len(self), 1)) if self.modifiers is None else self.modifiers.columns

    @property
    def points(self) -> Array:
        """The values (N, variables) of the curve's treatments and modifiers."""
        return np.column_stack([self.dose, *([self.modifiers.values] if self.modifiers else [])])

    @property
    def treated(self) -> Array:
        """The treatment's `columns` (N, j)."""
        return self.treatment.columns(self.a)

    def per_level(self, measure: Callable[[Matrix], Array], contrasts: bool = False) -> Array:
        """Measure the confounder columns, with every level of each factor among them.

        `measure` takes a matrix (N, j), and returns an entry for each of its j columns. With
        `contrasts`, columns of x that mix several levels are measured too.
        """
        implied = self.scaling.implied
        if implied is None or isinstance(self.x, Factored):
            return measure(self.level_matrix(contrasts))
        more = np.array([exact_indicator(column) for column in implied.coefficients.T @ self.x.T]).T
        return self.scaling.arranged(measure(self.x), measure(more), contrasts)

    def level_matrix(self, contrasts: bool = False) -> Matrix:
        """Return those columns themselves, held as x is."""
        implied = self.scaling.implied
        if implied is None:
            return self.x
        if not isinstance(self.x, Factored):
            return np.asfortranarray(self.per_level(np.transpose, contrasts).T)
        k = self.x.shape[1]
        order = self.scaling.arranged(np.arange(k), k + np.arange(len(implied.names)), contrasts)
        more = np.where(np.abs(implied.coefficients) > 1e-14, implied.coefficients, 0)
        return self.x.mapped(sparse.hstack([sparse.identity(k), more], "csc")[:, order])

    def as_measured(self, periods: float = np.inf) -> "Units":
        """Return them with the confounders of so many first periods for x, and no innovations."""
        if (measured := self.by_period) is None:
            return self
        columns = np.flatnonzero(measured.period < periods)
        old = measured.scaling
        names = tuple(old.names[j] for j in columns)
        scaling = Scaling(names, old.centre[columns], old.scale[columns], len(columns), ())
        return replace(self, x=measured.values[:, columns], scaling=scaling, by_period=None)

    def member(self, position: int, given: Collection[int] = ()) -> "Units":
        """Return them with one of their treatments alone, and those `given` as confounders."""
        each = self.treatment.split(self.a)
        treatment, a = each[position]
        alone = replace(self, treatment=treatment, a=a, dose=self.dose[:, position])
        if not given:
            return alone
        # Unknown doses stand at the origin.
        doses = np.nan_to_num(np.hstack([each[j][0].columns(each[j][1]) for j in given]))
        x: Matrix = (
            side_by_side([Factored.of(doses), self.x])
            if isinstance(self.x, Factored)
            else np.vstack([doses.T, self.x.T]).T
        )
        names = [name for j in given for name in each[j][0].column_names]
        numbers = {each[j][0].name: self.dose[:, j] for j in given if not each[j][0].discrete}
        return replace(alone, x=x, scaling=self.scaling.led_by(names), raw=self.raw | numbers)

    def standardized_on(self, count: int) -> "Units":
        """Standardize on the first `count` rows, and drop the columns that are redundant there."""
        units = self
        if (modifiers := self.modifiers) is not None:
            units = replace(self, modifiers=modifiers.orthonormal_on(modifiers.take(slice(count))))
        if self.by_period is not None:  # x follows when the past is regressed on again
            return replace(units, by_period=self.by_period.standardized_on(count))
        if not self.scaling.names:
            return units
        first = self.take(slice(count))
        x, scaling = first._standardized_x()
        return replace(
            units, x=x if count == len(self) else self._x_like(x, scaling), scaling=scaling
        )

    def _standardized_x(self) -> tuple[Matrix, Scaling]:
        old = self.scaling
        levels: list[Candidate]
        if isinstance(self.x, Factored) and (found := restandardize(self.x, old)):
            levels = [(old.level_names(), old.level_written, self.level_matrix())]
            return found[0], with_implied(*found, levels)
        x, new = standardize(list(np.asarray(self.x).T), old.names)
        scaling = old.then(new)
        if old.implied is not None or new.dropped:
            columns = np.asfortranarray(self.level_matrix()).T
            levels = list(zip(old.level_names(), old.level_written, columns))
            scaling = with_implied(x, scaling, levels)
        return x, scaling

    def _x_like(self, first: Matrix, scaling: Scaling) -> Matrix:
        """Extend a new x from the `first` rows to all: it is an affine map of the kept columns."""
        count = len(first)
        kept = np.array([self.scaling.names.index(name) for name in scaling.names], int)
        if isinstance(first, Factored) and isinstance(self.x, Factored):
            _, centre, scale = standardized(self.x.take(slice(count)).select(kept))
            return self.x.select(kept).shifted(centre).mapped(sparse.diags(1 / scale))
        old = self.x[:][:, kept]
        old = old - old[:count].mean(axis=0)
        others = old[count:] @ np.linalg.lstsq(old[:count], first[:])[0]
        return np.hstack([first[:].T, others.T]).T.copy("F")
