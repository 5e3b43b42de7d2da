"""Bring a stored result of an earlier format up to today's. Steps see plain values only."""

from collections.abc import Callable

from e2bstats.io.stored.schema import VERSION, Stored


def _from_format_1(fit: Stored) -> None:
    """Add what format 1 did not record, so that the result reports what it did then."""
    fit["design"].update(cautions=(), trimmed="", outcome_form="", outcome_unit="")
    fit["regression"]["kind"] = {"name": "mean", "settings": {}}
    fit["copies"] = ()
    fit["design"]["curve"]["level_map"] = None
    for group in fit["groups"]:
        group.update(quality=None, bias_share=None, disagreement=None)
        sample = group["sample"]
        sample.update(factors={}, raw={}, size=None, followup=None)
        sample["scaling"]["implied"] = None
        sample["treatment"]["reference"] = 0


_STEPS: dict[int, Callable[[Stored], None]] = {1: _from_format_1}


def migrate(fit: Stored, version: int) -> Stored:
    """Apply every step from `version` on, in place."""
    for older in range(version, VERSION):
        _STEPS[older](fit)
    return fit
