"""The models of one sample that weighting and inference share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from e2bstats.arrays import Array, some_rows
from e2bstats.design.sample import Sample
from e2bstats.outcome.features import Features, build_features
from e2bstats.outcome.flexible import FlexibleFit, feature_blocks, fit_flexible
from e2bstats.outcome.ordering import canonical_order, rounded
from e2bstats.outcome.ridge import Moments, empirical_ridge
from e2bstats.outcome.scores import Scores, learn_scores
from e2bstats.regression.weighted import Regression


@dataclass(frozen=True)
class WorkingModels:
    """A sample and its regression. The costly models are built once, and only if used.

    They learn from `ordered`, so that their folds and subsamples ignore the caller's row order.
    """

    sample: Sample
    regression: Regression
    learner: Any = None
    seed: int = 0

    @cached_property
    def order(self) -> Array:
        """The position in `sample` of each row of `ordered`."""
        return canonical_order(self.sample)

    @cached_property
    def ordered(self) -> Sample:
        """The rows in an order, and to a precision, that their values alone decide."""
        return rounded(self.sample.take(self.order))

    @cached_property
    def features(self) -> Features:
        """The wide feature set, which owes nothing to the outcome."""
        return build_features(self.ordered)

    @cached_property
    def predicted_treatment(self) -> Array:
        """Each treatment column of `ordered`, regressed on the confounders' wide features."""
        features = self.features.only(self.features.u == 0)
        part = self.ordered.take(some_rows(self.sample.n, 20_000))
        values = features(part)
        fits = [
            empirical_ridge(Moments.of(values, a), features.block, features.group, 10)
            for a in part.treatment_columns().T
        ]
        blocks = (block for _, block in feature_blocks(features, self.ordered))
        return np.vstack([np.column_stack([fit.predict(b) for fit in fits]) for b in blocks])

    @cached_property
    def scores(self) -> Scores:
        """The learned scores, for the rows of `ordered`."""
        family = self.regression.family
        return learn_scores(self.ordered, self.features, family, self.learner, self.seed)

    @cached_property
    def flexible(self) -> FlexibleFit:
        """The outcome model, a regression on features and scores, for the rows of `sample`."""
        features = self.features.with_scores(self.ordered, self.scores.values)
        fit = fit_flexible(self.ordered, features, self.scores.relative_noise)
        return fit.take(np.argsort(self.order))
