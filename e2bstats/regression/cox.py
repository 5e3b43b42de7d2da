"""Cox's weighted partial likelihood with Breslow's ties, and its counting-process sums.

Row j has weight wⱼ, columns zⱼ (p) and relative hazard rⱼ = exp(zⱼᵀβ). At each of the K event times
u, S(u) = Σ wⱼ rⱼ over the rows at risk, z̄(u) is their mean under wⱼ rⱼ, and the baseline hazard
jumps by dΛ(u) = (weight of the events at u) / S(u). dMⱼ = dNⱼ − rⱼ dΛ is row j's residual.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import Array

_MAX_STEPS = 30


@dataclass(frozen=True)
class Breslow:
    """The model at `beta`. `slot` (n) counts the event `times` (K) at which a row was at risk."""

    times: Array
    slot: Array
    event: Array
    weights: Array
    z: Array
    beta: Array
    ridge: float

    @classmethod
    def fit(
        cls, time: Array, event: Array, weights: Array, z: Array, ridge: float = 0.0
    ) -> "Breslow | None":
        """Solve Σ wⱼ ∫ (zⱼ − z̄) dNⱼ = ridge·β by Newton's method; None if β is not finite."""
        event = event * (weights > 0)
        times = np.unique(time[event > 0])
        slot = np.searchsorted(times, time, "right")
        model = cls(times, slot, event, weights, z, np.zeros(z.shape[1]), ridge)
        if not len(times):
            return None
        for _ in range(_MAX_STEPS if z.shape[1] else 0):
            sizes = np.linalg.eigvalsh(model.information)
            if not sizes[0] > 1e-12 * max(sizes[-1], model.events.sum()):
                return None
            score = (weights * event) @ z - model.events @ model.mean - ridge * model.beta
            step = np.linalg.solve(model.information, score)
            least = model.likelihood - 1e-10 * abs(model.likelihood)
            trials = (replace(model, beta=model.beta + step / 2**k) for k in range(40))
            model = next((trial for trial in trials if trial.likelihood >= least), model)
            if np.abs(step).max() < 1e-9:
                return model
        return None if z.shape[1] else model

    @cached_property
    def risk(self) -> Array:
        """r (n)."""
        return np.exp(self.z @ self.beta)

    @cached_property
    def _by_slot(self) -> Any:
        n = len(self.slot)
        return sparse.csc_array((np.ones(n), self.slot, np.arange(n + 1)), (len(self.times) + 1, n))

    def at_risk(self, values: Array) -> Array:
        """Sum `values` (n, ...) over the rows at risk at each event time: (K, ...)."""
        return np.cumsum((self._by_slot @ values)[:0:-1], axis=0)[::-1]

    @cached_property
    def events(self) -> Array:
        """The weight (K) of the events at each time."""
        return np.bincount(self.slot, self.weights * self.event)[1:]

    @cached_property
    def total(self) -> Array:
        """S (K)."""
        return self.at_risk(self.weights * self.risk)

    @property
    def jumps(self) -> Array:
        """dΛ (K)."""
        return self.events / self.total

    @cached_property
    def mean(self) -> Array:
        """z̄ (K, p)."""
        return self.at_risk(self.z * (self.weights * self.risk)[:, None]) / self.total[:, None]

    @cached_property
    def likelihood(self) -> float:
        """The penalized log partial likelihood."""
        own = (self.weights * self.event) @ self.z @ self.beta - self.events @ np.log(self.total)
        return float(own - self.ridge * self.beta @ self.beta / 2)

    def accumulated(self, f: Array) -> Array:
        """Return ∫ f dΛ up to no event time, and then up to each: (K + 1, m) for f (K, m)."""
        return np.vstack([np.zeros(f.shape[1]), np.cumsum(f * self.jumps[:, None], axis=0)])

    def hazard(self, g: Array | None = None) -> Array:
        """Return ∫ g dΛ (n) over each row's follow-up; by default Λ itself."""
        g = np.ones(len(self.times)) if g is None else g
        return self.accumulated(g[:, None])[self.slot, 0]

    def integral(self, f: Array) -> Array:
        """Return ∫ f dMⱼ (n, m) for f (K, m)."""
        own = np.vstack([np.zeros(f.shape[1]), f])[self.slot] * self.event[:, None]
        return own - self.risk[:, None] * self.accumulated(f)[self.slot]

    def scores(self, g: Array) -> Array:
        """Return wⱼ ∫ g (zⱼ − z̄) dMⱼ (n, p), for g (K)."""
        g = g[:, None]
        return (self.z * self.integral(g) - self.integral(g * self.mean)) * self.weights[:, None]

    def curvature(self, g: Array) -> Array:
        """Return Σ over events of g times the covariance of z among those at risk: (p, p)."""
        squares = (self.z.T * (self.weights * self.risk * self.hazard(g))) @ self.z
        return squares - (self.mean.T * (g * self.events)) @ self.mean

    @cached_property
    def information(self) -> Array:
        """The penalized information (p, p)."""
        return self.curvature(np.ones(len(self.times))) + self.ridge * np.eye(len(self.beta))

    @cached_property
    def influence(self) -> Array:
        """∂β/∂log wⱼ (n, p)."""
        return self.scores(np.ones(len(self.times))) @ np.linalg.inv(self.information)
