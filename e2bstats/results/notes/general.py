"""Plain-words notes on a fit. Those with a category are also issued as warnings."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from e2bstats._util.arrays import Array, root_of_inverse, squared_lengths
from e2bstats._util.notes import Note, Symptom
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import (
    BalanceWarning,
    DataWarning,
    InferenceWarning,
    SupportWarning,
    listing,
    tally,
)
from e2bstats.estimands.curves import no_slope_at
from e2bstats.estimands.doses import as_points
from e2bstats.estimands.effects import Versus
from e2bstats.estimands.incidence import horizon_of
from e2bstats.fitting.fit import Fit, Group
from e2bstats.reading.joining import LATER_ROWS
from e2bstats.reading.panels import SINGLETON, absorbed_keys
from e2bstats.reading.selecting import IMPUTE, NO_SUPPORT, ZERO_WEIGHTS
from e2bstats.reading.taking.subset import NOT_IN_SUBSET
from e2bstats.regression.leverage import MOST_CORRECTED
from e2bstats.results.balance.association import correlations
from e2bstats.results.balance.imbalance import IMBALANCED, factor_correlation, imbalance
from e2bstats.results.notes.events import (
    FEW_EVENTS,
    event_notes,
    hazard_notes,
    range_notes,
)
from e2bstats.results.notes.follow_up import censoring_notes, horizon_notes
from e2bstats.results.notes.merged import across_subgroups, merged
from e2bstats.results.notes.over_time import drop_out_notes
from e2bstats.results.notes.overlap import spread_notes, summary_notes, target_notes
from e2bstats.results.notes.panels import beyond_changes, panel_notes
from e2bstats.results.notes.weights import weight_symptoms
from e2bstats.results.sequential.notes import sequential_notes
from e2bstats.results.wording import wording
from e2bstats.weighting.weights import effective_size

_MANY_DROPPED = 0.1  # a judgement: less would warn of most tables with missing values
_ON_PURPOSE = SINGLETON, NO_SUPPORT, NOT_IN_SUBSET, LATER_ROWS, ZERO_WEIGHTS["weights"]
_FEW_CLUSTERS = 20  # a rule of thumb: with fewer, the sandwich's standard errors are rough
# Judgements, meant to tell a resampled or expanded table from one with few possible rows.
_MANY_DUPLICATES = 0.2  # of the rows
_COMMON_OUTCOME = 0.05  # of the rows
_OVER_CHANCE = 8  # pairs of equal rows; an outcome that is 98% explained would give 7
_CHANCE = 0.05  # the conventional level of a test


def fit_notes(fit: Fit) -> list[Note]:
    """Return what the analyst should know about a fit."""
    return [
        *(_pooled_notes(fit) if fit.copies else _unpooled_notes(fit)),
        *(() if fit.design.ends else (*hazard_notes(fit), *range_notes(fit))),
    ]


def _pooled_notes(fit: Fit) -> Iterator[Note]:
    """Give each kind of note once, in the words of the first copy that has it."""
    kinds: dict[str, list[Note]] = {}
    for copy in fit.copies:
        for note in _unpooled_notes(copy):
            kinds.setdefault(re.sub(r"(?<![\w\[])-?[\d.,]+", "", note.text)[:60], []).append(note)
    m = len(fit.copies)
    for first, *others in kinds.values():
        same = len(others) == m - 1 and all(note == first for note in others)
        yield first if same else first.within(f"{min(len(others) + 1, m)} of {m} imputations")
    sizes = [copy.nobs for copy in fit.copies]
    if min(sizes) < 0.8 * max(sizes):
        yield Note(
            f"The imputations use from {min(sizes):,} to {max(sizes):,} rows. Check that they are "
            "of one table: parts of a table, or separate studies, cannot be pooled so.",
            DataWarning,
        )
    if all(np.array_equal(copy.estimate.theta, fit.estimate.theta) for copy in fit.copies):
        yield Note(
            "Every imputation gives the same estimate, so the standard errors ignore the missing "
            "values. Draw each at random, with its own seed.",
            InferenceWarning,
        )


def _unpooled_notes(fit: Fit) -> list[Note]:
    if fit.design.ends:
        return [*_design_notes(fit), *sequential_notes(fit), *_resampling_notes(fit)]
    notes = [*_design_notes(fit), *_resampling_notes(fit)]
    within = fit.within
    symptoms = []
    others = []
    for position, group in enumerate(fit.groups):
        group_notes = (
            *summary_notes(fit, group),
            *(panel_notes(fit, group) if fit.absorbed else ()),
            *target_notes(group.sample),
            *drop_out_notes(fit, group.sample),
            *spread_notes(fit, group),
            *_balance_notes(within, within.groups[position]),
            *weight_symptoms(within, within.groups[position]),
            *_scarcity_notes(fit, group),
            *_exact_fit(fit, group.sample),
            *_shared_outcome(fit, group.sample),
            *_duplicates(fit, group.sample),
            *event_notes(fit, group.sample, group.weighting.weights),
            *censoring_notes(fit, position),
            *horizon_notes(fit, group),
        )
        symptoms.append([note for note in group_notes if isinstance(note, Symptom)])
        others.append([note for note in group_notes if not isinstance(note, Symptom)])
    return [*notes, *merged(fit, symptoms), *across_subgroups(fit.labels, others)]


def _design_notes(fit: Fit) -> Iterator[Note]:
    design = fit.design
    total = len(design.index) - sum(
        design.dropped_rows.get(k, 0) for k in (LATER_ROWS, NOT_IN_SUBSET)
    )
    yield from design.notes
    if not fit.method.adjusts:
        yield Note("Nothing was adjusted for, so these are associations, not causal effects.")
    if design.trimmed:
        yield Note(design.trimmed)
    meant = sum(design.dropped_rows.get(cause, 0) for cause in _ON_PURPOSE)
    incomplete = len(design.index) - fit.nobs - fit.without_outcome - meant
    if incomplete > _MANY_DROPPED * total and not fit.groups[0].sample.target.is_table:
        causes = tally({k: n for k, n in design.dropped_rows.items() if k not in _ON_PURPOSE})
        yield Note(
            f"{incomplete:,} of {total:,} {wording(fit).rows_are} were dropped "
            f"({causes}), so the rest may not "
            f"represent the sample. {' '.join(_ways_to_keep(fit, incomplete))}".strip(),
            DataWarning,
        )
    yield from wording(fit).curve_notes()
    if (levels := design.outcome_levels) and levels != (False, True):
        yield Note(f"The outcome is coded 1 for {levels[1]!r} and 0 for {levels[0]!r}.")


def _ways_to_keep(fit: Fit, incomplete: int) -> Iterator[str]:
    """Name a remedy only if the other causes cannot account for all the `incomplete` rows."""
    design = fit.design
    left = fit.design.formula.partition("~")[0]
    causes = {k: n for k, n in design.dropped_rows.items() if k not in _ON_PURPOSE}
    outcomes = {k for k in causes if re.search(rf"(?<![\w.]){re.escape(k)}(?![\w.])", left)}
    used = {
        *design.argument_names.values(),
        *(variable.name for variable in fit.variables),
        *outcomes,
    }

    def helps(columns: set[str]) -> bool:
        return incomplete > sum(n for cause, n in causes.items() if cause not in columns)

    if helps(set(fit.groups[0].sample.units.sources) - used):
        yield f"To keep rows that lack confounders, {IMPUTE}."
    other_population = design.estimand == "ATO" or design.trimmed or fit.absorbed
    if helps(outcomes) and fit.method.balances and not (other_population or design.ends):
        yield "missing_outcome='reweight' keeps rows that lack only the outcome in the population."


def _resampling_notes(fit: Fit) -> Iterator[Note]:
    failed = {"bootstrap": fit.estimate.failed, "ensemble": fit.ensemble and fit.ensemble.failed}
    remedy = "If rare levels are the cause, leave out their rows."
    if horizon_of(fit) > 0:
        remedy += " If few rows reach the horizon, choose an earlier one."
    for kind, count in failed.items():
        if count:
            yield Note(
                f"{count:,} {kind} replicates failed and were left out, so the spread may be too "
                f"small. {remedy}",
                InferenceWarning,
            )


def _balance_notes(fit: Fit, group: Group) -> Iterator[Note]:
    sample = group.sample
    dual = group.weighting.dual
    w = group.weighting.weights
    if dropped := sample.scaling.dropped:
        levels = any("[T." in name for name in dropped)
        still = " The other columns stand for every level that occurs." if levels else ""
        given = ", given the fixed effects" if absorbed_keys(fit.design.argument_names) else ""
        yield Note(f"Dropped as constant or collinear{given}: {listing(dropped, 20)}.{still}")
    if not sample.scaling.names:
        return
    forced = dual is not None and dual.forced
    factors = list(_confounded_factors(group)) if dual is None or dual.gamma or dual.tol else []
    yield from () if forced else factors  # whichever comes first is named in the warning
    if dual is None or dual.gamma:
        gaps = np.abs(imbalance(sample, w))
        name = sample.scaling.level_names()[gaps.argmax()].replace("[T.", "[")
        worst = f"the largest remaining {sample.treatment.measure} is {gaps.max():.2g}, for {name}"
        if dual is not None and forced:
            why = wording(fit).why_loosened
            text = f"As {why}, a penalty of {dual.gamma:g} was chosen, and {worst}."
            left = f"{sample.treatment.measure} {gaps.max():.2g} remains, for {name}"
            yield Symptom(text, BalanceWarning, clause=f"{why} ({left})")
        elif gaps.max() > IMBALANCED:
            trimmed = ", with winsorized weights" if "winsorized" in fit.method.title else ""
            yield Symptom(f"After weighting, {worst}.", BalanceWarning, clause=worst + trimmed)
    yield from factors if forced else ()
    if dual is not None and (dual.gamma or dual.tol) and not fit.modelled:
        yield Note(
            "Standard errors do not include the bias from the imbalance that was allowed, which "
            "can be several times as large. e2b allows for it."
        )
    if not fit.modelled and not sample.treatment.discrete:
        yield from _curve_imbalance(fit, group)


def _confounded_factors(group: Group) -> Iterator[Note]:
    """Check each factor as a whole: many small imbalances add up."""
    sample = group.sample
    dual = group.weighting.dual
    limit = max(IMBALANCED, 1.01 * dual.tol if dual else 0)
    for name, codes in sample.factors.items():
        levels = np.count_nonzero(np.bincount(codes))
        before = factor_correlation(sample, sample.s, codes)
        after = factor_correlation(sample, group.weighting.weights, codes)
        # Imbalance within chance is noise, which the standard errors allow for.
        chance = stats.chi2.isf(_CHANCE, levels - 1) / effective_size(sample.s)
        if levels > 2 and after > limit and before**2 > chance:
            clause = (
                f"the {levels:,} levels of {name} are still correlated with "
                f"{sample.treatment.label} ({after:.2f}; {before:.2f} before weighting)"
            )
            yield Symptom(f"Taken together, {clause}.", BalanceWarning, clause=clause)


def _curve_imbalance(fit: Fit, group: Group) -> Iterator[Note]:
    """Check what each term adds to the earlier ones: a² can be confounded though a is not."""
    sample = group.sample
    w = group.weighting.weights
    if fit.regression.smoother is not None:
        columns = sample.a[:, None] ** 2
        names = [f"the square of {sample.treatment.label}"]
        remedy = "Use e2b or augment=True."
    elif (terms := sample.dose_terms)[0].shape[1] > 2 or sample.treatment.members:
        first = int(terms[1][0] == "Intercept")
        columns = terms[0][:, first:]
        names = list(terms[1][first:])
        remedy = "Use e2b" + (", or balance_curve=True." if fit.method.balances else ".")
    else:
        return
    gaps = np.abs(sample.per_level(lambda x: correlations(columns, x, w).T)).T
    term, confounder = np.unravel_index(gaps.argmax(), gaps.shape)
    allowed = group.weighting.dual.tol if group.weighting.dual else 0
    if gaps.max() > max(IMBALANCED, 1.01 * allowed):
        yield Note(
            f"What {names[term]} adds to the curve is still correlated with "
            f"{sample.scaling.level_names()[confounder]} ({gaps.max():.2f}), so the curve may "
            f"be biased and its intervals too narrow. {remedy}",
            BalanceWarning,
        )


def _scarcity_notes(fit: Fit, group: Group) -> Iterator[Note]:
    sample = group.sample
    ordinary = sample.size is None and not fit.kind.cox
    for arm, rows in (sample.arms | sample.cells).items():
        if ordinary and np.ptp(sample.y[rows]) <= 1e-7 * np.ptp(sample.y):
            yield Note(
                f"The outcome is the same in every row of {arm}, so the "
                "data says nothing of its error there, and the intervals are too narrow.",
                InferenceWarning,
            )
    if group.quality is not None and sample.size is sample.followup is None and is_binary(sample.y):
        events = int(min(np.sum(sample.y == value) for value in (sample.y.min(), sample.y.max())))
        if events < FEW_EVENTS:
            yield Note(
                f"Only {events} rows have the rarer outcome, too few to learn a model from, so the "
                "estimate and its interval are fragile. Prefer eb, without augment.",
                InferenceWarning,
            )
    if 0 < (count := sample.fewest_clusters()) < _FEW_CLUSTERS:
        where = " in one treatment group" if count < sample.sampling.fewest else ""
        yield Note(
            f"There are only {count} clusters{where}, so the standard errors are rough.",
            InferenceWarning,
        )
    elif sample.sampling.strata is not None and (df := sample.sampling.df) < _FEW_CLUSTERS / 2:
        yield Note(
            f"The sampling units outnumber the strata by only {df}, so the standard errors are "
            "rough, and the intervals wide.",
            InferenceWarning,
        )


def _exact_fit(fit: Fit, sample: Sample) -> Iterator[Note]:
    """Catch a term such as ``I(a > 45)`` that fits one row or cluster, which has no residual then.

    An outcome model would lend it the others' noise, and levels have notes of their own.
    """
    if fit.modelled or fit.regression.smoother is not None or sample.treatment.discrete:
        return
    gram = sample.curve.T @ sample.curve
    root = root_of_inverse(gram, 1e-10 * gram.diagonal().max())
    leverage = squared_lengths(sample.curve, root)
    codes = sample.sampling.codes
    if codes is not None:  # the largest eigenvalue of a cluster's block, which its trace bounds
        suspects = np.flatnonzero(np.bincount(codes, leverage) > MOST_CORRECTED)
        blocks = (sample.curve[codes == k] @ root for k in suspects)
        leverage = np.array([np.linalg.norm(block, 2) ** 2 for block in blocks])
    if np.any(leverage > MOST_CORRECTED):
        yield Note(
            f"A term of the curve rests on a single {'row' if codes is None else 'cluster'}, whose "
            "noise the data cannot show. Intervals at its doses are far too narrow, and the test "
            "of no effect may reject by chance. Use a simpler curve, or leave those doses out.",
            InferenceWarning,
        )


def _shared_outcome(fit: Fit, sample: Sample) -> Iterator[Note]:
    """Catch a cluster's outcome copied to its rows, each of which has only a part of its dose."""
    if (codes := sample.sampling.codes) is None or fit.design.outcome_form:
        return
    member = np.empty(sample.sampling.span, int)
    member[codes] = np.arange(sample.n)
    if np.all(sample.y == sample.y[member[codes]]) and np.any(sample.a != sample.a[member[codes]]):
        yield Note(
            f"{fit.design.outcome} is the same throughout each cluster, but "
            f"{sample.treatment.name} is not. The fit takes each row's outcome to follow its own "
            "dose, so it may find too small an effect. Use one row per cluster, with the means of "
            "its doses and confounders; or, if the rows are periods, pass unit= and time=.",
            InferenceWarning,
        )


def _duplicates(fit: Fit, sample: Sample) -> Iterator[Note]:
    """Catch rows that repeat others. Across folds, they let an outcome model learn the noise."""
    if not fit.modelled or sample.sampling.codes is not None or sample.size is not None:
        return
    y = sample.y if sample.followup is None else sample.followup[:, 0]
    values, counts = np.unique(y, return_counts=True)
    if len(values) > (1 - _MANY_DUPLICATES) * sample.n:
        return
    # Rows with a common outcome, such as zero, can agree without being the same unit.
    rows = np.isin(y, values[counts < _COMMON_OUTCOME * sample.n])
    mixture = np.random.default_rng(0).normal(size=(sample.x.shape[1],))
    inputs = (sample.x @ mixture + np.atleast_2d(sample.a.T).sum(axis=0))[rows].round(9)
    table = pd.DataFrame({"inputs": inputs, "y": y[rows]})

    def pairs(*columns: str) -> float:
        sizes = table.groupby(list(columns)).size().to_numpy(float)
        return float(sizes @ (sizes - 1) / 2)

    count = int(table.duplicated().sum())
    by_chance = pairs("inputs") * pairs("y") / max(len(table) ** 2 / 2, 1)
    if count > _MANY_DUPLICATES * sample.n and pairs("inputs", "y") > _OVER_CHANCE * by_chance:
        yield Note(
            f"{count:,} of {sample.n:,} rows repeat another exactly. If they are the same units, "
            "the outcome model learns their noise, so the estimate may be biased and its interval "
            "is too narrow. Pass their identifier as cluster=, or drop the duplicates.",
            InferenceWarning,
        )


def slope_notes(fit: Fit, table: pd.DataFrame, doses: Array, position: int) -> Iterator[Note]:
    """Explain the gaps in a table of slopes in the treatment at `position`."""
    if (gaps := table["estimate"].isna().to_numpy().reshape(-1, len(doses)).any(axis=0)).any():
        yield Note(no_slope_at(pd.unique(as_points(fit, doses)[gaps, position])), SupportWarning)


def contrast_notes(fit: Fit, a1: Array, a0: Array, versus: Versus | None) -> Iterator[Note]:
    """Point out a contrast that is no effect, or is unlikely to be the one that was meant."""
    high = as_points(fit, a1)
    low = as_points(fit, a0)
    yield from beyond_changes(fit, a1, a0) if fit.absorbed else ()
    for j in range(len(fit.treatment.each), len(fit.variables)):
        name = fit.variables[j].name
        if np.nan_to_num(high[:, j] - low[:, j]).any():
            yield Note(
                f"The modifier {name} differs between a1 and a0, so this compares different units, "
                "and is no causal effect. To compare the effects at two of its values, use "
                "versus=.",
                InferenceWarning,
            )
        elif versus is not None and np.isnan(high[0, j]) and not np.isnan(versus.point[j]):
            yield Note(
                f"The doses leave out {name}, so this compares the effect averaged over everyone "
                f"with that at {versus.label}. To compare two values of {name}, give one in a1.",
                InferenceWarning,
            )
