"""The bias that entropy balancing seems to leave in a policy's effect.

The outcome is regressed on what was balanced and on further terms f. The gap that the weights leave
in f, times its coefficients, estimates the bias.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks, quantiles, row_products, solve_gram, some_rows
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.formula.functions import natural_spline

# These three keep the check quick. Larger ones would find smaller biases, and in more terms.
_CHECKED_ROWS = 5000
_MOST_SQUARES = 30  # numeric confounders that get a square
_MOST_CROSSED = 8  # those that are multiplied in pairs
# Quantiles of the dose: five inner knots that are about evenly spaced, and one far in each tail.
_KNOTS = 0.01, 0.1, 0.275, 0.5, 0.725, 0.9, 0.99
_HEAP = 0.02  # of the rows at the least dose, for it to get a term; fewer would leave that noisy
_BEYOND_CHANCE = 3.0  # standard errors of the bias itself; strict, as the check is unasked


@dataclass(frozen=True)
class Omitted:
    """The check for one sample and its c columns of `outcomes` (n, c)."""

    sample: Sample
    outcomes: Array

    def __call__(
        self, shifted: Units, share: Array, change: Array, mean: float
    ) -> dict[str, float]:
        """Return the bias by its cause. `change` (n) is the policy's weights less the present's."""
        sample = self.sample
        gradient = np.array([1, -mean][: self.outcomes.shape[1]])
        # A policy leaves x as it is, so any change in a function of x alone is imbalance.
        biases = {"squares or products of the confounders": change @ self._curvature @ gradient}
        if sample.treatment.continuous(sample.a):
            gap = change @ self._observed_expansion
            natural = sample.units.a
            t = sample.target_weights
            changed = (natural != shifted.a).reshape(len(t), -1).any(axis=1) & (t > 0)
            expand = self._basis_expansion
            gap -= (t * share)[changed] @ (expand(shifted.a[changed]) - expand(natural[changed]))
            rows, maps, residuals = self._regression
            by_row = gap @ maps[-len(gap) :]
            checked = sample.take(rows)
            bias = by_row @ self.outcomes[rows] @ gradient
            noise = checked.sampling.summed((by_row * (residuals @ gradient))[:, None])
            if abs(bias) > _BEYOND_CHANCE * np.linalg.norm(noise):
                biases[f"a jump or bend in the effect of {sample.treatment.name}"] = bias
        return {cause: float(bias / sample.n) for cause, bias in biases.items()}

    @cached_property
    def _pairs(self) -> Array:
        """The positions (2, j) of the confounders to multiply."""
        x = self.sample.x[some_rows(self.sample.n, _CHECKED_ROWS)]
        numeric = [j for j in range(x.shape[1]) if not is_binary(x[:, j])][:_MOST_SQUARES]
        pairs = [(j, j) for j in numeric] + list(combinations(numeric[:_MOST_CROSSED], 2))
        return np.array(pairs, int).reshape(-1, 2).T

    def _products(self, x: Array) -> Array:
        x = x.T.clip(-4, 4)  # standard deviations, so that no outlier rules a product
        return np.asarray(x[self._pairs[0]] * x[self._pairs[1]]).T

    @cached_property
    def _knots(self) -> list[tuple[Array, float]]:
        """Each dose's knots, and the value at which rows are heaped, as those who had none are."""
        found = []
        for a in self.sample.treatment.continuous(self.sample.a):
            heaped = np.mean(a == a.min()) >= _HEAP
            knots = np.unique(quantiles(a[a > a.min()] if heaped else a, list(_KNOTS)))
            found.append((knots, a.min() + 1e-9 if heaped else -np.inf))
        return found

    def _basis_expansion(self, doses: Array) -> Array:
        """Return a spline in each dose, and an indicator of its heap: (m, terms) for m doses."""
        columns = []
        for a, (knots, heap) in zip(self.sample.treatment.continuous(doses), self._knots):
            columns += [natural_spline(knots, a) if len(knots) > 1 else a, a <= heap]
        return np.column_stack(columns)

    @cached_property
    def _observed_expansion(self) -> Array:
        return self._basis_expansion(self.sample.a)

    @cached_property
    def _regression(self) -> tuple[Array, Array, Array]:
        """The m rows used, the map (terms, m) from outcomes to f's coefficients, and residuals."""
        sample = self.sample
        rows = np.arange(sample.n)[some_rows(sample.n, _CHECKED_ROWS)]
        x = sample.x[rows]
        a = sample.treated[rows]
        balanced = [np.ones(len(x)), sample.curve[rows], x]
        terms = [self._products(x)]
        if sample.treatment.continuous(sample.a):
            balanced += [a, a**2, row_products(a, x[:, :_MOST_SQUARES])]
            terms.append(self._observed_expansion[rows])
        design = np.column_stack([*balanced, *terms])
        scaled = design.T * sample.s[rows]
        maps = solve_gram(scaled @ design, scaled)
        residuals = self.outcomes[rows] - design @ (maps @ self.outcomes[rows])
        return rows, maps[len(maps) - sum(term.shape[1] for term in terms) :], residuals

    @cached_property
    def _curvature(self) -> Array:
        """What squares and products of x add to the regression, at each row (n, c)."""
        rows, maps, _ = self._regression
        count = self._pairs.shape[1]
        slopes = maps[:count] @ self.outcomes[rows]
        return fill_blocks(
            np.empty(self.outcomes.shape),
            count,
            lambda at: self._products(self.sample.x[at]) @ slopes,
        )
