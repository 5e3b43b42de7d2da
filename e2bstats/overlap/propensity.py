"""Smooth models of each row's chance of a level, or of a dose in some window.

Every row is predicted as if it had been left out, so that overfitting raises no alarm.
"""

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from e2bstats._util.arrays import Array

_RIDGE = 1.0  # the prior precision of a standardized coefficient
_NEWTON_STEPS = 25


def normal_scores(dose: Array) -> Array:
    """Return the normal quantile of each dose's mid-rank."""
    _, position, counts = np.unique(dose, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(dose))[position]


def _inverse(design: Array, weights: Array) -> Array:
    penalty = np.diag(np.r_[1e-9, np.full(design.shape[1] - 1, _RIDGE)])
    return np.linalg.inv((design.T * weights) @ design + penalty)


def predicted_scores(design: Array, scores: Array) -> Array:
    """Return the left-out ridge predictions (m) of the doses' normal `scores`."""
    solved = design @ _inverse(design, np.ones(len(scores)))
    leverage = np.einsum("ij,ij->i", solved, design)
    residuals = (scores - solved @ (scores @ design)) / np.maximum(1 - leverage, 1e-3)
    predicted = scores - residuals - scores.mean()
    # Noisy predictions spread wider than the truth; their own slope undoes that.
    slope = np.clip(predicted @ scores / max(predicted @ predicted, 1e-300), 0, 1)
    return scores.mean() + slope * predicted


def window_chances(scores: Array, predicted: Array, below: float, share: float) -> Array:
    """Return each row's chance of a window that holds `share` of the doses, and has `below`."""
    spread = np.sqrt(max(1 - predicted.var() / scores.var(), 1e-6))
    centre = (predicted - scores.mean()) / scores.std()
    low, high = ndtri(np.clip([below, below + share], 0, 1))
    return ndtr((high - centre) / spread) - ndtr((low - centre) / spread)


def level_chances(design: Array, hit: Array) -> Array:
    """Return each row's chance (m) of being a `hit`, by ridge logistic regression."""
    full = _logistic(design, hit)
    # As above, the left-out predictor is shrunk by its own slope.
    calibrating = np.column_stack([np.ones(len(hit)), full - full.mean()])
    slope = np.clip(_fit(calibrating, hit)[1], 0, 1)
    eta = slope * calibrating[:, 1] + logit(hit.mean())
    for _ in range(8):
        chance = expit(eta)
        eta += np.clip(np.sum(hit - chance) / max(chance @ (1 - chance), 1e-9), -2, 2)
    return expit(eta)


def _logistic(design: Array, hit: Array) -> Array:
    """Return the predictor, with one Newton step towards leaving each row out."""
    eta = design @ _fit(design, hit)
    chance = expit(eta)
    weights = chance * (1 - chance)
    reach = np.einsum("ij,ij->i", design @ _inverse(design, weights), design)
    return eta - reach * (hit - chance) / np.maximum(1 - reach * weights, 0.05)


def _fit(design: Array, hit: Array) -> Array:
    coef = np.r_[logit(hit.mean()), np.zeros(design.shape[1] - 1)]
    eta = design @ coef
    for _ in range(_NEWTON_STEPS):
        chance = expit(eta)
        gradient = (hit - chance) @ design - _RIDGE * np.r_[0, coef[1:]]
        step = _inverse(design, chance * (1 - chance)) @ gradient
        move = design @ step
        share = min(1, 3 / max(move.std(), 1e-9))
        coef, eta = coef + share * step, eta + share * move
        if gradient @ step < 1e-4:
            break
    return coef
