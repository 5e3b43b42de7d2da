"""Every public call on a fit with weights by period answers, or refuses with a reason."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import E2BError, Results, compare, e2b, eb, load, pool
from e2bstats.cli import main

LONG = {"unit": "id", "time": "t"}
RISK = "Surv(event) ~ latest(a) | x + m"
ARGUMENTS = {
    "contrast": (1, 0),
    "policy": ("1",),
    "plot_policy": ({"always": "1", "never": "0"},),
    "survival": ([2],),
    "save": ("fit.e2b",),
    "report": ("fit.html",),
}
ONE_SET = {"basis", "duals", "log_base_weights", "weight_variance", "sensitivity", "average_slope"}
ONE_SET |= {
    f"plot_{name}"
    for name in ("base_weights", "distribution", "sensitivity", "surface", "training")
}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (RISK, {"by": "g", "sampling_weights": "s"}),
        ("y ~ ns(latest(dose), 2) * x | x + m", {"cluster": "site"}),
    ],
)
def test_every_call(cohort, formula, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    res = e2b(formula, cohort().assign(site=lambda d: d.id % 40), **LONG, **options)
    refused = set()
    for name in (name for name in dir(Results) if not name.startswith("_")):
        try:
            if inspect.ismethod(value := getattr(res, name)):
                value(*ARGUMENTS.get(name, ()))
        except E2BError:
            refused.add(name)
    assert refused == ONE_SET | (set() if "Surv" in formula else {"survival", "plot_survival"})
    assert_allclose(load("fit.e2b").policy("0").estimate, res.policy("0").estimate)


def test_the_plot_has_each_strategys_risks_and_the_observed_ones(cohort):
    res = eb(RISK, cohort(), **LONG)
    ax = res.plot_policy({"always": "1", "never": "0"})
    for line, rule in zip(ax.lines, "10a", strict=True):
        assert_allclose(line.get_ydata(), res.policy(rule, time=range(4))["mean"])
    assert len(ax.collections) == 2


def test_before_any_event_there_is_no_difference_and_no_test(cohort):
    data = cohort()
    res = eb(RISK, data.assign(event=data.event * (data.t > 0)), **LONG)
    for found in (res.contrast(1, 0, time=0), res.policy("1", time=0)):
        assert found.estimate[0] == 0
        assert not found.pvalue[0] < 1


def test_histories_modifiers_and_times(cohort):
    res = eb("y ~ latest(a) * x + cumulative(a) | x + m", cohort(), **LONG)
    slopes = res.params
    late = {0: 0, 1: 0, "a": 1, "x": 2}
    wanted = slopes["latest(a)"] + 2 * slopes["latest(a):x"] + slopes["cumulative(a)"] * np.r_[1, 2]
    assert_allclose(res.contrast(late, 0, time=[2, 3]).estimate, wanted)
    between = res.contrast({"a": 1, "x": 2}, 0, versus={"x": 1}).iloc[0]
    assert_allclose([between.estimate, between.se], [slopes["latest(a):x"], res.bse["latest(a):x"]])


@pytest.mark.parametrize(
    "named",
    [
        lambda t: "Week " + (4 * t).astype(str),
        lambda t: pd.Timestamp(2020, 1, 1) + pd.to_timedelta(t, "W"),
    ],
)
def test_periods_may_be_text_or_dates(cohort, named):
    data = cohort()
    res = eb(RISK, data.assign(t=named(data.t)), **LONG)
    wanted = eb(RISK, data, **LONG).policy("1", time=2)
    assert_allclose(res.policy("1", time=named(pd.Series([2]))[0]).estimate, wanted.estimate)
    assert len(res.plot_policy({"always": "1"}).lines) == 2


def test_clusters_of_twins_hold_no_more_than_one_of_each(cohort):
    data = cohort(1500).assign(pair=lambda d: d.id)
    twins = pd.concat([data, data.assign(id=data.id + 1500)])
    found, wanted = eb(RISK, twins, **LONG, cluster="pair"), eb(RISK, data, **LONG)
    assert_allclose(found.bse, wanted.bse, 0.03)
    assert_allclose(found.policy("1").se, wanted.policy("1").se, 0.06)


def test_pooling_adds_the_spread_between_copies(cohort):
    data = cohort()
    noise = np.random.default_rng(0).normal(size=(3, len(data)))
    fits = [eb(RISK, data.assign(m=data.m + 0.5 * extra), **LONG) for extra in noise]
    for ask in (lambda r: r.contrast(1, 0), lambda r: r.policy("1", reference="0")):
        each, found = pd.concat(map(ask, fits)), ask(pool(fits)).iloc[0]
        assert found.estimate == pytest.approx(each.estimate.mean())
        assert found.se**2 == pytest.approx(np.mean(each.se**2) + 4 / 3 * each.estimate.var())
    assert len(compare(dict(zip("abc", fits)))) > 0


def test_a_long_history_with_a_final_outcome_is_balanced_by_period():
    rng = np.random.default_rng(0)
    m, a, y, rows = 0, 0, rng.normal(size=1000), []
    for t in range(52):
        m = 0.5 * m - 0.1 * a + rng.normal(size=1000)
        a = 0.1 * m + rng.normal(size=1000)
        y = y + 0.2 * a + 0.2 * m
        rows.append(pd.DataFrame({"id": range(1000), "t": t, "m": m, "a": a}))
    res = eb("y ~ cumulative(a) | m", pd.concat(rows).assign(y=np.tile(y, 52)), **LONG)
    assert "balanced one by one" in " ".join(str(res.summary()).split())
    # A dose lowers the later markers by 0.2 in all.
    assert abs(res.params["cumulative(a)"] - 0.16) < 2.5 * res.bse["cumulative(a)"] < 0.05


def test_the_command_line(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = cohort()
    data.to_csv("visits.csv", index=False)
    rule = "(lag(a) == 1) | (m < 0)"
    asked = ["--policy", rule, "--reference", "0", "--scale", "ratio", "--at", "2"]
    files = ["--report", "report.html", "--weights-csv", "weights.csv"]
    assert not main([RISK, "visits.csv", "--unit", "id", "--time", "t", *asked, *files])
    res = e2b(RISK, data, **LONG)
    wanted = res.policy(rule, reference="0", scale="ratio", time=2).estimate[0]
    assert f"{wanted:.3f}" in capsys.readouterr().out
    assert_allclose(pd.read_csv("weights.csv").weight, res.weights, 1e-6)
