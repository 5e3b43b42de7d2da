"""`reference`, `scale` and `time`, for a treatment that is given once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from e2bstats import E2BError, datasets, e2b, eb

X = "sex + age + smokeyrs"
COLUMNS = ["estimate", "se"]


@pytest.fixture(scope="module")
def smokers():
    return datasets.nhefs().join(datasets.nhefs_followup())


@pytest.mark.parametrize("method", [eb, e2b])
def test_a_reference_and_each_scale(data, method):
    res = method("I(y + 10) ~ a | x1 + x2", data)
    up, down = (res.policy(rule).iloc[0] for rule in ("a + 0.2", "a - 0.2"))
    found = {
        scale: res.policy("a + 0.2", reference="a - 0.2", scale=scale).iloc[0]
        for scale in ("difference", "ratio", "fraction")
    }
    assert found["difference"].estimate == pytest.approx(up.estimate - down.estimate)
    assert abs(up.se - down.se) < found["difference"].se <= up.se + down.se
    assert found["ratio"].estimate == pytest.approx(up["mean"] / down["mean"])
    assert found["fraction"].estimate == pytest.approx(1 - found["ratio"].estimate)
    assert found["fraction"].upper == pytest.approx(1 - found["ratio"].lower)
    assert_allclose(res.policy("a + 0.2", reference="a")[COLUMNS], [[up.estimate, up.se]], 1e-6)


def test_the_ratio_of_two_plain_shares(smokers):
    found = eb("death ~ qsmk | 1", smokers).policy("1", reference="0", scale="ratio").iloc[0]
    deaths = smokers.groupby("qsmk").death
    error = np.sqrt(np.sum(1 / deaths.sum() - 1 / deaths.size()))
    assert found.estimate == pytest.approx(deaths.mean()[1] / deaths.mean()[0])
    assert np.log(found.upper / found.lower) == pytest.approx(2 * 1.96 * error, rel=0.02)


def test_a_ratio_needs_positive_means(data):
    with pytest.raises(E2BError, match="difference"):
        eb("I(y - 10) ~ a | x1", data).policy("a + 1", scale="ratio")


@pytest.mark.parametrize("options", [{}, {"horizon": 120}])
def test_a_policy_at_a_time_is_one_with_that_horizon(smokers, options):
    formula = f"Surv(months, death) ~ qsmk | {X}"
    found = eb(formula, smokers, **options).policy("1", time=[60, 96])
    for k, time in enumerate([60, 96]):
        wanted = eb(formula, smokers, horizon=time).policy("1")
        assert_allclose(found.loc[[k], COLUMNS], wanted[COLUMNS], 0.01)


@pytest.mark.parametrize("options", [{}, {"horizon": 120}])
def test_a_contrast_at_a_time_compares_the_survival_curves(smokers, options):
    res = eb(f"Surv(months, death) ~ qsmk | {X}", smokers, **options)
    curves = res.survival([60, 96], proportional=not options)
    never, quit = (1 - curves.estimate[curves.dose == dose].to_numpy() for dose in (0, 1))
    assert_allclose(res.contrast(1, 0, time=[60, 96]).estimate, quit - never, atol=1e-9)
    assert_allclose(res.contrast(1, 0, time=[60, 96], scale="ratio").estimate, quit / never, 1e-7)


@pytest.mark.parametrize("options", [{}, {"horizon": 120}])
def test_before_any_event_there_is_no_difference_and_no_test(smokers, options):
    found = eb(f"Surv(months, death) ~ qsmk | {X}", smokers, **options).contrast(1, 0, time=0)
    assert found.estimate[0] == 0
    assert np.isnan(found.pvalue[0])


def test_time_needs_an_outcome_over_time(data):
    res = eb("y ~ a | x1", data)
    for ask in (lambda: res.contrast(1, 0, time=3), lambda: res.policy("a + 1", time=3)):
        with pytest.raises(E2BError, match="time"):
            ask()
