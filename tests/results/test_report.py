"""The summary as text, HTML and LaTeX, the web report, and the tidy tables."""

import re
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import numpy as np
import pytest
from conftest import LEVELS, NASTY
from numpy.testing import assert_allclose

from e2bstats import compare, datasets, eb
from e2bstats.cli import main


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


@pytest.fixture
def risks(data):
    return eb("y ~ a + I(a**2) | x1 + x2", data.assign(y=data.y > 0.5), family="binomial")


def test_the_summary_opens_with_effects_that_can_be_asked_for(risks, nhefs_eb, data):
    text = str(risks.summary())
    assert text.index("Effects of a on y") < text.index("Coefficients") < text.index("Theorem 2")
    high, low, value = map(float, re.search(r"Ratio, (\S+) vs (\S+) +(\S+)", text).groups())
    assert_allclose([low, high], data.a.quantile([0.25, 0.75]), atol=1e-3)
    assert risks.contrast(high, low, scale="ratio").estimate[0] == pytest.approx(value, abs=1e-3)
    assert len(str(nhefs_eb.summary()).splitlines()) < 61  # of which the local slope takes six
    assert "*" not in str(eb("y ~ ns(a, 3) | x1", data).summary())
    smooth = str(eb("y ~ a | x1", data, smoother="local_linear").summary())
    assert "Pr(" not in smooth and "Test of no effect at any dose" in smooth


def test_compare_lines_up_different_curves(data):
    line, spline = eb("y ~ a | x1", data), eb("y ~ ns(a, 3) | x1", data[50:])
    table = compare({"line": line, "spline": spline})
    assert table.loc["Average slope", "estimate"].tolist() == pytest.approx(
        [line.params["a"], spline.average_slope().estimate[0]]
    )
    shared = table.dropna().index.get_level_values(0)
    assert sum(name.startswith(("Mean at", "Difference")) for name in set(shared)) == 6


def test_the_report_leads_with_the_answer_and_its_warnings(tmp_path):
    source, report = tmp_path / "smokers.csv", tmp_path / "r.html"
    datasets.nhefs().to_csv(source, index=False)
    formula = "wt82_71 ~ smkintensity82_71 | age + smokeintensity"
    assert main([formula, str(source), "--method", "eb", "--report", str(report)]) == 0
    page = report.read_text("utf-8")
    assert page.index("practically no chance of smk") < page.index("Plot: overlap")
    assert page.count("<figcaption>") == page.count("<img") == 4
    assert page.index("Plot: curve") < page.index("Difference, ") < page.index("Plot: balance")


def test_a_line_through_a_bend_gets_a_hint_that_works(data):
    bent = data.assign(y=data.y + np.abs(data.a))
    assert "Try ns(a, 3)" in " ".join(str(eb("y ~ a | .", bent).summary()).split())
    for res in (eb("y ~ ns(a, 3) | .", bent), eb("y ~ a | .", data)):
        assert "bend" not in str(res.summary())
