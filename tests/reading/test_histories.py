"""Treatments that change over time, against plain algebra, other fits and simulation."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from e2bstats import DataError, DataWarning, E2BError, e2b, eb, ipw, permutation_weighting, pool
from e2bstats.cli import main

sys.path.insert(0, str(Path(__file__).parents[1] / "studies"))
from histories import DESIGNS, feedback, long_table, relapses, truth

LONG = {"unit": "id", "time": "period"}
FORMULA = "y ~ history(a) | x + l1 + l2"
METHODS = [(eb, {}), (e2b, {}), (ipw, {})]


def table(seed=0, n=500, leaving=0.3):
    data = long_table(seed, feedback, n, leaving)
    return data.assign(g=data.id % 2, site=data.id % 41, s=1 + data.id % 3, old=data.x > 0)


@pytest.fixture(scope="module")
def rows():
    return table()


def widened(data):
    wide = data.pivot(index="id", columns="period", values=["a", "l1", "l2"])
    wide.columns = [f"{name}_{period}" for name, period in wide.columns]
    return wide.join(data.groupby("id")[["x", "y"]].first())


def past(t):
    return " + ".join(["x", *(f"{name}_{s}" for s in range(1, t) for name in ("a", "l1", "l2"))])


def effect(res):
    return res.contrast(1, 0)[["estimate", "se"]].to_numpy()


def test_innovations_of_all_who_were_seen_are_balanced_against_every_dose(rows):
    res, wide = eb(FORMULA, rows, **LONG), widened(rows)
    w = res.weights.groupby(rows.id).first()
    for t in (1, 2, 3):
        new = smf.ols(f"l1_{t} ~ {past(t) if t > 1 else 1}", wide).fit().resid
        products = wide[["a_1", "a_2", "a_3"]].assign(one=1).mul(new * w, axis=0)
        assert_allclose(products.sum(), 0, atol=1e-7)
    assert_allclose(res.params, smf.wls("y ~ a_1 + a_2 + a_3", wide, weights=w).fit().params)
    assert res.weights.isna().equals(rows.y.isna())
    assert_allclose(res.balance().loc[2].corr_after, 0, atol=1e-9)
    assert list(res.balance().loc[1].index) == ["x", "l1[1]", "l2[1]"]


@pytest.mark.parametrize("curve", ["history(a)", "cumulative(a) * old"])
def test_the_sandwich_is_the_numerical_derivative_in_the_units(curve):
    data = table(2, 150, 0.15).query("period < 3")
    data = data.assign(y=data.y.where(data.groupby("id").period.transform("max") == 2))

    def fit(s):
        formula = f"y ~ {curve} | old + l1"
        return eb(formula, data, sampling_weights=s[data.id], vcov="sandwich", **LONG)

    base = fit(np.ones(150))
    slopes = np.array([fit(1 + h).params - base.params for h in 1e-5 * np.eye(150)]) / 1e-5
    assert_allclose(base.bse, np.linalg.norm(slopes, axis=0), 5e-3)


def test_inverse_propensity_weights_multiply_doses_and_staying(rows):
    wide, wanted = widened(rows), 1
    for t, later in ((1, "a_2"), (2, "a_3"), (3, "y")):
        there = wide.dropna(subset=f"a_{t}").assign(stays=lambda d: 1 * d[later].notna())  # noqa: B023
        doses = " + ".join(["1", *(f"a_{s}" for s in range(1, t))])
        for terms, power in ((doses, 1), (f"{past(t)} + l1_{t} + l2_{t}", -1)):
            e = smf.ols(f"a_{t} ~ {terms}", there).fit().resid
            staying = smf.logit(f"stays ~ {terms} + a_{t}", there).fit(disp=0).fittedvalues
            wanted *= (stats.norm.pdf(e, scale=e.std(ddof=0)) / (1 + np.exp(-staying))) ** power
    found = ipw(FORMULA, rows, propensity="linear", trim=0, **LONG).weights.groupby(rows.id).first()
    wanted = wanted[wide.y.notna()]
    assert_allclose(found.dropna(), wanted / wanted.mean(), 1e-4)


@pytest.mark.parametrize("curve", ["history(a)", "cumulative(a)", "ns(latest(a), 2)"])
def test_one_period_gives_the_ordinary_fit(rows, curve):
    first = rows.query("period == 1").dropna()
    res = pickle.loads(pickle.dumps(eb(f"y ~ {curve} | x + l1", first, **LONG)))
    assert_allclose(
        effect(res), effect(eb(f"y ~ {'ns(a, 2)' if 'ns' in curve else 'a'} | x + l1", first))
    )


@pytest.mark.parametrize(
    ("curve", "plain"),
    [
        ("cumulative(a) + I(cumulative(a)**2)", "I(a_1 + a_2 + a_3) + I((a_1 + a_2 + a_3)**2)"),
        ("cumulative(a > 0) * latest(a)", "I(1 * (a_1 > 0) + (a_2 > 0) + (a_3 > 0)) * a_3"),
        ("cr(history(a), df=3, constraints='center')", None),
    ],
)
def test_terms_over_the_periods_are_what_they_say(rows, curve, plain):
    plain = plain or " + ".join(curve.replace("history(a)", f"a_{t}") for t in (1, 2, 3))
    res, wide = eb(f"y ~ {curve} | x + l1", rows, **LONG), widened(rows).dropna()
    model = smf.wls(
        f"y ~ {plain}", wide, weights=res.weights.groupby(rows.id).first().dropna()
    ).fit()
    histories = pd.DataFrame([[1, 1, 1], [0.5, -1, 0]], columns=[1, 2, 3])
    wanted = model.predict(histories.add_prefix("a_"))
    assert_allclose(pickle.loads(pickle.dumps(res)).curve(histories).estimate, wanted)
    assert_allclose(res.curve(1).estimate, wanted[0])
    assert_allclose(res.curve({"a": 0, 1: 0.5, "2": -1}).estimate, wanted[1])


@pytest.mark.parametrize(("method", "options"), METHODS)
@pytest.mark.parametrize(
    "periods",
    [
        pd.to_datetime(["2019-12-01", "2020-01-01", "2021-03-01"]),
        pd.Categorical(["spring", "fall", "after"], ["spring", "fall", "after"], ordered=True),
        pd.Index(["9", "10", "11"]),
    ],
)
def test_order_periods_and_where_values_stand_change_nothing(rows, method, options, periods):
    other = rows.assign(y=rows.y.where(rows.period == 3), x=rows.x.where(rows.period == 1))
    other = other.assign(period=periods[rows.period - 1], l1=2000 + 7 * other.l1)
    other = other.sample(frac=1, random_state=0)
    wanted, found = (method(FORMULA, data, **LONG, **options) for data in (rows, other))
    assert_allclose(effect(found), effect(wanted), 1e-4)
    assert_allclose(
        found.contrast({periods[1]: 1}, {periods[1]: 0}).estimate, wanted.params.iloc[2], 1e-4
    )


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_subgroups_saving_and_pooling(rows, method, options):
    options = options | LONG | {"cluster": "site", "sampling_weights": "s"}
    res = method(FORMULA, rows, by="g", **options)
    alone = [effect(method(FORMULA, part, **options)) for _, part in rows.groupby("g")]
    assert_allclose(effect(res), np.vstack(alone), 5e-3 if method is e2b else 1e-5)
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(effect(pool([res, loaded])), effect(res))


def test_whole_weights_are_repeats_and_weights_can_be_given(rows):
    copies = pd.concat(rows[rows.s > k].assign(id=rows.id + k / 9) for k in range(3))
    res = eb(FORMULA, rows, sampling_weights="s", **LONG)
    assert_allclose(res.params, eb(FORMULA, copies, **LONG).params)
    assert_allclose(ipw(FORMULA, rows, weights=res.weights, **LONG).params, res.params)


def test_a_lagged_dose_and_an_age_add_nothing(rows):
    more = rows.assign(lag=rows.groupby("id").a.shift().fillna(0), age=rows.x + rows.period)
    res = eb("y ~ history(a) | age + lag + l1 + l2", more, **LONG)
    assert_allclose(effect(res), effect(eb(FORMULA, rows, **LONG)))
    assert "determined by the past" in str(res.summary())


def test_the_summary_lists_the_confounders_and_who_left(rows):
    text, seen = (
        " ".join(str(eb(FORMULA, rows, **LONG).summary()).split()),
        rows.groupby("id").size(),
    )
    lacking = (seen == 3).sum() - rows.dropna().id.nunique()
    assert "Baseline: x Changing: l1, l2" in text and " nan" not in text
    assert (
        f"{sum(seen == 1)} after period 1, {sum(seen == 2)} after period 2; {lacking} lack" in text
    )


def test_an_incomplete_row_ends_follow_up(rows):
    hit = (rows.id < 40) & (rows.period > 1)
    with pytest.warns(DataWarning, match="had an incomplete row"):
        res = eb(FORMULA, rows.assign(l2=rows.l2.mask(hit & (rows.period == 2))), **LONG)
    cut = rows[~hit].assign(y=rows.y.mask(rows.id < 40))
    assert_allclose(effect(res), effect(eb(FORMULA, cut, **LONG)))
    with pytest.warns(DataWarning, match="had an outcome but no row for the last period"):
        assert_allclose(effect(eb(FORMULA, rows[~hit], **LONG)), effect(res))


def test_more_constraints_than_units_are_loosened():
    data = long_table(0, DESIGNS["eight_periods"][0], 140)
    with pytest.warns(match="Exact balance is impossible"):
        found = e2b(FORMULA, data, **LONG).contrast(1, 0).iloc[0]
    assert abs(found.estimate - truth("eight_periods")) < 3 * found.se < 4


def test_plots_and_the_command_line(tmp_path, capsys):
    data = long_table(0, relapses, 600, 0.15)
    res = eb("y ~ history(a) | x + l1", data, family="binomial", **LONG)
    drawn = res.plot_effect(Figure().subplots(), scale="odds_ratio").lines[0].get_ydata()
    assert_allclose(drawn[2], res.contrast({3: 1}, {3: 0}, scale="odds_ratio").estimate)
    assert list(res.overlap().period) == [1, 1, 2, 2, 3, 3, 4, 4]
    data.assign(period="2020-01-0" + data.period.astype(str)).to_csv(tmp_path / "d.csv")
    flags = "--unit", "id", "--time", "period", "--report", str(tmp_path / "r.html")
    assert main(["y ~ cumulative(a) | x + l1", str(tmp_path / "d.csv"), *flags]) == 0
    assert "2020-01-01 to 2020-01-04" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d, at: pd.concat([d, d[at]]), "period is repeated"),
        (lambda d, at: d[~at], "previous period is skipped.* at period 3"),
        (lambda d, at: d[(d.id != 7) | (d.period > 1)], "starts after the first period"),
        (lambda d, at: d.assign(y=d.y + at), "outcome 'y' differs between rows"),
        (lambda d, at: d.assign(site=d.site + at), "cluster differs"),
        (lambda d, at: d.assign(old=d.old ^ at), "modifier 'old' changes"),
    ],
)
def test_faulty_histories_name_a_unit(change, words):
    data = table(leaving=0)
    data = change(data, (data.id == 7) & (data.period == 2))
    with pytest.raises(DataError, match=words) as caught:
        eb("y ~ history(a) * old | old + l1", data, cluster="site", **LONG)
    assert "'id' is 7" in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: eb("y ~ a | l1", d, **LONG), r"Write history\(a\)"),
        (lambda d: eb(FORMULA, d), "pass unit= and time="),
        (lambda d: eb(FORMULA, d, time="period"), "with unit= too"),
        (lambda d: eb("y ~ history(a) | cumulative(l1)", d, **LONG), "belongs before"),
        (lambda d: eb("y ~ history(a) * g | l1", d, **LONG), "one treatment"),
        (lambda d: eb(FORMULA, d, target=d, **LONG), "all units at baseline"),
        (
            lambda d: eb(FORMULA, d, unit="id", time=d.period.map(dict(enumerate("abcd")))),
            "no clear",
        ),
        (lambda d: permutation_weighting(FORMULA, d, **LONG), "use eb, e2b or ipw"),
        (lambda d: eb(FORMULA, d, **LONG).policy("a + 1", time=1), "known at the times 3; not"),
        (lambda d: eb(FORMULA, d, **LONG).sensitivity(1, 0), "none yet"),
    ],
)
def test_what_is_not_supported_says_why(rows, call, words):
    with pytest.raises(E2BError, match=words):
        call(rows)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [(eb, {}), (e2b, {}), (eb, {"augment": True})])
def test_errors_match_the_bootstrap_and_the_truth(method, options):
    data = table(1, 1500)
    found = effect(method(FORMULA, data, **LONG, **options))[0]
    again = effect(method(FORMULA, data, vcov="bootstrap", n_boot=100, **LONG, **options))[0]
    assert abs(found[0] - truth("feedback")) < 3 * found[1]
    assert_allclose(found, again, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bent_feedback", "thresholds", "relapses"])
def test_e2b_is_unbiased_under_nonlinear_feedback(name):
    formula = FORMULA.removesuffix(" + l2" if name == "relapses" else "")
    tables = (long_table(seed, *DESIGNS[name]) for seed in range(25))
    estimate, se = np.vstack([effect(e2b(formula, data, **LONG)) for data in tables]).T
    z = (estimate - truth(name)) / se
    assert abs(z.mean()) < 0.7 and 0.6 < z.std() < 1.4


def test_a_history_against_itself_has_no_p_value():
    rng = np.random.default_rng(0)
    for n in range(60, 70):
        data = pd.DataFrame({"id": np.arange(3 * n) // 3, "t": np.arange(3 * n) % 3})
        data = data.assign(a=rng.random(3 * n) < 0.5, y=rng.normal(size=n).repeat(3))
        res = eb("y ~ history(a) | 1", data, unit="id", time="t")
        assert res.contrast([1, 0, 0, 1], [0, 0, 0, 1]).pvalue[1:].isna().all()
