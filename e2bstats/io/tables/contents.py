"""What a file was found to hold, and the wording that its messages share."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from e2bstats.errors import clipped


@dataclass(frozen=True)
class Column:
    """A column's values, and what the reader of them should know.

    Attributes
    ----------
    values : array
        One value per row.
    problem : str, optional
        Why the column cannot be read at all, unless it serves as codes.
    doubt : str, optional
        Why it was left as text, though it may hold numbers.
    caution : str, optional
        What had to be assumed in reading it as numbers.
    spellings : array, optional
        The cells as written, where reading them as numbers made different ones equal.
    code_caution : str, optional
        What to know if the column serves as codes.
    """

    values: Any
    problem: str | None = None
    doubt: str | None = None
    caution: str | None = None
    spellings: Any = None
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
