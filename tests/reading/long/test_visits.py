"""A long table as it comes gives the fit of the same table once it is tidied by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, E2BError, e2b, eb, ipw
from e2bstats.cli import main

LONG = {"unit": "id", "time": "t"}
FORMULA = "y ~ history(a) | b + m"
N = 500


def panel(periods=4, n=N):
    rng = np.random.default_rng(2)
    b, y = rng.normal(size=(2, n))
    a, rows = np.zeros(n), []
    for t in range(periods):
        m = 0.3 * b - 0.4 * a + rng.normal(size=n)
        a = 0.3 * m + rng.normal(size=n)
        y = y + 0.5 * a + 0.6 * m
        rows.append(pd.DataFrame({"id": range(n), "t": t, "b": b, "m": m, "a": a}))
    return pd.concat(rows, ignore_index=True).assign(y=np.tile(y, periods))


def assert_same(found, wanted, rtol=1e-7):
    assert_allclose(found.params, wanted.params, rtol)
    assert_allclose(found.bse, wanted.bse, rtol)
    assert found.nobs == wanted.nobs


@pytest.mark.parametrize("method", [eb, ipw])
@pytest.mark.parametrize("periods", [2, 4])
def test_a_visit_before_any_dose_holds_baseline_confounders(method, periods):
    data = panel(periods)
    raw = data.assign(a=data.a.where(data.t > 0), b=data.b.where(data.t == 0))
    tidy = data.assign(m0=data.groupby("id").m.transform("first")).query("t > 0")
    options = LONG | ({"propensity": "linear"} if method is ipw else {})
    res = method(FORMULA, raw, **options)
    assert_same(res, method(f"{FORMULA} + m0", tidy, **options))
    assert res.weights.groupby(raw.id).nunique().eq(1).all()
    assert "counts as baseline confounders" in " ".join(str(res.summary()).split())
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_a_last_visit_may_hold_the_outcome_alone():
    data = panel()
    last = data.loc[(data.t == 3) & (data.id >= 30), ["id", "y"]].assign(t=4)
    raw = pd.concat([data.assign(y=np.nan), last], ignore_index=True)
    assert_same(
        eb(FORMULA, raw, **LONG), eb(FORMULA, data.assign(y=data.y.mask(data.id < 30)), **LONG)
    )


@pytest.mark.parametrize("periods", [2, 4])
def test_lagged_columns_are_blank_at_first(periods):
    data = panel(periods)
    earlier = data.groupby("id")[["m", "a"]].shift()
    data = data.assign(last_m=earlier.m, high=np.where(earlier.a > 0, "yes", "no"))
    data["high"] = data.high.where(data.t > 0)
    res = eb(f"{FORMULA} + last_m", data, **LONG)
    assert_same(res, eb(FORMULA, data, **LONG))
    assert "'last_m' is missing for all units at 0" in str(res.summary())
    formula = "y ~ history(a) | b + last_m"
    assert_same(eb(formula, data, **LONG), eb(formula, data.fillna({"last_m": 0}), **LONG))
    assert eb(f"{FORMULA} + high", data, tol=0.05, **LONG).nobs == N


def test_an_outcome_before_the_last_dose_is_pointed_out():
    data = panel()
    with pytest.warns(DataWarning, match="outcome stands only on rows before the last period"):
        eb(FORMULA, data.assign(y=data.y.where(data.t == 2)), **LONG)


def test_gaps_at_entry_drop_a_unit_under_the_column_s_name():
    data = panel()
    res = eb(FORMULA, data.assign(m=data.m.mask((data.id < 20) & (data.t == 0))), **LONG)
    assert_same(res, eb(FORMULA, data[data.id >= 20], **LONG))
    assert "20 dropped (m: 20)" in str(res.summary()) and res.glance().dropped[0] == 20


def missed(data):
    """Leave out one or two visits in a row, and a few single values."""
    gone = ((data.t == 1) & (data.id % 7 == 0)) | ((data.t == 2) & (data.id % 21 == 0))
    return data.assign(m=data.m.mask((data.t == 3) & (data.id % 11 == 0)))[~gone]


@pytest.mark.parametrize("most", [1, 2])
def test_carrying_forward_is_pandas_filling(most):
    data = panel()
    raw = missed(data)
    filled = data[["id", "t", "b", "y"]].join(raw[["m", "a"]])
    filled[["m", "a"]] = filled.groupby("id")[["m", "a"]].ffill(limit=most)
    with pytest.warns(DataWarning, match="carry_forward filled"):
        res = eb(FORMULA, raw, carry_forward=most, **LONG)
    assert_same(res, eb(FORMULA, filled, **LONG))
    assert res.nobs == (N - len(range(0, N, 21 if most == 1 else 21 * 11)))
    with pytest.raises(DataError, match=r"skipped.*carry_forward=1.*periods="):
        eb(FORMULA, raw, **LONG)


def test_nothing_is_carried_past_a_unit_s_last_row():
    data = panel()
    left = data.assign(y=data.y.mask(data.id < 40))[(data.id >= 40) | (data.t < 3)]
    assert_same(eb(FORMULA, left, carry_forward=3, **LONG), eb(FORMULA, left, **LONG))


def irregular(data):
    """Move each visit to a day in the 100 before its period, and add earlier and later ones."""
    rng = np.random.default_rng(0)
    data = data.assign(t=100 * data.t - (data.t > 0) * rng.integers(0, 50, len(data)))
    older = data[(data.t > 0) & (data.id % 3 == 0)].assign(t=lambda d: d.t - 45, m=9.0, a=9.0)
    after = data[(data.t == 0) & (data.id % 2 == 0)].assign(t=333, m=9.0, a=9.0)
    return pd.concat([data, older, after], ignore_index=True).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "as_time",
    [
        lambda days: days,
        lambda days: days / 365.25,
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).astype(str),
    ],
)
def test_a_period_takes_the_last_values_before_its_start(as_time):
    raw = irregular(panel())
    periods = list(as_time(pd.Series([0, 100, 200, 300, 400])))
    res = eb(FORMULA, raw.assign(t=as_time(raw.t)), periods=periods, **LONG)
    assert_same(res, eb(FORMULA, panel(), **LONG))
    assert_allclose(res.contrast({periods[1]: 1}, {periods[1]: 0}).estimate, res.params.iloc[2])
    assert res.weights.notna().all()


def test_a_confounder_from_after_the_dose_is_pointed_out():
    data = panel().assign(t=lambda d: 10 * d.t)
    labs = data[data.t > 0].assign(t=lambda d: d.t + 1, m=lambda d: d.m - d.a, a=np.nan)
    both, periods = pd.concat([data, labs], ignore_index=True), [0, 15, 25, 35, 45]
    with pytest.warns(DataWarning, match=r"later row than their dose \(m: 1,500\)"):
        eb(FORMULA, both, periods=periods, **LONG)
    assert_same(eb(FORMULA, both.dropna(), periods=periods, **LONG), eb(FORMULA, data, **LONG))


def test_an_outcome_after_the_end_counts_as_missing():
    data = panel()
    last = data.loc[data.t == 3, ["id", "y"]].assign(t=lambda d: np.where(d.id < 50, 900, 4))
    raw = pd.concat([data.assign(y=np.nan), last, last[50:].assign(t=900, y=0.0)])
    with pytest.warns(DataWarning, match="In 50 units the outcome was recorded only after the end"):
        res = eb(FORMULA, raw, periods=range(5), **LONG)
    assert_same(res, eb(FORMULA, data.assign(y=data.y.mask(data.id < 50)), **LONG))


@pytest.mark.parametrize(("name", "blank"), [("b", [0, 1, 2]), ("m", [2])])
def test_other_blank_visits_than_a_lag_s_are_pointed_out(name, blank):
    data = panel()
    with pytest.warns(DataWarning, match=f"'{name}' is missing for all units.*leaves confounding"):
        eb(FORMULA, data.assign(**{name: data[name].mask(data.t.isin(blank))}), **LONG)


def test_a_period_without_a_visit_ends_follow_up_unless_it_is_filled(tmp_path, capsys):
    raw = missed(panel())
    with pytest.warns(DataWarning, match="incomplete row or a missed visit"):
        res = eb(FORMULA, raw, periods=range(5), **LONG)
    cut = raw[raw.groupby("id").cumcount() == raw.t]
    assert_same(res, eb(FORMULA, cut, **LONG))
    raw.assign(t=raw.t - 1).to_csv(file := tmp_path / "d.csv", index=False)
    flags = "--method eb --unit id --time t --periods -1,0,1,2,3 --carry-forward 2"
    assert main([FORMULA, str(file), *flags.split()]) == 0
    assert f"{N - 3} used" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"periods": [0]}, "must list the times"),
        ({"periods": 3}, "must list the times"),
        ({"periods": [0, 2, 1]}, "must rise"),
        ({"periods": ["2020-01-01", "2021-01-01"]}, "times like those in 't'"),
        ({"periods": [-1, 1, 2]}, "No row has 't' at or before -1"),
        ({"periods": [0, 0.5, 1, 2]}, "at or before 0.5 and after 0"),
        ({"carry_forward": -1}, "carry_forward"),
        ({"carry_forward": 1, "time": None}, "with unit= and time="),
    ],
)
def test_bad_schedules(options, words):
    with pytest.raises(E2BError, match=words):
        eb(FORMULA, panel(), **LONG | options)


def test_a_visit_at_which_nobody_has_a_dose_names_its_remedy():
    data = panel()
    raw = data.assign(a=data.a.mask(data.t == 2))
    with pytest.raises(DataError, match=r"No unit has a dose of 'a' at period 2.*carry_forward=1"):
        eb(FORMULA, raw, **LONG)
    filled = raw.assign(a=raw.groupby("id").a.ffill())
    assert_same(eb(FORMULA, raw, carry_forward=1, **LONG), eb(FORMULA, filled, **LONG))


def test_nothing_outside_a_subset_is_judged():
    data = panel()
    others = data[(data.t > 0) & (data.id < 50)].assign(id=lambda d: d.id + N, a="NIU", t="later")
    both = pd.concat([data, others, others], ignore_index=True)
    marks = pd.Series(np.where(both.id < N, "yes", "no")).where(both.t != 2)
    res = eb(FORMULA, both, subset=marks, **LONG)
    assert_allclose(res.params, eb(FORMULA, data, **LONG).params)
    assert "50 dropped (not in the subset: 50)" in str(res.summary())


def test_a_subset_may_leave_out_periods_but_should_not_split_units(recwarn):
    data = panel()
    assert_allclose(
        eb(FORMULA, data, subset=data.t > 0, **LONG).params,
        eb(FORMULA, data[data.t > 0], **LONG).params,
    )
    assert not [caught for caught in recwarn if caught.category is DataWarning]
    with pytest.warns(DataWarning, match="subset leaves out only some rows"):
        eb(FORMULA, data, subset=(data.t < 3) | (data.m < 1), **LONG)


def test_a_subset_leaves_out_switchers_in_start_stop_rows():
    rng = np.random.default_rng(3)
    first = panel(1).assign(a=np.arange(N) % 2, start=0.0, stop=1.0, e=0)
    later = first.assign(start=1.0, stop=1 + rng.exponential(size=N), e=1)
    data = pd.concat([first, later.assign(a=later.a.where(later.id >= 50, 1 - later.a))])
    formula = "Surv(start, stop, e) ~ a | m"
    res = eb(formula, data, unit="id", subset=(data.id >= 50).to_numpy())
    wanted = eb(formula, data[data.id >= 50], unit="id")
    assert_allclose(res.params, wanted.params)
    assert_allclose(res.weights[(data.id >= 50).to_numpy()], wanted.weights)


def test_one_period_reweights_for_missing_outcomes_with_every_method_that_can():
    data = panel(1, 3000).assign(y=lambda d: d.y + 2 * d.m)
    lost = np.random.default_rng(0).random(3000) < 1 / (1 + np.exp(-data.m))
    data = data.assign(y=data.y.mask(lost))
    for method in (eb, e2b):
        wanted = method("y ~ a | b + m", data, missing_outcome="reweight")
        assert_same(method(FORMULA, data, **LONG), wanted)
    found = ipw(FORMULA, data, propensity="linear", trim=0, **LONG).curve(0).iloc[0]
    assert abs(found.estimate) < 2 * found.se < 0.5


def test_too_many_periods_are_refused_with_their_number():
    with pytest.raises(DataError, match="of all 200 periods"):
        eb("y ~ history(a) | m", panel(200), **LONG)
