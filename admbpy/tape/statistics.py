"""NumPy's means, variances, correlations and order statistics."""

import math
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from admbpy.tape import mistakes
from admbpy.tape import operations as op
from admbpy.tape.elementwise import where
from admbpy.tape.reductions import Axes, as_value, reduce
from admbpy.tape.values import FUNCTIONS, Operand, is_truth, known


def _count(a: Operand, axis: Axes) -> int:
    shape = np.shape(a)
    return math.prod(shape if axis is None else (shape[i] for i in normalize_axis_tuple(axis, len(shape))))


def _mean(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return reduce(op.ADD, a, axis, keepdims=keepdims) / _count(a, axis)


def _variance(a: Operand, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Operand:
    deviations = a - _mean(a, axis, keepdims=True)
    return reduce(op.ADD, deviations * deviations, axis, keepdims=keepdims) / max(_count(a, axis) - ddof, 0)


def _standard_deviation(a: Operand, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Operand:
    return np.sqrt(_variance(a, axis, ddof=ddof, keepdims=keepdims))


def _range(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return reduce(op.MAXIMUM, a, axis, keepdims=keepdims) - reduce(op.MINIMUM, a, axis, keepdims=keepdims)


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


def _nan_sum(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return reduce(op.ADD, where(np.isnan(a), 0.0, a), axis, keepdims=keepdims)


def _nan_mean(a: Operand, axis: Axes = None, *, keepdims: bool = False) -> Operand:
    return _nan_sum(a, axis, keepdims=keepdims) / reduce(op.ADD, ~np.isnan(a), axis, keepdims=keepdims)


def _nan_extreme(
    operation: op.Operation, never: float, a: Operand, axis: Axes = None, *, keepdims: bool = False
) -> Operand:
    if is_truth(a):
        return reduce(operation, a, axis, keepdims=keepdims)
    is_missing = np.isnan(a)
    extreme = reduce(operation, where(is_missing, never, a), axis, keepdims=keepdims)
    return where(np.all(is_missing, axis, keepdims=keepdims), np.nan, extreme)


def _covariance(m: Operand, y: Operand = None, rowvar: bool = True, *, ddof: int = 1) -> Operand:
    parts = [as_value(part) for part in (m, y) if part is not None]
    rows = np.vstack([part if rowvar else part.T for part in parts])
    deviations = rows - _mean(rows, 1, keepdims=True)
    return np.squeeze(deviations @ deviations.T / max(rows.shape[1] - ddof, 0))


def _correlation(x: Operand, y: Operand = None, rowvar: bool = True) -> Operand:
    covariance = _covariance(x, y, rowvar)
    if not covariance.ndim:
        return covariance / covariance
    sd = np.sqrt(np.diagonal(covariance))
    return covariance / np.outer(sd, sd)


def _sort(a: Operand, axis: int | None = -1) -> Operand:
    """By exchanging neighbours, since no step may depend on the values. It takes n² operations. NaN goes last."""
    a = np.moveaxis(a.flatten() if axis is None else a.copy(), axis or 0, 0)
    for turn in range(len(a)):
        first, second = a[turn % 2 : -1 : 2], a[turn % 2 + 1 :: 2]
        is_in_order = (first <= second) | np.isnan(second)
        first[...], second[...] = where(is_in_order, first, second), where(is_in_order, second, first)
    return np.moveaxis(a, 0, axis or 0)


def _quantile(a: Operand, q: Operand, axis: int | None = None) -> Operand:
    """On the straight line between the two nearest values."""
    q = np.asarray(known(q, mistakes.INDEX))
    if not ((q >= 0) & (q <= 1)).all():
        raise ValueError("A quantile lies between 0 and 1, and a percentile between 0 and 100.")
    ordered = np.moveaxis(_sort(as_value(a), axis), axis or 0, 0)
    position = q * (len(ordered) - 1)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    share = np.reshape(position - below, q.shape + (1,) * (ordered.ndim - 1))
    between = (1 - share) * ordered[below] + where(share > 0, ordered[above], 0.0) * share
    return where(np.isnan(ordered[-1]), np.nan, between)


FUNCTIONS.update(
    {
        np.mean: _mean,
        np.average: _average,
        np.var: _variance,
        np.std: _standard_deviation,
        np.ptp: _range,
        np.nansum: _nan_sum,
        np.nanmean: _nan_mean,
        np.nanmax: partial(_nan_extreme, op.MAXIMUM, -np.inf),
        np.nanmin: partial(_nan_extreme, op.MINIMUM, np.inf),
        np.cov: _covariance,
        np.corrcoef: _correlation,
        np.sort: _sort,
        np.median: lambda a, axis=None: _quantile(a, 0.5, axis),
        np.quantile: _quantile,
        np.percentile: lambda a, q, axis=None: _quantile(a, np.divide(q, 100), axis),
    }
)
