"""The error of any estimate A y that leans on the outcome model: a curve's, or a policy's.

For the model m, its left-out residuals e and the estimand ψ,

    A y − ψ = A e + (A m − ψ(m) in the sample) + (ψ(m) in the sample − ψ(m) in the population).

The first and last parts are sums over rows. The second is the bias that the model finds, and to it
is added an allowance for what the model has not learned. This holds for any weights that depend on
doses and confounders, however they were found. `vignettes/estimator.md` has it as Eq. 4 and 5.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, sum_blocks
from e2bstats.design.constraints.phi import Phi
from e2bstats.outcome.unlearned import linear_residuals
from e2bstats.outcome.working import WorkingModels
from e2bstats.variance.influence import Influence, for_absorbed


@dataclass(frozen=True)
class Decomposition:
    """What the estimates of one sample share: its outcome `models`, and what they leave."""

    models: WorkingModels

    @cached_property
    def residuals(self) -> Array:
        """The left-out residuals e (n)."""
        sample = self.models.sample
        return self.models.flexible.left_out(sample) * for_absorbed(sample)

    def influence(
        self, by_row: Influence, model_bias: Array, unadjusted: Callable[[Array], Array]
    ) -> Influence:
        """Add the squares of both biases to the parts that are sums over rows.

        `model_bias` (j, q) has a row for each independent part of the model's own. `unadjusted`
        returns the bias (q) that a function of the confounders (n) causes without any weights.
        """
        biases = np.vstack([model_bias, unadjusted(self._unlearned)])
        return replace(by_row, extra=biases.T @ biases)

    @cached_property
    def _unlearned(self) -> Array:
        """r·h (n), which stands for the model's error if that confounds as its nonlinear part does.

        That part is h: each row's mean outcome, less its regression on φ(x). r is the model's own
        error over h's variance. Without this term, intervals cover 80% where trees do the work. On
        the identity scale, the error counts as far as the final regression leaves it, and as
        confounding persists into fine detail. With a link, those allowances double the rate at
        which a true null is rejected.
        """
        models = self.models
        sample = models.sample
        model = models.flexible
        scores = models.scores
        of_dose = model.features.doses
        doses = (
            sum_blocks(sample.n, 16, lambda rows: of_dose(sample.a[rows]).sum(axis=0)) / sample.n
        )
        x = Phi.of(sample.within, False)(sample.within.units)
        order = np.r_[models.order, sample.n : len(sample.units)]
        h = linear_residuals(x, sample.demeaned(model.unit_curves @ doses[model.varying]), order)
        h = h[: sample.n] - sample.target_mean(h)
        spread = max(h.var(), 1e-300)
        if scores.persistence is None:
            return np.asarray(min(scores.least_error / spread, 1) * h)
        squares = np.mean(self.residuals**2) / for_absorbed(sample) ** 2
        left = max(squares - scores.noise, 0)  # after the final regression
        return np.asarray(scores.persistence * min(left / spread, scores.error / spread, 1) * h)
