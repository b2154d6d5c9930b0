"""NumPy's functions that only make, move or copy elements. NumPy does the work itself, on the cells."""

from collections.abc import Callable

import numpy as np

from admbpy.tape import mistakes
from admbpy.tape.values import (
    FUNCTIONS,
    UFUNCS,
    Array,
    Operand,
    Value,
    cells_of,
    current_tape,
    is_truth,
    known,
    value_of,
)

# Those that take one array first, those that take a list of arrays, and those whose arguments are all arrays.
_OF_ONE = (
    *(np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.copy, np.flip, np.fliplr, np.flipud, np.roll, np.rot90, np.tile, np.repeat, np.resize),
    *(np.take, np.take_along_axis, np.delete, np.diag, np.diagonal, np.diagflat, np.tril, np.triu),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.lib.stride_tricks.sliding_window_view),
)
_OF_A_LIST = (np.concatenate, np.stack, np.vstack, np.hstack, np.dstack, np.column_stack)
_OF_SEVERAL = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid)
_COPYING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")


def _values(result: Operand, are_truths: bool = False) -> Operand:
    if isinstance(result, list | tuple):
        return type(result)(_values(item, are_truths) for item in result)
    return value_of(np.asarray(result), current_tape(), are_truths)


def _cells(value: Operand) -> np.ndarray:
    return cells_of(value, current_tape())


def _of_one(function: Callable[..., Operand]) -> Callable[..., Operand]:
    def on_cells(array: Operand, *args: Operand, **keywords: Operand) -> Operand:
        args = tuple(known(arg, mistakes.INDEX) for arg in args)
        keywords = {name: known(arg, mistakes.INDEX) for name, arg in keywords.items()}
        return _values(function(_cells(array), *args, **keywords), is_truth(array))

    return on_cells


def _of_a_list(function: Callable[..., Operand]) -> Callable[..., Operand]:
    def on_cells(arrays: Operand, *args: Operand, dtype: Operand = None, **keywords: Operand) -> Operand:
        joined = _values(function([_cells(array) for array in arrays], *args, **keywords), is_truth(arrays))
        return joined if dtype is None else joined.astype(dtype)

    return on_cells


def _of_several(function: Callable[..., Operand]) -> Callable[..., Operand]:
    def on_cells(*arrays: Operand, **keywords: Operand) -> Operand:
        results = function(*map(_cells, arrays), **keywords)
        if isinstance(results, np.ndarray):
            return _values(results, is_truth(arrays))
        return type(results)(map(_values, results, map(is_truth, arrays)))

    return on_cells


def _type(value: Operand) -> Operand:
    return np.dtype(bool if value.is_truth else float) if isinstance(value, Value) else value


def _block(blocks: Operand) -> Operand:
    def nested(item: Operand) -> Operand:
        return [nested(part) for part in item] if isinstance(item, list) else _cells(item)

    return _values(np.block(nested(blocks)), is_truth(blocks))


def _pad(array: Operand, pad_width: Operand, mode: Operand = "constant", **keywords: Operand) -> Operand:
    if mode not in _COPYING_PADS or keywords.keys() - {"constant_values"}:
        return np.pad(known(array, mistakes.lacking("That mode of np.pad")), pad_width, mode, **keywords)
    padded = _values(np.pad(_cells(array), pad_width, mode, **{name: _cells(arg) for name, arg in keywords.items()}))
    return padded != 0 if is_truth(array) else padded


def _append(arr: Operand, values: Operand, axis: int | None = None) -> Operand:
    return _values(np.append(_cells(arr), _cells(values), axis), is_truth([arr, values]))


def _insert(arr: Operand, obj: Operand, values: Operand, axis: int | None = None) -> Operand:
    longer = _values(np.insert(_cells(arr), known(obj, mistakes.INDEX), _cells(values), axis))
    return longer != 0 if is_truth(arr) else longer


def _apply_along_axis(
    func1d: Callable[..., Operand], axis: int, arr: Operand, *args: Operand, **keywords: Operand
) -> Operand:
    def on_cells(row: np.ndarray) -> np.ndarray:
        return _cells(func1d(_values(row, is_truth(arr)), *args, **keywords))

    return _values(np.apply_along_axis(on_cells, axis, _cells(arr)))


def _full_like(like: Operand, fill_value: Operand, dtype: Operand = None, *, shape: Operand = None) -> Operand:
    shape = _cells(like).shape if shape is None else shape
    if dtype is None and is_truth(like):
        return Array(current_tape(), np.full(shape, _cells(np.not_equal(fill_value, 0))), is_truth=True)
    if dtype is not None and np.dtype(dtype).kind != "f":
        return np.full(shape, known(fill_value), dtype)
    return Array(current_tape(), np.full(shape, _cells(fill_value)))


def _fill_diagonal(array: Operand, val: Operand, wrap: bool = False) -> None:
    if isinstance(array, Array):
        np.fill_diagonal(array.cells, _cells(val), wrap)
    else:
        np.fill_diagonal(array, known(val), wrap)


def _copy_to(target: Operand, source: Operand, casting: object = None, where: Operand = True) -> None:
    target[...] = np.where(where, source, target)


def _add_at(target: Operand, index: Operand, terms: Operand) -> None:
    """Each position takes all its terms, however often the index names it."""
    if not isinstance(target, Array):
        np.add.at(target, index, known(terms))
        return
    positions = np.arange(target.size).reshape(target.shape)[known(index, mistakes.INDEX)]
    terms = _values(np.broadcast_to(_cells(terms), positions.shape).ravel())
    target += _bin_count(positions.ravel(), terms, target.size).reshape(target.shape)


def _bin_count(bins: Operand, weights: Operand = None, minlength: int = 0) -> Operand:
    bins = np.asarray(known(bins, mistakes.INDEX))
    counts = np.bincount(bins, minlength=minlength)
    if np.shape(weights) != bins.shape:
        raise ValueError(f"Weights of shape {np.shape(weights)} do not fit bins of shape {bins.shape}.")
    order = np.argsort(bins, kind="stable")
    return _values(current_tape().sums_of_runs(_cells(weights)[order], counts))


FUNCTIONS.update({function: _of_one(function) for function in _OF_ONE})
FUNCTIONS.update({function: _of_a_list(function) for function in _OF_A_LIST})
FUNCTIONS.update({function: _of_several(function) for function in _OF_SEVERAL})
FUNCTIONS.update(
    {
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: np.size(a.cells, axis),
        np.result_type: lambda *values: np.result_type(*map(_type, values)),
        np.block: _block,
        np.pad: _pad,
        np.append: _append,
        np.insert: _insert,
        np.apply_along_axis: _apply_along_axis,
        np.full_like: _full_like,
        np.zeros_like: lambda a, dtype=None, *, shape=None: _full_like(a, 0.0, dtype, shape=shape),
        np.ones_like: lambda a, dtype=None, *, shape=None: _full_like(a, 1.0, dtype, shape=shape),
        np.empty_like: lambda a, dtype=None, *, shape=None: _full_like(a, np.nan, dtype, shape=shape),
        np.fill_diagonal: _fill_diagonal,
        np.copyto: _copy_to,
        np.bincount: _bin_count,
    }
)
UFUNCS["add.at"] = _add_at
UFUNCS["subtract.at"] = lambda target, index, terms: _add_at(target, index, np.negative(terms))
