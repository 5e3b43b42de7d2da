"""Read the treatment: its doses or levels, its reference level and the target group."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_magnitude
from e2bstats._util.notes import note
from e2bstats._util.numbers import merged
from e2bstats.design.confounders.columns import is_binary
from e2bstats.design.curve.coding import Curve, CurveBasis, LevelMap, fit_curve_basis
from e2bstats.design.curve.modifiers import Modifiers
from e2bstats.design.sample.sample import Sample
from e2bstats.design.sample.units import Units
from e2bstats.design.treatment.history import treatment_of
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, E2BError, FormulaError, listing, shown
from e2bstats.formula.levels import Level, affirmative, categorize, find_level, plain_levels
from e2bstats.formula.parts import Part
from e2bstats.formula.syntax import in_formula
from e2bstats.formula.terms import Terms
from e2bstats.reading.selecting import Selection


@dataclass(frozen=True)
class Coded:
    """The `treatment`, its `curve`'s coding and `terms`, and the rows' doses and own `columns`.

    `a` is `Units.a`. Over time it goes on with the target-only units' doses, until they left.
    """

    treatment: Treatment
    curve: Curve
    terms: Terms
    dose: Array
    a: Array
    columns: Array
    modifiers: Modifiers | None = None


def check_varies(part: Part, values: Any, weightless: Any, role: str = "treatment") -> None:
    """Refuse a column whose `values` are constant, or lack a level that the `weightless` have."""
    name = part.columns[0]
    constant = (values == values[0]).all()
    discrete = constant or isinstance(values, pd.Categorical) or name in part.categorical
    if len(weightless) and discrete:
        for level in plain_levels(categorize(weightless[~np.isin(weightless, values)]).categories):
            raise DataError(f"weights are zero in all rows in {name}[{level}]. Check them.")
    if constant:
        raise DataError(
            f"The {role} {name!r} is constant in the {len(values):,} complete rows, so it has no "
            "effect to estimate."
        )


def code_variable(part: Part, values: Any) -> Coded:
    """Learn the terms in one column from its `values`."""
    name = part.columns[0]
    terms = Terms(part, {name: values.copy()})
    dose, levels, level_map = _doses(name, values, terms)
    order = plain_levels(values.categories) if getattr(values, "ordered", False) else ()
    curve, columns = fit_curve_basis(terms, dose, levels, level_map, order)
    treatment = treatment_of(
        name=name,
        label=curve.names[1] if curve.single else name,
        levels=levels,
        curve_names=curve.names,
        reference=declared_reference(terms, levels) or 0,
    )
    a = columns[:, 1] if curve.single else dose
    return Coded(treatment, curve, terms, dose, a if levels else (a - a.mean()) / a.std(), columns)


def code_treatment(part: Part, chosen: Selection) -> Coded:
    """Learn a curve in one treatment from the analysed units."""
    name = part.columns[0]
    values = chosen.analysed.columns[name]
    check_varies(part, values, chosen.weightless.columns[name])
    coded = code_variable(part, values)
    level_map = coded.curve.variables[0].level_map
    if chosen.target_only.any() and level_map not in (None, LevelMap.same(coded.treatment.levels)):
        # Levels that are cut from the column, such as quartiles, are those of the whole population.
        coded = code_variable(part, chosen.everyone.columns[name])
        rows = ~chosen.target_only
        coded = replace(coded, dose=coded.dose[rows], a=coded.a[rows], columns=coded.columns[rows])
    check_reference(coded, name)
    return coded


def standard_doses(dose: Array, curve: CurveBasis, learned: Sample | Coded) -> Array:
    """Return the `Units.a` of other doses (m) of one treatment, whose coding was so `learned`."""
    if curve.single:
        return curve.rows(dose)[:, 1]  # the one term, standardized
    if curve.levels:
        return dose
    scale = learned.a.std() / learned.dose.std()
    return np.asarray((dose - learned.dose.mean()) * scale + learned.a.mean())


def at_doses(sample: Sample, dose: Array, curve: Curve) -> Units:
    """Return all the sample's units at other doses (N, ...), under the same coding."""
    units = sample.units
    each = []
    for coding, new, member in zip(curve.treatments, np.atleast_2d(dose.T), sample.members):
        if not np.isfinite(new).all():
            raise DataError(f"Column {shown(coding.name)} has missing values. Fill them in.")
        each.append(standard_doses(new, coding, member))
    a = np.transpose(each).reshape(dose.shape)
    shifted = replace(units, dose=dose)
    columns = curve.rows(shifted.points if curve.joint else dose)
    same = np.abs(a - units.a) < 1e-12  # so that rounding is not taken for a change
    unchanged = same.reshape(len(units), -1).all(axis=1)
    columns[unchanged] = units.curve[unchanged]
    return replace(shifted, a=np.where(same, units.a, a), curve=columns)


def _doses(name: str, raw: Any, terms: Terms) -> tuple[Array, tuple[Level, ...], LevelMap | None]:
    """Return continuous doses, or each row's level, the levels and their map from `raw`."""
    codes, values = zip(*terms.values.items())
    uncut = True  # are the levels the column's own values?
    if len(values) == 1 and isinstance(values[0], pd.Categorical):
        discrete = values[0]
        uncut = terms.part.is_bare(codes[0])
    elif raw.dtype.kind not in "fiu" or is_binary(raw) or _two_valued(raw):
        discrete = categorize(raw)
    elif all(isinstance(value, pd.Categorical) for value in values):
        raise FormulaError(f"Write the steps of {name!r} as one term, such as pd.cut({name}, 3).")
    elif len(values) == 1 and values[0].shape[1] == 1 and is_binary(values[0][:, 0]):
        discrete = categorize(values[0][:, 0])
        uncut = False
    else:
        for code, value in terms.values.items():
            if isinstance(value, np.ndarray):
                check_magnitude(f"The curve term {terms.part.translator.restore(code)!r}", value)
        return raw.astype(float), (), None
    levels = plain_levels(discrete.categories)
    level_map = LevelMap.same(levels) if uncut else LevelMap.of(raw, discrete.codes)
    return discrete.codes.astype(float), levels, level_map


def _two_valued(raw: Array) -> bool:
    """Tell whether there are just two values, but for rounding."""
    return len(np.unique(raw[:64])) < 9 and is_binary(merged(raw))


def declared_reference(terms: Terms, levels: tuple[Level, ...]) -> int | None:
    """Return the position of the treatment's level that the formula names as its reference."""
    for code, value in terms.values.items():
        if (reference := terms.reference(code)) is not None:
            return find_level(levels, value.categories[reference])
    return None


def check_reference(coded: Coded, name: str) -> None:
    """Point out a level such as "yes" that is the reference only as the data lists it first."""
    levels = coded.treatment.levels
    if levels and affirmative(levels) == 0 and declared_reference(coded.terms, levels) is None:
        first = shown(levels[0])
        note(
            f"The first level of {shown(name)} is {first}, so it is the reference: effects are "
            f"against it, and an ATT is not about it. To make it the treated level, write "
            f"relevel({in_formula(name)}, ref={str(levels[1])!r})."
        )


def code_focal(terms: Terms, levels: tuple[Level, ...], estimand: str, focal: Any) -> int | None:
    """Return the position of the level whose members are the target population, if not all are."""
    name = shown(terms.part.columns[0])
    if estimand in ("ATE", "ATO") and focal is not None:
        raise E2BError("focal names the target group of estimand='ATT' or 'ATC'. Set one.")
    if estimand == "ATE":
        return None
    if len(terms.part.columns) > 1:
        raise E2BError(
            f"estimand={estimand!r} picks a population by the levels of one treatment, and there "
            "are several. Use 'ATE', or combine them into one column of levels."
        )
    if not levels:
        raise E2BError(
            f"estimand={estimand!r} needs a binary or categorical treatment, and {name} is "
            "continuous. Use 'ATE'; where overlap is poor, ask the result for a policy()."
        )
    if estimand == "ATO":
        return None
    reference = declared_reference(terms, levels)
    position = reference if estimand == "ATC" else None
    if focal is not None:
        position = find_level(levels, focal)
    elif len(levels) == 2:
        position = (reference or 0) if estimand == "ATC" else 1 - (reference or 0)
        if terms.guessed_order:
            note(
                f"The {estimand}'s target group was taken to be {shown(levels[position])} and not "
                f"{shown(levels[1 - position])}, from the alphabet alone. Set focal to choose."
            )
        elif levels == (1, 2) and reference is None:
            note(
                f"The {estimand}'s target group was taken to be {name} = {levels[position]}, with "
                "2 as the treated. If 1 stands for yes, that is wrong. Set focal to choose."
            )
    if position is None:
        raise E2BError(
            f"Set focal to the level of {name} that is the target: {listing(levels, 10)}."
        )
    return position
