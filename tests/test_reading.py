import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from e2bstats import DataError, DataWarning, E2BError, read_table

CLEAN = "y,dose,town\n1.5,1200,Köln\n-2.25,3,Graz\n,1000000,Graz\n"
EXPECTED = pd.DataFrame(
    {"y": [1.5, -2.25, np.nan], "dose": [1200, 3, 10**6], "town": ["Köln", "Graz", "Graz"]}
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n\n,,,,\n"),
        CLEAN.replace("\n,", "\nNA,"),
        CLEAN.replace("\n,", "\n.,"),
        "Table 1\n\n" + CLEAN,
        "Table 1,,\nExported 2020,,\n" + CLEAN,
        "Doses, by town\n" + CLEAN,
        "sep=|\n" + CLEAN.replace(",", "|"),
        "y;dose;town\n1,5;1.200;Köln\n-2,25;3;Graz\n;1.000.000;Graz\n",
        "y;dose;town\n1,5;1\u00a0200;Köln\n−2,25;3;Graz\n;1 000 000;Graz\n",
        'y,dose,town\n1.5,"1,200",Köln\n-2.25,3,"Graz"\n,"1,000,000",Graz',
    ],
)
def test_as_people_save_it(read, content):
    assert_frame_equal(read(content), EXPECTED)


def test_code_pages(read):
    with pytest.warns(DataWarning, match="Köln"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("y,t\n1,Łódź\n".encode("cp1250"), encoding="cp1250").t[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,a\n" + "1,2\n" * 5 + "3,oops\n", "'a' holds 'oops' on line 7"),
        ("y,a\n1,5%\n2,6%\n", "'a' holds '5%'"),
        ("y;a\n1,234;2\n5,678;3\n", "ambiguous"),
        ("y;a\n1.234;2\n5.678;3\n", "ambiguous"),
        ("y;a\n1.5;2\n5,5;3\n2.5;3\n", "'5,5' on line 3"),
        ("y,a\n1,2\n3\n4,5\n", "line 3 has 1 cells"),
        ("y,a\n1,2\n3,4,5\n4,5\n", "line 3 has 3 cells"),
        ("y,a,y\n1,2,3\n", "two columns are named 'y'"),
        ('y,a\n1,"2\n3,4\n', "line 2 is never closed"),
        ("1,2\n3,4\n", "Add a header"),
        ("id,a\nu,2\nv,3\nTotal,5\n", "line 4 looks like a summary"),
        ("", "no rows"),
        (b"\x89PNG\x00\x01", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_options_settle_it(read):
    assert read("y;a\n1,234;2\n", decimal=",").y[0] == 1.234
    assert read("y;a\n1,234;2\n", decimal=".").y[0] == 1234
    content = "y,a\n" + "1,2\n" * 5 + "3,refused\n"
    assert read(content, na_values=["refused"]).a.isna().sum() == 1
    assert read(content, text=["a"]).a[0] == "2"


def test_codes_and_booleans_keep_their_meaning(read):
    frame = read("zip,id,ok\n01001,9007199254740993,TRUE\n10001,9007199254740992,false\n")
    assert frame.values.tolist() == [
        ["01001", "9007199254740993", True],
        ["10001", "9007199254740992", False],
    ]


def test_excel_stata_and_parquet(tmp_path):
    EXPECTED.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    EXPECTED.to_stata(tmp_path / "t.dta", write_index=False, version=118)
    EXPECTED.to_parquet(tmp_path / "t.parquet")
    for name in ("t.xlsx", "t.dta", "t.parquet"):
        assert_frame_equal(read_table(tmp_path / name), EXPECTED, check_dtype=False)
        (tmp_path / name).write_bytes(b"rubbish")
        with pytest.raises(DataError, match="damaged"):
            read_table(tmp_path / name)


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        EXPECTED[:1].to_excel(book, sheet_name="old", index=False)
        EXPECTED.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(DataError, match="old, new"):
        read_table(tmp_path / "t.xlsx")
    assert len(read_table(tmp_path / "t.xlsx", sheet="new")) == 3


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.one_of(
        st.binary(),
        st.text(),
        st.text('ab01.,;\t" \n\r-e#').map("u,v\n".__add__),
        st.text('a1.,;" \n'),
    )
)
def test_any_content_gives_a_table_or_our_error(read, content):
    try:
        assert len(read(content)) > 0
    except E2BError as error:
        assert "table.csv" in str(error)
