"""Functions of several results: set them side by side, or pool them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from e2bstats._util.warning_filters import quiet
from e2bstats.errors import E2BError, clipped
from e2bstats.fitting.fit import Fit
from e2bstats.formula.syntax import tokenize
from e2bstats.results.frames import comparison_table
from e2bstats.results.loading import results_of
from e2bstats.results.results import Results, issue


def compare(results: Mapping[str, Results]) -> pd.DataFrame:
    """Set several fits side by side.

    Parameters
    ----------
    results : dict
        A name for each result.

    Returns
    -------
    DataFrame
        A column per fit. Its rows are each term's estimate and standard error, then the rows
        used, the effective sample size and the worst remaining imbalance, then the summary's
        effects. Those are taken at the first fit's doses, so they compare curves of any shape.

    Examples
    --------
    >>> from e2bstats import compare, datasets, eb
    >>> fits = {x: eb(f"wt82_71 ~ qsmk | {x}", datasets.nhefs()) for x in ("1", "age")}
    >>> compare(fits).loc["qsmk"].round(2).values.tolist()
    [[2.54, 3.1], [0.49, 0.48]]
    """
    named = isinstance(results, Mapping) and all(isinstance(r, Results) for r in results.values())
    if not (named and results):
        raise E2BError("compare takes a dict of results, such as {'EB': eb(...), 'E2B': e2b(...)}.")
    with quiet():
        return comparison_table({name: result._fit for name, result in results.items()})


def pool(results: Iterable[Results]) -> Results:
    """Combine the fits to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : list of Results
        One fit for each of two or more imputations, with the same formula and keywords.

    Returns
    -------
    Results
        Its coefficients, curve, contrasts and tests allow for the imputation, with Barnard and
        Rubin's degrees of freedom. Its tables add `df` and `fmi`, the fraction of missing
        information. It has no weights, nor anything else that belongs to one imputation's rows.

    Examples
    --------
    >>> from e2bstats import datasets, eb, pool
    >>> data = datasets.nhefs().join(datasets.nhefs_followup())
    >>> known = data.income.dropna()  # a crude imputation, for brevity
    >>> draws = [known.sample(len(data), replace=True, random_state=k) for k in range(3)]
    >>> imputed = [data.fillna({"income": one.set_axis(data.index)}) for one in draws]
    >>> pooled = pool([eb("wt82_71 ~ qsmk | age + income", table) for table in imputed])
    >>> pooled.contrast(1, 0)[["estimate", "lower", "upper"]].round(1)
       estimate  lower  upper
    0       3.1    2.1    4.0
    """
    values = results.values() if isinstance(results, Mapping) else results
    given = list(values) if isinstance(values, Iterable) else []
    if len(given) < 2 or not all(isinstance(result, Results) for result in given):
        raise E2BError("pool takes a list of two or more results, one for each imputed data set.")
    fit = _pooled_fit([result._fit for result in given])
    pooled = results_of(fit, *(result._tables[0] for result in given))
    issue(note for note in pooled._notes if note.category)
    return pooled


def _analysis(fit: Fit) -> dict[str, Any]:
    design = fit.design
    regression = fit.regression
    treatment = fit.treatment
    keywords = fit.call.rpartition(", data")[2].removesuffix(")")
    return {
        "formula": " ".join(token.text for token in tokenize(design.formula)),
        "method": fit.method.title,
        "horizon": regression.kind.settings.get("horizon"),
        "family": f"{regression.family.name} ({regression.family.link_name})",
        "smoother": regression.smoother and regression.smoother.degree,
        "augment": fit.augmented,
        "vcov": fit.estimate.vcov,
        "estimand": (design.estimand, fit.groups[0].sample.target.focal),
        "treatment's levels": treatment.each[0].levels,
        "periods": (design.periods, design.ends, treatment.fixed),
        "curve's terms": design.curve.names if design.ends else None,
        "outcome's levels": design.outcome_levels,
        "by, cluster or weights": design.argument_names,
        "subgroups": design.groups,
        "keywords": re.sub(r", (seed|family)=[^,]*", "", keywords).lstrip(", ") or "none",
    }


def _pooled_fit(fits: list[Fit]) -> Fit:
    """Return the first fit, with all of them as its copies."""
    if any(fit.copies for fit in fits):
        raise E2BError("One of these results is pooled already. Pool all the single fits at once.")
    first = fits[0]
    wanted = _analysis(fits[0])
    for number, fit in enumerate(fits[1:], 2):
        for what, value in _analysis(fit).items():
            if value != wanted[what]:
                raise E2BError(
                    f"Fits 1 and {number} differ in their {what}: {clipped(str(wanted[what]), 150)}"
                    f" against {clipped(str(value), 150)}. pool takes one analysis, repeated on "
                    "imputations of one table. To set different fits side by side, use compare."
                )
    # Hazard ratios must all be against one dose.
    kind = first.kind
    copies = tuple(replace(fit, regression=replace(fit.regression, kind=kind)) for fit in fits)
    return replace(first, copies=copies, ensemble=None)
