"""What a marked function computes with: numbers and arrays that act as NumPy's do, and write to a tape.

Their operators, and NumPy's functions of them, are looked up in the tables of ``dispatch.py``.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NoReturn

import jax
import numpy as np

from admbpy.errors import ModelError
from admbpy.tape import indices, mistakes
from admbpy.tape.dispatch import FUNCTIONS as FUNCTIONS
from admbpy.tape.dispatch import UFUNCS, Dispatching, Operand, known
from admbpy.tape.operations import ADD, COPY, DIVIDE, MULTIPLY, SUBTRACT, Operation
from admbpy.tape.recording import FINISHED, Tape, is_known
from admbpy.template.mistakes import users_line

TAPE: ContextVar[Tape | None] = ContextVar("tape", default=None)  # of the marked function that is running

_NUMBERS = {float, int, np.float64, np.int64}  # those that the quick path of a Scalar takes


def current_tape() -> Tape:
    tape = TAPE.get()
    if tape is None:
        raise ModelError(FINISHED)
    return tape


def cells_of(value: Operand, tape: Tape) -> np.ndarray:
    """For an Array these are its own cells, not a copy."""
    if isinstance(value, Value):
        if value.tape is not tape:
            raise ModelError(FINISHED)
        return value.cells
    if type(value) in _NUMBERS:
        return np.array(value, complex)
    if isinstance(value, jax.core.Tracer):
        return tape.input(value)
    if isinstance(value, list | tuple):
        return np.array([cells_of(item, tape) for item in value], complex)
    array = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    if array.dtype.kind in "biuf":
        return array.astype(complex)
    if array.dtype.kind == "O" and array.ndim:
        return cells_of(array.tolist(), tape)
    if array.dtype.kind == "O" and isinstance(array.item(), Value):
        return cells_of(array.item(), tape)
    shown = " ".join(repr(value).split())
    raise ModelError(f"Only real numbers and dense arrays of them can be recorded under @ad.loops, not {shown:.60}.")


def value_of(cells: np.ndarray, tape: Tape, is_truth: bool = False) -> Operand:
    """Known numbers and known truth values are NumPy's own. Any other array stays one that can be assigned to."""
    if cells.ndim == 0:
        cell = complex(cells)
        if cell.imag:
            return (Truth if is_truth else Scalar)(tape, cell)
        return np.bool_(cell.real) if is_truth else np.float64(cell.real)
    return cells.real != 0 if is_truth and is_known(cells) else Array(tape, cells, is_truth)


def is_truth(value: Operand) -> bool:
    if isinstance(value, Value):
        return value.is_truth
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_truth, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def apply(operation: Operation, left: Operand, right: Operand = None) -> Operand:
    """One of the tape's own operations, for each element."""
    tape = current_tape()
    if type(left) is Scalar and right is None and left.tape is tape:
        return Scalar(tape, tape.step(operation.code, left.cell, left.cell))
    if operation.is_truth and (type(left) is Scalar or type(right) is Scalar):  # the condition of a branch
        a, b = _single_cell(left, tape), _single_cell(right, tape)
        if a is not None and b is not None and (a.imag or b.imag):
            return Truth(tape, tape.step(operation.code, a, b))
    first = cells_of(left, tape)
    second = first if operation.operands == 1 else cells_of(right, tape)
    return value_of(tape.steps(operation, first, second), tape, operation.is_truth)


def _single_cell(value: Operand, tape: Tape) -> complex | None:
    if type(value) is Scalar and value.tape is tape:
        return value.cell
    return value if type(value) in _NUMBERS else None


def _in_place(name: str) -> Callable[[Array, Operand], Array]:
    def method(self: Array, other: Operand) -> Array:
        self.assign_result(UFUNCS[name](self, other))
        return self

    return method


class Value(Dispatching):
    """What a number and an array have in common."""

    __slots__ = ("tape",)
    tape: Tape
    cells: np.ndarray
    is_truth: bool

    def as_numpy(self, otherwise: str) -> np.ndarray:
        if not is_known(self.cells):
            raise ModelError(otherwise)
        return self.cells.real.astype(bool if self.is_truth else float)

    def __bool__(self) -> bool:
        return bool(known(self, mistakes.BRANCH))

    def __float__(self) -> float:
        return float(known(self))

    def __int__(self) -> int:
        return int(known(self, mistakes.INDEX))

    def __round__(self, digits: int | None = None) -> Operand:
        return np.round(self, digits or 0)  # type: ignore[call-overload]

    def __format__(self, specification: str) -> str:
        return format(known(self), specification) if is_known(self.cells) else repr(self)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    @property
    def size(self) -> int:
        return self.cells.size

    @property
    def T(self) -> Operand:
        return self.transpose()

    @property
    def mT(self) -> Operand:
        return self.like(self.cells.swapaxes(-1, -2))

    @property
    def real(self) -> Operand:
        return self

    def like(self, cells: np.ndarray) -> Operand:
        """A value of the same kind with other cells, which may be a view of its own."""
        return Array(self.tape, cells, self.is_truth) if cells.ndim else value_of(cells, self.tape, self.is_truth)

    def reshape(self, *shape: Operand, order: Operand = "C") -> Operand:
        return self.like(self.cells.reshape(*shape, order=order))

    def transpose(self, *axes: Operand) -> Operand:
        return self.like(self.cells.transpose(*axes))

    def flatten(self, order: Operand = "C") -> Operand:
        return self.like(self.cells.flatten(order))

    def copy(self, order: Operand = "C") -> Operand:
        return self.like(self.cells.copy(order))

    def __copy__(self) -> Operand:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Operand:
        return self.copy()

    def item(self, *index: int) -> Operand:
        return self.like(np.array(self.cells.item(*index)))

    def astype(self, dtype: Operand) -> Operand:
        if np.dtype(dtype).kind == "b":
            return self != 0
        if np.dtype(dtype).kind == "f" or self.is_truth:
            return value_of(self.cells.copy(), self.tape)
        return known(self, mistakes.INDEX).astype(dtype)


class Scalar(Value):
    """One number that depends on a parameter. Its arithmetic is the inner loop of recording, so it has quick paths."""

    __slots__ = ("cell",)
    is_truth = False

    def __init__(self, tape: Tape, cell: complex) -> None:
        self.tape = tape
        self.cell = cell

    @property
    def cells(self) -> np.ndarray:  # type: ignore[override]
        return np.array(self.cell)

    def __repr__(self) -> str:
        return "<a number that depends on parameters>"

    def __index__(self) -> NoReturn:
        raise ModelError(mistakes.INDEX)

    def __getitem__(self, index: Operand) -> Operand:
        """For ``x[..., None]``."""
        return self.like(np.asarray(self.cells[index]))

    def __setitem__(self, index: Operand, value: Operand) -> NoReturn:
        raise TypeError("A single number has no elements to assign to. Make an array with ad.zeros.")

    def __iter__(self) -> NoReturn:
        raise TypeError("A single number cannot be looped over or unpacked.")

    def __add__(self, other: Operand) -> Operand:
        tape = self.tape
        if type(other) is Scalar and other.tape is tape:
            return Scalar(tape, tape.step(ADD.code, self.cell, other.cell))
        if type(other) in _NUMBERS:
            return Scalar(tape, tape.step(ADD.code, self.cell, other) if other else self.cell)
        return Value.__add__(self, other)

    def __sub__(self, other: Operand) -> Operand:
        tape = self.tape
        if type(other) is Scalar and other.tape is tape:
            return Scalar(tape, tape.step(SUBTRACT.code, self.cell, other.cell))
        if type(other) in _NUMBERS:
            return Scalar(tape, tape.step(SUBTRACT.code, self.cell, other) if other else self.cell)
        return Value.__sub__(self, other)

    def __mul__(self, other: Operand) -> Operand:
        tape = self.tape
        if type(other) is Scalar and other.tape is tape:
            return Scalar(tape, tape.step(MULTIPLY.code, self.cell, other.cell))
        if type(other) in _NUMBERS:
            if not other:
                return np.float64(0)
            return Scalar(tape, self.cell if other == 1 else tape.step(MULTIPLY.code, self.cell, other))
        return Value.__mul__(self, other)

    def __truediv__(self, other: Operand) -> Operand:
        tape = self.tape
        if type(other) is Scalar and other.tape is tape:
            return Scalar(tape, tape.step(DIVIDE.code, self.cell, other.cell))
        if type(other) in _NUMBERS:
            return Scalar(tape, self.cell if other == 1 else tape.step(DIVIDE.code, self.cell, other))
        return Value.__truediv__(self, other)

    def __rsub__(self, other: Operand) -> Operand:
        if type(other) in _NUMBERS:
            return Scalar(self.tape, self.tape.step(SUBTRACT.code, other, self.cell))
        return Value.__rsub__(self, other)

    def __rtruediv__(self, other: Operand) -> Operand:
        if type(other) in _NUMBERS and other:
            return Scalar(self.tape, self.tape.step(DIVIDE.code, other, self.cell))
        return Value.__rtruediv__(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Operand:
        return self * -1


class Truth(Scalar):
    """The result of comparing numbers that depend on parameters: 1 or 0."""

    __slots__ = ()
    is_truth = True
    __add__, __radd__, __mul__, __rmul__ = Value.__add__, Value.__radd__, Value.__mul__, Value.__rmul__


class Array(Value):
    """An array of numbers, any of which may depend on a parameter. A slice is a view of it."""

    __slots__ = ("cells", "is_truth")

    def __init__(self, tape: Tape, cells: np.ndarray, is_truth: bool = False) -> None:
        self.tape = tape
        self.cells = cells
        self.is_truth = is_truth

    __iadd__, __isub__, __imul__ = _in_place("add"), _in_place("subtract"), _in_place("multiply")
    __itruediv__, __ipow__, __imatmul__ = _in_place("divide"), _in_place("power"), _in_place("matmul")
    __ifloordiv__, __imod__ = _in_place("floor_divide"), _in_place("remainder")
    __iand__, __ior__, __ixor__ = _in_place("bitwise_and"), _in_place("bitwise_or"), _in_place("bitwise_xor")

    def __repr__(self) -> str:
        return repr(known(self)) if is_known(self.cells) else f"<an array of shape {self.shape} with parameters>"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(bool if self.is_truth else float)

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Operand]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Operand) -> Operand:
        try:
            picked = self.cells[index]
        except IndexError:
            _check_index(index)
            raise
        if type(index) is not int and indices.has_negative_data(index):
            picked = self._noting_wrapped(index)
        elif type(picked) is np.complex128 and not self.is_truth:
            return Scalar(self.tape, picked) if picked.imag else picked.real
        return self.like(picked)

    def _noting_wrapped(self, index: Operand) -> np.ndarray:
        """The cells at an index that counts from the end, perhaps by mistake. The fit warns if they are used."""
        picked = self.cells[index]
        if np.may_share_memory(picked, self.cells):  # a view must stay one, so any use of its cells counts
            wrapped = picked.flatten()
        else:
            picked = self.tape.steps(COPY, np.asarray(picked), np.asarray(picked))
            wrapped = picked[indices.is_wrapped(self.shape, index)]
        self.tape.wrapped.setdefault(users_line(sys._getframe()), []).append(wrapped)
        return picked

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if self.is_truth and not is_truth(value):
            value = UFUNCS["not_equal"](value, 0)
        if type(value) is Scalar and value.tape is self.tape:
            value = value.cell
        elif type(value) not in _NUMBERS:
            value = cells_of(value, self.tape)
        try:
            self.cells[index] = value
        except IndexError:
            _check_index(index)
            raise
        except TypeError:
            if np.ndim(value) and not np.ndim(self.cells[index]):
                raise ValueError(f"An array of shape {np.shape(value)} does not fit into one element.") from None
            raise

    def assign_result(self, result: Operand) -> None:
        """As ``+=`` does, which may not change the shape or the type."""
        if self.is_truth and not is_truth(result):
            raise TypeError("An array of truth values cannot take numbers in place. Write x = x * y, not x *= y.")
        if np.ndim(result) > self.ndim:
            raise ValueError(f"A result of shape {np.shape(result)} does not fit into an array of shape {self.shape}.")
        self[...] = result

    def __array__(self, dtype: Operand = None, copy: bool | None = None) -> np.ndarray:
        """Never the same memory, so one that was not asked for as a copy cannot be changed."""
        if self.is_truth and dtype is None:  # NumPy asks for this when it is given one as an index
            array = known(self, mistakes.MASK)
        elif is_known(self.cells) or dtype not in (None, object):
            array = known(self).astype(dtype or self.dtype)
        else:
            array = np.fromiter(map(self.item, range(self.size)), object, self.size).reshape(self.shape)
        array.flags.writeable = bool(copy)
        return array

    def fill(self, value: Operand) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = FUNCTIONS[np.sort](self, axis)

    def tolist(self) -> list[Operand]:
        return [item.tolist() if isinstance(item, Array | np.ndarray) else item for item in self]


def _check_index(index: Operand) -> None:
    for part in indices.parts(index):
        known(part, mistakes.MASK if is_truth(part) else mistakes.INDEX)
