"""The four fitting functions. Each spells out its keywords, so that help and editors show them."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from e2bstats._util.keywords import (
    Algorithm,
    Estimand,
    Measure,
    Missing,
    MissingOutcome,
    PenaltyNorm,
    PropensityModel,
    Smoother,
    Ties,
    Vcov,
    suggesting,
)
from e2bstats._util.progress import following, stage
from e2bstats._util.warning_filters import warn
from e2bstats.errors import E2BError, check_number
from e2bstats.fitting.docstrings import documented
from e2bstats.fitting.options import Options
from e2bstats.fitting.pipeline import run
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Namespace, caller_namespace
from e2bstats.reading.taking.table import Table
from e2bstats.results.loading import results_of
from e2bstats.results.results import Results
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.e2b.method import EndToEnd
from e2bstats.weighting.e2b.priors import as_prior
from e2bstats.weighting.e2b.settings import EVENNESS, Training, completed
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.method import Given, Method
from e2bstats.weighting.permutation import Permutation
from e2bstats.weighting.propensity import TRIM, InversePropensity


@suggesting
@documented
def eb(
    formula: str,
    data: Any,
    *,
    base_weights: Any = None,
    moments: int = 1,
    interactions: bool = False,
    marginal_moments: int = 1,
    balance_curve: bool = False,
    tol: float = 0.0,
    penalty: float | Literal["auto"] = 0.0,
    penalty_norm: PenaltyNorm = "l2",
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    by: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    learner: Any = None,
    common_support: bool = False,
    horizon: float | None = None,
    target: Any = None,
    target_weights: Any = None,
    missing_outcome: MissingOutcome = "drop",
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    strata: Any = None,
    subset: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
) -> Results:
    """Estimate a response curve with entropy balancing weights.

    Parameters
    ----------
    {data}
    base_weights : str or array-like, optional
        Positive weights to stay close to: a column's name, one value per row, or "stabilized"
        for estimated stabilized propensity weights. They do not move the target population.
    {balance}
    {estimand}
    {shared}

    {returns}
    BalanceError
        If no positive weights reach the balance that was asked for.

    Examples
    --------
    >>> from e2bstats import datasets, eb
    >>> eb("wt82_71 ~ smkintensity82_71 | sex + age", datasets.nhefs()).nobs
    1566
    """
    arguments = dict(locals())
    stabilized = isinstance(base_weights, str) and base_weights == "stabilized"
    constraints = Constraints(marginal_moments, balance_curve, tol, penalty, penalty_norm)
    method = EntropyBalancing(constraints, stabilized)
    given = None if stabilized else base_weights
    return _fit(eb, method, arguments, caller_namespace(), base_weights=given)


@suggesting
@documented
def e2b(
    formula: str,
    data: Any,
    *,
    algorithm: Algorithm = "exact",
    prior: Any = None,
    training: Training | None = None,
    ensemble: int = 0,
    device: str = "cpu",
    moments: int = 1,
    interactions: bool = False,
    marginal_moments: int = 1,
    balance_curve: bool = False,
    tol: float = 0.0,
    penalty: float | Literal["auto"] | None = None,
    penalty_norm: PenaltyNorm = "l2",
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    by: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    learner: Any = None,
    common_support: bool = False,
    horizon: float | None = None,
    evenness: float = EVENNESS,
    target: Any = None,
    target_weights: Any = None,
    missing_outcome: MissingOutcome = "drop",
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    strata: Any = None,
    subset: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
) -> Results:
    """Estimate a response curve with end-to-end balancing weights.

    These are entropy balancing weights whose base weights are learned, so that the curve is
    accurate on pseudo-outcomes with known curves. Where exact balance is impossible, a penalty
    is chosen and a warning gives the imbalance that remains.

    Parameters
    ----------
    {data}
    algorithm : {"exact", "paper"}
        "exact" minimizes the expected error in closed form. "paper" is the paper's Algorithm 1,
        for which `penalty` is "auto" unless you give it or `tol`.
    prior : prior, str or callable, optional
        Where pseudo-outcomes come from; see `e2bstats.priors`. The default is "wide" for
        "exact" and "hermite" for "paper".
    training : Training, optional
        The noise, and the network's features, size and optimizer. A network runs only for
        "paper", a drawn prior or your own features.
    ensemble : int
        Also fit this many members, on resampled data and from fresh initial values. `curve`
        then adds their mean and spread.
    device : str
        The torch device, if a network runs.
    evenness : float
        How much even weights count beside accuracy, from 0.01. Larger values raise the effective
        sample size and allow more bias; the limit is `eb`. Algorithm 1 has no such term.
    {balance}
    {estimand}
    {shared}

    {returns}

    References
    ----------
    Bahadori, Tchetgen Tchetgen and Heckerman, "End-to-End Balancing for Causal Continuous
    Treatment-Effect Estimation", ICML 2022.

    Examples
    --------
    >>> from e2bstats import datasets, e2b
    >>> fit = e2b("wt82_71 ~ qsmk | sex + age", datasets.nhefs())
    >>> fit.contrast(1, 0)[["estimate"]].round()
       estimate
    0       3.0
    """
    arguments = dict(locals())
    settings = completed(training, algorithm)
    paper = algorithm == "paper"
    check_number("evenness", evenness, 0.01)  # below that, the optimum is too flat to find
    if paper and evenness != EVENNESS:
        raise E2BError("Algorithm 1 has no evenness. Leave it out, or use algorithm='exact'.")
    if penalty is None:
        penalty = "auto" if paper and not tol else 0.0
    constraints = Constraints(marginal_moments, balance_curve, tol, penalty, penalty_norm, paper)
    method = EndToEnd(
        constraints,
        algorithm,
        as_prior(prior, algorithm),
        settings,
        float(evenness),
        device,
        progress,
    )
    return _fit(e2b, method, arguments, caller_namespace())


@suggesting
@documented
def ipw(
    formula: str,
    data: Any,
    *,
    propensity: PropensityModel | None = None,
    trim: float | None = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    by: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    learner: Any = None,
    common_support: bool = False,
    horizon: float | None = None,
    target: Any = None,
    target_weights: Any = None,
    missing_outcome: MissingOutcome = "drop",
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    weights: Any = None,
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    unit: Any = None,
    time: Any = None,
    strata: Any = None,
    subset: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
) -> Results:
    """Estimate a response curve with stabilized inverse propensity weights, or with your own.

    Parameters
    ----------
    {data}
    propensity : {"network", "linear"}, optional
        The model for the treatment's mean, or for its levels' probabilities. A continuous
        treatment is taken to be normal around that mean. The default is "network", or over several
        periods "linear".
    trim : float, optional
        Winsorize the weights at this quantile and at ``1 - trim``. The default is 0.05; but 0 for
        weights in each period, where that would leave a third of the confounding.
    weights : str or array-like, optional
        Weights made elsewhere, used as given: no model is fitted and none is trimmed. They must
        include any sampling weights. Standard errors take them as known.
    {estimand}
    {shared}

    {returns}

    Examples
    --------
    >>> from e2bstats import datasets, ipw
    >>> fit = ipw("wt82_71 ~ qsmk | sex + age", datasets.nhefs(), propensity="linear")
    >>> fit.contrast(1, 0)[["estimate", "lower", "upper"]].round(1)
       estimate  lower  upper
    0       2.9    2.0    3.9
    """
    arguments = dict(locals())
    usual = (None, "network") if time is None else (None, "network", "linear")
    if (weights is not None or estimand == "ATO") and (
        propensity not in usual or trim not in (None, TRIM)
    ):
        raise E2BError(
            "propensity and trim shape the weights that ipw estimates. Given weights, and the "
            "ATO's, which come from a logistic regression, take neither. Leave them out."
        )
    model = "network" if propensity is None else propensity
    estimated = InversePropensity(
        model, TRIM if trim is None else trim, estimand, chosen=propensity is not None
    )
    method = estimated if weights is None else Given()
    return _fit(ipw, method, arguments, caller_namespace())


@suggesting
@documented
def permutation_weighting(
    formula: str,
    data: Any,
    *,
    classifier: Any = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    by: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    learner: Any = None,
    common_support: bool = False,
    horizon: float | None = None,
    target: Any = None,
    target_weights: Any = None,
    missing_outcome: MissingOutcome = "drop",
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    strata: Any = None,
    subset: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
) -> Results:
    """Estimate a response curve with the odds that a row's treatment was shuffled.

    Parameters
    ----------
    {data}
    classifier : scikit-learn classifier, optional
        Tells real rows from rows with a permuted treatment. A copy is fitted and calibrated.
        The default is a random forest.
    {shared}

    {returns}

    Examples
    --------
    >>> from e2bstats import datasets, permutation_weighting
    >>> permutation_weighting("wt82_71 ~ qsmk | age", datasets.nhefs()[:300]).nobs
    300
    """
    arguments = dict(locals())
    return _fit(permutation_weighting, Permutation(classifier), arguments, caller_namespace())


def _changed(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, str]:
    """Write each keyword that differs from its default as it could have been typed."""
    written = {}
    for name, default in (function.__kwdefaults__ or {}).items():
        value = arguments[name]
        value = value.item() if isinstance(value, np.generic) else value
        if name in ("absorb", "cluster") and isinstance(value, list | tuple) and len(value) < 9:
            written[name] = f"{name}={value!r}"
        elif not (value is None or isinstance(value, str | int | float)):
            written[name] = f"{name}=<{type(value).__name__}>"
        elif value != default and name not in ("n_jobs", "progress"):
            written[name] = f"{name}={value!r}"
    return written


def _fit(
    function: Callable[..., Any],
    method: Method,
    arguments: Mapping[str, Any],
    namespace: Namespace,
    **instead: Any,
) -> Results:
    """Fit as `function` was asked to, but with some keywords' values `instead` of the caller's."""
    changed = _changed(function, arguments)
    formula = re.sub(r"\s*\n\s*", " ", str(arguments["formula"])).strip()
    call = f"{function.__name__}({', '.join([repr(formula), 'data', *changed.values()])})"
    options = Options.of({**arguments, **instead, "changed": tuple(changed)})
    table = Table(arguments["data"])
    with following(options.progress):
        fit = run(method, arguments["formula"], table, namespace, options, call)
        target = table if options.design.target is None else Table(options.design.target).keep()
        result = results_of(fit, (table.keep(), target))
        stage("Checking overlap and balance")
        notes = result._notes
    for note in notes:
        if note.category is not None:
            warn(note.text, note.category)
    return result
