"""Delimited files as people save them."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import fastkf as fk
from fastkf.io import _limits

EXPECTED = pd.DataFrame(
    {
        "plant": ["00123", "00123", "04567"],
        "city": ["Düsseldorf", "Orléans, Nord", "Lyon"],
        "year": [1990, 1991, 1992],
        "output": [1234567.5, np.nan, -0.125],
        "labor": [1200, 980, 15000],
    }
)
CLEAN = """plant,city,year,output,labor
00123,Düsseldorf,1990,1234567.5,1200
00123,"Orléans, Nord",1991,,980
04567,Lyon,1992,-0.125,15000
"""
EUROPEAN = """plant;city;year;output;labor
00123;Düsseldorf;1990;1.234.567,5;1.200
00123;Orléans, Nord;1991;NA;980
04567;Lyon;1992;−0,125;15.000
"""
FORMS = {
    "clean": CLEAN,
    "European": EUROPEAN,
    "French": EUROPEAN.replace(".", "\u202f"),
    "tabs": EUROPEAN.replace(";", "\t"),
    "pipes": EUROPEAN.replace(";", "|"),
    "declared": "sep=;\n" + EUROPEAN,
    "thousands": CLEAN.replace("1234567.5,1200", '"1,234,567.5","1,200"'),
    "Indian": CLEAN.replace("1234567.5", '"12,34,567.5"'),
    "Swiss": CLEAN.replace("1234567.5", "1’234’567.5"),
    "title": "Census of plants\n\n" + CLEAN,
    "title with a comma": "Plants, 1990-92\nSource: census\n" + CLEAN,
    "padded title": "Plants;;;;\n;;;;\n" + EUROPEAN + ";;;;\n",
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spaces": EUROPEAN.replace(";", " ;  ").replace("\n", "\xa0\n"),
    "point for missing": CLEAN.replace(",,", ",.,"),
    "no last line end": CLEAN.rstrip(),
    "DOS end": CLEAN + "\x1a",
}


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fk.read_table(path, **options)

    return call


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("form", FORMS)
def test_layouts(read, form, end):
    pd.testing.assert_frame_equal(read(FORMS[form].replace("\n", end)), EXPECTED)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    pd.testing.assert_frame_equal(read(CLEAN.encode(encoding)), EXPECTED)


def test_gzip(read):
    pd.testing.assert_frame_equal(read(gzip.compress(CLEAN.encode())), EXPECTED)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("東京", "shift_jis"),
        ("Köln", "cp850"),
        ("Zürich", "mac_roman"),
    ],
)
def test_other_code_pages_must_be_named(read, word, encoding):
    raw = f"city,x\nRome,1\n{word},2\n".encode(encoding)
    with pytest.raises(fk.InputError, match=r"Line 3 is not UTF-8.*encoding="):
        read(raw)
    assert read(raw, encoding=encoding).city[1] == word


def test_a_word_that_fits_two_code_pages_gets_a_warning(read):
    with pytest.warns(fk.FastKFWarning, match="'Plzeò', not 'Plzeň'") as caught:
        read("city,x\nPlzeň,2\n".encode("cp1250"))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("text", "message", "options", "column"),
    [
        ('a,x\n1,"1,120"\n', "line 2, column 'x', '1,120'.*decimal=", {"decimal": "."}, [1120]),
        ("a;x\n1;1,120\n", "decimal=", {"decimal": ","}, [1.12]),
        ("a;x\n1;1.120\n2;963\n", "decimal=", {"decimal": ","}, [1120, 963]),
        ("a\tx\n1\t1.120\n", "decimal=", {"decimal": "."}, [1.12]),
        ("a;b;x\n0.5;0,5;1.120\n", "decimal=", {"text_columns": "X"}, ["1.120"]),
        ("a,x\n1,01/02/2020\n", "day_first=", {"day_first": True}, [pd.Timestamp("2020-02-01")]),
        ("a,x\n1,US\n2,NA\n", "NA could be a code", {"missing": ""}, ["US", "NA"]),
        ("Sales,Q\na,x\n1,2\n3,4\n", "Lines 1 and 2 could both", {"header_row": 2}, [2, 4]),
        ("a,x\n1,2\n3,4\nSource: BEA\n", "Line 4 has 1 cell.*footer", {"footer_rows": 1}, [2, 4]),
        (
            "nace;x\n10.1;1.200\n10.2;963\n",
            "decimal=",
            {"decimal": ",", "text_columns": "nace"},
            [1200, 963],
        ),
        ("x\n1.500\n963\n", "decimal=", {"decimal": ","}, [1500, 963]),
        ("t x\n1 100\n2 101\n", "looks like several.*delimiter=", {"delimiter": " "}, [100, 101]),
        ("a,x\n1,US\n2,NA\n3,EU27\n", "NA could be", {"text_columns": "x"}, ["US", "NA", "EU27"]),
        (
            "a,x\nA,2\nB,4\n,\nFrom WDI,\nIn 2024,\n",
            "Line 5.*footer_rows=2",
            {"footer_rows": 2},
            [2, 4],
        ),
        ("x\n1,5\n2,5\n", "header_row", {"delimiter": ";"}, [1.5, 2.5]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, message, options, column):
    with pytest.raises(fk.InputError, match=message):
        read(text)
    assert read(text, **options).x.tolist() == column


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        (["1.120", "2.500"], [1.12, 2.5]),
        (["1e-3", "2.5E+2", "+4"], [0.001, 250, 4]),
        (["0.1234567890123456789"], [0.1234567890123456789]),
        (["01.1", "01.10", "10.1"], ["01.1", "01.10", "10.1"]),
        (["12E3", "1234"], ["12E3", "1234"]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["9007199254740993", "NA"], ["9007199254740993", np.nan]),
        (["12345678901234567890"], ["12345678901234567890"]),
        (["13.01.2020", "01.02.2020"], pd.to_datetime(["2020-01-13", "2020-02-01"])),
        (["1/13/2020", "NA"], pd.to_datetime(["2020-01-13", None])),
        (["25mar1990", "1990-03-26"], pd.to_datetime(["1990-03-25", "1990-03-26"])),
        (["TRUE", "False"], [True, False]),
        (['"two\nlines"', "5%"], ["two\nlines", "5%"]),
    ],
)
def test_kinds_of_value(read, cells, column):
    found = read("a,x\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))).x
    expected = pd.Series(column, name="x").astype(object)
    pd.testing.assert_series_equal(found.astype(object), expected, check_exact=True)
    assert found.dtype.kind == pd.Series(column).dtype.kind


def test_headers(read):
    assert list(read(",x,y\n1,2,3\n2,4,5\n")) == ["column_1", "x", "y"]
    assert list(read("land,1990,1991,1992\nUS,1,2,3\n")) == ["land", "1990", "1991", "1992"]
    assert read("1,2\n3,4\n", header_row=0).to_dict("list") == {
        "column_1": [1, 3],
        "column_2": [2, 4],
    }
    assert read("Nile\n\nflow\n1\n2\n").flow.tolist() == [1, 2]


def test_own_missing_markers(read):
    assert read("a,x\n1,-99\n2,3\n3,n.a.\n", missing=[-99, "n.a."]).x.isna().tolist() == [1, 0, 1]


@pytest.mark.parametrize("text", ["a,x\n1,-99.0\n2,2.5\n", "a;x\n1;-99,00\n2;2,5\n"])
def test_a_numeric_marker_however_it_is_written(read, text):
    np.testing.assert_equal(read(text, missing=-99).x.to_numpy(), [np.nan, 2.5])


@pytest.mark.parametrize("marker", [":", "n.a."])
@pytest.mark.parametrize("space", ["", "\n"])
def test_a_first_row_of_gaps_is_not_the_header(read, marker, space):
    table = read(f"t,x\n{space}1990Q1,{marker}\n1990Q2,2\n1990Q3,3\n", missing=marker)
    np.testing.assert_equal(table.x.to_numpy(), [np.nan, 2, 3])


def test_an_empty_line_in_a_lone_column_is_a_gap(read):
    with pytest.warns(fk.FastKFWarning, match="empty lines within it") as caught:
        np.testing.assert_equal(read("x\n1\n\n3\n\n").x.to_numpy(), [1, np.nan, 3])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("1 2 3 #DIV/0!", {}, "line 5, column 'x', '#DIV/0!' is not a valid number"),
        ("1 2 3 : : : :", {}, "line 5, column 'x', ':' is not a valid number"),
        ("1 2 3 01.05.2020", {}, "'01.05.2020' is not a valid number"),
        ("2020-02-01 2020-02-30", {}, "'2020-02-30' is not a valid date"),
        ("01/02/2020 13/01/2020", {"day_first": False}, "'13/01/2020'.*date.*day_first="),
    ],
)
def test_a_stray_cell_is_pointed_out(read, cells, options, message):
    text = "a,x\n" + "".join(f"1,{cell}\n" for cell in cells.split())
    with pytest.warns(fk.FastKFWarning, match=message) as caught:
        assert read(text, **options).x.tolist() == cells.split()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "It is empty"),
        ("a,b\n", {}, "no rows of data"),
        ("1,2\n3,4\n", {}, "Line 1 looks like data"),
        ("1990Q1,NA\n1990Q2,2\n1990Q3,3\n", {}, "Line 1 looks like data"),
        ("AT,Vienna,x,1\nBE,Ghent,y,2\n", {}, "Line 1 looks like data"),
        ('"year,x"\n"1990,1"\n"1991,2"\n', {}, "'year,x', looks like several"),
        ("year,x;\n1990,1;\n1991,2;\n", {}, "'year,x', looks like several"),
        ("a,b\n1,2\n", {"day_first": "no"}, "day_first must"),
        ("a,b\n1,2\n", {"delimiter": 1}, "one character"),
        ("a,,c,,e\n1,2,3,4,5\n", {}, "Line 1 does not name every column"),
        ("a,a\n1,2\n", {}, "Two columns are named 'a'"),
        ("a,b\n1,2\n3,4\n5,6\n7,1,200\n8,9\n1,2\n", {"header_row": 1}, "Line 5 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3 has 2 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "begins in line 2.*quotation"),
        ('a,b\n1,"x\n2,y\n3,z"\n4,w\n', {}, "begins in line 2.*quotation"),
        ("a,b\n1,0.5\n", {"decimal": ","}, "'0.5' is not a number with decimal=','"),
        ("a,b\n1,2\n", {"text_columns": "c"}, "text_columns has 'c'"),
        ("a,b\n1,2\n", {"sheet": 0}, "text file, to which sheet= does not apply"),
        ("a,b\n1,2\n", {"header_row": 9}, "No row begins in line 9"),
        ("a,b\n1,2\n", {"encoding": "nonsense"}, "no text encoding 'nonsense'"),
        ("a,b\n1,2\n", {"delimiter": "::"}, "one character"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), {}, "not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not text"),
        (b"\xd0\xcf\x11\xe0 and so on", {}, r"old \.xls"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], {}, "gzip file is damaged"),
    ],
)
def test_faults(read, content, options, message):
    with pytest.raises(fk.InputError, match=message):
        read(content, **options)


def test_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv\. No such file") as caught:
        fk.read_table(tmp_path / "absent.csv")
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), fk.InputError)
    with pytest.raises(fk.InputError, match="Cannot read"):
        fk.read_table(tmp_path)
    with pytest.raises(fk.InputError, match="must name a file"):
        fk.read_table(pd.DataFrame())


def test_limits(read, tmp_path, monkeypatch):
    assert read(",".join(f"x{k}" for k in range(2000)) + "\n" + "1," * 1999 + "1").shape == (
        1,
        2000,
    )
    with pytest.raises(fk.TooLargeError, match="over 20,000 columns"):
        read("x," * 300_000 + "\n")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(fk.TooLargeError, match="limit of 1,024 MB"):
        fk.read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(_limits, "MOST_BYTES", 2**20)
    with pytest.raises(fk.TooLargeError, match="expands to"):
        read(gzip.compress(bytes(2**21)))
    monkeypatch.setattr(_limits, "MOST_CELLS", 10)
    with pytest.raises(fk.TooLargeError, match="cells"):
        read(CLEAN)
