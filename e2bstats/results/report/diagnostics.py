"""The summary's tables of weights and balance, which all subgroups share."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.errors import clipped
from e2bstats.fitting.fit import Fit, Group
from e2bstats.results.balance.imbalance import (
    distance_correlation,
    imbalance,
    largest_shift,
    measure_in_words,
    quick_leftover,
    worst_copy,
)
from e2bstats.results.balance.leftover import KINDS
from e2bstats.results.notes.weights import top_share
from e2bstats.results.report.document import Section, fixed
from e2bstats.results.wording import wording
from e2bstats.variance.weight_variance import theorem2
from e2bstats.weighting.weights import effective_size

Row = tuple[str, ...]


def diagnostics(fit: Fit, details: bool) -> list[Section]:
    """Return both tables, or none if nothing was adjusted for."""
    shown = worst_copy(fit)
    which = ", in the least balanced imputation" if fit.copies else ""
    leads = {
        position: label and f"{label}: "
        for position, (label, group) in enumerate(zip(fit.labels, shown.groups))
        if group.sample.scaling.names
    }
    found = (_weights(shown, leads, details), _balance(shown, leads, details)) if leads else ()
    return [replace(section, heading=section.heading + which) for section in found]


def _quartiles(group: Group) -> Iterator[Row]:
    w = group.weighting.weights
    dual = group.weighting.dual
    columns = {"Weight": w}
    if dual is not None:
        columns["Its Std.Error"] = w * np.sqrt(theorem2(group.weighting, dual))
    for name, values in columns.items():
        quartiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
        yield name, *(written(q, 4) if q > 1e-5 else "<0.00001" for q in quartiles)


def _weights(fit: Fit, leads: dict[int, str], details: bool) -> Section:
    rows = list[Row]()
    lines = []
    for position, lead in leads.items():
        group = fit.groups[position]
        sample = group.sample
        w = group.weighting.weights
        rows += [(lead + name, *cells) for name, *cells in _quartiles(group)]
        size = effective_size(w)
        arms = {name: at for name, at in wording(fit).weighted_groups(sample).items() if name}
        lines.append(
            f"{lead}Effective sample size: {size:,.1f} of {sample.n:,} ({size / sample.n:.0%})"
        )
        sizes = (f"In {k}: {effective_size(w[v]):,.1f} of {v.sum():,}" for k, v in arms.items())
        lines += [lead + ". ".join(sizes)] if arms else []
        if details or not lead:
            hundredth = top_share(w, max(1, round(sample.n / 100)))
            lines.append(
                f"{lead}Share of all weight: largest {top_share(w, 1):.1%}, largest five "
                f"{top_share(w, 5):.1%}, largest 1% {hundredth:.1%}"
            )
    if len(rows) > len(leads):
        lines.append("Std.Error: a weight's own variation between samples (E2B paper, Theorem 2).")
    header = ("", "Min", "1Q", "Median", "3Q", "Max")
    return Section("Weights (mean 1)", header, tuple(rows), tuple(lines))


def _imbalances(fit: Fit, position: int, count: int) -> Iterator[Row]:
    """Yield each treatment's `count` worst columns, then the worst of each kind that is left."""
    group = fit.groups[position]
    sample = group.sample
    w = group.weighting.weights
    names = sample.scaling.level_names()
    left = dict[str, list[tuple[Array, str]]]()
    for member in fit.members:
        if not np.ptp(member.groups[position].sample.a):  # a period with one dose for all
            continue
        lead = f"{member.treatment.label}: " if fit.treatment.members else ""
        before, after = (imbalance(member.groups[position].sample, v) for v in (sample.s, w))
        for j in np.lexsort((-np.abs(before), -np.abs(after).round(3)))[:count]:
            yield lead + names[j], fixed(before[j]), fixed(after[j])
        for kind, values in quick_leftover(member, position).items():
            worst = np.lexsort(values.round(3))[-1]
            name = ("" if kind == "curve" else lead) + clipped(names[worst], 36)
            left.setdefault(kind, []).extend([(values[:, worst], name)] if values.any() else [])
    for kind in (kind for kind in KINDS if left.get(kind)):
        values, name = max(left[kind], key=lambda pair: pair[0][1])
        yield f"{KINDS[kind]}, worst: {name}", *map(fixed, values)
    yield "Distance correlation", *map(fixed, distance_correlation(group))
    if not sample.is_own_target:
        shifts = (largest_shift(sample, v) for v in (sample.s, w))
        yield "SDs from the target, worst", *map(fixed, shifts)


def _balance(fit: Fit, leads: dict[int, str], details: bool) -> Section:
    count = max((4 if details else 2 // len(leads)) // len(fit.members), 1)
    rows = list[Row]()
    lines = []
    widest = 0
    for position, lead in leads.items():
        group = fit.groups[position]
        rows += [(lead + name, *cells) for name, *cells in _imbalances(fit, position, count)]
        if (shift := largest_shift(group.sample, group.weighting.weights)) > 5e-4:
            lines.append(f"{lead}Means lie up to {shift:.3f} SD from the target's.")
        widest = max(widest, len(group.sample.scaling.level_names()))
    lines += wording(fit).under_balance
    if widest > count:
        worst = (
            f"{count} of {widest:,} columns lead" if count > 1 else f"of {widest:,} columns leads"
        )
        lines.append(f"The worst {worst}; balance() has all.")
    heading = f"Balance ({measure_in_words(fit)})"
    return Section(heading, ("", "Before", "After"), tuple(rows), tuple(lines))
