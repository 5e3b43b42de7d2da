"""Assemble the coded columns as the `Sample` and the target that a call asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import ALL, Array, Rows, padded
from e2bstats.design.checks.coverage import check_covered
from e2bstats.design.confounders.factored import rows_of
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.sample.units import Units
from e2bstats.errors import DataError, E2BError
from e2bstats.formula.levels import Level
from e2bstats.formula.parts import Part
from e2bstats.reading.coding.confounders import code_confounders, raw_confounders
from e2bstats.reading.coding.outcome import Outcome
from e2bstats.reading.coding.target import codes_of
from e2bstats.reading.coding.treatment import Coded, at_doses, code_focal
from e2bstats.reading.coding.variables import with_modifiers_of
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records


@dataclass(frozen=True)
class Request:
    """The arguments that shape the arrays. `row_arguments` are columns or their names.

    `flexible` is as in `Measured`.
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
) -> Sample:
    """Code the confounders of everyone at once, and part the analysed units from the others."""
    treatment = doses.treatment
    curve = doses.curve
    everyone = population.chosen.everyone
    focal = code_focal(doses.terms, treatment.levels, request.estimand, request.focal)
    how = request.moments, request.interactions, treatment
    x, scaling, factors = code_confounders(confounders, everyone, *how)
    target_only = population.chosen.target_only
    order: Rows = np.argsort(target_only, kind="stable") if target_only.any() else ALL
    count = len(target_only)
    weights = analysed.arguments.get("sampling_weights", np.ones(len(doses.a)))
    s = np.r_[weights, population.weights] / weights.max()
    units = Units(
        dose=padded(doses.dose, count, np.nan),
        a=padded(doses.a, count, np.nan),
        curve=padded((curve.rotation.T @ (doses.columns - curve.shift).T).T, count, np.nan),
        x=rows_of(x, order),
        s=s / s[: len(weights)].mean(),
        origin=everyone.origin[order],
        sampling=_sampling(population.chosen).take(order),
        treatment=treatment,
        scaling=scaling,
        factors={name: codes[order] for name, codes in factors.items()},
        raw={
            name: values[order] for name, values in raw_confounders(confounders, everyone).items()
        },
        sources=tuple(confounders.columns),
        modifiers=None if target_only.any() else doses.modifiers,
    )
    sample = Sample(
        units=units,
        y=outcome.y,
        target=Target(focal, is_table=population.index is not None),
        base_weights=analysed.arguments.get("base_weights", analysed.arguments.get("weights")),
        size=outcome.size,
        followup=outcome.followup,
        entry=outcome.entry,
        competing=outcome.competing,
    )
    check_covered(sample)
    return _with_target_only(sample, doses, population) if target_only.any() else sample


def _with_target_only(sample: Sample, coded: Coded, population: Population) -> Sample:
    """Code the modifiers of the target-only units, and their doses if those are known."""
    rows = population.chosen.everyone.at(population.chosen.target_only)
    where = "In the target" if sample.target.is_table else "Among the rows that lack the outcome"
    try:
        sample = sample.changed(modifiers=with_modifiers_of(rows, coded))
    except E2BError as error:
        raise DataError(f"{where}: {error}") from None
    if population.doses is None:
        return sample
    try:
        each = zip(coded.curve.treatments, population.doses)
        theirs = np.transpose([coding.doses_of(column) for coding, column in each])
        dose = np.concatenate([coded.dose, theirs.reshape(-1, *coded.dose.shape[1:])])
        return replace(sample, units=at_doses(sample, dose, coded.curve))
    except E2BError as error:
        if sample.target.is_table:  # its doses matter only to a policy, which then refuses
            return sample
        raise DataError(f"{where}: {error}") from None
