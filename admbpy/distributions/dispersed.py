"""Counts with a dispersion of their own, whose tails or constants are series."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, check_form, non_negative, positive, probability, real, require, stored
from admbpy.distributions.discrete import Count
from admbpy.distributions.drawing import by_rejection
from admbpy.maths.loggamma import count_log, log_factorial, log_poisson_term, log_rising_excess
from admbpy.maths.series import last_that_matters, log_sum, series_rule
from admbpy.maths.special import both_tails

# The search for a Conway-Maxwell-Poisson's rate.
_MOST_STEPS = 100  # Newton's method takes about 4, and halving the bracket would reach rounding in 60
_CLOSE_ENOUGH = 1e-8  # of the mean, in the count's variance or its root, whichever is less; one more step follows


class BetaBinomial(Count):
    """Successes in n trials that share a chance drawn from Beta(a, b). y need not be whole.

    The probability is C(n, y) B(y + a, n - y + b) / B(a, b). Give `a` and `b`, or else `p` and `concentration`.
    The variance is the binomial's times (n + a + b) / (1 + a + b).

    Each argument is a number or an array that broadcasts to the observations.

    Args:
        n: The number of trials. It must be whole for the CDF; draws use its whole part.
        a: The first shape parameter, above 0.
        b: The second shape parameter, above 0.
        p: The mean chance of a success, a / (a + b), from 0 to 1.
        concentration: a + b, above 0. It is glmmTMB's `phi`. As it grows, the distribution becomes the binomial.

    Raises:
        ModelError: If the arguments given are not exactly one of those pairs.
    """

    def __init__(
        self,
        n: ArrayLike,
        *,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        p: ArrayLike | None = None,
        concentration: ArrayLike | None = None,
    ) -> None:
        forms = [("n", "a", "b"), ("n", "p", "concentration")]
        check_form("BetaBinomial", forms, n=n, a=a, b=b, p=p, concentration=concentration)
        self.n, self.a, self.b = stored(n), stored(a), stored(b)
        self.p, self.concentration = stored(p), stored(concentration)

    def _shapes(self) -> tuple[Array, Array]:
        if self.p is None:
            return positive(self.a), positive(self.b)
        p, concentration = probability(self.p), positive(self.concentration)
        return p * concentration, (1 - p) * concentration

    def log_density(self, y: ArrayLike) -> Array:
        y, n, (a, b) = real(y), non_negative(self.n), self._shapes()
        outside = (y < 0) | (y > n)
        y, n, a, b = jnp.broadcast_arrays(jnp.where(outside, 0.0, y), n, a, b)
        # The binomial's terms, each with a correction that vanishes as the concentration grows.
        counts, shapes = jnp.stack([y, n - y, n]), jnp.stack([a, b, a + b])
        excess = log_rising_excess(jnp.where((counts == 0) | (shapes == 0), 1.0, shapes), counts)
        successes, failures, trials = count_log(counts, shapes / (a + b)) - log_factorial(counts) + excess
        return jnp.where(outside, -jnp.inf, require(a + b > 0, successes + failures - trials))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        most = np.inf if isinstance(self.n, jax.core.Tracer) else np.asarray(self.n)
        return (y < 0) | (y > most) | np.isinf(y), "must be a number of successes from 0 to n"

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        n, mean = non_negative(self.n), self.moments()[0]
        never, always = (y >= n) | (mean == 0), mean == n  # is the count above y
        # A stand-in keeps the derivatives finite where the answer is certain.
        is_certain = (never | always) & ~jnp.isnan(mean)
        a, b = (jnp.where(is_certain, 1.0, shape) for shape in self._shapes())
        law = BetaBinomial(jnp.where(is_certain, 1.0, n), a=a, b=b)
        lower, upper = _summed_tails(law.log_density, jnp.where(is_certain, 0.0, y), law.moments()[0], real(law.n))
        lower = jnp.where(is_certain, jnp.where(never, 0.0, -jnp.inf), lower)
        upper = jnp.where(is_certain, jnp.where(never, -jnp.inf, 0.0), upper)
        return require(n == jnp.floor(n), lower), require(n == jnp.floor(n), upper)

    def sample(self, key: Array, shape: Shape) -> Array:
        a, b = self._shapes()
        beta_key, binomial_key = jax.random.split(key)
        chance = jnp.where(a * b > 0, jax.random.beta(beta_key, a, b, shape), a / (a + b))
        return jax.random.binomial(binomial_key, jnp.floor(real(self.n)), chance, shape)

    def moments(self) -> tuple[Array, Array]:
        n, (a, b) = non_negative(self.n), self._shapes()
        return n * (a / (a + b)), jnp.sqrt(n * a * b * (n + a + b) / (1 + a + b)) / (a + b)


class ConwayMaxwellPoisson(Count):
    """The Conway-Maxwell-Poisson distribution: probability in proportion to λ^y / y!^nu. y need not be whole.

    It is given by its mean, as in TMB's `dcompois2`, and λ is solved for. The variance is about mean / nu.

    Each argument is a number or an array that broadcasts to the observations.

    Args:
        mean: The mean, at least 0.
        nu: Above 0. At 1 the distribution is Poisson; below that it is wider, and above it narrower. glmmTMB's
            dispersion is 1 / nu.
    """

    def __init__(self, *, mean: ArrayLike, nu: ArrayLike) -> None:
        self.mean, self.nu = stored(mean), stored(nu)

    def _solved(self) -> _Solved:
        """A mean of 0 is solved as 1, and left to the caller."""
        mean = non_negative(self.mean)
        return _solved(*jnp.broadcast_arrays(jnp.where(mean == 0, 1.0, mean), positive(self.nu)))

    def log_density(self, y: ArrayLike) -> Array:
        y = real(y)
        value = self._solved().log_probability(jnp.where(y < 0, 0.0, y))
        value = jnp.where(self.mean == 0, jnp.where(y == 0, -real(self.mean), -jnp.inf), value)
        return jnp.where(y < 0, -jnp.inf, value)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        lower, upper = _summed_tails(self._solved().log_probability, y, self.moments()[0], math.inf)
        return jnp.where(self.mean == 0, 0.0, lower), jnp.where(self.mean == 0, -jnp.inf, upper)

    def sample(self, key: Array, shape: Shape) -> Array:
        # Log-concave probabilities lie under a hat that is flat around the mode and then falls exponentially.
        solved = self._solved()
        mode = solved.terms.mode()
        log_height = solved.log_probability(mode)
        flat = 1 + jnp.exp(log_height) / 2  # the half-width of the flat part, times the height

        def propose(key: Array) -> tuple[Array, Array]:
            part, place, side = jax.random.uniform(key, (3, *shape))
            distance = jnp.where(part * (1 + flat) < flat, place * flat, flat - jnp.log1p(-place))
            count = mode + jnp.where(side < 0.5, -1, 1) * jnp.round(distance / jnp.exp(log_height))
            log_hat = log_height + jnp.minimum(flat - distance, 0.0)
            return count, jnp.where(count < 0, -jnp.inf, solved.log_probability(count) - log_hat)

        return jnp.where(self.mean == 0, 0.0, by_rejection(key, shape, propose))

    def moments(self) -> tuple[Array, Array]:
        mean, sd = non_negative(self.mean), self._solved().sd
        return jnp.broadcast_to(mean, sd.shape), jnp.where(mean == 0, 0.0, sd)


def _summed_tails(
    log_probability: Callable[[Array], Array], y: Array, mean: Array, most: Array | float
) -> tuple[Array, Array]:
    """The log CDF and log survival function of a count, by summing the tail that lies away from its mean."""
    is_lower = y + 1 <= mean
    near = lax.stop_gradient(jnp.where(is_lower, y, y + 1))
    far = last_that_matters(log_probability, near, lax.stop_gradient(jnp.where(is_lower, 0.0, most)))
    counts, weights = series_rule(jnp.minimum(near, far), jnp.maximum(near, far), most)
    return both_tails(log_sum(log_probability(counts), weights), is_lower)


class _Terms(NamedTuple):
    """λ^k / k!^nu, as tilted powers of the Poisson probabilities of mean ``centre``, in which nothing large cancels."""

    centre: Array
    nu: Array
    tilt: Array  # log λ - nu log centre

    def log_term(self, count: Array) -> Array:
        return self.nu * log_poisson_term(count, self.centre) + self.tilt * (count - self.centre + 1)

    def mode(self) -> Array:
        return jnp.floor(self.centre * jnp.exp(self.tilt / self.nu))

    def rule(self) -> tuple[Array, Array]:
        """The counts and weights by which to sum them."""
        mode = self.mode()
        ends = jnp.stack([jnp.zeros_like(mode), jnp.full_like(mode, jnp.inf)])
        return series_rule(*last_that_matters(self.log_term, jnp.stack([mode, mode]), ends))

    def summed(self, counts: Array, weights: Array) -> tuple[Array, Array]:
        """The log of their total, and the share of it at each count."""
        log_terms = self.log_term(counts)
        log_total = log_sum(log_terms, weights)
        return log_total, weights * jnp.exp(log_terms - log_total)


class _Solved(NamedTuple):
    terms: _Terms
    log_total: Array
    sd: Array

    def log_probability(self, count: Array) -> Array:
        return self.terms.log_term(count) - self.log_total


@jax.jit
def _solved(mean: Array, nu: Array) -> _Solved:
    found, (counts, weights) = _search(*lax.stop_gradient((mean, nu)))
    terms = _Terms(found.centre, nu, _tilt(mean, nu, found, counts, weights))
    log_total, shares = terms.summed(counts, weights)
    return _Solved(terms, log_total, jnp.sqrt(jnp.sum(shares * (counts - mean) ** 2, axis=0)))


@jax.custom_jvp
def _tilt(mean: Array, nu: Array, found: _Terms, counts: Array, weights: Array) -> Array:
    """The tilt that was found, with the derivatives that keep the mean of the counts equal to ``mean``."""
    return found.tilt


@_tilt.defjvp
def _tilt_jvp(point: tuple[Array, Array, _Terms, Array, Array], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    mean, nu, found, counts, weights = point
    tilt = _tilt(*point)
    shares = _Terms(found.centre, nu, tilt).summed(counts, weights)[1]
    variance = jnp.sum(shares * (counts - mean) ** 2, axis=0)
    log_poisson = log_poisson_term(counts, found.centre) - log_poisson_term(found.mode(), found.centre)
    slope_in_nu = jnp.sum(shares * (counts - mean) * log_poisson, axis=0)
    return tilt, (changes[0] - slope_in_nu * changes[1]) / variance


class _Search(NamedTuple):
    steps: Array
    tilt: Array
    low: Array
    high: Array
    is_open: Array


def _search(mean: Array, nu: Array) -> tuple[_Terms, tuple[Array, Array]]:
    """The terms that have this mean, and their rule, by Newton's method within a bracket. NaN if that fails."""
    centre = mean + 1

    def step(state: _Search) -> _Search:
        terms = _Terms(centre, nu, state.tilt)
        counts, weights = terms.rule()
        shares = terms.summed(counts, weights)[1]
        excess = jnp.sum(shares * (counts - mean), axis=0)
        variance = jnp.sum(shares * (counts - mean - excess) ** 2, axis=0)
        newton = state.tilt - jnp.log1p(excess / mean) * (mean + excess) / variance  # on the log of the mean
        is_close = jnp.abs(excess) <= _CLOSE_ENOUGH * jnp.minimum(variance, jnp.sqrt(variance))
        low, high = jnp.where(excess < 0, state.tilt, state.low), jnp.where(excess < 0, state.high, state.tilt)
        fallback = jnp.where(is_close, state.tilt, (low + high) / 2)
        tilt = jnp.where((newton >= low) & (newton <= high), newton, fallback)
        return _Search(
            state.steps + 1, jnp.where(state.is_open, tilt, state.tilt), low, high, state.is_open & ~is_close
        )

    # The first guess is exact for the Poisson and for the geometric distribution, which is the limit as nu falls to 0.
    # At the low end λ is the geometric's, and at the high end the mode is above the mean.
    guess = -jnp.log1p(1 / mean)
    low, high = guess - nu * jnp.log(centre), nu * jnp.log1p(1 / centre)
    start = _Search(jnp.array(0), guess, low, high, jnp.isfinite(low))
    end = lax.while_loop(lambda state: jnp.any(state.is_open) & (state.steps < _MOST_STEPS), step, start)
    terms = _Terms(centre, nu, require(~end.is_open, end.tilt))
    return terms, terms.rule()
