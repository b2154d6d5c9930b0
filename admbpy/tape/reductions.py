"""NumPy's sums, extremes, running totals and the like. Each is recorded for the whole array at once."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from admbpy.tape import operations as op
from admbpy.tape.elementwise import as_truth, logical_not, truth_of, where
from admbpy.tape.values import FUNCTIONS, UFUNCS, Operand, cells_of, current_tape, value_of

Axes = int | tuple[int, ...] | None
_OF_NO_ELEMENTS = {op.ADD: 0.0, op.MULTIPLY: 1.0}


def as_value(x: Operand) -> Operand:
    """Numbers of the tape's own, whatever they were given as."""
    tape = current_tape()
    return value_of(cells_of(x, tape), tape)


def reduce(
    operation: op.Operation, a: Operand, axis: Axes = None, dtype: object = None, *, keepdims: bool = False
) -> Operand:
    tape = current_tape()
    cells = cells_of(a, tape)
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
    return value_of(np.expand_dims(result, axes) if keepdims else result, tape)


def accumulate(operation: op.Operation, a: Operand, axis: int | None = None, dtype: object = None) -> Operand:
    tape = current_tape()
    cells = cells_of(a, tape)
    if axis is None:
        cells, axis = cells.ravel(), 0
    return value_of(np.moveaxis(tape.running(operation, np.moveaxis(cells, axis, -1)), -1, axis), tape)


def _count(a: Operand, axis: Axes) -> int:
    shape = np.shape(a)
    return math.prod(shape if axis is None else (shape[i] for i in normalize_axis_tuple(axis, len(shape))))


def _mean(a: Operand, axis: Axes = None, dtype: object = None, *, keepdims: bool = False) -> Operand:
    return reduce(op.ADD, a, axis, keepdims=keepdims) / _count(a, axis)


def _variance(a: Operand, axis: Axes = None, dtype: object = None, *, ddof: int = 0, keepdims: bool = False) -> Operand:
    deviations = a - _mean(a, axis, keepdims=True)
    return reduce(op.ADD, deviations * deviations, axis, keepdims=keepdims) / (_count(a, axis) - ddof)


def _average(a: Operand, axis: int | None = None, weights: Operand = None, *, keepdims: bool = False) -> Operand:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    a, weights = as_value(a), as_value(weights)
    if weights.shape != a.shape:
        if axis is None or weights.shape != (a.shape[axis],):
            raise ValueError(f"Weights of shape {weights.shape} do not fit an array of shape {a.shape}.")
        weights = weights.reshape(-1, *[1] * (a.ndim - 1 - axis % a.ndim))
    totals = reduce(op.ADD, np.broadcast_to(weights, a.shape), axis, keepdims=keepdims)
    return reduce(op.ADD, a * weights, axis, keepdims=keepdims) / totals


def _all(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return as_truth(reduce(op.MULTIPLY, truth_of(a), axis, keepdims=keepdims))


def _any(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return logical_not(_all(logical_not(a), axis, keepdims=keepdims))


def _nan_sum(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return reduce(op.ADD, where(np.isnan(a), 0.0, a), axis, keepdims=keepdims)


def _nan_mean(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return _nan_sum(a, axis, keepdims=keepdims) / reduce(op.ADD, ~np.isnan(a), axis, keepdims=keepdims)


def _log_sum_exp(a: Operand, axis: Axes = 0, dtype: object = None, *, keepdims: bool = False) -> Operand:
    tape = current_tape()
    largest = cells_of(reduce(op.MAXIMUM, a, axis, keepdims=True), tape)
    shift = value_of(tape.steps(op.FREEZE, largest, largest), tape)  # any shift gives the same function
    shift = where(np.isfinite(shift), shift, 0.0)
    result = np.log(reduce(op.ADD, np.exp(a - shift), axis, keepdims=True)) + shift
    return result if keepdims else np.squeeze(result, axis)


def _diff(a: Operand, n: int = 1, axis: int = -1, prepend: Operand = None, append: Operand = None) -> Operand:
    a = np.moveaxis(as_value(a), axis, 0)

    def edge(value: Operand) -> list[Operand]:
        if value is None:
            return []
        value = as_value(value)
        return [np.moveaxis(value, axis, 0) if value.ndim else np.broadcast_to(value, (1, *a.shape[1:]))]

    a = np.concatenate([*edge(prepend), a, *edge(append)])
    for _ in range(n):
        a = a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _trapezoid(y: Operand, x: Operand = None, dx: Operand = 1.0, axis: int = -1) -> Operand:
    y = np.moveaxis(as_value(y), axis, -1)
    if x is not None:
        x = as_value(x)
        dx = _diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return reduce(op.ADD, dx * (y[..., 1:] + y[..., :-1]), -1) / 2


def _sort(a: Operand, axis: int | None = -1) -> Operand:
    """By exchanging neighbours, since no step may depend on the values. It takes n² operations."""
    a = np.moveaxis(a.flatten() if axis is None else a.copy(), axis or 0, 0)
    for turn in range(len(a)):
        first, second = a[turn % 2 : -1 : 2], a[turn % 2 + 1 :: 2]
        is_in_order = first <= second
        first[...], second[...] = where(is_in_order, first, second), where(is_in_order, second, first)
    return np.moveaxis(a, 0, axis or 0)


def _median(a: Operand, axis: int | None = None) -> Operand:
    ordered = np.moveaxis(_sort(a, axis), axis or 0, 0)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _interp(x: Operand, xp: Operand, fp: Operand, left: Operand = None, right: Operand = None) -> Operand:
    x, xp, fp = np.expand_dims(as_value(x), -1), as_value(xp), as_value(fp)
    is_inside = (xp[:-1] <= x) & (x < xp[1:])
    on_lines = where(is_inside, fp[:-1] + (x - xp[:-1]) / _diff(xp) * _diff(fp), 0.0)
    x = x[..., 0]
    beyond = where(x == xp[-1], fp[-1], fp[-1] if right is None else right)
    inside = where(x < xp[-1], reduce(op.ADD, on_lines, -1), beyond)
    return where(x == x, where(x < xp[0], fp[0] if left is None else left, inside), np.nan)


def _polyval(coefficients: Operand, x: Operand) -> Operand:
    result = np.zeros(np.shape(x))
    for coefficient in as_value(coefficients):
        result = result * as_value(x) + coefficient
    return result


def _linspace(start: Operand, stop: Operand, num: int = 50, endpoint: bool = True) -> Operand:
    start, stop = as_value(start), as_value(stop)
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


def _outer_of(function: Callable[[Operand, Operand], Operand], a: Operand, b: Operand) -> Operand:
    a, b = as_value(a), as_value(b)
    return function(np.reshape(a, a.shape + (1,) * b.ndim), b)


def _along_first_axis(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """A ufunc's method works along the first axis unless it is told otherwise."""
    return lambda a, axis=0, **keywords: function(a, axis, **keywords)


for _operation in (op.ADD, op.MULTIPLY, op.MAXIMUM, op.MINIMUM):
    UFUNCS[f"{_operation.name}.reduce"] = _along_first_axis(partial(reduce, _operation))
    UFUNCS[f"{_operation.name}.accumulate"] = _along_first_axis(partial(accumulate, _operation))
for _name in ("add", "subtract", "multiply", "divide", "power", "maximum", "minimum"):
    UFUNCS[f"{_name}.outer"] = partial(_outer_of, UFUNCS[_name])
UFUNCS["logaddexp.reduce"] = _log_sum_exp
FUNCTIONS.update(
    {
        np.sum: partial(reduce, op.ADD),
        np.prod: partial(reduce, op.MULTIPLY),
        np.max: partial(reduce, op.MAXIMUM),
        np.amax: partial(reduce, op.MAXIMUM),
        np.min: partial(reduce, op.MINIMUM),
        np.amin: partial(reduce, op.MINIMUM),
        np.cumsum: partial(accumulate, op.ADD),
        np.cumprod: partial(accumulate, op.MULTIPLY),
        np.mean: _mean,
        np.average: _average,
        np.var: _variance,
        np.std: lambda *args, **keywords: np.sqrt(_variance(*args, **keywords)),
        np.all: _all,
        np.any: _any,
        np.nansum: _nan_sum,
        np.nanmean: _nan_mean,
        np.diff: _diff,
        np.trapezoid: _trapezoid,
        np.sort: _sort,
        np.median: _median,
        np.interp: _interp,
        np.polyval: _polyval,
        np.linspace: _linspace,
    }
)
