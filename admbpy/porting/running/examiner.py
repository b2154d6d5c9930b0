"""Run a template again at particular values, to find the line at which it fails or to see what it carries over."""

from __future__ import annotations

import bisect
import linecache
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import numpy as np

from admbpy.errors import InputError, listing
from admbpy.porting.running.execution import Execution
from admbpy.porting.running.history import Origin, Recording
from admbpy.porting.running.ledger import Question
from admbpy.porting.running.program import Program, by_name, stand_ins
from admbpy.porting.running.source import LOOP_LIMIT
from admbpy.reading import Notice
from admbpy.tape import reach
from admbpy.tape.marked import recording_on
from admbpy.tape.operations import FREEZE, OPERATIONS
from admbpy.tape.recording import Tape
from admbpy.template.mistakes import place
from admbpy.template.parameters import Parameters

_AGREEMENT = 1e-9  # relative, between a replayed objective and one on plain numbers
_EVALUATIONS = 3  # in a row, to see whether the objective stays the same


class TemplateExaminer:
    """For one phase of one job."""

    def __init__(self, program: Program, table: Parameters, phase: int, last_phase: int, recorded: Recording) -> None:
        self.program = program
        self.table = table
        self.phase = phase
        self.last_phase = last_phase
        self.asks_for_sd_phase = Question("sd_phase") in recorded.answers
        self._before_phase = recorded.before_phase
        self._carried = recorded.of_objective.members.get(Origin.LAST_EVALUATION, [])
        self._report_has_failed = recorded.report_has_failed

    def why_not_finite(self, theta: np.ndarray) -> str:
        """The tape is recorded again and worked through, since only it has the guards and shows what matters."""
        history = self.program.history_before(self.table, self.phase, self.last_phase)
        with recording_on(tape := Tape()), _Lines(tape, history.execution).watched() as lines:
            inputs = stand_ins(tape, self.table, theta)
            evaluation = history.record(tape, inputs, is_last=self.phase == self.last_phase).evaluation
        values = reach.evaluated(tape, reach.needed(tape, [evaluation.guarded])[0])
        for guard in evaluation.guards:
            if values[int(guard.condition.cell.imag)]:
                advice = "Start from other values, or bound the parameters so that this cannot happen."
                if "turns" in guard.cause:
                    advice = f"If it needs more, raise the limit with --set {LOOP_LIMIT}=N. If not, start elsewhere."
                return f"{_place(guard.filename, guard.line)}{guard.cause} {advice}"
        if lines.of_known_fault:
            return (
                f"{_place(lines.filename, lines.of_known_fault)}This adds a term that is not finite in the data alone."
            )
        (node,) = reach.nodes_of(evaluation.objective)
        if np.isfinite(values[node]):
            return ""
        node = reach.first_not_finite(tape, values, node)
        operation = OPERATIONS[tape.codes[node]]
        if operation is FREEZE:
            return ""
        operands = ", ".join(f"{value:g}" for value in reach.operands_of(tape, values, node))
        return (
            f"{_place(lines.filename, lines.of_node(node))}Here {operation.name}({operands}) gives {values[node]:g}, "
            "which reaches the objective. Check the data and the starts that go into this line."
        )

    def doubts(self, theta: np.ndarray, objective: float) -> list[Notice]:
        if not self._carried and not self._report_has_failed:
            return []
        try:
            execution = self.reached(theta)
            in_a_row = [evaluate_at(execution, self.table, theta) for _ in range(_EVALUATIONS)]
            is_steady = np.allclose(in_a_row, objective, rtol=_AGREEMENT, atol=_AGREEMENT)
        except InputError:
            is_steady = False
        if not self._carried:
            message = "REPORT_SECTION changes something that the objective of a later phase reads, so ADMB's differs."
            return [] if is_steady else [Notice("carried_over", message)]
        subject = f"The objective may read {listing(self._carried)} before the evaluation has set it."
        if is_steady:
            return [Notice("template", f"{subject} At the estimates that makes no difference.")]
        message = (
            f"{subject} At the estimates the objective changes from one evaluation to the next, so ADMB's answer "
            "depends on the path of its search. Set it at the top of PROCEDURE_SECTION."
        )
        return [Notice("carried_over", message)]

    def reached(self, theta: np.ndarray, screen: Callable[[str], object] | None = None) -> Execution:
        """On plain numbers, ready to evaluate in this phase. Each earlier one is taken to have ended at ``theta``."""
        execution = self.program.adapted(self.program.started(screen), self.table, self.last_phase)
        for phase in range(1, self.phase + 1):
            if phase == self.phase and not self._report_has_failed:
                execution.restore(self._before_phase)
            execution.enter(phase, is_between=True)
            so_far = np.where(self.table.phase < phase, theta, self.table.start)
            execution.load(by_name(self.table, so_far), execution.assigned_by_template())
            execution.section("between_phases_section")
            execution.enter(phase)
            if phase < self.phase and self._report_has_failed:
                execution.run.is_muted = True
                with suppress(Exception):  # it is shown with the last phase's report
                    evaluate_at(execution, self.table, theta)
                    execution.report()
                execution.run.is_muted = screen is None
        return execution


def evaluate_at(execution: Execution, table: Parameters, theta: np.ndarray, *, is_sd_phase: bool = False) -> float:
    values, penalty = execution.centred(by_name(table, theta))
    execution.load(values, execution.assigned_by_template())
    return float((execution.evaluate(is_sd_phase=is_sd_phase) + penalty).real[0])


class _Lines:
    """Which line of the model has recorded each node."""

    def __init__(self, tape: Tape, execution: Execution) -> None:
        self.filename = type(execution.template).procedure_section.__code__.co_filename  # type: ignore[attr-defined]
        self.of_known_fault = 0  # the line after which the objective was first known, and not finite
        self._tape = tape
        self._execution = execution
        self._firsts = [0]  # the first node of each run of one line
        self._numbers = [0]

    def of_node(self, node: int) -> int:
        return self._numbers[bisect.bisect_right(self._firsts, node) - 1]

    @contextmanager
    def watched(self) -> Iterator[_Lines]:
        debugger = sys.gettrace()
        sys.settrace(self._watch)
        try:
            yield self
        finally:
            sys.settrace(debugger)

    def _watch(self, frame: FrameType, event: str, _: object) -> Callable[..., object] | None:
        if frame.f_code.co_filename != self.filename:
            return None
        if not self.of_known_fault and self._execution.has_spoilt_objective():
            self.of_known_fault = self._numbers[-1]
        caller = frame.f_back
        if event == "return" and caller is not None and caller.f_code.co_filename == self.filename:
            frame = caller  # whose line goes on
        self._firsts.append(self._tape.size)
        self._numbers.append(frame.f_lineno)
        return self._watch


def _place(filename: str, number: int) -> str:
    return place(filename, number, linecache.getline(filename, number))
