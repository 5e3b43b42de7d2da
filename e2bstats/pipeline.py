"""Run the stages in order: design, weights, curve, covariance."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from e2bstats.design.build import Design, build_design
from e2bstats.design.parts import Namespace
from e2bstats.design.sample import Sample
from e2bstats.design.table import Table
from e2bstats.errors import BalanceError, DataError, E2BError, quiet, shown
from e2bstats.inference import influence
from e2bstats.inference.fit import Estimate, Fit, Group
from e2bstats.inference.resampling import Refit, Replicates, resample
from e2bstats.options import Options
from e2bstats.outcome.working import WorkingModels
from e2bstats.regression.family import Family
from e2bstats.regression.smoother import build_smoother
from e2bstats.regression.weighted import CurveFit, Regression
from e2bstats.threads import single_blas_thread
from e2bstats.weighting.weights import Errors, Method


@dataclass(frozen=True)
class _Fitted:
    """One subgroup's fit, with the working parts that the result does not keep."""

    group: Group
    curve: CurveFit
    models: WorkingModels
    refit: Refit


def run(
    method: Method, formula: str, table: Table, namespace: Namespace, options: Options, call: str
) -> Fit:
    """Do one analysis."""
    errors = _errors(method, options)
    with quiet(), single_blas_thread(), _explaining() as cautions:
        design, sample = build_design(formula, table, namespace, options.design, cautions)
        regression = _regression(design, sample, options)
        parts = []
        for code, level in enumerate(design.groups or [None]):
            with _naming(design, level):
                part = sample if level is None else _subgroup(design, sample, code)
                parts.append(_fit_group(method, part, regression, options))
        clusters = 0 if sample.cluster is None else int(sample.cluster.max()) + 1

        def replicates(count: int, fresh: bool) -> Replicates:
            refits, how = [part.refit for part in parts], (options.n_jobs, options.progress)
            return resample(refits, regression, clusters, count, fresh, options.seed, *how)

        bootstrap = replicates(options.n_boot, False) if options.vcov == "bootstrap" else None
        return Fit(
            method=method.name,
            title=method.title,
            call=call,
            design=design,
            regression=regression,
            augmented=bool(options.augment),
            groups=tuple(part.group for part in parts),
            estimate=_estimate(parts, errors, options, clusters, bootstrap),
            ensemble=replicates(options.ensemble, True) if options.ensemble else None,
        )


def _errors(method: Method, options: Options) -> Errors | None:
    """Return the analytic covariance to use, or None for the bootstrap."""
    if options.vcov == "bootstrap":
        return None
    if options.vcov not in method.covariances:
        raise E2BError(
            f"vcov={options.vcov!r} stacks the balancing equations, which {method.name} does not "
            "have. Use 'bootstrap' to account for its estimated weights."
        )
    return Errors.MODEL_ASSISTED if options.augment else method.covariances[options.vcov]


@contextmanager
def _explaining() -> Iterator[list[str]]:
    """Word numerical failures, and add what was noticed on the way, which may be the cause."""
    cautions: list[str] = []
    try:
        yield cautions
    except (DataError, BalanceError) as error:
        if cautions:
            error.args = (f"{error} {cautions[0]}",)
        raise
    except np.linalg.LinAlgError:
        raise DataError(
            "The data is too degenerate to fit. Look for extreme outliers in the treatment and "
            "confounders, or use a simpler curve."
        ) from None


@contextmanager
def _naming(design: Design, level: object) -> Iterator[None]:
    """Say which subgroup an error came from."""
    try:
        yield
    except E2BError as error:
        if level is None:
            raise
        raise type(error)(
            f"Where {design.argument_names['by']} is {shown(level)}: {error}"
        ) from None


def _subgroup(design: Design, sample: Sample, code: int) -> Sample:
    part = sample.subgroup(np.flatnonzero(design.group_codes == code))
    part.check_identified()
    return part


def _regression(design: Design, sample: Sample, options: Options) -> Regression:
    family = Family.of(options.family)
    family.check_outcome(design.outcome, sample.y)
    if options.smoother is None:
        return Regression(family)
    names = design.curve.names
    if sample.treatment.levels:
        raise E2BError(
            f"A smoother needs a continuous treatment, and {design.curve.name!r} is not."
        )
    if names[0] != "Intercept" or len(names) != 2:
        raise E2BError(
            "A smoother finds the curve's shape itself. Give it one term, as in "
            f"'{design.outcome} ~ {design.curve.name} | ...'."
        )
    bandwidth = options.bandwidth and options.bandwidth / design.curve_columns[:, 1].std()
    groups = len(design.groups) or 1
    return Regression(family, build_smoother(sample, options.smoother, bandwidth, groups))


def _fit_group(method: Method, sample: Sample, regression: Regression, options: Options) -> _Fitted:
    if sample.cluster is not None and sample.fewest_clusters() < 2:
        raise DataError(
            "Clustered errors need at least two clusters, in each treatment group if the "
            "treatment is discrete. Check the cluster column."
        )
    models = WorkingModels(sample, regression)
    weigher = method.prepare(models, options.seed)
    weighting = weigher.weigh(sample, options.seed)
    augmenting = models.flexible if options.augment else None
    response = sample.y if augmenting is None else augmenting.adjusted(sample)
    curve = regression.fit(sample, weighting.weights, response)
    refit = Refit(sample, weigher, weighting, augmenting)
    return _Fitted(Group(sample, weighting, response), curve, models, refit)


def _influence(
    part: _Fitted, errors: Errors | None, options: Options
) -> tuple[influence.Influence, str]:
    """Return the influence values behind `options.vcov`, and what they are in words."""
    sample, weighting, regression = part.group.sample, part.group.weighting, part.models.regression
    robust = options.vcov == "robust"
    if errors is Errors.MODEL_ASSISTED:
        model = part.models.flexible
        values = influence.model_assisted(sample, regression, part.curve, model, options.augment)
        return values, "outcome-model residuals, plus the estimated remaining bias"
    if errors is Errors.KNOWN_WEIGHTS:
        values = influence.known_weights(sample, regression, part.curve, robust)
        return values, f"{'HC3' if robust else 'HC0'}, treating the weights as known"
    assert weighting.dual is not None
    values = influence.stacked(sample, weighting, weighting.dual, regression, part.curve, robust)
    words = "M-estimation over weights and curve" + (", leverage-corrected" if robust else "")
    return values, words + (", base weights as known" if weighting.dual.log_base.any() else "")


def _estimate(
    parts: list[_Fitted],
    errors: Errors | None,
    options: Options,
    clusters: int,
    bootstrap: Replicates | None,
) -> Estimate:
    theta = np.concatenate([part.curve.theta for part in parts])
    if bootstrap is None:
        values, descriptions = zip(*(_influence(part, errors, options) for part in parts))
        samples = [part.group.sample for part in parts]
        covariance, words = (
            influence.covariance(list(zip(samples, values)), clusters),
            descriptions[0],
        )
    else:
        covariance = np.atleast_2d(np.cov(bootstrap.thetas.T))
        done = len(bootstrap.thetas)
        words = f"{done:,} replicates that refit the weights, {bootstrap.failed} failed"
    if not (np.isfinite(theta).all() and np.isfinite(covariance).all()):
        raise np.linalg.LinAlgError
    df = clusters - 1 if clusters and options.vcov == "robust" else None
    failed = 0 if bootstrap is None else bootstrap.failed
    return Estimate(theta, covariance, options.vcov, words, df, clusters, failed)
