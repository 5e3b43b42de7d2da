"""Whether the sample holds rows like those of its target."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.confounders.factored import Matrix, gram, rows_of, squares
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import Variable, variables
from e2bstats.errors import DataError, listing, shown

_MOST_OUTSIDE = 0.2  # of the target's weight, beyond the sample's range in one column
UNCOVERED = "Leave those rows out of the target, or add such rows to the data."


def beyond_range(sample: Sample) -> tuple[float, str]:
    """Return the target's largest share outside the data's range in any column, and say which.

    Over time there is none to speak of, since earlier doses are meant to move the confounders.
    """
    worst = 0.0
    words = ""
    sample = sample.as_measured()
    if not sample.n_target_only:
        return worst, words
    shares = sample.target_weights[sample.n :] / sample.n
    for variable in variables(sample.population):
        seen, wanted = np.split(variable.values, [sample.n])
        indicator = Variable.of(variable.name, seen).indicator
        low, high = (0, 1) if indicator else (np.nanmin(seen), np.nanmax(seen))
        slack = 1e-9 * (high - low)
        share = float(shares @ ((wanted < low - slack) | (wanted > high + slack)))
        if share and indicator:  # even a few codes such as 9 would spoil its mean
            raise DataError(
                f"Column {shown(variable.name)} is 0 or 1 in the data, but runs from "
                f"{written(np.nanmin(wanted))} to {written(np.nanmax(wanted))} in the target "
                "population. Recode it there, or make unknown values missing."
            )
        if share > worst:
            worst = share
            words = (
                f"In column {shown(variable.name)}, {share:.0%} of the target population lies "
                f"outside the data's range of {written(low)} to {written(high)}"
            )
    return worst, words


def unmatched(x: Matrix, n: int) -> tuple[Array, Array]:
    """Mark the rows of x (N, k) that differ where the first n are all alike, as a new level does.

    Also return those directions (k, j): the sums of columns that are constant in the first n.
    """
    first = rows_of(x, slice(n))
    mean = np.full(n, 1 / n) @ first
    sizes, directions = np.linalg.eigh(gram(first) / n - np.outer(mean, mean))
    flat = directions[:, sizes < 1e-10]
    marked = np.abs(x @ flat - mean @ flat).max(axis=1, initial=0) > 1e-4
    marked[:n] = False
    return marked, flat


def check_covered(sample: Sample) -> None:
    """Refuse a target with rows that no analysed unit can stand for.

    Over time they are only pointed out, by `overlap/drop_out.py`: those who left cannot be removed
    for what happened after baseline.
    """
    sample = sample.as_measured()
    if not (sample.n_target_only and sample.scaling.names):
        return
    share, words = beyond_range(sample)
    if share > _MOST_OUTSIDE:
        raise DataError(f"{words}. Check its units, or narrow the target to that range.")
    new, flat = unmatched(sample.units.x, sample.n)
    new &= sample.target_weights > 0
    if not new.any():
        return
    row = sample.units.take(np.array([new.argmax()])).level_matrix()[:][0]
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
