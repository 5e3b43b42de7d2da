"""Counts over exposure: `y ~ a + offset(log(t))`."""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError
from e2bstats.regression.family import Family
from e2bstats.regression.glm import CurveFit
from e2bstats.regression.kinds.mean import Kind


@dataclass(frozen=True)
class Rate(Kind):
    """The curve is the expected count over the expected exposure, called `unit`."""

    unit: str
    word = "Rate"
    family = "poisson"

    def label(self, outcome: str) -> str:
        return f"Rate of {outcome} per unit of {self.unit}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        if family != Family.of("poisson"):
            raise E2BError(
                "An offset makes the curve a rate, which has the Poisson family and the log link. "
                "Leave family out: the standard errors allow for overdispersion."
            )

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        assert fit.size is not None
        return np.column_stack([y, np.ones(len(y)), np.log(np.maximum(fit.size, 1e-100))])
