"""Record a function of small arrays once, and copy its steps at each later call.

To eliminate a 4 x 4 matrix takes some hundred whole-array operations, and a filter does that at every time step.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple

import jax
import numpy as np

from admbpy.tape.recording import Tape, is_known
from admbpy.tape.values import TAPE, Operand, cells_of, current_tape, value_of

_LARGEST = 256  # elements of a first argument; for a larger one, whole-array operations are worth their overhead
_STENCILS_KEPT = 64
_CALLS_KEPT = 32  # with their results, since one matrix is often solved with, inverted and measured in turn
_OTHER = 2  # in a pattern, any cell but a known 0 or 1

_Pattern = tuple[tuple[int, ...], bytes]  # an argument's shape, and 0, 1 or _OTHER for each cell


class _Stencil(NamedTuple):
    """The steps of a tape whose first nodes stand for the arguments."""

    codes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    results: list[np.ndarray]
    structure: jax.tree_util.PyTreeDef


def stencilled(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """For a function of arrays that changes none of them, and whose steps depend only on where they hold 0 or 1."""

    @wraps(function)
    def call(*arguments: Operand) -> Operand:
        tape = current_tape()
        given = [cells_of(argument, tape) for argument in arguments]
        if given[0].size > _LARGEST or is_known(given[0]):
            return function(*arguments)
        key = function, *((cells.shape, cells.tobytes()) for cells in given)
        if key not in tape.recent_calls:
            if len(tape.recent_calls) >= _CALLS_KEPT:
                del tape.recent_calls[next(iter(tape.recent_calls))]
            tape.recent_calls[key] = _pasted(function, given, tape)
        return jax.tree.map(lambda cells: value_of(cells.copy(), tape), tape.recent_calls[key])

    return call


def _pasted(function: Callable[..., Operand], given: list[np.ndarray], tape: Tape) -> object:
    """What the function returns, with cells in place of its arrays."""
    kinds = [np.where((cells == 0) | (cells == 1), cells.real, _OTHER).astype(np.uint8) for cells in given]
    stencil = _stencil(function, tuple((kind.shape, kind.tobytes()) for kind in kinds))
    inputs = [cells[kind == _OTHER] for cells, kind in zip(given, kinds, strict=True)]
    cell_of_node = np.concatenate([[0], *inputs, 1j * np.arange(tape.size, tape.size + len(stencil.codes))])

    def moved(cells: np.ndarray) -> np.ndarray:
        return np.where(cells.imag != 0, cell_of_node[cells.imag.astype(int)], cells)

    tape.append(stencil.codes, moved(stencil.left), moved(stencil.right))
    return jax.tree.unflatten(stencil.structure, [moved(cells) for cells in stencil.results])


@lru_cache(maxsize=_STENCILS_KEPT)
def _stencil(function: Callable[..., Operand], patterns: tuple[_Pattern, ...]) -> _Stencil:
    tape = Tape()
    arguments = []
    for shape, kinds in patterns:
        cells = np.frombuffer(kinds, np.uint8).reshape(shape).astype(complex)
        is_input = cells == _OTHER
        count = int(is_input.sum())
        cells[is_input] = 1j * np.arange(tape.size, tape.size + count)
        tape.append(np.zeros(count, np.uint8), np.zeros(count), np.zeros(count))  # never run: they only hold a place
        arguments.append(value_of(cells, tape))
    first = tape.size
    token = TAPE.set(tape)
    try:
        results, structure = jax.tree.flatten(function(*arguments))
    finally:
        TAPE.reset(token)
    steps = (part[first : tape.size].copy() for part in (tape.codes, tape.left, tape.right))
    return _Stencil._make([*steps, [cells_of(result, tape) for result in results], structure])
