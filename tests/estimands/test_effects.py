"""Effects in the outcome's units: contrasts, ratios and the average slope."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import E2BError, E2BWarning, datasets, e2b, eb, ipw


@pytest.fixture
def risks(data):
    return eb("y ~ a + I(a**2) | x1 + x2", data.assign(y=data.y > 0.5), family="binomial")


def test_ratios_of_a_two_by_two_table():
    smokers = datasets.nhefs()
    res = eb("death ~ qsmk | 1", smokers, family="binomial", vcov="fixed")
    table = sm.stats.Table2x2(pd.crosstab(smokers.qsmk, smokers.death).to_numpy()[::-1, ::-1])
    for scale, name in (("ratio", "riskratio"), ("odds_ratio", "oddsratio")):
        row = res.contrast(1, 0, scale=scale).iloc[0]
        assert_allclose(row[["lower", "upper"]], getattr(table, f"{name}_confint")(), rtol=1e-7)
        assert row.pvalue == pytest.approx(getattr(table, f"{name}_pvalue")())
    tidy = res.tidy(exponentiate=True).iloc[1]
    assert_allclose([tidy.estimate, tidy["conf.low"]], [row.estimate, row.lower])
    assert tidy["std.error"] == res.bse.iloc[1]


def test_ratios_that_do_not_exist(data):
    res = eb("y ~ a | x1", data)
    with pytest.raises(E2BError, match="has no ratio"):
        res.contrast(1, -1, scale="ratio")
    with pytest.raises(E2BError, match="not a risk"):
        res.contrast(2, 1, scale="odds_ratio")
    with pytest.warns(E2BWarning, match="not ratios"):
        res.tidy(exponentiate=True)


def test_average_slope_against_numerical_derivatives(risks, data):
    def slope(b):
        risk = stats.logistic.cdf(np.polyval(b[::-1], data.a))
        return np.mean(risk * (1 - risk) * (b[1] + 2 * b[2] * data.a))

    b = risks.params.to_numpy()
    gradient = np.array([(slope(b + h) - slope(b - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    expected = slope(b), np.sqrt(gradient @ risks.cov_params() @ gradient)
    assert_allclose(risks.average_slope()[["estimate", "se"]].iloc[0], expected, rtol=1e-6)
    data = data.assign(g=data.a > 0.3, s=np.exp(data.a / 2))
    res = eb("y ~ a + I(a**2) | x1", data, by="g", sampling_weights="s")
    own, b = data[data.g], res.params.iloc[3:].to_numpy()
    expected = b[1] + 2 * b[2] * np.average(own.a, weights=own.s)
    assert res.average_slope().estimate[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("curve", "message"),
    [("a + I(a > 0.2)", "jumps at dose 0.2"), ("I(a > 0)", "discrete"), ("abs(b)", "no slope")],
)
def test_no_average_slope_where_there_is_none(data, curve, message):
    res = eb(f"y ~ {curve} | x1", data.assign(b=data.a.round()))
    with pytest.raises(E2BError, match=message):
        res.average_slope()
    assert "Average slope" not in str(res.summary())


@pytest.mark.parametrize("method", [eb, e2b, ipw])
def test_no_adjustment_is_plain_regression(data, method):
    data = data.assign(s=1 + data.index % 3, g=data.index % 2)
    res = pickle.loads(pickle.dumps(method("y ~ a | 1", data, sampling_weights="s")))
    wls = smf.wls("y ~ a", data, weights=data.s).fit(cov_type="HC3")
    assert_allclose([res.params, res.bse], [wls.params, wls.bse])
    assert "not causal" in str(res.summary())
    assert res.balance("x1", data=data).eval("corr_before == corr_after").all()
    split = method("y ~ a | 1", data, by="g", cluster=data.index % 31, vcov="bootstrap", n_boot=9)
    assert split.params.iloc[3] == pytest.approx(np.polyfit(*data[1::2][["a", "y"]].T.values, 1)[0])
    with pytest.raises(E2BError, match="augment does not apply"):
        method("y ~ a | 1", data, augment=True)


def test_logged_outcomes_give_no_false_ratios(data):
    fit = eb("log(y + 20, 10) ~ a | x1", data)
    with pytest.raises(E2BError, match="geometric"):
        fit.contrast(1, 0, scale="ratio")
    with pytest.warns(E2BWarning, match="not ratios"):
        fit.tidy(exponentiate=True)
