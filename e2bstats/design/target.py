"""The target population: whom the curve is about."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from e2bstats._util.arrays import Array, Rows

if TYPE_CHECKING:
    from e2bstats.design.sample import Sample


@dataclass(frozen=True)
class Target:
    """Weights on the sample's own rows, and on any further rows that have no outcome.

    With no field set it is everyone in the sample, as for the ATE. A policy gives the same rows
    other doses.

    Attributes
    ----------
    focal : the position of the level whose members it is, for the ATT and ATC.
    tilt : (n) an estimated factor on the sampling weights, for the ATO.
    outside : the further rows. Their x is scaled as the sample's, and unknown doses are NaN.
    odds : their total weight over the sample's; None if they alone are the target.
    """

    focal: int | None = None
    tilt: Array | None = None
    outside: "Sample | None" = None
    odds: float | None = 0.0

    @property
    def plain(self) -> bool:
        """Whether it is just the sample, or one treatment group of it."""
        return self.tilt is None and self.outside is None

    @property
    def is_table(self) -> bool:
        """Whether it is another table, and holds none of the sample's rows."""
        return self.odds is None

    @property
    def even_level(self) -> int | None:
        """The level that is the whole target, and so needs no weighting."""
        return self.focal if self.outside is None else None

    def parts(self, sample: "Sample") -> list[tuple["Sample", Array]]:
        """Return the sample and any outside rows, each with its weights. In all they sum to n."""
        if self.plain and self.focal is None:
            return [(sample, sample.s)]
        parts = [(sample, sample.s * (1.0 if self.tilt is None else self.tilt))]
        if (outside := self.outside) is not None:
            own, other = (0.0, 1.0) if self.odds is None else (1.0, self.odds)
            parts = [(sample, own * sample.s), (outside, other * outside.s * sample.n / outside.n)]
        if self.focal is not None:
            parts = [(part, weights * (part.a == self.focal)) for part, weights in parts]
        mean = sum(weights.sum() for _, weights in parts) / sample.n
        return [(part, weights / mean) for part, weights in parts]

    def log_base(self, n: int) -> Array:
        """Return the log base weights (n) that aim at it before any balancing."""
        return np.zeros(n) if self.tilt is None else np.log(self.tilt)

    def take(self, rows: Rows) -> "Target":
        """Follow a selection of the sample's rows. The outside rows stay as they are."""
        return self if self.tilt is None else replace(self, tilt=self.tilt[rows])
