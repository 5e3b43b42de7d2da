"""The local slope: each unit's slope at its own dose, averaged (Powell, Stock and Stoker 1989).

It is the effect of a small change in every dose, over the size of that change. So it needs no
overlap beyond each unit's own dose.
"""

from dataclasses import replace

import numpy as np

from e2bstats.estimands.average_slopes import is_on_log_scale
from e2bstats.policies.effects import Effect, Evaluator
from e2bstats.reading.coding.treatment import at_doses

# In standard deviations, or as a share of each dose. The difference is one-sided, since zero doses
# cannot fall. A tenth of this step changes slopes by under 0.1%, and nears the solver's tolerance.
_STEP = 1e-3


def local_slope(evaluator: Evaluator, position: int, scale: str) -> Effect:
    """Return the slope in the treatment at `position`, or its elasticity, as an `Effect`."""
    sample = evaluator.sample
    dose = sample.units.dose.copy()
    column = np.atleast_2d(dose.T)[position]
    step = _STEP
    if scale == "elasticity":
        column *= np.exp(step)
    else:
        step *= float(np.std(column))
        column += step
    shifted = at_doses(sample, dose, evaluator.fit.design.curve)
    relative = scale == "elasticity" and not is_on_log_scale(evaluator.fit)
    effect = evaluator.estimate(shifted, None, "ratio" if relative else "difference")
    per_step = 1 / step
    unit = per_step / effect.reference if relative else per_step
    return replace(
        effect,
        estimate=effect.estimate * per_step,
        influence=effect.influence.mapped(np.array([[per_step]])),
        omitted={cause: bias * unit for cause, bias in effect.omitted.items()},
    )
