"""What the summary says."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import cycle

import numpy as np
import pandas as pd

from e2bstats._util.notes import Note
from e2bstats._util.numbers import written
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import E2BError, SupportWarning, WeightWarning, counted
from e2bstats.estimands.curves import coefficient_table, has_coefficients
from e2bstats.estimands.default_contrasts import main_contrast
from e2bstats.estimands.doses import AT
from e2bstats.estimands.hypotheses import wald_test
from e2bstats.estimands.survival import has_competing
from e2bstats.fitting.fit import Fit
from e2bstats.outcome.prognostic import Quality
from e2bstats.reading.panels import SECOND_CLUSTER
from e2bstats.results.frames import total_ess
from e2bstats.results.headline import curve_label, headline
from e2bstats.results.notes.estimates import estimate_notes
from e2bstats.results.notes.events import event_counts
from e2bstats.results.notes.follow_up import reach_in_words
from e2bstats.results.notes.panels import absorbed_in_words, beyond_changes
from e2bstats.results.policy import Policies, Question
from e2bstats.results.report.cells import number_cells, pvalue_cell, to_its_error
from e2bstats.results.report.diagnostics import diagnostics
from e2bstats.results.report.document import Section, Summary, text_table, wrap
from e2bstats.results.sequential.report import period_sections
from e2bstats.results.wording import wording

_LOSS = (
    "the curve's squared error on simulated outcomes, bias included. It is no ratio of standard "
    "errors: E2B's can be larger than EB's"
)
_EFFECT_ROWS = 24  # for each subgroup; only for layout
_BASIS_COLUMN = re.compile(r"\)\[\d+\](:|$)")
_STARS = ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  "), (np.inf, "   "))


def _survey(fit: Fit) -> str:
    names = fit.design.argument_names
    sizes = np.asarray(fit.groups[0].sample.sampling.sizes)
    units = names.get("cluster", names.get("unit", "rows"))
    words = f"{sizes.sum():,} sampling units ({units}) in {np.count_nonzero(sizes):,} strata"
    weights = names.get("sampling_weights", names.get("weights"))
    sampling = reduce(Sampling.joined, (group.sample.sampling for group in fit.groups))
    used = f"{sampling.clusters:,} with rows here, " if 0 < sampling.clusters < sizes.sum() else ""
    df = " to ".join(f"{df:,}" for df in sorted({f(np.asarray(fit.group_df)) for f in (min, max)}))
    weighted = f"weights {weights}" if weights else "no weights"
    return f"{words} ({names['strata']}), {weighted}; {used}{df} df"


def facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield the lines at the summary's head."""
    design = fit.design
    family = fit.regression.family
    yield from wording(fit).roles()
    yield "Call", fit.call
    yield from wording(fit).sample_facts()
    if fit.absorbed:
        yield "Absorbed", absorbed_in_words(fit)
    curve = fit.kind.described(family, has_competing(fit))
    outcome = design.outcome
    if design.outcome_form:
        outcome = curve_label(fit)[0].lower() + curve_label(fit)[1:]
    if smoother := fit.regression.smoother:
        width = smoother.bandwidth * design.curve_columns[:, 1].std()
        curve += (
            f", local {'linear' if smoother.degree else 'constant'}, bandwidth {written(width, 3)}"
        )
    yield "Outcome", f"{outcome}, {curve}" + (", doubly robust" if fit.augmented else "")
    if design.outcome_form:
        yield "Events", event_counts(fit)
    if not design.ends and (reach := reach_in_words(fit)):
        yield "Follow-up", reach
    if "strata" in design.argument_names:
        yield "Design", _survey(fit)
    if fit.copies:
        yield "Pooled", f"{len(fit.copies)} imputations, by Rubin's rules"
    if fit.ensemble is not None:
        yield "Ensemble", f"{len(fit.ensemble.thetas):,} members; see curve() for mean and spread"


def _errors(fit: Fit) -> str:
    estimate = fit.estimate
    names = fit.design.argument_names
    words = f"Std. Errors: {estimate.vcov}: {estimate.description}"
    clustered = estimate.clusters and "strata" not in names
    words += f"; {estimate.clusters:,} clusters of {names['cluster']}" if clustered else ""
    if crossed := [codes for group in fit.groups for codes in group.sample.sampling.kinds[1:]]:
        words += f", and {len(np.unique(np.concatenate(crossed))):,} of {names[SECOND_CLUSTER]}"
    return words


def _workings(fit: Fit) -> Iterator[str]:
    """Describe the solver, the training and the outcome model."""
    groups = () if fit.copies else fit.groups
    for label, group in zip(fit.labels, groups):
        where = label and f"{label}: "
        dual = group.weighting.dual
        trained = group.weighting.trained
        if dual is not None:
            strictness = f"{dual.norm.upper()} penalty {dual.gamma:g}" if dual.gamma else "exact"
            strictness = f"tolerance {dual.tol:g}" if dual.tol else strictness
            yield f"Solver: {where}converged, {len(dual.duals):,} constraints, {strictness}"
        if trained is not None:
            run = trained.run
            loss = trained.run.losses.min() / trained.run.eb_loss
            steps = f"{run.steps[-1]:,} steps on {trained.rows:,} rows"
            yield f"Training: {where}{steps}; loss {loss:.0%} of EB's"
        if group.quality is not None:
            yield f"Model: {where}{_model(group.quality)}"
            if correlation := group.quality.correlation:
                yield f"Clusters: {where}the residuals' intraclass correlation is {correlation:.2f}"
        if group.bias_share is not None:
            share = f"{group.bias_share:.0%} of the curve's squared standard error"
            yield f"Bias: {where}estimated bias is {share}"
    if any(group.weighting.trained for group in groups):
        yield f"Loss: {_LOSS}"


def _model(quality: Quality) -> str:
    words = f"predicts the outcome out of fold with R² {quality.r2:.3f}"
    if quality.used:
        words += f", using {quality.learner} ({quality.ridge_r2:.3f} without)"
        worse = round(quality.r2, 3) < round(quality.ridge_r2, 3)
        return f"{words}, for a gain in typical rows that R² misses" if worse else words
    return f"{words}; no clear gain from {quality.learner}" if quality.learner else words


def _effects(fit: Fit) -> Section:
    table = headline(fit)
    design = fit.design
    most = _EFFECT_ROWS * len(fit.groups)
    lines = (
        [f"These are the first {most}; see curve() and contrast()."] if len(table) > most else []
    )
    rows = []
    for name, *values, pvalue in table[:most].itertuples():
        test = "" if np.isnan(pvalue) else pvalue_cell(pvalue)
        average, _, held = name.partition(AT)
        name = f"... at {held}" if held and average in table.index else name
        rows.append((name, *to_its_error(values), test))
    subject = f"{design.curve.name} on {design.outcome}"
    heading = f"Association of {design.curve.name} with {design.outcome}"
    header = ("", "Estimate", "Std.Error", "2.5%", "97.5%", "p")
    lines += wording(fit).under_effects(empty=not rows)
    if fit.absorbed:
        lines += (note.text for note in beyond_changes(fit, *main_contrast(fit)))
    if design.ends:
        lines.append(_errors(fit))
    else:
        lines += [*_tests(fit), _errors(fit), *(note.text for note in estimate_notes(fit))]
    heading = f"Effects of {subject}" if fit.method.adjusts else heading
    return Section(heading, header, tuple(rows), tuple(lines))


def _tests(fit: Fit) -> Iterator[str]:
    several = len(fit.estimate.theta) > 2
    scale = "log hazard" if fit.kind.cox else fit.regression.family.link_name.lower()
    scale = "" if fit.regression.family.linear else f" on the {scale} scale"
    tests = {("flat", ""): "Test of no effect at any dose"} if several else {}
    tests |= {
        ("proportional", ""): "Test of proportional hazards",
        ("additive", ""): f"Test of no interaction{scale}",
        ("parallel", "modifiers"): f"Test of no modification{scale}",
        ("parallel", "subgroups"): f"Test of equal effects in all subgroups{scale}",
    }
    if len(fit.treatment.separate) < 2:
        del tests["additive", ""]
    for hypothesis, words in tests.items():
        with suppress(E2BError):  # it does not apply, or there are too few clusters
            test = wald_test(fit, *hypothesis)
            result = f"Wald {test.statistic:.2f} on {test.df} df"
            if test.df_denom:
                result = f"F {test.statistic / test.df:.2f} on {test.df} and {test.df_denom:.0f} df"
            yield f"{words}: {result}, p " + f"= {pvalue_cell(test.pvalue)}".replace("= <", "< ")


def _coefficients(fit: Fit) -> Section:
    """One column of a spline means nothing alone, so it gets no test."""
    table = coefficient_table(fit)
    letter = "t" if fit.estimate.df else "z"
    numbers = not all(variable.discrete for variable in fit.variables)
    basis = numbers and any(map(_BASIS_COLUMN.search, table.index))
    header = ["", "Estimate", "Std.Error", "2.5%", "97.5%"]
    digits = {"estimate": 5, "se": 4, "lower": 3, "upper": 3}
    columns = [list(table.index), *(number_cells(table[name], d) for name, d in digits.items())]
    line = "A basis's coefficients mean little one by one. Read the effects above."
    if fit.copies:
        header += ["df", "FMI"]
        columns += [[f"{df:.0f}" for df in table["df"]], [f"{f:.2f}" for f in table["fmi"]]]
        line = (f"{line} " if basis else "") + "FMI is the fraction of missing information."
        if has_coefficients(fit) and not basis:  # the curve's own values get no test against zero
            header.append("p")
            columns.append([pvalue_cell(p) for p in table["pvalue"]])
    elif not basis:
        header += [letter, f"Pr(>|{letter}|)", ""]
        columns += [
            [f"{z:z.2f}" if abs(z) < 1e5 else f"{z:.0e}" for z in table["statistic"]],
            [pvalue_cell(p) for p in table["pvalue"]],
            [next(s for limit, s in _STARS if not p >= limit) for p in table["pvalue"]],
        ]
        line = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1"
    heading = "Coefficients" + fit.kind.units(fit.regression.family)
    return Section(heading, tuple(header), tuple(zip(*columns)), (line,))


def policy_section(fit: Fit, asked: Question, table: pd.DataFrame, notes: list[Note]) -> Section:
    """Lay out the table that `Results.policy` returns, at one time."""
    rows = []
    for label, row in zip(cycle(fit.labels), table.itertuples()):
        mean, *values = to_its_error([row.estimate, row.se, row.lower, row.upper, row.mean])[::-1]
        name = f"{label and f'{label}: '}{row.policy}"
        rows.append((name, *values[::-1], pvalue_cell(row.pvalue), mean, f"{row.changed:.0%}"))
    effect = "Change" if asked.scale == "difference" else asked.scale.capitalize()
    header = ("", effect, "Std.Error", "2.5%", "97.5%", "p", "New mean", "Moved")
    heading = f"Policies on {fit.design.curve.name}"
    heading += f", against {asked.against[0]}" if asked.against else ""
    heading += f", at time {table['time'][0]}" if "time" in table else ""
    return Section(heading, header, tuple(rows), tuple(f"Warning: {note.text}" for note in notes))


def local_slope_sections(policies: Policies, notes: list[Note]) -> list[Section]:
    """Give the local slope, if some `notes` say that the data can hardly support the curve."""
    fit = policies.fit
    kinds = (note.category for note in notes if note.category is not None)
    if not any(issubclass(kind, SupportWarning | WeightWarning) for kind in kinds):
        return []
    try:
        table, warnings = policies.slopes("difference", 0.05)
    except E2BError:  # there is none, as of levels or of a Cox fit
        return []
    rows = []
    for row in table.to_dict("records"):
        lead = f"{fit.design.label(row['group'])}: " if fit.design.groups else ""
        cells = to_its_error([row[column] for column in ("estimate", "se", "lower", "upper")])
        name = f"{lead}Per unit of {row.get('treatment', fit.treatment.name)}"
        rows.append((name, *cells, pvalue_cell(row["pvalue"])))
    line = "Each unit's slope at its own dose, averaged, which needs no wider overlap."
    header = "", "Estimate", "Std.Error", "2.5%", "97.5%", "p"
    return [
        Section(
            "Local slope", header, tuple(rows), (line, *(f"Warning: {n.text}" for n in warnings))
        )
    ]


def sections(fit: Fit, details: bool) -> list[Section]:
    """Return the summary's tables, the effects first."""
    found = [_effects(fit)]
    if fit.regression.smoother is None or fit.copies:
        found.append(_coefficients(fit))
    found += (period_sections if fit.design.ends else diagnostics)(fit.within, details)
    if details and (lines := tuple(_workings(fit))):
        found.append(Section("Details", lines=lines))
    return found


def summarize(
    fit: Fit,
    notes: list[Note],
    details: bool = False,
    asked: Sequence[Section] = (),
    policies: Policies | None = None,
) -> Summary:
    """Return the report in a paper's order. Sections that were `asked` for lead the effects.

    The fit's `policies` may hold models that a local slope can share.
    """
    local = local_slope_sections(policies or Policies(fit), notes)

    def listed(heading: str, warnings: bool) -> list[Section]:
        lines = tuple(note.text for note in notes if (note.category is not None) == warnings)
        return [Section(heading, lines=lines)] if lines else []

    body = (
        *listed("Warnings", True),
        *asked,
        *local,
        *sections(fit, details),
        *listed("Notes", False),
    )
    return Summary(fit.method.title, tuple(facts(fit)), body)


def short_form(fit: Fit, notes: list[Note]) -> str:
    """Return the few lines that a bare result prints."""
    table = coefficient_table(fit)
    rows = zip(table.index, number_cells(table["estimate"], 5), number_cells(table["se"], 4))
    size = total_ess(fit)
    warned = sum(note.category is not None for note in notes)
    ending = f"See summary() for {counted(warned, 'warning')}." if warned else ""
    lines = [
        *wrap(fit.method.title),
        *wrap(" ".join(fit.design.formula.split()), rest="  "),
        *(
            line
            for role, words in wording(fit).roles()
            for line in wrap(f"{role}: {words}", rest="  ")
        ),
        *text_table(Section("", ("", "Estimate", "Std.Error"), tuple(rows))),
        *wrap(f"{fit.nobs:,} {wording(fit).rows_are}, effective sample size {size:,.0f}. {ending}"),
    ]
    return "\n".join(lines)
