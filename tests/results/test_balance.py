"""Balance tables, Table 1 and the imbalance that exact balance leaves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from e2bstats import BalanceWarning, datasets, eb


def test_balance_statistics_against_repeated_rows(data):
    counts = 1 + np.arange(400) % 3
    res, rows = (
        eb("y ~ a | x1 + x2", data, sampling_weights=counts),
        data.loc[data.index.repeat(counts)],
    )
    ours = res.balance().loc["x1"]
    assert ours.corr_before == pytest.approx(stats.pearsonr(rows.a, rows.x1)[0])
    assert ours.spearman_before == pytest.approx(stats.spearmanr(rows.a, rows.x1)[0])
    gaps = [np.average(data.x1 <= x, weights=res.weights) - np.mean(rows.x1 <= x) for x in data.x1]
    assert ours.ks == pytest.approx(np.abs(gaps).max())
    x = ((data - data.mean()) / data.std()).loc[rows.index]
    u, v = (cdist(m, m) for m in (x[["a"]], x[["x1", "x2"]]))
    u, v = (d - d.mean(0) - d.mean(1)[:, None] + d.mean() for d in (u, v))
    expected = np.sqrt((u * v).sum() / np.sqrt((u * u).sum() * (v * v).sum()))
    assert res.balance(table="overall").loc["distance_correlation", "before"] == pytest.approx(
        expected
    )


def test_curve_terms_and_extra_terms(data):
    data.loc[0, "y"] = np.nan
    res = eb("y ~ a + I(a**2) | x1", data)
    w, used = res.weights[1:], data[1:]
    cov = np.cov(used.a**2, used.x2**3, aweights=w)
    table = res.balance("I(x2**3)", table="curve")
    assert table.corr_after["I(a ** 2)", "I(x2 ** 3)"] == pytest.approx(
        cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    )
    table = res.balance("x2")
    assert list(table.balanced) == [True, False]
    shift = (np.average(used.x2, weights=w) - used.x2.mean()) / used.x2.std(ddof=0)
    assert_allclose(table.mean_shift, [0, shift], atol=1e-9)


def test_standardized_mean_differences(data):
    data["a"] = data.a > 0
    groups = data.groupby("a").x1
    for estimand, unit in (("ATE", np.sqrt(groups.var().mean())), ("ATT", groups.std()[True])):
        row = eb("y ~ a | x1", data, estimand=estimand).balance().loc["x1"]
        assert_allclose(
            [row.smd_before, row.smd_after], [groups.mean().diff().iloc[1] / unit, 0], atol=1e-9
        )


def test_eb_warns_of_a_confounded_curve_term():
    sim = datasets.simulate("nonlinear", 1000, 0)
    with pytest.warns(BalanceWarning, match=r"I\(a \*\* \d\).*e2b, or balance_curve=True"):
        res = eb(sim.formula, sim.data)
    assert "Warnings:" in str(res.summary())
    assert "warning" in repr(res)


def test_table_one_is_in_the_datas_own_terms(data):
    data = data.assign(x2=data.x2.mask(data.index % 7 == 0), site=np.resize(list("pqr"), 400))
    res = eb("y ~ a | ns(x1, 2) + x2 + site", data, missing="indicator")
    table = pickle.loads(pickle.dumps(res)).balance(table="describe")
    groups = data.groupby(pd.qcut(data.a, 4), observed=True)
    for name in ("x1", "x2"):
        assert_allclose(table.loc[name, "raw"].iloc[:, 1:], groups[name].agg(["mean", "std"]).T)
    assert_allclose(
        table["raw"].loc["site[p]", "count"].iloc[1:], groups.site.agg(lambda s: sum(s == "p"))
    )
    top = data[data.a > data.a.quantile(0.75)]
    expected = np.average(top.x1, weights=res.weights[top.index])
    assert table["weighted"].loc["x1", "mean"].iloc[-1] == pytest.approx(expected)
    more = res.balance("x3", table="describe")
    assert more.loc[("x3", "mean"), ("raw", "all")] == pytest.approx(data.x3.mean())


def test_what_exact_balance_leaves(data):
    data = data.assign(site=np.resize(list("pqr"), 400), t=data.a > 0)
    res = eb("y ~ a + I(a**2) | x1 + x2", data)
    row, w = res.balance().loc["x1"], res.weights
    x1, x2 = (data[name] - data[name].mean() for name in ("x1", "x2"))
    pairs = {"curve": (data.a**2, x1), "square": (data.a, x1**2), "product": (data.a, x1 * x2)}
    for kind, pair in pairs.items():
        cov = np.cov(*pair, aweights=w)
        assert row[f"{kind}_after"] == pytest.approx(abs(cov[0, 1]) / np.sqrt(np.diag(cov).prod()))
    upper = data.a > data.a.median()
    assert row.ks_before == pytest.approx(stats.ks_2samp(data.x1[upper], data.x1).statistic)
    groups = eb("y ~ t | x1 + x2", data.assign(sq=x1**2)).balance("sq")
    assert groups.square_after["x1"] == pytest.approx(abs(groups.smd_after["sq"]))
    assert "does not say that balance is good" in repr(groups.round(2))
    assert type(pickle.loads(pickle.dumps(groups))) is pd.DataFrame
    first = eb("y ~ a | x1 + site", data).balance().loc["site[p]"]
    assert first.spearman_before == pytest.approx(stats.spearmanr(data.a, data.site == "p")[0])


def test_table_one_keeps_raw_and_survey_figures_apart(data):
    data = data.assign(b=1.0 * (data.x2 > 0), s=np.exp(data.x1))
    table = eb("y ~ a | x1 + b", data, sampling_weights="s").balance(table="describe")
    means, counts = table.loc["x1", "mean"], table.loc["b", "count"]
    assert_allclose(means["raw", "all"], data.x1.mean())
    assert_allclose(means["survey-weighted", "all"], np.average(data.x1, weights=data.s))
    assert_allclose(counts.groupby("sample").sum(), 2 * counts.xs("all", level=1).sort_index())


@pytest.mark.parametrize("levels", [5, 40])
def test_a_first_level_keeps_its_ties_in_the_balance_table(levels):
    data = datasets.simulate("mild", 2000, 0).data
    data["g"] = np.random.default_rng(0).integers(levels, size=2000)
    found = eb("y ~ a | x1 + C(g)", data).balance().spearman_before["C(g)[0]"]
    assert found == pytest.approx(stats.spearmanr(data.a, data.g == 0).statistic)


def test_table_1_leaves_gaps_out_of_every_percentage(data):
    flag = (data.x2 > 0).astype(float).mask(data.index % 4 == 0)
    for column, row in [(flag, "f"), (flag.map({0: "no", 1: "yes"}), "f[yes]")]:
        res = eb("y ~ a | x1 + f", data.assign(f=column), missing="indicator")
        found = res.balance(table="describe").loc[(row, "percent"), ("raw", "all")]
        assert found == pytest.approx(100 * flag.mean())
