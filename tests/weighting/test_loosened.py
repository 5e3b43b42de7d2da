"""Loosened balance treats all of a factor's levels alike."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from e2bstats import BalanceWarning, Training, e2b, eb, ipw


def table(seed, n=500):
    """Level p raises the dose. h is nested in g."""
    rng = np.random.default_rng(seed)
    g = rng.choice(list("pqrst"), n)
    x, u, e = rng.normal(size=(3, n))
    a = 0.8 * (g == "p") + 0.3 * x + u
    columns = {"g": g, "h": np.where(g < "r", "early", "late"), "half": np.arange(n) % 2}
    return pd.DataFrame({"y": a + x + 2 * (g == "p") + e, "a": a, "x": x, **columns})


def corr(u, v, w):
    c = np.cov(u, v, aweights=w)
    return c[0, 1] / np.sqrt(c[0, 0] * c[1, 1])


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.permutations("pqrst"),
    st.sampled_from(["a", "I(a > 0)", "pd.qcut(a, 3)"]),
    st.sampled_from(["x + {}", "x * {}", "h + {}", "{}:C(half)"]),
    st.sampled_from(["g", "C(g, Sum)", "C(g, Helmert)", "C(g, levels=c('t', 's', 'r', 'q', 'p'))"]),
    st.sampled_from(
        [
            {"tol": 0.05},
            {"penalty": 0.1},
            {"penalty": 0.03, "penalty_norm": "l1"},
            {"penalty": "auto"},
            {"penalty": 0.1, "interactions": True, "moments": 2},
            {"penalty": 0.1, "by": np.arange(500) < 250},
        ]
    ),
)
def test_names_order_and_coding_of_levels_change_nothing(
    seed, names, curve, terms, factor, options
):
    data = table(seed)
    base = eb(f"y ~ {curve} | {terms.format('g')}", data, **options)
    renamed = data.assign(g=data.g.map(dict(zip("pqrst", names))))
    other = eb(f"y ~ {curve} | {terms.format(factor)}", renamed, **options)
    assert_allclose(other.weights, base.weights, rtol=1e-6)
    assert_allclose(other.bse, base.bse, rtol=1e-5)
    assert_allclose(other.glance().worst_imbalance, base.glance().worst_imbalance, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"tol": 0.05}, {"penalty": 0.1}])
def test_names_do_not_steer_e2b(options):
    data, training = table(0), Training(steps=10)
    renamed = data.assign(g=data.g.map(dict(zip("pqrst", "zyxwv"))))
    base, other = (e2b("y ~ a | x + g", t, training=training, **options) for t in (data, renamed))
    assert_allclose(other.weights, base.weights, rtol=1e-3)


@pytest.mark.parametrize("method", [eb, e2b])
@pytest.mark.parametrize("terms", ["g", "C(g, Sum)", "p + q + r + s + t", "q + r + s + t + p"])
def test_tol_holds_for_every_level(method, terms):
    data = table(1)
    res = method(f"y ~ a | {terms}", data.join(pd.get_dummies(data.g)), tol=0.08)
    assert max(abs(corr(data.a, data.g == level, res.weights)) for level in "pqrst") < 0.08 + 1e-8


def test_every_level_is_reported():
    data = table(2)
    res = eb("y ~ a | x + g", data, tol=0.08)
    after = res.balance().corr_after
    assert list(after.index) == ["x", "g[p]", "g[T.q]", "g[T.r]", "g[T.s]", "g[T.t]"]
    assert_allclose(after[1:], [corr(data.a, data.g == level, res.weights) for level in "pqrst"])
    assert "g[p]" in str(res.summary())
    assert "g[p]" in [label.get_text() for label in res.plot_balance().get_yticklabels()]
    extra = eb("y ~ a | x", data).balance("g")
    assert_allclose(extra.corr_before, res.balance().corr_before)
    assert list(extra.balanced) == [True] + [False] * 5


def test_every_level_of_the_treatment_counts_in_the_balance_table():
    data = table(2)
    found = eb("y ~ g | a", data).balance().corr_before["a"]
    assert found == pytest.approx(np.corrcoef(data.a, data.g == "p")[0, 1])


def test_rows_with_a_missing_level_belong_to_none():
    data = table(3)
    data["g"] = data.g.mask(data.x > 1)
    res = eb("y ~ a | g", data, tol=0.05, missing="indicator")
    twin = eb("y ~ a | g", data.fillna({"g": "unknown"}), tol=0.05)
    assert_allclose(res.weights, twin.weights, rtol=1e-6)


def sites(seed, strength):
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 40, 1200)
    u = rng.normal(size=40)[site]
    a = strength * u + rng.normal(size=1200)
    return {"y": 2 * a + u + rng.normal(size=1200), "a": a, "site": site}


def test_a_factor_that_stays_confounded_as_a_whole_is_named():
    data = sites(0, 0.4)
    with pytest.warns(BalanceWarning, match=r"40 levels of C\(site\)") as caught:
        res = eb("y ~ a | C(site)", data, tol=0.1)
    assert res.balance().corr_after.abs().max() <= 0.1 + 1e-8
    w = res.weights.to_numpy()
    means = np.bincount(data["site"], w * data["a"]) / np.bincount(data["site"], w)
    assert f"({corr(data['a'], means[data['site']], w):.2f};" in str(
        caught.pop(BalanceWarning).message
    )
    with pytest.warns(BalanceWarning, match="40 levels"):
        ipw("y ~ a | C(site)", data, propensity="linear", trim=0.3)


@pytest.mark.filterwarnings("error::e2bstats.BalanceWarning")
def test_chance_and_close_balance_raise_no_alarm():
    assert eb("y ~ a | C(site)", sites(0, 0), tol=0.1).params["a"] == pytest.approx(2, abs=0.1)
    assert eb("y ~ a | C(site)", sites(0, 0.4), tol=0.01).params["a"] == pytest.approx(2, abs=0.1)


def test_a_tol_that_needs_a_wider_spread_of_doses_is_met():
    rng = np.random.default_rng(0)
    a = rng.normal(size=600)
    rare = np.isin(np.arange(600), np.flatnonzero(a > 1)[:6])
    least = (a[rare].min() - a.mean()) / a.std() * np.sqrt(6 / 594)  # at the sample's own spread
    res = eb("y ~ a | rare", {"y": a + rare, "a": a, "rare": rare}, tol=0.97 * least)
    assert corr(a, rare, res.weights) <= 0.97 * least + 1e-8
