"""`outcome_model` behaves as a statsmodels user expects, and agrees with the result."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import families

from e2bstats import DataError, E2BError, eb

CLUSTERS = np.arange(400) % 8
Q = "y ~ a + I(a**2) | x1 + x2"


@pytest.mark.parametrize("cluster", [None, CLUSTERS])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ ns(a, 3)", {}),
        ("y ~ poly(a, 2)", {"by": "g"}),
        ("I(y > 0) ~ bs(a, df=3)", {"family": "binomial"}),
        ("exp(y / 20) ~ a", {"family": families.Gamma()}),
        ("np.floor(exp(y / 2)) ~ a", {"family": families.Tweedie(var_power=1.5), "augment": True}),
        (
            "np.floor(exp(y / 2)) ~ a",
            {"family": families.NegativeBinomial(alpha=1), "augment": True},
        ),
        ("exp(y / 2) ~ a", {"family": "gamma", "augment": True}),
    ],
)
def test_every_interval_and_test_is_ours(data, formula, options, cluster):
    data["g"] = np.where(data.x5 > 0, "u", "v")
    res = eb(f"{formula} | x1 + x2", data, cluster=cluster, **options)
    model, curve = pickle.loads(pickle.dumps(res.outcome_model)), res.curve([-1, 0.5], alpha=0.1)
    new = curve.rename(columns={"dose": "a", "group": "g"})
    assert_allclose(model.predict(new), curve.estimate)
    predicted = model.get_prediction(new).summary_frame(alpha=0.1)
    assert_allclose(predicted.iloc[:, :4], curve[["estimate", "se", "lower", "upper"]])
    assert_allclose(model.pvalues, res.pvalues)
    assert_allclose(model.t_test(np.eye(len(res.params))).conf_int(), res.conf_int())
    slopes = np.eye(len(res.params))[~res.params.index.str.contains("Intercept")]
    expected = res.test_curve().pvalue
    for found in (model.f_test(slopes).pvalue, model.wald_test(slopes, scalar=True).pvalue):
        assert found == pytest.approx(expected, rel=1e-3)
    assert getattr(model, "f_pvalue", expected) == pytest.approx(expected)
    assert f"{res.bse.iloc[1]:.3f}" in str(model.summary())


@pytest.mark.parametrize(
    "new",
    [
        {"a": [1, 2]},
        pd.Series([1, 2], name="a"),
        pd.DataFrame({"other": "x", "a": [1, 2]}),
        pd.DataFrame({"a": [1, 2], "Intercept": 1}),
        pd.DataFrame({"const": 1, "dose": [1, 2]}),
        pd.DataFrame([[1, 1], [1, 2]]),
        pl.DataFrame({"a": [1, 2]}),
        [[1, 1], [1, 2]],
        np.array([[1, 1], [1, 2]]),
    ],
)
def test_tables_go_by_name_and_matrices_by_position(data, new):
    res = eb("y ~ a | x1", data)
    assert_allclose(res.outcome_model.predict(new), res.curve([1, 2]).estimate)


@pytest.mark.parametrize("curve", ["I(a > 0)", "pd.cut(a, 3)", "pd.qcut(a, 3)", "C(k, Sum)", "k"])
def test_a_discrete_treatment_predicts_from_its_raw_column(data, curve):
    data["k"] = np.resize(["b", "a", "c"], 400)
    model = eb(f"y ~ {curve} | x1", data, tol=0.1).outcome_model
    assert_allclose(model.predict(data[5:9]), model.fittedvalues[5:9])


def test_new_values_at_a_break_and_missing_ones(data):
    res = eb("y ~ I(a > 0) | x1", data)
    predicted = res.outcome_model.predict(pd.DataFrame({"a": [0, 1e-9, 99, None]}, list("pqrs")))
    low, high = res.curve().estimate
    assert_allclose(predicted[list("pqrs")], [low, high, high, np.nan])


def test_what_cannot_be_predicted_is_named(data):
    with pytest.raises(DataError, match="column, 'a'"):
        eb("y ~ a | x1", data).outcome_model.predict(data[["x1", "x2"]])
    with pytest.raises(DataError, match="For doses"):
        eb("y ~ a | x1", data).outcome_model.predict([5, 10])
    with pytest.raises(DataError, match="column 'g'"):
        eb("y ~ a | x1", data.assign(g=data.x5 > 0), by="g").outcome_model.predict(data)
    with pytest.raises(E2BError, match="a = 99"):
        eb("y ~ pd.cut(a, [-9, 0, 9]) | x1", data).outcome_model.predict({"a": 99})


def test_a_clustered_joint_test_prints_as_f(data):
    res = eb("y ~ ns(a, 3) | x1", data, cluster=CLUSTERS)
    test = res.test_curve()
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic / 3, 3, test.df_denom))
    assert f"F {test.statistic / 3:.2f} on 3 and 7 df" in str(res.summary())
    assert "on 3 df" in str(eb("y ~ ns(a, 3) | x1", data).summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (Q, {}),
        (Q, {"cluster": np.arange(400) % 25}),
        (Q, {"augment": True}),
        ("I(y > 0) ~ a | x1", {"family": "binomial"}),
        ("I(y > 0) ~ a | x1", {"family": "binomial", "augment": True}),
        ("exp(y / 20) ~ a | x1", {"family": sm.families.Gamma()}),
        ("exp(y / 4) ~ a | x1", {"family": sm.families.NegativeBinomial(alpha=0.3)}),
    ],
)
# statsmodels warns of the inverse link, and probes it at zero.
@pytest.mark.filterwarnings("ignore:The InversePower link", "ignore:divide by zero.*power")
def test_outcome_model_is_a_real_fit_with_our_covariance(data, formula, options):
    res = eb(formula, data, **options)
    model = res.outcome_model
    if "augment" not in options:
        family = getattr(model.model, "family", None)
        again = sm.GLM(model.model.endog, model.model.exog, family, var_weights=res.weights)
        assert_allclose(again.fit(tol=1e-13).params, res.params, rtol=1e-6)
    assert_allclose(model.bse, res.bse)
    assert_allclose(model.conf_int(), res.conf_int())
    assert_allclose(model.t_test("a = 0").pvalue, res.pvalues["a"])
    assert f"{res.bse['a']:.3f}" in str(model.summary())
    predicted = model.get_prediction(model.model.exog[:3]).summary_frame()
    assert_allclose(predicted[["mean", "mean_se"]], res.curve(data.a[:3])[["estimate", "se"]])
