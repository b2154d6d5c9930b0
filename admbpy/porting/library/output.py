"""Streams that a template writes to. Their text is gathered in the run, and never goes straight to the disk."""

from __future__ import annotations

from functools import partial
from typing import Self

from admbpy.errors import ModelError
from admbpy.porting.library import formatting
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import is_recorded
from admbpy.porting.library.files import LARGEST_FILE, MOST_FILES, tidy_name
from admbpy.porting.library.formatting import Format, Manipulator, endl, ios, text_of
from admbpy.porting.library.journal import JOURNAL
from admbpy.porting.library.run import Piece, Run, Written, current_run
from admbpy.porting.library.strings import adstring_array
from admbpy.tape.values import Scalar

_MOST_HELD = 5_000_000  # characters of a muted file that are kept, in case the template reads it back
_CHARACTERS_OF_A_NUMBER = 10  # roughly


class Output:
    """What a file and the screen have in common."""

    _format: Format

    def _take(self, run: Run, item: object, form: Format) -> None:
        raise NotImplementedError

    def __lshift__(self, item: object) -> Self:
        form = self._format
        if isinstance(item, Manipulator):
            self._format = item.change(form)
            return self
        if form.width and item is not endl and not (isinstance(item, Array) and item.is_integer):  # as in ADMB
            self._format = form._replace(width=0)
        self._take(current_run(), item, form)
        return self

    def precision(self, digits: int | None = None) -> int:
        """The number of digits so far. With an argument, it sets a new one."""
        before = self._format.precision
        if digits is not None:
            self << formatting.setprecision(digits)
        return before

    def width(self, width: int | None = None) -> int:
        """The width so far. With an argument, it sets that of the next item."""
        before = self._format.width
        if width is not None:
            self << formatting.setw(width)
        return before

    def fill(self, character: str) -> None:
        """Set the character that pads an item."""
        self << formatting.setfill(character)

    def setf(self, flags: int, group: int = 0) -> None:
        """Set some of the flags of `ios`, after clearing those of a group."""
        self._format = self._format.flagged(flags, group)

    def unsetf(self, flags: int) -> None:
        """Clear some of the flags of `ios`."""
        self.setf(0, flags)

    def flush(self) -> None:
        """Nothing, since the text is written when the run ends."""

    def clear(self) -> None:
        """Nothing, since writing does not fail."""

    def good(self) -> bool:
        """Whether it can be written to."""
        return bool(self)

    def fail(self) -> bool:
        """Whether it cannot be written to."""
        return not self


def _deferred(item: object, form: Format) -> Piece:
    return partial(text_of, item.copy() if isinstance(item, Array | adstring_array) else item, form)


def _is_unknown(item: object) -> bool:
    if JOURNAL.get() is not None:
        return True
    return is_recorded(item.flat()) if isinstance(item, Array) else isinstance(item, Scalar)


class Screen(Output):
    """cout or cerr. Each run starts with C++'s own format."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def _format(self) -> Format:
        form = current_run().shared.get(self._name)
        return form if isinstance(form, Format) else Format()

    @_format.setter
    def _format(self, form: Format) -> None:
        current_run().shared[self._name] = form

    def _take(self, run: Run, item: object, form: Format) -> None:
        if run.is_muted or run.screen is None or JOURNAL.get() is not None:
            run.last_shown.append(_deferred(item, form))
        else:
            text = text_of(item, form)
            run.last_shown.append(text)
            run.screen(text)


cout, cerr = Screen("cout"), Screen("cerr")


class ofstream(Output):
    """A file to write to, with `<<`. It is written when the run ends, and only within the working folder.

    Args:
        name: Its path. Without one, call `open` later.
        mode: `ios.app` adds to what the file holds.
    """

    def __init__(self, name: str | None = None, mode: int = ios.out) -> None:
        self._format = Format()
        self._name: str | None = None
        if name is not None:
            self.open(name, mode)

    def open(self, name: str, mode: int = ios.out) -> None:
        """Start on a file."""
        self._name, self._appends = tidy_name(name), bool(mode & ios.app)
        run = current_run()
        if not self._appends:
            run.held.pop(self._name, None)
            if not run.is_muted:
                run.written.pop(self._name, None)
        self._file(run, self._name)

    def close(self) -> None:
        """Drop whatever else is sent to it."""
        self._name = None

    def is_open(self) -> bool:
        """Whether it has a file."""
        return self._name is not None

    __bool__ = is_open

    def _file(self, run: Run, name: str) -> Written:
        files = run.held if run.is_muted else run.written
        if name not in files:
            if len(files) >= MOST_FILES:
                raise ModelError(f"A template may write at most {MOST_FILES:,} files.")
            files[name] = Written(appends=self._appends)
        if not run.is_muted:
            run.held.pop(name, None)
        return files[name]

    def _take(self, run: Run, item: object, form: Format) -> None:
        if self._name is None:
            return
        file = self._file(run, self._name)
        if not file.is_whole:
            return
        if file.size > (_MOST_HELD if run.is_muted else LARGEST_FILE) or _is_unknown(item):
            file.is_whole = False
            file.pieces.clear()
        elif run.is_muted:
            file.pieces.append(_deferred(item, form))
            file.size += _CHARACTERS_OF_A_NUMBER * (1 + len(item.flat()) if isinstance(item, Array) else 1)
        else:
            text = text_of(item, form)
            file.pieces.append(text)
            file.size += len(text) or 1
