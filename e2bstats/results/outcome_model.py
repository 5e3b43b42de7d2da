"""`Results.outcome_model`: the fit as a statsmodels user expects it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, solve_gram
from e2bstats.design.curve.coding import LevelMap
from e2bstats.design.sample.sample import Sample
from e2bstats.errors import DataError, E2BError, listing
from e2bstats.estimands.curves import coefficient_map, coefficient_table
from e2bstats.estimands.doses import check_estimable, variable_names
from e2bstats.estimands.hypotheses import wald_test
from e2bstats.fitting.fit import Fit, Group
from e2bstats.reading.taking.table import Table
from e2bstats.results.frames import covariance_frame, in_caller_order


def outcome_model(fit: Fit, design: Callable[[Any], Any]) -> Any:
    """Return the statsmodels fit. It calls `design` on what it is asked to predict from."""
    from e2bstats.regression.statsmodels_fit import attach_covariance, weighted_fit  # slow

    if fit.regression.smoother is not None:
        raise E2BError("A local smoother is many fits, not one statsmodels model. Use curve().")
    params = coefficient_table(fit)["estimate"]
    estimate = fit.estimate
    terms = fit.kind.terms
    blocks = [_columns(fit, position)[:, terms] for position in range(len(fit.groups))]
    columns = in_caller_order(fit, blocks, list(params.index))
    y, w, offset = fit.per_row(lambda group: _as_glm(fit, group)).T
    used = ~np.isnan(w)
    response = pd.Series(y[used], index=columns.index, name=fit.design.outcome)
    family = fit.regression.family
    exposure = offset[used] if offset[used].any() else None
    model = weighted_fit(family, response, columns, w[used], exposure, np.array(params), design)
    flat = np.nan, np.nan
    with suppress(E2BError):  # too few clusters for a joint test
        test = wald_test(fit, "flat")
        flat = test.statistic / test.df, test.pvalue
    covariance = covariance_frame(fit).to_numpy()
    words = estimate.description
    df = None if fit.group_df is None else fit.group_df.repeat(len(params) // len(fit.groups))
    return attach_covariance(model, covariance, estimate.vcov, words, df, flat, fit.surveyed)


def _within_curve(sample: Sample) -> Array:
    """Return the curve's orthonormal columns (n, q), with the treatments' part taken within."""
    effects = sample.curve @ sample.split.to_curve - sample.within.curve
    return np.asarray(sample.curve - effects @ sample.split.from_curve)


def _columns(fit: Fit, position: int) -> Array:
    """Return the formula's own columns. In a panel they lack the fixed effects."""
    columns = fit.curve_columns(position)
    sample = fit.groups[position].sample
    if not sample.absorbs:
        return columns
    change = _within_curve(sample) - sample.curve
    return np.asarray(columns + change @ np.linalg.inv(fit.design.curve.rotation))


def _as_glm(fit: Fit, group: Group) -> Array:
    """Return the outcome, weights and offset (n, 3) of the GLM that has our coefficients."""
    regression = fit.regression
    weights = group.weighting.weights
    if (sample := group.sample).absorbs:
        columns = _within_curve(sample)
        weighted = columns.T * weights
        y = sample.within.y
        theta = regression.fit(sample, weights).theta
        response = y + columns @ (theta - solve_gram(weighted @ columns, weighted @ y))
        return np.column_stack([response, weights, np.zeros(len(weights))])
    if not fit.design.outcome_form:
        return np.column_stack([group.response, weights, np.zeros(len(weights))])
    curve = regression.fit(group.sample, weights, group.response)
    columns = regression.kind.as_glm(group.response, curve, regression.family)
    columns[:, 1] *= weights
    if regression.kind.cox:  # the offset, the log baseline hazard, absorbs the intercept
        columns[:, 2] += fit.design.curve.to_params[0] @ curve.theta
    return columns


def design_rows(fit: Fit, exog: Any) -> Any:
    """Return rows of the curve's columns, from those columns or the treatment's, by name."""
    name = fit.variables[0].name
    names = coefficient_map(fit)[1]
    if isinstance(exog, pd.Series):
        if exog.name != name and pd.api.types.is_integer_dtype(exog.index):
            return exog
        exog = exog.to_frame() if exog.name == name else exog.to_frame().T.infer_objects()
    elif isinstance(exog, Mapping) and all(np.ndim(value) == 0 for value in exog.values()):
        exog = {key: [value] for key, value in exog.items()}
    elif not (isinstance(exog, Mapping) or hasattr(exog, "columns")):
        one_row = np.ndim(exog) == 1 and names[0] == "Intercept" and np.size(exog)
        if one_row and (len(exog) != len(names) or exog[0] not in (0, 1)):
            raise DataError(
                f"A list is one row of the design. For doses, give {{{name!r}: doses}}."
            )
        return exog
    table = Table(_with_periods_named(fit, exog))
    if set(names) <= set(table.names):
        return pd.DataFrame({column: table.raw(column) for column in names}).astype(float)
    if set(needed := variable_names(fit)) <= set(table.names):
        return pd.DataFrame(_from_treatment(fit, table), table.index, names)
    if len(table.names) == len(names) and isinstance(exog, pd.DataFrame):
        unnamed = not any(isinstance(column, str) for column in exog.columns)
        if (unnamed and not fit.treatment.periods) or (
            names[0] == "Intercept" and (exog.iloc[:, 0] == 1).all()
        ):
            return exog  # a design matrix that happens to be in a frame
    which = "the curve's columns" if needed[1:] else "the treatment's column"
    raise DataError(f"To predict, give a table with {which}, {listing(map(repr, needed), 10)}.")


def _with_periods_named(fit: Fit, exog: Any) -> Any:
    """Give a table of histories the curve's names for its periods, if it has them all."""
    if not isinstance(exog, Mapping | pd.DataFrame):
        return exog
    names = {}
    for name in exog:
        with suppress(E2BError):
            if (position := fit.treatment.member_named(name)) is not None:
                names[name] = fit.variables[position].name
    if len(set(names.values())) < len(fit.treatment.each):
        return exog
    if isinstance(exog, pd.DataFrame):
        return exog.rename(columns=names)
    return {names.get(name, name): values for name, values in exog.items()}


def _from_treatment(fit: Fit, table: Table) -> Array:
    """Return the design (m, groups × q), with NaN in rows that lack a dose or a subgroup."""
    curve = fit.design.curve
    groups = fit.design.groups
    points = np.array(
        [variable.doses_of(table.raw(variable.name)) for variable in curve.variables]
    ).T
    doses = points if curve.joint else points[:, 0]
    group = np.zeros(len(doses))
    if groups:
        by = fit.design.argument_names["by"]
        if by not in table.names:
            raise DataError(f"Each subgroup has its own curve. Add the column {by!r} to predict.")
        group = LevelMap.same(groups).find(by, table.raw(by), None)
    known = ~np.isnan(points.sum(axis=1) + group)
    check_estimable(fit, doses[known])
    rows = np.zeros((len(doses), len(fit.groups), len(curve.names)))
    rows[known, group[known].astype(int)] = curve.columns(doses[known])
    rows[~known] = np.nan
    return rows[:, :, fit.kind.terms].reshape(len(doses), -1)
