"""Train the network, and leave torch's settings as they were."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize

from e2bstats._util.arrays import Array
from e2bstats._util.progress import progress_bar
from e2bstats.errors import E2BError, shown
from e2bstats.weighting.e2b.network import Network
from e2bstats.weighting.e2b.objective import Graph
from e2bstats.weighting.e2b.paper import Batches, train_paper
from e2bstats.weighting.e2b.settings import Training
from e2bstats.weighting.e2b.task import Infeasible, Solver, Task
from e2bstats.weighting.weights import Run

_setting_threads = threading.Lock()
# Training stops once this many steps together gain less than this share of the loss.
_WINDOW = 20  # so that a few slow steps do not end it
_LEAST_GAIN = 0.01  # half a percent of the curve's root mean squared error


@contextmanager
def _single_torch_thread() -> Iterator[None]:
    """Hold torch to one thread, in the calling thread alone."""
    with _setting_threads:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        # That also set what new threads start with. Another thread can put only that back.
        other = threading.Thread(target=torch.set_num_threads, args=(threads,))
        other.start()
        other.join()
    try:
        yield
    finally:
        with _setting_threads:
            torch.set_num_threads(threads)


@contextmanager
def _session() -> Iterator[None]:
    with (
        _single_torch_thread(),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        yield


def check_device(device: str) -> None:
    """Refuse a device on which the network cannot be trained."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except Exception:  # each backend has its own kind of error
        raise E2BError(
            f"torch has no double precision on {shown(device)}. Use device='cpu'."
        ) from None


@dataclass(frozen=True)
class Optimizer:
    """Trains and evaluates the network for one algorithm, with completed settings.

    Algorithm 1 draws its noise from the standardized `residuals`.
    """

    algorithm: str
    settings: Training
    evenness: float
    device: str
    residuals: Array

    def _network(self, inputs: Array) -> Network:
        return Network(inputs.shape[1], int(self.settings.hidden or 0))

    def train(
        self,
        task: Task,
        inputs: Array,
        solver: Solver,
        seed: int,
        share: float = 1.0,
        start: Array | None = None,
        progress: bool | None = False,
    ) -> Run:
        """Train for `share` of the usual steps."""
        steps = max(1, round(share * (self.settings.steps or 0)))
        network = self._network(inputs)
        rng = np.random.default_rng(seed)

        def graph(rows: Array | None) -> Graph:
            device = torch.device(self.device)
            if rows is None:
                return Graph(task, inputs, solver, device)
            return Graph(task.take(rows), inputs[rows], solver, device)

        with _session(), progress_bar(steps, "Training", progress) as bar:
            if self.algorithm == "exact":
                return train_exact(
                    graph=graph(None),
                    network=network,
                    rng=rng,
                    steps=steps,
                    start=start,
                    tick=bar.update,
                    evenness=self.evenness,
                )
            batches = Batches(task, graph, self.residuals, self.device, self.settings, rng)
            return train_paper(task, batches, network, self.settings, rng, steps, start, bar.update)

    def log_base_weights(self, run: Run, inputs: Array) -> Array:
        """Evaluate the trained network, centring its output."""
        with _session():
            log_base = self._network(inputs).predict(run.parameters, inputs)
        return log_base - log_base.mean()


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
    best = np.log(eb_loss) + evenness * divergence
    best_loss = eb_loss
    objectives = [best]
    losses = [eb_loss]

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
            best = objective.item()
            best_loss = loss.item()
            best_parameters = point.copy()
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
