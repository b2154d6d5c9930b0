"""A robust composition that keeps the multinomial's freedom from bias, by bounding each bin's deviance."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution
from admbpy.distributions.compositions import Multinomial
from admbpy.maths.loggamma import count_log

# The least likelihood of a bin, as in Fournier et al. (1990). A bin loses its pull at 5.3 standard deviations.
_FLOOR = 1e-6
# Added to expected counts, so that 0 has a logarithm. Its fifth power, which derivatives divide by, is still a float.
_LEAST_EXPECTED = 1e-60


class RobustMultinomial(Multinomial):
    """The multinomial with a bound on what any one bin can add to the objective.

    With counts c = n y / Σ y, and expected counts μ that also sum to n, half of a bin's deviance is
    d = c log(c / μ) - c + μ, and

        log density = Σ log(exp(-d) + 1e-6)

    While no bin is far out, that is the multinomial's but for a constant, and so are the estimates and their errors.
    The bound guards against wrong samples, but not against a few stray fish in each of many bins.
    It is a quasi-likelihood: its AIC does not compare with another distribution's, and it cannot estimate `n`.
    Draws, moments and quantile residuals are the multinomial's. A standard fit uses `Multinomial`.

    Args:
        expected: Shape (..., bins), at least 0 and proportional to the expected counts. It need not sum to 1.
        n: The sample size of each row: one number, or shape (...). Each row of observations is rescaled to sum to it.
            The default is the row's own total, so give `n` with proportions.

    Raises:
        ModelError: If `expected` has fewer than two bins.

    Examples:
        >>> import admbpy as ad
        >>> lengths = ad.RobustMultinomial([0.6, 0.39, 0.01])
        >>> [round(float(p), 2) for p in lengths.outlier_probability([50, 30, 20])]
        [0.0, 0.0, 1.0]
    """

    normalised = False
    is_robust = True

    def _log_density(self, counts: Array, n: Array, weights: Array) -> Array:
        return jnp.sum(jnp.log(_likelihood_ratio(counts, n, weights) + _FLOOR), axis=-1)

    def outlier_probability(self, y: ArrayLike) -> Array:
        """For each bin, the floor's share of its likelihood.

        Args:
            y: The observations, with the event axes last.

        Returns:
            A probability for each element of `y`, which is 0 in an empty row.
        """
        counts, n, weights, empty = self._rows(y)
        return jnp.where(empty[..., None], 0.0, _FLOOR / (_likelihood_ratio(counts, n, weights) + _FLOOR))

    def standard(self) -> Distribution:
        return Multinomial(self.expected, self.n)


def _likelihood_ratio(counts: Array, n: Array, weights: Array) -> Array:
    """exp(-d) = (μ / c)^c exp(c - μ): each count's Poisson likelihood, over the most that it could be."""
    expected = n * weights / jnp.sum(weights, axis=-1, keepdims=True) + _LEAST_EXPECTED
    # Through a logarithm, the derivatives of μ and μ² near 0 would be differences of huge terms. So up to two
    # factors of μ^c are multiplied in as they are.
    one, two = counts >= 1, counts >= 2
    factors = jnp.where(one, expected, 1.0) * jnp.where(two, expected, 1.0)
    remaining_power = counts - jnp.where(one, 1.0, 0.0) - jnp.where(two, 1.0, 0.0)
    return factors * jnp.exp(remaining_power * jnp.log(expected) - count_log(counts, counts) + counts - expected)
