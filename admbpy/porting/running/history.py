"""Record a template's phases in ADMB's order, and find what one evaluation takes from those before it.

ADMB keeps every variable from one evaluation to the next, whereas a tape holds one evaluation. Whatever is known
without the parameters simply stays in its variable, as it does in ADMB. Any other value that is left over is *marked*:
it gets a node of its own, which has no derivative. Nearly all marks are overwritten before they are read, and pruning
drops them. One that a result still needs shows which variable was read before it was set.

The last phase is recorded twice, so that the second evaluation finds what the first has left, as it would in ADMB.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from admbpy.porting.library.run import Guard
from admbpy.porting.running.execution import Execution, State
from admbpy.porting.running.ledger import Question
from admbpy.tape import reach
from admbpy.tape.operations import KEEP
from admbpy.tape.recording import Tape

_ROUNDING = 1e-12  # relative: proportions that are rescaled at every evaluation change by less


class Origin(Enum):
    """Of a value that is left over."""

    LAST_EVALUATION = auto()
    EARLIER_PHASE = auto()  # or its REPORT_SECTION or BETWEEN_PHASES_SECTION. It depends on where that phase ended
    COUNTING = auto()  # it holds no parameter, but changes at every evaluation


class Mark(NamedTuple):
    member: str
    origin: Origin
    cells: np.ndarray


class Evaluation(NamedTuple):
    """The cells that one run of PROCEDURE_SECTION gives."""

    objective: np.ndarray
    guard: np.ndarray  # NaN if any of the guards holds, and otherwise 0
    guards: list[Guard]
    reports: dict[str, np.ndarray]

    @property
    def guarded(self) -> np.ndarray:
        return np.concatenate([self.objective, self.guard])

    @property
    def all_reports(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, complex), *self.reports.values()])


@dataclass
class Reach:
    """What one result takes from other evaluations, and whether any value in it lacks its derivative."""

    members: dict[Origin, list[str]] = field(default_factory=dict)
    is_stopped: bool = False


@dataclass
class Recording:
    """One phase."""

    evaluation: Evaluation
    penalty: np.ndarray  # ADMB's, on the means of dev vectors
    answers: dict[Question, int]
    of_objective: Reach = field(default_factory=Reach)
    of_reports: Reach = field(default_factory=Reach)
    depends_on_sd_phase: bool = False
    before_phase: State = field(default_factory=dict)  # the members that earlier phases have changed
    report_has_failed: bool = False  # in an earlier phase, so that what it would have changed is not known


class History:
    """Takes one execution through its phases. ``start`` has every parameter's cells.

    ``entered`` is the phase that the execution has begun on plain numbers, if it is not a new one.
    """

    def __init__(self, execution: Execution, start: State, entered: int = 0) -> None:
        self.execution = execution
        self.next_phase = entered or 1
        self._entered = entered
        self.report_has_failed = False
        self._start = start
        self._initial = execution.state()
        self._left_over: dict[str, np.ndarray] = {}  # by member, the elements whose values are not known
        self._assigned = (
            execution.assigned_by_template()
        )  # by parameter, the inactive elements that the template has set
        self._answers: dict[Question, int] | None = None  # to the procedure, when it was last recorded
        self._report_answers: dict[Question, int] | None = None  # None if it must be run again whatever they are
        self._marks: list[Mark] = []
        self._tape = Tape()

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
        self._tape, self._marks = tape, []
        known = execution.state()
        report_had_failed = self.report_has_failed
        execution.restore({name: self._marked(name, known[name], where) for name, where in self._left_over.items()})
        self._run_between_phases(inputs)
        execution.enter(self.next_phase)
        inputs, penalty = execution.centred(inputs)
        execution.load(inputs, self._assigned)
        if is_last:
            recording = self._record_last(inputs, penalty)
            recording.before_phase = _changed_members(self._initial, known)
            recording.report_has_failed = report_had_failed
        else:
            recording = Recording(self._evaluate(), penalty, execution.ledger.answers)
            self._answers = recording.answers
            if self._needs_report():
                self._run_early_report()
            self._forget_tape(known, inputs)
        self.next_phase += 1
        return recording

    def _marked(
        self, name: str, cells: np.ndarray, where: np.ndarray, origin: Origin = Origin.LAST_EVALUATION
    ) -> np.ndarray:
        cells = cells.copy()
        cells[where] = reach.frozen(self._tape, cells[where])
        self._marks.append(Mark(name, origin, cells[where]))
        return cells

    def _run_between_phases(self, inputs: State) -> None:
        execution = self.execution
        if not execution.has("between_phases_section") or self.next_phase == self._entered:
            return
        execution.enter(self.next_phase, is_between=True)
        estimated = {name: execution.ledger.is_active(name) for name in inputs}
        so_far = {name: np.where(estimated[name], cells, self._start[name]) for name, cells in inputs.items()}
        execution.load(so_far, self._assigned)
        before = execution.state()
        execution.section("between_phases_section")
        changed = _changed_members(before, execution.state())
        for name, cells in changed.items():
            is_new = _differs(before.get(name), cells)
            changed[name] = self._marked(name, cells, is_new & (cells.imag != 0), Origin.EARLIER_PHASE)
            if name in inputs:
                self._assigned[name] = self._assigned[name] | is_new
        execution.restore(changed)

    def _evaluate(self, *, is_sd_phase: bool = False) -> Evaluation:
        execution = self.execution
        execution.run.guards = []
        objective = execution.evaluate(is_sd_phase=is_sd_phase)
        guards = list(execution.run.guards)
        conditions = np.array([guard.condition.cell for guard in guards], complex)
        spoilt = self._tape.steps(KEEP, conditions, np.array(np.nan, complex))
        guard = self._tape.sums(spoilt).reshape(1) if guards else np.zeros(1, complex)
        return Evaluation(objective, guard, guards, execution.state(execution.ledger.sdreports))

    # ADMB runs REPORT_SECTION at the end of every phase.

    def _needs_report(self) -> bool:
        if self.report_has_failed or not self.execution.has("report_section"):
            return False
        return self._report_answers is None or not self.execution.ledger.would_repeat(self._report_answers)

    def _run_report(self) -> None:
        try:
            self.execution.report()
        except Exception:  # some report code works only on plain numbers
            self.report_has_failed = True

    def _run_early_report(self) -> None:
        """One that only fills variables with results would do the same again, and leave the same ones unknown."""
        before = self.execution.state()
        self._run_report()
        changes_data = any(
            (_differs(before.get(name), cells) & (cells.imag == 0)).any()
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
                settled[name] = np.where(is_recorded, known[name] if _fits(known.get(name), cells) else 0, cells)
            if name in inputs:
                self._assigned[name] = _differs(inputs[name], cells) & ~self.execution.ledger.is_active(name)
                is_recorded &= self._assigned[name]
            if is_recorded.any():
                self._left_over[name] = is_recorded
        self.execution.restore(settled)

    # The last phase

    def _record_last(self, inputs: State, penalty: np.ndarray) -> Recording:
        execution, tape = self.execution, self._tape
        before = execution.state()
        first = self._evaluate()
        answers = execution.ledger.answers
        after = execution.state()
        self._tell_marks_apart(before, after)

        def again(counting: dict[str, np.ndarray], *, is_sd_phase: bool, with_report: bool = False) -> Evaluation:
            execution.restore(after)
            if with_report:
                self._run_report()
            self._carry(before, counting)
            execution.load(inputs, {name: np.ones(len(cells), bool) for name, cells in inputs.items()})
            return self._evaluate(is_sd_phase=is_sd_phase)

        for_errors = again({}, is_sd_phase=True)
        answers = answers | execution.ledger.answers
        counting = _counting(before, after, execution.state())
        needs = reach.needed(tape, [first.guarded, for_errors.guarded, for_errors.all_reports])
        is_steady = reach.are_alike(tape, needs[0], needs[1]) and first.objective.real == for_errors.objective.real
        # ADMB runs the last phase's report before it takes the sdreport variables, and some templates set them there.
        reports_need_report = execution.has("report_section") and (
            Origin.EARLIER_PHASE in self._members(needs[2]) or _any_untouched(for_errors.reports)
        )
        recording = Recording(for_errors, penalty, answers)
        if counting or not is_steady or reports_need_report:
            steady = for_errors if is_steady and not counting else again(counting, is_sd_phase=False)
            recording.depends_on_sd_phase = (
                Question("sd_phase") in answers and not counting and not self._are_alike(steady, for_errors)
            )
            # A generator or a file has no cells to mark, so only a further evaluation shows that it has moved on.
            moving = [] if is_steady else execution.objects_with_state()
            if moving and not self._are_alike(steady, again(counting, is_sd_phase=False)):
                recording.of_objective.members[Origin.COUNTING] = moving
            if counting or reports_need_report:
                for_errors = again(counting, is_sd_phase=True, with_report=reports_need_report)
            recording.evaluation = steady._replace(reports=for_errors.reports)
            needs = reach.needed(tape, [first.guarded, steady.guarded, for_errors.all_reports])

        evaluation = recording.evaluation
        recording.of_objective.members |= self._members(needs[1])
        recording.of_reports.members |= self._members(needs[2])
        if reach.has_frozen(tape, needs[1] | needs[2]):
            slopes = reach.needed(tape, [evaluation.objective, evaluation.all_reports], by_slopes=True)
            recording.of_objective.is_stopped = reach.has_frozen(tape, slopes[0])
            recording.of_reports.is_stopped = reach.has_frozen(tape, slopes[1])
        return recording

    def _are_alike(self, first: Evaluation, second: Evaluation) -> bool:
        return reach.are_alike(self._tape, *reach.needed(self._tape, [first.objective, second.objective]))

    def _tell_marks_apart(self, before: State, after: State) -> None:
        """A value that this phase's evaluation does not replace stays as an earlier phase left it."""
        for mark in list(self._marks):
            old, new = before.get(mark.member), after[mark.member]
            if mark.origin is Origin.LAST_EVALUATION and (is_kept := ~_differs(old, new) & (new.imag != 0)).any():
                self._marks.append(Mark(mark.member, Origin.EARLIER_PHASE, np.intersect1d(new[is_kept], mark.cells)))

    def _carry(self, before: State, counting: dict[str, np.ndarray]) -> None:
        """Mark what has changed since ``before``, as the next evaluation finds it."""
        marked = {}
        for name, cells in _changed_members(before, self.execution.state()).items():
            marked[name] = self._marked(name, cells, _differs(before.get(name), cells) & (cells.imag != 0))
            if name in counting:
                marked[name] = self._marked(name, marked[name], counting[name], Origin.COUNTING)
        self.execution.restore(marked)

    def _members(self, is_needed: np.ndarray) -> dict[Origin, list[str]]:
        """Those whose marks are needed."""
        found: dict[Origin, list[str]] = {}
        for mark in self._marks:
            if is_needed[reach.nodes_of(mark.cells)].any() and mark.member not in found.get(mark.origin, []):
                found.setdefault(mark.origin, []).append(mark.member)
        return found


def _fits(old: np.ndarray | None, new: np.ndarray) -> bool:
    return old is not None and len(old) == len(new)


def _differs(old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
    if old is None or len(old) != len(new):
        return np.ones(len(new), bool)
    return (old != new) & ~(np.isnan(old) & np.isnan(new))


def _changed_members(before: State, after: State) -> State:
    return {name: cells for name, cells in after.items() if _differs(before.get(name), cells).any()}


def _counting(before: State, first: State, second: State) -> dict[str, np.ndarray]:
    """By member, the known elements that two evaluations in a row have both changed."""
    found = {}
    for name, cells in _changed_members(first, second).items():
        if _fits(first.get(name), cells):
            is_known = (first[name].imag == 0) & (cells.imag == 0)
            moves = ~np.isclose(first[name].real, cells.real, rtol=_ROUNDING, atol=0, equal_nan=True)
            if (where := is_known & moves & _differs(before.get(name), first[name])).any():
                found[name] = where
    return found


def _any_untouched(reports: State) -> bool:
    """Whether an sdreport variable is still all zeros, as one is that only REPORT_SECTION sets."""
    return any(cells.size and not cells.any() for cells in reports.values())
