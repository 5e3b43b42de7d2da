"""Nonlinear functions of single columns, from which the wide features are made."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from e2bstats._util.arrays import Array, quantiles, rank_normal

_STEPS = 8  # sigmoids in a column, at its quantiles; more follow finer detail, at more variance
_LONG_TAILED = 6.0  # kurtosis; left raw, such a dose can cost 60% more error
_KNOTS = 15  # of `RankNormal`; more would follow the ranks closer, and their chance gaps too


@dataclass(frozen=True)
class BasisExpansion:
    """Squares, cubes and sigmoid steps of some columns, each less its linear part."""

    squared: Array
    cubed: Array
    cube_limit: float
    stepped: Array
    step_at: Array
    step_width: Array
    intercept: Array
    slope: Array
    scale: Array

    @classmethod
    def fit(cls, z: Array, squared: Array, rich: Array, cube_limit: float) -> "BasisExpansion":
        """Place the steps of the `rich` columns of z (m, k) at their quantiles."""
        steps = []
        for j in rich:
            at = np.unique(quantiles(z[:, j], (np.arange(_STEPS) + 0.5) / _STEPS))
            if len(at) < _STEPS / 2:  # ties have merged most of them
                at = np.quantile(np.unique(z[:, j]), (np.arange(_STEPS) + 0.5) / _STEPS)
            steps += [(j, *pair) for pair in zip(at, np.maximum(np.gradient(at), 1e-6))]
        column, at, width = np.array(steps).reshape(-1, 3).T
        zero = np.zeros(1)
        raw = cls(
            squared=squared,
            cubed=rich,
            cube_limit=cube_limit,
            stepped=column.astype(int),
            step_at=at,
            step_width=width,
            intercept=zero,
            slope=zero,
            scale=np.ones(1),
        )
        values = raw(z).astype(float)
        parents = z[:, raw.parent]
        centred = parents - parents.mean(axis=0)
        slope = (values * centred).mean(axis=0) / np.maximum(centred.var(axis=0), 1e-12)
        values -= slope * parents
        scale = np.maximum(values.std(axis=0), 1e-3)  # or rounding would be scaled up
        return replace(raw, intercept=values.mean(axis=0), slope=slope, scale=scale)

    @cached_property
    def _constants(self) -> list[Array]:
        constants = self.slope, self.intercept, self.step_at, 1 / self.step_width, 1 / self.scale
        return [values.astype(np.float32)[:, None] for values in constants]

    @cached_property
    def parent(self) -> Array:
        """The column behind each feature."""
        return np.concatenate([self.squared, self.cubed, self.stepped])

    @property
    def kind(self) -> Array:
        """0 for a square, 1 for a cube and 2 for a step."""
        return np.repeat([0, 1, 2], [len(self.squared), len(self.cubed), len(self.stepped)])

    def only(self, kept: Array) -> "BasisExpansion":
        """Keep the features marked in `kept`."""
        if kept.all():
            return self
        squares, cubes, steps = (kept[self.kind == kind] for kind in range(3))
        return replace(
            self,
            squared=self.squared[squares],
            cubed=self.cubed[cubes],
            stepped=self.stepped[steps],
            step_at=self.step_at[steps],
            step_width=self.step_width[steps],
            intercept=self.intercept[kept],
            slope=self.slope[kept],
            scale=self.scale[kept],
        )

    def __call__(self, z: Array) -> Array:
        """Return the features (m, k), in single precision, which is several times quicker."""
        slope, intercept, step_at, steepness, inverse_scale = self._constants
        values = z.T.astype(np.float32)[self.parent]  # a row for each feature, to be contiguous
        linear = values * slope
        linear += intercept
        powers = len(self.squared) + len(self.cubed)
        squares = values[: len(self.squared)]
        cubes = values[len(self.squared) : powers]
        steps = values[powers:]
        squares *= squares
        cubes.clip(-self.cube_limit, self.cube_limit, out=cubes)
        cubes *= cubes * cubes
        steps -= step_at
        steps *= steepness
        np.tanh(steps, out=steps)
        values -= linear
        values *= inverse_scale
        return values.T


def fences(values: Array) -> Array:
    """Return the limits (2) beyond which values are outliers: 6.4 SDs out, for normal data.

    They come from the distinct values, so that a column of mostly zeros keeps its others.
    """
    low, high = quantiles(np.unique(values), [0.1, 0.9])
    return np.array([low - 2 * (high - low), high + 2 * (high - low)])


@dataclass(frozen=True)
class Winsorized:
    """Holds the `columns` that have outliers within their `limits` (2, columns).

    Otherwise a square or a product, fitted to the other rows, would extrapolate wildly there.
    """

    columns: Array
    limits: Array
    centre: Array
    scale: Array

    @classmethod
    def fit(cls, x: Array, numeric: Array, ranges: Array) -> "Winsorized":
        """Fence the `numeric` columns of some rows x (m, k). `ranges` (2, k) are of all rows."""
        limits = np.reshape([fences(x[:, j]) for j in numeric], (-1, 2)).T
        held = (ranges[0, numeric] < limits[0]) | (ranges[1, numeric] > limits[1])
        inner = x[:, numeric[held]].clip(*limits[:, held])
        scale = np.where(np.ptp(inner, axis=0) > 0, inner.std(axis=0), 1)
        return cls(numeric[held], limits[:, held], inner.mean(axis=0), scale)

    def __call__(self, x: Array) -> Array:
        """Hold and standardize those columns of x in place, and return what was cut off."""
        inner = x[:, self.columns].clip(*self.limits)
        excess = x[:, self.columns] - inner
        x[:, self.columns] = (inner - self.centre) / self.scale
        return excess


@dataclass(frozen=True)
class RankNormal:
    """The rank-based inverse normal transform of a dose, as a piecewise linear function.

    Without it, a few rows would dominate the powers of a long-tailed dose.
    """

    knots: Array
    values: Array

    @classmethod
    def fit(cls, a: Array) -> "RankNormal | None":
        """Return None unless the tails are long."""
        if np.mean((a - a.mean()) ** 4) < _LONG_TAILED * a.var() ** 2:
            return None
        knots, first = np.unique(a, return_index=True)
        values = rank_normal(a)[first]
        evenly = np.linspace(values[0], values[-1], _KNOTS)
        kept = np.unique(np.searchsorted(values, evenly))
        transformed = np.interp(a, knots[kept], values[kept])
        return cls(knots[kept], (values[kept] - transformed.mean()) / transformed.std())

    def __call__(self, a: Array) -> Array:
        return np.interp(a, self.knots, self.values)
