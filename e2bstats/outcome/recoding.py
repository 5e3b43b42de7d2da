"""The confounders as learned models see them: the same whatever the levels are called."""

from dataclasses import dataclass

import numpy as np

from e2bstats.arrays import Array
from e2bstats.design.columns import is_binary
from e2bstats.design.sample import Sample


@dataclass(frozen=True)
class Recoding:
    """Maps x (n, k) to a column for every level, in an order that the data alone sets.

    Column j of the result is ``sign[j] * [x, x @ implied][:, source[j]]``. The first `n_written`
    come from the formula; powers and products follow.
    """

    implied: Array
    source: Array
    sign: Array
    n_written: int

    @classmethod
    def of(cls, sample: Sample) -> "Recoding":
        """Order the columns by their skewness, which for a level says how common it is."""
        scaling, k = sample.scaling, sample.x.shape[1]
        implied = np.zeros((k, 0)) if scaling.implied is None else scaling.implied.coefficients
        source = np.arange(k)
        if scaling.implied is not None:
            source = scaling.arranged(source, k + np.arange(implied.shape[1]))
        written, z = scaling.level_written, sample.level_matrix()
        columns = (z[:, j] for j in range(z.shape[1]))
        traits = [(np.mean(column**2 * column), is_binary(column.round(9))) for column in columns]
        skewness, binary = np.reshape(traits, (-1, 2)).T.round(9)
        with_dose = (sample.a @ z / sample.n).round(9)  # breaks ties
        sign = np.where(
            (binary > 0) & (np.where(skewness != 0, skewness, with_dose) < 0), -1.0, 1.0
        )
        order = np.lexsort((sign * with_dose, sign * skewness, ~written))
        return cls(implied, source[order], sign[order], int(written.sum()))

    def __call__(self, x: Array) -> Array:
        """Return the recoded columns, column-major."""
        if not self.implied.size:
            return (x.T[self.source] * self.sign[:, None]).T
        # Rounding makes a level's indicator two-valued again.
        columns = np.vstack([x.T, self.implied.T @ x.T])
        return (columns[self.source].round(9) * self.sign[:, None]).T
