"""A template with its files and its command line: what ADMB's executable is when it is started."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from admbpy.errors import InputError
from admbpy.porting.library.run import Run
from admbpy.porting.running.execution import Execution, State
from admbpy.porting.running.history import History
from admbpy.porting.running.ledger import Ledger
from admbpy.porting.running.plain import by_name, run_to_ends
from admbpy.porting.running.recorder import Recording
from admbpy.porting.running.source import FLAGS, TemplateFiles
from admbpy.porting.running.template import Template
from admbpy.tape import reach
from admbpy.tape.marked import recording_on
from admbpy.tape.recording import Tape
from admbpy.tape.values import TAPE
from admbpy.template.parameters import Parameters


@dataclass(frozen=True)
class Schedule:
    """The phases of one job."""

    table: Parameters  # with the starts and phases that the user's ``start``, ``fix`` and ``free`` have left
    last_phase: int
    ends: tuple[np.ndarray, ...] = ()  # where each phase so far has ended, if a later one needs to know

    def applied_to(self, execution: Execution) -> Execution:
        slices = self.table.layout.slices
        execution.ledger.first_phases = {name: self.table.phase[where] for name, where in slices.items()}
        execution.ledger.last_phase = self.last_phase
        return execution


class Program:
    """It reads the data when it is made, and again only when it has to go back to an earlier phase."""

    def __init__(self, files: TemplateFiles, template: type[Template], flags: str, loop_limit: int) -> None:
        if loop_limit < 1:
            raise InputError(f"The limit on the turns of a loop must be 1 or more, not {loop_limit}.")
        try:
            self.flags = shlex.split(flags)
        except ValueError as error:
            raise InputError(f"The option {FLAGS} is not a command line: {error}.") from None
        self.files = files
        self.template = template
        self.filename = getattr(template, "procedure_section", template.declare).__code__.co_filename
        self.loop_limit = loop_limit
        self._unused: Execution | None = self._started({}, None)
        ledger = self._unused.ledger
        assert ledger.objective is not None
        self.objective = ledger.objective
        self.parameters = ledger.parameters
        self.sdreports = ledger.sdreports
        self.profiled = ledger.profiled
        self.last_phase = ledger.last_phase
        self._latest: tuple[Parameters, History] | None = None

    def started(self, schedule: Schedule, screen: Callable[[str], object] | None = None) -> Execution:
        """After its preliminary calculations. Without a ``screen``, it writes nothing."""
        table, held_at = schedule.table, {}
        for name, where in table.layout.slices.items():
            is_changed = (table.phase[where] < 0) & (table.start[where] != self.parameters[name].start)
            if is_changed.any():
                held_at[name] = np.where(is_changed, table.start[where], np.nan)
        execution, self._unused = self._unused, None
        if execution is None or held_at or screen is not None:
            execution = self._started(held_at, screen)
        return schedule.applied_to(execution)

    def _started(self, held_at: dict[str, np.ndarray], screen: Callable[[str], object] | None) -> Execution:
        files = self.files
        run = Run(
            folder=files.folders[0],
            input_folders=files.folders[1:],
            arguments=(files.stem, *files.arguments, *self.flags),
            is_muted=screen is None,
            screen=screen,
            most_unknown_turns=self.loop_limit,
            read=files.files_used(),
            contents=files.contents,
        )
        with _on_plain_numbers():
            return Execution(self.template, files.stem, run, Ledger(files.data, files.pin, held_at))

    def record(self, schedule: Schedule, phase: int, tape: Tape, inputs: State) -> tuple[Recording, list[str]]:
        """One phase, and the warnings so far."""
        history = self.history_before(schedule, phase)
        found = history.record(tape, inputs, is_last=phase == schedule.last_phase)
        if phase < schedule.last_phase and not schedule.ends:
            self._latest = schedule.table, history
        return found, history.execution.run.warnings

    def history_before(self, schedule: Schedule, phase: int) -> History:
        """Ready to record that phase. It carries on from the latest recording, if that was of an earlier one."""
        table = schedule.table
        latest, self._latest = self._latest, None  # a recording that fails leaves nothing to carry on from
        if schedule.ends:
            execution = self.started(schedule)
            with _on_plain_numbers():
                run_to_ends(execution, table, schedule.ends)
            return History(execution, by_name(table, table.start), entered=phase)
        if latest is not None and latest[0] is table and latest[1].next_phase <= phase:
            history = latest[1]
        else:
            history = History(self.started(schedule), by_name(table, table.start))
        schedule.applied_to(history.execution)

        def record_aside() -> None:
            with recording_on(tape := Tape()):
                history.record(tape, stand_ins(tape, table, table.start), is_last=False)

        history.skip_to(phase, record_aside)
        return history


@contextmanager
def _on_plain_numbers() -> Iterator[None]:
    """Even in the middle of a recording."""
    token = TAPE.set(None)
    try:
        yield
    finally:
        TAPE.reset(token)


def stand_ins(tape: Tape, table: Parameters, theta: np.ndarray) -> State:
    """For the parameters on a tape that has no inputs: nodes that have these values, but count as unknown."""
    return {name: reach.frozen(tape, cells) for name, cells in by_name(table, theta).items()}
