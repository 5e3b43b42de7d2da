"""The parts of the fitting functions' docstrings that they share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARTS = {
    "{data}": """\
formula : str
    ``outcome ~ curve | confounders``, such as ``"y ~ a + I(a**2) | x1 + C(x2)"``. The curve's
    columns are treatments, or modifiers if they are confounders too. ``| 1`` adjusts for nothing.
    Rates are ``y ~ a + offset(log(t)) | x``, trials ``cbind(successes, failures) ~ a | x``, and
    censored times ``Surv(time, event) ~ a | x`` or, with late entry, ``Surv(entry, exit, event) ~ a
    | x``. A formula is Python code: run only those you trust.
data : pandas or polars DataFrame, or dict of columns
    It is never changed.""",
    "{balance}": """\
moments : int
    Also balance the powers of each non-binary confounder column, up to this one.
interactions : bool
    Also balance the products of pairs of confounder columns.
marginal_moments : int
    Keep this many moments of the treatment and of each non-binary confounder as they are.
balance_curve : bool
    Balance every column of the curve, not just the treatment, against the confounders.
tol : float
    The largest weighted correlation, or standardized mean difference, to allow. With `eb` the
    confounding that this leaves is not in the standard errors.
penalty : float or "auto"
    Loosen the balance by adding γ‖λ‖₁ or γ‖λ‖₂²/2 to the dual, with standardized columns and
    weights that sum to 1. The imbalance is then at most γ, or γλ, on the scale of a correlation.
penalty_norm : {"l2", "l1"}
    Which of those two penalties to use.""",
    "{estimand}": """\
estimand : {"ATE", "ATT", "ATC", "ATO"}
    For a discrete treatment, the target population: everyone, the treated, the controls, or the
    overlap population, which stresses those who could have had any level.
focal : level, optional
    The level that is the target of "ATT" or "ATC". For a binary treatment the defaults are its
    second and its first level.""",
    "{shared}": """\
family : str or statsmodels family, optional
    "gaussian", "binomial" (logit link), "poisson" or "gamma" (both log link). The default is
    gaussian, but poisson with an offset, and binomial with ``cbind`` or a `horizon`.
smoother : {None, "local_linear", "local_constant"}
    Fit the curve by local kernel regression, not by the formula's terms.
bandwidth : float, optional
    The Gaussian kernel's standard deviation, in units of the curve's one term. The default
    is chosen by cross-validation. It widens where doses are sparse.
augment : bool
    Add a flexible outcome model to the weights, for a doubly robust curve.
by : str or array-like, optional
    Subgroups. Each is balanced and fitted on its own.
sampling_weights : str or array-like, optional
    Survey weights, which define the target population. Rows of weight zero are dropped.
cluster : str, list of two str or array-like, optional
    Groups of rows that are not independent. They change the standard errors, and do not turn the
    estimate into a comparison within clusters, as `absorb` does. Two columns give two-way clusters.
vcov : {"robust", "sandwich", "fixed", "bootstrap"}
    The covariance. "robust" covers best; "sandwich" is plain M-estimation; "fixed" treats the
    weights as known; "bootstrap" refits them.
n_boot : int
    The number of bootstrap replicates.
missing : {"drop", "raise", "indicator"}
    What to do with incomplete rows. "indicator" keeps those that lack only confounders, fills
    the gaps, and balances an indicator of each column's gaps. That leaves their confounding in
    those rows; `pool` over imputed copies does not.
seed : int
    Seeds every random choice behind the estimate, the outcome model's folds included.
n_jobs : int, optional
    Workers for the bootstrap and ensembles; -1 uses all cores. Results do not depend on it.
progress : bool, optional
    Show each stage's progress. By default, after three seconds in a terminal or notebook.
learner : scikit-learn regressor or classifier, optional
    For `e2b` and ``augment=True``: learns the prognostic scores in place of boosted trees.
    Copies are fitted out of fold to the standardized treatment and confounder columns.
common_support : bool
    For a discrete treatment, drop the units that have practically no chance of some level that the
    estimand needs. That changes the population, and the summary says how.
horizon : float, optional
    With ``Surv(time, event)``, fit the risk of the event by this time, not a Cox model. Censoring
    may depend on the treatment and the confounders.
target : table, optional
    Estimate for the population whose confounders are in this table, a random sample of it. It
    needs `by`'s column too, and the treatment's for a policy. Only `eb`, `e2b` and given weights
    can aim at other rows; otherwise this and ``missing_outcome="reweight"`` are refused.
target_weights : str or array-like, optional
    Survey weights of the target's rows.
missing_outcome : {"drop", "reweight"}
    With "reweight", rows that lack only the outcome stay in the target population.
measure : {"risk", "rmst"}
    With a `horizon`: the risk by then, or the restricted mean time free of the event until then.
cause : level, optional
    The event of interest, when ``Surv``'s status has several; 0, or the first level, is censoring.
    A risk is then its cumulative incidence, and a hazard its cause-specific one.
ties : {"breslow", "efron"}
    How a Cox fit treats tied times. Efron's way is less biased, and is R's default.
unit : str or array-like, optional
    Who each row belongs to. It joins start-stop rows, so that `cluster` can be a wider group. A
    unit whose rows stay apart is a cluster, unless `cluster` names a wider one.
time : str or array-like, optional
    With `unit`, the period of each row of a long table: numbers, dates, labels such as "Week 12",
    or ordered levels. The curve then uses ``history(a)``, ``cumulative(a)`` or ``latest(a)``, and
    each row's confounders must have been measured before its dose. Units that leave early stay in
    the population. With ``Surv()``, or an outcome that differs between a unit's rows, each period
    has its own weights. `permutation_weighting` refuses several periods.
strata : str or array-like, optional
    A survey's strata. Its sampling units are the clusters, which may be numbered within the
    strata, or else the rows. Intervals use t, with the sampling units less the strata.
subset : str or array-like of bool, optional
    The rows to analyse. Unlike filtering the table, it keeps the whole design for the errors.
periods : list, optional
    With `time`, for irregular visits: the times at which periods begin, and the last one's end. A
    period takes the values last recorded at or before its start, and after the previous one's.
    Nothing after the end is read. A follow-up time or start-stop rows are cut at these times.
carry_forward : int
    With `time`: for how many periods a missed visit or value is filled from the last one. Nothing
    is filled after a unit's last row, unless a follow-up time says that it was still there.
absorb : str, list of str or array-like, optional
    Factors whose fixed effects are removed, such as ``["id", "year"]``. The weights then balance
    the confounders' variation within them. Rows that are alone in a level are dropped. It needs
    `eb`, `e2b` or given weights, and the gaussian family.""",
    "{returns}": """\
Returns
-------
Results
    The weights, the curve, their errors and the diagnostics.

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
