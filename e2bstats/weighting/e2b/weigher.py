"""Compute E2B's weights for a sample or a resample: by descent on all rows, or by the network."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats._util.progress import stage
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import BalanceError, DataError
from e2bstats.outcome.noise import Noise
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.weighted import Regression
from e2bstats.weighting.constraints import CANDIDATES, Constraints
from e2bstats.weighting.dual import Penalty, inverse_root, solve_dual
from e2bstats.weighting.e2b.descent import Descent
from e2bstats.weighting.e2b.surfaces import FeatureSurfaces, Surfaces
from e2bstats.weighting.e2b.task import (
    Infeasible,
    Solved,
    Solver,
    Task,
    principal_components,
    true_curves,
)
from e2bstats.weighting.weights import Learned, Run, Weighting, effective_size

if TYPE_CHECKING:
    from e2bstats.weighting.e2b.training import Optimizer

# The share of the steps for a warm-started refit, or to try a penalty. There are many of each, so
# they give up some convergence for time.
_SHORT_RUN = 0.25
_FALLBACK = 0.01  # the largest γ when exact balance fails: one rare level must not loosen them all
# A history's weights that only just balance have no room left for what matters to the outcome.
_UNITS_PER_CONSTRAINT = 2
# The rise in loss that ends the search among smaller penalties. It is the price paid for closer
# balance: 5% of the curve's root mean squared error.
_WORSE = 1.1


def _solve(penalty: Penalty, basis: Basis, offset: Array, last: Solved | None) -> Solved | None:
    start, near = last or (None, None)
    # Training needs less precision than the final weights, which are solved again.
    solution = solve_dual(basis, offset, penalty, start, tolerance=1e-8, near=near)
    return (solution.duals, inverse_root(basis, solution, penalty)) if solution.converged else None


@dataclass(frozen=True)
class _Balance:
    """How strictly to balance the `basis`: under the penalty γ, or None if the loss chooses it.

    `forced` says that exact balance is impossible. `baseline` is EB's weights, if they were solved.
    """

    basis: Basis
    gamma: float | None = None
    forced: bool = False
    baseline: Weighting | None = None


class ModelledCurve(NamedTuple):
    """The outcome model's response `curve`, and its shrinkage weight against the unweighted fit."""

    curve: Callable[[Sample], Array]
    shrinkage_weight: float


@dataclass(frozen=True)
class Problem:
    """The constraints, the prior and each original row's noise, which refits keep.

    `position` finds a row in `noise` from its position in the caller's table. `paper` asks for
    Algorithm 1's way of scoring a curve and of choosing γ. `modelled` is None in Algorithm 1, and
    for a prior that may not read the outcome. `many_idle` says that most constraints do not matter,
    as of the many on innovations, and that only the descent knows which.
    """

    constraints: Constraints
    regression: Regression
    surfaces: Surfaces
    position: Array
    noise: Array
    correlation: float | None
    paper: bool
    many_idle: bool
    modelled: ModelledCurve | None

    def subsample_rows(self, sample: Sample, most: int, seed: int) -> Array:
        """Choose up to `most` rows, whatever their order."""
        return np.argsort(self.position[sample.origin])[some_rows(sample.n, most, seed)]

    def balance(self, sample: Sample, like: Weighting | None) -> _Balance:
        """Take γ from the user or from the fit `like`, unless no weights can meet it."""
        constraints = self.constraints
        asked = constraints.penalty if like is None or like.dual is None else like.dual.gamma
        basis = constraints.basis(sample, bool(asked))
        tuned = isinstance(asked, str)
        if tuned and not self.paper:
            return _Balance(basis)
        gamma = 0.0 if tuned else float(asked)
        try:  # Algorithm 1 tunes γ by default, but its user must still hear of infeasibility
            baseline = constraints.solve(sample, basis, sample.target.log_base(sample.n), gamma)
        except BalanceError:
            if constraints.tol or (constraints.penalty and not tuned):
                raise
            return _Balance(constraints.basis(sample, True), forced=True)
        strained = effective_size(baseline.weights) < _UNITS_PER_CONSTRAINT * basis.width
        if strained and self.many_idle and not (asked or constraints.tol or like):
            return _Balance(basis, forced=True)
        return _Balance(basis) if tuned else _Balance(basis, gamma, baseline=baseline)

    def _pilot_fit(self, sample: Sample) -> Coefficients:
        """Return a fit near the final one, at which to linearize a regression with a link.

        The unweighted fit is confounded, so weights that suit it leave bias in the final one.
        """
        regression = self.regression
        try:
            fit = regression.fit(sample, sample.s)
        except DataError:  # separation without weights; shrink y to get a point to linearize at
            size = np.ones(sample.n) if sample.size is None else sample.size
            level = size * sample.y.mean() / size.mean()
            fit = regression.fit(sample, sample.s, (sample.y + level) / 2)
        if self.modelled is not None and not regression.family.linear:
            mean = regression.family.mean(fit.eta)
            mean += self.modelled.shrinkage_weight * (self.modelled.curve(sample) - mean)
            with suppress(DataError):
                return regression.ordinary.fit(replace(sample, size=None), sample.s, mean)
        return fit

    def task(
        self, sample: Sample, basis: Basis, pilot: Array | None = None, start: Array | None = None
    ) -> Task:
        """Linearize the regression, and evaluate the prior; with `pilot` rows, its components.

        Those suit the weights (n) from which the descent will `start`, if they are known.
        """
        fit = self._pilot_fit(sample)
        # A Cox fit is scored as a Poisson one, intercept and all, since survival() needs that.
        ordinary = self.regression.ordinary
        metric = ordinary.metric(sample, fit, evenly=self.paper)
        noise = self.noise[self.position[sample.origin]]
        if pilot is None:
            # Values come first, so that a faulty sampler is reported on the caller's own rows.
            values = self.surfaces.values(sample)
        curves = true_curves(self.surfaces, sample, ordinary, fit)
        if sample.absorbs:  # the weights act only on the fit within, and not on the curve's level
            curves = sample.split.from_curve @ curves
            root = np.linalg.qr(metric @ sample.split.to_curve[:, 1:], mode="r")
            metric = np.column_stack([np.zeros(len(root)), root])
            fit = ordinary.fit(sample.within, sample.s)
        linear = ordinary.linearize(sample.within, fit, metric)
        if pilot is not None:
            assert isinstance(self.surfaces, FeatureSurfaces)
            operator = linear.take(pilot).operator((sample.s if start is None else start)[pilot])
            values, directions = principal_components(
                self.surfaces,
                sample,
                sample.take(pilot),
                operator,
                metric @ curves,
                np.sum(1 / noise),
            )
            curves = curves @ directions
        if self.correlation:
            # One factor for all rows: the full covariance would reward weights that cancel within
            # each cluster, and so move the estimate towards comparisons within clusters.
            clustered = Noise(1 / noise, sample.sampling.codes, self.correlation)
            noise = noise * clustered.design_effect(linear.operator(sample.s))
        rows = ordinary.rows(sample.within)
        return Task(
            basis=basis,
            log_s=np.log(sample.s),
            regression=linear,
            values=values,
            truth=metric @ curves,
            curves=(rows if ordinary.family.linear else rows * linear.slope[:, None], curves),
            gaussian=self.surfaces.gaussian,
            noise=noise,
        )

    def best_penalty(
        self, balance: _Balance, loss: Callable[[float], float], steered: bool = False
    ) -> float:
        """Choose γ by its `loss`: in Algorithm 1, the one of least loss.

        Otherwise take the closest balance whose loss is near the least, since balance also guards
        against what the prior has missed. If the loss is that of weights which the prior has
        `steered`, any γ may serve.
        """
        stage("Choosing a penalty")
        norm = self.constraints.norm
        capped = balance.forced and not (self.paper or steered) and norm == "l2"
        most = _FALLBACK if capped else np.inf
        infeasible = balance.forced or balance.gamma is not None
        losses = {}
        for gamma in (g for g in CANDIDATES[norm] if g <= most and (g or not infeasible)):
            with suppress(Infeasible, BalanceError):
                losses[gamma] = loss(gamma)
                if losses[gamma] > _WORSE * min(losses.values()):
                    break
        if not losses:
            raise BalanceError("No L1 penalty makes the training rows balanceable.")
        limit = min(losses.values()) * (1 if self.paper else _WORSE)
        return min(gamma for gamma, value in losses.items() if value <= limit)


@dataclass(frozen=True)
class DescendingWeigher:
    """The default: one free log base weight for each row, found by descent from EB's weights."""

    problem: Problem
    evenness: float

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Settle the penalty, and minimize the expected loss on all rows."""
        problem = self.problem
        constraints = self.problem.constraints
        if like is not None:
            problem = replace(problem, surfaces=problem.surfaces.on(sample))
        balance = problem.balance(sample, like)
        eb_log_base = sample.target.log_base(sample.n)
        subsample_rows = partial(problem.subsample_rows, sample, seed=seed)
        start = None if balance.baseline is None else balance.baseline.weights
        task = problem.task(sample, balance.basis, subsample_rows(PILOT_ROWS), start)
        solve = partial(constraints.solve, sample, balance.basis, forced=balance.forced)
        # These rows only find the first step, so their number affects only the speed.
        pilot = subsample_rows(PILOT_ROWS // 4) if sample.n > PILOT_ROWS else None

        @cache
        def improved(gamma: float) -> Weighting:
            stage("Improving on EB's weights")
            baseline = balance.baseline or solve(eb_log_base, gamma)
            penalty = constraints.penalty_on(sample, balance.basis, gamma, baseline.weights)
            fixed = np.broadcast_to(np.nan, sample.n)
            if sample.even.any():
                fixed = np.where(sample.even, baseline.weights, np.nan)
            descent = Descent(task, penalty, fixed, self.evenness, large=pilot is not None)
            log_base, duals, losses = descent(baseline.weights, pilot)
            if baseline.dual is not None and not (penalty.l1.any() or penalty.l2.any()):
                # Exact balance cancels any multiple of G in ℓ. With EB's λ, ℓ is what E2B adds.
                log_base += balance.basis.times(baseline.dual.duals - duals)
                duals = baseline.dual.duals
            run = Run(np.empty(0), np.arange(len(losses)), np.array(losses), losses[0])
            weighting = solve(log_base, gamma, duals)
            return replace(weighting, trained=Learned(run, sample.n, None), baseline=baseline)

        def loss(gamma: float) -> float:
            weighting = improved(gamma) if problem.many_idle else solve(eb_log_base, gamma)
            return task.loss(weighting.weights).value

        if balance.gamma is not None:
            return improved(balance.gamma)
        return improved(problem.best_penalty(balance, loss, problem.many_idle))


@dataclass(frozen=True)
class TrainingWeigher:
    """The network, for Algorithm 1, a drawn prior or the user's features.

    Its `inputs` and the log `densities` have the rows of `problem.noise`.
    """

    problem: Problem
    trainer: "Optimizer"
    progress: bool | None
    inputs: Array
    densities: Array

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Settle the penalty, train the network on some rows, and solve the dual on all."""
        problem = self.problem
        constraints = self.problem.constraints
        balance = problem.balance(sample, like)
        training_rows = problem.subsample_rows(sample, self.trainer.settings.max_rows, seed)
        subsample = sample.thinned(training_rows)
        start = None if like is None or like.trained is None or fresh else like.trained.run
        run, gamma = self._train(subsample, balance, seed, start, like is None and self.progress)
        stage("Solving on all rows")
        rows = problem.position[sample.origin]
        log_base = self.trainer.log_base_weights(run, self.inputs[rows])
        weighting = constraints.solve(sample, balance.basis, log_base, gamma, forced=balance.forced)
        # Algorithm 1 penalizes the means too, which EB does not.
        baseline = None if constraints.relax_all and constraints.penalty else balance.baseline
        trained = Learned(run, subsample.n, self.densities[rows])
        return replace(weighting, trained=trained, baseline=baseline)

    def _solver(self, sample: Sample, basis: Basis, gamma: float) -> Solver:
        constraints = self.problem.constraints
        constraints = replace(constraints, tol=0.0) if gamma else constraints
        return partial(_solve, constraints.penalty_on(sample, basis, gamma))

    def _train(
        self,
        subsample: Sample,
        balance: _Balance,
        seed: int,
        start: Run | None,
        progress: bool | None,
    ) -> tuple[Run, float]:
        """Train on a `subsample`. Return the run, and the γ to use on all rows."""
        problem = self.problem
        basis = problem.constraints.basis(subsample, balance.forced or bool(balance.gamma))
        train = partial(
            self.trainer.train,
            problem.task(subsample, basis),
            self.inputs[problem.position[subsample.origin]],
        )

        def run(gamma: float) -> Run:
            solver = self._solver(subsample, basis, gamma)
            if start is None:
                return train(solver, seed, progress=progress)
            return train(solver, seed, share=_SHORT_RUN, start=start.parameters, progress=progress)

        def loss(gamma: float) -> float:
            """That of a short run in Algorithm 1, and otherwise that at ℓ = 0."""
            share = _SHORT_RUN if problem.paper else 0.0
            tried = train(self._solver(subsample, basis, gamma), seed, share=share)
            return float(tried.losses.min()) if problem.paper else tried.eb_loss

        if balance.gamma is not None:
            with suppress(Infeasible):  # these rows may need a penalty that all rows do not
                return run(balance.gamma), balance.gamma
        best = problem.best_penalty(balance, loss)
        return run(best), best if balance.gamma is None else balance.gamma
