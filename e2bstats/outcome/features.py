"""A wide set of features of dose and confounders, each the product of one of each."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from e2bstats.arrays import Array, some_rows
from e2bstats.design.columns import is_binary
from e2bstats.design.sample import Sample
from e2bstats.outcome.recoding import Recoding

BLOCKS = (
    "linear",
    "squares",
    "cubes",
    "steps",
    "products",
    "waves",
    "dose",
    "dose powers",
    "dose steps",
    "dose × linear",
    "dose × squares",
    "dose² × linear",
)
_RICH_COLUMNS = 20  # confounders that get more than a line and a square
_STEPS = 8
_WAVES = 60


@dataclass(frozen=True)
class Shapes:
    """Squares, cubes and soft steps of some columns, each less its linear part."""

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
    def fit(cls, z: Array, squared: Array, rich: Array, cube_limit: float) -> "Shapes":
        """Place the steps of the `rich` columns at their quantiles."""
        steps = []
        for j in rich:
            at = np.unique(np.quantile(z[:, j], (np.arange(_STEPS) + 0.5) / _STEPS))
            if len(at) < _STEPS / 2:
                at = np.quantile(np.unique(z[:, j]), (np.arange(_STEPS) + 0.5) / _STEPS)
            steps += [(j, *pair) for pair in zip(at, np.maximum(np.gradient(at), 1e-6))]
        column, at, width = np.array(steps).reshape(-1, 3).T
        zero = np.zeros(1)
        raw = cls(squared, rich, cube_limit, column.astype(int), at, width, zero, zero, zero + 1)
        values, parents = raw(z), z[:, raw.parent]
        centred = parents - parents.mean(axis=0)
        slope = (values * centred).mean(axis=0) / np.maximum(centred.var(axis=0), 1e-12)
        values -= slope * parents
        scale = np.maximum(values.std(axis=0), 1e-3)
        return replace(raw, intercept=values.mean(axis=0), slope=slope, scale=scale)

    @property
    def parent(self) -> Array:
        """The column behind each feature."""
        return np.concatenate([self.squared, self.cubed, self.stepped])

    @property
    def kind(self) -> Array:
        """0 for a square, 1 for a cube and 2 for a step."""
        return np.repeat([0, 1, 2], [len(self.squared), len(self.cubed), len(self.stepped)])

    def __call__(self, z: Array) -> Array:
        values = z.T[self.parent]  # one row per feature, so that each is contiguous
        linear = values * self.slope[:, None] + self.intercept[:, None]
        squares, cubes, steps = np.split(values, np.cumsum([len(self.squared), len(self.cubed)]))
        squares *= squares
        np.clip(cubes, -self.cube_limit, self.cube_limit, out=cubes)
        cubes *= cubes * cubes
        steps -= self.step_at[:, None]
        steps /= self.step_width[:, None]
        np.tanh(steps, out=steps)
        values -= linear
        values /= self.scale[:, None]
        return values.T


@dataclass(frozen=True)
class Features:
    """Feature k is ``of_dose(a)[:, u[k]] * of_confounders(x)[:, v[k]]``.

    Being a product, its true curve is known: the dose factor times the other's mean. Features
    of one `block` are of one kind, and those of one `group` also share their columns.
    """

    recoding: Recoding
    x_shapes: Shapes
    a_shapes: Shapes | None
    levels: int
    rich: Array
    pairs: Array
    frequencies: Array
    phases: Array
    u: Array
    v: Array
    block: Array
    group: Array

    def of_dose(self, a: Array) -> Array:
        """Return the dose factors; the first is 1."""
        if self.a_shapes is None:
            dummies = a[:, None] == np.arange(1, self.levels)
            return np.column_stack([np.ones(len(a)), 2.0 * dummies - 2 / self.levels])
        return np.column_stack([np.ones(len(a)), a, self.a_shapes(a[:, None])])

    def of_confounders(self, x: Array) -> Array:
        """Return the confounder factors; the first is 1."""
        x = self.recoding(x)
        z = x.T
        angles = self.frequencies.T @ z[self.rich] + self.phases[:, None]
        waves = np.sqrt(2) * np.cos(angles.astype(np.float32))  # several times quicker
        products = z[self.pairs[0]] * z[self.pairs[1]]
        return np.vstack([np.ones(len(x)), z, self.x_shapes(x).T, products, waves]).T

    def __call__(self, a: Array, x: Array) -> Array:
        """Return the features themselves."""
        values, crossed = self.of_confounders(x).T[self.v], np.flatnonzero(self.u)
        values[crossed] *= self.of_dose(a).T[self.u[crossed]]
        return values.T

    def only(self, kept: Array) -> "Features":
        """Keep the features marked in `kept`."""
        parts = {name: getattr(self, name)[kept] for name in ("u", "v", "block", "group")}
        return replace(self, **parts)


def build_features(sample: Sample) -> Features:
    """Lay out the features from the doses and confounders; the outcome plays no part."""
    part = sample.take(some_rows(sample.n, 20_000))
    recoding = Recoding.of(part)
    x, written, levels = recoding(part.x), recoding.n_written, len(sample.treatment.levels)
    width = x.shape[1]
    squared = np.array([j for j in range(written) if not is_binary(x[:, j])], dtype=int)
    treated = part.treatment_columns()
    treated = treated - treated.mean(axis=0)
    relevance = np.abs(treated.T @ x[:, :written]).sum(axis=0)
    relevance[squared] += np.abs(treated.T @ x[:, squared] ** 2).sum(axis=0) / np.sqrt(2)
    rich = np.sort(np.argsort(-relevance, kind="stable")[:_RICH_COLUMNS])
    x_shapes = Shapes.fit(x, squared, np.intersect1d(rich, squared), 3.0)
    first = np.zeros(1, int)
    a_shapes = None if levels else Shapes.fit(part.a[:, None], first, first, np.inf)
    pairs = np.array(list(combinations(rich, 2)), dtype=int).reshape(-1, 2).T
    rng = np.random.default_rng(0)
    frequencies = rng.normal(size=(len(rich), _WAVES)) * 1.3 / np.sqrt(len(rich))

    shapes, products = 1 + width, 1 + width + len(x_shapes.parent)
    waves = products + pairs.shape[1]
    # Each entry is (block, dose factor, confounder factor, group within the block).
    entries = [("linear", 0, 1 + j, j) for j in range(width)]
    entries += [
        (BLOCKS[1 + kind], 0, shapes + k, j)
        for k, (kind, j) in enumerate(zip(x_shapes.kind, x_shapes.parent))
    ]
    entries += [("products", 0, products + k, k) for k in range(pairs.shape[1])]
    entries += [("waves", 0, waves + k, 0) for k in range(_WAVES)]
    for u in range(1, max(levels, 2)):
        entries += [("dose", u, 0, 0)]
        entries += [("dose × linear", u, 1 + j, j) for j in range(width)]
        entries += [
            ("dose × squares", u, shapes + k, j) for k, j in enumerate(squared) if j in rich
        ]
    if a_shapes is not None:
        entries += [("dose powers", 2, 0, 0), ("dose powers", 3, 0, 1)]
        entries += [("dose steps", 4 + k, 0, 0) for k in range(len(a_shapes.stepped))]
        entries += [("dose² × linear", 2, 1 + j, j) for j in rich]
    block, u_of, v_of, within = np.array([(BLOCKS.index(e[0]), *e[1:]) for e in entries]).T
    group = np.unique(block * (within.max() + 1) + within, return_inverse=True)[1]
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return Features(
        recoding,
        x_shapes,
        a_shapes,
        levels,
        rich,
        pairs,
        frequencies,
        phases,
        u_of,
        v_of,
        block,
        group,
    )
