"""The wide features of a history: innovations of each period's lines, shapes and products."""

from dataclasses import dataclass, replace
from itertools import count, product

import numpy as np

from e2bstats._util.arrays import PILOT_ROWS, Array, Rows, row_products, some_rows
from e2bstats.design.sample.panel import NEW, Panel
from e2bstats.design.sample.past import LIMIT, Bends, Past
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.dose_factors import DoseFactors
from e2bstats.outcome.features import BLOCKS, Entry, Features, completed_features
from e2bstats.outcome.recoding import Recoding

_MOST_PARTNERS = 10  # recent confounders by which a line's innovation is multiplied


@dataclass(frozen=True)
class _Period:
    """A period's factors: V, and its first columns times each of the measured `partners`.

    V is the residual on the `past` of the `kept` columns of [x, `bends`(x)], over their `scale`,
    for the period's `own` measured columns x.
    """

    past: Past
    own: Array
    bends: Bends
    partners: Array
    kept: Array
    scale: Array
    slopes: Array

    @classmethod
    def of(cls, panel: Panel, past: Past) -> "_Period":
        own = panel.live[panel.period_of[panel.live] == past.period]
        dose = panel.a[:, past.period]
        strength = np.abs((dose - dose.mean()) @ panel.measured[:, past.recent]).round(6)
        partners = np.sort(past.recent[np.argsort(-strength, kind="stable")[:_MOST_PARTNERS]])
        bends = Bends.of(panel.measured[:, own], dose)
        every = np.arange(len(own) + bends.width)
        whole = cls(past, own, bends, partners, every, np.ones(len(every)), every).on(panel, past)
        spread = whole.innovations(panel).std(axis=0)
        kept = np.flatnonzero((spread**2 > NEW) | (every < len(own)))
        return replace(whole, kept=kept, scale=spread[kept]).on(panel, past)

    def on(self, panel: Panel, past: Past) -> "_Period":
        return replace(self, past=past, slopes=past.slopes(panel, self._values))

    def _values(self, part: Panel) -> Array:
        x = part.measured[:, self.own]
        values = np.vstack([x.T, self.bends(x).T])[self.kept] / self.scale[:, None]
        return np.asarray(values * (part.seen > self.past.period)).T

    def innovations(self, part: Panel) -> Array:
        """Return V (m, k)."""
        return self._values(part) - self.past(part) @ self.slopes

    def multipliers(self, part: Panel) -> Array:
        return np.asarray(part.measured[:, self.partners].clip(-LIMIT, LIMIT))

    @property
    def width(self) -> int:
        return len(self.kept) + len(self.own) * len(self.partners)


@dataclass(frozen=True)
class Innovations:
    """The `Factors` of a history. All have a true curve of zero, whatever dose multiplies them."""

    periods: tuple[_Period, ...]

    @property
    def width(self) -> int:
        return sum(one.width for one in self.periods)

    def __call__(self, sample: Sample, rows: Rows) -> list[Array]:
        assert isinstance(sample, Panel)
        part = sample.take(rows)
        blocks = []
        for one in self.periods:
            new = one.innovations(part)
            blocks += [new.T, row_products(new[:, : len(one.own)], one.multipliers(part)).T]
        return blocks

    def on(self, sample: Sample) -> "Innovations":
        assert isinstance(sample, Panel)
        return Innovations(
            tuple(one.on(sample, sample.pasts[one.past.period]) for one in self.periods)
        )

    def error(self, sample: Sample, doses: Array, table: Array, operator: Array) -> list[Array]:
        """Return the influence (m, q) of each of the `target_parts` through the regressions.

        The outcome's model is ``factors @ table @ dosesᵀ`` in each row, with the slope βᵢ in V. An
        error δ in V's regression leaves zᵢᵀδβᵢ in the outcomes, which the `operator` A (n, q)
        passes on. So a row of weight 1 has the influence zᵢᵀ Γ⁻¹ (Σ z βᵀA) Vᵢ, over n.
        """
        assert isinstance(sample, Panel)
        parts = sample.parts_of_target
        q = operator.shape[1]
        found = [np.zeros((part.n, q)) for part in parts]
        edges = np.cumsum([one.width for one in self.periods])
        for one, own in zip(self.periods, np.split(table[1:], edges)):
            slopes, crossed = np.split(doses @ own.T, [len(one.kept)], axis=1)
            crossed = crossed.reshape(sample.n, len(one.own), len(one.partners))
            slopes[:, : len(one.own)] += np.einsum("ikj,ij->ik", crossed, one.multipliers(sample))
            z = one.past(sample)
            each = [(one.past(part), one.innovations(part)) for part in parts]
            for j, column in enumerate(operator.T):
                moved = one.past.inverse @ ((z.T * column) @ slopes)
                for out, (past, new) in zip(found, each):
                    out[:, j] += np.einsum("ik,ik->i", past @ moved, new)
        return found


def history_features(panel: Panel, recoding: Recoding) -> Features:
    """Lay out the features. A column's shapes share their prior variances between the periods."""
    pasts = (past for past in panel.pasts if np.any(panel.period_of[panel.live] == past.period))
    factors = Innovations(tuple(_Period.of(panel, past) for past in pasts))
    doses = DoseFactors.of(panel.treatment, panel.a, panel.a[some_rows(panel.n, PILOT_ROWS)])
    period_of = {u: doses.owner[u] for u in doses.lines}
    groups: dict[object, int] = {}
    entries: list[Entry] = [("dose", u, 0, 0) for u in doses.lines]
    v = count(1)
    source = panel.source_of.copy()
    source[source < 0] = -1 - np.flatnonzero(source < 0)  # each baseline column is its own

    def add(block: str, u: int, factor: int, *key: object) -> None:
        entries.append((block, u, factor, groups.setdefault(key, len(groups))))

    for one in factors.periods:
        own = source[one.own]
        t = one.past.period
        shapes = one.bends.shapes
        about = [
            *(("linear", j) for j in own),
            *((BLOCKS[1 + kind], own[j]) for kind, j in zip(shapes.kind, shapes.parent)),
            *(("products", (own[j], own[k])) for j, k in one.bends.pairs.T),
            *(("jumps", own[j]) for j in shapes.squared),
        ]
        for block, column in (about[k] for k in one.kept):
            add(block, 0, factor := next(v), column, t if block == "linear" else -1)
            for u, period in period_of.items():
                lag = np.clip(period - t, -1, 1)
                if block == "linear" or (block == "squares" and not lag):
                    add(f"dose × {block}", u, factor, column, lag)
        for j, k in product(own, source[one.partners]):
            add("products", 0, next(v), j, k, "past")
    shared = replace(doses, owner=0 * doses.owner)
    return completed_features(panel, recoding, factors, shared, entries)
