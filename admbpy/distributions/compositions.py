"""Distributions of compositions: counts or proportions in bins along the last axis."""

from __future__ import annotations

import copy
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import (
    Argument,
    Distribution,
    Shape,
    and_finite,
    non_negative,
    positive,
    real,
    representable,
    require,
    stored,
)
from admbpy.distributions.discrete import Binomial
from admbpy.distributions.evaluated import note_evaluation
from admbpy.errors import ModelError
from admbpy.maths.loggamma import count_log, log_factorial, log_poisson_term, log_rising_excess
from admbpy.maths.special import log_beta_tails

_LEAST_WEIGHT = 1e-100  # stands in for 0 where a logarithm is taken


class Composition(Distribution):
    """A distribution of rows that count only through their proportions. A row of zeros adds nothing."""

    event_ndim = 1

    def _like(self, draw: Array, y: ArrayLike) -> Array:
        """The draw rescaled to the observed totals, so that a refit sees the same sample sizes."""
        return real(draw) * (_total(real(y)) / _nonzero(_total(real(draw))))


class CountComposition(Composition):
    """A composition with sample size ``n``, one per row. Rows are rescaled to sum to n, by default their own total."""

    discrete = True
    n: Argument | None

    def _weights(self) -> Argument:
        """The argument that is proportional to the expected counts."""
        raise NotImplementedError

    def _log_density(self, counts: Array, n: Array, weights: Array) -> Array:
        """The log density of rows that are not empty. ``n`` has a last axis of length 1."""
        raise NotImplementedError

    def _argument_shapes(self) -> list[Shape]:
        rows = () if self.n is None else np.shape(self.n)
        return [np.shape(self._weights()), (*rows, 1)]

    def _event_axes(self, name: str) -> int:
        return 0 if name == "n" else 1

    def _size(self) -> Array:
        if self.n is None:
            raise ModelError(f"{type(self).__name__} needs a sample size here: give n, or call given(observations).")
        return non_negative(self.n)[..., None]

    def _counts(self, y: ArrayLike) -> Array:
        """The observations rescaled to sum to n, which is the scale of ``moments`` and ``sample``."""
        y = real(y)
        return y if self.n is None else y * (self._size() / _nonzero(_total(y)))

    def _rows(self, y: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Counts, sizes, weights and a mask of the empty rows, which get harmless sizes and weights."""
        y = real(y)
        n = _total(y) if self.n is None else self._size()
        empty = (_total(y) == 0) | (n == 0)
        weights = _per_bin(non_negative(self._weights()), y.shape)
        return self._counts(y), jnp.where(empty, 1.0, n), jnp.where(empty, 1.0, weights), empty[..., 0]

    def log_density(self, y: ArrayLike) -> Array:
        counts, n, weights, empty = self._rows(y)
        value = jnp.where(empty, 0.0, self._log_density(counts, n, weights))
        return jnp.where(jnp.any(real(y) < 0, axis=-1), -jnp.inf, value)

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return ((y < 0) | np.isinf(y)).any(axis=-1), "must be at least 0" + and_finite(y)

    def given(self, y: ArrayLike) -> Self:
        filled = copy.copy(self)
        total = jnp.sum(real(y), axis=-1)
        filled.n = total if self.n is None else jnp.where(total == 0, 0.0, real(self.n))
        return filled

    def _draw(self, key: Array, weights: Array, shape: Shape) -> Array:
        """Multinomial counts. A fractional n draws the nearest whole number (at least 1) and rescales them to n."""
        n = self._size()
        trials = jnp.maximum(jnp.round(n), 1.0)
        chances = jnp.broadcast_to(weights / _nonzero(_from_here_on(weights)), shape)

        def take(left: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            cell_key, chance = cell
            count = jax.random.binomial(cell_key, left, jnp.minimum(chance, 1.0))
            return left - count, count

        cells = jax.random.split(key, shape[-1]), jnp.moveaxis(chances, -1, 0)
        counts = lax.scan(take, jnp.broadcast_to(trials[..., 0], shape[:-1]), cells)[1]
        return jnp.where(n == 0, 0.0, require(_total(weights) > 0, jnp.moveaxis(counts, 0, -1) * (n / trials)))

    def _conditional_interval(self, count: Array, left: Array, here: Array, later: Array) -> tuple[Array, Array]:
        """The CDF just below and at a bin's count, given the number left and the weights of this and later bins."""
        raise NotImplementedError

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        """Each bin given those before it. The last bin and empty rows are NaN; fractional counts are rounded.

        Args:
            y: The observations, with the event axes last.

        Returns:
            The lower and upper limits, each with the shape of `y`.
        """
        counts, _, weights, empty = self._rows(y)
        left = jnp.round(_from_here_on(counts))  # rounding the running total keeps the row's sum
        lower, upper = self._conditional_interval(left - _next(left), left, weights, _next(_from_here_on(weights)))
        defined = _all_but_last(counts) & ~empty[..., None]
        return require(defined, lower), require(defined, upper)


class Multinomial(CountComposition):
    """The multinomial distribution of each row, with bins along the last axis.

    The probability is n! Π f^c / c!, where f is `expected` scaled to sum to 1 and the counts are c = n y / Σ y.
    A row of zeros adds nothing, and nor does a bin with f = 0 and count 0. A robust fit uses `RobustComposition`.

    Args:
        expected: Shape (..., bins), at least 0 and proportional to the expected counts. It need not sum to 1.
        n: The sample size of each row: one number, or shape (...). Each row of observations is rescaled to sum to it.
            The default is the row's own total, so give `n` with proportions.

    Raises:
        ModelError: If `expected` has fewer than two bins.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.Multinomial([1.0, 1.0], n=2).log_density([0.5, 0.5])), 4)
        -0.6931
    """

    def __init__(self, expected: ArrayLike, n: ArrayLike | None = None) -> None:
        self.expected, self.n = _binned(self, expected), stored(n)

    def _weights(self) -> Argument:
        return self.expected

    def _log_density(self, counts: Array, n: Array, weights: Array) -> Array:
        return _log_multinomial(counts, n, weights)

    def _conditional_interval(self, count: Array, left: Array, here: Array, later: Array) -> tuple[Array, Array]:
        return Binomial(left, here / _nonzero(here + later)).cdf_interval(count)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self._draw(key, _per_bin(non_negative(self.expected), shape), shape)

    def moments(self) -> tuple[Array, Array]:
        n = self._size()
        f = _shares(non_negative(self.expected))
        return n * f, jnp.sqrt(n * f * (1 - f))

    def robust(self) -> Distribution:
        return self if self.is_robust else RobustComposition(self.expected, self.n)


class RobustComposition(Multinomial):
    """The robust likelihood for proportions of Fournier et al. (1990).

    For B bins, with f and o the expected and observed proportions and v = (f (1 - f) + 0.1 / B) / n,

        log density = Σ [ log(exp(-(f - o)² / (2v)) + 1e-6) - ½ log(2π v) ]

    It is a quasi-likelihood, so its AIC does not compare with a multinomial's. Draws, moments and quantile residuals
    are the multinomial's. Its estimates are biased, and a fit that uses it says so. `RobustMultinomial`'s are not.

    Args:
        expected: Shape (..., bins), at least 0 and proportional to the expected counts. It need not sum to 1.
        n: The sample size of each row: one number, or shape (...). Each row of observations is rescaled to sum to it.
            The default is the row's own total, so give `n` with proportions.

    Raises:
        ModelError: If `expected` has fewer than two bins.
    """

    normalised = False
    is_robust = True
    # Both constants are the paper's.
    _FLOOR = 1e-6  # the least likelihood of a bin, which bounds the pull of an outlier
    _ADDED_VARIANCE = 0.1  # shared among the bins, so that an empty one still has a variance

    def _kernel(self, counts: Array, n: Array, weights: Array) -> tuple[Array, Array]:
        f = _shares(weights)
        precision = n / (f * (1 - f) + self._ADDED_VARIANCE / f.shape[-1])
        return jnp.exp(-0.5 * precision * (f - counts / n) ** 2), precision

    def _log_density(self, counts: Array, n: Array, weights: Array) -> Array:
        note_evaluation(self)  # so that the fit can warn of the bias
        kernel, precision = self._kernel(counts, n, weights)
        return 0.5 * jnp.sum(jnp.log((kernel + self._FLOOR) ** 2 * precision * (0.5 / math.pi)), axis=-1)

    def outlier_probability(self, y: ArrayLike) -> Array:
        """For each bin, the floor's share of its likelihood.

        Args:
            y: The observations, with the event axes last.

        Returns:
            A probability for each element of `y`, which is 0 in an empty row.
        """
        counts, n, weights, empty = self._rows(y)
        return jnp.where(empty[..., None], 0.0, self._FLOOR / (self._kernel(counts, n, weights)[0] + self._FLOOR))

    def standard(self) -> Distribution:
        return Multinomial(self.expected, self.n)


class DirichletMultinomial(CountComposition):
    """Multinomial counts c = n y / Σ y whose probabilities are Dirichlet(alpha). With A = Σ alpha, the probability is

        n! Γ(A) / Γ(n + A) Π Γ(c + alpha) / (c! Γ(alpha))

    The mean is n alpha / A, and the variance is the multinomial's times (n + A) / (1 + A).

    Args:
        alpha: The concentration of each bin, at least 0, with shape (..., bins).
        n: The sample size of each row: one number, or shape (...). Each row of observations is rescaled to sum to it.
            The default is the row's own total, so give `n` with proportions.

    Raises:
        ModelError: If `alpha` has fewer than two bins.
    """

    def __init__(self, alpha: ArrayLike, n: ArrayLike | None = None) -> None:
        self.alpha, self.n = _binned(self, alpha), stored(n)

    def _weights(self) -> Argument:
        return self.alpha

    def _log_density(self, counts: Array, n: Array, weights: Array) -> Array:
        counts, cells = jnp.broadcast_arrays(counts, jnp.where((counts == 0) | (weights == 0), 1.0, weights))
        # The row's own term rides along as one more bin, which halves what is compiled.
        excess = log_rising_excess(_with_bin(cells, _total(weights)), _with_bin(counts, n))
        signs = np.append(np.ones(counts.shape[-1]), -1)
        return _log_multinomial(counts, n, weights) + jnp.sum(signs * excess, axis=-1)

    def _conditional_interval(self, count: Array, left: Array, here: Array, later: Array) -> tuple[Array, Array]:
        # Sum the beta-binomial probabilities. The floor lets a bin of weight 0 take the same route.
        a, b = jnp.maximum(here, _LEAST_WEIGHT), jnp.maximum(later, _LEAST_WEIGHT)
        log_none = left * jnp.log(b / (a + b)) + log_rising_excess(b, left) - log_rising_excess(a + b, left)

        def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            below, log_mass = state
            growth = jnp.log((left - k) * (k + a) / ((k + 1) * ((left - k - 1) + b)))
            return below + jnp.where(k < count, jnp.exp(log_mass), 0.0), log_mass + jnp.where(k < count, growth, 0.0)

        steps = jnp.max(jnp.where(jnp.isfinite(count) & _all_but_last(count), count, 0.0), initial=0.0).astype(int)
        below, log_mass = lax.fori_loop(0, steps, add, (0 * log_none, log_none))
        return jnp.minimum(below, 1.0), jnp.minimum(below + jnp.exp(log_mass), 1.0)

    def sample(self, key: Array, shape: Shape) -> Array:
        dirichlet_key, count_key = jax.random.split(key)
        return self._draw(count_key, _draw_dirichlet(dirichlet_key, non_negative(self.alpha), shape), shape)

    def moments(self) -> tuple[Array, Array]:
        n, alpha = self._size(), non_negative(self.alpha)
        f, total = _shares(alpha), _total(alpha)
        return n * f, jnp.sqrt(n * f * (1 - f) * (n + total) / (1 + total))


class Dirichlet(Composition):
    """Density Γ(Σ alpha) Π o^(alpha - 1) / Γ(alpha) of the proportions o = y / Σ y, which must all be positive.

    Args:
        alpha: The concentration of each bin, above 0, with shape (..., bins). The mean is alpha / Σ alpha.

    Raises:
        ModelError: If `alpha` has fewer than two bins.
    """

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = _binned(self, alpha)

    def _counts(self, y: ArrayLike) -> Array:
        """The observations as proportions, which is the scale of ``moments`` and ``sample``."""
        return real(y) / _nonzero(_total(real(y)))

    def log_density(self, y: ArrayLike) -> Array:
        y = real(y)
        empty = jnp.all(y == 0, axis=-1)
        observed = _shares(jnp.where(y <= 0, 1.0, y))
        alpha = jnp.where(empty[..., None], 1.0, _per_bin(positive(self.alpha), y.shape))
        total = _total(alpha)
        # Independent gamma densities over that of their sum: nothing large cancels as alpha grows.
        cells = log_poisson_term(alpha, total * observed) + jnp.log(alpha / observed)
        value = (_total(cells) - log_poisson_term(total, total) - jnp.log(total))[..., 0]
        return jnp.where(empty, 0.0, jnp.where(jnp.any(y <= 0, axis=-1), -jnp.inf, value))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        bad = ((y <= 0) | np.isinf(y)).any(axis=-1) & ~(y == 0).all(axis=-1)
        return bad, "must be positive" + and_finite(y) + " in every bin"

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        """Each bin's share of what the bins before it left. The last bin and empty rows are NaN.

        Args:
            y: The observations, with the event axes last.

        Returns:
            The lower and upper limits, each with the shape of `y`.
        """
        y = real(y)
        alpha = _per_bin(positive(self.alpha), y.shape)
        left = _from_here_on(y)
        level = log_beta_tails(alpha, _next(_from_here_on(alpha)), y / left, _next(left) / left)[0]
        level = require(_all_but_last(y), jnp.exp(level))
        return level, level

    def sample(self, key: Array, shape: Shape) -> Array:
        return representable(_draw_dirichlet(key, positive(self.alpha), shape))

    def moments(self) -> tuple[Array, Array]:
        alpha = positive(self.alpha)
        f = _shares(alpha)
        return f, jnp.sqrt(f * (1 - f) / (1 + _total(alpha)))


def _log_multinomial(counts: Array, n: Array, weights: Array) -> Array:
    cells = count_log(counts, _shares(weights)) - log_factorial(counts)
    return require(_total(weights) > 0, _total(cells) + log_factorial(n))[..., 0]


def _draw_dirichlet(key: Array, alpha: Array, shape: Shape) -> Array:
    logs = jnp.where(alpha == 0, -jnp.inf, jax.random.loggamma(key, _nonzero(alpha), shape))
    return _shares(jnp.exp(logs - jnp.max(logs, axis=-1, keepdims=True)))


def _binned(distribution: Distribution, value: ArrayLike) -> Argument:
    value = stored(value)
    if np.shape(value)[-1:] in ((), (1,)):
        raise ModelError(
            f"{type(distribution).__name__} needs a value for each of at least two bins along the last axis; "
            f"got shape {np.shape(value)}."
        )
    return value


def _per_bin(weights: Array, shape: Shape) -> Array:
    if weights.shape[-1:] != tuple(shape[-1:]):
        raise ModelError(f"A composition of shape {weights.shape} does not have the bins of observations {shape}.")
    return weights


def _total(x: Array) -> Array:
    return jnp.sum(x, axis=-1, keepdims=True)


def _shares(x: Array) -> Array:
    return x / _total(x)


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, x)


def _from_here_on(x: Array) -> Array:
    return lax.cumsum(x, axis=x.ndim - 1, reverse=True)


def _with_bin(x: Array, last: Argument) -> Array:
    return jnp.concatenate([x, jnp.broadcast_to(last, (*x.shape[:-1], 1))], axis=-1)


def _next(x: Array) -> Array:
    return _with_bin(x[..., 1:], 0.0)


def _all_but_last(x: Array) -> np.ndarray:
    return np.arange(x.shape[-1]) < x.shape[-1] - 1
