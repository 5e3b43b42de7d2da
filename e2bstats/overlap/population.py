"""The overlap population of the ATO, and stand-ins for target-only units.

The overlap population has density ∝ h(x) f(x), with h = 1 / Σₖ 1/eₖ(x) for the chances eₖ of the
K levels (Li, Morgan and Zaslavsky 2018; Li and Li 2019). Row i, at level aᵢ, stands for it with the
tilt ωᵢ = h(xᵢ) / e_{aᵢ}(xᵢ). The chances come from a multinomial logistic regression on x.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from e2bstats._util.arrays import Array, root_of_inverse
from e2bstats._util.limits import check_cells
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.errors import DataError, shown
from e2bstats.overlap.propensity import ridge_logits

_MOST_STEPS = 60  # where a category lacks a level, each step divides its chance by e
_LEAST_TILT = 1e-30  # keeps the tilt's logarithm finite
_STAND_IN_ROWS = 5000  # of each kind in the model of the odds; more are more precise, but cost time


def _multinomial(sample: Sample) -> tuple[Array, Array, Array, Array]:
    """Return the design Z (n, k), the logits η and residuals (n, K), and a root of H⁻¹."""
    count = len(sample.treatment.levels)
    s = sample.s / sample.n
    check_cells("The ATO's propensity model", sample.n, sample.x.shape[1], "Use fewer rows.")
    z = np.column_stack([np.ones(sample.n), sample.x[:]])
    received = sample.a[:, None] == np.arange(count)
    eta = np.zeros((sample.n, count))

    def likelihood(logits: Array) -> float:
        return float(s @ log_softmax(logits, axis=1)[received])

    for _ in range(_MOST_STEPS):
        e = softmax(eta, axis=1)
        others = range(1, count)
        blocks = [
            [(z.T * (s * e[:, j] * ((j == k) - e[:, k]))) @ z for j in others] for k in others
        ]
        root = root_of_inverse(np.block(blocks), 1e-14)
        score = ((received - e)[:, 1:].T * s @ z).ravel()
        if np.abs(score).max() < 1e-13:
            break
        step = z @ (root @ (score @ root)).reshape(count - 1, -1).T
        step = np.column_stack([np.zeros(sample.n), step])
        least = likelihood(eta) - 1e-14
        trials = (eta + step / 2**k for k in range(30))  # halved until the likelihood holds
        eta = next((trial for trial in trials if likelihood(trial) >= least), eta)
    return z, eta, received - e, root


def overlapping(sample: Sample) -> Sample:
    """Return the sample with the overlap population as its target."""
    eta = _multinomial(sample)[1]
    at_received = eta[np.arange(sample.n), sample.a.astype(int)]
    tilt = np.exp(-logsumexp(at_received[:, None] - eta, axis=1))
    # The tilt is about a unit's least chance of another level, so here nobody has any.
    if tilt.max() < 1e-6:
        raise DataError(
            f"The confounders decide which level of {shown(sample.treatment.name)} a unit gets, so "
            "the overlap population is empty. This data cannot show the effect."
        )
    return replace(sample, target=Target(tilt=np.maximum(tilt, _LEAST_TILT)))


def tilt_derivatives(sample: Sample) -> tuple[Array, Array]:
    """Return ∂log ωᵢ/∂γ (n, P) for the propensity model's coefficients γ, and the rows' influence.

    ∂log ωᵢ/∂ηᵢₖ = softmax(−ηᵢ)ₖ − [aᵢ = k]. γ is in coordinates where the information is I.
    """
    z, eta, residuals, root = _multinomial(sample)
    slopes = softmax(-eta, axis=1) - sample.treatment.every_column(sample.a)
    scores = residuals * (sample.s / sample.n)[:, None]
    gradient = np.hstack([z * column[:, None] for column in slopes.T[1:]])
    influence = np.hstack([z * column[:, None] for column in scores.T[1:]])
    return gradient @ root, influence @ root


def stand_in(sample: Sample) -> Array:
    """Return weights (n), with mean 1, under which the analysed units resemble the target.

    They stand for the target-only units by the odds of being one, from a ridge logistic model.
    """
    analysed, target_only = np.split(sample.target_weights, [sample.n])
    if not target_only.any():
        return analysed
    rows = _in_proportion(sample.s)
    order = sample.target_only_by_value
    others = sample.n + order[_in_proportion(target_only[order])]
    x = sample.units.x[np.r_[rows, others]]
    odds = sample.s * np.exp(sample.x @ ridge_logits(x, np.arange(len(x)) >= len(rows)))
    return np.asarray(analysed + odds * (target_only.sum() / odds.sum()))


def _in_proportion(weights: Array) -> Array:
    """Choose rows systematically, each about as often as its weight says."""
    count = min(len(weights), _STAND_IN_ROWS)
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())
