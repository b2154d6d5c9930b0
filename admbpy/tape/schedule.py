"""Lay pruned nodes out as the arrays that ``replay.py`` runs.

All values live in one vector of *slots*: the inputs, then the constants, then the results. A *step* adds an operation's
result to a slot, which starts at 0. A sum of products, such as a dot product, is so many steps `total += a * b` on one
slot, in the order in which it was written. An *edge* says that one slot changes with another, and where the slope is.
"""

from typing import NamedTuple

import numpy as np

from admbpy.tape.operations import ADD, CONSTANT, DIVIDE, INPUT, MULTIPLY, OPERATIONS, SUBTRACT
from admbpy.tape.pruning import Nodes

_SHORTEST = 64  # no array is padded to less
_FEW = 4096  # up to this length, padding may double an array at no cost that matters


class Steps(NamedTuple):
    count: np.ndarray
    operation: np.ndarray  # its position in Form.operations
    result: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Edges(NamedTuple):
    """In the order of the steps. A slope is one of the slots, or of the computed slopes that follow them."""

    count: np.ndarray
    result: np.ndarray
    operand: np.ndarray
    slope: np.ndarray


class Schedule(NamedTuple):
    """Data for the program. Lengths are rounded up, so that the phases of a model usually have the same shapes."""

    constants: np.ndarray
    steps: Steps
    edges: Edges
    slope_arguments: tuple[np.ndarray, ...]  # for each of Form.slopes, a row of slots for each value that it reads


class Form(NamedTuple):
    """All that the program itself depends on, besides the shapes."""

    n_slots: int
    operations: tuple[int, ...]  # by code
    slopes: tuple[tuple[int, int], ...]  # the code and the operand, for those that must be computed


class _Numbering:
    """Adds the constants that the steps need to the nodes: 1 and -1, and the negatives and reciprocals of the others."""

    def __init__(self, nodes: Nodes) -> None:
        self.n_nodes, self.n_constants = len(nodes.codes), len(nodes.constants)
        with np.errstate(all="ignore"):
            self.added = np.concatenate([[1.0, -1.0], -nodes.constants, 1 / nodes.constants])
        self.one, self.minus_one = np.int32(self.n_nodes), np.int32(self.n_nodes + 1)

    def is_constant(self, node: np.ndarray) -> np.ndarray:
        return (node < self.n_constants) | (node >= self.n_nodes)

    def negative(self, constant: np.ndarray) -> np.ndarray:
        return constant + (self.n_nodes + 2)

    def reciprocal(self, constant: np.ndarray) -> np.ndarray:
        return constant + (self.n_nodes + 2 + self.n_constants)


def schedule(nodes: Nodes, outputs: np.ndarray) -> tuple[Form, Schedule, np.ndarray]:
    """Also returns the slots of the ``outputs``, which are positions of nodes. The inputs keep their order."""
    numbering = _Numbering(nodes)
    codes, result, left, right = _steps(nodes, outputs, numbering)
    reciprocals = numbering.reciprocal(right[(codes == DIVIDE.code) & numbering.is_constant(right)])
    slot, constants, n_slots = _slots(nodes, numbering, [result, left, right, reciprocals])

    present = np.flatnonzero(np.bincount(codes, minlength=len(OPERATIONS)))
    operations = (MULTIPLY.code, *(int(code) for code in present if code != MULTIPLY.code))
    position = np.zeros(len(OPERATIONS), np.uint8)
    position[list(operations)] = range(len(operations))
    steps = Steps(_count(codes), *(_padded(part) for part in (position[codes], slot[result], slot[left], slot[right])))

    # Each step has room for two edges, one for each operand. -1 marks a place without one.
    slopes = np.full((len(codes), 2), -1, np.int32)
    slots_of = {"result": steps.result, "left": steps.left, "right": steps.right}
    computed: dict[tuple[int, int], np.ndarray] = {}
    next_slope = n_slots
    for code in operations:
        for side, slope in enumerate(OPERATIONS[code].slopes):
            if slope is None:
                continue
            has_edge = (codes == code) & ~numbering.is_constant((left, right)[side])
            if code == DIVIDE.code and side == 0:
                by_constant = has_edge & numbering.is_constant(right)
                slopes[by_constant, side] = slot[numbering.reciprocal(right[by_constant])]
                has_edge &= ~by_constant
            arguments = [slots_of[name][: len(codes)][has_edge] for name in slope.reads]
            if slope.function is None:
                slopes[has_edge, side] = arguments[0]
            elif len(arguments[0]):
                slopes[has_edge, side] = np.arange(next_slope, next_slope + len(arguments[0]))
                computed[code, side] = np.stack([_padded(argument) for argument in arguments])
                next_slope += computed[code, side].shape[1]
    is_edge = slopes >= 0
    results = np.repeat(steps.result[: len(codes)], is_edge.sum(1, dtype=np.uint8))
    operands = np.stack([steps.left[: len(codes)], steps.right[: len(codes)]], 1)[is_edge]
    edges = Edges(_count(results), _padded(results), _padded(operands), _padded(slopes[is_edge]))
    form = Form(n_slots, operations, tuple(computed))
    return form, Schedule(constants, steps, edges, tuple(computed.values())), slot[outputs]


def _steps(nodes: Nodes, outputs: np.ndarray, numbering: _Numbering) -> tuple[np.ndarray, ...]:
    """The code, the result and the two operands of each step, as positions of nodes."""
    codes, left, right, _ = nodes
    size = len(codes)
    is_operation = (codes != INPUT.code) & (codes != CONSTANT.code)
    uses = np.bincount(left[is_operation], minlength=size)
    uses += np.bincount(right[is_operation], minlength=size)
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
    for side, at in enumerate((np.flatnonzero(is_step[:, 0]), np.flatnonzero(is_sum))):
        term = (left, right)[side][at]
        is_subtracted = (codes[at] == SUBTRACT.code) & (side == 1)
        is_product = (codes[term] == MULTIPLY.code) & is_private[term]
        is_product &= ~is_subtracted | numbering.is_constant(right[term])
        factor = np.where(is_subtracted, numbering.negative(right[term]), right[term])
        lefts[at, side] = np.where(is_product, left[term], term)
        rights[at, side] = np.where(is_product, factor, np.where(is_subtracted, numbering.minus_one, numbering.one))
        is_step[term[is_product], 1] = False
    counts = is_step.sum(1, dtype=np.uint8)
    codes = np.where(is_sum, np.uint8(MULTIPLY.code), codes)
    return np.repeat(codes, counts), np.repeat(result, counts), lefts[is_step], rights[is_step]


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


def _slots(nodes: Nodes, numbering: _Numbering, used: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, int]:
    """The slot of each node that has one, the values of the constants' slots, and the number of slots."""
    is_used = np.zeros(numbering.n_nodes + len(numbering.added), bool)
    for positions in used:
        is_used[positions] = True
    inputs = np.flatnonzero(nodes.codes == INPUT.code)
    is_used[inputs] = False
    is_constant = numbering.is_constant(np.arange(len(is_used), dtype=np.int32))
    constants = _padded(np.concatenate([nodes.constants, numbering.added])[is_used[is_constant]])
    slot = np.zeros(len(is_used), np.int32)
    first = 0
    for group, room in ((inputs, len(inputs)), (np.flatnonzero(is_used & is_constant), len(constants))):
        slot[group] = np.arange(first, first + len(group))
        first += room
    results = np.flatnonzero(is_used & ~is_constant)
    slot[results] = np.arange(first, first + len(results))
    return slot, constants, rounded_up(first + len(results))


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


def _count(array: np.ndarray) -> np.ndarray:
    """As an array of one element, since JAX would make a plain number a part of the program."""
    return np.array([len(array)], np.int32)
