"""Ridge regression whose prior variances are set from the data, by empirical Bayes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from e2bstats._util.arrays import Array, Rows
from e2bstats._util.progress import tick
from e2bstats.outcome.noise import Noise
from e2bstats.regression.leverage import leave_out

_ROUNDS = 8  # 25 are no more accurate
_ROUNDING = 1e-9  # of a sum of squares: a feature that centring leaves less of is constant
_POOLING = 0.1  # the block's weight in a group's variance, in degrees of freedom; 1 does as well


@dataclass(frozen=True)
class Moments:
    """Weighted means and centred cross products of features and response.

    A feature's design effect is the variance of its product with the noise, over what that would
    be in independent rows. `df` is the rows less the mean's design effect.
    """

    df: float
    weight: float
    mean: Array
    y_mean: float
    gram: Array
    cross: Array
    squares: float
    design_effects: Array

    @classmethod
    def of(cls, features: Array, y: Array, noise: Noise | None = None) -> "Moments":
        """Return the moments of features (n, P) and a response (n) that is near mean zero."""
        noise = noise or Noise(np.ones(len(y)))
        products = noise.cross_products(features.__getitem__, y, features.shape[1])
        return cls.from_products(len(y), *products)

    @classmethod
    def from_products(cls, n: int, total: Array, correlated: Array | None = None) -> "Moments":
        """Centre the `Noise.cross_products` of [1, y, features] over `n` rows."""
        weight = total[0, 0]
        mean = total[0, 1:] / total[0, 0]
        centred = mean[:, None] * -total[0, 1:]
        centred += total[1:, 1:]
        gram = centred[1:, 1:]
        design_effects = np.ones(len(gram))
        if correlated is not None:
            excess = correlated[0] - total[0]
            excess_squares = correlated.diagonal() - total.diagonal()
            added = (excess_squares[1:] - 2 * mean * excess[1:] + mean**2 * excess[0])[1:]
            varies = gram.diagonal() > _ROUNDING * total.diagonal()[2:]
            ratios = np.divide(added, gram.diagonal(), out=np.zeros(len(added)), where=varies)
            # A feature that varies only within clusters would have one under 1. It gets no credit
            # for that, which would favour comparisons within clusters.
            design_effects += np.maximum(ratios, 0)
        df = n - (1 if correlated is None else correlated[0, 0] / weight)
        cross = centred[0, 1:]
        return cls(df, weight, mean[1:], mean[0], gram, cross, centred[0, 0], design_effects)

    def leading(self, count: int) -> "Moments":
        """Keep the first `count` features."""
        return replace(
            self,
            mean=self.mean[:count],
            gram=self.gram[:count, :count],
            cross=self.cross[:count],
            design_effects=self.design_effects[:count],
        )


@dataclass(frozen=True)
class Ridge:
    """A fit with the `penalty` Λ (P), where ``root @ root.T`` is (FᵀF + Λ)⁻¹.

    `steady`, in an `anchored_ridge`, is `coef` as far as it does not rest on the learned features.
    """

    coef: Array
    variances: Array
    noise: float
    penalty: Array
    root: Array
    mean: Array
    y_mean: float
    weight: float
    steady: Array | None = None

    @property
    def df(self) -> Array:
        """Each feature's degrees of freedom (P): 1 − (posterior variance) / (prior variance)."""
        posterior = np.einsum("ij,ij->i", self.root, self.root)
        return np.clip(1 - self.penalty * posterior, 1e-9, 1 - 1e-12)

    def predict(self, features: Array) -> Array:
        """Return the posterior mean."""
        intercept = self.y_mean - self.mean @ self.coef
        return features @ self.coef.astype(features.dtype, copy=False) + intercept

    def left_out(
        self,
        columns: Callable[[Rows], Array],
        residuals: Array,
        noise: Noise,
        tempered: bool = False,
    ) -> Array:
        """Return the fit's `residuals` (n) as if each row, or its cluster, had been left out.

        `columns` gives rows of the features that were fitted. `tempered` is as in `leave_out`.
        """

        def whitened(rows: Rows) -> Array:
            centred = columns(rows) - self.mean
            block = np.empty((len(centred), 1 + len(self.coef)), order="F")
            block[:, 0] = self.weight**-0.5
            np.matmul(self.root.T, centred.T, out=block.T[1:])
            return noise.scaled(block, rows)

        scaled = noise.scaled(residuals[:, None])
        scaled = leave_out(whitened, len(self.coef), scaled, noise.cluster, tempered)[0]
        return scaled[:, 0] / np.sqrt(noise.precision)


def _factored(moments: Moments, variances: Array, noise: float) -> tuple[Array, Array]:
    """Return D^½ (P), and the Cholesky factor of D^½ FᵀF D^½ + I."""
    scale = np.sqrt(variances / (noise * moments.design_effects))
    precision = moments.gram * scale
    precision *= scale[:, None]
    diagonal = np.einsum("ii->i", precision)
    diagonal += 1 + 1e-12 * diagonal  # the last term outweighs rounding
    upper, failed = dpotrf(precision.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    return scale, upper


def posterior_mean(moments: Moments, variances: Array, noise: float) -> Array:
    """Return the coefficients (P) of `fit_ridge` alone."""
    scale, upper = _factored(moments, variances, noise)
    return np.asarray(scale * dpotrs(upper, scale * moments.cross)[0])


def fit_ridge(moments: Moments, variances: Array, noise: float) -> Ridge:
    """Return β's posterior (P) in y = Fβ + e, given βⱼ ~ N(0, `variances`ⱼ) and e's `noise` σ².

    With D = diag(variances / design effects) / σ², the mean is (FᵀF + D⁻¹)⁻¹ Fᵀy. It is solved in
    the scaling D^½ (D^½ FᵀF D^½ + I)⁻¹ D^½, which stays well conditioned as variances go to zero.
    """
    scale, upper = _factored(moments, variances, noise)
    root = dtrtri(upper, overwrite_c=True)[0]
    root *= scale[:, None]
    coef = root @ (moments.cross @ root)
    return Ridge(
        coef=coef,
        variances=variances,
        noise=noise,
        penalty=scale**-2,
        root=root,
        mean=moments.mean,
        y_mean=moments.y_mean,
        weight=moments.weight,
    )


def empirical_ridge(
    moments: Moments,
    block: Array,
    group: Array,
    rounds: int = _ROUNDS,
    start: Ridge | None = None,
    adjust: Callable[[Array], Array] = np.positive,
) -> Ridge:
    """Estimate each group's variance, and the noise, by MacKay's fixed-point updates.

    Feature j has γⱼ = 1 − (posterior variance) / (prior variance) degrees of freedom. Then a
    group's variance is Σ βⱼ² / Σ γⱼ, shrunk to its block's, and σ² = RSS / (n − 1 − Σ γⱼ), where
    the 1 and each γⱼ are multiplied by their design effects. `block` and `group` are (P). The
    updates begin from the variances of `start`, if it is given, and `adjust` may change each
    round's.
    """
    total = max(moments.squares / max(moments.df, 1), 1e-300)
    if start is None:
        # A neutral start: each block explains a tenth of the variance, and half of it is noise.
        variances = total / (10 * np.bincount(block)[block])
        fit = fit_ridge(moments, adjust(variances), total / 2)
    else:
        fit = fit_ridge(moments, start.variances, start.noise)
    for _ in range(rounds):
        tick()
        coef = fit.coef
        df = fit.df
        unexplained = moments.squares - 2 * coef @ moments.cross + coef @ moments.gram @ coef
        residual_df = max(moments.df - df @ moments.design_effects, 1)
        noise = max(unexplained / residual_df, 1e-8 * total)  # never 0, even in a perfect fit
        pooled = np.bincount(block, coef**2)[block] + 1e-12 * noise / moments.weight  # never 0
        pooled /= np.bincount(block, df)[block]
        pooled = np.minimum(pooled, 100 * total)  # bounds what a huge coefficient lends its block
        variances = np.bincount(group, coef**2)[group] + _POOLING * pooled
        variances /= np.bincount(group, df)[group] + _POOLING
        fit = fit_ridge(moments, adjust(variances), noise)
    return fit


def variance_share(shrinkage_weight: float, df: Array) -> Array:
    """Return the share of its prior variance at which a feature keeps this share of its `df`."""
    return shrinkage_weight * (1 - df) / (1 - shrinkage_weight * df)


def anchored_ridge(
    block: Array, group: Array, shrinkage_weights: Array, takeover_weight: float, moments: Moments
) -> Ridge:
    """Fit by empirical Bayes, where the last k features are learned and partly a matter of chance.

    They repeat much of what the fixed features hold, so the updates could give the variance to
    either, and chance would decide. The fixed ones are therefore anchored to the variances that
    they have alone, but for the share `takeover_weight`. The k keep the shares `shrinkage_weights`
    (k) of their degrees of freedom. `block` and `group` are (P).
    """
    n_fixed = len(block) - len(shrinkage_weights)
    fixed = slice(n_fixed)
    learned = slice(n_fixed, None)
    alone = empirical_ridge(moments.leading(n_fixed), block[fixed], group[fixed])
    if not len(shrinkage_weights):
        return alone

    largest_weight = shrinkage_weights.max()
    anchor_weight = 1 - takeover_weight

    def anchored(variances: Array) -> Array:
        variances[fixed] = takeover_weight * variances[fixed] + anchor_weight * alone.variances
        variances[learned] *= shrinkage_weights / largest_weight
        return variances

    together = empirical_ridge(moments, block, group, adjust=anchored)
    variances = together.variances.copy()
    variances[learned] *= variance_share(largest_weight, together.df[learned])
    fit = fit_ridge(moments, variances, together.noise)
    steady = takeover_weight * fit.coef
    steady[fixed] += anchor_weight * alone.coef
    return replace(fit, steady=steady)


def fit_and_leave_out(
    values: Array, y: Array, noise: Noise, block: Array, group: Array
) -> tuple[Ridge, Array]:
    """Return the regression of y (n) on `values` (n, P), and its left-out residuals (n)."""
    fit = empirical_ridge(Moments.of(values, y, noise), block, group)
    return fit, fit.left_out(values.__getitem__, y - fit.predict(values), noise)
