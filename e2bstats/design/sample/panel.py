"""A sample of units whose treatment and confounders change over time."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, Rows, take_rows
from e2bstats._util.limits import check_constraints
from e2bstats.design.confounders.columns import Scaling
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.sample.past import Past
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.errors import DataError

NEW = 1e-9  # the least share of a column's variance that counts as an innovation


@dataclass(frozen=True, kw_only=True)
class Panel(Sample):
    """Its treatment is a `History`, and its `x` are the confounders' innovations.

    The units that left early, or lack the outcome, are the target's outside rows.

    Attributes
    ----------
    measured, coding : (n, K) each period's confounder columns, standardized; 0 once a unit left.
    period_of : (K) the position of each one's period. Baseline columns are in the first.
    source_of : (K) numbers the formula's column that it is, or is −1 at baseline.
    live : the position among them of each column of x. The past determines the others.
    seen : (n) the number of periods in which a unit was seen.
    changing : the data columns that change. The other `sources` are baseline confounders.
    flexible : whether the regressions on the past have more than lines.
    """

    measured: Array
    coding: Scaling
    period_of: Array
    source_of: Array
    seen: Array
    changing: tuple[str, ...]
    live: Array = field(default_factory=lambda: np.empty(0, int))
    flexible: bool = False

    @cached_property
    def pasts(self) -> list[Past]:
        """The past of each period."""
        return [Past.of(self, period) for period in range(len(self.treatment.each))]

    @property
    def parts_of_target(self) -> list["Panel"]:
        """Itself, and any outside rows."""
        return [part for part, _ in self.target_parts if isinstance(part, Panel)]

    def take(self, rows: Rows) -> "Panel":
        if (part := super().take(rows)) is self:
            return self
        assert isinstance(part, Panel)
        return replace(part, measured=take_rows(self.measured, rows), seen=self.seen[rows])

    def _with(self, each: list[dict]) -> "Panel":
        """Change some fields of each of the `parts_of_target`."""
        own, *others = (replace(part, **new) for part, new in zip(self.parts_of_target, each))
        return replace(own, target=replace(self.target, outside=others[0])) if others else own

    def standardized(self) -> "Panel":
        """Standardize the measured columns, and the modifiers', on these rows."""
        centre = self.measured.mean(axis=0)
        scale = self.measured.std(axis=0)
        scale = np.where(scale > NEW, scale, 1)
        old = self.coding
        coding = replace(old, centre=old.centre + old.scale * centre, scale=old.scale * scale)
        each = []
        for part in self.parts_of_target:
            measured = (part.measured - centre) / scale * (part.seen[:, None] > self.period_of)
            own = (
                part.modifiers and self.modifiers and part.modifiers.orthonormal_on(self.modifiers)
            )
            each.append(
                {"measured": np.asfortranarray(measured), "coding": coding, "modifiers": own}
            )
        return self._with(each)

    def subgroup(self, rows: Array) -> "Panel":
        return self.take(rows).standardized().renewed()

    def renewed(self) -> "Panel":
        """Fit the regressions on the past to these rows, and take their residuals for x."""
        parts = self.parts_of_target
        blocks = []
        live = list[int]()
        for past in self.pasts:
            own = np.flatnonzero(self.period_of == past.period)
            new = [part.measured[:, own] for part in parts]
            if past.period:
                slopes = past.slopes(self, lambda part: part.measured[:, own])  # noqa: B023
                new = [values - past(part) @ slopes for part, values in zip(parts, new)]
            varying = np.where(new[0].var(axis=0) > NEW, new[0] - new[0].mean(axis=0), 0)
            kept = orthonormalize(list(varying.T), np.zeros(len(own)))[0] if len(own) else []
            blocks.append([values[:, kept].T / new[0].std(axis=0)[kept, None] for values in new])
            live += own[kept].tolist()
        names = tuple(self.coding.names[j] for j in live)
        scaling = Scaling(names, np.zeros(len(live)), np.ones(len(live)), len(live), ())
        shared = {"scaling": scaling, "live": np.array(live, int)}
        renewed = self._with([{"x": np.vstack(own).T, **shared} for own in zip(*blocks)])
        vars(renewed)["pasts"] = self.pasts
        return renewed

    def as_measured(self, periods: float = np.inf) -> Sample:
        """Return a plain sample of these rows, with the confounders of so many first periods."""
        own = np.flatnonzero(self.period_of < periods)
        old = self.coding
        names = tuple(old.names[j] for j in own)
        scaling = Scaling(names, old.centre[own], old.scale[own], len(own), ())
        plain = {one.name: getattr(self, one.name) for one in fields(Sample)}
        return replace(Sample(**plain), x=self.measured[:, own], scaling=scaling, target=Target())

    def member(self, position: int, given: Collection[int] | None = None) -> Sample:
        """A dose that is `given` any others sees just its past: earlier doses, and measurements."""
        if given is None:
            return super().member(position)
        return self.as_measured(position + 1).member(position, range(position))

    def check_constraints(self, count: int) -> None:
        """More constraints than units can still be met nearly, but the regressions need room."""
        check_constraints(count, count + 1, crossed=self.treatment.name)
        if (width := self.x.shape[1] + self.treatment.sides) > self.n / 2:
            raise DataError(
                f"The doses and confounders of all periods make {width:,} columns, and only "
                f"{self.n:,} units have an outcome. Start at a later period, with the earlier "
                "doses and confounders that matter as baseline columns."
            )
