"""Tests of the curve's shape: they hold every term, and say on which scale they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import E2BError, InferenceWarning, eb, pool


@pytest.fixture(scope="module")
def heaped():
    """A fifth have none of `a`, half none of `b` or `c`, and a tenth an `m` of exactly 0."""
    rng = np.random.default_rng(0)
    x, y, a, m = rng.normal(size=(4, 3000))
    b, c = rng.exponential(size=(2, 3000)) * (rng.random((2, 3000)) < 0.5)
    a, m = a * (rng.random(3000) < 0.8), m * (rng.random(3000) < 0.9)
    return pd.DataFrame({"x": x, "y": y, "a": a, "b": b, "c": c, "m": m, "g": np.arange(3000) % 2})


def wald(res, names):
    values = res.params[names].to_numpy()
    return values @ np.linalg.solve(res.cov_params().loc[names, names], values)


@pytest.mark.parametrize(
    ("curve", "hypothesis", "tested"),
    [
        ("a + I(a == 0)", "flat", "a"),
        ("a + I(a == 0)", "linear", "=="),
        ("b + c + I(b + c > 0)", "flat", "b|^c"),
        ("b + c + I(b + c > 0)", "additive", ">"),
        ("a + I(a == 0) + b", "linear", "=="),
        ("(a + I(a == 0)) * m", "flat", "a"),
        ("a * (m + I(m == 0))", "parallel", ":"),
    ],
)
def test_a_term_that_shows_at_one_value_is_tested(heaped, curve, hypothesis, tested):
    res = eb(f"y ~ {curve} | x + m", heaped)
    names = res.params.filter(regex=tested).index
    found = res.test_curve(hypothesis)
    assert found.df == len(names)
    assert found.statistic == pytest.approx(wald(res, names))


def test_so_it_is_in_subgroups_and_in_pooled_fits(heaped):
    formula = "y ~ a + I(a == 0) | x"
    split = eb(formula, heaped, by="g")
    assert [split.test_curve(name).df for name in ("flat", "parallel", "equal")] == [4, 2, 3]
    assert (
        pool(eb(formula, heaped.assign(x=heaped.x + k * heaped.m)) for k in (0, 1)).test_curve().df
        == 2
    )


def test_so_it_is_in_a_history(heaped):
    long = heaped.assign(id=heaped.index // 3, t=heaped.index % 3)
    long["y"] = long.groupby("id").y.transform("first")
    res = eb("y ~ cumulative(b) + I(cumulative(b) > 0) | x", long, unit="id", time="t")
    assert res.test_curve().statistic == pytest.approx(wald(res, res.params.index[1:]))


def cells(*events):
    a, b = np.divmod(np.arange(4000) // 1000, 2)
    return pd.DataFrame(
        {"a": a, "b": b, "y": 1 * (np.arange(4000) % 1000 < np.repeat(events, 1000))}
    )


@pytest.mark.parametrize(
    ("events", "adds"),
    [
        ((20, 120, 220, 320), "difference"),
        ((50, 100, 200, 400), "ratio"),
        ((200, 500, 500, 800), None),
    ],
)
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_effects_add_on_the_scale_that_is_asked_for(events, adds, family):
    res = eb("y ~ a * b | 1", cells(*events), family=family)
    for scale in ("difference", "ratio", "odds_ratio"):
        found = res.test_curve("additive", scale=scale)
        holds = scale == adds or (adds is None and scale != "ratio")
        assert (found.scale, found.df) == (scale, 1)
        assert (found.statistic < 1e-12) == holds
    own = {"binomial": "odds_ratio", "poisson": "ratio", "gaussian": "difference"}[family]
    assert res.test_curve("additive") == res.test_curve("additive", scale=own)


def test_off_the_link_it_compares_the_summarys_contrasts(heaped):
    data = heaped.assign(y=1 * (heaped.y < heaped.a + heaped.g), a=heaped.a.round())
    res = eb("y ~ a * g * m | x + m", data, family="binomial")
    low, high = np.quantile(data.a, [0.25, 0.75])
    wanted = res.contrast({"a": high, "g": 1}, {"a": low, "g": 1}, versus={"g": 0})
    with pytest.warns(InferenceWarning, match="shows 1 of the curve's 2 terms"):
        assert_allclose(res.test_curve("additive", scale="difference").pvalue, wanted.pvalue)


def test_off_the_link_the_curves_form_never_decides_the_answer(heaped):
    data = heaped.assign(y=1 * (heaped.y < heaped.a + heaped.g), k=heaped.index % 5)

    def tested(curve):
        res = eb(f"y ~ {curve} | x", data, family="binomial")
        return res.test_curve("additive", scale="difference")

    assert tested("a * g + b").df == 1
    assert tested("C(k) * g + b").df == 4
    with pytest.raises(E2BError, match="no interaction"):
        tested("a + g")
    with pytest.raises(E2BError, match=r"shows 0 of .* family='gaussian'"):
        tested("pmax(a - 1, 0) * g")


@pytest.mark.parametrize("unit", ["row", "cluster"])
def test_a_term_that_rests_on_one_row_or_cluster_is_pointed_out(heaped, unit):
    data = heaped.assign(site=np.where(heaped.a > 2, 50, heaped.index % 50))
    cut, cluster = (data.a.nlargest(2).mean(), None) if unit == "row" else (2, "site")
    with pytest.warns(InferenceWarning, match=f"rests on a single {unit}"):
        eb(f"y ~ a + I(a > {cut}) | x", data, cluster=cluster)
    assert "rests on a single" not in str(
        eb("y ~ a + I(a > 1) | x", data, cluster=cluster).summary()
    )


def test_a_scale_that_does_not_apply_is_refused(heaped):
    res = eb("Surv(exp(y), g) ~ a * b | x", heaped)
    assert res.test_curve("additive").scale == "ratio"
    with pytest.raises(E2BError, match="only by their hazard ratio"):
        res.test_curve("additive", scale="difference")
    with pytest.raises(E2BError, match="Only 'additive' can be tested on another scale"):
        res.test_curve("flat", scale="difference")
    with pytest.raises(E2BError, match="scale must be"):
        res.test_curve("additive", scale="risk")
    with pytest.raises(E2BError, match="no interaction between treatments"):
        eb("exp(y) ~ a | x", heaped).test_curve("additive", scale="ratio")
