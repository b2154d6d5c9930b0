"""The tape as it is written: one operation and its two operands for each node.

A value is held as a *cell*, which is a complex number used as a pair. A known value is the real part, with an imaginary
part of 0. A value that depends on a parameter has the number of its node as the imaginary part. So an array of cells
is an ordinary NumPy array, and NumPy itself provides the views, the broadcasting and the zeros.
"""

import math

import jax
import numpy as np

from admbpy.errors import ModelError
from admbpy.tape.operations import ADD, DIVIDE, INPUT, KEEP, MULTIPLY, SUBTRACT, Operation

MOST_OPERATIONS = 20_000_000  # a tape of this size takes 2 GB to prepare, or 3.4 GB if most operations hold a datum
_FIRST_CAPACITY = 4096
_FIRST_CELLS = np.arange(256) * 1j  # from which the cells of a short vector are made in one operation
_WITH_SHORTCUTS = {ADD, SUBTRACT, MULTIPLY, DIVIDE, KEEP}
FINISHED = (
    "A value from an earlier run of a function marked with @ad.loops is used again. Return it from that function, "
    "or compute it afresh; do not keep it in a global variable or a cache."
)


class Tape:
    def __init__(self) -> None:
        self.size = 1  # node 0 is not used, since that number marks a known value
        self.codes = np.full(_FIRST_CAPACITY, INPUT.code, np.uint8)
        self.left = np.zeros(_FIRST_CAPACITY, complex)
        self.right = np.zeros(_FIRST_CAPACITY, complex)  # an operation with one operand has it here again
        self.inputs: list[tuple[jax.Array, range]] = []  # JAX's arrays, and their nodes
        self.wrapped: dict[str, list[np.ndarray]] = {}  # by line of the model, the cells taken by negative indices
        self.recent_calls: dict[object, object] = {}  # see stencils.py
        self._cells_of_inputs: dict[int, np.ndarray] = {}
        self._capacity = _FIRST_CAPACITY

    def close(self) -> None:
        """Free the memory, and refuse any further operation."""
        self._capacity = 0
        del self.codes, self.left, self.right

    def input(self, array: jax.Array) -> np.ndarray:
        """The cells of a traced array."""
        if id(array) not in self._cells_of_inputs:
            nodes = self._reserve(array.size)
            self.codes[nodes] = INPUT.code
            self.inputs.append((array, range(nodes.start, nodes.stop)))
            self._cells_of_inputs[id(array)] = _cells_at(nodes).reshape(array.shape)
        return self._cells_of_inputs[id(array)].copy()

    def step(self, code: int, left: complex, right: complex) -> complex:
        """Record one operation, of which an operand is not known."""
        node = self.size
        if node >= self._capacity:
            self._grow(node + 1)
        self.codes[node] = code
        self.left[node] = left
        self.right[node] = right
        self.size = node + 1
        return complex(0, node)

    def steps(self, operation: Operation, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Record an operation for each element of operands that broadcast, and compute those that are known."""
        shape = left.shape or right.shape
        if right.shape and right.shape != shape:
            shape = np.broadcast_shapes(shape, right.shape)
            check_size(math.prod(shape))
        if _is_plain(operation, left, right):
            return self._record(operation, left, right, shape)
        with np.errstate(all="ignore"):
            known = operation.on_known(*(left.real, right.real)[: operation.operands])
        result = np.array(known, complex)
        pending = np.logical_or(left.imag, right.imag)
        if not np.count_nonzero(pending):
            return result
        for applies, answer in _shortcuts(operation, left, right):
            if np.count_nonzero(applies):
                np.copyto(result, answer, where=applies & pending)
                pending = pending & ~applies
        left, right = (_spread(operand, shape)[pending] for operand in (left, right))
        result[pending] = self._record(operation, left, right, left.shape)
        return result

    def running(self, operation: Operation, cells: np.ndarray) -> np.ndarray:
        """Along the last axis, the operation of each element with the result so far, as ``ufunc.accumulate`` gives."""
        pending = np.logical_or.accumulate(cells.imag != 0, -1)
        with np.errstate(all="ignore"):
            result = np.where(pending, cells, operation.on_known.accumulate(cells.real, -1))  # type: ignore[attr-defined]
        pending[..., :1] = False
        count = int(pending.sum())
        result[pending] = _cells_at(slice(self.size, self.size + count))
        self._record(operation, result[..., :-1][pending[..., 1:]], cells[pending], (count,))
        return result

    def sums(self, cells: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        length = cells.shape[-1]
        if length < 2 or np.count_nonzero(cells.imag) < cells.size:
            lengths = np.full(math.prod(cells.shape[:-1]), length)
            return self.sums_of_runs(cells.ravel(), lengths).reshape(cells.shape[:-1])
        if cells.ndim == 1:  # in half the time
            first = self.size
            so_far = self._record(ADD, cells[:1], cells[1:], (length - 1,))
            self.left[first + 1 : self.size] = so_far[:-1]
            return np.array(so_far[-1])
        shape = (*cells.shape[:-1], length - 1)
        so_far = _cells_at(slice(self.size, self.size + math.prod(shape))).reshape(shape)
        self._record(ADD, np.concatenate([cells[..., :1], so_far[..., :-1]], -1), cells[..., 1:], shape)
        return so_far[..., -1].copy()

    def sums_of_runs(self, cells: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Of runs that lie end to end. The known terms of each are added as one, so zeros cost nothing."""
        runs = np.repeat(np.arange(len(lengths)), lengths)
        is_unknown = cells.imag != 0
        terms, of_terms = cells[is_unknown], runs[is_unknown]
        follows = np.zeros(len(terms), bool)  # another term of the same sum
        follows[1:] = of_terms[1:] == of_terms[:-1]
        count = int(follows.sum())
        so_far = terms.copy()
        so_far[follows] = _cells_at(slice(self.size, self.size + count))
        self._record(ADD, so_far[:-1][follows[1:]], terms[follows], (count,))
        is_last = ~np.roll(follows, -1)
        totals = np.zeros(len(lengths), complex)
        totals[of_terms[is_last]] = so_far[is_last]
        return self.steps(ADD, totals, np.bincount(runs, cells.real, len(lengths)).astype(complex))

    def append(self, codes: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Steps that are ready made."""
        nodes = self._reserve(len(codes))
        self.codes[nodes], self.left[nodes], self.right[nodes] = codes, left, right

    def _record(self, operation: Operation, left: np.ndarray, right: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        nodes = self._reserve(math.prod(shape))
        self.codes[nodes] = operation.code
        if len(shape) == 1:  # the usual case, for which reshaping would take half of the time
            self.left[nodes], self.right[nodes] = left, right
            return _cells_at(nodes)
        self.left[nodes].reshape(shape)[...] = left
        self.right[nodes].reshape(shape)[...] = right
        return _cells_at(nodes).reshape(shape)

    def _reserve(self, count: int) -> slice:
        first = self.size
        if first + count > self._capacity:
            self._grow(first + count)
        self.size += count
        return slice(first, self.size)

    def _grow(self, needed: int) -> None:
        if not self._capacity:
            raise ModelError(FINISHED)
        check_size(needed)
        self._capacity = min(max(2 * self._capacity, needed), MOST_OPERATIONS)
        for name in ("codes", "left", "right"):
            old = getattr(self, name)
            new = np.zeros(self._capacity, old.dtype)  # the system gives it memory only as it is filled
            new[: self.size] = old[: self.size]
            setattr(self, name, new)


def check_size(count: int) -> None:
    if count > MOST_OPERATIONS:
        raise ModelError(
            f"The tape has grown past its limit of {MOST_OPERATIONS:,} operations. Look for a loop that does not end "
            "or that repeats work, or write this part of the model as arrays in jax.numpy."
        )


def is_known(cells: np.ndarray) -> bool:
    return not np.count_nonzero(cells.imag)


def _cells_at(nodes: slice) -> np.ndarray:
    if nodes.stop - nodes.start <= len(_FIRST_CELLS):
        return _FIRST_CELLS[: nodes.stop - nodes.start] + complex(0, nodes.start)
    cells = np.zeros(nodes.stop - nodes.start, complex)
    cells.imag = np.arange(nodes.start, nodes.stop)
    return cells


def _spread(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return cells if cells.shape == shape else np.full(shape, cells)


def _is_plain(operation: Operation, left: np.ndarray, right: np.ndarray) -> bool:
    """Whether every element needs a step. This is the usual case, so the test is a quick one."""
    if np.count_nonzero(left.imag) == left.size:
        other = right
    elif np.count_nonzero(right.imag) == right.size and operation is not KEEP:
        other = left
    else:
        return False
    if operation not in _WITH_SHORTCUTS:
        return True
    if not other.ndim:
        return other.item() not in (0, 1)
    if np.count_nonzero(other.imag) == other.size:
        return True
    return np.count_nonzero(other) == other.size and not np.count_nonzero(other == 1)


def _shortcuts(operation: Operation, left: np.ndarray, right: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where a known 0 or 1 settles the answer, and that answer."""
    if operation is ADD:
        return [(left == 0, right), (right == 0, left)]
    if operation is SUBTRACT:
        return [(right == 0, left)]
    if operation is MULTIPLY:
        return [(left == 0, left), (right == 0, right), (left == 1, right), (right == 1, left)]
    if operation is DIVIDE:
        return [(left == 0, left), (right == 1, left)]
    if operation is KEEP:
        return [(left == 0, left), (right == 0, right), (left == 1, right)]
    return []
