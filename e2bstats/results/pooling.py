"""Check that fits to imputed copies are one analysis, and join them."""

import re
from dataclasses import replace
from typing import Any

from e2bstats.errors import E2BError, clipped
from e2bstats.fitting.fit import Fit
from e2bstats.formula.syntax import tokenize


def _analysis(fit: Fit) -> dict[str, Any]:
    design, regression, treatment = fit.design, fit.regression, fit.groups[0].sample.treatment
    keywords = fit.call.rpartition(", data")[2].removesuffix(")")
    return {
        "formula": " ".join(token.text for token in tokenize(design.formula)),
        "method": fit.title,
        "horizon": regression.kind.settings.get("horizon"),
        "family": f"{regression.family.name} ({regression.family.link_name})",
        "smoother": regression.smoother and regression.smoother.degree,
        "augment": fit.augmented,
        "vcov": fit.estimate.vcov,
        "estimand": (design.estimand, treatment.focal),
        "treatment's levels": treatment.levels,
        "outcome's levels": design.outcome_levels,
        "by, cluster or weights": design.argument_names,
        "subgroups": design.groups,
        "number of rows used": fit.nobs,
        "keywords": re.sub(r", (seed|family)=[^,]*", "", keywords).lstrip(", ") or "none",
    }


def pooled_fit(fits: list[Fit]) -> Fit:
    """Return the first fit, with all of them as its copies."""
    if any(fit.copies for fit in fits):
        raise E2BError("One of these results is pooled already. Pool all the single fits at once.")
    first, wanted = fits[0], _analysis(fits[0])
    for number, fit in enumerate(fits[1:], 2):
        for what, value in _analysis(fit).items():
            if value != wanted[what]:
                raise E2BError(
                    f"Fits 1 and {number} differ in their {what}: {clipped(str(wanted[what]), 150)}"
                    f" against {clipped(str(value), 150)}. pool takes one analysis, repeated on "
                    "imputed copies of one table. To set different fits side by side, use compare."
                )
    # Hazard ratios must all be against one dose.
    kind = first.regression.kind
    copies = tuple(replace(fit, regression=replace(fit.regression, kind=kind)) for fit in fits)
    return replace(first, copies=copies, ensemble=None)
