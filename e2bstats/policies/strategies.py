"""A strategy's mean outcome or risk by each period, from weights that are balanced for it."""

from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np
from scipy.optimize import isotonic_regression

from e2bstats._util.arrays import Array
from e2bstats.policies.effects import Effect, compared
from e2bstats.policies.rules import Ruled
from e2bstats.sequential.chain import Chain
from e2bstats.sequential.features import PooledModels, StrategyFeatures
from e2bstats.sequential.support import Support, support_of
from e2bstats.variance.influence import Influence

_KEPT = 4  # courses; a reference is then evaluated once for many strategies


@dataclass(frozen=True)
class Course:
    """What one strategy leads to in one subgroup.

    Attributes
    ----------
    means, raw : (T) by each period. Risks are the `raw` ones, made to rise within 0 and 1.
    influence : (c, N) on the means of the c periods that were asked for, in the sample's order.
    bias : (c, p) independent parts of their bias, at one prior standard deviation of each feature.
    omitted : (T) the bias that nonlinear confounding seems to leave, if the features lack it.
    """

    means: Array
    raw: Array
    influence: Array
    bias: Array
    omitted: Array
    support: Support


@dataclass(frozen=True)
class StrategyEffect(Effect):
    """An `Effect` by some period, and the share of those at risk who `followed` the strategy."""

    followed: float


@dataclass(frozen=True)
class Strategies:
    """The strategies of one sample. Only `flexible` `models` have an expansion."""

    models: PooledModels
    flexible: bool
    _courses: dict[bytes, Course] = field(default_factory=dict)

    def course(self, ruled: Ruled | None, periods: Array) -> Course:
        """Follow a rule's doses, or the given ones, and trace the errors of some `periods`."""
        sets = self.models.past.sets
        shifted = (
            sets.dose
            if ruled is None
            else np.where(sets.began, ruled.doses[sets.order].T, sets.dose)
        )
        shifted = np.ascontiguousarray(shifted)
        key = blake2b(shifted.data).digest() + periods.tobytes()
        if key not in self._courses:
            if len(self._courses) >= _KEPT:
                del self._courses[next(iter(self._courses))]
            idle = ruled is None or np.array_equal(shifted, sets.dose)
            switch = self._switch(None if idle or ruled is None else ruled.usual)
            self._courses[key] = self._course(
                StrategyFeatures(self.models, shifted, switch), periods
            )
        self._courses[key] = self._courses.pop(key)  # the last to be used is the last to go
        return self._courses[key]

    def _switch(self, usual: Array | None) -> Array:
        """Return the columns (T, j, N) of a rule's `usual` doses, if it reads any confounder."""
        past = self.models.past
        sets = past.sets
        nothing = np.empty((len(sets.dose), 0, len(sets.s)))
        if usual is None:
            return nothing
        lines = np.array([past.coding.lines(doses) for doses in usual[sets.order].T])
        left = (past.unexplained(t, lines[t, :, : sets.at_risk[t]]) for t in sets.periods)
        return lines if any(np.abs(values).max() > 1e-6 for values in left) else nothing

    def _course(self, features: StrategyFeatures, periods: Array) -> Course:
        sets = self.models.past.sets
        count = len(sets.s)
        survival = sets.ended is not None
        chain = Chain.of(sets, features, positive=False)

        def by_period(values: Array) -> Array:
            """A risk adds up over the periods."""
            padded = np.zeros((len(sets.dose), *values.shape[1:]))
            padded[: len(values)] = values / count
            return padded.cumsum(axis=0) if survival else padded

        steps = list(enumerate(chain.periods))
        raw = by_period(np.array([p.weights @ sets.y[t, : len(p.weights)] for t, p in steps]))
        asked = np.unique(periods)[::-1]

        def values(t: int) -> Array:
            later = asked[asked >= t]
            return np.outer(survival | (later == t), sets.y[t, : sets.at_risk[t]])

        influence = np.zeros((0, count))
        if len(asked):
            influence = (chain.influence(values, asked[0]) - np.outer(raw[asked], sets.s)) / count
        imbalance = by_period(
            np.array([(p.known or p.dosed).duals * features.penalty for _, p in steps])
        )
        omitted = np.zeros(len(steps))
        if not self.flexible and sets.names:
            for t, period in steps:
                score = self.models.prognosis.at(t, len(period.weights))[0]
                omitted[t] = (period.weights - period.incoming) @ score
        return Course(
            means=isotonic_regression(raw).x.clip(0, 1) if survival else raw,
            raw=raw,
            influence=sets.by_unit(influence[np.searchsorted(-asked, -periods)]).T,
            bias=imbalance[periods][:, features.shared] * np.sqrt(self.models.prior[0]),
            omitted=by_period(omitted),
            support=support_of(self.models.dose, features.shifted, chain),
        )


def strategy_effect(
    course: Course, reference: Course, periods: Array, k: int, scale: str
) -> StrategyEffect:
    """Compare two courses by the k-th of the `periods` that they were asked for."""
    t = periods[k]
    estimate, factors = compared(scale, course.means[t], reference.means[t])
    shared = factors @ [course.bias[k], reference.bias[k]]
    values = factors @ [course.influence[k], reference.influence[k]]
    support = course.support
    return StrategyEffect(
        mean=course.means[t],
        reference=reference.means[t],
        estimate=estimate,
        influence=Influence(values[:, None], np.array([[shared @ shared]])),
        changed=support.changed[t],
        unsupported=support.unsupported[t],
        who="",
        ess=support.ess[t],
        extrapolated=False,
        omitted={},
        followed=support.followed[t],
    )
