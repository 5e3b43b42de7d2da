"""The rows and folds that models learn from, and the doses at which they predict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array, Rows, fill_blocks, quantiles, some_rows
from e2bstats.design.sample import Sample
from e2bstats.outcome.crossfit import CrossFit, Folded
from e2bstats.outcome.ordering import folds
from e2bstats.outcome.scales import Scale

MOST_ROWS = 30_000
_FOLDS = 5
_NODES = (0.05, 0.27, 0.5, 0.73, 0.95)  # quantiles of the dose


@dataclass(frozen=True)
class Plan:
    """Each row's `fold` (n), the rows `chosen` to learn from, and every level or a few doses."""

    fold: Array
    chosen: Rows
    nodes: Array
    correlation: float

    @classmethod
    def of(cls, sample: Sample, correlation: float) -> "Plan":
        """Plan from the doses and clusters alone."""
        fold, chosen = folds(sample, _FOLDS), some_rows(sample.n, MOST_ROWS)
        nodes = np.arange(len(sample.treatment.levels), dtype=float)
        if not len(nodes):
            nodes = np.unique(quantiles(sample.a, _NODES))
        return cls(np.minimum(fold, fold[chosen].max()), chosen, nodes, correlation)

    def folded(self, sample: Sample, scale: Scale) -> Folded:
        """Return the rows to learn from."""
        return Folded(sample.take(self.chosen), scale, self.fold[self.chosen], self.correlation)

    def curves(self, sample: Sample, model: CrossFit, scale: Scale) -> Array:
        """Return each row's scaled mean (n, nodes), from the model that did not see the row."""
        curves = np.empty((sample.n, len(self.nodes)))
        for k, predict in enumerate(model.predictors):
            members = np.flatnonzero(self.fold == k)

            def block(at: slice, predict: Any = predict, members: Array = members) -> Array:
                return scale.mean(predict(sample.take(members[at]), self.nodes))

            curves[members] = fill_blocks(np.empty((len(members), len(self.nodes))), 16, block)
        return curves


def at_own_dose(sample: Sample, nodes: Array, curves: Array) -> Array:
    """Interpolate each row's curve (n, nodes) at the row's own dose."""
    shares = np.array([np.interp(sample.a, nodes, unit) for unit in np.eye(len(nodes))]).T
    return np.asarray(np.einsum("ij,ij->i", shares, curves))
