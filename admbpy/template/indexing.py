"""Catch indices that are out of range. JAX clamps or drops them without a word, where ADMB stops."""

import linecache
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend import core
from jax.lax import GatherScatterMode

from admbpy.errors import ModelError
from admbpy.template.mistakes import place

# Index arithmetic is replayed in NumPy. Every value has one extra first axis, for the steps of an enclosing scan.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x: x,
}
_LONGEST = 5_000_000


def check_indices(jaxpr: Any, constants: list[np.ndarray], filename: str) -> list[str]:
    """Raise for a read outside an array. Return a warning for each such write, since some functions rely on those."""
    warnings = []
    known = [c[None] if c.dtype.kind in "iub" else None for c in constants]
    for eqn, index, size in _escapes(jaxpr, known, in_loop=False):
        message = f"{_line(eqn, filename)}An index of {index} is used on an axis of length {size}; indices run from 0."
        if eqn.primitive.name in ("gather", "dynamic_slice"):
            raise ModelError(message)
        warnings.append(f"{message} That update is dropped.")
    return warnings


def _line(eqn: Any, filename: str) -> str:
    frames = getattr(eqn.source_info.traceback, "frames", [])
    number = next((frame.line_num for frame in frames if frame.file_name == filename), None)
    return place(filename, number, linecache.getline(filename, number)) if number else ""


def _escapes(jaxpr: Any, inputs: list[Any], in_loop: bool) -> Iterator[tuple[Any, int, int]]:
    values = {var: value for var, value in zip(jaxpr.invars, inputs, strict=False) if value is not None}

    def read(var: Any) -> Any:
        if isinstance(var, core.Literal):
            return literal[None] if (literal := np.asarray(var.val)).dtype.kind in "iub" else None
        return values.get(var)

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name == "scan" and not in_loop:
            body = eqn.params["jaxpr"].jaxpr
            yield from _escapes(body, _scan_inputs(eqn, body, [read(v) for v in eqn.invars]), in_loop=True)
        elif name.startswith(("gather", "scatter", "dynamic_slice")):
            yield from _out_of_range(eqn, [read(v) for v in eqn.invars[1:]])
        elif len(eqn.outvars) == 1 and getattr(eqn.outvars[0].aval, "dtype", np.dtype(float)).kind in "iub":
            args = [read(v) for v in eqn.invars]
            if (
                all(a is not None for a in args)
                and eqn.outvars[0].aval.size * max(map(len, args), default=1) < _LONGEST
            ):
                values[eqn.outvars[0]] = _replay(eqn, args)


def _scan_inputs(eqn: Any, body: Any, args: list[Any]) -> list[Any]:
    """The scanned inputs, step by step. What is carried changes, and cannot be told from a constant by its shape."""
    return [
        value[0] if value is not None and outer.aval.ndim > inner.aval.ndim else None
        for value, outer, inner in zip(args, eqn.invars, body.invars, strict=False)
    ]


def _replay(eqn: Any, args: list[np.ndarray]) -> np.ndarray | None:
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*(a.reshape(a.shape + (1,) * (1 + len(shape) - a.ndim)) for a in args))
    if name == "iota" and len(shape) == 1:
        return np.arange(shape[0])[None]
    if name == "squeeze" or (name == "reshape" and eqn.params["dimensions"] is None):
        return args[0].reshape(len(args[0]), *shape)
    if name == "broadcast_in_dim":
        kept = dict(zip(eqn.params["broadcast_dimensions"], args[0].shape[1:], strict=True))
        steps = len(args[0])
        return np.broadcast_to(args[0].reshape(steps, *(kept.get(i, 1) for i in range(len(shape)))), (steps, *shape))
    if name == "concatenate":
        steps = max(map(len, args))
        return np.concatenate([np.broadcast_to(a, (steps, *a.shape[1:])) for a in args], eqn.params["dimension"] + 1)
    return None


def _out_of_range(eqn: Any, indices: list[Any]) -> Iterator[tuple[Any, int, int]]:
    name, params, shape = eqn.primitive.name, eqn.params, eqn.invars[0].aval.shape
    if name == "dynamic_slice":
        starts = dict(enumerate(indices))
    elif indices[0] is None or (name == "gather" and params["mode"] != GatherScatterMode.PROMISE_IN_BOUNDS):
        return
    else:
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        starts = {axis: indices[0][..., k] for k, axis in enumerate(axes)}
    for axis, start in starts.items():
        if start is not None and start.size:
            width = params["slice_sizes"][axis] if "slice_sizes" in params else 1
            if start.max() + width > shape[axis]:
                yield eqn, int(start.max()) + width - 1, shape[axis]
            elif start.min() < 0:
                yield eqn, int(start.min()) - shape[axis], shape[axis]
