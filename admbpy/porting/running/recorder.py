"""Record evaluations of a template on one tape, and keep track of the values that are left over between them.

A value that is left over is *marked*: it gets a node of its own, which has no derivative. Nearly all marks are
overwritten before they are read, and pruning drops them. One that a result still needs shows which variable was read
before it was set.
"""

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
    reports: State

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
    """One phase. All that has a default is found only for the last."""

    evaluation: Evaluation
    penalty: np.ndarray  # ADMB's, on the means of dev vectors
    answers: dict[Question, int]
    of_objective: Reach = field(default_factory=Reach)
    of_reports: Reach = field(default_factory=Reach)
    depends_on_sd_phase: bool = False
    before_phase: State = field(default_factory=dict)  # the members that earlier phases have changed
    report_has_failed: bool = False  # in an earlier phase, so that what it would have changed is not known


class Recorder:
    def __init__(self, execution: Execution, tape: Tape) -> None:
        self.execution = execution
        self.tape = tape
        self.marks: list[Mark] = []

    def marked(
        self, name: str, cells: np.ndarray, where: np.ndarray, origin: Origin = Origin.LAST_EVALUATION
    ) -> np.ndarray:
        cells = cells.copy()
        cells[where] = reach.frozen(self.tape, cells[where])
        self.marks.append(Mark(name, origin, cells[where]))
        return cells

    def members(self, is_needed: np.ndarray) -> dict[Origin, list[str]]:
        """Those whose marks are among the flagged nodes."""
        found: dict[Origin, list[str]] = {}
        for mark in self.marks:
            nodes = reach.nodes_of(mark.cells)
            nodes = nodes[nodes < len(is_needed)]  # the others have been recorded since
            if is_needed[nodes].any() and mark.member not in found.get(mark.origin, []):
                found.setdefault(mark.origin, []).append(mark.member)
        return found

    def evaluate(self, *, is_sd_phase: bool = False) -> Evaluation:
        execution = self.execution
        guards = execution.run.guards = []
        objective = execution.evaluate(is_sd_phase=is_sd_phase)
        conditions = np.array([guard.condition.cell for guard in guards], complex)
        spoilt = self.tape.steps(KEEP, conditions, np.array(np.nan, complex))
        guard = self.tape.sums(spoilt).reshape(1) if guards else np.zeros(1, complex)
        return Evaluation(objective, guard, list(guards), execution.state(execution.ledger.sdreports))

    def report(self) -> bool:
        """Whether it ran to its end. Some report code works only on plain numbers."""
        try:
            self.execution.report()
        except Exception:
            return False
        return True


def fits(old: np.ndarray | None, new: np.ndarray) -> bool:
    return old is not None and len(old) == len(new)


def differs(old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
    if old is None or len(old) != len(new):
        return np.ones(len(new), bool)
    return (old != new) & ~(np.isnan(old) & np.isnan(new))


def changed_members(before: State, after: State) -> State:
    return {name: cells for name, cells in after.items() if differs(before.get(name), cells).any()}
