"""The few columns from which a unit's chance of a dose is judged."""

from dataclasses import dataclass

import numpy as np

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
