"""Smooth models of each row's chance of a level, or of a dose in some window.

Every row is predicted as if it had been left out, so that overfitting raises no alarm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from e2bstats._util.arrays import Array, Rows
from e2bstats.design.confounders.columns import is_binary, standardized
from e2bstats.design.confounders.factored import Factored
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.glm import irls
from e2bstats.regression.leverage import leave_row_out

# These models' sizes are judgements: larger ones see more gaps, but are slower and noisier.
_MOST_COLUMNS = 60  # linear terms
_MOST_SQUARES = 10  # squared terms
_MANY_LEVELS = 10  # from which a factor also enters as one column, since no single level says much
_PRIOR_ROWS = 5  # shrink a level's mean towards the overall mean
_LEAST_ROWS = 10  # in fewer, a row would mostly predict itself
_BINS = 48  # for the edges of empty boxes; more place them more finely, but cost time
_NEWTON_STEPS = 6  # a stand-in need not be exact
_RIDGE = 1.0  # the prior precision of a standardized coefficient: weak, but finite under separation


@dataclass(frozen=True)
class Predictors:
    """Standardized `lines` (m, k), and `squares` (m, j) of those that matter most."""

    lines: Array
    squares: Array

    @classmethod
    def of(cls, sample: Sample, rows: Rows, response: Array, known: Array) -> "Predictors":
        """Keep the confounder columns most related to `response` (m), on the sample's `rows`.

        A factor of many levels also enters as each level's mean of `known` (n), the treatment in
        all rows. It includes the row's own value: a leave-one-out mean, with the level's
        indicator, would predict that value exactly.
        """
        checked = sample.take(rows)
        centred = response - response.mean()
        x = checked.level_matrix()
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
        squares = np.minimum(lines[:, numeric] ** 2, 9)  # so outliers count as 3 SDs at most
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
            order = np.argsort(column)
            ordered = column[order]
            distinct = ordered[1:][ordered[1:] > ordered[:-1]]
            edges = distinct if len(distinct) < _BINS else np.unique(ordered[cuts])
            out[order] = np.searchsorted(edges, ordered, "right")  # quicker in order
        return bins


def _strongest(columns: Array, centred: Array, most: int) -> Array:
    spread = columns.std(axis=0)
    columns = (columns - columns.mean(axis=0))[:, spread > 1e-8] / spread[spread > 1e-8]
    order = np.argsort(-np.abs(centred @ columns).round(6), kind="stable")
    return np.asfortranarray(columns[:, order[:most]])


def _inverse(design: Array, weights: Array) -> Array:
    penalty = _RIDGE * np.eye(design.shape[1])
    penalty[0, 0] = 1e-9
    return np.linalg.inv((design.T * weights) @ design + penalty)


def predicted_dose(design: Array, z: Array) -> Array:
    """Return the left-out ridge predictions (m) of the rank-normalized doses `z` (m)."""
    solved = design @ _inverse(design, np.ones(len(z)))
    leverage = np.einsum("ij,ij->i", solved, design)
    predicted = z - leave_row_out(z - solved @ (z @ design), leverage, 0.999) - z.mean()
    # Noisy predictions vary more than the truth, so they are shrunk by their calibration slope.
    slope = np.clip(predicted @ z / max(predicted @ predicted, 1e-300), 0, 1)
    return z.mean() + slope * predicted


def window_chances(z: Array, predicted: Array, below: float, share: float) -> Array:
    """Return each row's chance (m) of a dose between the quantiles `below` and `below + share`.

    The model is that z is normal around its `predicted` value.
    """
    spread = np.sqrt(max(1 - predicted.var() / z.var(), 1e-6))
    centre = (predicted - z.mean()) / z.std()
    low, high = ndtri(np.clip([below, below + share], 0, 1))
    return ndtr((high - centre) / spread) - ndtr((low - centre) / spread)


def ridge_logits(x: Array, marked: Array) -> Array:
    """Return the slopes (k) of a ridge logistic regression of `marked` (m) on x (m, k)."""
    design = np.column_stack([np.ones(len(x)), x])
    slopes = np.r_[logit(marked.mean()), np.zeros(x.shape[1])]
    for _ in range(_NEWTON_STEPS):
        eta = design @ slopes
        chance = expit(eta)
        variance = chance * (1 - chance)
        slopes = _inverse(design, variance) @ ((variance * eta + marked - chance) @ design)
    return slopes[1:]


def level_chances(design: Array, treated: Array) -> Array:
    """Return each row's left-out chance (m) of being `treated`, by ridge logistic regression."""

    def derivatives(eta: Array) -> tuple[Array, Array]:
        chance = expit(eta)
        return treated - chance, chance * (1 - chance)

    def fitted(columns: Array, offset: Array | float = 0.0) -> Array:
        def regress(eta: Array, u: Array, v: Array) -> Array:
            linear = eta - offset
            return columns @ (_inverse(columns, v) @ ((v * linear + u) @ columns)) - linear

        start = np.full(len(treated), logit(treated.mean())) + offset
        return irls(derivatives, regress, start, lambda _: 1e-4)[0]

    eta = fitted(design)
    score, information = derivatives(eta)
    # One Newton step towards leaving each row out (Pregibon 1981).
    variance = np.einsum("ij,ij->i", design @ _inverse(design, information), design)
    # Leverage is capped, since that step overshoots as it nears 1.
    eta -= variance * leave_row_out(score, variance * information, 0.95)
    eta -= eta.mean()
    # As for a dose, shrink by the calibration slope; then refit the intercept.
    slope = fitted(np.column_stack([design[:, 0], eta])) @ eta / max(eta @ eta, 1e-300)
    return expit(fitted(design[:, :1], np.clip(slope, 0, 1) * eta))
