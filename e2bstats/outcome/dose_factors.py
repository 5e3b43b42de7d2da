"""The functions of the treatment by which the wide features multiply the confounders."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import combinations, product

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.expansion import BasisExpansion, RankNormal
from e2bstats.design.treatment.joint import Joint
from e2bstats.design.treatment.single import Treatment


class Form(IntEnum):
    """What a factor is. A `LINE` is a dose or a level, or a product of them that the curve has."""

    CONSTANT, LINE, SQUARE, CUBE, STEP, PRODUCT, NONLINEAR_PRODUCT, RAW = range(8)


@dataclass(frozen=True)
class _Single:
    """The factors of one treatment: its levels; or the dose, its expansion and any raw value."""

    levels: int
    expansion: BasisExpansion | None
    normalized: RankNormal | None
    units: tuple[float, float]  # a subgroup's doses are standardized on all rows, not its own

    @classmethod
    def of(cls, treatment: Treatment, a: Array, some: Array) -> "_Single":
        units = (a.mean(), a.std() if np.ptp(a) else np.inf)  # a period's dose may be constant
        first = np.zeros(1, int)
        if treatment.levels:
            return cls(len(treatment.levels), None, None, units)
        normalized = RankNormal.fit(a) if np.ptp(a) else None
        z = (some - units[0]) / units[1] if normalized is None else normalized(some)
        return cls(0, BasisExpansion.fit(z[:, None], first, first, np.inf), normalized, units)

    @property
    def forms(self) -> list[Form]:
        if self.expansion is None:
            return [Form.LINE for _ in range(self.levels == 2, self.levels)]
        raw = [] if self.normalized is None else [Form.RAW]
        return [Form.LINE, *(Form(Form.SQUARE + kind) for kind in self.expansion.kind), *raw]

    def __call__(self, a: Array) -> Array:
        if self.expansion is None:
            return 2.0 * (a[:, None] == np.arange(self.levels == 2, self.levels)) - 2 / self.levels
        raw = (a - self.units[0]) / self.units[1]
        if self.normalized is None:
            return np.column_stack([raw, self.expansion(raw[:, None])])
        z = self.normalized(a)
        return np.column_stack([z, self.expansion(z[:, None]), raw])


@dataclass(frozen=True)
class DoseFactors:
    """1, the factors of each treatment, and then the `products` of the factors so numbered.

    Each has a `form`, and an `owner` that numbers the treatment, or set of them, that it is in.
    """

    singles: tuple[_Single, ...]
    products: tuple[tuple[int, ...], ...]
    form: Array
    owner: Array

    @classmethod
    def of(cls, treatment: Treatment, a: Array, some: Array) -> "DoseFactors":
        """Place the factors for the doses `a`, with their knots from `some` of them."""
        singles = tuple(
            _Single.of(member, doses, knot_doses)
            for (member, doses), (_, knot_doses) in zip(treatment.split(a), treatment.split(some))
        )
        form = [Form.CONSTANT, *(kind for single in singles for kind in single.forms)]
        owner = [0, *(j for j, single in enumerate(singles) for _ in single.forms)]
        products: list[tuple[int, ...]] = []
        shared = treatment.sets[len(singles) :] if isinstance(treatment, Joint) else []
        # Any two may interact, whether or not the curve says so.
        sets = dict.fromkeys([*shared, *combinations(range(len(singles)), 2)])
        known = list(zip(form, owner))
        for number, crossed in enumerate(sets, len(singles)):
            most = Form.CUBE if crossed in shared and len(crossed) == 2 else Form.LINE
            factors = (
                [u for u, (kind, k) in enumerate(known) if k == j and Form.LINE <= kind <= most]
                for j in crossed
            )
            linear_form = Form.LINE if crossed in shared else Form.PRODUCT
            for multiplied in product(*factors):
                linear = all(form[u] == Form.LINE for u in multiplied)
                form.append(linear_form if linear else Form.NONLINEAR_PRODUCT)
                owner.append(number)
                products.append(multiplied)
        return cls(singles, tuple(products), np.array(form), np.array(owner))

    @cached_property
    def lines(self) -> list[int]:
        """The positions of the factors that are lines."""
        return [int(u) for u in np.flatnonzero(self.form == Form.LINE)]

    @property
    def normalized(self) -> RankNormal | None:
        """The transform of a single dose, if its tails are long."""
        return self.singles[0].normalized

    def centred(self, a: Array) -> Array:
        """Return the doses `a` less their means in the rows that were fitted. Levels stay."""
        return a - [0.0 if single.levels else single.units[0] for single in self.singles]

    def __call__(self, a: Array) -> Array:
        """Return the factors (m, U)."""
        out = np.ones((len(self.form), len(a)))
        start = 1
        for single, column in zip(self.singles, np.atleast_2d(a.T)):
            block = single(column).T
            out[start : start + len(block)] = block
            start += len(block)
        for row, factors in zip(out[start:], self.products):
            np.prod(out[list(factors)], axis=0, out=row)
        return out.T
