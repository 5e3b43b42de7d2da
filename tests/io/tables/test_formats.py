"""Values come out of every format as they went in."""

import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rdata.conversion import ConverterFromPythonToR
from rdata.unparser import unparse_file

from e2bstats import DataError, DataWarning, E2BError, eb, load, read_table
from e2bstats.cli import main

NAN = np.nan
FORMATS = ("csv", "tsv", "xlsx", "parquet", "dta", "sav", "zsav", "xpt", "rds", "RData")
LABELLED = ("dta", "sav", "rds")


def write(frame, path):
    name = str(path)
    texts = {
        c: object for c in frame if frame[c].dtype.kind == "O" and frame[c].dtype != "category"
    }
    frame = frame.astype(texts)
    for_r = frame.set_axis(range(1, len(frame) + 1)).set_axis(frame.columns.astype(object), axis=1)
    writers = {
        ".csv": lambda: frame.to_csv(name, index=False),
        ".tsv": lambda: frame.to_csv(name, index=False, sep="\t", decimal=","),
        ".xlsx": lambda: frame.to_excel(name, index=False),
        ".parquet": lambda: frame.to_parquet(name),
        ".dta": lambda: frame.to_stata(name, write_index=False, version=118),
        ".sav": lambda: pyreadstat.write_sav(frame, name),
        ".zsav": lambda: pyreadstat.write_sav(frame, name, compress=True),
        ".xpt": lambda: pyreadstat.write_xport(frame, name),
        ".rds": lambda: rdata.write_rds(name, for_r),
        ".RData": lambda: rdata.write_rda(name, {"d": for_r, "other": np.arange(3.0)}),
    }
    writers[path.suffix]()
    return path


def write_r(path, **columns):
    """Write a data frame whose columns are (values, attributes)."""
    converter = ConverterFromPythonToR()

    def build(value, attributes=None):
        if isinstance(value, dict):
            return build(list(value.values()), {"names": list(value)})
        node = converter.convert_to_r_object(np.array(value))
        return dress(node, attributes) if attributes else node

    def dress(node, attributes):
        pairs = [(converter.convert_to_r_sym(k), build(v)) for k, v in attributes.items()]
        info = replace(node.info, attributes=True, object="class" in attributes)
        return replace(node, info=info, attributes=rdata.conversion.to_r.build_r_list(pairs))

    data = converter.convert_to_r_data([])
    table = replace(data.object, value=[build(*column) for column in columns.values()])
    rows = np.arange(1, len(next(iter(columns.values()))[0]) + 1, dtype=np.int32)
    table = dress(table, {"names": list(columns), "class": ["data.frame"], "row.names": rows})
    unparse_file(path, replace(data, object=table), file_type="rds")
    return path


def write_labelled(path, values, labels):
    frame = pd.DataFrame({"v": np.array(values, float)})
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels={"v": labels})
    elif path.suffix == ".sav":
        pyreadstat.write_sav(frame, str(path), variable_value_labels={"v": labels})
    else:
        named = {text: float(code) for code, text in labels.items()}
        write_r(path, v=(frame.v, {"labels": named, "class": ["haven_labelled", "double"]}))
    return path


@contextmanager
def silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("ending", FORMATS)
def test_missing_codes_and_text_apply_to_every_format(tmp_path, ending):
    frame = pd.DataFrame(
        {
            "f": [0.0, -99.0, 2.5, NAN],
            "i": np.array([1, -99, 0, 2], np.int32),
            "s": ["u", "-99.0", "Refused", "v"],
        }
    )
    path = write(frame, tmp_path / f"t.{ending}")
    for code in (-99, "-99", "-9.9e1", np.float32(-99)):
        got = read_table(path, na_values=[code, "Refused"])
        assert list(got) == ["f", "i", "s"]
        assert_array_equal(got[["f", "i"]], [[0, 1], [NAN, NAN], [2.5, 0], [NAN, 2]])
        assert cells(got.s) == ["u", None, None, "v"]
    assert cells(read_table(path, text="i", na_values=-99).i) == ["1", None, "0", "2"]
    with pytest.raises(DataError, match="no column 'ii'"):
        read_table(path, text=["ii"])


@pytest.mark.parametrize("ending", ["dta", "parquet"])
def test_codes_match_narrow_numbers_and_levels(tmp_path, ending):
    frame = pd.DataFrame(
        {
            "f": np.array([-99.9, 0, 1], np.float32),
            "i": np.array([-99, 44, 1], np.int8),
            "c": pd.Categorical(["z", "-99", "b"], ["z", "-99", "b"]),
        }
    )
    got = read_table(write(frame, tmp_path / f"t.{ending}"), na_values=[-99.9, -99, 300, 1e-60])
    assert_array_equal(got[["f", "i"]], [[NAN, NAN], [0, 44], [1, 1]])
    assert (cells(got.c), list(got.c.cat.categories)) == (["z", None, "b"], ["z", "b"])


@pytest.mark.parametrize(
    ("ending", "option"),
    [("csv", "sheet"), ("xlsx", "sep"), ("parquet", "encoding"), ("dta", "decimal")],
)
def test_an_option_that_cannot_apply_is_refused(tmp_path, ending, option):
    value = "cp1252" if option == "encoding" else ","
    with pytest.raises(DataError, match=f"{option}= .* does not apply"):
        read_table(tmp_path / f"t.{ending}", **{option: value})


def test_codes_by_column_are_refused():
    with pytest.raises(E2BError, match="plain list"):
        read_table("t.csv", na_values={"y": [-99]})


def test_the_encoding_of_an_old_stata_file(tmp_path):
    frame = pd.DataFrame({"t": ["Łódź".encode("cp1250").decode("latin-1")]})
    frame.to_stata(tmp_path / "t.dta", write_index=False, version=114)
    assert read_table(tmp_path / "t.dta", encoding="cp1250").t[0] == "Łódź"


def test_own_missing_values_of_spss_and_stata(tmp_path):
    frame = pd.DataFrame({"v": [1.0, 97, 99, -1], "s": ["a", "x", "b", "a"]})
    ranges = {"v": [{"lo": 97, "hi": 99}, -1], "s": ["x"]}
    labels = {"v": {99: "refused"}}
    path = str(tmp_path / "t.sav")
    pyreadstat.write_sav(frame, path, missing_ranges=ranges, variable_value_labels=labels)
    with silent():
        got = read_table(path)
    assert (cells(got.v), cells(got.s)) == ([1, None, None, None], ["a", None, "b", "a"])
    path = str(tmp_path / "t.dta")
    frame = pd.DataFrame({"v": [1.5, "a", "z"]})
    pyreadstat.write_dta(frame, path, missing_user_values={"v": ["a", "z"]})
    assert cells(read_table(path).v) == [1.5, None, None]


@pytest.mark.parametrize("ending", LABELLED)
def test_value_labels(tmp_path, ending):
    path = tmp_path / f"t.{ending}"
    write_labelled(path, [30, 99, 41], {99: "Refused"})
    with pytest.warns(DataWarning, match="'v'.*99 = 'Refused'.*na_values="):
        assert cells(read_table(path).v) == [30, 99, 41]
    with silent():
        for code in (99, "Refused"):
            assert cells(read_table(path, na_values=[code]).v) == [30, None, 41]
        write_labelled(path, [1, 2, 10], {1: "1", 2: "2.0", 10: "10"})
        assert read_table(path).v.sum() == 13
        write_labelled(path, [3, 1, 9, NAN], {3: "high", 1: "low", 9: "Refused"})
        got = read_table(path, na_values=["Refused"]).v
        assert (cells(got), list(got.cat.categories)) == (
            ["high", "low", None, None],
            ["low", "high"],
        )
        write_labelled(path, [1, 2, 3], {1: "1", 2: "10", 3: "2"})
        assert cells(read_table(path).v) == ["1", "10", "2"]
    write_labelled(path, [0, 1, 2], {0: "0", 1: "1", 2: "2 or more"})
    with pytest.warns(DataWarning, match="2 or more"):
        assert cells(read_table(path).v) == [0, 1, 2]


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_codes_with_one_label_stay_apart(tmp_path, ending):
    path = write_labelled(tmp_path / f"t.{ending}", [1, 2, 3], {1: "other", 2: "b", 3: "other"})
    assert cells(read_table(path).v) == ["other (1)", "b", "other (3)"]


def test_workbook_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in (["v", "w"], [1.234, 1], ["1.234", "#DIV/0!"], [], ["2,5", 3], [-99, 4]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    got = read_table(tmp_path / "t.xlsx", decimal=",", na_values=["-99,0"])
    assert (cells(got.v), cells(got.w)) == ([1.234, 1234, None, 2.5, None], [1, None, None, 3, 4])


def test_parquet_indexes_and_long_integers(tmp_path):
    path = tmp_path / "t.parquet"
    frame = pd.DataFrame({"site": [7, 7, 9], "v": [1.0, 2, 3]})
    for saved in (frame.set_index("site"), frame.set_index("site", drop=False), frame.iloc[[0, 2]]):
        got = read_table(write(saved, path))
        assert (list(got), got.site.iloc[-1]) == (["site", "v"], 9)
    assert cells(read_table(write(frame.set_axis(list("abc")), path))["index"]) == list("abc")
    ids = [10**17 + 1, None, -(10**17) - 2, 10**17 + 2]
    pq.write_table(pa.table({"id": ids, "n": [1, None, 2, 3], "l": [[1], [], [2], None]}), path)
    got = read_table(path, na_values=[10**17 + 2])
    assert (cells(got.id), got.n.dtype) == ([*ids[:3], None], float)
    pd.DataFrame({"id": pd.array(ids, "Int64"), "v": 1}).set_index("id").to_parquet(path)
    assert cells(read_table(path).id) == ids


def test_r_types(tmp_path):
    ids = np.array([10**17 + 1, -(2**63), 10**17 + 2])
    path = write_r(
        tmp_path / "t.rds",
        day=([0.0, 366, NAN], {"class": ["Date"]}),
        at=([1.5, 60, NAN], {"class": ["POSIXct", "POSIXt"]}),
        id=(ids.view(float), {"class": ["integer64"]}),
        spss=([1.0, 8, 98], {"na_values": [8.0], "na_range": [90.0, 99]}),
        month=([2020.5, 2021, 2022], {"class": ["yearmon"]}),
    )
    with pytest.warns(DataWarning, match="'month' is stored as 'yearmon'"):
        got = read_table(path)
    assert cells(got.day) == [pd.Timestamp("1970-01-01"), pd.Timestamp("1971-01-02"), None]
    assert got["at"][0] == pd.Timestamp("1970-01-01 00:00:01.5")
    assert (cells(got.id), cells(got.spss)) == ([10**17 + 1, None, 10**17 + 2], [1, None, None])


def test_r_gaps_factors_row_names_and_workspaces(tmp_path):
    frame = pd.DataFrame(
        {
            "f": pd.Categorical(["low", None, "high"], pd.Index(["low", "high"], object)),
            "i": pd.array([1, None, 3], "Int32"),
            "b": pd.array([True, None, False], "boolean"),
            "s": pd.array(["NA", None, "ü"], "string[python]"),
        },
        index=pd.Index(["u", "v", "w"], object),
    )
    rdata.write_rda(tmp_path / "t.rda", {"old": frame[:1], "new": frame})
    with pytest.raises(DataError, match=r"sheet=.*old, new"):
        read_table(tmp_path / "t.rda")
    got = read_table(tmp_path / "t.rda", sheet="new")
    assert list(got.f.cat.categories) == ["low", "high"]
    assert [cells(got.iloc[i]) for i in (0, 1)] == [["u", "low", 1, True, "NA"], ["v", *[None] * 4]]


@pytest.mark.parametrize(("ending", "shape"), [("sav", "MOYR8"), ("xpt", "MONYY7.")])
def test_dates_are_never_plain_numbers_in_silence(tmp_path, ending, shape):
    frame = pd.DataFrame({"day": pd.to_datetime(["2020-03-01"]), "month": [21975.0]})
    writer = pyreadstat.write_sav if ending == "sav" else pyreadstat.write_xport
    writer(frame, str(tmp_path / f"t.{ending}"), variable_format={"month": shape})
    with pytest.warns(DataWarning, match="'month' is stored as"):
        assert read_table(tmp_path / f"t.{ending}").day[0] == frame.day[0]


@pytest.mark.parametrize("ending", ["sav", "sas7bdat", "xpt", "rds", "rda"])
def test_damage_and_absent_libraries_are_named(tmp_path, monkeypatch, ending):
    path = tmp_path / f"t.{ending}"
    path.write_bytes(b"rubbish!" * 100)
    with pytest.raises(DataError, match="damaged"):
        read_table(path)
    for module in ("pyreadstat", "rdata.parser"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=r"pip install (pyreadstat|rdata)"):
        read_table(path)


def test_the_command_warns_only_of_columns_that_it_uses(data, tmp_path, capsys):
    data["age"] = 97 + data.index % 3
    path = str(tmp_path / "t.dta")
    data.to_stata(path, value_labels={"age": {99: "refused"}})
    for confounder, warned in (("x1", False), ("age", True), ("C(age)", True)):
        assert main([f"y ~ a | {confounder}", path, "--method", "eb"]) == 0
        assert ("refused" in capsys.readouterr().err) == warned


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet"])
def test_long_ids_are_clusters_of_their_own(data, tmp_path, ending):
    ids = [None if i == 3 else (-1) ** i * (10**17 + i % 30) for i in range(len(data))]
    path = tmp_path / f"t.{ending}"
    if ending == "parquet":
        pq.write_table(pa.table({**data, "id": ids}), path)
    else:
        write(data.assign(id=[str(i or "") for i in ids]), path)
    flags = ["--method", "eb", "--cluster", "id", "--save", str(tmp_path / "fit")]
    assert main(["y ~ a | x1", str(path), *flags]) == 0
    want = eb("y ~ a | x1", data.assign(id=data.index % 30).drop(3), cluster="id")
    assert_allclose(load(tmp_path / "fit").bse, want.bse)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 999),
    digits=st.sampled_from([2, 4, 9]),
    code=st.sampled_from([-99, 9999, -9e9, -99.5]),
    holes=st.lists(
        st.tuples(st.integers(0, 78), st.sampled_from("yax"), st.booleans()), max_size=8
    ),
)
def test_every_format_gives_the_same_fit(tmp_path, seed, digits, code, holes):
    random = np.random.default_rng(seed)
    x, u, e = random.normal(size=(3, 80))
    clean = pd.DataFrame({"y": x + u + e, "a": 0.2 * x + u, "x": x}).round(digits)
    clean["g"] = random.choice(["low", "mid", "très haut"], 80)
    saved = clean.copy()
    for row, name, coded in holes:
        clean.loc[row, name] = NAN
        saved.loc[row, name] = code if coded else NAN
    want = eb("y ~ a | x + g", clean)
    for ending in FORMATS:
        table = read_table(write(saved, tmp_path / f"t.{ending}"), na_values=[code])
        got = eb("y ~ a | x + g", table)
        assert_allclose([got.params, got.bse], [want.params, want.bse], rtol=1e-6, err_msg=ending)
        assert_allclose(got.weights, want.weights, rtol=1e-6, err_msg=ending)
