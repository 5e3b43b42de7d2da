"""The errors and warnings that users see."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from warnings import catch_warnings, simplefilter

import numpy as np


class E2BError(ValueError):
    """A request that cannot be met. The message gives the cause and the remedy."""


class FormulaError(E2BError):
    """The formula cannot be read or evaluated."""


class DataError(E2BError):
    """The data, or a file, cannot be used as it is."""


class BalanceError(E2BError):
    """No positive weights reach the balance that was asked for."""


class E2BWarning(UserWarning):
    """A result that needs a second look."""


class DataWarning(E2BWarning):
    """Much of the data was dropped, or something about it had to be assumed."""


class BalanceWarning(E2BWarning):
    """The treatment remains associated with a confounder after weighting."""


class WeightWarning(E2BWarning):
    """The estimate rests on few rows."""


class SupportWarning(E2BWarning):
    """The curve was asked for at doses with little or no data."""


class InferenceWarning(E2BWarning):
    """The standard errors may be unreliable."""


@contextmanager
def quiet() -> Iterator[None]:
    """Silence other libraries; the caller checks the outcome and speaks for itself."""
    with catch_warnings(), np.errstate(all="ignore"):
        simplefilter("ignore")
        simplefilter("always", E2BWarning)  # filters are shared with the caller's other threads
        yield


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def tally(counts: Mapping[str, int]) -> str:
    """Join the first few names with their counts, for a message."""
    return listing(f"{name}: {count:,}" for name, count in counts.items())


def no_such_column(name: str, columns: Iterable[str]) -> str:
    """Word the message for a name that is not a column, with the nearest one that is."""
    folded = {column.lower(): column for column in columns}
    close = difflib.get_close_matches(name.lower(), folded, n=1, cutoff=0.5)
    if close:
        return f"The data has no column {name!r}. Did you mean {folded[close[0]]!r}?"
    return f"The data has no column {name!r}. Its columns are {listing(folded.values(), 10)}."


def check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    """Refuse an argument that is not one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise E2BError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise E2BError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(name: str, value: object, low: float = 0.0, high: float = np.inf) -> None:
    """Refuse an argument outside the range from `low` up to, but without, `high`."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not low <= value < high:  # type: ignore[operator]
        upper = f" and below {high:g}" if np.isfinite(high) else ""
        raise E2BError(f"{name} must be a number of at least {low:g}{upper}, not {value!r}.")
