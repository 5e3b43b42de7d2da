"""What training is given and what it returns, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from e2bstats.arrays import Array
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.learning.surfaces import Surfaces
from e2bstats.regression.weighted import Linearization, Regression
from e2bstats.regression.window import CurveFit

Solved = tuple[Array, Array]  # the duals, and a root of the inverse Hessian
# (basis, log base weights, the last solution) -> the new one, if feasible
Solver = Callable[[Basis, Array, Solved | None], Solved | None]


class Infeasible(Exception):
    """The training rows cannot be balanced as strictly as was asked."""


@dataclass(frozen=True)
class Task:
    """One training problem.

    Pseudo-outcomes combine the columns of `values`, and add noise with variance `noise` that is
    shaped like `residuals`. `truth` holds their true curves, as the regression's metric sees them.
    """

    inputs: Array
    basis: Basis
    log_s: Array
    regression: Linearization
    values: Array
    truth: Array
    gaussian: bool
    scored: bool
    noise: Array
    residuals: Array

    def take(self, rows: Array) -> "Task":
        """Select rows, keeping the targets."""
        old = self.regression
        return replace(
            self,
            inputs=self.inputs[rows],
            basis=self.basis.take(rows),
            log_s=self.log_s[rows],
            regression=replace(
                old, design=old.design[:, rows], gain=old.gain[:, rows], slope=old.slope[rows]
            ),
            values=self.values[rows],
            noise=self.noise[rows],
        )


@dataclass(frozen=True)
class Run:
    """A network's best parameters, the loss after each of `steps`, and EB's loss."""

    parameters: Array
    steps: Array
    losses: Array
    eb_loss: float


@dataclass(frozen=True)
class Trained:
    """A run, the number of rows it saw, and each row's log p(a) and log p(a | x)."""

    run: Run
    rows: int
    log_densities: Array


def true_curves(surfaces: Surfaces, sample: Sample, regression: Regression, fit: CurveFit) -> Array:
    """Return T (q, P): the true curve μ̄ of each of the prior's P functions, as coefficients θ."""
    reference = regression.reference(sample, fit)
    projected = reference.matrix.T @ surfaces.of_dose(reference.a)
    return projected @ surfaces.averages(sample)
