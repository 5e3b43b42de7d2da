"""Assemble the coded columns as the `Sample` and the target that a call asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows
from e2bstats.design.checks.coverage import check_covered
from e2bstats.design.confounders.factored import rows_of
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.sampling import Sampling
from e2bstats.errors import DataError, E2BError
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.reading.coding.confounders import code_confounders, raw_confounders
from e2bstats.reading.coding.outcome import Outcome
from e2bstats.reading.coding.target import codes_of
from e2bstats.reading.coding.treatment import Coded, at_doses, code_focal
from e2bstats.reading.coding.variables import modifiers_of
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records


@dataclass(frozen=True)
class Request:
    """The arguments that shape the arrays. `row_arguments` are columns or their names.

    `flexible` is as in `Panel`.
    """

    row_arguments: Mapping[str, Any]
    missing: str = "drop"
    moments: int = 1
    interactions: bool = False
    estimand: str = "ATE"
    focal: Level | None = None
    common_support: bool = False
    family: Any = None
    target: Any = None
    target_weights: Any = None
    missing_outcome: str = "drop"
    cause: Level | None = None
    flexible: bool = False


@dataclass(frozen=True)
class Population:
    """The `chosen` units, and of those in the target only, their `weights` and any `doses`.

    If they come from another table, it has this `index`.
    """

    chosen: Selection
    weights: Array
    doses: list[pd.Series] | None
    index: pd.Index | None = None

    @classmethod
    def of(cls, chosen: Selection, treatments: list[str]) -> "Population":
        rows = chosen.everyone.at(np.flatnonzero(chosen.target_only))
        weights = rows.arguments.get("sampling_weights", np.ones(len(rows.origin)))
        return cls(chosen, weights, [pd.Series(rows.columns[name]) for name in treatments])


def _sampling(chosen: Selection) -> Sampling:
    rows = chosen.everyone
    strata = rows.arguments["strata"].codes.astype(int) if "strata" in rows.arguments else None
    return Sampling(len(rows.origin), codes_of(chosen, "cluster"), strata, rows.sizes)


def code_sample(
    outcome: Outcome,
    doses: Coded,
    confounders: Part,
    analysed: Records,
    population: Population,
    request: Request,
    cautions: list[str],
) -> Sample:
    """Code the confounders of everyone at once, and part the analysed units from the others."""
    treatment = doses.treatment
    curve = doses.curve
    everyone = population.chosen.everyone
    focal = code_focal(doses.terms, treatment.levels, request.estimand, request.focal, cautions)
    how = request.moments, request.interactions, treatment
    x, scaling, factors = code_confounders(confounders, everyone, cautions, *how)
    raw = raw_confounders(confounders, everyone)
    sampling = _sampling(population.chosen)

    def part(rows: Rows, weights: Array) -> dict[str, Any]:
        s = weights / weights.max()
        return {
            "x": rows_of(x, rows),
            "s": s / s.mean(),
            "origin": everyone.origin[rows],
            "sampling": sampling.take(rows),
            "factors": {name: codes[rows] for name, codes in factors.items()},
            "raw": {name: values[rows] for name, values in raw.items()},
            "treatment": treatment,
            "scaling": scaling,
            "sources": tuple(confounders.columns),
        }

    others = np.flatnonzero(population.chosen.target_only)
    own = np.flatnonzero(~population.chosen.target_only) if len(others) else ALL
    weights = analysed.arguments.get("sampling_weights", np.ones(len(doses.a)))
    sample = Sample(
        y=outcome.y,
        dose=doses.dose,
        a=doses.a,
        curve=(curve.rotation.T @ (doses.columns - curve.shift).T).T,
        base_weights=analysed.arguments.get("base_weights", analysed.arguments.get("weights")),
        size=outcome.size,
        followup=outcome.followup,
        target=Target(focal),
        entry=outcome.entry,
        competing=outcome.competing,
        modifiers=doses.modifiers,
        **part(own, weights),
    )
    if not len(others):
        return sample
    is_table = population.index is not None
    unknown, columns = (
        np.full((len(others), *v.shape[1:]), np.nan) for v in (doses.a, sample.curve)
    )
    blank = np.zeros(len(others)), unknown, unknown, columns
    outside = Sample(*blank, base_weights=None, **part(others, population.weights))
    odds = None if is_table else float(population.weights.sum() / weights.sum())
    check_covered(replace(sample, target=Target(focal, None, outside, odds)))
    where = "In the target" if is_table else "Among the rows that lack the outcome"
    try:
        outside = replace(outside, modifiers=modifiers_of(everyone.at(others), sample, curve))
    except E2BError as error:
        raise DataError(f"{where}: {error}") from None
    try:
        if population.doses is not None:
            theirs = [one.doses_of(v) for one, v in zip(curve.treatments, population.doses)]
            outside = at_doses(
                outside, np.transpose(theirs).reshape(outside.a.shape), curve, sample
            )
    except E2BError as error:
        if not is_table:  # a table's doses matter only to a policy, which then refuses
            raise DataError(f"{where}: {error}") from None
    return replace(sample, target=Target(focal, None, outside, odds))
