"""Effects in the outcome's units, Table 1, the imbalance that is left, and their plots."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import E2BError, E2BWarning, FormulaError, compare, datasets, e2b, eb, ipw
from e2bstats.cli import main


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


def test_the_summary_opens_with_effects_that_can_be_asked_for(risks, nhefs_eb, data):
    text = str(risks.summary())
    assert text.index("Effects of a on y") < text.index("Coefficients") < text.index("Theorem 2")
    high, low, value = map(float, re.search(r"Ratio, (\S+) vs (\S+) +(\S+)", text).groups())
    assert_allclose([low, high], data.a.quantile([0.25, 0.75]), atol=1e-3)
    assert risks.contrast(high, low, scale="ratio").estimate[0] == pytest.approx(value, abs=1e-3)
    assert len(str(nhefs_eb.summary()).splitlines()) < 55
    assert "*" not in str(eb("y ~ ns(a, 3) | x1", data).summary())
    smooth = str(eb("y ~ a | x1", data, smoother="local_linear").summary())
    assert "Pr(" not in smooth and "No effect at any dose" in smooth


def test_compare_lines_up_different_curves(data):
    line, spline = eb("y ~ a | x1", data), eb("y ~ ns(a, 3) | x1", data[50:])
    table = compare({"line": line, "spline": spline})
    assert table.loc["Average slope", "estimate"].tolist() == pytest.approx(
        [line.params["a"], spline.average_slope().estimate[0]]
    )
    shared = table.dropna().index.get_level_values(0)
    assert sum(name.startswith(("Mean at", "Difference")) for name in set(shared)) == 6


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


def test_confounders_in_the_curve_are_pointed_elsewhere(data):
    with pytest.raises(FormulaError, match=r"augment=True.*by="):
        eb("y ~ a + x1 | x1", data)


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


def test_curves_share_axes(risks, data):
    ax = eb("y ~ a | x1", data).plot_curve()
    eb("y ~ a | x1", data.assign(y=data.y + 50)).plot_curve(ax)
    eb("y ~ a | 1", data).plot_curve(ax, label="raw", color="black", doses=[-1, 1])
    curves = [line for line in ax.lines if line.get_linestyle() == "-"]
    assert len({line.get_color() for line in curves}) == len({c.get_label() for c in curves}) == 3
    assert {c.get_label() for c in curves} <= {t.get_text() for t in ax.get_legend().get_texts()}
    assert ax.get_ylim()[0] < -2 and ax.get_ylim()[1] > 52
    ax = risks.plot_curve(reference=0, scale="ratio")
    doses, ratios = ax.lines[0].get_data()
    assert_allclose(ratios, risks.contrast(doses, 0, scale="ratio").estimate)
    assert ax.get_yscale() == "log"
    assert eb("y ~ log(a) | x1", data.assign(a=np.exp(data.a))).plot_curve().get_xscale() == "log"


@pytest.mark.parametrize("curve", ["a", "I(a > 0)"])
def test_the_diagnostic_plots(data, curve):
    data = data.assign(site=np.resize(list("pqr"), 400), g=data.x5 > 0)
    for by in (None, "g"):
        res = eb(f"y ~ {curve} | x1 + site", data, by=by)
        axes = [res.plot_overlap(), res.plot_sensitivity(benchmark="x1")]
        for ax in (*axes, res.plot_distribution("x1"), res.plot_distribution("site")):
            assert ax.has_data()
            ax.figure.savefig(io.BytesIO(), dpi=20)
    with pytest.raises(E2BError, match="not a confounder"):
        res.plot_distribution("x2")


def test_the_report_leads_with_the_answer_and_its_warnings(tmp_path):
    source, report = tmp_path / "smokers.csv", tmp_path / "r.html"
    datasets.nhefs().to_csv(source, index=False)
    formula = "wt82_71 ~ smkintensity82_71 | age + smokeintensity"
    assert main([formula, str(source), "--method", "eb", "--report", str(report)]) == 0
    page = report.read_text("utf-8")
    assert page.index("practically no chance of smk") < page.index("Plot: overlap")
    assert page.count("<figcaption>") == page.count("<img") == 4
    assert page.index("Plot: curve") < page.index("Difference, ") < page.index("Plot: balance")


def test_curves_that_mean_different_things_do_not_share_axes(data):
    data = data.assign(g=pd.qcut(data.a, 3, labels=False))
    line, levels = eb("y ~ a | x1", data), eb("y ~ C(g) | x1", data)
    with pytest.raises(E2BError, match="same levels"):
        eb("y ~ C(g) | x1", data[data.g > 0]).plot_curve(levels.plot_curve())
    with pytest.raises(E2BError, match="same reference"):
        line.plot_curve(line.plot_curve(reference=0), reference=1)


def test_logged_outcomes_give_no_false_ratios(data):
    fit = eb("log(y + 20, 10) ~ a | x1", data)
    with pytest.raises(E2BError, match="geometric"):
        fit.contrast(1, 0, scale="ratio")
    with pytest.warns(E2BWarning, match="not ratios"):
        fit.tidy(exponentiate=True)


def test_table_one_keeps_raw_and_survey_figures_apart(data):
    data = data.assign(b=1.0 * (data.x2 > 0), s=np.exp(data.x1))
    table = eb("y ~ a | x1 + b", data, sampling_weights="s").balance(table="describe")
    means, counts = table.loc["x1", "mean"], table.loc["b", "count"]
    assert_allclose(means["raw", "all"], data.x1.mean())
    assert_allclose(means["survey-weighted", "all"], np.average(data.x1, weights=data.s))
    assert_allclose(counts.groupby("sample").sum(), 2 * counts.xs("all", level=1).sort_index())
