"""Codes keep their identity, declared references hold, and booleans are 0 and 1."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from e2bstats import DataError, DataWarning, FormulaError, e2b, eb

K = np.arange(400) % 4
CODES = {
    "decimals": ["250.1", "250.10", "250.2", "401"],
    "exponents": ["1e3", "1000", "+1000", "10e2"],
    "zeros": ["7", "07", "007", "7.0"],
    "long integers": [2**60 + i for i in range(4)],
    "longer integers": [10**30 + i for i in range(4)],
    "long text": [str(-(2**60) - i) for i in range(4)],
}
SOURCES = {
    "pandas": lambda d, codes: d.assign(k=pd.Series(codes, dtype=object)),
    "nullable": lambda d, codes: d.assign(k=pd.array(codes)),
    "dict": lambda d, codes: d.to_dict("list") | {"k": codes},
    "polars": lambda d, codes: pl.from_pandas(d).with_columns(k=pl.Series(codes)),
}


@pytest.mark.parametrize(
    ("kind", "source"),
    [(k, s) for k in CODES for s in SOURCES if k != "longer integers" or s in ("pandas", "dict")],
)
@pytest.mark.slow
def test_codes_stay_apart_in_every_role(data, kind, source):
    codes = [None] + [CODES[kind][k] for k in K[1:]]
    table, twin = SOURCES[source](data, codes), data.assign(k=K)[1:]
    for formula, options in (
        ("y ~ a | x1 + C(k)", {}),
        ("y ~ factor(k) | x1", {}),
        ("y ~ a | x1", {"by": "k"}),
        ("y ~ a | x1", {"cluster": "k"}),
    ):
        ours, expected = eb(formula, table, **options), eb(formula, twin, **options)
        assert_allclose(np.sort(ours.curve().se), np.sort(expected.curve().se))
    assert_allclose(eb("y ~ a | x1", data, cluster=codes).bse, expected.bse)
    groups = eb("y ~ a | x1", table, by="k").curve([0]).group
    assert set(map(str, groups)) == set(map(str, CODES[kind]))
    wanted = CODES[kind][1]
    assert eb("y ~ C(k) | x1", table).curve([wanted]).estimate[0] == pytest.approx(
        eb("y ~ C(k) | x1", twin).curve([1]).estimate[0]
    )
    compared = eb(f"y ~ a | I(k == {wanted!r})", table)
    assert_allclose(compared.params, eb("y ~ a | I(k == 1)", twin).params)


def test_ordinary_numeric_text_keeps_numeric_levels(data):
    res = eb("y ~ C(k) | x1", data.assign(k=np.array(["10", "2", "3", "1"])[K]))
    assert res.curve().dose.tolist() == [1, 2, 3, 10]


def test_arithmetic_on_long_codes_is_exact(data):
    res = eb("y ~ a | C(k % 2)", data.assign(k=2**60 + K))
    assert_allclose(res.params, eb("y ~ a | C(k % 2)", data.assign(k=K)).params)


def test_codes_used_as_numbers_are_pointed_out(data):
    with pytest.warns(DataWarning, match=r"'250.1' and '250.10' equal.*C\(k\)"):
        eb("y ~ a | k", data.assign(k=np.array(CODES["decimals"])[K]))
    with pytest.raises(DataError, match="without quotes"):
        eb("y ~ a | x1 + I(k == '1')", data.assign(k=K))


@pytest.mark.parametrize(
    "outcome",
    ["u + v", "u - v", "-u", "exp(u) * y", "np.add(u, v)", "u ** 2 + v", "(u > 0) + (v > 0)"],
)
@pytest.mark.parametrize("dtype", [bool, "boolean", object, pd.CategoricalDtype([True, False])])
def test_booleans_do_arithmetic_as_0_and_1(data, outcome, dtype):
    if ">" in outcome and isinstance(dtype, pd.CategoricalDtype):
        outcome = "u + 1 + v"
    flags = pd.DataFrame({"u": data.y > 0, "v": data.x2 > 0})
    ours, expected = (eb(f"{outcome} ~ a | x1", data.join(flags.astype(t))) for t in (dtype, int))
    assert_allclose(ours.params, expected.params)


def test_booleans_still_do_logic(data):
    res = eb("I((y > 0) & ~(x2 > 0)) ~ a | x1", data)
    assert_allclose(res.params, eb("(y > 0) * (x2 <= 0) ~ a | x1", data).params)


@pytest.fixture
def arms(data):
    treated = data.a > 0
    return data.assign(
        t=treated.astype(int),
        k=np.where(treated, "treated", "untreated"),
        declared=pd.Categorical.from_codes(treated.astype(int), ["untreated", "treated"]),
        y=data.y + 2 * data.x1 * treated,
    )


DECLARED = [
    "C(k, Treatment('untreated'))",
    "C(k, Treatment(reference='untreated'))",
    "C(k, Treatment(1))",
    "factor(k, levels=c('untreated', 'treated'))",
    "C(1 - t, Treatment(1))",
    "declared",
]


@pytest.mark.parametrize("levels", [[True, False], [1, 0], ["1", "0"], ["Yes", "No"]])
def test_a_yes_that_comes_first_is_never_the_reference_in_silence(arms, levels):
    arms["said"] = pd.Categorical.from_codes(1 - arms.t, levels)
    with pytest.warns(DataWarning, match="first level of 'said'") as seen:
        eb("y ~ said | x1", arms)
    remedy = str(seen[0].message).split("write ")[1][:-1]
    assert_allclose(eb(f"y ~ {remedy} | x1", arms).params, eb("y ~ t | x1", arms).params)
    with pytest.warns(DataWarning, match="order of its levels") as seen:
        eb("said ~ x1 | x2", arms)
    remedy = str(seen[0].message).split("outcome as ")[1][:-1]
    assert_allclose(eb(f"{remedy} ~ x1 | x2", arms).params, eb("t ~ x1 | x2", arms).params)


@pytest.mark.filterwarnings("error::e2bstats.DataWarning")
@pytest.mark.parametrize("term", DECLARED)
def test_a_declared_reference_holds_everywhere(arms, term):
    for estimand in ("ATT", "ATC"):
        ours, expected = (eb(f"y ~ {t} | x1", arms, estimand=estimand) for t in (term, "t"))
        assert_allclose(ours.params, expected.params)
        assert_allclose(ours.balance(), expected.balance(), atol=1e-9)
    ours, expected = (eb(f"{t} ~ x1 | x2", arms, family="binomial") for t in (term, "t"))
    assert_allclose(ours.params, expected.params)


def test_a_guess_from_the_alphabet_is_a_warning_whose_remedy_works(arms):
    for table in (arms, arms.astype({"k": "category"})):
        with pytest.warns(DataWarning, match="target group was taken to be 'untreated'"):
            eb("y ~ k | x1", table, estimand="ATT")
        with pytest.warns(DataWarning, match="event was taken to be 'untreated'.*k == 'untreated'"):
            res = eb("k ~ x1 | x2", table)
        assert "alphabet" in str(res.summary())
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataWarning)
            eb("y ~ k | x1", table, estimand="ATT", focal="treated")
            eb("y ~ k | x1", table)
            assert_allclose(eb("k == 'untreated' ~ x1 | x2", table).params, res.params)


def test_levels_that_are_listed_must_be_all(arms):
    with pytest.raises(DataError, match="leave out untreated"):
        eb("y ~ a | C(k, levels=['treated', 'other'])", arms)


@pytest.mark.parametrize("odd", ["new york", "New  York", "NewYork", "New-York", "New York."])
def test_a_likely_misspelling_is_pointed_out(data, odd):
    data["g"] = np.array(["New York", "Boston", "New York", odd])[K]
    for formula, options in (("a | g", {}), ("g | x1", {}), ("a | x1", {"by": "g"})):
        with pytest.warns(DataWarning, match="'New York' .n = 200. differ only by case"):
            eb(f"y ~ {formula}", data, **options)
    with pytest.raises(DataError, match=r"3 categories.*differ only by case"):
        eb("g ~ a | x1", data)


@pytest.mark.filterwarnings("error::e2bstats.DataWarning")
@pytest.mark.parametrize("levels", ["A+ A- A B", "<5 >5 5 -5", "1.1 11 1-1 x", "+ ++ - ?"])
def test_meaningful_marks_are_no_misspelling(data, levels):
    res = eb("y ~ a | C(g)", data.assign(g=np.array(levels.split())[K]))
    assert len(res.balance()) == 4


@pytest.mark.parametrize(
    "term",
    [
        "cr(a, df=5000)",
        "cc(a, 5000)",
        "patsy.cr(a, df=5000)",
        "cr(a, knots=np.linspace(-1, 1, 150))",
        "ns(a, knots=np.linspace(-1, 1, 150))",
        "te(cr(a, df=90), cr(a, df=90), cr(a, df=90))",
    ],
)
def test_the_limit_on_a_basis_holds_for_all(data, term):
    import patsy  # noqa: F401, used by a formula

    with pytest.raises(FormulaError, match="limit is 100"):
        e2b(f"y ~ {term} | x1", data)


def test_a_comparison_that_cannot_hold_is_never_silent(arms):
    with pytest.raises(DataError, match=r"compared with 1, but holds only .*'treated'"):
        eb("y ~ a | x1 + I(declared == 1)", arms)
    with pytest.warns(DataWarning) as caught:
        res = eb("y ~ x2 | x1 + I(k == 'Treated') + I(a > 200) + one", arms.assign(one="u"))
    for text in ("Check the spelling", "'I(a > 200)' is the same in every row"):
        assert any(text in str(warning.message) for warning in caught)
    assert "collinear: I(k == 'Treated'), I(a > 200), one" in str(res.summary())
    codes = arms.assign(c=np.array(["250", "401"])[arms.t])
    assert_allclose(
        eb("y ~ x1 | np.isin(c, ['250'])", codes).params, eb("y ~ x1 | t", codes).params
    )
