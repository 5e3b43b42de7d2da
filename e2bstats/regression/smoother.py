"""Local kernel regression: its windows and its bandwidth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from e2bstats._util.arrays import Array, some_rows
from e2bstats._util.limits import check_cells
from e2bstats.design.sample.sample import Sample
from e2bstats.formula.functions import natural_spline
from e2bstats.regression.leverage import leave_row_out

_KNOTS_PER_BANDWIDTH = 3  # more make the spline follow the local fits more closely, but cost time
_MOST_KNOTS = 400  # bounds the work, unless knots would then lie over a bandwidth apart
_NEIGHBOURS = 10  # rows within two bandwidths of a knot; more steady a sparse tail, but flatten it
_BINS = 200  # of the dose in cross-validation; more resolve narrower bandwidths, but cost time
_UNDERSMOOTH = 0.7  # trades a little variance for bias small enough that intervals cover


@dataclass(frozen=True)
class Smoother:
    """A Gaussian-kernel fit at each knot; the curve is the spline through those fits.

    Knots and bandwidth are in units of the standardized treatment. A finite set of fits lets
    the smoother share covariances, bands, the bootstrap and storage with formula curves.
    """

    degree: int
    bandwidth: float
    knots: Array

    def rows(self, a: Array) -> Array:
        """Return the matrix that interpolates the knots' values at `a`."""
        return natural_spline(self.knots, a)

    def widths(self, a: Array) -> Array:
        """Return each knot's bandwidth for the doses `a`."""
        ordered = np.sort(a)
        distinct = np.unique(ordered)
        return np.array([_width(knot, self.bandwidth, ordered, distinct) for knot in self.knots])

    def window(self, a: Array, knot: float, width: float) -> tuple[Array, Array]:
        """Return the kernel weights and the local design."""
        offset = (a - knot) / width
        design = np.vstack([np.ones(len(a)), offset][: self.degree + 1]).T
        return np.exp(-0.5 * offset**2), design


def _width(at: float, bandwidth: float, ordered: Array, distinct: Array) -> float:
    """Widen the bandwidth where the data are too sparse for a local fit."""
    for values, count in ((ordered, _NEIGHBOURS), (distinct, 2)):
        middle = int(np.searchsorted(values, at))
        gaps = np.sort(np.abs(values[max(middle - count, 0) : middle + count] - at))
        bandwidth = max(bandwidth, gaps[:count][-1] / 2)
    return bandwidth


def _knots(a: Array, bandwidth: float) -> Iterator[float]:
    ordered = np.sort(a)
    distinct = np.unique(ordered)
    least = (ordered[-1] - ordered[0]) / _MOST_KNOTS
    at = ordered[0]
    while True:
        yield at
        step = _width(at, bandwidth, ordered, distinct) / _KNOTS_PER_BANDWIDTH
        step = min(max(step, min(least, bandwidth)), (ordered[-1] - ordered[0]) / 8)
        if at + 1.5 * step >= ordered[-1]:
            break
        at += step
    yield ordered[-1]


def build_smoother(
    sample: Sample, kind: str, bandwidth: float | None, groups: int, seed: int
) -> Smoother:
    """Lay out the knots. Without a `bandwidth`, choose one for subgroups of equal size."""
    degree = int(kind == "local_linear")
    if bandwidth is None:
        # A pilot saves time. The best bandwidth shrinks as n^(−1/5), which rescales it to a
        # subgroup.
        pilot = sample.take(np.argsort(sample.a, kind="stable")[some_rows(sample.n, 100_000, seed)])
        bandwidth = _cross_validated(pilot, degree) * (groups * pilot.n / sample.n) ** 0.2
        bandwidth *= _UNDERSMOOTH
    knots = np.fromiter(_knots(sample.a, bandwidth), float)
    remedy = "Use a wider bandwidth, or a spline such as bs(a, df=8)."
    check_cells("The smoother's working arrays", sample.n, 4 * len(knots), remedy)
    return Smoother(degree, float(bandwidth), knots)


def _cross_validated(sample: Sample, degree: int) -> float:
    """Minimize the leave-one-out error on binned doses.

    The confounders' linear part is taken out first, as balancing will take it out. Weights are
    not used, so that E2B can train for the bandwidth that its fit will have.
    """
    a = sample.a
    joint = np.column_stack([sample.x[:], np.vander(np.clip(a, -3, 3), 4)])
    y = sample.y
    if sample.size is not None:
        y = y - sample.size * y.sum() / sample.size.sum()
    slopes = np.linalg.lstsq(joint.T @ joint, joint.T @ y, rcond=None)[0]
    y = y - sample.x @ slopes[: sample.x.shape[1]]
    y = y - y.mean()
    # Far doses would stretch the bins, and the sparse tails would dominate the error.
    low, inner_low, inner_high, high = np.quantile(a, [0.002, 0.025, 0.975, 0.998])
    if inner_low == inner_high:
        low = inner_low = a.min()
        high = inner_high = a.max()
    keep = (a >= low) & (a <= high)
    a = a[keep]
    y = y[keep]
    bins = np.unique(np.round((a - low) / (high - low) * _BINS), return_inverse=True)[1]
    count, total, squares = (np.bincount(bins, y**power) for power in range(3))
    centre = np.bincount(bins, a) / count
    scored = (centre >= inner_low - 1e-9) & (centre <= inner_high + 1e-9)
    offset = centre - centre[scored, None]
    # The candidates span a factor of ten, at the usual rate of n^(−1/5).
    widest = 2.0 * sample.n**-0.2 * min(1.0, (inner_high - inner_low) / 3)
    errors = {}
    for width in widest * np.geomspace(1, 0.1, 16):
        kernel = np.exp(-0.5 * (offset / width) ** 2)
        if degree:
            first = (kernel * offset) @ count
            second = (kernel * offset**2) @ count
            kernel = kernel * (second[:, None] + 1e-9 * width**2 - offset * first[:, None])
        kernel /= (kernel @ count)[:, None]
        fit = kernel @ total
        leverage = kernel[np.arange(scored.sum()), np.flatnonzero(scored)]
        error = squares[scored] - 2 * fit * total[scored] + fit**2 * count[scored]
        errors[width] = error @ leave_row_out(np.ones(len(leverage)), leverage, 0.999) ** 2
    return float(min(errors, key=errors.__getitem__))
