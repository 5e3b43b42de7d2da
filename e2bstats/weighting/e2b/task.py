"""E2B's problem as plain arrays, and the expected loss of any weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import (
    Array,
    column_totals,
    row_totals,
    sum_blocks,
    take_rows,
    working_precision,
)
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.weighted import Linearization, Regression
from e2bstats.weighting.e2b.surfaces import FeatureSurfaces, Surfaces

# Principal components of the prior are dropped if their variance is under this share of that of
# the outcome's mean. Together they move θ by under 0.05 SE.
_LEAST_SIGNAL = 0.2
# The same on large data, where sums of the rest are kept too. With 10, θ moved by up to 0.15 SE.
_MIDDLING_SIGNAL = 3.0
# To bound memory, data past this many cells keeps only a few components more than G has columns.
_MOST_CELLS = 8 * 10**6
_SPARE_COMPONENTS = 60  # more would leave less of the prior out of the loss, and take memory


Solved = tuple[Array, Array]  # the duals, and a root of the inverse Hessian
# (basis, log base weights, the last solution) -> the new one, if feasible
Solver = Callable[[Basis, Array, Solved | None], Solved | None]


class Infeasible(Exception):
    """The training rows cannot be balanced as strictly as was asked."""


@dataclass(frozen=True)
class Loss:
    """The expected loss at weights w (n), its `gradient` (n), and what models its curvature.

    `operator` (q, n) is A for a weight of 1 in each row, and `curvature` (n) is half the
    variance's second derivative in each weight, with the regression's cross products held fixed.
    """

    value: float
    gradient: Array
    operator: Array
    curvature: Array


@dataclass(frozen=True)
class Task:
    """One problem, for n rows and P pseudo-outcomes.

    Pseudo-outcomes combine the columns of `values` (n, P): with normal coefficients if `gaussian`,
    and else one at a time. They add independent noise with variance `noise` (n). `truth` holds
    their true curves, as the regression's metric sees them; the product of `curves`, (n, q) and
    (q, P), gives them at each row's dose. `log_s` (n) are the log sampling weights.
    """

    basis: Basis
    log_s: Array
    regression: Linearization
    values: Array
    truth: Array
    curves: tuple[Array, Array]
    gaussian: bool
    noise: Array

    def take(self, rows: Array) -> "Task":
        """Select rows. The means to balance to, and `truth`, stay those of the whole sample."""
        return replace(
            self,
            basis=self.basis.take(rows),
            log_s=self.log_s[rows],
            regression=self.regression.take(rows),
            values=take_rows(self.values, rows).astype(float),  # few rows do not average rounding
            curves=(self.curves[0][rows], self.curves[1]),
            noise=self.noise[rows],
        )

    def loss(self, weights: Array) -> Loss:
        """Return the loss in line 10 of Algorithm 1 for an infinite batch, at the weights w (n).

        That is ‖A F − T‖² + Σᵢ ‖Aᵢ σᵢ‖², for the regression's operator A (q, n), the prior's
        functions F (n, P), their true curves T (q, P) and the noise variances σ² (n).
        """
        linear = self.regression
        windows = linear.unit_operator(weights)  # B (windows, d, n)
        unit = linear.in_metric(windows)
        operator = unit * weights
        curvature = np.einsum("qi,qi,i->i", unit, unit, self.noise)
        bias = column_totals(operator, self.values) - self.truth
        noisy = operator * self.noise
        value = np.sum(bias**2) + np.sum(noisy * operator)
        # With Γ = ∂L/∂A, a weight acts through its own column of A and through the cross products:
        # ∂L/∂wᵢ = Σ over windows of (Γᵢ − μ′ᵢ Γ W Bᵀ zᵢ) · Bᵢ.
        pull = linear.metric.T @ (2 * (row_totals(bias, self.values) + noisy))
        pull = pull.reshape(len(windows), linear.kept, -1)
        explained = (pull * weights) @ windows.transpose(0, 2, 1)
        pull -= (explained @ linear.design.transpose(0, 2, 1)) * linear.slope
        gradient = np.einsum("jki,jki->i", pull, windows[:, : linear.kept])
        return Loss(float(value), gradient, unit, curvature)


def true_curves(
    surfaces: Surfaces, sample: Sample, regression: Regression, fit: Coefficients
) -> Array:
    """Return T (q, P): the true curve μ̄ of each of the prior's P functions, as coefficients θ."""
    reference = regression.reference(sample, fit)
    return reference.projected(surfaces.of_dose).T @ surfaces.averages(sample)


def principal_components(
    surfaces: FeatureSurfaces,
    sample: Sample,
    pilot: Sample,
    operator: Array,
    truth: Array,
    precision: float,
) -> tuple[Array, Array]:
    """Return the prior's leading principal components (n, r), and their directions (P, r).

    The loss depends on the functions only through their second moment, which the `pilot` rows
    estimate. A component that is small beside the noise, whose total `precision` is given, cannot
    bias the curve much however badly it is balanced.

    On large data, middling components are dropped too, but for the q sums of them that hold their
    whole bias A F − T at the start. A is the pilot's `operator` (q, m), and T the `truth` (q, P).
    """

    def products(rows: slice) -> Array:
        functions = surfaces.values(pilot.take(rows))
        return np.vstack([functions.T @ functions / pilot.n, operator[:, rows] @ functions])

    width = truth.shape[1]
    moment, estimates = np.split(sum_blocks(pilot.n, width, products), [width])
    eigenvalues, directions = np.linalg.eigh(moment + truth.T @ truth)
    most = max(
        _MOST_CELLS // sample.n,
        _SPARE_COMPONENTS + sample.treatment.sides * (sample.x.shape[1] + 1),
    )
    large = pilot.n < sample.n
    least = _MIDDLING_SIGNAL if large else _LEAST_SIGNAL
    count = np.clip(np.sum(eigenvalues * precision > least), 1, most)
    directions, dropped = np.split(directions[:, ::-1], [count], axis=1)
    if large and dropped.size:
        biased = np.linalg.svd((estimates - truth) @ dropped, full_matrices=False)[2]
        directions = np.hstack([directions, dropped @ biased.T])
    values: Array = np.empty((sample.n, directions.shape[1]), working_precision(sample.n), "F")
    surfaces.combined(sample, directions, values)
    return values, directions
