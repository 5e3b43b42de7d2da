"""One sample: every unit, the outcomes of those that have one, and the target population."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats.design.confounders.columns import Scaling
from e2bstats.design.confounders.factored import Matrix, rows_of
from e2bstats.design.curve.modifiers import Modifiers, Side, independent_pairs
from e2bstats.design.sample.past import Past, innovations, later_pasts, with_innovations
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.sample.units import Units
from e2bstats.design.sample.within import Within
from e2bstats.design.treatment.single import Treatment


@dataclass(frozen=True)
class Target:
    """Which of the sample's units the curve is about. With no field set, it is all of them.

    Attributes
    ----------
    focal : the position of the level whose members it is, for the ATT and ATC.
    tilt : (n) an estimated factor on the sampling weights, for the ATO.
    is_table : whether it is another table, and so holds only the units without an outcome.
    """

    focal: int | None = None
    tilt: Array | None = None
    is_table: bool = False

    def log_base(self, n: int) -> Array:
        """Return the log base weights (n) that aim at it before any balancing."""
        return np.zeros(n) if self.tilt is None else np.log(self.tilt)


@dataclass(frozen=True)
class Sample:
    """N `units`, of which the first n have an outcome and are analysed.

    The others are *target-only*: they dropped out, lack the outcome, or come from a target table.
    `x`, `a`, `s` and the like are views of the analysed units, among which `s` has mean 1.
    `population` shows the same of all N.

    Attributes
    ----------
    y : (n) the outcome. With a `size` it is a count, and the curve is its mean per unit of size.
        A measurement in every period is (n, periods), with NaN where there is none.
    base_weights : the caller's own weights, to stay close to or to use as they are.
    size : the exposure or the trials.
    followup : (n, 2) the time, and 1 if it ended in the event. A long table's is in periods.
    entry : the time of entry, if some enter late.
    competing : marks the rows whose time ended in another cause, if any did.
    censoring : the models behind a censored `y`, kept for `Risk` so that they are fitted once.
    later_pasts : the regressions that made x in each period after the first.
    """

    units: Units
    y: Array
    target: Target = field(default_factory=Target)
    base_weights: Array | None = None
    size: Array | None = None
    followup: Array | None = None
    entry: Array | None = None
    competing: Array | None = None
    censoring: object = None
    later_pasts: tuple[Past, ...] = ()

    # The analysed units

    @property
    def n(self) -> int:
        """The number of analysed units."""
        return len(self.y)

    @cached_property
    def analysed(self) -> Units:
        """Those units."""
        return self.units.take(slice(self.n)) if self.n_target_only else self.units

    @property
    def dose(self) -> Array:
        return self.analysed.dose

    @property
    def a(self) -> Array:
        return self.analysed.a

    @property
    def curve(self) -> Array:
        return self.analysed.curve

    @property
    def x(self) -> Matrix:
        return self.analysed.x

    @property
    def s(self) -> Array:
        return self.analysed.s

    @property
    def origin(self) -> Array:
        return self.analysed.origin

    @property
    def sampling(self) -> Sampling:
        return self.analysed.sampling

    @property
    def factors(self) -> dict[str, Array]:
        return self.analysed.factors

    @property
    def modifiers(self) -> Modifiers | None:
        return self.analysed.modifiers

    @property
    def modifier_columns(self) -> Array:
        return self.analysed.modifier_columns

    @property
    def points(self) -> Array:
        return self.analysed.points

    @property
    def treatment(self) -> Treatment:
        return self.units.treatment

    @property
    def scaling(self) -> Scaling:
        return self.units.scaling

    def per_level(self, measure: Callable[[Matrix], Array], contrasts: bool = False) -> Array:
        return self.analysed.per_level(measure, contrasts)

    def level_matrix(self, contrasts: bool = False) -> Matrix:
        return self.analysed.level_matrix(contrasts)

    def level_columns(self, contrasts: bool = False) -> Array:
        """Return the `level_matrix` as a column-major array."""
        return np.asfortranarray(self.level_matrix(contrasts))

    def confounder_frame(self) -> pd.DataFrame:
        """Return the formula's confounder columns in their own units."""
        scaling = self.scaling
        k = scaling.n_written
        values = self.x[:, :k] * scaling.scale[:k] + scaling.centre[:k]
        whole = np.round(values)  # undo rounding, so that a dummy equals 0 or 1 again
        exact = np.all(np.abs(values - whole) < 1e-12 * scaling.scale[:k], axis=0)
        return pd.DataFrame(np.where(exact, whole, values), columns=list(scaling.names[:k]))

    @property
    def ended(self) -> Array:
        """Marks the rows whose time ended in an event of any cause."""
        assert self.followup is not None
        event = self.followup[:, 1] > 0
        return event if self.competing is None else event | self.competing

    # Fixed effects

    @property
    def absorbs(self) -> bool:
        """Whether any are absorbed."""
        return self.units.absorbed is not None

    @cached_property
    def split(self) -> Within:
        """If so, the part of the units that lies within them, and how it makes up the curve."""
        return Within.of(self.units)

    @cached_property
    def _within(self) -> "Sample":
        return replace(self, units=self.split.units, y=self.demeaned(self.y))

    @property
    def within(self) -> "Sample":
        """The sample that is balanced: this one, less any fixed effects."""
        return self._within if self.absorbs else self

    def demeaned(self, values: Array) -> Array:
        """Remove any fixed effects from some `values` (n, ...)."""
        return self.units.projection(values) if self.absorbs else values

    # The target population

    @property
    def n_target_only(self) -> int:
        """N − n."""
        return len(self.units) - self.n

    @property
    def is_own_target(self) -> bool:
        """Whether the target is just the analysed units, or one treatment group of them."""
        return self.target.tilt is None and not self.n_target_only

    @property
    def population(self) -> "Sample":
        """All N units, for what needs no outcome."""
        if not self.n_target_only:
            return self
        return Sample(self.units, np.broadcast_to(np.nan, len(self.units)))

    @property
    def target_only_by_value(self) -> Array:
        """Orders the target-only units (N − n) by their confounders, whatever the table's order."""
        x = rows_of(self.units.x, slice(self.n, None))
        return np.argsort(np.round((x @ np.ones(x.shape[1])) ** 2, 9))

    @property
    def in_target(self) -> slice:
        """Selects the units that can belong to the target: all, or those of a target table."""
        return slice(self.n, None) if self.target.is_table else ALL

    @cached_property
    def target_weights(self) -> Array:
        """The weights t (N) of all units in the target. They sum to n."""
        target = self.target
        weights = self.units.s
        if self.is_own_target and target.focal is None:
            return weights
        if target.is_table:
            weights = weights * (np.arange(len(weights)) >= self.n)
        if target.tilt is not None:
            weights = weights * target.tilt
        if target.focal is not None:
            weights = weights * (self.units.a == target.focal)
        return np.asarray(weights / (weights.sum() / self.n))

    def target_mean(self, values: Matrix) -> Array:
        """Return the target population's mean of some `values` (N, ...)."""
        return np.asarray(self.target_weights @ values) / self.n

    def target_regression(self, totals: Callable[[Array], Array]) -> Array:
        """Regress some k functions on the `modifier_columns`, over the target population.

        `totals` takes D sets of weights (D, N), and returns the functions' weighted sums (D, k).
        This returns the slopes (D, k), which without modifiers are the functions' means.
        """
        means = totals(self.units.modifier_columns.T * self.target_weights) / self.n
        return means if self.modifiers is None else self.pasts[0].inverse @ means

    @cached_property
    def pasts(self) -> tuple[Past, ...]:
        """The past of each period."""
        return Past.first(self.units, self.target_weights / self.n), *self.later_pasts

    def pairs(self) -> list[Side]:
        """Pair the analysed units' doses with the target's modifiers, as if independent."""
        modifiers = self.units.points[:, len(self.treatment.each) :]
        doses = np.column_stack([self.dose])
        return independent_pairs((doses, self.s), (modifiers, self.target_weights))

    @property
    def even_level(self) -> int | None:
        """The level whose analysed units are the whole target, and so need no weighting."""
        return None if self.n_target_only else self.target.focal

    @property
    def even(self) -> Array:
        """Marks those units (n)."""
        return np.zeros(self.n, bool) if self.even_level is None else self.a == self.even_level

    # The treatment and the modifiers

    @property
    def variables(self) -> tuple[Treatment, ...]:
        """What each column of `points` is."""
        return (*self.treatment.each, *(self.modifiers.members if self.modifiers else ()))

    @property
    def dose_terms(self) -> tuple[Array, tuple[str, ...]]:
        """The orthonormal columns (n, j) of the curve's terms in the treatments, and names."""
        if self.modifiers is None:
            return self.curve, self.treatment.curve_names
        return self.modifiers.doses, self.modifiers.dose_names

    @property
    def treated(self) -> Array:
        """The treatment's `columns` (n, j)."""
        return self.analysed.treated

    @property
    def arms(self) -> dict[str, Array]:
        """Marks the rows of each level, if there are any."""
        return self.treatment.arms(self.a)

    @property
    def arms_or_all(self) -> dict[str, Array]:
        """Marks those, or else all rows."""
        return self.treatment.arms_or_all(self.a)

    @property
    def cells(self) -> dict[str, Array]:
        """Marks the rows of each combination of levels that has an effect of its own."""
        found = {}
        variables = self.variables
        points = self.points
        for crossing in (self.modifiers or self.treatment).crossings:
            if crossing[0] >= len(self.treatment.each):  # of modifiers alone
                continue
            arms = [variables[j].arms(points[:, j]) for j in crossing if variables[j].discrete]
            for cell in product(*(levels.items() for levels in arms)):
                if cell and (rows := np.all([rows for _, rows in cell], axis=0)).any():
                    found[":".join(name for name, _ in cell)] = rows
        return found

    def at_levels(self, point: Array) -> Array:
        """Mark the rows (n) that have the levels of a dose or point. Its numbers play no part."""
        matches = np.ones(self.n, bool)
        for variable, observed, value in zip(self.variables, self.points.T, np.ravel(point)):
            if variable.discrete and not np.isnan(value):
                matches &= observed == value
        return matches

    def fewest_clusters(self) -> int:
        """Count the clusters, in the level or cell that has fewest; 0 if there are none."""
        if not self.sampling.span:
            return 0
        groups = (self.arms_or_all | self.arms | self.cells).values()
        return min(self.sampling.take(np.flatnonzero(rows)).fewest for rows in groups)

    def check_constraints(self, count: int) -> None:
        """Refuse more balance constraints than these units can meet."""
        modifiers = [variable.name for variable in self.variables[len(self.treatment.each) :]]
        self.treatment.check_constraints(count, self.n, modifiers)

    # Other samples made from this one

    def changed(self, **fields: Any) -> "Sample":
        """Return the sample with other values (N) in some fields of its `units`."""
        return replace(self, units=replace(self.units, **fields))

    def take(self, rows: Rows) -> "Sample":
        """Select or repeat analysed units, which then have no target but themselves."""
        if isinstance(rows, slice) and rows == ALL and not self.n_target_only:
            return self
        return self._of(self.analysed.take(rows), rows, is_table=False)

    def select(self, positions: Array) -> "Sample":
        """Select or repeat any of the N units. The analysed ones must come first."""
        return self._of(
            self.units.take(positions), positions[positions < self.n], self.target.is_table
        )

    def thinned(self, rows: Rows, target_only: Rows = ALL) -> "Sample":
        """Reorder or select analysed and `target_only` units, which stand for all of their kind."""
        if not self.n_target_only:
            return self.take(rows)
        analysed, others = np.split(np.arange(len(self.units)), [self.n])
        sample = self.select(np.r_[analysed[rows], others[target_only]])
        s = sample.units.s.copy()
        s[sample.n :] *= (self.units.s[self.n :].sum() / self.n) / (s[sample.n :].sum() / sample.n)
        return sample.changed(s=s)

    def _of(self, units: Units, rows: Rows, is_table: bool) -> "Sample":
        """Return a sample of `units`, whose first ones are these analysed `rows`."""

        def selected(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        y = self.y[rows]
        return Sample(
            units=replace(units, s=units.s / units.s[: len(y)].mean()),
            y=y,
            target=Target(self.target.focal, selected(self.target.tilt), is_table),
            base_weights=selected(self.base_weights),
            size=selected(self.size),
            followup=selected(self.followup),
            entry=selected(self.entry),
            competing=selected(self.competing),
            later_pasts=self.later_pasts,
        )

    def standardized(self) -> "Sample":
        """Standardize the columns on these analysed units, and drop the redundant ones."""
        return replace(self, units=self.units.standardized_on(self.n)).regressed_on_past()

    def regressed_on_past(self) -> "Sample":
        """Fit the regressions on the past to these units, and take their residuals for x."""
        if self.units.by_period is None:
            return self
        shares = self.target_weights / self.n
        pasts = []
        blocks = []
        for past in chain(self.pasts[:1], later_pasts(self.units, shares, self.n)):
            pasts.append(past)
            blocks.append(innovations(self.units, shares, self.n, past))
            # Each period costs more than the last, so refuse as soon as there are too many.
            self.treatment.check_width(sum(len(columns) for _, columns in blocks), self.n)
        units = with_innovations(self.units, blocks)
        return replace(self, units=units, later_pasts=tuple(pasts[1:]))

    def as_measured(self, periods: float = np.inf) -> "Sample":
        """Return the analysed units with the confounders of so many periods, as they were measured.

        The target's are no guide to those: earlier doses are meant to move them.
        """
        if self.units.by_period is None:
            return self
        return replace(self, units=self.analysed.as_measured(periods), later_pasts=())

    def member(self, position: int, given: Collection[int] | None = None) -> "Sample":
        """Return the sample with one of its treatments alone, and those `given` as confounders.

        If any are `given`, even none, a period's dose has its past: earlier doses and confounders.
        """
        if not self.treatment.members:
            return self
        if given is None:
            return replace(self, units=self.units.member(position))
        sample = self.as_measured(position + 1)
        given = self.treatment.known_before(position, given)
        return replace(sample, units=sample.units.member(position, given))

    @property
    def members(self) -> list["Sample"]:
        """The `member` for each treatment."""
        return [self.member(j) for j in range(len(self.treatment.each))]
