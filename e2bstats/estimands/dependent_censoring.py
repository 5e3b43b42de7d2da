"""What a Cox fit loses by taking censoring as independent: the gap from modelled risks.

These fill in each censored row from the model of the events. Censoring weights are left out: a few
large ones skew the gap, and its test then rejects a right curve 17% of the time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from e2bstats._util.arrays import Array, solve_gram, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError
from e2bstats.fitting.fit import Group
from e2bstats.regression.censoring import Censoring
from e2bstats.regression.product_limit import product_limit

_CHECKED_ROWS = 20_000  # keeps the check quick; more would find a weaker dependence
_MOST_COLUMNS = 200  # with more, the models of the events are slow, and the check is skipped
_LATE = 0.9  # the share of events by which hazards are compared; later, too few are followed


@dataclass(frozen=True)
class Dependence:
    """Some rows, their balancing weights, and their `strata`: levels, or quartiles of the dose."""

    sample: Sample
    weights: Array
    strata: list[Array]

    @classmethod
    def of(cls, group: Group) -> "Dependence | None":
        """Return None if no dependence can be looked for."""
        if group.sample.entry is not None or not 0 < group.sample.x.shape[1] <= _MOST_COLUMNS:
            return None
        rows = some_rows(group.sample.n, _CHECKED_ROWS)
        sample = group.sample.take(rows)
        codes = sample.treatment.strata(sample.a)
        strata = [np.flatnonzero(codes == k) for k in np.unique(codes)]
        return cls(sample, group.weighting.weights[rows], strata)

    def _gaps(self, times: Array) -> tuple[Array, Array, Array]:
        """Return Kaplan and Meier's risks (times, strata), and the modelled ones less those.

        Last come the influence values (PSUs, times, strata) of that gap, which is 0 beyond a
        stratum's follow-up.
        """
        sample = self.sample
        weights = self.weights
        assert sample.followup is not None
        shape = len(times), len(self.strata)
        plain, gaps = np.zeros((2, *shape))
        shares, influence = np.zeros((2, sample.n, *shape))
        censoring = Censoring(sample, times.max(), weighted=False)
        try:
            y = np.array([censoring.outcome(time) for time in times]).T
        except DataError:
            return plain, gaps, influence
        for k, rows in enumerate(self.strata):
            stratum_weights = weights[rows, None]
            known = times <= sample.followup[rows, 0].max()
            plain[:, k], slopes = product_limit(sample.take(rows), weights[rows], times)
            filled = weights[rows] @ y[rows] / stratum_weights.sum()
            gaps[:, k] = known * (filled - plain[:, k])
            shares[rows, :, k] = known * stratum_weights / stratum_weights.sum()
            influence[rows, :, k] = (
                known * stratum_weights * ((y[rows] - filled) / stratum_weights.sum() - slopes)
            )
        added = censoring.error(times, False, list(shares.transpose(1, 0, 2)))[0]
        by_psu = sample.sampling.summed(influence.reshape(sample.n, -1) + added)
        return plain, np.where(np.abs(gaps) > 1e-9, gaps, 0), by_psu.reshape(-1, *shape)

    def in_survival(self, times: Array) -> tuple[Array, Array]:
        """Return how far survival (times, curves) is overstated, and the p-values of that.

        There is a curve for each level, or one for all doses.
        """
        _, gaps, influence = self._gaps(times)
        if not self.sample.treatment.discrete:
            gaps = gaps.mean(axis=-1, keepdims=True)
            influence = influence.mean(axis=-1, keepdims=True)
        se = np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
        return gaps, 2 * stats.norm.sf(np.abs(gaps) / se)

    def in_hazard_ratios(self, covariance: Array) -> tuple[float, float]:
        """Return the bias of β, in the standard errors of its `covariance`, and its p-value.

        The bias is that of the strata's log cumulative hazards, regressed on their mean columns.
        """
        sample = self.sample
        weights = self.weights
        assert sample.followup is not None
        events = [time[event > 0] for time, event in (sample.followup[s].T for s in self.strata)]
        if not all(map(len, events)):
            return 0.0, 1.0
        until = min(np.quantile(times, _LATE) for times in events)
        plain, gaps, influence = (by_time[..., 0, :] for by_time in self._gaps(np.array([until])))
        if not (gaps.any() and np.all((plain > 0) & (plain < 1))):
            return 0.0, 1.0
        slope = -1 / ((1 - plain) * np.log1p(-plain))  # of log(−log(1 − F))
        means = np.array([np.average(sample.curve[s, 1:], 0, weights[s]) for s in self.strata])
        means -= means.mean(axis=0)
        directions, sizes, _ = np.linalg.svd(means, full_matrices=False)
        directions = directions[:, sizes > 1e-9 * sizes[0]]
        bias = (gaps * slope) @ directions
        by_psu = (influence * slope) @ directions
        variance = directions.T @ means @ covariance @ means.T @ directions
        size = bias @ solve_gram(variance, bias)
        test = bias @ solve_gram(by_psu.T @ by_psu, bias)
        return float(np.sqrt(size / len(bias))), float(stats.chi2.sf(test, len(bias)))
