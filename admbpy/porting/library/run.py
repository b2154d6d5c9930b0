"""The state of one run of a template's code: its folders, files, command line and guards."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.tape.values import Scalar

MOST_UNKNOWN_TURNS = 100  # of a loop on a variable. Newton's method needs about 10, and bisection to 1e-15 needs 50
_REMEMBERED = 60  # items that were sent to a muted screen, which is a few lines


Piece: TypeAlias = "str | Callable[[], str]"  # of output. What is muted is formatted only if it is asked for


class Guard(NamedTuple):
    """A recorded condition under which the objective must be NaN."""

    condition: Scalar
    cause: str
    filename: str  # of the Python that met it
    line: int


@dataclass
class Written:
    """What a template has sent to one file."""

    pieces: list[Piece] = field(default_factory=list)
    appends: bool = False  # whether it follows what the file on disk already holds
    size: int = 0  # in characters; roughly, for what is not formatted yet
    is_whole: bool = True  # false once a piece could not be kept


class Exit(ModelError):
    """The template has called ``exit``."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Run:
    """What the library needs to know of its caller, and what it gathers for it. Nothing here touches the disk."""

    folder: Path = field(default_factory=Path)  # the working folder, which holds all that is written
    input_folders: tuple[Path, ...] = ()  # where else to look for a file that is read
    arguments: tuple[str, ...] = ("model",)  # the command line, with the program's name first
    is_muted: bool = True  # whether output is dropped. It may be changed between sections
    screen: Callable[[str], object] | None = None  # takes the text of cout and cerr, unless they are muted
    most_unknown_turns: int = MOST_UNKNOWN_TURNS
    guards: list[Guard] = field(default_factory=list)
    read: list[Path] = field(default_factory=list)  # the inputs, which are never written over. Add the template itself
    contents: dict[str, tuple[Path, bytes]] = field(default_factory=dict)  # by name, each file as it was first read
    written: dict[str, Written] = field(default_factory=dict)  # by path within the working folder
    warnings: list[str] = field(default_factory=list)
    # The rest is the library's own.
    last_shown: deque[Piece] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))  # by cout and cerr
    held: dict[str, Written] = field(default_factory=dict)  # what was sent to muted files, in case it is read back
    shared: dict[str, object] = field(default_factory=dict)  # what C++ keeps for a whole program, as cout's format

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def add_guard(self, condition: Scalar, cause: str) -> None:
        frame = sys._getframe()
        while frame.f_back and str(frame.f_globals.get("__name__")).startswith("admbpy.porting.library"):
            frame = frame.f_back
        self.guards.append(Guard(condition, cause, frame.f_code.co_filename, frame.f_lineno))


RUN: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run:
    """Outside any run, a muted one that is forgotten at once."""
    return RUN.get() or Run()


@contextmanager
def running(run: Run) -> Iterator[Run]:
    """Make this the current run. As in C++, arithmetic gives inf and NaN without a warning."""
    token = RUN.set(run)
    try:
        with np.errstate(all="ignore"):
            yield run
    finally:
        RUN.reset(token)
