"""What the treatment is. A dose and a set of levels each answer for their own columns and doses.

`a` (n) is `Sample.a`, and `observed` (n) is `Sample.dose`. For levels, both hold positions.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, quantiles
from e2bstats._util.limits import check_constraints
from e2bstats._util.numbers import as_typed, written
from e2bstats.errors import DataError, E2BError, clipped, listing
from e2bstats.formula.levels import Level, find_level

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)  # the summary's doses: the quartiles, and one in each tail
_GRID_POINTS = 50  # default doses: enough for a smooth line, and few enough to print
# A dose with no more distinct values is reported at values that occur. A higher limit would leave
# the doses of more continuous treatments unrounded.
FEW_VALUES = 50
# The outer 2.5% of doses count a tenth in the loss. In full, they add up to 7% error elsewhere.
TAIL = 0.025
_TAIL_WEIGHT = 0.1  # above 0, so that the loss does not ignore the tails
_FARTHEST = 2.5  # widths of the central 95% from its middle; doses beyond do not count at all


@dataclass(frozen=True)
class Treatment:
    """A continuous dose. `label` names the column that is balanced, such as ``np.log(a)``.

    `levels` and `reference` serve `Discrete`, `members` and `crossings` serve `Joint`, and
    `periods` and `fixed` serve `History`.
    """

    name: str
    label: str
    levels: tuple[Level, ...]
    curve_names: tuple[str, ...]
    reference: int
    members: tuple["Treatment", ...] = ()
    crossings: tuple[tuple[int, ...], ...] = ()
    periods: tuple[Level, ...] = ()
    fixed: tuple[tuple[int, float], ...] = ()
    discrete: ClassVar[bool] = False
    measure: ClassVar[str] = "correlation"  # of a confounder's imbalance,
    link: ClassVar[str] = "with"  # and the word between that and the label
    at: ClassVar[str] = "near"
    # What else to try where exact balance is impossible.
    balance_advice: ClassVar[str] = (
        "A change in each unit's own dose needs far less overlap than a curve: fit with e2b, and "
        "ask for a policy(), which has weights of its own."
    )
    takes_plain_dose: ClassVar[bool] = True  # or must a dose name its treatment?

    @property
    def each(self) -> tuple["Treatment", ...]:
        """The single treatments that it consists of."""
        return self.members or (self,)

    @property
    def separate(self) -> range:
        """The positions among those that are treatments in their own right, and not periods."""
        return range(len(self.each))

    def previous(self, position: int) -> int | None:
        """Return the position of the dose that is given just before the one at `position`."""
        return None

    def held_effect(self, a: Array, curve: Array) -> Array:
        """Return rows (j, q) that turn θ into the effect of a dose that is held over time."""
        return curve[:0]

    @property
    def free(self) -> Array:
        """The positions among those that a plain dose sets."""
        return np.zeros(1, int)

    def held(self, doses: Array) -> Array:
        """Return plain doses (m) as points (m, members)."""
        return doses[:, None]

    def member_named(self, name: Any) -> int | None:
        """Return the position of the member that goes by a name other than its column's."""
        return None

    def can_follow(self, points: Array, observed: Array) -> Array:
        """Mark the points (m, variables) that units could be given, as far as their order goes."""
        return np.ones(len(points), bool)

    def split(self, a: Array) -> list[tuple["Treatment", Array]]:
        """Return each of those with its column of `a`, or of any doses."""
        return list(zip(self.each, np.atleast_2d(a.T)))

    def continuous(self, a: Array) -> list[Array]:
        """Return the columns of `a` that are doses, and not levels."""
        return [column for member, column in self.split(a) if not member.discrete]

    def cells(self, a: Array) -> Array:
        """Number (n) each row's combination of levels; 0 if there are none."""
        codes = np.zeros(len(a), int)
        for member, column in self.split(a):
            codes = codes * len(member.levels) + column.astype(int) if member.levels else codes
        return codes

    @property
    def sides(self) -> int:
        """How often each confounder stands in G."""
        return max(2, len(self.levels))

    @property
    def allowed(self) -> str:
        """What can be asked for, in words."""
        return "finite numbers"

    @property
    def column_names(self) -> list[str]:
        """The names of `columns`."""
        return [self.label]

    def columns(self, a: Array) -> Array:
        """Return the dose as one column, or dummies for all levels but the first."""
        return a[:, None]

    def every_column(self, a: Array) -> Array:
        """Return the dose, or dummies for all levels."""
        return a[:, None]

    def label_free_columns(self, a: Array) -> Array:
        """Return the fewest columns whose span and sizes the names of levels do not change."""
        return self.every_column(a) if len(self.levels) > 2 else self.columns(a)

    def compared_columns(self, a: Array) -> Array:
        """Return `every_column`, but of two levels only the one that is not the reference."""
        return self.every_column(a)

    def crossed(self, a: Array, marginal: Array, names: list[str]) -> tuple[Array, list[str]]:
        """Return what multiplies the confounders in G, from `marginal` columns, and prefixes."""
        return np.vstack([np.ones(len(a)), marginal.T]).T, ["", *(f"{name}:" for name in names)]

    def arms(self, a: Array) -> dict[str, Array]:
        """Mark the rows of each level that occurs, under names such as ``a[1]``."""
        arms = {f"{self.name}[{level}]": a == k for k, level in enumerate(self.levels)}
        return {name: rows for name, rows in arms.items() if rows.any()}

    def arms_or_all(self, a: Array) -> dict[str, Array]:
        """Mark the `arms`, or else all rows, under words that can follow a noun."""
        arms = {f" in {name}": rows for name, rows in self.arms(a).items()}
        return arms or {"": np.ones(len(a), bool)}

    def strata(self, a: Array) -> Array:
        """Return each row's quartile of the dose, or its level."""
        return np.searchsorted(quantiles(a, [0.25, 0.5, 0.75]), a)

    def halves(self, a: Array) -> list[Array]:
        """Mark the lower and the upper half of the doses, or each level."""
        middle = np.median(a)
        upper = a > middle if middle < a.max() else a == middle
        return [half for half in (~upper, upper) if half.any()]

    def grid(self, a: Array, shares: Any) -> Array:
        """Return these quantiles of the dose, or every level."""
        return np.unique(quantiles(a, shares))

    def between(self, a: Array, grid: Array) -> Array:
        """Return the shares (points, n) with which values on a `grid` give those at `a`."""
        return np.array([np.interp(a, grid, unit) for unit in np.eye(len(grid))])

    def importance(self, a: Array, s: Array, evenly: bool) -> Array:
        """Return how much each row's dose counts in the curve's error; levels count alike.

        With `evenly`, doses count over their range, wherever most of them lie.
        """
        if evenly:
            doses, position, counts = np.unique(a, return_inverse=True, return_counts=True)
            return np.asarray(np.gradient(doses) / counts)[position]
        low, high = quantiles(a, [TAIL, 1 - TAIL])
        share = s * np.where((a >= low) & (a <= high), 1, _TAIL_WEIGHT)
        if high > low:  # a lone dose far out would outweigh all the others
            share[np.abs(a - (low + high) / 2) > _FARTHEST * (high - low)] = 0
        return share

    def label_free(self, a: Array) -> Array:
        """Return the dose, or each level's share of the rows: its position depends on its name."""
        return a

    def log_densities(self, a: Array, predicted: Array, shares: Array, least: float) -> Array:
        """Return the paper's ψ, log p(a) and log p(a | x) (n, 2), given E[`columns` | x].

        As in its appendix on IPW, both are normal for a dose. A level's chance is at `least` that.
        """
        residuals = np.column_stack([a - shares @ a, a - predicted[:, 0]])
        variances = shares @ residuals**2
        return -0.5 * (residuals**2 / variances + np.log(2 * np.pi * variances))

    def one_sided(self, a: Array, mean: float) -> str:
        """Say what some rows lack that balance needs, if anything. `mean` is that of all rows."""
        side = "above" if a.min() > mean else "below" if a.max() < mean else ""
        return side and f"all {side} the mean of {self.label}"

    def check_varies(self, a: Array) -> None:
        """Refuse rows in which the treatment is constant or lacks a level."""
        if a.min() == a.max():
            raise DataError(
                f"The treatment {self.name!r} is constant, so it has no effect to estimate."
            )

    def check_constraints(self, count: int, n: int, modifiers: list[str]) -> None:
        """Refuse more balance constraints than `n` units can meet."""
        crossed = f"{self.name}, and by {listing(modifiers)}" if modifiers else self.name
        check_constraints(count, n, crossed=crossed if modifiers or self.members else "")

    def check_width(self, columns: int, n: int) -> None:
        """Refuse more confounder `columns` than any regressions on the past have room for."""

    def known_before(self, position: int, given: Collection[int]) -> Collection[int]:
        """Return the members that confound the one at `position`, if those `given` are fixed."""
        return given

    def check_continuous(self, refusal: str) -> None:
        """Refuse what needs a continuous dose, in these words, if this is none."""

    def check_single(self, refusal: str) -> None:
        """Refuse what needs one treatment, in these words, if there are several."""
        if self.members:
            raise E2BError(refusal)

    def check_once(self, refusal: str) -> None:
        """Refuse what needs one period, in these words, if there are several."""
        if self.periods:
            raise E2BError(refusal)

    def doses(self, given: Array) -> Array:
        """Turn what a user asked for into numbers, with NaN for what is not `allowed`."""
        values = pd.to_numeric(pd.Series(given), errors="coerce")
        return as_typed(values.to_numpy(float, na_value=np.nan))

    def values(self, doses: Array) -> list[Any]:
        """Undo `doses`."""
        return list(doses)

    def text(self, dose: float, observed: Array) -> str:
        """Write a dose to four digits of the doses' spread, or of itself if that is less."""
        if float(exact := written(dose)) == dose:
            return exact
        return written(dose, 4 + int(np.log10(max(abs(dose) / observed.std(), 1))))

    def default_doses(self, observed: Array) -> Array:
        """Return an even grid over the central 95% of the doses, or every level."""
        low, high = np.quantile(observed, [0.025, 0.975])
        ends = (low, high) if low < high else (observed.min(), observed.max())
        return np.linspace(*ends, _GRID_POINTS)

    def typical_doses(self, observed: Array) -> tuple[Array, Array]:
        """Return the few doses that the summary shows, and those that it contrasts.

        They are the `QUANTILES`, rounded so that they can be typed, and the quartiles, unless ties
        make those equal. For levels, both are all of them.
        """
        few = len(np.unique(observed[:2000])) <= FEW_VALUES  # then one between two may not exist
        ordered = np.sort(observed)  # quicker than numpy's partition at many places
        found = np.quantile(ordered, [0, *QUANTILES, 1], method="nearest" if few else "linear")
        gap = next((i for i in (2, 1) if found[i] < found[-1 - i]), 0)
        if not few:
            sizes = np.minimum(np.abs(found), found[-1 - gap] - found[gap]) + (found == 0)
            digits = (3 - np.floor(np.log10(sizes)).astype(int)).tolist()
            found = np.array(list(map(round, found.tolist(), digits))).clip(*found[[0, -1]])
        pair = found[[gap, -1 - gap]]
        return np.unique(np.r_[found[1:-1], pair]), pair

    def main_contrast(self, observed: Array) -> tuple[Array, Array]:
        """Return the upper and lower quartile, or each level and the reference level."""
        pair = self.typical_doses(observed)[1]
        return pair[1:], pair[:1]

    def middle(self, observed: Array) -> Any:
        """Return what ratios are against: the median dose, or the reference level."""
        return float(np.quantile(observed, 0.5, method="lower"))


class Discrete(Treatment):
    """A treatment with `levels`. The others are compared with the one at position `reference`."""

    discrete = True
    measure = "standardized mean difference"
    link = "by"
    at = "="
    balance_advice = ""

    @property
    def _all(self) -> Array:
        return np.arange(len(self.levels), dtype=float)

    def _counts(self, a: Array) -> Array:
        return np.bincount(a.astype(int), minlength=len(self.levels))

    @property
    def allowed(self) -> str:
        return f"levels of {self.name}: {listing(self.levels, 10)}"

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def columns(self, a: Array) -> Array:
        return (a[:, None] == self._all[1:]).astype(float)

    def every_column(self, a: Array) -> Array:
        return (self._all[:, None] == a).astype(float).T

    def compared_columns(self, a: Array) -> Array:
        columns = self.every_column(a)
        return columns[:, [1 - self.reference]] if len(self.levels) == 2 else columns

    def crossed(self, a: Array, marginal: Array, names: list[str]) -> tuple[Array, list[str]]:
        return self.every_column(a), [f"{self.name}[{level}]:" for level in self.levels]

    def strata(self, a: Array) -> Array:
        return a

    def halves(self, a: Array) -> list[Array]:
        return list(self.arms(a).values())

    def grid(self, a: Array, shares: Any) -> Array:
        return self._all

    def importance(self, a: Array, s: Array, evenly: bool) -> Array:
        return 1 / self._counts(a)[a.astype(int)]

    def label_free(self, a: Array) -> Array:
        return self._counts(a)[a.astype(int)] / len(a)

    def log_densities(self, a: Array, predicted: Array, shares: Array, least: float) -> Array:
        level = a.astype(int)
        chances = np.column_stack([1 - predicted.sum(axis=1), predicted])
        chance_received = np.clip(chances[np.arange(len(a)), level], least, 1)
        return np.log(np.column_stack([np.bincount(level, shares)[level], chance_received]))

    def one_sided(self, a: Array, mean: float) -> str:
        counts = self._counts(a)
        absent = clipped(str(self.levels[counts.argmin()]))
        return "" if counts.all() else f"none with {self.name} = {absent}"

    def check_varies(self, a: Array) -> None:
        super().check_varies(a)
        if (counts := self._counts(a)).min() < 2:
            raise DataError(
                f"Level {self.levels[counts.argmin()]!r} of the treatment {self.name!r} has fewer "
                "than two rows. Merge it with another level or remove it."
            )

    def check_continuous(self, refusal: str) -> None:
        raise E2BError(refusal)

    def doses(self, given: Array) -> Array:
        return np.array([find_level(self.levels, dose) for dose in given], float)

    def values(self, doses: Array) -> list[Any]:
        return [self.levels[int(dose)] for dose in doses]

    def text(self, dose: float, observed: Array) -> str:
        return str(self.levels[int(dose)])

    def default_doses(self, observed: Array) -> Array:
        return self._all

    def typical_doses(self, observed: Array) -> tuple[Array, Array]:
        return self._all, self._all

    def main_contrast(self, observed: Array) -> tuple[Array, Array]:
        others = self._all[self._all != self.reference]
        return others, np.full(len(others), float(self.reference))

    def middle(self, observed: Array) -> float:
        return float(self.reference)
