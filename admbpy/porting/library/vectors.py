"""ADMB's vectors. Reading and writing an element is the inner loop of a template, so both have quick paths."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array, check_size, count_size
from admbpy.porting.library.cells import (
    Number,
    binary,
    cell_of,
    integer_of,
    is_recorded,
    number_of,
    picked,
    selected,
    spoilt_unless_any,
    sums,
    truncated,
    whole,
)
from admbpy.porting.library.journal import JOURNAL, fail
from admbpy.tape import operations as op
from admbpy.tape.values import TAPE, Scalar, current_tape

_float = np.float64
_journal, _tape = JOURNAL.get, TAPE.get
_SELECTED_ROW = "A row whose index depends on a parameter cannot be changed in place. Assign to m(i) or to m(i,j)."


class Vector(Array):
    """A dvector or a dvar_vector. Its views share its cells."""

    __slots__ = ("cells",)
    rank = 1
    is_integer = False

    def __init__(self, low: int, cells: np.ndarray) -> None:
        self.low = low
        self.cells = cells

    def size(self) -> int:
        return len(self.cells)

    def flat(self) -> np.ndarray:
        return self.cells

    def aligned(self, other: Array) -> np.ndarray:
        if not isinstance(other, Vector):
            raise self.mismatch(other)
        start, length = self.low - other.low, len(self.cells)
        if not start and length == len(other.cells):
            return other.cells
        if length and not 0 <= start <= len(other.cells) - length:
            raise self.mismatch(other)
        return other.cells[start : start + length]

    def like(self, cells: np.ndarray, is_integer: bool = False) -> Vector:
        return IntegerVector(self.low, cells) if is_integer else Vector(self.low, cells)

    def store(self, cells: np.ndarray | complex) -> None:
        journal = _journal()
        if journal is not None:
            self._check_writable()
            journal.note(self.cells, ...)
        try:
            self.cells[...] = cells
        except ValueError:
            self._check_writable()
            raise

    def _check_writable(self) -> None:
        if not self.cells.flags.writeable:
            raise ModelError(_SELECTED_ROW)

    def assign(self, value: Array | Number) -> None:
        if value is self:
            return
        if not isinstance(value, Array):
            self.store(cell_of(value))
        elif len(self.cells) or not isinstance(value, Vector):
            self.store(self.aligned(value))
        elif _journal() is None and value.is_integer == self.is_integer:
            self.low, self.cells = value.low, value.cells  # ADMB shares them too
        else:
            self.allocate(value)
            self.store(value.cells)

    def view(self) -> Self:
        return type(self)(self.low, self.cells)

    def sub(self, low: Number, high: Number) -> Self:
        if type(low) is not int or type(high) is not int:
            low, high = whole(low, "An index range"), whole(high, "An index range")
        start, stop = low - self.low, high - self.low + 1
        if start < 0 or stop > len(self.cells):
            fail(f"The range {low} to {high} is outside a vector with {self.extent()}.")
            check_size(stop - start)
            return type(self)(low, np.zeros(max(stop - start, 0), complex))
        return type(self)(low, self.cells[start : max(start, stop)])

    def allocate(self, *bounds: Array | Number) -> None:
        if len(bounds) == 1 and isinstance(bounds[0], Array):
            bounds = bounds[0].low, bounds[0].indexmax()
        if len(bounds) == 1 and isinstance(bounds[0], str):
            self.allocate(1, bounds[0].count(",") + 1)
            self.fill(bounds[0])
            return
        if len(bounds) not in (0, 2):
            raise ModelError(f"A vector has 2 bounds, not {len(bounds)}.")
        low, high = bounds or (1, 0)
        low, high = whole(low, "An array's bound"), whole(high, "An array's bound")
        length = max(high - low + 1, 0)
        check_size(length)
        cells = np.zeros(length, complex)
        count_size(cells, length)
        self.low, self.cells = low if length else 1, cells

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Vectors that share their cells have copies that do."""
        whole_cells = self.cells.base
        if whole_cells is None or not (whole_cells.flags.c_contiguous and self.cells.flags.c_contiguous):
            return type(self)(self.low, copy.deepcopy(self.cells, memo))
        start = (self.cells.ctypes.data - whole_cells.ctypes.data) // self.cells.itemsize
        return type(self)(self.low, copy.deepcopy(whole_cells, memo).reshape(-1)[start : start + len(self.cells)])

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and index >= self.low:
            try:
                cell = self.cells.item(index - self.low)
            except (IndexError, OverflowError):
                return self._unusual(index)
            return Scalar(_tape() or current_tape(), cell) if cell.imag else _float(cell.real)
        return self._unusual(index)

    def _unusual(self, index: object) -> Any:
        if isinstance(index, slice) and index == slice(None):
            return self
        if isinstance(index, Vector):
            positions = index.cells.real.astype(int) - self.low
            if is_recorded(index.cells) or not ((positions >= 0) & (positions < len(self.cells))).all():
                return type(self)(index.low, np.array([cell_of(self[i]) for i in index], complex))
            return type(self)(index.low, self.cells[positions])
        if isinstance(index, Scalar) and index.cell.imag:
            return number_of(complex(picked(self.matches(index), self.cells)))
        if isinstance(index, tuple):
            raise ModelError(f"A vector has 1 index, not {len(index)}.")
        position = self.position(index)
        if position is None:
            return self.low if self.is_integer else _float(np.nan)
        return self[self.low + position]

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(index) is int and index >= self.low and _journal() is None:
            try:
                if type(value) is Scalar and value.tape is _tape():
                    self.cells[index - self.low] = value.cell
                else:
                    self.cells[index - self.low] = value if type(value) is _float else cell_of(value)
                return
            except (IndexError, OverflowError, ValueError):
                pass  # what follows says why
        if isinstance(index, slice) and index == slice(None):
            self.assign(value)
        elif isinstance(index, Scalar) and index.cell.imag:
            matches = self.matches(index)
            self.store(spoilt_unless_any(matches, selected(matches, np.array(cell_of(value)), self.cells)))
        else:
            cell, position, journal = cell_of(value), self.position(index), _journal()
            if position is not None:
                self._check_writable()
                if journal is not None:
                    journal.note(self.cells, position)
                self.cells[position] = cell

    def __call__(self, *indices: Any) -> Any:
        return self.sub(*indices) if len(indices) == 2 else self.elem(*indices)

    def update(self, operation: op.Operation, other: Array | Number) -> Self:
        """For ``+=`` of variables, and only then, it is the right side's range that says which elements change."""
        if operation is op.ADD and isinstance(other, Vector) and len(other.cells) != len(self.cells):
            if len(other.cells) < len(self.cells):
                type(self)(other.low, other.aligned(self)).update(operation, other)
                return self
            if is_recorded(self.cells) or is_recorded(other.cells):
                raise self.mismatch(other)
        return super().update(operation, other)

    def __mul__(self, other: Array | Number) -> Any:
        if not isinstance(other, Array):
            return Vector(self.low, binary(op.MULTIPLY, self.cells, np.array(cell_of(other))))
        if not isinstance(other, Vector):
            return NotImplemented
        total = complex(sums(binary(op.MULTIPLY, self.cells, self.aligned(other))))
        return integer_of(total) if self.is_integer and other.is_integer else number_of(total)

    def __and__(self, other: Vector) -> Vector:
        """One after the other, from the index 1."""
        check_size(len(self.cells) + len(other.cells))
        return Vector(1, np.concatenate([self.cells, other.cells]))


class IntegerVector(Vector):
    """An ivector. What is assigned to it loses its fraction."""

    __slots__ = ()
    is_integer = True

    def store(self, cells: np.ndarray | complex) -> None:
        super().store(truncated(np.asarray(cells)))

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and 0 <= index - self.low < len(self.cells):
            return integer_of(self.cells.item(index - self.low))
        return self._unusual(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(value) is not int and not isinstance(value, Array):
            value = number_of(complex(truncated(np.array(cell_of(value)))))
        super().__setitem__(index, value)
