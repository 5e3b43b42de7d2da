"""Build the confounder matrix, and the columns that describe it whatever its levels are called.

A factor's dummies leave one level out. Exact balance does not care which, but loosened balance,
and any report of it, must treat all levels alike.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from e2bstats._util.arrays import ALL, Array
from e2bstats.design.confounders.columns import (
    Implied,
    Scaling,
    is_binary,
    standardize,
    standardize_into,
    standardized,
)
from e2bstats.design.confounders.factored import Factored, Matrix, gram

Column = tuple[str, int, Array]  # a name, the position of its term, and (n) values
# A name, whether the formula wrote it, and (n) values; or several of each at once
Candidate = tuple[Any, Any, Matrix]
# Both allow for rounding alone, in standardized columns.
_SAME = 1e-9  # the gap between the projections of equal columns
_UNEXPLAINED = 1e-6  # the SD of a spanned column's residual; larger, since a solve rounds more


def confounder_matrix(
    coded: list[Column], every_level: Iterable[Column] | None, moments: int, interactions: bool
) -> tuple[Array, Scaling]:
    """Standardize the `coded` columns. `every_level` is None if no term is categorical."""
    names, terms, columns = zip(*coded)
    x, scaling = standardize(columns, names, moments, terms if interactions else None)
    if every_level is None and not scaling.dropped:
        return x, scaling
    candidates = expanded(coded if every_level is None else every_level, moments, interactions)
    return x, with_implied(x, scaling, candidates)


def _standardized(column: Array) -> Array | None:
    out = np.empty(len(column))
    return out if standardize_into(column, out)[1] else None


def expanded(columns: Iterable[Column], moments: int, interactions: bool) -> Iterator[Candidate]:
    """Yield each column's name, True and values; then its powers and products, with False."""
    held = []
    for name, term, column in columns:
        yield name, True, column
        needed = interactions or (moments > 1 and not is_binary(column))
        if needed and (z := _standardized(column)) is not None:
            held.append((name, term, z))
    for power in range(2, moments + 1):
        yield from ((f"{name}^{power}", False, z**power) for name, _, z in held if not is_binary(z))
    for (first, i, u), (second, j, v) in combinations(held if interactions else [], 2):
        if i != j:
            yield f"{first}:{second}", False, u * v


def _fingerprints(
    candidates: Iterable[Candidate], probes: Array, known: Collection[str]
) -> Iterator[tuple[str, bool, Array, Callable[[], Array]]]:
    """Yield each varying candidate, with its projections (2) and a way to its standardized values.

    Two columns are equal, up to sign, if two random projections of them are.
    """
    for names, written, values in candidates:
        if isinstance(values, Factored):
            z, _, scale = standardized(values)
            prints = probes @ z
            flags = np.broadcast_to(written, len(names))
            for j in np.flatnonzero(scale):
                yield names[j], bool(flags[j]), prints[:, j], partial(z.__getitem__, (ALL, j))
        elif names in known:
            yield names, written, np.zeros(2), values.copy
        elif (column := _standardized(values)) is not None:
            yield names, written, probes @ column, column.copy


def with_implied(x: Matrix, scaling: Scaling, candidates: Iterable[Candidate]) -> Scaling:
    """Record the `candidates` that x (n, k) spans but lacks, and x's columns that are none."""
    n, k = x.shape
    if not k:
        return scaling
    probes = np.random.default_rng(0).standard_normal((2, n)) / np.sqrt(n)
    prints = probes @ x
    position = {name: j for j, name in enumerate(scaling.names)}
    factor = cho_factor(gram(x) / n + 1e-15 * np.eye(k))
    contrasts = np.ones(k, bool)
    names = []
    written = []
    coefficients = []
    before: list[int] = []
    spanned = True
    for name, is_written, fingerprint, values in _fingerprints(candidates, probes, position):
        j = position.get(name)
        if j is None:
            same_sign = abs(prints - fingerprint[:, None]).max(axis=0)
            opposite_sign = abs(prints + fingerprint[:, None]).max(axis=0)
            gaps = np.minimum(same_sign, opposite_sign)
            j = int(gaps.argmin()) if gaps.min() < _SAME else None
        if j is None:
            z = values()
            slopes = cho_solve(factor, z @ x / n, check_finite=False)
            # Refine once.
            slopes += cho_solve(factor, (z - x @ slopes) @ x / n, check_finite=False)
            if np.std(z - x @ slopes) > _UNEXPLAINED:  # the user's contrasts leave levels out
                spanned = False
                continue
            prints = np.column_stack([prints, fingerprint])
            names.append(name)
            written.append(is_written)
            coefficients.append(slopes)
        elif j < k and contrasts[j]:
            contrasts[j] = False
            before += [j] * (len(names) - len(before))
    if not names:
        return scaling
    before += [k] * (len(names) - len(before))
    implied = Implied(
        names=tuple(names),
        coefficients=np.array(coefficients).T,
        before=np.array(before),
        written=np.array(written),
        contrasts=contrasts & spanned,
    )
    return replace(scaling, implied=implied)


def without_gaps(columns: Iterable[Column], gaps: Mapping[int, Array]) -> Iterator[Column]:
    """Take rows whose level is missing out of the level that filled the gap."""
    for name, term, column in columns:
        yield name, term, np.where(gaps[term], 0.0, column) if term in gaps else column
