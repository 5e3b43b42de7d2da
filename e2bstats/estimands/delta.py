"""The delta method: any smooth function of θ, with its errors, tests and limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from e2bstats._util.arrays import Array
from e2bstats.errors import E2BError
from e2bstats.fitting.fit import Fit
from e2bstats.variance.rubin import pooled, pooled_wald

# A fit -> the values (m) of some function of its θ, and their gradient (m, len(θ)). Any further
# columns of that belong to other errors, which are independent and have variance 1.
Measure = Callable[[Fit], tuple[Array, Array]]

# Simulations behind a band's critical value; more are steadier, but cost time.
_SUP_T_DRAWS = 20_000


@dataclass(frozen=True)
class Quantities:
    """Values (m) with errors `se` (m) and covariance ``root @ root.T``.

    `df` (m) is None for normal intervals. Pooled values have `fmi` (m), the fraction of missing
    information.
    """

    values: Array
    se: Array
    root: Array
    df: Array | None
    fmi: Array | None = None

    def critical(self, alpha: float, simultaneous: bool = False) -> Array:
        """Return the multiples of `se` that give two-sided limits."""
        reference = stats.norm if self.df is None else stats.t(self.df)
        pointwise = np.broadcast_to(reference.isf(alpha / 2), len(self.values))
        return np.maximum(pointwise, self._sup_t(alpha)) if simultaneous else pointwise

    def _sup_t(self, alpha: float) -> float:
        """Simulate the quantile of the largest standardized error, the same on every call."""
        root = np.nan_to_num(self.root)
        root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
        rng = np.random.default_rng(0)
        batches = np.split(rng.normal(size=(_SUP_T_DRAWS, root.shape[1])), 40)  # to save memory
        largest = np.concatenate([np.abs(batch @ root.T).max(axis=1) for batch in batches])
        if self.df is not None:
            df = np.nanmin(self.df)
            largest /= np.sqrt(rng.chisquare(df, _SUP_T_DRAWS) / df)
        return float(np.quantile(largest, 1 - alpha))

    def table(self, alpha: float, simultaneous: bool = False) -> pd.DataFrame:
        """Return each value with its error, its test against zero and its limits."""
        margin = self.critical(alpha, simultaneous) * self.se
        statistic = self.values / self.se
        reference = stats.norm if self.df is None else stats.t(self.df)
        columns = {
            "estimate": self.values,
            "se": self.se,
            "statistic": statistic,
            "pvalue": 2 * reference.sf(np.abs(statistic)),
            "lower": self.values - margin,
            "upper": self.values + margin,
        }
        return pd.DataFrame(
            columns if self.fmi is None else columns | {"df": self.df, "fmi": self.fmi}
        )


def estimated(fit: Fit, measure: Measure) -> Quantities:
    """Return a measure's values, whose covariance is g V gᵀ for its gradient g and θ's V."""
    return over_copies(fit, lambda copy: _delta(copy, measure))


def _complete_df(fit: Fit) -> float:
    return min(
        copy.estimate.df or max(copy.nobs - len(copy.estimate.theta), 1) for copy in fit.each
    )


def over_copies(fit: Fit, estimate: Callable[[Fit], Quantities]) -> Quantities:
    """Return the fit's estimate, or pool those of its copies."""
    by_copy = [estimate(copy) for copy in fit.each]
    if not fit.copies:
        return by_copy[0]
    m = len(by_copy)
    values = np.array([quantities.values for quantities in by_copy])
    dfs = [quantities.df for quantities in by_copy if quantities.df is not None]
    complete_df = np.min(dfs, axis=0) if dfs else _complete_df(fit)
    total, df, fmi = pooled(
        values, np.array([quantities.se**2 for quantities in by_copy]), complete_df
    )
    between = (values - values.mean(axis=0)).T * np.sqrt((1 + 1 / m) / (m - 1))
    root = np.hstack([*(quantities.root / np.sqrt(m) for quantities in by_copy), between])
    return Quantities(values.mean(axis=0), np.sqrt(total), root, df, fmi)


def wald(
    fit: Fit, restricted: Callable[[Fit], tuple[Array, Array]]
) -> tuple[float, int, float, float | None]:
    """Test that k values are zero. `restricted` gives them and their covariance (k, k).

    Return the Wald statistic, k, the p-value, and the denominator's df if it is an F test.
    """
    values, covariances = map(np.array, zip(*map(restricted, fit.each)))
    within = covariances.mean(axis=0)
    k = values.shape[1]
    # Replicates and leverage corrections fill the rank out, but add nothing to what the PSUs say.
    df: float | None = fit.estimate.df
    surveyed = df and fit.surveyed
    crossed = fit.groups[0].sample.sampling.crossed is not None
    design_df = df if df and (surveyed or crossed) else fit.estimate.clusters - 1
    if np.linalg.matrix_rank(within, hermitian=True) < k or 0 < design_df < k:
        raise E2BError(
            f"The covariance is too poor to test {k} restrictions at once. Use more clusters or "
            "replicates, a simpler curve, or a narrower bandwidth."
        )
    statistic = float(values[0] @ np.linalg.solve(within, values[0]))
    lost = k - 1 if surveyed else 0  # Hotelling's adjustment, as in Korn and Graubard (1990)
    if fit.copies:
        statistic, df = pooled_wald(values, within, _complete_df(fit) - lost)
    elif df:
        df -= lost
    statistic *= 1 - lost / design_df if lost else 1
    pvalue = stats.f.sf(statistic / k, k, df) if df else stats.chi2.sf(statistic, k)
    return statistic, k, float(pvalue), df


def _delta(fit: Fit, measure: Measure) -> Quantities:
    """Apply the delta method to one table's fit."""
    values, gradient = measure(fit)
    estimate = fit.estimate
    gradient, others = np.split(gradient, [len(estimate.theta)], axis=1)
    sizes, vectors = np.linalg.eigh(estimate.covariance)
    root = gradient @ (vectors * np.sqrt(np.maximum(sizes, 0)))
    df = fit.group_df
    if df is not None:  # a value has the least of the subgroups that it involves
        involved = gradient.reshape(len(values), len(df), -1).any(axis=2)
        df = np.where(involved, df, df.max()).min(axis=1)
    se = estimate.errors(gradient)
    # The terms have cancelled: this is the root of the variance's rounding error.
    se[se < 1e-7 * np.abs(gradient) @ np.sqrt(np.abs(estimate.covariance.diagonal()))] = 0
    se = np.hypot(se, np.linalg.norm(others, axis=1) * (se > 0))
    root = np.hstack([root, others])
    return Quantities(exact_values(values, gradient, estimate.theta), se, root, df)


def exact_values(values: Array, gradient: Array, theta: Array) -> Array:
    """Return 0 for the `values` (m) that are only the rounding error of ``gradient @ θ``."""
    return np.where(
        np.abs(values) < 1e-13 * np.abs(gradient[:, : len(theta)]) @ np.abs(theta), 0.0, values
    )
