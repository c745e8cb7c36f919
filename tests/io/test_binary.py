"""Excel, Stata and Parquet files."""

import datetime as dt
import sys
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fastkf as fk

from .test_text import EXPECTED


def workbook(path, *rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return book


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.xlsx"


@pytest.mark.parametrize(
    "save",
    [
        lambda path: EXPECTED.to_excel(path, index=False),
        lambda path: EXPECTED.to_excel(path, index=False, startrow=3, startcol=2),
        lambda path: EXPECTED.to_stata(path, write_index=False, version=114),
        lambda path: EXPECTED.to_stata(path, write_index=False, version=118),
        lambda path: EXPECTED.astype({"year": "int16"}).to_parquet(path),
        lambda path: EXPECTED.set_index("plant").to_parquet(path),
    ],
)
def test_every_format_gives_the_same_table_whatever_its_name(path, save):
    save(path)
    pd.testing.assert_frame_equal(fk.read_table(path), EXPECTED)


def test_a_sheet_as_people_keep_it(path):
    rows = ["Plants"], [], [" id", "when", "x "], [123, dt.date(1990, 3, 1), "1,5"], []
    book = workbook(path, *rows, [4567, dt.date(1991, 3, 1), 2.5], [89, None, "#N/A"])
    for place in "A4", "A6", "A7":
        book.active[place].number_format = "00000"
    book.active["XFD900000"].number_format = "0.0"  # a format alone does not widen the table
    book.create_sheet("empty")
    book.save(path)
    table = fk.read_table(path)
    assert table.id.tolist() == ["00123", "04567", "00089"]
    assert table.when.tolist() == [pd.Timestamp("1990-03-01"), pd.Timestamp("1991-03-01"), pd.NaT]
    np.testing.assert_equal(table.x.to_numpy(), [1.5, 2.5, np.nan])


def test_merged_rows_are_pointed_out(path):
    book = workbook(path, ["Plants"], [], ["id", "x"], [7, 1], [None, 2])
    for place in "A1:B2", "A4:A5":
        book.active.merge_cells(place)
    book.save(path)
    with pytest.warns(fk.FastKFWarning, match="A4:A5 are merged") as caught:
        np.testing.assert_equal(fk.read_table(path).id.to_numpy(), [7, np.nan])
    assert caught[0].filename == __file__


def test_parquet_keeps_its_index_and_gives_ordinary_types(path):
    columns = {
        "day": [dt.date(1990, 3, 1), None],
        "x": [Decimal("1.5"), None],
        "n": pd.array([100, None], "Int8"),
    }
    pd.DataFrame(columns, index=[1990, 1995]).to_parquet(path)
    table = fk.read_table(path)
    assert [kind.kind for kind in table.dtypes] == list("iMff")
    assert table.iloc[0].tolist() == [1990, pd.Timestamp("1990-03-01"), 1.5, 100]
    assert (table.n * 2)[0] == 200
    EXPECTED.set_index("year", drop=False).to_parquet(path)
    pd.testing.assert_frame_equal(fk.read_table(path), EXPECTED)


def test_several_sheets_need_a_choice(path):
    with pd.ExcelWriter(path) as book:
        EXPECTED[:1].to_excel(book, sheet_name="Notes", index=False)
        EXPECTED.to_excel(book, sheet_name="Data", index=False)
    with pytest.raises(fk.InputError, match=r"sheets \['Notes', 'Data'\].*sheet="):
        fk.read_table(path)
    with pytest.raises(fk.InputError, match="no sheet 'Other'"):
        fk.read_table(path, sheet="Other")
    for sheet in "data", 1:
        pd.testing.assert_frame_equal(fk.read_table(path, sheet=sheet), EXPECTED)


def test_a_formula_without_its_value_is_not_a_gap(path):
    workbook(path, ["a", "b"], [1, "=A2*2"])
    with pytest.raises(fk.InputError, match="B2 has a formula but no value"):
        fk.read_table(path)


def test_stata_keeps_numbers_and_marks_missing_text(path):
    frame = pd.DataFrame(
        {"n": np.int8([100, 90]), "name": ["a", ""], "x": np.float32([0.5, np.nan])}
    )
    frame.to_stata(path, write_index=False, value_labels={"n": {100: "many", 90: "fewer"}})
    table = fk.read_table(path)
    assert (table.n * 2).tolist() == [200, 180]
    assert table.isna().sum().tolist() == [0, 1, 1]
    with pytest.raises(fk.InputError, match="Stata file, to which decimal= does not apply"):
        fk.read_table(path, decimal=",")


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"] = change(members["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * 2**25, "expands to 32 MB"),
        (lambda xml: xml.replace(b'"B2"', b'"XFD1000000"'), "1,000,000 rows by 16,384 columns"),
        (lambda xml: xml.replace(b'<row r="2"', b'<row r="999999999"'), "row beyond"),
        (lambda xml: b'<!DOCTYPE x [<!ENTITY a "b">]>' + xml, "XML entities"),
        (lambda xml: xml[:-30].replace(b"</row>", b""), "damaged"),
    ],
)
def test_a_workbook_that_would_expand_hugely_or_is_damaged(path, change, message):
    workbook(path, ["a", "b"], [1, 2])
    rewrite(path, change)
    with pytest.raises(fk.InputError, match=message):
        fk.read_table(path)


def test_a_sheet_that_understates_its_size_is_read_whole(path):
    workbook(path, ["a", "b"], [1, 2], [3, 4])
    rewrite(path, lambda xml: xml.replace(b'ref="A1:B3"', b'ref="A1"'))
    assert fk.read_table(path).shape == (2, 2)


@pytest.mark.parametrize("save", ["to_excel", "to_stata", "to_parquet"])
def test_a_file_that_was_cut_short(path, save):
    getattr(EXPECTED[["year", "labor"]], save)(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(fk.InputError, match="damaged"):
        fk.read_table(path)


def test_a_missing_reader_says_how_to_install_it(path, monkeypatch):
    workbook(path, ["a"], [1])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(fk.BuildError, match="pip install openpyxl"):
        fk.read_table(path)
