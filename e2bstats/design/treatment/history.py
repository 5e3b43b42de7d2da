"""One treatment in several periods. A *history* is a point with a dose for each of them."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, solve_gram, some_rows
from e2bstats._util.limits import MAX_CONSTRAINTS, check_constraints
from e2bstats._util.warning_filters import quiet
from e2bstats.design.treatment.joint import Joint
from e2bstats.design.treatment.single import FEW_VALUES, Discrete, Treatment
from e2bstats.errors import DataError, E2BError, listing, shown
from e2bstats.formula.histories import has_own_scale
from e2bstats.formula.levels import Level, find_level

_FEWEST_CHANGES = 3  # units, for a change of level to be possible; one or two may be slips
_MOST_UNABLE = 0.05  # of the units, as for the warning on overlap
_CHECKED_UNITS = 2000  # enough to tell that share to half a per cent


def treatment_of(**fields: Any) -> Treatment:
    """Return the class that suits these fields."""
    if fields.get("members"):
        return (History if fields["periods"] else Joint)(**fields)
    return (Discrete if fields["levels"] else Treatment)(**fields)


class History(Joint):
    """One treatment, with a member for each of its `periods`.

    A plain dose is held throughout, but for the periods that are `fixed`: in those, all units had
    the same dose, and no other can be given.
    """

    balance_advice = (
        "Every dose is balanced against every period's confounders. e2b can loosen that."
    )
    takes_plain_dose = True

    @property
    def separate(self) -> range:
        return range(0)

    def previous(self, position: int) -> int | None:
        return position - 1 if 0 < position < len(self.members) else None

    def held_effect(self, a: Array, curve: Array) -> Array:
        """That is of one SD more in every period, by a regression of the `curve` (n, q) on `a`.

        Of three or more levels, each is set against their mean, so that their names play no part.
        """
        doses = np.array([member.label_free_columns(column).T for member, column in self.split(a)])
        lines = np.vstack([np.ones(len(a)), *doses])  # doses are (periods, j, n)
        slopes = solve_gram(lines @ lines.T, lines @ curve)[1:].reshape(*doses.shape[:2], -1)
        spread = doses.std(axis=2)[:, :, None]
        if doses.shape[1] > 1:
            occurs = spread > 0
            slopes -= (slopes * occurs).sum(1, keepdims=True) / occurs.sum(1, keepdims=True).clip(1)
        return np.asarray((slopes * spread).sum(axis=0))

    @property
    def allowed(self) -> str:
        return self.members[0].allowed

    def doses(self, given: Array) -> Array:
        return self.members[0].doses(given)

    def values(self, doses: Array) -> list[Any]:
        return self.members[0].values(doses)

    def text(self, dose: float, observed: Array) -> str:
        return self.members[0].text(dose, observed)

    def default_doses(self, observed: Array) -> Array:
        return self.members[0].default_doses(self._mean_doses(observed))

    def typical_doses(self, observed: Array) -> tuple[Array, Array]:
        return self.members[0].typical_doses(self._nearest_doses(observed))

    def main_contrast(self, observed: Array) -> tuple[Array, Array]:
        return self.members[0].main_contrast(self._nearest_doses(observed))

    def held(self, doses: Array) -> Array:
        histories = np.repeat(doses[:, None], len(self.members), axis=1).astype(float)
        for period, dose in self.fixed:
            histories[:, period] = dose
        return histories

    @property
    def free(self) -> Array:
        return np.delete(np.arange(len(self.members)), [period for period, _ in self.fixed])

    def member_named(self, name: Any) -> int | None:
        if (position := find_time(self.periods, name)) is not None:
            return position
        if isinstance(name, str):
            return None
        raise E2BError(f"{shown(name)} is none of the periods, {listing(self.periods, 10)}.")

    def can_follow(self, points: Array, observed: Array) -> Array:
        """That needs each dose, and each change from one period to the next, to occur in the data.

        For a continuous dose they must lie within the observed range. A period that a point leaves
        out has each unit's own dose.
        """
        count = len(self.members)
        given = points[:, None, :count]
        own_doses = observed[some_rows(len(observed), _CHECKED_UNITS)]
        histories = np.where(np.isnan(given), own_doses, given)  # (points, units, periods)
        possible = np.ones(histories.shape[:2], bool)
        for t in range(count):
            pair = [max(t - 1, 0), t]
            unchanged = np.all(histories[..., pair] == own_doses[:, pair], axis=2)
            possible &= self._occurs(histories[..., pair], observed[:, pair]) | (
                unchanged & np.isnan(given[..., pair]).any(axis=2)
            )
        return np.asarray(possible.mean(axis=1) >= 1 - _MOST_UNABLE)

    def _occurs(self, pairs: Array, observed: Array) -> Array:
        """Mark the `pairs` (..., 2) of successive doses that are like the `observed` (n, 2)."""
        if levels := len(self.members[0].levels):
            counts = np.bincount((observed @ [levels, 1]).astype(int), minlength=levels**2)
            return np.asarray(counts[(pairs @ [levels, 1]).astype(int)] >= _FEWEST_CHANGES)
        dose_and_change = np.array([[0, -1], [1, 1]])
        seen = observed @ dose_and_change
        wanted = pairs @ dose_and_change
        slack = 1e-9 * np.abs(observed).max()  # for rounding
        inside = (wanted >= seen.min(axis=0) - slack) & (wanted <= seen.max(axis=0) + slack)
        if not has_own_scale(observed[:, 1]):  # then nothing lies between its doses
            inside[..., 0] = np.isclose(pairs[..., 1:], [seen[:, 0].min(), seen[:, 0].max()]).any(
                -1
            )
        return np.asarray(inside.all(axis=-1))

    def arms(self, a: Array) -> dict[str, Array]:
        """Mark the units at each level: in each period that has a coefficient, or else in any."""
        if not self.members[0].discrete:
            return {}
        levels = self.members[0].levels
        arms = {f"{self.name}[{level}]": (a == k).any(axis=1) for k, level in enumerate(levels)}
        named = [pair for pair in self.split(a) if pair[0].name in " ".join(self.curve_names)]
        return {
            k: rows for member, doses in named for k, rows in member.arms(doses).items()
        } or arms

    def check_varies(self, a: Array) -> None:
        if not np.ptp(a, axis=0).any():
            raise DataError(
                f"The treatment {self.name!r} is constant within each period, so it has no effect "
                "to estimate."
            )

    def check_constraints(self, count: int, n: int, modifiers: list[str]) -> None:
        """More constraints than units can still be met nearly, so only their number is limited."""
        check_constraints(count, count + 1, crossed=self.name)

    def check_width(self, columns: int, n: int) -> None:
        width = columns + self.sides
        if width > n / 2:  # with fewer than two units to a slope, the innovations are mostly noise
            fault = (
                f"at least {width:,} columns, more than half the {n:,} units that have an outcome"
            )
        elif self.sides * columns > MAX_CONSTRAINTS:
            fault = f"more than {MAX_CONSTRAINTS:,} balance constraints"
        else:
            return
        raise DataError(
            f"The doses and confounders of all {len(self.periods):,} periods make {fault}. Start "
            "at a later period, with the earlier doses and confounders that matter as baseline "
            "columns."
        )

    def known_before(self, position: int, given: Collection[int]) -> Collection[int]:
        return range(position)

    def _mean_doses(self, observed: Array) -> Array:
        """Return the units' mean doses: few keep up a dose that is extreme for one period."""
        return np.asarray(observed[:, self.free].mean(axis=1))

    def _nearest_doses(self, observed: Array) -> Array:
        """Return those means, or if the dose takes few values, the nearest of them."""
        means = self._mean_doses(observed)
        values = np.unique(observed[:_CHECKED_UNITS, self.free])
        if len(values) > FEW_VALUES:
            return means
        return np.asarray(values[np.searchsorted((values[1:] + values[:-1]) / 2, means)])


def find_time(times: tuple[Level, ...], name: Any) -> int | None:
    """Find a time by its name, or by another spelling of its date or number."""
    if (position := find_level(times, name)) is not None:
        return position
    for read in (_as_number, _as_date):
        known = list(map(read, times))
        if (wanted := read(name)) is not None and wanted in known:
            return known.index(wanted)
    return None


def _as_number(name: Any) -> float | None:
    with suppress(ValueError, TypeError):
        return float(name)
    return None


def _as_date(name: Any) -> pd.Timestamp | None:
    if isinstance(name, int | float):
        return None
    with suppress(ValueError, TypeError, OverflowError), quiet():
        return pd.Timestamp(name).tz_localize(None)
    return None
