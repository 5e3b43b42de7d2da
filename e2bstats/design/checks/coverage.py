"""Whether the sample holds rows like those of its target."""

import numpy as np

from e2bstats._util.numbers import written
from e2bstats.design.confounders.factored import gram, squares
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import variables
from e2bstats.errors import DataError, listing, shown

_MOST_OUTSIDE = 0.2  # of the target's weight, beyond the sample's range in one column
UNCOVERED = "Leave those rows out of the target, or add such rows to the data."


def beyond_range(sample: Sample) -> tuple[float, str]:
    """Return the target's largest share outside the sample's range in any column, and say which."""
    worst = 0.0
    words = ""
    for outside, weights in sample.target_parts[1:]:
        own = {v.name: v for v in variables(sample)}
        for name, values in ((v.name, v.values) for v in variables(outside) if v.name in own):
            seen = np.arange(2.0) if own[name].indicator else own[name].values
            low = np.nanmin(seen)
            high = np.nanmax(seen)
            slack = 1e-9 * (high - low)
            share = weights @ ((values < low - slack) | (values > high + slack)) / sample.n
            if share and own[name].indicator:  # even a few codes such as 9 would spoil its mean
                raise DataError(
                    f"Column {shown(name)} is 0 or 1 in the data, but runs from "
                    f"{written(np.nanmin(values))} to {written(np.nanmax(values))} in the target "
                    "population. Recode it there, or make unknown values missing."
                )
            if share > worst:
                worst = share
                words = (
                    f"In column {shown(name)}, {share:.0%} of the target population lies outside "
                    f"the data's range of {written(low)} to {written(high)}"
                )
    return worst, words


def check_covered(sample: Sample) -> None:
    """Refuse a target with rows that nothing in the sample can stand for."""
    if (outside := sample.target.outside) is None or not sample.scaling.names:
        return
    share, words = beyond_range(sample)
    if share > _MOST_OUTSIDE:
        raise DataError(f"{words}. Check its units, or narrow the target to that range.")
    # A column, or a sum of columns, that is constant in the sample must be so in the target.
    mean = np.full(sample.n, 1 / sample.n) @ sample.x
    sizes, directions = np.linalg.eigh(gram(sample.x) / sample.n - np.outer(mean, mean))
    flat = directions[:, sizes < 1e-10]
    new = np.abs(outside.x @ flat - mean @ flat).max(axis=1, initial=0) > 1e-4
    if not (new := new & (sample.target_parts[1][1] > 0)).any():
        return
    row = outside.take(np.array([new.argmax()])).level_matrix()[:][0]
    spread = sample.per_level(lambda x: squares(x, np.ones(sample.n))) / sample.n
    gap = sample.per_level(lambda x: np.ones(sample.n) @ x) / sample.n
    absent = (spread - gap**2 < 1e-10) & (np.abs(row - gap) > 1e-4)
    names = np.array(sample.scaling.level_names())[absent]
    if not len(names):
        names = np.array(sample.scaling.names)[np.abs(flat).max(axis=1) > 1e-4]
    who = "target" if sample.target.is_table else "rows that lack the outcome"
    raise DataError(
        f"{new.sum():,} rows of the {who} have a level or value of {listing(names)} that no row "
        f"with an outcome has. {UNCOVERED}"
    )
