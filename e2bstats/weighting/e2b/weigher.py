"""Compute E2B's weights for a sample or a resample: choose the penalty, train and finish."""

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
    Solved,
    Solver,
    Task,
    principal_components,
    true_curves,
)
from e2bstats.weighting.method import Run, Trained, Weighting

if TYPE_CHECKING:
    from e2bstats.weighting.e2b.training import Trainer

# When finishing steps follow, the network is only their start: it trains briefly, on few rows.
_START_SHARE, _START_ROWS = 0.05, 2000
_SHORT_RUN = 0.25  # share of the steps for a warm-started refit, or to try a penalty
_FALLBACK = 0.01  # the largest γ when exact balance fails: one rare level must not loosen them all
_WORSE = 1.1  # the rise in loss that ends the search among smaller penalties


def _solve(penalty: Penalty, basis: Basis, offset: Array, last: Solved | None) -> Solved | None:
    start, near = last or (None, None)
    solution = solve_dual(basis, offset, penalty, start, 1e-8, near)
    return (solution.duals, inverse_root(basis, solution, penalty)) if solution.converged else None


@dataclass(frozen=True)
class _Balance:
    """How strictly to balance the `basis`: under the penalty γ, or None if training chooses it.

    `forced` says that exact balance is impossible. `baseline` is EB's weights, if they were solved.
    """

    basis: Basis
    gamma: float | None = None
    forced: bool = False
    baseline: Weighting | None = None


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
        """Settle the penalty, train the network on some rows, and finish on all of them."""
        balance = self._balance(sample, like)
        part = self._some(sample, self._training_rows(sample, balance.basis))
        start = None if like is None or like.trained is None or fresh else like.trained.run
        run, gamma = self._train(part, balance, seed, start, like is None and self.progress)
        stage("Finishing on all rows")
        rows, baseline = self.position[sample.origin], balance.baseline
        solve = partial(
            self.constraints.solve, sample, balance.basis, gamma=gamma, forced=balance.forced
        )
        log_base, duals = self.trainer.log_base_weights(run, self.inputs[rows]), None
        if self._finishes:
            baseline = baseline or solve(sample.target.log_base(sample.n))
            penalty = self.constraints.penalty_on(sample, balance.basis, gamma, baseline.weights)
            log_base, duals, run = self._finish(sample, penalty, log_base, baseline, run)
        if self.constraints.relax_all and self.constraints.penalty:
            baseline = None  # Algorithm 1 penalizes the means too, which EB does not
        trained = Trained(run, sample.n if self._finishes else part.n, self.densities[rows])
        return replace(solve(log_base, start=duals), trained=trained, baseline=baseline)

    def _training_rows(self, sample: Sample, basis: Basis) -> int:
        """Count the network's rows. A start needs about 100 with each level and each outcome."""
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
        self, sample: Sample, penalty: Penalty, log_base: Array, baseline: Weighting, run: Run
    ) -> tuple[Array, Array, Run]:
        """Return ℓ and λ of the best weights on all rows, and the run with those steps added."""
        task = self._task(sample, baseline.basis, self._some(sample, PILOT_ROWS))
        fixed = np.where(sample.a == sample.target.even_level, baseline.weights, np.nan)
        with self.trainer.loss(task) as loss:
            finisher = Finisher(task, loss, penalty, fixed, self.trainer.evenness)
            log_base, duals, finishing = finisher.finish(log_base, baseline.weights)
            eb_loss = loss(baseline.weights).value
        losses = np.r_[run.losses * (eb_loss / run.eb_loss), finishing]
        return log_base, duals, Run(run.parameters, np.arange(len(losses)), losses, eb_loss)

    def _balance(self, sample: Sample, like: Weighting | None) -> _Balance:
        """Take γ from the user or from the fit `like`, unless no weights can meet it."""
        constraints = self.constraints
        asked = constraints.penalty if like is None or like.dual is None else like.dual.gamma
        basis, tuned = constraints.basis(sample, bool(asked)), isinstance(asked, str)
        if tuned and self.trainer.algorithm == "exact":
            return _Balance(basis)
        gamma = 0.0 if tuned else float(asked)
        try:  # Algorithm 1 tunes γ by default, but its user must still hear of infeasibility
            baseline = constraints.solve(sample, basis, sample.target.log_base(sample.n), gamma)
        except BalanceError:
            if constraints.tol or (constraints.penalty and not tuned):
                raise
            return _Balance(constraints.basis(sample, True), forced=True)
        return _Balance(basis) if tuned else _Balance(basis, gamma, baseline=baseline)

    def _task(self, sample: Sample, basis: Basis, pilot: Sample | None = None) -> Task:
        """Linearize the regression, and evaluate the prior; with `pilot` rows, its components."""
        try:
            fit = self.regression.fit(sample, sample.s)
        except DataError:  # separation without weights; shrink y to get a point to linearize at
            size = np.ones(sample.n) if sample.size is None else sample.size
            level = size * sample.y.mean() / size.mean()
            fit = self.regression.fit(sample, sample.s, (sample.y + level) / 2)
        # A Cox fit is scored as a Poisson one, intercept and all, since survival() needs that.
        ordinary = self.regression.ordinary
        metric = ordinary.metric(sample, fit, evenly=self.trainer.algorithm == "paper")
        rows = self.position[sample.origin]
        if pilot is None:
            # Values come first, so that a faulty sampler is reported on the caller's own rows.
            values = self.surfaces.values(sample)
            curves = true_curves(self.surfaces, sample, ordinary, fit)
        else:
            curves = true_curves(self.surfaces, sample, ordinary, fit)
            precision = np.sum(1 / self.noise[rows])
            values, curves = principal_components(
                self.surfaces, sample, pilot, curves, metric, precision
            )
        linear = ordinary.linearize(sample, fit, metric)
        return Task(
            inputs=self.inputs[rows if pilot is None else slice(0)],
            basis=basis,
            log_s=np.log(sample.s),
            regression=linear,
            values=values,
            truth=metric @ curves,
            curves=(ordinary.rows(sample) * linear.slope[:, None], curves),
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
        self, part: Sample, balance: _Balance, seed: int, start: Run | None, progress: bool | None
    ) -> tuple[Run, float]:
        """Train on the rows `part`. Return the run, and the γ to use on all rows."""
        task = self._task(part, self.constraints.basis(part, balance.forced or bool(balance.gamma)))
        share = (_START_SHARE if self._finishes else 1) * (1 if start is None else _SHORT_RUN)
        parameters = None if start is None else start.parameters

        def run(gamma: float) -> Run:
            return self.trainer.train(
                task, self._solver(part, task, gamma), seed, share, parameters, progress
            )

        if balance.gamma is not None:
            with suppress(Infeasible):  # these rows may need a penalty that all rows do not
                return run(balance.gamma), balance.gamma
        best = self._best_penalty(part, task, seed, balance)
        return run(best), best if balance.gamma is None else balance.gamma

    def _best_penalty(self, sample: Sample, task: Task, seed: int, balance: _Balance) -> float:
        """Choose γ: in Algorithm 1, that of least loss after a short run.

        Otherwise take the closest balance whose loss at ℓ = 0 is near the least, since balance
        also guards against what the prior has missed.
        """
        stage("Choosing a penalty")
        norm, paper = self.constraints.norm, self.trainer.algorithm == "paper"
        most = _FALLBACK if balance.forced and not paper and norm == "l2" else np.inf
        infeasible, losses = balance.forced or balance.gamma is not None, {}
        for gamma in (g for g in CANDIDATES[norm] if g <= most and (g or not infeasible)):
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
