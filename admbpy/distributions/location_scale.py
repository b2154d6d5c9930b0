"""Two alternatives to the normal distribution: one with a peak and longer tails, and one that leans."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, positive, real, stored
from admbpy.distributions.univariate import Univariate
from admbpy.maths.loggamma import LOG_ROOT_TWO_PI
from admbpy.maths.quadrature import unit_rule
from admbpy.maths.series import log_sum
from admbpy.maths.special import both_tails, log_normal_tails

_LOG_TWO = math.log(2)
# The integral of a skew-normal's short tail.
_NEGLIGIBLE = 45.0  # the fall in the log of the density at which it stops
_NODES = 32  # enough to find it to rounding


class Laplace(Univariate):
    """The Laplace, or double exponential, distribution: density exp(-|y - mean| / scale) / (2 scale).

    The density has a kink at the mean. A fit that estimates the mean ends on one, and has no standard errors.
    Each argument is a number or an array that broadcasts to the observations.

    Args:
        mean: The mean, which is also the median.
        scale: The mean distance from it, above 0. The standard deviation is √2 times this.
    """

    def __init__(self, mean: ArrayLike, scale: ArrayLike) -> None:
        self.mean, self.scale = stored(mean), stored(scale)

    def log_density(self, y: ArrayLike) -> Array:
        scale = positive(self.scale)
        return -jnp.abs(real(y) - self.mean) / scale - jnp.log(2 * scale)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        z = (y - self.mean) / positive(self.scale)
        return both_tails(jnp.where(z < 0, z, -z) - _LOG_TWO, z < 0)

    def sample(self, key: Array, shape: Shape) -> Array:
        return real(self.mean) + positive(self.scale) * jax.random.laplace(key, shape)

    def moments(self) -> tuple[Array, Array]:
        return real(self.mean), math.sqrt(2) * positive(self.scale)


class SkewNormal(Univariate):
    """The skew-normal distribution: density 2 φ(z) Φ(slant × z) / scale, where z = (y - location) / scale.

    With δ = slant / √(1 + slant²), the mean is location + scale δ √(2/π) and the variance is scale² (1 - 2δ²/π).
    Each argument is a number or an array that broadcasts to the observations.

    Args:
        location: The location. It is the mean only if the slant is 0.
        scale: The scale, above 0.
        slant: TMB's `alpha`. Above 0 the longer tail is on the right. Start it away from 0, where the likelihood is
            level whatever the data.
    """

    def __init__(self, location: ArrayLike, scale: ArrayLike, slant: ArrayLike) -> None:
        self.location, self.scale, self.slant = stored(location), stored(scale), stored(slant)

    def log_density(self, y: ArrayLike) -> Array:
        scale = positive(self.scale)
        return _log_skew_density((real(y) - self.location) / scale, real(self.slant)) - jnp.log(scale)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        # Reflected if need be, the short tail is on the left. Only that one is integrated.
        z, slant = jnp.broadcast_arrays((y - self.location) / positive(self.scale), real(self.slant))
        is_reflected = slant < 0
        z, slant = jnp.where(is_reflected, -z, z), jnp.where(is_reflected, -slant, slant)
        is_left = z < 0
        distance = jnp.where(is_left, -z, z)
        short = _log_short_tail(distance, slant)
        # The densities at z and -z sum to 2 φ(z), which gives the long tail.
        normal = log_normal_tails(distance)[1]
        long = normal + jnp.log(2 - jnp.exp(jnp.where(short > normal + _LOG_TWO / 2, 0.0, short - normal)))
        return both_tails(jnp.where(is_left, short, long), is_left != is_reflected)

    def sample(self, key: Array, shape: Shape) -> Array:
        folded, free = jax.random.normal(key, (2, *shape))
        slant = real(self.slant)
        return real(self.location) + positive(self.scale) * (slant * jnp.abs(folded) + free) / jnp.sqrt(1 + slant**2)

    def moments(self) -> tuple[Array, Array]:
        slant, scale = real(self.slant), positive(self.scale)
        shift = math.sqrt(2 / math.pi) * slant / jnp.sqrt(1 + slant**2)
        return real(self.location) + scale * shift, scale * jnp.sqrt(1 - shift**2)


def _log_skew_density(z: Array, slant: Array) -> Array:
    return _LOG_TWO - LOG_ROOT_TWO_PI - z**2 / 2 + log_normal_tails(slant * z)[0]


def _log_short_tail(distance: Array, slant: Array) -> Array:
    """log P(Z < -distance), if neither argument is negative."""
    # The density falls at least as fast as a normal one of variance 1 / (1 + slant²).
    room = 2 * _NEGLIGIBLE / (1 + slant**2)
    reach = lax.stop_gradient(room / (distance + jnp.sqrt(distance**2 + room)))
    points, weights = (part.reshape(-1, *(1,) * reach.ndim) for part in unit_rule(_NODES))
    return log_sum(_log_skew_density(-distance - reach * points, slant), reach * weights)
