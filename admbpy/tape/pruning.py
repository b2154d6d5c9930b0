"""From the tape as it was written to the nodes that are worth computing: no dead ones, and none twice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from admbpy.tape.operations import ADD, CONSTANT, COPY, INPUT, MULTIPLY
from admbpy.tape.recording import Tape

N_BITS = 64  # in the mask of a node's users
_REMEMBERED = 2**20  # nodes among which repeats are looked for; the table takes about 100 bytes for each
_HASHED_DEPTH = 8  # so many operations back, most nodes have met an input or a datum that tells them from all others
_SCRAMBLER = np.uint32(0x9E3779B1)  # 2**32 over the golden ratio, as in Fibonacci hashing
_IN_CACHE = 2**15  # nodes that are hashed at a time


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
    users = np.zeros(tape.size, np.min_scalar_type(max((bits for _, bits in outputs), default=0)))
    for numbers, bits in outputs:
        users[numbers] |= bits
    pass_back(users, *(side[: tape.size].imag.astype(np.int32) for side in (tape.left, tape.right)))
    is_used = users != 0
    keep = is_used | (tape.codes[: tape.size] == INPUT.code)
    keep[0] = False
    nodes, position = _with_constants(tape, keep)

    of_nodes = np.concatenate([np.zeros(len(nodes.constants), users.dtype), users[keep]])
    first = _first_occurrences(nodes)
    is_first = first == np.arange(len(first), dtype=np.int32)
    np.bitwise_or.at(of_nodes, first[~is_first], of_nodes[~is_first])
    nodes, shifted = nodes._replace(left=first[nodes.left], right=first[nodes.right]).chosen(is_first)
    return Pruned(nodes, shifted[first][position], of_nodes[is_first], is_used)


def pass_back(users: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Whoever needs a node needs its operands. Known operands all point at node 0, which does no harm."""
    masks = users.data  # a memoryview gives plain integers, at a third of the time that NumPy takes
    for node, a, b in zip(range(len(users) - 1, -1, -1), left[::-1].data, right[::-1].data, strict=True):
        if mask := masks[node]:
            masks[a] |= mask
            masks[b] |= mask


def _with_constants(tape: Tape, keep: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """The kept nodes, after one node for each distinct known operand. It closes the tape, to free its memory."""
    codes = tape.codes[: tape.size][keep]
    numbers = [side[: tape.size].imag[keep].astype(np.int32) for side in (tape.left, tape.right)]
    sides = zip((tape.left, tape.right), numbers, strict=True)
    known = np.concatenate([side[: tape.size].real[keep][number == 0] for side, number in sides])
    del sides
    tape.close()
    distinct, among_distinct = _distinct(known)
    count = len(distinct)
    position = np.cumsum(keep, dtype=np.int32) + np.int32(count - 1)
    operands = []
    for number, constants in zip(numbers, np.split(among_distinct, [np.count_nonzero(numbers[0] == 0)]), strict=True):
        operand = position[number]
        operand[number == 0] = constants
        operands.append(np.concatenate([np.arange(count, dtype=np.int32), operand]))
    codes = np.concatenate([np.full(count, CONSTANT.code, np.uint8), codes])
    inputs = np.flatnonzero(codes == INPUT.code)
    for operand in operands:
        operand[inputs] = inputs  # like a constant, an input is its own operand
    return Nodes(codes, operands[0], operands[1], distinct), position


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the order of first use, in which a replay reads them quickest; and where each value is among them."""
    bits = values.view(np.int64)  # so that NaN equals itself and 0 differs from -0
    order = np.argsort(bits).astype(np.int32)
    ordered = bits[order]
    is_new = np.ones(len(values), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    del ordered
    firsts = np.minimum.reduceat(order, np.flatnonzero(is_new)) if len(order) else order
    is_first = np.zeros(len(values), bool)
    is_first[firsts] = True
    rank = np.cumsum(is_first, dtype=np.int32)[firsts] - 1
    position = np.empty(len(values), np.int32)
    position[order] = rank[np.cumsum(is_new, dtype=np.int32) - 1]
    return values[is_first], position


def _first_occurrences(nodes: Nodes) -> np.ndarray:
    """For each node, the first that computes the same from the same."""
    size = len(nodes.codes)
    result = np.arange(size, dtype=np.int32)
    first = result.data
    copy, commuting = COPY.code, {ADD.code, MULTIPLY.code}
    candidates = np.flatnonzero(_may_repeat(nodes))
    for start in range(0, len(candidates), _REMEMBERED):
        block = candidates[start : start + _REMEMBERED]
        seen: dict[int, int] = {}
        rows = zip(block.data, *(part[block].data for part in nodes[:3]), strict=True)
        for node, code, left, right in rows:
            a, b = first[left], first[right]
            if a < b and code in commuting:
                a, b = b, a
            first[node] = a if code == copy else seen.setdefault((a << 26 | b) << 6 | code, node)
    return result


def _may_repeat(nodes: Nodes) -> np.ndarray:
    """Copies, and nodes that share a hash of the operations just before them. Only these need Python's slow loop."""
    codes, size = nodes.codes, len(nodes.codes)
    is_copy = codes == COPY.code
    left, right = nodes.left, nodes.right
    while is_copy.any() and (is_copy[left].any() or is_copy[right].any()):
        left, right = (np.where(is_copy[side], left[side], side) for side in (left, right))

    leaves = np.flatnonzero((codes == INPUT.code) | (codes == CONSTANT.code))
    hashes, deeper = codes.astype(np.uint32), np.empty(size, np.uint32)
    hashes[leaves] = np.random.default_rng(0).integers(2**32, size=len(leaves), dtype=np.uint32)
    for _ in range(_HASHED_DEPTH):
        for start in range(0, size, _IN_CACHE):
            block = slice(start, start + _IN_CACHE)
            mixed = (hashes.take(left[block]) + hashes.take(right[block]) + codes[block]) * _SCRAMBLER
            deeper[block] = mixed ^ (mixed >> 15)
        hashes, deeper = deeper, hashes

    ordered = np.sort(hashes)
    is_shared = np.zeros(1 << size.bit_length(), bool)  # by the low bits of a hash
    low_bits = np.uint32(len(is_shared) - 1)
    is_shared[ordered[1:][ordered[1:] == ordered[:-1]] & low_bits] = True
    return is_shared[hashes & low_bits] | is_copy
