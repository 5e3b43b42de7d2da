"""End-to-end balancing: entropy balancing with base weights learned for the curve."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from e2bstats.arrays import Array, some_rows
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.errors import BalanceError, DataError, E2BError
from e2bstats.learning.settings import Training
from e2bstats.learning.surfaces import Prior, Surfaces, user_rows
from e2bstats.learning.task import (
    Infeasible,
    Run,
    Solver,
    Task,
    Trained,
    expected_losses,
    true_curves,
)
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.constraints import CANDIDATES, Constraints
from e2bstats.weighting.dual import Penalty, inverse_root, solve_dual
from e2bstats.weighting.network_inputs import network_inputs
from e2bstats.weighting.weights import WITH_EQUATIONS, Errors, Weighting

if TYPE_CHECKING:
    from e2bstats.learning.trainer import Trainer

_SHORT_RUN = 0.25  # share of the steps for trying a penalty, and for a warm-started refit


@dataclass(frozen=True)
class EndToEnd:
    """The method and its settings."""

    constraints: Constraints
    algorithm: str
    prior: Prior
    settings: Training
    device: str
    progress: bool | None
    name = "e2b"
    covariances = WITH_EQUATIONS | {"robust": Errors.MODEL_ASSISTED}

    @property
    def title(self) -> str:
        algorithm = "Algorithm 1, " if self.algorithm == "paper" else ""
        return f"End-to-end balancing (E2B), {algorithm}{self.prior.name} prior"

    def prepare(self, models: WorkingModels, seed: int) -> "_Prepared":
        from e2bstats.learning.trainer import Trainer  # imports torch

        inputs, densities = network_inputs(models, self.algorithm, self.settings, seed)
        noise, residuals = self._noise(models, seed)
        return _Prepared(
            constraints=self.constraints,
            trainer=Trainer(self.algorithm, self.settings, self.device),
            progress=self.progress,
            regression=models.regression,
            surfaces=self.prior._build(models, seed, self.settings.draws),
            origin=models.sample.origin,
            inputs=inputs,
            densities=densities,
            noise=noise,
            residuals=residuals,
        )

    def _noise(self, models: WorkingModels, seed: int) -> tuple[Array, Array]:
        """Return each row's noise variance, and standardized residuals to draw from."""
        n, choice = models.sample.n, self.settings.noise
        if self.prior._reads_outcome and not callable(choice):
            fit = models.flexible
            noise = fit.noise if choice == "varying" else np.full(n, fit.noise.mean())
            residuals = (models.sample.y - fit.fitted) / np.sqrt(noise)
            return noise, (residuals - residuals.mean()) / (residuals.std() or 1)
        normal = np.random.default_rng(seed).normal(size=10_000)
        if not callable(choice):
            return np.ones(n), normal
        if not self.prior._reads_outcome:
            raise E2BError("An outcome-blind prior cannot take a noise function of the outcome.")
        noise = user_rows("noise", choice, n, models.flexible.fitted.copy())[:, 0]
        if noise.min() <= 0:
            raise E2BError(
                f"The noise function gave a variance of {noise.min():g}. Keep it above zero, for "
                "example with np.maximum."
            )
        return noise, normal


def _solve(
    penalty: Penalty, basis: Basis, offset: Array, start: Array | None
) -> tuple[Array, Array] | None:
    solution = solve_dual(basis, offset, penalty, start, tolerance=1e-8)
    return (solution.duals, inverse_root(basis, solution, penalty)) if solution.converged else None


@dataclass(frozen=True)
class _Prepared:
    """The prior and each original row's inputs and noise. Refits keep these and train again."""

    constraints: Constraints
    trainer: "Trainer"
    progress: bool | None
    regression: Regression
    surfaces: Surfaces
    origin: Array
    inputs: Array
    densities: Array
    noise: Array
    residuals: Array

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        basis, rows = self.constraints.basis(sample), np.searchsorted(self.origin, sample.origin)
        chosen = some_rows(sample.n, self.trainer.settings.max_rows)
        part = sample.take(chosen)
        gamma, forced = self._penalty(sample, basis, like)
        if loosened := forced or bool(gamma and not self.constraints.penalty):
            basis = self.constraints.basis(sample, loosened)
        part_basis = basis if part is sample else self.constraints.basis(part, loosened)
        task = self._task(part, part_basis, rows[chosen])
        start = None if like is None or like.trained is None or fresh else like.trained.run
        run = None
        if gamma is not None:
            with suppress(Infeasible):
                run = self._train(part, task, gamma, seed, like is None, start)
        if run is None:
            # The training rows alone may need a penalty that all rows together do not.
            best = self._best_penalty(part, task, seed, allow_zero=gamma is None and not forced)
            run = self._train(part, task, best, seed, like is None, start)
            gamma = best if gamma is None else gamma
        assert gamma is not None
        log_base = self.trainer.log_base_weights(run, self.inputs[rows])
        solve = partial(self.constraints.solve, sample, basis, gamma=gamma, forced=forced)
        if part is not sample and self.surfaces.gaussian and self.trainer.algorithm == "exact":
            # What was learned on some rows may not carry over, so judge it on all of them.
            options = [solve(share * log_base) for share in (0, 0.5, 1)]
            fits = [self.regression.fit(sample, option.weights) for option in options]
            losses = expected_losses(self.surfaces, sample, self.regression, self.noise[rows], fits)
            weighting = options[int(losses.argmin())]
        else:
            weighting = solve(log_base)
        return replace(weighting, trained=Trained(run, part.n, self.densities[rows]))

    def _penalty(
        self, sample: Sample, basis: Basis, like: Weighting | None
    ) -> tuple[float | None, bool]:
        """Return γ, or None if training is to choose it, and whether infeasibility forced that."""
        asked = self.constraints.penalty if like is None or like.dual is None else like.dual.gamma
        if isinstance(asked, str):
            return None, False
        try:
            self.constraints.solve(sample, basis, np.zeros(sample.n), asked)
        except BalanceError:
            if self.constraints.tol or self.constraints.penalty:
                raise
            return None, True
        return asked, False

    def _task(self, sample: Sample, basis: Basis, rows: Array) -> Task:
        try:
            fit = self.regression.fit(sample, sample.s)
        except DataError:  # the weighted fit may still exist, and any curve near it will serve
            fit = self.regression.fit(sample, sample.s, (sample.y + sample.y.mean()) / 2)
        return Task(
            inputs=self.inputs[rows],
            basis=basis,
            log_s=np.log(sample.s),
            regression=self.regression.linearize(sample, fit),
            values=self.surfaces.values(sample),
            truth=true_curves(self.surfaces, sample, self.regression, fit),
            gaussian=self.surfaces.gaussian,
            noise=self.noise[rows],
            residuals=self.residuals,
        )

    def _solver(self, sample: Sample, task: Task, gamma: float) -> Solver:
        constraints = replace(self.constraints, tol=0.0) if gamma else self.constraints
        return partial(_solve, constraints.penalty_on(sample, task.basis, gamma))

    def _train(
        self, sample: Sample, task: Task, gamma: float, seed: int, shown: bool, start: Run | None
    ) -> Run:
        solver = self._solver(sample, task, gamma)
        if start is not None:
            return self.trainer.train(task, solver, seed, _SHORT_RUN, start.parameters)
        return self.trainer.train(task, solver, seed, progress=shown and self.progress)

    def _best_penalty(self, sample: Sample, task: Task, seed: int, allow_zero: bool) -> float:
        """Choose the γ with the least validation loss after a short run."""
        losses = {}
        for gamma in CANDIDATES[self.constraints.norm]:
            solver = self._solver(sample, task, gamma)
            if gamma or allow_zero:
                with suppress(Infeasible):
                    losses[gamma] = self.trainer.train(task, solver, seed, _SHORT_RUN).losses.min()
        if not losses:
            raise BalanceError(
                "No L1 penalty makes the training rows balanceable. Use penalty_norm='l2', or "
                "fewer confounder terms."
            )
        return min(losses, key=losses.__getitem__)
