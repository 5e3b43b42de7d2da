"""Evaluate one part of a formula on data."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import sparse

from e2bstats._util.arrays import Array
from e2bstats._util.limits import check_cells, check_levels
from e2bstats._util.warning_filters import quiet
from e2bstats.errors import DataError, E2BError, FormulaError, clipped, listing
from e2bstats.formula.expressions import AS_NUMBER, adjusted, as_number
from e2bstats.formula.factors import Marked
from e2bstats.formula.functions import FUNCTIONS, LIMITED
from e2bstats.formula.histories import SUMMING
from e2bstats.formula.levels import alphabetical, categorize, find_level
from e2bstats.formula.parts import Part

_OURS = {AS_NUMBER: as_number, **SUMMING}  # what rewritten expressions call
_FEWER = "Use fewer terms or levels."
_NO_MISSING = patsy.NAAction(NA_types=[])


class Terms:
    """A part of the formula fitted to data: it has learned its knots, levels and codings.

    With `plain`, expressions mean what they do in Python and bases have no limit, which is how
    the curves in format 1 files were computed. Factors that other terms have `learned` are
    taken from those, whose rows must begin with the rows of `data`.
    """

    def __init__(
        self,
        part: Part,
        data: Mapping[str, Any],
        plain: bool = False,
        learned: Iterable["Terms"] = (),
    ) -> None:
        self.part = part
        self._plain = plain
        self._states: dict[str, tuple[patsy.EvalFactor, dict[str, Any]]] = {}
        self._listed: set[str] = set()
        self._levels: dict[str, pd.Index] = {}
        self._contrasts: dict[str, Any] = {}
        known: dict[str, Any] = {}
        for other in learned:
            known |= other.values
            self._states |= other._states
            self._listed |= other._listed
            self._levels |= other._levels
            self._contrasts |= other._contrasts
        self.values: dict[str, Any] = self._evaluate(data, known)
        self._levels = {code: found for code, found in self._levels.items() if code in self.values}
        for code, value in self.values.items():
            if (bad := _undefined(value)) is not None:
                raise DataError(
                    f"{part.translator.restore(code)} is infinite or undefined in {bad.sum():,} of "
                    f"{len(bad):,} rows. Remove or correct those rows, or use a transform that is "
                    "defined for all of them."
                )
        # Patsy codes factors that are already evaluated, so an identifier never gets that far.
        self._terms = [
            patsy.Term([patsy.LookupFactor(f.code) for f in term.factors]) for term in part.terms
        ]
        head = {code: self._boxed(code, value[:1]) for code, value in self.values.items()}
        width = sum(np.prod([self._width(f.code) for f in t.factors]) for t in part.terms)
        check_cells("The formula's terms", 0, int(width), _FEWER)
        try:
            with quiet():
                self._info = patsy.design_matrix_builders(
                    [self._terms], lambda: iter([head]), 0, _NO_MISSING
                )[0]
        except Exception as error:  # a user's contrast may raise anything
            raise self._failure("the categorical terms", error) from None
        spans = [self._info.term_slices[term] for term in self._terms]
        self.names = [
            part.translator.restore(name)
            for span in spans
            for name in self._info.column_names[span]
        ]
        self.term_of = [i for i, span in enumerate(spans) for _ in range(span.start, span.stop)]

    def columns(
        self, data: Mapping[str, Any] | None = None, skip: Collection[int] = ()
    ) -> list[Array]:
        """Return the model's columns, for the fitted data or for new `data`.

        New rows on which a term is undefined are NaN. `skip` holds positions of terms.
        """
        values = self.values if data is None else self._evaluate(data, {})
        rows = len(next(iter(values.values())))
        gaps = (
            [] if data is None else [b for v in values.values() if (b := _undefined(v)) is not None]
        )
        if gaps:
            values = values | {c: values[c].fillna(found[0]) for c, found in self._levels.items()}
            values = values | {
                c: np.nan_to_num(v) for c, v in values.items() if c not in self._levels
            }
        check_cells("The formula's terms", rows, sum(t not in skip for t in self.term_of), _FEWER)
        columns: list[Array] = []
        for position, source in enumerate(self.part.terms):
            codes = [factor.code for factor in source.factors]
            if position in skip:
                continue
            if not codes:
                columns.append(np.ones(rows))
            elif len(codes) == 1 and codes[0] not in self._levels:
                columns.extend(values[codes[0]].T)  # no copy, and far quicker than patsy
            else:
                columns.extend(self.coded(position, {code: values[code] for code in codes}).T)
        return [np.where(np.any(gaps, axis=0), np.nan, c) for c in columns] if gaps else columns

    def coded(self, position: int, values: Mapping[str, Any]) -> Array:
        """Return one term's columns for some values of its factors."""
        boxed = {code: self._boxed(code, value) for code, value in values.items()}
        info = self._info.subset([self._terms[position]])
        with quiet():
            return np.asarray(patsy.build_design_matrices([info], boxed, _NO_MISSING)[0])

    def by_cell(self, position: int) -> tuple[Array, Array, Any, list[str]] | None:
        """Describe a term of factors, perhaps times single numbers, without its n rows of columns.

        Return each row's cell (n) and number (n), the sparse table (cells, columns) of the term's
        coding, and the cells' names as in `every_level`. Any other term gives None.
        """
        codes = [factor.code for factor in self.part.terms[position].factors]
        factors = [code for code in codes if code in self._levels]
        numbers = [self.values[code] for code in codes if code not in self._levels]
        if not factors or any(number.shape[1] > 1 for number in numbers):
            return None
        shape = [len(self._levels[code]) for code in factors]
        cells = np.ravel_multi_index([self.values[code].codes for code in factors], shape)
        picks = np.unravel_index(np.arange(np.prod(shape)), shape)
        one_each: dict[str, Any] = dict.fromkeys(codes, np.ones((len(picks[0]), 1)))
        for code, pick in zip(factors, picks):
            one_each[code] = pd.Categorical.from_codes(pick, self._levels[code])
        names = [":".join(parts) for parts in product(*map(self._names, codes))]
        value = reduce(np.multiply, (number[:, 0] for number in numbers), np.ones(len(cells)))
        return cells, value, sparse.csc_array(self.coded(position, one_each)), names

    @property
    def categorical(self) -> bool:
        """Whether any factor has levels."""
        return bool(self._levels)

    def every_level(self, skip: Collection[int] = ()) -> Iterator[tuple[str, int, Array]]:
        """Yield each column's name, term and values, with an indicator for all levels alike."""
        for position, term in enumerate(self.part.terms):
            codes = [factor.code for factor in term.factors]
            if not codes or position in skip:
                continue
            for picks in product(*(enumerate(self._names(code)) for code in codes)):
                columns = (self._column(code, j) for code, (j, _) in zip(codes, picks))
                yield ":".join(name for _, name in picks), position, reduce(np.multiply, columns)

    def _names(self, code: str) -> list[str]:
        label = self.part.translator.restore(code)
        if code in self._levels:
            return [f"{label}[{level}]" for level in self._levels[code]]
        width = self.values[code].shape[1]
        return [label] if width == 1 else [f"{label}[{j}]" for j in range(width)]

    def _column(self, code: str, j: int) -> Array:
        value = self.values[code]
        return np.asarray((value.codes == j).astype(float) if code in self._levels else value[:, j])

    def cells(self) -> Iterator[tuple[str, int, Array]]:
        """Yield each wholly categorical term's name and position, and each row's cell from 0."""
        for position, term in enumerate(self.part.terms):
            codes = [factor.code for factor in term.factors]
            if codes and all(code in self._levels for code in codes):
                shape = [len(self._levels[code]) for code in codes]
                cells = np.ravel_multi_index([self.values[code].codes for code in codes], shape)
                yield (
                    self.part.translator.restore(":".join(codes)),
                    position,
                    cells.astype(np.int16),
                )

    def reference(self, code: str) -> int | None:
        """Return the position of the reference level that a factor declares, if it does."""
        contrast = self._contrasts.get(code)
        if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
            matrix = contrast.code_without_intercept(list(self._levels[code])).matrix
            return int(np.abs(matrix).sum(axis=1).argmin())
        return 0 if code in self._listed else None

    @property
    def guessed_order(self) -> bool:
        """Whether the first level of some factor is first by the alphabet alone."""
        return any(self.reference(c) is None and alphabetical(self.values[c]) for c in self._levels)

    def _width(self, code: str) -> float:
        return float(
            len(self._levels[code]) if code in self._levels else self.values[code].shape[1]
        )

    def _boxed(self, code: str, value: Any) -> Any:
        if code not in self._levels:
            return value
        return patsy.builtins.C(value, self._contrasts.get(code))

    def _evaluate(self, data: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
        translator = self.part.translator
        rows = len(next(iter(data.values())))
        values = {}
        for factor in self.part.factors:
            if factor.code in known:
                values[factor.code] = known[factor.code][:rows]
                continue
            label = translator.restore(factor.code)
            used = translator.used(factor.code)
            try:
                if factor.code == translator.alias(used[0]):
                    value = data[used[0]]
                else:
                    with quiet():  # copies, so that no function can write to the caller's data
                        copies = {translator.alias(c): pd.Series(data[c], copy=True) for c in used}
                        value = self._run(factor, copies)
                values[factor.code] = self._checked(factor.code, label, value, rows)
            except DataError:
                raise
            except Exception as error:  # the caller's functions may raise anything
                raise self._failure(label, error) from None
        return values

    def _run(self, factor: patsy.EvalFactor, data: Mapping[str, Any]) -> Any:
        if factor.code not in self._states:
            borrowed = self.part.borrowed
            code = factor.code if self._plain else adjusted(factor.code, borrowed)
            scopes = [borrowed, {} if self._plain else LIMITED, FUNCTIONS, _OURS]
            learner = patsy.EvalFactor(code)
            state: dict[str, Any] = {}
            for number in range(
                learner.memorize_passes_needed(state, patsy.EvalEnvironment(scopes))
            ):
                learner.memorize_chunk(state, number, data)
                learner.memorize_finish(state, number)
            self._states[factor.code] = learner, state
        learner, state = self._states[factor.code]
        return learner.eval(state, data)

    def _checked(self, code: str, label: str, value: Any, rows: int) -> Any:
        """Return a Categorical or a matrix with one row per data row."""
        marked = value if isinstance(value, Marked) else None
        while marked and isinstance(marked.values, Marked):  # such as C(relevel(x, "b"))
            marked = replace(marked.values, contrast=marked.contrast)
        value = marked.values if marked else value
        if np.ndim(value) not in (1, 2) or len(value) != rows:
            raise FormulaError("it must give one value for each row")
        if marked or (np.ndim(value) == 1 and pd.array(value[:0]).dtype.kind not in "fiuc"):
            value = categorize(value)
            if code not in self._levels:
                check_levels(label, len(value.categories), rows)
                self._levels[code] = self._declare(code, label, marked, value.categories)
            return value.set_categories(self._levels[code])
        return np.asarray(value).astype(float, casting="same_kind", copy=False).reshape(rows, -1)

    def _declare(self, code: str, label: str, marked: Marked | None, found: pd.Index) -> pd.Index:
        """Note a factor's coding, and return its levels in their declared order."""
        if marked is None:
            return found
        if marked.levels is not None:
            listed = [j for level in marked.levels if (j := find_level(found, level)) is not None]
            if left_out := list(found.delete(listed)):
                raise DataError(f"The levels in {label} leave out {listing(left_out)}. List all.")
            found = found[listed]
            self._listed.add(code)
        if marked.first is not None:
            first = marked.position_of_first(found)
            found = found[[first, *np.delete(np.arange(len(found)), first)]]
            self._listed.add(code)
        contrast = marked.contrast
        reference = contrast.reference if isinstance(contrast, patsy.Treatment) else None
        if reference is not None and (j := find_level(found, reference)) is not None:
            contrast = patsy.Treatment(list(found)[j])
        self._contrasts[code] = contrast
        return found

    def _failure(self, label: str, error: BaseException) -> FormulaError:
        cause = error.__cause__ or error
        reason = getattr(cause, "message", None) or str(cause)
        kind = "" if isinstance(cause, E2BError | patsy.PatsyError) else f"{type(cause).__name__}: "
        return FormulaError(
            f"Cannot evaluate {label}: {kind}{clipped(self.part.translator.restore(reason), 200)}"
        )


def _undefined(value: Any) -> Array | None:
    """Mark the rows of a Categorical or a matrix that hold no value, if there are any."""
    with quiet():
        if isinstance(value, np.ndarray) and np.isfinite(value.sum()):
            return None
    bad = ~np.isfinite(value).all(axis=1) if isinstance(value, np.ndarray) else value.isna()
    return np.asarray(bad) if bad.any() else None
