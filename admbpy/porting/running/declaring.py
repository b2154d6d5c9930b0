"""Declare a template's parameters, objective and sdreport variables to admbpy."""

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.running.execution import State
from admbpy.porting.running.program import Program
from admbpy.porting.running.recorder import Recording
from admbpy.tape.model import RecordingModel
from admbpy.tape.operations import ADD
from admbpy.tape.values import cells_of, current_tape, value_of
from admbpy.template.parameters import Parameters

MEANS = "means of dev vectors"  # the name of the term for ADMB's penalty on them


def declare_parameters(m: RecordingModel, program: Program, table: Parameters | None = None) -> State:
    """Gives their cells. A ``table`` has other starts and phases than the template's."""
    inputs = {}
    for name, one in program.parameters.items():
        start, phase = one.start, one.phase
        if table is not None:
            start, phase = (part[table.layout.slices[name]] for part in (table.start, table.phase))
        parts = (part.reshape(one.elements.shape) for part in (start, one.lower, one.upper, phase))
        placeholder = m._declare(name, "random" if one.kind.is_random else "param", *parts, one.elements.labels, None)
        inputs[name] = cells_of(placeholder, current_tape()).ravel()
    return inputs


def declare_terms(
    m: RecordingModel, program: Program, recording: Recording, inputs: State, table: Parameters, phase: int
) -> None:
    tape, evaluation = current_tape(), recording.evaluation
    m.nll(program.objective, value_of(tape.steps(ADD, evaluation.objective, evaluation.guard).reshape(()), tape))
    if recording.penalty.imag:
        m.nll(MEANS, value_of(recording.penalty, tape))

    # ADMB holds random effects at their starts until their phase. If others are being integrated out by then, these are
    # too, so they get a density of their own that moves nothing.
    is_waiting = table.random & (table.phase > phase)
    if (is_waiting == table.random).all():
        m._declared.holds_effects = True
    elif is_waiting.any():
        waiting = value_of(np.concatenate(list(inputs.values()))[is_waiting], tape) - table.start[is_waiting]
        m.nll("random effects of later phases", 0.5 * (waiting * waiting).sum())


def declare_reports(m: RecordingModel, program: Program, recording: Recording) -> None:
    for name, elements in program.sdreports.items():
        cells = recording.evaluation.reports[name]
        if len(cells) != elements.size:
            raise ModelError(f"The sdreport variable '{name}' does not keep the size that it was declared with.")
        m.report(name, value_of(cells.reshape(elements.shape), current_tape()), elements.labels)
