"""ADMB's strings, which are Python's, and C's functions of them."""

from __future__ import annotations

import builtins
import math
import re
from collections.abc import Iterator

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import ELEMENTS_FOR_A_ROW, check_size
from admbpy.porting.library.cells import Number, cell_of, known, whole
from admbpy.porting.library.journal import JOURNAL

REAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
WHOLE = re.compile(r"[-+]?\d{1,30}", re.ASCII)
_WIDEST = 49  # ADMB cuts a formatted number here


class adstring_array:
    """A list of strings with an index range. `+=` adds one at the end.

    Args:
        *bounds: The first and the last index, or nothing for an empty list.
    """

    def __init__(self, *bounds: Number) -> None:
        self.allocate(*bounds)

    def allocate(self, low: Number = 1, high: Number = 0) -> None:
        """Make it a list of empty strings."""
        self._low = whole(low, "An array's bound")
        size = whole(high, "An array's bound") - self._low + 1
        check_size(size * ELEMENTS_FOR_A_ROW)
        self._items = [""] * size

    def assign(self, other: adstring_array) -> None:
        """Take the range and the strings of another."""
        self._low, self._items = other._low, list(other._items)

    def copy(self) -> adstring_array:
        """Another with the same strings."""
        new = adstring_array()
        new.assign(self)
        return new

    def indexmin(self) -> int:
        """The first index."""
        return self._low

    def indexmax(self) -> int:
        """The last index."""
        return self._low + len(self._items) - 1

    def size(self) -> int:
        """The number of strings."""
        return len(self._items)

    def append(self, text: builtins.str) -> adstring_array:
        """Add a string at the end."""
        check_size(len(self._items) * ELEMENTS_FOR_A_ROW)
        self._items.append("")
        self[self.indexmax()] = text
        return self

    def _position(self, index: Number) -> int:
        index = whole(index, "The index of a string")
        if not self._low <= index <= self.indexmax():
            raise ModelError(f"The index {index} is outside strings with the range {self._low} to {self.indexmax()}.")
        return index - self._low

    def __getitem__(self, index: Number) -> builtins.str:
        return self._items[self._position(index)]

    def __setitem__(self, index: Number | slice, text: builtins.str | adstring_array) -> None:
        if JOURNAL.get() is not None:
            raise ModelError("A string cannot depend on a condition on a parameter.")
        if isinstance(text, adstring_array):
            self.assign(text)
        else:
            self._items[self._position(index)] = text  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[builtins.str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    __call__, __iadd__ = __getitem__, append


def adstring(text: builtins.str | int = "", last: int | None = None) -> builtins.str:
    """A string: the one given, a character from its code, or blanks between two indices."""
    if isinstance(text, builtins.str):
        return text
    if last is None:
        return chr(whole(text, "A character") % 256)
    check_size(last - text)
    return " " * (last - text + 1)


def str(x: Number, width: int = 17, decimals: int = -1) -> builtins.str:
    """A number as text. A real one is in scientific notation, unless the decimals are given."""
    if isinstance(x, int) and (width, decimals) == (17, -1):
        return f"{x:d}"
    number = float(known(np.array(cell_of(x)), "A string"))
    width = min(width, _WIDEST)
    if decimals < 0:
        digits = min(width - 7, 10) if width >= 7 else 6
        return f"{number:{max(width, 8) + (number < 0)}.{digits}e}"[:_WIDEST]
    decimals = min(decimals, 11)
    magnitude = int(math.log10(abs(number))) if 0 < abs(number) < math.inf else 0
    return f"{number:{max(magnitude, width, 0) + decimals + (number < 0)}.{decimals}f}"[:_WIDEST]


def itoa(n: Number, base: int = 10) -> builtins.str:
    """A whole number as text."""
    return np.base_repr(whole(n, "A string"), base)


def atoi(text: builtins.str) -> int:
    """The whole number that a string starts with, or 0."""
    found = WHOLE.match(text.lstrip())
    return int(found[0]) if found else 0


def atol(text: builtins.str) -> int:
    """The same as `atoi`."""
    return atoi(text)


def atof(text: builtins.str) -> np.float64:
    """The number that a string starts with, or 0."""
    found = REAL.match(text.lstrip())
    return np.float64(found[0] if found else 0)


def strtod(text: builtins.str, end: object = None) -> np.float64:
    """The same as `atof`. The place where the number ends is not handed back."""
    return atof(text)


def substring(text: builtins.str, first: Number, last: Number | None = None) -> builtins.str:
    """One character, or those from `first` to `last`, counted from 1."""
    first = whole(first, "An index of a string")
    last = first if last is None else whole(last, "An index of a string")
    if first < 1 or last > len(text):
        raise ModelError(f"The range {first} to {last} is outside a string of {len(text)} characters.")
    return text[first - 1 : max(last, 0)]


def length(text: builtins.str) -> int:
    """The number of characters."""
    return len(text)


def strlen(text: builtins.str) -> int:
    """The same as `length`."""
    return len(text)


def strcmp(a: builtins.str, b: builtins.str) -> int:
    """0 if two strings are the same, and otherwise -1 or 1 by their order."""
    return (a > b) - (a < b)


def pos(part: builtins.str, text: builtins.str) -> int:
    """Where a part first appears in a string, counted from 1, or 0."""
    return text.find(part) + 1


def to_lower(text: builtins.str) -> builtins.str:
    """In small letters."""
    return text.lower()


def to_upper(text: builtins.str) -> builtins.str:
    """In capitals."""
    return text.upper()
