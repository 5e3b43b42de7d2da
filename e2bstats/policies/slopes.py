"""The local slope: each unit's slope at its own dose, averaged (Powell, Stock and Stoker 1989).

It is the effect of a small change in every dose, over the size of that change. So it needs no
overlap beyond each unit's own dose.
"""

from dataclasses import replace

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.sample.units import Units
from e2bstats.errors import E2BError
from e2bstats.estimands.average_slopes import is_on_log_scale
from e2bstats.policies.effects import Effect, Evaluator
from e2bstats.reading.coding.treatment import at_doses

# In standard deviations. The difference is one-sided, since zero doses cannot fall. Its own bias is
# then about a two-thousandth of the slope's change over one of those.
_STEP = 1e-3
_TIED = 0.01  # of the rows; a value that fewer share has near neighbours, and needs no secant
# A secant reaches past this share of as many rows as are tied. A shorter one magnifies any jump at
# a heap such as zero, and a longer one follows the bend less closely.
_REACH = 0.25


def _secants(dose: Array, analysed: Array) -> Array:
    """Return the distance (N) from each tied dose to the next ones among the `analysed`, or 0.

    The data show no slope at a heap or between whole numbers, only the change from one to the next.
    """
    values, counts = np.unique(analysed, return_counts=True)
    above = len(analysed) - counts.cumsum()
    below = len(analysed) - above - counts
    upwards = len(analysed) - above + _REACH * np.minimum(counts, above)
    downwards = below - 1 - _REACH * np.minimum(counts, below)
    ends = np.sort(analysed)[np.where(above > 0, upwards, downwards).astype(int).clip(0)]
    distances = np.where((counts >= _TIED * len(analysed)) & (counts > 1), ends - values, 0)
    at = np.searchsorted(values, dose).clip(0, len(values) - 1)
    return np.where(values[at] == dose, distances[at], 0)


def local_slope(evaluator: Evaluator, position: int, scale: str) -> Effect:
    """Return the slope in the treatment at `position`, or its elasticity, as an `Effect`."""
    sample = evaluator.sample
    dose = np.atleast_2d(sample.units.dose.T)[position]

    def moved(distances: Array) -> tuple[Units, Array]:
        """Return the units there, and the change (N) in the treatment's column, such as log(a)."""
        doses = sample.units.dose.copy()
        np.atleast_2d(doses.T)[position] += distances
        units = at_doses(sample, doses, evaluator.fit.design.curve)
        return units, np.atleast_2d((units.a - sample.units.a).T)[position]

    # A log bends within a small positive dose's own size.
    small = _STEP * np.where(
        (dose > 0) & (dose.min() >= 0), dose.clip(None, dose.std()), dose.std()
    )
    rates = moved(small)[1] / small * (dose if scale == "elasticity" else 1)
    step = _STEP / (np.sqrt(np.mean(rates**2)) or 1.0)
    secants = _secants(dose, dose[: sample.n])
    shifted, changes = moved(np.where(secants != 0, secants, small))
    # A share of each unit goes all the way, which moves its mean column as that step would.
    share = np.divide(step * rates, changes, out=np.zeros(len(dose)), where=changes != 0)
    relative = scale == "elasticity" and not is_on_log_scale(evaluator.fit)
    if relative and evaluator.sample.y.mean() <= 0:
        raise E2BError(
            "The outcome's mean is not positive, so it has no elasticity. Use scale='difference'."
        )
    effect = evaluator.estimate(shifted, share, None, "ratio" if relative else "difference")
    per_step = 1 / step
    unit = per_step / effect.reference if relative else per_step
    return replace(
        effect,
        estimate=effect.estimate * per_step,
        influence=effect.influence.mapped(np.array([[per_step]])),
        omitted={cause: bias * unit for cause, bias in effect.omitted.items()},
    )
