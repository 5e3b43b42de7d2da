"""When balance is impossible, say why, try the ways out, and name only those that work."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.variables import variables
from e2bstats.errors import E2BError, clipped, counted, shown
from e2bstats.formula.syntax import in_formula
from e2bstats.overlap.population import overlapping
from e2bstats.weighting.dual import Penalty, solve_dual
from e2bstats.weighting.entropy import EntropyBalancing

# Round values to suggest. Each one tried costs a fit, so they are searched by bisection.
_TOLS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_LARGE_TOLS = (1, 1.25, 1.5, 2, 3)  # only a mean difference can be this large
_USUAL_LIMIT = 0.1  # the conventional bound on a standardized imbalance
_MOST_LEVELS = 6  # each is tried as the focal one, at the cost of a fit
# A level with a smaller share of the rows is named as a suspect. A higher value would blame more
# levels wrongly.
_RARE = 0.05
# A group with fewer is named as too small. Balance needs at least one row for each column, and the
# rest is a margin, by judgement.
_ROWS_PER_COLUMN = 3
_MANY_LEVELS = 10  # of a factor that may be a panel's units; fewer are better merged


def advice(
    method: EntropyBalancing,
    failed: Sample,
    samples: list[Sample],
    trimmed: Callable[[], list[Sample]] | None,
    seed: int,
) -> str:
    """Explain the subgroup that `failed`, and list what works for all the `samples`.

    `trimmed` gives the samples under common_support=True, if that is still to be tried.
    """

    def works(subgroups: Callable[[], list[Sample]], **changes: object) -> bool:
        trial = replace(method, constraints=replace(method.constraints, **changes))  # type: ignore[arg-type]
        try:
            for sample in subgroups():
                trial.weigh(sample, seed)
        except E2BError:
            return False
        return True

    ordered = [failed, *(sample for sample in samples if sample is not failed)]
    remedies = [words for words, retargeted in _other_targets(ordered) if works(retargeted)]
    if trimmed is not None and works(trimmed):
        remedies.append("common_support=True (a narrower population)")
    asked = method.constraints
    instead = " without the penalty" if asked.penalty else ""
    large = _LARGE_TOLS if failed.within.treatment.discrete else ()
    tols = [tol for tol in (*_TOLS, *large) if tol > asked.tol]
    least = bisect_left(tols, True, key=lambda tol: works(ordered.copy, tol=tol, penalty=0.0))
    if least < len(tols):
        much = "much " if tols[least] > _USUAL_LIMIT else ""
        cost = f"which leaves {much}confounding, so prefer e2b"
        remedies.append(f"tol={tols[least]:g}{instead} ({cost})")
    elif works(ordered.copy, tol=0.0, penalty=1.0, norm="l2"):
        also = " without tol" if asked.tol else ""
        also += "" if asked.norm == "l2" else " with penalty_norm='l2'"
        remedies.append(f"penalty=1{also} (which leaves much confounding)")
    found = "; ".join(remedies) or "no other estimand, tol or penalty"
    words = _causes(failed.within, asked.basis(failed, True))
    if one_sided := [name for name in failed.within.factors if one_sided_share(failed, name)]:
        name = max(one_sided, key=partial(one_sided_share, failed))
        words += f" For the fixed effects of {name}, {absorbing(name, failed)}."
    if failed.absorbs:
        words += " e2b loosens the balance by itself, and allows for that in its errors."
    elif failed.target.is_table:
        words += " The target may lie outside the data in those terms; if so, narrow it."
    elif failed.treatment.balance_advice:
        words += f" {failed.treatment.balance_advice}"
    return f"{words} Tried and feasible: {found}."


def factor_column(term: str, sample: Sample) -> str | None:
    """Return the data's column that a factor's `term` stands for, if it is just one."""
    for name in sample.units.sources:
        written = {name, in_formula(name)}
        if term in written | {f"{f}({w})" for w in written for f in ("C", "factor", "as.factor")}:
            return name
    return None


def absorbing(term: str, sample: Sample) -> str:
    """Say how to absorb a factor's `term`."""
    if (name := factor_column(term, sample)) is None:
        return "make it a column, and pass that as absorb= instead"
    return f"remove it after '|' and pass absorb={name!r}"


def one_sided_share(sample: Sample, term: str) -> float:
    """Return the share of rows in those levels of a many-level factor that cannot be balanced.

    Their doses all lie on one side of the mean, or they lack a level of the treatment.
    """
    codes = sample.factors[term]
    counts = np.bincount(codes)
    if np.count_nonzero(counts) < _MANY_LEVELS:
        return 0.0
    columns = sample.treatment.every_column(sample.a)
    above = np.array([np.bincount(codes, column > column.mean()) for column in columns.T])
    return float(counts[((above == 0) | (above == counts)).any(axis=0)].sum() / sample.n)


def _other_targets(samples: list[Sample]) -> Iterator[tuple[str, Callable[[], list[Sample]]]]:
    """Yield each other estimand's keywords, and the samples that aim at it."""
    treatment = samples[0].within.treatment
    if not 0 < len(treatment.levels) <= _MOST_LEVELS or any(s.n_target_only for s in samples):
        return
    tilted = samples[0].target.tilt is not None
    if not tilted:
        words = "estimand='ATO' (those who could have had any level)"
        yield (
            words if samples[0].target.focal is None else f"{words} with no focal",
            lambda: list(map(overlapping, samples)),
        )
    for focal in (*reversed(range(len(treatment.levels))), None):
        if focal == samples[0].target.focal and not tilted:
            continue
        words = "estimand='ATE' with no focal"
        if focal is not None:
            estimand = "ATC" if focal == treatment.reference else "ATT"
            words = f"estimand={estimand!r}, focal={shown(treatment.levels[focal])}"
        yield words, [replace(sample, target=Target(focal)) for sample in samples].copy


def _causes(sample: Sample, basis: Basis) -> str:
    """Name the terms that stay unbalanced when the solver gets as close as it can."""
    penalty = Penalty.of(1e-4, "l2", basis.relaxable)
    gaps = np.abs(solve_dual(basis, np.log(sample.s), penalty, tolerance=1e-6).imbalance)
    if sample.treatment.discrete:  # a group's imbalance is weighed by its share
        marginal, crossed = basis.split(gaps)
        gaps = basis.join(marginal, crossed / (sample.s @ basis.left / sample.n)[:, None])
    worst = [j for j in np.argsort(-gaps)[:3] if gaps[j] >= gaps.max() / 5]
    terms = ", ".join(f"{clipped(basis.names[j])} ({gaps[j]:.2g})" for j in worst)
    names = [basis.names[j].replace("[T.", "[") for j in worst]
    rare = next((words for member in sample.members for words in _rare(member, names)), "")
    rare = next(_few_changes(sample), rare)
    return f"The worst terms, with their standardized imbalance, are {terms}. {rare}".strip()


def _few_changes(sample: Sample) -> Iterator[str]:
    """Name a period in which few units change their dose: those few must be balanced alone."""
    for j, member in enumerate(sample.treatment.each):
        if (before := sample.treatment.previous(j)) is not None:
            count = np.count_nonzero(sample.dose[:, j] != sample.dose[:, before])
            if 0 < count < _ROWS_PER_COLUMN * sample.x.shape[1]:
                units = counted(count, "unit")
                yield f"{member.name} differs from the dose before in only {units}."


def _rare(sample: Sample, worst: list[str]) -> Iterator[str]:
    """Count the rows of the levels that are to blame, surest first."""
    suspects = []
    mean = sample.s @ sample.a / sample.n
    for variable in variables(sample):
        if not variable.indicator:
            continue
        for value, label in ((1, variable.name), (0, f"The group without {variable.name}")):
            members = variable.values == value
            rows = f"{clipped(label, 80)} has {counted(members.sum(), 'row')}"
            wanted = sample.n_target_only or sample.target_weights[members].any()
            if wanted and (fault := sample.treatment.one_sided(sample.a[members], mean)):
                yield f"{rows}, {fault}."
            elif members.mean() < _RARE and any(
                f":{term}".endswith(f":{variable.name}") for term in worst
            ):
                suspects.append(f"{rows} only.")
    yield from suspects
    for k, (arm, members) in enumerate(sample.arms.items()):
        if members.sum() < _ROWS_PER_COLUMN * sample.x.shape[1] and k != sample.target.focal:
            yield f"{clipped(arm, 80)} has {members.sum():,} rows only."
