"""Find uneven weights, and remedies for them that were tried on the same rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import orth

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats._util.notes import Symptom
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, WeightWarning
from e2bstats.fitting.fit import Fit, Group
from e2bstats.fitting.remedies import Remedy, Search
from e2bstats.results.balance.imbalance import imbalance
from e2bstats.results.wording import wording
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.weights import effective_size

_FEW_EFFECTIVE = 20  # a rule of thumb, as for clusters: a variance from fewer is rough
_SMALL_SHARE = 0.1  # of the rows; a judgement, as more would warn of ordinary weights too
_DOMINANT = 0.25  # of all weight, held by five rows
_ALMOST_NONE = 0.01  # of the mean weight
_CLEAR_GAIN = 1.3  # in effective sample size, for a remedy to be named
_MOST_IMBALANCE = 0.25  # that a remedy may leave, or it would undo the adjustment
_WIDE = 300  # constraints, from which a tol takes too long to try
_NOT_WITH_ATO = "focal", "common_support", "base_weights", "trim", "propensity", "weights"


def top_share(weights: Array, count: int) -> float:
    """Return the share of all weight that the `count` largest hold."""
    cut = max(len(weights) - count, 0)
    return float(np.partition(weights, cut)[cut:].sum() / weights.sum())


def weight_symptoms(fit: Fit, group: Group) -> Iterator[Symptom]:
    """Yield each fault of the weights."""
    for *_, faults in _uneven(fit, group):
        for clause in faults:
            yield Symptom(f"{clause[0].upper()}{clause[1:]}.", WeightWarning, clause=clause)


def _uneven(fit: Fit, group: Group) -> Iterator[tuple[Array, str, list[str]]]:
    """Yield each set of rows whose weights have faults, where they are, and the faults."""
    sample = group.sample
    # A large pool of controls need only be worth as much as the group that it is compared with.
    enough = min([1000, *(int(rows.sum()) for rows in sample.arms.values())])
    pool = sample.target.focal is not None or sample.target.tilt is not None
    for name, rows in wording(fit).weighted_groups(sample).items():
        where = name and f" in {name}"
        if faults := list(_faults(group.weighting.weights[rows], where, enough, pool)):
            yield rows, where, faults


def _faults(w: Array, where: str, enough: int, pool: bool) -> Iterator[str]:
    size = round(effective_size(w), 1)  # as it is printed
    if size < max(_FEW_EFFECTIVE, min(_SMALL_SHARE * len(w), enough)):
        yield f"the effective sample size{where} is only {size:,.1f} of {len(w):,} rows"
    if (share := np.mean(w < _ALMOST_NONE * w.mean())) > 0.5 and not (pool and size >= enough):
        yield f"{share:.0%} of the rows{where} get under a hundredth of the mean weight"
    if (share := top_share(w, 5)) > max(_DOMINANT, 15 / len(w)):
        yield f"five rows hold {share:.0%} of the weight{where}"


def _search(fit: Fit) -> Search:
    """Start from the balance that is in force."""
    dual = fit.groups[0].weighting.dual
    balance = (
        Constraints(tol=dual.tol, penalty=dual.gamma, norm=dual.norm) if dual else Constraints()
    )
    samples = [group.sample for group in fit.groups]
    weightings = [group.weighting for group in fit.groups]
    return Search(EntropyBalancing(balance), samples, fit.seed, weightings=weightings)


def more_even(fit: Fit, position: int) -> str:
    """Name the first way that clearly raises a subgroup's effective sample size, if any does."""
    group = fit.groups[position]
    sample = group.sample
    rows, where, _ = next(_uneven(fit, group))
    wanted = _CLEAR_GAIN * effective_size(group.weighting.weights[rows])
    if effective_size(sample.s[rows]) < wanted or not sample.scaling.names:
        if np.ptp(sample.s[rows]):
            return "The sampling weights are nearly as uneven by themselves. Check the largest."
        return "There are few rows to begin with, so only more data will help."
    now = np.abs(imbalance(sample, group.weighting.weights)).max()
    search = _search(fit)
    for remedy, weights in search.working(_looser(fit, group, search.method.constraints)):
        size = effective_size(weights[position][rows])
        left = np.abs(imbalance(sample, weights[position])).max()
        if size <= wanted or left > max(_MOST_IMBALANCE, now):
            continue
        # A keyword holds for every subgroup, so its cost is the worst of theirs.
        shift, by_chance = max(map(partial(_movement, fit), range(len(weights)), weights))
        # Where balance improves too, it is the present estimate that is at fault.
        if shift <= by_chance or (now > max(left, _MOST_IMBALANCE) and np.isfinite(shift)):
            lead = "" if fit.method.knob and fit.method.knob in remedy.keywords else "eb "
            lead += "with " if lead and remedy.keywords else ""
            return (
                f"Using {lead}{remedy} gives an effective sample size of about "
                f"{written(float(f'{size:.2g}'), commas=True)}{where}, and moves estimates by up "
                f"to {shift:.1f} standard errors."
            )
    return ""


def overlap_population(fit: Fit) -> str:
    """Advise the ATO for a discrete treatment, if it can be balanced."""
    without = tuple(name for name in _NOT_WITH_ATO if f", {name}=" in fit.call)
    remedy = Remedy({"estimand": "ATO"}, without)
    search = _search(fit)
    if fit.groups[0].weighting.dual and fit.groups[0].weighting.dual.forced:
        search = replace(search, method=EntropyBalancing(Constraints()))
    if not fit.method.has_estimand or fit.absorbed or search.weights(remedy) is None:
        return ""
    return f"Use {remedy}, the effect in those who could have had any level."


def _movement(fit: Fit, position: int, weights: Array) -> tuple[float, float]:
    """Return the most standard errors by which other `weights` move an estimate, and its limit.

    For the change d (q) in θ, whose covariance is V (q, q), that is √(dᵀ V⁻¹ d). Less noise alone
    moves each of the effect's coefficients by up to about one; more than that is confounding.
    """
    group = fit.groups[position]
    block = np.split(np.arange(len(fit.estimate.theta)), len(fit.groups))[position]
    try:
        gaps = fit.regression.fit(group.sample, weights, group.response).theta
    except E2BError:
        return np.inf, 0.0
    gaps = gaps - fit.estimate.theta[block]
    covariance = fit.estimate.covariance[np.ix_(block, block)]
    if fit.regression.smoother is not None:  # θ holds its values, so the largest will do
        return float(np.nanmax(np.abs(gaps) / np.sqrt(covariance.diagonal()))), np.sqrt(2)
    if fit.kind.cox:  # which has no level
        rows = np.diff(group.sample.curve[some_rows(group.sample.n, PILOT_ROWS)], axis=0)
        gaps = (rows := orth(rows.T, 1e-8).T) @ gaps
        covariance = rows @ covariance @ rows.T
    distance = np.sqrt(gaps @ np.linalg.pinv(covariance, 1e-10, hermitian=True) @ gaps)
    return float(distance), float(np.sqrt(len(gaps)))


def _looser(fit: Fit, group: Group, asked: Constraints) -> Iterator[Remedy]:
    """Yield ways to more even weights, the least drastic first."""
    dual = group.weighting.dual
    loosenings: list[dict[str, float]] = [{}]
    if asked.tol and not fit.method.learns:
        pass  # each further step would seem small beside the last, and their biases add up
    elif asked.tol or (not asked.penalty and group.weighting.basis.width <= _WIDE):
        loosenings += [{"tol": tol} for tol in (0.05, 0.1, 0.2) if tol > asked.tol]
    else:
        gammas = (0.003, 0.01, 0.03, 0.1, 0.3, 1)
        loosenings += [{"penalty": gamma} for gamma in gammas if gamma > float(asked.penalty)]
    even = group.sample.target.log_base(group.sample.n)
    based = not fit.method.learns and dual is not None and (dual.log_base != even).any()
    for keywords in loosenings:
        if fit.method.knob == "evenness":  # at this one, e2b has about EB's weights
            yield Remedy({"evenness": 1000, **keywords}, cost="which allows more bias")
        else:
            cost = "which allows some confounding" if keywords else ""
            yield Remedy(keywords, ("base_weights",) if based else (), cost)
    if fit.method.knob == "trim":
        yield Remedy({"trim": 0.2}, cost="which allows some confounding")
