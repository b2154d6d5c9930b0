"""Dependence through the derivatives of a tape, read from its edges."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from jax.extend.core import JaxprEqn
from scipy import sparse

from admbpy.objectives.laplace.equations import shape_of
from admbpy.objectives.laplace.sparsity.rules import Fact, Rule, all_to_all, either
from admbpy.objectives.laplace.sparsity.sets import Sets, collected, union
from admbpy.tape.sweeps import Columns, collect_p, sweep_columns, sweep_p, times_p

_MOST_MEMBERS = 20_000_000  # in all the distinct sets of one sweep; Python takes about 40 bytes for each


def _indices(facts: Sequence[Fact], columns: Columns) -> list[np.ndarray] | None:
    """These columns of the edges, which follow the two real operands. None if they are not known."""
    count, edges = facts[2].value, facts[3].value
    if count is None or edges is None:
        return None
    return [edges[: count[0], :, column].ravel().astype(int) for column in columns]


def _with_batch(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The same indices for each row of an array of this shape, as positions among all its elements."""
    return (np.arange(0, np.prod(shape), shape[-1])[:, None] + indices).ravel()


def _collect(equation: JaxprEqn, facts: Sequence[Fact]) -> list[Fact]:
    edges = _indices(facts, equation.params["columns"])
    if edges is None:
        return all_to_all(equation, facts)
    into, *of_operands = edges
    shape = shape_of(equation.outvars[0])
    parts = [
        collected(fact.sets.table, fact.sets.rows[..., index].ravel(), _with_batch(into, shape), shape)
        for fact, index in zip(facts, of_operands, strict=False)
        if fact.sets is not None
    ]
    return [Fact(sets=union(parts, shape))]


def _sweep(equation: JaxprEqn, facts: Sequence[Fact]) -> list[Fact]:
    backwards = equation.params["backwards"]
    edges, start = _indices(facts, sweep_columns(backwards)), facts[1].sets
    if edges is None or start is None or facts[0].sets is not None:
        return all_to_all(equation, facts)
    shape = shape_of(equation.outvars[0])
    into, _, source = (_with_batch(index[:: -1 if backwards else 1], shape) for index in edges)
    swept = _Reach(start).follow(into, source)
    return all_to_all(equation, facts) if swept is None else [Fact(sets=swept)]


class _Reach:
    """Each slot holds the number of its set. Equal sets have one number, so a union is seldom worked out twice."""

    def __init__(self, start: Sets) -> None:
        self._start = start
        self._sets: list[frozenset[int]] = [frozenset()]
        self._numbers = {self._sets[0]: 0}
        self._unions: dict[frozenset[int], int] = {}
        self._members = 0

    def _number(self, members: frozenset[int]) -> int:
        number = self._numbers.setdefault(members, len(self._sets))
        if number == len(self._sets):
            self._sets.append(members)
            self._members += len(members)
        return number

    def _union(self, numbers: set[int]) -> int:
        key = frozenset(numbers)
        if key not in self._unions:
            self._unions[key] = self._number(frozenset().union(*(self._sets[number] for number in key)))
        return self._unions[key]

    def follow(self, into: np.ndarray, source: np.ndarray) -> Sets | None:
        """None if the sets grow too large. All the edges into a slot come before any edge out of it."""
        table = self._start.table
        rows, row_of_slot = np.unique(self._start.rows, return_inverse=True)
        columns, ends = table.indices.tolist(), table.indptr.tolist()
        first = np.array([self._number(frozenset(columns[ends[row] : ends[row + 1]])) for row in rows.tolist()])
        numbers = first[row_of_slot.ravel()].tolist()
        gathering: dict[int, set[int]] = {}  # the slots that have met several sets, and have not been read yet
        for target, origin in zip(into.data, source.data, strict=True):
            if origin in gathering:
                numbers[origin] = self._union(gathering.pop(origin))
                if self._members > _MOST_MEMBERS:
                    return None
            incoming, present = numbers[origin], numbers[target]
            if not present:
                numbers[target] = incoming
            elif incoming and incoming != present:
                gathering.setdefault(target, {present}).add(incoming)
        for slot, met in gathering.items():
            numbers[slot] = self._union(met)
        ends = np.cumsum([0, *map(len, self._sets)])
        members = np.fromiter(chain.from_iterable(map(sorted, self._sets)), np.int32, ends[-1])
        result = sparse.csr_array((np.ones(len(members), bool), members, ends), (len(self._sets), table.shape[1]))
        return Sets(result, np.reshape(numbers, self._start.rows.shape))


def _times(equation: JaxprEqn, facts: Sequence[Fact]) -> list[Fact]:
    return [Fact(sets=either(facts, shape_of(equation.outvars[0])).sets)]


TAPE_RULES: dict[str, Rule] = {times_p.name: _times, collect_p.name: _collect, sweep_p.name: _sweep}
