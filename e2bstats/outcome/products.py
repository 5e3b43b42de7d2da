"""The few products of confounders that predict the treatment, each as a column of its own.

Neither an additive model nor small trees can follow a threshold or a wave in a product. It can
confound only if the treatment follows it too. So the treatment chooses the products that get a
basis expansion, by projection pursuit, and the outcome plays no part.

Of standardized columns, (u − p)(v − q) is uv − qu − pv and a constant. So a product with unknown
origins is a mixture of uv, u and v. For height times weight, it is mostly the last two.
Of three columns it is one of uvw, uv, uw and vw, as long as the origins are near the means.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from operator import mul

import numpy as np
from scipy import stats
from scipy.linalg import null_space

from e2bstats._util.arrays import Array, rank_normal, root_of_inverse, solve_gram, some_rows
from e2bstats.design.confounders.expansion import BasisExpansion
from e2bstats.design.sample.sample import Sample
from e2bstats.regression.leverage import MOST_CORRECTED, leave_row_out

_MOST_PRODUCTS = 3  # each adds a dozen features
# These three bound the search's time, at a few tenths of a second.
_MOST_ROWS = 10_000  # more would find weaker products
_SHORTLIST = 20  # candidates that get the efficient test, which costs a regression
_LEADING = 8  # confounders that are also tried in threes, and in sums and differences
_CELLS_AT_ONCE = 20_000  # rows times candidates that are tested together; for speed only
_LEVEL = 0.05  # the chance of choosing any product when the treatment follows none
_LIMIT = 3.0  # SDs; a product has long tails, in which a few rows would decide its coefficients
_ROUNDING = 1e-6  # what is left of a standardized column that the others span
_TEST_DF = 5  # the columns of `_test_basis`
_TURNS = 0.5 ** np.arange(1, 7)  # steps in radians; the last moves 0.5% of rows across a threshold
_MOST_MOVES = 4  # at each step, which at the first can reach any mixture


@dataclass(frozen=True)
class Product:
    """A `mixture` of the product of some `columns` and of those that omit one, standardized.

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
        mixture = mixture / np.sqrt(mixture @ mixture)
        values = cls(columns, mixture)._mixed(x)
        centre = values.sum() / len(values)
        values = values - centre
        return cls(columns, mixture, centre, np.sqrt(values @ values / len(values)) or 1.0)

    def _mixed(self, x: Array) -> Array:
        factors = [x[:, j] for j in self.columns]
        terms = [factors, *combinations(factors, len(factors) - 1)]
        weighted = (reduce(mul, term, share) for share, term in zip(self.mixture, terms) if share)
        return np.asarray(sum(weighted))

    def __call__(self, x: Array) -> Array:
        """Return its winsorized values (m)."""
        return ((self._mixed(x) - self.centre) / self.scale).clip(-_LIMIT, _LIMIT)

    def jump(self, x: Array) -> Array:
        """Return −1 below the threshold and 1 above it (m)."""
        return np.asarray(np.sign(self(x) - self.threshold))


def predictive_products(
    sample: Sample, x: Array, expansion: BasisExpansion, ranked: Array
) -> tuple[Product, ...]:
    """Choose products of two or three of the `ranked` columns of x (n, k), by forward selection.

    Each is tested on what x, its basis `expansion` and the earlier ones leave of the treatment's
    normal scores, with Bonferroni's correction.
    """
    rows = some_rows(sample.n, _MOST_ROWS)
    sample = sample.take(rows)
    x = np.asfortranarray(x[rows])
    candidates = _candidates(x, ranked.tolist())
    additive = x.shape[1] + len(expansion.parent)
    n_psus = sample.sampling.clusters or sample.n  # primary sampling units
    if not candidates or n_psus <= 2 * _TEST_DF or sample.n <= 2 * additive:
        return ()  # too little to test on
    treated = np.column_stack([*map(rank_normal, sample.treatment.every_column(sample.a).T)])
    level = _LEVEL / len(candidates) / treated.shape[1]
    f_quantile = stats.f.isf(level, _TEST_DF, n_psus - _TEST_DF)
    critical = f_quantile * _TEST_DF * n_psus / (n_psus - _TEST_DF)
    design = np.column_stack([np.ones(sample.n), x, expansion(x)])
    chosen: list[Product] = []
    while candidates and len(chosen) < _MOST_PRODUCTS:
        unexplained = _Unexplained.of(sample, design, treated)
        product = unexplained.second_edge(chosen[0], x) if len(chosen) == 1 else None
        if product is None or unexplained.score_test(product.jump(x)[None, None])[0] < critical:
            best, statistic = unexplained.strongest(candidates, x)
            if statistic < critical:
                break
            starts = [start for start in candidates if start.columns == best.columns]
            product = unexplained.pursued(starts, x)
            candidates = [other for other in candidates if other.columns != best.columns]
        chosen.append(product)
        design = np.column_stack([design, _test_basis(product(x)).T, product.jump(x)])
    return tuple(chosen)


def _candidates(x: Array, ranked: list[int]) -> list[Product]:
    """Return the products about the means, and about origins that lie far off."""
    leading = sorted(ranked[:_LEADING])
    centred = [*combinations(sorted(ranked), 2), *combinations(leading, 3)]
    about_means = [Product.of(x, columns, np.eye(1 + len(columns))[0]) for columns in centred]
    sums_and_differences = [
        Product.of(x, pair, np.array([0, 1, sign]))
        for pair in combinations(leading, 2)
        for sign in (1, -1)
    ]
    return about_means + sums_and_differences


def _test_basis(values: Array) -> Array:
    """Return centred rows (..., 5, n): `values` (..., n), and two sigmoids with their squares."""
    odds = np.exp(2 * values)  # one exponential is several times quicker than two tanh
    wide = 1 - 2 / (1 + odds)
    narrow = 1 - 2 / (1 + odds * odds * odds)  # tanh(3 v), which is nearer to a jump
    basis = np.stack([values, wide, narrow, wide**2, narrow**2], axis=-2)
    basis -= basis.mean(axis=-1, keepdims=True)
    return basis


@dataclass(frozen=True)
class _Unexplained:
    """The treatment's `residuals` (n, j) from some columns, whose orthonormal basis is `spanned`.

    Rows count by their sampling weights. Results are rounded, so that rounding breaks no ties.
    """

    sample: Sample
    spanned: Array
    residuals: Array
    inflation: Array  # 1 / √(1 − leverage), without which many columns make the tests reject often

    @classmethod
    def of(cls, sample: Sample, design: Array, treated: Array) -> "_Unexplained":
        spanned = design @ root_of_inverse((design.T * sample.s) @ design, 1e-9 * sample.n)
        residuals = treated - spanned @ ((spanned.T * sample.s) @ treated)
        leverage = sample.s * np.einsum("ij,ij->i", spanned, spanned)
        inflation = leave_row_out(np.ones(sample.n), leverage, MOST_CORRECTED)  # a lone level has 1
        return cls(sample, spanned, residuals, np.sqrt(inflation))

    def strongest(self, candidates: list[Product], x: Array) -> tuple[Product, float]:
        """Return the candidate with the largest score statistic, and that statistic."""

        def tested(products: list[Product], test: Callable[[Array], Array]) -> Array:
            step = max(_CELLS_AT_ONCE // len(x), 1)
            batches = (products[at : at + step] for at in range(0, len(products), step))
            values = (np.array([product(x) for product in batch]) for batch in batches)
            return np.concatenate([test(_test_basis(rows)) for rows in values])

        order = np.argsort(-tested(candidates, self._hotelling), kind="stable")
        shortlist = [candidates[j] for j in order[:_SHORTLIST]]
        statistics = tested(shortlist, self.score_test)
        return shortlist[statistics.argmax()], statistics.max()

    def score_test(self, bases: Array) -> Array:
        """Test c `bases` (c, k, n) by the efficient score, which leaves out what the columns span.

        That is most of a product if its factors are correlated, as age and years of smoking are.
        """
        rows = bases.reshape(-1, self.sample.n)
        rest = rows - ((rows * self.sample.s) @ self.spanned) @ self.spanned.T
        rest[np.abs(rest).max(axis=1) <= _ROUNDING] = 0
        return self._hotelling(rest.reshape(bases.shape))

    def _hotelling(self, bases: Array) -> Array:
        """Return each one's largest T² (c), over the residuals' columns, for having no effect."""
        sampling = self.sample.sampling
        statistics = []
        for residual in self.residuals.T * self.sample.s:
            totals = bases @ residual  # (c, k)
            scores = (bases * (residual * self.inflation)).reshape(-1, sampling.n)
            scores = sampling.summed(scores.T).T.reshape(*totals.shape, -1)
            squares = totals[:, :, None] * totals[:, None]
            spread = scores @ scores.swapaxes(1, 2) - squares / (sampling.clusters or sampling.n)
            statistics.append(np.sum(np.linalg.pinv(spread, 1e-12, True) * squares, axis=(1, 2)))
        return np.asarray(np.max(statistics, axis=0).round(6))

    def _best_cut(self, products: list[Product], x: Array) -> tuple[float, Product]:
        """Place the thresholds of c products. Return the most that one's terms explain, and it."""
        s = self.sample.s
        n = len(x)
        each = np.arange(len(products))
        values = np.array([product(x) for product in products])  # (c, n)
        rounded = values.round(9)
        order = np.argsort(rounded, axis=1)
        ordered = rounded[each[:, None], order]
        below = s[order].cumsum(axis=1)[:, :-1]
        totals = (self.residuals.T * s).take(order, axis=1).cumsum(axis=2)[:, :, :-1]
        gains = (np.sum(totals**2, axis=0) / (below * (n - below))).round(12)
        at = np.where(ordered[:, 1:] > ordered[:, :-1], gains, -1).argmax(axis=1)
        thresholds = (ordered[each, at] + ordered[each, at + 1]) / 2
        jumps = rounded > ordered[each, at][:, None]
        bases = np.concatenate([_test_basis(values), jumps[:, None]], axis=1)  # (c, 6, n)
        weighted = bases * s
        overlap = (weighted.reshape(-1, n) @ self.spanned).reshape(*bases.shape[:2], -1)
        grams = weighted @ bases.swapaxes(1, 2) - overlap @ overlap.swapaxes(1, 2)
        explained = [
            round(np.sum(cross * solve_gram(gram, cross)) / n, 9)
            for gram, cross in zip(grams, weighted @ self.residuals)
        ]
        best = int(np.argmax(explained))
        return explained[best], replace(products[best], threshold=thresholds[best])

    def pursued(self, starts: list[Product], x: Array) -> Product:
        """Return the product that explains most, of those that the `starts` lead to."""
        ends = (self._turned(start, x, _TURNS) for start in starts)
        return max(ends, key=lambda pair: pair[0])[1]

    def second_edge(self, first: Product, x: Array) -> Product:
        """Return the other edge of a band, such as a normal BMI, which is nearly parallel.

        Free to turn, it would find chance jumps, and the estimate would move with a few rows.
        """
        return self._turned(first, x, _TURNS[3:])[1]

    def _turned(self, start: Product, x: Array, turns: Array) -> tuple[float, Product]:
        """Turn the mixture, in ever smaller steps, to where it explains most."""
        best, product = self._best_cut([start], x)
        for turn in turns:
            for _ in range(_MOST_MOVES):
                tangents = null_space(product.mixture[None]).T
                mixtures = product.mixture + turn * np.vstack([tangents, -tangents])
                tried = [Product.of(x, start.columns, mixture) for mixture in mixtures]
                explained, turned = self._best_cut(tried, x)
                if explained <= best:
                    break
                best = explained
                product = turned
        return best, product
