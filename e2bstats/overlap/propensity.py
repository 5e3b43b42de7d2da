"""Smooth models of each row's chance of a level, or of a dose in some window.

Every row is predicted as if it had been left out, so that overfitting raises no alarm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from e2bstats._util.arrays import Array, Rows
from e2bstats.design.columns import is_binary, standardized
from e2bstats.design.factored import Factored
from e2bstats.design.sample import Sample

_MOST_COLUMNS = 60
_MOST_SQUARES = 10
_MANY_LEVELS = 10
_PRIOR_ROWS = 5  # pull a level's mean towards the overall mean
_LEAST_ROWS = 10  # in fewer, a row would mostly predict itself
_BINS = 48
_RIDGE = 1.0  # the prior precision of a standardized coefficient
_NEWTON_STEPS = 25


@dataclass(frozen=True)
class Predictors:
    """Standardized `lines` (m, k), and `squares` (m, j) of those that matter most."""

    lines: Array
    squares: Array

    @classmethod
    def of(cls, sample: Sample, rows: Rows, response: Array, known: Array) -> "Predictors":
        """Keep the confounder columns most related to `response` (m), on the sample's `rows`.

        A factor of many levels also enters as each level's mean of `known` (n), the treatment in
        all rows. That must be constant within a level: a mean without the row's own value would,
        beside the level's indicator, give that value away.
        """
        part = sample.take(rows)
        centred = response - response.mean()
        x = part.level_matrix()
        if isinstance(x, Factored):
            strength = np.abs(centred @ standardized(x)[0]).round(6)
            x = x[:, np.sort(np.argsort(-strength, kind="stable")[:_MOST_COLUMNS])]
        columns = [x]
        for codes in sample.factors.values():
            if codes.max() >= _MANY_LEVELS:
                counts = np.bincount(codes)
                means = np.bincount(codes, known - known.mean()) / (counts + _PRIOR_ROWS)
                columns.append((means * (counts >= _LEAST_ROWS))[codes[rows], None])
        lines = _strongest(np.hstack(columns).round(9), centred, _MOST_COLUMNS)
        numeric = [not is_binary(column) for column in lines.T]
        squares = np.minimum(lines[:, numeric] ** 2, 9)
        return cls(lines, _strongest(squares, centred, _MOST_SQUARES))

    @property
    def design(self) -> Array:
        """The matrix [1, lines, squares]."""
        return np.column_stack([np.ones(len(self.lines)), self.lines, self.squares])

    def binned(self) -> Array:
        """Return each line's bin (k, m), among at most `_BINS` of about equal size."""
        bins = np.empty(self.lines.shape[::-1], np.intp)
        cuts = np.arange(1, _BINS) * len(self.lines) // _BINS
        for out, column in zip(bins, self.lines.T):
            ordered = np.sort(column)
            distinct = ordered[np.r_[False, np.diff(ordered) > 0]]
            edges = distinct if len(distinct) < _BINS else np.unique(ordered[cuts])
            out[:] = np.searchsorted(edges, column, "right")
        return bins


def _strongest(columns: Array, centred: Array, most: int) -> Array:
    spread = columns.std(axis=0)
    columns = (columns - columns.mean(axis=0))[:, spread > 1e-8] / spread[spread > 1e-8]
    order = np.argsort(-np.abs(centred @ columns).round(6), kind="stable")
    return np.asfortranarray(columns[:, order[:most]])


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
