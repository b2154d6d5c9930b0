"""Run a template on plain numbers, with no tape."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from admbpy.porting.running.execution import Execution, State
from admbpy.template.parameters import Parameters


def by_name(table: Parameters, theta: np.ndarray) -> State:
    return {name: theta[where].astype(complex) for name, where in table.layout.slices.items()}


def evaluate_at(execution: Execution, table: Parameters, theta: np.ndarray, *, is_sd_phase: bool = False) -> float:
    values, penalty = execution.centred(by_name(table, theta))
    execution.load(values, execution.assigned_by_template())
    return float((execution.evaluate(is_sd_phase=is_sd_phase) + penalty).real[0])


def begin_phase(execution: Execution, table: Parameters, phase: int, theta: np.ndarray) -> None:
    """``theta`` is where the phase before has ended."""
    execution.enter(phase, is_between=True)
    so_far, _ = execution.centred(by_name(table, np.where(table.phase < phase, theta, table.start)))
    execution.load(so_far, execution.assigned_by_template())
    execution.section("between_phases_section")
    execution.enter(phase)


def run_to_ends(execution: Execution, table: Parameters, ends: Sequence[np.ndarray]) -> None:
    """Do what ADMB does at the end of each phase, which is at these values, and begin the next."""
    begin_phase(execution, table, 1, table.start)
    for phase, theta in enumerate(ends, 1):
        with execution.muted():
            evaluate_at(execution, table, theta)
            with suppress(Exception):  # a fault in the report is shown with that of the last phase
                execution.report()
        begin_phase(execution, table, phase + 1, theta)
