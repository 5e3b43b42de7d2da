"""Values that differ only by rounding are one value, and numbers print as people write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from e2bstats import E2BError, eb
from e2bstats._util.numbers import as_typed, tied_times, written
from e2bstats.errors import listing
from e2bstats.formula.levels import find_level


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (199357520.0, "199357520"),
        (-0.0, "0"),
        (1.18641109, "1.18641"),
        (-4000, "-4000"),
        (1e-3, "0.001"),
    ],
)
def test_written(value, text):
    assert written(value) == text


@given(st.integers(-999_999, 999_999), st.integers(0, 8))
def test_six_digits_survive_single_precision(digits, decimals):
    typed = float(f"{digits}e-{decimals}")
    assert as_typed(np.float32([typed]))[0] == typed


def test_doubles_and_distinct_times_are_left_alone():
    values = np.random.default_rng(0).exponential(size=2000)
    assert_array_equal(as_typed(values), values)
    assert_array_equal(tied_times(values), values)


@pytest.mark.parametrize("term", ["I(dose <= 0.3)", "I(dose == 0.3)", "cut(dose, c(0, 0.3, 1))"])
@pytest.mark.parametrize("types", [["float32"], ["Float32"], ["float32", "float64"]])
def test_single_precision_on_a_written_boundary(data, term, types):
    data = stored = data.assign(dose=(data.index % 6 + 1) / 10)
    for kind in types:
        stored = stored.astype({"dose": kind})
    assert_allclose(*(eb(f"y ~ {term} | x1", table).params for table in (stored, data)))


@pytest.mark.parametrize("kind", ["float64", "float32"])
@pytest.mark.parametrize("horizon", [None, 0.3])
def test_differences_of_dates_tie_with_each_other_and_the_horizon(data, kind, horizon):
    rng = np.random.default_rng(0)
    data = data.assign(t=rng.integers(1, 9, 400) / 10, e=data.x5 < 1)
    start = rng.integers(0, 90, 400) / 10
    data["taken"] = (start + data.t).astype(kind) - start.astype(kind)
    assert data.taken.nunique() > 8
    found, right = (eb(f"Surv({t}, e) ~ a | x1", data, horizon=horizon) for t in ("taken", "t"))
    assert_allclose(found.params, right.params)
    if horizon is None:
        assert_allclose(
            found.survival([0.1 * 3], [0]).estimate, right.survival([0.3], [0]).estimate
        )


@pytest.mark.parametrize(
    ("scale", "constant"), [("ratio", 0), ("odds_ratio", 0), ("odds_ratio", 1)]
)
def test_no_ratio_against_a_risk_on_the_edge(scale, constant):
    for seed in range(5):
        table = pd.DataFrame(np.random.default_rng(seed).normal(size=(200, 3)), columns=[*"xuv"])
        table["a"] = 1 * (table.x + table.u > 0)
        fit = eb("y ~ a | x", table.assign(y=np.where(table.a, table.v > 0, constant)))
        with pytest.raises(E2BError, match="so it has no"):
            fit.contrast(1, 0, scale=scale)


@pytest.mark.parametrize("unit", [12, 30, 52, 365.25])
def test_single_precision_fractions(data, unit):
    data = data.assign(t=(data.index % 40 + 1) / unit, e=data.x5 < 1)
    stored = data.astype({"t": "float32"})
    assert_array_equal(as_typed(stored.t.to_numpy()), data.t)
    for horizon in (20 / unit, stored.t[19]):
        found = eb("Surv(t, e) ~ a | x1", stored, horizon=horizon)
        assert_allclose(found.params, eb("Surv(t, e) ~ a | x1", data, horizon=20 / unit).params)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("typed", [[], [1.0, 4.0], [0.5, 2.0], [0.3, 2.0], [1 / 3, 2 / 3]])
def test_read_only_columns_are_read(kind, typed):
    stored = np.array(typed, dtype=np.float32).astype(kind)
    stored.flags.writeable = False  # as pandas 3 hands them out
    assert_array_equal(as_typed(stored), typed)


def test_listed_numbers_are_plain_and_name_their_levels():
    assert listing([-0.0, np.float64(2), 0.1 * 3, "2.0", True]) == "0, 2, 0.3, 2.0, True"
    levels = [1 / 7, 0.1234567, 0.1234568, 1e6 / 3]
    assert [find_level(levels, float(text)) for text in listing(levels).split(", ")] == [0, 1, 2, 3]
