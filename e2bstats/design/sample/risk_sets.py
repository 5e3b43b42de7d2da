"""A sample as it stands in each period: those at risk, and their past, dose and outcome."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import NO_VARIANCE, Measured


@dataclass(frozen=True)
class RiskSets:
    """N units over T periods. Arrays end in an axis of units, of which the longest seen come first.

    So those at risk in a period are the first `at_risk[t]`, and a slice selects them.

    Attributes
    ----------
    order : (N) each unit's position in the sample.
    seen, s : (N) the number of periods that it began, and its sampling weight.
    dose : (T, N) in its own units, or the position among so many `levels`; those are 0 if none.
    baseline, changing : (k, N) and (T, k, N) the standardized confounder columns, and their
        `names`.
    y : (T, N) what followed each dose: a measurement, or 1 for the event. It is 0 where unknown.
    known : (T, N) 0 where that is unknown, and else 1; or less, after `allow_for_loss`.
    last_share : (N) how much of its last period it was followed for.
    ended : (T, N) marks an event of any cause, or is None for a measurement.
    """

    order: Array
    seen: Array
    s: Array
    dose: Array
    baseline: Array
    changing: Array
    y: Array
    known: Array
    last_share: Array
    ended: Array | None
    levels: int
    names: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample) -> "RiskSets":
        """Lay out a sample that has periods."""
        measured = sample.units.measured
        periods = len(sample.treatment.periods)
        treatment = measured.recorded[0]
        dose = treatment.values[:, -periods:]
        y, known, ended = _outcomes(sample, periods)
        exit_ = measured.seen if sample.followup is None else sample.followup[:, 0]
        last_share = 1.0 + exit_ - measured.seen
        # Ties are broken by value, so that nothing depends on the order of the table's rows.
        values = np.round(np.sum(measured.values[:, measured.period == 0] ** 2, axis=1), 7)
        order = np.lexsort([last_share, y.sum(axis=0), dose.sum(axis=1), values, -measured.seen])
        baseline, changing, names = _confounders(measured, order, periods)
        return cls(
            order=order,
            seen=measured.seen[order],
            s=sample.units.s[order] / sample.units.s.mean(),
            dose=np.ascontiguousarray(dose[order].T),
            baseline=baseline,
            changing=changing,
            y=y.take(order, axis=1),
            known=known.take(order, axis=1),
            last_share=last_share[order],
            ended=None if ended is None else ended.take(order, axis=1),
            levels=len(treatment.levels),
            names=names,
        )

    @cached_property
    def at_risk(self) -> Array:
        """The number of units (T + 1) that began each period, and then 0."""
        return np.asarray(np.searchsorted(-self.seen, -np.arange(len(self.dose) + 1)))

    @property
    def began(self) -> Array:
        """Marks those units (T, N)."""
        return np.asarray(np.arange(len(self.dose))[:, None] < self.seen)

    @property
    def periods(self) -> range:
        """Those that any unit began."""
        return range(int(self.seen[0]))

    @property
    def rows(self) -> int:
        """The number of unit-periods."""
        return int(self.seen.sum())

    def pooled(self, values: Array) -> Array:
        """Put the entries of `values` (T, ..., N) for those at risk end to end (..., rows)."""
        return np.concatenate([values[t][..., : self.at_risk[t]] for t in self.periods], axis=-1)

    def thinned(self, step: int) -> "RiskSets":
        """Keep every `step`-th unit."""
        by_unit = ((field.name, getattr(self, field.name)) for field in fields(self))
        kept: dict[str, Any] = {
            k: v[..., ::step].copy() for k, v in by_unit if isinstance(v, np.ndarray)
        }
        return self if step == 1 else replace(self, **kept)

    def by_unit(self, values: Array) -> Array:
        """Put `values` (..., N) in the sample's order, with the units' axis first."""
        return np.asarray(values.T[np.argsort(self.order)])


def _outcomes(sample: Sample, periods: int) -> tuple[Array, Array, Array | None]:
    """Return `y`, `known` and `ended` (T, N), in the sample's order."""
    count = len(sample.units)
    if sample.followup is not None:
        ends = np.arange(1, periods + 1)[:, None]
        is_last = ends == sample.units.measured.seen
        ended = is_last & sample.ended
        return is_last * sample.y, 1.0 * (ended | (ends <= sample.followup[:, 0])), ended
    y = np.full((periods, count), np.nan)
    if sample.y.ndim == 1:  # a final outcome
        y[-1, : sample.n] = sample.y
    else:
        y[:] = sample.y.T
    return np.nan_to_num(y), 1.0 - np.isnan(y), None


def _confounders(
    measured: Measured, order: Array, periods: int
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the `baseline` and `changing` columns, on one scale for all periods, and names."""
    scaling = measured.scaling
    there = np.arange(periods)[:, None] < measured.seen[order]
    sources = np.unique(measured.source[measured.source >= 0])
    by_source = [np.flatnonzero(measured.source == source)[-periods:] for source in sources]
    # Visits before the first dose count as baseline.
    fixed = np.setdiff1d(np.arange(len(measured.source)), by_source)

    def standardized(columns: Array) -> Array | None:
        values = measured.values.T[columns].take(order, axis=1)
        values = values * scaling.scale[columns, None] + scaling.centre[columns, None]
        pooled = values[there[: len(columns)]]
        spread = pooled.std()
        if spread**2 <= NO_VARIANCE * np.max(scaling.scale[columns]) ** 2:
            return None
        # An indicator keeps its size, or a penalty would hardly touch a rare level.
        is_indicator = is_binary(np.round((pooled - pooled.min()) / spread, 6))
        scale = np.ptp(pooled) / 2 if is_indicator else spread
        # Equal values may have been scaled differently in each period, and must be equal again.
        return np.asarray(np.round((values - pooled.mean()) / scale, 9) * there[: len(columns)])

    baseline = {scaling.names[j]: standardized(np.array([j])) for j in fixed}
    changing = {scaling.names[at[0]].rpartition("[")[0]: standardized(at) for at in by_source}
    kept = [{k: v for k, v in part.items() if v is not None} for part in (baseline, changing)]
    by_period = np.empty((periods, len(kept[1]), len(order)))
    for j, values in enumerate(kept[1].values()):
        by_period[:, j] = values
    return np.reshape([*kept[0].values()], (-1, len(order))), by_period, (*kept[0], *kept[1])
