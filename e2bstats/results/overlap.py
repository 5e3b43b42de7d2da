"""The overlap table: what the data can say about each dose."""

from collections.abc import Iterator
from functools import partial
from operator import matmul

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.factored import squares
from e2bstats.design.sample import Sample
from e2bstats.estimands.doses import keyed
from e2bstats.fitting.fit import Fit, Group
from e2bstats.overlap.positivity import (
    FEW_NEAR_DOSE,
    WARNING_SHARE,
    rows_to_check,
    unsupported,
    window,
)
from e2bstats.weighting.weights import effective_size


def _shares(sample: Sample, doses: Array) -> list[float]:
    return [found.share for found in unsupported(sample, doses, rows_to_check(sample.n))]


def _near(group: Group, doses: Array) -> Iterator[tuple[float, float, str | None]]:
    """Yield the effective rows near each dose, and the confounder least like the target's."""
    sample, w = group.sample, group.weighting.weights
    ordered, names = np.sort(sample.dose), sample.scaling.level_names()
    target = sample.target_mean(lambda part, t: part.per_level(partial(matmul, t)))
    sizes = sample.per_level(lambda x: squares(x, sample.s)) / sample.n
    means = sample.per_level(lambda x: sample.s @ x) / sample.n
    for dose in doses:
        low, high = (dose, dose) if sample.treatment.discrete else window(ordered, dose)
        own = w * ((sample.dose >= low) & (sample.dose <= high))
        if not (own.any() and names):
            yield effective_size(own) if own.any() else 0.0, np.nan, None
            continue
        gaps = np.abs(sample.per_level(partial(matmul, own / own.sum())) - target)
        gaps = (gaps / np.sqrt(sizes - means**2)).round(10)
        yield effective_size(own), gaps.max(), names[gaps.argmax()]


def overlap_table(fit: Fit, doses: Array) -> pd.DataFrame:
    """Return a row for each subgroup and dose."""
    rows = [row for group in fit.groups for row in _near(group, doses)]
    table = pd.DataFrame(rows, columns=["ess", "worst_gap", "worst_term"])
    table.insert(1, "unsupported", [s for g in fit.groups for s in _shares(g.sample, doses)])
    # A handful of rows can show a gap, but not that there is none.
    unknown = (table["ess"] < FEW_NEAR_DOSE) & (table["unsupported"] < WARNING_SHARE)
    table.loc[unknown, "unsupported"] = np.nan
    return keyed(fit, table, dose=doses)
