"""Warn of uneven weights, and name a remedy that was tried on the same rows."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import orth

from e2bstats._util.arrays import PILOT_ROWS, Array, some_rows
from e2bstats._util.notes import Note
from e2bstats._util.numbers import written
from e2bstats.errors import E2BError, WeightWarning
from e2bstats.fitting.fit import Fit, Group
from e2bstats.results.balance.imbalance import imbalance
from e2bstats.results.wording import wording
from e2bstats.weighting.constraints import Constraints
from e2bstats.weighting.propensity import winsorized
from e2bstats.weighting.weights import effective_size

_FEW_EFFECTIVE = 20  # a rule of thumb, as for clusters: a variance from fewer is rough
_SMALL_SHARE = 0.1  # of the rows; a judgement, as more would warn of ordinary weights too
_DOMINANT = 0.25  # of all weight, held by five rows
_ALMOST_NONE = 0.01  # of the mean weight
_CLEAR_GAIN = 1.3  # in effective sample size, for a remedy to be named
_MOST_IMBALANCE = 0.25  # that a remedy may leave, or it would undo the adjustment
_WIDE = 300  # constraints, from which a tol takes too long to try
_NO_REMEDY = "No weights that were tried are much more even and still balanced."
_UNDOES = (
    "More even weights move the estimates beyond their errors, so they probably let confounding "
    "back in."
)


def top_share(weights: Array, count: int) -> float:
    """Return the share of all weight that the `count` largest hold."""
    cut = max(len(weights) - count, 0)
    return float(np.partition(weights, cut)[cut:].sum() / weights.sum())


def weight_notes(fit: Fit, group: Group) -> Iterator[Note]:
    """Yield a warning for each fault of the weights. The first for any rows names the remedy."""
    sample = group.sample
    weights = group.weighting.weights
    # A large pool of controls need only be worth as much as the group that it is compared with.
    enough = min([1000, *(int(rows.sum()) for rows in sample.arms.values())])
    pool = sample.target.focal is not None or sample.target.tilt is not None
    for name, rows in wording(fit).weighted_groups(sample).items():
        where = name and f" in {name}"
        faults = list(_faults(weights[rows], where, enough, pool))
        if faults:
            faults[0] += " " + _remedy(fit, group, rows, where)
        yield from (Note(words, WeightWarning) for words in faults)


def _faults(w: Array, where: str, enough: int, pool: bool) -> Iterator[str]:
    if (size := effective_size(w)) < max(_FEW_EFFECTIVE, min(_SMALL_SHARE * len(w), enough)):
        yield (
            f"The effective sample size{where} is only {size:,.1f} of {len(w):,} rows, so "
            "estimates and intervals are fragile."
        )
    if (share := np.mean(w < _ALMOST_NONE * w.mean())) > 0.5 and not (pool and size >= enough):
        yield (
            f"{share:.0%} of the rows{where} get under a hundredth of the mean weight, so the "
            "estimate rests on the others."
        )
    if (share := top_share(w, 5)) > max(_DOMINANT, 15 / len(w)):
        yield f"Five rows hold {share:.0%} of the weight{where}. Look at those rows."


def _remedy(fit: Fit, group: Group, rows: Array, where: str) -> str:
    """Name the first way that clearly raises the effective sample size of these rows."""
    sample = group.sample
    wanted = _CLEAR_GAIN * effective_size(group.weighting.weights[rows])
    if effective_size(sample.s[rows]) < wanted or not sample.scaling.names:
        if np.ptp(sample.s[rows]):
            return "The sampling weights are nearly as uneven by themselves. Check the largest."
        return "There are few rows to begin with, so only more data will help."
    now = np.abs(imbalance(sample, group.weighting.weights)).max()
    refused = _NO_REMEDY
    for words, weights in _alternatives(fit, group):
        size = effective_size(weights[rows])
        left = np.abs(imbalance(sample, weights)).max()
        if size <= wanted or left > max(_MOST_IMBALANCE, now):
            continue
        # A keyword holds for every subgroup, so its cost is the worst of theirs.
        theirs = (weights if other is group else _under(fit, other, words) for other in fit.groups)
        shift, by_chance = max(map(partial(_movement, fit), range(len(fit.groups)), theirs))
        # Where balance improves too, it is the present estimate that is at fault.
        if shift <= by_chance or (now > max(left, _MOST_IMBALANCE) and np.isfinite(shift)):
            return (
                f"{words} an effective sample size of about "
                f"{written(float(f'{size:.2g}'), commas=True)}{where}. It moves estimates by up "
                f"to {shift:.1f} standard errors."
            )
        refused = _UNDOES
    if sample.treatment.discrete:
        return f"{refused} See overlap() for the units that hardly ever get some level."
    return f"{refused} Keep to doses that all kinds of unit receive (see overlap())."


def _under(fit: Fit, group: Group, remedy: str) -> Array | None:
    return next((weights for words, weights in _alternatives(fit, group) if words == remedy), None)


def _movement(fit: Fit, position: int, weights: Array | None) -> tuple[float, float]:
    """Return the most standard errors by which other `weights` move an estimate, and its limit.

    For the change d (q) in θ, whose covariance is V (q, q), that is √(dᵀ V⁻¹ d). Less noise alone
    moves each of the effect's coefficients by up to about one; more than that is confounding.
    """
    if weights is None:
        return np.inf, 0.0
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


def _alternatives(fit: Fit, group: Group) -> Iterator[tuple[str, Array]]:
    """Yield what to pass, and the weights that it leads to, the least drastic first."""
    sample = group.sample
    weighting = group.weighting
    dual = group.weighting.dual
    tunable = fit.method.knob == "evenness"
    for keyword, constraints in _looser(group):
        with suppress(E2BError):
            gamma = float(constraints.penalty)
            even = sample.target.log_base(sample.n)
            weights = constraints.solve(sample, weighting.basis, even, gamma).weights
            if tunable:
                asked = f"evenness=1000 with {keyword}" if keyword else "evenness=1000"
                yield (
                    f"A larger evenness allows more bias, which can widen the intervals; at the "
                    f"far end, {asked} gives",
                    weights,
                )
            else:
                based = not fit.method.learns and dual is not None and (dual.log_base != even).any()
                changes = " and ".join(filter(None, ("no base_weights" if based else "", keyword)))
                cost = " allows some confounding, and" if keyword else ""
                yield f"eb{changes and ' with '}{changes}{cost} gives", weights
    if fit.method.knob == "trim":
        logs = np.log(weighting.weights / sample.s)
        yield "trim=0.2 allows some confounding, and gives", winsorized(sample, logs, 0.2)


def _looser(group: Group) -> Iterator[tuple[str, Constraints]]:
    """Yield the balance in force, with no keyword, and then looser ones."""
    dual = group.weighting.dual
    tol, gamma, norm = (0.0, 0.0, "l2") if dual is None else (dual.tol, dual.gamma, dual.norm)
    yield "", Constraints(tol=tol, penalty=gamma, norm=norm)
    if tol or (not gamma and group.weighting.basis.width <= _WIDE):
        yield from ((f"tol={t}", Constraints(tol=t)) for t in (0.05, 0.1, 0.2) if t > tol)
    else:
        looser = (g for g in (0.003, 0.01, 0.03, 0.1, 0.3, 1) if g > gamma)
        yield from ((f"penalty={g}", Constraints(penalty=g, norm=norm)) for g in looser)
