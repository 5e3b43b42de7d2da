"""Strategies over time as the user sees them: the tables, their warnings and the plot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import Note, noting
from e2bstats._util.numbers import written
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.errors import (
    BalanceWarning,
    E2BError,
    E2BWarning,
    InferenceWarning,
    SupportWarning,
    WeightWarning,
    shown,
)
from e2bstats.estimands.delta import Quantities, over_copies
from e2bstats.estimands.effects import check_scale, is_risk
from e2bstats.estimands.times import every_period, periods_asked
from e2bstats.fitting.fit import Fit
from e2bstats.overlap.positivity import WARNING_SHARE
from e2bstats.policies.changes import named_changes
from e2bstats.policies.effects import check_balanced, policy_table
from e2bstats.policies.rules import recorded_in, ruled_doses
from e2bstats.policies.strategies import Course, Strategies, strategy_effect
from e2bstats.results.headline import curve_label
from e2bstats.results.policy import (
    CLEAR_BIAS,
    FEW_EFFECTIVE,
    Policies,
    Question,
    effect_label,
    unadjusted_columns,
    with_times,
)
from e2bstats.results.sequential.notes import unfollowed
from e2bstats.results.sequential.plots import plot_over_time
from e2bstats.sequential.features import PooledModels

_MOVED = 0.5  # standard errors by which keeping a risk in order may move it without a warning

Courses = list[list[Course]]  # of one strategy, in each subgroup of each copy


@dataclass(frozen=True)
class StrategyPolicies(Policies):
    """The policies of a fit with several periods."""

    @cached_property
    def _strategies(self) -> list[list[Strategies]]:
        check_balanced(self.fit)
        if self.fit.design.outcome_form in ("offset", "cbind"):
            raise E2BError(
                "Over time, a strategy may change the exposure or the trials as well as the count. "
                "Fit each unit's rate or share as a plain outcome."
            )
        recorded_in(self.fit)
        flexible = self.fit.modelled
        return [
            [
                Strategies(g.pooled or PooledModels.of(g.sample, flexible), flexible)
                for g in copy.groups
            ]
            for copy in self.fit.each
        ]

    def _courses(
        self, named: tuple[Any, Any] | None, asked: Question, periods: Array, notes: list[Note]
    ) -> Courses:
        """Follow a named strategy, or else the doses as they were, and add to the `notes`."""
        courses = []
        others = set[str]()
        for fit, strategies, table in zip(self.fit.each, self._strategies, asked.tables):
            ruled: list[Any] = [None for _ in strategies]
            with noting() as found:
                if named:
                    ruled = ruled_doses(fit, named[1], table, asked.namespace, others)
            notes += found
            courses.append(
                [group.course(doses, periods) for group, doses in zip(strategies, ruled)]
            )
        if named:
            notes += unadjusted_columns(named[0], others)
        subject = f"The strategy {shown(named[0])}" if named else "The course as observed"
        for k, label in enumerate(self.fit.labels if len(periods) else ()):
            worst = max(
                (copy[k] for copy in courses), key=lambda c: c.support.unsupported[periods.max()]
            )
            sets = self._strategies[0][k].models.past.sets
            notes += [
                n.within(label) for n in _course_notes(self.fit, subject, worst, periods, sets)
            ]
        return courses

    def table(self, asked: Question) -> tuple[pd.DataFrame, list[Note]]:
        fit = self.fit
        if asked.scale != "difference":
            check_scale(fit, "ratio")
        periods = periods_asked(fit, asked.time)
        notes = list[Note]()
        reference = self._courses(asked.against, asked, periods, notes)
        tables = []
        for named in named_changes(asked.change).items():
            courses = self._courses(named, asked, periods, notes)
            by_time = []
            for k in range(len(periods)):
                effects = [
                    [strategy_effect(*pair, periods, k, asked.scale) for pair in zip(*by_group)]
                    for by_group in zip(courses, reference)
                ]
                by_time.append(
                    policy_table(fit, named[0], effects, asked.alpha, asked.scale, "followed")
                )
            tables.append(with_times(by_time, [fit.design.outcome_times[t] for t in periods]))
            for label, *pair in zip(fit.labels, courses[0], reference[0]):
                notes += [n.within(label) for n in _omitted_notes(named[0], pair, periods)]
        return pd.concat(tables, ignore_index=True), list(dict.fromkeys(notes))

    def plot(self, ax: Any, asked: Question) -> tuple[Any, list[Note]]:
        fit = self.fit
        periods = every_period(fit) if asked.time is None else periods_asked(fit, asked.time)
        if len(periods) == 1:
            return super().plot(ax, asked)
        ends = fit.design.outcome_times
        if asked.against or asked.scale != "difference":
            if asked.scale != "difference" and asked.time is None:  # no ratio before any event
                periods = periods[self._all_positive(asked, periods)]
            table, notes = self.table(replace(asked, time=[ends[t] for t in periods]))
            label = effect_label(fit, asked)
            return plot_over_time(
                fit, ax, table, "policy", label, float(asked.scale == "ratio")
            ), notes
        notes = []
        tables = []
        for named in (*named_changes(asked.change).items(), None):
            courses = self._courses(named, asked, periods, notes)
            tables.append(self._means(courses, periods).assign(policy=named and named[0]))
        ax = plot_over_time(
            fit, ax, pd.concat(tables, ignore_index=True), "policy", curve_label(fit)
        )
        return ax, list(dict.fromkeys(notes))

    def _all_positive(self, asked: Question, periods: Array) -> Array:
        """Mark the `periods` in which every mean is above zero, and the last one."""
        each = (asked.against, *named_changes(asked.change).items())
        courses = (self._courses(named, asked, periods[:0], []) for named in each)
        means = [course.means[periods] for found in courses for copy in found for course in copy]
        return np.asarray((np.min(means, axis=0) > 0) | (periods == periods[-1]))

    def _means(self, courses: Courses, periods: Array) -> pd.DataFrame:
        """Return each subgroup's mean in some periods. A risk's limits are on the logit scale."""
        copies = iter(courses)

        def estimate(copy: Fit) -> Quantities:
            values = []
            variances = []
            for group, course in zip(copy.groups, next(copies)):
                sampling = group.sample.units.sampling
                values.append(course.means[periods])
                variances.append(
                    sampling.factor * sampling.variances(course.influence.T)
                    + np.sum(course.bias**2, axis=1)
                )
            se = np.sqrt(np.concatenate(variances))
            df = None if copy.group_df is None else copy.group_df.repeat(len(periods))
            return Quantities(np.concatenate(values), se, se[:, None], df)

        table = over_copies(self.fit, estimate).table(0.05)
        if self.fit.kind.bounded:
            risk = table["estimate"]
            inside = (risk > 0) & (risk < 1)
            factor = np.exp(np.minimum((table["upper"] - risk) / (risk * (1 - risk)), 30))
            table["lower"] = np.where(
                inside, risk / (risk + (1 - risk) * factor), table["lower"].clip(0, 1)
            )
            table["upper"] = np.where(
                inside, risk / (risk + (1 - risk) / factor), table["upper"].clip(0, 1)
            )
        ends = self.fit.design.outcome_times
        table["time"] = [ends[t] for _ in self.fit.groups for t in periods]
        found = (
            _extrapolated(c, s.models.past.sets) for c, s in zip(courses[0], self._strategies[0])
        )
        table["extrapolated"] = np.ravel([periods >= (f[0] if f else np.inf) for f in found])
        if groups := self.fit.design.groups:
            table["group"] = [group for group in groups for _ in periods]
        return table

    def overlap(self, asked: Question) -> pd.DataFrame:
        """Return a row for each strategy, subgroup and period, on how far the data can answer."""
        tables = []
        for name, change in named_changes(asked.change).items():
            courses = self._courses((name, change), asked, np.empty(0, int), [])[0]
            for k, (strategies, course) in enumerate(zip(self._strategies[0], courses)):
                sets = strategies.models.past.sets
                support = course.support
                columns = {"group": self.fit.design.groups[k]} if self.fit.design.groups else {}
                table = pd.DataFrame(
                    columns
                    | {
                        "strategy": [name for _ in sets.dose],
                        "period": self.fit.design.periods,
                        "at_risk": sets.at_risk[:-1],
                        "followers": support.followers,
                        "followed": support.followed,
                        "ess": support.ess,
                        "unsupported": support.unsupported,
                        "worst_gap": support.gap,
                        "worst_term": [sets.names[j] if sets.names else "" for j in support.term],
                    }
                )
                tables.append(table[table["at_risk"] > 0])
        return pd.concat(tables, ignore_index=True)


def _errors(course: Course) -> Array:
    return np.asarray(np.linalg.norm(course.influence, axis=1))


def _extrapolated(course: Course, sets: RiskSets) -> tuple[int, str, type[E2BWarning]] | None:
    """Return the period from which a strategy is extrapolated, why, and the kind of warning."""
    support = course.support
    at_risk = sets.at_risk[:-1]
    found: list[tuple[int, str, type[E2BWarning]]] = []
    if sets.levels and (t := unfollowed(support.followers, at_risk)) is not None:
        words = f"only {support.followers[t]} of the {at_risk[t]:,} units at risk had followed it"
        found.append((t, f"{words} until then", SupportWarning))
    # The effect comes from the changed doses, so it is among them that the share counts.
    shares = support.unsupported / np.maximum(support.changed, 1e-3)
    for t in np.flatnonzero(shares >= WARNING_SHARE)[:1].tolist():
        words = f"by then, {min(shares[t], 1):.0%} of the doses that it changes become ones that"
        found.append((t, f"{words} units with such a past practically never had", SupportWarning))
    for t in np.flatnonzero(support.ess < np.minimum(FEW_EFFECTIVE, at_risk / 4))[:1].tolist():
        words = f"its effective sample size there is only {support.ess[t]:.1f}"
        found.append((t, words, WeightWarning))
    return min(found, key=lambda reason: reason[0], default=None)


def _course_notes(
    fit: Fit, subject: str, course: Course, periods: Array, sets: RiskSets
) -> Iterator[Note]:
    """Say from which period a strategy is extrapolated, and what is wrong with its means."""
    if (found := _extrapolated(course, sets)) and found[0] <= periods.max():
        t, reason, category = found
        yield Note(
            f"{subject} is extrapolated from {fit.design.argument_names['time']} "
            f"{fit.design.periods[t]} on: {reason}. Ask for one nearer to what was done"
            f"{', or for an earlier time' if t else ''}; overlap() has each period.",
            category,
        )
    moved = np.abs(course.means - course.raw)[periods] > _MOVED * _errors(course) + 1e-12
    outside = is_risk(fit) & ((course.means[periods] < -1e-9) | (course.means[periods] > 1 + 1e-9))
    for t in periods[moved | outside][:1]:
        kept = f", so it was moved to {written(course.means[t], 3)}" if moved.any() else ""
        yield Note(
            f"{subject} has a risk of {written(course.raw[t], 3)} at {fit.design.outcome_time(t)}, "
            f"which is below an earlier one or outside 0 and 1{kept}. Too few units or events bear "
            "on it, and its interval is unreliable.",
            InferenceWarning,
        )


def _omitted_notes(name: Any, pair: list[Course], periods: Array) -> Iterator[Note]:
    """Point out the bias that linear balance leaves in the difference between two courses."""
    bias = (pair[0].omitted - pair[1].omitted)[periods]
    se = np.linalg.norm(pair[0].influence - pair[1].influence, axis=1)
    ratios = np.divide(np.abs(bias), se, out=np.zeros(len(se)), where=se > 0)
    if ratios.max() > CLEAR_BIAS:
        yield Note(
            f"The strategy {shown(name)} is not balanced for curves and steps in the confounders, "
            f"which seems to bias its difference by {written(bias[ratios.argmax()], 2)}, or "
            f"{ratios.max():.1f} standard errors. Use e2b.",
            BalanceWarning,
        )
