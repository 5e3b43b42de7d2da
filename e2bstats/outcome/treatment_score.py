"""The treatment score: how the dose depends on the confounders, beyond a line in them.

What the outcome model has failed to learn biases the curve only if it goes with the treatment.
Balancing this score guards against that, whether or not the outcome shows a need for it. It takes
10 to 20% off the error where trees do the work, and adds 8 to 20% on some real tables.
"""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.sample import Sample
from e2bstats.outcome.crossfit import Folded, blend, ridges, significant
from e2bstats.outcome.features import ADDITIVE, Features
from e2bstats.outcome.learners import boosted_trees
from e2bstats.outcome.scales import Scale

_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long
_MOST_R2 = 0.3  # a score that is nearly the dose costs more to balance than it guards against


def treatment_score(sample: Sample, rows: Folded, features: Features) -> Array | None:
    """Predict the treatment (n) from the `rows`, or return None if a line does as well.

    Unlike the outcome's scores this one is in sample. It holds no outcome to leak, and it is this
    sample's own association of dose and confounders that causes the bias.
    """
    if len(sample.treatment.levels) > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return None
    a = rows.sample.a if features.tamed is None else features.tamed(rows.sample.a)
    blind = replace(rows.sample, y=a, a=np.zeros(len(a)))
    rows = Folded(blind, Scale.identity(a), rows.fold, rows.correlation)
    features = features.only(features.u == 0)
    lines = ridges(rows, features.of_blocks(["linear"]), on_link=False)
    ridge = ridges(rows, features, on_link=False)
    straight = (rows.y - rows.own(lines.etas)) ** 2
    loss = rows.loss(rows.own(ridge.etas))
    if not (1 - _MOST_R2) * rows.loss(np.zeros(blind.n)) < loss < rows.loss(rows.own(lines.etas)):
        return None
    start = ridges(rows, features.of_blocks(ADDITIVE), on_link=False)
    model, _ = blend(rows, ridge, boosted_trees(rows, features.recoding, start))
    if not significant(rows, blind.s * (straight - (rows.y - rows.own(model.etas)) ** 2), 1.0):
        return None
    if blind.n == sample.n:
        return model.etas.mean(axis=0)
    predict, node = model.predictors[0], np.zeros(1)  # with this many rows, one model will do
    return fill_blocks(np.empty(sample.n), 16, lambda at: predict(sample.take(at), node)[:, 0])
