"""Ordinary differential equations, with derivatives of any order in both modes.

The derivative of a solution is the solution of a larger system: the first one with its sensitivity equations. That one
is differentiated in the same way. So a program holds one adaptive loop, which is never itself differentiated, and the
error is controlled in the derivatives as it is in the values.

Laplace needs both modes. JAX's own ``odeint`` has no forward derivative, and nor has diffrax by default. diffrax's
``DirectAdjoint`` has both by differentiating nested loops, which is the compile time that this way avoids, and its
rules would count as foreign code, so that no stored program could be found from a model's trace.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from numpy.typing import ArrayLike

from admbpy.errors import ModelError
from admbpy.maths.recordable import is_recording
from admbpy.maths.rules import with_rule_kept
from admbpy.solvers.closures import call, moves, opened, replaced
from admbpy.solvers.colours import Colours, colours_of
from admbpy.solvers.stepping import Accuracy, integrate

State = TypeVar("State")  # a number, an array, or a tuple or dict of them
_Function = Callable[[Array, Array, list[Array]], Array]  # of a state, a time and the inputs

_LARGEST_SYSTEM = 2**22  # equations, sensitivities included; a step then works through about 2 GB
_IN_LOOPS = (
    "ad.odeint cannot be recorded under @ad.loops, because its steps depend on the parameters. Leave the mark off the "
    "model and put it on the helpers that need loops, which may include the function that gives the rates."
)


class _System(NamedTuple):
    """Its inputs are the start, and then the arrays that the rates close over."""

    rates: core.Jaxpr
    accuracy: Accuracy
    orders: tuple[tuple[int, ...], ...] = ()  # for each derivative taken so far, the inputs that it is in


def odeint(
    rates: Callable[..., object],
    start: State,
    times: ArrayLike,
    *args: object,
    rtol: float = 1e-8,
    atol: float | None = None,
    mxstep: int = 10_000,
) -> State:
    """Solve ordinary differential equations, with derivatives of every order, so that random effects can enter them.

    It is called as `jax.experimental.ode.odeint` is. An explicit Runge-Kutta method adapts its steps to control the
    error, in the derivatives too. It cannot be called under `ad.loops`, but `rates` may have that mark.

    Rates may jump at known times. Put those among `times`, since a short pulse between two of them can be missed.
    A jump whose time depends on a parameter or on the state gives wrong derivatives: solve up to it, and start again.

    The work of a derivative grows with the number of estimated values that reach one variable, and with its cube
    when they are random effects. Subjects that do not interact add nothing to that number, whether they are solved by
    `jax.vmap` or as columns of one state.

    Args:
        rates: `rates(state, t, *args)` gives the derivative of the state in time, in the form of `start`. It is
            written in `jax.numpy`, and may close over parameters.
        start: The state at `times[0]`: a number, an array, or a tuple, list or dict of them.
        times: A vector of times in increasing order, which may repeat and may depend on parameters.
        *args: Further arguments of `rates`.
        rtol: The error allowed in one step, relative to the size of each variable. Default 1e-8.
        atol: An absolute error that is allowed as well. By default it is `rtol` times a millionth of the variable's
            largest size so far. Give 0 if values that have fallen much further than that still matter.
        mxstep: The most steps that are tried from one of the times to the next. Default 10,000.

    Returns:
        The state, with a new first axis for the times. It is NaN from the first time that cannot be reached within
        the tolerance, as when the system is stiff, the solution explodes or the rates are not finite.

    Raises:
        ModelError: If the rates have not the form of the state, or the times or a tolerance are not as above.

    Examples:
        >>> import admbpy as ad
        >>> def logistic(biomass, t, r, K):
        ...     return r * biomass * (1 - biomass / K)
        >>> ad.odeint(logistic, 10.0, [0, 5, 10], 0.5, 100.0).round(2).tolist()
        [10.0, 57.51, 94.28]
    """
    if is_recording():
        raise ModelError(_IN_LOOPS)
    accuracy = _checked_accuracy(rtol, atol, mxstep)
    at = _checked_times(times)
    parts, form = jax.tree.flatten(start)
    shapes = [np.shape(part) for part in parts]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    # A change in the first time is a shift of the clock that the rates read, and of the other times against it.
    shift = at[0] - lax.stop_gradient(at[0]) if isinstance(at, jax.core.Tracer) else 0.0

    def unflattened(flat: Array) -> State:
        pieces = zip(jnp.split(flat, ends[:-1], axis=-1), shapes, strict=True)
        return jax.tree.unflatten(form, [piece.reshape(flat.shape[:-1] + shape) for piece, shape in pieces])

    def flat_rates(state: Array, t: Array) -> Array:
        return _flattened(_checked_rates(rates(unflattened(state), t + shift, *args), form, shapes))

    program, closed_over = opened(flat_rates, (int(ends[-1]),), ())
    inputs = [_flattened(parts), *closed_over]
    return unflattened(_solution(_System(program, accuracy), at - shift, inputs, colours_of(program, inputs)))


def _flattened(parts: list[ArrayLike]) -> Array:
    return jnp.concatenate([jnp.asarray(part, dtype=float).ravel() for part in parts])


def _checked_accuracy(rtol: float, atol: float | None, mxstep: int) -> Accuracy:
    if not (0 < rtol < 1 and (atol is None or atol >= 0) and 1 <= mxstep < math.inf):
        raise ModelError(
            "ad.odeint needs rtol between 0 and 1, atol of at least 0 and a finite mxstep of at least 1; "
            f"got {rtol}, {atol} and {mxstep}."
        )
    return Accuracy(float(rtol), None if atol is None else float(atol), int(mxstep))


def _checked_times(times: ArrayLike) -> Array | np.ndarray:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times))
    at = jnp.asarray(times, dtype=float) if is_traced else np.array(times, dtype=float)
    if at.ndim != 1 or not at.size:
        raise ModelError(
            f"ad.odeint needs a vector of times, the first being that of the start; got shape {at.shape}. "
            "For subjects with times of their own, use jax.vmap."
        )
    if not is_traced and (is_wrong := ~np.isfinite(at) | (at < np.maximum.accumulate(at))).any():
        i = np.argmax(is_wrong)
        raise ModelError(f"ad.odeint needs finite times in increasing order, but times[{i}] is {at[i]:g}.")
    return at


def _checked_rates(rates: object, form: jax.tree_util.PyTreeDef, shapes: list[tuple[int, ...]]) -> list[ArrayLike]:
    """Their parts. A list or a tuple may stand for the other or for an array, and an array for either."""
    parts, given = jax.tree.flatten(rates)
    found = [np.shape(part) for part in parts]
    if (given == form and found == shapes) or _as_one_array(given, found) == _as_one_array(form, shapes) is not None:
        return parts
    raise ModelError(
        f"ad.odeint needs rates in the form of the state, whose parts have the shapes {shapes}; got {found}."
    )


def _as_one_array(form: jax.tree_util.PyTreeDef, shapes: list[tuple[int, ...]]) -> tuple[int, ...] | None:
    """The shape of an array, or of a list or tuple of equal arrays once they are stacked. None for anything else."""
    if len(set(shapes)) != 1:
        return None
    if form == jax.tree.structure(0):
        return shapes[0]
    is_sequence = form in (jax.tree.structure([0] * len(shapes)), jax.tree.structure((0,) * len(shapes)))
    return (len(shapes), *shapes[0]) if is_sequence else None


def _with_sensitivities(function: _Function, moving: tuple[int, ...], colours: list[Colours | None]) -> _Function:
    """The function on a state with a new first axis: the old state, and then its sensitivity to each colour."""
    seeds = [each.seeds() for each in _of_moving(colours, moving)]
    ends = np.cumsum([len(seed) for seed in seeds])
    padded = [
        jnp.pad(seed, [(end - len(seed), ends[-1] - end)] + [(0, 0)] * (seed.ndim - 1))
        for seed, end in zip(seeds, ends, strict=True)
    ]

    def extended(state: Array, t: Array, inputs: list[Array]) -> Array:
        def of_moving(old_state: Array, moved: list[Array]) -> Array:
            return function(old_state, t, replaced(inputs, moving, moved))

        along = partial(jax.jvp, of_moving, (state[0], [inputs[i] for i in moving]))
        value, sensitivities = jax.vmap(along, out_axes=(None, 0))((state[1:], padded))
        return jnp.concatenate([value[None], sensitivities])

    return extended


def _of_moving(colours: list[Colours | None], moving: tuple[int, ...]) -> list[Colours]:
    return [each for i, each in enumerate(colours) if i in moving and each is not None]


def _equations(system: _System, inputs: list[Array], colours: list[Colours | None]) -> tuple[_Function, Array]:
    """The rates and the start, with all the sensitivities that the system's orders ask for."""
    functions: list[_Function] = [
        lambda state, t, inputs: call(system.rates, inputs[1:], state, t),
        lambda state, t, inputs: inputs[0],
    ]
    for moving in system.orders:
        functions = [_with_sensitivities(function, moving, colours) for function in functions]
    rates, start = functions
    return rates, start(jnp.zeros(_shape(system, inputs, colours)), jnp.zeros(()), inputs)


def _shape(system: _System, inputs: list[Array], colours: list[Colours | None]) -> tuple[int, ...]:
    """Of the state with its sensitivities."""
    counts = [sum(len(each.element) for each in _of_moving(colours, moving)) for moving in system.orders]
    shape = (*(1 + count for count in reversed(counts)), inputs[0].size)
    if counts and math.prod(shape) > _LARGEST_SYSTEM:
        raise ModelError(
            f"ad.odeint would need {math.prod(shape):,} equations for its derivatives, as {max(counts):,} estimated "
            "values reach one variable. Solve each interval or subject alone, with jax.vmap or jax.lax.scan, and give "
            "it only its own values."
        )
    return shape


def _solution(system: _System, times: Array, inputs: list[Array], colours: list[Colours | None]) -> Array:
    """Its axes are the times, one for each order from the latest to the first, and the variables."""
    flat = with_rule_kept(partial(_flat_solution, system), times, inputs, colours)
    return flat.reshape(len(times), *_shape(system, inputs, colours))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flat_solution(system: _System, times: Array, inputs: list[Array], colours: list[Colours | None]) -> Array:
    """Under ``vmap``, JAX assumes that a function and its rule put the batch on one axis. Flattening puts it first."""
    inputs = [jnp.asarray(array) for array in inputs]
    rates, start = _equations(system, inputs, colours)
    return integrate(lambda state, t: rates(state, t, inputs), start, jnp.asarray(times), system.accuracy).ravel()


_Arguments = tuple[Array, list[Array], list[Colours | None]]


def _solution_jvp(system: _System, point: _Arguments, changes: _Arguments) -> tuple[Array, Array]:
    times, inputs, colours = point
    time_changes, input_changes, _ = changes
    moving = tuple(i for i, change in enumerate(input_changes) if moves(change) and colours[i] is not None)
    if moving:
        extended = _solution(system._replace(orders=(*system.orders, moving)), *point)
        states, sensitivities = extended[:, 0], extended[:, 1:]
        amounts = [each.amounts(input_changes[i]) for i, each in zip(moving, _of_moving(colours, moving), strict=True)]
        earlier_orders = range(1, 1 + len(system.orders))
        change = jnp.sum(sensitivities * jnp.expand_dims(jnp.concatenate(amounts), earlier_orders), axis=1)
    else:
        states = _solution(system, *point)
        change = jnp.zeros_like(states)
    if moves(time_changes):
        rates, _ = _equations(system, inputs, colours)
        slopes = jax.vmap(rates, (0, 0, None))(states, times, inputs)
        change += slopes * jnp.expand_dims(time_changes, range(1, states.ndim))
    return states.ravel(), change.ravel()


_flat_solution.defjvp(_solution_jvp, symbolic_zeros=True)
