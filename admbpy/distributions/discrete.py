"""Distributions of counts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.distributions.base import (
    Shape,
    Univariate,
    and_finite,
    check_form,
    non_negative,
    positive,
    probability,
    real,
    require,
    stored,
)
from admbpy.maths.loggamma import log1p_shortfall, log_factorial, log_poisson_term, stirling_error
from admbpy.maths.special import log_beta_tails, log_gamma_tails


class Count(Univariate):
    """A distribution on 0, 1, 2, ..."""

    discrete = True
    _support = (-1.0, math.inf)

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y < 0) | np.isinf(y), "must be at least 0" + and_finite(y)


class Poisson(Count):
    """Probability mean^y exp(-mean) / y!. The mean may be 0, and y need not be whole."""

    def __init__(self, mean: Any) -> None:
        self.mean = stored(mean)

    def log_density(self, y: Any) -> Array:
        return _log_poisson(real(y), non_negative(self.mean))

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        return log_gamma_tails(y + 1, non_negative(self.mean))[::-1]

    def sample(self, key: Array, shape: Shape) -> Array:
        return _draw_poisson(key, jnp.broadcast_to(real(self.mean), shape))

    def moments(self) -> tuple[Array, Array]:
        mean = non_negative(self.mean)
        return mean, jnp.sqrt(mean)


class NegativeBinomial(Count):
    """Probability Γ(y + size) / (Γ(size) y!) p^size (1 - p)^y. y need not be whole.

    Give one of these pairs:

    - ``size, p``: the failures before ``size`` successes, as in R and SciPy;
    - ``mean, size``: p = size / (size + mean), so the variance is mean + mean² / size;
    - ``mean, variance``: size = mean² / (variance - mean).

    An infinite size, or a variance equal to the mean, is the Poisson distribution.
    """

    def __init__(self, *, mean: Any = None, size: Any = None, variance: Any = None, p: Any = None) -> None:
        forms = [("mean", "size"), ("mean", "variance"), ("size", "p")]
        check_form("NegativeBinomial", forms, mean=mean, size=size, variance=variance, p=p)
        self.mean, self.size, self.variance, self.p = stored(mean), stored(size), stored(variance), stored(p)

    def _mean_and_dispersion(self) -> tuple[Array, Array]:
        """The dispersion is 1 / size, in which the Poisson limit is an ordinary point."""
        if self.p is not None:
            size, p = positive(self.size), probability(self.p)
            return size * (1 - p) / p, 1 / size
        mean = non_negative(self.mean)
        if self.size is not None:
            return mean, 1 / positive(self.size)
        always_zero = (mean == 0) & (self.variance == 0)
        return mean, non_negative(self.variance - mean) / jnp.where(always_zero, 1.0, mean) ** 2

    def log_density(self, y: Any) -> Array:
        # Loader's saddle-point form: a Poisson term, and corrections that each vanish with the dispersion.
        y, (mean, dispersion) = real(y), self._mean_and_dispersion()
        count = jnp.where(y < 0, 0.0, y)
        observed, expected = 1 + count * dispersion, 1 + mean * dispersion
        gap, ratio = (count - mean) / expected, observed / expected
        return (
            _log_poisson(y, mean * ratio)
            + gap * log1p_shortfall(gap * dispersion, ratio)
            - 0.5 * jnp.log1p(count * dispersion)
            + (stirling_error(dispersion / observed) - stirling_error(dispersion))
        )

    def _size(self) -> Array:
        """The size, capped where the distribution is Poisson to rounding."""
        return 1 / jnp.maximum(self._mean_and_dispersion()[1], 1e-18)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        mean, size = self._mean_and_dispersion()[0], self._size()
        return log_beta_tails(size, y + 1, size / (size + mean), mean / (size + mean))

    def sample(self, key: Array, shape: Shape) -> Array:
        mean, size = self._mean_and_dispersion()[0], self._size()
        gamma_key, poisson_key = jax.random.split(key)
        return _draw_poisson(poisson_key, mean * jax.random.gamma(gamma_key, size, shape) / size)

    def moments(self) -> tuple[Array, Array]:
        mean, dispersion = self._mean_and_dispersion()
        return mean, jnp.sqrt(mean * (1 + mean * dispersion))


class Binomial(Count):
    """Probability C(n, y) p^y (1 - p)^(n - y). Give ``p``, which may be 0 or 1, or ``logit`` = log(p / (1 - p)).

    ``n`` need not be whole, so it can be estimated; draws then use its whole part.
    """

    def __init__(self, n: Any, p: Any = None, *, logit: Any = None) -> None:
        check_form("Binomial", [("n", "p"), ("n", "logit")], n=n, p=p, logit=logit)
        self.n, self.p, self.logit = stored(n), stored(p), stored(logit)

    def _chances(self) -> tuple[Array, Array]:
        if self.p is None:
            return lax.logistic(real(self.logit)), lax.logistic(-real(self.logit))
        p = probability(self.p)
        return p, 1 - p

    def _log_kernel(self, successes: Array, failures: Array) -> Array:
        if self.p is not None:
            p = probability(self.p)
            log_p = jnp.log(jnp.where(successes == 0, 1.0, p))
            log_q = jnp.log1p(-jnp.where((failures == 0) & (p > 1 - 1e-16), 0.0, p))
            return require(p >= 0, successes * log_p + failures * log_q)
        logit = real(self.logit)
        likely = logit > 0
        against = jnp.where(likely, -logit, logit)
        surprises = jnp.where(likely, failures, successes)
        return surprises * against - (successes + failures) * jnp.log1p(jnp.exp(against))

    def log_density(self, y: Any) -> Array:
        y, n = real(y), non_negative(self.n)
        outside = (y < 0) | (y > n) | (y > jnp.floor(y))
        y = jnp.where(outside, 0.0, y)
        ways = log_factorial(n) - log_factorial(n - y) - log_factorial(y)
        return jnp.where(outside, -jnp.inf, ways + self._log_kernel(y, n - y))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        most = np.inf if isinstance(self.n, jax.core.Tracer) else np.asarray(self.n)
        return (y < 0) | (y > most) | np.isinf(y) | (y > np.floor(y)), "must be a whole number of successes from 0 to n"

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        n, (p, q) = non_negative(self.n), self._chances()
        lower, upper = log_beta_tails(jnp.where(y >= n, 1.0, n - y), y + 1, q, p)
        certain = (y >= n) & ~jnp.isnan(lower)
        return jnp.where(certain, 0.0, lower), jnp.where(certain, -jnp.inf, upper)

    def sample(self, key: Array, shape: Shape) -> Array:
        return jax.random.binomial(key, jnp.floor(real(self.n)), self._chances()[0], shape)

    def moments(self) -> tuple[Array, Array]:
        n, (p, q) = non_negative(self.n), self._chances()
        return n * p, jnp.sqrt(n * p * q)


def _log_poisson(y: Array, mean: Array) -> Array:
    none = y <= 0
    some = log_poisson_term(jnp.where(none, 1.0, y), jnp.where(none, 1.0, mean))
    return jnp.where(none, jnp.where(y < 0, -jnp.inf, 0.0) - mean, some)


def _draw_poisson(key: Array, mean: Array) -> Array:
    """Poisson draws. JAX's own sampler works in float32, which distorts the variance at large means."""
    valid = (mean >= 0) & (mean < jnp.inf)
    is_large = valid & (mean >= 10)
    small_key, large_key = jax.random.split(key)
    small = _poisson_by_inversion(small_key, jnp.where(is_large, 0.0, mean))
    large = _poisson_by_rejection(large_key, jnp.where(is_large, mean, 1e6))
    return require(valid, jnp.where(is_large, large, small))


def _poisson_by_inversion(key: Array, mean: Array) -> Array:
    """For means below 10, where a count above 50 has probability under 1e-19."""

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, left, mass = state
        return count + (left >= mass), left - mass, mass * mean / k

    start = jnp.zeros_like(mean), jax.random.uniform(key, mean.shape), jnp.exp(-mean)
    return lax.fori_loop(1, 51, step, start)[0]


def _poisson_by_rejection(key: Array, mean: Array) -> Array:
    """Hörmann's transformed rejection (PTRS), for means of 10 or more."""
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = 0.02483 * b - 0.059
    height = 1.1239 + 1.1328 / (b - 3.4)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, count = state
        key, now = jax.random.split(key)
        u, v = jax.random.uniform(now, (2, *mean.shape))
        edge = 0.5 - jnp.abs(u - 0.5)
        proposal = jnp.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        # Beyond 1e24 the spacing of floats spoils the test, and the spread is under 1e-12 of the mean.
        accept = (jnp.log(v * height / (a / edge**2 + b)) <= _log_poisson(proposal, mean)) | (mean > 1e24)
        return key, jnp.where((count < 0) & accept, proposal, count)

    return lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (key, jnp.full_like(mean, -1.0)))[1]
