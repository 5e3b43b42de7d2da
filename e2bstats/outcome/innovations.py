"""The wide features of a history: innovations of each period's lines, smooth and products."""

from dataclasses import dataclass, replace
from itertools import count, product
from typing import ClassVar

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, Rows, row_products, some_rows
from e2bstats.design.sample.past import LIMIT, Past, PastExpansion, dose_columns
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import NO_VARIANCE, Units
from e2bstats.outcome.dose_factors import DoseFactors
from e2bstats.outcome.features import BLOCKS, Entry, Features, completed_features
from e2bstats.outcome.recoding import Recoding

# Recent confounders by which a line's innovation is multiplied. Each adds a feature for every line.
_MOST_PARTNERS = 10


@dataclass(frozen=True)
class _Period:
    """A period's factors: V, and its first columns times each of the measured `partners`.

    Take x, the period's measured `columns`, and the `kept` ones of [x, `expansion`(x)] over their
    `scale`. V is their residual on the `past`, with the `slopes` (z, kept).
    """

    past: Past
    columns: Array
    expansion: PastExpansion
    partners: Array
    kept: Array
    scale: Array
    slopes: Array

    @classmethod
    def of(cls, sample: Sample, past: Past) -> "_Period":
        measured = sample.analysed.measured
        columns = measured.balanced[measured.period[measured.balanced] == past.period]
        dose = dose_columns(sample.analysed, past.period)
        covariances = (dose - dose.mean(axis=0)).T @ measured.values[:, past.recent]
        strongest = np.argsort(-np.abs(covariances).sum(axis=0).round(6), kind="stable")
        partners = np.sort(past.recent[strongest[:_MOST_PARTNERS]])
        expansion = PastExpansion.of(measured.values[:, columns], dose)
        every = np.arange(len(columns) + expansion.width)
        unscaled = cls(
            past=past,
            columns=columns,
            expansion=expansion,
            partners=partners,
            kept=every,
            scale=np.ones(len(every)),
            slopes=np.empty(0),
        )
        spread = unscaled.refitted(sample).innovations(sample.analysed).std(axis=0)
        varies = spread**2 > NO_VARIANCE
        kept = np.flatnonzero(varies | (every < len(columns)))
        # A modifier's own line leaves only rounding error, which must not be scaled up.
        scale = np.where(varies, spread, np.inf)[kept]
        return replace(unscaled, kept=kept, scale=scale).refitted(sample)

    def refitted(self, sample: Sample) -> "_Period":
        """Fit the slopes in a sample's target population."""
        past = sample.pasts[self.past.period]
        shares = sample.target_weights / sample.n
        slopes = past.slopes(sample.units, shares, self._values(sample.units))
        return replace(self, past=past, slopes=slopes)

    def _values(self, units: Units) -> Array:
        x = units.measured.values[:, self.columns]
        values = np.vstack([x.T, self.expansion(x).T])[self.kept] / self.scale[:, None]
        return np.asarray(values * units.seen_in(self.past.period)).T

    def innovations(self, units: Units) -> Array:
        """Return V (m, kept)."""
        return self._values(units) - self.past(units) @ self.slopes

    def multipliers(self, units: Units) -> Array:
        """Return the winsorized `partners` (m, j)."""
        return np.asarray(units.measured.values[:, self.partners].clip(-LIMIT, LIMIT))

    @property
    def width(self) -> int:
        return len(self.kept) + len(self.columns) * len(self.partners)


@dataclass(frozen=True)
class Innovations:
    """The `ConfounderTerms` of a history. Times any dose, all have a true curve of zero."""

    plain: ClassVar[bool] = False
    periods: tuple[_Period, ...]

    @property
    def width(self) -> int:
        return sum(period.width for period in self.periods)

    def fill(self, sample: Sample, rows: Rows, used: Array, out: Array) -> None:
        units = sample.analysed.take(rows)
        blocks = []
        for period in self.periods:
            v = period.innovations(units)
            blocks += [v.T, row_products(v[:, : len(period.columns)], period.multipliers(units)).T]
        np.concatenate(blocks, out=out)

    def on(self, sample: Sample) -> "Innovations":
        return Innovations(tuple(period.refitted(sample) for period in self.periods))

    def influence(self, sample: Sample, doses: Array, table: Array, operator: Array) -> Array:
        """Return the units' influence (N, q) through the regressions, for a share of 1 each.

        The outcome's model is ``factors @ table @ dosesᵀ`` in each row, with the slope βᵢ in V. An
        error δ in V's regression leaves zᵢᵀδβᵢ in the outcomes, which the `operator` A (n, q)
        passes on. So a unit has the influence zᵢᵀ Γ⁻¹ (Σ z βᵀA) Vᵢ.
        """
        values = np.zeros((len(sample.units), operator.shape[1]))
        edges = np.cumsum([period.width for period in self.periods])
        for period, coefficients in zip(self.periods, np.split(table[1:], edges)):
            lines = len(period.columns)
            beta, crossed = np.split(doses @ coefficients.T, [len(period.kept)], axis=1)
            crossed = crossed.reshape(sample.n, lines, len(period.partners))
            beta[:, :lines] += np.einsum("ikj,ij->ik", crossed, period.multipliers(sample.analysed))
            z = period.past(sample.units)
            v = period.innovations(sample.units)
            for j, column in enumerate(operator.T):  # singly, since V can be wide
                derivative = (z[: sample.n].T * column) @ beta
                values[:, j] += np.einsum("ik,ik->i", z @ (period.past.inverse @ derivative), v)
        return values


def history_features(sample: Sample, recoding: Recoding) -> Features:
    """Lay out the features. A column's expansion shares its prior variances between the periods."""
    measured = sample.units.measured
    pasts = (past for past in sample.pasts if past.period in measured.period[measured.balanced])
    factors = Innovations(tuple(_Period.of(sample, past) for past in pasts))
    doses = DoseFactors.of(sample.treatment, sample.a, sample.a[some_rows(sample.n, PILOT_ROWS)])
    groups: dict[object, int] = {}
    entries: list[Entry] = [("dose", u, 0, 0) for u in doses.lines]
    factor_numbers = count(1)
    source = measured.source.copy()
    source[source < 0] = -1 - np.flatnonzero(source < 0)  # each baseline column is its own

    def add(block: str, u: int, factor: int, *key: object) -> None:
        entries.append((block, u, factor, groups.setdefault(key, len(groups))))

    for period in factors.periods:
        columns = source[period.columns]
        t = period.past.period
        smooth = period.expansion.smooth
        about = [
            *(("linear", j) for j in columns),
            *((BLOCKS[1 + kind], columns[j]) for kind, j in zip(smooth.kind, smooth.parent)),
            *(("products", (columns[j], columns[k])) for j, k in period.expansion.pairs.T),
            *(("jumps", columns[j]) for j in smooth.squared),
        ]
        for block, column in (about[k] for k in period.kept):
            factor = next(factor_numbers)
            add(block, 0, factor, column, t if block == "linear" else -1)
            for u in doses.lines:
                lag = np.clip(doses.owner[u] - t, -1, 1)  # an earlier dose, this one, or a later
                if block == "linear" or (block == "squares" and not lag):
                    add(f"dose × {block}", u, factor, column, lag)
        for j, k in product(columns, source[period.partners]):
            add("products", 0, next(factor_numbers), j, k, "past")
    shared = replace(doses, owner=0 * doses.owner)
    return completed_features(sample, recoding, factors, shared, entries)
