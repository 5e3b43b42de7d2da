"""Ridge regression whose prior variances are set from the data, by empirical Bayes."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from e2bstats.arrays import Array
from e2bstats.progress import tick

_ROUNDS = 25
_WIDE = 500  # features, from which a round costs more than the later ones gain
_POOLING = 0.1  # how far a group's variance leans on its block's, in coefficients' worth
_FLOOR = 0.02  # keeps a block in which nothing was found from being ruled out


def cross_products(features: Array, y: Array, precision: Array) -> Array:
    """Return the weighted cross products of [1, y, features]."""
    joined = np.vstack([np.ones(len(y)), y, features.T])
    joined *= np.sqrt(precision)
    return joined @ joined.T


@dataclass(frozen=True)
class Moments:
    """Weighted means and centred cross products of features and response."""

    n: int
    weight: float
    mean: Array
    y_mean: float
    gram: Array
    cross: Array
    squares: float

    @classmethod
    def of(cls, features: Array, y: Array) -> "Moments":
        """Return the moments of equally weighted rows. The response should be near mean zero."""
        return cls.from_products(len(y), cross_products(features, y, np.ones(len(y))))

    @classmethod
    def from_products(cls, n: int, total: Array) -> "Moments":
        """Centre the summed `cross_products` of `n` rows."""
        weight, mean = total[0, 0], total[0, 1:] / total[0, 0]
        centred = total[1:, 1:] - weight * np.outer(mean, mean)
        return cls(n, weight, mean[1:], mean[0], centred[1:, 1:], centred[0, 1:], centred[0, 0])


@dataclass(frozen=True)
class Ridge:
    """A posterior. The coefficients' covariance is ``noise * root @ root.T``."""

    coef: Array
    variances: Array
    noise: float
    root: Array
    mean: Array
    y_mean: float
    weight: float

    def predict(self, features: Array) -> Array:
        """Return the posterior mean."""
        return features @ self.coef + (self.y_mean - self.mean @ self.coef)

    def predict_left_out(self, features: Array, y: Array) -> Array:
        """Predict each of the equally weighted rows that were fitted from all the others."""
        leverage = 1 / self.weight + np.square((features - self.mean) @ self.root).sum(axis=1)
        return y - (y - self.predict(features)) / np.maximum(1 - leverage, 1e-6)


def fit_ridge(moments: Moments, variances: Array, noise: float) -> Ridge:
    """Return β's posterior (P) in y = Fβ + e, given βⱼ ~ N(0, `variances`ⱼ) and e's `noise` σ².

    With D = diag(variances) / σ², the mean is (FᵀF + D⁻¹)⁻¹ Fᵀy. It is solved in the scaling
    D^½ (D^½ FᵀF D^½ + I)⁻¹ D^½, which stays well conditioned as variances go to zero.
    """
    scale = np.sqrt(variances / noise)
    precision = moments.gram * np.outer(scale, scale)
    precision[np.diag_indices_from(precision)] *= 1 + 1e-12  # outweighs rounding
    precision[np.diag_indices_from(precision)] += 1
    root = scale[:, None] * dtrtri(cholesky(precision, check_finite=False))[0]
    coef = root @ (moments.cross @ root)
    return Ridge(coef, variances, noise, root, moments.mean, moments.y_mean, moments.weight)


def empirical_ridge(
    moments: Moments, block: Array, group: Array, rounds: int = _ROUNDS, start: Ridge | None = None
) -> Ridge:
    """Estimate each group's variance, and the noise, by MacKay's fixed-point updates.

    Feature j has learned γⱼ = 1 − (posterior variance) / (prior variance) of a parameter. Then a
    group's variance is Σ βⱼ² / Σ γⱼ, leaning on its block's, and σ² = RSS / (n − 1 − Σ γⱼ).
    `block` and `group` are (P). The updates begin from the variances of `start`, if it is given.
    """
    total = max(moments.squares / moments.n, 1e-300)
    if start is None:
        fit = fit_ridge(moments, total / (10 * np.bincount(block)[block]), total / 2)
    else:
        fit = fit_ridge(moments, start.variances, start.noise)
    for _ in range(rounds if len(block) < _WIDE else rounds // 3 + 1):
        tick()
        coef = fit.coef
        learned = np.maximum(1 - fit.noise * (fit.root**2).sum(axis=1) / fit.variances, 1e-9)
        unexplained = moments.squares - 2 * coef @ moments.cross + coef @ moments.gram @ coef
        noise = max(unexplained / max(moments.n - 1 - learned.sum(), 1), 1e-8 * total)
        pooled = np.bincount(block, coef**2)[block] + _FLOOR * noise / moments.n
        pooled /= np.bincount(block, learned)[block]
        variances = np.bincount(group, coef**2)[group] + _POOLING * np.minimum(pooled, 100 * total)
        variances /= np.bincount(group, learned)[group] + _POOLING
        fit = fit_ridge(moments, variances, noise)
    return fit
