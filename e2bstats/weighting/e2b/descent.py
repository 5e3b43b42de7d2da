"""Minimize E2B's loss on all rows, with one free log base weight for each.

The weights w (n), with mean 1, minimize

    log L(w) + κ · KL(w ‖ s)

among those that balance G. L is the expected loss of `task.py`, s are the sampling
weights and κ is the evenness. So they are entropy balancing weights with ℓ = −∇log L / κ.

Each step minimizes a Gauss-Newton model of log L (`newton_step.py`). The earlier steps supply the
curvature that this model lacks.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from e2bstats._util.arrays import Array
from e2bstats._util.progress import tick
from e2bstats.weighting.dual import Penalty, solve_dual
from e2bstats.weighting.e2b.newton_step import TINY, Stepper
from e2bstats.weighting.e2b.task import Loss, Task

_LEAST_GAIN = 5e-5  # a gain of δ in log L moves the curve by about √δ standard errors
_LEAST_GAIN_IF_LARGE = 4e-4  # 0.02 standard errors, where a step takes up to a second
_LEAST_GAIN_IN_PILOT = 1e-2  # its own sampling error is larger
_MOST_STEPS = 100  # a line takes about 5, and a smoother 30
_MOST_WIDE_STEPS = 40  # with twelve periods each takes seconds, and 60 more gain 4% in RMSE
_MEMORY = 8  # steps; with none, smoothers and splines take two to three times as many
_BACKTRACKS = 0.3 ** np.arange(8)  # the shares of a step to try; each costs a pass over the rows


@dataclass(frozen=True)
class _Point:
    """Balanced weights (n), their loss, and the objective over κ.

    `slopes` (2, n) are n times the gradients of log L / κ and of the whole objective.
    """

    weights: Array
    loss: Loss
    objective: float
    slopes: Array


@dataclass(frozen=True)
class Descent:
    """A task on all rows, the `penalty` on λ, and the `evenness` κ.

    `fixed` (n) is NaN but in the rows that keep their weight. On `large` data it stops a little
    sooner.
    """

    task: Task
    penalty: Penalty
    fixed: Array
    evenness: float
    large: bool
    is_pilot: bool = False

    def __call__(self, start: Array, pilot: Array | None) -> tuple[Array, Array, list[float]]:
        """Return the final ℓ (n) and λ (p), and the loss at the weights `start` (n) and each step.

        The `pilot` rows, if any, only find the first step.
        """
        stepper = Stepper(self.task, self.penalty, self.fixed, self.evenness, self.large)
        first = self._point(start)
        now = first
        if pilot is not None:
            now = self._towards(now, self._from_pilot(stepper, start, pilot), 1)
        if now is first:
            now = self._towards(now, stepper.unbiased(now.weights, now.loss), 1)
        losses = [first.loss.value, now.loss.value]
        del first
        history: list[tuple[Array, Array]] = []
        least_gain = _LEAST_GAIN_IF_LARGE if self.large else _LEAST_GAIN
        least_gain = _LEAST_GAIN_IN_PILOT if self.is_pilot else least_gain
        for _ in range(_MOST_WIDE_STEPS if stepper.wide else _MOST_STEPS):
            tick()
            before = now
            target = stepper.step(*_extrapolated(now, history), now.loss)
            now = self._towards(now, target, 2 if history else len(_BACKTRACKS))
            losses.append(now.loss.value)
            if self.evenness * (before.objective - now.objective) > least_gain:
                history = [*history, (now.weights - before.weights, now.slopes - before.slopes)]
                del history[:-_MEMORY]
            elif history and (now is before or not self.large):
                history = []  # the curvature from earlier steps may be stale; retry without it
            else:
                break
        duals = stepper.balancing_duals
        return self._log_ratios(now.weights) + self.task.basis.times(duals), duals, losses

    def _from_pilot(self, stepper: Stepper, start: Array, rows: Array) -> Array | None:
        """Descend on a few `rows`, and step from their weights, with zero elsewhere, to all rows.

        With its noise scaled down, the pilot has about the whole sample's loss at its minimum.
        """
        n = len(start)
        share = len(rows) / len(start)
        scaled_task = replace(self.task, noise=self.task.noise * share)
        task = scaled_task.take(rows)
        fixed = self.fixed[rows]
        solution = solve_dual(task.basis, np.log(start[rows] + TINY), self.penalty)
        if not solution.converged:
            return None
        pilot_start = solution.weights * len(rows)
        fixed = np.where(np.isnan(fixed), fixed, pilot_start)
        descent = replace(self, task=task, fixed=fixed, is_pilot=True)
        log_base, duals, _ = descent(pilot_start, None)
        centre = np.zeros(n)
        centre[rows] = n * softmax(log_base + task.log_s - task.basis.times(duals))
        loss = scaled_task.loss(centre)
        full_loss = replace(loss, curvature=loss.curvature / share)
        slope = loss.gradient + 2 * (full_loss.curvature - loss.curvature) * centre
        slope *= n / (self.evenness * loss.value)
        del loss, scaled_task  # memory peaks in the step
        return stepper.step(centre, slope, full_loss)

    def _towards(self, now: _Point, target: Array | None, tries: int) -> _Point:
        """Move as far towards `target` as lowers the objective. All weights on the way balance."""
        for share in () if target is None else _BACKTRACKS[:tries]:
            trial = self._point((1 - share) * now.weights + share * target)
            if trial.objective < now.objective:
                return trial
        return now

    def _log_ratios(self, weights: Array) -> Array:
        return np.asarray(np.log(np.maximum(weights, TINY)) - self.task.log_s)

    def _point(self, weights: Array) -> _Point:
        """Evaluate the objective. An L2 penalty γ on λ is the cost b² / 2γ on the imbalance b."""
        n = len(weights)
        basis = self.task.basis
        loss = self.task.loss(weights)
        l2 = self.penalty.l2
        imbalance = basis.total(weights) / n
        duals = np.divide(imbalance, l2, out=np.zeros(len(l2)), where=l2 > 0)
        logs = self._log_ratios(weights)
        value = np.log(loss.value) / self.evenness + weights @ logs / n + imbalance @ duals / 2
        slope = loss.gradient * (n / (self.evenness * loss.value))
        slopes = np.array([slope, slope + logs + basis.times(duals)])
        return _Point(weights, loss, value, slopes)


def _extrapolated(now: _Point, history: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the best weights (n) along the earlier steps, and the slope of log L / κ there.

    `history` holds each step, and the change in the slopes over it, which gives the curvature.
    """
    if not history:
        return now.weights, now.slopes[0]
    curvature = np.array([[step @ change[1] for step, _ in history] for _, change in history])
    slopes = [step @ now.slopes[1] for step, _ in history]
    amounts = np.linalg.lstsq((curvature + curvature.T) / 2, slopes, rcond=1e-10)[0]
    centre = now.weights.copy()
    slope = now.slopes[0].copy()
    for amount, (step, change) in zip(amounts, history):
        centre -= amount * step
        slope -= amount * change[0]
    return centre, slope
