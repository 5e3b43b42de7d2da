import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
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


def test_a_no_break_space_makes_no_new_level(read):
    assert read("y,t\n1,São Paulo\n2,São\u00a0Paulo\n").t.nunique() == 1


def test_code_pages(read):
    with pytest.raises(DataError, match="UTF-8 but for a letter on line 4"):
        read("y,t\n1,Köln\n2,Köln\n".encode() + "3,Köln\n".encode("cp1252"))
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
        ("u,2.5\nv,4\n", "Add a header"),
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


@pytest.mark.parametrize(
    ("content", "code", "want"),
    [
        ("y,a\n-99.0,1\n-9.9e1,1\n2.5,1\n", "-99", [np.nan, np.nan, 2.5]),
        ("y;a\n-99,00;1\n-99;1\n2,5;1\n", -99.0, [np.nan, np.nan, 2.5]),
        ("y;a\n-99,000;1\n-99.000;1\n2,5;1\n", -99, [np.nan, -99000, 2.5]),
        ("y;a\n9.999;1\n9,999;1\n2,5;1\n", 9.999, [9999, np.nan, 2.5]),
        ("y;a\n-99.0;1\n2,5;1\n", -99, [np.nan, 2.5]),
    ],
)
def test_a_missing_code_matches_by_value(read, content, code, want):
    assert_array_equal(read(content, na_values=[code]).y, want)


def test_a_missing_code_takes_no_neighbour(read):
    content = "id,zip\n999999999999999999,007\n999999999999999998,7\n"
    assert read(content, na_values=[10**18 - 1, 7]).isna().values.tolist() == [
        [True, False],
        [False, True],
    ]


@pytest.mark.parametrize("sep", ",\t;")
@pytest.mark.parametrize("other", [("1", "1,2", "2,3"), ("1.2.3",) * 3, ("1.200.300",) * 3])
@pytest.mark.parametrize("cells", [("5.123", "4.500", "7"), ("5,123", "4,500", "7")])
def test_codes_in_one_column_do_not_change_another(read, sep, other, cells):
    def outcome(beside):
        rows = "".join(f'"{a}"{sep}"{b}"\n' for a, b in zip(cells, beside))
        try:
            return read(f"a{sep}b\n{rows}").a.tolist()
        except DataError as error:
            assert "on line 2" in str(error) and "decimal=" in str(error)

    assert outcome(other) == outcome("uvw")


def test_other_columns_settle_a_mark_but_never_turn_it(read):
    assert read("y;a\n-1,5;1.200\n").a[0] == 1200
    assert read("y;a\n1,5;1,200\n").a[0] == 1.2
    assert read('y,a\n1.5,"1,200"\n').a[0] == 1200
    with pytest.raises(DataError, match="ambiguous"):
        read("y\ta\n-1,5\t1.200\n")


def test_a_list_of_codes_is_not_a_decimal(read):
    content = 'y,drugs\n1,1\n2,"1,2"\n3,"2,3"\n'
    with pytest.warns(DataWarning, match="'drugs' holds '1,2' on line 3.*decimal="):
        assert read(content).drugs.tolist() == ["1", "1,2", "2,3"]
    assert read(content, decimal=",").drugs[1] == 1.2
    assert read(content + '4,"1,2,3"\n').drugs[3] == "1,2,3"


@pytest.mark.parametrize(("first", "second"), [("1.1", "1.10"), ("1e3", "1000"), ("-07", "-7")])
def test_codes_that_become_one_number_are_named(read, first, second):
    with pytest.warns(DataWarning, match=f"'w' holds both '{first}' and '{second}'.*text="):
        read(f"y,w\n1,{first}\n2,{second}\n")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cells", ["5 5.0 6.5", "0.00 -0.00 1.25", "1.5 1.50 -2.25", "+1 1 .5 0.5"])
def test_measurements_draw_no_warning(read, cells):
    assert read("y,w\n" + "".join(f"1,{cell}\n" for cell in cells.split())).w.dtype == float


@pytest.mark.parametrize(
    ("content", "want"),
    [
        ("y,a\n,\n1,2\n\n  \n3,4\n,\n", [np.nan, 1, 3, np.nan]),
        ("y\ta\n1\t2\n\t\n3\t4\n", [1, np.nan, 3]),
        ("y,a\n,\n1,2\n,\n,\n,\n3,4\n,\n", [1, np.nan, 3]),
        ("# of visits,y,town\n1,2,Graz\n3,4,Linz\n", [2, 4]),
        ("# by me, today\nv,y\nu,2\nw,4\n", [2, 4]),
        (",y\nu,2\nv,4\n", [2, 4]),
        ("# by me, today\nt,2019,y\nu,2,3\nv,5,6\n", [3, 6]),
        ("y,2019,2020\n1,2,3\n4,5,6\n", [1, 4]),
        ("y,t\nNA,u,\n1,v,\n2,v,\n", [np.nan, 1, 2]),
        ("y,t\n" + "1,a;b\n" * 9, [1] * 9),
        ('y,t\n1,"Main St\nBoston, MA"\n2,5 ft 3"\n3,"big" one\n', [1, 2, 3]),
        ('t,y\n"one\n""two""" ,1\nu,2\nv,3\n', [1, 2, 3]),
    ],
)
def test_every_row_is_kept(read, content, want):
    assert_array_equal(read(content).y, want)


@pytest.mark.parametrize("sep", ",\t")
@pytest.mark.parametrize("closing", ['5 ft 3"', '"', '"small', 'a "b" c'])
def test_a_stray_quote_is_named(read, sep, closing):
    content = f'y,t,a\n1,u,2\n3,"big,4\n5,v,6\n7,{closing},8\n9,w,0\n'
    with pytest.raises(DataError, match=r"quote .*line 3"):
        read(content.replace(",", sep))


def test_long_cells_are_read_and_messages_stay_short(read):
    limit = csv.field_size_limit()
    long = "z," * limit
    assert read(f'y,t\n1,"{long}"\n2,"{long}\nz"\n').t.tolist() == [long, long + "\nz"]
    assert csv.field_size_limit() == limit
    with pytest.raises(DataError, match="mostly numbers") as caught:
        read(f"y,{'n' * 999}\n" + "1,2\n" * 5 + f'3,"{long}"\n')
    assert len(str(caught.value)) < 400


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


def test_text_after_a_closing_quote_is_kept_as_written(read):
    table = read('y,t\n1,"Big" Jim\n2, "a,b" \n3,"1"2\n4,"say ""hi"""\n')
    assert table.t.tolist() == ['"Big" Jim', "a,b", '"1"2', 'say "hi"']


@pytest.mark.parametrize("record", [",", '""', ",,"])
def test_a_short_record_of_empty_cells_is_a_row_of_missing_values(tmp_path, record):
    (file := tmp_path / "table.csv").write_text(f"y,a,x\n1,2,3\n4,5,6\n{record}\n7,8,9\n1,1,2\n")
    assert_array_equal(read_table(file).x, [3, 6, np.nan, 9, 2])
