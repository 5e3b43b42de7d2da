"""Build the confounder matrix when a term has many levels, in time and memory linear in rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import Scaling, restandardize, standardize
from e2bstats.design.confounders.factored import Factored, side_by_side
from e2bstats.design.confounders.implied import Candidate, Column, expanded, with_implied
from e2bstats.formula.terms import Terms

MANY_COLUMNS = 32  # from here on, sparse is quicker


@dataclass(frozen=True)
class Wide:
    """One term: its columns as patsy codes them, and a column for every level."""

    names: list[str]
    coded: Factored
    level_names: list[str]
    levels: Factored


def wide_terms(terms: Terms, gaps: Mapping[int, Array], moments: int) -> dict[int, Wide]:
    """Return the terms, by position, to hold sparsely. Rows in a term's `gaps` are zero."""
    found = {}
    for position in np.flatnonzero(np.bincount(terms.term_of) >= MANY_COLUMNS).tolist():
        if (by_cell := terms.by_cell(position)) is None:
            continue
        cells, value, table, level_names = by_cell
        if moments > 1 and not (np.isin(table.data, (0, 1)).all() and np.all(value == 1)):
            continue  # its columns would get powers
        value = np.where(gaps.get(position, False), 0, value)
        m = len(level_names)
        nothing = np.empty((len(cells), 0))
        index = cells.astype(np.int32)[:, None]
        identity = sparse.csc_array(sparse.identity(m))
        levels = Factored(nothing, index, value[:, None], np.empty((0, m)), identity)
        names = [name for name, term in zip(terms.names, terms.term_of) if term == position]
        found[position] = Wide(names, levels.mapped(table), level_names, levels)
    return found


def factored_matrix(
    coded: list[Column], every_level: Iterable[Column], wide: Mapping[int, Wide], moments: int
) -> tuple[Factored, Scaling] | None:
    """Do as `confounder_matrix` does, for the `wide` terms and the other terms' columns.

    Return None if some column is so nearly redundant that it takes dense arithmetic.
    """
    blocks = [term.coded for term in wide.values()]
    names = [name for term in wide.values() for name in term.names]
    position = {name: float(at) for at, term in wide.items() for name in term.names}
    centre = np.zeros(len(names))
    scale = np.ones(len(names))
    dropped: tuple[str, ...] = ()
    if coded:
        x, dense_scaling = standardize(
            [column for *_, column in coded], [c[0] for c in coded], moments
        )
        blocks.append(Factored.of(x))
        names += dense_scaling.names
        position |= {name: at for name, at, _ in coded}
        centre = np.r_[centre, dense_scaling.centre]
        scale = np.r_[scale, dense_scaling.scale]
        dropped = dense_scaling.dropped
    order = np.argsort([position.get(name, np.inf) for name in names], kind="stable")
    written = sum(name in position for name in names)
    old = Scaling(tuple(names[j] for j in order), centre[order], scale[order], written, dropped)
    if (found := restandardize(side_by_side(blocks).select(order), old)) is None:
        return None
    matrix, scaling = found
    dropped = tuple(sorted(scaling.dropped, key=lambda name: position.get(name, np.inf)))
    others = list(every_level)
    levels: list[tuple[int, Candidate]] = [(at, (name, True, c)) for name, at, c in others]
    levels += [(at, (term.level_names, True, term.levels)) for at, term in wide.items()]
    levels.sort(key=lambda pair: pair[0])
    powers = (candidate for candidate in expanded(others, moments, False) if not candidate[1])
    candidates = chain((candidate for _, candidate in levels), powers)
    return matrix, with_implied(matrix, replace(scaling, dropped=dropped), candidates)
