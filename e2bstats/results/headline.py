"""The few effects that open a summary, and that `compare` sets side by side."""

from contextlib import suppress

import numpy as np
import pandas as pd

from e2bstats._util.numbers import value_text
from e2bstats.errors import E2BError
from e2bstats.estimands.average_slopes import average_slope_in
from e2bstats.estimands.curves import curve_table
from e2bstats.estimands.default_contrasts import followed, further_contrasts, main_contrast
from e2bstats.estimands.doses import (
    AT,
    can_follow,
    dose_label,
    pair_label,
    reported_doses,
    variable_names,
)
from e2bstats.estimands.effects import (
    contrast_table,
    is_risk,
    is_risk_or_rate,
)
from e2bstats.estimands.histories import Histories, paired_histories, usual_doses, usual_pair
from e2bstats.estimands.sustained import sustained_contrasts, sustained_table
from e2bstats.estimands.times import periods_asked
from e2bstats.fitting.fit import Fit

_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue"]


def curve_word(fit: Fit) -> str:
    """Say what the curve is."""
    word = fit.kind.word
    return "Risk" if word == "Mean" and is_risk(fit) else word


def curve_label(fit: Fit) -> str:
    """Say what the curve is, and of what."""
    outcome = fit.design.outcome
    kind = fit.kind
    return kind.label(outcome) if kind.word == curve_word(fit) else f"Risk of {outcome}"


def headline(fit: Fit, like: Fit | None = None) -> pd.DataFrame:
    """Return a named row for each effect, at the doses of the fit `like` if one is given."""
    if fit.design.ends:
        return _sustained(fit, like if like and like.design.ends else fit)
    like = like or fit
    a1, a0 = followed(like, *main_contrast(like))
    doses = reported_doses(like)
    doses = doses[can_follow(like, doses)]
    reference = fit.kind.against
    if reference is not None and like.kind.against is not None:
        reference = like.kind.against
    if reference is not None and not (like.treatment.discrete or like.treatment.members):
        others = np.delete(doses, np.abs(doses - reference).argmin())
        others = others[(others != a1) | (reference != a0)]
        a1 = np.r_[others, a1]
        a0 = np.r_[reference.repeat(len(others)), a0]
    alike = variable_names(fit) == variable_names(like)
    contrasts = [(a1, a0)] if len(a1) else []
    contrasts += further_contrasts(like if alike else fit)
    named_tables = []
    with suppress(E2BError):  # another fit's doses may lie where this curve is not defined
        if reference is None and doses.ndim == 1 and len(doses):
            names = [f"{curve_word(fit)} at {dose_label(like, dose)}" for dose in doses]
            named_tables.append((names, curve_table(fit, doses, False, False, 0.05)))
    scales = {"difference": "Difference"} | ({"ratio": "Ratio"} if is_risk_or_rate(fit) else {})
    for scale, word in (scales if reference is None else {"ratio": "Hazard ratio"}).items():
        for high, low in contrasts:
            with suppress(E2BError):  # a linear curve can put a risk below zero
                labels = like if alike or high is a1 else fit
                names = [f"{word}, {pair_label(labels, u, v)}" for u, v in zip(high, low)]
                n_shifted = np.sum(high[0] != low[0], where=~np.isnan(high[0]))
                if high is not a1 and n_shifted > 1 and not fit.treatment.takes_plain_dose:
                    names = [f"{word}, all of those at once"]
                named_tables.append((names, contrast_table(fit, high, low, 0.05, scale)))
    for j in fit.treatment.separate:
        treatment = fit.treatment.each[j]
        with suppress(E2BError):  # levels and jumps have no slope
            name = "Average slope" + ("" if reference is None else " of log hazard")
            name += f" in {treatment.name}" if fit.treatment.members else ""
            named_tables.append(([name], average_slope_in(fit, j, 0.05)))
    rows = {
        f"{label}: {name}" if label else name: table.reindex(columns=_COLUMNS).iloc[at]
        for k, label in enumerate(fit.labels)
        for names, table in named_tables
        for at, name in enumerate(names, k * len(names))
    }
    # A contrast at some value of another variable follows the same one on average.
    position = {name: k for k, name in enumerate(rows)}
    order = sorted(rows, key=lambda name: position.get(name.partition(AT)[0], position[name]))
    return pd.DataFrame([rows[name] for name in order], order, _COLUMNS)


def _sustained(fit: Fit, like: Fit) -> pd.DataFrame:
    """Return the last period's outcome under a few sustained doses, and their contrasts."""
    last = periods_asked(fit, None)
    name = fit.design.curve.name
    named_tables = []
    with suppress(E2BError):  # another fit's doses may lie where this curve is not defined
        table = sustained_table(fit, Histories.of(fit, usual_doses(like)), last, 0.05)
        named_tables.append(
            ([f"{curve_word(fit)} at {name} = {value_text(d)}" for d in table["dose"]], table)
        )
    scales = {"difference": "Difference"} | ({"ratio": "Ratio"} if is_risk_or_rate(fit) else {})
    for scale, word in scales.items():
        with suppress(E2BError):  # a linear curve can put a risk below zero
            pair = paired_histories(*(Histories.of(fit, doses) for doses in usual_pair(like)))
            table = sustained_contrasts(fit, pair, last, 0.05, scale)
            pairs = zip(table["a1"], table["a0"])
            named_tables.append(
                ([f"{word}, {name} = {value_text(u)} vs {value_text(v)}" for u, v in pairs], table)
            )
    rows = {
        f"{label}: {names[at]}" if label else names[at]: table.reindex(columns=_COLUMNS).iloc[at]
        for k, label in enumerate(fit.labels)
        for names, table in named_tables
        for at in np.split(np.arange(len(table)), len(fit.labels))[k]
    }
    return pd.DataFrame(list(rows.values()), list(rows), _COLUMNS)
