"""The chain of weights meets its equations, and its influence values are their derivatives."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from e2bstats import eb
from e2bstats.design.sample.risk_sets import RiskSets
from e2bstats.sequential import chain
from e2bstats.sequential.chain import Chain


@dataclass(frozen=True)
class Lines:
    """Features for the strategy that lowers each dose by 0.2."""

    sets: RiskSets
    penalty: np.ndarray

    def __call__(self, t):
        m = self.sets.at_risk[t]
        past = np.vstack([np.ones(m), self.sets.baseline[:, :m], self.sets.changing[t, :, :m]])
        dose = self.sets.dose[t, :m]
        return np.vstack([past, dose * past]), (dose - 0.2) * past


@pytest.fixture(scope="module", params=["Surv(event)", "y"])
def sets(request, cohort):
    data = cohort(300)
    data = data.assign(y=data.y.mask(data.index % 11 == 0))
    res = eb(f"{request.param} ~ latest(dose) | x + m", data, unit="id", time="t")
    return RiskSets.of(res._fit.groups[0].sample)


@pytest.mark.parametrize("positive", [False, True])
def test_each_period_takes_over_the_last_ones_totals(sets, positive):
    features = Lines(sets, np.zeros(6))
    links = Chain.of(sets, features, positive).periods
    for t, period in enumerate(links):
        f, shifted = features(t)
        assert_allclose(
            f @ period.weights, np.vstack([f[:3], shifted]) @ period.incoming, atol=1e-4
        )
        assert not positive or period.weights.min() >= 0
        if t + 1 < len(links):
            survivors = period.dosed.weights * (
                1 if sets.ended is None else ~sets.ended[t, : f.shape[1]]
            )
            handed_on = links[t + 1].incoming
            assert_allclose(f[:, : len(handed_on)] @ handed_on, f @ survivors, atol=1e-4)


@pytest.mark.parametrize("positive", [False, True])
def test_influence_values_are_derivatives_in_the_sampling_weights(sets, positive, monkeypatch):
    monkeypatch.setattr(chain, "_MOST_LEVERAGE", 0.0)
    monkeypatch.setattr(chain, "_UNMOVED", 0.0)
    monkeypatch.setattr(chain, "_SOLVED", 1e-20)
    features = Lines(sets, np.r_[0, np.full(5, 8.0)])

    def total(unit, change):
        s = sets.s.copy()
        s[unit] *= 1 + change
        links = Chain.of(replace(sets, s=s), features, positive).periods
        return sum(p.weights @ sets.y[t, : len(p.weights)] for t, p in enumerate(links))

    found = Chain.of(sets, features, positive).influence(
        lambda t: sets.y[[t], : sets.at_risk[t]], len(sets.dose) - 1
    )[0]
    units = np.arange(0, len(sets.s), 23)
    wanted = [(total(unit, 1e-4) - total(unit, -1e-4)) / 2e-4 for unit in units]
    assert_allclose(found[units], wanted, atol=1e-4)
