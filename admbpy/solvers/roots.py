"""The root of one equation between two limits, with derivatives from the implicit function theorem.

The search is bisection, which cannot fail on a continuous function and is the least to compile. optimistix has one too,
but it would be three more packages for these few lines, its rules would count as foreign code, so that no stored
program could be found from a model's trace, and it cannot run on a tape.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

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
from admbpy.tape import operations
from admbpy.tape.reductions import as_value
from admbpy.tape.values import Operand, apply

_MOST_HALVINGS = 200  # about 55 reach the last digit, unless the root is far smaller than the limits
_HALVINGS_ON_TAPE = 60  # a tape cannot stop early
_CHORD_STEPS = 6  # each makes one more derivative right, and the rest remove the error of a slope from differences
_NEARBY = 1e-6  # of the root's size: how far to each side the function is looked at
_SMALLEST_SIZE = 1e-4  # of the distance between the limits: the size that a root near 0 is taken to have
_RESIDUAL = 1e-3  # of the function's change nearby; a larger value marks a jump or a pole, and not a root
_SLOPES_AGREE = 0.01  # relatively, over two distances, where differences can be trusted

Function = Callable[[Operand], Operand]  # of JAX's numbers, or of a tape's


def find_root(f: Callable[..., ArrayLike], lower: ArrayLike, upper: ArrayLike, *args: object) -> Array:
    """The x between two limits at which `f(x, *args)` is 0, with derivatives in whatever `f` uses.

    It solves one equation, to the last digit. For many, use `jax.vmap`, `jax.lax.scan` or plain loops. For a maximum,
    such as the yield at Fmsy, find the root of `jax.grad` of the function, which cannot be done under `ad.loops`.

    Args:
        f: A continuous function that takes one number and returns one. It may close over parameters. It is written
            in `jax.numpy`, or in NumPy under `ad.loops`, where it is recorded about 75 times.
        lower: One number.
        upper: A larger one, at which `f` has the other sign. Either limit may itself be the root.
        *args: Further arguments of `f`.

    Returns:
        The root, or one of them if there are several. It is NaN if `f` has the same sign at both limits, or changes
        sign only by a jump or through a pole.

    Raises:
        ModelError: If a limit, or what `f` returns, is not one number.

    Examples:
        The fishing mortality that takes a catch of 300 from 1,000 fish, by Baranov's equation:

        >>> import admbpy as ad
        >>> import jax.numpy as jnp
        >>> def catch(F, M=0.2):
        ...     return 1000 * F / (F + M) * (1 - jnp.exp(-F - M))
        >>> round(float(ad.find_root(lambda F: catch(F) - 300, 0.0, 5.0)), 4)
        0.3987
    """

    def function(x: Operand) -> Operand:
        return _one_number(f(x, *args), "what its function returns")

    lower, upper = _one_number(lower, "its lower limit"), _one_number(upper, "its upper limit")
    if is_recording():
        return _on_tape(function, as_value(lower), as_value(upper))
    program, closed_over = opened(function, ())
    limits = jnp.asarray(lower, dtype=float), jnp.asarray(upper, dtype=float)
    return with_rule_kept(partial(_root, program), *limits, closed_over)


def _one_number(value: Operand, what: str) -> Operand:
    if value is None or np.shape(value) != ():
        got = "None" if value is None else f"an array of shape {np.shape(value)}"
        raise ModelError(
            f"ad.find_root solves one equation, so {what} must be one number; got {got}. "
            "For many equations, use jax.vmap or a loop."
        )
    return value


def _halved(xp: ModuleType, f: Function, rises: Operand, low: Operand, high: Operand) -> tuple[Operand, Operand]:
    """The half that holds the root. ``xp`` is NumPy for a tape, and otherwise JAX's."""
    middle = (low + high) / 2
    is_above = xp.where(rises, 1.0, -1.0) * f(middle) < 0
    return xp.where(is_above, middle, low), xp.where(is_above, high, middle)


def _nearby(xp: ModuleType, x: Operand, lower: Operand, upper: Operand, share: float) -> tuple[Operand, Operand]:
    distance = share * (xp.abs(x) + _SMALLEST_SIZE * (upper - lower))
    return xp.maximum(x - distance, lower), xp.minimum(x + distance, upper)


def _is_bracket(xp: ModuleType, lower: Operand, upper: Operand, at_lower: Operand, at_upper: Operand) -> Operand:
    return (lower < upper) & (xp.sign(at_lower) * xp.sign(at_upper) <= 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(program: core.Jaxpr, lower: Array, upper: Array, closed_over: list[Array]) -> Array:
    f = partial(call, program, closed_over)
    at_lower, at_upper = lax.map(f, jnp.stack([lower, upper]))

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, low, high = state
        middle = (low + high) / 2
        return (count < _MOST_HALVINGS) & (low < middle) & (middle < high)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = state
        return count + 1, *_halved(jnp, f, at_upper > at_lower, low, high)

    _, _, x = lax.while_loop(is_unfinished, halve, (jnp.zeros((), int), lower, jnp.where(at_lower == 0, lower, upper)))
    at_root, before, after = lax.map(f, jnp.stack([x, *_nearby(jnp, x, lower, upper, _NEARBY)]))
    is_root = jnp.isfinite(at_root) & (jnp.abs(at_root) <= _RESIDUAL * jnp.abs(after - before))
    return jnp.where(_is_bracket(jnp, lower, upper, at_lower, at_upper) & is_root, x, jnp.nan)


_Arguments = tuple[Array, Array, list[Array]]


def _root_jvp(program: core.Jaxpr, point: _Arguments, changes: _Arguments) -> tuple[Array, Array]:
    """The root moves so as to undo what the arrays' changes do to the function."""
    x = with_rule_kept(partial(_root, program), *point)
    closed_over = point[-1]
    moving = [i for i, change in enumerate(changes[-1]) if moves(change)]

    def at_root(*moved: Array) -> Array:
        return call(program, replaced(closed_over, moving, moved), x)

    _, slope = jax.jvp(partial(call, program, closed_over), (x,), (jnp.ones_like(x),))
    _, shift = jax.jvp(at_root, [closed_over[i] for i in moving], [changes[-1][i] for i in moving])
    return x, -shift / slope


_root.defjvp(_root_jvp, symbolic_zeros=True)


def _on_tape(f: Function, lower: Operand, upper: Operand) -> Operand:
    """A tape takes no rules. So the root is found and frozen, and chord steps from there give it its derivatives."""
    at_lower, at_upper = as_value(f(lower)), as_value(f(upper))
    low, high = lower, np.where(at_lower == 0, lower, upper)
    for _ in range(_HALVINGS_ON_TAPE):
        low, high = _halved(np, f, at_upper > at_lower, low, high)
    x = apply(operations.FREEZE, high)

    def slope_over(share: float) -> Operand:
        before, after = _nearby(np, x, lower, upper, share)
        return apply(operations.FREEZE, (f(after) - f(before)) / (after - before))

    slope = slope_over(_NEARBY)
    is_smooth = np.abs(slope_over(_NEARBY / 2) - slope) < _SLOPES_AGREE * np.abs(slope)  # not at a jump or a pole
    for _ in range(_CHORD_STEPS):
        x = x - f(x) / slope
    return np.where(_is_bracket(np, lower, upper, at_lower, at_upper) & is_smooth, x, np.nan)
