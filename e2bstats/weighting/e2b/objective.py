"""The differentiable path from log base weights, through the dual, to the curve estimate."""

import numpy as np
import torch

from e2bstats._util.arrays import Array
from e2bstats.weighting.e2b.task import Infeasible, Solved, Solver, Task


class Graph:
    """A task's arrays and the network's `inputs` as tensors, and the steps from ℓ to the curve."""

    def __init__(self, task: Task, inputs: Array, solver: Solver, device: torch.device) -> None:
        self._task = task
        self._solver = solver
        self._device = device
        self._start: Solved | None = None
        self.inputs = self.tensor(inputs)
        self.values = self.tensor(task.values)
        self.truth = self.tensor(task.truth)
        self.noise = self.tensor(task.noise)
        self._log_s = self.tensor(task.log_s)
        regression = task.regression
        self._basis = self.tensor(task.basis.block(slice(None)))
        self._scaled = self.tensor(
            regression.design.transpose(0, 2, 1) * regression.score_weight[:, None]
        )
        self._design = self.tensor(regression.design * regression.slope[:, None])
        self._metric = self.tensor(regression.metric)
        self._identity = self.tensor(np.eye(regression.design.shape[2]))

    def tensor(self, values: Array) -> torch.Tensor:
        """Put an array on the device, in double precision."""
        return torch.as_tensor(np.require(values, float, ("C", "W")), device=self._device)

    def operator(self, weights: torch.Tensor) -> torch.Tensor:
        """Return A (q, n), such that A ȳ is the weighted estimate μ̂: line 9 of Algorithm 1.

        A = M (Cᵀ W C)⁻¹ Cᵀ W, for the curve's design C (n, q) and the metric M that scores it.
        """
        information = (self._scaled * weights) @ self._design
        # Half a sample may leave a window or a spline's piece empty.
        damping = 1e-12 * information.detach().abs().amax((1, 2), keepdim=True) + 1e-200
        inverse = torch.linalg.inv_ex(information + damping * self._identity).inverse
        kept = inverse[:, : self._task.regression.kept]
        return self._metric @ (kept @ self._scaled).flatten(0, 1) * weights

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

    def expected_loss(self, log_base: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the loss of the balanced weights w that ℓ (n) gives, and KL(w ‖ s)."""
        weights = self.weights(log_base, self.duals(log_base))
        if not weights.isfinite().all():
            raise Infeasible
        ratios = (len(weights) * weights).clamp_min(1e-300).log() - self._log_s
        loss = self._task.loss(weights.detach().cpu().numpy())
        linked = loss.value + self.tensor(loss.gradient) @ (weights - weights.detach())
        return linked, weights @ ratios
