"""What every weighting method is, and what it hands on."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Protocol, cast

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.basis import Basis, build_basis
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.outcome.working import WorkingModels

if TYPE_CHECKING:
    from e2bstats.weighting.entropy import EntropyBalancing


@dataclass(frozen=True)
class Run:
    """A network's best parameters, if there was one, the loss after `steps`, and EB's loss."""

    parameters: Array
    steps: Array
    losses: Array
    eb_loss: float


@dataclass(frozen=True)
class Trained:
    """A run, the number of rows it saw, and if a network ran, log p(a) and log p(a | x) (n, 2)."""

    run: Run
    rows: int
    log_densities: Array | None


@dataclass(frozen=True)
class Dual:
    """The solved dual problem: the weights' estimating equations at their solution.

    `gamma` is the penalty in force, and `forced` says that infeasibility brought it in.
    """

    duals: Array
    log_base: Array
    imbalance: Array
    inverse_root: Array
    steps: int
    gamma: float
    norm: str
    tol: float
    forced: bool

    @cached_property
    def inverse(self) -> Array:
        """The inverse Hessian (p, p)."""
        return self.inverse_root @ self.inverse_root.T


@dataclass(frozen=True)
class Weighting:
    """Weights with mean 1, sampling weights included, and how they came about.

    `baseline` holds plain EB's weights, if they were solved on the way. It is not kept.
    """

    weights: Array
    basis: Basis
    dual: Dual | None = None
    trained: Trained | None = None
    baseline: "Weighting | None" = None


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
    def baseline(self) -> "EntropyBalancing | None":
        """Plain entropy balancing, if the summary is to compare this method with it."""
        return None

    def prepare(self, models: WorkingModels, seed: int) -> Weigher:
        """Do the work that refits can share."""
        return cast(Weigher, self)


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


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
