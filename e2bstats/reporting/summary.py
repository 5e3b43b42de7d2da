"""What the summary says."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from e2bstats.errors import E2BError, listing, tally
from e2bstats.inference.curves import coefficient_table, wald_test
from e2bstats.inference.fit import Fit, Group
from e2bstats.inference.weight_variance import theorem2
from e2bstats.outcome.scores import Quality
from e2bstats.reporting.balance import distance_correlation, imbalance, mean_shift, measure
from e2bstats.reporting.document import Section, Summary, text_table, wrap
from e2bstats.reporting.frames import total_ess
from e2bstats.reporting.notes import fit_notes, top_share
from e2bstats.weighting.weights import effective_size

_BALANCE_ROWS = 20
_STARS = ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  "), (np.inf, "   "))


def _numbers(values: Any, digits: int) -> list[str]:
    """Format a column with common decimals, or each on its own if their sizes differ too much."""
    sizes = [abs(v) for v in values if v and np.isfinite(v)] or [1.0]
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(min(sizes))), 0, 99))
    if len(f"{max(sizes):.{decimals}f}") > 10:
        return [f"{v:.{digits}g}" for v in values]
    return [f"{v:.{decimals}f}" for v in values]


def _pvalue(p: float) -> str:
    return "<2e-16" if p < 2e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def _fixed(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}"  # adding zero removes the sign of -0.000


def _facts(fit: Fit) -> Iterator[tuple[str, str]]:
    design, estimate, family = fit.design, fit.estimate, fit.regression.family
    treatment = fit.groups[0].sample.treatment
    yield "Call", fit.call
    causes = tally(design.dropped_rows)
    dropped = f"{len(design.index) - fit.nobs:,} dropped" + (f" ({causes})" if causes else "")
    yield "Rows", f"{fit.nobs:,} used, {dropped}"
    kind = f"levels {listing(treatment.levels)}" if treatment.levels else "continuous"
    if treatment.focal is not None:
        kind += f"; {design.estimand}, among those with {treatment.levels[treatment.focal]}"
    elif treatment.levels:
        kind += "; ATE"
    yield "Treatment", f"{treatment.name}, {kind}"
    curve = f"{family.name.lower()} family, {family.link_name.lower()} link"
    if smoother := fit.regression.smoother:
        width = smoother.bandwidth * design.curve_columns[:, 1].std()
        curve += f", local {'linear' if smoother.degree else 'constant'}, bandwidth {width:.3g}"
    yield "Outcome", f"{design.outcome}, {curve}" + (", doubly robust" if fit.augmented else "")
    for label, group in zip(fit.labels, fit.groups):
        where, dual, trained = label and f"{label}: ", group.weighting.dual, group.weighting.trained
        if dual is not None:
            strictness = f"{dual.norm.upper()} penalty {dual.gamma:g}" if dual.gamma else "exact"
            strictness = f"tolerance {dual.tol:g}" if dual.tol else strictness
            yield "Solver", f"{where}converged, {len(dual.duals):,} constraints, {strictness}"
        if trained is not None:
            run, loss = trained.run, trained.run.losses.min() / trained.run.eb_loss
            steps = f"{run.steps[-1]:,} steps on {trained.rows:,} rows"
            yield "Training", f"{where}{steps}; loss {loss:.0%} of EB's"
        if group.quality is not None:
            yield "Model", where + _model(group.quality)
    errors = f"{estimate.vcov}: {estimate.description}"
    if estimate.clusters:
        errors += f"; {estimate.clusters:,} clusters of {design.argument_names['cluster']}"
    yield "Errors", errors
    for label, group in zip(fit.labels, fit.groups):
        if group.bias_share is not None:
            share = f"{group.bias_share:.0%} of the curve's squared standard error"
            yield "Bias", f"{label and f'{label}: '}estimated bias is {share}"
    if fit.ensemble is not None:
        yield "Ensemble", f"{len(fit.ensemble.thetas):,} members; see curve() for mean and spread"


def _model(quality: Quality) -> str:
    words = f"predicts the outcome out of fold with R² {quality.r2:.3f}"
    if quality.used:
        return f"{words}, using {quality.learner} ({quality.ridge_r2:.3f} without)"
    return f"{words}; no clear gain from {quality.learner}"


def _coefficients(fit: Fit) -> Section:
    table, letter = coefficient_table(fit), "t" if fit.estimate.df else "z"
    stars = [next(s for limit, s in _STARS if not p >= limit) for p in table["pvalue"]]
    rows = zip(
        table.index,
        _numbers(table["estimate"], 5),
        _numbers(table["se"], 4),
        _numbers(table["lower"], 3),
        _numbers(table["upper"], 3),
        (f"{z:.2f}" if abs(z) < 1e5 else f"{z:.0e}" for z in table["statistic"]),
        map(_pvalue, table["pvalue"]),
        stars,
    )
    header = ("", "Estimate", "Std.Error", "2.5%", "97.5%", letter, f"Pr(>|{letter}|)", "")
    lines = ["Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1"]
    tests = {"flat": "No effect at any dose"} if len(table) > 2 else {}
    if fit.design.groups:
        tests["parallel"] = "Same effect in all subgroups"
    for hypothesis, words in tests.items():
        with suppress(E2BError):  # too few clusters for a joint test
            test = wald_test(fit, hypothesis)
            result = f"Wald {test.statistic:.2f} on {test.df} df"
            if test.df_denom:
                result = f"F {test.statistic / test.df:.2f} on {test.df} and {test.df_denom} df"
            lines.append(f"{words}: {result}, p-value {_pvalue(test.pvalue)}")
    heading = "Coefficients" if fit.regression.smoother is None else "Curve at selected doses"
    scale = "" if fit.regression.family.linear else f" ({fit.regression.family.link_name} scale)"
    return Section(heading + scale.lower(), header, tuple(rows), tuple(lines))


def _weights(label: str, group: Group) -> Section:
    sample, w, dual = group.sample, group.weighting.weights, group.weighting.dual
    columns = {"Weight": w}
    if dual is not None:
        columns["Std.Error (Theorem 2)"] = w * np.sqrt(theorem2(group.weighting, dual))
    rows = tuple(
        (name, *(f"{q:.4g}" for q in np.quantile(values, [0, 0.25, 0.5, 0.75, 1])))
        for name, values in columns.items()
    )
    size, hundredth = effective_size(w), top_share(w, max(1, round(sample.n / 100)))
    lines = [f"Effective sample size: {size:,.1f} of {sample.n:,} ({size / sample.n:.0%})"]
    for k, level in enumerate(sample.treatment.levels):
        own = w[sample.a == k]
        where = f"{sample.treatment.name}[{level}]"
        lines.append(f"In {where}: {effective_size(own):,.1f} of {len(own):,}")
    lines.append(
        f"Share of all weight: largest {top_share(w, 1):.1%}, largest five "
        f"{top_share(w, 5):.1%}, largest 1% {hundredth:.1%}"
    )
    header = ("", "Min", "1Q", "Median", "3Q", "Max")
    return Section(f"Weights{label and ' in '}{label} (mean 1)", header, rows, tuple(lines))


def _balance(label: str, group: Group) -> Section:
    sample, w = group.sample, group.weighting.weights
    before, after = imbalance(sample, sample.s), imbalance(sample, w)
    shift = sample.per_level(lambda x: mean_shift(sample, w, x))
    names = sample.scaling.level_names()
    shown = np.lexsort((-np.abs(before), -np.abs(after).round(3)))[:_BALANCE_ROWS]
    rows = tuple(
        (names[j], *(_fixed(values[j]) for values in (before, after, shift))) for j in sorted(shown)
    )
    distance = distance_correlation(group)
    lines = [f"Distance correlation: {distance[0]:.3f} before, {distance[1]:.3f} after"]
    if len(names) > len(shown):
        lines.insert(0, f"These are the worst {len(shown)} of {len(names):,}; balance() has all.")
    link = "by" if sample.treatment.levels else "with"
    heading = (
        f"Balance{label and ' in '}{label} ({measure(sample)} {link} {sample.treatment.label})"
    )
    return Section(heading, ("", "Before", "After", "Mean shift"), rows, tuple(lines))


def summarize(fit: Fit) -> Summary:
    """Return the full report."""
    sections = [_coefficients(fit)]
    for label, group in zip(fit.labels, fit.groups):
        sections += [_weights(label, group), _balance(label, group)]
    if notes := fit_notes(fit):
        sections.append(Section("Notes", lines=tuple(note.text for note in notes)))
    return Summary(fit.title, tuple(_facts(fit)), tuple(sections))


def short_form(fit: Fit) -> str:
    """Return the few lines that a bare result prints."""
    table = coefficient_table(fit)
    rows = zip(table.index, _numbers(table["estimate"], 5), _numbers(table["se"], 4))
    size = total_ess(fit)
    warned = sum(note.category is not None for note in fit_notes(fit))
    ending = f"See summary() for {warned} warning{'s' * (warned > 1)}." if warned else ""
    lines = [
        *wrap(fit.title),
        *wrap(" ".join(fit.design.formula.split()), rest="  "),
        *text_table(Section("", ("", "Estimate", "Std.Error"), tuple(rows))),
        *wrap(f"{fit.nobs:,} rows, effective sample size {size:,.0f}. {ending}"),
    ]
    return "\n".join(lines)
