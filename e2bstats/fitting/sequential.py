"""Fit one subgroup whose periods are balanced one by one."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from e2bstats._util.arrays import Array
from e2bstats._util.notes import note, noting
from e2bstats._util.progress import stage
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.curve.running import RunningCurve
from e2bstats.design.design import Design
from e2bstats.design.family import Family
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import (
    BalanceWarning,
    DataError,
    E2BError,
    InferenceWarning,
    WeightWarning,
    listing,
    shown,
)
from e2bstats.fitting.fit import Group
from e2bstats.fitting.options import Options
from e2bstats.fitting.subgroup import Workings
from e2bstats.formula.syntax import in_formula
from e2bstats.regression.kinds import DiscreteHazard, Mean
from e2bstats.regression.weighted import Regression
from e2bstats.sequential.chain import Chain
from e2bstats.sequential.checks import effective_sizes, remaining_confounding
from e2bstats.sequential.features import PooledModels, StructuralFeatures
from e2bstats.sequential.propensity import stabilized_weights
from e2bstats.sequential.structural import Structural, chain_weights, rescaled
from e2bstats.variance.influence import Influence, covariance
from e2bstats.weighting.method import Errors, Method
from e2bstats.weighting.propensity import InversePropensity
from e2bstats.weighting.weights import Weighting

_SERVED = (
    *("unit", "time", "periods", "carry_forward", "subset", "missing", "missing_outcome"),
    *("cause", "family", "by", "moments", "interactions", "weights", "trim", "propensity"),
    *("sampling_weights", "cluster", "strata", "vcov", "n_boot", "seed", "device"),
)
_INSTEAD = {
    "horizon": "Pass time= to contrast() or policy().",
    "measure": "survival() gives the share free of the event after each period.",
    "augment": "policy() is a regression already, and e2b's is flexible.",
    "smoother": "Let the curve bend with a spline, as in ns(cumulative(a), 3).",
}
_CLEAR_BIAS = 1.5  # standard errors, as for a policy
_LACK_OF_FIT = 0.01  # the p-value under which the curve gets a warning; it is one test of several
_UNEVEN = 0.1  # of those at risk, under which an effective sample size gets a warning
_FEW_EVENTS = 10  # under this many at a level, normal intervals are known to fail


def check_keywords(method: Method, options: Options) -> None:
    """Refuse the keywords that shape one set of weights for each unit, or its outcome."""
    for keyword in (keyword for keyword in options.changed if keyword not in _SERVED):
        raise E2BError(
            f"{keyword} does not apply where the periods are balanced one by one, as they are for "
            "Surv(), a repeated outcome or a long history. "
            f"{_INSTEAD.get(keyword, 'Leave it out.')}"
        )
    if isinstance(method, InversePropensity) and method.model != "linear":
        raise E2BError(
            "One linear model of the dose serves all periods, so that each can have few changes. "
            "Leave propensity out; for nonlinear confounding, use e2b."
        )


def sequential_regression(design: Design, sample: Sample, options: Options) -> Regression:
    """Choose the family, and check the outcome against it."""
    if design.outcome_form == "Surv":
        cloglog = Family("Binomial", "CLogLog", {}, {})
        family = cloglog if options.family is None else Family.of(options.family)
        DiscreteHazard().check(family, design.outcome, sample)
        return Regression(family, None, DiscreteHazard())
    family = Family.of(Mean.family if options.family is None else options.family)
    family.check_outcome(design.outcome, sample.y[~np.isnan(sample.y)])
    return Regression(family, None, Mean())


def curve_by_period(sample: Sample, sets: RiskSets) -> tuple[Array, Array]:
    """Return the curve's columns (T, q, N) in the risk sets' order, and the modifiers' (j, N)."""
    columns = sample.units.curve[sets.order].reshape(len(sets.s), 1 + len(sets.dose), -1)
    vectors, sizes, _ = np.linalg.svd(columns[:, 0] - columns[:, 0].mean(axis=0), False)
    modifiers = vectors.T[sizes > 1e-7 * np.sqrt(len(sets.s))] * np.sqrt(len(sets.s))
    return np.ascontiguousarray(columns[:, 1:].transpose(1, 2, 0)), modifiers


@dataclass(frozen=True)
class SequentialRefit:
    """Fits a `sample` or a resample of it, whose θ is `near`. Everything is learned again."""

    sample: Sample
    method: Method
    outcome: str
    straight: bool
    causes: int
    near: Array | None = None

    @property
    def given(self) -> bool:
        return not self.method.estimated

    def theta(self, sample: Sample, regression: Regression, seed: int, fresh: bool) -> Array:
        with noting():
            model = self.fit(sample, regression)[0]
        return model.theta if self.near is None else model.linearized(self.near)

    def fit(
        self, sample: Sample, regression: Regression
    ) -> tuple[Structural, PooledModels, Chain | None]:
        """Return the weighted model, what its weights were learned from, and any chain of them."""
        method = self.method
        models = PooledModels.of(sample, method.traits.learns)
        sets = models.past.sets
        columns, modifiers = curve_by_period(sample, sets)
        chain = None
        if method.traits.balances:
            chain = Chain.of(sets, StructuralFeatures(models, modifiers, self.straight), True)
            weights = chain_weights(chain)
        elif isinstance(method, InversePropensity):
            weights = stabilized_weights(models, method.trim)
        else:
            known = np.where(sets.known.any(axis=1, keepdims=True), sets.known, sets.began)
            given = sample.base_weights
            weights = sets.s * known if given is None else given[sets.order].T * (known > 0)
        weights = weights / weights[weights > 0].mean() if self.given else rescaled(sets, weights)
        model = Structural(models.past, columns, weights, regression.family, self.causes)
        if model.fits[0] is None:
            raise DataError(
                f"The curve has no finite fit to {shown(self.outcome)}. Its terms must vary within "
                "periods, and with few events, each level that it names needs some. Simplify the "
                "curve, or merge levels."
            )
        return model, models, chain


def fit_periods(
    method: Method, design: Design, sample: Sample, regression: Regression, errors: Errors | None
) -> Workings:
    """Fit a sample. `errors` is None if the bootstrap will supply the covariance."""
    if sample.sampling.clusters == 1:
        raise DataError(
            "Clustered standard errors need at least two clusters. Check the cluster column."
        )
    if sample.followup is None and np.isnan(sample.y[:, -1]).all():
        raise DataError(
            f"No unit has {shown(design.outcome)} in the last period, {design.periods[-1]}. End at "
            "an earlier one."
        )
    if sample.followup is not None:
        _check_events(design, sample)
    curve = design.curve
    assert isinstance(curve, RunningCurve)
    refit = SequentialRefit(sample, method, design.outcome, curve.straight, curve.causes)
    stage("Balancing each period")
    model, models, chain = refit.fit(sample, regression)
    stage("Tracing the errors back through the periods")
    known = chain is None or errors is Errors.KNOWN_WEIGHTS
    influence, of_further = model.influence(None if known else chain)
    words = "sandwich by unit" + (
        " that takes the weights as known" if known else " that allows for each period's balancing"
    )
    _note_lack_of_fit(design, sample, model, of_further)
    _note_weights(method, design, model, models)
    if isinstance(method, InversePropensity) and method.trim:
        _note_winsorizing(
            replace(refit, method=replace(method, trim=0.0)), regression, model, influence
        )
    _note_few_events(design, model)
    weighting = Weighting(model.past.sets.by_unit(model.weights), Basis.empty(sample.n))
    group = Group(sample, weighting, sample.y, pooled=models)
    return Workings(
        group, model.theta, replace(refit, near=model.theta), errors and Influence(influence), words
    )


def _check_events(design: Design, sample: Sample) -> None:
    """Refuse follow-up without any event, or without any period that a unit survives."""
    if not sample.y.any():
        raise DataError(
            f"No unit has the event {shown(design.outcome)} by {design.outcome_time(-1)}. Check "
            "that the follow-up and the periods are on one scale."
        )
    if sample.ended.all() and sample.units.measured.seen.max() == 1:
        raise DataError(
            f"Every known {shown(design.outcome)} is an event. A blank counts as missing, so write "
            "0 where there was none."
        )


def _note_lack_of_fit(design: Design, sample: Sample, model: Structural, influence: Array) -> None:
    """Test for terms that the curve lacks, by their scores, whose `influence` is (N, j)."""
    count = influence.shape[1]
    df = sample.sampling.df - count + 1
    if not count or df < 1:
        return
    scores = model.further_scores
    spread = covariance([(sample, Influence(influence - influence.mean(axis=0)))])
    statistic = scores @ np.linalg.pinv(spread, 1e-10) @ scores * df / sample.sampling.df
    if (pvalue := stats.f.sf(statistic / count, count, df)) < _LACK_OF_FIT:
        a = in_formula(design.curve.name)
        time = in_formula(design.argument_names["time"])
        note(
            "The curve does not fit: the outcome seems to follow the latest dose, the sum of the "
            f"doses or the time in a way that it lacks (p = {pvalue:.0e}). That biases contrast(), "
            f"curve() and survival(). Try latest({a}) * {time} + cumulative({a}), with {time} "
            "after '|' too; or ask policy(), which needs no curve.",
            InferenceWarning,
        )


def _note_weights(method: Method, design: Design, model: Structural, models: PooledModels) -> None:
    """Point out confounding that the weights leave, and periods that rest on few units."""
    sets = model.past.sets
    traits = method.traits
    if not method.estimated and sets.ended is not None and np.any(sets.known % 1):
        note(
            "Some units were censored within a period, and so lack its outcome. Given weights must "
            "allow for that, or the hazards are too high. Shorter periods lessen it."
        )
    if traits.adjusts and not traits.learns and sets.names:
        bias = remaining_confounding(model.past, models.prognosis, model.weights)
        if bias > _CLEAR_BIAS:
            note(
                "The weights leave confounders associated with the doses, which seems to bias the "
                f"effect by {bias:.1f} standard errors. Use e2b.",
                BalanceWarning,
            )
    counts = np.count_nonzero(sets.known, axis=1)
    sizes = effective_sizes(model.weights)
    uneven = (counts > 0) & (sizes < _UNEVEN * effective_sizes(sets.s * sets.known))
    if uneven.any():
        worst = np.flatnonzero(uneven)[(sizes / np.maximum(counts, 1))[uneven].argmin()]
        note(
            "The weights are very uneven in period "
            f"{listing(design.periods[t] for t in np.flatnonzero(uneven))}"
            f": in {design.periods[worst]}, the effective sample size is {sizes[worst]:,.0f} of "
            f"{counts[worst]:,}. The doses follow the past so closely that the curve is unsteady, "
            "and its intervals may be too narrow. Ask "
            "policy() for a strategy nearer to what was done.",
            WeightWarning,
        )


def _note_winsorizing(
    untrimmed: SequentialRefit, regression: Regression, model: Structural, influence: Array
) -> None:
    """Point out slopes that winsorizing moves, beside their `influence` values (N, len(θ))."""
    count = model.columns.shape[1]
    with suppress(DataError):
        moved = (untrimmed.theta(untrimmed.sample, regression, 0, False) - model.theta)[:count]
        if (size := np.max(np.abs(moved) / np.linalg.norm(influence[:, :count], axis=0))) > 1:
            note(
                f"Winsorizing moves the estimate by {size:.1f} standard errors, as it leaves some "
                "confounding. Leave trim out, or use e2b.",
                BalanceWarning,
            )


def _note_few_events(design: Design, model: Structural) -> None:
    sets = model.past.sets
    if sets.ended is None:
        return
    if None in model.fits and sets.ended.sum() > sets.y.sum():
        note(
            "The competing events are too few for the curve, so their hazard was taken to be the "
            "same at all doses. policy() does not assume that.",
            InferenceWarning,
        )
    events = np.bincount((sets.dose * bool(sets.levels))[sets.y > 0].astype(int), None, sets.levels)
    if events.min() < _FEW_EVENTS:
        levels = design.curve.treatments[0].levels
        where = f" while {design.curve.name} is {levels[events.argmin()]}" if levels else ""
        note(
            f"There are only {events.min()} events{where}, too few for reliable intervals.",
            InferenceWarning,
        )
