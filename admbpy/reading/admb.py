"""ADMB's text files: values in order, in any layout, with # comments."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from admbpy.errors import InputError
from admbpy.reading.cells import MISSING_VALUES, Cells, objects, shown
from admbpy.reading.columns import REQUIRED, Column
from admbpy.reading.files import plain_text
from admbpy.reading.numbers import is_infinity, plain_numbers, readings, tidy
from admbpy.reading.reader import Reader, Shape
from admbpy.reading.settings import Notice, Settings, counted
from admbpy.reading.tables import Request

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Tokens:
    """A file's words, the line of each, and the comments that have a line to themselves."""

    words: list[str]
    lines: np.ndarray
    comments: dict[int, str]


def tokenise(raw: bytes, file: str, encoding: str | None) -> Tokens:
    """Split a file into words."""
    words: list[str] = []
    counts = []
    comments = {}
    for number, line in enumerate(plain_text(raw, file, encoding)[0].decode().split("\n"), 1):
        content, mark, comment = line.partition("#")
        found = content.split()
        if mark and not found:
            comments[number] = comment.strip()
        words += found
        counts.append(len(found))
    return Tokens(words, np.repeat(np.arange(1, len(counts) + 1), counts), comments)


def as_numbers(cells: Cells) -> Cells:
    """The same cells, parsed by ADMB's rules: no thousands separators, and a decimal point unless told otherwise."""
    words = cells.values.tolist()
    numbers = plain_numbers(words)
    if numbers is None:
        numbers = np.empty(len(words))
        for position, word in enumerate(words):
            text = tidy(word).removesuffix(",")
            if cells.settings.decimal == ",":
                text = text.replace(",", ".")
            if text.lower() in ("na", "nan"):
                numbers[position] = np.nan
            elif is_infinity(text):
                numbers[position] = float(text.replace("∞", "inf"))
            elif "." in readings(text) and not re.search("[,']", text):
                numbers[position] = float(text.lower().replace("d", "e"))
            else:
                hint = ". Part values with spaces, or give --set decimal=, for decimal commas" if "," in text else ""
                hint = ". Write NA for a missing value" if text.lower() in MISSING_VALUES else hint
                raise cells.error(position, f"is not a number{hint}")
    return cells._replace(values=numbers)


class DatReader(Reader):
    """Gives out a .dat file's values in the order in which they are asked for."""

    def __init__(self, name: str, tokens: Tokens, settings: Settings) -> None:
        super().__init__(name, settings)
        self._tokens = tokens
        self._next = 0
        self._suspect = ""  # the first sign that a value has been left out or added

    def has(self, name: str, aliases: Sequence[str] = ()) -> bool:
        return False

    def finish(self) -> list[Notice]:
        notices = super().finish()
        words, lines = self._tokens.words, self._tokens.lines
        if self._next < len(words):
            message = (
                f"{self._name}: {counted(len(words) - self._next, 'value')} left unread after the last field, "
                f"from line {lines[self._next]} ({shown(words[self._next])}).{self._suspect}"
            )
            notices.append(Notice("unread_data", message))
        return notices

    def _table(self, name: str | None, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        if not optional:
            raise InputError(
                f"The model reads named columns, and {self._name} is an ADMB file, which has none. "
                "If it is a table with a header, rename it to end in .txt."
            )
        return None

    def _data(self, name: str, shape: Shape | None, column: Column) -> object:
        words, lines = self._tokens.words, self._tokens.lines
        shape = () if shape is None else shape
        start, size = self._next, _size(shape)
        if size and start == len(words) and column.default is not REQUIRED:
            return column.default
        if start + size > len(words):
            place = f"{self._name}, line {lines[-1]}" if words else self._name
            raise InputError(
                f"{place}: the file ends before the field '{name}' does. It needs {counted(size, 'value')} "
                f"and finds {len(words) - start}.{self._suspect or self._uneven(name, shape, start)}"
            )
        try:
            values = self._take(name, name, shape, column)
        except InputError as error:
            raise InputError(f"{error}{self._suspect or self._uneven(name, shape, start)}") from None
        self._watch_layout(name, shape, start)
        return values

    def _take(self, name: str, field: str, shape: Shape, column: Column) -> object:
        if isinstance(shape, list):
            return [self._take(name, f"{field}[{i}]", part, column) for i, part in enumerate(shape)]
        start = self._next
        self._next += math.prod(shape)

        def where(position: int) -> str:
            element = "".join(f"[{i}]" for i in np.unravel_index(position, shape))
            return f"{self._name}, line {self._tokens.lines[start + position]}, field '{field}{element}'"

        cells = Cells(objects(self._tokens.words[start : self._next]), where, self._settings, self._notices)
        return self._convert(name, as_numbers(cells) if column.dtype in (int, float) else cells, column, shape)

    def _watch_layout(self, name: str, shape: Shape, start: int) -> None:
        """Note a field that looks as if it had borrowed from the next. Spare values at the end would hide that."""
        lines, end = self._tokens.lines, self._next
        if self._suspect or end - start < 2 or lines[start] == lines[end - 1]:
            return
        if start and lines[start - 1] == lines[start]:
            return  # the file does not give each field its own lines
        ends_mid_line = end < len(lines) and lines[end] == lines[end - 1]
        last_line = int(lines[end - 1])
        borrowed = int(np.count_nonzero(lines[start:end] == last_line))
        line_before = int(lines[end - borrowed - 1])
        past_comment = any(line in self._tokens.comments for line in range(line_before, last_line))
        uneven = self._uneven(name, shape, start)
        if uneven and (ends_mid_line or borrowed == 1):
            self._suspect = uneven
        elif ends_mid_line or (
            past_comment and borrowed == 1 and _one_line(lines[start : end - 1]) and end - start > 2
        ):
            self._suspect = f" The field '{name}' runs on into line {last_line}, so it may lack a value."
        if self._suspect and (uneven or past_comment):
            self._notices.append(Notice("data", f"{self._name}:{self._suspect}"))

    def _uneven(self, name: str, shape: Shape, start: int) -> str:
        """A sentence on the odd line in a matrix that is otherwise laid out a row to a line."""
        if isinstance(shape, list) or len(shape) < 2 or shape[-1] < 2:
            return ""
        numbers, counts = np.unique(self._tokens.lines[start : start + math.prod(shape)], return_counts=True)
        odd = np.flatnonzero(counts[:-1] != shape[-1])
        if not len(odd) or 2 * len(odd) >= len(counts):
            return ""
        line, count = numbers[odd[0]], counted(int(counts[odd[0]]), "value")
        return f" Line {line} has {count} where the other rows of '{name}' have {shape[-1]}."


def _one_line(lines: np.ndarray) -> bool:
    return bool(lines[0] == lines[-1])


def _size(shape: Shape) -> int:
    return sum(map(_size, shape)) if isinstance(shape, list) else math.prod(shape)
