"""A flexible model of one kind of exit: an event of some cause, or censoring.

Time is measured by the baseline cumulative hazard, which is this exit's marginal one, and cut into
K periods. On that scale row i's hazard in period k is constant,

    rᵢₖ = exp(αₖ + fᵢᵀβ + bₖ zᵢᵀγ),

so the baseline needs no model, and the likelihood is Poisson's. z are the linear columns, f adds
their basis expansion and their products with the dose, and b (K) runs from −1 to 1, so that hazards
need not be proportional. Each block of coefficients has a normal prior. Those of the nonlinear
terms, the products and γ are as wide as the data suggests.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from e2bstats._util.arrays import (
    PILOT_ROWS,
    Array,
    Rows,
    fill_blocks,
    quantiles,
    root_of_inverse,
    row_blocks,
    some_rows,
    sum_blocks,
)
from e2bstats.design.confounders.columns import is_binary
from e2bstats.errors import DataError

_PERIOD, _LINEAR, _NONLINEAR, _CROSSED, _DRIFTING = range(5)  # the prior's blocks
# Prior variances of log hazard ratios per standard deviation. The last three are only a start,
# which then counts as one coefficient's worth of evidence. The values are a judgement: wider ones
# bias less, and are noisier where exits are few.
_VARIANCES = np.array([2.0, 0.5, 0.05, 0.05, 0.05]) ** 2
_MOST_CROSSED = 60  # columns; beyond that the cost of doubling them is out of proportion
_LARGEST_LOG = 30.0  # bounds a log hazard ratio, so that a wild trial step cannot overflow
_MOST_STEPS = 100  # only ends a fit that would not converge, which is then refused
_CONVERGED = 2e-3  # Newton decrement per coefficient: a last step of a twentieth of their errors


@dataclass(frozen=True)
class BaselineHazard:
    """A baseline cumulative hazard at the J distinct times, and at the exits of m rows.

    It `jumps` (J) at each time. `ends` (K) counts the times up to each period's end. `at_exit` (m)
    is its value at the row's exit, and `exits` (m) marks the exits of this kind.
    """

    jumps: Array
    ends: Array
    at_exit: Array
    exits: Array

    @cached_property
    def sums(self) -> Array:
        """Its value (J + 1) after no time, and then after each."""
        return np.r_[0, np.cumsum(self.jumps)]

    @cached_property
    def starts(self) -> Array:
        """Its value (K) at each period's start."""
        return self.sums[np.r_[0, self.ends[:-1]]]

    def widths(self, count: int) -> Array:
        """Return how far it runs in each period (K), over the first `count` times."""
        return np.maximum(self.sums[np.minimum(self.ends, count)] - self.starts, 0)

    def exposure(self, rows: Rows) -> Array:
        """Return the rows' time at risk (K, rows) in each period."""
        passed = self.at_exit[rows] - self.starts[:, None]
        return passed.clip(0, self.widths(len(self.jumps))[:, None], out=passed)


@dataclass(frozen=True)
class Covariates:
    """f (p, m), whose first `drifting` rows are z, and the prior's `block` (p) of each."""

    f: Array
    block: Array
    drifting: int

    @classmethod
    def of(
        cls, x: Array, s: Array, doses: Sequence[Array] = (), curve: Array | None = None
    ) -> "Covariates":
        """Expand the confounders x (m, k), with any `doses` (m) and their `curve` (m, q)."""
        z = x.T if curve is None else np.vstack([curve.T, x.T])
        z = z - (z @ s / s.sum())[:, None]
        # Orthonormal columns, so that the prior owes nothing to how they were coded.
        z = root_of_inverse((z * s) @ z.T / s.sum(), 1e-9).T @ z
        few = len(z) <= _MOST_CROSSED
        numeric = [c for c in (*doses, *x.T) if not is_binary(c)]
        crossing = doses if len(z) * len(doses) <= _MOST_CROSSED else ()
        counts = [len(z), 3 * len(numeric), len(z) * len(crossing)]
        f = np.empty((sum(counts), len(s)))
        linear, nonlinear, crossed = np.split(f, np.cumsum(counts)[:2])
        linear[:] = z
        for j, column in enumerate(numeric):
            nonlinear[3 * j : 3 * j + 3] = _basis_expansion(column)
        for dose, out in zip(crossing, crossed.reshape(len(crossing), len(z), len(s))):
            np.multiply(z, (dose - dose.mean()) / dose.std(), out=out)
        return cls(f, np.repeat([_LINEAR, _NONLINEAR, _CROSSED], counts), len(z) if few else 0)


def _basis_expansion(column: Array) -> list[Array]:
    """Return Legendre's first three polynomials (m) of the rank, which bounds any outlier."""
    shares = np.linspace(1 / 32, 31 / 32, 11)  # exact, so that a change of sign mirrors the knots
    knots, tie = np.unique(quantiles(np.sort(column), shares), return_inverse=True)
    u = np.interp(column, knots, np.bincount(tie, 2 * shares - 1) / np.bincount(tie))
    square = u * u
    return [3**0.5 * u, 5**0.5 * (1.5 * square - 0.5), 7**0.5 * u * (2.5 * square - 1.5)]


@dataclass(frozen=True)
class PiecewiseModel:
    """The model of the exits on a `baseline`. Rows have an exit `period` (m) and a weight `s` (m).

    `coef` (P) stacks α, β and γ. `inverse` (P, P) is that of the penalized information, and
    `precision` (P) the prior's.
    """

    baseline: BaselineHazard
    period: Array
    columns: Covariates
    s: Array
    coef: Array
    precision: Array
    inverse: Array

    @classmethod
    def fit(
        cls, baseline: BaselineHazard, period: Array, columns: Covariates, s: Array
    ) -> "PiecewiseModel":
        """Find the posterior mode by Newton's method, from that of some of the rows."""
        unset = np.empty(0)
        model = cls(baseline, period, columns, s, coef=unset, precision=unset, inverse=unset)
        model = replace(model, coef=np.zeros(len(model._block)))
        model = replace(model, precision=1 / _VARIANCES[model._block])
        if len(s) > 2 * PILOT_ROWS:
            rows = some_rows(len(s), PILOT_ROWS)
            pilot_baseline = replace(
                baseline, at_exit=baseline.at_exit[rows], exits=baseline.exits[rows]
            )
            pilot_columns = replace(columns, f=columns.f[:, rows])
            pilot = cls.fit(pilot_baseline, period[rows], pilot_columns, s[rows])
            model = replace(model, coef=pilot.coef, precision=pilot.precision)
        sums = model._sums()
        for _ in range(_MOST_STEPS):
            likelihood = sums[0, 0]
            score = sums[0, 1:]
            information = sums[1:, 1:]
            new = model._stepped(score, information)
            step = new.coef - model.coef
            if step @ information @ step + new.precision @ step**2 < _CONVERGED * len(step):
                return new
            least = likelihood - new.precision @ model.coef**2 / 2 - 1e-10 * abs(likelihood)
            for share in 0.5 ** np.arange(40):
                trial = replace(new, coef=model.coef + share * step)
                sums = trial._sums()
                if sums[0, 0] - new.precision @ trial.coef**2 / 2 >= least:
                    break
            model = trial
        raise DataError("Follow-up could not be modelled. Look for outliers in confounders.")

    def _stepped(self, score: Array, information: Array) -> "PiecewiseModel":
        """Take Newton's step, with the variances that MacKay's (1992) update settles on."""
        block = self._block
        precision = self.precision
        right = score + information @ self.coef
        identity = np.eye(len(score))
        # Three updates, then a last solve. Each Newton step resumes them, so a few are enough.
        for turn in range(4):
            inverse = cho_solve(cho_factor(information + np.diag(precision)), identity)
            coef = inverse @ right
            if turn < 3:
                df = np.bincount(block, 1 - precision * inverse.diagonal(), 5)
                learned = (np.bincount(block, coef**2, 5) + _VARIANCES) / (df + 1)
                precision = 1 / np.where(np.arange(5) < _NONLINEAR, _VARIANCES, learned)[block]
        return replace(self, coef=coef, precision=precision, inverse=inverse)

    @cached_property
    def _block(self) -> Array:
        periods = len(self.baseline.ends)
        drifting = self.columns.drifting
        return np.r_[np.full(periods, _PERIOD), self.columns.block, np.full(drifting, _DRIFTING)]

    @cached_property
    def _b(self) -> Array:
        """Each period's middle, on the scale of the exits of this kind that fall before it."""
        counts = np.bincount(self.period, self.baseline.exits, len(self.baseline.ends))
        return np.asarray((2 * np.cumsum(counts) - counts) / max(counts.sum(), 1) - 1)

    def _predictors(self, coef: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Return α, fᵀβ and zᵀγ for coefficients (P, ...)."""
        f = self.columns.f[:, rows]
        periods = len(self.baseline.ends)
        alpha, beta, gamma = np.split(coef, [periods, periods + len(f)])
        return alpha, f.T @ beta, f[: len(gamma)].T @ gamma

    def _log_rates(self, rows: Rows) -> Array:
        alpha, level, drift = self._predictors(self.coef, rows)
        ones = np.ones(len(level))
        eta = np.column_stack([alpha, self._b**0, self._b]) @ np.array([ones, level, drift])
        return eta.clip(-_LARGEST_LOG, _LARGEST_LOG, out=eta)

    @cached_property
    def rates(self) -> Array:
        """r (K, m)."""
        out = np.empty((len(self.baseline.ends), len(self.s)))
        return fill_blocks(out.T, len(self.coef), lambda rows: np.exp(self._log_rates(rows)).T).T

    def _counts(self, rows: slice) -> Array:
        periods = np.arange(len(self.baseline.ends))[:, None]
        return (self.period[rows] == periods) * (self.s[rows] * self.baseline.exits[rows])

    def _sums(self) -> Array:
        """Return the log likelihood, bordered by its score (P) and its information (P, P)."""
        b = self._b
        drifting = self.columns.drifting
        edges = np.cumsum([1, len(b), len(self.columns.f), drifting])
        alpha, beta, gamma = map(slice, edges, edges[1:])

        def block(rows: slice) -> Array:
            eta = self._log_rates(rows)
            f = self.columns.f[:, rows]
            counts = self._counts(rows)
            mean = self.baseline.exposure(rows)  # (K, rows)
            mean *= np.exp(eta)
            mean *= self.s[rows]
            z = f[:drifting]
            total, first, second = np.array([b**0, b, b**2]) @ mean
            root = f * np.sqrt(total)
            by_period = mean @ f.T
            mixed = (z * first) @ f.T
            drift = b[:, None] * by_period[:, :drifting]
            out = np.zeros((len(self.coef) + 1,) * 2)  # its upper triangle
            out[0, 0] = np.vdot(counts, eta) - total.sum()
            out[0, 1:] = self.gradient(counts - mean, np.ones((len(total), 1)), rows)[:, 0]
            out[alpha, 1:] = np.hstack([np.diag(mean.sum(axis=1)), by_period, drift])
            out[beta, beta] = root @ root.T
            out[beta, gamma] = mixed.T
            out[gamma, gamma] = (z * second) @ z.T
            return out

        upper = sum_blocks(len(self.s), len(self.columns.f), block)
        return np.asarray(np.triu(upper) + np.triu(upper, 1).T)

    def gradient(self, slopes: Array, operator: Array, rows: slice) -> Array:
        """Return ∂θ/∂coef (P, q), from ∂yᵢ/∂log rᵢₖ (k, rows) and ∂θ/∂yᵢ (rows, q).

        The `slopes` may end before the last period.
        """
        f = self.columns.f[:, rows]
        k = len(slopes)
        level = slopes.sum(axis=0)[:, None]
        drift = (self._b[:k] @ slopes)[:, None]
        later = np.zeros((len(self._b) - k, operator.shape[1]))
        in_beta = f @ (level * operator)
        in_gamma = f[: self.columns.drifting] @ (drift * operator)
        return np.vstack([slopes @ operator, later, in_beta, in_gamma])

    def influence(self, gradient: Array) -> Array:
        """Return each row's influence (m, q) on θ through the coefficients."""
        direction = self.inverse @ gradient
        out = np.empty((len(self.s), gradient.shape[1]))
        for rows in row_blocks(len(out), len(self.columns.f)):
            mean = self.rates[:, rows] * self.baseline.exposure(rows) * self.s[rows]
            residuals = self._counts(rows) - mean
            alpha, level, drift = self._predictors(direction, rows)
            out[rows] = residuals.T @ alpha + residuals.sum(axis=0)[:, None] * level
            out[rows] += (self._b @ residuals)[:, None] * drift
        return out

    def shrinkage(self, gradient: Array) -> Array:
        """Return a root (P, q) of the covariance of the bias that the learned priors cause."""
        root = np.sqrt(self.precision) * (self._block >= _NONLINEAR)
        return root[:, None] * (self.inverse @ gradient)
