"""Subgroups, clusters and sampling weights, from the keywords to the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, InferenceWarning, datasets, e2b, eb

F = "y ~ a | x1 + x2"
Q = "y ~ a + I(a**2) | x1 + x2"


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


def test_few_clusters_and_separation(data):
    with pytest.warns(InferenceWarning, match="only 5 clusters"):
        eb(F, data, cluster=np.arange(400) % 5)
    with pytest.raises(DataError, match="two clusters"):
        eb(F, data, cluster=np.zeros(400))
    with pytest.raises(DataError, match="no finite fit"):
        eb(F, data.assign(y=data.a > 0), family="binomial")
    with pytest.raises(DataError, match="no finite fit"):
        eb(F, data.assign(a=data.a > 0, y=(data.a > 0) & (data.y > 0)), family="binomial")
