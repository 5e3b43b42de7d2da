"""Poor overlap, loosened balance and uneven weights are usually one fact. Warn of it once."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from e2bstats._util.notes import Digest, Note, Symptom
from e2bstats._util.numbers import written
from e2bstats.design.sample.absorbed import Absorbed
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import (
    BalanceWarning,
    E2BError,
    E2BWarning,
    SupportWarning,
    WeightWarning,
    joint_category,
    listing,
)
from e2bstats.estimands.average_slopes import check_sloped, sloped_treatments
from e2bstats.fitting.advice import blamed_level, factor_column, one_sided_share
from e2bstats.fitting.fit import Fit, Group
from e2bstats.policies.effects import at_horizon, evaluators
from e2bstats.results.notes.weights import more_even, overlap_population

_CONSEQUENCES = {
    SupportWarning: "partly extrapolated",
    BalanceWarning: "possibly biased",
    WeightWarning: "fragile",
}


def merged(fit: Fit, by_group: Sequence[Sequence[Symptom]]) -> Iterator[Note]:
    """Yield one warning for the symptoms of all subgroups, and then each one's details."""
    affected = [k for k, symptoms in enumerate(by_group) if symptoms]
    if not affected:
        return
    # The subgroup with most kinds of symptom speaks for all.
    first = max(affected, key=lambda k: len({symptom.category for symptom in by_group[k]}))
    leading = {s.category: s.clause for s in reversed(by_group[first])}
    kinds = [kind for kind in _CONSEQUENCES if kind in leading]
    facts = "; ".join(leading[kind] for kind in kinds)
    others = listing(fit.labels[k] for k in affected if k != first)
    *some, last = (_CONSEQUENCES[kind] for kind in kinds)
    text = (
        f"{facts[0].upper()}{facts[1:]}.{others and f' Much the same holds in {others}.'} The "
        f"estimate is {' and '.join(filter(None, (', '.join(some), last)))}. "
        f"{_remedy(fit, first, kinds)}"
    )
    everywhere = {symptom.category for symptoms in by_group for symptom in symptoms}
    yield Digest(text, joint_category(everywhere)).within(fit.labels[first])
    for label, symptoms in zip(fit.labels, by_group):
        yield from (Note(symptom.text).within(label) for symptom in symptoms)


def across_subgroups(labels: Sequence[str], by_group: Sequence[Sequence[Note]]) -> Iterator[Note]:
    """Yield each subgroup's other notes. Warnings that begin and end alike are given once."""
    alike: dict[object, dict[str, list[Note]]] = {}
    for label, notes in zip(labels, by_group):
        for note in notes:
            words = re.sub(r"[\d.,%]+", "", note.text).split()
            key = note.category, words[0], *words[-3:]
            alike.setdefault(key, {}).setdefault(label, []).append(note)
    for by_label in alike.values():
        (label, notes), *others = by_label.items()
        shared = bool(others) and notes[0].category is not None
        also = f" Much the same holds in {listing(name for name, _ in others)}."
        for note in notes:
            yield (Digest(note.text + also, note.category) if shared else note).within(label)
        for name, notes in others:
            yield from (Note(note.text).within(name) for note in notes)


def _remedy(fit: Fit, position: int, kinds: list[type[E2BWarning]]) -> str:
    """Choose the one that treats the cause. A symptom's own could make another worse."""
    group = fit.groups[position]
    dual = group.weighting.dual
    if BalanceWarning in kinds:
        if words := _absorbing(fit, group):
            return words
        if kinds == [BalanceWarning] and not (dual and dual.forced):
            if dual is None:
                return "Use eb or e2b for closer balance."
            keyword, value = ("tol", dual.tol) if dual.tol else ("penalty", dual.gamma)
            return f"Use a {keyword} below {value:g} for closer balance."
        if dual and dual.forced and (level := blamed_level(group.sample.within)):
            return f"{level} Merge it with another level, or leave its rows out."
    if kinds == [WeightWarning] and (words := more_even(fit.within, position)):
        return words
    if kinds == [WeightWarning] and fit.design.estimand != "ATE":  # the population was chosen
        return "Few rows resemble that population, so report the effective sample size too."
    return overlap_remedy(fit, group.sample)


def _absorbing(fit: Fit, group: Group) -> str:
    """Advise fixed effects for the many-level factors that cannot be balanced, if they can run."""
    sample = group.sample
    plain = fit.regression.family.linear and not (
        fit.design.outcome_form or fit.regression.smoother
    )
    whole = sample.is_own_target and fit.design.estimand == "ATE" and not fit.design.trimmed
    if not (plain and whole and fit.method.balances) or fit.augmented or fit.absorbed:
        return ""
    columns = {
        term: name
        for term in sample.factors
        if (name := factor_column(term, sample)) and one_sided_share(sample, term)
    }
    if not columns or fit.treatment.periods:
        return ""
    terms = sorted(columns, key=lambda term: -int(sample.factors[term].max()))
    names = tuple(columns[term] for term in terms)
    codes = np.column_stack([sample.factors[term] for term in terms])
    try:
        absorbed = Absorbed(names, codes, tuple((codes.max(axis=0) + 1).tolist()))
        _ = sample.changed(absorbed=absorbed).within
    except E2BError:  # the dose does not vary within them
        return ""
    instead = ", leaving 1," if set(names) >= set(sample.units.sources) else ""
    return (
        f"For fixed effects, remove {' and '.join(terms)} after '|'{instead} and pass "
        f"absorb={(list(names) if names[1:] else names[0])!r}."
    )


def overlap_remedy(fit: Fit, sample: Sample) -> str:
    """Name a question that the data can answer although some units could not have some dose."""
    if fit.treatment.periods:
        return "Ask for histories that more units follow."
    if sample.target.tilt is not None:
        return "The ATO's logistic regression misses this. Leave those units out, by subset=."
    if not sample.is_own_target:
        return f"Narrow the {'target' if sample.target.is_table else 'data'} to those who overlap."
    if not sample.treatment.discrete and (words := _local_slope(fit)):
        return words
    if fit.treatment.discrete and (words := overlap_population(fit)):
        return words
    return "Keep to doses and units that go together; overlap() shows them."


def _local_slope(fit: Fit) -> str:
    """Advise the local slope, after any refit that it needs, unless it would be refused."""
    refit = ""
    if not fit.method.balances and not fit.augmented:
        fit = replace(fit, augmented=True)
        refit = "with e2b"
    with suppress(E2BError):
        if fit.kind.cox:
            times = [group.sample.followup[:, 0] for group in fit.groups]  # type: ignore[index]
            horizon = written(min(map(np.median, times)), 2)
            fit = at_horizon(fit, float(horizon))
            refit = f"{refit} and horizon={horizon}" if refit else f"with horizon={horizon}"
        evaluators(fit)
        lead = f"Refit {refit}, and report" if refit else "Report"
        with suppress(E2BError):
            for position in sloped_treatments(fit):
                check_sloped(fit, position, "difference")
            return f"{lead} average_slope(local=True), which needs less overlap."
        return f"{lead} a policy() of small changes, which needs less overlap."
    return ""
