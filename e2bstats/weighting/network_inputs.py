"""The features ψ that E2B's network is fed."""

import numpy as np

from e2bstats.arrays import Array, some_rows
from e2bstats.learning.settings import Training
from e2bstats.learning.surfaces import user_rows
from e2bstats.outcome.flexible import feature_blocks
from e2bstats.outcome.ridge import Moments, empirical_ridge
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.propensity import densities_from, log_densities

_LIMIT = 5.0  # standard deviations; an outlier must not get an unbounded base weight


def network_inputs(
    models: WorkingModels, algorithm: str, settings: Training, seed: int
) -> tuple[Array, Array]:
    """Return the standardized inputs, and each row's log p(a) and log p(a | x)."""
    sample = models.sample
    if algorithm == "paper":
        inputs = densities = log_densities(sample, "network", seed)
    else:
        a, predicted = sample.treatment_columns(), _predicted_treatment(models)
        densities = densities_from(sample, predicted, least=0.01)
        recoding = models.features.recoding
        confounders = recoding(sample.x)[:, : recoding.n_written]
        inputs = np.hstack([a, predicted, a - predicted, densities, confounders])
    if settings.features is not None:
        arguments = sample.dose.copy(), sample.confounder_frame()
        inputs = user_rows("features", settings.features, sample.n, *arguments)
    inputs = inputs - inputs.mean(axis=0)
    spread = inputs.std(axis=0)
    inputs /= _LIMIT * np.where(spread > 0, spread, 1)
    if sample.treatment.focal is not None:  # the target group keeps even weights
        inputs[sample.a == sample.treatment.focal] = 0
    return _LIMIT * np.tanh(inputs, out=inputs), densities


def _predicted_treatment(models: WorkingModels) -> Array:
    """Regress the treatment on the confounders' wide features: quicker than a network."""
    sample, features = models.sample, models.features.only(models.features.u == 0)
    part = sample.take(some_rows(sample.n, 20_000))
    values = features(part.a, part.x)
    fits = [
        empirical_ridge(Moments.of(values, a), features.block, features.group, 10)
        for a in part.treatment_columns().T
    ]
    blocks = feature_blocks(features, sample)
    return np.vstack([np.column_stack([fit.predict(block) for fit in fits]) for _, block in blocks])
