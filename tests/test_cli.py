import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from e2bstats import eb, load
from e2bstats.cli import main

F = "y ~ a | x1 + x2"


@pytest.fixture
def file(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.loc[2, "y"] = np.nan
    data["g"] = np.where(data.x5 > 0, "=1+1", "1-2")
    data["junk"] = [1] * 399 + ["word"]
    data.to_csv("in.csv", index=False)
    return "in.csv"


def test_example(capsys):
    assert main(["--example"]) == 0
    assert "End-to-end balancing" in capsys.readouterr().out


def test_outputs_match_the_library(data, file, capsys, tmp_path):
    flags = (
        "--by g --tol 0.01 --weights-csv w.csv --curve-csv c.csv --plots p --report r.html --save s"
    )
    assert main([F, "--method", "eb", file, *flags.split()]) == 0
    res = eb(F, data, by="g", tol=0.01)
    assert capsys.readouterr().out == f"{res.summary()}\n"
    assert_allclose(pd.read_csv("w.csv").drop(columns="row"), res.weight_table())
    assert_allclose(pd.read_csv("c.csv").estimate, res.curve().estimate)
    assert set(pd.read_csv("c.csv").group) == {"'=1+1", "'1-2"}
    assert_allclose(load("s").params, res.params)
    assert {p.name for p in (tmp_path / "p").iterdir()} == {
        "curve.png",
        "balance.png",
        "overlap.png",
        "weights.png",
    }
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("src=") == page.count('src="data:image/png') == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give a formula"),
        ([F, "absent.csv"], "absent.csv"),
        (["y ~ a | x9", "in.csv"], "no column 'x9'"),
        (["y ~ a | junk", "in.csv"], "'word' on line 401"),
        ([F, "in.csv", "--tol", "much"], "--tol"),
        ([F, "in.csv", "--method", "ipw", "--moments", "2"], "does not apply"),
        ([F, "in.csv", "--weights-csv", "./in.csv"], "is the input"),
        ([F, "in.csv", "--save", "link"], "is the input"),
        ([F, "in.csv", "--save", "o", "--report", "o"], "two outputs"),
        ([F, "in.csv", "--curve-csv", "no/c.csv"], "folder that exists"),
    ],
)
def test_bad_input_gets_one_message(file, tmp_path, capsys, arguments, message):
    (tmp_path / "link").hardlink_to(file)
    before = (tmp_path / file).read_bytes()
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("e2bstats: error:")) == ("", 1)
    assert message in err
    assert (tmp_path / file).read_bytes() == before


def fit(frame, formula, *flags):
    frame.to_csv("in.csv", index=False)
    assert main([formula, "in.csv", "--method", "eb", "--save", "fit", *flags]) == 0
    return load("fit")


@pytest.mark.parametrize("code", ["-9e9", "-9000000000.0", "-9000000000,0"])
def test_a_negative_missing_code(data, file, code):
    data.loc[10:14, "y"] = -9e9
    assert fit(data, F, "--na", code).nobs == 394


def test_weights_line_up_past_an_empty_record(data, file):
    data = data[["y", "a", "x1", "x2"]].drop([7, 399]).reindex(range(400))
    fit(data, F, "--weights-csv", "w.csv")
    assert np.flatnonzero(pd.read_csv("w.csv").weight.isna()).tolist() == [2, 7, 399]


@pytest.mark.parametrize("codes", [["1.1", "1.10", "2"], ["007", "7", "8"], ["1000", "1e3", "2"]])
def test_codes_stay_apart(data, file, capsys, codes):
    data["g"] = np.resize(codes, 400)
    assert set(fit(data, F, "--by", "g").curve().group) == set(codes)
    want = eb("y ~ a | C(g)", data.assign(g=data.index % 3))
    assert_allclose(fit(data, "y ~ a | factor(g)").params, want.params)
    assert capsys.readouterr().err == ""


def test_ordinary_codes_stay_numbers(data, file):
    data["g"] = np.resize([10.0, 2.0, 1.0], 400)
    assert fit(data, F, "--by", "g").curve().group.unique().tolist() == [1, 2, 10]


def test_a_header_that_a_spreadsheet_would_run_stays_text(data, tmp_path):
    data.rename(columns={"a": "=1+1"}).to_csv(source := tmp_path / "in.csv", index=False)
    flags = ["--method", "eb", "--curve-csv", str(curve := tmp_path / "curve.csv")]
    assert main(["y ~ `=1+1` * x2 | x1", str(source), *flags]) == 0
    assert list(pd.read_csv(curve))[:2] == ["'=1+1", "x2"]
