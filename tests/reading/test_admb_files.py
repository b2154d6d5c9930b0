"""ADMB's .dat, .pin and .par files, and start tables."""

import numpy as np
import pytest

from admbpy.errors import InputError
from admbpy.reading import open_source, read_starts

DAT = "# sizes\n4 3\n# catch\n1 2 3\n4 5 6\n7 8 9\n10 11 12\n# effort\n1.5 2 3 4\n# M\n0.2\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="m.dat"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return write


def catch_model(path):
    reader = open_source(path).reader()
    years, ages = reader.data("years", dtype=int), reader.data("ages", dtype=int)
    return reader.data("catch", (years, ages)), reader.data("effort", years), reader.data("M"), reader.finish()


def test_free_layout(write):
    reader = open_source(write("2 1 3#lengths\r\n1.0D+01 .5,\r-2e0\tNA hake\n# end\n\x1a")).reader()
    lengths = reader.data("lengths", reader.data("n", dtype=int), int)
    first, second = reader.data("x", (2, lengths))
    np.testing.assert_array_equal([*first, *second], [10, 0.5, -2, np.nan])
    assert (reader.data("name", dtype=str), reader.data("more", default=7)) == ("hake", 7)
    assert (reader.has("x"), reader.finish()) == (False, [])
    assert reader.gaps["x"].endswith("line 3, field 'x[1][2]'")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 3", "4 3.5", r"m.dat, line 2, field 'ages': 3.5 is not a whole number"),
        ("4 5 6", "4 6", r"m.dat, line 11: .* field 'M' .* Line 5 has 2 values"),
        ("1.5 2", "1.5", r"field 'M' .* 'effort' runs on into line 11"),
        ("4 5 6", "4 x 6", r"line 5, field 'catch\[1\]\[1\]': 'x' is not a number"),
        ("1.5", "1,500", "decimal commas"),
        ("4 3", "4000000000 3000000000", "the file ends"),
    ],
)
def test_faults_are_placed(write, old, new, message):
    with pytest.raises(InputError, match=message):
        catch_model(write(DAT.replace(old, new)))


def test_leftovers_are_reported(write):
    (notice,) = catch_model(write(DAT + "999\nthe end\n"))[-1]
    assert notice.kind == "unread_data"
    assert "3 values left unread after the last field, from line 12" in notice.message


@pytest.mark.parametrize(("old", "new"), [("4 5 6", "4 6"), ("1.5 2", "1.5")])
def test_a_spare_value_does_not_hide_a_dropped_one(write, old, new):
    assert [notice.kind for notice in catch_model(write(DAT.replace(old, new) + "999\n"))[-1]] == ["data"]


def starts_of(path):
    return [(start.name, start.label, start.values.tolist()) for start in read_starts(path)]


def test_start_files(write):
    par = "# Number of parameters = 5\n# a:\n1\n# b[1]:\n2 3\n# b[2]:\n4\n5\nfrom last year\n"
    assert starts_of(write(par, "m.par")) == [("a", None, [1]), ("b", None, [2, 3, 4, 5])]
    assert starts_of(write("# slope\n1\n# the rest\n2 3\n", "m.pin")) == [(None, None, [1, 2, 3])]
    assert starts_of(write("Name;Label;Estimate\nK;;0,2\nR;4;7\n", "s.csv")) == [("K", None, [0.2]), ("R", "4", [7])]
    assert starts_of(write("name value\nK 1.250\n", "s.txt")) == [("K", None, [1.25])]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("# a:\n1\n# a:\n2\n", "m.pin", "line 3: 'a' is given twice"),
        ("# a:\n1\n# b:\nnan\n", "m.pin", "line 4"),
        ("# a:\n", "m.pin", "no values"),
        ("name,value\nK,1\nK,2\n", "s.csv", "rows 2 and 3"),
        ("name,value\nK,\nM,1\n", "s.csv", "row 2, column 'value'"),
    ],
)
def test_faulty_start_files(write, text, name, message):
    with pytest.raises(InputError, match=message):
        read_starts(write(text, name))


def test_admbs_own_files(cases):
    catch, effort, mortality, notices = catch_model(cases / "admb/catage/catage.dat")
    assert (catch[0, 2], effort[-1], mortality, notices) == (646, 11.854, 0.3, [])
    assert [len(start.values) for start in read_starts(cases / "admb/catage/catage.par")] == [1, 1, 6, 18, 12]

    reader = open_source(cases / "unsolved/forest.dat").reader()
    reader.data("steps", dtype=int)
    k = reader.data("k", dtype=int)
    assert (reader.data("a", k + 1)[-1], reader.data("f", k)[0], reader.finish()) == (204.8, 167, [])

    reader = open_source(cases / "unsolved/pella_t.dat").reader()
    reader.data("table", (reader.data("n", dtype=int), 3))
    assert [notice.kind for notice in reader.finish()] == ["unread_data"]
