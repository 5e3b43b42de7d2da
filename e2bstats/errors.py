"""The errors and warnings that users see."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_LONGEST_VALUE = 60  # characters; only for layout
_LONGEST_MESSAGE = 700  # characters; only for layout
_ENDLESS_WORD = re.compile(r"\S{200,}")


def clipped(text: str, most: int = _LONGEST_VALUE) -> str:
    """Cut the middle out of a long text. Names often differ, and messages advise, at the end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def shown(value: object) -> str:
    """Quote a caller's value for a message, or name its type if it is large."""
    text = repr(value)
    if isinstance(value, str) or (len(text) <= _LONGEST_VALUE and "\n" not in text):
        return clipped(text)
    return f"a value of type {type(value).__name__}"


def _short(message: str) -> str:
    """Bound a message, whatever names, cells or library errors it quotes."""
    return clipped(_ENDLESS_WORD.sub(lambda word: clipped(word[0]), message), _LONGEST_MESSAGE)


class E2BError(ValueError):
    """A request that cannot be met. The message gives the cause and the remedy."""

    def __str__(self) -> str:
        return _short(super().__str__())


class FormulaError(E2BError):
    """The formula cannot be read or evaluated."""


class DataError(E2BError):
    """The data, or a file, cannot be used as it is."""


class BalanceError(E2BError):
    """No positive weights reach the balance that was asked for."""


class E2BWarning(UserWarning):
    """A result that needs a second look."""

    def __str__(self) -> str:
        return _short(super().__str__())


class DataWarning(E2BWarning):
    """Much of the data was dropped, or something about it had to be assumed."""


class BalanceWarning(E2BWarning):
    """The treatment remains associated with a confounder after weighting."""


class WeightWarning(E2BWarning):
    """The estimate rests on few rows."""


class SupportWarning(E2BWarning):
    """The curve was asked for at doses with little or no data, or where it has no slope."""


class InferenceWarning(E2BWarning):
    """The standard errors may be unreliable."""


# One warning about several problems is of each one's class, so that filters on those still match.


class SupportAndBalanceWarning(SupportWarning, BalanceWarning):
    """Overlap is poor, and imbalance remains."""


class SupportAndWeightWarning(SupportWarning, WeightWarning):
    """Overlap is poor, and the estimate rests on few rows."""


class BalanceAndWeightWarning(BalanceWarning, WeightWarning):
    """Imbalance remains, and the estimate rests on few rows."""


class SupportBalanceAndWeightWarning(SupportWarning, BalanceWarning, WeightWarning):
    """Overlap is poor, imbalance remains, and the estimate rests on few rows."""


JOINT_CATEGORIES = (
    SupportAndBalanceWarning,
    SupportAndWeightWarning,
    BalanceAndWeightWarning,
    SupportBalanceAndWeightWarning,
)


def joint_category(kinds: set[Any]) -> type[E2BWarning]:
    """Return the class of warning that is each of one or more `kinds`, and no other."""
    joint = (category for category in JOINT_CATEGORIES if set(category.__bases__) == kinds)
    return next(joint, next(iter(kinds)))


def listing(values: Iterable[object], most: int = 5) -> str:
    """Join the first few values for a message."""
    # With 15 digits, a level that is typed back is found again. Adding zero unsigns -0.0.
    names = [f"{v + 0.0:.15g}" if isinstance(v, float) else clipped(str(v)) for v in values]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: Any, noun: str) -> str:
    """Write a count with its noun."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def tally(counts: Mapping[str, int]) -> str:
    """Join the first few names with their counts, for a message."""
    return listing(f"{name}: {count:,}" for name, count in counts.items())


def no_such_column(name: str, columns: Iterable[str]) -> str:
    """Word the message for a name that is not a column, with the nearest one that is."""
    folded = {column.lower(): column for column in columns}
    close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.5)
    if close:
        return f"The data has no column {shown(name)}. Did you mean {shown(folded[close[0]])}?"
    return f"The data has no column {shown(name)}. Its columns are {listing(folded.values(), 10)}."


def check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    """Refuse an argument that is not one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise E2BError(
            f"{name} must be one of {', '.join(map(repr, choices))}, not {shown(value)}."
        )


def check_flag(name: str, value: object) -> None:
    """Refuse an argument that is neither True nor False."""
    if not isinstance(value, bool | np.bool_):
        raise E2BError(f"{name} must be True or False, not {shown(value)}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise E2BError(f"{name} must be a whole number of at least {least}, not {shown(value)}.")


def check_number(name: str, value: object, low: float = 0.0, high: float = np.inf) -> None:
    """Refuse an argument outside the range from `low` up to, but without, `high`."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not low <= value < high:  # type: ignore[operator]
        upper = f" and below {high:g}" if np.isfinite(high) else ""
        lower = "above 0" if 0 < low < 1e-100 else f"of at least {low:g}"
        raise E2BError(f"{name} must be a number {lower}{upper}, not {shown(value)}.")
