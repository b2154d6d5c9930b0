"""Arithmetic on the tape's cells (see ``tape/recording.py``), whether or not a tape is being written."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.tape import operations as op
from admbpy.tape.values import TAPE, Array, Operand, Scalar, Value, cells_of, current_tape

Number: TypeAlias = "float | Scalar"  # an int too

KNOWN_TYPES = frozenset({float, int, bool, np.float64, np.int64, np.int32, np.bool_})
NO_CELLS = np.zeros(0, complex)
_NO_INTEGER = -(2**31)  # what C++ makes of NaN or inf on the usual processors
_count = np.count_nonzero


def cell_of(number: object) -> complex:
    if isinstance(number, Scalar):
        if number.tape is not TAPE.get():
            raise ModelError("A variable is read before it is set, so it holds a value from an earlier evaluation.")
        return number.cell
    if type(number) in KNOWN_TYPES or isinstance(number, float | int | np.integer | np.floating):
        return complex(number)  # type: ignore[call-overload]
    raise ModelError(f"A number is needed here, not {number!r:.60}.")


def number_of(cell: complex) -> Number:
    return Scalar(current_tape(), cell) if cell.imag else np.float64(cell.real)


def integer_of(cell: complex) -> int | Scalar:
    if cell.imag:
        return Scalar(current_tape(), cell)
    return int(cell.real) if math.isfinite(cell.real) else _NO_INTEGER


def is_recorded(cells: np.ndarray) -> bool:
    return bool(_count(cells.imag))


def known(cells: np.ndarray, purpose: str) -> np.ndarray:
    """The plain numbers, for a purpose that cannot be recorded."""
    if _count(cells.imag):
        raise ModelError(f"{purpose} cannot depend on a parameter.")
    return cells.real


def whole(number: object, purpose: str) -> int:
    """As C++ makes an int, for a purpose that cannot be recorded."""
    if type(number) is int:
        return number
    cell = cell_of(number)
    if cell.imag:
        raise ModelError(f"{purpose} cannot depend on a parameter.")
    if not math.isfinite(cell.real):
        raise ModelError(f"{purpose} must be a whole number, not {cell.real}.")
    return int(cell.real)


def unary(operation: op.Operation, cells: np.ndarray) -> np.ndarray:
    if _count(cells.imag):
        return current_tape().steps(operation, cells, cells)
    return np.asarray(operation.on_known(cells.real), complex)


def binary(operation: op.Operation, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The operands broadcast."""
    if _count(left.imag) or _count(right.imag):
        return current_tape().steps(operation, left, right)
    return np.asarray(operation.on_known(left.real, right.real), complex)


def sums(cells: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    if _count(cells.imag):
        return current_tape().sums(cells)
    return np.asarray(np.add.reduce(cells, -1))


def selected(condition: np.ndarray, chosen: np.ndarray, other: np.ndarray) -> np.ndarray:
    """``np.where``, for a condition of ones and zeros. What is not chosen spoils neither the value nor its slope."""
    if not _count(condition.imag):
        return np.where(condition.real, chosen, other)
    condition, chosen, other = np.broadcast_arrays(condition, chosen, other)
    result = chosen.copy()
    differs = chosen != other
    holds = condition[differs]
    fails = binary(op.EQUAL, holds, np.zeros((), complex))
    result[differs] = binary(op.ADD, binary(op.KEEP, holds, chosen[differs]), binary(op.KEEP, fails, other[differs]))
    return result


def picked(matches: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Along the last axis, the cell whose match holds."""
    return spoilt_unless_any(matches, sums(binary(op.KEEP, matches, cells)))


def spoilt_unless_any(matches: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """NaN where a recorded index is out of range."""
    is_outside = binary(op.EQUAL, sums(matches), np.zeros((), complex))
    return binary(op.ADD, cells, binary(op.KEEP, is_outside, np.array(complex(np.nan))))


def truncated(cells: np.ndarray) -> np.ndarray:
    """Towards zero."""
    return from_numpy(np.trunc(as_numpy(cells)))


def as_numpy(cells: np.ndarray) -> Operand:
    """An array that NumPy's functions take, only to be read."""
    return Array(current_tape(), cells) if _count(cells.imag) else cells.real


def from_numpy(value: Operand) -> np.ndarray:
    """New cells."""
    return np.array(cells_of(value, value.tape) if isinstance(value, Value) else value, complex, order="C")
