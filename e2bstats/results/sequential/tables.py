"""The weights of each unit and period, what they balance, and the statsmodels fit to them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, listing
from e2bstats.estimands.histories import running
from e2bstats.fitting.fit import Fit, Group
from e2bstats.regression.pooled import CERTAIN
from e2bstats.sequential.checks import correlations, effective_sizes
from e2bstats.sequential.columns import PastColumns


def _stacked(fit: Fit, tables: list[pd.DataFrame]) -> pd.DataFrame:
    return (
        pd.concat(tables, keys=fit.design.groups, names=["group"])
        if fit.design.groups
        else tables[0]
    )


def _balance(fit: Fit, group: Group) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a subgroup's rows for each period and confounder, and those for each period."""
    sets = RiskSets.of(group.sample)
    past = PastColumns.of(sets, False)
    weights = group.weighting.weights[sets.order].T
    names = [*sets.names, *([f"lag({fit.design.outcome})"] if past.outcome_scale else [])]
    found = np.zeros((len(sets.periods), len(names), 3))
    for t in sets.periods:
        m = sets.at_risk[t]
        current = past.current(t)
        found[t, :, 0] = correlations(past, t, current, sets.s[:m])
        found[t, :, 1] = correlations(past, t, current, weights[t, :m])
        centred = current - current.mean(axis=1, keepdims=True)
        found[t, :, 2] = np.abs(correlations(past, t, centred**2, weights[t, :m]))
    periods = pd.Index(fit.design.periods[: len(found)], name="period")
    index = pd.MultiIndex.from_product([periods, names], names=["period", "confounder"])
    columns = ["corr_before", "corr_after", "square_corr_after"]
    worst = np.fmax.reduce(np.abs(found), axis=1, initial=np.nan)
    ended = 0 if sets.ended is None else sets.ended.sum(axis=1)
    overall = {"at_risk": sets.at_risk[:-1]}
    if sets.ended is not None:
        overall["events"] = sets.y.sum(axis=1).astype(int)
    lost = -np.diff(sets.at_risk) - ended
    lost[-1] = sets.at_risk[-2] - np.count_nonzero(sets.known[-1])
    overall |= {"lost": lost, "ess": effective_sizes(weights), "max_weight": weights.max(axis=1)}
    overall = {name: values[: len(found)] for name, values in overall.items()}
    overall |= {"corr_before": worst[:, 0], "corr_after": worst[:, 1]}
    return pd.DataFrame(found.reshape(-1, 3), index, columns), pd.DataFrame(overall, periods)


def balance_by_period(fit: Fit, overall: bool) -> pd.DataFrame:
    """Return a row for each period, or for each period and confounder. Copies give their worst."""
    by_copy = [
        _stacked(copy, [_balance(copy, g)[overall] for g in copy.groups]) for copy in fit.each
    ]
    if not fit.copies:
        return by_copy[0]
    cells = pd.concat(by_copy).groupby(level=by_copy[0].index.names, sort=False)
    highest = cells.max()
    lowest = cells.min()
    table = highest.where(highest.abs() >= lowest.abs(), lowest)
    return table.assign(ess=lowest["ess"]) if overall else table


def worst_correlation(fit: Fit) -> float:
    """Return the largest that is left in any period."""
    return float(balance_by_period(fit, True)["corr_after"].max())


def _used(group: Group) -> Array:
    """Mark the units and periods (N, T) whose outcomes the curve was fitted to."""
    weighted = group.weighting.weights > 0
    sample = group.sample
    if sample.followup is None:
        return np.asarray(weighted & ~np.isnan(sample.y))
    exit_ = np.where(sample.ended, np.ceil(sample.followup[:, 0]), sample.followup[:, 0])
    return np.asarray(weighted & (np.arange(weighted.shape[1]) + 1 <= exit_[:, None]))


def _outcomes(sample: Sample) -> Array:
    """Return y (N, T)."""
    if sample.followup is None:
        return sample.y
    periods = np.arange(sample.dose.shape[1]) + 1
    return np.asarray(sample.y[:, None] * (periods == sample.units.measured.seen[:, None]))


def row_weights(fit: Fit) -> pd.Series:
    """Return the weight of the first period that each of the caller's rows supplies.

    A final outcome's weight stands on all its unit's rows.
    """
    values = np.full(len(fit.design.index), np.nan)
    for group in fit.groups:
        used = _used(group)
        weights = np.where(used, group.weighting.weights, np.nan)
        if group.sample.followup is None and not used[:, :-1].any():
            weights[:] = weights[:, -1:]
        rows = np.asarray(group.sample.units.measured.rows)[:, -used.shape[1] :]
        for t in reversed(range(used.shape[1])):
            values[rows[rows[:, t] >= 0, t]] = weights[rows[:, t] >= 0, t]
    return pd.Series(values, fit.design.index, name="weight", copy=False)


def unit_periods(fit: Fit) -> pd.DataFrame:
    """Return the dose, outcome and weight of each unit and period that the curve was fitted to."""
    tables = []
    for group in fit.groups:
        sample = group.sample
        treatment, units = sample.units.measured.recorded[:2]
        used = _used(group)
        unit, period = np.nonzero(used)
        keys = [
            pd.Index(units.levels)[units.values[unit, 0].astype(int)],
            pd.Index(fit.design.periods)[period],
        ]
        columns = {
            "dose": treatment.coding.values_of(sample.dose[used]),
            "outcome": _outcomes(sample)[used],
            "weight": group.weighting.weights[used],
        }
        names = [units.name, fit.design.argument_names["time"]]
        tables.append(pd.DataFrame(columns, pd.MultiIndex.from_arrays(keys, names=names)))
    return _stacked(fit, tables)


def pooled_model(fit: Fit) -> Any:
    """Return the statsmodels fit to the `unit_periods`, with our covariance.

    The last period is the reference. Periods whose outcomes are all the same have no finite
    intercept, and are left out. So is the model of any competing event.
    """
    from e2bstats.regression.statsmodels_fit import attach_covariance, weighted_fit  # slow

    curve = running(fit)
    time = fit.design.argument_names["time"]
    table = unit_periods(fit)
    blocks = []
    maps = []
    kept = []
    names = []
    for label, group, theta in zip(
        fit.labels, fit.groups, np.split(fit.estimate.theta, len(fit.groups))
    ):
        used = _used(group)
        intercepts = curve.split(theta)[1][0]
        finite = used.any(axis=0) & ((np.abs(intercepts) != CERTAIN) | fit.regression.family.linear)
        *others, last = np.flatnonzero(finite)
        period = np.nonzero(used)[1]
        kept.append(finite[period])
        check_cells(
            "statsmodels' design", len(period), len(others) + len(curve.names), "Read params."
        )
        orthonormal = group.sample.units.curve.reshape(len(used), 1 + curve.periods, -1)[:, 1:][
            used
        ]
        columns = np.linalg.solve(curve.rotation[1:, 1:].T, orthonormal.T).T + curve.shift[1:]
        blocks.append(
            np.column_stack([np.ones(len(period)), columns, period[:, None] == others])[kept[-1]]
        )
        by_period = np.eye(len(theta))[len(curve.names) - 1 :][: curve.periods]
        rows = curve.to_params.copy()
        rows[0] += by_period[last] - by_period[-1]
        maps.append(np.vstack([rows, by_period[others] - by_period[last]]))
        terms = [*curve.names, *(f"{time}[{fit.design.periods[t]}]" for t in others)]
        names += [f"{label}:{term}" if label else term for term in terms]
    table = table[np.concatenate(kept)]
    matrix = block_diag(*maps)
    estimate = fit.estimate
    model = weighted_fit(
        fit.regression.family,
        table["outcome"].rename(fit.design.outcome),
        pd.DataFrame(block_diag(*blocks), table.index, names),
        table["weight"].to_numpy(),
        None,
        matrix @ estimate.theta,
        DesignColumns(names),
    )
    df = None if fit.group_df is None else fit.group_df.repeat([len(rows) for rows in maps])
    covariance = matrix @ estimate.covariance @ matrix.T
    flat = np.nan, np.nan
    return attach_covariance(
        model, covariance, estimate.vcov, estimate.description, df, flat, fit.surveyed
    )


class DesignColumns:
    """Picks the model's columns from a table. Users' pickles name it, so keep it where it is."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def __call__(self, exog: Any) -> Any:
        if not isinstance(exog, pd.DataFrame | dict):
            return exog
        if not set(self.names) <= set(exog):
            raise DataError(
                "A period's outcome follows all doses until then, so this model predicts only from "
                f"its own columns ({listing(self.names)}). For doses, use curve() or survival()."
            )
        return pd.DataFrame(exog)[self.names].astype(float)
