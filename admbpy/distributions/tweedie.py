"""The Tweedie distribution: a Poisson number of gamma amounts, summed."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, and_finite, non_negative, positive, real, representable, require, stored
from admbpy.distributions.discrete import Poisson
from admbpy.distributions.univariate import JUST_OFF_ZERO, Univariate
from admbpy.maths.loggamma import log_poisson_term
from admbpy.maths.series import LARGEST_COUNT, log_sum
from admbpy.maths.special import both_tails, log_gamma_tails

# The series is over the number of amounts. Its terms form one smooth hump, so a long one is sampled at even strides.
_TERMS = 80  # with this many, a hump that needs strides above 1 has all but vanished where the series starts
_NEGLIGIBLE = 36.0  # the fall in the log of a term at which the series is cut
_LONGEST_STRIDE = 0.9  # in standard deviations of the hump; the relative error is then 2 exp(-2π² / 0.9²) = 5e-11


class Tweedie(Univariate):
    """The Tweedie distribution of amounts that may be exactly 0. Its variance is dispersion × mean^power.

    It is the sum of a Poisson number of gamma amounts. The chance of 0 is exp(-λ), where the mean number is
    λ = mean^(2 - power) / (dispersion (2 - power)).

    Each argument is a number or an array that broadcasts to the observations.

    Args:
        mean: The mean, at least 0.
        dispersion: Above 0. It is TMB's `phi`.
        power: Strictly between 1 and 2.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.Tweedie(mean=4.0, dispersion=2.0, power=1.5).log_density(0.0)), 4)
        -2.0
    """

    _support = (0.0, math.inf)
    _has_exact_zeros = True

    def __init__(self, *, mean: ArrayLike, dispersion: ArrayLike, power: ArrayLike) -> None:
        self.mean, self.dispersion, self.power = stored(mean), stored(dispersion), stored(power)

    def _power(self) -> Array:
        power = real(self.power)
        return require((power > 1) & (power < 2), power)

    def _amount_shape(self) -> Array:
        """The shape parameter of each gamma amount."""
        return (2 - self._power()) / (self._power() - 1)

    def _number(self, mean: Array) -> Array:
        """The expected number of amounts, if the distribution had this mean."""
        exponent = 2 - self._power()
        return jnp.where(mean == 0, 0.0, _nonzero(mean) ** exponent) / (positive(self.dispersion) * exponent)

    def log_density(self, y: ArrayLike) -> Array:
        y, mean, power, shape = real(y), non_negative(self.mean), self._power(), self._amount_shape()
        amount = jnp.where(y <= 0, 1.0, y)
        # This is the density with the mean at y, less half the deviance. So the series is free of the mean, and of
        # any random effects in it.
        peak = self._number(amount)
        numbers, stride = _numbers(peak, power - 1, power - 1)
        terms = log_poisson_term(numbers, peak) + log_poisson_term(numbers * shape, peak * shape) + jnp.log(numbers)
        saturated = log_sum(terms) + jnp.log(stride * shape) - jnp.log(amount)
        log_ratio = jnp.log(_nonzero(mean) / amount)
        half_deviance = peak * (jnp.expm1((2 - power) * log_ratio) + shape * jnp.expm1((1 - power) * log_ratio))
        is_impossible = (y < 0) | (mean == 0)
        return jnp.where(y == 0, -self._number(mean), jnp.where(is_impossible, -jnp.inf, saturated - half_deviance))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y < 0) | np.isinf(y), "must be at least 0" + and_finite(y)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        mean, power, shape = _nonzero(non_negative(self.mean)), self._power(), self._amount_shape()
        expected, peak = jnp.broadcast_arrays(self._number(mean), self._number(y))
        scaled = y / mean * expected * shape
        is_lower = (y < mean) & (expected > 1)  # with fewer amounts, most of the probability is at 0
        # On one side the terms fall as the density's do, and on the other only as fast as Poisson probabilities.
        numbers, stride = _numbers(peak, jnp.where(is_lower, 1.0, power - 1), jnp.where(is_lower, power - 1, 1.0))
        is_resolved = (stride == 1) | (stride <= _LONGEST_STRIDE * jnp.sqrt(peak * (power - 1)))

        def log_term(number: Array) -> Array:
            below, above = log_gamma_tails(number * shape, scaled)
            return log_poisson_term(number, expected) + jnp.where(is_lower, below, above)

        tail = log_sum(lax.map(log_term, numbers), stride)  # one at a time, since each is itself a quadrature
        tail = jnp.where(is_lower, log_sum(jnp.stack([tail, -expected])), tail)
        lower, upper = both_tails(require(is_resolved, tail), is_lower)
        return jnp.where(self.mean == 0, 0.0, lower), jnp.where(self.mean == 0, -jnp.inf, upper)

    def _log_tails_anywhere(self, y: ArrayLike) -> tuple[Array, Array]:
        y = real(y)
        some = self._number(non_negative(self.mean))
        lower, upper = super()._log_tails_anywhere(y)
        log_any = jnp.where(some == 0, -jnp.inf, jnp.log(-jnp.expm1(-_nonzero(some))))
        return jnp.where(y == 0, -some, lower), jnp.where(y == 0, log_any, upper)

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        upper = self.cdf(y)
        return jnp.where(real(y) < JUST_OFF_ZERO, 0.0, upper), upper

    def sample(self, key: Array, shape: Shape) -> Array:
        mean, amount_shape = non_negative(self.mean), self._amount_shape()
        number_key, amount_key = jax.random.split(key)
        expected = self._number(mean)
        number = Poisson(expected).sample(number_key, shape)
        total = jax.random.gamma(amount_key, jnp.where(number > 0, number * amount_shape, 1.0), shape)
        return jnp.where(number == 0, 0.0, representable(total * mean / (expected * amount_shape)))

    def moments(self) -> tuple[Array, Array]:
        mean = non_negative(self.mean)
        return mean, jnp.sqrt(positive(self.dispersion) * mean ** self._power())


def _numbers(peak: Array, spread_below: Array, spread_above: Array) -> tuple[Array, Array]:
    """The numbers of amounts at which to take the series, along a new first axis, and the stride between them.

    On each side of the peak, the log of a term falls as that of a Poisson probability does, divided by the spread.
    """
    peak, below, above = lax.stop_gradient((peak, _NEGLIGIBLE * spread_below, _NEGLIGIBLE * spread_above))
    first = jnp.maximum(jnp.floor(peak - jnp.sqrt(2 * peak * below)), 1.0)
    last = peak + above / 3 + jnp.sqrt(above**2 / 9 + 2 * peak * above)  # Bernstein's bound
    stride = require(last < LARGEST_COUNT, jnp.maximum((last - first) / (_TERMS - 1), 1.0))
    return first + stride * np.arange(_TERMS).reshape(-1, *(1,) * stride.ndim), stride


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, x)
