"""How a translation makes an array."""

from __future__ import annotations

from typing import Any

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import NO_CELLS, Number
from admbpy.porting.library.nested import Nested
from admbpy.porting.library.vectors import IntegerVector, Vector

HIGHEST_RANK = 7  # as in ADMB


def _new(rank: int, is_integer: bool, bounds: tuple[Array | Number, ...]) -> Any:
    if not 1 <= rank <= HIGHEST_RANK:
        raise ModelError(f"An array has a rank from 1 to {HIGHEST_RANK}, not {rank}.")
    new = (IntegerVector if is_integer else Vector)(1, NO_CELLS) if rank == 1 else Nested(rank, is_integer, 1, [])
    new.allocate(*bounds)
    if len(bounds) == 1 and isinstance(bounds[0], Array):
        new.assign(bounds[0])
    return new


def vector(*bounds: Array | Number) -> Vector:
    """A dvector or dvar_vector of zeros, between two bounds. With none it is unallocated; with an array, a copy."""
    return _new(1, False, bounds)


def ivector(*bounds: Array | Number) -> Vector:
    """A vector of whole numbers. The arguments are those of `vector`."""
    return _new(1, True, bounds)


def matrix(*bounds: Array | Number) -> Nested:
    """A dmatrix or dvar_matrix of zeros. The bounds of the columns may be vectors, with one for each row."""
    return _new(2, False, bounds)


def imatrix(*bounds: Array | Number) -> Nested:
    """A matrix of whole numbers. The arguments are those of `matrix`."""
    return _new(2, True, bounds)


def array(rank: int, *bounds: Array | Number) -> Any:
    """An array of zeros of a rank from 1 to 7, with a pair of bounds for each index."""
    return _new(rank, False, bounds)


def iarray(rank: int, *bounds: Array | Number) -> Any:
    """An array of whole numbers. The arguments are those of `array`."""
    return _new(rank, True, bounds)
