"""What is balanced in each period: for a strategy, and for a marginal structural model."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from e2bstats._util.arrays import Array, padded
from e2bstats.design.sample.past import LIMIT
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.design.sample.sample import Sample
from e2bstats.sequential.censoring import allow_for_loss
from e2bstats.sequential.columns import PastColumns, Series, products
from e2bstats.sequential.models import (
    Blocks,
    DoseModel,
    expansion_blocks,
    outcome_ridge,
    pooled_ridge,
    prognostic_score,
    stacked,
    standardized,
)

_KEPT_CELLS = 30_000_000  # the past's columns are kept, not built again, if they take under 240 MB
# The penalty, in rows' worth, of what is balanced all but exactly. It matters only in risk sets of
# a few dozen, whose weights it keeps finite. From 0.5 to 2, errors and coverage were alike.
_NEARLY_EXACT = 1.0
_ALWAYS = "lines", "dose", "dose × lines", "dose × earlier doses"  # whatever the prior
# The same for a marginal structural model, whose next period makes up what is left. With 400 units
# and poor overlap, 1 gave uneven weights and covered 87%; 20 left a bias where few start.
_STRUCTURAL = 10.0
_SWITCH = 10.0  # the penalty on a rule's own features, which have no prior to learn from
# Factors on two learned prior variances. A bias in the next period's prediction passes on only in
# part; at 1, intervals were a tenth too wide. And a cap heaps doses on one value, where it would
# follow any step that noise suggests; at 1, its error was a fifth larger.
_THROUGH_NEXT = 0.25
_DOSE_STEPS = 0.1


@dataclass(frozen=True)
class OutcomeColumns:
    """The columns in which the outcomes to come are taken to be linear, given a dose and its past.

    `score` is the `DoseModel`'s.
    """

    past: PastColumns
    score: Series
    _kept: dict[int, Array] = field(default_factory=dict)

    def _of_past(self, t: int) -> Blocks:
        past = self.past
        m = past.sets.at_risk[t]
        current = past.current(t)
        last = past.last_dose(t)
        return {
            "lines": np.vstack([np.ones((1, m)), last, current]),
            "last": np.vstack([past.last(t), past.first(t)]),
            "means": np.vstack([past.means(t), past.doses.mean(t, m), self.score.mean(t, m)]),
            "earlier doses": past.doses.lags(t, m, 2),
            "earlier squares": np.vstack([past.squares.at(t - 1, m), past.squares.mean(t, m)]),
            "earlier products": past.crossed.mean(t, m),
            "score": self.score.at(t, m),
            "earlier scores": self.score.lags(t, m, 1),
            "last dose × lines": products(last, current.clip(-LIMIT, LIMIT)),
            **expansion_blocks(past, t),
        }

    def _of_dose(self, t: int, doses: Array) -> Blocks:
        past = self.past
        m = len(doses)
        lines = past.coding.lines(doses)
        current = past.current(t).clip(-LIMIT, LIMIT)
        earlier = np.vstack([past.last_dose(t), past.doses.mean(t, m)])
        powers, steps = past.coding.expanded(doses)
        blocks = {
            "dose": lines,
            "dose powers": powers,
            "dose steps": steps,
            "dose × lines": products(lines, current),
            "dose × earlier doses": products(lines, earlier),
        }
        if past.sets.ended is None:
            blocks["dose × last"] = products(lines, past.last(t).clip(-LIMIT, LIMIT))
        if past.expansion is not None:
            squares = (current[past.expansion.smooth.squared] ** 2 - 1) / 2
            score = self.score.at(t, m).clip(-LIMIT, LIMIT)
            blocks["dose × squares"] = products(lines, np.vstack([squares, score]))
        return blocks

    def blocks(self, t: int) -> Blocks:
        """Return all the columns at the doses that were given."""
        sets = self.past.sets
        return self._of_past(t) | self._of_dose(t, sets.dose[t, : sets.at_risk[t]])

    @cached_property
    def groups(self) -> Array:
        """The name (p) of each column's group."""
        blocks = self.blocks(0)
        return np.repeat(list(blocks), list(map(len, blocks.values())))

    def of_past(self, t: int) -> list[Array]:
        """Return the columns (k, m) without the dose, in pieces."""
        if t in self._kept:
            return [self._kept[t]]
        blocks = self._of_past(t)
        if self.past.sets.rows * sum(map(len, blocks.values())) <= _KEPT_CELLS:
            self._kept[t] = stacked(blocks)
        return list(blocks.values())

    def of_dose(self, t: int, doses: Array) -> list[Array]:
        """Return the others (d, m), at some `doses` (m)."""
        return list(self._of_dose(t, doses).values())


@dataclass(frozen=True)
class PooledModels:
    """What all weights of one sample share: its `past`, and the models that pool the periods.

    `uncensored` (T, N) is the chance of not being lost part of the way through a period.
    """

    past: PastColumns
    uncensored: Array

    @classmethod
    def of(cls, sample: Sample, flexible: bool) -> "PooledModels":
        """Lay a sample out. Only a `flexible` past has an expansion."""
        past = PastColumns.of(RiskSets.of(sample), flexible)
        known, uncensored = allow_for_loss(past)
        if not np.array_equal(known, past.sets.known):
            past = replace(past, sets=replace(past.sets, known=known))
        return cls(past, uncensored)

    @cached_property
    def dose(self) -> DoseModel:
        return DoseModel.of(self.past)

    @cached_property
    def columns(self) -> OutcomeColumns:
        return OutcomeColumns(self.past, self.dose.score)

    @cached_property
    def prognosis(self) -> Series:
        """The `prognostic_score`."""
        return prognostic_score(self.past)

    @cached_property
    def standard_prognosis(self) -> Series:
        """The same in standard deviations."""
        sets = self.past.sets
        spread = sets.y[sets.known > 0].std() or 1.0
        return standardized(Series(sets, self.prognosis.values / spread))

    @cached_property
    def prior(self) -> tuple[Array, float]:
        """The variances τ² (p) of the `columns`' slopes, and that of the outcome's noise, σ².

        A column may bear on its own period's outcome, or only on later ones, through the next
        confounders. So the next period's predicted outcome is regressed on it too.
        """
        pilot = self.past.pilot
        sets = pilot.sets
        score = Series(sets, self.dose.score.values[..., :: self.past.pilot_step])
        blocks = cache(OutcomeColumns(pilot, score).blocks)
        now = outcome_ridge(pilot, blocks)

        def predicted_next(t: int) -> tuple[Array, Array]:
            m, staying = sets.at_risk[t : t + 2]
            predicted = now.coef @ stacked(blocks(t + 1)) if staying else np.empty(0)
            return padded(predicted, m), padded(sets.s[:staying], m)

        variances = now.variances
        if len(sets.periods) > 1:
            later = pooled_ridge(pilot, blocks, predicted_next)
            variances = variances + _THROUGH_NEXT * later.variances
        return variances * np.where(self.columns.groups == "dose steps", _DOSE_STEPS, 1), now.noise

    @cached_property
    def penalty(self) -> Array:
        """P (p) for the `columns`: σ² / τ², which minimizes the expected squared error.

        A risk adds up the periods' biases but only the squares of their noise. So its penalty is
        divided by their number.
        """
        sets = self.past.sets
        variances, noise = self.prior
        periods = 1.0 if sets.ended is None else sets.rows / len(sets.s)
        penalty = noise / variances / periods
        penalty = np.where(
            np.isin(self.columns.groups, _ALWAYS), penalty.clip(0, _NEARLY_EXACT), penalty
        )
        return np.r_[0, penalty[1:].clip(1e-3, 1e12)]  # so that the equations can be solved


@dataclass(frozen=True)
class StrategyFeatures:
    """The `PeriodFeatures` of the strategy that gives the `shifted` doses (T, N).

    `switch` (T, j, N) holds any columns of the past along which those doses change. The outcomes to
    come bend there, so each gets lines of its own.
    """

    models: PooledModels
    shifted: Array
    switch: Array

    @cached_property
    def shared(self) -> Array:
        """Marks the features (p) that all strategies have: the `OutcomeColumns`."""
        kept = sum(map(len, self.models.columns.of_past(0)))
        alone = len(self._switching(0))
        crossed = alone * len(self.models.past.last_dose(0))
        sizes = [kept, alone, len(self.models.penalty) - kept, crossed]
        return np.repeat([True, False, True, False], sizes)

    @cached_property
    def penalty(self) -> Array:
        penalty = np.full(len(self.shared), _SWITCH)
        penalty[self.shared] = self.models.penalty
        return penalty

    def _switching(self, t: int) -> Array:
        past = self.models.past
        m = past.sets.at_risk[t]
        lines = np.vstack([np.ones((1, m)), past.current(t).clip(-LIMIT, LIMIT)])
        return products(self.switch[t, :, :m], lines)

    def __call__(self, t: int) -> tuple[Array, Array]:
        past = self.models.past
        columns = self.models.columns
        m = past.sets.at_risk[t]
        switching = self._switching(t)

        def of_dose(doses: Array) -> list[Array]:
            return [*columns.of_dose(t, doses), products(past.coding.lines(doses), switching)]

        observed = [*columns.of_past(t), switching, *of_dose(past.sets.dose[t, :m])]
        return np.concatenate(observed), np.concatenate(of_dose(self.shifted[t, :m]))


@dataclass(frozen=True)
class StructuralFeatures:
    """The `PeriodFeatures` of the strategy that draws each dose as usual, given the last one alone.

    Its dose's surprise is unrelated to the past, so their products have totals of zero (Yiu and Su
    2022). The past's products with the earlier doses keep their totals, which carries the earlier
    periods' balance on. `modifiers` (j, N) multiply both. Unless the curve is `straight`, the
    squared surprise is balanced too. A flexible past enters through two scores, of the dose and of
    the outcome: positive weights could not balance all its columns.
    """

    models: PooledModels
    modifiers: Array
    straight: bool

    @cached_property
    def penalty(self) -> Array:
        return np.r_[0, np.full(len(self(0)[0]) - 1, _STRUCTURAL)]

    def __call__(self, t: int) -> tuple[Array, Array]:
        models = self.models
        past = models.past
        m = past.sets.at_risk[t]
        doses = np.vstack([np.ones((1, m)), past.last_dose(t), past.doses.mean(t, m)])
        series = (
            [models.dose.score, models.standard_prognosis] if past.expansion is not None else []
        )
        now = np.vstack([doses, past.current(t), *(s.at(t, m).clip(-LIMIT, LIMIT) for s in series)])
        older = [past.earlier(t), *(score.mean(t, m) for score in series)]
        known = np.vstack([now, *older, products(self.modifiers[:, :m], now)])
        surprise = past.surprise(t)
        columns = products(np.vstack([doses, surprise]), known)
        if not (self.straight or past.sets.levels):
            square = past.unexplained(t, surprise[:1].clip(-LIMIT, LIMIT) ** 2)
            columns = np.vstack([columns, products(square, now)])
        return columns, np.broadcast_to(0.0, (len(columns) - len(doses) * len(known), m))
