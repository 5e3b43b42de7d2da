"""The differentiable path from log base weights, through the dual, to the curve estimate."""

import numpy as np
import torch

from e2bstats.arrays import Array
from e2bstats.learning.task import Infeasible, Solved, Solver, Task


class Graph:
    """A task's arrays as tensors, and the steps that are differentiated."""

    def __init__(self, task: Task, solver: Solver, device: torch.device) -> None:
        self._task, self._solver, self._device = task, solver, device
        self._start: Solved | None = None
        self.inputs, self.values, self.truth, self.noise = map(
            self.tensor, (task.inputs, task.values, task.truth, task.noise)
        )
        regression = task.regression
        self._basis, self._log_s = (
            self.tensor(task.basis.block(slice(None))),
            self.tensor(task.log_s),
        )
        self._scaled = self.tensor(regression.design.transpose(0, 2, 1) * regression.gain[:, None])
        self._design = self.tensor(regression.design * regression.slope[:, None])
        self._metric = self.tensor(regression.metric)
        self._identity = self.tensor(np.eye(regression.design.shape[2]))

    def tensor(self, values: Array) -> torch.Tensor:
        """Copy an array to the device, in double precision."""
        return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=self._device)

    def duals(self, log_base: torch.Tensor) -> torch.Tensor:
        """Return λ (p) for ℓ (n), with its implicit derivative: line 7 of Algorithm 1.

        At the solution a Newton step has length zero, but its derivative is the solution's:
        ∂λ/∂ℓ = H⁻¹ ∂(Σ wᵢ gᵢ)/∂ℓ.
        """
        offset = log_base.detach().cpu().numpy() + self._task.log_s
        solved = self._solver(self._task.basis, offset, self._start)
        if solved is None:
            raise Infeasible
        self._start = solved
        duals, root = map(self.tensor, solved)
        imbalance = self._basis @ self.weights(log_base, duals)
        return duals + root @ ((imbalance - imbalance.detach()) @ root)

    def weights(self, log_base: torch.Tensor, duals: torch.Tensor) -> torch.Tensor:
        """Return w (n) = softmax(ℓ − Gλ), which sums to 1: line 8 of Algorithm 1."""
        return torch.softmax(log_base + self._log_s - duals @ self._basis, 0)

    def operator(self, weights: torch.Tensor) -> torch.Tensor:
        """Return A (q, n), such that A ȳ is the weighted estimate μ̂: line 9 of Algorithm 1.

        A = M (Cᵀ W C)⁻¹ Cᵀ W, for the curve's design C (n, q) and the metric M that scores it.
        """
        scaled = self._scaled * weights
        information = scaled @ self._design
        # Half a sample may leave a window or a spline's piece empty.
        damping = 1e-12 * information.detach().abs().amax((1, 2), keepdim=True) + 1e-200
        inverse = torch.linalg.inv_ex(information + damping * self._identity).inverse
        return self._metric @ (inverse[:, : self._task.regression.kept] @ scaled).flatten(0, 1)

    def expected_loss(self, log_base: torch.Tensor) -> torch.Tensor:
        """Return the loss in line 10 of Algorithm 1 for an infinite batch.

        That is ‖A F − T‖² + Σᵢ ‖Aᵢ‖² σᵢ², for the prior's functions F (n, P), their true curves
        T (q, P) and the noise variances σ² (n).
        """
        operator = self.operator(self.weights(log_base, self.duals(log_base)))
        bias = operator @ self.values - self.truth
        return bias.square().sum() + operator.square().sum(0) @ self.noise
