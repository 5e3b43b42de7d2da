"""The differentiable path from log base weights, through the dual, to the curve estimate."""

from functools import cached_property

import numpy as np
import torch

from e2bstats._util.arrays import Array
from e2bstats.weighting.e2b.task import Infeasible, Loss, Solved, Solver, Task


class Objective:
    """A task's arrays as tensors, and the expected loss of any weights."""

    def __init__(self, task: Task, device: torch.device) -> None:
        self._task, self._device = task, device
        self.values, self.truth, self.noise = map(
            self.tensor, (task.values, task.truth, task.noise)
        )
        regression = task.regression
        self._scaled = self.tensor(
            regression.design.transpose(0, 2, 1) * regression.score_weight[:, None]
        )
        self._design = self.tensor(regression.design * regression.slope[:, None])
        self._metric = self.tensor(regression.metric)
        self._identity = self.tensor(np.eye(regression.design.shape[2]))

    def tensor(self, values: Array) -> torch.Tensor:
        """Put an array on the device, in double precision."""
        return torch.as_tensor(np.require(values, float, ("C", "W")), device=self._device)

    def _unit_operator(self, weights: torch.Tensor) -> torch.Tensor:
        information = (self._scaled * weights) @ self._design
        # Half a sample may leave a window or a spline's piece empty.
        damping = 1e-12 * information.detach().abs().amax((1, 2), keepdim=True) + 1e-200
        inverse = torch.linalg.inv_ex(information + damping * self._identity).inverse
        kept = inverse[:, : self._task.regression.kept]
        return self._metric @ (kept @ self._scaled).flatten(0, 1)

    def operator(self, weights: torch.Tensor) -> torch.Tensor:
        """Return A (q, n), such that A ȳ is the weighted estimate μ̂: line 9 of Algorithm 1.

        A = M (Cᵀ W C)⁻¹ Cᵀ W, for the curve's design C (n, q) and the metric M that scores it.
        """
        return self._unit_operator(weights) * weights

    @cached_property
    def _cluster(self) -> torch.Tensor:
        codes = np.unique(np.asarray(self._task.cluster), return_inverse=True)[1]
        return torch.as_tensor(codes, device=self._device)

    def loss(self, operator: torch.Tensor) -> torch.Tensor:
        """Return the loss in line 10 of Algorithm 1 for an infinite batch, given A (q, n).

        That is ‖A F − T‖² + (1 − ρ) Σᵢ ‖Aᵢ σᵢ‖² + ρ Σ_c ‖Σ_{i in c} Aᵢ σᵢ‖², for the prior's
        functions F (n, P), their true curves T (q, P), the noise variances σ² (n) and the
        correlation ρ within each cluster c.
        """
        variance = operator.square().sum(0) @ self.noise
        if correlation := self._task.correlation:
            noise = operator * self.noise.sqrt()
            shared = torch.zeros_like(noise).index_add(1, self._cluster, noise).square().sum()
            variance = (1 - correlation) * variance + correlation * shared
        return (operator @ self.values - self.truth).square().sum() + variance

    def at(self, weights: Array) -> Loss:
        """Return the loss of these weights (n), and its derivatives."""
        point = self.tensor(weights).requires_grad_()
        unit = self._unit_operator(point)
        loss = self.loss(unit * point)
        gradient, operator = torch.autograd.grad(loss, point)[0], unit.detach().cpu().numpy()
        task = self._task
        curvature = np.einsum("qi,qi,i->i", operator, operator, task.noise)
        if task.correlation and task.cluster is not None:
            # Rows of a cluster move together as far as their columns of A are alike.
            sums = np.array([np.bincount(task.cluster, row) for row in operator])
            alike = np.sum(sums**2) / np.sum(operator**2)
            curvature *= 1 + task.correlation * (alike - 1)
        return Loss(loss.item(), gradient.cpu().numpy(), operator, curvature)


class Graph(Objective):
    """The objective, reached from log base weights through the dual."""

    def __init__(self, task: Task, solver: Solver, device: torch.device) -> None:
        super().__init__(task, device)
        self._solver = solver
        self._start: Solved | None = None
        self.inputs, self._log_s = self.tensor(task.inputs), self.tensor(task.log_s)
        self._basis = self.tensor(task.basis.block(slice(None)))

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
        ratios = (len(weights) * weights).clamp_min(1e-300).log() - self._log_s
        return self.loss(self.operator(weights)), weights @ ratios
