"""Durations keep their days, and an odd date costs no other column."""

import struct

import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from conftest import DATA

from e2bstats import DataWarning, read_table


@pytest.mark.parametrize("shape", ["DTIME11", "TIME11"])
def test_a_duration_beyond_a_day(tmp_path, shape):
    hours, path = [2, 26, -3], str(tmp_path / "stays.sav")
    table = pd.DataFrame({"stay": [3600.0 * h for h in hours]})
    pyreadstat.write_sav(table, path, variable_format={"stay": shape})
    assert (read_table(path).stay / pd.Timedelta(hours=1)).tolist() == hours


def write_spss(table, path):
    pyreadstat.write_sav(table, str(path), variable_format={"odd": "DATE11", "fine": "DATE11"})


def write_sas(table, path):
    pyreadstat.write_xport(table, str(path), variable_format={"odd": "DATE9.", "fine": "DATE9."})


@pytest.mark.parametrize(("name", "write"), [("t.sav", write_spss), ("t.xpt", write_sas)])
def test_one_odd_date(tmp_path, name, write):
    write(pd.DataFrame({"odd": [1e15], "fine": [86_400.0], "x": [2.5]}), tmp_path / name)
    with pytest.warns(DataWarning, match="'odd'"):
        table = read_table(tmp_path / name)
    assert (table.odd[0], table.x[0]) == (1e15, 2.5)
    assert table.fine[0].year in (1582, 2196)  # a day after SPSS's origin, or 86,400 after SAS's


def test_one_odd_date_in_parquet(tmp_path):
    odd = pyarrow.array([2_000_000_000], "int32").cast("date32")
    pyarrow.parquet.write_table(pyarrow.table({"odd": odd, "x": [2.5]}), tmp_path / "t.parquet")
    with pytest.warns(DataWarning, match="'odd'"):
        assert read_table(tmp_path / "t.parquet").iloc[0].tolist() == [2e9, 2.5]


def test_the_stata_format_that_r_writes(tmp_path):
    header = struct.pack("<4Bhi99x", 110, 2, 1, 0, 1, 2)
    column = struct.pack("<c33s4x12s119x", b"d", b"dose", b"%9.0g")
    (tmp_path / "t.dta").write_bytes(header + column + struct.pack("<2d", 0.25, 7))
    assert read_table(tmp_path / "t.dta").dose.tolist() == [0.25, 7]


def test_text_that_r_made_from_numbers():
    # R 4 wrote data.frame(real = as.character(c(0.1 * 3, NA)), whole = as.character(c(NA, 7L))).
    table = read_table(DATA / "as_character.rds", text=["real", "whole"])
    assert table.astype(object).fillna("gap").to_numpy().tolist() == [["0.3", "gap"], ["gap", "7"]]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_s_times_with_leap_seconds_are_pointed_out(tmp_path, version):
    path, times = tmp_path / "t.dta", pd.to_datetime(["2020-01-01", None])
    pd.DataFrame({"t": times}).to_stata(path, convert_dates={"t": "tc"}, version=version)
    path.write_bytes(path.read_bytes().replace(b"%tc", b"%tC"))
    with pytest.warns(DataWarning, match="'t' is stored as '%tC'"):
        found = read_table(path).t
    assert found[0] == 21_915 * 86_400_000 and found.isna()[1]
