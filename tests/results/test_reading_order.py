"""What a reader meets: the summary's order and length, its advice, and uncluttered plots."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from e2bstats import DataWarning, Training, WeightWarning, datasets, e2b, eb
from e2bstats.cli import main

DOSE = "wt82_71 ~ smkintensity82_71 | age + smokeyrs + wt71"


@pytest.fixture(scope="module")
def smokers():
    return datasets.nhefs().join(datasets.nhefs_followup())


def test_the_summary_reads_as_a_paper_does(smokers):
    fit = eb(DOSE + " + smokeintensity", smokers)
    parts = ["Rows", "Warnings", "Effects", "Coefficients", "Weights (", "Balance (", "Details"]
    full = fit.summary(details=True)
    for text in (full.as_text(), full.as_html(), full.as_latex()):
        positions = [text.index(part) for part in parts]
        assert positions == sorted(positions)


@pytest.mark.parametrize(("by", "most"), [(None, 42), ("sex", 70)])
def test_the_summary_is_short_until_details_are_asked_for(smokers, by, most):
    fit = e2b(DOSE, smokers.query("smokeintensity == 20"), by=by)
    short, full = str(fit.summary()), str(fit.summary(details=True))
    assert len(short.splitlines()) <= most
    assert short.count("Weights (") == short.count("Balance (") == 1 and "Theorem 2" in short
    for line in ("Solver:", "Training:", "Model:", "Bias:"):
        assert line in full and line not in short


def test_details_have_a_flag(capsys, tmp_path):
    for flags in ([], ["--details"]):
        main(["--example", "--method", "eb", "--report", str(page := tmp_path / "r.html"), *flags])
        assert (
            ("Solver" in capsys.readouterr().out)
            == ("Solver" in page.read_text("utf-8"))
            == bool(flags)
        )


@pytest.mark.parametrize(
    ("gaps", "advised"),
    [("a", []), ("x", ["pool"]), ("y", ["reweight"]), ("xy", []), ("xa", []), ("s", [])],
)
def test_advice_on_dropped_rows_fits_what_is_missing(gaps, advised):
    data = pd.DataFrame(np.random.default_rng(0).random((400, 4)), columns=list("yaxs"))
    data.loc[:119, list(gaps)] = np.nan
    with pytest.warns(DataWarning, match="120 of 400") as said:
        eb("y ~ a | x", data, sampling_weights="s")
    assert re.findall(r"pool|reweight|indicator", str(said[0].message)) == advised


@pytest.mark.parametrize("strength", [0, 3])
def test_even_weights_are_advised_only_if_they_keep_the_adjustment(strength):
    """The square of x sets the dose. EB's even weights leave it confounded, if it matters."""
    rng = np.random.default_rng(0)
    x, z, u, noise = rng.normal(size=(4, 600))
    a = 1.5 * x**2 * bool(strength) + 2.5 * z * (not strength) + 0.5 * u
    data = pd.DataFrame({"x": x, "z": z, "a": a, "y": a + strength * x**2 + noise})
    with pytest.warns(WeightWarning) as said:
        e2b("y ~ a | x + z", data)
    words = " ".join(str(one.message) for one in said)
    assert ("evenness=1000" in words) == ("moves estimates by up to" in words)
    assert not (strength and "evenness" in words)


def test_a_misspelt_keyword_names_the_right_one(smokers):
    fit = eb(DOSE, smokers)
    for call, meant in [
        (lambda: eb(DOSE, smokers, clusters="sex"), "'cluster'"),
        (lambda: e2b(DOSE, smokers, weights="age"), "'sampling_weights' or 'target_weights'"),
        (lambda: fit.contrast(1, 0, scales="ratio"), "'scale'"),
        (lambda: fit.summary(detail=True), "'details'"),
        (lambda: Training(step=3), "'steps'"),
    ]:
        with pytest.raises(TypeError, match=f"Did you mean {meant}"):
            call()


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_no_legend_covers_the_data_and_no_label_lies_on_a_line(smokers, layout):
    fit, split = eb(DOSE, smokers), eb(DOSE + " + smokeintensity", smokers, by="sex")
    times = eb("Surv(months, death) ~ qsmk | age", smokers, by="sex")
    plots = [split.plot_curve, split.plot_overlap, fit.plot_balance, times.plot_survival]
    plots += [lambda ax: fit.plot_sensitivity(ax=ax, benchmark=["age", "wt71"]), times.plot_overlap]
    for plot in plots:
        ax = plot(ax=(figure := Figure(layout=layout)).subplots())
        figure.draw_without_rendering()
        legend, title = ax.get_legend().get_window_extent(), ax.title.get_window_extent()
        assert ax.bbox.y1 <= legend.y0 and legend.y1 <= figure.bbox.y1
        assert not ax.get_title() or legend.y1 <= title.y0 < title.y1 <= figure.bbox.y1
        lines = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
        for text in (
            t for t in ax.texts if t.get_visible() and not getattr(t, "arrow_patch", None)
        ):
            box = text.get_window_extent()
            assert not any(line.intersects_bbox(box, filled=False) for line in lines), text


def test_a_level_keeps_its_colour(smokers):
    fit = eb("Surv(months, death) ~ qsmk | age", smokers)
    lines, bars = (
        plot(ax=Figure().subplots()).get_legend() for plot in (fit.plot_survival, fit.plot_overlap)
    )
    wanted = {
        t.get_text(): to_hex(h.get_color()) for t, h in zip(lines.texts, lines.legend_handles)
    }
    assert {
        t.get_text(): to_hex(h.get_facecolor()) for t, h in zip(bars.texts, bars.legend_handles)
    } == wanted
