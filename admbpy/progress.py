"""Progress on standard error, shown only once the work has turned out to be long."""

import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from types import TracebackType
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

_PATIENCE = 2.0  # seconds of work before anything is shown
_LOG_EVERY = 5.0  # seconds between the lines of a log
_REDRAW_EVERY = 0.1  # seconds between changes to a live line

# How a command shows a warning that cannot wait for the result. From Python there is none, and it is a FitWarning.
URGENT: ContextVar[Callable[[str], None] | None] = ContextVar("urgent", default=None)


class Display:
    """A live line on a terminal or in a notebook; a plain line now and then in a log."""

    def __init__(self, enabled: bool = True) -> None:
        self._next = time.monotonic() + _PATIENCE if enabled else float("inf")
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.stop()

    def fitting(self, stage: str, evaluations: int, objective: float, gradient: float) -> None:
        if time.monotonic() >= self._next:
            slope = f", gradient {gradient:.1e}" if gradient >= 0 else ""
            self._show(f"{stage}: {evaluations} evaluations, objective {objective:.8g}{slope}")

    def counting(self, what: str, done: int, total: int) -> None:
        if time.monotonic() >= self._next:
            self._show(f"{what}: {done} of {total}", done, total)

    def _show(self, text: str, done: int = 0, total: int | None = None) -> None:
        if not sys.stderr.isatty():
            print(text, file=sys.stderr, flush=True)
            self._next = time.monotonic() + _LOG_EVERY
            return
        if self._bar is None:
            from rich import console, progress

            columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn(20)
            self._bar = progress.Progress(
                *columns, progress.TimeElapsedColumn(), console=console.Console(stderr=True), transient=True
            )
            self._task = self._bar.add_task(text, total=total)
            self._bar.start()
        self._bar.update(self._task, description=text, completed=done, total=total)
        self._next = time.monotonic() + _REDRAW_EVERY
