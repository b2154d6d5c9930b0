"""What a C++ program has around it: the command line, the clock and a way out."""

from __future__ import annotations

import time as clocks

import numpy as np

from admbpy.porting.library.branches import reference
from admbpy.porting.library.cells import Number, whole
from admbpy.porting.library.elementwise import referred
from admbpy.porting.library.files import joined
from admbpy.porting.library.journal import JOURNAL, fail
from admbpy.porting.library.run import Exit, current_run

CLOCKS_PER_SEC = 1_000_000
nan, pi = np.float64(np.nan), np.float64(np.pi)
_QUOTED_LINES = 3
_QUOTED_CHARACTERS = 300


def exit(status: Number = 0) -> None:
    """Stop, and quote what was last sent to the screen. In a branch on a variable, the objective is NaN there."""
    status = whole(status, "The status of exit")
    shown = current_run().last_shown
    lines = [" ".join(line.split()) for line in joined(list(shown)).splitlines() if line.strip()]
    quoted = " / ".join(lines[-_QUOTED_LINES:])[-_QUOTED_CHARACTERS:]
    message = f"The template calls exit({status})" + (f" after writing {quoted!r}." if quoted else ".")
    if JOURNAL.get() is None:
        raise Exit(message, status)
    shown.clear()
    fail(message)


def ad_exit(status: Number = 0) -> None:
    """The same as `exit`."""
    exit(status)


def argc() -> int:
    """The number of words on the command line, with the program's name."""
    return len(current_run().arguments)


def argv() -> tuple[str, ...]:
    """The words on the command line, from the index 0."""
    return tuple(current_run().arguments)


def option_match(count: int, words: tuple[str, ...], option: str, values: reference | None = None) -> int:
    """The index of an option on the command line, or -1. `values` gets the number of words before the next option."""
    index = words.index(option) if option in words[:count] else -1
    if values is not None:
        following = words[index + 1 : count] if index >= 0 else ()
        options = (i for i, word in enumerate(following) if word.startswith("-"))
        referred(values, "option_match").value = next(options, len(following))
    return index


def time(target: reference | int | None = None) -> int:
    """The seconds since 1970, which also go to `target` if that is a reference."""
    now = int(clocks.time())
    if isinstance(target, reference):
        target.value = now
    return now


def ctime(moment: reference | Number) -> str:
    """A time as a line of text."""
    return clocks.ctime(whole(moment.value if isinstance(moment, reference) else moment, "A time")) + "\n"


def difftime(later: int, earlier: int) -> np.float64:
    """The seconds between two times."""
    return np.float64(later - earlier)


def clock() -> int:
    """The processor time so far, in units of 1 / CLOCKS_PER_SEC seconds."""
    return int(clocks.process_time() * CLOCKS_PER_SEC)
