"""Code one treatment in several periods. All periods together decide what it is."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import is_binary
from e2bstats.errors import DataError, E2BError, counted, shown
from e2bstats.formula.histories import has_own_scale
from e2bstats.formula.parts import Part
from e2bstats.reading.coding.treatment import Coded, check_reference, code_variable, standard_doses
from e2bstats.reading.selecting import Selection


def doses_by_period(chosen: Selection, treatment: str) -> list[Any]:
    """Return each period's doses (N). A unit that has left keeps its last."""
    column = chosen.visits.columns[treatment]
    return [column[rows] for rows in chosen.grid.T[chosen.visits.schedule.lead :]]


def joined(columns: list[Any]) -> Any:
    """Put columns of one type end to end."""
    return (
        pd.concat(map(pd.Series, columns)).array if _is_factor(columns[0]) else np.hstack(columns)
    )


def _is_factor(column: Any) -> bool:
    return isinstance(column, pd.Categorical)


def code_periods(name: str, parts: list[Part], doses: list[Any]) -> list[Coded]:
    """Learn each period's terms. The rows of its own `doses` (n) come first in what is returned.

    Levels are those of all periods. So are the knots and the scale of a dose, unless the period's
    own doses vary enough to have theirs.
    """
    if all((values == values[0]).all() for values in doses):
        raise DataError(
            f"The treatment {shown(name)} is constant within each period among the "
            f"{counted(len(doses[0]), 'unit')} followed to the end, so it has no effect to "
            "estimate."
        )
    pooled = joined(doses)
    if _is_factor(pooled) or is_binary(pooled.astype(float)):  # one of each will do
        pooled = pooled[np.unique(pd.factorize(pooled)[0], return_index=True)[1]]
    each = [_code_period(part, values, pooled) for part, values in zip(parts, doses)]
    if len({coded.treatment.levels for coded in each}) > 1:
        # A term such as latest(a > 0) cuts only some periods into levels, so all keep the dose.
        each = [_code_period(part.with_column(), v, pooled) for part, v in zip(parts, doses)]
    if len({coded.treatment.levels for coded in each}) > 1:
        raise DataError(
            "The curve gives the treatment other levels in some periods than in others. Make the "
            "levels a column of the data, and name that in the formula."
        )
    check_reference(each[0], name)
    return each


def _code_period(part: Part, values: Any, pooled: Any) -> Coded:
    if not _is_factor(values) and has_own_scale(values):
        with suppress(E2BError):  # the fault comes up again if all periods share it
            if not (coded := code_variable(part, values)).treatment.levels:
                return coded
    return code_variable(part, joined([values, pooled]))


def until_leaving(each: list[Coded], doses: list[Any], chosen: Selection) -> Array:
    """Return `Units.a` (N − n, periods) of the target-only units, with 0 once they have left."""
    n = len(chosen.analysed.origin)
    seen = chosen.seen[n:] - chosen.visits.schedule.lead
    a = np.zeros((len(seen), len(each)))
    for period, (coded, values) in enumerate(zip(each, doses)):
        if (there := seen > period).any():
            coding = coded.curve.variables[0]
            try:
                dose = coding.doses_of(pd.Series(values[n:][there]))
                a[there, period] = standard_doses(dose, coding, coded)
            except E2BError as error:
                raise DataError(
                    "Some units that left early had a dose unlike those of all who stayed. Merge "
                    f"it with another, or leave those units out. {str(error).partition('. ')[0]}."
                ) from None
    return a
