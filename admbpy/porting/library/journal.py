"""The journal of what is written while a condition on a variable is open, so that it can be undone and selected."""

from __future__ import annotations

from contextvars import ContextVar
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.run import current_run
from admbpy.tape.values import Scalar

UNSET = object()  # the value of a member that does not exist yet

# A place is an element of an array of cells, all of such an array (the key is then ...), or a name in a __dict__.
Holder: TypeAlias = "np.ndarray | dict[str, object]"
Key: TypeAlias = int | str | EllipsisType
Place: TypeAlias = "tuple[Holder, Key]"


def read(holder: Holder, key: Key) -> object:
    if isinstance(holder, dict):
        return holder.get(key, UNSET)  # type: ignore[arg-type]
    return holder.copy() if key is ... else holder.item(key)  # type: ignore[arg-type]


def write(holder: Holder, key: Key, value: object) -> None:
    if value is UNSET:
        holder.pop(key, None)  # type: ignore[union-attr, arg-type]
    else:
        holder[key] = value  # type: ignore[index]


class Journal:
    """The writes of one side of a branch. Views of an array may overlap, so the order of the entries matters."""

    def __init__(self, condition: Scalar, outer: Journal | None) -> None:
        self.condition = condition  # under which this side is taken, once the outer one is
        self.outer = outer
        self.has_failed = False  # whether a guard covers all of this side
        self.entries: dict[tuple[int, Key], tuple[Holder, Key, object]] = {}

    def note(self, holder: Holder, key: Key) -> None:
        """Call this before a write."""
        if (id(holder), key) not in self.entries:
            self.entries[id(holder), key] = holder, key, read(holder, key)

    def undo(self) -> None:
        for holder, key, old in reversed(self.entries.values()):
            write(holder, key, old)

    def is_reached(self) -> Scalar:
        """The condition, and all those around it."""
        reached, outer = self.condition, self.outer
        while outer is not None:
            reached, outer = reached & outer.condition, outer.outer
        return reached


JOURNAL: ContextVar[Journal | None] = ContextVar("journal", default=None)


def fail(cause: str) -> None:
    """Raise an error, unless this side of a branch may never be taken. Then the objective is NaN wherever it is."""
    journal = JOURNAL.get()
    if journal is None:
        raise ModelError(cause)
    if not journal.has_failed:
        journal.has_failed = True
        current_run().add_guard(journal.is_reached(), cause)
