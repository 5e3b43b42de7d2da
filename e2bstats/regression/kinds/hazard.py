"""A weighted Cox model: `Surv(time, event)`."""

from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.regression.cox import Breslow
from e2bstats.regression.family import Family
from e2bstats.regression.glm import CurveFit
from e2bstats.regression.kinds.rate import Rate


@dataclass(frozen=True)
class Hazard(Rate):
    """The curve is the hazard ratio against the dose, or position of a level, `reference`.

    Breslow's score is a Poisson score whose exposure is the baseline hazard Λ(tᵢ). θ keeps the
    intercept's place, at zero.
    """

    reference: float
    word = "Hazard ratio"
    relative = True

    def label(self, outcome: str) -> str:
        return f"Hazard ratio of {outcome}"

    def solve(self, family: Family, sample: Sample, weights: Array, y: Array) -> CurveFit | None:
        if (model := cox_model(sample, weights)) is None:
            return None
        size, c = model.hazard(), sample.curve
        information = (c.T * (weights * size * model.risk)) @ c
        operator = c @ np.linalg.inv(information) * weights[:, None]
        operator[:, 0] = 0
        influence = np.column_stack([np.zeros(sample.n), model.influence])
        return CurveFit(np.r_[0, model.beta], operator, influence, model.z @ model.beta, size)


def cox_model(sample: Sample, weights: Array) -> Breslow | None:
    """Fit the hazard on the curve's columns."""
    assert sample.followup is not None
    time, event = sample.followup.T
    return Breslow.fit(time, event, weights, sample.curve[:, 1:])
