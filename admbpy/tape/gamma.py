"""The log of the gamma function and its derivative, in plain arithmetic, for the loop that replays a tape.

JAX 0.12 calls a library for each. A loop with such a call is not compiled as one piece, and runs 100 times slower.
Both use Stirling's series, with the recurrence for a small argument and the reflection for a negative one.
"""

import math

import jax
import jax.numpy as jnp

_SHIFT = 9  # from here on, the terms that are left out of the series are below 1e-16
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730, 14: 7 / 6, 16: -3617 / 510}


def gammaln(x: jax.Array) -> jax.Array:
    positive, z = _arguments(x)
    series = _in_inverse_squares([number / (n * (n - 1)) for n, number in _BERNOULLI.items()], z) / z
    value = (z - 0.5) * (jnp.log(z) - 1) + (math.log(math.tau) - 1) / 2 + series
    value -= jnp.log(jnp.where(positive < _SHIFT, math.prod(positive + i for i in range(_SHIFT)), 1.0))
    return jnp.where(x < 0, jnp.log(math.pi / jnp.abs(jnp.sin(_angle(x)))) - value, value)


def psi(x: jax.Array) -> jax.Array:
    positive, z = _arguments(x)
    series = _in_inverse_squares([number / n for n, number in _BERNOULLI.items()], z) / (z * z)
    value = jnp.log(z) - 0.5 / z - series
    value -= jnp.where(positive < _SHIFT, sum(1 / (positive + i) for i in range(_SHIFT)), 0.0)
    reflected = jnp.where(x == jnp.floor(x), jnp.nan, value - math.pi / jnp.tan(_angle(x)))
    return jnp.where(x < 0, reflected, value)


def _arguments(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """After the reflection, and after the recurrence too."""
    positive = jnp.where(x < 0, 1 - x, x)
    return positive, jnp.where(positive < _SHIFT, positive + _SHIFT, positive)


def _in_inverse_squares(coefficients: list[float], z: jax.Array) -> jax.Array:
    """The polynomial in 1 / z**2, whose constant term comes first."""
    total, inverse_square = jnp.zeros_like(z), 1 / (z * z)
    for coefficient in reversed(coefficients):
        total = total * inverse_square + coefficient
    return total


def _angle(x: jax.Array) -> jax.Array:
    """Pi times x, less the whole turns, which would cost digits."""
    return math.pi * (x - jnp.round(x))
