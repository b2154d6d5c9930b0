"""ADMB's arrays of rank 2 to 7. Each is a list of arrays of the next lower rank, so any of them may be ragged."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library import generators
from admbpy.porting.library.arrays import ELEMENTS_FOR_A_ROW, Array, check_size, count_size
from admbpy.porting.library.cells import (
    NO_CELLS,
    Number,
    as_numpy,
    cell_of,
    from_numpy,
    is_recorded,
    picked,
    selected,
    spoilt_unless_any,
    whole,
)
from admbpy.porting.library.journal import JOURNAL, fail
from admbpy.porting.library.vectors import IntegerVector, Vector
from admbpy.tape import operations as op
from admbpy.tape.values import Scalar


class Nested(Array):
    """A matrix, or an array of a higher rank."""

    __slots__ = ("is_integer", "parts", "rank")

    def __init__(self, rank: int, is_integer: bool, low: int, parts: list[Any]) -> None:
        self.rank = rank
        self.is_integer = is_integer
        self.low = low
        self.parts = parts

    def size(self) -> int:
        return len(self.parts)

    def vectors(self) -> list[Vector]:
        return self.parts if self.rank == 2 else [row for part in self.parts for row in part.vectors()]

    def flat(self) -> np.ndarray:
        return np.concatenate([row.cells for row in self.vectors()] or [NO_CELLS])

    def _parts_of(self, other: Array) -> list[Any]:
        """Those at the indices of this array's own."""
        start = self.low - other.low
        if not isinstance(other, Nested) or other.rank != self.rank:
            raise self.mismatch(other)
        if self.parts and not 0 <= start <= len(other.parts) - len(self.parts):
            raise self.mismatch(other)
        return other.parts[start : start + len(self.parts)]

    def aligned(self, other: Array) -> np.ndarray:
        pairs = zip(self.parts, self._parts_of(other), strict=True)
        return np.concatenate([own.aligned(theirs) for own, theirs in pairs] or [NO_CELLS])

    def like(self, cells: np.ndarray, is_integer: bool = False) -> Nested:
        return self._over(cells, is_integer, 0)[0]

    def _over(self, cells: np.ndarray, is_integer: bool, start: int) -> tuple[Nested, int]:
        kind = IntegerVector if is_integer else Vector
        parts = []
        for part in self.parts:
            if self.rank == 2:
                stop = start + len(part.cells)
                new = kind(part.low, cells[start:stop])
            else:
                new, stop = part._over(cells, is_integer, start)
            parts.append(new)
            start = stop
        return Nested(self.rank, is_integer, self.low, parts), start

    def store(self, cells: np.ndarray | complex) -> None:
        start = 0
        for row in self.vectors():
            stop = start + len(row.cells)
            row.store(cells[start:stop] if isinstance(cells, np.ndarray) else cells)
            start = stop

    def assign(self, value: Array | Number) -> None:
        if value is self:
            return
        if not isinstance(value, Array):
            self.store(cell_of(value))
            return
        if not self.parts and isinstance(value, Nested) and value.rank == self.rank:
            if JOURNAL.get() is None and value.is_integer == self.is_integer:
                self.low, self.parts = value.low, value.parts  # ADMB shares them too
                return
            self.allocate(value)
        for own, theirs in zip(self.parts, self._parts_of(value), strict=True):
            own.assign(theirs)

    def update(self, operation: op.Operation, other: Array | Number) -> Self:
        if isinstance(other, Nested) and other.rank == self.rank and len(other.flat()) != len(self.flat()):
            for own, theirs in zip(self.parts, self._parts_of(other), strict=True):
                own.update(operation, theirs)
            return self
        return super().update(operation, other)

    def view(self) -> Self:
        return type(self)(self.rank, self.is_integer, self.low, self.parts)

    def sub(self, low: Number, high: Number) -> Self:
        low, high = whole(low, "An index range"), whole(high, "An index range")
        check_size((high - low) * ELEMENTS_FOR_A_ROW)
        if low <= high and (low < self.low or high > self.indexmax()):
            fail(f"The range {low} to {high} is outside an array with {self.extent()}.")
        return type(self)(self.rank, self.is_integer, low, [self[i].view() for i in range(low, high + 1)])

    def allocate(self, *bounds: Array | Number) -> None:
        if len(bounds) == 1 and isinstance(bounds[0], Nested):
            room = len(bounds[0].flat())
            new = bounds[0].like(np.zeros(room, complex), self.is_integer)
        elif len(bounds) % 2 or len(bounds) > 2 * self.rank:
            raise ModelError(f"An array of rank {self.rank} has up to {self.rank} pairs of bounds, not {len(bounds)}.")
        else:
            room = _room(bounds)
            new = _zeros(self.rank, self.is_integer, bounds)
        count_size(self, room)
        self.low, self.parts = new.low, new.parts

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int:
            position = index - self.low
            if 0 <= position < len(self.parts):
                return self.parts[position]
        elif type(index) is tuple:
            first = index[0]
            is_usual = type(first) is int and 0 <= first - self.low < len(self.parts)
            if not is_usual and isinstance(first, Scalar) and first.cell.imag and len(index) == self.rank:
                elements = np.array([cell_of(part[_rest(index)]) for part in self.parts], complex)
                return Vector(self.low, elements)[first]
            part = self.parts[first - self.low] if is_usual else self[first]
            return part[index[1] if len(index) == 2 else index[1:]]
        return self._unusual(index)

    def _unusual(self, index: object) -> Any:
        if isinstance(index, slice) and index == slice(None):
            return self
        if isinstance(index, Vector) and self.rank == 2:  # ADMB picks the same rows and columns
            return Nested(2, self.is_integer, index.low, [self[i][index] for i in index])
        if isinstance(index, Scalar) and index.cell.imag and self.parts:
            cells = picked(self.matches(index), self.grid().T)
            cells.flags.writeable = False
            return self.parts[0].like(cells, self.is_integer)
        position = self.position(index)
        if position is None:
            return self.parts[-1].copy() if self.parts else _zeros(self.rank - 1, self.is_integer, ())
        return self.parts[position]

    def __setitem__(self, index: Any, value: Any) -> None:
        first = index[0] if type(index) is tuple else index
        if type(first) is int and 0 <= first - self.low < len(self.parts):
            part = self.parts[first - self.low]
        elif isinstance(first, Scalar) and first.cell.imag:
            self._set_selected(first, _rest(index), value)
            return
        else:
            part = self[first]
        if type(index) is tuple:
            part[index[1] if len(index) == 2 else index[1:]] = value
        else:
            part.assign(value)

    def _set_selected(self, first: Scalar, rest: object, value: Array | Number) -> None:
        matches = self.matches(first)
        for match, part in zip(matches, self.parts, strict=True):
            changed = part.copy()
            changed[rest] = value
            part.store(spoilt_unless_any(matches, selected(np.array(match), changed.flat(), part.flat())))

    __call__ = Array.elem

    def grid(self, model: Array | None = None) -> np.ndarray:
        """New cells, with a row for each part, at the indices of the first part or of another array."""
        if not self.parts:
            return np.zeros((0, 0), complex)
        model = self.parts[0] if model is None else model
        return np.array([model.aligned(part) for part in self.parts])

    def __mul__(self, other: Array | Number) -> Any:
        if self.rank == 2 and isinstance(other, Vector):
            return Vector(self.low, _product(self.grid(other), other.cells))
        if self.rank == 2 and isinstance(other, Nested) and other.rank == 2:
            rows = other.sub(self.colmin(), self.colmax())
            check_size(self.size() * other.colsize())
            cells = _product(self.grid(), rows.grid())
            return matrix_of(cells, self.low, rows.colmin(), self.is_integer and other.is_integer)
        return super().__mul__(other)

    def __rmul__(self, other: Array | Number) -> Any:
        if self.rank == 2 and isinstance(other, Vector):
            if other.low < self.low or other.indexmax() > self.indexmax():
                raise ModelError(f"A vector with {other.extent()} does not fit rows with {self.extent()}.")
            return Vector(self.colmin(), _product(other.cells, self.sub(other.low, other.indexmax()).grid()))
        return super().__mul__(other)

    def _level(self, rank: int) -> Array:
        """The first array of that rank within this one."""
        array: Any = self
        while array.rank > rank:
            array = array.parts[0] if array.parts else _zeros(rank, False, ())
        return array

    def colmin(self) -> int:
        return self._level(1).indexmin()

    def colmax(self) -> int:
        return self._level(1).indexmax()

    def colsize(self) -> int:
        return self._level(1).size()

    def rowmin(self) -> int:
        return self._level(2).indexmin()

    def rowmax(self) -> int:
        return self._level(2).indexmax()

    def rowsize(self) -> int:
        return self._level(2).size()

    def slicemin(self) -> int:
        return self._level(3).indexmin()

    def slicemax(self) -> int:
        return self._level(3).indexmax()

    def slicesize(self) -> int:
        return self._level(3).size()

    def hslicemin(self) -> int:
        return self._level(4).indexmin()

    def hslicemax(self) -> int:
        return self._level(4).indexmax()

    def rowshift(self, low: Number) -> None:
        self.shift(low)

    def colshift(self, low: Number) -> None:
        for row in self.vectors():
            row.shift(low)

    def rowfill(self, i: int, values: Vector) -> None:
        self[i] = values

    def colfill(self, j: int, values: Vector) -> None:
        for i, row in enumerate(self.parts, self.low):
            row[j] = values[i]

    def rowfill_seqadd(self, i: int, base: Number, step: Number) -> None:
        self[i].fill_seqadd(base, step)

    def rowfill_randu(self, i: int, seed: generators.Seed) -> None:
        self[i].fill_randu(seed)

    def rowfill_randn(self, i: int, seed: generators.Seed) -> None:
        self[i].fill_randn(seed)

    def colfill_seqadd(self, j: int, base: Number, step: Number) -> None:
        column = Vector(self.low, np.zeros(self.size(), complex))
        column.fill_seqadd(base, step)
        self.colfill(j, column)

    def colfill_randu(self, j: int, seed: generators.Seed) -> None:
        self.colfill(j, Vector(self.low, generators.uniforms(seed, self.size()) + 0j))

    def colfill_randn(self, j: int, seed: generators.Seed) -> None:
        self.colfill(j, Vector(self.low, generators.normals(seed, self.size()) + 0j))


def _rest(index: object) -> object:
    """What an index leaves for a part."""
    if not isinstance(index, tuple):
        return slice(None)
    return index[1] if len(index) == 2 else index[1:]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_recorded(left) or is_recorded(right):
        return from_numpy(np.matmul(as_numpy(left), as_numpy(right)))
    return (np.ascontiguousarray(left.real) @ np.ascontiguousarray(right.real)).astype(complex)


def _indices(bounds: tuple[Array | Number, ...]) -> range:
    return range(whole(bounds[0], "An array's bound"), whole(bounds[1], "An array's bound") + 1) if bounds else range(0)


def _inner(bounds: tuple[Array | Number, ...], index: int) -> tuple[Array | Number, ...]:
    return tuple(bound[index] if isinstance(bound, Array) else bound for bound in bounds[2:])


def _room(bounds: tuple[Array | Number, ...]) -> int:
    """The memory that an array would take, as a number of elements. It is checked before any is taken."""
    indices = _indices(bounds)
    length = max(indices.stop - indices.start, 0)
    check_size(length)
    if len(bounds) <= 2 or not length:
        return length
    if any(isinstance(bound, Array) for bound in bounds):
        room = 0
        for index in indices:
            room += _room(_inner(bounds, index)) + ELEMENTS_FOR_A_ROW
            check_size(room)
        return room
    room = length * (_room(bounds[2:]) + ELEMENTS_FOR_A_ROW)
    check_size(room)
    return room


def _zeros(rank: int, is_integer: bool, bounds: tuple[Array | Number, ...]) -> Any:
    indices = _indices(bounds)
    low = indices.start if indices else 1
    if rank == 1:
        return (IntegerVector if is_integer else Vector)(low, np.zeros(len(indices), complex))
    check_size(len(indices) * ELEMENTS_FOR_A_ROW)
    return Nested(rank, is_integer, low, [_zeros(rank - 1, is_integer, _inner(bounds, i)) for i in indices])


def matrix_of(cells: np.ndarray, first_row: int, first_column: int, is_integer: bool = False) -> Nested:
    """A matrix that takes over a grid of cells."""
    kind = IntegerVector if is_integer else Vector
    return Nested(2, is_integer, first_row, [kind(first_column, row) for row in np.ascontiguousarray(cells)])
