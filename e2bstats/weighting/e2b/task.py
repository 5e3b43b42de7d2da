"""What training is given and what it returns, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, sum_blocks
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.regression.glm import CurveFit
from e2bstats.regression.weighted import Linearization, Regression
from e2bstats.weighting.e2b.surfaces import Surfaces

# Principal components of the prior are dropped if their variance is under this share of that of
# the outcome's mean. Together they move θ by under 0.05 SE.
_LEAST_SIGNAL = 0.2
# To bound memory, large data keeps only this many components more than G has columns.
_MOST_CELLS, _SPARE_COMPONENTS = 8 * 10**6, 60


Solved = tuple[Array, Array]  # the duals, and a root of the inverse Hessian
# (basis, log base weights, the last solution) -> the new one, if feasible
Solver = Callable[[Basis, Array, Solved | None], Solved | None]


class Infeasible(Exception):
    """The training rows cannot be balanced as strictly as was asked."""


@dataclass(frozen=True)
class Task:
    """One training problem.

    Pseudo-outcomes combine the columns of `values`, and add noise with variance `noise` that is
    shaped like `residuals` and has the `correlation` within a `cluster`. `truth` holds their true
    curves, as the regression's metric sees them; the product of `curves`, (n, q) and (q, P), gives
    them at each row's dose.
    """

    inputs: Array
    basis: Basis
    log_s: Array
    regression: Linearization
    values: Array
    truth: Array
    curves: tuple[Array, Array]
    gaussian: bool
    noise: Array
    residuals: Array
    cluster: Array | None
    correlation: float

    def take(self, rows: Array) -> "Task":
        """Select rows, keeping the targets."""
        old = self.regression
        return replace(
            self,
            inputs=self.inputs[rows],
            basis=self.basis.take(rows),
            log_s=self.log_s[rows],
            regression=replace(
                old,
                design=old.design[:, rows],
                score_weight=old.score_weight[:, rows],
                slope=old.slope[rows],
            ),
            values=self.values[rows],
            curves=(self.curves[0][rows], self.curves[1]),
            noise=self.noise[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
        )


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


def true_curves(surfaces: Surfaces, sample: Sample, regression: Regression, fit: CurveFit) -> Array:
    """Return T (q, P): the true curve μ̄ of each of the prior's P functions, as coefficients θ."""
    reference = regression.reference(sample, fit)
    projected = reference.matrix.T @ surfaces.of_dose(reference.a)
    return projected @ surfaces.averages(sample)


def principal_components(
    surfaces: Surfaces,
    sample: Sample,
    pilot: Sample,
    curves: Array,
    metric: Array,
    precision: float,
) -> tuple[Array, Array]:
    """Return the prior's leading principal components (n, r), and their true curves (q, r).

    The loss depends on the functions only through their second moment, which the `pilot` rows
    estimate. A component that is small beside the noise, whose total `precision` is given, cannot
    bias the curve much however badly it is balanced.
    """

    def products(rows: slice) -> Array:
        some = surfaces.values(pilot.take(rows))
        return some.T @ some

    moment, truth = sum_blocks(pilot.n, curves.shape[1], products) / pilot.n, metric @ curves
    sizes, directions = np.linalg.eigh(moment + truth.T @ truth)
    most = max(
        _MOST_CELLS // sample.n,
        _SPARE_COMPONENTS + max(len(sample.treatment.levels), 2) * (sample.x.shape[1] + 1),
    )
    count = min(int(np.sum(sizes * precision > _LEAST_SIGNAL)), most)
    directions = np.ascontiguousarray(directions[:, ::-1][:, : max(count, 1)])
    values = np.empty((sample.n, directions.shape[1]))
    fill_blocks(values, len(sizes), lambda rows: surfaces.values(sample.take(rows)) @ directions)
    return values, curves @ directions
