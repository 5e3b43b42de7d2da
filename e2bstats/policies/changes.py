"""Read a policy, which is a function or an expression, and find each unit's new dose."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats._util.notes import noting
from e2bstats.design.curve.coding import CurveBasis, LevelMap
from e2bstats.design.sample.units import Units
from e2bstats.design.sample.variables import mentions
from e2bstats.errors import DataError, E2BError, FormulaError, listing, shown
from e2bstats.estimands.doses import is_table
from e2bstats.fitting.fit import Fit, check_doses
from e2bstats.formula.parts import Namespace, Part, check_comparisons, parse, roles
from e2bstats.formula.syntax import Translator, in_formula, tokenize
from e2bstats.formula.terms import Terms
from e2bstats.formula.unavailable import check_calls
from e2bstats.reading.coding.treatment import at_doses
from e2bstats.reading.selecting import select
from e2bstats.reading.taking.records import take
from e2bstats.reading.taking.table import Table
from e2bstats.weighting.e2b.surfaces import user_call

# If 1% of the doses come this near zero, in standard deviations, and none pass it, they are
# amounts. A wider margin would refuse more policies whose negative doses are possible.
_NEAR_ZERO = 0.5
_ASSIGNED = re.compile(r"(`[^`]+`|[\w.]+)\s*=(?!=)\s*(\S.*)", re.DOTALL)


def named_changes(change: Any) -> dict[Any, Any]:
    """Return each policy under its name."""
    changes = change
    if not isinstance(change, Mapping):
        name = change if isinstance(change, str) else getattr(change, "__name__", "policy")
        changes = {"policy" if name == "<lambda>" else name: change}
    for policy in changes.values() or [change]:
        if not (callable(policy) or (isinstance(policy, str) and policy.strip())):
            raise E2BError(
                "A policy is a function from the doses to new ones, an expression such as "
                f"'pmin(dose, 9)', or a dict of those; not {shown(policy)}."
            )
    return dict(changes)


def _constant(text: str) -> Any:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval({"TRUE": "True", "FALSE": "False"}.get(text.strip(), text.strip()))
    return None


def parse_policy(text: str, columns: list[str], namespace: Namespace, rows: int) -> Part | None:
    """Parse an expression. Return None if it is one constant dose or level."""
    if _constant(text) is not None:
        return None
    translator = Translator(text, columns)
    tokens = tokenize(text)
    check_calls(text, tokens, columns, namespace)
    part = parse("0 + " + translator.expression(tokens), translator, namespace, rows)
    if len(part.factors) != 1:
        raise FormulaError(f"The policy {shown(text)} must be one expression for the new dose.")
    return part


def assignments(text: str) -> list[tuple[str | None, str]]:
    """Split ``a = ...; b = ...`` into names and expressions. A bare expression has no name."""
    ends = [token.start for token in tokenize(text) if token.text == ";" and not token.depth]
    pieces = (text[i + 1 : j] for i, j in zip([-1, *ends], [*ends, len(text)]))
    found = [(_ASSIGNED.fullmatch(piece.strip()), piece) for piece in pieces if piece.strip()]
    return [(m[1].strip("`"), m[2]) if m else (None, piece) for m, piece in found]


def shifted_units(
    fit: Fit, change: Any, table: Table | None, namespace: Namespace, others: set[str]
) -> list[Units]:
    """Return each subgroup's units, with the target's at their new doses.

    The policy is called once. `table` holds the target's rows: the data, unless the fit had a
    target table. `others` receives the policy's columns that the fit does not adjust for.
    """
    curve = fit.design.curve
    samples = [group.sample for group in fit.groups]
    is_table = samples[0].target.is_table
    origins = [sample.units.origin[sample.in_target] for sample in samples]
    origin = np.concatenate(origins)
    natural = np.concatenate([sample.units.dose[sample.in_target] for sample in samples])
    if np.isnan(natural).any():
        names = listing(shown(treatment.name) for treatment in curve.treatments)
        raise E2BError(
            "A policy changes each unit's own dose, and the target's are unknown. Refit with a "
            f"complete column {names} in the target."
        )
    if is_table:  # its rows are numbered on from the data's
        origin = origin - 1 - max(sample.origin.max() for sample in samples)
    order = np.argsort(origin)
    rows = PolicyRows(fit, origin[order], natural[order], table, is_table)
    shifted = natural.copy()
    shifted[order] = new_doses(rows, change, namespace, others)
    by_subgroup = []
    for sample, new in zip(samples, np.split(shifted, np.cumsum(list(map(len, origins))))):
        dose = sample.units.dose.copy()
        dose[sample.in_target] = new
        try:
            by_subgroup.append(at_doses(sample, dose, curve))
        except E2BError as error:
            raise DataError(f"The policy gives impossible doses. {error}") from None
    return by_subgroup


def new_doses(rows: "PolicyRows", change: Any, namespace: Namespace, others: set[str]) -> Array:
    """Return the rows' doses under a policy. `others` is as in `shifted_units`."""
    shifted = rows.dose.copy()
    for j, values in _asked(rows, change, namespace, others).items():
        np.atleast_2d(shifted.T)[j] = _checked(rows, j, values)
    return shifted


@dataclass(frozen=True)
class PolicyRows:
    """The target's rows in the caller's order. If `foreign`, they are from another table."""

    fit: Fit
    origin: Array
    dose: Array
    table: Table | None
    foreign: bool

    @property
    def treatments(self) -> tuple[CurveBasis, ...]:
        """The coding of each column of `dose`."""
        return self.fit.design.curve.treatments

    @property
    def known(self) -> tuple[str, ...]:
        """The columns that the fit adjusts for, and the treatments."""
        names = (treatment.name for treatment in self.treatments)
        return *names, *self.fit.groups[0].sample.units.sources

    @property
    def names(self) -> list[str]:
        """All the columns that a policy may name."""
        return list(dict.fromkeys(self.known)) if self.table is None else self.table.names

    @property
    def index(self) -> pd.Index:
        index = self.fit.design.target_index if self.foreign else self.fit.design.index
        if index is None and self.table is not None:  # an earlier release did not store it
            index = self.table.index
        return pd.Index(self.origin) if index is None else index[self.origin]

    @property
    def pass_table(self) -> str:
        return f"Pass the {'target table' if self.foreign else 'table'} as data=."

    def column(self, name: str) -> pd.Series:
        """Return a column of the data, from the fit itself if it is the treatment."""
        curve = self.fit.design.curve
        for treatment, dose in zip(self.treatments, np.atleast_2d(self.dose.T)):
            if name == treatment.name and treatment.level_map in (
                None,
                LevelMap.same(treatment.levels),
            ):
                values = treatment.values_of(dose)
                values = values if treatment.order else np.asarray(values)
                return pd.Series(values, self.index, name=name, copy=True)
        if self.table is None:
            raise E2BError(f"A stored result lacks column {shown(name)}. {self.pass_table}")
        if self.foreign:
            check_doses(curve, self.table, self.origin, self.dose, "target")
        else:
            self.fit.check_rows(self.table)
        column = self.table.raw(name).iloc[self.origin].copy()
        if order := self.fit.design.orders.get(name):  # this table may have lost it, or another
            codes = LevelMap.same(order).find(name, column, None)
            ordered = pd.Categorical.from_codes(
                np.nan_to_num(codes, nan=-1).astype(int), order, True
            )
            return pd.Series(ordered, column.index, name=name)
        return column

    def with_all_labels(self, name: str, values: Any) -> Any:
        """Add the labels that these rows lack, but the fit or the rest of the table has."""
        if not isinstance(values, pd.Categorical):
            return values
        sample = self.fit.groups[0].sample
        names = (*sample.scaling.level_names(), *sample.scaling.dropped, *sample.arms)
        terms = (term for term in names if mentions(term, name, sample.units.sources))
        labels = {label for term in terms for label in re.findall(r"\[(?:T\.)?([^]]*)\]", term)}
        if self.table is not None and name in self.table.names:
            labels |= {value for value in self.table.raw(name).unique() if isinstance(value, str)}
        text = values.categories.inferred_type == "string"
        return values.add_categories(sorted(labels - set(values.categories))) if text else values

    def refuse(self, bad: Array, what: str, remedy: str) -> None:
        if bad.any():
            first = self.index[bad.argmax()]
            raise DataError(f"{what} in {bad.sum():,} rows, first in row {first}. {remedy}")


def _asked(rows: PolicyRows, change: Any, namespace: Namespace, others: set[str]) -> dict[int, Any]:
    """Return the new values of each treatment that the policy sets, all from the old doses."""
    names = [treatment.name for treatment in rows.treatments]
    if callable(change) and len(names) == 1:
        return {0: user_call("policy", change, rows.column(names[0]))}
    if callable(change):
        doses = pd.DataFrame({name: rows.column(name).array for name in names}, rows.index)
        if not is_table(table := user_call("policy", change, doses)):
            raise E2BError(
                f"With several treatments ({listing(names)}), a policy takes a table of their "
                "doses and returns one, as in lambda d: d.assign(a=d.a + 1)."
            )
        given = [(name, table[name]) for name in getattr(table, "columns", table)]
    else:
        sole = names[0] if len(names) == 1 else None
        given = [(name or sole, text) for name, text in assignments(change)]
    if not given or len(dict(given)) < len(given) or any(name not in names for name, _ in given):
        raise E2BError(
            f"A policy sets treatments ({listing(names)}), each by name and at most once, as in "
            f"'{in_formula(names[0])} = 0.9 * {in_formula(names[0])}', with ';' between them. This "
            f"one sets {listing(name or 'no name' for name, _ in given) or 'none'}."
        )
    return {
        names.index(name): rule if callable(change) else _evaluated(rows, rule, namespace, others)
        for name, rule in given
    }


def check_not_outcome(rows: PolicyRows, column: str) -> None:
    """Refuse a column that is part of the outcome."""
    design = rows.fit.design
    outcomes = [design.outcome, "" if design.outcome_form == "offset" else design.outcome_unit]
    if any(mentions(outcome, column, [*rows.names, column]) for outcome in outcomes):
        raise DataError(
            f"The policy uses the outcome {shown(column)}, which is not known when the dose is "
            "set. Write it in terms of the dose and the confounders."
        )


def _evaluated(rows: PolicyRows, change: str, namespace: Namespace, others: set[str]) -> Any:
    design = rows.fit.design
    names = rows.names
    try:
        part = parse_policy(change, names, namespace, len(design.index))
    except FormulaError as error:
        hint = f" Is it a column? {rows.pass_table}" if rows.table is None else ""
        raise FormulaError(f"{'In the target: ' if rows.foreign else ''}{error}{hint}") from None
    if part is None:
        return _constant(change)
    for column in set(part.columns) - {*rows.known, design.argument_names.get("by")}:
        check_not_outcome(rows, column)
        others.add(column)
    used = {column: rows.column(column).array for column in part.columns}
    for column, values in used.items():
        what = f"Column {shown(column)}, which the policy uses, is missing"
        rows.refuse(np.asarray(pd.isna(values)), what, "Fill it in.")
    cleaned = select(take(Table(used), roles([part]), {}), "raise").everyone
    labelled = {k: rows.with_all_labels(k, values) for k, values in cleaned.columns.items()}
    with noting() as notes:
        check_comparisons(part, labelled)
    if notes:
        raise DataError(notes[0].text)
    try:
        (value,) = Terms(part, cleaned.columns).values.values()
    except DataError as error:
        raise DataError(f"The policy gives missing or impossible doses: {error}") from None
    return value[:, 0] if isinstance(value, np.ndarray) and value.shape[1] == 1 else value


def _checked(rows: PolicyRows, position: int, values: Any) -> Array:
    """Return the policy's `values` as doses, or positions of levels."""
    curve = rows.treatments[position]
    count = len(rows.dose)
    natural = np.atleast_2d(rows.dose.T)[position]
    if isinstance(values, pd.Series) and not values.index.equals(rows.index):
        if not (values.index.is_unique and rows.index.isin(values.index).all()):
            raise DataError("The policy's doses have another index. Return their .to_numpy().")
        values = values.reindex(rows.index)
    if np.shape(values) not in ((), (count,)):
        raise DataError(
            f"The policy must give one dose for each of the {count:,} rows that it is given, but "
            f"gave shape {np.shape(values)}. To use other columns, write it as an expression."
        )
    values = pd.Series(np.full(count, values) if np.ndim(values) == 0 else np.asarray(values))
    name = shown(curve.name)
    keep = "To leave a row as it is, give its own dose."
    rows.refuse(values.isna().to_numpy(), f"The policy leaves {name} missing", keep)
    if curve.levels:
        try:
            known = curve.level_map or LevelMap.same(curve.levels)
            return replace(curve, level_map=known).doses_of(values)
        except E2BError as error:
            fault = str(error).partition(" Use a value")[0]
            raise DataError(
                f"The policy gives an impossible dose. {fault} The levels are "
                f"{listing(curve.levels, 10)}."
            ) from None
    if values.dtype == bool:
        raise DataError(f"The policy gives True and False, not doses of {name}. Use ifelse().")
    shifted = curve.doses_of(values)
    rows.refuse(np.isinf(shifted), f"The policy makes {name} infinite", keep)
    if natural.min() >= 0 and np.quantile(natural, 0.01) <= _NEAR_ZERO * natural.std():
        remedy = "No dose in the data is. Stop at zero with pmax(..., 0) or np.maximum."
        rows.refuse(shifted < -1e-12 * natural.max(), f"The policy makes {name} negative", remedy)
    return np.where(np.abs(shifted - natural) <= 1e-14 * np.abs(natural), natural, shifted)
