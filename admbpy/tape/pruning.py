"""From the tape as it was written to the nodes that are worth computing: no dead ones, and none twice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from admbpy.tape.operations import ADD, CONSTANT, COPY, INPUT, MULTIPLY
from admbpy.tape.recording import Tape

N_BITS = 64  # in the mask of a node's users
_REMEMBERED = 2**20  # nodes among which repeats are looked for; the table takes about 100 bytes for each


class Nodes(NamedTuple):
    """Constants come first, and every operation comes after its operands, which are given by their positions."""

    codes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    constants: np.ndarray

    def chosen(self, keep: np.ndarray) -> tuple["Nodes", np.ndarray]:
        """Only these, whose operands must be among them; and the new position of each old node."""
        position = np.cumsum(keep, dtype=np.int32) - 1
        constants = self.constants[keep[: len(self.constants)]]
        return Nodes(self.codes[keep], position[self.left[keep]], position[self.right[keep]], constants), position


class Pruned(NamedTuple):
    nodes: Nodes
    position: np.ndarray  # among them, of each node of the tape that is an input or is used
    users: np.ndarray  # for each of them, the bits of the outputs that need it
    is_used: np.ndarray  # for each node of the tape


def pruned(tape: Tape, outputs: Sequence[tuple[np.ndarray, int]]) -> Pruned:
    """Each output is an array of the tape's nodes, with the bits that stand for it. The tape is closed."""
    users = np.zeros(tape.size, np.uint64)
    for numbers, bits in outputs:
        users[numbers] |= np.uint64(bits)
    _pass_back(users, *(side[: tape.size].imag.astype(np.int32) for side in (tape.left, tape.right)))
    is_used = users != 0
    keep = is_used | (tape.codes[: tape.size] == INPUT.code)
    keep[0] = False
    nodes, position = _with_constants(tape, keep)
    tape.close()

    of_nodes = np.concatenate([np.zeros(len(nodes.constants), np.uint64), users[keep]])
    first = _first_occurrences(nodes)
    is_first = first == np.arange(len(first), dtype=np.int32)
    np.bitwise_or.at(of_nodes, first[~is_first], of_nodes[~is_first])
    nodes, shifted = nodes._replace(left=first[nodes.left], right=first[nodes.right]).chosen(is_first)
    return Pruned(nodes, shifted[first][position], of_nodes[is_first], is_used)


def _pass_back(users: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Whoever needs a node needs its operands. Known operands all point at node 0, which does no harm."""
    masks = users.data  # a memoryview gives plain integers, at a third of the time that NumPy takes
    for node, a, b in zip(range(len(users) - 1, -1, -1), left[::-1].data, right[::-1].data, strict=True):
        if mask := masks[node]:
            masks[a] |= mask
            masks[b] |= mask


def _with_constants(tape: Tape, keep: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """The kept nodes, after one node for each distinct known operand."""
    sides = [side[: tape.size] for side in (tape.left, tape.right)]
    numbers = [side.imag[keep].astype(np.int32) for side in sides]
    # By their bits, so that NaN equals itself and 0 differs from -0.
    values = [side.real[keep][number == 0].view(np.int64) for side, number in zip(sides, numbers, strict=True)]
    distinct = np.unique(np.concatenate(values))
    count = len(distinct)
    position = np.cumsum(keep, dtype=np.int32) + np.int32(count - 1)
    operands = []
    for number, known in zip(numbers, values, strict=True):
        operand = position[number]
        operand[number == 0] = np.searchsorted(distinct, known)
        operands.append(np.concatenate([np.arange(count, dtype=np.int32), operand]))
    codes = np.concatenate([np.full(count, CONSTANT.code, np.uint8), tape.codes[: tape.size][keep]])
    inputs = np.flatnonzero(codes == INPUT.code)
    for operand in operands:
        operand[inputs] = inputs  # like a constant, an input is its own operand
    return Nodes(codes, operands[0], operands[1], distinct.view(float)), position


def _first_occurrences(nodes: Nodes) -> np.ndarray:
    """For each node, the first that computes the same from the same."""
    size = len(nodes.codes)
    result = np.arange(size, dtype=np.int32)
    first = result.data
    copy, commuting = COPY.code, {ADD.code, MULTIPLY.code}
    for start in range(len(nodes.constants), size, _REMEMBERED):
        block = slice(start, min(start + _REMEMBERED, size))
        seen: dict[int, int] = {}
        rows = zip(range(block.start, block.stop), *(part[block].data for part in nodes[:3]), strict=True)
        for node, code, left, right in rows:
            a, b = first[left], first[right]
            if a < b and code in commuting:
                a, b = b, a
            first[node] = a if code == copy else seen.setdefault((a << 26 | b) << 6 | code, node)
    return result
