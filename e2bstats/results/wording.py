"""What the summary, its notes and the report say of the sample and the treatment.

`OverTime` has what differs for several periods, so that callers need not know which they have.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note
from e2bstats.design.sample.sample import Sample
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataWarning, listing, tally
from e2bstats.estimands.default_contrasts import Timing, main_contrast
from e2bstats.estimands.times import periods_asked
from e2bstats.fitting.fit import Fit
from e2bstats.reading.joining import LATER_ROWS
from e2bstats.results.notes.over_time import fixed_periods, history_notes
from e2bstats.weighting.weights import effective_size

Facts = Iterator[tuple[str, str]]  # labelled lines of the summary's head
_EACH_PERIOD = (
    "The effect of changing the dose at each period, where units could do so, with 95% intervals. "
    "It includes what the change does through later confounders, but not through later doses."
)
_WITHIN = (
    "How far the doses vary, in all and once the fixed effects are removed. The estimate rests on "
    "the second alone."
)
_TOGETHER = (
    "The doses that occur together, for the two most correlated treatments. Where there are no "
    "rows, the curve is an extrapolation."
)


def wording(fit: Fit) -> "Wording":
    """Return the one that suits a fit."""
    if fit.design.ends:
        return EveryPeriod(fit)
    return OverTime(fit) if fit.treatment.periods else Wording(fit)


@dataclass(frozen=True)
class Wording:
    """The words for one period."""

    fit: Fit
    rows_are: ClassVar[str] = "rows"
    member_is: ClassVar[str] = "treatment"
    member_heading: ClassVar[str] = "treatment"  # over the `member_keys`
    why_loosened: ClassVar[str] = "exact balance is impossible"
    under_balance: ClassVar[tuple[str, ...]] = ()

    def roles(self) -> Facts:
        """Say how a curve's several columns were taken: a slip in the formula changes that."""
        words = [_described(self.fit, variable) for variable in self.fit.variables]
        count = len(self.fit.treatment.each)
        if words[1:]:
            yield self._treatments(words[:count])
        if words[count:]:
            yield "Modifiers" if words[count + 1 :] else "Modifier", ", ".join(words[count:])

    def _treatments(self, words: list[str]) -> tuple[str, str]:
        if words[1:]:
            return "Treatments", f"{', '.join(words)}. A confounder belongs after '|'."
        return "Treatment", words[0]

    def sample_facts(self) -> Facts:
        """Say who was analysed, and whom they stand for."""
        fit = self.fit
        yield "Rows", self._counts()
        if not fit.design.curve.joint:
            yield "Treatment", _described(fit, fit.treatment)
        if not all(group.sample.is_own_target for group in fit.groups):
            yield "Target", _target(fit)

    def dropped(self) -> tuple[int, dict[str, int]]:
        """Count what is neither analysed nor in the target: in all, and for each cause."""
        fit = self.fit
        return len(fit.design.index) - fit.nobs - fit.without_outcome, dict(fit.design.dropped_rows)

    def _counts(self) -> str:
        sizes = [copy.nobs for copy in self.fit.each]
        if min(sizes) < max(sizes):
            return f"{min(sizes):,} to {max(sizes):,} in an imputation"
        count, causes = self.dropped()
        words = f"{count:,} dropped" + (f" ({tally(causes)})" if causes else "")
        if self.fit.without_outcome:
            words = f"{self.fit.without_outcome:,} in the target only, {words}"
        return f"{sizes[0]:,} used, {words}"

    def under_effects(self, empty: bool) -> Iterator[str]:
        """Say how to read the table of effects, which may be `empty`."""
        if self.fit.design.curve.joint:
            scale = ", on the log scale" if self.fit.kind.cox else ""
            yield f"Variables that a row does not name are averaged over everyone{scale}."

    def curve_notes(self) -> Iterator[Note]:
        """Point out what the curve lacks."""
        curve = self.fit.design.curve
        if curve.dropped:
            # A spline may well have a spare column, but a lost term changes the model.
            spare = all(name.endswith("]") for name in curve.dropped) and not curve.joint
            yield Note(
                f"Dropped from the curve, as constant or collinear: {listing(curve.dropped)}. For "
                "powers of a dose far from zero, use poly().",
                None if spare else DataWarning,
            )

    def weighted_groups(self, sample: Sample) -> dict[str, Array]:
        """Mark the rows whose weights are judged apart: each level, or else all under ""."""
        groups: dict[str, Array] = {}
        for member in sample.members:
            groups |= member.arms or {"": np.ones(sample.n, bool)}
        return groups

    @property
    def member_keys(self) -> list[object]:
        """What each member of the treatment goes by in a table."""
        return [member.name for member in self.fit.treatment.each]

    @property
    def captions(self) -> dict[str, str]:
        """Those of the report's plots, where they are not the usual ones."""
        if self.fit.absorbed:
            return {"overlap": _WITHIN}
        return {"overlap": _TOGETHER} if self.fit.treatment.members else {}


class OverTime(Wording):
    """The words for several periods."""

    rows_are = "units"
    member_is = "dose"
    member_heading = "period"
    why_loosened = "exact balance is impossible, or rests on too few units"
    under_balance = ("After the first period, each confounder is what its past does not predict.",)

    def _treatments(self, words: list[str]) -> tuple[str, str]:
        treatment = self.fit.treatment
        periods = treatment.periods
        kind = words[0].removeprefix(f"{treatment.each[0].name} (")[:-1]
        span = f"{self.fit.design.argument_names['time']} {periods[0]} to {periods[-1]}"
        return "Treatment", f"{treatment.name}, {kind}, in {len(periods)} periods ({span})"

    def sample_facts(self) -> Facts:
        fit = self.fit
        samples = [group.sample for group in fit.groups]
        periods = fit.treatment.periods
        time = fit.design.argument_names["time"]
        shortened = (
            (*periods[:6], "…", *periods[-3:]) if fit.design.ends and periods[12:] else periods
        )
        yield "Periods", " < ".join(map(str, shortened))
        yield "Units", f"{self._counts()}; from {len(fit.design.index):,} rows"
        if fit.without_outcome:
            seen = [sample.units.measured.seen[sample.n :] for sample in samples]
            counts = np.bincount(np.concatenate(seen), minlength=len(periods) + 1)[1:]
            words = [f"{n:,} after {time} {period}" for period, n in zip(periods[:-1], counts)]
            yield "Left", f"{', '.join(words)}; {counts[-1]:,} lack only the outcome"
        changing = samples[0].units.measured.changing
        baseline = (name for name in samples[0].units.sources if name not in changing)
        yield "Baseline", listing(baseline, 20) or "none"
        yield "Changing", listing(changing, 20) or "none"

    def dropped(self) -> tuple[int, dict[str, int]]:
        """Units are counted, so their later rows are not."""
        count, causes = super().dropped()
        return count - causes.pop(LATER_ROWS, 0), causes

    def under_effects(self, empty: bool) -> Iterator[str]:
        if empty:
            yield "No unit could follow the usual histories. Ask contrast() for some that occur."
            return
        high, low = main_contrast(self.fit)
        if high.ndim > 1:
            yield "A list gives the dose of each period."
        else:
            yield "A dose is held in every period, unless the row names one."
            if not Timing.of(self.fit, high, low).alone:
                yield "Before and after the periods that a row names, its second dose is held."
        yield from self._left_as_it_is()

    def _left_as_it_is(self) -> Iterator[str]:
        if self.fit.treatment.fixed:
            yield (
                f"All units had {self.fit.design.curve.name} = {fixed_periods(self.fit)}, which is "
                "left as it is."
            )

    def curve_notes(self) -> Iterator[Note]:
        return history_notes(self.fit)

    def weighted_groups(self, sample: Sample) -> dict[str, Array]:
        """All together, or each period would repeat the warning."""
        return {"": np.ones(sample.n, bool)}

    @property
    def member_keys(self) -> list[object]:
        return list(self.fit.treatment.periods)

    @property
    def captions(self) -> dict[str, str]:
        return {"effect": _EACH_PERIOD}


class EveryPeriod(OverTime):
    """The words for periods that were balanced one by one."""

    def roles(self) -> Facts:
        yield self._treatments([_described(self.fit, self.fit.treatment.each[0])])
        if modifiers := [coding.name for coding in self.fit.design.curve.variables[1:]]:
            yield "Modifiers" if modifiers[1:] else "Modifier", ", ".join(modifiers)

    def curve_notes(self) -> Iterator[Note]:
        """The periods' intercepts span a term in the time alone, which so is no loss."""
        curve = self.fit.design.curve
        if dropped := [name for name in curve.dropped if re.search(r"latest|cumulative", name)]:
            words = f"Dropped from the curve, as constant or collinear: {listing(dropped)}."
            yield Note(words, DataWarning)

    def under_effects(self, empty: bool) -> Iterator[str]:
        design = self.fit.design
        when = "by the end of" if design.ends == design.periods else "by"
        end = design.outcome_time(periods_asked(self.fit, None)[0])
        yield (
            f"These are {when if design.outcome_form == 'Surv' else 'at'} {end}, with each dose "
            "held in every period and no loss to follow-up. They assume the curve; policy() does "
            "not."
        )
        yield from self._left_as_it_is()


def _described(fit: Fit, variable: Treatment) -> str:
    kind = f"levels {listing(variable.levels)}" if variable.discrete else "continuous"
    if variable is not fit.treatment:
        return f"{variable.name} ({kind})"
    if (focal := fit.groups[0].sample.target.focal) is not None:
        kind += f"; {fit.design.estimand}, among those with {variable.levels[focal]}"
    elif variable.discrete:
        kind += f"; {fit.design.estimand}"
    return f"{variable.name}, {kind}"


def _target(fit: Fit) -> str:
    targets = [group.sample.target_weights for group in fit.groups]
    if fit.design.estimand == "ATO":
        return (
            "the overlap population: each unit counts by how open its level was, in a logistic "
            "regression on the confounders"
        )
    rows = sum(map(np.count_nonzero, targets))
    if fit.without_outcome:
        return f"{rows:,} rows, with and without the outcome; the first stand for all"
    size = sum(map(effective_size, targets))
    effective = f" ({size:,.0f} effective)" if round(size) < rows else ""
    return f"another table, of {rows:,} rows{effective}"
