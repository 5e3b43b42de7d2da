"""What a weighting method hands on."""

from dataclasses import dataclass
from functools import cached_property

from e2bstats._util.arrays import Array
from e2bstats.design.constraints.basis import Basis


@dataclass(frozen=True)
class Run:
    """A network's best parameters, if there was one, the loss after `steps`, and EB's loss."""

    parameters: Array
    steps: Array
    losses: Array
    eb_loss: float


@dataclass(frozen=True)
class Learned:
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
    Weights that were balanced period by period are (n, periods), with 0 once a unit has left, and
    have a basis without columns.
    """

    weights: Array
    basis: Basis
    dual: Dual | None = None
    trained: Learned | None = None
    baseline: "Weighting | None" = None


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
