"""Put a long table's times in order under their own names, and group them into periods."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats._util.numbers import as_typed, merged, snapped
from e2bstats.errors import DataError, E2BError, listing, shown
from e2bstats.formula.levels import Level, find_level, plain_levels
from e2bstats.reading.long.labels import check_alike, hidden_dates, times_of

_GIVE_ORDER = (
    "Write them as 1, 2, 3 or as dates such as 2021-01-15, or list them in order, with "
    "pd.Categorical(..., categories=[...], ordered=True) or the command line's --period-order."
)


@dataclass(frozen=True)
class Times:
    """The distinct times of a `column`, in order, and each row's position in `codes` (n), or −1.

    `names` are the data's. `values` are numbers or dates, or None if only the order is known.
    """

    column: str
    codes: Array
    names: tuple[Level, ...]
    values: pd.Index | None

    @classmethod
    def of(cls, time: pd.Series, unit: Array) -> "Times":
        """Read a column of any type. The rows' `unit` (n) serves to check the order."""
        codes, distinct = pd.factorize(time.astype(object) if _is_labelled(time) else time)
        values = [value.strip() or None if isinstance(value, str) else value for value in distinct]
        position, distinct = pd.factorize(pd.Series(values, dtype=object))
        codes = np.append(position, -1)[codes]
        try:
            if getattr(time.dtype, "ordered", False):
                keys, has_values = _declared(time, distinct)
            else:
                keys = _keys(distinct)
                has_values = True
        except DataError as cause:
            raise DataError(
                f"The periods in {shown(time.name)} ({listing(map(str, distinct), 3)}) have no "
                f"clear order: {cause}. {_GIVE_ORDER}"
            ) from None
        rank, ordered = pd.factorize(keys, sort=True)  # two spellings of one time are one period
        names = _names(distinct[np.unique(rank, return_index=True)[1]], ordered)
        times = cls(
            str(time.name), np.append(rank, -1)[codes], names, ordered if has_values else None
        )
        times._check_against_rows(unit)
        return times

    def _check_against_rows(self, unit: Array) -> None:
        """Point out a table whose rows keep another order in every unit, as 11, 12, 1, 2 does."""
        count = len(self.names)
        by_unit = np.argsort(unit, kind="stable")
        codes = self.codes[by_unit]
        pairs = (np.diff(unit[by_unit]) == 0) & (codes[:-1] >= 0) & (codes[1:] >= 0)
        steps = np.unique(codes[:-1][pairs] * count + codes[1:][pairs])
        following = dict(zip((steps // count).tolist(), (steps % count).tolist()))
        order = list(set(following) - set(following.values()))
        if not len(steps) == len(following) == count - 1 or len(order) != 1:
            return
        while order[-1] in following and len(order) < count:
            order.append(following[order[-1]])
        names = [self.names[j] for j in order]
        sorted_somehow = sorted(order) in (order, order[::-1]) or names == sorted(names, key=str)
        if len(order) == count and not sorted_somehow and self._may_be_misread(order[0]):
            note(
                f"The periods in {shown(self.column)} were put in the order "
                f"{listing(self.names, 6)}, but every unit's rows run {listing(names, 6)}. If that "
                f"is the order in time, the estimate is wrong. {_GIVE_ORDER}"
            )

    def _may_be_misread(self, first: int) -> bool:
        """Dates and numbers are sure, unless they jump just where the rows start at `first`."""
        if self.values is None or self.values.dtype.kind != "f":
            return self.values is None and list(self.names) == sorted(self.names, key=str)
        if any(isinstance(name, str) for name in self.names):
            return True
        steps = np.diff(self.values)
        return bool(first and steps[first - 1] > steps.min())

    def grouped(self, periods: Any) -> tuple[Array, tuple[Level, ...]]:
        """Return the first period (n) that starts at or after each row's time, and their names.

        Later rows get the number of periods, and those after the end one more.
        """
        values, edges, names = self.edges(periods)
        return edges.searchsorted(values)[self.codes], names[:-1]

    def edges(self, periods: Any) -> tuple[pd.Index, pd.Index, tuple[Level, ...]]:
        """Return the distinct times and the `periods` on one scale, and the names of the latter.

        `periods` holds their starts, and the last one's end.
        """
        given = list(periods) if np.ndim(periods) == 1 else []
        if len(given) < 2:
            raise E2BError(
                "periods must list the times at which the periods begin, and the last one's end, "
                f"such as [0, 365, 730]; not {shown(periods)}."
            )
        values = pd.Index(np.arange(len(self.names))) if self.values is None else self.values
        edges = pd.Index([self._value_of(edge, values) for edge in given])
        if edges.hasnans or not (edges.is_monotonic_increasing and edges.is_unique):
            raise E2BError(f"periods must rise, and {listing(map(str, given), 6)} do not.")
        if values.dtype.kind == "f":  # so that 0.1 * 3 is not after 0.3
            values = pd.Index(snapped(values.to_numpy(), edges.to_numpy(float)))
        return values, edges, _names(pd.Index(given, dtype=object), edges)

    def _value_of(self, edge: Any, values: pd.Index) -> Any:
        """Return a time that the user gave, in the terms of the column's `values`."""
        is_label = isinstance(edge, str) or self.values is None
        if is_label and (position := find_level(self.names, edge)) is not None:
            return values[position]
        kind = "" if self.values is None else values.dtype.kind
        is_number = isinstance(edge, int | float | np.number) and not isinstance(
            edge, np.timedelta64
        )
        try:
            if kind == "f":
                return float(edge)
            if kind == "m" and not is_number:
                return pd.Timedelta(edge)
            if kind == "M" and not is_number:
                moment = _keys(pd.Index([edge], dtype=object))[0]
                return moment.tz_localize(values.tz) if moment.tz is None else moment
        except (ValueError, TypeError, AttributeError):
            pass
        raise E2BError(
            f"periods must be times like those in {shown(self.column)} "
            f"({listing(self.names, 3)}), and {shown(edge)} is none."
        )


def _is_labelled(time: pd.Series) -> bool:
    return isinstance(time.dtype, pd.CategoricalDtype) or time.dtype.kind not in "fiumM"


def _keys(distinct: pd.Index) -> pd.Index:
    """Return a number, a date or a duration for each of some distinct objects."""
    if all(isinstance(value, pd.Period) for value in distinct):
        return pd.DatetimeIndex([value.start_time for value in distinct])
    if all(isinstance(value, date | np.datetime64) for value in distinct):
        zones = {getattr(value, "tzinfo", None) for value in distinct}
        return pd.to_datetime(list(distinct), utc=len(zones) > 1)
    typed = pd.Index(list(distinct))
    if typed.dtype.kind == "m":
        return typed
    if typed.dtype.kind not in "fiub":
        return times_of([str(value) for value in distinct])
    numbers = merged(as_typed(typed.to_numpy(float)))
    check_alike(plain_levels(typed), [pd.Index(numbers), *hidden_dates(numbers)])
    return pd.Index(numbers)


def _declared(time: pd.Series, distinct: pd.Index) -> tuple[pd.Index, bool]:
    """Return keys for ordered categories, and whether they are times and not just positions."""
    categories = [v.strip() if isinstance(v, str) else v for v in time.cat.categories]
    positions = pd.Index([categories.index(value) for value in distinct])
    try:
        keys = _keys(distinct)
    except DataError:
        return positions, False
    if np.array_equal(keys.argsort(), positions.argsort()):
        return keys, True
    if not all(isinstance(v, str) for v in categories) or categories != sorted(categories):
        return positions, False
    note(
        f"The levels of {shown(time.name)} are ordered by the alphabet "
        f"({listing(distinct[positions.argsort()], 4)}), so they were put in order of time: "
        f"{listing(distinct[keys.argsort()], 4)}. For another order, number the periods."
    )
    return keys, True


def _names(distinct: pd.Index, values: pd.Index) -> tuple[Level, ...]:
    """Name times as the data does. Whole numbers are integers, and midnight is left out."""
    if all(isinstance(value, date | np.datetime64) for value in distinct):
        moments = [pd.Timestamp(value) for value in distinct]
        if all(moment == moment.normalize() for moment in moments):
            return tuple(moment.strftime("%Y-%m-%d") for moment in moments)
    names = plain_levels(distinct)
    if values.dtype.kind != "f" or any(isinstance(name, bool) for name in names):
        return names
    numbers = tuple(int(value) if value % 1 == 0 else value for value in values.tolist())
    spelt = zip(names, numbers)
    same = all(not isinstance(name, str) or name == str(number) for name, number in spelt)
    return numbers if same else names
