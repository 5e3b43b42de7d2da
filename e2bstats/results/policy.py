"""Policies as the user sees them: the table, its warnings and its plot."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from e2bstats._util.keywords import PolicyScale
from e2bstats._util.notes import Note
from e2bstats._util.numbers import written
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.errors import (
    BalanceWarning,
    E2BError,
    E2BWarning,
    SupportWarning,
    WeightWarning,
    check_choice,
    joint_category,
    listing,
    shown,
)
from e2bstats.estimands.average_slopes import check_sloped, sloped_treatments
from e2bstats.estimands.doses import keyed
from e2bstats.estimands.effects import check_scale, is_risk
from e2bstats.estimands.risks import asked_times
from e2bstats.fitting.fit import Fit
from e2bstats.formula.parts import Namespace
from e2bstats.overlap.positivity import WARNING_SHARE
from e2bstats.policies.changes import named_changes, shifted_units
from e2bstats.policies.effects import (
    Effect,
    Evaluator,
    at_horizon,
    evaluators,
    policy_table,
    tested,
)
from e2bstats.policies.slopes import local_slope
from e2bstats.reading.taking.table import Table
from e2bstats.results.headline import curve_label
from e2bstats.results.plots.style import GREY, colour, finish, label_text

# Effective rows, under which a policy warns. A judgement: a higher count would warn of more
# intervals that hold.
FEW_EFFECTIVE = 20
CLEAR_BIAS = 1.5  # standard errors; by chance the estimated bias varies by well under one


@dataclass(frozen=True)
class Question:
    """The arguments of `Results.policy`, with the caller's `namespace` and each copy's table."""

    change: object
    tables: Sequence[Table | None]
    namespace: Namespace
    alpha: float = 0.05
    reference: object = None
    scale: str = "difference"
    time: object = None

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, get_args(PolicyScale))

    @property
    def against(self) -> tuple[Any, Any] | None:
        """The reference policy's name, and itself."""
        if self.reference is None:
            return None
        named = list(named_changes(self.reference).items())
        if len(named) > 1:
            raise E2BError("reference is one policy, with which all the others are compared.")
        return named[0]


@dataclass(frozen=True)
class Policies:
    """A fit's policies. It keeps the models that they share, so that a second one is quick."""

    fit: Fit
    _by_horizon: dict[float, "Policies"] = field(default_factory=dict)

    @cached_property
    def _evaluators(self) -> list[list[Evaluator]]:
        return evaluators(self.fit)

    def table(self, asked: Question) -> tuple[pd.DataFrame, list[Note]]:
        """Return a row for each policy, subgroup and time, and the warnings."""
        if asked.scale != "difference" and not self.fit.kind.cox:
            check_scale(self.fit, "ratio")
        if asked.time is None:
            return self._table(asked)
        times = asked_times(self.fit, asked.time)
        by_time = []
        notes = []
        for time in times.tolist():
            policies = self._by_horizon.setdefault(time, Policies(at_horizon(self.fit, time)))
            table, found = policies._table(asked)
            by_time.append(table)
            notes += found
        return with_times(by_time, times.tolist()), distinct(notes)

    def _table(self, asked: Question) -> tuple[pd.DataFrame, list[Note]]:
        notes = list[Note]()
        copies = self._evaluators

        def units_under(name: Any, policy: Any) -> list[list[Units]]:
            others = set[str]()
            pairs = zip(self.fit.each, asked.tables)
            found = [
                shifted_units(fit, policy, table, asked.namespace, others) for fit, table in pairs
            ]
            notes.extend(unadjusted_columns(name, others))
            return found

        def add_notes(name: Any, effects: list[list[Effect]], errors: Iterable[float]) -> None:
            for label, group, by_copy, se in zip(
                self.fit.labels, self.fit.groups, zip(*effects), errors
            ):
                worst = max(by_copy, key=lambda effect: effect.unsupported)
                found = _policy_notes(
                    self.fit, group.sample, f"The policy {shown(name)}", worst, se
                )
                notes.extend(note.within(label) for note in found)

        def against_nothing(name: Any, shifted: list[list[Units]]) -> list[list[Effect]]:
            """Evaluate a policy against things as they are, which is how it is checked."""
            effects = [[evaluate(u) for evaluate, u in zip(*pair)] for pair in zip(copies, shifted)]
            add_notes(name, effects, tested(self.fit, effects, asked.alpha)["se"])
            return effects

        references: Sequence[Sequence[Units | None]] = [[None for _ in copy] for copy in copies]
        if against := asked.against:
            references = shifted = units_under(*against)
            against_nothing(against[0], shifted)
        policy_tables = []
        for name, policy in named_changes(asked.change).items():
            shifted = units_under(name, policy)
            effects = against_nothing(name, shifted)
            if against or asked.scale != "difference":
                effects = [
                    [
                        e.against(effect, u, base, asked.scale)
                        for e, effect, u, base in zip(*by_group)
                    ]
                    for by_group in zip(copies, effects, shifted, references)
                ]
            policy_tables.append(policy_table(self.fit, name, effects, asked.alpha, asked.scale))
        return pd.concat(policy_tables, ignore_index=True), distinct(notes)

    def slopes(self, scale: str, alpha: float) -> tuple[pd.DataFrame, list[Note]]:
        """Return the local slope in each continuous treatment and subgroup, and the warnings."""
        fit = self.fit
        fit.treatment.check_once(
            "Over time, a change in one dose moves the later ones, so there is no local slope. Ask "
            "policy() for a small shift."
        )
        fit.kind.check_means(
            "A local slope is of a mean, which a Cox fit lacks. Refit with horizon=."
        )
        tables = []
        notes = list[Note]()
        for position in sloped_treatments(fit):
            check_sloped(fit, position, scale)
            name = fit.treatment.each[position].name
            if any(np.isnan(group.sample.units.dose).any() for group in fit.groups):
                raise E2BError(
                    "A local slope is taken at each unit's own dose, and the target's are unknown. "
                    f"Refit with a complete column {shown(name)} in the target."
                )
            effects = [[local_slope(e, position, scale) for e in copy] for copy in self._evaluators]
            table = tested(fit, effects, alpha)
            for label, effect, se in zip(fit.labels, effects[0], table["se"]):
                found = _omitted_notes(f"The local slope in {shown(name)}", effect, se)
                notes.extend(note.within(label) for note in found)
            if fit.treatment.members:
                table.insert(0, "treatment", name)
            tables.append(keyed(fit, table))
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True), notes

    def plot(self, ax: Any, asked: Question) -> tuple[Any, list[Note]]:
        """Draw the policies' effects, and return the axes and the warnings."""
        if np.asarray(asked.time, object).size > 1:
            raise E2BError("plot_policy shows this fit's policies at one time. Give just one.")
        table, notes = self.table(asked)
        fit = self.fit
        if asked.time is not None and not fit.treatment.periods:
            fit = at_horizon(fit, table["time"][0])
        return plot_policy(fit, ax, table, asked), notes


def with_times(by_time: Sequence[pd.DataFrame], times: Sequence[Any]) -> pd.DataFrame:
    """Join tables of the same rows, so that each row's times follow each other."""
    for table, time in zip(by_time, times):
        table.insert(list(table).index("mean"), "time", [time] * len(table))
    return pd.concat(by_time).sort_index(kind="stable").reset_index(drop=True)


def distinct(notes: Iterable[Note]) -> list[Note]:
    """Keep the first of the notes that differ only in their decimals and shares."""
    kinds: dict[str, Note] = {}
    for note in notes:
        subject, _, rest = note.text.rpartition("' ")
        kinds.setdefault(subject + re.sub(r"-?[\d.,]+", "", rest) if subject else rest, note)
    return list(kinds.values())


def unadjusted_columns(name: Any, others: set[str]) -> Iterator[Note]:
    """Point out a policy's columns that are no confounders."""
    if others:
        yield Note(
            f"The policy {shown(name)} uses {listing(map(shown, sorted(others)))}, which the "
            "formula lacks. If that bears on the outcome or on the dose's effect, the estimate is "
            "biased. Add it to the confounders, and refit.",
            BalanceWarning,
        )


def _policy_notes(
    fit: Fit, sample: Sample, subject: str, effect: Effect, se: float
) -> Iterator[Note]:
    yield from _too_far(fit, sample, subject, effect)
    if effect.changed and not se:
        yield Note(
            f"{subject} changes doses but not {sample.treatment.label}, which is all that this fit "
            "sees of them, so its effect is zero by assumption. Refit with a curve such as ns().",
            SupportWarning,
        )
    yield from _omitted_notes(subject, effect, se)


def _too_far(fit: Fit, sample: Sample, subject: str, effect: Effect) -> Iterator[Note]:
    """Give one warning for all the signs that a policy reaches beyond the data."""
    signs: list[tuple[str, type[E2BWarning]]] = []
    # The effect comes from the shifted units, so it is among them that the share counts.
    if effect.unsupported >= WARNING_SHARE * effect.changed > 0:
        words = (
            f"sends {effect.unsupported:.1%} of the target population "
            f"({min(effect.unsupported / effect.changed, 1):.0%} of those it shifts) to a dose "
            "that they have practically no chance of (a positivity violation)"
        )
        signs.append(
            (f"{words}{effect.who and ', as they differ in '}{effect.who}", SupportWarning)
        )
    elif effect.extrapolated:
        signs.append(("cannot be balanced by positive weights", SupportWarning))
    low = 0 if fit.design.outcome_form or sample.y.min() >= 0 else -np.inf
    if not low <= effect.mean <= (1 if is_risk(fit) else fit.kind.ceiling or np.inf):
        words = f"has a mean of {written(effect.mean, 3)}, which the outcome cannot have"
        signs.append((words, SupportWarning))
    if round(effect.ess, 1) < min(FEW_EFFECTIVE, sample.n / 4):
        signs.append((f"has an effective sample size of only {effect.ess:.1f}", WeightWarning))
    if signs:
        kinds = {kind for _, kind in signs}
        consequence = "an extrapolation" if SupportWarning in kinds else "fragile"
        yield Note(
            f"{subject} {'; it '.join(words for words, _ in signs)}. Its estimate is "
            f"{consequence}. Make the change smaller.",
            joint_category(kinds),
        )


def _omitted_notes(subject: str, effect: Effect, se: float) -> Iterator[Note]:
    causes = [
        f"for {cause}, which seems to bias its estimate by {written(bias, 2)}, or "
        f"{abs(bias) / se:.1f} standard errors"
        for cause, bias in effect.omitted.items()
        if abs(bias) > CLEAR_BIAS * se > 0
    ]
    if causes:
        text = f"{subject} is not balanced {'; nor '.join(causes)}. Use e2b, or augment=True."
        yield Note(text, BalanceWarning)


def effect_label(fit: Fit, asked: Question) -> str:
    """Say what the estimates are."""
    what = curve_label(fit)
    words = {"difference": "Change in", "ratio": "Ratio of", "fraction": "Attributable fraction of"}
    against = f", against {asked.against[0]}" if asked.against else ""
    return f"{words[asked.scale]} {what[0].lower()}{what[1:]}{against}"


def plot_policy(fit: Fit, ax: Any, table: pd.DataFrame, asked: Question) -> Any:
    """Draw each policy's effect and interval: as a line if their names are numbers."""
    count = len(fit.groups)
    legend = {}
    names = list(table["policy"][::count])
    numeric = len(names) > 1 and all(isinstance(name, Real) for name in names)
    for k, label in enumerate(fit.labels):
        subgroup = table[k::count]
        ink = colour(k)
        if numeric:
            subgroup = subgroup.sort_values("policy")
            at = subgroup["policy"].to_numpy(float)
            ax.fill_between(at, subgroup["lower"], subgroup["upper"], color=ink, alpha=0.18, lw=0)
            points = at, subgroup["estimate"].to_numpy()
            (legend[label],) = ax.plot(*points, "o-", color=ink, ms=5)
        else:
            at = -np.arange(len(names)) - (k - (count - 1) / 2) * 0.6 / count
            ax.hlines(at, subgroup["lower"], subgroup["upper"], color=ink)
            points = subgroup["estimate"].to_numpy(), at
            (legend[label],) = ax.plot(*points, "o", color=ink)
        changed = subgroup["changed"]
        doubtful = (subgroup["unsupported"] >= WARNING_SHARE * changed) & (changed > 0)
        if doubtful.any():
            hollow = (values[doubtful.to_numpy()] for values in points)
            (legend["Poor overlap"],) = ax.plot(*hollow, "o", mfc="white", mec=ink, ms=7)
    legend.pop("", None)
    when = f", at time {table['time'][0]}" if fit.design.ends else ""
    effect = f"{effect_label(fit, asked)}{when}, with 95% intervals"
    (ax.axhline if numeric else ax.axvline)(asked.scale == "ratio", color=GREY, lw=0.8, zorder=0)
    if numeric:
        return finish(ax, f"Policy on {fit.design.curve.name}", effect, legend)
    ax.set_yticks(-np.arange(len(names)), [label_text(name, 26) for name in names])
    ax.set_ylim(0.5 - len(names), 0.5)
    return finish(ax, effect, "", legend)
