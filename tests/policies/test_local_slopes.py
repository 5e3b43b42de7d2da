"""Local slopes and elasticities, against known derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import BalanceWarning, E2BError, e2b, eb, ipw


def tied_to_x(n=3000, seed=0):
    """Nobody could have every dose. The slope is 1 + 0.5 x + 0.2 (a − 9), with a mean of 1."""
    rng = np.random.default_rng(seed)
    x, z, u, e = rng.normal(size=(4, n))
    a = 9 + 1.5 * x + u
    y = 20 + x + (a - 9) * (1 + 0.5 * x + 0.1 * (a - 9)) + e
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": y, "g": rng.integers(2, size=n)})


@pytest.mark.parametrize("method", [eb, e2b])
def test_the_local_slope_and_elasticity(method):
    data = tied_to_x()
    res = method("y ~ a | x + z", data, **({"tol": 0.5} if method is eb else {}))
    slopes = 1 + 0.5 * data.x + 0.2 * (data.a - 9)
    wanted = {"difference": 1, "elasticity": np.mean(slopes * data.a) / data.y.mean()}
    for scale, truth in wanted.items():
        found = res.average_slope(local=True, scale=scale).iloc[0]
        assert abs(found.estimate - truth) < 2.5 * found.se < 0.1 * truth
    shift = res.policy("a + 0.01").iloc[0]
    assert_allclose(
        res.average_slope(local=True)[["estimate", "se"]],
        [[100 * shift.estimate, 100 * shift.se]],
        0.01,
    )


def test_the_summary_gives_it_only_where_overlap_is_poor(data):
    res = e2b("y ~ a | x + z", tied_to_x(), by="g")
    summary = str(res.summary())
    assert "Local slope" in summary
    assert all(f"{value:.3f}"[:4] in summary for value in res.average_slope(local=True).estimate)
    assert "Local slope" not in str(e2b("y ~ a | x1", data).summary())


def test_a_heap_at_zero_does_not_blow_up_the_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    a = (rng.logistic(size=3000) < x - 0.5) * rng.gamma(4, 3 * np.exp(0.3 * x))
    res = e2b("y ~ a | x", {"x": x, "a": a, "y": 0.1 * a + x + rng.normal(size=3000)})
    found = res.average_slope(local=True).iloc[0]
    assert abs(found.estimate - 0.1) < 2.5 * found.se < 0.03


@pytest.mark.parametrize("listed", [True, False])
def test_a_log_dose_that_is_tied_or_very_skewed(listed):
    rng = np.random.default_rng(0)
    x, u, e = rng.normal(size=(3, 4000))
    p = (
        np.array([1, 2, 5, 10])[np.digitize(0.3 * x + u, [-1, 0, 1])]
        if listed
        else np.exp(0.3 * x + 2 * u)
    )
    res = e2b("log(q) ~ log(p) | x", {"x": x, "p": p, "q": np.exp(x + 0.3 * e) * p**-0.7})
    for scale, truth in (("elasticity", -0.7), ("difference", np.mean(-0.7 / p))):
        assert res.average_slope(local=True, scale=scale).estimate[0] == pytest.approx(
            truth, rel=0.1
        )


def test_eb_points_out_confounding_that_it_leaves():
    data = tied_to_x().assign(a=lambda d: d.a - d.x + 0.3 * d.z**2, y=lambda d: d.y + d.z**2)
    with pytest.warns(BalanceWarning, match="The local slope in 'a' is not balanced"):
        eb("y ~ a | x + z", data).average_slope(local=True)


def test_the_curves_elasticity(data):
    data = data.assign(p=np.exp(data.a / 4), q=np.exp(data.y / 5), b=np.exp(data.x3 / 4))
    for formula, family in (
        ("log(q) ~ log(p)", None),
        ("q ~ log(p)", "gamma"),
        ("q ~ log(p) + b", "gamma"),
    ):
        res = eb(f"{formula} | x1 + x2", data, family=family)
        found = res.average_slope(scale="elasticity").iloc[0]
        assert_allclose([found.estimate, found.se], [res.params["log(p)"], res.bse["log(p)"]], 1e-5)
    line = eb("q ~ p | x1 + x2", data)
    intercept, slope = line.params
    wanted = slope * data.p.mean() / (intercept + slope * data.p.mean())
    assert line.average_slope(scale="elasticity").estimate[0] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("method", "formula", "asked", "reason"),
    [
        (eb, "y ~ a", {"scale": "elasticity"}, "negative"),
        (eb, "I(y - 9) ~ p", {"scale": "elasticity"}, "no elasticity"),
        (eb, "I(y - 9) ~ p", {"scale": "elasticity", "local": True}, "no elasticity"),
        (eb, "log10(exp(y)) ~ p", {"scale": "elasticity"}, r"its log\(\)"),
        (eb, "I(100 * log(y + 9)) ~ p", {"scale": "elasticity"}, r"its log\(\)"),
        (eb, "y ~ I(a > 0)", {"local": True}, "no slope"),
        (ipw, "y ~ a", {"local": True}, "Use eb or e2b"),
    ],
)
def test_refusals(data, method, formula, asked, reason):
    how = {"propensity": "linear"} if method is ipw else {}
    with pytest.raises(E2BError, match=reason):
        method(f"{formula} | x1", data.assign(p=np.exp(data.a / 4)), **how).average_slope(**asked)
