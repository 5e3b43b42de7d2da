"""What every weighting method is."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from e2bstats.design.constraints.basis import build_basis
from e2bstats.design.sample.sample import Sample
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


@dataclass(frozen=True)
class Traits:
    """What a finished fit knows of its method.

    `name` is its public function's, `title` is for the summary, and `knob` is its own keyword for
    more even weights, if it has one.
    """

    name: str
    title: str
    knob: str = ""

    @property
    def adjusts(self) -> bool:
        """Whether it claims to remove confounding."""
        return self.name != "unadjusted"

    @property
    def balances(self) -> bool:
        """Whether it solves the balancing equations."""
        return self.name in ("eb", "e2b")

    @property
    def learns(self) -> bool:
        """Whether its weights follow a model of the outcome."""
        return self.name == "e2b"

    @property
    def has_estimand(self) -> bool:
        """Whether its function takes that keyword."""
        return self.name != "permutation_weighting"

    @property
    def short(self) -> str:
        """Its name in a legend."""
        names = {"unadjusted": "Unadjusted fit", "permutation_weighting": "Permutation"}
        return names.get(self.name, self.name.upper())


class Method:
    """A weighting method with its settings. Unless it overrides `prepare`, it is its own `Weigher`.

    Besides its `covariances`, every method has "bootstrap". If it `aims`, it can serve
    target-only units. Unless its weights are `estimated`, they were made elsewhere. If it
    `follows`, it takes treatments that change over time.
    """

    covariances: ClassVar[Mapping[str, Errors]] = WITHOUT_EQUATIONS
    aims: ClassVar[bool] = False
    estimated: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    @property
    def traits(self) -> Traits:
        """What its fits keep of it."""
        raise NotImplementedError

    @property
    def models(self) -> list[Any]:
        """The user's own models that it fits."""
        return []

    @property
    def baseline(self) -> Constraints | None:
        """The constraints of the plain entropy balancing that the summary compares it with."""
        return None

    def prepare(self, models: WorkingModels, seed: int) -> Weigher:
        """Do the work that refits can share."""
        return cast(Weigher, self)


class Unadjusted(Method):
    """No adjustment, for ``y ~ a | 1``: the sampling weights as they are."""

    traits = Traits("unadjusted", "Unadjusted fit")
    covariances = WITHOUT_EQUATIONS | {"sandwich": Errors.KNOWN_WEIGHTS}

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        return Weighting(sample.s, build_basis(sample))


class FixedEffects(Unadjusted):
    """The same with absorbed effects, where no confounder varies within them."""

    traits = Traits("fixed_effects", "Fixed effects regression")


class Given(Method):
    """Weights that were made elsewhere, for ``ipw(weights=)``."""

    traits = Traits("ipw", "Weights as given")
    aims = True
    estimated = False

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        weights = np.asarray(sample.base_weights)
        weights = weights / weights.max()
        return Weighting(weights / weights.mean(), build_basis(sample))
