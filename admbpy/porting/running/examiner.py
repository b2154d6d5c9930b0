"""Run a template again at particular values, to find the line at which it fails or to see what it carries over."""

from __future__ import annotations

import linecache
from collections.abc import Callable

import numpy as np

from admbpy.errors import InputError, listing
from admbpy.porting.running.execution import Execution
from admbpy.porting.running.ledger import Question
from admbpy.porting.running.plain import begin_phase, evaluate_at, run_to_ends
from admbpy.porting.running.program import Program, Schedule, stand_ins
from admbpy.porting.running.recorder import Origin, Recording
from admbpy.porting.running.source import LOOP_LIMIT
from admbpy.reading import Notice
from admbpy.tape import reach
from admbpy.tape.blame import LinedTape
from admbpy.tape.marked import recording_on
from admbpy.tape.operations import FREEZE, OPERATIONS
from admbpy.template.mistakes import place

_AGREEMENT = 1e-9  # relative, between a replayed objective and one on plain numbers
_EVALUATIONS = 4  # in a row, to see whether the objective stays the same
_SETTLING = 2  # of those, which may still show what the variables held at the start


class TemplateExaminer:
    """For one phase of one job."""

    def __init__(self, program: Program, schedule: Schedule, phase: int, recorded: Recording) -> None:
        self.program = program
        self.schedule = schedule
        self.phase = phase
        self.asks_for_sd_phase = Question("sd_phase") in recorded.answers
        self._before_phase = recorded.before_phase
        self._carried = recorded.of_objective.members.get(Origin.LAST_EVALUATION, [])
        self._is_stopped = recorded.of_objective.is_stopped
        self._report_has_failed = recorded.report_has_failed

    def why_not_finite(self, theta: np.ndarray) -> str:
        """The tape is recorded again and worked through. Plain numbers have no guards, and many a harmless NaN."""
        history = self.program.history_before(self.schedule, self.phase)
        with recording_on(tape := LinedTape()):
            inputs = stand_ins(tape, self.schedule.table, theta)
            evaluation = history.record(tape, inputs, is_last=self.phase == self.schedule.last_phase).evaluation
        values = reach.evaluated(tape, reach.needed(tape, [evaluation.guarded])[0])
        for guard in evaluation.guards:
            if values[int(guard.condition.cell.imag)]:
                advice = "Start from other values, or bound the parameters so that this cannot happen."
                if "turns" in guard.cause:
                    advice = f"If it needs more, raise the limit with --set {LOOP_LIMIT}=N. If not, start elsewhere."
                where = place(guard.filename, guard.line, linecache.getline(guard.filename, guard.line))
                return f"{where}{guard.cause} {advice}"
        (node,) = reach.nodes_of(evaluation.objective)
        if np.isfinite(values[node]):
            return ""
        node = reach.first_not_finite(tape, values, node)
        operation, operands = OPERATIONS[tape.codes[node]], reach.operands_of(tape, values, node)
        if operation is FREEZE:
            return ""
        if np.isfinite(operands).all():
            shown = ", ".join(f"{value:g}" for value in operands)
            cause = f"Here {operation.name}({shown}) gives {values[node]:g}. Check the data and starts that go into it."
        else:
            cause = "Something that this line reads is computed from the data alone, and is not finite."
        return tape.line_of(node) + cause

    def doubts(self, theta: np.ndarray, objective: float) -> list[Notice]:
        if not self._carried and not self._report_has_failed:
            return []
        try:
            execution = self.reached(theta)
            in_a_row = [evaluate_at(execution, self.schedule.table, theta) for _ in range(_EVALUATIONS)]
            is_steady = np.allclose(in_a_row[_SETTLING:], objective, rtol=_AGREEMENT, atol=_AGREEMENT)
        except InputError:
            is_steady = False
        if not self._carried:
            message = "REPORT_SECTION changes something that the objective of a later phase reads, so ADMB's differs."
            return [] if is_steady else [Notice("carried_over", message)]
        subject = f"The objective may read {listing(self._carried)} before the evaluation has set it."
        if is_steady:
            message = f"{subject} As in ADMB, it then has what the evaluation before has left, which is steady here."
            if self._is_stopped:
                message += " That value has no derivative, and ADMB's errors depend on the order of its evaluations."
            return [Notice("template", message)]
        message = (
            f"{subject} At the estimates the objective changes from one evaluation to the next, so ADMB's answer "
            "depends on the path of its search. Set it at the top of PROCEDURE_SECTION."
        )
        return [Notice("carried_over", message)]

    def reached(self, theta: np.ndarray, screen: Callable[[str], object] | None = None) -> Execution:
        """On plain numbers, ready to evaluate in this phase.

        What the earlier phases leave is known from their recordings, unless those could not follow it. Then they are
        run, and ``theta`` stands in for any end that is not known.
        """
        execution, table = self.program.started(self.schedule, screen), self.schedule.table
        if self.schedule.ends or self._report_has_failed:
            guesses = [np.where(table.phase < phase, theta, table.start) for phase in range(2, self.phase + 1)]
            run_to_ends(execution, table, self.schedule.ends or guesses)
            return execution
        for phase in range(1, self.phase):
            begin_phase(execution, table, phase, theta)
        execution.restore(self._before_phase)
        begin_phase(execution, table, self.phase, theta)
        return execution
