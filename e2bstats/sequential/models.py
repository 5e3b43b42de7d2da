"""Regressions that pool all periods: of the dose on the past, and of the outcome on both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from e2bstats._util.arrays import Array
from e2bstats._util.threads import thread_map
from e2bstats.design.sample.past import LIMIT
from e2bstats.outcome.ridge import Moments, Ridge, empirical_ridge
from e2bstats.regression.glm import irls
from e2bstats.sequential.chain import weighted_gram
from e2bstats.sequential.columns import PastColumns, Series, products

# Named groups of columns (j, m). Those of one group share a prior variance.
Blocks = dict[str, Array]

_CERTAIN = 1e-9  # a share this near 0 or 1 is so but for rounding
_WEAK = 0.1  # rows' worth of ridge on lines: just enough to keep a logistic regression finite


def stacked(blocks: Blocks) -> Array:
    """Return all the columns (p, m)."""
    return np.concatenate(list(blocks.values()), dtype=float)


def combined(slopes: Array, blocks: Blocks) -> Array:
    """Return ``slopes @ stacked(blocks)`` (j, m), without stacking them."""
    pieces = np.split(slopes, np.cumsum(list(map(len, blocks.values())))[:-1], axis=1)
    return np.sum(
        [piece.astype(b.dtype) @ b for piece, b in zip(pieces, blocks.values())], 0, float
    )


def groups_of(blocks: Blocks) -> Array:
    """Number the group (p) of each column from 0."""
    sizes = [len(block) for block in blocks.values() if len(block)]
    return np.repeat(np.arange(len(sizes)), sizes)


def learned_ridge(columns: Array, y: Array, weights: Array, groups: Array) -> Ridge:
    """Regress y (rows) on centred `columns` (p, rows), under priors chosen by empirical Bayes."""
    moments = Moments(
        df=np.count_nonzero(weights) - 1.0,
        weight=weights.sum(),
        mean=np.zeros(len(columns)),
        y_mean=0.0,
        gram=weighted_gram(columns, weights),
        cross=columns @ (weights * y),
        squares=weights @ y**2,
        design_effects=np.ones(len(columns)),
    )
    return empirical_ridge(moments, groups, groups)


def expansion_blocks(past: PastColumns, t: int) -> Blocks:
    """Split the expansion of period t's confounders into its kinds."""
    if (expansion := past.expansion) is None:
        return {}
    sizes = [*np.bincount(expansion.smooth.kind, minlength=3), expansion.pairs.shape[1]]
    kinds = "squares", "cubes", "steps", "products", "jumps"
    return dict(zip(kinds, np.split(past.expanded(t), np.cumsum(sizes))))


def logistic_slopes(columns: Array, marked: Array, usual: Array, s: Array, groups: Array) -> Array:
    """Fit logit P(marked) = logit `usual` + columnsᵀβ, and return β (p).

    Group 0 is all but unpenalized. The others' priors are learned from what it leaves.
    """
    open_ = (usual > _CERTAIN) & (usual < 1 - _CERTAIN)
    if not open_.any():
        return np.zeros(len(columns))
    columns = columns[:, open_]
    marked = marked[open_]
    s = s[open_]
    offset = logit(usual[open_])

    def derivatives(eta: Array) -> tuple[Array, Array]:
        chance = expit(offset + eta)
        return s * (marked - chance), s * chance * (1 - chance)

    def fitted(design: Array, penalty: Array, eta: Array) -> tuple[Array, Array]:
        def slopes(eta: Array, score: Array, information: Array) -> Array:
            gram = weighted_gram(design, information) + np.diag(penalty)
            return np.linalg.solve(gram, design @ (information * eta + score))

        def step(eta: Array, score: Array, information: Array) -> Array:
            return np.asarray(slopes(eta, score, information) @ design - eta)

        eta = irls(derivatives, step, eta, lambda _: 1e-6)[0]  # the last step squares that error
        return slopes(eta, *derivatives(eta)), eta

    lines = groups == 0
    slopes, eta = fitted(columns[lines], np.full(lines.sum(), _WEAK), np.zeros(len(s)))
    if lines.all():
        return slopes
    score, information = derivatives(eta)
    information = np.maximum(information, 1e-12)
    ridge = learned_ridge(columns, eta + score / information, information, groups)
    penalty = np.where(lines, _WEAK, 1 / ridge.variances + _WEAK)  # a binomial's dispersion is 1
    return fitted(columns, penalty, eta)[0]


def shifted_chances(usual: Array, eta: Array) -> Array:
    """Add η to the log odds of some `usual` chances. What is certain stays so."""
    certain = (usual <= _CERTAIN) | (usual >= 1 - _CERTAIN)
    return np.where(certain, usual.round(), expit(logit(usual.clip(_CERTAIN, 1 - _CERTAIN)) + eta))


def over_periods(past: PastColumns, values: Callable[[int], Array]) -> Array:
    """Put each period's `values` (..., m) end to end."""
    return np.concatenate([values(t) for t in past.sets.periods], axis=-1)


def as_series(past: PastColumns, values: Callable[[int], Array]) -> Series:
    """Lay each period's `values` (j, m) out, with zeros for those who have left."""
    sets = past.sets
    first = values(0)
    out = np.zeros((len(sets.dose), *first.shape))
    out[0] = first

    def fill(t: int) -> None:
        out[t, :, : sets.at_risk[t]] = values(t)

    thread_map(fill, list(sets.periods[1:] or [0]))
    return Series(sets, out)


def predictors(past: PastColumns, t: int) -> Blocks:
    """Return the columns that may set period t's dose."""
    m = past.sets.at_risk[t]
    last = past.last_dose(t)
    current = past.current(t)
    lines = [np.ones((1, m)), last, past.doses.mean(t, m), past.doses.at(t - 2, m), current]
    return {
        "lines": np.vstack(lines),
        "earlier": past.earlier(t),
        "last dose × lines": products(last, current.clip(-LIMIT, LIMIT)),
        **expansion_blocks(past, t),
    }


@dataclass(frozen=True)
class DoseModel:
    """The dose given the `past`, as a departure from the usual dose after the same last one.

    `slopes` (j, p) are on the `predictors`: of each level's log odds, or of the dose's columns.
    """

    past: PastColumns
    slopes: Array

    @classmethod
    def of(cls, past: PastColumns) -> "DoseModel":
        """Fit it to all periods together."""
        pilot = past.pilot
        columns = over_periods(pilot, lambda t: stacked(predictors(pilot, t)))
        groups = groups_of(predictors(pilot, 0))
        s = over_periods(pilot, lambda t: pilot.sets.s[: pilot.sets.at_risk[t]])
        if levels := past.sets.levels:
            marked = pilot.sets.pooled(pilot.sets.dose) == np.arange(levels)[:, None]
            usual = over_periods(pilot, lambda t: usual_chances(pilot, t))
            pairs = list(zip(marked, usual))[levels == 2 :]
            slopes = [logistic_slopes(columns, *pair, s, groups) for pair in pairs]
            return cls(past, np.array([-slopes[0], slopes[0]] if levels == 2 else slopes))
        columns = over_periods(pilot, lambda t: pilot.unexplained(t, stacked(predictors(pilot, t))))
        surprises = over_periods(pilot, pilot.surprise)
        return cls(past, np.array([learned_ridge(columns, r, s, groups).coef for r in surprises]))

    @cached_property
    def expected(self) -> Series:
        """Each level's chance, or the expected `PastColumns.surprise` of a continuous dose."""
        return as_series(self.past, self._expected)

    def _expected(self, t: int) -> Array:
        past = self.past
        eta = combined(self.slopes, predictors(past, t))
        if not past.sets.levels:
            return past.unexplained(t, eta)
        chances = shifted_chances(usual_chances(past, t), eta)
        return np.asarray(chances / chances.sum(axis=0))

    @cached_property
    def score(self) -> Series:
        """The propensity score, less what the last dose alone predicts, in standard deviations.

        Beside an earlier dose, it stands for all that confounded that dose (Rosenbaum and Rubin
        1983), so that later periods need not keep those confounders.
        """
        past = self.past
        sets = past.sets

        def departure(t: int) -> Array:
            expected = self.expected.at(t, sets.at_risk[t])
            return (
                (expected - usual_chances(past, t))[sets.levels == 2 :] if sets.levels else expected
            )

        return standardized(as_series(past, departure))


def pooled_ridge(
    past: PastColumns,
    blocks: Callable[[int], Blocks],
    response: Callable[[int], tuple[Array, Array]],
) -> Ridge:
    """Regress within periods on some `blocks`. `response` gives the values and weights (m)."""
    weights = []
    values = []
    for t in past.sets.periods:
        y, w = response(t)
        if w.any():
            both = np.vstack([y, stacked(blocks(t))])
            values.append(both - (both @ w / w.sum())[:, None])
            weights.append(w)
    pooled = np.hstack(values)
    return learned_ridge(pooled[1:], pooled[0], np.hstack(weights), groups_of(blocks(0)))


def outcome_ridge(past: PastColumns, blocks: Callable[[int], Blocks]) -> Ridge:
    """Regress each period's own outcome on some `blocks`."""
    sets = past.sets
    weights = sets.s * sets.known
    return pooled_ridge(
        past, blocks, lambda t: (sets.y[t, : sets.at_risk[t]], weights[t, : sets.at_risk[t]])
    )


def prognostic_score(past: PastColumns) -> Series:
    """Return what the confounders add to a period's predicted outcome, in the outcome's units."""
    past = past.with_expansion()

    def confounders(past: PastColumns, t: int) -> Blocks:
        return {"lines": past.current(t), "earlier": past.earlier(t), **expansion_blocks(past, t)}

    def with_doses(t: int) -> Blocks:
        m = pilot.sets.at_risk[t]
        doses = [pilot.doses.at(t, m), pilot.squares.at(t, m), pilot.doses.mean(t, m)]
        return confounders(pilot, t) | {"doses": np.vstack([*doses, pilot.last_dose(t)])}

    pilot = past.pilot
    slopes = outcome_ridge(pilot, with_doses).coef[: len(stacked(confounders(pilot, 0)))]
    return as_series(past, lambda t: combined(slopes[None], confounders(past, t)))


def standardized(series: Series) -> Series:
    """Give a series about zero a mean square of 1. One whose size is under 1e-7 is rounding."""
    spread = np.sqrt(np.sum(series.values**2) / (series.sets.rows * series.values.shape[1]))
    return Series(series.sets, series.values / spread if spread > 1e-7 else 0 * series.values)


def usual_chances(past: PastColumns, t: int) -> Array:
    """Return each level's share (levels, m) in period t, among those with the same last level."""
    sets = past.sets
    given = 1.0 * (sets.dose[t, : sets.at_risk[t]] == np.arange(sets.levels)[:, None])
    return np.asarray(given - past.unexplained(t, given))
