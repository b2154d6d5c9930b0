"""Numbers and arrays as text, as C++ and ADMB write them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.cells import Number, whole
from admbpy.porting.library.nested import Nested
from admbpy.porting.library.strings import adstring_array
from admbpy.porting.library.vectors import Vector
from admbpy.tape.values import Scalar

_WIDEST = 1000  # columns, or digits, of one number
_UNKNOWN = "?"  # for a recorded value, in a message


class ios:
    """C++'s flags for opening a file and for formatting, which `|` joins. `in` is spelt `in_`."""

    app, ate, binary, in_, out, trunc = (1 << bit for bit in range(6))
    fixed, scientific, left, right, internal, showpoint, showpos, uppercase, dec = (1 << bit for bit in range(6, 15))
    floatfield, adjustfield = fixed | scientific, left | right | internal
    beg, cur, end = range(3)


class Format(NamedTuple):
    width: int = 0  # of the next item only
    precision: int = 6
    flags: int = 0
    fill: str = " "

    def flagged(self, flags: int, group: int = 0) -> Format:
        return self._replace(flags=self.flags & ~group | flags)


class Manipulator(NamedTuple):
    """What changes a stream's format when it is sent to it."""

    change: Callable[[Format], Format]


def _limited(size: Number, name: str) -> int:
    size = whole(size, f"The {name} of output")
    if size > _WIDEST:
        raise ModelError(f"The {name} of output may be at most {_WIDEST}, not {size}.")
    return size


def setw(width: Number) -> Manipulator:
    """The least width of the next item, or of each of its elements."""
    return Manipulator(lambda form: form._replace(width=_limited(width, "width")))


def setprecision(digits: Number) -> Manipulator:
    """The number of significant digits, or of decimals in fixed and scientific notation."""
    return Manipulator(lambda form: form._replace(precision=_limited(digits, "precision")))


def setfill(character: str) -> Manipulator:
    """The character that pads an item to its width."""
    return Manipulator(lambda form: form._replace(fill=character[:1] or " "))


def setiosflags(flags: int, group: int = 0) -> Manipulator:
    """Set some of the flags of `ios`, after clearing those of a group."""
    return Manipulator(lambda form: form.flagged(flags, group))


def resetiosflags(flags: int) -> Manipulator:
    """Clear some of the flags of `ios`."""
    return setiosflags(0, flags)


def setfixed() -> Manipulator:
    """Write numbers with a fixed number of decimals."""
    return fixed


def setscientific() -> Manipulator:
    """Write numbers with an exponent."""
    return scientific


def setshowpoint() -> Manipulator:
    """Keep the decimal point and the zeros that follow it."""
    return showpoint


fixed, scientific = setiosflags(ios.fixed, ios.floatfield), setiosflags(ios.scientific, ios.floatfield)
left, right = setiosflags(ios.left, ios.adjustfield), setiosflags(ios.right, ios.adjustfield)
showpoint, noshowpoint = setiosflags(ios.showpoint), resetiosflags(ios.showpoint)
defaultfloat = resetiosflags(ios.floatfield)
flush = setiosflags(0)


class _EndOfLine(str):
    """Unlike any other text, it is not padded, and leaves the width for the next item."""

    __slots__ = ()


endl = _EndOfLine("\n")


def _real_pattern(form: Format) -> str:
    letter = {ios.fixed: "f", ios.scientific: "e"}.get(form.flags & ios.floatfield, "g")
    options = "#" * bool(form.flags & ios.showpoint) + "+" * bool(form.flags & ios.showpos)
    precision = form.precision if form.precision >= 0 else Format().precision
    return f"%{options}.{precision}{letter.upper() if form.flags & ios.uppercase else letter}"


def _padded(text: str, form: Format) -> str:
    return (text.ljust if form.flags & ios.left else text.rjust)(form.width, form.fill)


def _real(number: float, pattern: str) -> str:
    return "-nan" if number != number and math.copysign(1, number) < 0 else pattern % number


def text_of(item: object, form: Format) -> str:
    if isinstance(item, str):
        return item if item is endl else _padded(item, form)
    if isinstance(item, int | np.integer | np.bool_):
        return _padded(("%+d" if form.flags & ios.showpos else "%d") % item, form)
    if isinstance(item, float | np.floating):
        return _padded(_real(float(item), _real_pattern(form)), form)
    if isinstance(item, Scalar):
        return _UNKNOWN if item.cell.imag else text_of(item.cell.real, form)
    if isinstance(item, Vector):
        pattern = "%.0f" if item.is_integer else _real_pattern(form)
        cells = (item.cells + 0.0 if item.is_integer else item.cells).tolist()  # an int has no negative zero
        words = [_UNKNOWN if cell.imag else _real(cell.real, pattern) for cell in cells]
        return "".join(" " + (_padded(word, form) if form.width else word) for word in words)
    if isinstance(item, Nested):
        # ADMB gives the width only to the first matrix of a higher array of reals.
        later = form if item.rank == 2 or item.is_integer else form._replace(width=0)
        parts = [text_of(part, later if i else form) for i, part in enumerate(item.parts)]
        return "\n".join(parts) + "\n" * (item.rank > 3 and bool(parts))
    if isinstance(item, adstring_array):
        return "\n".join(item)
    raise ModelError(f"{item!r:.60} cannot be written to a stream.")
