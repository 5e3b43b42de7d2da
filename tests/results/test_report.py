import io
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from e2bstats import BalanceWarning, E2BError, compare, datasets, eb

NASTY = r"<b>$\frac{$ & 100%_#~^}"
LEVELS = ["[é] µ ☃ <script>", "$x^$ \\input{none}\n\x1b"]


@pytest.fixture
def nasty(data):
    data = data.rename(columns={"a": NASTY}).assign(g=np.where(data.x5 > 0, *LEVELS))
    return eb(f"y ~ `{NASTY}` | x1 + x2", data, by="g")


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    names = [f"a_very_long_name_{'x' * (i % 90)}_{i}" for i in range(100)]
    data = pd.DataFrame(rng.normal(size=(3000, 102)), columns=["y", "dose" * 30, *names])
    return eb(f"y ~ poly({'dose' * 30}, 2) | .", data.assign(y=data.y * 1e-12))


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
    assert "Notes:" in str(res.summary())
    assert "warning" in repr(res)


def test_text_fits_80_columns(nhefs_eb, curved_e2b, nasty, wide):
    for res in (nhefs_eb, curved_e2b, nasty, wide):
        for line in f"{res.summary()}\n{res!r}".split("\n"):
            assert len(line) <= 80
            assert line.isprintable()
    assert len(str(wide.summary()).splitlines()) < 110
    assert len(repr(nhefs_eb).splitlines()) < 10


def test_names_stay_text_in_html(nasty):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(nasty.summary()._repr_html_())
    assert not tags & {"b", "script"}
    assert f"g[{LEVELS[0]}]:{NASTY}" in texts


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_within_the_margins(nhefs_eb, nasty, wide, tmp_path):
    body = "\n".join(res.summary().as_latex() for res in (nhefs_eb, nasty, wide))
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "t"], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stdout
    assert b"Overfull" not in run.stdout


@pytest.mark.parametrize("name", ["curve", "balance", "weights", "base_weights", "training"])
def test_plots_draw_on_the_given_axes(curved_e2b, name):
    ax = pyplot.subplots()[1]
    assert getattr(curved_e2b, f"plot_{name}")(ax) is ax
    assert ax.has_data()
    ax.figure.savefig(io.BytesIO())


def test_plots_show_the_estimates_under_the_users_names(nhefs_eb, nasty, wide, data):
    ax = nhefs_eb.plot_curve()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("smkintensity82_71", "Mean wt82_71")
    assert_allclose(ax.lines[0].get_ydata(), nhefs_eb.curve().estimate)
    nhefs = datasets.nhefs()
    naive = np.polyfit(nhefs.smkintensity82_71, nhefs.wt82_71, 1)
    assert_allclose(ax.lines[1].get_ydata(), np.polyval(naive, ax.lines[1].get_xdata()))
    for res in (nasty, wide, eb("y ~ a | x1", data.assign(a=np.where(data.a > 0, *LEVELS)))):
        for plot in (res.plot_curve, res.plot_balance, res.plot_weights):
            plot().figure.savefig(io.BytesIO())  # bad mathtext would raise here
    with pytest.raises(E2BError, match="Only e2b"):
        nhefs_eb.plot_training()


def test_tidy_glance_compare_and_maketables(nhefs_eb, curved_e2b):
    tidy = nhefs_eb.tidy().set_index("term")
    assert list(tidy) == ["estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"]
    assert_allclose(tidy["std.error"], np.sqrt(np.diag(nhefs_eb.cov_params())))
    assert nhefs_eb.glance()[["method", "nobs"]].values.tolist() == [["eb", 1566]]
    table = compare({"first": nhefs_eb, "second": curved_e2b})
    assert table.loc[("a", "se"), "second"] == curved_e2b.bse["a"]
    assert np.isnan(table.loc[("a", "se"), "first"])
    assert table.loc[("fit", "ess"), "first"] == nhefs_eb.ess
    table = maketables.ETable([nhefs_eb, curved_e2b], model_stats=["N", "se_type"]).make(type="tex")
    for text in ("-0.082", f"({nhefs_eb.bse.iloc[1]:.3f})", "1,566", "wt82", "robust"):
        assert text in table
