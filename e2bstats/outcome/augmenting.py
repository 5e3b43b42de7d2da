"""The outcome whose weighted curve is doubly robust."""

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.outcome.flexible import FlexibleFit
from e2bstats.outcome.ratio import working_sample
from e2bstats.regression.weighted import Regression

_ROUNDS = 3


def augmented(
    model: FlexibleFit, sample: Sample, regression: Regression, weights: Array, refit: bool
) -> Array:
    """Return y − m(a, x) + m̄(a) (n), for the model m and its average m̄ over the population.

    With sizes, m describes y*, which depends on the curve, so the two are settled in turn.
    """
    if sample.size is None:
        return (model.refit(sample) if refit else model).adjusted(sample)
    response = sample.y
    for _ in range(_ROUNDS):
        mean = regression.family.mean(regression.fit(sample, weights, response).eta)
        working = working_sample(sample, sample.size, mean)
        change = model.refit(working).adjusted(working) - working.y
        response = sample.y + sample.size.mean() * change
    return response
