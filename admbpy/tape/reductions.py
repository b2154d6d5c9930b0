"""NumPy's sums, extremes, running totals and the like. Each is recorded for the whole array at once."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from admbpy.errors import ModelError
from admbpy.tape import mistakes
from admbpy.tape import operations as op
from admbpy.tape.elementwise import as_truth, logical_not, truth_of, where
from admbpy.tape.recording import is_known
from admbpy.tape.values import FUNCTIONS, UFUNCS, Operand, apply, cells_of, current_tape, is_truth, known, value_of

Axes = int | tuple[int, ...] | None
_OF_NO_ELEMENTS = {op.ADD: 0.0, op.MULTIPLY: 1.0}


def as_value(x: Operand) -> Operand:
    """Numbers of the tape's own, whatever they were given as."""
    tape = current_tape()
    return value_of(cells_of(x, tape), tape)


def reduce(
    operation: op.Operation,
    a: Operand,
    axis: Axes = None,
    dtype: Operand = None,
    *,
    keepdims: bool = False,
) -> Operand:
    """A sum, product, maximum or minimum."""
    tape = current_tape()
    cells = cells_of(_as_type(a, dtype), tape)
    if not cells.ndim and axis in (0, -1):  # NumPy lets these stand for the axis that one number lacks
        axis = None
    axes = tuple(range(cells.ndim)) if axis is None else normalize_axis_tuple(axis, cells.ndim)
    kept = [i for i in range(cells.ndim) if i not in axes]
    length = math.prod(cells.shape[i] for i in axes)
    rows = cells.transpose(*kept, *axes).reshape(*(cells.shape[i] for i in kept), length)
    if operation is op.ADD:
        result = tape.sums(rows)
    elif length:
        result = tape.running(operation, rows)[..., -1].copy()
    elif operation in _OF_NO_ELEMENTS:
        result = np.full(rows.shape[:-1], _OF_NO_ELEMENTS[operation], complex)
    else:
        raise ValueError(f"An array with no elements has no {operation.name}.")
    return value_of(np.expand_dims(result, axes) if keepdims else result, tape, _stays_truth(operation, a))


def accumulate(operation: op.Operation, a: Operand, axis: int | None = None, dtype: Operand = None) -> Operand:
    """A running sum, product, maximum or minimum."""
    tape = current_tape()
    cells = cells_of(_as_type(a, dtype), tape)
    if axis is None or not cells.ndim:
        cells, axis = cells.ravel(), axis or 0
    running = tape.running(operation, np.moveaxis(cells, axis, -1))
    return value_of(np.moveaxis(running, -1, axis).copy(), tape, _stays_truth(operation, a))


def _as_type(a: Operand, dtype: Operand) -> Operand:
    if dtype is not None and np.dtype(dtype).kind == "b":
        raise ModelError(mistakes.lacking("A sum or product with dtype=bool"))
    return a if dtype is None else a.astype(dtype)


def _stays_truth(operation: op.Operation, a: Operand) -> bool:
    return operation in (op.MAXIMUM, op.MINIMUM) and is_truth(a)


def _sum(
    a: Operand, axis: Axes = None, dtype: Operand = None, *, keepdims: bool = False, where: Operand = None
) -> Operand:
    return reduce(op.ADD, a if where is None else np.where(where, a, 0.0), axis, dtype, keepdims=keepdims)


def _all(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return as_truth(reduce(op.MULTIPLY, truth_of(a), axis, keepdims=keepdims))


def _any(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return logical_not(_all(logical_not(a), axis, keepdims=keepdims))


def _log_sum_exp(a: Operand, axis: Axes = 0, *, keepdims: bool = False) -> Operand:
    shift = apply(op.FREEZE, reduce(op.MAXIMUM, a, axis, keepdims=True))  # any shift gives the same function
    shift = where(np.isfinite(shift), shift, 0.0)
    result = np.log(reduce(op.ADD, np.exp(a - shift), axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)


def _diff(a: Operand, n: int = 1, axis: int = -1, prepend: Operand = None, append: Operand = None) -> Operand:
    are_truths = is_truth([part for part in (a, prepend, append) if part is not None])
    a = np.moveaxis(as_value(a), axis, 0)

    def edge(value: Operand) -> list[Operand]:
        if value is None:
            return []
        value = as_value(value)
        return [np.moveaxis(value, axis, 0) if value.ndim else np.broadcast_to(value, (1, *a.shape[1:]))]

    a = np.concatenate([*edge(prepend), a, *edge(append)])
    for _ in range(n):
        a = a[1:] != a[:-1] if are_truths else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis).copy()


def _trapezoid(y: Operand, x: Operand = None, dx: Operand = 1.0, axis: int = -1) -> Operand:
    y = np.moveaxis(as_value(y), axis, -1)
    if x is not None:
        x = as_value(x)
        dx = _diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return reduce(op.ADD, dx * (y[..., 1:] + y[..., :-1]), -1) / 2


def _interp(x: Operand, xp: Operand, fp: Operand, left: Operand = None, right: Operand = None) -> Operand:
    x, xp, fp = as_value(x), as_value(xp), as_value(fp)
    if xp.ndim != 1 or xp.shape != fp.shape:
        raise ValueError(f"np.interp needs xp and fp of one length, not of shapes {xp.shape} and {fp.shape}.")
    slopes = _diff(fp) / _diff(xp)
    tape = current_tape()
    if len(slopes) and is_known(cells_of(x, tape)) and is_known(xp.cells):
        piece = np.clip(np.searchsorted(known(xp), known(x), side="right") - 1, 0, len(slopes) - 1)
        inside = fp[piece] + (x - xp[piece]) * slopes[piece]
    else:  # any piece may be the one, so all are computed
        column = np.expand_dims(x, -1)
        is_on_piece = (xp[:-1] <= column) & (column < xp[1:])
        inside = reduce(op.ADD, where(is_on_piece, fp[:-1] + (column - xp[:-1]) * slopes, 0.0), -1)
    ends = [fp[0] if left is None else left, fp[-1], fp[-1] if right is None else right, np.nan]
    return FUNCTIONS[np.select]([x < xp[0], x == xp[-1], x > xp[-1], np.isnan(x)], ends, inside)


def _polyval(p: Operand, x: Operand) -> Operand:
    x = as_value(x)
    result = np.zeros(x.shape)
    for coefficient in as_value(p):
        result = result * x + coefficient
    return result


def _linspace(start: Operand, stop: Operand, num: int = 50, endpoint: bool = True) -> Operand:
    start, stop = as_value(start), as_value(stop)
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


def _logspace(start: Operand, stop: Operand, num: int = 50, endpoint: bool = True) -> Operand:
    return 10.0 ** _linspace(start, stop, num, endpoint)


def _outer_of(function: Callable[[Operand, Operand], Operand], a: Operand, b: Operand) -> Operand:
    a, b = as_value(a), as_value(b)
    return function(np.reshape(a, a.shape + (1,) * b.ndim), b)


def _along_first_axis(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """A ufunc's method works along the first axis unless it is told otherwise."""
    return partial(function, axis=0)


for _operation in (op.ADD, op.MULTIPLY, op.MAXIMUM, op.MINIMUM):
    UFUNCS[f"{_operation.name}.reduce"] = _along_first_axis(partial(reduce, _operation))
    UFUNCS[f"{_operation.name}.accumulate"] = _along_first_axis(partial(accumulate, _operation))
for _name in ("add", "subtract", "multiply", "divide", "power", "maximum", "minimum"):
    UFUNCS[f"{_name}.outer"] = partial(_outer_of, UFUNCS[_name])
UFUNCS["logaddexp.reduce"] = _log_sum_exp
FUNCTIONS.update(
    {
        np.sum: _sum,
        np.prod: partial(reduce, op.MULTIPLY),
        np.max: partial(reduce, op.MAXIMUM),
        np.amax: partial(reduce, op.MAXIMUM),
        np.min: partial(reduce, op.MINIMUM),
        np.amin: partial(reduce, op.MINIMUM),
        np.cumsum: partial(accumulate, op.ADD),
        np.cumprod: partial(accumulate, op.MULTIPLY),
        np.all: _all,
        np.any: _any,
        np.count_nonzero: lambda a, axis=None, *, keepdims=False: _sum(truth_of(a), axis, keepdims=keepdims),
        np.diff: _diff,
        np.trapezoid: _trapezoid,
        np.interp: _interp,
        np.polyval: _polyval,
        np.linspace: _linspace,
        np.logspace: _logspace,
    }
)
