"""Products of arrays, and the factorisations of small matrices. A matrix of order n takes about n³ operations."""

import functools
import math
import string

import numpy as np

from admbpy.errors import ModelError
from admbpy.maths.designs import times_from_the_left
from admbpy.tape import mistakes
from admbpy.tape import operations as op
from admbpy.tape.elementwise import as_truth, where
from admbpy.tape.recording import MOST_OPERATIONS
from admbpy.tape.reductions import Axes, as_value, reduce
from admbpy.tape.stencils import stencilled
from admbpy.tape.values import FUNCTIONS, UFUNCS, Operand, cells_of, current_tape, is_truth, known, value_of

_CELLS_AT_ONCE = MOST_OPERATIONS // 16  # of a product's terms; those with a zero of the data never reach the tape


def matmul(a: Operand, b: Operand) -> Operand:
    if hasattr(b, "tocsr"):  # one of SciPy's sparse matrices
        return times_from_the_left(b, a)
    tape = current_tape()
    left, right = cells_of(a, tape), cells_of(b, tape)
    if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[-min(right.ndim, 2)]:
        raise ValueError(f"Arrays of shapes {left.shape} and {right.shape} have no matrix product.")
    if left.ndim == 2 and len(left) > 1 and len(left) * right.size > _CELLS_AT_ONCE:
        halves = (value_of(rows, tape, is_truth(a)) for rows in np.array_split(left, 2))
        return np.concatenate([matmul(rows, b) for rows in halves], axis=-min(right.ndim, 2))
    if right.ndim > 1:
        right = right.swapaxes(-1, -2)
        if left.ndim > 1:
            left, right = left[..., :, None, :], right[..., None, :, :]
    product = value_of(tape.sums(tape.steps(op.MULTIPLY, left, right)), tape)
    return product != 0 if is_truth([a, b]) else product


def _tensordot(a: Operand, b: Operand, axes: Operand = 2) -> Operand:
    a, b = _factors(a, b)
    of_a, of_b = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else map(np.atleast_1d, axes)
    count = len(of_a)
    a, b = np.moveaxis(a, list(of_a), range(-count, 0)), np.moveaxis(b, list(of_b), range(count))
    rows, inner, columns = a.shape[: a.ndim - count], b.shape[:count], b.shape[count:]
    if a.shape != rows + inner:
        raise ValueError("The axes that are summed over have different lengths.")
    left = a.reshape(math.prod(rows), math.prod(inner))
    right = b.reshape(math.prod(inner), math.prod(columns))
    return matmul(left, right).reshape(rows + columns)


def _factors(*operands: Operand) -> list[Operand]:
    """As the tape's own values. Truth values stay such, since in NumPy their product is one too."""
    tape = current_tape()
    return [value_of(cells_of(operand, tape), tape, is_truth(operand)) for operand in operands]


def _dot(a: Operand, b: Operand) -> Operand:
    a, b = _factors(a, b)
    if not (a.ndim and b.ndim):
        return a * b
    return matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _outer(a: Operand, b: Operand) -> Operand:
    a, b = _factors(a, b)
    return np.ravel(a)[:, None] * np.ravel(b)


def einsum(subscripts: Operand, *operands: Operand, optimize: object = None) -> Operand:
    if not isinstance(subscripts, str):
        raise ModelError(mistakes.lacking("np.einsum without a string of subscripts"))
    arrays = [as_value(operand) for operand in operands]
    np.einsum(subscripts, *(np.zeros((1,) * array.ndim) for array in arrays))  # NumPy checks the subscripts
    inputs, output = _subscripts(subscripts, [array.ndim for array in arrays])
    if len(arrays) == 1 and set(inputs[0]) == set(output):  # a view, which can be assigned to
        return _lined_up(arrays[0], inputs[0], output)
    # Multiply by one array after another, and sum over each letter as soon as nothing else needs it.
    total, letters = np.float64(1), ""
    for position, (array, own) in enumerate(zip(arrays, inputs, strict=True)):
        both = "".join(dict.fromkeys(letters + own))
        total = _lined_up(total, letters, both) * _lined_up(array, own, both)
        wanted = output + "".join(inputs[position + 1 :])
        total = reduce(op.ADD, total, tuple(i for i, letter in enumerate(both) if letter not in wanted))
        letters = "".join(letter for letter in both if letter in wanted)
    total = _lined_up(total, letters, output)
    return total != 0 if is_truth(operands) else total


def _subscripts(text: str, ndims: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with letters in place of the dots."""
    given, arrow, output = text.replace(" ", "").partition("->")
    terms = given.split(",")
    widths = [ndim - len(term.replace("...", "")) for term, ndim in zip(terms, ndims, strict=True)]
    dots = "".join(letter for letter in string.ascii_letters if letter not in text)[: max(widths)]
    if not arrow:
        output = "..." + "".join(sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1))
    inputs = [term.replace("...", dots[len(dots) - width :]) for term, width in zip(terms, widths, strict=True)]
    return inputs, output.replace("...", dots)


def _lined_up(array: Operand, letters: str, wanted: str) -> Operand:
    """With its axes in the wanted order, and a length of 1 for those that it lacks."""
    tape = current_tape()
    present = "".join(letter for letter in wanted if letter in letters)
    cells = np.einsum(f"{letters}->{present}", cells_of(array, tape))  # it only moves elements
    return value_of(np.expand_dims(cells, [i for i, letter in enumerate(wanted) if letter not in letters]), tape)


def _kron(a: Operand, b: Operand) -> Operand:
    a, b = as_value(a), as_value(b)
    tape = current_tape()
    # NumPy's own product of positions and ones says which element of each goes where.
    ones_a, ones_b = np.ones(a.shape), np.ones(b.shape)
    of_a = np.kron(np.arange(a.size).reshape(a.shape), ones_b).astype(int)
    of_b = np.kron(ones_a, np.arange(b.size).reshape(b.shape)).astype(int)
    return value_of(tape.steps(op.MULTIPLY, cells_of(a, tape).ravel()[of_a], cells_of(b, tape).ravel()[of_b]), tape)


def _convolve(a: Operand, v: Operand, mode: str = "full") -> Operand:
    longer, shorter = sorted((as_value(a), as_value(v)), key=len, reverse=True)
    n = len(shorter)
    full = matmul(np.lib.stride_tricks.sliding_window_view(np.pad(longer, n - 1), n), shorter[::-1])
    first, length = {
        "full": (0, len(full)),
        "same": ((n - 1) // 2, len(longer)),
        "valid": (n - 1, len(longer) - n + 1),
    }[mode]
    return full[first : first + length]


def _norm(x: Operand, ord: Operand = None, axis: Axes = None, keepdims: bool = False) -> Operand:
    is_of_vectors = isinstance(axis, int) or (axis is None and x.ndim == 1)
    if ord in (None, "fro") or (ord == 2 and is_of_vectors):
        return np.sqrt(reduce(op.ADD, x * x, axis, keepdims=keepdims))
    if ord in (1, np.inf) and is_of_vectors:
        return reduce(op.ADD if ord == 1 else op.MAXIMUM, np.abs(x), axis, keepdims=keepdims)
    return np.linalg.norm(known(x, mistakes.lacking(f"np.linalg.norm with ord={ord}")), ord, axis, keepdims)


def _square(matrix: Operand) -> Operand:
    """A copy that may be changed."""
    matrix = as_value(matrix).copy()
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"A square matrix is needed, not an array of shape {matrix.shape}.")
    return matrix


def cholesky(a: Operand, *, upper: bool = False) -> Operand:
    """It reads the lower triangle. A matrix that is not positive definite gives NaN."""
    if upper:
        return np.swapaxes(cholesky(np.swapaxes(a, -1, -2)), -1, -2)
    factor = np.tril(_square(a))
    for j in range(factor.shape[-1]):
        column = factor[..., j:, j] - reduce(op.ADD, factor[..., j:, :j] * factor[..., j, None, :j], -1)
        root = np.sqrt(column[..., :1])
        factor[..., j:, j] = np.concatenate([root, column[..., 1:] / root], -1)
    return factor


def solve_lower(matrix: Operand, right: Operand) -> Operand:
    """For a lower triangle, and right-hand sides in columns."""
    shape = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]) + right.shape[-2:]
    solution = np.broadcast_to(as_value(right), shape).copy()
    for i in range(matrix.shape[-1]):
        settled = reduce(op.ADD, matrix[..., i, :i, None] * solution[..., :i, :], -2)
        solution[..., i, :] = (solution[..., i, :] - settled) / matrix[..., i, i, None]
    return solution


def solve_upper(matrix: Operand, right: Operand) -> Operand:
    return solve_lower(matrix[..., ::-1, ::-1], right[..., ::-1, :])[..., ::-1, :]


@stencilled
def _eliminated(a: Operand) -> tuple[Operand, Operand]:
    """Gaussian elimination. The first array has the upper triangle, and below it the multiples that were subtracted.

    Which pivot is largest depends on the parameters, so each row below is exchanged with the pivot's by a ``where``.
    The second array has 1 at (i, k) if rows i and k were exchanged.
    """
    rows = _square(a)
    exchanges = as_value(np.zeros(rows.shape))
    for k in range(rows.shape[-1] - 1):
        for i in range(k + 1, rows.shape[-1]):
            pivot_row, other = rows[..., k, k:], rows[..., i, k:]
            is_larger = np.abs(other[..., :1]) > np.abs(pivot_row[..., :1])
            is_larger = is_larger & (cells_of(other[..., :1], current_tape()) != 0)  # a known zero never is
            _exchange(pivot_row, other, is_larger)
            exchanges[..., i, k] = is_larger[..., 0]
        rows[..., k + 1 :, k] /= rows[..., k, None, k]
        rows[..., k + 1 :, k + 1 :] -= rows[..., k + 1 :, k, None] * rows[..., k, None, k + 1 :]
    return rows, exchanges


def _exchange(first: Operand, second: Operand, condition: Operand) -> None:
    first[...], second[...] = where(condition, second, first), where(condition, first, second)


@stencilled
def _substituted(rows: Operand, exchanges: Operand, right: Operand) -> Operand:
    """The solution, from ``_eliminated`` and right-hand sides in columns."""
    shape = np.broadcast_shapes(rows.shape[:-2], right.shape[:-2]) + right.shape[-2:]
    right = np.broadcast_to(right, shape).copy()
    for k in range(rows.shape[-1] - 1):
        for i in range(k + 1, rows.shape[-1]):
            _exchange(right[..., k, :], right[..., i, :], as_truth(exchanges[..., i, k, None]))
        right[..., k + 1 :, :] -= rows[..., k + 1 :, k, None] * right[..., k, None, :]
    return solve_upper(rows, right)


def solve(a: Operand, b: Operand) -> Operand:
    matrix, right = _square(a), as_value(b)
    if right.ndim == 1:
        return solve(matrix, right[:, None])[..., 0]
    order = matrix.shape[-1]
    if right.shape[-2] != order:
        raise ValueError(f"A matrix of order {order} does not fit a right-hand side of shape {right.shape}.")
    return _substituted(*_eliminated(matrix), right)


def _inverse(a: Operand) -> Operand:
    return solve(a, np.eye(np.shape(a)[-1]))


@stencilled
def _pivots(rows: Operand, exchanges: Operand) -> tuple[Operand, Operand]:
    """From ``_eliminated``: -1 or 1, the sign of the exchanges of rows; and the pivots."""
    return reduce(op.MULTIPLY, 1 - 2 * exchanges, (-2, -1)), np.diagonal(rows, 0, -2, -1)


def _determinant(a: Operand) -> Operand:
    sign, pivots = _pivots(*_eliminated(a))
    return sign * reduce(op.MULTIPLY, pivots, -1)


def _log_determinant(a: Operand) -> Operand:
    sign, pivots = _pivots(*_eliminated(a))
    result = type(np.linalg.slogdet(np.eye(1)))  # a pair with the names that NumPy gives its parts
    return result(sign * reduce(op.MULTIPLY, np.sign(pivots), -1), reduce(op.ADD, np.log(np.abs(pivots)), -1))


def _matrix_power(a: Operand, n: int) -> Operand:
    if n < 0:
        return _matrix_power(_inverse(a), -n)
    if n <= 1:
        return _square(a) if n else as_value(np.broadcast_to(np.eye(a.shape[-1]), _square(a).shape))
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


UFUNCS["matmul"] = matmul
FUNCTIONS.update(
    {
        np.dot: _dot,
        np.vdot: lambda a, b: matmul(*map(np.ravel, _factors(a, b))),
        np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b),
        np.outer: _outer,
        np.tensordot: _tensordot,
        np.einsum: einsum,
        np.kron: _kron,
        np.convolve: _convolve,
        np.trace: lambda a, offset=0, axis1=0, axis2=1: reduce(op.ADD, np.diagonal(a, offset, axis1, axis2), -1),
        np.linalg.multi_dot: lambda arrays: functools.reduce(_dot, arrays),
        np.linalg.norm: _norm,
        np.linalg.cholesky: cholesky,
        np.linalg.solve: solve,
        np.linalg.inv: _inverse,
        np.linalg.det: _determinant,
        np.linalg.slogdet: _log_determinant,
        np.linalg.matrix_power: _matrix_power,
    }
)
