"""Record a template's phases in ADMB's order, so that each finds what those before it have left.

ADMB keeps every variable from one evaluation to the next, whereas a tape holds one evaluation. Whatever is known
without the parameters simply stays in its variable, as it does in ADMB. Any other value that is left over is marked on
the next phase's tape (see ``recorder.py``).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from admbpy.porting.running.execution import Execution, State
from admbpy.porting.running.last_phase import record_last_phase
from admbpy.porting.running.ledger import Question
from admbpy.porting.running.recorder import Origin, Recorder, Recording, changed_members, differs, fits
from admbpy.tape.recording import Tape


class History:
    """Takes one execution through its phases. ``start`` has every parameter's cells.

    ``entered`` is the phase that the execution has begun on plain numbers, if it is not a new one.
    """

    def __init__(self, execution: Execution, start: State, entered: int = 0) -> None:
        self.execution = execution
        self.next_phase = entered or 1
        self._entered = entered
        self._report_has_failed = False
        self._start = start
        self._initial = execution.state()
        self._left_over: dict[str, np.ndarray] = {}  # by member, the elements whose values are not known
        self._assigned = execution.assigned_by_template()  # by parameter, the elements that the template has set
        self._answers: dict[Question, int] | None = None  # to the procedure, when it was last recorded
        self._report_answers: dict[Question, int] | None = None  # None if it must be run again whatever they are

    def skip_to(self, phase: int, record_aside: Callable[[], object]) -> None:
        """``record_aside`` must record the next phase on a tape of its own, unless it would change nothing."""
        while self.next_phase < phase:
            self.execution.enter(self.next_phase)
            ledger = self.execution.ledger
            repeats = self._answers is not None and ledger.would_repeat(self._answers)
            if repeats and not self._needs_report() and not self.execution.has("between_phases_section"):
                self.next_phase += 1
            else:
                record_aside()

    def record(self, tape: Tape, inputs: State, *, is_last: bool) -> Recording:
        """The next phase, with these cells for the parameters."""
        execution = self.execution
        recorder = Recorder(execution, tape)
        known = execution.state()
        execution.restore({name: recorder.marked(name, known[name], where) for name, where in self._left_over.items()})
        self._run_between_phases(recorder, inputs)
        execution.enter(self.next_phase)
        inputs, penalty = execution.centred(inputs)
        execution.load(inputs, self._assigned)
        if is_last:
            recording = record_last_phase(recorder, inputs, penalty)
            recording.before_phase = changed_members(self._initial, known)
            recording.report_has_failed = self._report_has_failed
        else:
            recording = Recording(recorder.evaluate(), penalty, execution.ledger.answers)
            self._answers = recording.answers
            if self._needs_report():
                self._run_early_report(recorder)
            self._forget_tape(known, inputs)
        self.next_phase += 1
        return recording

    def _run_between_phases(self, recorder: Recorder, inputs: State) -> None:
        execution = self.execution
        if not execution.has("between_phases_section") or self.next_phase == self._entered:
            return
        execution.enter(self.next_phase, is_between=True)
        estimated = {name: execution.ledger.is_active(name) for name in inputs}
        so_far = {name: np.where(estimated[name], cells, self._start[name]) for name, cells in inputs.items()}
        execution.load(so_far, self._assigned)
        before = execution.state()
        execution.section("between_phases_section")
        changed = changed_members(before, execution.state())
        for name, cells in changed.items():
            is_new = differs(before.get(name), cells)
            changed[name] = recorder.marked(name, cells, is_new & (cells.imag != 0), Origin.EARLIER_PHASE)
            if name in inputs:
                self._assigned[name] = self._assigned[name] | is_new
        execution.restore(changed)

    # ADMB runs REPORT_SECTION at the end of every phase.

    def _needs_report(self) -> bool:
        if self._report_has_failed or not self.execution.has("report_section"):
            return False
        return self._report_answers is None or not self.execution.ledger.would_repeat(self._report_answers)

    def _run_early_report(self, recorder: Recorder) -> None:
        """One that only fills variables with results would do the same again, and leave the same ones unknown."""
        before = self.execution.state()
        self._report_has_failed = not recorder.report()
        changes_data = any(
            (differs(before.get(name), cells) & (cells.imag == 0)).any()
            for name, cells in self.execution.state().items()
            if not self.execution.is_counter(name)
        )
        self._report_answers = None if changes_data else self.execution.ledger.answers

    def _forget_tape(self, known: State, inputs: State) -> None:
        """Put the last known value in the place of every recorded one, and remember where."""
        self._left_over = {}
        settled = {}
        for name, cells in self.execution.state().items():
            is_recorded = cells.imag != 0
            if is_recorded.any():
                settled[name] = np.where(is_recorded, known[name] if fits(known.get(name), cells) else 0, cells)
            if name in inputs:
                self._assigned[name] = differs(inputs[name], cells) & ~self.execution.ledger.is_active(name)
                is_recorded &= self._assigned[name]
            if is_recorded.any():
                self._left_over[name] = is_recorded
        self.execution.restore(settled)
