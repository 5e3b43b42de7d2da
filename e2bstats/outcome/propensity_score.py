"""The propensity score: a column that E2B balances against the outcome model's error."""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.crossfit import CrossFit, Folded, ridges, stack
from e2bstats.outcome.features import ADDITIVE, BLOCKS, CHOSEN, LINES, Features
from e2bstats.outcome.learners import boosted_trees
from e2bstats.outcome.scales import Scale
from e2bstats.outcome.shrinkage import gain_over, ramp
from e2bstats.outcome.unlearned import linear_residuals

_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long
# The dose's R² at which the score's shrinkage weight is 0 and 1. Balancing a strong score costs
# more than it saves.
_STRENGTH = 0.45, 0.25


def propensity_score(
    sample: Sample, rows: Folded, features: Features, dosed: Sample
) -> tuple[Array, float]:
    """Return the nonlinear part of the treatment's prediction (N), and its shrinkage weight.

    The outcome model's error biases the curve only if it goes with the treatment, and balancing
    this score removes that part. It takes 10 to 20% off the error where trees do the work. The
    prediction is in sample: it holds no outcome to leak, and the bias comes from this sample's own
    association of dose and confounders. So all its models serve every row, and two repetitions
    will do. The `rows`' doses are taken from `dosed`.
    """
    if sample.treatment.sides > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return np.empty(0), 0.0
    normalized = features.doses.normalized
    a = dosed.a if normalized is None or sample.absorbs else normalized(dosed.a)
    dose_as_outcome = replace(rows.sample, y=a).changed(a=np.zeros(len(a)))
    rows = replace(rows.first(2), sample=dose_as_outcome, scale=Scale.identity(a))
    # The chosen products were fitted to all rows' doses, which would spoil the folds.
    features = features.only(features.u == 0).of_blocks(set(BLOCKS) - set(CHOSEN))
    lines = ridges(rows, features.of_blocks(LINES), on_link=False)
    start = ridges(rows, features.of_blocks(ADDITIVE), on_link=False)
    ridge = ridges(rows, features, on_link=False)

    def cheapness(fit: CrossFit) -> float:
        return ramp(rows.r2(rows.out_of_fold(fit.etas)), *_STRENGTH)

    if not cheapness(ridge):  # trees could only explain more
        return np.empty(0), 0.0
    model, _ = stack(rows, ridge, boosted_trees(rows, features, start))
    gain = gain_over(rows, rows.out_of_fold(lines.etas), rows.out_of_fold(model.etas))
    shrinkage_weight = cheapness(model) * ramp(gain)
    if not shrinkage_weight:
        return np.empty(0), 0.0
    # With more rows than were learned from, one model will do.
    n_models = len(model.etas) if dose_as_outcome.n == sample.n else 1

    population = sample.population
    known = model.etas.mean(axis=0) if dose_as_outcome.n == sample.n else np.empty(0)

    def block(at: slice) -> Array:
        units = population.take(slice(len(known) + at.start, len(known) + at.stop))
        models = np.repeat(np.arange(n_models)[:, None], units.n, axis=1)
        return model.predict(units, models, np.zeros(1), 1.0)[:, 0]

    others = fill_blocks(np.empty(population.n - len(known)), 16, block)
    score = linear_residuals(population.x, np.concatenate([known, others]))
    return (score - score.mean()) / score.std(), shrinkage_weight
