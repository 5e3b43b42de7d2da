"""The plots show the numbers that the tables give."""

import io

import numpy as np
import pandas as pd
import pytest
from conftest import LEVELS
from matplotlib import pyplot
from numpy.testing import assert_allclose

from e2bstats import E2BError, datasets, eb
from e2bstats.results.headline import main_contrast


@pytest.mark.parametrize("name", ["curve", "balance", "weights", "base_weights", "training"])
def test_plots_draw_on_the_given_axes(curved_e2b, name):
    ax = pyplot.subplots()[1]
    assert getattr(curved_e2b, f"plot_{name}")(ax) is ax
    ax.figure.savefig(io.BytesIO())
    res, shown = curved_e2b, ax.collections and ax.collections[-1]
    if name == "weights":
        assert_allclose(shown.get_offsets()[:, 1], res.weights)
    elif name == "base_weights":
        assert_allclose(shown.get_array(), res.log_base_weights)
    elif name == "balance":
        before = np.sort(res.balance().corr_before.abs())
        assert_allclose(ax.collections[1].get_offsets()[:, 0], before)
    elif name == "curve":
        assert_allclose(ax.lines[0].get_ydata(), res.curve().estimate)
    else:
        losses, baseline = (line.get_ydata() for line in ax.lines)
        assert (
            f" {losses[-1] / baseline[0]:.0%} "
            in str(res.summary(details=True)).split("Training:")[1][:99]
        )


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


@pytest.fixture
def risks(data):
    return eb("y ~ a + I(a**2) | x1 + x2", data.assign(y=data.y > 0.5), family="binomial")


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
            ax.figure.savefig(io.BytesIO(), dpi=20)
        marked = res.sensitivity(*main_contrast(res._fit), benchmark="x1")
        points = [line.get_xydata()[0] for line in axes[1].lines if line.get_marker() == "D"]
        assert_allclose(points, marked[["r2_treatment", "r2_outcome"]])
    shares = data.assign(w=res.weights).query("g and a > 0").groupby("site").w.sum()
    if curve != "a":
        assert_allclose([bar.get_height() for bar in ax.containers[-1]], shares / shares.sum())
    with pytest.raises(E2BError, match="not a confounder"):
        res.plot_distribution("x2")


def test_curves_that_mean_different_things_do_not_share_axes(data):
    data = data.assign(g=pd.qcut(data.a, 3, labels=False))
    line, levels = eb("y ~ a | x1", data), eb("y ~ C(g) | x1", data)
    with pytest.raises(E2BError, match="same levels"):
        eb("y ~ C(g) | x1", data[data.g > 0]).plot_curve(levels.plot_curve())
    with pytest.raises(E2BError, match="same reference"):
        line.plot_curve(line.plot_curve(reference=0), reference=1)


def test_overlap_of_two_groups_shows_their_propensities(data):
    ax = eb("y ~ I(a > 0) | x1 + x2", data).plot_overlap()
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == [
        "a = True",
        "a = False",
    ]
    above, below = (np.array([bar.get_height() for bar in side]) ** 2 for side in ax.containers)
    assert np.average(range(40), weights=above) > np.average(range(40), weights=below)


def test_base_weights_crop_no_row(curved_e2b):
    ax = curved_e2b.plot_base_weights()
    ax.autoscale_view()
    points = ax.transLimits.transform(ax.collections[-1].get_offsets())
    assert len(points) == curved_e2b.nobs and points.min() >= 0 and points.max() <= 1


def test_ks_distances_have_their_own_axis_inside_the_given_axes(data):
    res = eb("y ~ a | x1 + x2 + x3", data)
    figure, (ax, _) = pyplot.subplots(1, 2)
    assert res.plot_balance(ax) is ax
    figure.draw_without_rendering()
    (panel,) = ax.child_axes
    table = res.balance().loc[[label.get_text() for label in ax.get_yticklabels()]]
    assert panel.get_xlabel() == "KS distance"
    for marks, column in zip(panel.collections[1:], ("ks_before", "ks_after"), strict=True):
        assert_allclose(marks.get_offsets()[:, 0], table[column], atol=1e-9)
    rightmost = max(marks.get_offsets()[:, 0].max() for marks in ax.collections[1:])
    assert ax.transData.transform((rightmost, 0))[0] < panel.bbox.x0
    assert panel.bbox.x1 <= ax.bbox.x1 + 1e-6


@pytest.mark.parametrize("by", [None, "g"])
def test_benchmarks_are_named_in_the_legend_and_have_no_leader_lines(data, by):
    res = eb("y ~ a | x1 + x2", data.assign(g=data.x5 > 0), by=by)
    ax = res.plot_sensitivity(1, 0, benchmark=["x1", "x2"])
    table = res.sensitivity(1, 0, benchmark=["x1", "x2"])
    for name, marker in {"x1": "D", "x2": "s"}.items():
        points = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == marker]
        assert_allclose(points, table.loc[table.benchmark == name, ["r2_treatment", "r2_outcome"]])
    names = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert names[-2:] == ["As strong as x1", "As strong as x2"]
    assert not any(getattr(text, "arrow_patch", None) for text in ax.texts)
