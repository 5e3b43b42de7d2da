"""What every reader shares: the options that it takes, and the columns that it gives."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.errors import DataError, E2BError, check_choice, clipped, listing, no_such_column
from e2bstats.io.tables.numerals import MissingCodes


@dataclass(frozen=True)
class Column:
    """A column's values, and what the reader of them should know.

    Attributes
    ----------
    values : array
        One value per row.
    problem : str, optional
        Why the column cannot be read at all, unless it serves as codes.
    left_as_text : str, optional
        Why it was left as text, though it may hold numbers.
    caution : str, optional
        What had to be assumed in reading it as numbers.
    spellings : array, optional
        The cells as written, where reading them as numbers made different ones equal.
    code_caution : str, optional
        What to know if the column serves as codes.
    """

    values: np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
    problem: str | None = None
    left_as_text: str | None = None
    caution: str | None = None
    spellings: np.ndarray | None = None
    code_caution: str | None = None


@dataclass(frozen=True)
class Contents:
    """A file's columns, and what had to be assumed about the file as a whole."""

    columns: dict[Any, Column]
    cautions: list[str] = field(default_factory=list)
    index: pd.Index | None = None

    def frame(self, codes: Collection[str] = ()) -> pd.DataFrame:
        """Return the table. The columns in `codes` keep every different spelling apart."""
        values = {
            name: c.spellings if name in codes and c.spellings is not None else c.values
            for name, c in self.columns.items()
        }
        frame = pd.DataFrame(values)
        return frame if self.index is None else frame.set_axis(self.index)


def cited(value: object, most: int = 40) -> str:
    """Quote a name or a cell for a message."""
    return clipped(repr(str(value)), most)


@dataclass(frozen=True)
class Dialect:
    """The keywords of `read_table`."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    missing: MissingCodes
    text: frozenset[str]

    @classmethod
    def of(
        cls, sep: Any, decimal: Any, encoding: Any, sheet: Any, na_values: Any, text: Any
    ) -> "Dialect":
        """Check what the caller gave."""
        words = {"sep": sep, "decimal": decimal, "encoding": encoding, "sheet": sheet}
        for name, value in words.items():
            if not isinstance(value, str | None):
                raise E2BError(f"{name} must be text, not {type(value).__name__}.")
        check_choice("decimal", decimal and clipped(decimal), (None, ".", ","))
        try:
            b"    ".decode(encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise E2BError(
                f"Unknown encoding {cited(encoding)}. Try 'utf-8' or 'cp1252'."
            ) from None
        missing = MissingCodes(_as_list("na_values", na_values))
        return cls(
            sep, decimal, encoding, sheet, missing, frozenset(map(str, _as_list("text", text)))
        )

    def allow(self, kind: str, *allowed: str) -> None:
        """Refuse the options that mean nothing for a `kind` of file."""
        for name in ("sep", "decimal", "encoding", "sheet"):
            if getattr(self, name) is not None and name not in allowed:
                raise DataError(f"{name}= (--{name}) does not apply to {kind} files. Leave it out.")

    def check_text(self, columns: Iterable[object]) -> None:
        """Refuse a name in `text` that is no column."""
        names = [str(name) for name in columns]
        for name in sorted(self.text.difference(names)):
            advice = no_such_column(clipped(name), [clipped(column, 20) for column in names])
            raise DataError(f"text= must name columns. {clipped(advice, 250)}")

    def choose(self, names: list[str], what: str) -> str:
        """Return the sheet or data frame to read, of those that hold anything."""
        if self.sheet in names or (self.sheet is None and len(names) == 1):
            return self.sheet or names[0]
        if not names:
            raise DataError(f"it has no {what} with data. Save the table again.")
        choices = clipped(listing(names, 10), 200)
        raise DataError(f"name one of its {what}, with sheet= or --sheet: {choices}.")


def _as_list(name: str, given: Any) -> list[Any]:
    if given is None:
        return []
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    plain = all(isinstance(value, str | Number | None) for value in values)
    if isinstance(given, Mapping | bytes) or not plain:
        raise E2BError(f"{name} must be a plain list of words or numbers, for the whole file.")
    return values
