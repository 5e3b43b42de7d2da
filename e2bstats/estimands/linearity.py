"""A quick check of whether a straight line was fitted to a nonlinear curve."""

import numpy as np
from scipy import stats

from e2bstats._util.arrays import root_of_inverse, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.formula.functions import natural_spline
from e2bstats.regression.weighted import Regression
from e2bstats.variance.influence import for_absorbed

_ROWS = 20_000  # keeps the check quick; more would find a slighter nonlinearity
# Confounders to adjust for; more remove more confounding, but cost rows and time.
_MOST_COLUMNS = 20


def nonlinearity(regression: Regression, sample: Sample) -> tuple[float, float]:
    """Return the p-value of a spline against the line, and its nonlinear term's relative size.

    This is a score test, with an HC2 sandwich, for a natural spline's one further column. The
    balancing weights do not balance that column, so it adjusts by regression on x, x² and a·x.
    The size is that term's root mean square over the line's, on the link scale.
    """
    rows = some_rows(sample.n, _ROWS)
    if (absorbed := sample.units.absorbed) is not None and sample.n > _ROWS:  # whole units
        units = np.unique(absorbed.codes[:, 0], return_inverse=True)[1]
        rows = np.flatnonzero(units % -(-sample.n // _ROWS) == 0)
    sample = sample.take(rows)
    fit = regression.fit(sample, sample.s)
    family = regression.family
    a = sample.a
    weight = sample.s * family.score_weight(fit.eta)
    root = np.sqrt(weight * family.slope(fit.eta) * (1 if fit.size is None else fit.size))
    score = weight * sample.demeaned(sample.y - fit.expected(family))
    residuals = np.divide(score, root, out=np.zeros(sample.n), where=root > 0)
    knots = np.unique(np.quantile(a, [0.1, 0.5, 0.9]))  # Harrell's places for three knots
    if len(knots) < 3:  # most rows share one dose
        knots = np.quantile(np.unique(a), [0, 0.5, 1])
    line = np.vander(a, 2)
    spline = natural_spline(knots, a)[:, 1]
    spline -= line @ np.linalg.lstsq(line * root[:, None], spline * root)[0]
    strongest = np.argsort(-np.abs(a @ sample.x), kind="stable")[:_MOST_COLUMNS]
    x = sample.x[:, strongest].clip(-3, 3)  # standard deviations, so that no outlier rules x²
    curve = [sample.curve] if sample.curve.shape[1] > 2 else []
    null = sample.demeaned(np.hstack([line, *curve, x, x**2, a[:, None] * x])) * root[:, None]
    u = null @ root_of_inverse(null.T @ null, 1e-9 * root @ root)  # orthonormal columns
    column = sample.demeaned(spline) * root
    column = column - u @ (column @ u)
    residuals = residuals - u @ (residuals @ u)
    if column @ column < 1e-9 * root @ root:
        return 1.0, 0.0
    room = np.maximum(1 - np.sum(u**2, axis=1), 1e-6)
    values = sample.sampling.summed((column * residuals / np.sqrt(room))[:, None])
    statistic = (column @ residuals) ** 2 / np.sum(values**2) / for_absorbed(sample) ** 2
    size = np.std(spline) * abs(column @ residuals) / (column @ column)
    pvalue = stats.f.sf(statistic, 1, sample.sampling.df)
    return float(pvalue), float(size / max(np.std(fit.eta), 1e-300))
