"""Histories in which some doses or changes never occur: what is fitted, shown and refused."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

from e2bstats import DataError, DataWarning, E2BError, SupportWarning, e2b, eb, ipw

LONG = {"unit": "id", "time": "t"}
EACH = 0.26  # the total effect of one unit of dose in any period
# A period's dose, from a binary and a continuous draw and the last dose.
RULES = {
    "free": lambda t, coin, normal, last: normal * 3**t / 9,
    "untreated_at_entry": lambda t, coin, normal, last: coin * (t > 0),
    "new_users": lambda t, coin, normal, last: np.maximum(last, coin * (normal > 0) * (t > 0)),
    "no_starters": lambda t, coin, normal, last: np.maximum(last, coin * (normal > 0) * (t != 2)),
    "never_twice": lambda t, coin, normal, last: coin * (last == 0),
    "doubled": lambda t, coin, normal, last: coin * (2 if t else 1),
    "dose_after_entry": lambda t, coin, normal, last: normal * (t > 0),
    "dose_repeated": lambda t, coin, normal, last: last if t == 2 else normal,
    "rising": lambda t, coin, normal, last: last + np.abs(normal),
    "more_levels": lambda t, coin, normal, last: np.digitize(normal, [-0.5, 0.5]).clip(0, t),
}


def panel(rule, n=1500, seed=0):
    rng = np.random.default_rng(seed)
    b, y = rng.normal(size=(2, n))
    a, rows = np.zeros(n), []
    for t in range(4):
        m = 0.3 * b - 0.4 * a + rng.normal(size=n)
        coin = rng.random(n) < expit(0.6 * m - 0.4)
        a = 1.0 * RULES[rule](t, coin, 0.3 * m + rng.normal(size=n), a)
        y = y + (0.5 if t < 3 else EACH) * a + 0.6 * m
        rows.append(pd.DataFrame({"id": range(n), "t": t, "b": b, "m": m, "a": a}))
    return pd.concat(rows, ignore_index=True).assign(y=np.tile(y, 4), g=lambda d: d.id % 2)


def effects(res):
    """Return the names of the summary's differences."""
    lines = (line for line in str(res.summary()).splitlines() if line.startswith("Difference"))
    return [line.removeprefix("Difference, ").split("  ")[0] for line in lines]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("method", "options"), [(eb, {}), (e2b, {"by": "g"}), (ipw, {"trim": 0})])
def test_the_slope_is_found_whatever_a_period_s_doses(rule, method, options):
    res = method("y ~ cumulative(a) | b + m", panel(rule), **LONG, **options)
    slopes = res.params.index.str.contains("cumulative")
    assert (np.abs(res.params[slopes] - EACH) < 3.5 * res.bse[slopes]).all()
    assert (res.bse[slopes] < 0.2).all()
    summary = str(res.summary())
    assert " nan" not in summary and str(pickle.loads(pickle.dumps(res)).summary()) == summary


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("rule", RULES)
def test_the_curve_is_the_weighted_regression_on_the_doses(rule):
    data = panel(rule)
    res = eb("y ~ history(a) + history(a**2) | b + m", data, **LONG)
    wide = data.pivot(index="id", columns="t", values="a")
    named = wide.add_prefix("a").assign(y=data.y)
    terms = " + ".join(f"a{t} + I(a{t}**2)" for t in range(4))
    model = smf.wls(f"y ~ {terms}", named, weights=res.weights[:1500]).fit()
    assert_allclose(
        pickle.loads(pickle.dumps(res)).curve(wide[:9]).estimate, model.fittedvalues[:9]
    )
    for table in ("confounders", "overall", "describe"):
        assert np.isfinite(res.balance(table=table).iloc[0]).all()


@pytest.mark.parametrize(
    ("curve", "same"),
    [
        ("cumulative(scale(a))", "cumulative(a)"),
        ("cumulative(poly(a, 2))", "cumulative(a) + cumulative(a**2)"),
    ],
)
def test_a_sum_applies_one_function_to_every_dose(curve, same):
    found, wanted = (eb(f"y ~ {terms} | m", panel("free"), **LONG) for terms in (curve, same))
    loaded = pickle.loads(pickle.dumps(found))
    assert_allclose(loaded.contrast(0.1, 0).estimate, wanted.contrast(0.1, 0).estimate)


def test_a_term_may_cut_some_periods_into_levels():
    res = eb("y ~ cumulative(a) + latest(a > 0) | m", panel("free"), **LONG)
    other = eb("y ~ latest(a > 0) | m", panel("free"), **LONG)
    for fit, rest in ((res, 4 * 0.2 * res.params["cumulative(a)"]), (other, 0)):
        step = fit.params[fit.params.index.str.contains(">")].iloc[0]
        assert_allclose(pickle.loads(pickle.dumps(fit)).contrast(0.1, -0.1).estimate, step + rest)


def test_labels_are_not_summed_and_a_history_is_not_crossed_with_itself():
    data = panel("untreated_at_entry")
    words = data.assign(a=data.a.map({0: "no", 1: "yes"}))
    with pytest.raises(E2BError, match=r"adds up numbers.*cumulative\(a == 'yes'\)"):
        eb("y ~ cumulative(a) | m", words, **LONG)
    counted = eb("y ~ cumulative(a == 'yes') | m", words, **LONG)
    assert_allclose(counted.params, eb("y ~ cumulative(a) | m", data, **LONG).params)
    with pytest.warns(DataWarning, match="crossed with itself"):
        eb("y ~ history(a) * history(a) | m", data, **LONG)
    assert "a[1]:a[3]" in eb("y ~ history(a) * latest(a) | m", data, **LONG).params


def test_the_names_of_levels_change_no_estimate():
    data, found = panel("more_levels", 600), []
    for names in ("abc", "acb", "bac"):
        named = data.assign(a=np.array(list(names))[data.a.astype(int)])
        res = e2b("y ~ history(a) | m + b", named, **LONG)
        found.append(res.contrast(names[1], names[0]).estimate[0])
    assert np.ptp(found) < 1e-3


def test_a_modifier_s_units_change_no_estimate():
    data = panel("free", 600)
    found = [
        e2b("y ~ cumulative(a) * b | m + b", data.assign(b=factor * data.b), **LONG).params.iloc[1]
        for factor in (1, 3)
    ]
    assert_allclose(*found, 1e-5)


def test_a_plain_dose_leaves_a_constant_period_as_it_is():
    data = panel("new_users")
    for curve in ("history(a)", "cumulative(a)"):
        res = eb(f"y ~ {curve} | b + m", data, **LONG)
        with pytest.warns(SupportWarning, match="All units had a = 0 at t 0"):
            held = res.contrast(1, 0).estimate
        assert_allclose(held, res.contrast({0: 0, 1: 1, 2: 1, 3: 1}, 0).estimate)
    with pytest.warns(SupportWarning, match=r"100% .* no chance of a\[0\] = 1"):
        res.contrast({"a": 1, 0: 1}, 0)


@pytest.mark.parametrize(("rule", "period"), [("dose_after_entry", 0), ("dose_repeated", 2)])
def test_what_the_data_cannot_part_is_refused(rule, period):
    data = panel(rule)
    res = eb("y ~ history(a) | b + m", data, **LONG)
    wide = data.pivot(index="id", columns="t", values="a")
    for call in (
        lambda: res.contrast({period: 1}, {period: 0}),
        lambda: res.curve(1, derivative=f"a[{period}]"),
        lambda: res.outcome_model.predict(wide + np.eye(4)[period]),
    ):
        with pytest.raises(E2BError, match="The data cannot show"):
            call()
    held = res.contrast(1, 0).iloc[0]
    assert abs(held.estimate - (4 if period else 3) * EACH) < 3 * held.se


def test_a_subgroup_that_lacks_a_term_is_refused():
    data = panel("free")
    data.loc[(data.g == 1) & (data.t == 0), "a"] = 0
    with pytest.raises(DataError, match=r"Where g is 1: The curve's a\[0\] is constant"):
        eb("y ~ history(a) | m", data, by="g", **LONG)
    assert " nan" not in str(eb("y ~ cumulative(a) | m", data, by="g", **LONG).summary())


@pytest.mark.parametrize(
    ("rule", "shown"),
    [
        ("untreated_at_entry", ["1 vs 0", "a[1] = 1 vs 0", "a[2] = 1 vs 0", "a[3] = 1 vs 0"]),
        ("new_users", ["1 vs 0", "1 vs 0 in t 2 to 3", "1 vs 0 in t 3"]),
        ("no_starters", ["1 vs 0", "1 vs 0 in t 1 to 3", "1 vs 0 in t 3"]),
        ("never_twice", [f"1 vs 0 in t {t}" for t in range(4)]),
        (
            "doubled",
            [
                "(1, 2, 2, 2) vs (0, 0, 0, 0)",
                "a[0] = 1 vs 0",
                *(f"a[{t}] = 2 vs 0" for t in (1, 2, 3)),
            ],
        ),
    ],
)
def test_the_summary_shows_what_units_could_follow(rule, shown):
    assert effects(eb("y ~ history(a) | b + m", panel(rule), **LONG)) == shown


def test_so_do_the_plots():
    res = eb("y ~ history(a) | b + m", panel("no_starters"), **LONG)
    drawn = res.plot_effect(Figure().subplots()).lines[0].get_ydata()
    starts = pd.DataFrame(np.triu(np.ones((4, 4)))[[0, 1, 3]])
    assert_allclose(drawn, np.insert(res.contrast(starts, 0).estimate, 2, np.nan))
    res = eb("y ~ history(a) | b + m", panel("rising"), **LONG)
    with pytest.raises(E2BError, match="No unit could follow"):
        res.plot_curve(Figure().subplots())


def test_overlap_is_checked_at_the_doses_that_the_summary_shows():
    data = panel("doubled").assign(a=lambda d: 10 * d.a)
    res = eb("y ~ cumulative(a) | b + m", data, **LONG)
    assert res.overlap().unsupported.max() < 0.05
    with pytest.warns(SupportWarning, match=r"\(a = 1\) hardly occur"):
        res.contrast(1, 0)
    table = eb("y ~ cumulative(a) | b + m", panel("new_users"), **LONG).overlap()
    assert list(table.dose[table.period == 0]) == [0, 0]


def test_a_period_with_few_starters_is_named_if_balance_fails():
    data = panel("no_starters")
    data.loc[data[(data.t == 2) & (data.a == 0)].index[:2], "a"] = 1
    with pytest.raises(E2BError, match=r"a\[2\] differs from the dose before in only 2 units"):
        eb("y ~ history(a) | b + m", data, **LONG)


def with_drop_out(leaves):
    """Those whom a rule marks at the second visit leave after it."""
    data = panel("free").assign(site=lambda d: np.array(list("ABC"))[(d.id % 25 // 4).clip(0, 2)])
    data = data.assign(site=data.site.mask(data.id % 40 == 0, "0"))
    gone = data.id.map(leaves(data[data.t == 1].set_index("id")))
    return data.assign(y=(data.y + 10 * (data.site == "A")).mask(gone))[~gone | (data.t < 2)]


@pytest.mark.parametrize(
    ("leaves", "marked"),
    [
        (lambda d: d.site == "A", "site"),
        (lambda d: d.site == "0", ""),
        (lambda d: d.m > 0.5, r"m\[1\]"),
    ],
)
def test_drop_outs_who_resemble_no_completer_are_pointed_out(leaves, marked):
    with pytest.warns(SupportWarning, match=f"resemble no completer. They differ in {marked}"):
        e2b("y ~ history(a) | m + site", with_drop_out(leaves), **LONG)


def test_other_drop_outs_are_not_and_the_remedy_works():
    chance = with_drop_out(lambda d: np.random.default_rng(0).random(len(d)) < expit(d.m - 1))
    site = with_drop_out(lambda d: d.site == "A")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*resemble no completer")
        eb("y ~ cumulative(a) | m + site", chance, **LONG)
        res = eb("y ~ cumulative(a) | m + site", site, subset=site.site != "A", **LONG)
    assert np.all(np.abs(res.params - [0, EACH]) < 3 * res.bse)
