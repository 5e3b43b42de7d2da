"""The analysed units as arrays, and the population that they stand for."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from e2bstats._util.arrays import Array, Rows, solve_gram, take_rows
from e2bstats._util.limits import check_constraints
from e2bstats.design.confounders.columns import Scaling, exact_indicator, restandardize, standardize
from e2bstats.design.confounders.factored import Factored, Matrix, gram, rows_of, side_by_side
from e2bstats.design.confounders.implied import Candidate, with_implied
from e2bstats.design.curve.modifiers import Modifiers, Side, independent_pairs
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, listing


@dataclass(frozen=True)
class Target:
    """Weights on the sample's own rows, and on any further rows that have no outcome.

    With no field set it is everyone in the sample, as for the ATE. A policy gives the same rows
    other doses.

    Attributes
    ----------
    focal : the position of the level whose members it is, for the ATT and ATC.
    tilt : (n) an estimated factor on the sampling weights, for the ATO.
    outside : the further rows. Their x is scaled as the sample's, and unknown doses are NaN.
    odds : their total weight over the sample's; None if they alone are the target.
    """

    focal: int | None = None
    tilt: Array | None = None
    outside: "Sample | None" = None
    odds: float | None = 0.0

    @property
    def plain(self) -> bool:
        """Whether it is just the sample, or one treatment group of it."""
        return self.tilt is None and self.outside is None

    @property
    def is_table(self) -> bool:
        """Whether it is another table, and holds none of the sample's rows."""
        return self.odds is None

    @property
    def even_level(self) -> int | None:
        """The level that is the whole target, and so needs no weighting."""
        return self.focal if self.outside is None else None

    def parts(self, sample: "Sample") -> list[tuple["Sample", Array]]:
        """Return the sample and any outside rows, each with its weights. In all they sum to n."""
        if self.plain and self.focal is None:
            return [(sample, sample.s)]
        parts = [(sample, sample.s * (1.0 if self.tilt is None else self.tilt))]
        if (outside := self.outside) is not None:
            own, other = (0.0, 1.0) if self.odds is None else (1.0, self.odds)
            parts = [(sample, own * sample.s), (outside, other * outside.s * sample.n / outside.n)]
        if self.focal is not None:
            parts = [(part, weights * (part.a == self.focal)) for part, weights in parts]
        mean = sum(weights.sum() for _, weights in parts) / sample.n
        return [(part, weights / mean) for part, weights in parts]

    def log_base(self, n: int) -> Array:
        """Return the log base weights (n) that aim at it before any balancing."""
        return np.zeros(n) if self.tilt is None else np.log(self.tilt)

    def take(self, rows: Rows) -> "Target":
        """Follow a selection of the sample's rows. The outside rows stay as they are."""
        return self if self.tilt is None else replace(self, tilt=self.tilt[rows])


@dataclass(frozen=True)
class Sample:
    """Arrays with one row per unit.

    Attributes
    ----------
    y : the outcome. With a `size` it is a count, and the curve is its mean per unit of size.
    dose : the treatment in its own units, or the position of its level; a column each for several.
    a : the paper's treatment column, standardized, or the position of the level.
    curve : the curve's columns, made orthonormal on the whole data.
    x : the confounder columns, standardized on the whole data; column-major, or `Factored`.
    s : sampling weights with mean 1.
    base_weights : the caller's own weights, to stay close to or to use as they are.
    origin : each row's position in the caller's table.
    factors : for each categorical term of the confounders, each row's level as a code from 0.
    raw : the numeric confounders that x does not hold as they are, with NaN in their gaps.
    sources : the data columns that the confounders use.
    size : the exposure or the trials.
    followup : (n, 2) the time, and 1 if it ended in the event.
    target : the population that the curve is about.
    entry : the time of entry, if some enter late.
    competing : marks the rows whose time ended in another cause, if any did.
    censoring : the models behind a censored `y`, kept so that they are fitted once.
    modifiers : the confounders that stand in the curve too, if any do.
    """

    y: Array
    dose: Array
    a: Array
    curve: Array
    x: Matrix
    s: Array
    origin: Array
    sampling: Sampling
    base_weights: Array | None
    treatment: Treatment
    scaling: Scaling
    factors: dict[str, Array]
    raw: dict[str, Array]
    sources: tuple[str, ...]
    size: Array | None = None
    followup: Array | None = None
    target: Target = field(default_factory=Target)
    entry: Array | None = None
    competing: Array | None = None
    censoring: Any = None
    modifiers: Modifiers | None = None

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def target_parts(self) -> list[tuple["Sample", Array]]:
        """The target population's rows and weights, as in `Target.parts`."""
        return self.target.parts(self)

    @property
    def target_weights(self) -> Array:
        """The weights (n) of these rows in the target; with mean 1 unless it has outside rows."""
        return self.target_parts[0][1]

    def target_mean(self, total: Callable[["Sample", Array], Array]) -> Array:
        """Return a mean over the target population, given the `total` over weighted rows."""
        return np.asarray(sum(total(*part) for part in self.target_parts)) / self.n

    def target_regression(self, total: Callable[["Sample", Array], Array]) -> Array:
        """Regress some k functions on `modifier_columns`, over the target population.

        `total` takes rows and D sets of weights (D, n), and returns the functions' sums (D, k). So
        does this, of coefficients. Without modifiers they are the functions' means.
        """
        sums = self.target_mean(lambda part, t: total(part, part.modifier_columns.T * t))
        return sums if self.modifiers is None else self.modifier_inverse @ sums

    @property
    def modifier_columns(self) -> Array:
        """d (n, D), which without modifiers is just a constant."""
        return np.ones((self.n, 1)) if self.modifiers is None else self.modifiers.columns

    @property
    def modifier_inverse(self) -> Array:
        """The inverse (D, D) of the target's mean of d dᵀ."""
        products = self.target_mean(lambda p, t: (p.modifier_columns.T * t) @ p.modifier_columns)
        return solve_gram(products, np.eye(len(products)))

    @property
    def points(self) -> Array:
        """The values (n, variables) of the curve's treatments and modifiers."""
        return np.column_stack([self.dose, *([self.modifiers.values] if self.modifiers else [])])

    @property
    def variables(self) -> tuple[Treatment, ...]:
        """What each of those is."""
        return (*self.treatment.each, *(self.modifiers.members if self.modifiers else ()))

    @property
    def dose_terms(self) -> tuple[Array, tuple[str, ...]]:
        """The orthonormal columns (n, j) of the curve's terms in the treatments, and names."""
        if self.modifiers is None:
            return self.curve, self.treatment.curve_names
        return self.modifiers.doses, self.modifiers.dose_names

    def pairs(self) -> list[Side]:
        """Pair the sample's doses with the target's modifiers, as if they were independent.

        The sides are rows of the sample, and of its `target_parts` numbered on from each other.
        """
        parts = self.target_parts
        values = np.vstack([part.points[:, len(self.treatment.each) :] for part, _ in parts])
        doses = np.column_stack([self.dose]), self.s
        return independent_pairs(doses, (values, np.concatenate([t for _, t in parts])))

    @property
    def even(self) -> Array:
        """Marks the rows of a level that is the whole target, and so needs no weighting."""
        level = self.target.even_level
        return np.zeros(self.n, bool) if level is None else self.a == level

    @property
    def ended(self) -> Array:
        """Marks the rows whose time ended in an event of any cause."""
        assert self.followup is not None
        event = self.followup[:, 1] > 0
        return event if self.competing is None else event | self.competing

    @property
    def treated(self) -> Array:
        """The treatment's `columns` (n, j)."""
        return self.treatment.columns(self.a)

    @property
    def arms(self) -> dict[str, Array]:
        """Marks the rows of each level, if there are any."""
        return self.treatment.arms(self.a)

    @property
    def parts(self) -> dict[str, Array]:
        """Marks those, or else all rows."""
        return self.treatment.parts(self.a)

    def per_level(self, measure: Callable[[Matrix], Array], contrasts: bool = False) -> Array:
        """Measure the confounder columns, with every level of each factor among them.

        `measure` takes a matrix (n, j), and returns an entry for each of its j columns. With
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
        k = self.x.shape[1]
        if implied is None:
            return self.x
        if not isinstance(self.x, Factored):
            return np.asfortranarray(self.per_level(np.transpose, contrasts).T)
        order = self.scaling.arranged(np.arange(k), k + np.arange(len(implied.names)), contrasts)
        more = np.where(np.abs(implied.coefficients) > 1e-14, implied.coefficients, 0)
        return self.x.mapped(sparse.hstack([sparse.identity(k), more], "csc")[:, order])

    def level_columns(self, contrasts: bool = False) -> Array:
        """Return them as a column-major array."""
        return np.asfortranarray(self.level_matrix(contrasts))

    def confounder_frame(self) -> pd.DataFrame:
        """Return the formula's confounder columns in their own units."""
        k = self.scaling.n_written
        scaling = self.scaling
        values = self.x[:, :k] * scaling.scale[:k] + scaling.centre[:k]
        whole = np.round(values)  # undo rounding, so that a dummy equals 0 or 1 again
        exact = np.all(np.abs(values - whole) < 1e-12 * scaling.scale[:k], axis=0)
        return pd.DataFrame(np.where(exact, whole, values), columns=list(scaling.names[:k]))

    def take(self, rows: Rows) -> "Sample":
        """Select or repeat rows, keeping the columns as they are."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return replace(
            self,
            y=self.y[rows],
            dose=self.dose[rows],
            a=self.a[rows],
            curve=take_rows(self.curve, rows),
            x=rows_of(self.x, rows),
            s=self.s[rows] / self.s[rows].mean(),
            origin=self.origin[rows],
            sampling=self.sampling.take(rows),
            base_weights=None if self.base_weights is None else self.base_weights[rows],
            factors={name: codes[rows] for name, codes in self.factors.items()},
            raw={name: values[rows] for name, values in self.raw.items()},
            size=None if self.size is None else self.size[rows],
            followup=None if self.followup is None else self.followup[rows],
            target=self.target.take(rows),
            entry=None if self.entry is None else self.entry[rows],
            competing=None if self.competing is None else self.competing[rows],
            censoring=None,
            modifiers=self.modifiers and self.modifiers.take(rows),
        )

    def as_measured(self) -> "Sample":
        """Return the sample with its confounders as the analyst knows them."""
        return self

    def renewed(self) -> "Sample":
        """Estimate again, on a resample, whatever its columns were estimated from."""
        return self

    def member(self, position: int, given: Collection[int] | None = None) -> "Sample":
        """Return the sample with one of its treatments alone, and those `given` as confounders."""
        if not self.treatment.members:
            return self
        target = self.target
        each = self.treatment.split(self.a)
        if target.outside is not None:
            target = replace(target, outside=target.outside.member(position, given))
        one, a = each[position]
        alone = replace(self, treatment=one, a=a, dose=self.dose[:, position], target=target)
        if not given:
            return alone
        # The target's own doses may be unknown, and then stand at the origin.
        more = np.nan_to_num(np.hstack([each[j][0].columns(each[j][1]) for j in given]))
        x: Matrix = (
            side_by_side([Factored.of(more), self.x])
            if isinstance(self.x, Factored)
            else np.vstack([more.T, self.x.T]).T
        )
        names = [name for j in given for name in each[j][0].column_names]
        return replace(alone, x=x, scaling=self.scaling.led_by(names))

    @property
    def members(self) -> list["Sample"]:
        """The `member` for each treatment."""
        return [self.member(j) for j in range(len(self.treatment.each))]

    def subgroup(self, rows: Array) -> "Sample":
        """Select rows, dropping the confounder columns that are redundant within them."""
        sample = self.take(rows)
        old = self.scaling
        if (modifiers := sample.modifiers) is not None:
            sample = replace(sample, modifiers=modifiers.orthonormal_on(modifiers))
        if not old.names:
            return sample
        levels: list[Candidate]
        if isinstance(sample.x, Factored) and (found := restandardize(sample.x, old)):
            levels = [(old.level_names(), old.level_written, sample.level_matrix())]
            return replace(sample, x=found[0], scaling=with_implied(*found, levels))
        x, new = standardize(list(np.asarray(sample.x).T), old.names)
        scaling = old.then(new)
        if old.implied is not None or new.dropped:
            levels = list(zip(old.level_names(), old.level_written, sample.level_columns().T))
            scaling = with_implied(x, scaling, levels)
        return replace(sample, x=x, scaling=scaling)

    def fewest_clusters(self) -> int:
        """Count the clusters, in the level or cell that has fewest; 0 if there are none."""
        if not self.sampling.span:
            return 0
        parts = (self.parts | self.arms | self.cells).values()
        return min(self.sampling.take(np.flatnonzero(rows)).clusters for rows in parts)

    @property
    def cells(self) -> dict[str, Array]:
        """Marks the rows of each combination of levels that has an effect of its own."""
        found = {}
        variables = self.variables
        points = self.points
        for own in (self.modifiers or self.treatment).crossings:
            discrete = [
                j for j in own if variables[j].discrete and own[0] < len(self.treatment.each)
            ]
            for cell in product(*(variables[j].arms(points[:, j]).items() for j in discrete)):
                if cell:
                    found[":".join(name for name, _ in cell)] = np.all([r for _, r in cell], axis=0)
        return found

    def at_levels(self, point: Array) -> Array:
        """Mark the rows (n) that have the levels of a dose or point. Its numbers play no part."""
        own = zip(self.variables, self.points.T, np.ravel(point))
        matches = [seen == v for one, seen, v in own if one.discrete and not np.isnan(v)]
        return np.all([np.ones(self.n, bool), *matches], axis=0)

    def check_constraints(self, count: int) -> None:
        """Refuse more constraints than these rows can meet."""
        modifiers = listing(one.name for one in self.variables[len(self.treatment.each) :])
        crossed = f"{self.treatment.name}{modifiers and ', and by '}{modifiers}"
        check_constraints(count, self.n, crossed=crossed if self.variables[1:] else "")

    def check_identified(self) -> None:
        """Refuse rows from which no effect can be told apart from the confounders."""
        if self.scaling.dropped and not self.scaling.names:
            raise DataError(
                f"Every confounder is constant ({listing(self.scaling.dropped)}), so there is "
                "nothing to balance. Name a confounder that varies."
            )
        self.treatment.check_varies(self.a)
        self.check_constraints(self.treatment.sides * (self.x.shape[1] + 1) - 1)
        count = len(self.treatment.each)
        some = self.take(slice(10_000))
        # The other treatments count too: the confounders may fix just a sum of them.
        for j, given in dict.fromkeys((i, range(k)) for i in range(count) for k in (0, i)):
            # If x does not determine the treatment in some rows, it cannot in all: a quick exit.
            if not (self.scaling.names and some.member(j, given)._determining()):
                continue
            if names := self.member(j, given)._determining():
                raise DataError(
                    f"The confounders{' and other treatments' if given else ''} ({listing(names)}) "
                    f"determine the treatment {self.treatment.each[j].name!r}, so their effects "
                    "cannot be told apart. Remove a column that only repeats the treatment. If it "
                    "is a real confounder, this data cannot show the effect."
                )

    def _determining(self) -> list[str]:
        a = self.treated
        a = np.column_stack([a, a.sum(axis=1)])  # the sum stands for the first level
        a = a - a.mean(axis=0)
        mean = np.full(self.n, 1 / self.n) @ self.x
        cross = (a.T @ self.x).T
        slopes = solve_gram(gram(self.x) - self.n * np.outer(mean, mean), cross)
        explained = (slopes * cross).sum(axis=0) >= (1 - 1e-10) * (a * a).sum(axis=0)
        if not explained.any():
            return []
        size = np.abs(slopes[:, explained]).max(axis=1)
        return [name for name, b in zip(self.scaling.names, size) if b >= 1e-4 * size.max()]
