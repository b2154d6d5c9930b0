"""Find the line of a marked model at which a term stops being finite.

A tape does not keep the lines of its operations, since that would slow every recording. So the model is run once more,
on a tape that does, and that tape is worked through in NumPy.
"""

import bisect
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admbpy.tape.model import RecordingModel
from admbpy.tape.operations import INPUT, OPERATIONS
from admbpy.tape.recording import Tape
from admbpy.template.mistakes import users_line

_LONGEST = 1_000_000  # operations. At several microseconds each, more would keep the user waiting for the message


class _Question(NamedTuple):
    term: str
    parameters: Mapping[str, ArrayLike]


class _Answer(BaseException):
    """Ends the run of the model. It is no Exception, so that nothing on the way takes it for the model's error."""


_QUESTION: ContextVar[_Question | None] = ContextVar("question", default=None)


def line_at_fault(run_model: Callable[[], object], term: str, parameters: Mapping[str, ArrayLike]) -> str:
    """The ``place`` that first gives this term a NaN or an infinity, or else that of its first call. May be empty."""
    token = _QUESTION.set(_Question(term, parameters))
    try:
        run_model()
    except _Answer as answer:
        return str(answer)
    finally:
        _QUESTION.reset(token)
    return ""


def new_tape() -> Tape:
    question = _QUESTION.get()
    return Tape() if question is None else WatchedTape(question)


class LinedTape(Tape):
    """Keeps the line of the model that recorded each node."""

    def __init__(self) -> None:
        super().__init__()
        self._first_nodes: list[int] = []  # of each of the lines
        self._lines: list[str] = []

    def step(self, code: int, left: complex, right: complex) -> complex:
        self._note_line()
        return super().step(code, left, right)

    def _reserve(self, count: int) -> slice:
        self._note_line()
        return super()._reserve(count)

    def _note_line(self) -> None:
        line = users_line(sys._getframe())
        if self._lines[-1:] != [line]:
            self._first_nodes.append(self.size)
            self._lines.append(line)

    def line_of(self, node: int) -> str:
        return self._lines[bisect.bisect_right(self._first_nodes, node) - 1]


class WatchedTape(LinedTape):
    def __init__(self, question: _Question) -> None:
        super().__init__()
        self._question = question

    def _note_line(self) -> None:
        if self.size > _LONGEST:
            raise _Answer("")
        super()._note_line()

    def answer(self, model: RecordingModel) -> None:
        """Once the marked function has run. If it declared the term, this does not return."""
        cells, line_of_call = model.given_to(self._question.term)
        if not line_of_call:
            return
        if len(model.parameter_cells) < len(self.inputs):  # the values of JAX's own inputs are not known here
            raise _Answer(line_of_call)
        values = self._values(model.parameter_cells)

        def first_fault(cells: np.ndarray) -> int:
            nodes = cells.imag.astype(int)  # node 0 stands for what is known, and is finite
            return int(next(iter(nodes[~np.isfinite(values[nodes])]), 0))

        node = first_fault(cells)
        if not node:
            raise _Answer(line_of_call)
        while earlier := first_fault(np.array([self.left[node], self.right[node]])):
            node = earlier
        raise _Answer(self.line_of(node))

    def _values(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        values = np.zeros(self.size)
        for name, cells in parameters.items():
            values[cells.imag.astype(int)] = self._question.parameters[name]
        with np.errstate(all="ignore"):
            for node in np.flatnonzero(self.codes[: self.size] != INPUT.code):
                operation = OPERATIONS[self.codes[node]]
                operands = (self.left[node], self.right[node])[: operation.operands]
                values[node] = operation.on_known(*(values[int(x.imag)] if x.imag else x.real for x in operands))
        return values
