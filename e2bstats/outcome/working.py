"""The models of one sample that weighting and inference share."""

from dataclasses import dataclass
from functools import cached_property

from e2bstats.design.sample import Sample
from e2bstats.outcome.features import Features, build_features
from e2bstats.outcome.flexible import FlexibleFit, fit_flexible
from e2bstats.regression.weighted import Regression


@dataclass(frozen=True)
class WorkingModels:
    """A sample and its regression. The costly models are built once, and only if used."""

    sample: Sample
    regression: Regression

    @cached_property
    def features(self) -> Features:
        """The wide feature set."""
        return build_features(self.sample)

    @cached_property
    def flexible(self) -> FlexibleFit:
        """The flexible outcome regression."""
        return fit_flexible(self.sample, self.features)
