"""The paper's Algorithm 1: a split sample, batches of drawn pseudo-outcomes, and Adam."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch

from e2bstats._util.arrays import Array
from e2bstats.weighting.e2b.network import Network
from e2bstats.weighting.e2b.objective import Graph
from e2bstats.weighting.e2b.settings import Training
from e2bstats.weighting.e2b.task import Infeasible, Task
from e2bstats.weighting.weights import Run

_SPARE_NOISE = 200_000  # places where a batch's noise may start; more take memory and repeat less


class Batches:
    """Draws splits of the rows, with pseudo data sets for the scored subsample of each.

    `graph` takes some rows, or None for all. The noise is drawn from the standardized `residuals`.
    """

    def __init__(
        self,
        task: Task,
        graph: Callable[[Array | None], Graph],
        residuals: Array,
        device: str,
        settings: Training,
        rng: np.random.Generator,
    ) -> None:
        self._task = task
        self._graph = graph
        self._rng = rng
        n = len(task.noise)
        self.device = device
        self._solved = round(settings.split * n)
        most = max((n - self._solved) * settings.batch_size, n * settings.validation_size)
        # Drawing noise afresh would take most of each step, so batches are windows on one draw.
        noise = rng.choice(residuals, most + _SPARE_NOISE)
        self._noise = torch.as_tensor(noise, device=device)

    def _coefficients(self, size: int, held_out: bool) -> Array:
        """Draw the coefficients (P, size) of the prior's functions."""
        functions = self._task.values.shape[1]
        if self._task.gaussian:
            return self._rng.normal(size=(functions, size))
        # Validation has the last quarter of the drawn functions to itself.
        training, validation = np.split(np.arange(functions), [functions * 3 // 4])
        pool = validation if held_out else training
        coefficients = np.zeros((functions, size))
        coefficients[self._rng.choice(pool, size), np.arange(size)] = np.sqrt(functions)
        return coefficients

    def loss(
        self, network: Network, size: int, validating: bool
    ) -> Callable[[torch.Tensor], torch.Tensor]:
        """Draw the split of line 1 and the B = `size` data sets of line 5 of Algorithm 1.

        Return line 10's loss, mean(‖μ̂_b − μ̄_b‖²), as a function of the network's parameters θ. The
        pseudo-outcomes ȳ (n, B) are F c + ε. Training solves λ on S and scores on Sᶜ. Validation
        judges the weights that will be used, which are solved and scored on all rows.
        """
        if validating:
            solving = self._graph(None)
            scoring = solving
        else:
            shuffled = self._rng.permutation(len(self._task.noise))
            solving = self._graph(shuffled[: self._solved])
            scoring = self._graph(shuffled[self._solved :])
        coefficients = scoring.tensor(self._coefficients(size, validating))
        start = int(self._rng.integers(_SPARE_NOISE))
        noise = self._noise[start : start + len(scoring.noise) * size].view(-1, size)

        def loss(point: torch.Tensor) -> torch.Tensor:
            duals = solving.duals(network(point, solving.inputs))
            operator = scoring.operator(scoring.weights(network(point, scoring.inputs), duals))
            # The regression is linear in the pseudo-outcomes, so their terms go in separately.
            signal = (operator @ scoring.values - scoring.truth) @ coefficients
            return (signal + (operator * scoring.noise.sqrt()) @ noise).square().sum(0).mean()

        return loss


def train_paper(
    task: Task,
    batches: Batches,
    network: Network,
    settings: Training,
    rng: np.random.Generator,
    steps: int,
    start: Array | None,
    tick: Callable[[], object],
) -> Run:
    """Run the loop of Algorithm 1, lines 4 to 10, and keep the θ with the least validation loss.

    Every step splits the rows afresh. On one split, the network would learn to cancel the chance
    imbalance of the scored rows, which the final weights on all rows do not have.
    """
    validation = batches.loss(network, settings.validation_size, validating=True)

    def validate(point: torch.Tensor) -> float:
        with torch.no_grad():
            return validation(point).item()

    best = network.initial(rng) if start is None else start
    parameters = torch.tensor(best, device=batches.device, requires_grad=True)
    eb_loss = validate(torch.zeros_like(parameters))
    checked = [0]
    losses = [validate(parameters)]
    unit = float(task.noise.mean() + task.values.var(axis=0).sum())  # frees Adam of y's units
    adam = torch.optim.Adam(
        [parameters], settings.learning_rate, weight_decay=settings.weight_decay
    )
    for step in range(1, steps + 1):
        tick()
        with suppress(Infeasible):  # an unlucky split is skipped
            adam.zero_grad()
            loss = batches.loss(network, settings.batch_size, validating=False)
            (loss(parameters) / unit).backward()
            adam.step()
        if step % settings.validate_every and step < steps:
            continue
        try:
            value = validate(parameters)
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
