"""The few products of confounders that predict the treatment, each as a column of its own.

Neither an additive model nor small trees can follow a threshold or a wave in a product. It can
confound only if the treatment follows it too. So the treatment chooses the products that get a
basis expansion, by projection pursuit, and the outcome plays no part.

Of standardized columns, (u − p)(v − q) is uv − qu − pv and a constant. So a product with unknown
origins is a mixture of uv, u and v. For height times weight, it is mostly the last two.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from e2bstats._util.arrays import Array, rank_normal, root_of_inverse, solve_gram, some_rows
from e2bstats.design.sample import Sample
from e2bstats.design.shapes import Shapes

_MOST_PRODUCTS = 3  # each adds a dozen features
# These two bound the search's time, at about 0.1 s.
_MOST_ROWS = 10_000
_LEADING = 8  # confounders that are also tried in threes, and in sums and differences
_LEVEL = 0.05  # the chance of choosing any product when the treatment follows none
_LIMIT = 3.0  # SDs; a product has long tails, in which a few rows would decide its coefficients
_TEST_DF = 5  # the columns of `_test_basis`
_TURNS = 0.5 ** np.arange(1, 7)  # steps in radians; the last moves 0.5% of rows across a threshold
_MOST_MOVES = 4  # at each step, which at the first can reach any mixture


@dataclass(frozen=True)
class Product:
    """A `mixture` of the product of some `columns` and of the first two, standardized.

    The treatment's mean changes most at the `threshold`. Smooth steps would blur a jump there, and
    what they left of it would confound.
    """

    columns: tuple[int, ...]
    mixture: Array
    centre: float = 0.0
    scale: float = 1.0
    threshold: float = 0.0

    @classmethod
    def of(cls, x: Array, columns: tuple[int, ...], mixture: Array) -> "Product":
        """Standardize on the rows x (m, k)."""
        raw = cls(columns, mixture / np.linalg.norm(mixture))
        values = raw._mixed(x)
        return replace(raw, centre=values.mean(), scale=values.std() or 1.0)

    def _mixed(self, x: Array) -> Array:
        factors = x.T[list(self.columns)]
        return np.asarray(self.mixture[0] * factors.prod(axis=0) + self.mixture[1:] @ factors[:2])

    def __call__(self, x: Array) -> Array:
        """Return its winsorized values (m)."""
        return ((self._mixed(x) - self.centre) / self.scale).clip(-_LIMIT, _LIMIT)

    def jump(self, x: Array) -> Array:
        """Return −1 below the threshold and 1 above it (m)."""
        return np.asarray(np.sign(self(x) - self.threshold))


def predictive_products(
    sample: Sample, x: Array, shapes: Shapes, ranked: Array
) -> tuple[Product, ...]:
    """Choose products of two or three of the `ranked` columns of x (n, k), by forward selection.

    Each is tested on what x, its `shapes` and the earlier ones leave of the treatment's normal
    scores, with Bonferroni's correction.
    """
    rows = some_rows(sample.n, _MOST_ROWS)
    sample, x = sample.take(rows), np.asfortranarray(x[rows])
    candidates = _candidates(x, ranked.tolist())
    additive = x.shape[1] + len(shapes.parent)
    draws = sample.sampling.clusters or sample.n
    if not candidates or draws <= 2 * _TEST_DF or sample.n <= 2 * additive:  # too little to test on
        return ()
    treated = np.column_stack([*map(rank_normal, sample.treatment.every_column(sample.a).T)])
    f = stats.f.isf(_LEVEL / len(candidates) / treated.shape[1], _TEST_DF, draws - _TEST_DF)
    critical = f * _TEST_DF * draws / (draws - _TEST_DF)
    design = np.column_stack([np.ones(sample.n), x, shapes(x)])
    chosen: list[Product] = []
    while candidates and len(chosen) < _MOST_PRODUCTS:
        left = _Unexplained.of(sample, design, treated)
        statistics = [left.hotelling(candidate(x)) for candidate in candidates]
        if max(statistics) < critical:
            break
        found = left.pursued(candidates[int(np.argmax(statistics))], x)
        chosen.append(found)
        candidates = [other for other in candidates if other.columns != found.columns]
        design = np.column_stack([design, _test_basis(found(x)), found.jump(x)])
    return tuple(chosen)


def _candidates(x: Array, ranked: list[int]) -> list[Product]:
    """Return the products about the means, and about origins that lie far off."""
    leading = sorted(ranked[:_LEADING])
    centred = [*combinations(sorted(ranked), 2), *combinations(leading, 3)]
    return [Product.of(x, columns, np.array([1, 0, 0])) for columns in centred] + [
        Product.of(x, pair, np.array([0, 1, sign]))
        for pair in combinations(leading, 2)
        for sign in (1, -1)
    ]


def _test_basis(values: Array) -> Array:
    """Return centred columns (n, 5): a product's `values`, and odd and even bends at two widths."""
    wide, narrow = np.tanh(values), np.tanh(3 * values)
    basis = np.array([values, wide, narrow, wide**2, narrow**2]).T
    return np.asarray(basis - basis.mean(axis=0))


@dataclass(frozen=True)
class _Unexplained:
    """The treatment's `residuals` (n, j) from some columns, whose orthonormal basis is `spanned`.

    Rows count by their sampling weights. Results are rounded, so that rounding breaks no ties.
    """

    sample: Sample
    spanned: Array
    residuals: Array

    @classmethod
    def of(cls, sample: Sample, design: Array, treated: Array) -> "_Unexplained":
        spanned = design @ root_of_inverse((design.T * sample.s) @ design, 1e-9 * sample.n)
        return cls(sample, spanned, treated - spanned @ ((spanned.T * sample.s) @ treated))

    def hotelling(self, values: Array) -> float:
        """Return the largest T², over the residuals' columns, for no effect of the `values` (n)."""
        sampling, basis, found = self.sample.sampling, _test_basis(values), []
        for residual in self.residuals.T:
            scores = sampling.summed(basis * (self.sample.s * residual)[:, None])
            total = scores.sum(axis=0)
            spread = scores.T @ scores - np.outer(total, total) / (sampling.clusters or sampling.n)
            found.append(total @ solve_gram(spread, total))
        return round(max(found), 6)

    def _cut(self, product: Product, x: Array) -> tuple[float, Product]:
        """Place the threshold. Also return the mean square that the product's terms explain."""
        s, values = self.sample.s, product(x)
        distinct, position = np.unique(values.round(9), return_inverse=True)
        if len(distinct) < 2:
            return 0.0, product
        below = np.bincount(position, s).cumsum()[:-1]
        totals = np.array([np.bincount(position, s * r).cumsum()[:-1] for r in self.residuals.T])
        gains = np.sum(totals**2, axis=0) / (below * (len(x) - below))
        at = int(gains.round(12).argmax())
        basis = np.column_stack([_test_basis(values), position > at])
        weighted = basis.T * s
        overlap, cross = weighted @ self.spanned, weighted @ self.residuals
        explained = np.sum(cross * solve_gram(weighted @ basis - overlap @ overlap.T, cross))
        threshold = distinct[at : at + 2].mean()
        return round(explained / len(x), 9), replace(product, threshold=threshold)

    def pursued(self, start: Product, x: Array) -> Product:
        """Turn a pair's mixture, in ever smaller steps, to where it explains most."""
        best, product = self._cut(start, x)
        for turn in _TURNS if len(start.columns) == 2 else ():
            for _ in range(_MOST_MOVES):
                tangents = null_space(product.mixture[None]).T
                mixtures = product.mixture + turn * np.vstack([tangents, -tangents])
                tried = [self._cut(Product.of(x, start.columns, m), x) for m in mixtures]
                explained, turned = max(tried, key=lambda pair: pair[0])
                if explained <= best:
                    break
                best, product = explained, turned
        return product
