"""Fit one subgroup, or the whole sample: its weights, its curve and its influence values."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.progress import stage
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import BalanceError, DataError
from e2bstats.fitting.advice import closing_keywords
from e2bstats.fitting.fit import Group
from e2bstats.fitting.options import Options
from e2bstats.outcome.flexible import augmented
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.glm import Coefficients
from e2bstats.regression.weighted import Regression
from e2bstats.variance.comparison import disagreement, gap_to_fixed_effects
from e2bstats.variance.influence import Influence, for_absorbed, known_weights, stacked
from e2bstats.variance.model_assisted import model_assisted
from e2bstats.variance.resampling import Refit, Refittable
from e2bstats.variance.stages import complete, estimated_stages
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.method import Errors, Method
from e2bstats.weighting.weights import Weighting


@dataclass(frozen=True)
class Workings:
    """One subgroup's fit, with the working parts that the result does not keep."""

    group: Group
    theta: Array
    refit: Refittable
    influence: Influence | None
    description: str


def uses_outcome_model(method: Method, options: Options) -> bool:
    """Tell whether the fit learns a model of the outcome."""
    return options.augment or Errors.MODEL_ASSISTED in method.covariances.values()


def fit_group(
    method: Method, sample: Sample, regression: Regression, errors: Errors | None, options: Options
) -> Workings:
    """Fit a sample. `errors` is None if the bootstrap will supply the covariance."""
    if sample.fewest_clusters() == 1:
        raise DataError(
            "Clustered standard errors need at least two clusters, in each treatment group if the "
            "treatment is discrete, and in each level that it is crossed with. Check the cluster "
            "column."
        )
    models = WorkingModels(sample, regression, options.learner, options.seed)
    weigher = method.prepare(models, options.seed)
    stage("Solving for the weights")
    weighting = weigher.weigh(sample, options.seed)
    if options.augment:
        stage("Learning the outcome model")
    augmenting = models.flexible if options.augment else None
    stage("Fitting the curve and its standard errors")
    if options.augment and not regression.family.linear:
        regression.fit(sample, weighting.weights)  # refuses a level with no events
    response = sample.y
    if augmenting is not None:
        response = augmented(augmenting, sample, regression, weighting.weights, refit=False)
    curve = regression.fit(sample, weighting.weights, response)
    group = Group(sample, replace(weighting, baseline=None), response)
    refit = Refit(sample, weigher, group.weighting, augmenting)
    stages = estimated_stages(sample, regression.kind)
    influence = None
    words = ""
    if uses_outcome_model(method, options):
        assisted = model_assisted(models, weighting.weights, response, curve, options.augment)
        # Both fits share the outcome, so its models play no part in their comparison.
        assisted = complete(assisted, stages)
        group = replace(group, quality=models.scores.quality)
        # A history's G holds E2B's own innovations, so it has no plain EB beside it.
        plain_exists = models.features.factors.plain and not (
            weighting.dual and weighting.dual.forced
        )
        if sample.absorbs:
            group = replace(group, disagreement=gap_to_fixed_effects(models, curve, assisted))
        elif method.baseline is not None and plain_exists:
            with suppress(BalanceError, DataError):  # then there is no EB to compare with
                baseline = EntropyBalancing(method.baseline)
                plain = weighting.baseline or baseline.weigh(sample, options.seed)
                found = disagreement(models, weighting, curve, assisted, plain)
                if found is not None and sample.is_own_target:
                    tried = closing_keywords(models, baseline, curve, found.theta)
                    found = replace(found, tried=tried)
                group = replace(group, disagreement=found)
        if errors is Errors.MODEL_ASSISTED:
            group = replace(group, bias_share=_bias_share(models, curve, assisted))
            influence = assisted
            words = "outcome-model residuals, plus the estimated remaining bias"
            words += "" if method.estimated else ", treating the weights as known"
    if errors is None:
        return Workings(group, curve.theta, refit, None, "")
    if influence is None:
        influence, words = _sandwich(sample, regression, weighting, curve, errors, options.vcov)
    influence = complete(replace(influence, by_outcome=curve.operator), stages)
    words += "".join(f", with the error of {name}" for name in influence.models)
    return Workings(group, curve.theta, refit, influence, words)


def _bias_share(models: WorkingModels, curve: Coefficients, influence: Influence) -> float:
    """Return the bias's share of the curve's mean squared standard error."""
    assert influence.extra is not None
    metric = models.regression.metric(models.sample, curve)
    bias = np.trace(metric @ influence.extra @ metric.T)
    variance = np.sum((influence.by_psu(models.sample) @ metric.T) ** 2)
    return float(bias / max(bias + variance, 1e-300))


def _sandwich(
    sample: Sample,
    regression: Regression,
    weighting: Weighting,
    curve: Coefficients,
    errors: Errors,
    vcov: str,
) -> tuple[Influence, str]:
    """Return influence values that need no outcome model, and what they are in words."""
    if sample.absorbs:
        return _sandwich_within(sample, regression, weighting, curve, errors, vcov)
    dual = weighting.dual
    robust = vcov == "robust"
    if errors is Errors.KNOWN_WEIGHTS:
        words = f"{'HC3' if robust else 'HC0'}, treating the weights as known"
        return known_weights(sample, weighting.weights, regression, curve, robust), words
    assert dual is not None
    words = "M-estimation over weights and curve" + (", leverage-corrected" if robust else "")
    words += ", base weights as known" if dual.log_base.any() and sample.target.tilt is None else ""
    return stacked(sample, weighting, dual, regression, curve, robust), words


def _sandwich_within(
    sample: Sample,
    regression: Regression,
    weighting: Weighting,
    curve: Coefficients,
    errors: Errors,
    vcov: str,
) -> tuple[Influence, str]:
    """Return the same with fixed effects: the error within them, and that of the curve's level."""
    within = regression.fit(sample.within, weighting.weights)
    slopes = 0
    if errors is Errors.KNOWN_WEIGHTS:  # the usual regression, which gets the usual errors
        influence = Influence(within.influence)
        slopes = len(within.theta) - 1
        words = "HC1 as in fixest, treating the weights as known"
    else:
        influence, words = _sandwich(sample.within, regression, weighting, within, errors, vcov)
    influence = influence.mapped(for_absorbed(sample, slopes) * sample.split.to_curve.T)
    return influence.plus(Influence(sample.split.level * (sample.y - curve.eta)[:, None])), words
