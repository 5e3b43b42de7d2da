"""Turn a formula and a table into a `Design` and its samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from e2bstats.arrays import Array
from e2bstats.design.columns import is_binary, standardize
from e2bstats.design.curve import CurveBasis, fit_curve_basis
from e2bstats.design.formula import Translator, split, tokenize
from e2bstats.design.limits import check_levels
from e2bstats.design.rows import complete_rows
from e2bstats.design.sample import Level, Sample, Treatment
from e2bstats.design.table import Table, categorize, plain_levels
from e2bstats.design.terms import Namespace, Part, Terms, parse
from e2bstats.errors import DataError, E2BError, FormulaError, listing


@dataclass(frozen=True)
class DesignOptions:
    """The arguments that shape the arrays. `row_arguments` are columns or their names."""

    row_arguments: Mapping[str, Any]
    missing: str = "drop"
    moments: int = 1
    interactions: bool = False
    estimand: str = "ATE"
    focal: Level | None = None


@dataclass(frozen=True)
class Design:
    """What was read, apart from the sample's own arrays."""

    formula: str
    outcome: str
    outcome_levels: tuple[Level, ...]
    estimand: str
    index: pd.Index
    dropped_rows: dict[str, int]
    curve: CurveBasis
    curve_columns: Array
    argument_names: dict[str, str]
    groups: tuple[Level, ...]
    group_codes: Array | None


def parse_formula(
    formula: str, columns: list[str], namespace: Namespace, rows: int, reserved: list[str]
) -> tuple[Part, Part, Part]:
    """Parse the outcome, curve and confounders. A dot skips the `reserved` columns."""
    tokens = split(formula)
    translator = Translator(formula, columns)
    outcome = parse("0 + " + translator.expression(tokens[0]), translator, namespace, rows)
    curve = parse(translator.code(tokens[1]), translator, namespace, rows)
    if len(outcome.factors) != 1:
        raise FormulaError("Name one outcome left of '~', such as y or y1 - y0.")
    if len(curve.columns) != 1:
        raise FormulaError(
            "The part between '~' and '|' must use exactly one column, the treatment, but uses "
            f"{listing(curve.columns) or 'none'}. Put confounders after '|', and subgroups in by=."
        )
    if curve.columns[0] in outcome.columns:
        raise FormulaError(f"{curve.columns[0]!r} is both outcome and treatment. Change one.")
    taken = [*outcome.columns, *curve.columns, *reserved]
    confounders = _parse_confounders(translator.code(tokens[2], taken), translator, namespace, rows)
    # A baseline may be adjusted for while it is also part of a change score, I(y1 - y0).
    outcomes = outcome.columns if set(outcome.columns) <= set(confounders.columns) else []
    for role, names in (("outcome", outcomes), ("treatment", curve.columns)):
        if names and names[0] in confounders.columns:
            raise FormulaError(
                f"The {role} {names[0]!r} is among the confounders. Remove it from after '|'."
            )
    return outcome, curve, confounders


def _parse_confounders(code: str, translator: Translator, namespace: Namespace, rows: int) -> Part:
    part = parse(code + " + 1", translator, namespace, rows)  # dummies then skip one level
    if not part.factors:
        raise FormulaError("The formula names no confounders. List at least one after '|'.")
    return part


def build_design(
    formula: str, table: Table, namespace: Namespace, options: DesignOptions
) -> tuple[Design, Sample]:
    """Read the formula against the table."""
    given = {key: value for key, value in options.row_arguments.items() if value is not None}
    arguments = {key: table.argument(key, value) for key, value in given.items()}
    argument_names = {key: str(column.name) for key, column in arguments.items()}
    parts = parse_formula(
        formula, table.names, namespace, len(table.index), list(argument_names.values())
    )
    outcome, curve, confounders = parts
    if argument_names.get("by") in (*outcome.columns, *curve.columns):
        raise E2BError(f"by={argument_names['by']!r} is the outcome or treatment. Choose another.")
    rows = complete_rows(
        table,
        list(dict.fromkeys(name for part in parts for name in part.columns)),
        [name for part in parts for name in part.categorical],
        arguments,
        options.missing,
        set(confounders.columns) - set(outcome.columns),
    )
    name = curve.columns[0]
    raw = rows.columns[name]
    if (raw == raw[0]).all():
        raise DataError(
            f"The treatment {name!r} is constant in the {len(raw):,} complete rows, so it has no "
            "effect to estimate."
        )
    outcome_name, y, outcome_levels = _outcome(Terms(outcome, rows.columns))
    curve_terms = Terms(curve, {name: raw.copy()})
    dose, levels = _doses(name, raw, curve_terms)
    basis, columns = fit_curve_basis(curve_terms, dose, levels)
    single = not levels and basis.names[0] == "Intercept" and len(basis.names) == 2
    a = columns[:, 1] if single else dose
    treatment = Treatment(
        name, basis.names[1] if single else name, levels, _focal(name, levels, options), basis.names
    )

    terms = Terms(confounders, rows.columns)
    term_of = terms.term_of[1:] + [len(terms.term_of) + i for i in range(len(rows.indicators))]
    x, scaling = standardize(
        [*terms.columns()[1:], *rows.indicators.values()] or [np.zeros(len(y))],
        [*terms.names[1:], *rows.indicators] or confounders.columns[:1],
        options.moments,
        term_of if options.interactions and term_of else None,
    )
    s = rows.arguments.get("sampling_weights", np.ones(len(y)))
    s = s / s.max()
    sample = Sample(
        y=y,
        dose=dose,
        a=a if levels else (a - a.mean()) / a.std(),
        curve=(basis.rotation.T @ (columns - basis.shift).T).T,
        x=x,
        s=s / s.mean(),
        origin=rows.origin,
        cluster=_codes(rows.arguments.get("cluster")),
        base_weights=rows.arguments.get("base_weights"),
        treatment=treatment,
        scaling=scaling,
    )
    sample.check_identified()
    design = Design(
        formula=formula,
        outcome=outcome_name,
        outcome_levels=outcome_levels,
        estimand=options.estimand,
        index=table.index,
        dropped_rows=rows.dropped,
        curve=basis,
        curve_columns=columns,
        argument_names=argument_names,
        groups=_group_levels(argument_names.get("by", ""), rows.arguments.get("by")),
        group_codes=_codes(rows.arguments.get("by")),
    )
    return design, sample


def extra_columns(
    terms: str, table: Table, namespace: Namespace, origin: Array
) -> tuple[list[Array], list[str]]:
    """Evaluate further confounder terms on the rows at `origin`."""
    translator = Translator(terms, table.names)
    code = translator.code(tokenize(terms))
    part = _parse_confounders(code, translator, namespace, len(table.index))
    used = Table({name: table.raw(name).iloc[origin].array for name in part.columns})
    rows = complete_rows(used, part.columns, part.categorical, {}, "indicator", part.columns)
    fitted = Terms(part, rows.columns)
    return [*fitted.columns()[1:], *rows.indicators.values()], [*fitted.names[1:], *rows.indicators]


def _check_magnitude(name: str, values: Array) -> None:
    size = max(abs(values.min()), abs(values.max()))
    if size > 1e70 or 0 < size < 1e-70:
        raise DataError(f"{name} is of size {size:.0e}, too extreme for a variance. Rescale it.")


def _outcome(terms: Terms) -> tuple[str, Array, tuple[Level, ...]]:
    ((code, value),) = terms.values.items()
    name = terms.part.translator.restore(code)
    levels: tuple[Level, ...] = ()
    if isinstance(value, pd.Categorical):
        levels = plain_levels(value.categories)
        if len(levels) > 2:
            raise DataError(
                f"The outcome {name!r} has {len(levels)} categories ({listing(levels)}). Give "
                "numbers, or recode it to two levels."
            )
        value = value.codes[:, None]
    if value.shape[1] != 1:
        raise FormulaError(f"The outcome {name} has {value.shape[1]} columns. Name one.")
    y = value[:, 0].astype(float)
    if y.min() == y.max():
        raise DataError(f"The outcome {name!r} is constant, so no effect on it can be estimated.")
    _check_magnitude(f"The outcome {name!r}", y)
    return name, y, levels


def _doses(name: str, raw: Any, terms: Terms) -> tuple[Array, tuple[Level, ...]]:
    """Return continuous doses, or each row's level and the levels."""
    values = list(terms.values.values())
    discrete = None
    if len(values) == 1 and isinstance(values[0], pd.Categorical):
        discrete = values[0]
    elif raw.dtype.kind != "f" or is_binary(raw):
        discrete = categorize(raw)
    elif all(isinstance(value, pd.Categorical) for value in values):
        raise FormulaError(f"Write the steps of {name!r} as one term, such as pd.cut({name}, 3).")
    elif len(values) == 1 and values[0].shape[1] == 1 and is_binary(values[0][:, 0]):
        discrete = categorize(values[0][:, 0])
    if discrete is not None:
        return discrete.codes.astype(float), plain_levels(discrete.categories)
    for code, value in terms.values.items():
        if isinstance(value, np.ndarray):
            _check_magnitude(f"The curve term {terms.part.translator.restore(code)!r}", value)
    return raw.copy(), ()


def _focal(name: str, levels: tuple[Level, ...], options: DesignOptions) -> int | None:
    if options.estimand == "ATE":
        if options.focal is not None:
            raise E2BError("focal names the target group of estimand='ATT' or 'ATC'. Set one.")
        return None
    if not levels:
        raise E2BError(
            f"estimand={options.estimand!r} needs a binary or categorical treatment, and "
            f"{name!r} is continuous. Use 'ATE'."
        )
    if options.focal is None and len(levels) == 2:
        return int(options.estimand == "ATT")
    for position, level in enumerate(levels):
        if options.focal is not None and (options.focal == level or options.focal == str(level)):
            return position
    raise E2BError(f"Set focal to the level of {name!r} that is the target: {listing(levels, 10)}.")


def _codes(values: pd.Categorical | None) -> Array | None:
    return None if values is None else categorize(values).codes.astype(np.int64)


def _group_levels(name: str, values: pd.Categorical | None) -> tuple[Level, ...]:
    if values is None:
        return ()
    levels = plain_levels(categorize(values).categories)
    check_levels(f"by={name!r}", len(levels), len(values))
    if len(levels) < 2:
        raise DataError(f"by={name!r} has only one level in the complete rows. Leave it out.")
    return levels
