"""An ordinary outcome, and what every kind of outcome can change about it."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample import Sample
from e2bstats.regression.family import Family
from e2bstats.regression.glm import CurveFit, fit_window


@dataclass(frozen=True)
class Kind:
    """How an outcome enters the score equation, and what its curve is called.

    A `bounded` curve is a probability. A `relative` one has no level, only ratios between doses.
    If `sizes_vary`, a row's expected size depends on its dose and confounders.
    """

    word: ClassVar[str] = "Mean"
    family: ClassVar[str] = "gaussian"
    bounded: ClassVar[bool] = False
    relative: ClassVar[bool] = False
    sizes_vary: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The name under which it is stored."""
        return type(self).__name__.lower()

    @property
    def settings(self) -> dict[str, Any]:
        """The fields that are stored."""
        return asdict(self)

    def label(self, outcome: str) -> str:
        """Describe the curve."""
        return f"{self.word} {outcome}"

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        """Refuse a family that does not suit."""

    def prepared(self, sample: Sample, outcome: str = "the event") -> Sample:
        """Fill in the `y` and `size` that depend on which rows are fitted together."""
        return sample

    def solve(self, family: Family, sample: Sample, weights: Array, y: Array) -> CurveFit | None:
        """Fit a formula's curve, or return None if it has no finite fit."""
        return fit_window(family, sample.curve, y, weights, sample.size)

    def size_error(self, sample: Sample, pull: Array) -> Array | None:
        """Return the influence values (n, q) that estimated sizes add. `pull` is ∂θ/∂log size."""
        return None

    def as_glm(self, y: Array, fit: CurveFit, family: Family) -> Array:
        """Return the outcome, a factor on the weights and the offset (n, 3) of an equal GLM."""
        size = np.ones(len(y)) if fit.size is None else fit.size
        return np.column_stack([y / size, size, np.zeros(len(y))])


@dataclass(frozen=True)
class Mean(Kind):
    """The curve is the outcome's mean."""

    def check(self, family: Family, outcome: str, sample: Sample) -> None:
        family.check_outcome(outcome, sample.y)
