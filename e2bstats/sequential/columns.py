"""The columns that describe a unit's past and its dose, the same ones in every period.

Arrays here have a row for each column, and an entry for each of the m units at risk.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.confounders.expansion import BasisExpansion, RankNormal
from e2bstats.design.sample.past import LIMIT, PastExpansion
from e2bstats.design.sample.risk_sets import RiskSets

_PILOT_ROWS = 100_000  # unit-periods, on which the pooled models are learned; more are only slower
_PILOT_OUTCOMES = 2000  # events or measurements; the pilot should keep so many, to learn the priors
# Earlier doses that count one by one. Older ones count through their mean, so that the cost of a
# period does not grow with their number.
_LAGS = 7
# A sum of t columns has a spread of at least this times √t, unless it hardly varies: as the doses
# do while few have started. Scaling that up would make outliers of those few.
_LEAST_SPREAD = 0.5
_HEAPED = 0.1  # a continuous dose's commonest value is a level too, if this share of rows have it


def products(left: Array, right: Array) -> Array:
    """Return the products (j·k, m) of each column of `left` (j, m) with each of `right` (k, m)."""
    return np.asarray((left[:, None] * right).reshape(-1, left.shape[1]))


@dataclass(frozen=True)
class Series:
    """Some columns in every period, as `values` (T, j, N), for the units in some risk `sets`.

    They are 0 before the first period.
    """

    sets: RiskSets
    values: Array

    @cached_property
    def _means(self) -> Array:
        """Their means over the earlier periods, standardized anew in each.

        A mean of many periods varies little but may matter much, so a penalty would ignore it.
        """
        means = np.zeros(self.values.shape)
        total = np.zeros(self.values.shape[1:])
        for t in self.sets.periods[1:]:
            m = self.sets.at_risk[t]
            total = total[:, :m] + self.values[t - 1, :, :m]
            centred = total - total.mean(axis=1, keepdims=True)
            spread = np.maximum(centred.std(axis=1, keepdims=True), _LEAST_SPREAD * np.sqrt(t))
            means[t, :, :m] = centred / spread
        return means

    def at(self, t: int, m: int) -> Array:
        """Return those (j, m) of period t."""
        return self.values[t, :, :m] if t >= 0 else np.zeros((self.values.shape[1], m))

    def mean(self, t: int, m: int) -> Array:
        """Return their mean (j, m) over the earlier periods."""
        return self._means[t, :, :m]

    def lags(self, t: int, m: int, first: int) -> Array:
        """Return their values from the `first` lag on."""
        lags = range(first, min(_LAGS + 1, len(self.values)))
        return np.vstack([np.empty((0, m)), *(self.at(t - lag, m) for lag in lags)])


@dataclass(frozen=True)
class DoseColumns:
    """Codes doses. All levels are treated alike, so their names and order play no part.

    A continuous dose has a `centre`, a `scale` and an `expansion`. It may have a `heap`, a value
    that many have such as zero; and if its tails are long, normal `scores` stand for it.
    """

    levels: int
    centre: float = 0.0
    scale: float = 1.0
    heap: float | None = None
    scores: RankNormal | None = None
    expansion: BasisExpansion | None = None

    @classmethod
    def of(cls, doses: Array, levels: int) -> "DoseColumns":
        """Learn from the `doses` of all periods."""
        if levels:
            return cls(levels)
        doses = np.sort(doses)[:: -(-len(doses) // _PILOT_ROWS)]
        if not np.ptp(doses):
            return cls(0, doses[0])
        values, counts = np.unique(doses, return_counts=True)
        heap = values[counts.argmax()] if counts.max() >= _HEAPED * len(doses) else None
        coding = cls(0, doses.mean(), doses.std(), heap, RankNormal.fit(doses))
        z = coding.lines(doses)[:1].T.clip(-LIMIT, LIMIT)
        first = np.zeros(int(not is_binary(doses)), int)
        return replace(coding, expansion=BasisExpansion.fit(z, first, first, LIMIT - 1))

    def lines(self, doses: Array) -> Array:
        """Return the main columns (j, m): the dose, a contrast, or an indicator for each level."""
        if self.levels == 2:
            return np.asarray(doses - 0.5)[None]
        if self.levels:
            return np.asarray((doses == np.arange(self.levels)[:, None]) - 1 / self.levels)
        z = (doses - self.centre) / self.scale if self.scores is None else self.scores(doses)
        return z[None] if self.heap is None else np.array([z, (doses == self.heap) - 0.5])

    def expanded(self, doses: Array) -> tuple[Array, Array]:
        """Return a continuous dose's powers (j, m), with itself if it has scores, and its steps."""
        if self.expansion is None:
            return np.empty((0, len(doses))), np.empty((0, len(doses)))
        columns = self.expansion(self.lines(doses)[:1].T.clip(-LIMIT, LIMIT)).T
        itself = [] if self.scores is None else [(doses - self.centre) / self.scale]
        return np.vstack([columns[:2], *itself]), columns[2:]


@dataclass(frozen=True)
class PastColumns:
    """What is known of the units in the risk `sets` when each period's dose is set.

    If there is an `expansion`, it gives curves, steps and products of the current confounders.
    """

    sets: RiskSets
    coding: DoseColumns
    outcome_scale: tuple[float, float] | None
    expansion: PastExpansion | None = None

    @classmethod
    def of(cls, sets: RiskSets, flexible: bool) -> "PastColumns":
        """Learn the codings. Only a `flexible` past has an expansion."""
        coding = DoseColumns.of(sets.pooled(sets.dose), sets.levels)
        earlier = sets.y[:-1][sets.known[:-1] > 0]
        repeated = sets.ended is None and len(earlier) and np.ptp(earlier) > 0
        past = cls(sets, coding, (earlier.mean(), earlier.std()) if repeated else None)
        return past.with_expansion() if flexible else past

    def with_expansion(self) -> "PastColumns":
        """Return it with an expansion, whose sharp steps lie where the doses jump."""
        if self.expansion is not None or not len(self.current(0)):
            return self
        pilot = self.pilot
        current = np.hstack([pilot.current(t) for t in pilot.sets.periods])
        surprises = np.hstack([pilot.surprise(t) for t in pilot.sets.periods])
        step = -(-current.shape[1] // _PILOT_ROWS)
        return replace(self, expansion=PastExpansion.of(current.T[::step], surprises.T[::step]))

    @property
    def pilot_step(self) -> int:
        """Every so-manyth unit is in the `pilot`. A rare outcome gets up to three times as many."""
        sets = self.sets
        informative = np.count_nonzero(sets.known if sets.ended is None else sets.y)
        most = -(-sets.rows // _PILOT_ROWS)
        return int(np.clip(informative // _PILOT_OUTCOMES, -(-most // 3), most))

    @cached_property
    def pilot(self) -> "PastColumns":
        """The same of a part of the units, if they are many."""
        sets = self.sets.thinned(self.pilot_step)
        return self if sets is self.sets else replace(self, sets=sets)

    @cached_property
    def doses(self) -> Series:
        """The `DoseColumns.lines` of the doses that were given."""
        return Series(self.sets, np.array([self.coding.lines(doses) for doses in self.sets.dose]))

    @cached_property
    def squares(self) -> Series:
        """The square of a continuous dose."""
        continuous = self.doses.values[:, : int(not self.sets.levels)]
        return Series(self.sets, (continuous.clip(-LIMIT, LIMIT) ** 2 - 1) / 2)

    @cached_property
    def _changing(self) -> Series:
        """The changing confounders. A measurement's last known value is one of them."""
        sets = self.sets
        if self.outcome_scale is None:
            return Series(self.sets, sets.changing)
        last = np.zeros(sets.y.shape)
        for t in range(1, len(last)):
            standardized = (sets.y[t - 1] - self.outcome_scale[0]) / self.outcome_scale[1]
            last[t] = np.where(sets.known[t - 1] > 0, standardized, last[t - 1])
        return Series(self.sets, np.hstack([sets.changing, last[:, None]]))

    @cached_property
    def crossed(self) -> Series:
        """Each dose times the confounders, their last values and the last dose.

        A measurement may add up effects that varied with those. Events hold too little
        to learn that from, and get none.
        """
        if self.sets.ended is not None:
            return Series(self.sets, self.doses.values[:, :0])
        now = self._changing.values.clip(-LIMIT, LIMIT)
        baseline = np.broadcast_to(
            self.sets.baseline.clip(-LIMIT, LIMIT), (len(now), *self.sets.baseline.shape)
        )
        before = np.hstack([now, self.doses.values])
        others = np.hstack([baseline, now, np.r_[0 * before[:1], before[:-1]]])
        return Series(self.sets, np.array(list(map(products, self.doses.values, others))))

    def current(self, t: int) -> Array:
        """Return the baseline confounders, and the changing ones of period t."""
        m = self.sets.at_risk[t]
        return np.vstack([self.sets.baseline[:, :m], self._changing.at(t, m)])

    def earlier(self, t: int) -> Array:
        """Return the last values of the changing confounders, and then their `means`."""
        return np.vstack([self.last(t), self.means(t)])

    def last(self, t: int) -> Array:
        """Return their values in the period before."""
        return self._changing.at(t - 1, self.sets.at_risk[t])

    def means(self, t: int) -> Array:
        """Return their means over all earlier periods."""
        return self._changing.mean(t, self.sets.at_risk[t])

    def first(self, t: int) -> Array:
        """Return their values at entry, once those are not the current or the last."""
        return self._changing.at(0 if t > 1 else -1, self.sets.at_risk[t])

    def last_dose(self, t: int) -> Array:
        """Return the main columns of the dose before period t."""
        return self.doses.at(t - 1, self.sets.at_risk[t])

    def expanded(self, t: int) -> Array:
        """Return the `expansion`'s columns, if there is one."""
        current = self.current(t)
        return current[:0] if self.expansion is None else self.expansion(current.T).T

    def unexplained(self, t: int, values: Array, weights: Array | None = None) -> Array:
        """Return what the last dose alone leaves unexplained of some `values` (j, m).

        So a change of level that nobody makes stays impossible. The regression has the sampling
        weights, unless other `weights` (m) are given.
        """
        m = self.sets.at_risk[t]
        design = np.vstack([np.ones((1, m)), self.last_dose(t), self.squares.at(t - 1, m)])
        weighted = design * (self.sets.s[:m] if weights is None else weights)
        # Exactly redundant columns are common here, and smaller singular values are rounding.
        slopes = np.linalg.lstsq(weighted @ design.T, weighted @ values.T, rcond=1e-11)[0]
        return np.asarray(values - slopes.T @ design)

    def surprise(self, t: int) -> Array:
        """Return that part (j, m) of period t's dose: the dose less the usual after the last."""
        return self.unexplained(t, self.doses.at(t, self.sets.at_risk[t]))
