"""Bring a stored result of an earlier format up to today's. Steps see plain values only."""

import re
from collections.abc import Callable

import numpy as np

from e2bstats._util.arrays import Array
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
    fit["design"].update(orders={}, ends=())
    if "pieces" in fit["design"]["curve"]:
        fit["design"]["curve"]["aliased"] = None
    qualities = [group["quality"] for group in fit["groups"] if group["quality"] is not None]
    if any(quality["correlation"] for quality in qualities):
        fit["design"]["cautions"] += (
            "The release that made this result let cluster move the estimate towards comparisons "
            "within clusters. That is biased if a row's outcome follows other rows' doses. Refit.",
        )
    cautions = fit["design"].pop("cautions")
    fit["design"]["notes"] = tuple({"text": text, "warning": "DataWarning"} for text in cautions)
    for group in fit["groups"]:
        if group["disagreement"] is not None:
            del group["disagreement"]["within"]
        _name_terms(group["weighting"]["basis"], group["sample"])
        group["sample"] = _one_sample(group["sample"])
        units = group["sample"]["units"]
        modifiers = units["modifiers"]["members"] if units["modifiers"] else ()
        for variable in (units["treatment"], *units["treatment"]["members"], *modifiers):
            variable["fixed"] = ()


def _name_terms(basis: Stored, sample: Stored) -> None:
    """Record what earlier formats left to be read from the names of G's columns."""
    phi = basis["phi"]
    width = (phi["a"] if isinstance(phi, dict) else phi).shape[1]
    treatment = sample["treatment"]
    prefix = f"{treatment['name']}[{treatment['levels'][0]}]:" if treatment["levels"] else ""
    implied = sample["scaling"]["implied"]
    levels = {prefix + name for name in implied["names"]} if implied else set()
    basis["terms"] = {"loosened": bool(levels & set(basis["names"][:width]))}
    marginal = basis["names"][width : width + basis["own"].shape[1]]
    powers = (re.fullmatch(r"(.*)\^(\d+)", name) for name in marginal)
    basis["powers"] = tuple((power[1], int(power[2])) for power in powers if power)


_BY_UNIT = ("dose", "a", "curve", "s", "origin", "measured", "seen")
_OF_OUTCOME = ("y", "base_weights", "size", "followup", "entry", "competing")


def _one_sample(old: Stored) -> Stored:
    """Earlier formats held the target-only units as a second sample, with its own weights."""
    target = old.pop("target")
    others = target.pop("outside")
    odds = target.pop("odds")
    sample = {name: old.pop(name) for name in _OF_OUTCOME}
    sample["target"] = target | {"is_table": odds is None}
    if others is not None:
        others["s"] = others["s"] * (odds or 1) * len(old["s"]) / len(others["s"])
        _append(old, others, [name for name in _BY_UNIT if name in old])
        old["x"] = _rows_of_both(old["x"], others["x"])
        for name in ("factors", "raw"):
            _append(old[name], others[name], list(old[name]))
        _append(old["sampling"], others["sampling"], ["cluster", "strata"])
        old["sampling"]["n"] = len(old["s"])
        if old["modifiers"] is not None:
            _append(old["modifiers"], others["modifiers"], ["values", "columns", "doses"])
    renamed = {"measured": "values", "coding": "scaling", "period_of": "period"}
    renamed |= {"source_of": "source", "live": "balanced"}
    renamed |= {name: name for name in ("seen", "changing", "flexible")}
    by_period = {new: old.pop(name) for name, new in renamed.items() if name in old}
    measured = by_period | {"recorded": (), "rows": None} if by_period else None
    old["sampling"]["crossed"] = None
    return sample | {"units": old | {"by_period": measured, "absorbed": None}}


def _append(first: Stored, second: Stored, names: list[str]) -> None:
    for name in names:
        if first[name] is not None:
            first[name] = np.concatenate([first[name], second[name]])


def _rows_of_both(first: Stored | Array, second: Stored | Array) -> Stored | Array:
    """Stack two matrices. Where they are factored as D A + S B, both have the same A and B."""
    if isinstance(first, dict) and isinstance(second, dict):
        _append(first, second, ["dense", "index", "value"])
        return first
    return np.asfortranarray(np.vstack([np.asarray(first), np.asarray(second)]))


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
