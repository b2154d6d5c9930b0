"""Streams that a template reads from."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from admbpy.errors import InputError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.files import read_text
from admbpy.porting.library.formatting import ios
from admbpy.porting.library.journal import JOURNAL
from admbpy.porting.library.run import current_run
from admbpy.porting.library.strings import REAL, WHOLE, adstring_array

_LARGEST_INT = 2**63  # beyond even a long


class ifstream:
    """A file to read values from. As in C++, a read that fails gives 0 and leaves the stream false.

    Unless the template then tests the stream, that gives a warning with the file and the line.

    Args:
        name: Its path, whose letters may be in another case. Without one, call `open` later.
        mode: Ignored.
    """

    _WORD = re.compile(r"\s*+(\S+)", re.ASCII)
    _takes_whole_words = False

    def __init__(self, name: str | None = None, mode: int = ios.in_) -> None:
        self.name, self._text, self._position = "a file that is not open", "", 0
        self._is_open = self._has_failed = self._has_ended = False
        self._warning: str | None = None
        if name is not None:
            self.open(name)

    def open(self, name: str, mode: int = ios.in_) -> None:
        """Start on a file."""
        text = read_text(current_run(), name)
        self.name, self._text, self._position = name, text or "", 0
        self._is_open = text is not None
        self._has_failed, self._has_ended, self._warning = text is None, False, None

    def close(self) -> None:
        """Read no more."""
        self._text, self._is_open = "", False

    def read(self, target: type | Array | adstring_array, field: str = "") -> Any:
        """C++'s `>>`: the next int, float or str, or an array that is filled. `field` names it in a message."""
        if JOURNAL.get() is not None:
            raise InputError(f"Whether {self.name} is read cannot depend on a parameter.")
        if isinstance(target, Array):
            count, kind = len(target.flat()), int if target.is_integer else float
            values = target.flat().copy()
            for i in range(count):
                found = self._next(kind, field, i, count)
                if found is None:
                    break
                values[i] = found
            target.store(values)
            return target
        if isinstance(target, adstring_array):
            for i in range(target.indexmin(), target.indexmax() + 1):
                target[i] = self.read(str, field)
            return target
        value = self._next(target, field, 0, 1) or target()
        return np.float64(value) if target is float else value

    def getline(self) -> str:
        """The rest of the line."""
        end = self._text.find("\n", self._position)
        if end < 0:
            end, self._has_ended = len(self._text), True
            self._has_failed |= self._position >= end
        line, self._position = self._text[self._position : end], end + 1
        return line

    def place(self, position: int | None = None) -> str:
        """The file and the line, for a message."""
        position = min(self._position, len(self._text) - 1) if position is None else position
        line = self._text.count("\n", 0, max(position, 0)) + 1
        return f"{self.name}, line {line}"

    def unread(self) -> list[str]:
        """The words that are left."""
        words, position = [], self._position
        while found := self._WORD.match(self._text, position):
            words.append(found[1])
            position = found.end()
        return words

    def _next(self, kind: type, field: str, done: int, count: int) -> Any:
        found = None if self._has_failed else self._WORD.match(self._text, self._position)
        if found is None:
            if not self._is_open:
                return self._failure(f"{self.name} is read, but there is no such file.")
            self._has_ended |= not self._has_failed
            wanted = _subject(field, done, count)
            return self._failure(f"{self.place(len(self._text) - 1)}: the file ends before {wanted}.")
        word = found[1]
        number = None if kind is str else (WHOLE if kind is int else REAL).match(word)
        if kind is not str and (number is None or (kind is int and abs(int(number[0])) >= _LARGEST_INT)):
            wanted = f"{'whole ' * (kind is int)}number, for {_subject(field, done, count)}"
            return self._failure(f"{self.place(found.start(1))}: {word[:40]!r} is not a {wanted}.", is_bad=True)
        self._position = found.end()
        if number is not None and number.end() < len(word):
            self._drop_rest(word, number[0])
        self._has_ended = self._position == len(self._text)
        return word if number is None else kind(number[0])

    def _drop_rest(self, word: str, used: str) -> None:
        """Of a word that only starts with a number."""
        if not self._takes_whole_words:
            self._position -= len(word) - len(used)
        elif not re.fullmatch(r"(\.0*)?[,;]?(#.*)?", word[len(used) :]):
            shared = current_run().shared
            if shared.setdefault(f"cut short in {self.name}", self._position) == self._position:  # once for a file
                current_run().warn(f"{self.place()}: {word[:40]!r} is read as {used}, as ADMB reads it.")

    def _failure(self, message: str, is_bad: bool = False) -> None:
        if self._warning is None:
            self._warning = f"{message} As in C++, the template goes on without the value."
            current_run().warn(self._warning)
        self._has_failed = True

    def _is_tested(self) -> None:
        """A template that tests a stream expects it to fail, as at the end of a loop."""
        warnings = current_run().warnings
        if self._warning in warnings:
            warnings.remove(self._warning)

    def fail(self) -> bool:
        """Whether the file is missing or a read has failed."""
        self._is_tested()
        return self._has_failed

    def eof(self) -> bool:
        """Whether a read has met the end of the file."""
        if self._has_ended:
            self._is_tested()
        return self._has_ended

    def good(self) -> bool:
        """Whether neither `fail` nor `eof` holds."""
        return not self.fail() and not self._has_ended

    def is_open(self) -> bool:
        """Whether the file was found."""
        return self._is_open

    def __bool__(self) -> bool:
        return not self.fail()

    def clear(self) -> None:
        """Forget a failure, and the end of the file."""
        self._has_failed = self._has_ended = False
        self._warning = None

    def tellg(self) -> int:
        """The position, for `seekg`."""
        return self._position

    def seekg(self, offset: int, origin: int = ios.beg) -> None:
        """Go to a position."""
        self._position = max((0, self._position, len(self._text))[origin] + offset, 0)
        self._has_ended = False


class cifstream(ifstream):
    """An `ifstream` that skips comments from # to the end of the line. A word that is no number is an error.

    Args:
        name: Its path, whose letters may be in another case. Without one, call `open` later.
        mode: Ignored.
    """

    _WORD = re.compile(r"(?:\s+|#[^\n]*)*+(\S+)", re.ASCII)
    _takes_whole_words = True

    def getline(self) -> str:
        """The rest of the line, after any blanks and comments."""
        found = self._WORD.match(self._text, self._position)
        self._position = found.start(1) if found else len(self._text)
        return super().getline()

    def _failure(self, message: str, is_bad: bool = False) -> None:
        if is_bad:
            raise InputError(message)
        super()._failure(message)


class DataFile(cifstream):
    """The file that the declarations read, in which a missing value is an error too."""

    def _failure(self, message: str, is_bad: bool = False) -> None:
        raise InputError(message)


def _subject(field: str, done: int, count: int) -> str:
    name = f"'{field}'" if field else "an array" if count > 1 else "the next value"
    return f"value {done + 1} of the {count} in {name}" if count > 1 else name
