"""What a marked function computes with: numbers and arrays that act as NumPy's do, and write to a tape.

NumPy's functions reach them through its ``__array_ufunc__`` and ``__array_function__`` protocols, and are looked up in
the two tables here, which the modules beside this one fill.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NoReturn

import jax
import numpy as np

from admbpy.errors import ModelError
from admbpy.maths.recordable import Recorded
from admbpy.tape import mistakes
from admbpy.tape.operations import ADD, COPY, DIVIDE, MULTIPLY, SUBTRACT, Operation
from admbpy.tape.recording import FINISHED, Tape, is_known
from admbpy.template.mistakes import users_line

# Anything that NumPy takes as an array, with or without recorded values in it; and whatever comes of that.
Operand = Any

UFUNCS: dict[str, Callable[..., Operand]] = {}  # by name; "add.reduce" is that method of np.add
FUNCTIONS: dict[Callable[..., object], Callable[..., Operand]] = {}
TAPE: ContextVar[Tape | None] = ContextVar("tape", default=None)  # of the marked function that is running

_NUMBERS = {float, int, np.float64, np.int64}  # those that the quick path of a Scalar takes
# Methods of NumPy's arrays that do what its function of the same name does.
_METHODS = (
    *("sum", "mean", "prod", "max", "min", "var", "std", "cumsum", "cumprod", "any", "all", "dot", "clip", "round"),
    *("ravel", "squeeze", "swapaxes", "take", "repeat", "diagonal", "trace", "argmax", "argmin"),
)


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
    raise ModelError(f"Only real numbers can be recorded under @ad.loops, not {value!r:.60}.")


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
        return all(map(is_truth, value))
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def apply(operation: Operation, left: Operand, right: Operand = None) -> Operand:
    """One of the tape's own operations, for each element."""
    tape = current_tape()
    if type(left) is Scalar and right is None and left.tape is tape:
        return Scalar(tape, tape.step(operation.code, left.cell, left.cell))
    first = cells_of(left, tape)
    second = first if operation.operands == 1 else cells_of(right, tape)
    return value_of(tape.steps(operation, first, second), tape, operation.is_truth)


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Operand]:
    def method(self: Value, *other: Operand) -> Operand:
        if other and getattr(other[0], "__array_ufunc__", True) is None:  # NumPy's sign for "leave operators to me"
            return NotImplemented
        return UFUNCS[name](*other, self) if reflected else UFUNCS[name](self, *other)

    return method


def _in_place(name: str) -> Callable[[Array, Operand], Array]:
    def method(self: Array, other: Operand) -> Array:
        self.assign_result(UFUNCS[name](self, other))
        return self

    return method


class Value(Recorded):
    """What a number and an array have in common."""

    __slots__ = ("tape",)
    __pandas_priority__ = 5000  # above a DataFrame's, so that `column * value` comes here
    tape: Tape
    cells: np.ndarray
    is_truth: bool

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", reflected=True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand, **keywords: Operand) -> Operand:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        function = UFUNCS.get(name)
        if function is None:
            return _unless_recorded(getattr(ufunc, method), name, operands, keywords)
        if not keywords:
            return function(*operands)
        (target,) = keywords.pop("out", (None,))
        if method == "__call__" and keywords:
            raise ModelError(mistakes.lacking(f"{name} with {next(iter(keywords))}="))
        result = function(*operands, **keywords)
        if target is None:
            return result
        if isinstance(target, Array):
            target.assign_result(result)
        else:
            target[...] = known(result)
        return target

    def __array_function__(
        self, function: Callable[..., object], types: object, args: tuple[Operand, ...], keywords: dict[str, Operand]
    ) -> Operand:
        if function in FUNCTIONS and keywords.get("out") is None:
            return FUNCTIONS[function](*args, **keywords)
        name = f"{function.__module__.replace('numpy', 'np')}.{function.__name__}"
        return _unless_recorded(function, name + " with out=" * (function in FUNCTIONS), args, keywords)

    def __bool__(self) -> bool:
        return bool(known(self, mistakes.BRANCH))

    def __float__(self) -> float:
        return float(known(self))

    def __int__(self) -> int:
        return int(known(self, mistakes.INDEX))

    def __round__(self, digits: int | None = None) -> Operand:
        return np.round(self, digits or 0)  # type: ignore[call-overload]

    def __format__(self, specification: str) -> str:
        return repr(self)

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

    def like(self, cells: np.ndarray) -> Operand:
        """A value of the same kind with other cells."""
        return value_of(cells, self.tape, self.is_truth)

    def reshape(self, *shape: Operand, order: Operand = "C") -> Operand:
        return self.like(self.cells.reshape(*shape, order=order))

    def transpose(self, *axes: Operand) -> Operand:
        return self.like(self.cells.transpose(*axes))

    def flatten(self, order: Operand = "C") -> Operand:
        return self.like(self.cells.flatten(order))

    def copy(self) -> Operand:
        return self.like(self.cells.copy())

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


def _as_method(function: Callable[..., Operand]) -> Callable[..., Operand]:
    return lambda self, *args, **keywords: function(self, *args, **keywords)


for _name in _METHODS:
    setattr(Value, _name, _as_method(getattr(np, _name)))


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
        if type(picked) is np.complex128 and not self.is_truth:
            return Scalar(self.tape, picked) if picked.imag else picked.real
        if _has_negative_array(index):
            picked = self.tape.steps(COPY, picked, picked)
            is_wrapped = np.arange(self.size).reshape(self.shape)
            is_wrapped = is_wrapped[index] != is_wrapped[_without_negatives(index)]
            self.tape.wrapped.setdefault(users_line(sys._getframe()), []).append(picked[is_wrapped])
        return self.like(picked)

    def __setitem__(self, index: Operand, value: Operand) -> None:
        if self.is_truth and not is_truth(value):
            value = value != 0
        if type(value) is Scalar and value.tape is self.tape:
            value = value.cell
        elif type(value) not in _NUMBERS:
            value = cells_of(value, self.tape)
        try:
            self.cells[index] = value
        except IndexError:
            _check_index(index)
            raise

    def assign_result(self, result: Operand) -> None:
        """As ``+=`` does, which may not change the shape."""
        if np.ndim(result) > self.ndim:
            raise ValueError(f"A result of shape {np.shape(result)} does not fit into an array of shape {self.shape}.")
        self[...] = result

    def __array__(self, dtype: Operand = None, copy: bool | None = None) -> np.ndarray:
        """Never the same memory, so one that was not asked for as a copy cannot be changed."""
        if is_known(self.cells) or dtype not in (None, object):
            array = known(self).astype(dtype or self.dtype)
        else:
            array = np.fromiter(map(self.item, range(self.size)), object, self.size).reshape(self.shape)
        array.flags.writeable = bool(copy)
        return array

    def fill(self, value: Operand) -> None:
        self[...] = value

    def tolist(self) -> list[Operand]:
        return [item.tolist() if isinstance(item, Array | np.ndarray) else item for item in self]


def known(value: Operand, otherwise: str = mistakes.NUMBER) -> Operand:
    """As one of NumPy's own values, if it holds no parameter."""
    if not isinstance(value, Value):
        return value
    if not is_known(value.cells):
        raise ModelError(otherwise)
    return value.cells.real.astype(bool if value.is_truth else float)


def _unless_recorded(
    function: Callable[..., Operand], name: str, args: tuple[Operand, ...], keywords: dict[str, Operand]
) -> Operand:
    """NumPy can do what the tape lacks, as long as all the values are known and none is to be changed."""

    def read_only(value: Operand) -> Operand:
        if not isinstance(value, Value):
            return value
        array = known(value, mistakes.lacking(name))
        array.flags.writeable = False
        return array

    args, keywords = jax.tree.map(read_only, (args, keywords))
    return function(*args, **keywords)


def _parts(index: Operand) -> tuple[Operand, ...]:
    return index if type(index) is tuple else (index,)


def _check_index(index: Operand) -> None:
    for part in _parts(index):
        known(part, mistakes.MASK if is_truth(part) else mistakes.INDEX)


def _is_array_of_indices(part: Operand) -> bool:
    return type(part) is np.ndarray and part.dtype.kind == "i"


def _has_negative_array(index: Operand) -> bool:
    return any(_is_array_of_indices(part) and (part < 0).any() for part in _parts(index))


def _without_negatives(index: Operand) -> tuple[Operand, ...]:
    return tuple(np.maximum(part, 0) if _is_array_of_indices(part) else part for part in _parts(index))
