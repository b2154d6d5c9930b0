"""Branches and loops on a variable: every side is recorded, and the values are selected afterwards."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import KNOWN_TYPES, Number, cell_of, number_of, selected
from admbpy.porting.library.journal import JOURNAL, UNSET, Journal, Place, fail, read, write
from admbpy.porting.library.run import current_run
from admbpy.tape import operations as op
from admbpy.tape.values import Scalar, Truth

MOST_KNOWN_TURNS = 10_000_000  # of one loop; far more than a model needs, and reached within a minute


class Members:
    """An object whose attributes can be assigned to inside a branch on a variable."""

    def __setattr__(self, name: str, value: object) -> None:
        journal = JOURNAL.get()
        if journal is not None:
            journal.note(self.__dict__, name)
        self.__dict__[name] = value


class Locals(Members):
    """Holds the local numbers that a branch on a variable assigns to, or that are passed by reference."""


class reference:
    """A number that is passed by reference. Read and assign to its `value`.

    Args:
        holder: The model, a `Locals` or an array.
        *place: The name of an attribute, or the indices of an element.
    """

    __slots__ = ("_holder", "_place")

    def __init__(self, holder: Any, *place: str | Number) -> None:
        self._holder = holder
        self._place = place[0] if len(place) == 1 else place

    @property
    def value(self) -> Any:
        """The number itself."""
        return getattr(self._holder, self._place) if isinstance(self._place, str) else self._holder[self._place]

    @value.setter
    def value(self, value: object) -> None:
        if isinstance(self._place, str):
            setattr(self._holder, self._place, value)
        else:
            self._holder[self._place] = value


def _truth(condition: object) -> bool | Truth:
    if type(condition) is Truth:
        return condition
    if type(condition) is Scalar:
        if not condition.cell.imag:
            return bool(condition.cell.real)
        return Truth(condition.tape, condition.tape.step(op.NOT_EQUAL.code, condition.cell, 0))
    return bool(condition)


def _opposite(condition: Truth) -> Truth:
    return Truth(condition.tape, condition.tape.step(op.EQUAL.code, condition.cell, 0))


def negation(condition: object) -> bool | Truth:
    """C++'s `!condition`."""
    holds = _truth(condition)
    return not holds if isinstance(holds, bool) else _opposite(holds)


def both(*conditions: object) -> bool | Truth:
    """C++'s `a && b`. A condition that is given as a lambda is evaluated only if those before it may hold."""
    so_far: bool | Truth = True
    for condition in conditions:
        if isinstance(condition, FunctionType):
            condition = where(so_far, condition, False)
        holds = _truth(condition)
        if holds is False:
            return False
        if isinstance(so_far, bool):
            so_far = holds
        elif not isinstance(holds, bool):
            so_far = Truth(holds.tape, holds.tape.step(op.MULTIPLY.code, so_far.cell, holds.cell))
    return so_far


def either(*conditions: object) -> bool | Truth:
    """C++'s `a || b`. A condition that is given as a lambda is evaluated only if those before it may fail."""
    fails: bool | Truth = True
    for condition in conditions:
        if isinstance(condition, FunctionType):
            condition = where(fails, condition, True)
        fails = both(fails, negation(condition))
        if fails is False:
            return True
    return negation(fails)


def where(condition: object, a: Any, b: Any) -> Any:
    """C++'s `condition ? a : b`. A side that is given as a lambda is evaluated only if it may be taken."""
    holds = _truth(condition)
    if isinstance(holds, bool):
        side = a if holds else b
        return side() if isinstance(side, FunctionType) else side
    if isinstance(a, FunctionType) or isinstance(b, FunctionType):
        a, b = [where(is_first, a, b) for is_first in each_side(holds)]
    return _choice(holds, a, b, "The value of a ? b : c")


def each_side(condition: object) -> Iterator[bool]:
    """Yield the truth of a condition if it is known. If it is not, yield True and then False, and select afterwards."""
    holds = _truth(condition)
    return iter((holds,)) if isinstance(holds, bool) else _both_sides(holds)


def _both_sides(condition: Truth) -> Iterator[bool]:
    outer = JOURNAL.get()
    first, second = Journal(condition, outer), Journal(_opposite(condition), outer)
    try:
        JOURNAL.set(first)
        yield True
        results = [(holder, key, read(holder, key)) for holder, key, _ in first.entries.values()]
        first.undo()
        JOURNAL.set(second)
        yield False
    finally:
        JOURNAL.set(outer)
    places = [(holder, key) for holder, key, _ in (first.entries | second.entries).values()]
    if_false = _values(places)
    second.undo()
    for result in results:
        write(*result)
    if_true = _values(places)
    first.undo()
    _select(condition, places, if_true, if_false)


def as_long_as(test: Callable[[], object]) -> Iterator[None]:
    """Yield for each turn of a while loop, whose condition `test` gives. It may depend on a variable."""
    outer = JOURNAL.get()
    limit = current_run().most_unknown_turns
    turns: list[Journal] = []
    try:
        for _ in range(MOST_KNOWN_TURNS):
            holds = _truth(test())
            if holds is False:
                break
            if not isinstance(holds, bool):
                turns.append(Journal(holds, JOURNAL.get()))
                JOURNAL.set(turns[-1])
            if len(turns) > limit:
                fail(f"A loop on a variable has not ended after {limit} turns.")
                break
            yield
            journal = JOURNAL.get()
            if journal is not None and journal.has_failed:
                break
        else:
            fail(f"A loop has not ended after {MOST_KNOWN_TURNS:,} turns.")
        for turn in reversed(turns):
            places = [(holder, key) for holder, key, _ in turn.entries.values()]
            if_taken = _values(places)
            turn.undo()
            JOURNAL.set(turn.outer)
            _select(turn.condition, places, if_taken, _values(places))
    finally:
        JOURNAL.set(outer)


def _values(places: list[Place]) -> list[Any]:
    return [read(holder, key) for holder, key in places]


def _select(condition: Scalar, places: list[Place], if_true: list[Any], if_false: list[Any]) -> None:
    """Give each place one of its two values. Members come last, since one may hold an array that was written to."""
    journal = JOURNAL.get()
    if journal is not None:
        for place in places:
            journal.note(*place)
    arrays, members = [], []
    for (holder, key), a, b in zip(places, if_true, if_false, strict=True):
        if key is ...:
            arrays.append((holder, a, b))
        elif isinstance(holder, dict):
            members.append((holder, key, a, b))
        else:
            write(holder, key, _chosen_cell(condition, a, b))
    if arrays:  # in one operation, which is much quicker
        holders, firsts, seconds = zip(*arrays, strict=True)
        cells = selected(np.array(condition.cell), np.concatenate(firsts), np.concatenate(seconds))
        start = 0
        for holder in holders:
            write(holder, ..., cells[start : start + len(holder)])
            start += len(holder)
    for holder, key, a, b in members:
        write(holder, key, _choice(condition, a, b, f"'{key}'"))


def _chosen_cell(condition: Scalar, a: complex, b: complex) -> complex:
    if a == b:
        return a
    step, holds = condition.tape.step, condition.cell
    if not b:
        return step(op.KEEP.code, holds, a)
    otherwise = step(op.KEEP.code, step(op.EQUAL.code, holds, 0), b)
    return step(op.ADD.code, step(op.KEEP.code, holds, a), otherwise) if a else otherwise


def _choice(condition: Scalar, a: Any, b: Any, subject: str) -> Any:
    if a is b or b is UNSET or b is None:
        return a
    if a is UNSET or a is None:
        return b
    if all(type(side) in KNOWN_TYPES or isinstance(side, Scalar) for side in (a, b)):
        first, second = cell_of(a), cell_of(b)
        return a if first == second else number_of(_chosen_cell(condition, first, second))
    if isinstance(a, Array) and isinstance(b, Array):
        b.aligned(a)  # so that neither has more elements
        cells = selected(np.array(condition.cell), a.flat(), a.aligned(b))
        return a.like(cells, a.is_integer and b.is_integer)
    if isinstance(a, str) and a == b:
        return a
    raise ModelError(f"{subject} is not a number, so it cannot depend on a condition on a parameter.")
