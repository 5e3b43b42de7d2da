"""What every weighting method is, and what it hands on."""

from dataclasses import dataclass
from typing import Protocol

from e2bstats.arrays import Array
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.learning.task import Trained
from e2bstats.outcome.working import WorkingModels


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


@dataclass(frozen=True)
class Weighting:
    """Weights with mean 1, sampling weights included, and how they came about."""

    weights: Array
    basis: Basis
    dual: Dual | None = None
    trained: Trained | None = None


class Weigher(Protocol):
    """A method made ready for one sample. It weighs that sample or a resample of it."""

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Compute weights. A refit takes its tuning from `like`, and its start unless `fresh`."""


class Method(Protocol):
    """A weighting method with its settings."""

    @property
    def name(self) -> str:
        """The public function's name."""

    @property
    def title(self) -> str:
        """The method in words, for the summary."""

    def prepare(self, models: WorkingModels, seed: int) -> Weigher:
        """Do the work that refits can share."""


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
