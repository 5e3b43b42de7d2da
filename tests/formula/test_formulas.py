import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from e2bstats import E2BError, FormulaError, datasets, eb
from e2bstats.formula.functions import FUNCTIONS
from e2bstats.formula.syntax import split

SMALL = datasets.simulate("mild", 80, 0).data


@pytest.fixture
def data(data):
    return data.assign(p=np.exp(data.x2 / 2), k=np.arange(400) % 3, m=np.arange(400) % 2)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("y ~ a | log(p) + factor(k)", "y ~ a | x2 + I(k == 1) + I(k == 2)"),
        ("y ~ a | as.factor(k) - 1", "y ~ a | C(k, Sum)"),
        ("y ~ a | C(k, Treatment(2))", "y ~ a | C(k, levels=[2, 0, 1])"),
        ("y ~ a | poly(x1, 2)", "y ~ a | x1 + I(x1^2)"),
        ("y ~ a | poly(x1, 2, raw=TRUE)", "y ~ a | x1 + I(x1**2)"),
        ("y ~ a | (x1 + x2)^2", "y ~ a | x1 + x2 + x1:x2"),
        ("y ~ a | . - p - k - m - x5", "y ~ a | x1 + x2 + x3 + x4"),
        ("y ~ a | I((k > 1) | (m > 0))", "y ~ a | ifelse(k + 2 * m > 1, 1, 0)"),
        ("y ~ a | scale(x1) + center(x2) + x3.abs()", "y ~ a | x1 + x2 + abs(x3)"),
        ("y ~ poly(a, 3) | x1", "y ~ a + I(a^2) + I(a^3) | x1"),
        ("y ~ bs(a, df=3) | x1", "y ~ poly(a, 3) | x1"),
        ("y ~ ns(a, 3) | x1", "y ~ cr(a, knots=a.quantile([1 / 3, 2 / 3]).values) | x1"),
        ("y - x2 ~ a | x1", "I(y - x2) ~ a | x1"),
        ("(y - x2) ~ a | x1", "y - log(p)^1 * 2 ~ a | x1"),
        ("y ~ center(a) | x1", "y ~\n a | x1"),
        ("y ~ ns(a, knots=c(0, 1)) | x1", "y ~ cr(a, knots=[0, 1]) | x1"),
    ],
)
def test_equivalent_spellings(data, written, plain):
    first, second = eb(written, data), eb(plain, data)
    assert_allclose(first.weights, second.weights, rtol=1e-8)
    assert_allclose(first.curve([-1, 0.5]), second.curve([-1, 0.5]), rtol=1e-6)


def test_bases_match_values_from_r():
    x = np.array([0, 1, 2.5, 3, 4.5, 7, 8, 12])
    expected = {
        ("ns", 3): [0.1657577991931, 0.553408005264, -0.328121379931],
        ("poly", 2): [-0.0235180217096, -0.349730028297],
        ("bs", 5): [0.0347838185676, 0.574171756906, 0.37083366164999, 0.0202107628766, 0],
    }
    for (name, size), values in expected.items():
        assert_allclose(FUNCTIONS[name](x, size)[4], values, atol=1e-11)


def test_splines_and_polynomials_have_the_usual_columns(data):
    ours = eb("y ~ bs(a, df=6) | x1", data).outcome_model.model.exog
    assert_allclose(ours, patsy.dmatrix("bs(a, df=6)", data), atol=1e-12)
    ours = eb("y ~ poly(a, 2) | x1", data).outcome_model.model.exog[:, 1:]
    q, r = np.linalg.qr(np.vander(data.a, 3, increasing=True))
    assert_allclose(ours, (q * np.sign(np.diag(r)))[:, 1:], atol=1e-12)


@pytest.mark.parametrize(
    "name", ["PM2.5", "C", "I", "log", "np", "class", "µg", "df", "Q", "_column0_"]
)
def test_any_identifier_like_name_works_bare(data, name):
    expected = eb("y ~ a | C(k) + I(log(p)**2) + bs(p, df=3)", data)
    formula = f"y ~ a | C(k) + I(log({name})**2) + bs({name}, df=3)"
    res = eb(formula, data.rename(columns={"p": name}))
    assert_allclose(res.params, expected.params)
    assert f"I(log({name}) ** 2)" in res.balance().index


@pytest.mark.parametrize("name", ["a | b", "x ~ y", "it's (odd", "2020", "#", 7])
def test_any_name_works_in_backticks(data, name):
    res = eb(f"y ~ `{name}` | x1", data.rename(columns={"a": name}))
    assert res.params[str(name)] == eb("y ~ a | x1", data).params["a"]


def test_the_callers_functions_and_values_are_captured(data):
    def scale(v):
        v[:] = v**3  # even writing to its argument must not reach the data
        return v

    log, knots, original = "not a function", [0.0], data.copy()  # noqa: F841
    res = eb("y ~ ns(a, knots=knots) | scale(x1) + log(p)", data)
    knots[0] = 1.0
    assert data.equals(original)
    assert_allclose(res.curve(), eb("y ~ ns(a, knots=0) | I(x1**3) + x2", data).curve())


def test_one_transformed_term_is_what_gets_balanced(data):
    res = eb("y ~ log(p) | x1", data)
    assert_allclose(res.weights, eb("y ~ x2 | x1", data).weights)
    assert res.curve([2]).estimate[0] == pytest.approx(res.params @ [1, np.log(2)])
    assert res.curve([2], derivative=True).estimate[0] == pytest.approx(res.params.iloc[1] / 2)


def test_dot_skips_columns_with_other_roles(data):
    res = eb("y ~ a | .", data[["y", "a", "x1", "p", "m"]], sampling_weights="p", by="m")
    assert set(res.balance().index.get_level_values("confounder")) == {"x1"}


def test_redundant_columns_are_dropped_and_named(data):
    res = eb("y ~ a | x1 + x2 + total + one", data.assign(total=data.x1 - 3 * data.x2, one=0.1))
    assert_allclose(res.params, eb("y ~ a | x1 + x2", data).params)
    assert "constant or collinear: total, one" in str(res.summary())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + a^2 | x1", r"Write I\(a\*\*2\)"),
        ("y ~ a | log(p)**3", r"Write I\(log\(p\)\*\*3\)"),
        ("y ~ a | (x1)^2", r"Write I\("),
        ("y ~ a | X1", "Did you mean 'x1'"),
        ("y ~ a | log(x11)", "Did you mean 'x1'"),
        ("y ~ a | I(x1 + shadow)", "variable of the calling code"),
        ("y ~ a | shadow", "no column 'shadow'"),
        ("y ~ a | x1 + y", "outcome 'y' is among"),
        ("y ~ a | x1:a", "treatment 'a' is among"),
        ("y ~ I(a * x1) | x1 + x2", "mixes the treatment 'a' with the confounder 'x1'"),
        ("y ~ y | x1", "both outcome and treatment"),
        ("y, x1 ~ a | x2", "Cannot evaluate"),
        ("y ~ a + x1", "one '~' and then one"),
        ("y ~ a | x1 | x2", "one '~' and then one"),
        ("y ~ a | (x1 | x2)", "Random effects"),
        ("y ~ a | x1 - x1", "no confounders"),
        ("y ~ a | log(x1", "never closed"),
        ("y ~ a | x1 x2", "Cannot read"),
        ("y ~ a | x1.nothing()", "Cannot evaluate"),
        ("y ~ I(a - a.mean()) | x1", r"center\(a\)"),
        ("y ~ a.rank() | x1", "other doses"),
        ("y ~ a | " + " * ".join(f"I(x1 + {i})" for i in range(30)), "limit"),
    ],
)
def test_faulty_formulas_are_explained(data, formula, message):
    shadow = np.ones(400)  # noqa: F841
    with pytest.raises(FormulaError, match=message):
        eb(formula, data)


def test_change_score_may_adjust_for_its_baseline(data):
    change, level = eb("I(y - x1) ~ a | x1", data), eb("y ~ a | x1", data)
    assert change.params["a"] == pytest.approx(level.params["a"])


def test_steps_of_a_continuous_column_are_groups(data):
    res = eb("y ~ pd.cut(a, [-9, -0.5, 0.5, 9]) | x1", data)
    other = eb("y ~ a | x1", data.assign(a=pd.cut(data.a, [-9, -0.5, 0.5, 9])))
    assert res.curve().equals(other.curve())


@given(st.text() | st.builds("{}~{}|{}".format, *[st.text("ab1 +(,)`'~|", max_size=5)] * 3))
def test_splitter_gives_parts_or_our_error(text):
    try:
        outcome, curve, confounders = ("".join(t.text for t in part) for part in split(text))
    except E2BError as error:
        assert type(error) is FormulaError
    else:
        assert "".join(f"{outcome}~{curve}|{confounders}".split()) == "".join(text.split())


PIECES = st.lists(
    st.sampled_from([*"()[]+-*:^.,`'\"01/=% \\$", "a", "x1", "x2", "I(", "C(", "log(", "bs("]),
    max_size=7,
)


@settings(max_examples=400)
@given(PIECES, PIECES, st.sampled_from(["y ~ a{} | x1{}", "y{} ~ a | {}", "y ~ {} | x1 + {}"]))
def test_any_formula_gives_a_result_or_our_error(first, second, frame):
    try:
        assert np.isfinite(eb(frame.format("".join(first), "".join(second)), SMALL).bse).all()
    except E2BError as error:
        assert len(str(error).split()) > 4  # a sentence, and not a library's bare key
