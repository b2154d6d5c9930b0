"""What ADMB's arrays of every rank have in common. ``vectors.py`` and ``nested.py`` hold the two kinds."""

from __future__ import annotations

import re
import weakref
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library import generators
from admbpy.porting.library.cells import Number, binary, cell_of, is_recorded, known, sums, truncated, whole
from admbpy.porting.library.generators import Seed
from admbpy.porting.library.journal import fail
from admbpy.tape import operations as op
from admbpy.tape.values import Scalar

MOST_ELEMENTS = 20_000_000  # of one array, which then takes 320 MB
MOST_ELEMENTS_IN_ALL = 100_000_000  # of the arrays that exist at one time
ELEMENTS_FOR_A_ROW = 16  # the memory that Python's own objects take for each row
_TOO_SMALL_TO_COUNT = 1000
_counted = [0]


def check_size(count: int) -> None:
    if count > MOST_ELEMENTS:
        raise ModelError(
            f"An array would need the room of {count:,} elements or more, and the limit is {MOST_ELEMENTS:,}. "
            "Check its bounds, and that the data are read in the right order."
        )


def count_size(owner: object, count: int) -> None:
    """Count an array's elements towards the limit on them all, for as long as it exists."""
    if count > _TOO_SMALL_TO_COUNT:
        if _counted[0] + count > MOST_ELEMENTS_IN_ALL:
            raise ModelError(f"The arrays together would pass their limit of {MOST_ELEMENTS_IN_ALL:,} elements.")
        _counted[0] += count
        weakref.finalize(owner, _release, count)


def _release(count: int) -> None:
    _counted[0] -= count


class Array:
    """An array whose first index runs from ``low``. Its elements are the tape's cells, whole numbers included."""

    __slots__ = ("__weakref__", "low")
    __array_ufunc__ = None  # so that NumPy's numbers and the tape's leave their operators to it
    low: int
    rank: int
    is_integer: bool

    @abstractmethod
    def size(self) -> int:
        """How many values the first index takes."""

    @abstractmethod
    def flat(self) -> np.ndarray:
        """All the cells in order, only to be read."""

    @abstractmethod
    def aligned(self, other: Array) -> np.ndarray:
        """The cells of another array at the indices of this one, in order. It may have more, as under ``admb -f``."""

    @abstractmethod
    def like(self, cells: np.ndarray, is_integer: bool = False) -> Array:
        """A new array with the same ranges, which takes over these cells."""

    @abstractmethod
    def store(self, cells: np.ndarray | complex) -> None:
        """Write all the cells in order, or the same one everywhere."""

    @abstractmethod
    def assign(self, value: Array | Number) -> None:
        """ADMB's ``=``."""

    @abstractmethod
    def view(self) -> Self:
        """The same elements, with an index range of its own."""

    @abstractmethod
    def sub(self, low: Number, high: Number) -> Self:
        """The same elements, for part of the first index's range."""

    @abstractmethod
    def allocate(self, *bounds: Array | Number) -> None:
        """Give it new elements, all 0: between pairs of bounds, or with the ranges of another array."""

    @abstractmethod
    def __getitem__(self, index: Any) -> Any: ...

    @abstractmethod
    def __setitem__(self, index: Any, value: Any) -> None: ...

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(self.low, self.indexmax() + 1))

    def __bool__(self) -> bool:
        return self.size() > 0

    def __repr__(self) -> str:
        return f"<{'a vector' if self.rank == 1 else f'an array of rank {self.rank}'} with {self.extent()}>"

    def extent(self) -> str:
        return f"the range {self.low} to {self.indexmax()}" if self else "no elements"

    def elem(self, *indices: Number) -> Any:
        return self[indices[0] if len(indices) == 1 else indices]

    def indexmin(self) -> int:
        return self.low

    def indexmax(self) -> int:
        return self.low + self.size() - 1

    def allocated(self) -> bool:
        return bool(self)

    def deallocate(self) -> None:
        self.allocate()

    def initialize(self) -> None:
        self.store(0j)

    def copy(self) -> Any:
        return self.like(self.flat().copy(), self.is_integer)

    def shift(self, low: Number) -> Self:
        self.low = whole(low, "An index range")
        return self

    def shift_by(self, distance: int) -> Self:
        self.low += distance
        return self

    def position(self, index: object) -> int | None:
        """From 0. None if it is out of range on a side of a branch that may never be taken."""
        number = whole(index, "This index")
        if self.low <= number <= self.indexmax():
            return number - self.low
        fail(f"The index {number} is outside an array with {self.extent()}.")
        return None

    def matches(self, index: Scalar) -> np.ndarray:
        """For each value of the first index, the truth of its being this recorded one."""
        wanted = truncated(np.array(cell_of(index)))
        return binary(op.EQUAL, wanted, np.arange(self.low, self.indexmax() + 1, dtype=complex))

    def mismatch(self, other: Array) -> ModelError:
        if self.rank != other.rank:
            return ModelError(f"Arrays of ranks {self.rank} and {other.rank} do not fit together.")
        return ModelError(f"An array with {self.extent()} does not fit one with {other.extent()}.")

    def combined(self, operation: op.Operation, other: Array | Number, is_reflected: bool = False) -> Any:
        """Element by element."""
        own = self.flat()
        theirs = self.aligned(other) if isinstance(other, Array) else np.array(cell_of(other))
        cells = binary(operation, theirs, own) if is_reflected else binary(operation, own, theirs)
        if self.is_integer and operation in (op.ADD, op.SUBTRACT):
            return self.like(cells, other.is_integer if isinstance(other, Array) else type(other) is int)
        return self.like(cells)

    def update(self, operation: op.Operation, other: Array | Number) -> Self:
        """For ``+=`` and its kind."""
        theirs = self.aligned(other) if isinstance(other, Array) else np.array(cell_of(other))
        self.store(binary(operation, self.flat(), theirs))
        return self

    def __add__(self, other: Array | Number) -> Any:
        return self.combined(op.ADD, other)

    def __sub__(self, other: Array | Number) -> Any:
        return self.combined(op.SUBTRACT, other)

    def __rsub__(self, other: Number) -> Any:
        return self.combined(op.SUBTRACT, other, True)

    def __mul__(self, other: Array | Number) -> Any:
        return self.combined(op.MULTIPLY, _no_array(other, "*", "elem_prod"))

    def __truediv__(self, other: Number) -> Any:
        return self.combined(op.DIVIDE, _no_array(other, "/", "elem_div"))

    def __rtruediv__(self, other: Number) -> Any:
        return self.combined(op.DIVIDE, other, True)

    def __neg__(self) -> Any:
        return self.like(binary(op.MULTIPLY, self.flat(), np.array(-1 + 0j)), self.is_integer)

    def __iadd__(self, other: Array | Number) -> Self:
        return self.update(op.ADD, other)

    def __isub__(self, other: Array | Number) -> Self:
        return self.update(op.SUBTRACT, other)

    def __imul__(self, other: Array | Number) -> Self:
        return self.update(op.MULTIPLY, other)

    def __itruediv__(self, other: Array | Number) -> Self:  # type: ignore[misc]
        return self.update(op.DIVIDE, other)

    __radd__, __rmul__, __pos__ = __add__, __mul__, copy

    def fill(self, text: str) -> None:
        """From a list such as ``{1,2,3}``, or a row of such lists for a matrix."""
        try:
            values = [float(word) for word in re.findall(r"[^\s,{}]+", text)]
        except ValueError:
            raise ModelError(f"fill needs numbers in braces, such as {{1,2,3}}, not {text!r:.60}.") from None
        if len(values) != len(self.flat()):
            raise ModelError(f"fill has {len(values)} numbers for an array of {len(self.flat())} elements.")
        self.store(np.array(values, complex))

    def fill_seqadd(self, base: Number, step: Number) -> None:
        """ADMB adds the step again and again, and its rounding can decide a later comparison."""
        if self.is_integer:
            base, step = whole(base, "An integer sequence"), whole(step, "An integer sequence")
        terms = np.full(len(self.flat()), cell_of(step))
        terms[:1] = cell_of(base)
        if is_recorded(terms):
            self.store(binary(op.ADD, terms[:1], binary(op.MULTIPLY, terms[-1:], np.arange(len(terms)) + 0j)))
        else:
            self.store(np.cumsum(terms))

    def fill_randu(self, seed: Seed) -> None:
        self.store(generators.uniforms(seed, len(self.flat())) + 0j)

    def fill_randn(self, seed: Seed) -> None:
        self.store(generators.normals(seed, len(self.flat())) + 0j)

    def fill_randbi(self, p: Seed, generator: Seed) -> None:
        if isinstance(p, generators.long_seed):  # the older form has its seed first
            p, generator = generator, p
        uniforms = generators.uniforms(generator, len(self.flat())) + 0j
        self.store(binary(op.LESS_EQUAL, uniforms, np.array(cell_of(p))))

    def fill_randpoisson(self, mean: Number, generator: generators.random_number_generator) -> None:
        self.store(np.array([generators.randpoisson(mean, generator) for _ in self.flat()], complex))

    def fill_multinomial(self, seed: Seed, weights: Array) -> None:
        """Each element is an index of the weights, drawn in proportion to them."""
        shares = known(weights.flat(), "The weights of a random draw")
        limits = np.cumsum(shares / sums(weights.flat()).real)[:-1]
        self.store(np.searchsorted(limits, generators.uniforms(seed, len(self.flat()))) + complex(weights.low))


def _no_array(operand: Array | Number, symbol: str, function: str) -> Number:
    if isinstance(operand, Array):
        raise ModelError(f"ADMB has no {symbol} for these two arrays. To work element by element, use {function}.")
    return operand
