"""Fournier's mixture of a normal and a fat-tailed density, on the natural and log scales."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from admbpy.distributions.base import Distribution, Shape, Univariate, positive, probability, real, stored
from admbpy.distributions.normal import LogNormal, Normal
from admbpy.maths.loggamma import polynomial
from admbpy.maths.special import both_tails, log_normal_tails

_ROOT_TWO = math.sqrt(2)


class RobustNormal(Univariate):
    """A normal distribution contaminated, with probability p, by a fat-tailed one that is w times as wide.

    With z = (y - mean) / s, the density is

        [ (1 - p) exp(-z²/2) / √(2π)  +  p √2 / (π w (1 + (z/w)⁴)) ] / s

    It integrates to one, and its variance is s² (1 - p + p w²).
    """

    is_robust = True

    def __init__(self, mean: Any, s: Any, p: Any = 0.05, w: Any = 3.0) -> None:
        self.mean, self.s, self.p, self.w = stored(mean), stored(s), stored(p), stored(w)

    def _parts(self, y: Any) -> tuple[Array, Array, Array]:
        """The two terms of the density of z, and the log of a factor left out of both."""
        p, w = probability(self.p), positive(self.w)
        half_square = 0.5 * ((real(y) - self.mean) / real(self.s)) ** 2
        # Only with p = 0 is there no second term to hide the underflow of the first.
        capped = (p == 0) & (half_square > 100)
        core = (1 - p) / math.sqrt(2 * math.pi) * jnp.exp(-jnp.where(capped, 100.0, half_square))
        fat = p * (_ROOT_TWO / math.pi) / w / (1 + (half_square * (2 / w**2)) ** 2)
        return core, fat, jnp.where(capped, 100 - half_square, 0.0)

    def log_density(self, y: Any) -> Array:
        core, fat, left_out = self._parts(y)
        return jnp.log((core + fat) / real(self.s)) + left_out

    def outlier_probability(self, y: Any) -> Array:
        core, fat, _ = self._parts(y)
        return fat / (core + fat)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        p, z = probability(self.p), (y - self.mean) / positive(self.s)
        is_lower = z < 0
        distance = jnp.where(is_lower, -z, z)
        core = log_normal_tails(distance)[1]
        capped = (p == 0) & (core < -100)
        tail = (1 - p) * jnp.exp(jnp.where(capped, -100.0, core)) + p * _quartic_tail(distance / positive(self.w))
        return both_tails(jnp.log(tail) + jnp.where(capped, core + 100, 0.0), is_lower)

    def sample(self, key: Array, shape: Shape) -> Array:
        normal_key, uniform_key = jax.random.split(key)
        z = jax.random.normal(normal_key, shape)
        angle, flip, choice = jax.random.uniform(uniform_key, (3, *shape))
        # If t - 1/t is Cauchy with scale √2, t has a density proportional to (1 + t²) / (1 + t⁴). Keeping t with
        # probability 1 / (1 + t²), and otherwise taking 1/t, leaves 1 / (1 + t⁴).
        t = jnp.exp(jnp.arcsinh(jnp.tan(math.pi * (angle - 0.5)) / _ROOT_TWO))
        fat = positive(self.w) * jnp.copysign(jnp.where(flip * (1 + t**2) < 1, t, 1 / t), z)
        return self.mean + positive(self.s) * jnp.where(choice < self.p, fat, z)

    def moments(self) -> tuple[Array, Array]:
        p = probability(self.p)
        return real(self.mean), positive(self.s) * jnp.sqrt(1 - p + p * positive(self.w) ** 2)

    def standard(self) -> Distribution:
        return Normal(self.mean, self.s)


class RobustLogNormal(LogNormal):
    """log y is RobustNormal(meanlog, sdlog, p, w). The density includes 1 / y, so its AIC compares with LogNormal's.

    It takes any of LogNormal's pairs of arguments. The mixture has no finite mean, so ``mean``, ``cv`` and
    ``moments`` describe its uncontaminated part.
    """

    is_robust = True

    def __init__(
        self,
        *,
        meanlog: Any = None,
        sdlog: Any = None,
        median: Any = None,
        mean: Any = None,
        cv: Any = None,
        p: Any = 0.05,
        w: Any = 3.0,
    ) -> None:
        super().__init__(meanlog=meanlog, sdlog=sdlog, median=median, mean=mean, cv=cv)
        self.p, self.w = stored(p), stored(w)

    def _on_log_scale(self) -> RobustNormal:
        return RobustNormal(*self._log_moments(), self.p, self.w)

    def outlier_probability(self, y: Any) -> Array:
        return self._on_log_scale().outlier_probability(jnp.log(real(y)))

    def standard(self) -> Distribution:
        return LogNormal(**self._form())


def _quartic_tail(t: Array) -> Array:
    """The area beyond t >= 0 under √2 / (π (1 + t⁴))."""
    far = t > 3  # the closed form cancels as t grows; the series gains two digits a term from here
    x, inverse = jnp.where(far, 0.0, t), 1 / jnp.where(far, t, 3.0)
    ratio = (x**2 + _ROOT_TWO * x + 1) / (x**2 - _ROOT_TWO * x + 1)
    closed = 0.5 - (jnp.log(ratio) + 2 * jnp.arctan2(_ROOT_TWO * x, 1 - x**2)) / (4 * math.pi)
    series = _ROOT_TWO / math.pi * inverse**3 * polynomial([(-1) ** k / (4 * k + 3) for k in range(10)], inverse**4)
    return jnp.where(far, series, closed)
