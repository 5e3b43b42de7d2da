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
from e2bstats.errors import E2BError, check_number
from e2bstats.fitting.docstrings import documented
from e2bstats.fitting.options import Options
from e2bstats.fitting.pipeline import run
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Namespace, caller_namespace
from e2bstats.reading.taking.table import Table
from e2bstats.results.loading import results_of
from e2bstats.results.results import Results, issue
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.e2b.method import EndToEnd
from e2bstats.weighting.e2b.priors import as_prior
from e2bstats.weighting.e2b.settings import EVENNESS, Training, completed
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.method import Given, Method
from e2bstats.weighting.permutation import Permutation
from e2bstats.weighting.propensity import TRIM, InversePropensity

# The order in which a result's call has its keywords. `pool` compares that text, also with that of
# stored results, so it is fixed here and does not follow the signatures.
_CALL_ORDER = (
    *("algorithm", "prior", "training", "ensemble", "device", "base_weights", "propensity", "trim"),
    *("classifier", "moments", "interactions", "marginal_moments", "balance_curve", "tol"),
    *("penalty", "penalty_norm", "estimand", "focal", "family", "smoother", "bandwidth", "augment"),
    *("by", "sampling_weights", "cluster", "vcov", "n_boot", "missing", "seed", "n_jobs"),
    *("progress", "learner", "common_support", "horizon", "evenness", "target", "target_weights"),
    *("missing_outcome", "measure", "cause", "ties"),
)
# These follow. Only `ipw` has its estimand and focal level here.
_LAST_IN_CALL = (
    *("weights", "estimand", "focal", "unit", "time", "strata", "subset", "periods"),
    *("carry_forward", "absorb"),
)


@suggesting
@documented
def eb(
    formula: str,
    data: Any,
    *,
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    by: Any = None,
    common_support: bool = False,
    target: Any = None,
    target_weights: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    subset: Any = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    learner: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    missing_outcome: MissingOutcome = "drop",
    horizon: float | None = None,
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
    moments: int = 1,
    interactions: bool = False,
    tol: float = 0.0,
    penalty: float | Literal["auto"] = 0.0,
    penalty_norm: PenaltyNorm = "l2",
    balance_curve: bool = False,
    marginal_moments: int = 1,
    base_weights: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Estimate a dose-response curve or a treatment effect with entropy balancing weights.

    {data}

    {question}
    {estimand}
    {population}

    {shared}

    {balance}
    base_weights : str or array-like, optional
        Positive weights to stay close to: a column's name, one value per row, or "stabilized"
        for stabilized inverse probability weights. They do not move the target population.

    {computing}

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
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    by: Any = None,
    common_support: bool = False,
    target: Any = None,
    target_weights: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    subset: Any = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    learner: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    missing_outcome: MissingOutcome = "drop",
    horizon: float | None = None,
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
    moments: int = 1,
    interactions: bool = False,
    tol: float = 0.0,
    penalty: float | Literal["auto"] | None = None,
    penalty_norm: PenaltyNorm = "l2",
    balance_curve: bool = False,
    marginal_moments: int = 1,
    evenness: float = EVENNESS,
    prior: Any = None,
    algorithm: Algorithm = "exact",
    training: Training | None = None,
    ensemble: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    device: str = "cpu",
) -> Results:
    """Estimate a dose-response curve or a treatment effect with end-to-end balancing weights.

    These are entropy balancing weights whose base weights are learned, so that the curve is
    accurate on pseudo-outcomes: simulated outcomes whose true curves are known. Where exact balance
    is impossible, a penalty is chosen and a warning gives the imbalance that remains.

    {data}

    {question}
    {estimand}
    {population}

    {shared}

    {balance}

    Tuning E2B
    ~~~~~~~~~~
    evenness : float
        How much uniform weights count beside accuracy, from 0.01. Larger values raise the effective
        sample size and allow more bias; the limit is `eb`. ``algorithm="paper"`` has no such term.
    prior : prior, str or callable, optional
        The distribution of the pseudo-outcomes; see `e2bstats.priors`. The default is "wide", or
        "hermite" with ``algorithm="paper"``.
    algorithm : {"exact", "paper"}
        "exact" minimizes the curve's expected squared error, which it has in closed form. "paper"
        is Algorithm 1 of Bahadori et al. (2022), for which `penalty` is "auto" unless you give it
        or `tol`.
    training : Training, optional
        The pseudo-outcomes' noise, and the neural network's features, size and optimizer. A network
        runs only for ``algorithm="paper"``, a prior that is sampled, or your own features.
    ensemble : int
        Also fit this many members, on resampled data and from fresh initial values. `curve`
        then adds their mean and standard deviation.

    {computing}
    device : str
        The torch device, if a network runs.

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
    estimand: Estimand = "ATE",
    focal: Level | None = None,
    by: Any = None,
    common_support: bool = False,
    target: Any = None,
    target_weights: Any = None,
    propensity: PropensityModel | None = None,
    trim: float | None = None,
    weights: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    subset: Any = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    learner: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    missing_outcome: MissingOutcome = "drop",
    horizon: float | None = None,
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Estimate a dose-response curve or a treatment effect by inverse probability weighting.

    The weights (IPW, or IPTW) are stabilized, and come from a model of the propensity score, or
    for a continuous treatment the generalized propensity score. You can also give your own.

    {data}

    {question}
    {estimand}
    {population}

    The weights
    ~~~~~~~~~~~
    propensity : {"network", "linear"}, optional
        The model for the treatment's mean, or for its levels' probabilities: a neural network, or
        a linear or logistic regression. A continuous treatment is taken to be normal around that
        mean. The default is "network", or over several periods "linear".
    trim : float, optional
        Winsorize (truncate) the weights at this quantile and at ``1 - trim``. The default is 0.05,
        but 0 where each period has its own weights.
    weights : str or array-like, optional
        Weights made elsewhere, used as given: no model is fitted and none is trimmed. They must
        include any sampling weights. Standard errors take them as known.

    {shared}

    {computing}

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
    by: Any = None,
    common_support: bool = False,
    target: Any = None,
    target_weights: Any = None,
    classifier: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    subset: Any = None,
    family: Any = None,
    smoother: Smoother | None = None,
    bandwidth: float | None = None,
    augment: bool = False,
    learner: Any = None,
    vcov: Vcov = "robust",
    n_boot: int = 500,
    missing: Missing = "drop",
    missing_outcome: MissingOutcome = "drop",
    horizon: float | None = None,
    measure: Measure = "risk",
    cause: Level | None = None,
    ties: Ties = "breslow",
    unit: Any = None,
    time: Any = None,
    periods: Any = None,
    carry_forward: int = 0,
    absorb: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Estimate a dose-response curve or a treatment effect by permutation weighting.

    A row's weight is a density ratio, estimated as the odds that its treatment was permuted.

    {data}

    {question}
    {population}

    The weights
    ~~~~~~~~~~~
    classifier : scikit-learn classifier, optional
        Tells real rows from rows with a permuted treatment. A clone is fitted and calibrated.
        The default is a random forest.

    {shared}

    {computing}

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
    defaults = function.__kwdefaults__ or {}
    first = [k for k in _CALL_ORDER if not (function is ipw and k in _LAST_IN_CALL)]
    ordered = dict.fromkeys([*first, *_LAST_IN_CALL, *defaults])
    for name in (name for name in ordered if name in defaults):
        default = defaults[name]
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
    issue(note for note in notes if note.category)
    return result
