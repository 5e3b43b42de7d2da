"""The doubly robust outcome of a censored row, and its derivatives in the models' hazards.

A row's loss by time t is 1 if it has the event by then, or for a restricted mean the time that the
event takes from it. Let qₖ be the loss that a model of the events expects of the row if it is still
at risk at the start of period k. If it exits in period s, with V for its loss or, if censored, for
what the model then expects, its outcome is

    q₀ + Σₖ Wₖ (qₖ₊₁ − qₖ) + Wₛ (V − qₛ),   summing over k < s.

Wₖ is the inverse of its chance of being uncensored in period k. This is Rubin and van der Laan's
(2007) doubly robust outcome: its mean is right if either model is. Where a row cannot be followed,
it rests on the model of the events alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, Rows
from e2bstats.regression.cause_specific import CauseSpecificHazards
from e2bstats.regression.product_limit import loss


@dataclass(frozen=True)
class _Stretch:
    """Stretches of time, with each cause's `hazards` (causes, ...) and an event's mean `cost`."""

    hazards: Array
    cost: Array

    @cached_property
    def _total(self) -> Array:
        return np.asarray(self.hazards.sum(axis=0) + 1e-300)

    @cached_property
    def _ending(self) -> Array:
        return -np.expm1(-self._total)

    @cached_property
    def passing(self) -> Array:
        """The chance of no event."""
        return 1 - self._ending

    @cached_property
    def expected(self) -> Array:
        """The mean loss."""
        return self._mean_cost * self._ending

    @cached_property
    def _mean_cost(self) -> Array:
        """The mean loss from an event of any cause."""
        return self.cost if len(self.hazards) == 1 else self.cost * self.hazards[0] / self._total

    def slopes(self, after: Array) -> Array:
        """Return the derivatives (causes, ...) of expected + passing · `after` in log hazards."""
        slopes = self.hazards * (self.passing * (self._mean_cost - after))
        if len(self.hazards) == 1:
            return slopes
        slopes -= self.hazards * (self.expected / self._total)  # the causes' shares move too
        slopes[0] += self.expected
        return slopes


@dataclass(frozen=True)
class _Weights:
    """W, from the `rates` (k, m) of censoring, and its baseline's `widths` and `lead` (k).

    W's inverse is the mean chance over a period whose events fall evenly around the lead. W is held
    to `most`.
    """

    rates: Array
    widths: Array
    lead: Array
    most: float

    @cached_property
    def _within(self) -> tuple[Array, Array]:
        """The hazard over twice the lead, and the mean chance of escaping it."""
        hazard = np.maximum(2 * self.lead, 1e-100)[:, None] * self.rates
        return hazard, np.expm1(-hazard) / -hazard

    @cached_property
    def _before(self) -> Array:
        """The matrix (k, k) that sums the hazards of earlier periods."""
        return np.tri(len(self.widths), k=-1) * self.widths

    @cached_property
    def values(self) -> Array:
        """W (k, m)."""
        chance = np.exp(-self._before @ self.rates) * self._within[1]
        return 1 / np.maximum(chance, 1 / self.most, out=chance)

    def slopes(self, terms: Array) -> Array:
        """Return the derivatives (k, m) in log r of the sum of `terms`, each a multiple of W."""
        free = terms * (self.values < self.most)
        hazard, mean = self._within
        return np.asarray(free * (1 + hazard - 1 / mean) + self.rates * (self._before.T @ free))


@dataclass(frozen=True)
class Until:
    """One level's outcomes by `time`, which use its first `count` times and first k periods."""

    hazards: CauseSpecificHazards
    time: float
    in_time: bool
    most_weight: float

    @cached_property
    def count(self) -> int:
        return int(np.searchsorted(self.hazards.times, self.time, "right"))

    @cached_property
    def k(self) -> int:
        return int(np.searchsorted(self.hazards.baselines[0].ends, self.count)) + 1

    def _at_events(self, values: Array) -> tuple[Array, Array]:
        """Average `values` (count) over the events in each period (k), and in its rest (count)."""
        baseline = self.hazards.baselines[1]
        ends = np.minimum(baseline.ends[: self.k], self.count)
        weighted = np.r_[0, np.cumsum(values * baseline.jumps[: self.count])]
        sums = np.vstack([weighted, baseline.sums[: self.count + 1]])  # numerator and denominator
        whole = sums[:, ends] - sums[:, np.r_[0, ends[:-1]]]
        rest = sums[:, ends].repeat(np.diff(ends, prepend=0), axis=1) - sums[:, 1:]
        return whole[0] / np.maximum(whole[1], 1e-300), rest[0] / np.maximum(rest[1], 1e-300)

    @cached_property
    def _costs(self) -> tuple[Array, Array, Array]:
        """The loss from an event at each time, within each period, and in the rest of one."""
        at_times = loss(self.hazards.times[: self.count], self.time, self.in_time)
        return at_times, *self._at_events(at_times)

    @cached_property
    def _lead(self) -> Array:
        """How far (k) the baseline of censoring rises in each period before its average event."""
        baseline = self.hazards.baselines[0]
        lead = self._at_events(baseline.sums[: self.count])[0] - baseline.starts[: self.k]
        return np.maximum(lead, 0)

    def weights(self, rows: Rows) -> "_Weights":
        """Return the rows' W."""
        model = self.hazards.censoring
        widths = model.baseline.widths(self.count)[: self.k]
        return _Weights(model.rates[: self.k, rows], widths, self._lead, self.most_weight)

    def walk(self, rows: Rows) -> "_Walk":
        """Follow some rows through the periods."""
        hazards = self.hazards
        k = self.k
        time_costs, period_costs, rest_costs = self._costs
        position = hazards.position[rows]
        inside = position < self.count
        at = np.minimum(position, self.count - 1)
        exit = np.where(inside, hazards.period[rows], k - 1)
        lost = np.flatnonzero(inside & hazards.baselines[0].exits[rows])
        by_period = np.empty((len(hazards.causes), k, len(exit)))
        in_remainder = []
        for model, cause_hazards in zip(hazards.causes, by_period):
            rates = model.rates[:k, rows]
            widths = model.baseline.widths(self.count)[:k]
            at_period_end = (model.baseline.starts[:k] + widths)[exit[lost]]
            left = at_period_end - model.baseline.at_exit[rows][lost]
            np.multiply(rates, widths[:, None], out=cause_hazards)
            in_remainder.append(rates[exit[lost], lost] * np.maximum(left, 0))
        periods = _Stretch(by_period, period_costs[:, None])
        remainder = _Stretch(np.array(in_remainder), rest_costs[at[lost]])
        q = np.zeros((k + 1, len(exit)))
        for j in reversed(range(k)):
            q[j] = periods.expected[j] + periods.passing[j] * q[j + 1]
        value = time_costs[at] * (inside & hazards.baselines[1].exits[rows])
        value[lost] = remainder.expected + remainder.passing * q[exit[lost] + 1, lost]
        return _Walk(exit, lost, periods, remainder, q, value, self.weights(rows))


@dataclass(frozen=True)
class _Walk:
    """Some rows' `exit` (m) period, q (k + 1, m), `value` V (m) and weights against `censoring`.

    The rows at `lost` are censored, with the `remainder` of a period unseen.
    """

    exit: Array
    lost: Array
    periods: _Stretch
    remainder: _Stretch
    q: Array
    value: Array
    censoring: _Weights

    @cached_property
    def _followed(self) -> Array:
        return self.censoring.values * (np.arange(len(self.q) - 1)[:, None] <= self.exit)

    @cached_property
    def _terms(self) -> Array:
        steps = self.q[1:] - self.q[:-1]
        exits = (self.exit, np.arange(len(self.exit)))
        steps[exits] = self.value - self.q[exits]
        return steps * self._followed

    def outcome(self) -> Array:
        """Return the outcome (m)."""
        return np.asarray(self.q[0] + self._terms.sum(axis=0))

    def surviving(self) -> Array:
        """Return the chance (lost) that a censored row has no event of any cause by the end."""
        after = np.arange(len(self.q) - 1)[:, None] > self.exit[self.lost]
        later = np.prod(self.periods.passing[:, self.lost], axis=0, where=after)
        return np.asarray(self.remainder.passing * later)

    def slopes(self) -> list[Array]:
        """Return the outcome's derivatives (k, m) in log r, for censoring and then each cause."""
        # Reverse accumulation: `pull` is the outcome's whole derivative in q.
        last = (self.exit[self.lost], self.lost)
        pull = np.zeros(self.q.shape)
        pull[0] = 1
        pull[1:] = self._followed
        pull[:-1] -= self._followed
        pull[self.exit + 1, np.arange(len(self.exit))] = 0
        pull[last[0] + 1, self.lost] = self._followed[last] * self.remainder.passing
        for j in range(1, len(self.q) - 1):
            pull[j] += pull[j - 1] * self.periods.passing[j - 1]
        causes = self.periods.slopes(self.q[1:]) * pull[:-1]
        rest = self.remainder.slopes(self.q[last[0] + 1, self.lost])
        causes[:, last[0], self.lost] += rest * self._followed[last]
        return [self.censoring.slopes(self._terms), *causes]
