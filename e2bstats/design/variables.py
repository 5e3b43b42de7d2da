"""The confounders as the analyst thinks of them: in their own units, with their gaps."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.columns import exact_indicator, is_binary
from e2bstats.design.sample import Sample

_LEVEL = re.compile(r"\[[^\]]*\]")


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


def mentions(column: str, name: str) -> bool:
    """Tell whether a column of the design is built from the data column or term `name`."""
    pattern = rf"(?<![\w.]){re.escape(name)}(?![\w.(])"
    return column == name or bool(re.search(pattern, _LEVEL.sub("[]", column)))


def variables(sample: Sample) -> Iterator[Variable]:
    """Yield each level of a factor, and each numeric column in place of the terms made of it."""
    scaling, pending = sample.scaling, dict(sample.raw)
    position = {name: j for j, name in enumerate(scaling.names)}
    x = sample.level_matrix()
    for j, (name, written) in enumerate(zip(scaling.level_names(), scaling.level_written)):
        column = x[:, j]
        sources = [source for source in sample.raw if mentions(name, source)]
        if name.startswith("is_missing("):
            sources = []
        yield from (Variable.of(s, pending.pop(s)) for s in sources if s in pending)
        if not written or sources:
            continue
        if name in position:
            values = column * scaling.scale[position[name]] + scaling.centre[position[name]]
            whole = values.round()
            exact = np.all(np.abs(values - whole) < 1e-9 * scaling.scale[position[name]])
            yield Variable.of(name.replace("[T.", "["), whole if exact else values)
        elif name.endswith("]") and is_binary(exact_indicator(column)):
            middle = (column.min() + column.max()) / 2
            yield Variable(name.replace("[T.", "["), (column > middle).astype(float), True)
    yield from (Variable.of(name, values) for name, values in pending.items())
