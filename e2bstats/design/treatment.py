"""Read the outcome and the treatment from their evaluated terms."""

from typing import Any

import numpy as np
import pandas as pd

from e2bstats._util.arrays import Array
from e2bstats.design.columns import is_binary
from e2bstats.design.discrete import LevelMap
from e2bstats.errors import DataError, E2BError, FormulaError, listing, shown
from e2bstats.formula.levels import Level, categorize, find_level, plain_levels
from e2bstats.formula.terms import Terms


def _check_magnitude(name: str, values: Array) -> None:
    size = max(abs(values.min()), abs(values.max()))
    if size > 1e70 or 0 < size < 1e-70:
        raise DataError(f"{name} is of size {size:.0e}, too extreme for a variance. Rescale it.")


def read_outcome(terms: Terms, cautions: list[str]) -> tuple[str, Array, tuple[Level, ...]]:
    """Return the outcome's name, its values, and the levels coded 0 and 1 if it has any."""
    ((code, value),) = terms.values.items()
    name = terms.part.translator.restore(code)
    levels: tuple[Level, ...] = ()
    if isinstance(value, pd.Categorical):
        levels = plain_levels(value.categories)
        if len(levels) > 2:
            raise DataError(
                f"The outcome {shown(name)} has {len(levels)} categories ({listing(levels)}). Give "
                "numbers, or recode it to two levels."
            )
        reference = terms.reference(code) or 0
        levels = levels[::-1] if reference else levels
        value = ((value.codes != reference) | (levels == (True,)))[:, None]
        if terms.guessed_order and len(levels) == 2:
            bare = terms.part.columns[0] if terms.part.is_bare(code) else name
            cautions.append(
                f"The outcome's event was taken to be {shown(levels[1])} and not "
                f"{shown(levels[0])}, from the alphabet alone. To choose, write the outcome as "
                f"{bare} == {shown(levels[1])}."
            )
    if value.shape[1] != 1:
        raise FormulaError(f"The outcome {name} has {value.shape[1]} columns. Name one.")
    y = value[:, 0].astype(float)
    _check_magnitude(f"The outcome {shown(name)}", y)
    return name, y, levels


def check_varies(name: str, y: Array) -> None:
    """Refuse a constant outcome."""
    if y.min() == y.max():
        raise DataError(
            f"The outcome {shown(name)} is constant, so no effect on it can be estimated."
        )


def read_doses(
    name: str, raw: Any, terms: Terms
) -> tuple[Array, tuple[Level, ...], LevelMap | None]:
    """Return continuous doses, or each row's level, the levels and their map from `raw`."""
    codes, values = zip(*terms.values.items())
    own = True  # are the levels the column's own values?
    if len(values) == 1 and isinstance(values[0], pd.Categorical):
        discrete, own = values[0], terms.part.is_bare(codes[0])
    elif raw.dtype.kind not in "fiu" or is_binary(raw):
        discrete = categorize(raw)
    elif all(isinstance(value, pd.Categorical) for value in values):
        raise FormulaError(f"Write the steps of {name!r} as one term, such as pd.cut({name}, 3).")
    elif len(values) == 1 and values[0].shape[1] == 1 and is_binary(values[0][:, 0]):
        discrete, own = categorize(values[0][:, 0]), False
    else:
        for code, value in terms.values.items():
            if isinstance(value, np.ndarray):
                _check_magnitude(f"The curve term {terms.part.translator.restore(code)!r}", value)
        return raw.astype(float), (), None
    levels = plain_levels(discrete.categories)
    level_map = LevelMap.same(levels) if own else LevelMap.of(raw, discrete.codes)
    return discrete.codes.astype(float), levels, level_map


def declared_reference(terms: Terms, levels: tuple[Level, ...]) -> int | None:
    """Return the position of the treatment's level that the formula names as its reference."""
    for code, value in terms.values.items():
        if (reference := terms.reference(code)) is not None:
            return find_level(levels, value.categories[reference])
    return None


def read_focal(
    terms: Terms, levels: tuple[Level, ...], estimand: str, focal: Any, cautions: list[str]
) -> int | None:
    """Return the position of the level whose members are the target population, if not all are."""
    name = shown(terms.part.columns[0])
    if estimand == "ATE":
        if focal is not None:
            raise E2BError("focal names the target group of estimand='ATT' or 'ATC'. Set one.")
        return None
    if not levels:
        raise E2BError(
            f"estimand={estimand!r} needs a binary or categorical treatment, and {name} is "
            "continuous. Use 'ATE'."
        )
    reference = declared_reference(terms, levels)
    position = reference if estimand == "ATC" else None
    if focal is not None:
        position = find_level(levels, focal)
    elif len(levels) == 2:
        position = (reference or 0) if estimand == "ATC" else 1 - (reference or 0)
        if terms.guessed_order:
            cautions.append(
                f"The {estimand}'s target group was taken to be {shown(levels[position])} and not "
                f"{shown(levels[1 - position])}, from the alphabet alone. Set focal to choose."
            )
    if position is None:
        raise E2BError(
            f"Set focal to the level of {name} that is the target: {listing(levels, 10)}."
        )
    return position
