"""Weights under which the observed rows look like the target's rows at their new doses.

With the target's weights t, the policy d has the mean Σ tᵢ m(d(aᵢ), xᵢ) / n (Díaz and van der Laan
2012). Weights w (n) that give some functions f the sum Σ wᵢ f(aᵢ, xᵢ) = Σ tᵢ f(d(aᵢ), xᵢ) estimate
it by Σ wᵢ yᵢ / n, without bias if m is made of those functions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from e2bstats._util.arrays import (
    Array,
    fill_blocks,
    quantiles,
    root_of_inverse,
    row_products,
    sum_blocks,
)
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.errors import BalanceError
from e2bstats.formula.functions import natural_spline
from e2bstats.outcome.features import BLOCKS, Features
from e2bstats.outcome.flexible import FlexibleFit
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.leverage import leave_out
from e2bstats.variance.influence import for_absorbed
from e2bstats.weighting.dual import solve_towards

# The prior's standard deviations are doubled. Its variances are set for predicting outcomes, which
# shrinks a weak effect of the dose; for an average, that bias costs more than the noise it saves.
_WIDENING = 4.0
_UNPENALIZED = 1e4  # a prior variance, in units of the noise's, that leaves no imbalance to see
_EXACT = ("linear", "outliers", "dose", "raw dose", "dose × linear")  # the blocks that span G
# Chance decides whether the estimated variances of the dose's nonlinear terms fall to 0, and the
# errors take them as known. That left some four times too small, so each term gets its
# coefficient's sampling variance too.
_NONLINEAR_IN_DOSE = ("dose powers", "dose steps")


@dataclass(frozen=True)
class PolicyWeights:
    """The weights for one set of doses, and what their errors need, for c columns of outcomes.

    Attributes
    ----------
    change : (n) w − t.
    residuals : (n, c) left-out residuals from the regression on the balanced functions.
    predicted : (N, c) that regression's change for an analysed unit, and its value at the new dose
        for a target-only one.
    bias : the imbalance in each function, times the prior SD of its coefficient.
    extrapolated : whether no positive weights could be found.
    """

    change: Array
    residuals: Array
    predicted: Array
    bias: Array
    extrapolated: bool = False


class Balancer(Protocol):
    """A way to weight one sample for any policy."""

    def __call__(self, shifted: Units, share: Array) -> PolicyWeights:
        """Balance for the target's units at these doses, to which a `share` (N) of each moves."""


@dataclass(frozen=True)
class ByEntropy:
    """Entropy balancing on the fit's own G, which is `like` this, and on more terms in the dose.

    Those are the curve's columns, the doses' squares and products and, if the curve is `smooth`, a
    spline.
    """

    sample: Sample
    like: Basis
    outcomes: Array
    smooth: bool

    def _basis(self, rows: Units) -> Basis:
        marginal = terms = rows.treated
        if not rows.treatment.discrete:
            if self.like.left.shape[1] > rows.treatment.sides:  # balance_curve
                terms = np.column_stack(
                    [marginal, rows.curve[:, np.ptp(self.sample.curve, axis=0) > 1e-9]]
                )
            names = rows.scaling.names
            doses = {v.label: a for v, a in rows.treatment.split(rows.a)}
            powers = [
                (rows.x[:, names.index(name)] if name in names else doses[name]) ** power
                for name, power in self.like.powers
            ]
            pairs = combinations_with_replacement(rows.treatment.continuous(rows.a), 2)
            marginal = np.column_stack([marginal, rows.curve, *(a * b for a, b in pairs), *powers])
            if self.smooth and len(self._knots) > 2:
                marginal = np.column_stack([marginal, natural_spline(self._knots, rows.a)])
        elif rows.modifiers is not None:
            marginal = row_products(rows.treatment.every_column(rows.a), rows.modifier_columns)
        left = rows.treatment.crossed(rows.a, terms, [])[0]
        width = left.shape[1] * rows.x.shape[1] + marginal.shape[1]
        return Basis(rows.x, left, marginal, ("",) * width, np.zeros(width, bool))

    @cached_property
    def _knots(self) -> Array:
        # Harrell's places for five knots.
        return np.unique(quantiles(self.sample.a, [0.05, 0.275, 0.5, 0.725, 0.95]))

    @cached_property
    def _observed(self) -> Basis:
        return self._basis(self.sample.analysed)

    def __call__(self, shifted: Units, share: Array) -> PolicyWeights:
        sample = self.sample
        basis = self._observed
        masses = sample.target_weights.copy()  # of the units that others must stand for
        base = sample.s
        treatment = sample.treatment
        cells = treatment.cells(sample.a)
        new_cells = treatment.cells(shifted.a)
        if not treatment.continuous(sample.a):  # a unit that keeps its level stands for itself
            masses[: sample.n] *= new_cells[: sample.n] != cells
        total = masses.sum()
        if not total or np.array_equal(shifted.a, sample.a):
            unchanged = np.zeros((len(shifted), self.outcomes.shape[1]))
            return PolicyWeights(np.zeros(sample.n), self.outcomes, unchanged, np.zeros(1))
        if np.isin(wanted := new_cells[masses > 0], cells).all():
            base = base * np.isin(cells, wanted)
        shifted_basis = self._basis(shifted)
        natural_basis = shifted_basis if np.all(share == 1) else self._basis(sample.units)
        centre = (
            shifted_basis.total(masses * share) + natural_basis.total(masses * (1 - share))
        ) / total
        used = np.flatnonzero(base)
        shares = np.zeros(sample.n)
        solution = solve_towards(basis.take(used), np.log(base[used]), centre)
        shares[used] = solution.weights
        # Without positive weights, those of least squares on G extrapolate to the new doses.
        fitted = shares if solution.converged else base / base.sum()
        mean = basis.total(fitted)
        root = root_of_inverse(basis.gram(fitted) - np.outer(mean, mean), 1e-10)
        if not solution.converged:
            step = root @ ((centre - mean) @ root)
            shares = fitted * (1 + basis.times(step) - mean @ step)
            # A gap beyond rounding lies in a direction in which no observed row varies.
            if np.abs(basis.total(shares) - centre).max() > 1e-6 * (1 + np.abs(centre).max()):
                raise BalanceError(_nothing_like(sample, basis, basis.total(shares) - centre))
        level = fitted @ self.outcomes
        cross = np.array([basis.total(fitted * y) for y in (self.outcomes - level).T])
        slopes = cross @ root @ root.T  # (c, p)
        at_natural, staying, moving = (
            np.array([g.times(b) - mean @ b for b in slopes]).T + level
            for g in (basis, natural_basis, shifted_basis)
        )
        predicted = staying + share[:, None] * (moving - staying)
        predicted[: sample.n] -= at_natural
        scale = np.sqrt(np.maximum(fitted, 1e-200))
        whitened = basis.projector(mean, block_diag(1, root), scale)
        scaled = (self.outcomes - at_natural) * scale[:, None]
        residuals = (
            leave_out(whitened, basis.width, scaled, sample.sampling.codes)[0] / scale[:, None]
        )
        change = total * shares - masses[: sample.n]
        return PolicyWeights(change, residuals, predicted, np.zeros(1), not solution.converged)


def _nothing_like(sample: Sample, basis: Basis, gaps: Array) -> str:
    crossed = np.abs(basis.split(gaps)[1]).max(axis=0)
    return (
        "The policy gives some units a dose that nobody like them received, in terms of "
        f"{sample.scaling.names[crossed.argmax()]}. Leave those units as they are, or use e2b, "
        "whose outcome model can extrapolate."
    )


@dataclass(frozen=True)
class ByPrior:
    """The linear weights of least expected squared error under E2B's prior, that balance G.

    They are those of a ridge regression on the prior's functions F (n, P): for the rows'
    precisions W, the penalty Λ and the gap z (P) between the sums that are wanted and those under
    t, w − t = W F (FᵀWF + Λ)⁻¹ z. `fits` holds that regression for each outcome column.
    """

    sample: Sample
    fits: list[FlexibleFit]
    residuals: Array
    prior_sd: Array

    @classmethod
    def of(cls, models: WorkingModels, outcomes: Array) -> "ByPrior":
        """Widen the prior of the outcome model."""
        sample = models.sample
        model = models.flexible
        variances = models.prior_variances
        ridge = model.ridge
        block = np.array(BLOCKS)[model.features.block]
        exact = np.isin(block, _EXACT) * _UNPENALIZED * ridge.noise
        sampling = (
            np.isin(block, _NONLINEAR_IN_DOSE) * ridge.variances * ridge.penalty / ridge.weight
        )
        widening = np.full(len(variances), _WIDENING)
        # Scores that only repeat the features add their noise, which the weights would chase.
        widening[len(models.features.u) :] **= models.scores.takeover_weight
        wide = exact + widening * (variances + sampling)
        like = replace(model, ridge=replace(ridge, variances=wide))
        samples = [replace(sample, y=y, size=None) for y in outcomes.T]
        fits = [like.refit(outcome_sample) for outcome_sample in samples]
        residuals = np.array([fit.left_out(fitted_to) for fit, fitted_to in zip(fits, samples)]).T
        residuals *= for_absorbed(sample)
        return cls(sample, fits, residuals, model.y_scale * np.sqrt(variances))

    def __call__(self, shifted: Units, share: Array) -> PolicyWeights:
        sample = self.sample
        model = self.fits[0]
        features = model.features
        ridge = model.ridge
        observed = features.doses(sample.a)
        doses = features.doses(shifted.a)  # (N, U), less the observed ones where there are any
        if np.any(share != 1):
            doses += (1 - share[:, None]) * (features.doses(sample.units.a) - doses)
        doses[: sample.n] -= observed
        predicted = np.array([fit.predicted(doses) for fit in self.fits]).T
        sums = np.zeros(features.shape)
        if (scaled := doses * sample.target_weights[:, None]).any():
            sums = _totals(features, sample.population, scaled)
        if not sums.any():
            return PolicyWeights(np.zeros(sample.n), self.residuals, predicted, 0 * self.prior_sd)
        mass = sums[0, 0]  # of the target-only units
        solved = ridge.root @ ((sums[features.v, features.u] - mass * ridge.mean) @ ridge.root)
        table = np.zeros(features.shape)
        table[features.v, features.u] = solved
        table[0, 0] = mass / ridge.weight - ridge.mean @ solved

        def block(rows: slice) -> Array:
            return np.sum((features.of_confounders(sample, rows) @ table) * observed[rows], axis=1)

        values = fill_blocks(np.empty(sample.n), len(table), block)
        precision = model.covariance(sample).precision
        change = precision * values
        if sample.absorbs:  # the features lack the fixed effects, and so must the outcome
            within = sample.demeaned(values) + table[0, 0]
            change = sample.units.projection.transposed(precision * within)
        imbalance = solved * ridge.penalty / sample.n
        return PolicyWeights(change, self.residuals, predicted, imbalance * self.prior_sd)


def _totals(features: Features, rows: Sample, factors: Array) -> Array:
    """Sum each confounder factor times each of the dose `factors` (m, d) over the `rows`."""
    return np.asarray(
        sum_blocks(
            rows.n, features.shape[0], lambda at: features.of_confounders(rows, at).T @ factors[at]
        )
    )
