"""The propensity score: a column that E2B balances against the outcome model's error."""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.crossfit import CrossFit, Folded, ridges, stack
from e2bstats.outcome.features import ADDITIVE, BLOCKS, CHOSEN, LINES, Features
from e2bstats.outcome.learners import boosted_trees
from e2bstats.outcome.scales import Scale
from e2bstats.outcome.trust import gain_over, ramp
from e2bstats.outcome.unlearned import linear_residuals

_MOST_COLUMNS = 40  # of confounders; beyond this, a second set of models takes too long
# The dose's R² at which trust is none and full: balancing a strong score costs more than it saves.
_STRENGTH = 0.45, 0.25


def propensity_score(sample: Sample, rows: Folded, features: Features) -> tuple[Array, float]:
    """Return the nonlinear part of the treatment's prediction for the target's rows, and its trust.

    The outcome model's error biases the curve only if it goes with the treatment, and balancing
    this score removes that part. It takes 10 to 20% off the error where trees do the work. The
    prediction is in sample: it holds no outcome to leak, and the bias comes from this sample's own
    association of dose and confounders. So all its models serve every row, and two deals will do.
    """
    if sample.treatment.sides > 2 or features.recoding.n_written > _MOST_COLUMNS:
        return np.empty(0), 0.0
    normalized = features.doses.normalized
    a = rows.sample.a if normalized is None else normalized(rows.sample.a)
    doses = replace(rows.sample, y=a).changed(a=np.zeros(len(a)))
    rows = replace(rows.first(2), sample=doses, scale=Scale.identity(a))
    # The chosen products were fitted to all rows' doses, which would spoil the folds.
    features = features.only(features.u == 0).of_blocks(set(BLOCKS) - set(CHOSEN))
    lines, start, ridge = (
        ridges(rows, features.of_blocks(blocks), False) for blocks in (LINES, ADDITIVE, BLOCKS)
    )

    def cheap(fit: CrossFit) -> float:
        return ramp(rows.r2(rows.own(fit.etas)), *_STRENGTH)

    if not cheap(ridge):  # trees could only explain more
        return np.empty(0), 0.0
    model, _ = stack(rows, ridge, boosted_trees(rows, features.recoding, start))
    trust = cheap(model) * ramp(gain_over(rows, rows.own(lines.etas), rows.own(model.etas)))
    if not trust:
        return np.empty(0), 0.0
    # With more rows than were learned from, one model will do.
    count = len(model.etas) if doses.n == sample.n else 1

    population = sample.population
    known = model.etas.mean(axis=0) if doses.n == sample.n else np.empty(0)

    def block(at: slice) -> Array:
        units = population.take(slice(len(known) + at.start, len(known) + at.stop))
        models = np.repeat(np.arange(count)[:, None], units.n, axis=1)
        return model.predict(units, models, np.zeros(1), 1.0)[:, 0]

    others = fill_blocks(np.empty(population.n - len(known)), 16, block)
    score = linear_residuals(population.x, np.concatenate([known, others]))
    return (score - score.mean()) / score.std(), trust
