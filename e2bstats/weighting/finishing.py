"""Finish E2B on all rows: balance the few directions that hold the remaining expected bias.

With A (q, n) the map from outcomes to the curve, F (n, P) the prior's functions and T (q, P) their
true curves, the expected loss is ``‖A F - T‖² + Σᵢ ‖Aᵢ‖² σᵢ²``. Each round takes a Gauss-Newton
step on it in the log base weights, and is kept only if the loss falls.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from e2bstats.arrays import Array, fill_blocks, sum_blocks
from e2bstats.design.sample import Sample
from e2bstats.errors import BalanceError
from e2bstats.learning.surfaces import Surfaces
from e2bstats.regression.weighted import Linearization
from e2bstats.weighting.weights import Weighting

_ROUNDS = 4
_MOST_COLUMNS = 96
_LEAST_BIAS = 0.05  # share of the loss below which the bias is not worth a round
_LEAST_GAIN = 0.02
_CAUTION = 0.25
_LONGEST_STEP = 1.5  # in any row's log weight


@dataclass(frozen=True)
class _Judged:
    """Weights, their operator before the metric (windows, d, n), bias A F - T and variances (n)."""

    weighting: Weighting
    operator: Array
    bias: Array
    variances: Array

    @property
    def loss(self) -> float:
        return float(np.sum(self.bias**2) + self.variances.sum())


@dataclass(frozen=True)
class Finisher:
    """The expected loss on all rows, and the dual's `solve` for given log base weights."""

    sample: Sample
    surfaces: Surfaces
    regression: Linearization
    truth: Array
    noise: Array
    solve: Callable[..., Weighting]

    def finish(self, candidates: list[Weighting], improve: bool) -> Weighting:
        """Pick the best of the candidates and, if asked, improve on it."""
        best = min(self._judge(candidates), key=lambda judged: judged.loss)
        for _ in range(_ROUNDS if improve else 0):
            if np.sum(best.bias**2) < _LEAST_BIAS * best.loss:
                break
            assert best.weighting.dual is not None
            before = best
            log_base, duals = best.weighting.dual.log_base, best.weighting.dual.duals
            step = self._step(best)
            for share in (1, 0.4):
                with suppress(BalanceError):
                    (trial,) = self._judge([self.solve(log_base + share * step, start=duals)])
                    if trial.loss < before.loss:
                        best = trial
                        break
            if best.loss > (1 - _LEAST_GAIN) * before.loss:
                break
        return best.weighting

    def _judge(self, weightings: list[Weighting]) -> list[_Judged]:
        """Return each weighting's operator A, bias A F − T (q, P) and variances ‖Aᵢ‖² σᵢ² (n)."""
        operators = [self.regression.operator(weighting.weights) for weighting in weightings]
        seen = np.array([self.regression.seen(operator) for operator in operators])
        estimates = sum_blocks(
            self.sample.n,
            self.truth.shape[1],
            lambda rows: seen[:, :, rows] @ self.surfaces.values(self.sample.take(rows)),
        )
        variances = np.einsum("cqi,cqi,i->ci", seen, seen, self.noise)
        return list(map(_Judged, weightings, operators, estimates - self.truth, variances))

    def _step(self, now: _Judged) -> Array:
        """Return the change in ℓ that minimizes the loss, with the bias taken as linear in it."""
        sample, regression = self.sample, self.regression
        basis, dual, w = now.weighting.basis, now.weighting.dual, now.weighting.weights
        assert dual is not None
        directions = _directions(now.bias)  # (P, r)
        values = np.empty((sample.n, directions.shape[1]))
        fill_blocks(
            values, len(directions), lambda r: self.surfaces.values(sample.take(r)) @ directions
        )
        fitted = now.operator @ values  # (windows, d, r)

        def pulls(rows: slice) -> Array:
            """Return ∂(A F)/∂log wᵢ over wᵢ, (q·r, rows): the functions that want balancing."""
            design = regression.design[:, rows] * regression.slope[rows, None]
            residuals = (values[rows] - design @ fitted).transpose(0, 2, 1)  # (windows, r, rows)
            operator = now.operator[:, : regression.kept, None, rows] / np.maximum(w[rows], 1e-300)
            return self.regression.seen(operator * residuals[:, None]).reshape(-1, design.shape[1])

        def grams(rows: slice) -> Array:
            block = np.vstack([basis.block(rows, constant=True), pulls(rows)])
            roots = (block * np.sqrt(weights[rows]) for weights in (w, now.variances))
            return np.array([root @ root.T for root in roots])

        p = basis.width + 1
        by_weight, by_variance = sum_blocks(sample.n, p + _MOST_COLUMNS, grams)
        # The dual takes back the part of each pull that [1, G] explains; `net` is what is left.
        means = by_weight[0, p:] / sample.n
        cross = by_weight[1:p, p:] / sample.n - np.outer(dual.imbalance, means)
        slopes = dual.inverse_root @ (dual.inverse_root.T @ cross)
        net = np.vstack([dual.imbalance @ slopes - means, -slopes, np.eye(len(means))])
        response = by_weight[p:] @ net
        # A step adds variance, and stirs up bias in the directions that were left out.
        spread = 1.5 * by_variance + _CAUTION * now.loss * by_weight / sample.n
        curvature = response.T @ response + net.T @ spread @ net
        gradient = response.T @ (now.bias @ directions).ravel() + by_variance[0] @ net
        amounts = -np.linalg.lstsq(curvature, gradient, rcond=1e-12)[0]
        move = net @ amounts

        def change(rows: slice) -> Array:
            return move[:p] @ basis.block(rows, constant=True) + amounts @ pulls(rows)

        step = fill_blocks(np.empty(sample.n), p + _MOST_COLUMNS, change)
        if dual.gamma or dual.tol:  # in ℓ, this part would escape the penalty
            step -= basis.times(move[1:p])
        step = _LONGEST_STEP * np.tanh(step / _LONGEST_STEP)
        if sample.treatment.focal is not None:  # the target group keeps even weights
            step[sample.a == sample.treatment.focal] = 0
        return step


def _directions(bias: Array) -> Array:
    """Return orthonormal mixtures (P, r) of the prior's functions that hold most of the bias."""
    count = min(max(_MOST_COLUMNS // len(bias), 2), bias.shape[1])
    leading = np.linalg.svd(bias, full_matrices=False)[2][: (count + 1) // 2]
    worst = np.argsort(-np.sum(bias**2, axis=0), kind="stable")[: count - len(leading)]
    return np.linalg.qr(np.vstack([leading, np.arange(bias.shape[1]) == worst[:, None]]).T)[0]
