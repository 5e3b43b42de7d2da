"""Say why balance is impossible. What to do about it is for `advice.py`, which tries it first."""

from collections.abc import Iterator

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.design.variables import variables
from e2bstats.errors import clipped
from e2bstats.weighting.dual import Penalty, solve_dual

_RARE = 0.05
_ROWS_PER_COLUMN = 3


def causes(sample: Sample, basis: Basis) -> str:
    """Name the terms that stay unbalanced when the solver gets as close as it can."""
    penalty = Penalty.of(1e-4, "l2", basis.relaxable)
    gaps = np.abs(solve_dual(basis, np.log(sample.s), penalty, tolerance=1e-6).imbalance)
    if sample.treatment.levels:  # a group's imbalance is weighed by its share
        own, crossed = basis.split(gaps)
        gaps = basis.join(own, crossed / (sample.s @ basis.left / sample.n)[:, None])
    worst = [j for j in np.argsort(-gaps)[:3] if gaps[j] >= gaps.max() / 5]
    terms = ", ".join(f"{clipped(basis.names[j])} ({gaps[j]:.2g})" for j in worst)
    rare = next(_rare(sample, [basis.names[j].replace("[T.", "[") for j in worst]), "")
    return f"The worst terms, with their standardized imbalance, are {terms}. {rare}".strip()


def _rare(sample: Sample, worst: list[str]) -> Iterator[str]:
    """Count the rows of the levels that are to blame, surest first."""
    levels, name = sample.treatment.levels, sample.treatment.name
    suspects = []
    for variable in variables(sample):
        if not variable.indicator:
            continue
        for value, label in ((1, variable.name), (0, f"The group without {variable.name}")):
            members = variable.values == value
            rows = f"{clipped(label, 80)} has {members.sum():,} row{'s' * int(members.sum() != 1)}"
            if fault := _one_sided(sample, members):
                yield f"{rows}, {fault}."
            elif members.mean() < _RARE and any(term.endswith(variable.name) for term in worst):
                suspects.append(f"{rows} only.")
    yield from suspects
    for k, level in enumerate(levels):
        count = int(np.sum(sample.a == k))
        if count < _ROWS_PER_COLUMN * sample.x.shape[1] and k != sample.treatment.focal:
            yield f"{name}[{clipped(str(level))}] has {count:,} rows only."


def _one_sided(sample: Sample, members: Array) -> str:
    treatment, a = sample.treatment, sample.a[members]
    if not sample.target[members].any():
        return ""
    if treatment.levels:
        counts = np.bincount(a.astype(int), minlength=len(treatment.levels))
        absent = treatment.levels[counts.argmin()]
        return "" if counts.all() else f"none with {treatment.name} = {clipped(str(absent))}"
    mean = sample.s @ sample.a / sample.n
    side = "above" if a.min() > mean else "below" if a.max() < mean else ""
    return side and f"all {side} the mean of {treatment.label}"
