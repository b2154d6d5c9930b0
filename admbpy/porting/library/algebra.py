"""Functions of matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import check_size
from admbpy.porting.library.branches import reference
from admbpy.porting.library.cells import as_numpy, binary, from_numpy, known, number_of, sums, whole
from admbpy.porting.library.elementwise import integer, referred
from admbpy.porting.library.nested import Nested, matrix_of
from admbpy.porting.library.vectors import Vector
from admbpy.tape import operations as op
from admbpy.tape.values import Operand


def _square(x: Nested) -> np.ndarray:
    if x.rank != 2 or x.rowsize() != x.colsize():
        raise ModelError(f"A square matrix is needed, not {x!r}" + (f" and {x.colsize()} columns." * (x.rank == 2)))
    return x.grid()


def _or_nan(function: Any, matrix: Nested, *others: Operand) -> np.ndarray:
    """A known matrix that cannot be factorised gives NaN, as a recorded one does."""
    grid = as_numpy(_square(matrix))
    try:
        return from_numpy(function(grid, *others))
    except np.linalg.LinAlgError:
        return np.full(np.shape(others[0] if others else grid), np.nan, complex)


def outer_prod(a: Vector, b: Vector) -> Nested:
    """The matrix of a(i) * b(j)."""
    check_size(a.size() * b.size())
    return matrix_of(binary(op.MULTIPLY, a.cells[:, None], b.cells[None, :]), a.low, b.low)


def identity_matrix(low: int, high: int) -> Nested:
    """The identity, with both indices in this range."""
    low = whole(low, "An array's bound")
    order = max(whole(high, "An array's bound") - low + 1, 0)
    check_size(order * order)
    return matrix_of(np.eye(order, dtype=complex), low, low)


def diagonal(x: Nested) -> Vector:
    """A copy of the diagonal of a square matrix."""
    return Vector(x.low, _square(x).diagonal().copy())


def extract_diagonal(x: Nested) -> Vector:
    """The same as `diagonal`."""
    return diagonal(x)


def trace(x: Nested) -> Any:
    """The sum of the diagonal."""
    return number_of(complex(sums(diagonal(x).cells)))


def symmetrize(x: Nested) -> Nested:
    """The mean of a matrix and its transpose."""
    grid = as_numpy(_square(x))
    return matrix_of(from_numpy((grid + grid.T) * 0.5), x.low, x.colmin())


def inv(x: Nested) -> Nested:
    """The inverse."""
    return matrix_of(_or_nan(np.linalg.inv, x), x.low, x.colmin())


def solve(x: Nested, right: Vector | Nested, log_size: reference | None = None, sign: reference | None = None) -> Any:
    """The solution of x * result = right. The references get the log of the determinant's size, and its sign."""
    if (right.low, right.size()) != (x.low, x.size()):
        raise ModelError(f"A matrix with {x.extent()} does not fit a right-hand side with {right.extent()}.")
    if log_size is not None:
        referred(log_size, "solve").value = ln_det(x, sign)
    if isinstance(right, Nested):
        return matrix_of(_or_nan(np.linalg.solve, x, as_numpy(right.grid())), x.low, right.colmin())
    return Vector(x.low, _or_nan(np.linalg.solve, x, as_numpy(right.cells)))


def det(x: Nested) -> Any:
    """The determinant."""
    return np.linalg.det(as_numpy(_square(x)))


def ln_det(x: Nested, sign: reference | None = None) -> Any:
    """The log of the size of the determinant. `sign` gets its sign. ADMB's is wrong unless indices start at 1."""
    found, log_size = np.linalg.slogdet(as_numpy(_square(x)))
    if sign is not None:
        referred(sign, "ln_det").value = integer(found)
    return log_size


def choleski_decomp(x: Nested) -> Nested:
    """The lower triangle L for which L * trans(L) is x. It is NaN unless x is positive definite."""
    return matrix_of(_or_nan(np.linalg.cholesky, x), x.low, x.colmin())


def eigenvalues(x: Nested) -> Vector:
    """The eigenvalues of the symmetric part of a known matrix, from the index 1 and in ADMB's order."""
    return Vector(1, _eigensystem(x)[0] + 0j)


def eigenvectors(x: Nested) -> Nested:
    """The eigenvectors that go with `eigenvalues`, in columns."""
    return matrix_of(_eigensystem(x)[1] + 0j, 1, 1)


_MOST_SWEEPS = 30  # for one eigenvalue, which usually needs two


def _eigensystem(x: Nested) -> tuple[np.ndarray, np.ndarray]:
    """The QL method with implicit shifts. LAPACK would give another order and other signs than ADMB's."""
    matrix = known(symmetrize(x).grid(), "A matrix whose eigenvalues are taken").copy()
    basis = _tridiagonalise(matrix)
    values, beside = matrix.diagonal().copy(), np.append(matrix.diagonal(-1), 0.0)
    for first in range(len(values)):
        for _ in range(_MOST_SWEEPS):
            sizes = np.abs(values[first:-1]) + np.abs(values[first + 1 :])
            last = first + int(np.argmax(np.append(np.abs(beside[first:-1]) + sizes == sizes, True)))
            if last == first:
                break
            _sweep(values, beside, basis, first, last)
        else:
            return values * np.nan, basis * np.nan
    return values, basis


def _tridiagonalise(matrix: np.ndarray) -> np.ndarray:
    """In place, by Householder's reflections from the last row up. Returns their product."""
    basis = np.eye(len(matrix))
    for i in range(len(matrix) - 1, 1, -1):
        normal = matrix[i, :i].copy()
        if normal.any():
            normal[-1] += np.linalg.norm(normal) * (1 if normal[-1] >= 0 else -1)
            normal *= np.sqrt(2) / np.linalg.norm(normal)
            matrix[:i] -= np.outer(normal, normal @ matrix[:i])
            for side in (matrix, basis):
                side[:, :i] -= np.outer(side[:, :i] @ normal, normal)
    return basis


def _sweep(values: np.ndarray, beside: np.ndarray, basis: np.ndarray, first: int, last: int) -> None:
    """Rotations that chase Wilkinson's shift up a block of the tridiagonal matrix."""
    ratio = (values[first + 1] - values[first]) / (2 * beside[first])
    lead = values[last] - values[first] + beside[first] / (ratio + np.hypot(ratio, 1) * (1 if ratio >= 0 else -1))
    sine, cosine, moved = 1.0, 1.0, 0.0
    for i in range(last - 1, first - 1, -1):
        bulge, kept = sine * beside[i], cosine * beside[i]
        radius = np.hypot(bulge, lead) * np.sign(bulge if abs(bulge) >= abs(lead) else lead)
        beside[i + 1] = radius
        sine, cosine = bulge / radius, lead / radius
        lower = values[i + 1] - moved
        mixed = (values[i] - lower) * sine + 2 * cosine * kept
        moved = sine * mixed
        values[i + 1] = lower + moved
        lead = cosine * mixed - kept
        basis[:, i : i + 2] = basis[:, i : i + 2] @ np.array([[cosine, sine], [-sine, cosine]])
    values[first] -= moved
    beside[first], beside[last] = lead, 0.0
