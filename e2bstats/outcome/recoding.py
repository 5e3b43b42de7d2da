"""The rows and confounders as models see them: the same however they are ordered or coded."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array, fill_blocks
from e2bstats.design.confounders.columns import exact_indicator, is_binary
from e2bstats.design.sample.sample import Sample

_DIGITS = 9  # traits that agree this far are tied, whatever the order of their sums


@dataclass(frozen=True)
class Recoding:
    """Maps x (n, k) to a column for every level, in an order and direction that the data sets.

    Column j of the result is ``sign[j] * [x, x @ implied][:, source[j]]``, and `names[j]` names
    it. The first `n_written` come from the formula; powers and products follow. `values` (2, j)
    are the least and the greatest, before the sign. A `binary` column takes exactly those, which a
    sum of other columns would not.
    """

    implied: Array
    source: Array
    sign: Array
    binary: Array
    values: Array
    names: tuple[str, ...]
    n_written: int

    @classmethod
    def of(cls, sample: Sample) -> "Recoding":
        """Order the columns by their skewness, which for a level says how common it is."""
        scaling = sample.scaling
        k = sample.x.shape[1]
        implied = np.zeros((k, 0)) if scaling.implied is None else scaling.implied.coefficients
        source = np.arange(k)
        names = scaling.level_names()
        if scaling.implied is not None:
            source = scaling.arranged(source, k + np.arange(implied.shape[1]))
        lacking = list(_omitted_dummies(sample))
        source = np.r_[source, k + implied.shape[1] + np.arange(len(lacking))]
        implied = np.column_stack([implied, *(coefficients for _, coefficients in lacking)])
        names += [name for name, _ in lacking]
        written = np.r_[scaling.level_written, np.ones(len(lacking), bool)]

        def column(j: int) -> Array:
            return sample.x[:, j] if j < k else exact_indicator(sample.x @ implied[:, j - k])

        dose = sample.treatment.label_free(sample.a)
        traits = []
        length = np.zeros(sample.n)
        for z in map(column, source):
            traits.append(
                (is_binary(z), z.min(), z.max(), z**2 @ z / sample.n, dose @ z / sample.n)
            )
            length += z**2
        binary, low, high, skewness, with_dose = np.reshape(traits, (-1, 5)).T
        with_others = np.array([length @ column(j) / sample.n for j in source])
        keys = np.array([with_dose, with_others, skewness]).round(_DIGITS)  # the last one leads
        sign = np.ones(len(source))
        for key in keys:
            sign = np.where(key != 0, np.sign(key), sign)
        order = np.lexsort((*(sign * keys), ~written))
        values = np.array([low, high])[:, order]
        ordered = tuple(names[j] for j in order)
        return cls(
            implied=implied,
            source=source[order],
            sign=sign[order],
            binary=binary[order] > 0,
            values=values,
            names=ordered,
            n_written=int(written.sum()),
        )

    def __call__(self, x: Array) -> Array:
        """Return the recoded columns (m, j) of x (m, k), column-major."""
        columns = np.vstack([x.T, self.implied.T @ x.T]) if self.implied.size else x.T
        columns = columns[self.source]
        for j in np.flatnonzero(self.binary & (self.source >= x.shape[1])):
            low, high = self.values[:, j]
            columns[j] = np.where(columns[j] > (low + high) / 2, high, low)
        columns *= self.sign[:, None]
        return columns.T


def _omitted_dummies(sample: Sample) -> Iterator[tuple[str, Array]]:
    """Yield the level that each run of the caller's own dummies omits: a name, and (k) slopes on x.

    A run is of neighbouring two-valued columns, no two of which are high in the same row.
    """
    scaling = sample.scaling
    factors = tuple(f"{name}[" for name in sample.factors)
    runs: list[list[int]] = [[]]
    taken = np.zeros(sample.n, bool)
    for j, name in enumerate(scaling.names[: scaling.n_written]):
        dummy = not name.startswith(factors) and is_binary(column := sample.x[:, j])
        high = column > column.min() if dummy else np.ones(sample.n, bool)
        if (taken & high).any():
            runs.append([])
            taken[:] = False
        if dummy:
            runs[-1].append(j)
        taken |= high
    known = np.zeros((len(scaling.names), 0))
    known = known if scaling.implied is None else scaling.implied.coefficients
    for run in (run for run in runs if len(run) > 1):
        slopes = np.zeros(len(known))
        slopes[run] = [-1 / np.ptp(sample.x[:, j]) for j in run]
        slopes /= np.std(sample.x @ slopes)
        if not np.isclose(known.T, slopes, atol=1e-6).all(axis=1).any():
            yield f"none of {scaling.names[run[0]]} to {scaling.names[run[-1]]}", slopes


def canonical_order(sample: Sample, recoding: Recoding) -> Array:
    """Return an order that the rows' values alone decide. The outcome only breaks the last ties."""
    mixture = np.random.default_rng(0).normal(size=len(recoding.source))
    confounders = np.empty(sample.n)
    fill_blocks(confounders, len(mixture), lambda rows: recoding(sample.x[rows]) @ mixture)
    outcome = [sample.y] if sample.size is None else [sample.size, sample.y]
    if sample.followup is not None:
        outcome = [
            *(v for v in (sample.entry, sample.competing) if v is not None),
            *sample.followup.T,
        ]
    confounders = confounders.round(9)  # equal rows' sums may differ in their last digit
    order = np.argsort(confounders)
    same = np.diff(confounders[order]) == 0
    is_tied = np.r_[same, False] | np.r_[False, same]
    tied = np.sort(order[is_tied])
    keys = [
        *outcome,
        sample.s,
        *sample.points.T,
        sample.treatment.label_free(sample.a),
        confounders,
    ]
    if sample.sampling.codes is not None:
        keys.insert(0, sample.sampling.codes)
    order[is_tied] = tied[np.lexsort([key[tied] for key in keys])]
    return order
