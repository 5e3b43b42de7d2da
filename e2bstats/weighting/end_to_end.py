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
    Solved,
    Solver,
    Task,
    Trained,
    true_curves,
)
from e2bstats.outcome.ordering import rounded
from e2bstats.outcome.working import WorkingModels
from e2bstats.progress import stage
from e2bstats.regression.weighted import Linearization, Regression
from e2bstats.weighting.constraints import CANDIDATES, Constraints
from e2bstats.weighting.dual import Penalty, inverse_root, solve_dual
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.finishing import Finisher
from e2bstats.weighting.network_inputs import network_inputs
from e2bstats.weighting.weights import WITH_EQUATIONS, Errors, Weighting

if TYPE_CHECKING:
    from e2bstats.learning.trainer import Trainer

_SHORT_RUN = 0.25  # share of the steps for a warm-started refit
# The share of the steps for trying a penalty, and the rise in loss that ends the search among
# smaller ones. L-BFGS gains most in its first steps, and its loss has no noise.
_TRIALS = {"exact": (0.02, 1.02), "paper": (0.25, 1.1)}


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

    @property
    def baseline(self) -> EntropyBalancing:
        asked = self.constraints.penalty
        penalty = 0.0 if isinstance(asked, str) else asked
        return EntropyBalancing(replace(self.constraints, penalty=penalty, relax_all=False))

    def prepare(self, models: WorkingModels, seed: int) -> "_Prepared":
        from e2bstats.learning.trainer import Trainer  # imports torch

        inputs, densities = network_inputs(
            models, self.algorithm, self.settings, seed, self.prior._reads_outcome
        )
        noise, residuals = self._noise(models, seed)
        position = np.zeros(models.sample.origin.max() + 1, int)
        position[models.ordered.origin] = np.arange(models.sample.n)
        return _Prepared(
            constraints=self.constraints,
            trainer=Trainer(self.algorithm, self.settings, self.device),
            progress=self.progress,
            regression=models.regression,
            surfaces=self.prior._build(models, seed, self.settings.draws),
            position=position,
            inputs=inputs,
            densities=densities,
            # Were heavy rows to count as noisier, training would shrink them one by one, and so
            # undo sampling weights that depend on the outcome.
            noise=noise / models.ordered.s,
            residuals=residuals,
        )

    def _noise(self, models: WorkingModels, seed: int) -> tuple[Array, Array]:
        """Estimate the noise distribution F̂: line 2 of Algorithm 1.

        Return the noise variances (n) of `models.ordered`, and standardized residuals to draw from.
        """
        n, order, choice = models.sample.n, models.order, self.settings.noise
        if self.prior._reads_outcome and not callable(choice):
            fit = models.flexible
            noise = fit.noise[order] if choice == "varying" else np.full(n, fit.noise[order].mean())
            residuals = (models.modelled.y - fit.fitted[order]) / np.sqrt(noise)
            return noise, (residuals - residuals.mean()) / (residuals.std() or 1)
        normal = np.random.default_rng(seed).normal(size=10_000)
        if not callable(choice):
            return np.ones(n), normal
        if not self.prior._reads_outcome:
            raise E2BError("An outcome-blind prior cannot take a noise function of the outcome.")
        noise = user_rows("noise", choice, n, models.flexible.fitted.copy())[order, 0]
        if noise.min() <= 0:
            raise E2BError(
                f"The noise function gave a variance of {noise.min():g}. Keep it above zero, for "
                "example with np.maximum."
            )
        return noise, normal


def _solve(penalty: Penalty, basis: Basis, offset: Array, last: Solved | None) -> Solved | None:
    start, near = last or (None, None)
    solution = solve_dual(basis, offset, penalty, start, 1e-8, near)
    return (solution.duals, inverse_root(basis, solution, penalty)) if solution.converged else None


@dataclass(frozen=True)
class _Prepared:
    """The prior and each original row's inputs and noise. Refits keep these and train again.

    `position` finds a row in these arrays from its position in the caller's table.
    """

    constraints: Constraints
    trainer: "Trainer"
    progress: bool | None
    regression: Regression
    surfaces: Surfaces
    position: Array
    inputs: Array
    densities: Array
    noise: Array
    residuals: Array

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        basis, rows = self.constraints.basis(sample), self.position[sample.origin]
        chosen = np.argsort(rows)[some_rows(sample.n, self.trainer.settings.max_rows)]
        part = rounded(sample.take(chosen))
        gamma, forced, plain = self._penalty(sample, basis, like)
        if loosened := forced or bool(gamma and not self.constraints.penalty):
            basis = self.constraints.basis(sample, loosened)
        task = self._task(part, self.constraints.basis(part, loosened), rows[chosen])
        start = None if like is None or like.trained is None or fresh else like.trained.run
        if part.n < sample.n and not fresh:
            seed = 0  # like the subsample itself, its starting point is the same on every call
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
        stage("Finishing on all rows")
        weighting = solve(log_base)
        if self.surfaces.gaussian and self.trainer.algorithm == "exact":
            # What was learned on some rows may not carry over, so judge it on all of them.
            candidates = [weighting]
            if part.n < sample.n:
                candidates += [plain or solve(0 * log_base), solve(0.5 * log_base)]
            regression, truth = self._linearized(sample)
            finisher = Finisher(sample, self.surfaces, regression, truth, self.noise[rows], solve)
            weighting = finisher.finish(candidates, self.trainer.settings.features is None)
        trained = Trained(run, part.n, self.densities[rows])
        same = not (self.constraints.relax_all and self.constraints.penalty)  # as the baseline's
        return replace(weighting, trained=trained, plain=plain if same else None)

    def _penalty(
        self, sample: Sample, basis: Basis, like: Weighting | None
    ) -> tuple[float | None, bool, Weighting | None]:
        """Return γ, or None if training is to choose it; whether infeasibility forced that; and
        the weights for ℓ = 0 under γ.
        """
        asked = self.constraints.penalty if like is None or like.dual is None else like.dual.gamma
        tuned = isinstance(asked, str)
        if tuned and self.trainer.algorithm == "exact":
            return None, False, None
        try:  # Algorithm 1 tunes by default, so its user has yet to hear if balance is impossible
            plain = self.constraints.solve(
                sample, basis, np.zeros(sample.n), 0.0 if tuned else float(asked)
            )
        except BalanceError:
            if self.constraints.tol or (self.constraints.penalty and not tuned):
                raise
            return None, True, None
        return (None, False, None) if tuned else (float(asked), False, plain)

    def _linearized(self, sample: Sample) -> tuple[Linearization, Array]:
        """Return the regression as a linear map, and the prior's true curves as it sees them."""
        try:
            fit = self.regression.fit(sample, sample.s)
        except DataError:  # the weighted fit may still exist, and any curve near it will serve
            size = np.ones(sample.n) if sample.size is None else sample.size
            level = size * sample.y.mean() / size.mean()
            fit = self.regression.fit(sample, sample.s, (sample.y + level) / 2)
        plain = self.regression.plain  # a Cox model's level counts too, as survival rests on it
        metric = plain.metric(sample, fit, evenly=self.trainer.algorithm == "paper")
        truth = metric @ true_curves(self.surfaces, sample, plain, fit)
        return plain.linearize(sample, fit, metric), truth

    def _task(self, sample: Sample, basis: Basis, rows: Array) -> Task:
        values = self.surfaces.values(sample)
        regression, truth = self._linearized(sample)
        return Task(
            inputs=self.inputs[rows],
            basis=basis,
            log_s=np.log(sample.s),
            regression=regression,
            values=values,
            truth=truth,
            gaussian=self.surfaces.gaussian,
            scored=self.surfaces.scored,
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
        stage("Choosing a penalty")
        share, worse = _TRIALS[self.trainer.algorithm]
        losses = {}
        for gamma in CANDIDATES[self.constraints.norm]:
            solver = self._solver(sample, task, gamma)
            if gamma or allow_zero:
                with suppress(Infeasible):
                    losses[gamma] = self.trainer.train(task, solver, seed, share).losses.min()
                    if losses[gamma] > worse * min(losses.values()):
                        break
        if not losses:
            raise BalanceError("No L1 penalty makes the training rows balanceable.")
        return min(losses, key=losses.__getitem__)
