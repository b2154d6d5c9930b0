"""What the distributions of single numbers share: a support, and two tails."""

from __future__ import annotations

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution, and_finite, real
from admbpy.maths.special import log_complement

Tails = tuple[Array, Array]  # the log CDF and the log survival function at a value
JUST_OFF_ZERO = 1e-300  # added to a value, it moves 0 and leaves any ordinary number as it is


class Univariate(Distribution):
    """A distribution of single numbers, whose two tails each keep their own precision."""

    _support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The CDF is 0 up to the first limit and 1 from the second."""
    _has_exact_zeros: ClassVar[bool] = False
    """True if it is continuous but for a chance of exactly 0."""

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        """The log CDF and log survival function strictly between the limits of the support."""
        raise self._lacks("cdf")

    def _log_tails_anywhere(self, y: ArrayLike) -> tuple[Array, Array]:
        y = jnp.floor(real(y)) if self.discrete else real(y)
        below, above = y <= self._support[0], y >= self._support[1]
        stand_in = 0.0 if self.discrete else 0.5  # inside every support, so that no NaN reaches the derivatives
        lower, upper = self._log_tails(jnp.where(below | above, stand_in, y))
        outside = (below | above) & ~jnp.isnan(lower)
        return (
            jnp.where(outside, jnp.where(below, -jnp.inf, 0.0), lower),
            jnp.where(outside, jnp.where(below, 0.0, -jnp.inf), upper),
        )

    def cdf(self, y: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(y))

    def log_cdf(self, y: ArrayLike) -> Array:
        return self._log_tails_anywhere(y)[0]

    def log_survival(self, y: ArrayLike) -> Array:
        return self._log_tails_anywhere(y)[1]


class Positive(Univariate):
    """A continuous distribution of positive numbers."""

    _support = (0.0, math.inf)

    def _log_density(self, y: Array) -> Array:
        """The log density at positive ``y``."""
        raise self._lacks("log_density")

    def log_density(self, y: ArrayLike) -> Array:
        y = real(y)
        outside = y <= 0
        return jnp.where(outside, -jnp.inf, self._log_density(jnp.where(outside, 1.0, y)))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y <= 0) | np.isinf(y), "must be positive" + and_finite(y)


def log_between(start: Tails, end: Tails) -> Array:
    """log P(start < Y <= end), as a difference within the tail that keeps more of its digits."""
    is_lower = start[0] < start[1]
    larger, smaller = jnp.where(is_lower, end[0], start[1]), jnp.where(is_lower, start[0], end[1])
    is_empty = smaller >= larger
    return jnp.where(is_empty, -jnp.inf, larger + log_complement(jnp.where(is_empty, -1.0, smaller - larger)))
