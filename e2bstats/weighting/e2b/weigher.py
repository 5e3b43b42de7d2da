"""End-to-end balancing: entropy balancing with base weights learned for the curve."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats._util.progress import stage
from e2bstats.design.basis import Basis
from e2bstats.design.sample import Sample
from e2bstats.errors import BalanceError, DataError
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.constraints import CANDIDATES, Constraints
from e2bstats.weighting.dual import Penalty, inverse_root, solve_dual
from e2bstats.weighting.e2b.finishing import Finisher
from e2bstats.weighting.e2b.surfaces import Surfaces
from e2bstats.weighting.e2b.task import (
    Infeasible,
    Run,
    Solved,
    Solver,
    Task,
    Trained,
    main_parts,
    true_curves,
)
from e2bstats.weighting.method import Weighting

if TYPE_CHECKING:
    from e2bstats.weighting.e2b.training import Trainer

# Where finishing follows, the network gives only the start: a share of its steps, on a few rows.
_START_SHARE, _START_ROWS = 0.05, 2000
_SHORT_RUN = 0.25  # share of the steps for a warm-started refit, or to try a penalty
_FALLBACK = 0.01  # the largest γ when exact balance fails: one rare level must not loosen them all
_WORSE = 1.1  # the rise in loss that ends the search among smaller penalties


def _solve(penalty: Penalty, basis: Basis, offset: Array, last: Solved | None) -> Solved | None:
    start, near = last or (None, None)
    solution = solve_dual(basis, offset, penalty, start, 1e-8, near)
    return (solution.duals, inverse_root(basis, solution, penalty)) if solution.converged else None


@dataclass(frozen=True)
class TrainingWeigher:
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
    correlation: float

    @property
    def _finishes(self) -> bool:
        own_features = self.trainer.settings.features is not None
        return self.trainer.algorithm == "exact" and self.surfaces.gaussian and not own_features

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        basis = self.constraints.basis(sample)
        gamma, forced, plain = self._penalty(sample, basis, like)
        if loosened := forced or bool(gamma and not self.constraints.penalty):
            basis, plain = self.constraints.basis(sample, loosened), None
        part = self._some(sample, self._training_rows(sample, basis))
        task = self._task(part, self.constraints.basis(part, loosened))
        start = None if like is None or like.trained is None or fresh else like.trained.run
        run = None
        if gamma is not None:
            with suppress(Infeasible):
                run = self._train(part, task, gamma, seed, like is None, start)
        if run is None:
            # The training rows alone may need a penalty that all rows together do not.
            best = self._best_penalty(part, task, seed, self._candidates(gamma is None, forced))
            run = self._train(part, task, best, seed, like is None, start)
            gamma = best if gamma is None else gamma
        assert gamma is not None
        rows = self.position[sample.origin]
        solve = partial(self.constraints.solve, sample, basis, gamma=gamma, forced=forced)
        stage("Finishing on all rows")
        log_base, duals = self.trainer.log_base_weights(run, self.inputs[rows]), None
        if self._finishes:
            plain = plain or solve(np.zeros(sample.n))
            penalty = self.constraints.penalty_on(sample, basis, gamma, plain.weights)
            log_base, duals, run = self._finish(sample, penalty, log_base, plain, run)
        weighting = solve(log_base, start=duals)
        trained = Trained(run, sample.n if self._finishes else part.n, self.densities[rows])
        same = not (self.constraints.relax_all and self.constraints.penalty)  # as the baseline's
        return replace(weighting, trained=trained, plain=plain if same else None)

    def _training_rows(self, sample: Sample, basis: Basis) -> int:
        """Count the network's rows. A start needs few, but enough of each level, and of events."""
        most = self.trainer.settings.max_rows
        if not self._finishes:
            return most
        counts = [np.count_nonzero(sample.y != end) for end in (sample.y.min(), sample.y.max())]
        counts += [np.count_nonzero(sample.a != end) for end in (sample.a.min(), sample.a.max())]
        counts += [np.count_nonzero(sample.a == k) for k in range(len(sample.treatment.levels))]
        enough = 10 * basis.width, 100 * sample.n // max(int(min(counts)), 1)
        return min(most, max(_START_ROWS, *enough))

    def _some(self, sample: Sample, most: int) -> Sample:
        """Choose up to `most` rows, whatever their order."""
        return sample.take(np.argsort(self.position[sample.origin])[some_rows(sample.n, most)])

    def _finish(
        self, sample: Sample, penalty: Penalty, log_base: Array, plain: Weighting, run: Run
    ) -> tuple[Array, Array, Run]:
        """Return ℓ and λ of the best weights on all rows, and the run with those steps added."""
        task = self._task(sample, plain.basis, self._some(sample, PILOT_ROWS))
        fixed = np.where(sample.a == sample.treatment.focal, plain.weights, np.nan)
        with self.trainer.loss(task) as loss:
            finisher = Finisher(task, loss, penalty, fixed, self.trainer.evenness)
            log_base, duals, finishing = finisher.finish(log_base, plain.weights)
            eb_loss = loss(plain.weights).value
        losses = np.r_[run.losses * (eb_loss / run.eb_loss), finishing]
        return log_base, duals, Run(run.parameters, np.arange(len(losses)), losses, eb_loss)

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

    def _task(self, sample: Sample, basis: Basis, pilot: Sample | None = None) -> Task:
        """Linearize the regression, and evaluate the prior, or its main parts on `pilot` rows."""
        try:
            fit = self.regression.fit(sample, sample.s)
        except DataError:  # the weighted fit may still exist, and any curve near it will serve
            size = np.ones(sample.n) if sample.size is None else sample.size
            level = size * sample.y.mean() / size.mean()
            fit = self.regression.fit(sample, sample.s, (sample.y + level) / 2)
        plain = self.regression.plain  # a Cox model's level counts too, as survival rests on it
        metric = plain.metric(sample, fit, evenly=self.trainer.algorithm == "paper")
        rows = self.position[sample.origin]
        if pilot is None:
            # Values come first, so that a faulty sampler is reported on the caller's own rows.
            values = self.surfaces.values(sample)
            curves = true_curves(self.surfaces, sample, plain, fit)
        else:
            curves = true_curves(self.surfaces, sample, plain, fit)
            precision = np.sum(1 / self.noise[rows])
            values, curves = main_parts(self.surfaces, sample, pilot, curves, metric, precision)
        linear = plain.linearize(sample, fit, metric)
        return Task(
            inputs=self.inputs[rows if pilot is None else slice(0)],
            basis=basis,
            log_s=np.log(sample.s),
            regression=linear,
            values=values,
            truth=metric @ curves,
            curves=(plain.rows(sample) * linear.slope[:, None], curves),
            gaussian=self.surfaces.gaussian,
            noise=self.noise[rows],
            residuals=self.residuals,
            cluster=sample.cluster,
            correlation=self.correlation,
        )

    def _solver(self, sample: Sample, task: Task, gamma: float) -> Solver:
        constraints = replace(self.constraints, tol=0.0) if gamma else self.constraints
        return partial(_solve, constraints.penalty_on(sample, task.basis, gamma))

    def _train(
        self, sample: Sample, task: Task, gamma: float, seed: int, shown: bool, start: Run | None
    ) -> Run:
        solver = self._solver(sample, task, gamma)
        share = (_START_SHARE if self._finishes else 1) * (1 if start is None else _SHORT_RUN)
        parameters = None if start is None else start.parameters
        return self.trainer.train(task, solver, seed, share, parameters, shown and self.progress)

    def _candidates(self, chosen: bool, forced: bool) -> list[float]:
        """List the penalties to try. Zero is one only if γ is being `chosen`, and not `forced`."""
        norm, exact = self.constraints.norm, self.trainer.algorithm == "exact"
        most = _FALLBACK if forced and exact and norm == "l2" else np.inf
        return [g for g in CANDIDATES[norm] if g <= most and (g or (chosen and not forced))]

    def _best_penalty(
        self, sample: Sample, task: Task, seed: int, candidates: list[float]
    ) -> float:
        """Choose γ: in Algorithm 1, that of least loss after a short run.

        Otherwise take the closest balance whose loss at ℓ = 0 is near the least, since balance
        also guards against what the prior has missed.
        """
        stage("Choosing a penalty")
        paper = self.trainer.algorithm == "paper"
        losses = {}
        for gamma in candidates:
            with suppress(Infeasible):
                solver = self._solver(sample, task, gamma)
                run = self.trainer.train(task, solver, seed, _SHORT_RUN * paper)
                losses[gamma] = run.losses.min() if paper else run.eb_loss
                if losses[gamma] > _WORSE * min(losses.values()):
                    break
        if not losses:
            raise BalanceError("No L1 penalty makes the training rows balanceable.")
        limit = min(losses.values()) * (1 if paper else _WORSE)
        return min(gamma for gamma, loss in losses.items() if loss <= limit)
