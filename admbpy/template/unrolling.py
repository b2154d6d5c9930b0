"""Notice a long Python loop in a model that is not marked with ``ad.loops``, while it is still being traced.

JAX writes out every turn of such a loop, and compiling the result can take minutes.
"""

import ast
import linecache
import os
import sys
import sysconfig
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from jax.extend import core

from admbpy.errors import FitWarning
from admbpy.progress import URGENT
from admbpy.template.loading import ModelFile
from admbpy.template.mistakes import place

# With this many repeated operations a gradient takes some seconds to compile, and the time grows faster than the count.
MOST_REPEATED = 1000
_MANY_TURNS = 12  # a loop over a few fleets or quarters is not at fault, however much each turn does
_TERM_COST = 10  # operations in a typical log density, which is added to the program after tracing
_LONG_BODY = 100  # operations: JAX's own functions are shorter, and they are traced once however often they are called
_LOOPS = (ast.For, ast.While, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TRACER = str(Path(__file__).with_name("trace.py"))  # whatever called that file is no part of the model
_INSTALLED = (f"{Path(__file__).parent.parent}{os.sep}", sysconfig.get_path("stdlib"))
_ADVICE = (
    "JAX writes out every turn of this loop, so compiling may take minutes. Put @ad.loops above the model, or above "
    "the function with the loop, and write NumPy in it: np.exp, ad.zeros and x[i] = value. Or write the loop as "
    "whole arrays or jax.lax.scan."
)


class _Line(NamedTuple):
    filename: str
    number: int


# The calls that led to an operation, innermost first: each one's file and line, and what tells it from others there.
_Stack = tuple[tuple[str, int, object], ...]


class LoopWatch:
    """Counts the operations of one trace by where they come from. ``message`` is set once a loop has proved long."""

    def __init__(self, model: ModelFile) -> None:
        self.message: str | None = None
        self._model = model
        self._turns: Counter[_Stack] = Counter()
        self._repeated: Counter[_Stack] = Counter()  # operations, for each stack that has had many turns
        self._n_repeated = 0
        self._next_look = MOST_REPEATED
        self._bodies: set[core.Jaxpr] = set()
        self._is_done = model.is_in_loops

    def count_operation(self, params: Mapping[str, object]) -> None:
        """``params`` holds the body of a scan, cond or jit, in which a loop may have been written out too."""
        if not self._is_done:
            self._count(_live_stack(sys._getframe(1)), 1)
            for equation in self._equations_in(params):
                self._count(_stored_stack(equation), 1)

    def count_term(self) -> None:
        if not self._is_done:
            self._count(_live_stack(sys._getframe(1)), _TERM_COST)

    def _equations_in(self, params: Mapping[str, object]) -> Iterator[core.JaxprEqn]:
        for body in core.jaxprs_in_params(params):
            if body not in self._bodies:
                self._bodies.add(body)
                for equation in body.eqns:
                    if len(body.eqns) >= _LONG_BODY:
                        yield equation
                    yield from self._equations_in(equation.params)

    def _count(self, stack: _Stack, cost: int) -> None:
        self._turns[stack] += 1
        turns = self._turns[stack]
        if turns < _MANY_TURNS or self._is_done:
            return
        added = cost * turns if turns == _MANY_TURNS else cost
        self._repeated[stack] += added
        self._n_repeated += added
        if self._n_repeated >= self._next_look:
            self._next_look += MOST_REPEATED
            self._look()

    def _look(self) -> None:
        """Blame the loop with the most operations, and of equals the innermost. A library's loops are not counted."""
        costs: Counter[_Line] = Counter()
        loops_by_file: dict[str, list[range] | None] = {}
        total = 0
        for stack, cost in self._repeated.items():
            loops = dict.fromkeys(self._loops_around(stack, loops_by_file), cost)
            costs.update(loops)
            total += cost if loops else 0
        if total >= MOST_REPEATED:
            self._is_done = True
            self._tell(max(costs, key=costs.__getitem__))

    def _loops_around(self, stack: _Stack, loops_by_file: dict[str, list[range] | None]) -> Iterator[_Line]:
        """Innermost first. Where there is no source to read, the line that is repeated stands for its loop."""
        for filename, number, _ in stack:
            if filename != self._model.filename and _is_installed(filename):
                continue
            if filename not in loops_by_file:
                loops_by_file[filename] = _loops_in(filename)
            loops = loops_by_file[filename]
            starts = [number] if loops is None else [loop.start for loop in loops if number in loop]
            yield from (_Line(filename, start) for start in sorted(starts, reverse=True))

    def _tell(self, loop: _Line) -> None:
        self.message = place(*loop, linecache.getline(*loop)) + _ADVICE
        if not self._model.warned:  # a model is traced again for its phases, and for some studies
            self._model.warned.add(self.message)
            if (show := URGENT.get()) is not None:
                show(self.message)
            else:
                warnings.warn_explicit(self.message, FitWarning, *loop)


def _live_stack(frame: FrameType | None) -> _Stack:
    calls = []
    while frame is not None and frame.f_code.co_filename != _TRACER:
        calls.append((frame.f_code.co_filename, frame.f_lineno, frame.f_lasti))
        frame = frame.f_back
    return tuple(calls)


def _stored_stack(equation: core.JaxprEqn) -> _Stack:
    calls = []
    for frame in getattr(equation.source_info.traceback, "frames", []):
        if frame.file_name == _TRACER:
            break
        calls.append((frame.file_name, frame.line_num, equation.primitive))
    return tuple(calls)


def _is_installed(filename: str) -> bool:
    return filename.startswith((*_INSTALLED, "<frozen")) or "site-packages" in filename or "dist-packages" in filename


def _loops_in(filename: str) -> list[range] | None:
    """The lines of each loop. None if the source cannot be read, as at Python's own prompt."""
    try:
        tree = ast.parse("".join(linecache.getlines(filename)))
    except (SyntaxError, ValueError):
        return None
    loops = (node for node in ast.walk(tree) if isinstance(node, _LOOPS))
    return [range(loop.lineno, (loop.end_lineno or loop.lineno) + 1) for loop in loops] if tree.body else None
