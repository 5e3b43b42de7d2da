"""Advice that is found while fitting: why balance is impossible, and what would mend EB."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.constraints.basis import Basis
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import variables
from e2bstats.errors import E2BError, clipped, counted
from e2bstats.fitting.remedies import Remedy, Search
from e2bstats.formula.syntax import in_formula
from e2bstats.outcome.working import WorkingModels
from e2bstats.reading.request import Request
from e2bstats.regression.glm import Coefficients
from e2bstats.weighting.constraints import Constraints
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
_MOST_WORK = 1e10  # rows × constraints², about a second's solving
_MANY_LEVELS = 10  # of a factor that may be a panel's units; fewer are better merged


def advice(search: Search, failed: Sample, request: Request, has_policies: bool) -> str:
    """Explain the subgroup that `failed` under a `request`, and list what works for them all."""
    asked = search.method.constraints
    remedies = [remedy for remedy, _ in search.working(_other_populations(failed, request))]
    looser = list(_looser_balance(failed, asked))
    least = bisect_left(looser, True, key=lambda remedy: search.weights(remedy) is not None)
    found = "; ".join(map(str, [*remedies, *looser[least : least + 1]]))
    found = found or "no other estimand, tol or penalty"
    words = _causes(failed.within, asked.basis(failed, True))
    one_sided = [name for name in failed.within.factors if one_sided_share(failed, name)]
    if one_sided and _can_absorb(failed, request):
        name = max(one_sided, key=partial(one_sided_share, failed))
        words += f" For the fixed effects of {name}, {absorbing(name, failed)}."
    elif failed.absorbs:
        words += " e2b loosens the balance by itself, and allows for that in its standard errors."
    elif failed.target.is_table:
        words += " The target may lie outside the data in those terms; if so, narrow it."
    elif failed.treatment.balance_advice and (has_policies or failed.treatment.periods):
        words += f" {failed.treatment.balance_advice}"
    return f"{words} Tried and feasible: {found}."


def _can_absorb(sample: Sample, request: Request) -> bool:
    with suppress(E2BError):
        request.check_absorbing("")
        return sample.size is None and sample.followup is None
    return False


def closing_keywords(
    models: WorkingModels, baseline: EntropyBalancing, fit: Coefficients, theirs: Array
) -> dict[str, Array]:
    """Return the first keywords of `eb` that halve its gap from `fit`, with the θ that they give.

    The gap is measured twice: over the whole curve, and in the effect between the dose's quartiles.
    """
    sample = models.sample
    regression = models.regression
    effect = metric = regression.metric(sample, fit)
    if len(sample.variables) == 1:
        ends = np.argsort(sample.a)[[sample.n // 4, 3 * sample.n // 4]]
        if sample.treatment.discrete or np.ptp(sample.a[ends]) == 0:
            ends = np.unique(sample.a, return_index=True)[1]
        effect = np.diff(regression.rows(sample.take(ends)), axis=0)
    curve_gap, effect_gap = (np.linalg.norm(m @ (theirs - fit.theta)) for m in (metric, effect))
    search = Search(baseline, [sample], models.seed)
    for remedy, (weights,) in search.working(_further_balance(sample, baseline.constraints)):
        with suppress(E2BError):
            theta = regression.fit(sample, weights).theta
            curve_left = np.linalg.norm(metric @ (theta - fit.theta))
            effect_left = np.linalg.norm(effect @ (theta - fit.theta))
            # An effect that hardly differed need not halve: a tenth of the curve's gap will do.
            if curve_left < curve_gap / 2 and effect_left < max(effect_gap / 2, curve_gap / 10):
                return {str(remedy): theta}
    return {}


def _further_balance(sample: Sample, asked: Constraints) -> Iterator[Remedy]:
    """Yield the keywords that are still to try and cheap enough: singly, then ever more at once."""
    k = sample.x.shape[1]
    continuous = not sample.treatment.discrete
    plain = k == sample.scaling.n_written and isinstance(sample.x, np.ndarray)
    nonlinear = sample.dose_terms[0].shape[1] > sample.treatment.sides
    usable = {
        "moments": plain and sample.n * (4 * k) ** 2 < _MOST_WORK,
        "balance_curve": continuous and nonlinear and not asked.balance_curve,
        "marginal_moments": continuous and plain and asked.marginal_moments == 1,
        "interactions": plain and k > 1 and sample.n * k**4 < _MOST_WORK / 10,
    }
    settings = [(key, 2 if "moments" in key else True) for key, ok in usable.items() if ok]
    yield from (Remedy(dict([pair])) for pair in settings)
    yield from (Remedy(dict(settings[:count])) for count in range(2, len(settings) + 1))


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


def _other_populations(sample: Sample, request: Request) -> Iterator[Remedy]:
    """Yield each other estimand, and then common support."""
    treatment = sample.within.treatment
    if not treatment.discrete or request.target is not None or request.missing_outcome != "drop":
        return
    focal = () if request.focal is None else ("focal",)
    is_ato = request.estimand == "ATO"
    if len(treatment.levels) <= _MOST_LEVELS:
        if not is_ato:
            trimming = ("common_support",) if request.common_support else ()
            yield Remedy(
                {"estimand": "ATO"}, focal + trimming, "those who could have had any level"
            )
        for k in reversed(range(len(treatment.levels))):
            if k != sample.target.focal:
                estimand = "ATC" if k == treatment.reference else "ATT"
                yield Remedy({"estimand": estimand, "focal": treatment.levels[k]})
        if request.estimand != "ATE":
            yield Remedy({"estimand": "ATE"}, focal)
    if not (is_ato or request.common_support):
        yield Remedy({"common_support": True}, cost="a narrower population")


def _looser_balance(sample: Sample, asked: Constraints) -> Iterator[Remedy]:
    """Yield ever larger tolerances, and last a penalty, which any weights can meet."""
    large = _LARGE_TOLS if sample.within.treatment.discrete else ()
    for tol in (tol for tol in (*_TOLS, *large) if tol > asked.tol):
        much = "much " if tol > _USUAL_LIMIT else ""
        cost = f"which leaves {much}confounding that only e2b allows for"
        yield Remedy({"tol": tol}, ("penalty",) if asked.penalty else (), cost)
    keywords = {"penalty": 1} | ({} if asked.norm == "l2" else {"penalty_norm": "l2"})
    yield Remedy(keywords, ("tol",) if asked.tol else (), "which leaves much confounding")


def blamed_level(sample: Sample) -> str:
    """Describe a rare level of a confounder that no weights can balance, if there is one."""
    return next((words for member in sample.members for words in _one_sided(member, _RARE)), "")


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
    return f"The worst terms, with their imbalance in whole-sample SDs, are {terms}. {rare}".strip()


def _few_changes(sample: Sample) -> Iterator[str]:
    """Name a period in which few units change their dose: those few must be balanced alone."""
    for j, member in enumerate(sample.treatment.each):
        if (before := sample.treatment.previous(j)) is not None:
            count = np.count_nonzero(sample.dose[:, j] != sample.dose[:, before])
            if 0 < count < _ROWS_PER_COLUMN * sample.x.shape[1]:
                units = counted(count, "unit")
                yield f"{member.name} differs from the dose before in only {units}."


def _levels(sample: Sample) -> Iterator[tuple[str, Array, str]]:
    """Yield each indicator's name, the rows (n) with and without it, and their number in words."""
    for variable in (variable for variable in variables(sample) if variable.indicator):
        for value, label in ((1, variable.name), (0, f"The group without {variable.name}")):
            members = variable.values == value
            yield (
                variable.name,
                members,
                f"{clipped(label, 80)} has {counted(members.sum(), 'row')}",
            )


def _one_sided(sample: Sample, share: float = np.inf) -> Iterator[str]:
    """Describe the levels with under a `share` of the rows, whose doses cannot be balanced."""
    mean = sample.s @ sample.a / sample.n
    for _, members, rows in _levels(sample):
        wanted = sample.n_target_only or sample.target_weights[members].any()
        fault = wanted and sample.treatment.one_sided(sample.a[members], mean)
        if fault and members.mean() < share:
            yield f"{rows}, {fault}."


def _rare(sample: Sample, worst: list[str]) -> Iterator[str]:
    """Count the rows of the levels that are to blame, surest first."""
    yield from _one_sided(sample)
    for name, members, rows in _levels(sample):
        if members.mean() < _RARE and any(f":{term}".endswith(f":{name}") for term in worst):
            yield f"{rows} only."
    for k, (arm, members) in enumerate(sample.arms.items()):
        if members.sum() < _ROWS_PER_COLUMN * sample.x.shape[1] and k != sample.target.focal:
            yield f"{clipped(arm, 80)} has {members.sum():,} rows only."
