"""Run the stages in order: design, weights, curve, covariance."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note, note, noting
from e2bstats._util.progress import stage
from e2bstats._util.threads import single_blas_thread
from e2bstats._util.warning_filters import quiet
from e2bstats.design.curve.running import RunningCurve
from e2bstats.design.design import Design, naming, subgroups
from e2bstats.design.family import Family
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import BalanceError, BalanceWarning, DataError, E2BError
from e2bstats.fitting.advice import absorbing, advice, factor_column, one_sided_share
from e2bstats.fitting.fit import Fit, Parameters
from e2bstats.fitting.options import Options
from e2bstats.fitting.panels import balanceable, check_panel, unbalanceable_factor
from e2bstats.fitting.remedies import Search
from e2bstats.fitting.sequential import check_keywords, fit_periods, sequential_regression
from e2bstats.fitting.subgroup import Workings, fit_group, uses_outcome_model
from e2bstats.formula.parts import Namespace
from e2bstats.outcome.learners import check_trees, takes_weights, weight_keyword
from e2bstats.overlap.population import overlapping
from e2bstats.overlap.trimming import common_support
from e2bstats.reading.path import build_design
from e2bstats.reading.request import Request
from e2bstats.reading.taking.table import Table
from e2bstats.regression.kinds import Kind, kind_of
from e2bstats.regression.smoother import build_smoother
from e2bstats.regression.weighted import Regression
from e2bstats.variance import influence
from e2bstats.variance.resampling import Replicates, resample
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.method import Errors, FixedEffects, Method, Unadjusted
from e2bstats.weighting.propensity import InversePropensity


def run(
    method: Method, formula: str, table: Table, namespace: Namespace, options: Options, call: str
) -> Fit:
    """Do one analysis."""
    errors = _errors(method, options)
    name = method.traits.name
    if options.learner is not None and not uses_outcome_model(method, options):
        raise E2BError(
            f"learner serves the outcome model, which {name} has only with augment=True."
        )
    aims = options.design.target is not None or options.design.missing_outcome == "reweight"
    if aims and not method.aims:
        raise E2BError(
            f"{name} has no balance constraints with which to aim at other rows. For target "
            "and missing_outcome='reweight', use eb or e2b."
        )
    request = replace(options.design, flexible=uses_outcome_model(method, options))
    if (
        request.row_arguments["time"] is not None
        and method.follows
        and not request.other_populations
    ):
        request = replace(request, missing_outcome="reweight")  # as those who leave early stay
    with quiet(), single_blas_thread(), _explaining() as notes:

        def read(asked: Request) -> tuple[Design, Sample]:
            def build(unsupported: Array | None) -> tuple[Design, Sample]:
                stage("Reading the formula")
                notes.clear()
                return build_design(formula, table, namespace, asked, unsupported)

            return common_support(build) if asked.common_support else build(None)

        def reread(keywords: dict[str, Any]) -> list[Sample]:
            return subgroups(*read(replace(request, **keywords)))

        design, sample = read(request)
        if not method.follows:
            sample.treatment.check_once(
                f"{name} cannot tell a dose's past from its future. With time=, use eb, e2b or ipw."
            )
        if isinstance(method, InversePropensity):
            method = method.suited_to(sample.treatment)
        if options.learner is not None:
            sample.treatment.check_once(
                "A learner's scores would hold what earlier doses did to the confounders, and "
                "balancing them would remove part of the effect. With time=, leave it out."
            )
        check_panel(method, sample, options)
        if method.traits.learns and (term := unbalanceable_factor(sample, options)):
            with suppress(E2BError):  # some other option cannot go with that
                return _absorbed(term, sample, method, formula, table, namespace, options, call)
        if method.estimated and not sample.within.scaling.names:
            method = _unadjusted(sample, options)
            errors = _errors(method, options)
        if design.ends:
            return _sequential(method, design, sample, errors, options, call, notes)
        if options.learner is None and uses_outcome_model(method, options):
            check_trees()
        kind = kind_of(design, sample, options.horizon, options.measure, options.ties)
        sample = sample if design.groups else kind.with_pseudo_outcome(sample, design.outcome)
        regression = _regression(design, sample, kind, options)
        _note_lost_weights(method, sample, kind, options)
        workings = []
        samples = subgroups(design, sample)
        if sample.absorbs and method.traits.balances:
            samples = list(map(balanceable, samples))
        design = replace(design, notes=tuple(notes))
        for level, subgroup in zip(design.groups or (None,), samples):
            with naming(design, level), _advising(method, subgroup, samples, reread, options):
                ready = regression.kind.with_pseudo_outcome(subgroup, design.outcome)
                ready = overlapping(ready) if design.estimand == "ATO" else ready
                workings.append(fit_group(method, ready, regression, errors, options))
        return _finished(method, call, design, regression, workings, sample.sampling.span, options)


def _absorbed(
    term: str,
    sample: Sample,
    method: Method,
    formula: str,
    table: Table,
    namespace: Namespace,
    options: Options,
    call: str,
) -> Fit:
    """Do the analysis with the fixed effects of such a `term` instead."""
    arguments = {**options.design.row_arguments, "absorb": factor_column(term, sample)}
    options = replace(options, design=replace(options.design, row_arguments=arguments))
    alone = len(sample.units.sources) == 1
    formula = f"{formula.rpartition('|')[0]}| 1" if alone else f"{formula} - {term}"
    fit = run(method, formula, table, namespace, options, call)
    words = (
        f"{term} cannot be balanced, as {one_sided_share(sample, term):.0%} of the rows are in "
        "levels whose doses are all high or all low. Its fixed effects were absorbed instead. To "
        f"ask for that, {absorbing(term, sample)}."
    )
    return replace(
        fit, design=replace(fit.design, notes=(Note(words, BalanceWarning), *fit.design.notes))
    )


def _sequential(
    method: Method,
    design: Design,
    sample: Sample,
    errors: Errors | None,
    options: Options,
    call: str,
    notes: list[Note],
) -> Fit:
    """Go on with an analysis whose periods are balanced one by one."""
    check_keywords(method, options)
    if isinstance(method, InversePropensity) and "trim" not in options.changed:
        method = replace(method, trim=0.0)
    regression = sequential_regression(design, sample, options)
    _note_lost_weights(method, sample, regression.kind, options)
    assert isinstance(design.curve, RunningCurve)
    competing = sample.competing is not None and bool(sample.competing.any())
    design = replace(design, curve=replace(design.curve, causes=1 + competing))
    workings = []
    for level, subgroup in zip(design.groups or (None,), subgroups(design, sample)):
        with naming(design, level), noting() as found:
            workings.append(fit_periods(method, design, subgroup, regression, errors))
        notes += [remark.within(design.label(level)) for remark in found]
    design = replace(design, notes=tuple(notes))
    return _finished(method, call, design, regression, workings, sample.sampling.span, options)


def _finished(
    method: Method,
    call: str,
    design: Design,
    regression: Regression,
    workings: list[Workings],
    clusters: int,
    options: Options,
) -> Fit:
    """Add the covariance, and any replicates."""

    def replicates(count: int, fresh: bool) -> Replicates:
        refits = [fitted.refit for fitted in workings]
        return resample(
            refits,
            regression,
            clusters,
            count,
            fresh,
            seed=options.seed,
            n_jobs=options.n_jobs,
            progress=options.progress,
        )

    bootstrap = replicates(options.n_boot, False) if options.vcov == "bootstrap" else None
    return Fit(
        method=method.traits,
        call=call,
        design=design,
        regression=regression,
        augmented=bool(options.augment),
        groups=tuple(fitted.group for fitted in workings),
        estimate=_estimate(method, workings, options, clusters, bootstrap),
        ensemble=replicates(options.ensemble, True) if options.ensemble else None,
        seed=int(options.seed),
    )


def _errors(method: Method, options: Options) -> Errors | None:
    """Return the analytic covariance to use, or None for the bootstrap."""
    if options.vcov == "bootstrap":
        return None
    if options.vcov not in method.covariances:
        raise E2BError(
            f"vcov={options.vcov!r} stacks the balancing equations, which {method.traits.name} "
            "does not have. Use 'bootstrap' to account for its estimated weights."
        )
    return Errors.MODEL_ASSISTED if options.augment else method.covariances[options.vcov]


@contextmanager
def _explaining() -> Iterator[list[Note]]:
    """Word numerical failures, and add what was noticed on the way, which may be the cause."""
    try:
        with noting() as notes:
            yield notes
    except (DataError, BalanceError) as error:
        if warnings := [found.text for found in notes if found.category is not None]:
            error.args = (f"{error} {warnings[0]}",)
        raise
    except np.linalg.LinAlgError:
        raise DataError(
            "The data is too degenerate to fit. Look for extreme outliers in the treatment and "
            "confounders, or use a simpler curve."
        ) from None


@contextmanager
def _advising(
    method: Method,
    subgroup: Sample,
    samples: list[Sample],
    reread: Callable[[dict[str, Any]], list[Sample]],
    options: Options,
) -> Iterator[None]:
    """Add to a `BalanceError` its causes, and the remedies that work."""
    try:
        yield
    except BalanceError as error:
        stage("Trying remedies")
        plain = EntropyBalancing(method.baseline) if method.baseline else method
        assert isinstance(plain, EntropyBalancing)
        if options.design.estimand == "ATO":
            subgroup = overlapping(subgroup)
            samples = [overlapping(sample) for sample in samples]
        is_cox = subgroup.followup is not None and options.horizon is None
        search = Search(plain, samples, options.seed, reread)
        words = advice(search, subgroup, options.design, has_policies=not is_cox)
        if options.vcov == "bootstrap" or options.ensemble:
            words += " That holds for all the rows; resamples of them may still fail."
        raise BalanceError(f"{error} {words}") from None


def _note_lost_weights(method: Method, sample: Sample, kind: Kind, options: Options) -> None:
    """Point out a user's model that cannot be given the weights that it should have."""
    sampled = bool(np.ptp(sample.s))
    sized = sample.size is not None or kind.cox
    lost = "the sampling weights" if sampled else "each row's exposure or trials"
    ignoring = [model for model in method.models if sampled and not takes_weights(model)]
    if options.learner is not None and (sampled or sized) and not weight_keyword(options.learner):
        ignoring.insert(0, options.learner)
    if sampled and not method.estimated:
        note(
            "weights are used as given, so they must include the sampling weights already. If "
            "they do not, as WeightIt's do not, pass the product of the two."
        )
    for model in ignoring:
        note(
            f"{type(model).__name__} cannot be given sample_weight, or pass it on, so it was "
            f"fitted without {lost}. Use a model whose fit takes them, or the default."
        )


def _unadjusted(sample: Sample, options: Options) -> Method:
    given = {"augment": options.augment, "base_weights": sample.base_weights is not None}
    for keyword in (keyword for keyword, value in given.items() if value):
        raise E2BError(f"'| 1' asks for no adjustment, so {keyword} does not apply. Leave it out.")
    return FixedEffects() if sample.absorbs else Unadjusted()


def _regression(design: Design, sample: Sample, kind: Kind, options: Options) -> Regression:
    asked = {"family": options.family, "smoother": options.smoother, "augment": options.augment}
    for keyword in (keyword for keyword, value in asked.items() if value):
        kind.check_means(
            f"A Cox model has no {keyword} option. Leave it out, or pass horizon= to fit the risk "
            "by that time as an ordinary curve."
        )
    family = Family.of(kind.family if options.family is None else options.family)
    kind.check(family, design.outcome, sample)
    if options.smoother is None:
        return Regression(family, None, kind)
    if design.curve.joint:
        raise E2BError(
            "A smoother finds a curve in one variable, and this has several. Let it bend with "
            "splines, as in 'ns(a, 3) * ns(b, 3)'."
        )
    refusal = f"A smoother needs a continuous treatment, and {design.curve.name!r} is not."
    sample.treatment.check_continuous(refusal)
    if not design.curve.single:
        raise E2BError(
            "A smoother finds the curve's shape itself. Give it one term, as in "
            f"'{design.outcome} ~ {design.curve.name} | ...'."
        )
    bandwidth = options.bandwidth and options.bandwidth / design.curve_columns[:, 1].std()
    groups = len(design.groups) or 1
    sample = kind.with_pseudo_outcome(sample, design.outcome)
    smoother = build_smoother(sample, options.smoother, bandwidth, groups, options.seed)
    return Regression(family, smoother, kind)


def _estimate(
    method: Method,
    workings: list[Workings],
    options: Options,
    clusters: int,
    bootstrap: Replicates | None,
) -> Parameters:
    theta = np.concatenate([fitted.theta for fitted in workings])
    if bootstrap is None:
        pairs = [(fitted.group.sample, fitted.influence) for fitted in workings if fitted.influence]
        covariance = influence.covariance(pairs)
        words = workings[0].description
        if not influence.is_two_way_valid(pairs):
            words += "; the two-way covariance is not positive, so it was widened"
    else:
        covariance = np.atleast_2d(np.cov(bootstrap.thetas.T))
        done = len(bootstrap.thetas)
        what = "refit the weights" if method.estimated else "take the weights as known"
        words = f"{done:,} replicates that {what}, {bootstrap.failed} failed"
    if not (np.isfinite(theta).all() and np.isfinite(covariance).all()):
        raise np.linalg.LinAlgError
    fewest = min(fitted.group.sample.sampling.df for fitted in workings)
    surveyed = workings[0].group.sample.sampling.strata is not None
    df = fewest if surveyed or (clusters and options.vcov == "robust") else None
    failed = 0 if bootstrap is None else bootstrap.failed
    return Parameters(theta, covariance, options.vcov, words, df, clusters, failed)
