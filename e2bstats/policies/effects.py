"""A policy's mean outcome, and its difference from the mean as it is."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, solve_gram
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import E2BError
from e2bstats.estimands.delta import Quantities, over_copies
from e2bstats.estimands.doses import keyed
from e2bstats.fitting.fit import Fit
from e2bstats.outcome.dose_factors import Form
from e2bstats.outcome.working import WorkingModels
from e2bstats.overlap.moves import Moves
from e2bstats.policies.omitted import Omitted
from e2bstats.policies.weights import Balancer, ByEntropy, ByPrior, PolicyWeights
from e2bstats.variance.decomposition import Decomposition
from e2bstats.variance.influence import Influence, covariance, from_outside
from e2bstats.weighting.weights import effective_size


@dataclass(frozen=True)
class Effect:
    """One subgroup's result for one policy.

    `changed` and `unsupported` are shares of the target population, and `who` describes the latter.
    `omitted` holds the bias that terms which were not balanced seem to leave, by its cause.
    """

    mean: float
    estimate: float
    influence: Influence
    changed: float
    unsupported: float
    who: str
    ess: float
    extrapolated: bool
    omitted: dict[str, float]


@dataclass(frozen=True)
class _Mean:
    value: float
    weights: Array
    own: Array
    outside: Array | None
    balanced: PolicyWeights


@dataclass(frozen=True)
class Evaluator:
    """What all policies share in one subgroup. A count's mean is a ratio: over its size's."""

    fit: Fit
    sample: Sample
    basis: Basis

    @cached_property
    def _outcomes(self) -> Array:
        y = self.sample.y
        size = self.sample.size
        return y[:, None] if size is None else np.column_stack([y, size]) / size.mean()

    @cached_property
    def _decomposition(self) -> Decomposition:
        return Decomposition(WorkingModels(self.sample, self.fit.regression, seed=self.fit.seed))

    @cached_property
    def _balancer(self) -> Balancer:
        if self.fit.modelled:
            return ByPrior.of(self._decomposition.models, self._outcomes)
        smooth = self.fit.regression.smoother is not None
        return ByEntropy(self.sample, self.basis, self._outcomes, smooth)

    @cached_property
    def _as_it_is(self) -> _Mean:
        return self._mean([part for part, _ in self.sample.target_parts])

    @cached_property
    def _support(self) -> Moves:
        return Moves(self.sample)

    @cached_property
    def _omitted(self) -> Omitted:
        return Omitted(self.sample, self._outcomes)

    def _mean(self, moved: list[Sample]) -> _Mean:
        """Return Σ wᵢ yᵢ / n and its influence values.

        Row i's is (wᵢ − tᵢ) eᵢ + tᵢ (yᵢ + m(new) − m(old) − mean), over n: its noise, and its part
        in sampling the population. An outside row has only the second, with m(new) for its outcome.
        """
        sample = self.sample
        y = self._outcomes
        found = self._balancer(moved)
        t = sample.target_weights
        weights = t + found.change
        means = weights @ y / sample.n
        value = means[0]
        gradient = np.ones(1)
        if len(means) == 2:
            value = means[0] / means[1]
            gradient = np.array([1, -value]) / means[1]
        own = found.change[:, None] * found.residuals + t[:, None] * (
            y + found.predicted[0] - means
        )
        outside = None
        if len(moved) == 2:
            outside = from_outside(sample, (found.predicted[1] - means) @ gradient[:, None])
        return _Mean(value, weights, own @ gradient[:, None] / sample.n, outside, found)

    def _unadjusted(self, moved: list[Sample], values: Array) -> Array:
        """Return the effect (1) that a quadratic in the dose alone finds in `values` (n)."""
        sample = self.sample
        doses = self._decomposition.models.features.doses

        def quadratic(rows: Sample) -> Array:
            return doses(rows.a)[:, doses.form <= Form.SQUARE]

        design = quadratic(sample)
        weighted = design.T * sample.s
        slopes = solve_gram(weighted @ design, weighted @ values)
        pairs = zip(sample.target_parts, moved)
        change = sum(t @ (quadratic(after) - quadratic(part)) for (part, t), after in pairs)
        return np.atleast_1d(change @ slopes / sample.n)

    def __call__(self, moved: list[Sample]) -> Effect:
        """Evaluate the policy that leaves the target's rows as `moved`."""
        sample = self.sample
        old = self._as_it_is
        pairs = list(zip(sample.target_parts, moved))
        idle = all(np.array_equal(part.a[t > 0], after.a[t > 0]) for (part, t), after in pairs)
        new = old if idle else self._mean(moved)
        operator = (new.weights - old.weights)[:, None] / sample.n
        added = self.fit.kind.outcome_error(sample, operator)
        outside = None if new.outside is None or old.outside is None else new.outside - old.outside
        influence = Influence(new.own - old.own, None, outside)
        if self.fit.modelled:
            model_bias = (new.balanced.bias - old.balanced.bias)[:, None]
            unadjusted = partial(self._unadjusted, moved)
            influence = self._decomposition.influence(influence, model_bias, unadjusted)
        changed = sum(t @ _moves(part, after) for (part, t), after in pairs) / sample.n
        return Effect(
            new.value,
            new.value - old.value,
            influence.plus(added),
            changed,
            *self._support.judge(moved),
            effective_size(new.weights),
            new.balanced.extrapolated or old.balanced.extrapolated,
            self._omitted(moved, new.weights - old.weights, old.value)
            if changed and not self.fit.modelled
            else {},
        )


def _moves(before: Sample, after: Sample) -> Array:
    return np.asarray((before.dose != after.dose).reshape(before.n, -1).any(axis=1))


def evaluators(fit: Fit) -> list[list[Evaluator]]:
    """Return one for each subgroup of each copy, or refuse a fit that can have no policy."""
    fit.kind.check_means("A policy changes a mean, which a Cox fit lacks. Refit with horizon=.")
    if fit.treatment.periods:
        raise E2BError(
            "Policies over time are not supported: a new dose would change the later confounders, "
            "and so the later doses. Compare fixed histories with contrast()."
        )
    if fit.design.estimand == "ATO":
        raise E2BError(
            "The overlap population is defined by the doses as they are, so a policy has no "
            "meaning in it. Refit without estimand: a policy needs little overlap."
        )
    if fit.method.adjusts and not (fit.method.balances or fit.augmented):
        raise E2BError(
            "This fit's weights serve the response curve, and a policy needs weights that are "
            "balanced for it. Use eb or e2b, or add augment=True."
        )
    prepared = fit.kind.prepared  # a loaded result lacks its models of censoring
    return [
        [Evaluator(one, prepared(g.sample), g.weighting.basis) for g in one.groups]
        for one in fit.each
    ]


def _degrees_of_freedom(sample: Sample, influence: Influence) -> float:
    """Return the df of the effect's variance: the units less one, or fewer if a few dominate it.

    With skewed outcomes such as counts, a few rows hold most of the variance, and normal limits
    cover about 90%. This is Satterthwaite's approximation with the excess kurtosis counted twice,
    since a sample shows less of it than its population has.
    """
    squares = influence.draws(sample)[:, 0] ** 2
    df = sample.sampling.df
    concentration = squares @ squares / (squares.sum() ** 2 or np.inf)  # 3 / draws, if normal
    return 1 / max(concentration - 2 / (df + 1), 1 / df)


def policy_table(fit: Fit, name: Any, effects: list[list[Effect]], alpha: float) -> pd.DataFrame:
    """Return a row for each subgroup, from the `effects` in each copy."""
    copies = iter(effects)

    def estimate(one: Fit) -> Quantities:
        own = next(copies)
        parts = [(group.sample, effect.influence) for group, effect in zip(one.groups, own)]
        se = np.sqrt(covariance(parts).diagonal())
        df = np.array([_degrees_of_freedom(*part) for part in parts])
        values = np.array([effect.estimate for effect in own])
        return Quantities(values, se, np.diag(se), df)

    table = over_copies(fit, estimate).table(alpha)
    for column in ("mean", "changed", "unsupported", "ess"):
        table[column] = np.mean([[getattr(e, column) for e in own] for own in effects], axis=0)
    table.loc[(table["estimate"] == 0) & (table["se"] == 0), "pvalue"] = 1.0
    columns = [
        "mean",
        "estimate",
        "se",
        "lower",
        "upper",
        "pvalue",
        "changed",
        "unsupported",
        "ess",
    ]
    table = table[[*columns, "df", "fmi"] if fit.copies else columns]
    table.insert(0, "policy", [name] * len(table))
    return keyed(fit, table)
