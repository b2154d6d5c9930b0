"""``ad.loops`` and ``ad.zeros``."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.errors import ModelError
from admbpy.maths.recordable import RECORDER
from admbpy.tape import mistakes
from admbpy.tape.blame import WatchedTape, new_tape
from admbpy.tape.helpers import Helpers
from admbpy.tape.model import RecordingModel
from admbpy.tape.outputs import Output, finish
from admbpy.tape.recording import Tape, check_size
from admbpy.tape.values import TAPE, Array, Operand, Value, cells_of, is_truth, value_of
from admbpy.template.loading import MARK
from admbpy.template.model import Model


def loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a model, or a helper of one, as written in plain Python loops and NumPy.

    Inside it, whatever depends on a parameter acts as a NumPy array or number. Arrays made by `ad.zeros` can be
    assigned to, and `m.observe` and `m.prior` may be called in a loop. The function runs once, and its arithmetic is
    recorded, so Python cannot branch on a parameter: write `ad.where`. Loops run on the CPU.

    Args:
        function: A model, or a helper that a model written in `jax.numpy` calls. A helper takes and returns JAX's
            arrays, alone or in tuples, lists and dicts. Its other arguments reach it unchanged, and may include `m`.

    Returns:
        The function to use in its place.

    Examples:
        >>> import admbpy as ad
        >>> import numpy as np
        >>> @ad.loops
        ... def model(m):
        ...     counts = m.data("counts")
        ...     Z = m.param("Z", 0.5, lower=0)
        ...     N = ad.zeros(len(counts))
        ...     N[0] = m.param("N0", 50.0, lower=0)
        ...     for age in range(len(counts) - 1):
        ...         N[age + 1] = N[age] * np.exp(-Z)
        ...     m.observe("counts", counts, ad.Poisson(N))
        >>> round(ad.fit(model, {"counts": [80, 40, 20]}).estimates["Z"], 3)
        0.693
    """

    @wraps(function)
    def recorded(*args: object, **keywords: object) -> object:
        if TAPE.get() is not None:  # one marked function has called another
            return function(*args, **keywords)
        return _record(function, args, keywords)

    setattr(recorded, MARK, True)
    return recorded


def zeros(shape: int | Sequence[int]) -> Any:  # an array of NumPy's, or one that acts as such
    """An array of zeros into which a function marked with `ad.loops` can assign values that depend on parameters.

    Args:
        shape: A length, or a tuple of them.

    Returns:
        An array that acts as `np.zeros(shape)` does. Outside a marked function, it is just that.
    """
    tape = TAPE.get()
    if tape is None:
        return np.zeros(shape)
    check_size(math.prod(map(int, np.ravel(np.asarray(shape)))))
    return Array(tape, np.zeros(shape, complex))


def _record(function: Callable[..., object], args: tuple[object, ...], keywords: dict[str, object]) -> object:
    tape = new_tape()
    models: dict[Model, RecordingModel] = {}

    def taken_in(argument: object) -> object:
        if isinstance(argument, Model):
            return models.setdefault(argument, RecordingModel(argument, tape))
        if isinstance(argument, jax.core.Tracer) or (isinstance(argument, jax.Array) and argument.dtype.kind == "f"):
            return value_of(cells_of(argument, tape), tape, is_truth(argument))
        return np.asarray(argument) if isinstance(argument, jax.Array) else argument

    args = tuple(_mapped(taken_in, argument) for argument in args)
    keywords = {name: _mapped(taken_in, argument) for name, argument in keywords.items()}
    with recording_on(tape):
        returned = function(*args, **keywords)
    if isinstance(tape, WatchedTape):
        for recording in models.values():
            tape.answer(recording)

    leaves, structure = jax.tree.flatten(returned)
    recorded = [i for i, leaf in enumerate(leaves) if _is_recorded(leaf)]
    outputs = [Output(cells_of(leaves[i], tape)) for i in recorded]
    finished = finish(tape, outputs + [output for model in models.values() for output in model.outputs()])
    arrays = iter(finished.arrays)
    for i in recorded:
        leaves[i] = jnp.asarray(next(arrays), bool if is_truth(leaves[i]) else float)
    for model, recording in models.items():
        recording.declare(arrays)
        model._declared.wrapped_lines += finished.wrapped_lines
    return jax.tree.unflatten(structure, leaves)


def _is_recorded(value: Operand) -> bool:
    return isinstance(value, Value) or (isinstance(value, np.ndarray) and value.dtype == object)


def _mapped(function: Callable[[object], object], argument: object) -> object:
    """A list or dict in which nothing changes stays the same object, so that the function can add to it."""
    leaves, structure = jax.tree.flatten(argument)
    results = [function(leaf) for leaf in leaves]
    is_unchanged = all(result is leaf for result, leaf in zip(results, leaves, strict=True))
    return argument if is_unchanged else jax.tree.unflatten(structure, results)


@contextmanager
def recording_on(tape: Tape) -> Iterator[None]:
    tokens = TAPE.set(tape), RECORDER.set(Helpers())
    try:
        yield
    except Exception as error:
        advice = mistakes.advice(error)
        if advice is None:
            raise
        raise ModelError(advice).with_traceback(error.__traceback__) from None
    finally:
        TAPE.reset(tokens[0])
        RECORDER.reset(tokens[1])
