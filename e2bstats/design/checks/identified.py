"""Refuse a sample in which no effect can be told apart from the confounders."""

import numpy as np

from e2bstats._util.arrays import Array, solve_gram
from e2bstats.design.confounders.factored import Matrix, gram
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, listing

_FIRST_ROWS = 10_000  # what x does not determine in these it cannot in all, and they are quick


def check_identified(sample: Sample) -> None:
    """Check that the confounders and the treatment vary, and not as one."""
    scaling = sample.scaling
    treatment = sample.treatment
    if scaling.dropped and not scaling.names:
        raise DataError(
            f"Every confounder is constant ({listing(scaling.dropped)}), so there is "
            "nothing to balance. Name a confounder that varies."
        )
    treatment.check_varies(sample.a)
    sample.check_constraints(treatment.sides * (sample.x.shape[1] + 1) - 1)
    if not scaling.names:
        return
    first = sample.take(slice(_FIRST_ROWS))
    for j, member in enumerate(treatment.each):
        # The other treatments count too: the confounders may fix just a sum of them.
        for given in dict.fromkeys(tuple(treatment.known_before(j, range(k))) for k in (0, j)):
            if _determining(first, j, given) and (names := _determining(sample, j, given)):
                modifier = ""
                if len(treatment.each) > 1 and not treatment.periods:
                    modifier = " If it is only a modifier, list it after '|' too."
                raise DataError(
                    f"The confounders{' and other treatments' if given else ''} ({listing(names)}) "
                    f"determine the treatment {member.name!r}, so their effects cannot be told "
                    "apart. Remove a column that only repeats the treatment. If it is a real "
                    f"confounder, this data cannot show the effect.{modifier}"
                )


def _determining(sample: Sample, position: int, given: tuple[int, ...]) -> list[str]:
    """Name the columns that determine a treatment, unless the treatments `given` do so alone.

    A period's dose may well be constant, or repeat an earlier one.
    """
    view = sample.member(position, given)
    doses = view.treated
    doses = np.column_stack([doses, doses.sum(axis=1)])  # the sum stands for the first level
    doses = doses - doses.mean(axis=0)
    slopes, determined = _regression(view.x, doses)
    determined &= np.ptp(doses, axis=0) > 0
    if given and determined.any():
        width = sum(len(sample.treatment.each[j].column_names) for j in given)
        determined &= ~_regression(view.x[:, :width], doses)[1]
    if not determined.any():
        return []
    sizes = np.abs(slopes[:, determined]).max(axis=1)
    return [name for name, size in zip(view.scaling.names, sizes) if size >= 1e-4 * sizes.max()]


def _regression(x: Matrix, centred: Array) -> tuple[Array, Array]:
    """Return the slopes (k, j) of some columns (n, j) on x, and mark those that it fits exactly."""
    n = len(centred)
    mean = np.full(n, 1 / n) @ x
    cross = (centred.T @ x).T
    slopes = solve_gram(gram(x) - n * np.outer(mean, mean), cross)
    return slopes, (slopes * cross).sum(axis=0) >= (1 - 1e-10) * (centred**2).sum(axis=0)
