"""Functions of several results."""

from collections.abc import Iterable, Mapping

import pandas as pd

from e2bstats.errors import E2BError, quiet, warn
from e2bstats.results.frames import side_by_side
from e2bstats.results.pooling import pooled_fit
from e2bstats.results.results import Results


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
    """
    named = isinstance(results, Mapping) and all(isinstance(r, Results) for r in results.values())
    if not (named and results):
        raise E2BError("compare takes a dict of results, such as {'EB': eb(...), 'E2B': e2b(...)}.")
    with quiet():
        return side_by_side({name: result._fit for name, result in results.items()})


def pool(results: Iterable[Results]) -> Results:
    """Combine one analysis of several imputed copies of a table, by Rubin's rules.

    Parameters
    ----------
    results : list of Results
        Two or more fits with the same formula and keywords.

    Returns
    -------
    Results
        Its coefficients, curve, contrasts and tests allow for the imputation, with Barnard and
        Rubin's degrees of freedom. Its tables add `df` and `fmi`, the fraction of missing
        information. It has no weights, nor anything else that belongs to one copy's rows.
    """
    values = results.values() if isinstance(results, Mapping) else results
    given = list(values) if isinstance(values, Iterable) else []
    if len(given) < 2 or not all(isinstance(result, Results) for result in given):
        raise E2BError("pool takes a list of two or more results, one for each imputed copy.")
    pooled = Results(pooled_fit([result._fit for result in given]))
    for note in pooled._notes:
        if note.category is not None:
            warn(note.text, note.category, stacklevel=2)
    return pooled
