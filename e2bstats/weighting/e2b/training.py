"""The way into torch, which leaves its settings as it found them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch

from e2bstats._util.arrays import Array
from e2bstats._util.progress import progress_bar
from e2bstats.errors import E2BError, shown
from e2bstats.weighting.e2b.exact import train_exact
from e2bstats.weighting.e2b.network import Network
from e2bstats.weighting.e2b.objective import Graph, Objective
from e2bstats.weighting.e2b.paper import train_paper
from e2bstats.weighting.e2b.settings import Training
from e2bstats.weighting.e2b.task import Loss, Run, Solver, Task

_setting_threads = threading.Lock()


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


@dataclass(frozen=True)
class Trainer:
    """Trains and evaluates the network for one algorithm, with completed settings."""

    algorithm: str
    settings: Training
    evenness: float
    device: str

    def _network(self, inputs: Array) -> Network:
        return Network(inputs.shape[1], int(self.settings.hidden or 0))

    def _device(self) -> torch.device:
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).item()
            return torch.device(self.device)
        except Exception:  # each backend has its own kind of error
            raise E2BError(
                f"torch has no double precision on {shown(self.device)}. Use device='cpu'."
            ) from None

    def train(
        self,
        task: Task,
        solver: Solver,
        seed: int,
        share: float = 1.0,
        start: Array | None = None,
        progress: bool | None = False,
    ) -> Run:
        """Train for `share` of the usual steps."""
        steps = max(1, round(share * (self.settings.steps or 0)))
        network, rng, device = (
            self._network(task.inputs),
            np.random.default_rng(seed),
            self._device(),
        )
        with _session(), progress_bar(steps, "Training", progress) as bar:
            if self.algorithm == "exact":
                graph = Graph(task, solver, device)
                return train_exact(graph, network, rng, steps, start, bar.update, self.evenness)
            return train_paper(
                task, solver, device, network, self.settings, rng, steps, start, bar.update
            )

    @contextmanager
    def loss(self, task: Task) -> Iterator[Callable[[Array], Loss]]:
        """Yield the expected loss as a function of the weights."""
        with _session():
            yield Objective(task, self._device()).at

    def log_base_weights(self, run: Run, inputs: Array) -> Array:
        """Evaluate the trained network, centring its output."""
        with _session():
            log_base = self._network(inputs).predict(run.parameters, inputs)
        return log_base - log_base.mean()
