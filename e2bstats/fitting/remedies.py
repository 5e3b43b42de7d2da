"""The one search for remedies: try keywords on the same rows, and name only those that work.

Balance that is impossible, weights that are uneven, and a gap between EB and E2B each bring their
own candidates and their own test.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from e2bstats._util.arrays import Array
from e2bstats.design.confounders.columns import standardize
from e2bstats.design.sample.sample import Sample, Target
from e2bstats.errors import E2BError
from e2bstats.overlap.population import overlapping
from e2bstats.weighting.entropy import EntropyBalancing
from e2bstats.weighting.propensity import winsorized
from e2bstats.weighting.weights import Weighting

_OF_THE_POPULATION = ("estimand", "focal", "common_support")
_OF_THE_BALANCE = ("tol", "penalty", "marginal_moments", "balance_curve")
_DEFAULTS = {"tol": 0.0, "penalty": 0.0, "focal": None, "common_support": False}


@dataclass(frozen=True)
class Remedy:
    """Some `keywords` to pass, those of the call to do `without`, and the `cost` in words."""

    keywords: Mapping[str, Any]
    without: tuple[str, ...] = ()
    cost: str = ""

    @property
    def changes(self) -> dict[str, Any]:
        """All the keywords whose values differ from the call's."""
        return {**{name: _DEFAULTS.get(name) for name in self.without}, **self.keywords}

    def __str__(self) -> str:
        words = [", ".join(f"{name}={value!r}" for name, value in self.keywords.items())]
        words += [f"without {' and '.join(self.without)}"] if self.without else []
        return " ".join(filter(None, [*words, self.cost and f"({self.cost})"]))


@dataclass(frozen=True)
class Search:
    """The `samples` of all subgroups, and the `method` that a remedy's keywords alter.

    `reread` reads the table again for another population, and refuses what the call would. A
    finished fit has no table, and gives its `weightings` instead, which hold what was balanced.
    """

    method: EntropyBalancing
    samples: Sequence[Sample]
    seed: int
    reread: Callable[[dict[str, Any]], Sequence[Sample]] | None = None
    weightings: Sequence[Weighting] = ()

    def weights(self, remedy: Remedy) -> list[Array] | None:
        """Return each subgroup's weights under a remedy, or None if it fails in any."""
        try:
            return list(self._weights(remedy.changes))
        except E2BError:
            return None

    def working(self, remedies: Iterable[Remedy]) -> Iterator[tuple[Remedy, list[Array]]]:
        """Yield those that give weights, in turn, with those weights."""
        tried = ((remedy, self.weights(remedy)) for remedy in remedies)
        return ((remedy, weights) for remedy, weights in tried if weights is not None)

    def _weights(self, changes: dict[str, Any]) -> Iterator[Array]:
        balance = {name: changes[name] for name in _OF_THE_BALANCE if name in changes}
        balance |= {"norm": changes["penalty_norm"]} if "penalty_norm" in changes else {}
        constraints = replace(self.method.constraints, **balance)
        population = {name: changes[name] for name in _OF_THE_POPULATION if name in changes}
        if self.weightings and not population:
            for sample, weighting in zip(self.samples, self.weightings):
                if "trim" in changes:
                    yield winsorized(sample, np.log(weighting.weights / sample.s), changes["trim"])
                else:
                    even = sample.target.log_base(sample.n)
                    gamma = float(constraints.penalty)
                    yield constraints.solve(sample, weighting.basis, even, gamma).weights
            return
        samples = self.reread(population) if population and self.reread else self.samples
        for sample in samples:
            if changes.get("estimand") == "ATO":
                sample = overlapping(replace(sample, target=Target()))
            sample = _expanded(sample, changes.get("moments", 1), "interactions" in changes)
            yield replace(self.method, constraints=constraints).weigh(sample, self.seed).weights


def _expanded(sample: Sample, moments: int, interactions: bool) -> Sample:
    """Return the sample with the powers and products that those keywords would have added."""
    if moments == 1 and not interactions:
        return sample
    names = sample.scaling.names
    terms = np.unique([re.sub(r"\[.*?\]+", "", name) for name in names], return_inverse=True)[1]
    x, scaling = standardize(
        list(sample.x[:].T), names, moments, [*terms] if interactions else None
    )
    return sample.changed(x=x, scaling=scaling)
