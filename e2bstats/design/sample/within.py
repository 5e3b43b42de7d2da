"""A panel's units as they vary within the absorbed factors: an ordinary sample of its own.

The curve C θ is split into N, its terms without a treatment, and the rest. Only the rest is
estimated within, from its columns Z there. A regression of M y on Z cannot see the fixed effects,
whatever its weights, so those need to balance only M x. N is then fitted to the outcome as it is,
since the effects are part of its level.
"""

from dataclasses import dataclass, replace

import numpy as np

from e2bstats._util.arrays import Array, solve_gram
from e2bstats._util.limits import check_cells
from e2bstats.design.confounders.columns import Scaling, standardize
from e2bstats.design.curve.coding import orthonormalize
from e2bstats.design.sample.absorbed import Projection
from e2bstats.design.sample.units import Units
from e2bstats.design.treatment.joint import Joint
from e2bstats.design.treatment.single import Treatment
from e2bstats.errors import DataError, listing, shown

_NOTHING_LEFT = 1e-12  # of a variance; a column stored in single precision leaves 1e-15


@dataclass(frozen=True)
class Within:
    """The `units` with M x for x, [1, Z] for the curve, and each column of M a for a treatment.

    Attributes
    ----------
    to_curve, from_curve : (q, 1 + j) and (1 + j, q) turn their coefficients into θ, and back.
    level : (n, q) the map from the outcome itself to the part of θ that belongs to N.
    left : the share of the variance of each treatment's column that is within.
    """

    units: Units
    to_curve: Array
    from_curve: Array
    level: Array
    left: dict[str, float]

    @classmethod
    def of(cls, units: Units) -> "Within":
        """Remove the effects, and refuse a curve that they leave nothing of."""
        projection = units.projection
        where = f"within {listing(map(shown, projection.absorbed.names))}"
        curve = units.curve
        plain, kept = _split(units)
        others = curve @ plain
        level = others * units.s[:, None] @ np.linalg.inv((others.T * units.s) @ others) @ plain.T
        dosed = np.eye(curve.shape[1])[:, kept] - level.T @ curve[:, kept]  # apart from N
        names = [units.treatment.curve_names[j] for j in kept]
        modified = _varying(projection(others)) if units.modifiers else others[:, :0]
        x, scaling = _confounders(units, projection, modified)
        removed = x if projection.absorbed.partialled else x[:, :0]
        treatment, dose, a, left = _treatment(units, removed, ("Intercept", *names), where)
        z = _residuals(projection(curve @ dosed), np.hstack([modified, removed]), units.s)
        independent, rotation = orthonormalize(list(_or_zero(z).T), np.zeros(len(kept)))
        for name in (name for j, name in enumerate(names) if j not in independent):
            raise DataError(
                f"The curve's term {name} does not vary {where}, other than with its earlier "
                "terms, so it has no effect to estimate. Use a simpler curve."
            )
        view = replace(
            units,
            dose=dose,
            a=a,
            curve=np.vstack([np.ones(len(z)), (z @ rotation).T]).T,
            x=x,
            treatment=treatment,
            scaling=scaling,
            factors={},
            raw={},
            modifiers=None,
            absorbed=None,
        )
        nothing = np.zeros((curve.shape[1], 1))
        to_curve = dosed @ rotation
        from_curve = np.linalg.inv(np.hstack([to_curve, plain]))[: len(kept)]
        return cls(
            view, np.hstack([nothing, to_curve]), np.vstack([nothing.T, from_curve]), level, left
        )


def _residuals(values: Array, columns: Array, s: Array) -> Array:
    """Return what a regression on some `columns` (n, k) leaves of some `values` (n, ...)."""
    if not columns.shape[1]:
        return values
    centred = columns - s @ columns / s.sum()
    weighted = centred.T * s
    return np.asarray(values - centred @ solve_gram(weighted @ centred, weighted @ values))


def _or_zero(columns: Array) -> Array:
    """Zero those of some `columns` (n, k), once of variance 1, of which only rounding is left."""
    columns[:, np.einsum("ik,ik->k", columns, columns) < _NOTHING_LEFT * len(columns)] = 0
    return columns


def _varying(columns: Array) -> Array:
    return np.asarray(columns[:, _or_zero(columns).any(axis=0)])


def _split(units: Units) -> tuple[Array, list[int]]:
    """Return the directions (q, k) of θ that span N, and the positions of the other terms."""
    d = units.modifier_columns
    residuals = _or_zero(units.curve - d @ solve_gram(d.T @ d, d.T @ units.curve))
    kept = orthonormalize(list(residuals.T), np.zeros(residuals.shape[1]))[0]
    return np.linalg.eigh(residuals.T @ residuals)[1][:, : residuals.shape[1] - len(kept)], kept


def _treatment(
    units: Units, removed: Array, terms: tuple[str, ...], where: str
) -> tuple[Treatment, Array, Array, dict[str, float]]:
    """Return the treatment within, its doses and standardized columns, and the shares `left`.

    Any columns that are `removed` (n, k) are regressed out of it.
    """
    projection = units.projection
    members = []
    doses = []
    standardized = []
    left = {}
    for (member, a), dose in zip(units.treatment.split(units.a), np.atleast_2d(units.dose.T)):
        columns = member.columns(a)
        for label, before, after in zip(member.column_names, columns.T, projection(columns).T):
            left[label] = units.s @ after**2 / (units.s @ (before - units.s @ before / len(a)) ** 2)
            if not left[label] > _NOTHING_LEFT:
                raise DataError(
                    f"The treatment {label} does not vary {where}, so its effect cannot be told "
                    "from theirs. Leave out the factor that fixes it, or absorb a coarser one. If "
                    "it only modifies another treatment's effect, list it after '|' too."
                )
            name = label if member.discrete else member.name
            members.append(Treatment(name, label, (), terms, 0))
            rest = _residuals(after, removed, units.s)
            doses.append(
                rest if member.discrete else _residuals(projection(dose), removed, units.s)
            )
            standardized.append(rest / rest.std())
    if len(members) == 1:
        return members[0], doses[0], standardized[0], left
    whole = units.treatment
    alone = tuple((j,) for j in range(len(members)))
    joint = Joint(whole.name, whole.label, (), terms, 0, tuple(members), alone)
    return joint, np.transpose(doses), np.transpose(standardized), left


def _confounders(units: Units, projection: Projection, modified: Array) -> tuple[Array, Scaling]:
    """Return M x, standardized, with what the `modified` columns of N add to it."""
    old = units.scaling
    if not old.names:
        return np.empty((len(units), 0)), old
    check_cells("The confounders", len(units), len(old.names), "Absorb a factor of many levels.")
    x = _or_zero(projection(units.x[:]))
    if not (x.any() or modified.size):
        # These need no balancing. They stay, so that e2b can let the effect vary with them.
        return units.x[:], old
    x *= old.scale
    added = [f"the curve's modifiers[{j}]" for j in range(modified.shape[1])]
    x, new = standardize([*x.T, *modified.T], [*old.names, *added])
    dropped = tuple(name for name in new.dropped if name not in added)
    return x, replace(new, dropped=(*old.dropped, *dropped))
