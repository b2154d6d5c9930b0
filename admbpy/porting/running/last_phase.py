"""Record the last phase, and find what one of its evaluations takes from the one before.

It is recorded twice: as ADMB's search evaluates it, and then in sd_phase, starting from what the first has left. If the
two objectives are the same operations, nothing is carried into the objective, and the second gives every result. That
is the usual case. Anything else takes a further evaluation or two to tell the causes apart.
"""

import numpy as np

from admbpy.porting.running.execution import State
from admbpy.porting.running.ledger import Question
from admbpy.porting.running.recorder import (
    Evaluation,
    Mark,
    Origin,
    Recorder,
    Recording,
    changed_members,
    differs,
    fits,
)
from admbpy.tape import reach

_ROUNDING = 1e-12  # relative: proportions that are rescaled at every evaluation change by less
_LONG_SEARCH = 10_000  # evaluations


def record_last_phase(recorder: Recorder, inputs: State, penalty: np.ndarray) -> Recording:
    execution, tape = recorder.execution, recorder.tape
    repeater = _Repeater(recorder, inputs)
    answers = execution.ledger.answers
    for_errors = repeater.again(is_sd_phase=True)
    recording = Recording(for_errors, penalty, answers | execution.ledger.answers)
    much_later = repeater.much_later(execution.state())
    of_first, of_objective, of_reports = reach.needed(
        tape, [repeater.first.guarded, for_errors.guarded, for_errors.all_reports]
    )

    steady = for_errors
    is_steady = _same_known(repeater.first.guarded, steady.guarded) and reach.are_alike(tape, of_first, of_objective)
    if not is_steady:
        steady = repeater.again()
        is_asked = Question("sd_phase") in recording.answers
        recording.depends_on_sd_phase = is_asked and not repeater.are_alike(steady.objective, for_errors.objective)
        # A generator or a file has no cells to mark, so only a further evaluation shows that it has moved on.
        moving = execution.objects_with_state()
        if moving and not repeater.are_alike(steady.objective, repeater.again().objective):
            recording.of_objective.members[Origin.COUNTING] = moving
            recording.depends_on_sd_phase = False
    if much_later:
        _try_much_later(repeater, much_later, steady, recording)

    # ADMB runs the last phase's report before it takes the sdreport variables, and some templates set them there.
    is_untouched = any(cells.size and not cells.any() for cells in for_errors.reports.values())
    if execution.has("report_section") and (is_untouched or Origin.EARLIER_PHASE in recorder.members(of_reports)):
        for_errors = repeater.again(is_sd_phase=True, with_report=True)

    if not (steady is for_errors is recording.evaluation):
        recording.evaluation = steady._replace(reports=for_errors.reports)
        of_objective, of_reports = reach.needed(tape, [steady.guarded, for_errors.all_reports])
    recording.of_objective.members |= recorder.members(of_objective)
    recording.of_reports.members |= recorder.members(of_reports)
    if reach.frozen_among(tape, of_objective | of_reports).size:
        _find_stopped(recorder, inputs, recording)
    return recording


def _find_stopped(recorder: Recorder, inputs: State, recording: Recording) -> None:
    """A value without its derivative does not matter if it is only compared, or if nothing estimated moves it."""
    tape, ledger = recorder.tape, recorder.execution.ledger
    results = [recording.evaluation.objective, recording.evaluation.all_reports]
    stops = [reach.frozen_among(tape, flagged) for flagged in reach.needed(tape, results, by_slopes=True)]
    estimated = np.concatenate([[], *(cells[ledger.is_active(name)] for name, cells in inputs.items())])
    for result, flagged in zip((recording.of_objective, recording.of_reports), reach.needed(tape, stops), strict=True):
        result.is_stopped = bool(flagged[reach.nodes_of(estimated)].any())


class _Repeater:
    """Makes the first evaluation, and then any number of second ones."""

    def __init__(self, recorder: Recorder, inputs: State) -> None:
        self._recorder = recorder
        self._inputs = inputs
        self._before = recorder.execution.state()
        self.first = recorder.evaluate()
        self._after = recorder.execution.state()
        # A value that this phase's evaluation does not replace stays as an earlier phase has left it.
        for mark in list(recorder.marks):
            kept = np.intersect1d(self._after[mark.member], mark.cells)
            recorder.marks.append(Mark(mark.member, Origin.EARLIER_PHASE, kept))

    def again(
        self, changes: State | None = None, *, is_sd_phase: bool = False, with_report: bool = False
    ) -> Evaluation:
        recorder, execution = self._recorder, self._recorder.execution
        execution.restore(self._after | (changes or {}))
        if with_report:
            recorder.report()
        changed = changed_members(self._before, execution.state())
        for name, cells in changed.items():
            changed[name] = recorder.marked(name, cells, differs(self._before.get(name), cells) & (cells.imag != 0))
        execution.restore(changed)
        execution.load(self._inputs, {name: np.ones(len(cells), bool) for name, cells in self._inputs.items()})
        return recorder.evaluate(is_sd_phase=is_sd_phase)

    def much_later(self, second: State) -> State:
        """The members with known elements that both evaluations have changed, as a long search would leave them."""
        found = {}
        for name, cells in changed_members(self._after, second).items():
            if fits(self._after.get(name), cells):
                first = self._after[name]
                counts = (first.imag == 0) & (cells.imag == 0) & differs(self._before.get(name), first)
                counts &= ~np.isclose(first.real, cells.real, rtol=_ROUNDING, atol=0, equal_nan=True)
                if self._recorder.execution.is_counter(name) and fits(self._before.get(name), cells):
                    counts &= cells - first == first - self._before[name]  # or it is only the index of some loops
                if counts.any():
                    found[name] = np.where(counts, first.real + _LONG_SEARCH * (cells.real - first.real), first)
        return found

    def are_alike(self, first: np.ndarray, second: np.ndarray) -> bool:
        tape = self._recorder.tape
        return _same_known(first, second) and reach.are_alike(tape, *reach.needed(tape, [first, second]))


def _try_much_later(repeater: _Repeater, much_later: State, steady: Evaluation, recording: Recording) -> None:
    """A count of evaluations is harmless if it is only printed. It may steer a plain branch, so it cannot be marked."""
    try:
        in_objective = not repeater.are_alike(steady.objective, repeater.again(much_later).objective)
        later_reports = repeater.again(much_later, is_sd_phase=True).all_reports
        in_reports = not repeater.are_alike(recording.evaluation.all_reports, later_reports)
    except Exception:  # as when it is an index, and has left its array
        in_objective, in_reports = not repeater.are_alike(repeater.first.objective, steady.objective), False
    for result, is_reached in ((recording.of_objective, in_objective), (recording.of_reports, in_reports)):
        if is_reached:
            result.members.setdefault(Origin.COUNTING, []).extend(much_later)


def _same_known(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the cells that hold no parameter are the same."""
    return np.array_equal(first.real, second.real, equal_nan=True)
