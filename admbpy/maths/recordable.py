"""Let a function that is written in JAX be called under ``ad.loops``, without knowing anything about tapes."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Takes a function, its arguments and its keywords, and returns what the function would.
Recorder = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
RECORDER: ContextVar[Recorder | None] = ContextVar("recorder", default=None)  # set while a marked function runs


class Recorded:
    """A number or an array on a tape."""

    __slots__ = ()


def is_recording() -> bool:
    """Whether a function marked with ``ad.loops`` is the caller."""
    return RECORDER.get() is not None


def recordable(function: Callable[P, T]) -> Callable[P, T]:
    """Under ``ad.loops``, the function's arithmetic goes onto the tape. Anywhere else it runs as it is written."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        recorder = RECORDER.get()
        return function(*args, **kwargs) if recorder is None else recorder(function, args, kwargs)

    return call
