"""Normal series and rows of which some values are missing. Their density is that of the values that are present."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution, Shape, real, require
from admbpy.distributions.fields import AR1
from admbpy.distributions.multivariate import MultivariateNormal
from admbpy.distributions.normal import Normal
from admbpy.maths.loggamma import LOG_ROOT_TWO_PI


def allows_gaps(distribution: Distribution) -> bool:
    """A subclass does not, since it may have another density."""
    return type(distribution) in (AR1, MultivariateNormal)


def with_gaps(distribution: Distribution, values: np.ndarray) -> Distribution:
    """The distribution with the NaN among these data integrated out, if it allows that and a row needs it.

    The gaps are fixed here, so that a NaN which the model computes is never taken for one.
    """
    if not allows_gaps(distribution):
        return distribution
    present = ~np.isnan(values)
    if (present.all(axis=-1) == present.any(axis=-1)).all():
        return distribution
    if isinstance(distribution, AR1):
        return _GappedAR1(distribution, present)
    assert isinstance(distribution, MultivariateNormal)
    return _GappedNormal(distribution, present)


class _GappedAR1(AR1):
    """Each value depends on the last that is present, through the product of the correlations between them."""

    def __init__(self, whole: AR1, present: np.ndarray) -> None:
        vars(self).update(vars(whole))
        self._present = present
        latest = np.maximum.accumulate(np.where(present, np.arange(present.shape[-1]), 0), axis=-1)
        self._previous = np.concatenate([latest[..., :1], latest[..., :-1]], axis=-1)

    def _conditionals(self, y: ArrayLike) -> tuple[Array, Array]:
        """The error in predicting each value from those before it, in standard deviations, and that deviation."""

        def step(carried: tuple[Array, Array], given: list[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            rho, innovation, is_present = given
            correlation, variance = rho * carried[0], rho**2 * carried[1] + innovation**2
            onward = jnp.where(is_present, 1.0, correlation), jnp.where(is_present, 0.0, variance)
            return onward, (correlation, variance)

        present = jnp.asarray(self._present)
        steps = [jnp.moveaxis(part, -1, 0) for part in jnp.broadcast_arrays(*self._steps(present.shape[-1]), present)]
        start = jnp.zeros(steps[0].shape[1:]), jnp.ones(steps[0].shape[1:])
        correlation, variance = (jnp.moveaxis(part, 0, -1) for part in lax.scan(step, start, steps)[1])
        sd = jnp.where(present, self.sd, 1.0)
        x = jnp.where(present, real(y) - self.mean, 0.0) / sd
        previous = jnp.take_along_axis(x, jnp.broadcast_to(self._previous, x.shape), axis=-1)
        return (x - correlation * previous) / jnp.sqrt(variance), sd * jnp.sqrt(variance)

    def log_density(self, y: ArrayLike) -> Array:
        z, sd = self._conditionals(y)
        return jnp.sum(jnp.where(self._present, -(z**2) / 2 - jnp.log(sd) - LOG_ROOT_TWO_PI, 0.0), axis=-1)

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        level = require(self._present, Normal(0.0, 1.0).cdf(self._conditionals(y)[0]))
        return level, level

    def sample(self, key: Array, shape: Shape) -> Array:
        return require(self._present, super().sample(key, shape))


class _GappedNormal(MultivariateNormal):
    """Each missing value is replaced by an independent standard normal one at 0, whose density is then taken off."""

    def __init__(self, whole: MultivariateNormal, present: np.ndarray) -> None:
        vars(self).update(vars(whole))
        self._present = present

    def _filled(self, y: ArrayLike) -> tuple[MultivariateNormal, Array]:
        both = self._present[..., None] & self._present[..., None, :]
        covariance = jnp.where(both, self.covariance, np.eye(both.shape[-1]))
        return MultivariateNormal(0.0, covariance), jnp.where(self._present, real(y) - self.mean, 0.0)

    def log_density(self, y: ArrayLike) -> Array:
        law, errors = self._filled(y)
        return law.log_density(errors) + LOG_ROOT_TWO_PI * jnp.sum(~self._present, axis=-1)

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        law, errors = self._filled(y)
        level = require(self._present, law.cdf_interval(errors)[0])
        return level, level

    def sample(self, key: Array, shape: Shape) -> Array:
        return require(self._present, super().sample(key, shape))
