"""A fit's parts as labelled pandas objects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

from e2bstats._util.arrays import Array
from e2bstats.errors import E2BError, check_choice
from e2bstats.estimands.curves import coefficient_map, coefficient_table, coefficients
from e2bstats.estimands.times import periods_asked
from e2bstats.fitting.fit import Fit, Group
from e2bstats.results.balance.imbalance import worst_imbalance
from e2bstats.results.headline import headline
from e2bstats.results.sequential.tables import worst_correlation
from e2bstats.results.wording import wording
from e2bstats.variance import weight_variance
from e2bstats.weighting.weights import Dual, effective_size

_BROOM = {"se": "std.error", "pvalue": "p.value", "lower": "conf.low", "upper": "conf.high"}


def log_base_weights(fit: Fit) -> pd.Series:
    """Return ℓ on the caller's index, NaN on dropped rows."""
    values = for_all_rows(fit, fit.per_row(lambda group: dual_of(group).log_base))
    return pd.Series(values, fit.design.index, name="log_base_weight", copy=False)


def weights(fit: Fit) -> pd.Series:
    """Return the weights with mean 1, among which those that were given as zero are zero."""
    values = fit.per_row(lambda group: group.weighting.weights)
    if (zero := fit.design.weightless) is not None:
        values *= 1 + len(zero) / fit.nobs
        values[zero] = 0
    return pd.Series(for_all_rows(fit, values), fit.design.index, name="weight", copy=False)


def for_all_rows(fit: Fit, values: Array) -> Array:
    """Give the later rows of a unit the values of its first, in place."""
    if (pairs := fit.design.later_rows) is not None:
        values[pairs[0]] = values[pairs[1]]
    return values


def dual_of(group: Group) -> Dual:
    """Return the solved dual, which only balancing methods have."""
    if group.weighting.dual is None:
        raise E2BError("Only eb and e2b solve the balancing equations that this comes from.")
    return group.weighting.dual


def log_weight_variance(fit: Fit, form: str) -> Array:
    """Return the variance of each row's log weight."""
    check_choice("form", form, ("theorem2", "full"))
    if form == "full":
        variance = fit.per_row(
            lambda g: weight_variance.full(g.sample.within, g.weighting, dual_of(g))
        )
    else:
        variance = fit.per_row(lambda g: weight_variance.theorem2(g.weighting, dual_of(g)))
    return for_all_rows(fit, variance)


def weight_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each weight with its errors and interval."""
    w = for_all_rows(fit, fit.per_row(lambda group: group.weighting.weights))
    paper, full = (np.sqrt(log_weight_variance(fit, form)) for form in ("theorem2", "full"))
    ratio = np.exp(np.minimum(stats.norm.isf(alpha / 2) * full, 700))
    columns = {"weight": w, "se_theorem2": w * paper, "se": w * full}
    return pd.DataFrame(columns | {"lower": w / ratio, "upper": w * ratio}, index=fit.design.index)


def constraint_names(fit: Fit) -> list[str]:
    """Name G's columns, subgroup by subgroup."""
    pairs = zip(fit.labels, fit.groups)
    return [f"{k}:{name}" if k else name for k, g in pairs for name in g.weighting.basis.names]


def in_caller_order(fit: Fit, blocks: list[Array], names: list[str]) -> pd.DataFrame:
    """Set the subgroups' matrices side by side, on the rows that were used."""
    origin = np.concatenate([group.sample.origin for group in fit.groups])
    matrix = blocks[0] if len(blocks) == 1 else block_diag(*blocks)[np.argsort(origin)]
    return pd.DataFrame(matrix, index=fit.design.index[np.sort(origin)], columns=names)


def basis_frame(fit: Fit) -> pd.DataFrame:
    """Return G."""
    blocks = [group.weighting.basis.block(slice(None)).T for group in fit.groups]
    return in_caller_order(fit, blocks, constraint_names(fit))


def covariance_frame(fit: Fit) -> pd.DataFrame:
    """Return the coefficients' covariance."""
    matrix, names = coefficient_map(fit)
    covariance = matrix @ fit.estimate.covariance @ matrix.T
    if fit.copies:
        root = coefficients(fit).root
        covariance = root @ root.T
    return pd.DataFrame((covariance + covariance.T) / 2, index=names, columns=names)


def total_ess(fit: Fit) -> float:
    """Return the effective sample size, summed over subgroups and averaged over copies.

    Of weights for each period, it is the last period's.
    """
    weights = (group.weighting.weights for copy in fit.each for group in copy.groups)
    sizes = (
        effective_size(w[:, periods_asked(fit, None)[0]] if fit.design.ends else w) for w in weights
    )
    return sum(sizes) / len(fit.each)


def tidy(fit: Fit, alpha: float, exponentiate: bool) -> pd.DataFrame:
    """Return the coefficients under broom's column names."""
    table = coefficient_table(fit, alpha)
    if exponentiate:
        table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
    return table.rename(columns=_BROOM).rename_axis("term").reset_index()


def glance(fit: Fit) -> pd.DataFrame:
    """Return one row that describes the fit."""
    row = {
        "method": fit.method.name,
        "estimand": fit.design.estimand,
        "family": fit.kind.model_name(fit.regression.family),
        "vcov": fit.estimate.vcov,
        "nobs": fit.nobs,
        "dropped": wording(fit).dropped()[0],
        "ess": total_ess(fit),
        "max_weight": max(g.weighting.weights.max() for copy in fit.each for g in copy.groups),
        "worst_imbalance": (worst_correlation if fit.design.ends else worst_imbalance)(fit),
    }
    return pd.DataFrame([row])


def comparison_table(fits: dict[Any, Fit]) -> pd.DataFrame:
    """Return a column for each fit. Fits to one treatment share the first one's doses."""
    first: dict[Any, Fit] = {}
    effects = []
    for fit in fits.values():
        levels = tuple(treatment.levels for treatment in fit.treatment.each)
        like = first.setdefault((fit.treatment.name, levels), fit)
        effects.append(headline(fit, like))
    if len({name for name, _ in first}) > 1:
        names = (fit.design.curve.name for fit in fits.values())
        effects = [table.add_prefix(f"{name}: ", axis=0) for name, table in zip(names, effects)]
    overall = {
        k: glance(fit)[["nobs", "ess", "worst_imbalance"]].iloc[0] for k, fit in fits.items()
    }
    sections = [
        _aligned([coefficient_table(fit) for fit in fits.values()]),
        {("fit", name): row.to_numpy(float) for name, row in pd.DataFrame(overall).iterrows()},
        _aligned(effects),
    ]
    rows = {key: values for section in sections for key, values in section.items()}
    labels = pd.MultiIndex.from_tuples(rows, names=["term", "statistic"])
    return pd.DataFrame(list(rows.values()), index=labels, columns=list(fits))


def _aligned(tables: list[pd.DataFrame]) -> dict[tuple[str, str], Array]:
    terms = dict.fromkeys(term for table in tables for term in table.index)
    return {
        (term, statistic): np.array([table[statistic].get(term, np.nan) for table in tables])
        for term in terms
        for statistic in ("estimate", "se")
    }
