"""The von Mises distribution of angles."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution, Shape, non_negative, real, stored
from admbpy.distributions.drawing import by_rejection
from admbpy.maths.quadrature import unit_rule

_TURN = 2 * math.pi
_LARGEST_ANGLE = 6.3  # a full turn, rounded up as a file may have it
_NEGLIGIBLE = 50.0  # the fall in the log of the density at which its integrals stop
_NODES = 48  # enough to find them to rounding


class VonMises(Distribution):
    """Angles in radians, with density exp(concentration × cos(y - mean)) / (2π I₀(concentration)).

    Observations may run from -π to π or from 0 to 2π. Residuals go the short way round from the mean, and `cdf`
    counts from -π. Each argument is a number or an array that broadcasts to the observations.

    Args:
        mean: The mean direction, in radians.
        concentration: At least 0, where every direction is as likely. When it is large, the variance is its inverse.
    """

    def __init__(self, mean: ArrayLike, concentration: ArrayLike) -> None:
        self.mean, self.concentration = stored(mean), stored(concentration)

    def _log_kernel(self, deviation: Array) -> Array:
        return -2 * non_negative(self.concentration) * jnp.sin(deviation / 2) ** 2

    def _area(self, deviation: Array | float = math.pi, power: int = 0) -> Array:
        """The integral of t^power times the kernel, from the mean to a deviation between -π and π."""
        concentration = lax.stop_gradient(non_negative(self.concentration))
        reach = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum(_NEGLIGIBLE / 2 / concentration, 1.0)))
        end = jnp.where(jnp.abs(deviation) > reach, jnp.sign(deviation) * reach, deviation)
        points, weights = (part.reshape(-1, *(1,) * end.ndim) for part in unit_rule(_NODES))
        return end * jnp.sum(weights * (end * points) ** power * jnp.exp(self._log_kernel(end * points)), axis=0)

    def log_density(self, y: ArrayLike) -> Array:
        return self._log_kernel(real(y) - self.mean) - jnp.log(2 * self._area())

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return np.abs(y) > _LARGEST_ANGLE, "must be an angle in radians, from -2π to 2π"

    def _turns_to(self, y: Array) -> Array:
        """The probability from the mean to y, with 1 for each whole turn."""
        deviation = y - self.mean
        return jnp.round(deviation / _TURN) + self._area(_wrapped(deviation)) / (2 * self._area())

    def cdf(self, y: ArrayLike) -> Array:
        return jnp.clip(self._turns_to(_wrapped(real(y))) - self._turns_to(real(-math.pi)), 0.0, 1.0)

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        level = 0.5 + self._area(_wrapped(real(y) - self.mean)) / (2 * self._area())
        return level, level

    def given(self, y: ArrayLike) -> VonMises:
        turns = jnp.nan_to_num(jnp.round((real(y) - self.mean) / _TURN))
        nearest = jax.tree.map(lambda leaf: leaf, self)
        nearest.mean = self.mean + _TURN * turns
        return nearest

    def sample(self, key: Array, shape: Shape) -> Array:
        concentration = non_negative(self.concentration)
        is_spread = concentration < 1

        def propose(key: Array) -> tuple[Array, Array]:
            # Within a half turn, sin(t / 2) >= t / π, so a normal curve lies over the kernel.
            uniform_key, normal_key = jax.random.split(key)
            z = jax.random.normal(normal_key, shape)
            anywhere = jax.random.uniform(uniform_key, shape, minval=-math.pi, maxval=math.pi)
            deviation = jnp.where(is_spread, anywhere, z * math.pi / (2 * jnp.sqrt(concentration)))
            log_chance = self._log_kernel(deviation) + jnp.where(is_spread, 0.0, z**2 / 2)
            return deviation, jnp.where(jnp.abs(deviation) > math.pi, -jnp.inf, log_chance)

        return _wrapped(real(self.mean) + by_rejection(key, shape, propose))

    def _like(self, draw: Array, y: ArrayLike) -> Array:
        """The draw from 0 to 2π, if the observations are."""
        return jnp.where(jnp.any(real(y) < 0) | ~jnp.any(real(y) > math.pi), draw, draw % _TURN)

    def moments(self) -> tuple[Array, Array]:
        return real(self.mean), jnp.sqrt(self._area(power=2) / self._area())


def _wrapped(angle: Array) -> Array:
    """The same direction, from -π to π."""
    return angle - _TURN * jnp.round(angle / _TURN)
