"""The default training: L-BFGS on the expected loss of the weights that will be used."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize

from e2bstats._util.arrays import Array
from e2bstats.weighting.e2b.network import Network
from e2bstats.weighting.e2b.objective import Graph
from e2bstats.weighting.e2b.task import Infeasible, Run

# Training stops once this many steps together gain less than this share of the loss.
_WINDOW, _LEAST_GAIN = 20, 0.01


def train_exact(
    graph: Graph,
    network: Network,
    rng: np.random.Generator,
    steps: int,
    start: Array | None,
    tick: Callable[[], object],
    evenness: float,
) -> Run:
    """Minimize log L + `evenness` · KL, from `start` or from EB, and keep the best parameters.

    EB's are among them, and it has the least KL, so the loss L cannot end above EB's.
    """
    best_parameters = network.initial(rng)
    eb_loss, divergence = (v.item() for v in graph.expected_loss(torch.zeros_like(graph.noise)))
    best, best_loss = np.log(eb_loss) + evenness * divergence, eb_loss
    objectives, losses = [best], [eb_loss]

    def evaluate(point: Array) -> tuple[float, Array]:
        nonlocal best, best_loss, best_parameters
        parameters = graph.tensor(point.copy()).requires_grad_()
        try:
            loss, divergence = graph.expected_loss(network(parameters, graph.inputs))
            objective = loss.log() + evenness * divergence
            gradient = torch.autograd.grad(objective, parameters)[0].cpu().numpy()
        except Infeasible:
            gradient = np.full(len(point), np.nan)
        if not np.isfinite(gradient).all():  # a wild trial step: send the line search back
            return objectives[0] + 10, np.zeros(len(point))
        if objective.item() < best:
            best, best_loss, best_parameters = objective.item(), loss.item(), point.copy()
        return objective.item(), gradient

    def record(point: Array) -> None:
        objectives.append(best)
        losses.append(best_loss)
        tick()
        if len(objectives) > _WINDOW and objectives[-1 - _WINDOW] - best < _LEAST_GAIN:
            raise StopIteration

    minimize(
        evaluate,
        best_parameters if start is None else start,
        jac=True,
        method="L-BFGS-B",
        callback=record,
        options={"maxiter": steps, "maxfun": 2 * steps + 20, "maxcor": 20},
    )
    losses[-1] = best_loss
    return Run(best_parameters, np.arange(len(losses)), np.array(losses), eb_loss)
