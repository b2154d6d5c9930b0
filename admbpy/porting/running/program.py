"""A template with its files and its command line: what ADMB's executable is when it is started."""

from __future__ import annotations

import shlex
from collections.abc import Callable

import numpy as np

from admbpy.errors import InputError
from admbpy.porting.library.run import Run
from admbpy.porting.running.execution import Execution, State
from admbpy.porting.running.history import History, Recording
from admbpy.porting.running.ledger import Ledger
from admbpy.porting.running.source import FLAGS, TemplateFiles
from admbpy.porting.running.template import Template
from admbpy.tape import reach
from admbpy.tape.marked import recording_on
from admbpy.tape.recording import Tape
from admbpy.tape.values import TAPE
from admbpy.template.parameters import Parameters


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
        self.loop_limit = loop_limit
        self._unused: Execution | None = self.started()
        ledger = self._unused.ledger
        assert ledger.objective is not None
        self.objective = ledger.objective
        self.parameters = ledger.parameters
        self.sdreports = ledger.sdreports
        self.profiled = ledger.profiled
        self.last_phase = ledger.last_phase
        self._latest: tuple[Parameters, History] | None = None

    def started(self, screen: Callable[[str], object] | None = None) -> Execution:
        """After its preliminary calculations. Without a ``screen``, it writes nothing."""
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
        token = TAPE.set(None)  # these sections run on plain numbers, even in the middle of a recording
        try:
            return Execution(self.template, files.stem, run, Ledger(files.data, files.pin))
        finally:
            TAPE.reset(token)

    def adapted(self, execution: Execution, table: Parameters, last_phase: int) -> Execution:
        """With the phases that the user's ``fix`` and ``free`` have left."""
        execution.ledger.first_phases = {name: table.phase[where] for name, where in table.layout.slices.items()}
        execution.ledger.last_phase = last_phase
        return execution

    def history_before(self, table: Parameters, phase: int, last_phase: int) -> History:
        """Ready to record that phase. It carries on from the latest recording, if that was of an earlier one."""
        latest, self._latest = self._latest, None  # a recording that fails leaves nothing to carry on from
        if latest is not None and latest[0] is table and latest[1].next_phase <= phase:
            history = latest[1]
        else:
            execution, self._unused = self._unused or self.started(), None
            history = History(execution, by_name(table, table.start))
        self.adapted(history.execution, table, last_phase)

        def record_aside() -> None:
            with recording_on(tape := Tape()):
                history.record(tape, stand_ins(tape, table, table.start), is_last=False)

        history.skip_to(phase, record_aside)
        return history

    def record(
        self, table: Parameters, phase: int, last_phase: int, tape: Tape, inputs: State
    ) -> tuple[Recording, list[str]]:
        """One phase, and the warnings so far."""
        history = self.history_before(table, phase, last_phase)
        found = history.record(tape, inputs, is_last=phase == last_phase)
        if phase < last_phase:
            self._latest = table, history
        return found, history.execution.run.warnings


def by_name(table: Parameters, theta: np.ndarray) -> State:
    return {name: theta[where].astype(complex) for name, where in table.layout.slices.items()}


def stand_ins(tape: Tape, table: Parameters, theta: np.ndarray) -> State:
    """For the parameters on a tape that has no inputs: nodes that have these values, but count as unknown."""
    return {name: reach.frozen(tape, cells) for name, cells in by_name(table, theta).items()}
