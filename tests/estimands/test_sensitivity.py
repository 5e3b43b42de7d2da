"""Bounds on hidden confounding, against R's sensemakr and a confounder that we hide."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import DATA, SMOKING
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import E2BError, InferenceWarning, datasets, e2b, eb
from e2bstats.estimands.sensitivity import bias_bound, bias_scale, e_value, robustness_value

R = json.loads((DATA / "r_references.json").read_text())["sensitivity"]


def test_least_squares_gives_sensemakrs_numbers():
    ols = smf.ols(SMOKING.replace("|", "+"), datasets.nhefs()).fit()
    column = list(ols.params.index).index("smkintensity82_71")
    operator = np.linalg.pinv(ols.model.exog)[[column]].T
    scale = bias_scale(ols.resid.to_numpy(), operator, np.ones(R["n"]))
    size = abs(R["estimate"])
    assert_allclose(robustness_value(size, scale), R["rv_q1_alpha1"], rtol=1e-9)
    margin = stats.t.isf(0.025, R["dof"] - 1) * R["se"] * np.sqrt(R["dof"] / (R["dof"] - 1))
    assert_allclose(robustness_value(size - margin, scale), R["rv_q1_alpha05"], rtol=1e-9)
    assert_allclose(R["estimate"] + bias_bound(scale, 0.05, 0.05), R["adjusted"]["estimate"])


def hidden(n=6000):
    """u and x each explain a fifth of what the rest leaves in a, and half of it in y."""
    u, x, z, v, e = np.random.default_rng(0).normal(size=(5, n))
    a = 0.5 * u + 0.5 * x + v
    return pd.DataFrame({"y": a + u + x + z + e, "a": a, "u": u, "x": x, "z": z})


@pytest.mark.parametrize("method", [eb, e2b])
def test_the_bound_just_covers_a_hidden_confounder(method):
    res = method("y ~ a | x + z", hidden(), progress=False)
    bias = res.params["a"] - 1
    row = res.sensitivity(1, 0, r2_outcome=0.8 / 1.8, r2_treatment=0.2).iloc[0]
    assert bias == pytest.approx(0.4, abs=0.06)
    assert 0.38 < row.bias_bound < 0.55
    assert row.lower < 1 < row.estimate < row.upper
    at = row.robustness_value
    assert_allclose(res.sensitivity(1, 0, r2_outcome=at, r2_treatment=at).bias_bound, row.estimate)
    at = row.robustness_value_alpha
    assert_allclose(res.sensitivity(1, 0, r2_outcome=at, r2_treatment=at).lower, 0, atol=1e-9)


def test_a_benchmark_recovers_the_strength_of_its_hidden_twin():
    res = eb("y ~ a | x + z", hidden())
    table = res.sensitivity(1, 0, benchmark=["x", "z"]).set_index("benchmark")
    t = smf.ols("a ~ x + z", hidden()).fit().tvalues[["x", "z"]]
    assert_allclose(table.r2_treatment, t**2 / 6000, atol=1e-3)  # sensemakr's, up to squares
    assert table.r2_outcome["x"] == pytest.approx(0.8 / 1.8, abs=0.06)
    assert table.lower["x"] < 1
    again = pickle.loads(pickle.dumps(res)).sensitivity(1, 0, benchmark="x")
    assert again.bias_bound[0] == pytest.approx(table.bias_bound["x"])


def test_subgroups_and_sampling_weights_act_as_separate_and_repeated_rows():
    data = hidden(1500).assign(g=np.arange(1500) % 2, s=1 + np.arange(1500) % 3)
    asked, f = {"r2_outcome": 0.1, "r2_treatment": 0.1}, "y ~ a | x + z"
    both = eb(f, data, by="g").sensitivity([1, 2], 0, **asked)
    one = eb(f, data[data.g == 1]).sensitivity([1, 2], 0, **asked)
    assert_allclose(both.bias_bound[2:], one.bias_bound, rtol=0.02)
    weighted = eb(f, data, sampling_weights="s").sensitivity(1, 0, **asked)
    repeated = eb(f, data.loc[data.index.repeat(data.s)], cluster="z").sensitivity(1, 0, **asked)
    assert_allclose(weighted.bias_bound, repeated.bias_bound, rtol=0.05)


def test_e_values(nhefs_eb):
    assert e_value(np.array([3.9, 1 / 3.9])).round(2).tolist() == [7.26, 7.26]  # their example
    res = eb("death ~ qsmk | 1", datasets.nhefs(), family="binomial")
    ratio, row = res.contrast(1, 0, scale="ratio").iloc[0], res.sensitivity(1, 0).iloc[0]
    for value, limit in ((row.e_value, ratio.estimate), (row.e_value_alpha, ratio.lower)):
        assert value**2 / (2 * value - 1) == pytest.approx(limit)  # the bias factor it allows
    assert "e_value" not in nhefs_eb.sensitivity(1, 0)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"r2_outcome": 0.1}, "Give both"),
        ({"r2_outcome": 0.1, "r2_treatment": 0.1, "benchmark": "age"}, "or else"),
        ({"r2_outcome": 0.1, "r2_treatment": 1}, "r2_treatment must"),
        ({"benchmark": "smoke"}, "not a confounder"),
        ({"benchmark": 3}, "must name"),
    ],
)
def test_refusals(nhefs_eb, asked, message):
    with pytest.raises(E2BError, match=message):
        nhefs_eb.sensitivity(1, 0, **asked)


def test_a_benchmark_that_no_hidden_confounder_can_match_is_warned_of(data):
    fit = eb("y ~ a | x1 + x2", data.assign(y=data.y + 20 * data.x1))
    with pytest.warns(InferenceWarning, match="as strong as x1:"):
        table = fit.sensitivity(1, 0, benchmark=["x1", "x2"])
    assert (table.r2_outcome == 1).tolist() == [True, False]


@pytest.mark.parametrize("longer", ["birth weight", "weight.gain", "weight-1971"])
def test_a_benchmark_names_a_whole_column(data, longer):
    renamed = data.rename(columns={"x1": longer, "x2": "weight"})
    found = eb(f"y ~ a | `{longer}` + weight", renamed).sensitivity(1, 0, benchmark="weight")
    right = eb("y ~ a | x1 + x2", data).sensitivity(1, 0, benchmark="x2")
    assert found.bias_bound[0] == pytest.approx(right.bias_bound[0])


def test_several_confounders_as_one_benchmark(data):
    res = eb("y ~ a | x1 + x2 + I(x3^2)", data)
    table = res.sensitivity(1, 0, benchmark=["x1", "x2", "x1 + x2", "I(x3**2)"])
    assert table.r2_treatment[2] > table.r2_treatment[:2].max()
    turned = data.assign(x1=data.x1 + data.x2, x2=data.x1 - data.x2)
    other = eb("y ~ a | x1 + x2 + I(x3^2)", turned).sensitivity(1, 0, benchmark="x2+x1")
    assert other.r2_treatment[0] == pytest.approx(table.r2_treatment[2], rel=0.1)
    with pytest.raises(E2BError, match="'x9' is not a confounder"):
        res.sensitivity(1, 0, benchmark="x1 + x9")
