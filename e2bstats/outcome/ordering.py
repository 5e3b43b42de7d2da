"""What makes learned models indifferent to the order of the rows."""

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.sample import Sample
from e2bstats.outcome.recoding import Recoding, nameless_dose


def canonical_order(sample: Sample, recoding: Recoding) -> Array:
    """Return an order that the rows' values alone decide. The outcome only breaks the last ties."""
    mixture = np.random.default_rng(0).normal(size=len(recoding.source))
    confounders = np.empty(sample.n)
    fill_blocks(confounders, len(mixture), lambda rows: recoding(sample.x[rows]) @ mixture)
    outcome = [sample.y] if sample.size is None else [sample.size, sample.y]
    if sample.followup is not None:
        outcome = list(sample.followup.T)
    confounders = confounders.round(9)  # equal rows' sums may differ in their last digit
    order = np.argsort(confounders)
    if np.all(np.diff(confounders[order]) > 0):
        return order
    keys = [*outcome, sample.s, sample.dose, nameless_dose(sample), confounders]
    return np.lexsort(keys if sample.cluster is None else [sample.cluster, *keys])


def independent_units(sample: Sample) -> Array:
    """Number the clusters in order of their first rows, or else the rows themselves."""
    if sample.cluster is None:
        return np.arange(sample.n)
    _, first, codes = np.unique(sample.cluster, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def folds(sample: Sample, count: int) -> Array:
    """Deal whole clusters, or rows, into at most `count` folds at random."""
    units = independent_units(sample)
    return (np.random.default_rng(1).permutation(units.max() + 1) % count)[units]
