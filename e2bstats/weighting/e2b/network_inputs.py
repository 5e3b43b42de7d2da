"""The features ψ that E2B's network is fed."""

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.e2b.settings import Training
from e2bstats.weighting.e2b.surfaces import user_rows
from e2bstats.weighting.propensity import densities_from, log_densities

_LIMIT = 5.0  # standard deviations; an outlier must not get an unbounded base weight


def network_inputs(
    models: WorkingModels, algorithm: str, settings: Training, seed: int, scored: bool
) -> tuple[Array, Array]:
    """Return ψ(a, x) (n, inputs) for line 6 of Algorithm 1, standardized, for `models.ordered`.

    Also return log p(a) and log p(a | x) (n, 2). With `scored`, ψ includes the learned scores.
    """
    sample = models.ordered
    if algorithm == "paper":
        densities = log_densities(sample, "network", seed)
        rich = models.features.recoding(sample.x[:])[:, models.features.rich]
        inputs = np.hstack([densities, *(column[:, None] * rich for column in sample.curve.T)])
    else:
        a, predicted = sample.treatment_columns(), models.predicted_treatment
        densities = densities_from(sample, predicted, least=0.01)
        recoding = models.features.recoding
        confounders = recoding(sample.x[:])[:, : recoding.n_written]
        more = [models.scores.values] if scored else []
        if models.features.tamed is not None:
            more.append(models.features.tamed(a))
        inputs = np.hstack([a, predicted, a - predicted, densities, confounders, *more])
    if settings.features is not None:
        order = np.argsort(sample.origin)  # the function may draw on the caller's own table
        theirs = sample.take(order)
        arguments = theirs.dose, theirs.confounder_frame()
        inputs = user_rows("features", settings.features, sample.n, *arguments)[np.argsort(order)]
    inputs = inputs - inputs.mean(axis=0)
    spread = inputs.std(axis=0)
    inputs /= _LIMIT * np.where(spread > 0, spread, 1)
    if sample.treatment.focal is not None:  # the target group keeps even weights
        inputs[sample.a == sample.treatment.focal] = 0
    return _LIMIT * np.tanh(inputs, out=inputs), densities
