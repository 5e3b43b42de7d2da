"""The marginal structural model, against statsmodels, hand-made weights and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from e2bstats import BalanceWarning, InferenceWarning, e2b, eb, ipw

LONG = {"unit": "id", "time": "t"}
HAZARD = sm.families.Binomial(sm.families.links.CLogLog())
OUTCOMES = [
    ("Surv(event)", "event", HAZARD, {}),
    ("Surv(event)", "event", sm.families.Binomial(), {"family": "binomial"}),
    ("y", "y", sm.families.Gaussian(), {}),
]


@pytest.mark.parametrize("method", [eb, e2b, ipw])
@pytest.mark.parametrize(("left", "y", "family", "options"), OUTCOMES)
def test_coefficients_are_those_of_statsmodels(cohort, method, left, y, family, options):
    data = cohort()
    res = method(f"{left} ~ latest(a) + cumulative(a) | x + m", data, **LONG, **options)
    data = data.assign(total=data.groupby("id").a.cumsum(), w=res.weights)
    wanted = smf.glm(f"{y} ~ a + total + C(t)", data, family=family, var_weights=data.w).fit()
    terms = ["latest(a)", "cumulative(a)"]
    assert data.w.min() > 0
    assert_allclose(res.params[terms], wanted.params[["a", "total"]], 1e-5)
    assert_allclose(res.outcome_model.params[terms], res.params[terms])
    assert_allclose(res.outcome_model.bse[terms], res.bse[terms])


def test_known_weights_get_the_sandwich_by_unit(cohort):
    data = cohort().assign(w=lambda d: np.exp(0.3 * d.m))
    res = ipw("y ~ latest(a) | x + m", data, **LONG, weights="w")
    model = smf.wls("y ~ a + C(t)", data, weights=data.w)
    wanted = model.fit(cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False})
    assert_allclose(res.bse["latest(a)"], wanted.bse["a"], 2e-3)


def test_sustained_risks_multiply_the_hazards_of_both_causes(cohort):
    data = cohort(1000)
    res = eb("Surv(fate) ~ latest(a) | x + m", data, **LONG, cause=1)
    data = data.assign(w=res.weights, first=1 * (data.fate == 1), second=1 * (data.fate == 2))
    treated = pd.DataFrame({"t": range(4), "a": 1})
    first, second = (
        smf.glm(f"{y} ~ a + C(t)", rows, family=HAZARD, var_weights=rows.w).fit().predict(treated)
        for y, rows in (("first", data), ("second", data[data["first"] == 0]))
    )
    free = ((1 - first) * (1 - second)).cumprod().shift(fill_value=1)
    assert_allclose(1 - res.survival(range(4), 1).estimate, (free * first).cumsum(), 1e-5)


def test_ipw_is_the_usual_product_where_the_models_are_saturated():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=4000)
    a = 1 * (rng.random(4000) < 0.3 + 0.4 * x)
    first = pd.DataFrame({"id": range(4000), "t": 0, "x": x, "a": a, "y": rng.normal(size=4000)})
    data = pd.concat([first, first.assign(t=1, y=-first.y)], ignore_index=True)
    wanted = first.groupby("a").a.transform("size") / first.groupby(["x", "a"]).a.transform("size")
    wanted *= first.groupby("x").a.transform("size") / 4000
    assert_allclose(ipw("y ~ latest(a) | x", data, **LONG).weights, np.tile(wanted, 2), 0.01)


@pytest.mark.parametrize("dose", ["a", "dose"])
def test_each_dose_is_unrelated_to_the_marker_given_the_last_dose(cohort, dose):
    data = cohort(2000)
    res = eb(f"Surv(event) ~ latest({dose}) | x + m", data, **LONG)
    data = data.assign(w=res.weights, last=data.groupby("id")[dose].shift(fill_value=0))
    for _, rows in data[data.t > 0].groupby("t"):
        assert abs(smf.ols(f"m ~ {dose} + last", rows).fit().params[dose]) > 0.1
        assert abs(smf.wls(f"m ~ {dose} + last", rows, weights=rows.w).fit().params[dose]) < 0.05
    assert res.balance().corr_after.abs().max() < 0.05


def test_a_curve_that_ignores_earlier_doses_is_pointed_out(cohort):
    data = cohort(2000)
    data = data.assign(y=data.y + data.groupby("id").a.cumsum())
    with pytest.warns(InferenceWarning, match="The curve does not fit"):
        eb("y ~ latest(a) | x + m", data, **LONG)
    for time in (data.t, "Week " + data.t.astype(str)):
        advised = eb("y ~ latest(a) * t + cumulative(a) | x + m + t", data.assign(t=time), **LONG)
        assert "does not fit" not in str(advised.summary())


@pytest.mark.parametrize("method", [eb, ipw])
def test_nonlinear_confounding_is_pointed_out_and_e2b_removes_it(cohort, method):
    data = cohort(2000)
    bent = np.random.default_rng(1).normal(size=len(data))
    data = data.assign(z=bent, dose=data.dose + 0.2 * bent**2, y=data.y + 0.5 * bent**2)
    formula = "y ~ latest(dose) | x + m + z"
    with pytest.warns(BalanceWarning, match="Use e2b"):
        assert method(formula, data, **LONG).tidy().iloc[-1]["conf.low"] > 0.05
    assert abs(e2b(formula, data, **LONG).tidy().iloc[-1].statistic) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("left", ["Surv(event)", "y"])
def test_the_bootstrap_agrees_with_the_influence_values(cohort, left):
    data, formula = cohort(800), f"{left} ~ latest(a) | x + m"
    plain = eb(formula, data, **LONG)
    resampled = eb(formula, data, **LONG, vcov="bootstrap", n_boot=300)
    assert_allclose(resampled.bse, plain.bse, 0.15)
    assert_allclose(resampled.curve().se, plain.curve().se, 0.15)


@pytest.mark.slow
def test_a_period_with_one_event_does_not_swamp_the_bootstrap(cohort):
    data = cohort(600)
    late = data.index[(data.t == 3) & (data.event == 1)]
    data.loc[late[1:], "event"] = 0
    formula = "Surv(event) ~ latest(a) | x + m"
    resampled = eb(formula, data, **LONG, vcov="bootstrap", n_boot=200)
    assert_allclose(resampled.curve().se, eb(formula, data, **LONG).curve().se, 0.25)
