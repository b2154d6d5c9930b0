"""Two ways to draw from a distribution that has no sampler of its own: rejection, and inverting the CDF."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.distributions.base import Shape

_SMALLEST_NORMAL = float(np.finfo(float).tiny)  # processors take smaller floats for 0


def by_rejection(key: Array, shape: Shape, propose: Callable[[Array], tuple[Array, Array]]) -> Array:
    """``propose(key)`` gives candidates and the log of each one's chance of being kept. A NaN chance gives NaN."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, draws, is_done = state
        key, proposal_key, test_key = jax.random.split(key, 3)
        candidates, log_chance = propose(proposal_key)
        is_rejected = -jax.random.exponential(test_key, shape) >= log_chance
        candidates = jnp.where(jnp.isnan(log_chance), jnp.nan, candidates)
        return key, jnp.where(is_done, draws, candidates), is_done | ~is_rejected

    return lax.while_loop(lambda state: ~jnp.all(state[2]), attempt, (key, jnp.zeros(shape), jnp.zeros(shape, bool)))[1]


def quantile(log_tails: Callable[[Array], tuple[Array, Array]], level: Array, discrete: bool) -> Array:
    """The least value at which the CDF reaches ``level``, which has the result's shape. It has no derivatives.

    Floats are in the order of their bits, so 64 halvings find any of them, whatever the location and scale.
    """

    def as_float(rank: Array) -> Array:
        return jnp.sign(rank) * lax.bitcast_convert_type(jnp.abs(rank), jnp.float64)

    def is_open(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        has_room = low + 1 < high
        return jnp.any(has_room & (as_float(high) - as_float(low) > 1) if discrete else has_room)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        lower, upper = log_tails(as_float(middle))
        is_reached = jnp.where(level < 0.5, lower >= jnp.log(level), upper <= jnp.log1p(-level))
        is_reached = jnp.where(jnp.isnan(lower), middle > 0, is_reached)  # a CDF may overflow at a huge value
        return jnp.where(is_reached, low, middle), jnp.where(is_reached, middle, high)

    infinity = jnp.full(level.shape, np.array(np.inf).view(np.int64))
    value = as_float(lax.while_loop(is_open, halve, (-infinity, infinity))[1])
    value = jnp.where(jnp.abs(value) < _SMALLEST_NORMAL, 0.0, value)
    return jnp.floor(value) if discrete else value
