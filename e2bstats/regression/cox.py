"""Cox's weighted partial likelihood, and its counting-process sums.

Row j has weight wⱼ, columns zⱼ (p) and relative hazard rⱼ = exp(zⱼᵀβ). At each of the K event times
u, S(u) = Σ wⱼ rⱼ over the rows at risk, z̄(u) is their mean under wⱼ rⱼ, and the baseline hazard
jumps by dΛ(u) = (weight of the events at u) / S(u). dMⱼ = dNⱼ − rⱼ dΛ is row j's residual.

For Efron's ties, a time with d events becomes d steps. Each has a dth of every event, and at step k
those rows are at risk with the weight 1 − k/d.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import Array

_MAX_STEPS = 30  # Newton needs far fewer, unless β is running off to infinity


@dataclass(frozen=True)
class Cox:
    """The model at `beta`. A row is at risk at the event `times` (K) from `start` up to `slot` (n).

    `left` (K) is Efron's k/d, or None for Breslow's ties. `start` is None if all enter at once.
    """

    times: Array
    slot: Array
    event: Array
    weights: Array
    z: Array
    beta: Array
    ridge: float
    start: Array | None
    left: Array | None

    @classmethod
    def fit(
        cls,
        time: Array,
        event: Array,
        weights: Array,
        z: Array,
        ridge: float = 0.0,
        entry: Array | None = None,
        efron: bool = False,
    ) -> "Cox | None":
        """Solve Σ wⱼ ∫ (zⱼ − z̄) dNⱼ = ridge·β by Newton's method; None if β is not finite."""
        event = event * (weights > 0)
        left = None
        times, counts = np.unique(time[event > 0], return_counts=True)
        if efron and counts.max(initial=0) > 1:
            times = times.repeat(counts)
            left = (np.arange(len(times)) - np.searchsorted(times, times)) / counts.repeat(counts)
        slot = _slots(times, time)
        start = None if entry is None else _slots(times, entry)
        model = cls(times, slot, event, weights, z, np.zeros(z.shape[1]), ridge, start, left)
        if not len(times):
            return None
        for _ in range(_MAX_STEPS if z.shape[1] else 0):
            sizes = np.linalg.eigvalsh(model.information)
            # The information vanishes if β runs off to infinity, or if a column repeats others.
            if not sizes[0] > 1e-12 * max(sizes[-1], model.events.sum()):
                return None
            score = (weights * event) @ z - model.events @ model.mean - ridge * model.beta
            step = np.linalg.solve(model.information, score)
            # Halve the step until the likelihood falls by no more than rounding.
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

    def _by(self, slot: Array, values: Array) -> Array:
        """Sum `values` (n, ...) by their `slot`, from 1 to K."""
        n = len(slot)
        membership = sparse.csc_array(
            (np.ones(n), slot, np.arange(n + 1)), (len(self.times) + 1, n)
        )
        return np.asarray(membership @ values)[1:]

    @cached_property
    def _tie(self) -> tuple[Array, Array]:
        """The first step (K) of each step's time, and the one past its last."""
        first = np.searchsorted(self.times, self.times)
        past = np.searchsorted(self.times, self.times, "right")
        return first, past

    def _within_ties(self, f: Array) -> Array:
        """Return the sum of f (K, m) over each step's time."""
        sums = np.vstack([np.zeros(f.shape[1]), np.cumsum(f, axis=0)])
        return np.asarray(sums[self._tie[1]] - sums[self._tie[0]])

    def at_risk(self, values: Array) -> Array:
        """Sum `values` (n, ...) over the rows at risk at each event time: (K, ...)."""
        leaving = self._by(self.slot, values)
        if self.start is not None:
            leaving -= self._by(self.start, values)
        total = np.cumsum(leaving[::-1], axis=0)[::-1]
        if self.left is None:
            return total
        tied = self._by(self.slot, (values.T * self.event).T)[self._tie[1] - 1]
        return np.asarray(total - (tied.T * self.left).T)

    @cached_property
    def events(self) -> Array:
        """The weight (K) of the events at each time."""
        by_slot = np.bincount(self.slot, self.weights * self.event, len(self.times) + 1)
        if self.left is None:
            return by_slot[1:]
        first, past = self._tie
        return np.asarray(by_slot[past] / (past - first))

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
        unpenalized = (self.weights * self.event) @ self.z @ self.beta - self.events @ np.log(
            self.total
        )
        return float(unpenalized - self.ridge * self.beta @ self.beta / 2)

    def accumulated(self, f: Array) -> Array:
        """Return ∫ f dΛ up to no event time, and then up to each: (K + 1, m) for f (K, m)."""
        return np.vstack([np.zeros(f.shape[1]), np.cumsum(f * self.jumps[:, None], axis=0)])

    def hazard(self, g: Array | None = None) -> Array:
        """Return ∫ g dΛ (n) over each row's follow-up; by default Λ itself."""
        g = np.ones(len(self.times)) if g is None else g
        return self._exposed(g[:, None])[:, 0]

    def _exposed(self, f: Array) -> Array:
        """Return ∫ f dΛ (n, m) over each row's time at risk, for f (K, m)."""
        sums = self.accumulated(f)
        exposed = sums[self.slot] if self.start is None else sums[self.slot] - sums[self.start]
        if self.left is not None:
            exposed -= self._at_event(self._within_ties(f * (self.left * self.jumps)[:, None]))
        return np.asarray(exposed)

    def _at_event(self, f: Array) -> Array:
        return np.asarray(np.vstack([np.zeros(f.shape[1]), f])[self.slot] * self.event[:, None])

    def integral(self, f: Array) -> Array:
        """Return ∫ f dMⱼ (n, m) for f (K, m)."""
        at_events = f
        if self.left is not None:
            at_events = self._within_ties(f) / (self._tie[1] - self._tie[0])[:, None]
        return self._at_event(at_events) - self.risk[:, None] * self._exposed(f)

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


def _slots(times: Array, values: Array) -> Array:
    """Count the sorted `times` up to each value. Searching in order is several times quicker."""
    order = np.argsort(values)
    slots = np.empty(len(values), np.intp)
    slots[order] = np.searchsorted(times, values[order], "right")
    return slots
