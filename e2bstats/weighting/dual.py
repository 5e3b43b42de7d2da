"""The one solver for entropy balancing's dual problem.

It minimizes ``log Σ exp(ℓ - Gλ) + Σ l1·|λ| + ½ Σ l2·λ²`` by damped Newton steps. G's columns
are standardized, so the gradient is the remaining imbalance on the scale of a correlation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf, dpotrs

from e2bstats._util.arrays import Array, root_of_inverse, sum_blocks
from e2bstats._util.progress import tick
from e2bstats.design.constraints.basis import Basis

_TOLERANCE = 1e-11  # on a correlation: near rounding, which costs Newton's method few more steps
_GOOD_ENOUGH = 1e-9  # accepted when rounding stops the descent, or steps are costly
MAX_STEPS = 200  # bounds the time spent on a problem that is barely feasible, or not at all
# These set the speed, and not the answer.
_COSTLY = 2e7  # rows × columns² above which a Hessian is worth reusing
_WIDE = 100  # constraints from which even slow progress is cheaper than a new Hessian
_PILOT_FROM = 100_000  # rows above which a solve on a sixteenth of them gives the start
_PILOT_ROWS = 800  # for each constraint, or the pilot's few rows could not be balanced


@dataclass(frozen=True)
class Penalty:
    """The L1 and L2 coefficient of each dual variable."""

    l1: Array
    l2: Array

    @classmethod
    def of(cls, gamma: float, norm: str, relaxed: Array) -> "Penalty":
        """Put γ on the constraints marked in `relaxed`."""
        on = float(gamma) * relaxed
        off = np.zeros(len(relaxed))
        return cls(on, off) if norm == "l1" else cls(off, on)

    def __call__(self, duals: Array) -> float:
        return float(self.l1 @ np.abs(duals) + 0.5 * self.l2 @ duals**2)


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `weights` sum to 1 and `imbalance` is ``weights @ G``."""

    duals: Array
    weights: Array
    imbalance: Array
    steps: int
    converged: bool


class Convex(Protocol):
    """A smooth convex function of the duals, which act through a logit for each of n rows."""

    @property
    def reuse_rate(self) -> float:
        """A Hessian is reused while each step leaves less than this share of the violation."""

    def times(self, duals: Array) -> Array:
        """Return how far the duals (p) lower the logits (n)."""

    def evaluate(self, logits: Array, duals: Array) -> tuple[float, Array]:
        """Return the function's value and the weights (n)."""

    def imbalance(self, weights: Array) -> Array:
        """Return minus the gradient (p)."""

    def hessian(self, weights: Array, imbalance: Array) -> Array:
        """Return the Hessian (p, p)."""


class _Entropy:
    """Eq. 2: log Σ exp(logits), whose weights are softmax(logits). G's target is `centre`."""

    def __init__(self, basis: Basis, centre: Array | None = None) -> None:
        self._basis = basis
        self._centre = np.zeros(basis.width) if centre is None else centre
        costly = basis.n * basis.width**2 > _COSTLY
        rate = 0.2 if basis.width < _WIDE else 0.7  # for speed only
        self.reuse_rate = rate if costly else 0.0
        self._weights = np.empty(basis.n)  # on millions of rows, fresh memory costs more than sums

    def times(self, duals: Array) -> Array:
        values = self._basis.times(duals)
        return values - self._centre @ duals if self._centre.any() else values

    def imbalance(self, weights: Array) -> Array:
        return self._basis.total(weights) - self._centre

    def evaluate(self, logits: Array, duals: Array) -> tuple[float, Array]:
        top = logits.max()
        weights = self._weights

        def block_total(rows: slice) -> float:
            block = np.subtract(logits[rows], top, out=weights[rows])
            return float(np.exp(block, out=block).sum())

        total = sum_blocks(len(logits), 4, block_total)
        weights *= 1 / total
        return float(top + np.log(total)), weights

    def hessian(self, weights: Array, imbalance: Array) -> Array:
        """Return Σ wᵢ gᵢ gᵢᵀ − b bᵀ, for G's weighted mean b."""
        gram = self._basis.gram(weights).T
        mean = imbalance + self._centre
        return np.asarray(dger(-1.0, mean, mean, a=gram, overwrite_a=True))


def _hessian(problem: Convex, weights: Array, imbalance: Array, penalty: Penalty) -> Array:
    hessian = problem.hessian(weights, imbalance)
    hessian[np.diag_indices_from(hessian)] += penalty.l2
    return hessian


def _damped_solver(hessian: Array) -> Callable[[Array], Array]:
    """Factor with the least damping that makes the matrix positive definite."""
    for exponent in range(-13, 4, 2):
        damped = np.array(hessian, order="F")
        damped[np.diag_indices_from(damped)] += 10.0**exponent
        lower, failed = dpotrf(damped, lower=True, clean=False, overwrite_a=True)
        if not failed:
            break
    return lambda right: np.full(right.shape, np.nan) if failed else dpotrs(lower, right, True)[0]


@dataclass
class _Curvature:
    """An inverse Hessian with BFGS updates, which cost far less than a new one."""

    base: Callable[[Array], Array]
    pairs: list[tuple[Array, Array]] = field(default_factory=list)

    def update(self, step: Array, change: Array) -> None:
        if change @ step > 0:
            self.pairs.append((step, change))

    def solve(self, right: Array) -> Array:
        amounts = []
        for step, change in reversed(self.pairs):
            amounts.append(step @ right / (step @ change))
            right = right - amounts[-1] * change
        out = self.base(right)
        for step, change in self.pairs:
            out = out + (amounts.pop() - change @ out / (step @ change)) * step
        return out


def _active_set_step(hessian: Array, gradient: Array, duals: Array, l1: Array) -> Array:
    """Minimize the quadratic model plus the L1 term exactly, by an active-set search."""
    point = duals.copy()
    signs = np.sign(duals)
    for _ in range(20 * len(duals)):
        active = (signs != 0) | (l1 == 0)
        slope = gradient + hessian @ (point - duals) + l1 * signs
        move = np.zeros(len(duals))
        if active.any():
            move[active] = -_damped_solver(hessian[np.ix_(active, active)])(slope[active])
        crossing = np.flatnonzero((l1 > 0) & (signs * (point + move) < 0))
        if len(crossing):
            shares = -point[crossing] / move[crossing]
            point += shares.min() * move
            first_to_cross = crossing[shares.argmin()]
            point[first_to_cross] = 0
            signs[first_to_cross] = 0
            continue
        point += move
        slope = gradient + hessian @ (point - duals)
        excess = np.where(active, 0, np.abs(slope) - l1)
        if not excess.max() > _TOLERANCE / 10:
            break
        signs[excess.argmax()] = -np.sign(slope[excess.argmax()])
    return point - duals


def _violation(gradient: Array, duals: Array, l1: Array) -> float:
    """Measure the distance from the optimality conditions."""
    free = np.abs(gradient + l1 * np.sign(duals))
    return float(np.where(duals != 0, free, np.abs(gradient) - l1).max())


def solve_dual(
    basis: Basis,
    log_base: Array,
    penalty: Penalty,
    start: Array | None = None,
    tolerance: float = _TOLERANCE,
    near: Array | None = None,
) -> Solution:
    """Solve the paper's Eq. 2, the dual of Eq. 1, with the penalty of Algorithm 1's line 7.

    λ (p) minimizes ``log Σᵢ exp(ℓᵢ − gᵢᵀλ) + penalty(λ)`` for `log_base` ℓ (n) and the basis
    G (n, p); the weights are ``softmax(ℓ − Gλ)``. This is also the sample form of Eq. 4, whose
    solution Theorem 1 bounds (Eq. 5). An infeasible problem returns early, as not converged.
    `near` is the `inverse_root` of a nearby problem, which may save forming a Hessian.
    """
    if start is None and basis.n >= max(_PILOT_FROM, _PILOT_ROWS * basis.width):
        rows = np.arange(0, basis.n, 16)
        pilot_basis = basis.take(rows)
        pilot = solve_dual(pilot_basis, log_base[rows], penalty, tolerance=1e-4)
        if pilot.converged:
            start = pilot.duals
            tolerance = max(tolerance, _GOOD_ENOUGH)
            near = inverse_root(pilot_basis, pilot, penalty)
    duals = np.zeros(basis.width) if start is None else start
    logits = log_base if start is None else log_base - basis.times(duals)
    problem = _Entropy(basis)
    ceiling = log_base.max() + np.log(basis.n)
    if start is not None and not problem.evaluate(logits, duals)[0] + penalty(duals) <= ceiling:
        return solve_dual(basis, log_base, penalty, np.zeros(basis.width), tolerance)
    # By weak duality a feasible problem's objective never falls below the least log base weight.
    floor = -np.inf if penalty.l2.any() else log_base.min() - 1e-9
    return minimize_dual(problem, logits, penalty, duals, tolerance, near, floor)


def solve_towards(basis: Basis, log_base: Array, centre: Array) -> Solution:
    """Solve Eq. 2 exactly, for a G whose target mean is `centre` (p) and not zero."""
    zero = np.zeros(basis.width)
    problem = _Entropy(basis, centre)
    floor = log_base.min() - 1e-9
    return minimize_dual(problem, log_base, Penalty(zero, zero), zero, _TOLERANCE, None, floor)


def minimize_dual(
    problem: Convex,
    logits: Array,
    penalty: Penalty,
    duals: Array,
    tolerance: float,
    near: Array | None = None,
    floor: float = -np.inf,
    most_steps: int = MAX_STEPS,
) -> Solution:
    """Minimize from `duals` (p), where the rows have these `logits` (n), or stop below `floor`.

    `near` is as in `solve_dual`.
    """
    value, weights = problem.evaluate(logits, duals)
    reuse = problem.reuse_rate > 0 and not penalty.l1.any()
    curvature = _Curvature(lambda v: near @ (v @ near)) if reuse and near is not None else None
    last_violation = np.inf
    last_gradient = duals
    step = np.zeros(len(duals))
    for steps in range(most_steps + 1):
        tick()
        imbalance = problem.imbalance(weights)
        gradient = penalty.l2 * duals - imbalance
        violation = _violation(gradient, duals, penalty.l1)
        objective = value + penalty(duals)
        stalled = _GOOD_ENOUGH > violation > last_violation / 2 and not (
            curvature and curvature.pairs
        )
        if violation < tolerance or stalled or objective < floor or steps == most_steps:
            break
        if curvature is not None and violation < last_violation * problem.reuse_rate:
            curvature.update(step, gradient - last_gradient)
        elif penalty.l1.any():
            hessian = _hessian(problem, weights, imbalance, penalty)
            step = _active_set_step(hessian, gradient, duals, penalty.l1)
        else:
            curvature = _Curvature(_damped_solver(_hessian(problem, weights, imbalance, penalty)))
        step = step if curvature is None else -curvature.solve(gradient)
        last_violation = violation
        last_gradient = gradient
        curvature = curvature if reuse else None
        trial_logits = problem.times(-step)
        trial_logits += logits
        promised = gradient @ step + penalty.l1 @ (np.abs(duals + step) - np.abs(duals))
        for _ in range(80):  # halve the step until it meets Armijo's rule, with the usual 1e-4
            trial, weights = problem.evaluate(trial_logits, duals + step)
            rounding = 1e-14 * (1 + abs(objective))
            if trial + penalty(duals + step) <= objective + 1e-4 * promised + rounding:
                break
            step = step / 2
            trial_logits = (logits + trial_logits) / 2
            promised = promised / 2
        else:
            weights = problem.evaluate(logits, duals)[1]
            break
        duals = duals + step
        logits = trial_logits
        value = trial
    converged = violation < max(tolerance, _GOOD_ENOUGH) and objective >= floor
    return Solution(duals, weights, imbalance, steps, bool(converged))


def inverse_root(basis: Basis, solution: Solution, penalty: Penalty) -> Array:
    """Return R (p, r) such that R Rᵀ is how the duals respond to imbalance: the inverse Hessian.

    Redundant constraints, and duals that an L1 penalty holds at zero, do not respond.
    """
    hessian = _hessian(_Entropy(basis), solution.weights, solution.imbalance, penalty)
    free = (solution.duals != 0) | (penalty.l1 == 0)
    least = 1e-12  # a pivot below this is a redundant constraint's rounding
    if free.all():
        return root_of_inverse(hessian, least)
    free_root = root_of_inverse(hessian[np.ix_(free, free)], least)
    root = np.zeros((basis.width, free_root.shape[1]))
    root[free] = free_root
    return root
