"""Other populations: a target table, rows that lack the outcome, and the overlap population."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from e2bstats import (
    BalanceError,
    BalanceWarning,
    DataError,
    DataWarning,
    E2BError,
    SupportWarning,
    e2b,
    eb,
    ipw,
    permutation_weighting,
    pool,
)
from e2bstats.results.report.page import pictures, web_page

F = "y ~ b | x + z + site"


def units(n, seed=0, shift=0.0):
    """The effect of b, or of each unit of a, is 1 + x."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    table = pd.DataFrame({"x": x + shift, "z": z, "site": rng.choice(list("pqr"), n)})
    table["a"] = 0.4 * table.x + rng.normal(size=n)
    table["b"] = 1 * (table.a > 0)
    for outcome, dose in (("y", table.b), ("v", table.a)):
        table[outcome] = dose * (1 + table.x) + z + rng.normal(size=n)
    return table.assign(g=np.arange(n) % 2, c=np.arange(n) // 4, s=rng.uniform(1, 3, n))


@pytest.mark.parametrize("formula", [F, "v ~ a | x + z + site"])
def test_the_weights_meet_a_table_s_means(formula):
    data, target = units(500), units(80, 1, 0.5)
    before = target.copy()
    res = eb(formula, data, target=target, target_weights="s", by="g")
    for g in (0, 1):
        for column in (lambda t: t.x, lambda t: t.site == "p"):
            own, theirs = data[data.g == g], target[target.g == g]
            wanted = np.average(column(theirs), weights=theirs.s)
            assert np.average(column(own), weights=res.weights[own.index]) == pytest.approx(wanted)
    table = res.balance().loc[1]
    assert table.mean_shift.abs().max() == 0 and table.mean_shift_before["x"] < -0.3
    described = res.balance(table="describe")[1].loc[("x", "mean")]
    assert described["target", "all"] == pytest.approx(described["weighted", "all"])
    assert "another table, of 80 rows" in str(res.summary())
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    pd.testing.assert_frame_equal(target, before)


def test_the_treated_as_a_table_give_the_att():
    data = units(400)
    table, att = eb(F, data, target=data[data.b == 1]), eb(F, data, estimand="ATT")
    assert_allclose(table.params, att.params)
    assert_allclose(table.balance().ks, att.balance().ks, atol=1e-9)
    assert_allclose(table.bse["b"], att.bse["b"], rtol=0.05)


def test_a_factor_of_many_levels_does_as_its_dummies():
    data, target = (t.assign(f=np.arange(len(t)) // 2 % 40) for t in (units(4000), units(800, 1)))
    dummies = (pd.get_dummies(t[["v", "a", "x", "g", "f"]], columns=["f"]) for t in (data, target))
    sparse = eb("v ~ a | x + C(f)", data, target=target, by="g")
    dense = eb("v ~ a | .", next(dummies), target=next(dummies), by="g")
    assert_allclose(sparse.tidy().iloc[:, 1:3], dense.tidy().iloc[:, 1:3], rtol=1e-6)


@pytest.mark.parametrize("case", ["table", "missing", "overlap"])
@pytest.mark.slow
def test_errors_match_numerical_derivatives(case):
    data, target = units(60), units(40, 1, 0.2)
    if case == "missing":
        data["y"] = data.y.mask(data.index % 4 == 0)

    def fit(s):
        options = {
            "table": {"target": target, "target_weights": s[60:]},
            "missing": {"missing_outcome": "reweight"},
            "overlap": {"estimand": "ATO"},
        }[case]
        return eb("y ~ b | x", data, sampling_weights=s[:60], vcov="sandwich", **options)

    size = 100 if case == "table" else 60
    res = fit(np.ones(size))
    slopes = np.array([fit(1 + step).params["b"] - res.params["b"] for step in 1e-5 * np.eye(size)])
    if case != "overlap":  # an outside row's is as it would be without that row
        outside = np.arange(size) >= 60 if case == "table" else data.y.isna()
        slopes[outside] /= 1 - 1 / (40 if case == "table" else 60)
    assert res.bse["b"] == pytest.approx(np.linalg.norm(slopes) / 1e-5, rel=1e-3)


def test_the_ato_is_the_estimator_of_li_morgan_and_zaslavsky():
    data = units(400)
    chance = sm.Logit(data.b, sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    weights = np.abs(data.b - chance)
    for method in (eb, ipw):
        res = method("y ~ b | x + z", data, estimand="ATO")
        assert (res.weights / weights).groupby(data.b).std().max() < 1e-6
        assert_allclose(res.params, sm.WLS(data.y, sm.add_constant(data.b), weights).fit().params)


@pytest.mark.parametrize("method", [eb, e2b])
def test_the_ato_is_the_remedy_where_a_site_has_no_treated(method):
    data = units(400)
    data["b"] *= data.site != "r"
    with pytest.raises(BalanceError, match="Tried and feasible: estimand='ATO'"):
        eb(F, data)
    res = method(F, data, estimand="ATO")
    assert res.weights[data.site == "r"].max() < 1e-5
    assert res.params["b"] == pytest.approx(1, abs=3 * res.bse["b"]) and res.bse["b"] < 0.25
    assert not [note for note in res._notes if note.category is SupportWarning]


def test_three_levels_share_one_overlap_population():
    data = units(600).assign(k=lambda t: pd.qcut(t.a, 3, labels=False))
    res = eb("v ~ C(k) | x + z", data, estimand="ATO")
    e = sm.MNLogit(data.k, sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    tilt = 1 / (1 / e).sum(axis=1) / e[np.arange(600), data.k]
    means = (res.weights * data.x).groupby(data.k).sum() / res.weights.groupby(data.k).sum()
    assert_allclose(means, np.average(data.x, weights=tilt), atol=1e-7)


@pytest.mark.parametrize("method", [eb, e2b])
def test_rows_without_outcomes_stay_in_the_target(method):
    data = units(1500)
    lost = np.random.default_rng(1).random(1500) < 0.1 + 0.6 * (data.x > 0)
    data["y"] = data.y.mask(lost)
    with pytest.warns(DataWarning, match="missing_outcome='reweight'"):
        assert method(F, data).params["b"] < 0.8
    res = method(F, data, missing_outcome="reweight", missing="raise")
    assert res.params["b"] == pytest.approx(1, abs=2.5 * res.bse["b"])
    assert res.weights.isna().equals(lost.rename("weight")) and res.glance().dropped[0] == 0
    assert np.nansum(res.weights * data.x) / res.nobs == pytest.approx(data.x.mean())
    treated = method(F, data, missing_outcome="reweight", estimand="ATT").weights
    assert np.nansum(treated * data.x) / res.nobs == pytest.approx(data.x[data.b == 1].mean())


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "c"])
@pytest.mark.parametrize("case", ["table", "missing", "overlap"])
def test_the_bootstrap_agrees(case, cluster):
    data = units(400).assign(y=lambda t: t.y + 3 * t.b * t.x)
    options = {
        "table": {"target": units(30, 1).drop(columns="c")},
        "missing": {"missing_outcome": "reweight"},
        "overlap": {"estimand": "ATO"},
    }[case] | {"cluster": cluster}
    data["y"] = data.y.mask((case == "missing") & (data.index % 3 == 0))
    resampled = eb("y ~ b | x + z", data, vcov="bootstrap", n_boot=150, **options)
    assert_allclose(resampled.bse, eb("y ~ b | x + z", data, **options).bse, rtol=0.2)


@pytest.mark.parametrize("outcome", ["v", "Surv(exp(-v), s < 2.7)"])
def test_e2b_counts_a_small_table_s_own_error(outcome):
    data, large = units(600), units(3000, 1, 0.3)
    formula = f"{outcome} ~ a | x + z"
    small, whole = (e2b(formula, data, target=t).bse["a"] for t in (large[:25], large))
    assert small > 1.5 * whole


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(site="new"), "column 'site' has 'new'"),
        (lambda t: t.assign(x=t.x + 50), "column 'x', 100% of the target"),
        (lambda t: t.assign(g=t.g + 1), r"C\(g\)\[(T.)?2"),
        (lambda t: t.assign(g=t.g - 1), r"C\(g\)\[-1"),
        (lambda t: t.drop(columns="z"), "In the target: .*no column 'z'"),
        (lambda t: t.assign(z=t.site), "'z' is coded differently"),
    ],
)
def test_a_target_that_the_data_cannot_stand_for(change, message):
    with pytest.raises(DataError, match=message):
        eb(f"{F} + C(g)", units(300), target=change(units(50, 1)))


def test_refusals_and_warnings():
    data, target = units(300), units(100, 1)
    for method, options, message in [
        (eb, {"target": target, "estimand": "ATT"}, "each choose the population"),
        (eb, {"target_weights": "s"}, "Pass it as target"),
        (permutation_weighting, {"target": target}, "use eb or e2b"),
        (ipw, {"missing_outcome": "reweight"}, "use eb or e2b"),
    ]:
        with pytest.raises(E2BError, match=message):
            method(F, data, **options)
    with pytest.warns(SupportWarning, match="'x', 10% of the target population lies outside"):
        eb(F, data, target=target.assign(x=target.x.mask(target.index < 10, 4)))
    fits = [eb(F, units(300, seed), target=target) for seed in range(2)]
    assert pool(fits).params["b"] == pytest.approx(np.mean([fit.params["b"] for fit in fits]))


@pytest.mark.parametrize("confounders", ["x + z", "1"])
def test_given_weights_are_used_as_they_are(confounders):
    data = units(300).assign(w=lambda t: 7 * t.s * (t.index > 20))
    res = ipw(f"v ~ a | {confounders}", data, weights="w", vcov="fixed")
    theirs = sm.WLS(data.v, sm.add_constant(data.a), data.w).fit(cov_type="HC0")
    assert_allclose([res.params, res.bse], [theirs.params, theirs.bse])
    assert_allclose(res.weights, data.w / data.w.mean())
    assert "weights as known" in str(res.summary())
    assert "<img" in web_page(res._fit, res._notes, pictures(res._fit))
    with pytest.raises(DataError, match="zero in all rows in b"):
        ipw(F, data, weights=data.b)


def test_ipw_aims_at_the_treated():
    data = units(400)
    chance = sm.Logit(data.b, sm.add_constant(data.x)).fit(disp=0).predict()
    weights = np.where(data.b, 1, chance / (1 - chance))
    res = ipw("y ~ b | x", data, propensity="linear", trim=0, estimand="ATT")
    given = ipw("y ~ b | x", data, weights=weights, estimand="ATT")
    assert_allclose(res.params, given.params, rtol=1e-5)


def test_a_target_s_spread_that_eb_misses_is_pointed_out():
    data, narrow = units(1500), units(500, 1).assign(x=lambda t: t.x / 2)
    with pytest.warns(BalanceWarning, match=r"standard deviation than the target in x \("):
        eb(F, data, target=narrow)
    for target, options in ((narrow, {"moments": 2}), (units(30, 1, 0.3), {})):
        assert "standard deviation than" not in str(eb(F, data, target=target, **options).summary())
