"""Standardize columns, add their powers and products, and drop the redundant ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf

from e2bstats._util.arrays import PILOT_ROWS, Array
from e2bstats._util.limits import check_cells
from e2bstats._util.threads import thread_map
from e2bstats.design.confounders.factored import Factored

_PARALLEL_ROWS = 500_000  # from which threads share the columns; for speed only
_LEAST_PIVOT = 1e-8  # below this share of its variance, a Gram matrix cannot judge a column
_PANEL = 64  # columns that are factored together; for speed only
_LEAST_RESIDUAL = 1e-7  # the tolerance of R's lm


@dataclass(frozen=True)
class Implied:
    """The m standardized columns that a matrix x (n, k) spans but lacks, such as first levels.

    They are ``x @ coefficients``, and each is listed `before` a column of x. `written` (m) is
    False for powers and products. `contrasts` (k) marks x's columns that stand for no one level.
    """

    names: tuple[str, ...]
    coefficients: Array
    before: Array
    written: Array
    contrasts: Array


@dataclass(frozen=True)
class Scaling:
    """What the columns of a standardized matrix stand for.

    The first `n_written` come from the formula; powers and products follow.
    """

    names: tuple[str, ...]
    centre: Array
    scale: Array
    n_written: int
    dropped: tuple[str, ...]
    implied: Implied | None = None

    def then(self, new: "Scaling") -> "Scaling":
        """Describe the result of standardizing these columns again, as `new` says."""
        position = {name: j for j, name in enumerate(self.names)}
        kept = np.array([position[name] for name in new.names], dtype=int)
        centre = self.centre[kept]
        scale = self.scale[kept]
        written = int(np.sum(kept < self.n_written))
        dropped = self.dropped + new.dropped
        return Scaling(new.names, centre + scale * new.centre, scale * new.scale, written, dropped)

    def led_by(self, names: Sequence[str]) -> "Scaling":
        """Describe these columns behind some others, which are taken as they are."""
        k = len(names)
        implied = self.implied
        if implied is not None:
            implied = replace(
                implied,
                coefficients=np.pad(implied.coefficients, ((k, 0), (0, 0))),
                before=implied.before + k,
                contrasts=np.pad(implied.contrasts, (k, 0)),
            )
        return Scaling(
            names=(*names, *self.names),
            centre=np.r_[np.zeros(k), self.centre],
            scale=np.r_[np.ones(k), self.scale],
            n_written=self.n_written + k,
            dropped=self.dropped,
            implied=implied,
        )

    def arranged(self, of_x: Array, of_implied: Array, contrasts: bool = False) -> Array:
        """Merge an entry for each of x's columns with one for each implied column."""
        assert self.implied is not None
        kept = np.r_[contrasts | ~self.implied.contrasts, np.ones(len(of_implied), bool)]
        positions = np.r_[np.arange(len(of_x)), self.implied.before - 0.5]
        order = np.argsort(positions, kind="stable")
        return np.concatenate([of_x, of_implied])[order[kept[order]]]

    def level_names(self, contrasts: bool = False) -> list[str]:
        """Name the columns of `Sample.per_level`."""
        if self.implied is None:
            return list(self.names)
        of_x = np.array(self.names, object)
        of_implied = np.array(self.implied.names, object)
        return list(self.arranged(of_x, of_implied, contrasts))

    @property
    def level_written(self) -> Array:
        """Which of those columns come from the formula, and are not powers or products."""
        written = np.arange(len(self.names)) < self.n_written
        return written if self.implied is None else self.arranged(written, self.implied.written)


def is_binary(column: Array) -> bool:
    """Tell whether a column has at most two values."""
    if len(np.unique(column[:64])) > 2:
        return False
    return bool(np.all((column == column.min()) | (column == column.max())))


def exact_indicator(column: Array) -> Array:
    """Give an implied indicator, which is a sum of other columns, its two exact values again."""
    low = column.min()
    high = column.max()
    exact = np.where(column > (low + high) / 2, high, low)
    return exact if np.abs(column - exact).max() < _LEAST_RESIDUAL else column


def standardize_into(column: Array, out: Array) -> tuple[float, float]:
    """Write the column with mean 0 and variance 1, or as zeros if it is constant."""
    size = np.abs(column[:: max(1, len(column) // 1000)]).max()
    unit = size if size > 1e100 or 0 < size < 1e-100 else 1.0  # keeps the squares in range
    column = column if unit == 1 else column / unit
    centre = column.mean()
    np.subtract(column, centre, out=out)
    if abs(centre) > 1e3 * np.abs(out[:1000]).max():
        out -= out.mean()  # the first mean's rounding matters this far from zero
    scale = np.sqrt(out @ out / len(out))
    if scale <= 1e-15 * abs(centre):  # only rounding
        out[:] = 0
        return centre * unit, 0.0
    out *= 1 / scale
    return centre * unit, scale * unit


def _independent(matrix: Array) -> list[int]:
    """Pick, in order, the columns of a `matrix` (n, k) that earlier ones do not span.

    A column that is almost spanned, such as the square of a year, is replaced by its
    standardized residual, which spans the same and is well conditioned.
    """
    n, width = matrix.shape
    # More rows can only raise a pivot, so the first ones usually settle it.
    for rows in [matrix[:PILOT_ROWS], matrix] if n > PILOT_ROWS else [matrix]:
        gram = rows.T @ rows / n
        lower, failed = dpotrf(gram, lower=True) if width else (gram, 0)
        if not failed and np.all(np.diag(lower) ** 2 >= _LEAST_PIVOT):
            return list(range(width))
    lower = np.zeros((width, width))
    kept: list[int] = []
    for j in range(width):
        if gram[j, j] == 0:
            continue
        k = len(kept)
        factor = lower[:k, :k]
        row = solve_triangular(factor, gram[kept, j], lower=True, check_finite=False) if k else []
        pivot = gram[j, j] - np.dot(row, row)
        if pivot < _LEAST_PIVOT:
            residual = matrix[:, j].copy()
            slopes = np.zeros(width)
            for _ in range(2):  # the second pass removes the first one's rounding
                half = solve_triangular(factor, (residual @ matrix)[kept] / n, lower=True)
                slopes[kept] = solve_triangular(factor.T, half)
                residual -= matrix @ slopes
            if residual.std() < _LEAST_RESIDUAL:
                continue
            matrix[:, j] = residual / residual.std()
            gram[j] = gram[:, j] = matrix[:, j] @ matrix / n
            row = np.zeros(k)
            pivot = 1.0
        lower[k, :k] = row
        lower[k, k] = np.sqrt(pivot)
        kept.append(j)
    return kept


def standardize(
    columns: Sequence[Array],
    names: Sequence[str],
    moments: int = 1,
    term_of: Sequence[int] | None = None,
) -> tuple[Array, Scaling]:
    """Return a column-major standardized matrix of full rank.

    Powers up to `moments` are added and, if `term_of` is given, products of columns from
    different terms. Both are taken of standardized columns, so they ignore units and origin.
    """
    n = len(columns[0])
    written = len(columns)
    powered = [j for j in range(written) if moments > 1 and not is_binary(columns[j])]
    crossed = 0 if term_of is None else (written**2 - int(np.sum(np.bincount(term_of) ** 2))) // 2
    width = written + len(powered) * (moments - 1) + crossed
    check_cells("The confounders", n, width, "Use fewer moments or no interactions.")
    matrix = np.empty((n, width), order="F")
    powers = (
        (f"{names[j]}^{power}", matrix[:, j] ** power)
        for power in range(2, moments + 1)
        for j in powered
    )
    products = (
        (f"{names[i]}:{names[j]}", matrix[:, i] * matrix[:, j])
        for i, j in combinations(range(written if crossed else 0), 2)
        if term_of is not None and term_of[i] != term_of[j]
    )
    labels = list(names)
    stats = np.empty((width, 2))
    mapper = thread_map if n >= _PARALLEL_ROWS else map
    stats[:written] = list(
        mapper(lambda j: standardize_into(columns[j], matrix[:, j]), [*range(written)])
    )
    for j, (label, column) in enumerate(chain(powers, products), written):
        labels.append(label)
        stats[j] = standardize_into(column, matrix[:, j])
    kept = _independent(matrix)
    for to, source in enumerate(kept):
        if to != source:
            matrix[:, to] = matrix[:, source]
    scaling = Scaling(
        names=tuple(labels[j] for j in kept),
        centre=stats[kept, 0],
        scale=stats[kept, 1],
        n_written=sum(j < written for j in kept),
        dropped=tuple(labels[j] for j in sorted(set(range(width)) - set(kept))),
    )
    return matrix[:, : len(kept)], scaling


def standardized(matrix: Factored) -> tuple[Factored, Array, Array]:
    """Return the matrix with mean 0 and variance 1, the means, and the SDs (0 if constant)."""
    share = np.full(len(matrix), 1 / len(matrix))
    centre = share @ matrix
    size = matrix.squares(share)
    variance = size - centre**2
    scale = np.sqrt(np.where(variance > 1e-10 * size, variance, 0))  # less may be rounding
    inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    return matrix.shifted(centre).mapped(sparse.diags(inverse)), centre, scale


def restandardize(matrix: Factored, old: Scaling) -> tuple[Factored, Scaling] | None:
    """Do as `standardize` does, from the Gram matrix; or return None if that cannot judge."""
    x, centre, scale = standardized(matrix)
    # Far from zero, that variance has lost its digits, so the column must be constant.
    for j in np.flatnonzero(~matrix.leveled & (scale <= 1e-3 * np.abs(centre))):
        if np.ptp(matrix[:, j]) > 1e-14 * abs(centre[j]):
            return None
    if (kept := _spanning(x, np.flatnonzero(scale))) is None:
        return None
    names = np.array(old.names, object)
    new = Scaling(tuple(names[kept]), centre[kept], scale[kept], 0, tuple(np.delete(names, kept)))
    return x.select(kept), old.then(new)


def _spanning(x: Factored, candidates: Array) -> list[int] | None:
    """Pick the candidates that earlier ones do not span, by Cholesky's method a panel at a time."""
    gram = x.gram() / len(x)
    lower = np.zeros((len(candidates),) * 2)
    kept: list[int] = []
    for panel in np.array_split(candidates, len(candidates) // _PANEL + 1):
        k = len(kept)
        cross = gram[:, panel][kept]
        rows = solve_triangular(lower[:k, :k], cross, lower=True) if cross.size else cross
        rest = gram[np.ix_(panel, panel)] - rows.T @ rows  # what earlier panels leave
        panel_factor = np.zeros(rest.shape)
        for i, j in enumerate(panel):
            now = len(kept)
            if rest[i, i] < _LEAST_PIVOT:
                residual = x[:, j]
                slopes = np.zeros(len(gram))
                for _ in range(2):  # the second pass removes the first one's rounding
                    cross = (residual @ x)[kept] / len(x)
                    slopes[kept] = cho_solve((lower[:now, :now], True), cross, check_finite=False)
                    residual -= x @ slopes
                if residual.std() >= _LEAST_RESIDUAL:
                    return None
                continue
            column = panel_factor[:, now - k] = rest[i] / np.sqrt(rest[i, i])
            rest -= np.outer(column, column)
            lower[now, : now + 1] = np.r_[rows[:, i], panel_factor[i, : now - k + 1]]
            kept.append(j)
    return kept
