"""Any ordinary table gives the result of its clean twin, or an error that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, E2BError, WeightWarning, e2b, eb

F = "y ~ a | x1 + k + g + b"


@pytest.fixture
def data(data):
    data = data.assign(k=(2 * data.x2).round(), g=np.where(data.x3 > 0, "u", "v"), b=data.x4 > 0)
    data.loc[5, "k"] = data.loc[6, "y"] = data.loc[7, "g"] = np.nan
    return data


TWINS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "numbers as text": lambda d: d.assign(x1=d.x1.map(" {!r} ".format)),
    "decimals": lambda d: d.assign(x1=d.x1.map(Decimal)),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["w", "v", "u"])),
    "emptied level": lambda d: d.assign(g=d.g.mask(d.y.isna(), "gone")),
    "blank for missing": lambda d: d.assign(g=d.g.fillna(" ")),
    "two spellings of é": lambda d: d.assign(g=d.g.mask(d.g == "u", ["é", "e\u0301"] * 200)),
    "repeated index": lambda d: d.set_axis([0] * 400),
    "multi-level index": lambda d: d.set_index([d.index % 7, d.index // 7]),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "polars enum": lambda d: (
        pl.from_pandas(d).cast({"g": pl.Enum(["v", "u"]), "k": pl.Int8}).lazy()
    ),
    "huge and tiny": lambda d: d.assign(x1=d.x1 * 1e200, k=d.k * 1e-200),
    "far from zero": lambda d: d.assign(k=d.k + 1e13),
    "junk elsewhere": lambda d: d.assign(other=[[]] * 400, empty=np.nan),
}


@pytest.mark.parametrize("twin", TWINS)
def test_same_result_as_the_clean_twin(data, twin):
    table = TWINS[twin](data)
    expected, res = eb(F, data), eb(F, table)
    assert res.nobs == 397
    assert_allclose(res.weights, expected.weights, rtol=1e-8)
    assert_allclose(res.bse, expected.bse, rtol=1e-7)
    if isinstance(table, pd.DataFrame):
        assert res.weights.index.equals(table.index)


def test_incomplete_rows_are_dropped_once_before_transforms(data):
    data = data.assign(w=1.0, c=np.arange(400.0) % 50)
    data.loc[8, "w"] = data.loc[9, "c"] = np.nan
    formula, options = (
        "y ~ bs(a, df=4) | center(k) + I(k > 0)",
        {"sampling_weights": "w", "cluster": "c"},
    )
    res = eb(formula, data, **options)
    assert list(res.weights.index[res.weights.isna()]) == [5, 6, 8, 9]
    assert_allclose(res.bse, eb(formula, data.drop([5, 6, 8, 9]), **options).bse)
    assert "4 dropped (y: 1, k: 1, w: 1, c: 1)" in str(res.summary())


def test_booleans_with_gaps_still_do_arithmetic(data):
    data["b"] = data.b.astype("boolean").mask(data.index == 0)
    assert_allclose(eb("y ~ a | I(x1 * b)", data).params, eb("y ~ a | I(x1 * b)", data[1:]).params)


def test_missing_indicator_is_filling_by_hand(data):
    data.loc[::5, "k"] = data.loc[1::7, "g"] = np.nan
    by_hand = data.assign(gap=data.k.isna(), k=data.k.fillna(99), g=data.g.fillna("unknown"))
    res = eb(F, data, missing="indicator")
    assert res.nobs == 399
    assert_allclose(res.weights, eb(F + " + gap", by_hand).weights, rtol=1e-7)


@pytest.mark.parametrize(
    "coded", [[False, True], ["no", "yes"], pd.Categorical(["z", "a"], ["z", "a"])]
)
def test_two_level_outcomes_keep_their_sign(data, coded):
    y = (data.y > 0).to_numpy(int)
    expected = eb(F, data.assign(y=y), family="binomial").params
    assert expected["a"] > 0
    assert_allclose(
        eb(F, data.assign(y=pd.Series(coded).iloc[y].array), family="binomial").params, expected
    )


@pytest.mark.parametrize("method", [eb, e2b])
def test_awkward_but_valid_data(data, method):
    assert method("y ~ a | b", data).balance()["corr_after"].abs().max() < 1e-8
    zeros = data.assign(a=(data.a - 0.6).clip(lower=0), y=lambda d: 2 * d.a + d.x1 + 0.1 * d.x5)
    for formula, options in (("bs(a, df=5)", {}), ("a", {"smoother": "local_linear"})):
        effect = method(f"y ~ {formula} | x1", zeros, **options).contrast(1, 0).estimate[0]
        assert effect == pytest.approx(2, abs=0.5)
    exact = method("y ~ a | x1", data.assign(y=3 * data.a + data.x1))
    assert exact.params["a"] == pytest.approx(3)


def test_squares_far_from_zero(data):
    formula = "y ~ a + I(a**2) | x1 + I(x1**2)"
    near, far = eb(formula, data), eb(formula, data.assign(a=data.a + 1e5, x1=data.x1 + 1e5))
    for derivative in (False, True):
        ours, theirs = far.curve([1e5 + 1], derivative), near.curve([1], derivative)
        assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-3)


def test_e2b_is_indifferent_to_the_outcome_units(data, quick):
    small, large = (e2b(F, data.assign(y=data.y * k + 5 * k), training=quick) for k in (1e-9, 1e9))
    assert_allclose(small.bse * 1e18, large.bse, rtol=1e-3)


def test_series_arguments_are_matched_by_index(data):
    s = np.exp(data.x5)
    assert_allclose(
        eb(F, data, sampling_weights=s[::-1]).params, eb(F, data, sampling_weights=s).params
    )


def test_long_cluster_identifiers_stay_apart(data):
    ids = np.arange(400) % 40
    for cluster in (ids + 2**60, (ids + 2**60).astype(str)):
        assert_allclose(eb(F, data, cluster=cluster).bse, eb(F, data, cluster=ids).bse)


def test_result_does_not_change_with_the_callers_data(data):
    columns = {name: data[name].to_numpy().copy() for name in ("x5", "a", "x1")}
    res = eb("x5 ~ a | x1", columns)
    before = str(res.summary())
    for column in columns.values():
        column[:] = 0
    assert str(res.summary()) == before


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x1=d.x1.mask(d.index == 9, np.inf)), {}, "'x1' is infinite.*row 9"),
        (lambda d: d, {"sampling_weights": "x1"}, "'x1'.* is negative"),
        (lambda d: d, {"base_weights": np.zeros(400)}, "is zero"),
        (lambda d: d, {"cluster": [1, 2]}, "400 rows"),
        (lambda d: d, {"cluster": "G"}, "Did you mean 'g'"),
        (lambda d: d, {"missing": "raise"}, "y: 1, k: 1, g: 1"),
        (lambda d: d, {"family": "poisson"}, "0 or more"),
        (lambda d: d.assign(a=2.5), {}, "'a' is constant"),
        (lambda d: d.assign(y=1), {}, "'y' is constant"),
        (lambda d: d.assign(a=d.x1 - 2 * d.k), {}, r"\(x1, k\) determine"),
        (lambda d: d.assign(a=d.b), {}, "determine"),
        (lambda d: d[:10], {}, "more rows than constraints"),
        (lambda d: d[:0], {}, "no rows"),
        (lambda d: d.assign(x1=np.nan), {}, "No complete rows.*x1"),
        (lambda d: d.assign(g="id" + d.index.astype(str)), {}, "g has .* identifier"),
        (
            lambda d: d.assign(k=d.k.astype(object).mask(d.index == 12, "oops")),
            {},
            "row 12 holds 'oops'",
        ),
        (lambda d: d.assign(k=d.k.map("{:.0f}%".format)), {}, "'k' is mostly numbers"),
        (lambda d: d.assign(k=pd.Timestamp("2020")), {}, "'k' holds datetime"),
        (lambda d: d.assign(y=list("abcd") * 100), {}, "4 categories"),
        (lambda d: pd.concat([d, d.k], axis=1), {}, "several columns named 'k'"),
        (lambda d: d.to_numpy(), {}, "DataFrame"),
        (lambda d: {"y": [1], "a": [1, 2]}, {}, "do not form a table"),
    ],
)
def test_refused_by_name(data, change, options, message):
    with pytest.raises(DataError, match=message):
        eb(F, change(data), **options)


def test_transforms_that_make_gaps_are_refused(data):
    with pytest.raises(DataError, match=r"log\(x1\) is infinite or undefined"):
        eb("y ~ a | log(x1)", data)


def test_size_limits_come_before_any_large_matrix():
    n = 200_000
    data = {
        "y": np.arange(n) % 7,
        "a": np.arange(n) % 5,
        "id": np.arange(n),
        "k": np.arange(n) % 1999,
    }
    for terms, message in (
        ("C(id)", "identifier"),
        ("C(id // 10)", "limit"),
        ("C(k):C(id % 97)", "limit"),
    ):
        with pytest.raises(DataError, match=message):
            eb(f"y ~ a | {terms}", data)


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "HC3"},
        {"tol": -1},
        {"tol": 0.1, "penalty": 1},
        {"penalty": np.nan},
        {"moments": 1.5},
        {"bandwidth": 1},
        {"augment": "yes"},
        {"augment": True, "vcov": "fixed"},
        {"estimand": "ATT"},
        {"family": "normal"},
        {"seed": None},
        {"n_jobs": 0},
    ],
)
def test_bad_options_are_named(data, options):
    with pytest.raises(E2BError, match=next(iter(options))):
        eb(F, data, **options)


def test_fragile_fits_warn_at_the_callers_line(data):
    with pytest.warns(DataWarning, match="of 400 rows were dropped") as caught:
        eb(F, data.assign(x1=data.x1.mask(data.index % 3 == 0)))
    assert caught[0].filename == __file__
    with pytest.warns(WeightWarning) as caught:
        fit = eb(F, data, base_weights=np.exp(5 * data.x5))
    assert [w for w in caught if "effective sample size" in str(w.message)]
    assert "Five rows" in str(fit.summary())
