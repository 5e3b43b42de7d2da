"""Inverse probability of censoring weights, and the error that estimating them adds.

Row i stays uncensored with chance Gᵢ = exp(−rᵢ ∫ k dΛ), from a ridge Cox model of censoring on the
curve's columns and the confounders. Each level of a discrete treatment has its own model. k turns
Nelson and Aalen's jumps into Kaplan and Meier's, so that without confounders the risk is theirs.
"""

from collections.abc import Iterator

import numpy as np

from e2bstats._util.arrays import Array, root_of_inverse
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.regression.cox import Breslow

_RIDGE = 4.0  # a prior SD of one half for the coefficient of each whitened column
_IMPOSSIBLE = 20  # a cumulative hazard, for a chance of 2e-9


def _models(sample: Sample, horizon: float) -> Iterator[tuple[Array, Breslow, Array]]:
    """Yield the rows, the model and k (K) of each level in which someone is censored."""
    assert sample.followup is not None
    time, event = sample.followup.T
    lost = (event == 0) & (time < horizon)
    order = 2 * np.unique(time, return_inverse=True)[1] + (event == 0)  # at a tie, events go first
    levels = len(sample.treatment.levels)
    for rows in [sample.a == k for k in range(levels)] or [np.ones(sample.n, bool)]:
        if not lost[rows].any():
            continue
        z = sample.x[rows] if levels else np.hstack([sample.curve, sample.x[:]])
        s = sample.s[rows]
        model = Breslow.fit(order[rows], 1.0 * lost[rows], s, _whitened(z, s), _RIDGE)
        if model is None:
            raise DataError("Censoring could not be modelled. Look for outliers in confounders.")
        share = model.events / model.at_risk(s)
        yield rows, model, -np.log1p(-share) / share


def _whitened(z: Array, s: Array) -> Array:
    """Make the columns orthonormal, so that the ridge owes nothing to how they were coded."""
    z = z - s @ z / s.sum()
    return np.asarray(z @ root_of_inverse((z.T * s) @ z / s.sum(), 1e-9))


def censoring_weights(sample: Sample, horizon: float) -> Array:
    """Return 1 / Gᵢ (n) at the event or the horizon, and 0 for rows censored before both."""
    size = np.ones(sample.n)
    for rows, model, k in _models(sample, horizon):
        hazard = np.where(model.event, 0, model.risk * model.hazard(k))
        if not hazard.max() < _IMPOSSIBLE:
            raise DataError(
                "The censoring model gives a row that stayed uncensored practically no chance of "
                "that. Look for outliers in confounders, or choose an earlier horizon."
            )
        size[rows] = (1 - model.event) * np.exp(hazard)
    return size


def censoring_error(sample: Sample, horizon: float, derivative: Array) -> Array:
    """Return each row j's influence (n, q) on θ through the censoring model's baseline and β.

    That is Σᵢ Dᵢ · ∂log(1/Gᵢ)/∂log sⱼ, where the `derivative` D (n, q) is ∂θ/∂log(1/Gᵢ).
    """
    error = np.zeros(derivative.shape)
    for rows, model, k in _models(sample, horizon):
        scaled = derivative[rows] * model.risk[:, None]  # (m, q)
        slope = 1 / (1 - model.events / model.at_risk(model.weights))  # of -log(1 - share)
        later = model.at_risk(scaled) * (slope / model.total)[:, None]  # (K, q)
        gaps = model.z * model.hazard(k)[:, None]
        gaps -= model.accumulated(k[:, None] * model.mean)[model.slot]  # (m, p)
        baseline = model.weights[:, None] * model.integral(later)
        error[rows] = baseline + model.influence @ (gaps.T @ scaled)
    return error
