"""Balance period by period, and trace an estimate's error back through the periods.

Weights are handed on along a chain. At each link, some units take over the weight of others, so
that the features F(dose, past) keep their totals τ:

1. Those at risk, at their own doses, take over from themselves at the strategy's doses.
2. Those whose outcome is known take over from all at risk.
3. Those who stay take over from all who survived.

The weights are s·g(Fᵀλ), for the sampling weights s and g(η) = η or exp(η), and λ solves

    F w + P (λ − λ′) = τ,

where P is a diagonal penalty and λ′ is the last link's. So what one link leaves unbalanced is added
to the next one's target. Small risk sets get even weights, and their imbalances do not pile up.
Backwards, each link is a ridge regression that shrinks towards the next. With linear weights, that
is the iterated regression of Bang and Robins (2005), and of Díaz and others (2021) for shifts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from e2bstats._util.arrays import Array, sum_blocks
from e2bstats._util.progress import tick
from e2bstats._util.threads import prefetched
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.errors import BalanceError

_MOST_STEPS = 200  # of Newton's method, which needs about five
_SOLVED = 1e-14  # the Newton decrement, for each unit of weight, at which weights are exact to 1e-7
_UNMOVED = 0.01  # of the weight; a link that moves less keeps the last Hessian, for speed
_MOST_LEVERAGE = 0.5  # so that the residual of a unit which alone decides a slope is only doubled
_ROWS_PER_FEATURE = 100  # from here on leverages are about 1%, and all get their mean, for speed


class PeriodFeatures(Protocol):
    """The features of one strategy. The first is a constant, and those with the dose come last."""

    @property
    def penalty(self) -> Array:
        """P (p), in rows' worth."""

    def __call__(self, t: int) -> tuple[Array, Array]:
        """Return F (p, m) in period t, and its last rows (d, m) at the strategy's doses."""


def weighted_gram(f: Array, weights: Array) -> Array:
    """Return F·weights·Fᵀ (p, p), for weights that are not negative."""

    def block(rows: slice) -> Array:
        scaled = f[:, rows] * np.sqrt(weights[rows])
        return np.asarray(scaled @ scaled.T)

    return np.asarray(sum_blocks(f.shape[1], len(f), block))


@dataclass(frozen=True)
class Link:
    """The `weights` (m) after a link, their `slope` in Fᵀλ, λ, and (F·slope·Fᵀ + P)⁻¹."""

    weights: Array
    slope: Array
    duals: Array
    inverse: Array

    def regress(self, f: Array, values: Array, prior: Array, influence: Array) -> Array:
        """Return the slopes (p, c) of `values` (c, m) on F, and overwrite those with their fit.

        `prior` (p, j) is P times the next link's slopes, for the first j of the values. Each unit's
        weighted leave-one-out residual is added to its `influence` (c, N).
        """
        p, m = f.shape
        totals = sum_blocks(m, p, lambda rows: f[:, rows] @ (values[:, rows] * self.slope[rows]).T)
        totals[:, : prior.shape[1]] += prior
        slopes = self.inverse @ totals

        def replace_block(rows: slice) -> int:
            leverage: Array | float = p / m
            if m < _ROWS_PER_FEATURE * p:
                leverage = self.slope[rows] * np.sum(
                    (self.inverse @ f[:, rows]) * f[:, rows], axis=0
                )
            fitted = slopes.T @ f[:, rows]
            factor = self.weights[rows] / (1 - np.minimum(leverage, _MOST_LEVERAGE))
            influence[: len(values), rows] += (values[:, rows] - fitted) * factor
            values[:, rows] = fitted
            return 0

        sum_blocks(m, p, replace_block)
        return np.asarray(slopes)


@dataclass(frozen=True)
class _Solver:
    """Finds the links of one period, whose features are `f` (p, m)."""

    f: Array
    s: Array
    penalty: Array

    def _inverse(self, gram: Array) -> Array:
        return np.asarray(cho_solve(cho_factor(gram + np.diag(self.penalty)), np.eye(len(gram))))

    @cached_property
    def _gram(self) -> Array:
        return weighted_gram(self.f, self.s)

    def linear(self, taking: Array, totals: Array, last: Link | None) -> Link:
        """Solve for the weights s·taking·Fᵀλ. `taking` (m) is 1, or less for a few."""
        less = np.flatnonzero(taking < 1)
        lacking = weighted_gram(self.f[:, less], (self.s * (1 - taking))[less]) if len(less) else 0
        inverse = self._inverse(self._gram - lacking)
        duals = inverse @ (totals + self.penalty * (last.duals if last else 0))
        return Link(self.s * taking * (duals @ self.f), self.s * taking, duals, inverse)

    def positive(self, taking: Array, totals: Array, last: Link | None) -> Link:
        """Solve for the weights s·taking·exp(Fᵀλ), by Newton's method on the entropy's dual.

        A Hessian, at first the last link's, is kept while each step cuts the decrement tenfold.
        """
        f = self.f
        base = self.s * taking
        before = last.duals if last else np.zeros(len(f))

        def dual(duals: Array) -> tuple[float, Array, Array]:
            """Return its value, its gradient (p) and the weights (m)."""
            weights = np.empty(len(base))

            def block(rows: slice) -> Array:
                weights[rows] = base[rows] * np.exp(np.minimum(duals @ f[:, rows], 300))
                return np.asarray(f[:, rows] @ weights[rows])

            sums = sum_blocks(len(base), len(f), block)
            pull = self.penalty * (duals - before)
            return (
                sums[0] - duals @ totals + pull @ (duals - before) / 2,
                sums + pull - totals,
                weights,
            )

        duals = before.copy()
        value, gradient, weights = dual(duals)
        # The last λ is usually near. But in a new period it may give a few units huge weights.
        if not 0.5 < weights.sum() / totals[0] < 2:
            duals = np.r_[np.log(totals[0] / base.sum()), np.zeros(len(f) - 1)]
            value, gradient, weights = dual(duals)
        inverse = last.inverse if last else self._inverse(weighted_gram(f, weights))
        decrement = np.inf
        for _ in range(_MOST_STEPS):
            if 10 * (gradient @ inverse @ gradient) > decrement:
                inverse = self._inverse(weighted_gram(f, weights))
            step = -inverse @ gradient
            decrement = -step @ gradient
            if decrement < _SOLVED * totals[0]:
                same_period = last is not None and np.any(taking < 1)
                moved = np.abs(weights - last.weights).sum() if last and same_period else np.inf
                if moved > _UNMOVED * totals[0]:
                    inverse = self._inverse(weighted_gram(f, weights))
                return Link(weights, weights, duals, inverse)
            for share in 0.5 ** np.arange(50):
                trial = dual(duals + share * step)
                if trial[0] <= value - share * decrement / 4 + 1e-12 * abs(totals[0]):
                    break
            duals = duals + share * step
            value, gradient, weights = trial
        raise BalanceError("The weights of a period did not converge. Look for extreme outliers.")


def _at_doses(fitted: Array, slopes: Array, f: Array, shifted: Array) -> Array:
    """Move a regression's `fitted` values (c, m) to where F's last rows are `shifted`, in place."""
    first = len(f) - len(shifted)

    def block(rows: slice) -> int:
        fitted[:, rows] += slopes[first:].T @ (shifted[:, rows] - f[first:, rows])
        return 0

    sum_blocks(f.shape[1], len(f), block)
    return fitted


@dataclass(frozen=True)
class PeriodLinks:
    """A period's three links. The last two are None if nobody needs them, or nobody can take over.

    `incoming` (m) weighs those at risk as the strategy would have left them, before their dose.
    """

    incoming: Array
    dosed: Link
    known: Link | None
    stayed: Link | None

    @property
    def weights(self) -> Array:
        """Those (m) of the period's outcomes."""
        return (self.known or self.dosed).weights


@dataclass(frozen=True)
class Chain:
    """The weights of the risk `sets` that balance some `features`."""

    sets: RiskSets
    features: PeriodFeatures
    periods: tuple[PeriodLinks, ...]

    @classmethod
    def of(cls, sets: RiskSets, features: PeriodFeatures, positive: bool) -> "Chain":
        """Solve each period's links in turn, for weights that are `positive`, or else linear."""
        periods = []
        incoming = sets.s
        last = None
        for t, (f, shifted) in enumerate(prefetched(features, sets.periods)):
            tick()
            m, staying = sets.at_risk[t : t + 2]
            solver = _Solver(f, sets.s[:m], features.penalty)
            link = solver.positive if positive else solver.linear
            totals = np.r_[f[: len(f) - len(shifted)] @ incoming, shifted @ incoming]
            last = dosed = link(np.ones(m), totals, last)
            known = None
            if sets.known[t, :m].any() and np.any(sets.known[t, :m] < 1):
                known = link(sets.known[t, :m], f @ dosed.weights, dosed)
            surviving = np.ones(m, bool)
            if sets.ended is not None:  # only those whose fate is known can be counted as survivors
                last = known or dosed
                surviving = ~sets.ended[t, :m] & (sets.known[t, :m] > 0)
            stayed = None
            if staying and surviving[staying:].any():
                last = stayed = link(
                    1.0 * (np.arange(m) < staying), f @ (last.weights * surviving), last
                )
            periods.append(PeriodLinks(incoming, dosed, known, stayed))
            incoming = last.weights[:staying]
        return cls(sets, features, tuple(periods))

    def influence(self, values: Callable[[int], Array], last: int) -> Array:
        """Return each unit's influence (c, N) on c sums Σₜ Σᵢ wᵢₜ vᵢₜ, up to period `last`.

        `values` gives each period's v (j, m) for the first j sums, and earlier periods have no
        fewer. Each is overwritten. The influence values add up to about those sums, uncentred.
        """
        sets = self.sets
        penalty = self.features.penalty[:, None]
        influence = np.zeros((len(values(0)), len(sets.s)))
        future = np.zeros((0, 0))  # what each unit of the next period will add, under the strategy
        slopes = np.zeros((len(penalty), 0))
        backwards = range(last, -1, -1)
        for t, (f, shifted) in zip(backwards, prefetched(self.features, backwards)):
            tick()
            m = sets.at_risk[t]
            links = self.periods[t]
            now = values(t)
            later = np.zeros((len(future), m))
            later[:, : future.shape[1]] = future
            if links.stayed and len(later):
                slopes = links.stayed.regress(f, later, penalty * slopes, influence)
            if sets.ended is None and links.known:  # a measurement's own link lies off the chain
                aside = links.known.regress(f, now, slopes[:, :0], influence)
                aside[:, : len(later)] += slopes
                slopes = aside
            if sets.ended is not None:
                later[:, sets.ended[t, :m]] = 0
            now[: len(later)] += later
            if sets.ended is not None and links.known:
                slopes = links.known.regress(f, now, penalty * slopes, influence)
            slopes = links.dosed.regress(f, now, penalty * slopes, influence)
            future = _at_doses(now, slopes, f, shifted)
        return np.asarray(influence + future * sets.s)
