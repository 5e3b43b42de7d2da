"""Bring a stored result of an earlier format up to today's. Steps see plain values only."""

import re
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


def _from_format_2(fit: Stored) -> None:
    for copy in fit["copies"]:
        _from_format_2(copy)
    fit["design"]["later_rows"] = None
    for group in fit["groups"]:
        group["sample"].update(entry=None, competing=None)
        group["sample"]["sources"] = _sources(fit["design"]["formula"], group["sample"])
        focal = group["sample"]["treatment"].pop("focal")
        group["sample"]["target"] = {"focal": focal, "tilt": None, "outside": None, "odds": 0.0}
        if group["disagreement"] is not None:
            group["disagreement"]["tried"] = None


def _sources(formula: str, sample: Stored) -> tuple[str, ...]:
    """Return the names that could hide a shorter one: quoted columns, and those behind a dot."""
    quoted = re.findall(r"""`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)""", formula)
    bare = (*sample["scaling"]["names"], *sample["factors"]) if "." in formula else ()
    return (*map("".join, quoted), *(name for name in bare if not re.search(r"\w\(|[\[:^]", name)))


def _from_format_3(fit: Stored) -> None:
    for copy in fit["copies"]:
        _from_format_3(copy)
    fit["seed"] = 0  # policies of those releases took no notice of the fit's
    fit["design"].update(target_index=None, weightless=None, periods=())
    fit["design"]["curve"].update(order=(), inputs=())
    name = fit["method"]
    title = fit.pop("title")
    knob = ""
    if name == "e2b" and "Algorithm 1" not in title:
        knob = "evenness"
    elif title.startswith("Inverse propensity"):
        knob = "trim"
    fit["method"] = {"name": name, "title": title, "knob": knob}
    for group in fit["groups"]:
        for sample in filter(None, (group["sample"], group["sample"]["target"]["outside"])):
            sample["sampling"] = {"n": len(sample["y"]), "cluster": sample.pop("cluster")}
            sample["sampling"].update(strata=None, sizes=None)
            sample["modifiers"] = None
            sample["treatment"].update(members=(), crossings=(), periods=())
        if group["quality"] is not None:
            group["quality"]["correlation"] = None
        if group["disagreement"] is not None:
            group["disagreement"]["within"] = False


def _from_format_4(fit: Stored) -> None:
    for copy in fit["copies"]:
        _from_format_4(copy)
    fit["design"]["orders"] = {}
    qualities = [group["quality"] for group in fit["groups"] if group["quality"] is not None]
    if any(quality["correlation"] for quality in qualities):
        fit["design"]["cautions"] += (
            "The release that made this result let cluster move the estimate towards comparisons "
            "within clusters. That is biased if a row's outcome follows other rows' doses. Refit.",
        )
    for group in fit["groups"]:
        if group["disagreement"] is not None:
            del group["disagreement"]["within"]


_STEPS: dict[int, Callable[[Stored], None]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
}


def migrate(fit: Stored, version: int) -> Stored:
    """Apply every step from `version` on, in place."""
    for older in range(version, VERSION):
        _STEPS[older](fit)
    return fit
