"""A policy's mean outcome, and its difference from the mean as it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, padded, solve_gram
from e2bstats._util.numbers import written
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.errors import E2BError
from e2bstats.estimands.delta import Quantities, over_copies
from e2bstats.estimands.doses import keyed
from e2bstats.estimands.effects import from_scale, on_scale
from e2bstats.fitting.fit import Fit
from e2bstats.outcome.dose_factors import Form
from e2bstats.outcome.working import WorkingModels
from e2bstats.overlap.shifted import ShiftSupport
from e2bstats.overlap.within import unsupported_change
from e2bstats.policies.omitted import Omitted
from e2bstats.policies.weights import Balancer, ByEntropy, ByPrior, PolicyWeights
from e2bstats.regression.kinds import Risk
from e2bstats.regression.weighted import Regression
from e2bstats.variance.decomposition import Decomposition
from e2bstats.variance.influence import Influence, covariance, influence_weights
from e2bstats.variance.stages import complete, estimated_stages
from e2bstats.weighting.weights import effective_size


@dataclass(frozen=True)
class Effect:
    """One subgroup's result for one policy.

    `estimate` compares its `mean` with the `reference` mean, as a difference or a log ratio.
    `changed` and `unsupported` are shares of the target population, and `who` describes the latter.
    `omitted` holds the bias that terms which were not balanced seem to leave, by its cause.
    """

    mean: float
    reference: float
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
    influence: Array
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

    @property
    def _everyone(self) -> Array:
        return np.ones(len(self.sample.units))

    @cached_property
    def _as_it_is(self) -> _Mean:
        return self._mean(self.sample.units, self._everyone)

    @cached_property
    def _support(self) -> ShiftSupport:
        return ShiftSupport(self.sample)

    @cached_property
    def _omitted(self) -> Omitted:
        return Omitted(self.sample, self._outcomes)

    def _mean(self, shifted: Units, share: Array) -> _Mean:
        """Return Σ wᵢ yᵢ / n and its influence values (N, 1).

        Unit i's is (wᵢ − tᵢ) eᵢ + tᵢ (yᵢ + m(new) − m(old) − mean), over n: its noise, and its part
        in sampling the population. A target-only unit has just tᵢ (m(new) − mean).
        """
        sample = self.sample
        count = len(sample.units)
        y = self._outcomes
        balanced = self._balancer(shifted, share)
        weights = sample.target_weights[: sample.n] + balanced.change
        means = weights @ y / sample.n
        value = means[0]
        gradient = np.ones(1)
        if len(means) == 2:
            value = means[0] / means[1]
            gradient = np.array([1, -value]) / means[1]
        from_noise = padded(balanced.change[:, None] * balanced.residuals, count)
        deviations = padded(y, count) + balanced.predicted - means
        influence = from_noise + influence_weights(sample)[:, None] * deviations
        return _Mean(value, weights, influence @ gradient[:, None] / sample.n, balanced)

    def _unadjusted(
        self, shifted: Units, share: Array, reference: Units, factors: Array, values: Array
    ) -> Array:
        """Return the effect (1) that a quadratic in the dose alone finds in `values` (n).

        `factors` (2) multiply the two policies' means.
        """
        sample = self.sample
        doses = self._decomposition.models.features.doses

        def quadratic(a: Array) -> Array:
            return doses(a)[:, doses.form <= Form.SQUARE]

        design = sample.demeaned(quadratic(sample.a))
        weighted = design.T * sample.s
        slopes = solve_gram(weighted @ design, weighted @ values)
        natural = quadratic(sample.units.a)
        changes = [
            sample.target_mean((quadratic(u.a) - natural) * moving[:, None])
            for u, moving in ((shifted, share), (reference, self._everyone))
        ]
        return np.atleast_1d(factors @ changes @ slopes)

    def _under(self, shifted: Units, share: Array) -> _Mean:
        in_target = self.sample.target_weights > 0
        idle = np.array_equal(self.sample.units.a[in_target], shifted.a[in_target])
        return self._as_it_is if idle else self._mean(shifted, share)

    def __call__(self, shifted: Units) -> Effect:
        """Compare the units as `shifted` with them as they are, and judge their overlap."""
        effect = self.estimate(shifted, self._everyone, None, "difference")
        if self.sample.absorbs:
            return replace(effect, unsupported=unsupported_change(self.sample, shifted))
        unsupported, who = self._support.judge(shifted)
        return replace(effect, unsupported=unsupported, who=who)

    def against(
        self, effect: Effect, shifted: Units, reference: Units | None, scale: str
    ) -> Effect:
        """Restate that `effect` against a `reference` policy or on a `scale`. Its overlap stays."""
        restated = self.estimate(shifted, self._everyone, reference, scale)
        return replace(restated, unsupported=effect.unsupported, who=effect.who)

    def estimate(self, shifted: Units, share: Array, reference: Units | None, scale: str) -> Effect:
        """Compare without judging the overlap. Only a `share` (N) of each unit is shifted."""
        sample = self.sample
        reference = sample.units if reference is None else reference
        policy = self._under(shifted, share)
        base = self._under(reference, self._everyone)
        estimate, factors = compared(scale, policy.value, base.value)
        change = factors[0] * policy.weights + factors[1] * base.weights
        influence = Influence(
            factors[0] * policy.influence + factors[1] * base.influence,
            by_outcome=change[:, None] / sample.n,
        )
        if self.fit.modelled:
            model_bias = factors[0] * policy.balanced.bias + factors[1] * base.balanced.bias
            unadjusted = partial(self._unadjusted, shifted, share, reference, factors)
            influence = self._decomposition.influence(influence, model_bias[:, None], unadjusted)
        differs = (sample.units.dose != shifted.dose).reshape(len(shifted), -1).any(axis=1)
        changed = float(sample.target_mean(differs))
        omitted = {}
        if changed and not self.fit.modelled:
            natural = self._as_it_is
            omitted = self._omitted(shifted, share, policy.weights - natural.weights, natural.value)
        return Effect(
            mean=policy.value,
            reference=base.value,
            estimate=estimate,
            influence=complete(influence, estimated_stages(sample, self.fit.kind)),
            changed=changed,
            unsupported=0.0,
            who="",
            ess=effective_size(policy.weights),
            extrapolated=policy.balanced.extrapolated or base.balanced.extrapolated,
            omitted=omitted,
        )


def compared(scale: str, mean: float, reference: float) -> tuple[float, Array]:
    """Return the difference or the log ratio of two means, and its derivatives (2) in them."""
    if scale != "difference" and min(mean, reference) <= 0:
        raise E2BError(
            f"A policy's mean is {written(min(mean, reference), 3)}, so it has no {scale}. Use "
            "scale='difference'."
        )
    values, stretch = on_scale(scale, np.array([mean, reference]))
    return float(values[0] - values[1]), stretch * [1, -1]


def at_horizon(fit: Fit, time: float) -> Fit:
    """Return a survival fit as one of the risk by a `time`. Only its policies may be asked for."""
    kind = fit.kind
    if isinstance(kind, Risk) and kind.horizon == time:
        return fit
    if any(group.sample.entry is not None for group in fit.groups):
        raise E2BError(
            "With late entry, a risk from time 0 would leave out those who had the event before "
            "they could enter, so a policy has none. Count the time from entry."
        )
    if isinstance(kind, Risk):
        regression = replace(fit.regression, kind=replace(kind, horizon=time))
    else:
        regression = Regression(Family.of(Risk.family), None, Risk(fit.design.outcome_unit, time))
    groups = tuple(replace(g, sample=replace(g.sample, censoring=None)) for g in fit.groups)
    copies = tuple(at_horizon(copy, time) for copy in fit.copies)
    return replace(fit, regression=regression, groups=groups, copies=copies)


def check_balanced(fit: Fit) -> None:
    """Refuse a fit whose method has no weights for a policy."""
    if fit.method.adjusts and not (fit.method.balances or fit.augmented):
        remedy = "Use eb or e2b" if fit.design.ends else "Use eb or e2b, or add augment=True"
        raise E2BError(
            "This fit's weights serve the response curve, and a policy needs weights that are "
            f"balanced for it. {remedy}."
        )


def evaluators(fit: Fit) -> list[list[Evaluator]]:
    """Return one for each subgroup of each copy, or refuse a fit that can have no policy."""
    fit.kind.check_means(
        "A policy changes a mean, which a Cox fit lacks. Pass time= for the risk by then, or refit "
        "with horizon=."
    )
    if fit.design.estimand == "ATO":
        raise E2BError(
            "The overlap population is defined by the doses as they are, so a policy has no "
            "meaning in it. Refit without estimand: a policy needs little overlap."
        )
    if fit.absorbed and not fit.modelled:
        raise E2BError(
            "With absorb, only e2b lets the effect differ between rows, by their confounders. This "
            "fit has one curve for all: ask contrast() or average_slope()."
        )
    check_balanced(fit)
    with_pseudo_outcome = fit.kind.with_pseudo_outcome  # a loaded result lacks its censoring models
    return [
        [Evaluator(copy, with_pseudo_outcome(g.sample), g.weighting.basis) for g in copy.groups]
        for copy in fit.each
    ]


def _degrees_of_freedom(sample: Sample, influence: Influence) -> float:
    """Return the df of the effect's variance: the units less one, or fewer if a few dominate it.

    With skewed outcomes such as counts, a few rows hold most of the variance, and normal limits
    cover about 90%. This is Satterthwaite's approximation with the excess kurtosis counted twice,
    since a sample shows less of it than its population has.
    """
    squares = influence.by_psu(sample)[:, 0] ** 2
    df = sample.sampling.df
    concentration = squares @ squares / (squares.sum() ** 2 or np.inf)  # 3 / PSUs, if normal
    return 1 / max(concentration - 2 / (df + 1), 1 / df)


def tested(fit: Fit, effects: Sequence[Sequence[Effect]], alpha: float) -> pd.DataFrame:
    """Return each subgroup's estimate with its test and limits, from each copy's `effects`."""
    copies = iter(effects)

    def estimate(copy: Fit) -> Quantities:
        copy_effects = next(copies)
        subgroups = [
            (group.sample, effect.influence) for group, effect in zip(copy.groups, copy_effects)
        ]
        se = np.sqrt(covariance(subgroups).diagonal())
        df = np.array([_degrees_of_freedom(sample, influence) for sample, influence in subgroups])
        values = np.array([effect.estimate for effect in copy_effects])
        return Quantities(values, se, np.diag(se), df)

    return over_copies(fit, estimate).table(alpha)


def policy_table(
    fit: Fit, name: Any, effects: Sequence[Sequence[Effect]], alpha: float, scale: str, *more: str
) -> pd.DataFrame:
    """Return a row for each subgroup, from each copy's `effects` and `more` of their fields."""
    table = tested(fit, effects, alpha)
    table.loc[(table["estimate"] == 0) & (table["se"] == 0), "pvalue"] = 1.0
    table = from_scale(scale, table)
    described = "changed", "unsupported", "ess", *more
    for column in ("mean", *described):
        table[column] = np.mean([[getattr(e, column) for e in copy] for copy in effects], axis=0)
    columns = ["mean", "estimate", "se", "lower", "upper", "pvalue", *described]
    table = table[[*columns, "df", "fmi"] if fit.copies else columns]
    table.insert(0, "policy", [name] * len(table))
    return keyed(fit, table)
