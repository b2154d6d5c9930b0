"""Functions that sum up an array, or rearrange it."""

from __future__ import annotations

from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.branches import where
from admbpy.porting.library.cells import (
    Number,
    as_numpy,
    binary,
    cell_of,
    from_numpy,
    integer_of,
    is_recorded,
    known,
    number_of,
    sums,
    whole,
)
from admbpy.porting.library.elementwise import double, sqrt, square
from admbpy.porting.library.nested import Nested, matrix_of
from admbpy.porting.library.vectors import IntegerVector, Vector
from admbpy.tape import operations as op
from admbpy.tape.values import current_tape


def _element(x: Array, cell: complex) -> Any:
    return integer_of(cell) if x.is_integer else number_of(cell)


def _vector(source: Array, low: int, cells: np.ndarray) -> Vector:
    return (IntegerVector if source.is_integer else Vector)(low, cells)


def allocated(x: Array) -> bool:
    """Whether an array has any elements."""
    return bool(x)


def size_count(x: Array) -> int:
    """The number of elements."""
    return len(x.flat())


def sum(x: Array) -> Any:
    """The sum of all the elements."""
    return _element(x, complex(sums(x.flat())))


def mean(x: Array) -> Any:
    """The mean of all the elements."""
    cells = x.flat()
    return number_of(complex(sums(cells))) / (len(cells) or 1)


def norm2(x: Array) -> Any:
    """The sum of the squares of all the elements."""
    cells = x.flat()
    return number_of(complex(sums(binary(op.MULTIPLY, cells, cells))))


def sumsq(x: Array) -> Any:
    """The same as `norm2`."""
    return norm2(x)


def norm(x: Array) -> Any:
    """The square root of `norm2`. Its slope at zero is zero."""
    squares = norm2(x)
    return where(squares > 0, sqrt(squares), squares)


def var(x: Array) -> Any:
    """The variance, with the divisor n and not n - 1."""
    return square(norm(x) / np.sqrt(size_count(x))) - square(mean(x))


def std_dev(x: Array) -> Any:
    """The standard deviation, with the divisor n and not n - 1."""
    return sqrt(var(x))


def dot(a: Array, b: Array) -> Any:
    """The sum of the products of the elements of two arrays."""
    return number_of(complex(sums(binary(op.MULTIPLY, a.flat(), a.aligned(b)))))


def _extreme(operation: op.Operation, x: Array | Number, other: Number | None) -> Any:
    if not isinstance(x, Array):
        if type(x) is int and type(other) is int:
            return int(operation.on_known(x, other))
        return number_of(complex(binary(operation, np.array(cell_of(x)), np.array(cell_of(other)))))
    cells = x.flat()
    if not len(cells):
        raise ModelError(f"An array with no elements has no {operation.name}.")
    if is_recorded(cells):
        distinct = cells[np.sort(np.unique(cells, return_index=True)[1])]  # a value that ties with itself is no kink
        return _element(x, complex(current_tape().running(operation, distinct)[-1]))
    ignoring_nan = np.fmax if operation is op.MAXIMUM else np.fmin  # as ADMB does, unless NaN comes first
    return _element(x, cells[0] if np.isnan(cells[0]) else complex(ignoring_nan.reduce(cells.real)))


def max(x: Array | Number, other: Number | None = None) -> Any:
    """The greatest element of an array, or the greater of two numbers."""
    return _extreme(op.MAXIMUM, x, other)


def min(x: Array | Number, other: Number | None = None) -> Any:
    """The least element of an array, or the lesser of two numbers."""
    return _extreme(op.MINIMUM, x, other)


def Max(x: Array) -> Any:
    """The same as `max` of an array."""
    return max(x)


def dmax(a: Number, b: Number) -> Any:
    """The greater of two real numbers."""
    return double(max(a, b))


def dmin(a: Number, b: Number) -> Any:
    """The lesser of two real numbers."""
    return double(min(a, b))


def rowsum(x: Nested, i: int | None = None) -> Any:
    """The sum of each row of a matrix, or of one."""
    if i is not None:
        return sum(x[i])
    cells, lengths = x.flat(), np.array([row.size() for row in x.parts], int)
    if is_recorded(cells):
        return _vector(x, x.low, current_tape().sums_of_runs(cells, lengths))
    return _vector(x, x.low, np.bincount(np.repeat(np.arange(x.size()), lengths), cells.real, x.size()) + 0j)


def colsum(x: Nested, j: int | None = None) -> Any:
    """The sum of each column of a matrix, or of one."""
    return _vector(x, x.colmin(), sums(x.grid().T)) if j is None else sum(column(x, j))


def column(x: Nested, j: Number) -> Vector:
    """A copy of a column of a matrix."""
    if type(j) is int and all(0 <= j - row.low < len(row.cells) for row in x.parts):
        return _vector(x, x.low, np.array([row.cells.item(j - row.low) for row in x.parts], complex))
    return _vector(x, x.low, np.array([cell_of(row[j]) for row in x.parts], complex))


def extract_column(x: Nested, j: Number) -> Vector:
    """The same as `column`."""
    return column(x, j)


def row(x: Nested, i: Number) -> Vector:
    """A copy of a row of a matrix."""
    return x[i].copy()


def extract_row(x: Nested, i: Number) -> Vector:
    """The same as `row`."""
    return row(x, i)


def trans(x: Nested) -> Nested:
    """The transpose of a matrix."""
    return matrix_of(x.grid().T, x.colmin(), x.low, x.is_integer)


def first_difference(x: Vector) -> Vector:
    """x(i + 1) - x(i), for each i but the last."""
    if x.size() < 2:
        raise ModelError(f"first_difference needs at least 2 elements, and has a vector with {x.extent()}.")
    return Vector(x.low, binary(op.SUBTRACT, x.cells[1:], x.cells[:-1]))


def second_difference(x: Vector) -> Vector:
    """The first difference of the first difference."""
    return first_difference(first_difference(x))


def sort(x: Array, by: Vector | int | None = None) -> Any:
    """A vector in rising order, with its old indices put in `by`; or a matrix's rows in the order of column `by`."""
    if isinstance(x, Nested):
        order = np.argsort(known(column(x, whole(by, "A column")).cells, "The order of rows"), kind="stable")
        return Nested(2, x.is_integer, x.low, [x.parts[i].copy() for i in order])
    if isinstance(by, Vector):
        by.store(np.argsort(known(x.flat(), "The order of indices"), kind="stable") + complex(x.low))
    return x.like(_sorted(x.flat()), x.is_integer)


def _sorted(cells: np.ndarray) -> np.ndarray:
    """Recorded values are put in order by exchanges of neighbours, of which n rounds are always enough."""
    if not is_recorded(cells):
        return np.sort(cells.real) + 0j
    cells = cells.copy()
    for turn in range(len(cells)):
        lower, upper = cells[turn % 2 : -1 : 2], cells[turn % 2 + 1 :: 2]
        lower[:], upper[:] = binary(op.MINIMUM, lower, upper), binary(op.MAXIMUM, lower, upper)
    return cells


def unique(x: Vector) -> Vector:
    """The distinct values in rising order, from the index 1."""
    return Vector(1, np.unique(known(x.cells, "The number of distinct values")) + 0j)


def matrix2vector(x: Nested, by_row: int = 1) -> Vector:
    """All the elements of a matrix, from the index 1."""
    return Vector(1, x.flat() if by_row == 1 else x.grid().T.flatten())


def vector2matrix(x: Vector, rows: int, columns: int, by_row: int = 1) -> Nested:
    """A matrix of the elements of a vector, with both indices from 1."""
    if rows * columns != x.size():
        raise ModelError(f"A vector of {x.size()} elements does not make {rows} rows of {columns}.")
    grid = as_numpy(double(x).cells).reshape((rows, columns), order="C" if by_row == 1 else "F")
    return matrix_of(from_numpy(grid), 1, 1)
