"""Continuous distributions other than the normal family."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.distributions.base import (
    Positive,
    Shape,
    Univariate,
    and_finite,
    check_form,
    positive,
    real,
    representable,
    require,
    stored,
)
from admbpy.maths.loggamma import LOG_ROOT_TWO_PI, log_beta, log_factorial, log_poisson_term, log_rising_excess
from admbpy.maths.quadrature import integrate
from admbpy.maths.special import both_tails, log_beta_tails, log_complement, log_gamma_tails


class Gamma(Positive):
    """Density rate^shape y^(shape - 1) exp(-rate y) / Γ(shape).

    Give one of these pairs:

    - ``shape, rate``;
    - ``shape, scale``: rate = 1 / scale;
    - ``mean, cv``: shape = 1 / cv² and rate = shape / mean.
    """

    def __init__(
        self, *, mean: Any = None, cv: Any = None, shape: Any = None, scale: Any = None, rate: Any = None
    ) -> None:
        forms = [("mean", "cv"), ("shape", "scale"), ("shape", "rate")]
        check_form("Gamma", forms, mean=mean, cv=cv, shape=shape, scale=scale, rate=rate)
        self.mean, self.cv = stored(mean), stored(cv)
        self._shape, self.scale, self.rate = stored(shape), stored(scale), stored(rate)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        if self.mean is not None:
            shape = positive(self.cv) ** -2
            return shape, shape / positive(self.mean)
        return positive(self._shape), positive(self.rate) if self.scale is None else 1 / positive(self.scale)

    def _log_density(self, y: Array) -> Array:
        shape, rate = self._shape_and_rate()
        return log_poisson_term(shape, rate * y) + jnp.log(shape) - jnp.log(y)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        shape, rate = self._shape_and_rate()
        return log_gamma_tails(shape, rate * y)

    def sample(self, key: Array, shape: Shape) -> Array:
        k, rate = self._shape_and_rate()
        return representable(jax.random.gamma(key, k, shape) / rate)

    def moments(self) -> tuple[Array, Array]:
        shape, rate = self._shape_and_rate()
        return shape / rate, jnp.sqrt(shape) / rate


class Exponential(Univariate):
    """Density rate exp(-rate y) for y >= 0. Give ``rate``, or ``mean`` = 1 / rate."""

    _support = (0.0, math.inf)

    def __init__(self, rate: Any = None, *, mean: Any = None) -> None:
        check_form("Exponential", [("rate",), ("mean",)], rate=rate, mean=mean)
        self.rate, self.mean = stored(rate), stored(mean)

    def _rate(self) -> Array:
        return positive(self.rate) if self.mean is None else 1 / positive(self.mean)

    def log_density(self, y: Any) -> Array:
        y, rate = real(y), self._rate()
        return jnp.where(y < 0, -jnp.inf, jnp.log(rate) - rate * y)

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y < 0) | np.isinf(y), "must be at least 0" + and_finite(y)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        log_survival = -self._rate() * y
        return log_complement(log_survival), log_survival

    def sample(self, key: Array, shape: Shape) -> Array:
        return jax.random.exponential(key, shape) / self._rate()

    def moments(self) -> tuple[Array, Array]:
        mean = 1 / self._rate()
        return mean, mean


class Weibull(Positive):
    """Survival function exp(-(y / scale)^shape)."""

    def __init__(self, shape: Any, scale: Any) -> None:
        self._shape, self.scale = stored(shape), stored(scale)

    def _log_cumulative_hazard(self, y: Array) -> Array:
        return positive(self._shape) * jnp.log(y / positive(self.scale))

    def _log_density(self, y: Array) -> Array:
        log_hazard = self._log_cumulative_hazard(y)
        return jnp.log(self._shape / y) + log_hazard - jnp.exp(log_hazard)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        log_hazard = self._log_cumulative_hazard(y)
        hazard = jnp.exp(log_hazard)
        early = log_hazard < -20  # log(1 - exp(-H)) = log H - H/2 to rounding, and H may underflow
        moderate = jnp.exp(jnp.where(early, 0.0, jnp.where(log_hazard > 7, 7.0, log_hazard)))
        early_value = log_hazard - 0.5 * jnp.exp(jnp.where(early, log_hazard, 0.0))
        return jnp.where(early, early_value, log_complement(-moderate)), -hazard

    def sample(self, key: Array, shape: Shape) -> Array:
        return representable(positive(self.scale) * jax.random.exponential(key, shape) ** (1 / positive(self._shape)))

    def moments(self) -> tuple[Array, Array]:
        first, second = (log_factorial(order / positive(self._shape)) for order in (1, 2))
        mean = positive(self.scale) * jnp.exp(first)
        return mean, mean * jnp.sqrt(jnp.expm1(second - 2 * first))


class StudentT(Univariate):
    """z = (y - mean) / scale has a density proportional to (1 + z² / df)^(-(df + 1) / 2).

    The standard deviation is scale √(df / (df - 2)), and is infinite for df <= 2.
    """

    def __init__(self, df: Any, mean: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.mean, self.scale = stored(df), stored(mean), stored(scale)

    def _log_standard_density(self, z: Array) -> Array:
        df = positive(self.df)
        return log_rising_excess(df / 2, 0.5) - LOG_ROOT_TWO_PI - (df + 1) / 2 * jnp.log1p(z**2 / df)

    def log_density(self, y: Any) -> Array:
        scale = positive(self.scale)
        return self._log_standard_density((real(y) - self.mean) / scale) - jnp.log(scale)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        df, z = positive(self.df), (y - self.mean) / positive(self.scale)
        # The incomplete beta function sees only z², so its derivatives in z fail near 0.
        central = z**2 < jnp.minimum(df, 1.0)
        square = jnp.where(central, 1.0, z**2)
        outer = log_beta_tails(df / 2, real(0.5), df / (df + square), square / (df + square))[0] - math.log(2)
        is_lower = z < 0
        distance = jnp.where(central, jnp.where(is_lower, -z, z), 0.0)
        inner = integrate(lambda t: jnp.exp(self._log_standard_density(t)), 0.0, distance, nodes=16)
        return both_tails(jnp.where(central, jnp.log(0.5 - inner), outer), is_lower)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.mean + positive(self.scale) * jax.random.t(key, positive(self.df), shape)

    def moments(self) -> tuple[Array, Array]:
        df = positive(self.df)
        return real(self.mean), positive(self.scale) * jnp.sqrt(df / jnp.maximum(df - 2, 0.0))


class Beta(Univariate):
    """Density y^(a - 1) (1 - y)^(b - 1) / B(a, b) between 0 and 1, with mean a / (a + b).

    The density is also finite at 0 if a = 1, and at 1 if b = 1, so that as a prior it lets a parameter reach its bound.
    """

    _support = (0.0, 1.0)

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = stored(a), stored(b)

    def log_density(self, y: Any) -> Array:
        y, a, b = real(y), positive(self.a), positive(self.b)
        outside = (y < 0) | (y > 1) | ((y == 0) & (a != 1)) | ((y == 1) & (b != 1))
        kernel = (a - 1) * jnp.log(jnp.where(y <= 0, 1.0, y)) + (b - 1) * jnp.log1p(-jnp.where(y >= 1, 0.0, y))
        return jnp.where(outside, -jnp.inf, kernel - log_beta(a, b))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y <= 0) | (y >= 1), "must lie strictly between 0 and 1"

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        return log_beta_tails(real(self.a), real(self.b), y, 1 - y)

    def sample(self, key: Array, shape: Shape) -> Array:
        a, b = real(self.a), real(self.b)
        draw = representable(jax.random.beta(key, a, b, shape))
        return require((a > 0) & (b > 0), jnp.minimum(draw, math.nextafter(1.0, 0.0)))

    def moments(self) -> tuple[Array, Array]:
        a, b = positive(self.a), positive(self.b)
        return a / (a + b), jnp.sqrt(a * b / (a + b + 1)) / (a + b)
