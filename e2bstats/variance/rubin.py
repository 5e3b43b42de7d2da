"""Rubin's rules for m imputed copies, with estimates Qⱼ and their variances Uⱼ.

B is the variance of the Qⱼ, and the total variance is T = mean(U) + (1 + 1/m) B.
"""

import numpy as np

from e2bstats._util.arrays import Array


def _degrees(large_sample: Array, share: Array, complete: Array | float) -> Array:
    """Combine with the `complete` data's degrees of freedom, as Barnard and Rubin (1999) do."""
    observed = (1 - share) * complete / (1 + 2 / (complete + 1))
    return np.asarray(1 / (1 / large_sample + 1 / observed))


def pooled(
    estimates: Array, variances: Array, complete: Array | float
) -> tuple[Array, Array, Array]:
    """Return T, the degrees of freedom and the fraction of missing information, each (k).

    `estimates` and `variances` are (m, k).
    """
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = (between / np.maximum(total, 1e-300)).clip(1e-12, 1 - 1e-12)
    df = _degrees((m - 1) / share**2, share, complete)
    return total, df, share + (1 - share) * 2 / (df + 3)


def pooled_wald(estimates: Array, within: Array, complete: float) -> tuple[float, float]:
    """Return k times the D₁ of Li, Raghunathan and Rubin (1991), and its denominator's df.

    `estimates` is (m, k), and `within` (k, k) their mean covariance.
    """
    m, k = estimates.shape
    mean = estimates.mean(axis=0)
    between = np.atleast_2d(np.cov(estimates.T))
    r = np.maximum((1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k, 1e-12)
    t = k * (m - 1)
    df = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    if t > 4 and k > 1:  # one restriction keeps the coefficient's own df
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    statistic = mean @ np.linalg.solve(within, mean) / (1 + r)
    return float(statistic), float(_degrees(df, r / (1 + r), complete))
