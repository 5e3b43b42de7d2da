"""The paper's Algorithm 1: a split sample, batches of drawn pseudo-outcomes, and Adam."""

from collections.abc import Callable

import numpy as np
import torch

from e2bstats.arrays import Array
from e2bstats.learning.network import Network
from e2bstats.learning.objective import Graph
from e2bstats.learning.settings import Training
from e2bstats.learning.task import Infeasible, Run, Solver, Task


def _draw(task: Task, rng: np.random.Generator, size: int, held_out: bool) -> tuple[Array, Array]:
    """Draw the coefficients and the standardized noise of `size` pseudo data sets."""
    rows, functions = task.values.shape
    if task.gaussian:
        coefficients = rng.normal(size=(functions, size))
    else:
        pool = np.split(np.arange(functions), [functions * 3 // 4])[held_out]
        coefficients = np.zeros((functions, size))
        coefficients[rng.choice(pool, size), np.arange(size)] = np.sqrt(functions)
    return coefficients, rng.choice(task.residuals, (rows, size))


def train_paper(
    task: Task,
    solver: Solver,
    device: torch.device,
    network: Network,
    settings: Training,
    rng: np.random.Generator,
    steps: int,
    start: Array | None,
    tick: Callable[[], object],
) -> Run:
    """Train, and keep the parameters with the least validation loss."""
    n = len(task.inputs)
    halves = [task.take(r) for r in np.split(rng.permutation(n), [round(settings.split * n)])]
    solving, scoring = (Graph(half, solver, device) for half in halves)

    deviations = scoring.noise.sqrt()

    def batch(size: int, held_out: bool) -> list[torch.Tensor]:
        return [torch.as_tensor(v, device=device) for v in _draw(halves[1], rng, size, held_out)]

    def loss(point: torch.Tensor, coefficients: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        duals = solving.duals(network(point, solving.inputs))
        operator = scoring.operator(scoring.weights(network(point, scoring.inputs), duals))
        # The regression is linear in the pseudo-outcomes, so their two parts go in separately.
        signal = (operator @ scoring.values - scoring.truth) @ coefficients
        return (signal + (operator * deviations) @ noise).square().sum(0).mean()

    validation = batch(settings.validation_size, True)
    best = network.initial(rng, flat=False) if start is None else start
    parameters = scoring.tensor(best).requires_grad_()
    eb_loss = loss(torch.zeros_like(parameters), *validation).item()
    checked, losses = [0], [loss(parameters, *validation).item()]
    unit = float(task.noise.mean() + task.values.var(axis=0).sum())  # frees Adam of y's units
    adam = torch.optim.Adam(
        [parameters], settings.learning_rate, weight_decay=settings.weight_decay
    )
    for step in range(1, steps + 1):
        try:
            adam.zero_grad()
            (loss(parameters, *batch(settings.batch_size, False)) / unit).backward()
            adam.step()
            tick()
            if step % settings.validate_every and step < steps:
                continue
            value = loss(parameters, *validation).item()
        except Infeasible:
            break
        if not np.isfinite(value):
            break
        if value < min(losses):
            best = parameters.detach().cpu().numpy().copy()
        checked.append(step)
        losses.append(value)
        if len(losses) - 1 - np.argmin(losses) >= settings.patience:
            break
    return Run(best, np.array(checked), np.array(losses), eb_loss)
