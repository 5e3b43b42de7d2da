"""What the outcome model has not learned: how large it is, and how strongly it confounds."""

import numpy as np

from e2bstats._util.arrays import Array, solve_gram, some_rows
from e2bstats.design.confounders.factored import Matrix
from e2bstats.design.sample.sample import Sample
from e2bstats.outcome.crossfit import MOST_ROWS, Folded


def split_error(rows: Folded, weights: Array, means: Array) -> Array:
    """Split the out-of-fold mean squared error into noise and the model's own error (2).

    With mean leverage h, a well-tuned model's error is σ²(1 - h) on rows that it saw, and
    σ²/(1 - h) on others. `means` (models, n) are the predictions, and rows count by `weights` (n).
    """
    squared_errors = (rows.y - means) ** 2  # (models, n)
    out_of_fold = rows.out_of_fold(squared_errors)
    folds = len(squared_errors) / len(rows.models)
    in_fold = np.maximum(folds * squared_errors.mean(axis=0) - out_of_fold, 0) / (folds - 1)
    noise_share = min(np.sqrt(weights @ in_fold / max(weights @ out_of_fold, 1e-300)), 1)
    return out_of_fold.mean() * rows.scale.unit**2 * np.array([noise_share, 1 - noise_share])


def persistence(sample: Sample, coarse: Array, level: Array) -> float:
    """Return how strongly unlearned detail confounds for its size, beside what was learned.

    `coarse` (n) and `level` (n) are the rows' mean outcomes by the ridge and by the whole model.
    Let r be the treatment's slope on the learner's detail over that on the ridge's nonlinear part,
    shrunk to 1 under a prior SD of a half. What is finer still is taken to fade by r again.
    """
    coarse = linear_residuals(sample.x, coarse)
    level = linear_residuals(sample.x, level)
    coarse = coarse * (level @ coarse / (coarse @ coarse or np.inf))
    fine = level - coarse
    treated = sample.treated
    a = (treated - treated.mean(axis=0)) @ (coarse @ treated)  # one direction among its columns
    slope = a @ coarse / (coarse @ coarse or np.inf)
    spread = fine @ fine
    if not slope * spread > 0:
        return 1.0
    ratio = a @ fine / (spread * slope)
    variance = a.var() / (spread * slope**2)
    r = np.clip(1 + (ratio - 1) / (1 + 4 * variance), 0, 1)  # 4 is 1 / (prior SD)²
    return float(r**2 * (level @ level) / (coarse @ coarse + r * spread))


def linear_residuals(x: Matrix, values: Array, order: Array | None = None) -> Array:
    """Return the residuals of `values` (n) from a line in x (n, k).

    It is fitted to some of the rows, which are chosen by their place in any `order` (n).
    """
    rows = some_rows(len(x), MOST_ROWS)
    rows = rows if order is None else order[rows]
    lines = np.column_stack([np.ones(len(values[rows])), x[rows]])
    slopes = solve_gram(lines.T @ lines, lines.T @ values[rows])
    return values - slopes[0] - x @ slopes[1:]
