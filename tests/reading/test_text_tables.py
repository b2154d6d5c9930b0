"""Text tables as people save them: each gives the clean table, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

from admbpy.errors import InputError
from admbpy.reading import Column, open_source

CLEAN = "length,days,site\n28.5,127,Sète\n30.25,1068,Brest\n22,31,Vigo\n"
COLUMNS = {"length": float, "days": int, "site": str}
EXPECTED = {"length": [28.5, 30.25, 22.0], "days": [127, 1068, 31], "site": ["Sète", "Brest", "Vigo"]}
FRENCH = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **settings):
        path = tmp_path / "tags.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        reader = open_source(path, settings).reader()
        return reader.table(None, columns), reader.finish()

    return read


QUIET = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "decomposed accent": CLEAN.replace("è", "e\u0300"),
    "crlf and ctrl-z": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": FRENCH,
    "thousands points": FRENCH.replace("1068", "1.068"),
    "thousands spaces": FRENCH.replace("1068", "1\u202f068"),
    "thousands commas": CLEAN.replace("1068", '"1,068"'),
    "quoted decimal commas": CLEAN.replace("28.5", '"28,5"').replace("30.25", '"30,25"'),
    "tabs and decimal commas": FRENCH.replace(";", "\t"),
    "spaces and decimal commas": FRENCH.replace(";", "   "),
    "runs of tabs": HEADER.replace(",", "\t") + "\n" + BODY.replace(",", "\t\t"),
    "aligned with units": "Length (cm)  days  site\n" + BODY.replace(",", " "),
    "space after comma": CLEAN.replace(",", ", "),
    "declared separator": "sep=;\n" + FRENCH,
    "title": "Hake tags; 2002 to 2007\n\n" + CLEAN,
    "title with a comma": "Tags, 2002\n" + FRENCH,
    "padded title": "Hake tags,,\n,,\n" + CLEAN + ",,\n,,\n",
    "details": "Exported:,2019-10-17\nBy,Anna\n\n" + CLEAN,
    "group names": "Release,Release,Place\n" + CLEAN,
    "comments": '# 6" mesh, "wet\n' + HEADER + "\n# first leg\n" + BODY,
    "header as a comment": "# " + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "other spellings": "LENGTH_cm, Days ,Site\n" + BODY,
    "write.csv": '"","length","days","site"\n"1",28.5,127,"Sète"\n"2",30.25,1068,"Brest"\n"3",22,31,"Vigo"\n',
    "write.table": '"length" "days" "site"\n"4" 28.5 127 "Sète"\n"7" 30.25 1068 "Brest"\n"9" 22 31 "Vigo"\n',
}


@pytest.mark.parametrize("content", QUIET.values(), ids=QUIET)
def test_ordinary_forms_give_the_clean_table(read, content):
    table, notices = read(content)
    assert table.to_dict("list") == EXPECTED
    assert notices == []


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (f"{HEADER}\ncm,days,\n{BODY}", "row of units"),
        (CLEAN + "Total,1226,\n", "summary"),
        (CLEAN + "#25.5,12,Vigo\n", "beginning with #"),
        ("length (recapture),days,site\n" + BODY, "is used as 'length'"),
    ],
)
def test_assumptions_are_stated(read, content, words):
    table, notices = read(content)
    assert table.to_dict("list") == EXPECTED
    assert [words in notice.message for notice in notices] == [True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("30.25", "3O.25"), r"tags.csv, row 3, column 'length': '3O.25' is not a number"),
        (CLEAN.replace("30.25", "#DIV/0!"), r"row 3, column 'length': '#DIV/0!' is not a number"),
        (CLEAN.replace("30.25", "3_0"), "not a number"),
        (CLEAN.replace("30.25", "1e999"), "not a finite number"),
        (CLEAN.replace("30.25", "NA"), r"row 3, column 'length': the value is missing"),
        (CLEAN.replace("1068", "10.5"), "not a whole number"),
        (CLEAN.replace("30.25", "30,25"), "row 3: 4 cells under a header of 3"),
        (FRENCH.replace("22;", "22.5;"), "'22.5' has another decimal mark"),
        (CLEAN.replace("Sète", '"Sète'), "row 2: a quote is opened"),
        (CLEAN.replace("Vigo", '"Vigo'), "row 4: a quote is opened"),
        (CLEAN.replace(",", " ").replace(" 1068", ""), "row 3: 2 cells"),
        (CLEAN.replace("length", "lenght"), "no column 'length'. Did you mean 'lenght'"),
        (CLEAN.replace("length", "Length").replace("site", "LENGTH"), "both 'Length' and 'LENGTH'"),
        ("28.5,127\n30,68\n", "expected the names of the columns"),
        ("length,days\n28,5,12,5\n30,5,68,5\n", "row 2: 4 cells under a header of 2"),
        (HEADER, "no rows"),
        ("\n\n", "is empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_faults_are_placed(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "decimal"), [("a;b\n1,250;3\n", ","), ("a;b\n1.250;3\n", "."), ('a,b\n"1,250",3\n', ",")]
)
def test_a_mark_that_the_file_cannot_settle_is_asked_for(read, content, decimal):
    with pytest.raises(InputError, match="--set decimal=,"):
        read(content, {"a": float})
    assert read(content, {"a": float}, decimal=decimal)[0].a.item() == 1.25
    assert read(content, {"a": float}, decimal=",."[decimal == ","])[0].a.item() == 1250


def test_three_decimals_in_a_clean_file_are_decimals(read):
    table, notices = read("a,b\n1.250,3\n4.734,5\n", {"a": float})
    assert (table.a.tolist(), notices) == ([1.25, 4.734], [])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n28,5\n30\n", {"x": [28.5, 30]}),
        ("Fish lengths\nx\n1\n2\n", {"x": [1, 2]}),
        ("x\nCeltic Sea\nBiscay\n", {"x": ["Celtic Sea", "Biscay"]}),
        ("x  y\nCeltic Sea  1\nBay of Biscay  2\n", {"x": ["Celtic Sea", "Bay of Biscay"], "y": [1, 2]}),
        ("x,y\na,all\nb,1\nc,1 2\n", {"x": ["a", "b", "c"], "y": ["all", "1", "1 2"]}),
        ("x,y\na,1;2\nb,3;4\n", {"x": ["a", "b"], "y": ["1;2", "3;4"]}),
        ("x,y\n#12,1\n#13,2\n", {"x": ["#12", "#13"], "y": [1, 2]}),
        ("# by age, in tonnes,\nx,1,2\n1963,5,6\n", {"x": [1963], "1": [5], "2": [6]}),
        ("x,y\na1,1\na2,2\na3,4\nMean,2\n", {"x": ["a1", "a2", "a3", "Mean"], "y": [1, 2, 4, 2]}),
        ("x,y\n007,1\n010,2\n", {"x": ["007", "010"], "y": [1, 2]}),
    ],
)
def test_layouts_that_could_be_mistaken(read, content, expected):
    assert read(content, None)[0].to_dict("list") == expected


def test_an_empty_row_in_a_single_column_is_reported(read):
    assert "1 empty row, the first at row 3" in read("x\n1\n\n3\n\n", {"x": float})[1][0].message


def test_rows_are_numbered_as_the_user_sees_them(read):
    table, _ = read('Title\n\nlength,note\n1,"two\nlines"\n\n2,x\n', {"length": float})
    assert table.index.tolist() == [4, 7]


def test_another_code_page_is_asked_for(read):
    with pytest.raises(InputError, match="--set encoding="):
        read("site,n\nМурманск,1\n".encode("cp1251"), {"site": str})
    table, notices = read("site,n\nМурманск,1\n".encode("cp1251"), {"site": str}, encoding="cp1251")
    assert (table.site.item(), notices) == ("Мурманск", [])


def test_units_are_not_ignored_where_they_matter(read):
    with pytest.raises(InputError, match="no column 'years'"):
        read("dt (days),x\n1,2\n", {"years": Column(aliases=["dt"])})
    assert "different units" in read("L1 (cm),L2 (mm)\n1,2\n", {"L1": float, "L2": float})[1][0].message


@pytest.mark.parametrize(
    "cells",
    [
        ("2002-07-03", "2003-01-25T10:30:00"),
        ("03/07/2002", "25/01/2003"),
        ("7/3/2002 1:05 PM", "1/25/2003"),
        ("03.07.02", "25.01.03"),
        ("3 juil. 2002", "25 de enero de 2003"),
        ("July 3rd 2002", "25-Jan-2003"),
        ("20020703", "2003/1/25"),
        ("37440", "37646"),
    ],
)
def test_dates(read, cells):
    table, _ = read("d,n\n" + "".join(f"{cell},1\n" for cell in cells), {"d": "date"})
    assert table.d.tolist() == [pd.Timestamp("2002-07-03"), pd.Timestamp("2003-01-25")]


def test_a_date_order_is_never_guessed(read):
    content = "d,n\n03/07/2002,1\n01/02/2003,1\n"
    with pytest.raises(InputError, match=r"row 2, column 'd'.*--set date_order=dmy"):
        read(content, {"d": "date"})
    assert read(content, {"d": "date"}, date_order="mdy")[0].d.dt.month.tolist() == [3, 1]
    with pytest.raises(InputError, match=r"row 3.*order"):
        read("d,n\n25/07/2002,1\n07/25/2003,1\n", {"d": "date"})
    with pytest.raises(InputError, match="not a date"):
        read("d,n\n2003-02-30,1\n", {"d": "date"})


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr("admbpy.reading.files.SIZE_LIMIT", 10)
    with pytest.raises(InputError, match="the limit is"):
        read(CLEAN)


def test_real_tables_read_as_pandas_reads_them(cases):
    for path in [*cases.glob("growth/*/*.csv"), *cases.glob("spatial/hake/data/*.csv"), *cases.glob("xsa/cod4/*.csv")]:
        reader = open_source(path).reader()
        table, expected = reader.table(), pd.read_csv(path)
        assert (list(table), reader.finish()) == (list(expected), [])
        for name in expected.select_dtypes("number"):
            np.testing.assert_allclose(table[name], expected[name], rtol=1e-12)
