"""Assemble the coded columns as the `Sample` and the target that a call asks for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array, padded
from e2bstats.design.checks.coverage import check_covered
from e2bstats.design.confounders.columns import standardize
from e2bstats.design.confounders.factored import rows_of
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.design.sample.sampling import Sampling
from e2bstats.design.sample.units import Units
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, E2BError
from e2bstats.formula.parse import Formula, treatments_of
from e2bstats.reading.coding.by_period import recorded_columns, recorded_dose, side_by_side
from e2bstats.reading.coding.confounders import code_confounders, raw_confounders
from e2bstats.reading.coding.modifiers import with_modifiers_of
from e2bstats.reading.coding.outcome import Outcome
from e2bstats.reading.coding.target import codes_of
from e2bstats.reading.coding.treatment import Coded, at_doses, code_focal
from e2bstats.reading.panels import SECOND_CLUSTER, code_absorbed
from e2bstats.reading.request import Request
from e2bstats.reading.selecting import Selection
from e2bstats.reading.taking.records import Records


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
        """Take the data's own units. Of several doses, a target-only unit may lack some."""
        rows = chosen.everyone.at(np.flatnonzero(chosen.target_only))
        weights = rows.arguments.get("sampling_weights", np.ones(len(rows.origin)))
        doses = [pd.Series(rows.columns[name]) for name in treatments]
        return cls(chosen, weights, None if rows.schedule.periods[1:] else doses)


def _sampling(chosen: Selection) -> Sampling:
    rows = chosen.everyone
    strata = rows.arguments["strata"].codes.astype(int) if "strata" in rows.arguments else None
    first, second = (codes_of(chosen, key) for key in ("cluster", SECOND_CLUSTER))
    return Sampling(len(rows.origin), first, strata, rows.sizes, second)


def code_sample(
    outcome: Outcome,
    doses: Coded,
    formula: Formula,
    analysed: Records,
    population: Population,
    request: Request,
) -> Sample:
    """Code all the units at once, and put the `analysed` ones first."""
    chosen = population.chosen
    sequential = analysed.schedule.sequential
    curve = doses.curve
    count = len(chosen.target_only)
    focal = code_focal(doses.terms, doses.treatment.levels, request.estimand, request.focal)
    weights = analysed.arguments.get("sampling_weights", np.ones(len(doses.dose)))
    s = np.r_[weights, population.weights] / weights.max()
    columns = (
        doses.columns if sequential else (curve.rotation.T @ (doses.columns - curve.shift).T).T
    )
    units = Units(
        dose=padded(doses.dose, count, np.nan),
        a=padded(doses.a, count, np.nan),
        curve=padded(columns, count, np.nan),
        s=s / s[: len(weights)].mean(),
        origin=chosen.everyone.origin[chosen.order],
        sampling=_sampling(chosen).take(chosen.order),
        treatment=doses.treatment,
        sources=tuple(formula[2].columns),
        absorbed=code_absorbed(analysed),
        **_confounder_fields(formula, chosen, doses.treatment, request),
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
    if sequential:
        given = chosen.visits.arguments.get("weights")
        periods = chosen.grid[:, analysed.schedule.lead :]
        return sample if given is None else replace(sample, base_weights=given[periods])
    check_covered(sample)
    if sample.n_target_only:
        sample = _with_target_only(sample, doses, population)
    else:
        sample = sample.changed(modifiers=doses.modifiers)
    # An outcome model's folds follow the standardized values, which a target must not move.
    modelled_with_target = request.flexible and sample.n_target_only
    return sample.standardized() if units.by_period or modelled_with_target else sample


def _confounder_fields(
    formula: Formula, chosen: Selection, treatment: Treatment, request: Request
) -> dict[str, Any]:
    """Code the confounders of all visits together, and return them as fields of `Units`."""
    _, curve, part = formula
    visits = chosen.visits
    order = chosen.order
    x, scaling, factors = code_confounders(
        part, visits, request.moments, request.interactions, treatment
    )
    if visits.schedule.visits == 1 and not treatment.periods:
        return {
            "x": rows_of(x, order),
            "scaling": scaling,
            "factors": {name: codes[order] for name, codes in factors.items()},
            "raw": {name: values[order] for name, values in raw_confounders(part, visits).items()},
        }
    dose = recorded_dose(chosen, treatments_of(curve, part)[0], curve)
    recorded = dose, *recorded_columns(chosen, part.columns)
    measured = side_by_side(np.asarray(x), scaling, chosen, request.flexible, recorded)
    fields = {"x": measured.values, "scaling": measured.scaling, "factors": {}, "raw": {}}
    if treatment.periods:
        return fields | {"by_period": measured}
    if measured.scaling.names:  # all of them precede the only dose
        fields["x"], kept = standardize(list(measured.values.T), measured.scaling.names)
        fields["scaling"] = measured.scaling.then(kept)
    return fields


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
