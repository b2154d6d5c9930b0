"""The reader's calls on dicts, DataFrames, JSON, folders and workbooks."""

import datetime
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from admbpy.errors import InputError, ModelError
from admbpy.reading import Column, open_source, require


def reader_of(data):
    return open_source(data).reader()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "Zones.CSV").write_text("zone,area\n1,110\n2,160\n")
    (tmp_path / "landings.csv").write_text("Year,zone,Landings (t)\n1999,1,5.5\n\n1999,9,\n2000,9,7\n")
    (tmp_path / "._Zones.CSV").write_bytes(b"\0\5\26\7")
    return tmp_path


def test_entries_of_a_dict():
    reader = reader_of({"n": 3.0, "X": [[1, 2], [3, None]], "r": [[1], [2, 3]], "s": "a", "on": True, "one": [2]})
    assert type(reader.data("n", dtype=int)) is int
    np.testing.assert_array_equal(reader.data("x", (2, 2)), [[1, 2], [3, np.nan]])
    assert reader.gaps == {"x": "the data, 'X'[1][1]"}
    assert [part.tolist() for part in reader.data("r", (2, np.array([1, 2])))] == [[1], [2, 3]]
    assert (reader.data("s", dtype=str), reader.data("on", dtype=bool), reader.data("one", ())) == ("a", True, 2)
    assert reader.data("absent", default=None) is None
    assert reader_of({"x": None}).data("x", default=1) == 1


@pytest.mark.parametrize(
    ("checks", "message"),
    [
        ({"shape": 2}, r"shape \(3,\), and the model expects \(2,\)"),
        ({"min": 1}, r"'x'\[0\]: 0 is below the minimum of 1"),
        ({"above": 0}, "must be above 0"),
        ({"max": 1}, r"\[1\]: 2.5 is above the maximum"),
        ({"missing": False}, r"\[2\]: the value is missing"),
        ({"dtype": int}, "missing"),
        ({"shape": 3.0}, "dtype=int"),
    ],
)
def test_checks_on_an_entry(checks, message):
    with pytest.raises(InputError, match=message):
        reader_of({"x": [0, 2.5, np.nan]}).data("x", **checks)


def test_gaps_of_every_kind():
    for values in (np.ma.masked_equal([1, -9], -9), pd.Series([1, None], dtype="Int64"), ["1", "NA"], {1: None, 0: 1}):
        np.testing.assert_array_equal(reader_of({"x": values}).data("x"), [1, np.nan])


def test_names_prefer_exact_then_earlier():
    reader = reader_of({"m": 1, "M": 2, "L1": 3, "Length": 4})
    assert [reader.data("m"), reader.data("M"), reader.data("length", aliases=["L1"])] == [1, 2, 4]
    reader.data("l1"), reader.data("L1")
    assert "read as both" in reader.finish()[0].message


def test_a_source_is_a_snapshot():
    array, frame = np.ones(2), pd.DataFrame({"y": [1.0, 1.0]})
    source = open_source({"x": array, "t": frame})
    digest = source.digest()
    array[0] = frame.loc[0, "y"] = 5
    source.reader().data("x")[1] = 5
    table = source.reader().table("t", {"y": float})
    table.loc[1, "y"] = 5
    reader = pickle.loads(pickle.dumps(source)).reader()
    assert reader.data("x").tolist() == reader.data("y").tolist() == [1, 1]
    assert source.digest() == digest != open_source({"x": array, "t": frame}).digest()


def test_files_are_read_once(folder):
    source = open_source(folder)
    for path in source.paths:
        path.unlink()
    assert pickle.loads(pickle.dumps(source)).reader().data("area").tolist() == [110, 160]


def test_names_in_a_folder(folder):
    reader = reader_of(folder)
    assert (reader.has("zones"), reader.has("area"), reader.has("tags")) == (True, True, False)
    assert reader.data("zones").tolist() == [[1, 110], [2, 160]]
    assert reader.data("landings")[0] == 5.5
    with pytest.raises(InputError, match="Both 'zone' in"):
        reader.data("zone")
    with pytest.raises(InputError, match="Did you mean 'landings'"):
        reader.table("landing")


def test_keys_dropped_rows_and_require(folder):
    reader = reader_of(folder)
    with pytest.raises(InputError, match="rows 2 and 4: both have year 1999"):
        reader.table("landings", {"year": int}, key="year")
    table = reader.table(
        "landings", {"year": int, "zone": str, "landings": Column(missing="drop")}, key=("year", "zone")
    )
    assert [(kind, "1 row" in message) for kind, message in reader.finish()] == [("dropped_rows", True)]
    late = table[table.year > 1999]
    with pytest.raises(InputError, match=r"landings.csv, row 5, column 'zone': '9' is not a zone\.$"):
        require(late, "zone", late.zone.isin(["1", "2"]), "is not a zone")
    renumbered = table.reset_index(drop=True)
    with pytest.raises(InputError, match=r"landings.csv, column 'Year': 1999 is early \(1 more"):
        require(renumbered, "year", renumbered.year > 2000, "is early")
    with pytest.raises(ModelError):
        require(table, "year", table.year, "is not a test")


def test_optional_tables_and_columns(folder):
    reader = reader_of(folder)
    columns = {"zone": str, "area": int, "share": Column(default=1), "day": Column("date", default=None)}
    present, absent = reader.table("zones", columns), reader.table("tags", columns, optional=True)
    assert present.share.tolist() == [1, 1]
    assert absent.empty
    assert absent.dtypes.tolist() == present.dtypes.tolist()


def test_an_optional_table_is_not_overlooked(folder):
    (folder / "discard.csv").write_text("length,share\n1,1\n")
    reader = reader_of(folder)
    assert reader.table("discards", optional=True).empty
    assert "misspelt" in reader.finish()[0].message
    workbook(folder / "tags.xlsx", tags=[["a"], [1]])
    with pytest.raises(InputError, match="Save it as CSV"):
        reader_of(folder).table("tags", optional=True)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_one_table_serves_one_name(form):
    reader = reader_of(form({"year": [1], "1960": [2], "1961": [None]}))
    assert not reader.has("returns")
    assert reader.table("catch", optional=True).empty
    assert list(reader.table("returns", {"year": int}, others=Column(missing="keep"))) == ["year", "1960", "1961"]
    with pytest.raises(InputError, match="needs both 'returns' and 'catch'"):
        reader.table("catch")


def test_remarks_beside_a_wide_table_are_left_out():
    reader = reader_of({"year": [1], "1960": [2], "Remarks": ["checked"]})
    assert list(reader.table(None, {"year": int}, others=float)) == ["year", "1960"]
    assert "'Remarks'" in reader.finish()[0].message


def test_labels_and_choices():
    assert reader_of({"x": "4\xa02000"}).data("x", dtype=str) == "4 2000"
    reader = reader_of({"a": ["3", 3, 3.0, " 3.0"], "b": ["dome", "DOME", "na", "NA"]})
    table = reader.table(None, {"a": str, "b": Column(str, choices=["Dome", "NA"])})
    assert table.to_dict("list") == {"a": ["3"] * 4, "b": ["Dome", "Dome", "NA", "NA"]}
    with pytest.raises(InputError, match="row 2, column 'b': 'na' is not one of dome"):
        reader.table(None, {"b": Column(str, choices=["dome"], missing="keep")})


def test_dates_and_index_of_a_frame():
    when = pd.to_datetime(["2002-07-03 23:30", None]).tz_localize("America/New_York")
    reader = reader_of(pd.DataFrame({"year": [1, 2], "d": when}).set_index("year"))
    assert reader.data("d", dtype="date").tolist() == [datetime.date(2002, 7, 3), None]
    assert reader.data("year").tolist() == [1, 2]
    with pytest.raises(InputError, match="not a number"):
        reader.data("d")


def test_json(tmp_path):
    path = tmp_path / "d.json"
    for text in ('{"x": [1, 2.5]}', '[{"x": 1}, {"x": "2.5"}]', '{"t": {"x": [1, 2.5]}}', '{"x": {"0": 1, "1": 2.5}}'):
        path.write_text(text)
        assert reader_of(path).data("x").tolist() == reader_of(path).table(None, {"x": float}).x.tolist() == [1, 2.5]
    for text, message in [('{"x": 1,\n}', "line [12]"), ('{"x": 1, "x": 2}', "twice")]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            reader_of(path).data("x")
    path.write_text('{"x": Infinity}')
    assert reader_of(path).data("x") == np.inf
    with pytest.raises(InputError, match="finite"):
        reader_of(path).data("x", dtype=int)


def test_a_workbook_with_one_sheet_of_data_is_one_table(tmp_path):
    rows = [[], [None, "Tags"], [None, "zone", "d", "x"], [None, 3, datetime.datetime(2002, 7, 3), "1,5"]]
    reader = reader_of(workbook(tmp_path / "w.xlsx", Notes=[["Made by Anna"], ["in May"]], Sheet1=rows))
    table = reader.table("tags", {"zone": str, "d": "date", "x": float})
    assert table.loc[4].tolist() == ["3", pd.Timestamp("2002-07-03"), 1.5]
    with pytest.raises(InputError, match=r"w.xlsx, sheet 'Sheet1', row 4, column 'zone': 3 is above"):
        reader.data("zone", max=2)


def test_faulty_workbooks(tmp_path):
    path = workbook(tmp_path / "w.xlsx", a=[["x", "y"], [1, "=A2*2"]], b=[["z", "w"], [1, 2]])
    assert reader_of(path).table("b").z.item() == 1
    with pytest.raises(InputError, match="cell B2: the formula has no stored result"):
        reader_of(path).table("a")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="cannot be read as an"):
        reader_of(path).table()


def test_what_is_not_data(tmp_path):
    with pytest.raises(InputError, match="no data were given"):
        reader_of(None).data("x")
    for data, message in [(tmp_path / "x.csv", "does not exist"), (tmp_path, "has no"), ("a.xls", "Save"), (3, "int")]:
        with pytest.raises(InputError, match=message):
            open_source(data)
    for name in ("decimal", "date_order", "encoding"):
        with pytest.raises(InputError, match="'x'"):
            open_source({}, {name: "x"})


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
@pytest.mark.parametrize("other", ["Catch", "catch (t)", "landings"])
def test_a_second_column_that_fits_is_named(form, other):
    def said(values, read):
        reader = reader_of(form({"catch": [1.0, 2.0], other: values}))
        assert list(read(reader)) == [1, 2]
        return [notice.message for notice in reader.finish()]

    def as_entry(reader):
        return reader.data("catch", aliases=["landings"])

    def in_table(reader):
        return reader.table(None, {"catch": Column(aliases=["landings"])})["catch"]

    for read in (as_entry, in_table):
        (message,) = said([3.0, 4.0], read)
        assert f"both 'catch' and '{other}'" in message and "'catch' is used" in message
        assert not said([1, 2], read)


def test_columns_that_the_model_tells_apart_are_no_rivals():
    reader = reader_of({"catch": [1.0], "landings": [2.0], "m": 1, "M": 2})
    reader.data("catch", aliases=["landings"]), reader.data("landings"), reader.data("M")
    assert not reader.finish()
