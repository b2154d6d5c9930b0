"""Join the ``observe``, ``prior`` and ``nll`` calls that a loop makes under one name into one term."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from admbpy.distributions import GMRF, Distribution, Separable
from admbpy.errors import ModelError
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


def kind_of(method: str, name: str, switch: bool, law: Distribution, family: PyTreeDef, call: Call) -> Kind:
    """Shapes that do not fit are refused here, at the call that has them."""
    if call.values.ndim or call.weight.ndim or law.event_ndim or any(argument.ndim for argument in call.arguments):
        observation_shape(name, type(law).__name__, law, call.values.shape, call.weight.shape)
    event_shape = call.values.shape[call.values.ndim - law.event_ndim :]
    # These two take no argument that differs from one observation to the next.
    fixed = tuple(argument.tobytes() for argument in call.arguments) if isinstance(law, GMRF | Separable) else None
    return Kind(method, name, switch, family, event_shape, fixed)


def joined(kind: Kind, calls: Sequence[Call], numbers: Sequence[int] | None) -> Call:
    """Calls of one shape are stacked along a new first axis. Others have their observations laid end to end.

    ``numbers`` has the position of each among the calls of its name, if some of those are of another kind.
    """
    if len(calls) == 1 and numbers is None:
        return calls[0]
    n_event_axes = len(kind.event_shape)
    rows = [call.values.shape[: call.values.ndim - n_event_axes] for call in calls]
    is_regular = len(set(rows)) == 1

    def join(parts: list[np.ndarray], event_axes: int, may_share: bool = True) -> np.ndarray:
        if len({part.shape for part in parts}) == 1:
            stacked = np.array(parts)
            is_same = may_share and stacked.tobytes() == parts[0].tobytes() * len(parts)
            if is_same and (is_regular or parts[0].ndim <= event_axes):
                return parts[0]
            if is_regular:
                return np.expand_dims(stacked, tuple(range(1, 1 + len(rows[0]) + event_axes - parts[0].ndim)))
        event = np.broadcast_shapes(
            (1,) * event_axes, *{part.shape[max(part.ndim - event_axes, 0) :] for part in parts}
        )
        whole = [np.broadcast_to(part, (*shape, *event)) for part, shape in zip(parts, rows, strict=True)]
        if is_regular:
            return np.array(whole)
        return np.concatenate([part.reshape(math.prod(shape), *event) for part, shape in zip(whole, rows, strict=True)])

    values = join([call.values for call in calls], n_event_axes, may_share=False)
    weight = join([call.weight for call in calls], 0)
    event_axes = _event_axes(kind.family, calls[0].arguments)
    arguments = [join([call.arguments[i] for call in calls], axes) for i, axes in enumerate(event_axes)]
    if is_regular and numbers is None and all(call.labels is None for call in calls):
        return Call(values, weight, arguments, None)
    numbered = zip(calls, numbers or range(len(calls)), strict=True)
    return Call(values, weight, arguments, [label for call, i in numbered for label in _labels(kind.name, call, i)])


def _event_axes(family: PyTreeDef | None, arguments: list[np.ndarray]) -> list[int]:
    """For each argument, how many of its last axes belong to one observation."""
    if family is None:
        return []
    law = jax.tree.unflatten(family, arguments)
    values, (names, _) = law._flatten()
    return [law._event_axes(name) for name, value in zip(names, values, strict=True) for _ in jax.tree.leaves(value)]


def _labels(name: str, call: Call, number: int) -> list[str]:
    """Without labels of its own, an element is known by the number of its call and its place there."""
    labels = call.labels
    if labels is None:
        return [f"{number} {label}".strip() for label in entry(name, call.values.shape, None).labels]
    return entry(name, call.values.shape, labels, unique=False).labels


def check_distribution(name: str, law: object) -> None:
    if not isinstance(law, Distribution):
        raise ModelError(f"The third argument for '{name}' must be a distribution, such as ad.Normal(mean, sd).")
