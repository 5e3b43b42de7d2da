"""What a Cox fit loses by taking censoring as independent: the gap that censoring weights make."""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array, some_rows
from e2bstats.design.sample import Sample
from e2bstats.errors import DataError
from e2bstats.estimands.incidence import dose_strata, product_limit
from e2bstats.fitting.fit import Group
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.cox import Cox

_CHECKED_ROWS, _MOST_COLUMNS = 20_000, 200  # so that the check stays quick
_DEPENDENT = 0.01  # p-value
_PERIODS = 10  # of equally many events, within which a censoring weight is held constant


@dataclass(frozen=True)
class Dependence:
    """Some rows and their balancing weights, whose `censoring` depends on the model's columns."""

    sample: Sample
    weights: Array
    censoring: Censoring

    @classmethod
    def of(cls, group: Group, until: float) -> "Dependence | None":
        """Return None if no dependence shows by that time, or none can be looked for."""
        if group.sample.entry is not None or not 0 < group.sample.x.shape[1] <= _MOST_COLUMNS:
            return None
        rows = some_rows(group.sample.n, _CHECKED_ROWS)
        sample = group.sample.take(rows)
        try:
            censoring = Censoring.fit(sample, until)
            censoring.weights(until)
        except DataError:
            return None
        dependent = censoring.pvalue() < _DEPENDENT
        return cls(sample, group.weighting.weights[rows], censoring) if dependent else None

    def in_survival(self, times: Array) -> Array:
        """Return how far survival (times) is overstated: in the worst level, or over the doses."""
        sample, weights = self.sample, self.weights
        assert sample.followup is not None
        sizes = np.array([self.censoring.weights(time) for time in times]).T * weights[:, None]
        happened = sample.followup[:, 1:] * (sample.followup[:, :1] <= times)
        strata, gaps = dose_strata(sample), []
        for members in (np.flatnonzero(strata == k) for k in np.unique(strata)):
            plain = product_limit(sample.take(members), weights[members], times)[0]
            gap = np.sum((sizes * happened)[members], axis=0) / sizes[members].sum(axis=0) - plain
            gaps.append(np.where(times <= sample.followup[members, 0].max(), gap, 0))
        if not sample.treatment.levels:
            return np.asarray(np.mean(gaps, axis=0))
        return np.take_along_axis(np.array(gaps), np.abs(gaps).argmax(axis=0)[None], 0)[0]

    def in_hazard_ratios(self, until: float) -> Array:
        """Return how far the Cox model's β (p) moves under censoring weights up to that time.

        Each row is split into periods. Its weight in each is the inverse of its chance of being
        uncensored at the start, over the mean of those inverses.
        """
        sample, z = self.sample, self.sample.curve[:, 1:]
        assert sample.followup is not None
        time, event = sample.followup.T
        event = event * (time <= until)
        if not event.any():
            return np.zeros(z.shape[1])
        ends = np.unique(np.quantile(time[event > 0], np.arange(1, _PERIODS + 1) / _PERIODS))
        pieces = []
        for start, end in zip(np.r_[-1.0, ends], ends):
            rows = np.flatnonzero(time > start)
            size, exits = self.censoring.weights(start)[rows], np.minimum(time[rows], end)
            weights = self.weights[rows] * size / size.mean()
            ended = event[rows] * (time[rows] <= end)
            pieces.append((exits, ended, weights, z[rows], np.full(len(rows), start)))
        exits, ended, weights, columns, entry = map(np.concatenate, zip(*pieces))
        weighted = Cox.fit(exits, ended, weights, columns, entry=entry)
        plain = Cox.fit(time, event, self.weights, z)
        if weighted is None or plain is None:
            return np.zeros(z.shape[1])
        return np.asarray(weighted.beta - plain.beta)
