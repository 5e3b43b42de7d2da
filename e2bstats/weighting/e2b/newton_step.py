"""One step of E2B's descent: a convex model of its objective, solved in the dual.

Hold the regression's cross products fixed. The bias is then linear in the weights w (n), and the
variance is a sum of their squares. Over κ, and with the entropy kept exact, the objective is

    mean(w log w − w + τ w² / 2 − z w) + ‖mean(w J)‖² / 2,

under mean(w) = 1 and the balance of G. Row i of J is the outer product of column i of A, for a
weight of 1, and row i of the prior's functions less their true curves. The linear term z gives the
model the loss's true gradient. So J's columns are balanced as G's are, under an L2 penalty.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import wrightomega

from e2bstats._util.arrays import (
    Array,
    Rows,
    column_totals,
    fill_blocks,
    row_totals,
    sum_blocks,
    take_rows,
)
from e2bstats.design.constraints.basis import Basis
from e2bstats.weighting.dual import MAX_STEPS, Penalty, minimize_dual
from e2bstats.weighting.e2b.task import Loss, Task

TINY = 1e-300  # stands for a weight that has underflowed
# These set the speed, and not the answer.
_TOLERANCE = 1e-5  # on the imbalance; the final weights are solved exactly
# A solve takes under 10. With next to no noise, single precision can stall it for all the rest.
_MOST_STEPS_IF_LARGE = 40
_MANY_ROWS = 4000  # from which an approximation of ω is quicker than scipy
_MOST_COLUMNS = 300  # of J; half as many take four times the steps
_ROWS_PER_COLUMN = 30  # for a Hessian from a sample of the rows
# Where G is wider than that, as a long history's is, J may be as wide, with a rougher Hessian.
# With twelve periods, three such steps gain more than ninety narrow ones.
_FUNCTIONS_PER_TERM = 70
_ROWS_PER_WIDE_COLUMN = 8  # in place of `_ROWS_PER_COLUMN`, to keep that Hessian affordable


def _wright_omega(z: Array) -> Array:
    """Return the ω that solves log ω + ω = z, to nine digits, in a third of scipy's time.

    Winitzki's (2003) approximation is within 2%, and one step of Fritsch, Shafer and Crowley (1973)
    raises that error to the fourth power.
    """
    z = np.minimum(z, 1e30)  # or it would overflow single precision
    rough = np.maximum(z, -10).astype(np.float32)
    softplus = np.maximum(np.log(1 + np.exp(np.minimum(rough, 20))), rough)
    omega = (softplus * (1 - np.log(1 + softplus) / (2 + softplus))).astype(float)
    if len(tiny := np.flatnonzero(z < -10)):
        omega[tiny] = np.exp(z[tiny])
    gap = z - np.log(omega) - omega
    step = gap / (1 + omega)
    rest = 1 + omega + 2 / 3 * gap
    return np.asarray(omega * (1 + step * (rest - step / 2) / (rest - step)))


@dataclass(frozen=True)
class _Residuals:
    """The matrix (n, r) ``(values − design @ curves) / sizes``, which is too large to copy."""

    values: Array
    design: Array
    curves: Array
    sizes: Array

    def take(self, rows: Rows) -> Array:
        values = take_rows(self.values, rows).T - self.curves.T @ self.design[rows].T
        values *= 1 / self.sizes[:, None]
        return values.T

    def times(self, right: Array) -> Array:
        """Return its product with `right`ᵀ, transposed: (q, r) gives (q, n)."""
        right = right / self.sizes
        return row_totals(right, self.values) - (right @ self.curves.T) @ self.design.T

    def total(self, left: Array) -> Array:
        """Return the product of `left` (q, n) with it, flattened."""
        totals = column_totals(left, self.values) - (left @ self.design) @ self.curves
        return (totals / self.sizes).ravel()


@dataclass(frozen=True)
class _Dual:
    """The model's dual, for `minimize_dual`. The duals belong to the columns [1, G, J].

    J's factors are `left` (q, n) and `right` (n, r), and `lengths` (n) are the rows' mean squares
    in all the columns. `fixed` (n) is NaN but in the rows that keep their weight.
    """

    basis: Basis
    left: Array
    right: _Residuals
    lengths: Array
    tau: Array
    fixed: Array
    reuse_rate = 0.3  # for speed only

    def times(self, duals: Array) -> Array:
        g_duals, j_duals = np.split(duals[1:], [self.basis.width])
        crossed = self.right.times(j_duals.reshape(len(self.left), -1))
        return duals[0] + self.basis.times(g_duals) + np.einsum("qi,qi->i", self.left, crossed)

    def evaluate(self, logits: Array, duals: Array) -> tuple[float, Array]:
        """Solve log τw + τw = logit in each row, by Wright's ω."""
        n = len(logits)
        weights = np.empty(n)
        omega = wrightomega if n < _MANY_ROWS else _wright_omega

        def block_total(rows: slice) -> float:
            tau = self.tau[rows]
            w = omega(logits[rows].clip(-700)) / tau  # below that, ω would underflow
            values = w + tau * w * w / 2
            fixed = self.fixed[rows]
            if len(held := np.flatnonzero(~np.isnan(fixed))):
                w[held] = fixed[held]
                values[held] = fixed[held] * logits[rows][held]
            weights[rows] = w / n
            return float(values.sum())

        return sum_blocks(n, 16, block_total) / n + duals[0], weights

    def imbalance(self, weights: Array) -> Array:
        crossed = self.right.total(self.left * weights)
        return np.r_[weights.sum() - 1, self.basis.total(weights), crossed]

    def hessian(self, weights: Array, imbalance: Array) -> Array:
        """Sum over the rows, or over a systematic sample in proportion to their share of it."""
        wide = len(self.left) * len(self.right.sizes) > _MOST_COLUMNS
        rows_per_column = _ROWS_PER_WIDE_COLUMN if wide else _ROWS_PER_COLUMN
        n = len(weights)
        wanted = rows_per_column * len(imbalance)
        slopes = np.isnan(self.fixed) * weights / (1 + self.tau * n * weights)  # ∂weight/∂logit
        contributions = slopes * self.lengths
        if n > 2 * wanted:
            chance = np.minimum(contributions * (wanted / contributions.sum()), 1)
        else:
            chance = np.ones(n)
        chosen = np.flatnonzero(np.diff(np.floor(chance.cumsum() + 0.5), prepend=0))
        root = np.sqrt(slopes[chosen] / chance[chosen])

        def block_gram(at: slice) -> Array:
            rows = chosen[at]
            block = np.empty((len(imbalance), len(rows)))
            block[: 1 + self.basis.width] = self.basis.block(rows, root[at], constant=True)
            crossed = block[1 + self.basis.width :].reshape(len(self.left), -1, len(rows))
            np.multiply(self.left[:, None, rows] * root[at], self.right.take(rows).T, out=crossed)
            return block @ block.T

        return np.asarray(sum_blocks(len(chosen), len(imbalance), block_gram))


class Stepper:
    """Solves one model after another, each from the last one's duals.

    The task's functions must come largest first. A step that finds no solution gives None.
    """

    def __init__(
        self, task: Task, penalty: Penalty, fixed: Array, evenness: float, large: bool
    ) -> None:
        self._task = task
        self._penalty = penalty
        self._fixed = fixed
        self._evenness = evenness
        self._most_steps = _MOST_STEPS_IF_LARGE if large else MAX_STEPS
        basis = task.basis
        design, curves = task.curves
        q = len(task.truth)
        r = max(_MOST_COLUMNS // q, min(basis.width // q, _FUNCTIONS_PER_TERM), 1)
        r = min(r, curves.shape[1])
        raw = _Residuals(task.values[:, :r], design, curves[:, :r], np.ones(r))
        squares = sum_blocks(basis.n, r, lambda rows: np.sum(raw.take(rows) ** 2, axis=0))
        # Like G's, J's columns are standardized.
        right = replace(raw, sizes=np.sqrt(squares / basis.n + TINY))
        self._right = right
        self._right_lengths = fill_blocks(
            np.empty(basis.n), r, lambda rows: np.mean(right.take(rows) ** 2, 1)
        )
        self._duals = np.zeros(1 + basis.width + q * r)
        self.wide = q * r > _MOST_COLUMNS

    @property
    def balancing_duals(self) -> Array:
        """λ (p) in the last solution."""
        return self._duals[1 : 1 + self._task.basis.width]

    def unbiased(self, weights: Array, loss: Loss) -> Array | None:
        """Return weights near these that have little bias.

        While the bias is large, log L is far from its quadratic model. So the first step divides
        the loss by its variance part, which is about what L will be at the minimum.
        """
        return self._solve(weights, None, loss, loss.curvature @ weights**2)

    def step(self, centre: Array, slope: Array, loss: Loss) -> Array | None:
        """Return the best weights (n), given `slope`, n ∇log L / κ at `centre`."""
        return self._solve(centre, slope, loss, loss.value)

    def _solve(self, centre: Array, slope: Array | None, loss: Loss, value: float) -> Array | None:
        n = len(centre)
        unit = 2 / (self._evenness * value)
        size = np.sqrt(np.mean(loss.operator**2))
        left = loss.operator / size
        tau = np.maximum(n * unit * loss.curvature, 1e-100)  # it is divided by
        l2 = np.tile(1 / (unit * (n * size * self._right.sizes) ** 2), len(left))
        basis = self._task.basis
        lengths = np.mean(left**2, axis=0) * self._right_lengths
        lengths += (1 + basis.lengths) / (1 + basis.width)
        dual = _Dual(basis, left, self._right, lengths, tau, self._fixed)
        penalty = Penalty(np.r_[0, self._penalty.l1, 0 * l2], np.r_[0, self._penalty.l2, l2])
        logits = self._task.log_s + tau * centre + np.log(tau)
        if slope is not None:  # J's part of the slope is in its duals
            bias = np.zeros(len(self._duals))
            bias[-len(l2) :] = self._right.total(left * centre) / (n * l2)
            logits += dual.times(bias - self._duals) - slope
        solution = minimize_dual(
            dual, logits, penalty, self._duals, _TOLERANCE, most_steps=self._most_steps
        )
        if not solution.converged:
            return None
        self._duals = solution.duals
        return solution.weights * n
