"""Entropy balancing."""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.method import WITH_EQUATIONS, Method, Traits
from e2bstats.weighting.propensity import log_densities
from e2bstats.weighting.weights import Weighting

_RESAMPLES = 50  # for penalty="auto"; more would steady the choice, at a pass over G for each γ


@dataclass(frozen=True)
class EntropyBalancing(Method):
    """The weights closest to the base weights that meet the constraints."""

    constraints: Constraints
    stabilized: bool = False
    aims = True
    covariances = WITH_EQUATIONS

    @property
    def traits(self) -> Traits:
        based = ", stabilized base weights" if self.stabilized else ""
        return Traits("eb", f"Entropy balancing (EB){based}")

    def weigh(
        self, sample: Sample, seed: int, like: Weighting | None = None, fresh: bool = False
    ) -> Weighting:
        """Solve Eq. 1: the weights w (n) of least Σ wᵢ log(wᵢ / qᵢ) with Σ wᵢ gᵢ = 0.

        The base weights are q = s·exp(ℓ), for sampling weights s (n).
        """
        basis = self.constraints.basis(sample)
        if self.stabilized:
            log_marginal, log_conditional = log_densities(sample.within, "network", seed).T
            log_base = log_marginal - log_conditional
        elif sample.base_weights is not None:
            log_base = np.log(sample.base_weights)
        else:
            log_base = np.zeros(sample.n)
        if sample.target.tilt is not None:
            if log_base.any():
                raise E2BError("The ATO's base weights are its own. Leave out base_weights.")
            log_base = sample.target.log_base(sample.n)
        gamma = self.constraints.penalty
        start = None
        if like is not None and like.dual is not None:
            gamma = like.dual.gamma
            start = like.dual.duals if like.basis.names == basis.names else None
        elif isinstance(gamma, str):
            gamma = self._steadiest_penalty(sample, basis, log_base, seed)
        return self.constraints.solve(sample, basis, log_base, gamma, start)

    def _steadiest_penalty(self, sample: Sample, basis: Basis, log_base: Array, seed: int) -> float:
        """Choose the γ whose weights stay best balanced in bootstrap resamples of the rows."""
        solutions = self.constraints.path(sample, basis, log_base)
        rng = np.random.default_rng(seed)
        imbalances = dict.fromkeys(solutions, 0.0)
        for _ in range(_RESAMPLES):
            counts = np.bincount(rng.integers(sample.n, size=sample.n), minlength=sample.n)
            for gamma, solution in solutions.items():
                weights = solution.weights * counts
                imbalance = basis.total(weights / max(weights.sum(), 1e-300))
                imbalances[gamma] += float(np.linalg.norm(imbalance[basis.relaxable]))
        return min(imbalances, key=imbalances.__getitem__)
