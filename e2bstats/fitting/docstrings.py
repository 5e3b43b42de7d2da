"""The parts of the fitting functions' docstrings that they share.

numpydoc's Parameters section cannot hold headings. So each group of keywords is a section of its
own, underlined with tildes, which numpydoc passes on to Sphinx as it is.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARTS = {
    "{data}": """\
The formula and the data
~~~~~~~~~~~~~~~~~~~~~~~~
formula : str
    ``outcome ~ curve | confounders``, such as ``"y ~ a + I(a**2) | x1 + C(x2)"``. The curve's
    variables are treatments. One that is also a confounder is an effect modifier, which gives
    heterogeneous effects (conditional average treatment effects, CATE). ``| 1`` adjusts for
    nothing. Write rates as ``y ~ a + offset(log(t)) | x``, binomial counts as
    ``cbind(successes, failures) ~ a | x``, and censored times as ``Surv(time, event) ~ a | x``
    or, with delayed entry, ``Surv(entry, exit, event) ~ a | x``. A formula is Python code: run
    only those you trust.
data : pandas or polars DataFrame, or dict of columns
    It is never changed.""",
    "{question}": """\
The question and the population
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~""",
    "{estimand}": """\
estimand : {"ATE", "ATT", "ATC", "ATO"}
    The average treatment effect in everyone (ATE) or, for a discrete treatment, in the treated
    (ATT), the controls (ATC) or the overlap population (ATO). The last stresses the units that
    could have had any level.
focal : level, optional
    The treatment level whose units are the target of "ATT" or "ATC". For a binary treatment the
    defaults are its second and its first level.""",
    "{population}": """\
by : str or array-like, optional
    Subgroups. Each is weighted and fitted on its own.
common_support : bool
    For a discrete treatment, drop the units that violate positivity: those whose propensity
    score is near zero for a level that the estimand needs. That changes the population, and the
    summary says how.
target : table, optional
    Generalize or transport the effect to another population. The table is a random sample of
    it, with the confounders, the column of `by`, and for a policy the treatment. It needs `eb`,
    `e2b`, or `ipw` with your own weights.
target_weights : str or array-like, optional
    Survey weights of the target's rows.""",
    "{shared}": """\
Clusters and survey design
~~~~~~~~~~~~~~~~~~~~~~~~~~
cluster : str, list of two str or array-like, optional
    Groups of rows that are not independent, for cluster-robust standard errors. Two columns give
    two-way clustering. For a comparison within clusters, use `absorb`.
sampling_weights : str or array-like, optional
    Survey weights, which define the target population. Rows of weight zero are dropped.
strata : str or array-like, optional
    A survey's strata. Its primary sampling units (PSUs) are the clusters, which may be numbered
    within the strata, or else the rows. Confidence intervals use a t distribution, whose degrees
    of freedom are the PSUs less the strata.
subset : str or array-like of bool, optional
    The rows to analyse, as a subpopulation (domain). Unlike filtering the table, it keeps the
    whole survey design for the standard errors.

The outcome and the curve
~~~~~~~~~~~~~~~~~~~~~~~~~
family : str or statsmodels family, optional
    "gaussian", "binomial" (logit link), "poisson" or "gamma" (both log link). The default is
    gaussian, but poisson with an offset, and binomial with ``cbind`` or the risk at a `horizon`.
    ``Surv()`` without a horizon fits a proportional hazards model.
smoother : {None, "local_linear", "local_constant"}
    Fit the curve nonparametrically, by local kernel regression.
bandwidth : float, optional
    The Gaussian kernel's standard deviation, in units of the curve's one term. The default
    is chosen by cross-validation. It widens where doses are sparse.
augment : bool
    Add a flexible outcome model to the weights, for a doubly robust curve.
learner : scikit-learn regressor or classifier, optional
    For `e2b` and ``augment=True``: learns the prognostic scores in place of boosted trees.
    It is cloned and cross-fitted to the standardized treatment and confounder columns.

Standard errors
~~~~~~~~~~~~~~~
vcov : {"robust", "sandwich", "fixed", "bootstrap"}
    How to estimate the covariance. "robust" corrects for leverage, and with `e2b` or `augment`
    allows for remaining bias. "sandwich" is plain M-estimation, "fixed" treats the weights as
    known, and "bootstrap" refits them in each replicate.
n_boot : int
    The number of bootstrap replicates.

Missing values
~~~~~~~~~~~~~~
missing : {"drop", "raise", "indicator"}
    "drop" is a complete-case analysis, and "raise" refuses incomplete rows. "indicator" keeps
    those that lack only confounders, fills in the missing values, and adjusts for missingness
    indicators. That leaves confounding in those rows; for multiple imputation, see `pool`.
missing_outcome : {"drop", "reweight"}
    With "reweight", rows that lack only the outcome stay in the target population. It needs
    `eb`, `e2b`, or `ipw` with your own weights.

Survival outcomes
~~~~~~~~~~~~~~~~~
horizon : float, optional
    With ``Surv(time, event)``, fit the risk of the event by this time, not a Cox model. Censoring
    may depend on the treatment and the confounders.
measure : {"risk", "rmst"}
    With a `horizon`: the risk by then, or the restricted mean survival time (RMST) until then.
cause : level, optional
    With competing risks, the event of interest in ``Surv``'s status; 0, or the first level, is
    censoring. A risk is then its cumulative incidence, and a hazard its cause-specific one.
ties : {"breslow", "efron"}
    How a Cox model treats tied times. Efron's method is less biased, and is R's default.

Time-varying treatments and panels
~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~~
unit : str or array-like, optional
    The person or other unit that each row belongs to. It joins start-stop (counting process)
    rows, so that `cluster` can be a wider group. A unit whose rows stay apart is a cluster,
    unless `cluster` names a wider one.
time : str or array-like, optional
    With `unit`, the period of each row of a long table: numbers, dates, labels such as "Week 12",
    or ordered levels. The curve is then a marginal structural model in ``history(a)``,
    ``cumulative(a)`` or ``latest(a)``, and each row's confounders must have been measured before
    its dose. Units that are lost to follow-up stay in the population. With ``Surv()``, or an
    outcome that differs between a unit's rows, each period has its own weights.
    `permutation_weighting` refuses several periods.
periods : list, optional
    With `time`, for irregular visits: the times at which periods begin, and the last one's end. A
    period takes the values last recorded at or before its start, and after the previous one's.
    Nothing after the end is read. A follow-up time or start-stop rows are cut at these times.
carry_forward : int
    With `time`: for how many periods the last observation is carried forward to a missed visit
    or missing value. Nothing is filled in after a unit's last row, unless a follow-up time says
    that it was still there.
absorb : str, list of str or array-like, optional
    Factors whose fixed effects are removed, such as ``["id", "year"]`` for two-way fixed effects.
    The weights then balance the confounders' variation within them. Singletons, the rows that
    are alone in a level, are dropped. It needs the gaussian family, and `eb`, `e2b`, or `ipw`
    with your own weights.""",
    "{balance}": """\
Covariate balance
~~~~~~~~~~~~~~~~~
moments : int
    Also balance the powers of each non-binary confounder column, up to this one.
interactions : bool
    Also balance the products of pairs of confounder columns.
tol : float
    The largest weighted correlation, or standardized mean difference, to allow. With `eb` the
    confounding that this leaves is not in the standard errors.
penalty : float or "auto"
    Allow approximate balance. A penalty γ adds γ‖λ‖₁ or γ‖λ‖₂²/2 to the dual problem, where λ
    holds the Lagrange multipliers for standardized columns and weights that sum to 1. The
    imbalance is then at most γ, or γλ, on the scale of a correlation.
penalty_norm : {"l2", "l1"}
    Which of those two penalties to use.
balance_curve : bool
    Balance every column of the curve, not just the treatment, against the confounders.
marginal_moments : int
    Keep this many moments of the treatment and of each non-binary confounder as they are.""",
    "{computing}": """\
Computing
~~~~~~~~~
seed : int
    Seeds every random choice behind the estimate, the outcome model's folds included.
n_jobs : int, optional
    Workers for the bootstrap and ensembles; -1 uses all cores. Results do not depend on it.
progress : bool, optional
    Show each stage's progress. By default, after three seconds in a terminal or notebook.""",
    "{returns}": """\
Returns
-------
Results
    The weights, the curve, their standard errors and the diagnostics.

Raises
------
FormulaError, DataError
    If the formula or the data cannot be used. The message names the cause and the remedy.""",
}


def documented(function: Function) -> Function:
    """Fill the shared parts into a function's docstring."""
    text = inspect.cleandoc(function.__doc__ or "")
    for key, part in _PARTS.items():
        text = text.replace(key, part)
    function.__doc__ = text
    return function
