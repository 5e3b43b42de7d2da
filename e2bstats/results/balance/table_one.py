"""A paper's Table 1: the confounders by level or by quartile of the dose, raw and weighted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.numbers import written
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.variables import Variable, variables
from e2bstats.weighting.weights import effective_size


def dose_groups(sample: Sample) -> dict[str, Array]:
    """Mark the rows of each level, or of each quartile of the dose. Ties may merge quartiles."""
    if sample.treatment.members:
        return {
            f"{member.treatment.name} {label}": rows
            for member in sample.members
            for label, rows in dose_groups(member).items()
        }
    if levels := sample.treatment.levels:
        return {str(level): sample.a == k for k, level in enumerate(levels) if k in sample.a}
    dose = sample.dose
    cuts = np.unique(np.quantile(dose, [0.25, 0.5, 0.75], method="lower"))
    cuts = cuts[cuts < dose.max()]
    position = np.searchsorted(cuts if len(cuts) else np.unique(dose)[-2:-1], dose)
    members = [position == k for k in range(position.max() + 1)]
    ends = [(dose[rows].min(), dose[rows].max()) for rows in members]
    digits = next(d for d in range(3, 18) if len({f"{e[0]:.{d}g}" for e in ends}) == len(ends))
    labels = (" to ".join(dict.fromkeys(written(end, digits) for end in pair)) for pair in ends)
    return dict(zip(labels, members))


def _statistics(variable: Variable, weights: Array) -> dict[str, float]:
    known = ~np.isnan(variable.values)
    x = variable.values[known]
    w = weights[known]
    share = w / w.sum()
    mean = share @ x if w.any() else np.nan
    if variable.indicator:
        return {"count": float(w @ x), "percent": 100 * mean}
    return {"mean": mean, "sd": np.sqrt(share @ (x - mean) ** 2 / (1 - share @ share))}


def describe(sample: Sample, weights: Array, found: list[Variable]) -> pd.DataFrame:
    """Return the table. Weights have mean 1, so counts add up across its columns."""
    groups = dose_groups(sample)
    groups = {"(all)" if "all" in groups else "all": np.ones(sample.n, bool)} | groups
    sampled = {"survey-weighted": sample.s} if np.ptp(sample.s) else {}
    stages = {"raw": np.ones(sample.n), **sampled, "weighted": weights}
    columns = {(stage, k): w * rows for stage, w in stages.items() for k, rows in groups.items()}
    table = {
        ("rows", "count"): [float(rows.sum()) for rows in groups.values()] * len(stages),
        ("rows", "effective"): [effective_size(w) for w in columns.values()],
    }
    if not sample.is_own_target:
        population = {v.name: v.values for v in variables(sample.population)}
        target = sample.target_weights
        count = np.count_nonzero(target)
        table["rows", "count"].append(float(count))
        table["rows", "effective"].append(effective_size(target))
    for variable in found:
        cells = [_statistics(variable, w) for w in columns.values()]
        if not sample.is_own_target:
            values = variable.values
            if sample.n_target_only:  # who lack any further columns
                values = population.get(variable.name, np.full(len(target), np.nan))
            cells.append(_statistics(replace(variable, values=values), target * count / sample.n))
        table |= {(variable.name, key): [cell[key] for cell in cells] for key in cells[0]}
    return pd.DataFrame(
        list(table.values()),
        pd.MultiIndex.from_tuples(table, names=["confounder", "statistic"]),
        pd.MultiIndex.from_tuples(
            [*columns, *([] if sample.is_own_target else [("target", "all")])],
            names=["sample", sample.treatment.name],
        ),
    )
