"""Covariances, curves, contrasts and tests, against derivatives, statsmodels and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import DataError, E2BError, InferenceWarning, SupportWarning, datasets, e2b, eb
from e2bstats.regression.leverage import leave_out

F = "y ~ a | x1 + x2"
Q = "y ~ a + I(a**2) | x1 + x2"
PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (Q, {"marginal_moments": 2}),
        (Q, {"balance_curve": True}),
        ("exp(y / 4) ~ a | x1", {"family": "gamma"}),
        ("exp(y / 4) ~ a | x1", {"family": "poisson"}),
        ("I(y > 0) ~ a | x1", {"family": PROBIT}),
        ("y ~ I(a > 0) | x1 + x2", {"estimand": "ATC"}),
        (F, {"smoother": "local_linear", "bandwidth": 0.8}),
        (F, {"penalty": 0.1}),
        (F, {"penalty": 0.05, "penalty_norm": "l1"}),
        ("y ~ I(a > 0) | x1 + x2", {"penalty": 0.1}),
    ],
)
def test_sandwich_is_the_infinitesimal_jackknife(data, formula, options):
    data, s = data[:50], np.linspace(0.5, 1.5, 50)

    def fit(s):
        return eb(formula, data, sampling_weights=s, vcov="sandwich", **options)

    base = fit(s)
    slopes = np.array([fit(s * (1 + 1e-6 * row)).params - base.params for row in np.eye(50)]) / 1e-6
    assert_allclose(base.bse, np.linalg.norm(slopes, axis=0), rtol=1e-4)


@pytest.mark.parametrize("sizes", [[1] * 30, [2, 3, 3, 22]])
def test_left_out_residuals_match_refits(sizes):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    x, y = rng.normal(size=(30, 4)), rng.normal(size=(30, 1))
    q = np.linalg.qr(x)[0]
    ours = leave_out(q.__getitem__, 4, y - q @ q.T @ y, cluster if max(sizes) > 1 else None)[0]
    for out in cluster == np.arange(len(sizes))[:, None]:
        assert_allclose(
            ours[out], y[out] - x[out] @ np.linalg.lstsq(x[~out], y[~out])[0], rtol=1e-3
        )


def test_eb_intervals_cover_where_the_plain_sandwich_does_not():
    hits = {"robust": [], "sandwich": []}
    for seed in range(200):
        sim = datasets.simulate("linear", 1000, 5000 + seed)
        for vcov, found in hits.items():
            low, high = eb(sim.formula, sim.data, vcov=vcov).conf_int().loc["a"]
            found.append(low < sim.params[1] < high)
    assert np.mean(hits["sandwich"]) < 0.9 <= np.mean(hits["robust"]) <= 0.99


@pytest.mark.parametrize(("method", "options"), [(e2b, {}), (eb, {"augment": True})])
def test_model_assisted_errors_are_the_right_size(quick, method, options):
    scores = []
    for seed in range(40):
        sim = datasets.simulate("curved", 300, seed)
        more = {"training": quick} if method is e2b else {}
        res = method(sim.formula, sim.data, **options, **more)
        scores.append((res.params - sim.params) / res.bse)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_augmented_curve_survives_a_wrong_outcome_model():
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, 4000))
    a = 0.3 * x + noise
    data = {"y": a + 3 * np.sin(9 * x) + x + error, "a": a, "x": x}
    res = eb("y ~ a | x", data, augment=True)
    assert abs(res.params["a"] - 1) < 3 * res.bse["a"] < 0.2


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


@pytest.mark.parametrize("smoother", ["local_linear", "local_constant"])
def test_smoother_is_a_kernel_weighted_fit(data, smoother):
    res = eb(F, data, smoother=smoother, bandwidth=0.5)
    for dose in (-1.0, 0.123, 1.4):
        w = res.weights * stats.norm.pdf(data.a, dose, 0.5)
        expected = np.polyfit(data.a - dose, data.y, smoother == "local_linear", w=np.sqrt(w))[-1]
        assert res.curve(dose).estimate[0] == pytest.approx(expected, abs=1e-3)


def test_bandwidth_follows_the_curve():
    rng = np.random.default_rng(0)
    a, x, noise = rng.normal(size=(3, 2000))
    wavy, straight = (
        eb("y ~ a | x", {"y": y + x + 0.3 * noise, "a": a, "x": x}, smoother="local_linear")
        for y in (np.sin(4 * a), a)
    )
    assert wavy._fit.regression.smoother.bandwidth < straight._fit.regression.smoother.bandwidth / 2
    assert_allclose(wavy.curve([0.4, 0.8]).estimate, np.sin([1.6, 3.2]), atol=0.25)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ ns(a, 3) | x1", {}),
        ("I(y > 0) ~ poly(a, 2) | x1", {"family": "binomial"}),
        ("I(y > 0) ~ a | x1", {"family": "binomial", "smoother": "local_linear"}),
    ],
)
def test_derivative_is_the_limit_of_a_contrast(data, formula, options):
    res = eb(formula, data, **options)
    slope, step = res.curve([0.3], derivative=True), res.contrast(0.3001, 0.2999)
    assert_allclose(slope[["estimate", "se"]], step[["estimate", "se"]] / 2e-4, rtol=1e-4)


def test_band_of_a_line_lies_between_pointwise_and_scheffe(data):
    res = eb(F, data)
    band = res.curve(simultaneous=True)
    assert 2.2 < ((band.upper - band.estimate) / band.se).mean() < np.sqrt(stats.chi2.ppf(0.95, 2))
    assert_allclose(
        res.contrast(2, 0)[["estimate", "se"]].iloc[0], [2 * res.params["a"], 2 * res.bse["a"]]
    )


def test_curve_tests_are_wald_tests_of_the_coefficients(data):
    res = eb(Q, data)
    flat = res.outcome_model.wald_test(np.eye(3)[1:], scalar=True)
    assert (res.test_curve("flat").statistic, res.test_curve().df) == pytest.approx(
        (flat.statistic, 2)
    )
    assert res.test_curve("linear").pvalue == pytest.approx(res.pvalues.iloc[2])
    with pytest.raises(E2BError, match="straight line"):
        eb(F, data).test_curve("linear")


def test_smoother_tests_tell_a_bend_from_a_line(data):
    line, bent = (
        eb(F, data.assign(y=data.y + k * data.a**2), smoother="local_linear") for k in (0, 1)
    )
    assert bent.test_curve("linear").pvalue < 0.001 < line.test_curve("linear").pvalue
    assert line.test_curve("flat").pvalue < 0.001


def test_subgroups_equal_separate_fits(data):
    data["g"] = np.where(data.x5 > 0, "high", "low")
    res = eb("y ~ a | x1 + x2 + g", data, by="g")
    high, low = (eb(F, part) for _, part in data.groupby("g"))
    assert_allclose(res.params, np.r_[high.params, low.params])
    assert_allclose(res.bse, np.r_[high.bse, low.bse], rtol=1e-6)
    assert_allclose(res.weights, pd.concat([high.weights, low.weights]).sort_index())
    assert_allclose(res.curve([1]).set_index("group").estimate["low"], low.curve([1]).estimate)
    gap = high.params["a"] - low.params["a"]
    expected = gap**2 / (high.bse["a"] ** 2 + low.bse["a"] ** 2)
    assert res.test_curve("parallel").statistic == pytest.approx(expected)
    assert_allclose(res.outcome_model.bse, res.bse)
    assert res.balance().loc["low", "corr_after"].abs().max() < 1e-8


def test_clusters_that_span_subgroups_link_them(data):
    twins = pd.concat([data.assign(g=0), data.assign(g=1)])
    cov = eb(F, twins, by="g", cluster=twins.index, vcov="sandwich").cov_params()
    assert cov.loc["g[0]:a", "g[1]:a"] == pytest.approx(cov.loc["g[0]:a", "g[0]:a"])


def test_sampling_weights_act_like_repeated_rows(data):
    counts = np.arange(400) % 3
    repeated = data.loc[data.index.repeat(counts)]
    assert_allclose(eb(Q, data, sampling_weights=counts).params, eb(Q, repeated).params)


@pytest.mark.parametrize("method", [eb, e2b])
def test_sampling_weights_move_the_target(method):
    data = datasets.simulate("mild", 1500, 0).data
    s = np.where(data.x1 > 0, 4.0, 1.0)
    res = method("y ~ a | x1 + x2 + x3 + x4 + x5", data, sampling_weights=s)
    assert res.params["Intercept"] == pytest.approx(
        np.average(data.filter(like="x").sum(axis=1), weights=s), abs=0.1
    )


def test_doses_without_support_are_flagged(data):
    res = eb("y ~ bs(a, df=4) | x1", data)
    with pytest.warns(SupportWarning, match="outside the data"):
        assert np.isfinite(res.curve([10]).estimate[0])
    with pytest.warns(SupportWarning, match="effective rows"):
        res.contrast(data.a.max(), 0)


def test_few_clusters_and_separation(data):
    with pytest.warns(InferenceWarning, match="only 5 clusters"):
        eb(F, data, cluster=np.arange(400) % 5)
    with pytest.raises(DataError, match="two clusters"):
        eb(F, data, cluster=np.zeros(400))
    with pytest.raises(DataError, match="no finite fit"):
        eb(F, data.assign(y=data.a > 0), family="binomial")
    with pytest.raises(DataError, match="no finite fit"):
        eb(F, data.assign(a=data.a > 0, y=(data.a > 0) & (data.y > 0)), family="binomial")
