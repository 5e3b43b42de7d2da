"""Periods of any type are put in their order in time, or refused with the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, E2BError, eb, pool
from e2bstats.cli import main

LONG = {"unit": "id", "time": "t"}
FORMULA = "y ~ history(a) | m"
FLAGS = ["--method", "eb", "--unit", "id", "--time", "t"]
MONTHS = pd.period_range("2020-11", periods=3, freq="M")


def panel(labels=(0, 1, 2), n=200):
    rng = np.random.default_rng(1)
    m, a, y, rows = 0, 0, rng.normal(size=n), []
    for t in range(3):
        m = 0.5 * m - 0.4 * a + rng.normal(size=n)
        a = 0.3 * m + rng.normal(size=n)
        y = y + t * a + 0.6 * m
        rows.append(pd.DataFrame({"id": range(n), "m": m, "a": a}))
    data = pd.concat(rows, ignore_index=True).assign(y=np.tile(y, 3))
    return data.assign(t=pd.Series(labels).repeat(n).array)


@pytest.fixture(scope="module")
def right():
    return eb(FORMULA, panel(), **LONG).params.to_numpy()


TEXT = [
    ("1", "2", "10"),
    ("2020.9", "2020.10", "2020.11"),
    ("2020.10", "2020.11", "2021.1"),
    ("0.25", "0.50", "1.00"),
    ("112020", "122020", "012021"),
    ("Week 4", "Week 8", "Week 12"),
    ("1 month", "6 months", "12 months"),
    ("day -7", "day 0", "day 7"),
    ("Screening", "baseline", "month6"),
    ("wave_9", "wave_10", "wave_11"),
    ("15 Jan 2021", "15 Feb 2021", "15 Oct 2021"),
    ("15JAN2021", "01FEB2021", "01APR2021"),
    ("November 2020", "December 2020", "April 2021"),
    ("1/15/2021", "2/15/2021", "10/15/2021"),
    ("15.11.2020", "01.02.2021", "01.10.2021"),
    ("2020-11", "2020-12", "2021-01"),
    ("2020Q4", "2021Q1", "2021Q2"),
    ("Q4 2020", "Q1 2021", "Q2 2021"),
    ("FY99", "FY00", "FY01"),
    ("Q3 99", "Q4 99", "Q1 00"),
    ("2020-W52", "2021-W1", "2021-W10"),
]


@pytest.mark.parametrize("labels", TEXT, ids=lambda labels: labels[0])
@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category"])
def test_text_is_ordered_and_keeps_its_names(right, labels, dtype):
    data = panel(labels).astype({"t": dtype}).sample(frac=1, random_state=0)
    res = eb(FORMULA, data, **LONG)
    assert_allclose(res.params, right)
    assert list(res.params.index[1:]) == [f"a[{label}]" for label in labels]
    assert_allclose(res.contrast({labels[1]: 1}, {labels[1]: 0}).estimate, right[2])
    if dtype is object:
        assert " < ".join(labels) in str(res.summary())


@pytest.mark.parametrize(
    ("labels", "other_name"),
    [
        (MONTHS, "2020-12"),
        (pd.Categorical(MONTHS), MONTHS[1]),
        (MONTHS.astype(str), "2020-12-01"),
        (MONTHS.to_timestamp().date, pd.Timestamp("2020-12-01")),
        (MONTHS.to_timestamp().tz_localize("Europe/Paris"), "2020-12-01"),
        (pd.to_timedelta([2, 10, 100], "D"), pd.Timedelta(10, "D")),
        (np.float32([0.1, 0.2, 0.3]), 0.2),
        ((2020.09, 2020.10, 2020.11), 2020.1),
        ((202011, 202012, 202101), "202012"),
        (("01", "02", "03"), 2),
        (pd.cut([1, 5, 20], [0, 2, 10, 30]), "(2, 10]"),
    ],
)
def test_typed_periods_are_ordered_and_found_by_other_spellings(right, labels, other_name):
    res = eb(FORMULA, panel(labels).sample(frac=1, random_state=0), **LONG)
    assert_allclose(res.params, right)
    assert_allclose(res.contrast({other_name: 1}, {other_name: 0}).estimate, right[2])


@pytest.mark.parametrize(
    "labels",
    [
        ("spring", "summer", "fall"),
        ("Nov", "Dec", "Jan"),
        ("1/2/2021", "2/1/2021", "3/1/2021"),
        ("week 2", "month 1", "month 6"),
        ("3 years ago", "2 years ago", "1 year ago"),
        ("2 weeks to birth", "1 week to birth", "0 weeks to birth"),
        ("Visit 1.9", "Visit 1.10", "Visit 1.11"),
        (98, 99, 0),
        ("t-3", "t-2", "t-1"),
        ("Q4-20", "Q1-21", "Q2-21"),
        ("1.9", "1.10", "1.11"),
        ("day -7", "baseline", "day 7"),
        (2020.9, 2020.10, 2020.11),
        (2020.8, 2020.9, 2020.10),
        (112020, 122020, 12021),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_an_unclear_order_is_refused_and_the_remedies_work(right, labels, tmp_path, capsys):
    data = panel(labels)
    with pytest.raises(DataError, match=r"'t' .* no clear order: .*--period-order"):
        eb(FORMULA, data, **LONG)
    ordered = data.assign(t=pd.Categorical(data.t, labels, ordered=True))
    assert_allclose(eb(FORMULA, ordered, **LONG).params, right)
    data.to_csv(file := tmp_path / "d.csv", index=False)
    assert main([FORMULA, str(file), *FLAGS, "--period-order", ",".join(map(str, labels))]) == 0
    assert " < ".join(map(str, labels)) in capsys.readouterr().out


def test_levels_in_alphabetical_order_are_put_in_order_of_time(right):
    data = panel(("Week 4", "Week 8", "Week 12"))
    with pytest.warns(DataWarning, match="ordered by the alphabet"):
        res = eb(FORMULA, data.assign(t=pd.Categorical(data.t, ordered=True)), **LONG)
    assert_allclose(res.params, right)


@pytest.mark.parametrize(
    "labels",
    [
        (11, 12, 1),
        (1220, 121, 221),
        ("week 51", "week 52", "week 1"),
        pd.Categorical(["pre", "mid", "post"], ordered=True),
    ],
)
def test_rows_that_run_in_another_order_are_pointed_out(labels):
    with pytest.warns(DataWarning, match="every unit's rows run"):
        eb(FORMULA, panel(labels), **LONG)


def test_rows_in_any_order_of_plain_numbers_pass_in_silence(right):
    data = panel()
    for order in ([2, 1, 0], [1, 2, 0], [1, 0, 2]):
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)
            res = eb(FORMULA, pd.concat(data[data.t == t] for t in order), **LONG)
        assert_allclose(res.params, right)


def test_rounding_and_spaces_part_no_period(right):
    data = panel((1, 2, 3))
    tenths = np.where(data.id % 2, data.t * 0.1, data.t / 10)
    spaced = np.where(data.id % 2, "visit ", " visit ") + data.t.astype(str)
    for t in (tenths, spaced):
        assert_allclose(eb(FORMULA, data.assign(t=t), **LONG).params, right)


def test_a_file_keeps_the_zero_of_october_and_may_end_in_empty_rows(tmp_path, capsys):
    text = panel(("2020.9", "2020.10", "2020.11")).to_csv(index=False) + ",,,,\n" * 2
    (file := tmp_path / "d.csv").write_text(text)
    assert main([FORMULA, str(file), *FLAGS]) == 0
    assert "2020.9 < 2020.10 < 2020.11" in capsys.readouterr().out
    assert main([FORMULA, str(file), *FLAGS, "--period-order", "2020.9,2020.11"]) == 2
    assert "leaves out '2020.10'" in capsys.readouterr().err


def test_pooling_and_predicting_know_the_periods():
    data = panel()
    res = eb("y ~ ns(cumulative(a), 2) | m", data, **LONG)
    wide = data.pivot(index="id", columns="t", values="a").head(3)
    assert_allclose(res.outcome_model.predict(wide), res.curve(wide).estimate)
    with pytest.raises(E2BError, match="differ in their periods"):
        pool([res, eb("y ~ ns(cumulative(a), 2) | m", data[data.t < 2], **LONG)])
