"""`subset=`: the rows to analyse. They are chosen before any other column is read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note
from e2bstats.errors import DataError, counted
from e2bstats.reading.taking.records import Records

NOT_IN_SUBSET = "not in the subset"
_MARKS = dict.fromkeys(("true", "yes", "1", "1.0"), 1) | dict.fromkeys(
    ("false", "no", "0", "0.0"), 0
)


@dataclass(frozen=True)
class Subset:
    """The `marks` (n) in the column of this `name`: 1 inside, 0 outside, and NaN if unknown."""

    name: str
    marks: Array

    @classmethod
    def of(cls, column: pd.Series | None, rows: Records, units: Array | None) -> "Subset":
        """Read the column. If rows form `units` (n), a gap takes the mark of the unit's others."""
        if column is None:
            return cls("", np.ones(len(rows.origin)))
        codes, values = pd.factorize(column)
        marks = np.array([*(_MARKS.get(str(v).strip().lower(), -1) for v in values), np.nan])[codes]
        label = "subset" if column.name == "subset" else f"subset (column {column.name!r})"
        remedy = "Give the result of a condition, such as age >= 40, or a column of 0 and 1."
        rows.refuse(marks < 0, f"{label} is neither true nor false", remedy)
        if not np.any(marks == 1):
            raise DataError(f"{label} is true in no row. Check the condition.")
        if units is not None:
            of_unit = pd.Series(marks).groupby(units).transform("mean").to_numpy()
            marks = np.where(np.isnan(marks) & (units >= 0) & (of_unit % 1 == 0), of_unit, marks)
        return cls(str(column.name), marks)

    @property
    def inside(self) -> Array:
        """Marks the rows (n) to analyse."""
        return np.asarray(self.marks == 1)

    def dropped(self, units: Array | None) -> dict[str, int]:
        """Count by its cause what was left out: rows, or whole `units` (n) if rows form any."""
        counts = {}
        for cause, rows in ((NOT_IN_SUBSET, self.marks == 0), (self.name, np.isnan(self.marks))):
            if rows.any():
                whole = rows.sum() if units is None else len({*units[rows]} - {*units[self.inside]})
                counts[cause] = int(whole)
        return {cause: count for cause, count in counts.items() if count}

    def check_whole(self, units: Array, time: pd.Series | None) -> None:
        """Point out a subset that splits `units` (n), unless it just leaves out some times."""
        split = ~self.inside & np.isin(units, units[self.inside]) & (units >= 0)
        if time is not None:
            split &= time.isin(time[self.inside]).to_numpy(bool)
        if split.any():
            note(
                f"subset leaves out only some rows of {counted(len(set(units[split])), 'unit')}, "
                "and so cuts their follow-up short. If it looks at anything that the treatment can "
                "change, the estimate may be biased. Choose whole units, by their values at entry."
            )
