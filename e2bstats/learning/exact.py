"""The default training: L-BFGS on the expected loss of the weights that will be used."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize

from e2bstats.arrays import Array
from e2bstats.learning.network import Network
from e2bstats.learning.objective import Graph
from e2bstats.learning.task import Infeasible, Run

# Training stops once this many steps together gain less than this share of the loss. It stops
# sooner with learned scores, since the last steps would trust them beyond their accuracy.
_STOP = 20, 0.01
_STOP_WITH_SCORES = 10, 0.02


def train_exact(
    graph: Graph,
    network: Network,
    rng: np.random.Generator,
    steps: int,
    start: Array | None,
    tick: Callable[[], object],
    scored: bool,
) -> Run:
    """Train from `start` or from EB, and keep the best parameters seen, EB's among them."""
    best_parameters = network.initial(rng)
    best = eb_loss = graph.expected_loss(torch.zeros_like(graph.noise)).item()
    losses = [eb_loss]
    window, least_gain = _STOP_WITH_SCORES if scored else _STOP

    def evaluate(point: Array) -> tuple[float, Array]:
        nonlocal best, best_parameters
        parameters = graph.tensor(point).requires_grad_()
        try:
            loss = graph.expected_loss(network(parameters, graph.inputs))
            gradient = torch.autograd.grad(loss.log(), parameters)[0].cpu().numpy()
        except Infeasible:
            gradient = np.full(len(point), np.nan)
        if not np.isfinite(gradient).all():  # a wild trial step: send the line search back
            return np.log(eb_loss) + 10, np.zeros(len(point))
        if loss.item() < best:
            best, best_parameters = loss.item(), point.copy()
        return np.log(loss.item()), gradient

    def record(point: Array) -> None:
        losses.append(best)
        tick()
        if len(losses) > window and best > (1 - least_gain) * losses[-1 - window]:
            raise StopIteration

    minimize(
        evaluate,
        best_parameters if start is None else start,
        jac=True,
        method="L-BFGS-B",
        callback=record,
        options={"maxiter": steps, "maxfun": 2 * steps + 20, "maxcor": 20},
    )
    losses[-1] = best
    return Run(best_parameters, np.arange(len(losses)), np.array(losses), eb_loss)
