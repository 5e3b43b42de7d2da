"""The few products of confounders that predict the treatment, each as a column of its own.

A threshold or a wave in a product has no main effects, so neither an additive model nor small trees
find it. It can confound only if the treatment follows it too. So the treatment chooses the products
that get a basis expansion, and the outcome plays no part.
"""

from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy import stats

from e2bstats._util.arrays import Array, rank_normal, root_of_inverse, solve_gram
from e2bstats.design.sample import Sample

_MOST_PRODUCTS = 3  # each adds a dozen features
_MOST_IN_TRIPLES = 8  # confounders; their 56 triples take a third as long as 20 columns' pairs
_LEVEL = 0.05  # the chance of choosing any product when the treatment follows none
_LIMIT = 3.0  # SDs; a product has long tails, in which a few rows would decide its coefficients
_TEST_DF = 5  # the columns of `_test_basis`
_ORIGINS = (0.0, -0.5, 0.5, -1.0, 1.0)  # SDs from the mean; further out, main effects guide trees


@dataclass(frozen=True)
class Product:
    """The product of some `columns` less their `origins`, standardized and winsorized.

    The treatment's mean changes most at the `threshold`. Smooth steps would blur a jump there, and
    what they left of it would confound.
    """

    columns: tuple[int, ...]
    origins: tuple[float, ...]
    centre: float = 0.0
    scale: float = 1.0
    threshold: float = 0.0

    @classmethod
    def of(cls, x: Array, columns: tuple[int, ...], origins: tuple[float, ...] = ()) -> "Product":
        """Standardize on the rows x (m, k). The origins are by default the means."""
        raw = cls(columns, origins or (0.0,) * len(columns))
        values = raw._multiplied(x)
        return replace(raw, centre=values.mean(), scale=values.std() or 1.0)

    def _multiplied(self, x: Array) -> Array:
        return np.asarray(np.prod(x.T[list(self.columns)] - np.c_[list(self.origins)], axis=0))

    def __call__(self, x: Array) -> Array:
        """Return its values (m)."""
        return ((self._multiplied(x) - self.centre) / self.scale).clip(-_LIMIT, _LIMIT)

    def jump(self, x: Array) -> Array:
        """Return −1 below the threshold and 1 above it (m)."""
        return np.asarray(np.sign(self(x) - self.threshold))


def predictive_products(sample: Sample, x: Array, ranked: Array) -> tuple[Product, ...]:
    """Choose products of two or three of the `ranked` columns of x (n, k), by forward selection.

    Each is tested on what lines, squares and the earlier ones leave of the treatment's normal
    scores, with Bonferroni's correction.
    """
    pairs = combinations(sorted(ranked.tolist()), 2)
    triples = combinations(sorted(ranked[:_MOST_IN_TRIPLES].tolist()), 3)
    candidates = [Product.of(x, columns) for columns in (*pairs, *triples)]
    draws = sample.sampling.clusters or sample.n
    if not candidates or draws <= 2 * _TEST_DF:
        return ()
    treated = np.column_stack([*map(rank_normal, sample.treatment.every_column(sample.a).T)])
    f = stats.f.isf(_LEVEL / len(candidates) / treated.shape[1], _TEST_DF, draws - _TEST_DF)
    critical = f * _TEST_DF * draws / (draws - _TEST_DF)
    root_s = np.sqrt(sample.s)[:, None]
    design = np.column_stack([np.ones(sample.n), x, x[:, ranked] ** 2])
    chosen: list[Product] = []
    while candidates and len(chosen) < _MOST_PRODUCTS:
        scaled = root_s * design
        spanned = scaled @ root_of_inverse(scaled.T @ scaled, 1e-9 * sample.n)  # orthonormal
        residuals = root_s * treated - spanned @ (spanned.T @ (root_s * treated))
        statistics = np.array(
            [_hotelling(sample, root_s * _test_basis(each(x)), residuals) for each in candidates]
        )  # (candidates, treatment columns)
        if statistics.max() < critical:
            break
        best, column = np.unravel_index(statistics.round(6).argmax(), statistics.shape)
        found = _placed(candidates.pop(best), x, root_s, spanned, residuals[:, column])
        chosen.append(found)
        design = np.column_stack([design, _test_basis(found(x)), found.jump(x)])
    return tuple(chosen)


def _test_basis(values: Array) -> Array:
    """Return centred columns (n, 5): a product's `values`, and odd and even bends at two widths."""
    wide, narrow = np.tanh(values), np.tanh(3 * values)
    basis = np.array([values, wide, narrow, wide**2, narrow**2]).T
    return np.asarray(basis - basis.mean(axis=0))


def _hotelling(sample: Sample, basis: Array, residuals: Array) -> list[float]:
    """Return T² for a mean of 0 in `basis` (n, 5) times each column of `residuals`."""
    found = []
    for residual in residuals.T:
        scores = sample.sampling.summed(basis * residual[:, None])
        total = scores.sum(axis=0)
        spread = scores.T @ scores - np.outer(total, total) / (sample.sampling.clusters or sample.n)
        found.append(total @ solve_gram(spread, total))
    return found


def _placed(centred: Product, x: Array, root_s: Array, spanned: Array, residual: Array) -> Product:
    """Return the product at the origins and the threshold that explain most of the `residual` (n).

    That, and the orthonormal columns (n, j) that are already `spanned`, are scaled by `root_s`.
    """

    def explained(candidate: Product) -> float:
        basis = root_s * _test_basis(candidate(x))
        overlap, cross = spanned.T @ basis, residual @ basis
        return round(cross @ solve_gram(basis.T @ basis - overlap.T @ overlap, cross) / len(x), 9)

    best = centred
    if len(centred.columns) == 2:
        moved = (Product.of(x, centred.columns, at) for at in product(_ORIGINS, repeat=2))
        best = max(moved, key=explained)
    values, position = np.unique(best(x).round(9), return_inverse=True)
    below = np.bincount(position, root_s[:, 0] ** 2).cumsum()[:-1]
    totals = np.bincount(position, root_s[:, 0] * residual).cumsum()[:-1]
    cut = np.argmax(totals**2 / (below * (len(x) - below)))
    return replace(best, threshold=values[cut : cut + 2].mean())
