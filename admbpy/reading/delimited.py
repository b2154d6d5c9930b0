"""Text tables, row by row. A large regular file goes through pandas' C parser."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from admbpy.errors import InputError
from admbpy.reading.cells import MISSING_LABELS
from admbpy.reading.files import plain_text
from admbpy.reading.layout import Row, arrange, is_summary_word
from admbpy.reading.numbers import is_number, proven_decimals
from admbpy.reading.separators import ALIGNED, ONE_COLUMN, SPACE, SPACES, sniff, split
from admbpy.reading.sheet import Sheet

LARGE = 200_000  # bytes; below this the csv module is as fast as pandas
_HEAD_LINES = 300
# Before 3.1, pandas rounds the last digit wrongly unless told not to; since then the option is deprecated.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


def read_delimited(raw: bytes, file: str, encoding: str | None) -> Sheet:
    """The table in a text file."""
    text, assumed = plain_text(raw, file, encoding)
    head = list(islice(_lines(text), _HEAD_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\n', head[0], re.I) if head else None
    if declared:
        separator, text, head[0] = declared[1], text[text.index(b"\n") :], "\n"
    else:
        separator = sniff(head)
    sheet = _read_large(text, head, separator, file) if len(text) > LARGE else None
    sheet = sheet or _read_lines(_lines(text), separator, file, head)
    sheet.encoding_assumed = assumed
    return sheet


def _lines(text: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(text))


def _rows(lines: Iterable[str], separator: str, file: str) -> Iterator[Row]:
    """Each row that is not empty, with the number of the line on which it begins."""
    if separator in ALIGNED:
        for number, line in enumerate(lines, 1):
            if any(cells := split(line, separator)):
                yield number, cells
        return
    end = 0

    def guarded() -> Iterator[str]:
        """A lone quote in a comment must not swallow the rows below it."""
        for number, line in enumerate(lines, 1):
            yield line.replace('"', "") if number == end + 1 and line[0] == "#" and line.count('"') % 2 else line
        yield "\n"

    reader = csv.reader(guarded(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            number, end = end + 1, reader.line_num
            if end > number and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield number, cells
    except csv.Error:
        opened = number if end == reader.line_num else end + 1
        raise InputError(f"{file}, row {opened}: a quote is opened and not closed in its cell.") from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like rows of the table, or runs to the end of the file."""
    return cell.endswith("\n\n") or any(
        line.count(separator) >= max(width - 1, 1) and any(map(is_number, line.split(separator)))
        for line in cell.split("\n")[1:]
    )


def _read_lines(lines: Iterable[str], separator: str, file: str, head: list[str]) -> Sheet:
    last = next((line for line in reversed(head) if line.strip()), "")
    return arrange(
        list(_rows(lines, separator, file)),
        file,
        usual_decimal={",": ".", ";": ","}.get(separator, None if separator in ("\t", ONE_COLUMN) else "."),
        aligned=separator in ALIGNED,
        quoted_start=last.startswith('"'),
    )


def _read_large(text: bytes, head: list[str], separator: str, file: str) -> Sheet | None:
    """Read a file in which each line below the header is a full row. None sends any other file the slow way."""
    if separator == SPACES or not separator.isascii():
        return None
    try:
        sheet = _read_lines(head, separator, file, head)
    except InputError:
        return None
    if not len(sheet.rows) or sheet.rows[-1] != len(head):
        return None
    first, width = int(sheet.rows[0]), len(sheet.headers)
    start = 0
    for _ in range(first - 1):
        start = text.index(b"\n", start) + 1
    end = len(text)
    while text[end - 1] in b" \n":
        end -= 1
    count = text.count(b"\n", start, end) + 1
    last = text[text.rfind(b"\n", 0, end) + 1 : end].decode()
    if len(sheet.rows) != len(head) - first + 1 or text.find(b"#", start) >= 0:
        return None
    if any(map(is_summary_word, split(last, separator))):
        return None
    if separator != SPACE and text.count(separator.encode(), start, end) != count * (width - 1):
        return None

    proven = [proven_decimals(column) for column in sheet.columns]
    mark = "," if {","} in proven and separator != "," else "."
    parts: dict[int, list[np.ndarray]] = {i: [] for i in range(width)}
    total = 0
    try:
        options: dict[str, Any] = {"decimal": mark, "na_values": sorted(MISSING_LABELS), **_EXACT}
        with _pandas(text, start, count, separator, chunksize=100_000, **options) as chunks:
            for chunk in chunks:
                gaps = chunk.isna().to_numpy()
                if chunk.shape[1] != width or (gaps[:, -1] if separator == SPACE else gaps.all(axis=1)).any():
                    return None
                total += len(chunk)
                for i in list(parts):
                    # Floats are trusted only where the head of the column has proved the decimal mark.
                    if chunk[i].dtype.kind in ("if" if proven[i] == {mark} else "i"):
                        parts[i].append(chunk[i].to_numpy())
                    else:
                        del parts[i]
    except ValueError:
        return None
    if total != count:
        return None
    sheet.rows = np.arange(first, first + count)
    sheet.parsed = {i: np.concatenate(parts.pop(i)) for i in list(parts)}
    sheet.reread = partial(_text_column, text, start, count, separator)
    return sheet


def _text_column(text: bytes, start: int, count: int, separator: str, index: int) -> np.ndarray:
    frame = _pandas(text, start, count, separator, usecols=[index], dtype=object, na_filter=False, low_memory=True)
    return frame[index].to_numpy(dtype=object)


def _pandas(text: bytes, start: int, count: int, separator: str, low_memory: bool = False, **options: Any) -> Any:
    stream = io.BytesIO(text)
    stream.seek(start)
    return pd.read_csv(
        stream,
        sep=r"\s+" if separator == SPACE else separator,
        header=None,
        nrows=count,
        engine="c",
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        low_memory=low_memory,
        **options,
    )
