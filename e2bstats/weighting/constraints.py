"""Meet the balance that the user asked for, or refuse."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.factored import Matrix, squares
from e2bstats.design.constraints.basis import Basis, build_basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import BalanceError, E2BError, check_choice, check_count, check_number
from e2bstats.weighting.dual import Penalty, Solution, inverse_root, solve_dual
from e2bstats.weighting.weights import Dual, Weighting

# Log weight per squared standard deviation of the dose. The least that meets `tol` is used.
_WIDENINGS = (0, 0.03, 0.06, 0.1)
# The γ that penalty="auto" tries, from loose to exact. Each costs a solve, so the grid is coarse.
CANDIDATES = {
    "l1": (0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0),
    "l2": (1.0, 0.1, 0.01, 0.001, 0.0001, 0.0),
}


@dataclass(frozen=True)
class Constraints:
    """Which terms to balance, and how strictly. `relax_all` penalizes the means too."""

    marginal_moments: int = 1
    balance_curve: bool = False
    tol: float = 0.0
    penalty: float | str = 0.0
    norm: str = "l2"
    relax_all: bool = False

    def __post_init__(self) -> None:
        check_count("marginal_moments", self.marginal_moments, 1)
        check_number("tol", self.tol)
        check_choice("penalty_norm", self.norm, ("l1", "l2"))
        if not (isinstance(self.penalty, str) and self.penalty == "auto"):
            check_number("penalty, unless it is 'auto',", self.penalty)
        if self.tol and self.penalty:
            raise E2BError("tol and penalty both loosen the balance. Give only one of them.")

    def basis(self, sample: Sample, penalized: bool = False) -> Basis:
        """Build G. If `penalized`, a penalty will be used although none may have been asked for."""
        if self.tol >= 1 and not sample.within.treatment.discrete:
            raise E2BError(f"tol must be below 1, since it bounds a correlation, not {self.tol:g}.")
        loosened = bool(self.tol or self.penalty or penalized)
        return build_basis(sample, self.marginal_moments, self.balance_curve, loosened)

    def penalty_on(
        self, sample: Sample, basis: Basis, gamma: float, weights: Array | None = None
    ) -> Penalty:
        """Return the penalty for γ, or that which stands for `tol` under even or given weights."""
        if self.tol:
            shares = (sample.s if weights is None else weights) / sample.n
            return Penalty.of(self.tol, "l1", _tolerance_units(sample.within, basis, shares))
        return Penalty.of(gamma, self.norm, basis.relaxable | self.relax_all)

    def solve(
        self,
        sample: Sample,
        basis: Basis,
        log_base: Array,
        gamma: float,
        start: Array | None = None,
        forced: bool = False,
    ) -> Weighting:
        """Return balanced weights, or raise `BalanceError`."""
        if self.tol:
            log_base, penalty, solution = self._within_tol(sample.within, basis, log_base, start)
        else:
            offset = log_base + np.log(sample.s)
            penalty = self.penalty_on(sample, basis, gamma)
            solution = solve_dual(basis, offset, penalty, start)
            if not solution.converged:
                raise _infeasible(bool(gamma))
        dual = Dual(
            duals=solution.duals,
            log_base=log_base,
            imbalance=solution.imbalance,
            inverse_root=inverse_root(basis, solution, penalty),
            steps=solution.steps,
            gamma=float(gamma),
            norm=self.norm,
            tol=float(self.tol),
            forced=forced,
        )
        return Weighting(solution.weights * sample.n, basis, dual)

    def _within_tol(
        self, sample: Sample, basis: Basis, log_base: Array, start: Array | None
    ) -> tuple[Array, Penalty, Solution]:
        """Meet `tol`, returning the log base weights and the penalty that did it.

        A correlation divides by weighted deviations, which move with the weights. So one that is
        just out of reach can be met by giving a little more weight to the outer doses.
        """
        log_s = np.log(sample.s)
        doses = sample.treatment.continuous(sample.a)
        spread_is_free = doses and self.marginal_moments == 1
        outer = sum(np.minimum((a - a.mean()) ** 2 / a.var(), 9) for a in doses)  # to 3 SDs
        for widening in _WIDENINGS if spread_is_free else (0,):
            tilt = widening * outer
            allowed = self.tol * _tolerance_units(sample, basis, softmax(log_s + tilt))
            penalty = Penalty(allowed, np.zeros(basis.width))
            duals = start
            for _ in range(50):  # each round tightens the allowance; this only bounds the time
                solution = solve_dual(basis, log_base + tilt + log_s, penalty, duals)
                if not solution.converged:
                    break
                allowed = self.tol * _tolerance_units(sample, basis, solution.weights)
                if np.all(np.abs(solution.imbalance) <= allowed + 1e-9):
                    return log_base + tilt, penalty, solution
                # Aim just inside, since the allowance changes again with the weights.
                penalty = Penalty(np.minimum(penalty.l1, allowed * (1 - 1e-4)), penalty.l2)
                duals = solution.duals
        raise _infeasible(True)

    def path(self, sample: Sample, basis: Basis, log_base: Array) -> dict[float, Solution]:
        """Solve for each candidate γ that is feasible, from the largest down."""
        offset = log_base + np.log(sample.s)
        start = None
        solutions: dict[float, Solution] = {}
        for gamma in CANDIDATES[self.norm]:
            solution = solve_dual(basis, offset, self.penalty_on(sample, basis, gamma), start)
            if not solution.converged:
                break
            solutions[gamma] = solution
            start = solution.duals
        if not solutions:
            raise _infeasible(True)
        return solutions


def _tolerance_units(sample: Sample, basis: Basis, weights: Array) -> Array:
    """Return the imbalance in each constraint (p) that a `tol` of 1 allows, at `weights` (n)."""
    marginal = np.zeros(basis.marginal.shape[1])  # these stay exact
    if sample.treatment.discrete:
        # Two groups that each lie half the allowance from the target differ by at most all of it.
        half = 0.5 if sample.target.focal is None else 1.0
        shares = sample.s @ basis.left / sample.n
        return basis.join(marginal, half * np.outer(shares, group_deviation(sample, basis.phi)))
    left_sd = np.sqrt(squares(basis.left, weights))
    phi_sd = np.sqrt(squares(basis.phi, weights))
    return basis.join(marginal, np.outer(left_sd, phi_sd)) * basis.relaxable


def group_deviation(sample: Sample, columns: Matrix) -> Array:
    """Return the unit of a standardized mean difference, before weighting.

    That is the focal group's standard deviation, or the root mean variance of all groups.
    """
    variances = []
    for rows in sample.arms.values():
        share = sample.s * rows / (sample.s @ rows)
        spread = squares(columns, share) - (share @ columns) ** 2
        variances.append(np.maximum(spread, 0) / (1 - share @ share or 1))
    pooled = np.mean(variances, axis=0)
    pooled = np.where(pooled > 1e-12, pooled, 1.0)
    if sample.target.focal is None:
        return np.sqrt(pooled)
    focal = variances[sample.target.focal]
    return np.sqrt(np.where(focal > 1e-12, focal, pooled))


def _infeasible(relaxed: bool) -> BalanceError:
    return BalanceError(
        f"No positive weights reach {'the requested' if relaxed else 'exact'} balance."
    )
