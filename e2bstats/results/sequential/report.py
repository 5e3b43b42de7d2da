"""The summary's table of periods."""

import numpy as np

from e2bstats.fitting.fit import Fit
from e2bstats.results.report.document import Section, fixed
from e2bstats.results.sequential.tables import balance_by_period

_MOST_ROWS = 12  # for each subgroup; only for layout
_HEADINGS = {
    "at_risk": "At risk",
    "events": "Events",
    "lost": "Lost",
    "ess": "ESS",
    "max_weight": "Max weight",
    "corr_before": "Before",
    "corr_after": "After",
}


def period_sections(fit: Fit, details: bool) -> list[Section]:
    """Return the counts, weights and balance of some periods, or with `details` of all."""
    table = balance_by_period(fit, overall=True)
    lines = [
        "Before and After are the largest correlation of a confounder with the period's dose, "
        "given the last dose. ESS is the effective sample size."
    ]
    periods = fit.design.periods
    if len(periods) > _MOST_ROWS and not details:
        spread = [
            periods[t] for t in np.linspace(0, len(periods) - 1, _MOST_ROWS).round().astype(int)
        ]
        table = table[table.index.get_level_values("period").isin(spread)]
        lines.append("These are some of the periods; balance(table='overall') has all.")
    decimals = {"max_weight": 1, "corr_before": 3, "corr_after": 3}
    rows = []
    for key, row in table.iterrows():
        name = f"{fit.design.label(key[0])}: {key[1]}" if fit.design.groups else str(key)
        cells = (
            "" if np.isnan(v) else fixed(v, decimals[k]) if k in decimals else f"{v:,.0f}"
            for k, v in row.items()
        )
        rows.append((name, *cells))
    header = fit.design.argument_names["time"], *(_HEADINGS[column] for column in table)
    return [Section("Weights and balance by period", header, tuple(rows), tuple(lines))]
