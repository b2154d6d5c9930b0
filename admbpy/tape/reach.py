"""Questions about a tape that is still being written: what a result needs, and what its nodes are at one point."""

from collections.abc import Sequence

import numpy as np

from admbpy.tape.operations import FREEZE, INPUT, KEEP, OPERATIONS
from admbpy.tape.pruning import pass_back
from admbpy.tape.recording import Tape


def nodes_of(cells: np.ndarray) -> np.ndarray:
    """The number of each cell's node, which is 0 for a known value."""
    return cells.imag.astype(np.int32)


def frozen(tape: Tape, cells: np.ndarray) -> np.ndarray:
    """A new node for each cell, even a known one. It has the same value, and no derivative."""
    return tape._record(FREEZE, cells, cells, cells.shape)


def needed(tape: Tape, results: Sequence[np.ndarray], *, by_slopes: bool = False) -> np.ndarray:
    """For each of these arrays of cells, a row that flags the nodes that it is computed from.

    ``by_slopes`` leaves out those that it needs only through a comparison or a rounding.
    """
    left, right = _operands(tape)
    if by_slopes:
        codes = tape.codes[: tape.size]
        jumps = np.array([operation.jumps for operation in OPERATIONS])[codes]
        left[jumps | (codes == KEEP.code)] = right[jumps] = 0
    bits = [1 << i for i in range(len(results))]
    users = np.zeros(tape.size, np.min_scalar_type(bits[-1]))
    for cells, bit in zip(results, bits, strict=True):
        users[nodes_of(cells)] |= bit
    pass_back(users, left, right)
    users[0] = 0
    return np.array([users & bit != 0 for bit in bits])


def frozen_among(tape: Tape, flagged: np.ndarray) -> np.ndarray:
    """The cells of those flagged nodes that have no derivative."""
    return 1j * np.flatnonzero(flagged & (tape.codes[: len(flagged)] == FREEZE.code))


def are_alike(tape: Tape, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two rows of ``needed`` flag the same operations on the same inputs and constants, in the same order."""
    size = len(first)
    is_input = tape.codes[:size] == INPUT.code  # so is node 0

    def listed(flagged: np.ndarray) -> list[np.ndarray]:
        steps = flagged & ~is_input
        renumbered = np.where(is_input, -np.arange(size), np.cumsum(steps))
        operands = [side[:size][steps] for side in (tape.left, tape.right)]
        return [
            flagged[is_input],
            tape.codes[:size][steps],
            *(side.real for side in operands),
            *(renumbered[nodes_of(side)] for side in operands),
        ]

    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(listed(first), listed(second), strict=True))


def evaluated(tape: Tape, flagged: np.ndarray) -> np.ndarray:
    """The values of the flagged nodes of a tape without inputs. It is slow, and is for finding faults."""
    values = np.zeros(tape.size)
    with np.errstate(all="ignore"):
        for node in np.flatnonzero(flagged).tolist():
            values[node] = OPERATIONS[tape.codes[node]].on_known(*operands_of(tape, values, node))
    return values


def first_not_finite(tape: Tape, values: np.ndarray, node: int) -> int:
    """Follow a value that is not finite back to the node that made it from finite ones."""
    left, right = _operands(tape)
    while spoilt := [operand for operand in (left[node], right[node]) if not np.isfinite(values[operand])]:
        node = int(spoilt[0])
    return node


def _operands(tape: Tape) -> tuple[np.ndarray, np.ndarray]:
    return nodes_of(tape.left[: tape.size]), nodes_of(tape.right[: tape.size])


def operands_of(tape: Tape, values: np.ndarray, node: int) -> list[np.float64]:
    """Their values, from those of ``evaluated``."""
    cells = (tape.left.item(node), tape.right.item(node))[: OPERATIONS[tape.codes[node]].operands]
    return [values[int(cell.imag)] if cell.imag else np.float64(cell.real) for cell in cells]
