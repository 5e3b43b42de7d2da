"""When balance is impossible, try the ways out, and name only those that work."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace

from e2bstats.design.sample import Sample
from e2bstats.errors import E2BError, shown
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.infeasible import causes

_TOLS = (
    0.01,
    0.02,
    0.05,
    0.1,
    0.15,
    0.2,
    0.25,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    1,
    1.25,
    1.5,
    2,
    3,
)
_USUAL_LIMIT = 0.1
_MOST_LEVELS = 6


def advice(
    method: EntropyBalancing,
    failed: Sample,
    samples: list[Sample],
    trimmed: Callable[[], list[Sample]] | None,
    seed: int,
) -> str:
    """Explain the subgroup that `failed`, and list what works for all the `samples`.

    `trimmed` gives the samples under common_support=True, if that is still to be tried.
    """

    def works(parts: Callable[[], list[Sample]], **changes: object) -> bool:
        trial = replace(method, constraints=replace(method.constraints, **changes))  # type: ignore[arg-type]
        try:
            for part in parts():
                trial.weigh(part, seed)
        except E2BError:
            return False
        return True

    ordered = [failed, *(sample for sample in samples if sample is not failed)]
    remedies = [words for words, parts in _other_targets(ordered) if works(parts.copy)]
    if trimmed is not None and works(trimmed):
        remedies.append("common_support=True (a narrower population)")
    asked = method.constraints
    instead = " without the penalty" if asked.penalty else ""
    tols = [tol for tol in _TOLS if tol > asked.tol and (tol < 1 or failed.treatment.levels)]
    least = bisect_left(tols, True, key=lambda tol: works(ordered.copy, tol=tol, penalty=0.0))
    if least < len(tols):
        cost = " (which leaves much confounding)" if tols[least] > _USUAL_LIMIT else ""
        remedies.append(f"tol={tols[least]:g}{instead}{cost}")
    elif works(ordered.copy, tol=0.0, penalty=1.0, norm="l2"):
        also = " without tol" * bool(asked.tol) + " with penalty_norm='l2'" * (asked.norm != "l2")
        remedies.append(f"penalty=1{also} (which leaves much confounding)")
    found = "; ".join(remedies) or "no other estimand, tol or penalty"
    return f"{causes(failed, asked.basis(failed, True))} Tried and feasible: {found}."


def _other_targets(samples: list[Sample]) -> Iterator[tuple[str, list[Sample]]]:
    """Yield each other estimand's keywords, and the samples that aim at it."""
    treatment = samples[0].treatment
    if not 0 < len(treatment.levels) <= _MOST_LEVELS:
        return
    for focal in (*reversed(range(len(treatment.levels))), None):
        if focal == treatment.focal:
            continue
        words = "estimand='ATE' with no focal"
        if focal is not None:
            estimand = "ATC" if focal == treatment.reference else "ATT"
            words = f"estimand={estimand!r}, focal={shown(treatment.levels[focal])}"
        aimed = replace(treatment, focal=focal)
        yield words, [replace(sample, treatment=aimed) for sample in samples]
