"""Runs a function of numbers on a tape, and works through that tape in NumPy, which needs no compiling."""

import numpy as np

from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import cell_of
from admbpy.porting.library.run import current_run
from admbpy.tape import operations as op
from admbpy.tape.recording import Tape
from admbpy.tape.values import TAPE, Scalar


def cells_of(results):
    return np.concatenate([x.flat() if isinstance(x, Array) else [cell_of(x)] for x in results])


def plain(function, *point):
    return cells_of(function(*map(np.float64, point))).real.tolist()


def recorded(function, count=1):
    """A function of the point that gives the results and the causes of the guards that hold."""
    tape = Tape()
    token = TAPE.set(tape)
    try:
        inputs = [Scalar(tape, tape.step(op.INPUT.code, 0, 0)) for _ in range(count)]
        results = cells_of(function(*inputs))
    finally:
        TAPE.reset(token)
    guards = list(current_run().guards)

    def replay(*point):
        values = np.zeros(tape.size)
        values[1 : count + 1] = point

        def value(cell):
            return values[int(cell.imag)] if cell.imag else cell.real

        for node in range(count + 1, tape.size):
            operation = op.OPERATIONS[tape.codes[node]]
            values[node] = operation.on_known(*(value(tape.left[node]), value(tape.right[node]))[: operation.operands])
        return [value(cell) for cell in results], [guard.cause for guard in guards if value(guard.condition.cell)]

    return replay
