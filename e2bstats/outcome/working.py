"""The models of one sample that weighting and inference share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from e2bstats.arrays import Array, some_rows
from e2bstats.design.sample import Sample
from e2bstats.outcome.features import Features, build_features
from e2bstats.outcome.flexible import FlexibleFit, feature_blocks, fit_flexible
from e2bstats.outcome.ordering import canonical_order, rounded
from e2bstats.outcome.ratio import Ratio, learn_ratio, working_sample
from e2bstats.outcome.ridge import Moments, empirical_ridge
from e2bstats.outcome.scores import Scores, learn_scores
from e2bstats.regression.weighted import Regression
from e2bstats.regression.window import CurveFit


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

    @property
    def sized(self) -> bool:
        """Whether the outcome is a count with a size, and so is modelled through y*."""
        return self.sample.size is not None or self.regression.kind.relative

    @cached_property
    def ratio(self) -> Ratio | None:
        """The models of the rate and the size, if there are sizes."""
        if not self.sized:
            return None
        sample, regression = self.ordered, self.regression
        if sample.size is None:
            sample = rounded(replace(sample, size=regression.fit(sample, sample.s).size))
        assert sample.size is not None
        how = regression.kind, self.features, self.learner, self.seed
        return learn_ratio(sample, sample.size, *how)

    @property
    def modelled(self) -> Sample:
        """`ordered`, with the outcome that the outcome model describes."""
        return self.ordered if self.ratio is None else self.ratio.working

    @cached_property
    def scores(self) -> Scores:
        """The learned scores, for the rows of `ordered`."""
        how = self.regression.family, self.learner, self.seed, self.ratio
        return learn_scores(self.modelled, self.features, *how)

    @cached_property
    def flexible(self) -> FlexibleFit:
        """The outcome model, a regression on features and scores, for the rows of `sample`."""
        features = self.features.with_scores(self.ordered, self.scores.values)
        fit = fit_flexible(self.modelled, features, self.scores.relative_noise)
        return fit.take(np.argsort(self.order))

    def around(self, fit: CurveFit) -> "WorkingModels":
        """Return the models of an ordinary outcome with the same score as this one's at `fit`."""
        if fit.size is None:
            return self
        sample = working_sample(self.sample, fit.size, self.regression.family.mean(fit.eta))
        moved = replace(self, sample=sample, regression=self.regression.plain)
        shared = {name: getattr(self, name) for name in ("order", "ordered", "features", "scores")}
        vars(moved).update(shared, flexible=self.flexible.refit(sample))
        return moved
