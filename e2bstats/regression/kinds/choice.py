"""Choose the kind of outcome that a formula asks for, or restore a stored one."""

from typing import Any

import numpy as np

from e2bstats.design.build import Design
from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError
from e2bstats.regression.kinds.hazard import Hazard
from e2bstats.regression.kinds.mean import Kind, Mean
from e2bstats.regression.kinds.rate import Rate
from e2bstats.regression.kinds.risk import Risk
from e2bstats.regression.kinds.trials import Trials

_KINDS = {kind.__name__.lower(): kind for kind in (Mean, Rate, Trials, Risk, Hazard)}


def restored(name: str, settings: dict[str, Any]) -> Kind:
    """Undo `Kind.name` and `Kind.settings`."""
    kind: Kind = _KINDS[name](**settings)
    return kind


def kind_of(design: Design, sample: Sample, horizon: float | None) -> Kind:
    """Follow the outcome's form."""
    form, unit = design.outcome_form, design.outcome_unit
    if horizon is not None:
        if form != "Surv":
            raise E2BError("horizon needs a time. Write the outcome as Surv(time, event).")
        return Risk(unit, float(horizon))
    if form != "Surv":
        return {"": Mean(), "offset": Rate(unit), "cbind": Trials(unit)}[form]
    if design.curve.names[0] != "Intercept":
        raise E2BError("A Cox model has no intercept to remove. Leave out '0 +' or '- 1'.")
    if sample.treatment.levels:
        return Hazard(unit, float(sample.treatment.reference))
    return Hazard(unit, float(np.quantile(sample.dose, 0.5, method="lower")))
