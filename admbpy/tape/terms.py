"""Join the ``observe``, ``prior`` and ``nll`` calls that a loop makes under one name into one term."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from admbpy.distributions import GMRF, Distribution, Separable
from admbpy.errors import ModelError
from admbpy.tape.recording import is_known
from admbpy.template.labels import Labels, entry
from admbpy.template.observations import observation_shape


class Call(NamedTuple):
    """One call, or several that have been joined. Its numbers are cells. An ``nll`` has only values."""

    values: np.ndarray
    weight: np.ndarray
    arguments: list[np.ndarray]  # of the distribution
    labels: Labels | None


class Kind(NamedTuple):
    """What calls must have in common to be joined."""

    method: str
    name: str
    switch: bool = True
    family: PyTreeDef | None = None  # the distribution, less the numbers in it
    event_shape: tuple[int, ...] = ()
    fixed_arguments: Hashable = None
    observes_data: bool = False  # which, unlike values that depend on parameters, may be missing or be simulated


def kind_of(method: str, name: str, switch: bool, law: Distribution, family: PyTreeDef, call: Call) -> Kind:
    """Shapes that do not fit are refused here, at the call that has them."""
    if call.values.ndim or call.weight.ndim or law.event_ndim or any(argument.ndim for argument in call.arguments):
        observation_shape(name, type(law).__name__, law, call.values.shape, call.weight.shape)
    event_shape = call.values.shape[call.values.ndim - law.event_ndim :]
    observes_data = method == "observe" and is_known(call.values)
    return Kind(method, name, switch, family, event_shape, _fixed_arguments(law, call.arguments), observes_data)


def _fixed_arguments(law: Distribution, arguments: list[np.ndarray]) -> Hashable:
    """Those that the distribution may not be able to take with one for each call."""
    if isinstance(law, GMRF | Separable):
        return tuple((argument.shape, argument.tobytes()) for argument in arguments)
    if law.event_ndim and not type(law).__module__.startswith("admbpy."):
        # A user's formula for vectors need not expect a column where it was given one number.
        return tuple(argument.tobytes() if argument.ndim < law.event_ndim else None for argument in arguments)
    if any(argument.ndim for argument in arguments):
        # Axes that the observations lack, such as that of cutpoints, must be of one length.
        pairs = zip(arguments, law._leaf_event_axes(), strict=True)
        return tuple(argument.shape[-axes:] for argument, axes in pairs if axes > law.event_ndim) or None
    return None


def joined(kind: Kind, calls: Sequence[Call], numbers: Sequence[int] | None) -> Call:
    """Calls of one shape are stacked along a new first axis. Others have their observations laid end to end.

    ``numbers`` has the position of each among the calls of its name, if some of those are of another kind.
    """
    if len(calls) == 1 and numbers is None:
        return calls[0]
    n_event_axes = len(kind.event_shape)
    rows = [call.values.shape[: call.values.ndim - n_event_axes] for call in calls]
    is_regular = len(set(rows)) == 1

    values = _joined_parts([call.values for call in calls], rows, n_event_axes, may_share=False)
    weight = _joined_parts([call.weight for call in calls], rows, 0)
    event_axes = _event_axes(kind.family, calls[0].arguments)
    arguments = [_joined_parts([call.arguments[i] for call in calls], rows, n) for i, n in enumerate(event_axes)]
    if is_regular and numbers is None and all(call.labels is None for call in calls):
        return Call(values, weight, arguments, None)
    numbered = zip(calls, numbers or range(len(calls)), strict=True)
    return Call(values, weight, arguments, [label for call, i in numbered for label in _labels(kind.name, call, i)])


def _joined_parts(
    parts: list[np.ndarray], rows: list[tuple[int, ...]], event_axes: int, may_share: bool = True
) -> np.ndarray:
    """One array from the part that each call gave. ``rows`` has the shape of each call's observations, less the event.

    With ``may_share``, a part that is the same in all the calls is kept once, and left to broadcast.
    """
    is_regular = len(set(rows)) == 1
    if len({part.shape for part in parts}) == 1:
        first, stacked = parts[0], np.array(parts)
        is_shared = may_share and stacked.tobytes() == first.tobytes() * len(parts)
        if is_shared and (is_regular or first.ndim <= event_axes):
            return first
        if is_regular:
            n_lacking = len(rows[0]) + event_axes - first.ndim
            return np.expand_dims(stacked, tuple(range(1, 1 + n_lacking)))

    # Otherwise each part is written out, with a value for every observation.
    own_events = {part.shape[max(part.ndim - event_axes, 0) :] for part in parts}
    event = np.broadcast_shapes((1,) * event_axes, *own_events)
    whole = [np.broadcast_to(part, (*shape, *event)) for part, shape in zip(parts, rows, strict=True)]
    if is_regular:
        return np.array(whole)
    return np.concatenate([part.reshape(math.prod(shape), *event) for part, shape in zip(whole, rows, strict=True)])


def _event_axes(family: PyTreeDef | None, arguments: list[np.ndarray]) -> list[int]:
    """For each argument, how many of its last axes belong to one observation."""
    return [] if family is None else jax.tree.unflatten(family, arguments)._leaf_event_axes()


def _labels(name: str, call: Call, number: int) -> list[str]:
    """Without labels of its own, an element is known by the number of its call and its place there."""
    labels = call.labels
    if labels is None:
        return [f"{number} {label}".strip() for label in entry(name, call.values.shape, None).labels]
    return entry(name, call.values.shape, labels, unique=False).labels


def check_distribution(name: str, law: object) -> None:
    if not isinstance(law, Distribution):
        raise ModelError(f"The third argument for '{name}' must be a distribution, such as ad.Normal(mean, sd).")
