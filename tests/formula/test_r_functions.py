"""R's relevel and cut, and the messages for what formulas lack."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, FormulaError, eb


@pytest.mark.parametrize(
    "term", ["relevel(g, ref='2')", "relevel(factor(g), 3)", "C(relevel(as.factor(g), '2'))"]
)
def test_relevel(data, term):
    data = data.assign(g=pd.qcut(data.a, 3, labels=False))
    res = pickle.loads(pickle.dumps(eb(f"y ~ {term} | x1", data, estimand="ATC")))
    assert_allclose(res.params, eb("y ~ C(g, Treatment(2)) | x1", data, estimand="ATC").params)
    assert res.outcome_model.predict({"g": [2]})[0] == pytest.approx(data.y[data.g == 2].mean())


@pytest.mark.parametrize(
    ("arguments", "levels", "counts"),
    [
        ("c(-Inf, 1, 3)", ["(-Inf,1]", "(1,3]"], [200, 200]),
        ("c(0, 1, 3), include.lowest=TRUE", ["[0,1]", "(1,3]"], [200, 200]),
        ("c(0, 1, 3), right=FALSE, include.lowest=TRUE", ["[0,1)", "[1,3]"], [100, 300]),
        ("2", ["(-0.003,1.5]", "(1.5,3]"], [200, 200]),
        ("breaks=c(-1, 2, 5), labels=c('some', 'more')", ["some", "more"], [300, 100]),
    ],
)
def test_cut(data, arguments, levels, counts):
    res = eb(f"y ~ cut(d, {arguments}) | cut(x1, 2)", data.assign(d=data.index % 4))
    assert list(res.curve()["dose"]) == levels
    assert list(res.balance(table="describe").loc["rows", "count"]["raw"][levels]) == counts


def test_values_outside_the_breaks_and_unknown_references(data):
    with pytest.raises(FormulaError, match="no interval"):
        eb("y ~ a | cut(x1, c(0, 1, 2))", data)
    with pytest.raises(DataError, match="ref='z' picks none"):
        eb("y ~ a | relevel(x1 > 0, 'z')", data)


def test_the_callers_own_names_still_win(data):
    cut, offset = pd.cut, np.tanh  # noqa: F841, used by the formulas
    assert eb("y ~ cut(a, 2) | x1", data).curve()["dose"][0].count(", ") == 1
    assert "offset(a)" in eb("y ~ a + offset(a) | x1", data).params


@pytest.mark.parametrize(
    ("right", "way"),
    [
        ("s(a) | x1", r"ns\(x, 4\)"),
        ("a | x1 + (1 | x2)", "cluster="),
        ("a + (1 | x2)", "cluster="),
        ("a | strata(x1)", "by="),
        ("a | as.numeric(x1)", "no conversion"),
        ("a | is.na(x1)", "impute, and pool"),
        ("splines::ns(a, 2) | x1", "package's name"),
        ("a | I(x1 %in% c(1, 2))", "isin"),
        ("a | x11(x1)", "not available.*as a column"),
    ],
)
def test_what_is_lacking_is_named_with_our_way(data, right, way):
    s = 1  # noqa: F841, a variable is no function
    with pytest.raises(FormulaError, match=way) as caught:
        eb(f"y ~ {right}", data)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("k == 1 & b", "(k == 1) & b"),
        ("b & k == 0 | x2 > 1.5", "(b & (k == 0)) | (x2 > 1.5)"),
        ("ifelse(w == 'u' & x2 < 0, 1, 0)", "(w == 'u') * (x2 < 0)"),
        ("k.astype(int) & 2 == 2", "k > 1"),
    ],
)
def test_comparisons_bind_as_in_r(data, written, meant):
    data = data.assign(k=data.index % 4, b=data.x3 > 0, w=np.where(data.x4 > 0, "u", "v"))
    assert_allclose(*(eb(f"I({y}) ~ a | x1", data).params for y in (written, meant)))
