"""Whatever is written in an ordinary form is read back exactly, and nothing else fails but by an InputError."""

import csv
import datetime
import io
import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from admbpy.errors import InputError
from admbpy.reading import Column, delimited, large, open_source, read_starts

FLOATS = st.floats(allow_nan=False, allow_infinity=False)
WORDS = st.text('abé ,;"', min_size=1, max_size=6).map(lambda text: f"x{text}x")
ENDS = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@given(
    rows=st.lists(st.tuples(FLOATS, st.integers(-(10**12), 10**12), WORDS), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Tags\n\n", "# a, b; c\n"]),
    end=ENDS,
)
@settings(max_examples=150)
def test_delimited_text(folder, rows, separator, decimal, quoting, encoding, title, end):
    rows = [*rows, (0.5, 0, "x")]  # settles the decimal mark
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([("x", "n", "word"), *((repr(x).replace(".", decimal), n, word) for x, n, word in rows)])
    path = saved(folder / "t.csv", title + text.getvalue(), encoding)
    table = open_source(path).reader().table(None, {"x": float, "n": int, "word": str})
    assert list(table.itertuples(index=False, name=None)) == rows


@given(st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([",.", ".,", " ,", "\xa0,", "'."]))
def test_thousands(cents, marks):
    texts = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    assert open_source({"x": texts}).reader().data("x").tolist() == [value / 100 for value in cents]


@given(
    st.lists(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), min_size=1, max_size=3),
    st.sampled_from([("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy"), ("%d.%m.%Y", "dmy"), ("%Y-%m-%d", "ymd")]),
)
def test_dates_are_right_or_asked_for(dates, form):
    data = {"d": [date.strftime(form[0]) for date in dates]}
    assert open_source(data, {"date_order": form[1]}).reader().data("d", dtype="date").tolist() == dates
    if form[1] != "ymd" and all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates):
        with pytest.raises(InputError, match="date_order"):
            open_source(data).reader().data("d", dtype="date")
    else:
        assert open_source(data).reader().data("d", dtype="date").tolist() == dates


@given(st.lists(st.lists(FLOATS, max_size=4), min_size=1, max_size=4), st.data())
def test_dat_and_par(folder, rows, data):
    gaps = st.sampled_from([" ", "\t", "\n", "\r\n", " # 1 2\n", "\n\n#\n"])
    words = [len(rows), *map(len, rows), *(value for row in rows for value in row)]
    text = "".join(repr(word).replace("e", data.draw(st.sampled_from("eED"))) + data.draw(gaps) for word in words)
    reader = open_source(saved(folder / "t.dat", text)).reader()
    n = reader.data("n", dtype=int)
    assert [part.tolist() for part in reader.data("x", (n, reader.data("lengths", n, int)))] == rows
    assert "unread_data" not in [notice.kind for notice in reader.finish()]

    blocks = {f"p{i}": [1.0, *row] for i, row in enumerate(rows)}
    text = "".join(f"# {name}:\n{' '.join(map(repr, row))}\n" for name, row in blocks.items())
    assert {start.name: start.values.tolist() for start in read_starts(saved(folder / "t.par", text))} == blocks


@given(st.text('ab1.,;"# \t\n-:(é[{}]', max_size=40), st.sampled_from([".csv", ".dat", ".json", ".pin"]))
@settings(max_examples=250)
def test_any_text_is_read_or_refused(folder, text, suffix):
    path = saved(folder / f"any{suffix}", text)
    for dtype in (float, str, "date"):
        with suppress(InputError):
            open_source(path).reader().data("a", dtype=dtype)
    with suppress(InputError):
        open_source(path).reader().table()
    with suppress(InputError):
        read_starts(path)


ODD_LINES = ["", "  ", ",,", "# note", "#1.5,2,a", "NA,NA,NA", '"","",""', "1.5,2", "1.5,2,a,b", "1.5,2.5,a", "x,2,a"]
ODD_LINES += ['1.5,2,"a,b"', '1.5,2,"a\nb"', '1.5,2,"a', "inf,2,a", "#N/A,2,a", "-,2,a", "Total,2,", " 1.5 , 2 , a "]
ODD_LINES += ["1.500,12.000,007", "True,2,a", "1.5,2,a,", "1.5,2,a,b\n1.5,2", ",2,a"]


@pytest.mark.parametrize("marks", [",.", ";,", "\t.", " ."])
@pytest.mark.parametrize("position", [15, 50, 60])
def test_the_fast_way_agrees_with_the_slow(folder, monkeypatch, marks, position):
    values = np.random.default_rng(0).normal(size=60).tolist()
    monkeypatch.setattr(delimited, "_HEAD_LINES", 30)

    def outcome(path, limit):
        monkeypatch.setattr(delimited, "LARGE", limit)
        try:
            reader = open_source(path).reader()
            table = reader.table(None, {"x": Column(missing="drop"), "n": int, "s": Column(str, missing="keep")})
        except InputError as error:
            return str(error).split(": ")[0]
        return table.to_dict("index"), reader.finish()

    for odd in ODD_LINES:
        lines = [f"{value!r},{i},a" for i, value in enumerate(values)]
        lines.insert(position, odd)
        path = saved(folder / "t.csv", "\n".join(["x,n,s", *lines]).translate(str.maketrans(",.", marks)))
        assert outcome(path, 0) == outcome(path, 10**9), odd


def test_a_large_file_takes_the_fast_way(folder, monkeypatch):
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=20_000), "note": "a, b"})
    path = saved(folder / "large.csv", "Title\n" + frame.to_csv(index=False) + "\n# end\n,\n")
    results, extend = [], large.extend
    monkeypatch.setattr(large, "extend", lambda *arguments: results.append(extend(*arguments)) or results[0])
    source = open_source(path)
    assert source.reader().data("x").tolist() == frame.x.tolist()
    assert results[0] is not None
    assert set(pickle.loads(pickle.dumps(source)).reader().data("note", dtype=str)) == {"a, b"}
