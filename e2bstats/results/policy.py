"""Policies as the user sees them: the table, its warnings and its plot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.notes import Note
from e2bstats._util.numbers import written
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import BalanceWarning, SupportWarning, WeightWarning, listing, shown
from e2bstats.estimands.effects import is_risk
from e2bstats.fitting.fit import Fit
from e2bstats.formula.parts import Namespace
from e2bstats.overlap.positivity import WARNING_SHARE
from e2bstats.policies.changes import named_changes, shifted_units
from e2bstats.policies.effects import Effect, Evaluator, evaluators, policy_table
from e2bstats.reading.taking.table import Table
from e2bstats.results.headline import curve_label
from e2bstats.results.plots.style import GREY, colour, finish, label_text

# Effective rows, under which a policy warns. A judgement: a higher count would warn of more
# intervals that hold.
_FEW_EFFECTIVE = 20
_CLEAR_BIAS = 1.5  # standard errors; by chance the estimated bias varies by well under one


@dataclass(frozen=True)
class Policies:
    """A fit's policies. It keeps the models that they share, so that a second one is quick."""

    fit: Fit

    @cached_property
    def _evaluators(self) -> list[list[Evaluator]]:
        return evaluators(self.fit)

    def table(
        self, change: Any, tables: Sequence[Table | None], namespace: Namespace, alpha: float
    ) -> tuple[pd.DataFrame, list[Note]]:
        """Return a row for each policy and subgroup, and the warnings. Each copy has its table."""
        policy_tables = []
        notes = list[Note]()
        for name, policy in named_changes(change).items():
            effects = []
            others = set[str]()
            for fit, copy_evaluators, table in zip(self.fit.each, self._evaluators, tables):
                shifted = shifted_units(fit, policy, table, namespace, others)
                effects.append(
                    [evaluate(units) for evaluate, units in zip(copy_evaluators, shifted)]
                )
            if others:
                notes.append(
                    Note(
                        f"The policy {shown(name)} uses {listing(map(shown, sorted(others)))}, "
                        "which the formula lacks. If that bears on the outcome or on the dose's "
                        "effect, the estimate is biased. Add it to the confounders, and refit.",
                        BalanceWarning,
                    )
                )
            policy_tables.append(policy_table(self.fit, name, effects, alpha))
            subgroups = zip(
                self.fit.labels, self.fit.groups, zip(*effects), policy_tables[-1]["se"]
            )
            for label, group, copies, se in subgroups:
                worst = max(copies, key=lambda effect: effect.unsupported)
                found = _policy_notes(
                    self.fit, group.sample, f"The policy {shown(name)}", worst, se
                )
                notes += [note.within(label) for note in found]
        return pd.concat(policy_tables, ignore_index=True), notes


def _policy_notes(
    fit: Fit, sample: Sample, subject: str, effect: Effect, se: float
) -> Iterator[Note]:
    # The effect comes from the shifted units, so it is among them that the share counts.
    if effect.unsupported >= WARNING_SHARE * effect.changed > 0:
        yield Note(
            f"{subject} sends {effect.unsupported:.1%} of the target population "
            f"({min(effect.unsupported / effect.changed, 1):.0%} of those it moves) to a dose that "
            f"they have practically no chance "
            f"of{effect.who and '. They are marked by '}{effect.who}. "
            "For them the estimate is an extrapolation. Make the change smaller, or leave them as "
            "they are.",
            SupportWarning,
        )
    elif effect.extrapolated:
        yield Note(
            f"{subject} cannot be balanced by positive weights, so its estimate is a regression's "
            "extrapolation. Make the change smaller, or use e2b.",
            SupportWarning,
        )
    if effect.changed and not se:
        yield Note(
            f"{subject} changes doses but not {sample.treatment.label}, which is all that this fit "
            "sees of them, so its effect is zero by assumption. Refit with a curve such as ns().",
            SupportWarning,
        )
    for cause, bias in effect.omitted.items():
        if abs(bias) > _CLEAR_BIAS * se > 0:
            yield Note(
                f"{subject} is not balanced for {cause}, which seems to bias its estimate by "
                f"{written(bias, 2)}, or {abs(bias) / se:.1f} standard errors. Use e2b, or "
                "augment=True.",
                BalanceWarning,
            )
    if effect.ess < min(_FEW_EFFECTIVE, sample.n / 4):
        yield Note(
            f"{subject} has an effective sample size of only {effect.ess:.1f}, so its estimate and "
            "interval are fragile. Make the change smaller.",
            WeightWarning,
        )
    low = 0 if fit.design.outcome_form or sample.y.min() >= 0 else -np.inf
    if not low <= effect.mean <= (1 if is_risk(fit) else fit.kind.ceiling or np.inf):
        yield Note(
            f"{subject} has a mean of {written(effect.mean, 3)}, which the outcome cannot have: it "
            "reaches beyond what the data can show. Make the change smaller.",
            SupportWarning,
        )


def plot_policy(fit: Fit, ax: Any, table: pd.DataFrame) -> Any:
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
    what = curve_label(fit)
    effect = f"Change in {what[0].lower()}{what[1:]}, with 95% intervals"
    (ax.axhline if numeric else ax.axvline)(0, color=GREY, lw=0.8, zorder=0)
    if numeric:
        return finish(ax, f"Policy on {fit.design.curve.name}", effect, legend)
    ax.set_yticks(-np.arange(len(names)), [label_text(name, 26) for name in names])
    ax.set_ylim(0.5 - len(names), 0.5)
    return finish(ax, effect, "", legend)
