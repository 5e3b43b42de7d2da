"""A quick check of whether a straight line was fitted to a curve that bends."""

import numpy as np
from scipy import stats

from e2bstats._util.arrays import root_of_inverse, some_rows
from e2bstats.design.sample.sample import Sample
from e2bstats.formula.functions import natural_spline
from e2bstats.regression.weighted import Regression

_ROWS = 20_000
_MOST_COLUMNS = 20


def bend(regression: Regression, sample: Sample) -> tuple[float, float]:
    """Return the p-value of a spline against the line, and the bend's size beside the line's.

    This is a score test, with an HC2 sandwich, for a natural spline's one further column. The
    balancing weights do not balance that column, so it adjusts by regression on x, x² and a·x.
    Sizes are root mean squares on the link scale.
    """
    sample = sample.take(some_rows(sample.n, _ROWS))
    fit = regression.fit(sample, sample.s)
    family = regression.family
    a = sample.a
    weight = sample.s * family.score_weight(fit.eta)
    root = np.sqrt(weight * family.slope(fit.eta) * (1 if fit.size is None else fit.size))
    score = weight * (sample.y - fit.expected(family))
    residuals = np.divide(score, root, out=np.zeros(sample.n), where=root > 0)
    knots = np.unique(np.quantile(a, [0.1, 0.5, 0.9]))
    if len(knots) < 3:  # most rows share one dose
        knots = np.quantile(np.unique(a), [0, 0.5, 1])
    line = np.vander(a, 2)
    spline = natural_spline(knots, a)[:, 1]
    spline -= line @ np.linalg.lstsq(line * root[:, None], spline * root)[0]
    x = sample.x[:, np.argsort(-np.abs(a @ sample.x), kind="stable")[:_MOST_COLUMNS]].clip(-3, 3)
    null = (
        np.hstack(
            [line, *([sample.curve] if sample.curve.shape[1] > 2 else []), x, x**2, a[:, None] * x]
        )
        * root[:, None]
    )
    u = null @ root_of_inverse(null.T @ null, 1e-9 * root @ root)  # orthonormal columns
    column, residuals = (v - u @ (v @ u) for v in (spline * root, residuals))
    if column @ column < 1e-9 * root @ root:
        return 1.0, 0.0
    room = np.maximum(1 - np.sum(u**2, axis=1), 1e-6)
    values = sample.sampling.summed((column * residuals / np.sqrt(room))[:, None])
    statistic = (column @ residuals) ** 2 / np.sum(values**2)
    size = np.std(spline) * abs(column @ residuals) / (column @ column)
    pvalue = stats.f.sf(statistic, 1, sample.sampling.df)
    return float(pvalue), float(size / max(np.std(fit.eta), 1e-300))
