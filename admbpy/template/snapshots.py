"""Make a trace remember each NumPy array as it was when it was used.

JAX keeps a reference, so a model that fills one buffer again and again would be given its last contents every time.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from jax.extend import core

_Key = tuple[int, tuple[int, ...], tuple[int, ...], np.dtype]  # an array's address, shape, strides and type
# For each of JAX's traces, the arrays that it has used, each with its copy.
_TAKEN: WeakKeyDictionary[object, dict[_Key, tuple[np.ndarray, np.ndarray]]] = WeakKeyDictionary()
_Listener = Callable[[Mapping[str, object]], None]
_LISTENERS: WeakKeyDictionary[object, _Listener] = WeakKeyDictionary()


def copy_arrays_on_use(listener: _Listener | None = None) -> None:
    """For the trace that is under way. ``listener`` is given the parameters of each of its operations."""
    with core.take_current_trace() as trace:
        trace.__class__ = _copying(type(trace))  # type: ignore[arg-type]
        if listener is not None:
            _LISTENERS[trace] = listener


@cache
def _copying(base: Any) -> type:
    """A subclass of ``base`` that copies its operands. That class is private to JAX, so it has no type here."""

    def process_primitive(
        self: Any, primitive: core.Primitive, args: Sequence[object], params: dict[str, object], /
    ) -> object:
        copies = [_snapshot(self, a) if isinstance(a, np.ndarray) and a.ndim else a for a in args]
        if all(copy is arg for copy, arg in zip(copies, args, strict=True)):
            if (listener := _LISTENERS.get(self)) is not None:
                listener(params)
            return base.process_primitive(self, primitive, args, params)
        with core.set_current_trace(self):  # bind again, so that JAX takes the copies in as it did the originals
            return primitive.bind(*copies, **params)

    return type(base.__name__, (base,), {"__slots__": (), "process_primitive": process_primitive})


def is_frozen(array: object) -> bool:
    """Whether it is a NumPy array that nothing can change, as a tape's large ones are."""
    return isinstance(array, np.ndarray) and array.flags.owndata and not array.flags.writeable


def _key(array: np.ndarray) -> _Key:
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype


def _snapshot(trace: object, array: np.ndarray) -> np.ndarray:
    """One copy serves for as long as the array is unchanged. Holding the original keeps its address its own."""
    if is_frozen(array):
        return array
    taken = _TAKEN.setdefault(trace, {})
    key = _key(array)
    original, copy = taken.get(key, (None, None))
    if copy is not None and original is copy:
        return array
    if copy is None or array.tobytes() != copy.tobytes():
        copy = np.array(array)
        taken[key] = (array, copy)
        taken[_key(copy)] = (copy, copy)  # so that the copy is not copied in its turn
    return copy
