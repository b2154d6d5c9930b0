"""Lay pruned nodes out as the arrays that ``replay.py`` runs.

All values live in one vector of *slots*: the inputs, the constants, the outputs, then the other results. A *step* adds
an operation's result to a slot, which starts at 0. A sum of products, such as a dot product, is so many steps
`total += a * b` on one slot, in the order in which it was written. An *edge* says that one slot changes with another,
and where the slope is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from admbpy.tape.operations import ADD, CONSTANT, COPY, DIVIDE, INPUT, MULTIPLY, OPERATIONS, SUBTRACT, Side
from admbpy.tape.pruning import Nodes

# The columns of an edge.
N_COLUMNS = 3
RESULT, OPERAND, SLOPE = range(N_COLUMNS)
# Edges in one turn of a loop. Four take less than half the time of one; with many more, XLA no longer compiles the
# whole loop as one piece of machine code, and it runs a hundred times slower.
_BLOCK = 4
# A tape of up to so many steps has neither runs nor blocks. That is quicker to compile, and loses microseconds.
_FEW_STEPS = 2**13
IN_RUN = 255  # in place of an operation, marks a product that a tight loop of products takes. The last step is not one
_PIECE = 2**16  # nodes
_SHORTEST = 64  # no array is padded to less
_FEW = 4096  # up to this length, padding may double an array at no cost that matters


class Schedule(NamedTuple):
    """Data for the program. Lengths are rounded up, so that the phases of a model usually have the same shapes.

    A count is an array of one element, since JAX would make a plain number a part of the program.
    """

    constants: np.ndarray
    n_steps: np.ndarray
    steps: np.ndarray  # in rows: the operation's position in Form.operations, then the result and the two operands
    n_blocks: np.ndarray
    edges: np.ndarray  # in blocks, in the order of the steps. A slope is a slot, or a computed one after the slots
    slope_arguments: np.ndarray  # slots: for each of Form.slopes in turn, a run for each value that it reads


class Form(NamedTuple):
    """All that the program itself depends on, besides the shapes."""

    n_slots: int
    n_outputs: int
    has_runs: bool
    operations: tuple[int, ...]  # by code
    slopes: tuple[tuple[int, int, int], ...]  # those that must be computed: the code, the operand and how many


class _Numbering:
    """Adds the constants that the steps need to the nodes: 0, 1, -1, and the negative and reciprocal of each."""

    def __init__(self, nodes: Nodes) -> None:
        self.n_nodes, self.n_constants = len(nodes.codes), len(nodes.constants)
        self.size = self.n_nodes + 3 + 2 * self.n_constants
        self._constants = nodes.constants
        self.zero, self.one, self.minus_one = np.arange(self.n_nodes, self.n_nodes + 3, dtype=np.int32)

    def is_constant(self, node: np.ndarray) -> np.ndarray:
        return (node < self.n_constants) | (node >= self.n_nodes)

    def values(self, is_used: np.ndarray) -> np.ndarray:
        """Of the constants that are marked, in order."""
        given = self._constants
        plain, negated, inverted = np.split(is_used[self.n_nodes :], [3, 3 + len(given)])
        with np.errstate(all="ignore"):
            added = [np.array([0.0, 1.0, -1.0])[plain], -given[negated], 1 / given[inverted]]
        return np.concatenate([given[is_used[: len(given)]], *added])

    def negative(self, constant: np.ndarray) -> np.ndarray:
        return constant + (self.n_nodes + 3)

    def reciprocal(self, constant: np.ndarray) -> np.ndarray:
        return constant + (self.n_nodes + 3 + self.n_constants)


def schedule(nodes: Nodes, n_inputs: int, outputs: np.ndarray, n_outputs: int) -> tuple[Form, Schedule]:
    """The ``outputs`` come from ``with_own_nodes``. They and the inputs keep their order, padded to these counts."""
    numbering = _Numbering(nodes)
    codes, result, left, right = _steps(nodes, outputs, numbering)
    reciprocals = numbering.reciprocal(right[(codes == DIVIDE.code) & numbering.is_constant(right)])
    used = [result, left, right, reciprocals, np.array(numbering.zero)]
    slot, constants, n_slots = _slots(nodes, numbering, used, outputs, (n_inputs, n_outputs))

    is_long = len(codes) > _FEW_STEPS
    operations = tuple(np.union1d(np.flatnonzero(np.bincount(codes)), MULTIPLY.code).tolist())
    position = np.zeros(len(OPERATIONS), np.uint8)
    position[list(operations)] = range(len(operations))
    steps = np.zeros((rounded_up(len(codes)), 4), np.uint32)
    steps[: len(codes), 0] = position[codes]
    if is_long:
        steps[np.flatnonzero(codes[:-1] == MULTIPLY.code), 0] = IN_RUN
    for column, positions in enumerate((result, left, right), 1):
        steps[: len(codes), column] = slot[positions]

    del reciprocals, used
    slopes, computed = _slopes(codes, {"result": result, "left": left, "right": right}, numbering, slot, n_slots)
    zero = slot[numbering.zero]
    del result, left, right, positions, slot
    n_blocks, edges = _edges(steps[: len(codes)], slopes, zero, _BLOCK if is_long else 1)
    del slopes
    counts = np.array([len(codes)], np.uint32), np.array([n_blocks], np.uint32)
    arguments = np.concatenate([np.zeros(0, np.int32), *(rows.ravel() for rows in computed.values())])
    kinds = tuple((code, operand, rows.shape[1]) for (code, operand), rows in computed.items())
    form = Form(n_slots, n_outputs, is_long, operations, kinds)
    return form, Schedule(constants, counts[0], steps, counts[1], edges, arguments)


def with_own_nodes(nodes: Nodes, outputs: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """Outputs lie side by side in the slots. So one that is an input, or repeats another, is made a copy of it."""
    is_own = np.zeros(len(outputs), bool)
    is_own[np.unique(outputs, return_index=True)[1]] = True
    is_own &= ~np.isin(nodes.codes[outputs], (INPUT.code, CONSTANT.code))
    if is_own.all():
        return nodes, outputs
    copied = outputs[~is_own].astype(np.int32)
    outputs = outputs.copy()
    outputs[~is_own] = len(nodes.codes) + np.arange(len(copied))
    codes = np.append(nodes.codes, np.full(len(copied), COPY.code, np.uint8))
    return Nodes(codes, np.append(nodes.left, copied), np.append(nodes.right, copied), nodes.constants), outputs


def _slopes(
    codes: np.ndarray, sides: dict[Side, np.ndarray], numbering: _Numbering, slot: np.ndarray, n_slots: int
) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Where each step's slope in each operand is, or -1 if it has none; and the arguments of those to be computed."""
    slopes = np.full((len(codes), 2), -1, np.int32)
    computed = {}
    varies = [~numbering.is_constant(sides["left"]), ~numbering.is_constant(sides["right"])]
    next_slope = n_slots
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        for operand, slope in enumerate(OPERATIONS[code].slopes):
            if slope is None:
                continue
            has_edge = (codes == code) & varies[operand]
            if code == DIVIDE.code and operand == 0:
                by_constant = has_edge & ~varies[1]
                slopes[by_constant, operand] = slot[numbering.reciprocal(sides["right"][by_constant])]
                has_edge &= varies[1]
            arguments = [slot[sides[side][has_edge]] for side in slope.reads]
            if slope.function is None:
                slopes[has_edge, operand] = arguments[0]
            elif count := len(arguments[0]):
                slopes[has_edge, operand] = np.arange(next_slope, next_slope + count)
                computed[code, operand] = np.stack([_padded(argument) for argument in arguments])
                next_slope += rounded_up(count)
    return slopes, computed


def _edges(steps: np.ndarray, slopes: np.ndarray, zero: int, block: int) -> tuple[int, np.ndarray]:
    """The number of blocks, and the blocks. They are filled up with edges of the slot that holds 0."""
    is_edge = slopes >= 0
    count = int(is_edge.sum())
    blocks = np.full((rounded_up(count) // block, block, N_COLUMNS), zero, np.uint32)
    rows = blocks.reshape(-1, N_COLUMNS)[:count]
    rows[:, RESULT] = np.repeat(steps[:, 1], is_edge.sum(1, dtype=np.uint8))
    rows[:, OPERAND] = steps[:, 2:][is_edge]
    rows[:, SLOPE] = slopes[is_edge]
    return -(-count // block), blocks


def _steps(nodes: Nodes, outputs: np.ndarray, numbering: _Numbering) -> tuple[np.ndarray, ...]:
    """The code, the result and the two operands of each step, as positions of nodes."""
    codes, left, right, _ = nodes
    size = len(codes)
    is_operation = (codes != INPUT.code) & (codes != CONSTANT.code)
    uses = np.zeros(size, np.int32)
    for operands in (left, right):
        np.add.at(uses, operands[is_operation], np.int32(1))
    is_private = uses == 1  # to the one node that reads it
    is_private[outputs] = False
    del uses
    is_sum = (codes == ADD.code) | (codes == SUBTRACT.code)
    is_partial_sum = is_sum & is_private

    # A sum carries on from its left operand, and a product has its constant on the right.
    is_swapped = (codes == ADD.code) & ~is_partial_sum[left] & is_partial_sum[right]
    is_swapped |= (codes == MULTIPLY.code) & numbering.is_constant(left)
    left, right = np.where(is_swapped, right, left), np.where(is_swapped, left, right)
    carries_on = is_sum & is_partial_sum[left]
    result = _roots(size, left[carries_on], np.flatnonzero(carries_on))

    # Each node has room for two steps, and a sum that does not carry on uses both.
    is_step = np.stack([is_sum & ~carries_on, is_operation], 1)
    lefts, rights = np.stack([left, left], 1), np.stack([right, right], 1)
    for side, at in _in_pieces(is_step[:, 0], is_sum):
        term = (left, right)[side][at]
        is_subtracted = (codes[at] == SUBTRACT.code) & (side == 1)
        is_product = (codes[term] == MULTIPLY.code) & is_private[term]
        is_product &= ~is_subtracted | numbering.is_constant(right[term])
        factor = np.where(is_subtracted, numbering.negative(right[term]), right[term])
        lefts[at, side] = np.where(is_product, left[term], term)
        rights[at, side] = np.where(is_product, factor, np.where(is_subtracted, numbering.minus_one, numbering.one))
        is_step[term[is_product], 1] = False
    del left, right
    counts = is_step.sum(1, dtype=np.uint8)
    is_copy = codes == COPY.code
    rights[is_copy] = numbering.one
    codes = np.where(is_sum | is_copy, np.uint8(MULTIPLY.code), codes)
    lefts = lefts[is_step]  # one at a time, to save memory
    rights = rights[is_step]
    return np.repeat(codes, counts), np.repeat(result, counts), lefts, rights


def _in_pieces(*masks: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each mask with the positions that it marks, so few at a time that they take little memory."""
    for number, mask in enumerate(masks):
        for start in range(0, len(mask), _PIECE):
            yield number, start + np.flatnonzero(mask[start : start + _PIECE])


def _roots(size: int, children: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """For each node, the end of its chain of parents. Each round doubles the distance covered."""
    root = np.arange(size, dtype=np.int32)
    root[children] = parents
    while len(children):
        nearer = root[children]
        further = root[nearer]
        root[children] = further
        children = children[further != nearer]
    return root


def _slots(
    nodes: Nodes, numbering: _Numbering, used: list[np.ndarray], outputs: np.ndarray, rooms: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The slot of each node that has one, the values of the constants' slots, and the number of slots."""
    is_used = np.zeros(numbering.size, bool)
    for positions in used:
        is_used[positions] = True
    inputs = np.flatnonzero(nodes.codes == INPUT.code)
    is_used[inputs] = is_used[outputs] = False
    is_constant = np.ones(numbering.size, bool)
    is_constant[numbering.n_constants : numbering.n_nodes] = False
    constants = _padded(numbering.values(is_used))
    slot = np.zeros(len(is_used), np.int32)
    first = 0
    results = np.flatnonzero(is_used & ~is_constant)
    groups = inputs, np.flatnonzero(is_used & is_constant), outputs, results
    for group, room in zip(groups, (rooms[0], len(constants), rooms[1], len(results)), strict=True):
        slot[group] = np.arange(first, first + len(group))
        first += room
    return slot, constants, rounded_up(first)


def rounded_up(length: int) -> int:
    """To a power of two if it is short, and otherwise by at most a quarter."""
    unit = 1 << (max(length, _SHORTEST) - 1).bit_length()
    if length > _FEW:
        unit //= 8
    return max(-(-length // unit), 1) * unit


def _padded(array: np.ndarray) -> np.ndarray:
    padded = np.zeros(rounded_up(len(array)), array.dtype)
    padded[: len(array)] = array
    return padded
