"""What every weighting method is."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import ClassVar, Protocol, cast

import numpy as np

from e2bstats.design.basis import build_basis
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.outcome.working import WorkingModels
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.weights import Weighting


class Weigher(Protocol):
    """A method made ready for one sample. It weighs that sample or a resample of it."""

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Compute weights. A refit takes its tuning from `like`, and its start unless `fresh`."""


class Errors(Enum):
    """The ways to get a covariance without refitting."""

    KNOWN_WEIGHTS = auto()  # the curve's own sandwich
    STACKED = auto()  # the sandwich of the balancing equations and the curve's together
    MODEL_ASSISTED = auto()  # from the outcome model's residuals


# What each `vcov` means, for weights without and with estimating equations.
WITHOUT_EQUATIONS = {"robust": Errors.KNOWN_WEIGHTS, "fixed": Errors.KNOWN_WEIGHTS}
WITH_EQUATIONS = WITHOUT_EQUATIONS | {"robust": Errors.STACKED, "sandwich": Errors.STACKED}


class Method:
    """A weighting method with its settings. Unless it overrides `prepare`, it is its own `Weigher`.

    `name` is its public function's. Besides its `covariances`, every method has "bootstrap".
    """

    name: ClassVar[str]
    covariances: ClassVar[Mapping[str, Errors]] = WITHOUT_EQUATIONS

    @property
    def title(self) -> str:
        """The method in words, for the summary."""
        return f"{self.name.capitalize()} fit"

    @property
    def baseline(self) -> Constraints | None:
        """The constraints of plain entropy balancing, if the summary is to compare this method with it."""
        return None

    def prepare(self, models: WorkingModels, seed: int) -> Weigher:
        """Do the work that refits can share."""
        return cast(Weigher, self)


class Unadjusted(Method):
    """No adjustment, for ``y ~ a | 1``: the sampling weights as they are."""

    name = "unadjusted"
    covariances = WITHOUT_EQUATIONS | {"sandwich": Errors.KNOWN_WEIGHTS}

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        return Weighting(sample.s, build_basis(sample))


class Given(Method):
    """Weights that were made elsewhere, for ``ipw(weights=)``."""

    name = "ipw"

    @property
    def title(self) -> str:
        return "Weights as given"

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        weights, treatment = np.asarray(sample.base_weights), sample.treatment
        for k, level in enumerate(treatment.levels or [None]):
            if np.count_nonzero(weights if level is None else weights[sample.a == k]) < 2:
                where = "" if level is None else f" in {treatment.name}[{level}]"
                raise DataError(f"weights are zero in all rows{where}, or all but one. Check them.")
        weights = weights / weights.max()
        return Weighting(weights / weights.mean(), build_basis(sample))
