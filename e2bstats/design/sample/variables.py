"""The confounders as the analyst thinks of them: in their own units, with their gaps."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import exact_indicator, is_binary
from e2bstats.design.confounders.factored import Matrix
from e2bstats.design.sample.sample import Sample


@dataclass(frozen=True)
class Variable:
    """A number (n), or the 0/1 `indicator` of a level. Missing values are NaN."""

    name: str
    values: Array
    indicator: bool

    @classmethod
    def of(cls, name: str, values: Array) -> "Variable":
        """Tell from the values whether they are an indicator."""
        return cls(name, values, bool(np.isin(values[~np.isnan(values)], (0, 1)).all()))


@lru_cache(maxsize=64)
def _names(sources: frozenset[str]) -> re.Pattern[str]:
    """Match whole names, the longest first, and skip levels and quoted text."""
    names = "|".join(map(re.escape, sorted(sources, key=len, reverse=True)))
    return re.compile(rf"""(?<![\w.])({names})(?![\w.(]|=[^=])|\[[^\]]*\]|'[^']*'|"[^"]*\"""")


def mentions(column: str, name: str, sources: Collection[str]) -> bool:
    """Tell whether a column of the design is built from the data column or term `name`.

    `sources` are all the data columns in use, so that "weight" is not found in "birth weight".
    """
    return column == name or name in _names(frozenset([name, *sources])).findall(column)


def _gaps(sample: Sample, x: Matrix) -> dict[str, Array]:
    """Mark, for each factor, the rows (n) whose level is missing. They have the last code."""
    names = sample.scaling.level_names()
    missing = {}
    flagged = [n for n in (*names, *sample.scaling.dropped) if n.startswith("is_missing(")]
    for term, codes in sample.factors.items():
        if any(mentions(term, name[11:-1], sample.units.sources) for name in flagged):
            level_columns = [j for j, name in enumerate(names) if name.startswith(f"{term}[")]
            if not np.any(x[np.array([codes.argmax()])][0, level_columns] > 0):
                missing[term] = codes == codes.max()
    return missing


def variables(sample: Sample) -> Iterator[Variable]:
    """Yield each level of a factor, and each numeric column in place of the terms made of it."""
    scaling = sample.scaling
    pending = dict(sample.analysed.raw)
    position = {name: j for j, name in enumerate(scaling.names)}
    x = sample.level_matrix()
    gaps = _gaps(sample, x)
    for j, (name, written) in enumerate(zip(scaling.level_names(), scaling.level_written)):
        column = x[:, j]
        sources = [
            source for source in sample.analysed.raw if mentions(name, source, sample.units.sources)
        ]
        if name.startswith("is_missing("):
            sources = []
        yield from (Variable.of(s, pending.pop(s)) for s in sources if s in pending)
        if not written or sources:
            continue
        gap = next((rows for term, rows in gaps.items() if name.startswith(f"{term}[")), False)
        if name in position:
            values = column * scaling.scale[position[name]] + scaling.centre[position[name]]
            whole = values.round()
            exact = np.all(np.abs(values - whole) < 1e-9 * scaling.scale[position[name]])
            yield Variable.of(
                name.replace("[T.", "["), np.where(gap, np.nan, whole if exact else values)
            )
        elif name.endswith("]") and is_binary(exact_indicator(column)):
            middle = (column.min() + column.max()) / 2
            yield Variable(name.replace("[T.", "["), np.where(gap, np.nan, column > middle), True)
    yield from (Variable.of(name, values) for name, values in pending.items())
