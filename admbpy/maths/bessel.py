"""The Bessel function K and the Matérn correlation, differentiable to any order in every argument.

K(ν, x) is the integral of exp(-x cosh t) cosh(νt) over t > 0. As in ``special.py`` the nodes are fixed in number, and
JAX differentiates under the integral sign. Neither JAX nor SciPy has the derivative in the order.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.maths.quadrature import unit_rule
from admbpy.maths.recordable import recordable

_NODES = 40  # of the Gauss-Legendre rule, in each of the two parts of the range
_DROP = 50.0  # in the log of the integrand from its peak, beyond which it no longer matters, even to a third derivative
_CLIFF = 8.0  # at a small x the integrand is a long slope that ends in a cliff this wide, which needs nodes of its own


@recordable
def bessel_k(order: ArrayLike, x: ArrayLike) -> Array:
    """The modified Bessel function of the second kind, with derivatives of every order in both arguments.

    The arguments are in the order of SciPy's `kv`. R's `besselK` has them the other way round.

    Args:
        order: Any real number, or an array of them.
        x: A number or an array, at least 0.

    Returns:
        An array of the arguments' broadcast shape. It is infinite where x is 0, and NaN where x is negative.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.bessel_k(0.5, 1.0)), 4)  # sqrt(π / 2) exp(-1)
        0.4611
    """
    order, x = jnp.asarray(order, dtype=float), jnp.asarray(x, dtype=float)
    at_edge = (x == 0) | (x == jnp.inf)
    inside = jnp.exp(_log_bessel_k(order, jnp.where(at_edge, 1.0, x)))
    return jnp.where(at_edge, jnp.where(x == 0, jnp.inf, 0.0), inside)


@recordable
def matern(distance: ArrayLike, scale: ArrayLike, smoothness: ArrayLike) -> Array:
    """The Matérn correlation, 2^(1 - ν) / Γ(ν) × u^ν × K(ν, u), where u = distance / scale and ν is the smoothness.

    This is TMB's `matern(u, phi, kappa)`. It has derivatives of every order in every argument. At a distance of 0 it
    is exactly 1, and its derivatives are 0.

    Args:
        distance: A number or an array, at least 0, such as the matrix of distances between sites.
        scale: Above 0, in the unit of the distances. At √(8ν) times the scale, the correlation is about 0.13.
        smoothness: ν, above 0. At 0.5 the correlation is exp(-u), and at 1.5 it is (1 + u) exp(-u).

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.

    Examples:
        >>> import admbpy as ad
        >>> ad.matern([0.0, 2.0], scale=2.0, smoothness=0.5).round(4).tolist()
        [1.0, 0.3679]
    """
    distance, scale, smoothness = (jnp.asarray(value, dtype=float) for value in (distance, scale, smoothness))
    at_edge = (distance == 0) | (distance == jnp.inf)
    u = jnp.where(at_edge, 1.0, distance) / scale
    log_inside = math.log(2) + smoothness * jnp.log(u / 2) - lax.lgamma(smoothness) + _log_bessel_k(smoothness, u)
    correlation = jnp.where(at_edge, jnp.where(distance == 0, 1.0, 0.0), jnp.exp(log_inside))
    return jnp.where((scale > 0) & (smoothness > 0), correlation, jnp.nan)


@jax.jit
def _log_bessel_k(order: Array, x: Array) -> Array:
    order = jnp.where(order < 0, -order, order)  # K is even in its order; abs would lose the curvature at 0
    points, weights, height = _rule(lax.stop_gradient(order), lax.stop_gradient(x))
    exponents = _exponent(order[..., None], x[..., None], points) - height[..., None]
    integrand = jnp.exp(exponents) * (1 + jnp.exp(-2 * order[..., None] * points)) / 2
    return height - x + jnp.log(jnp.sum(weights * integrand, axis=-1))


def _exponent(order: Array, x: Array, t: Array) -> Array:
    """νt - x (cosh t - 1), in a form that keeps its digits where t is small."""
    return order * t - 2 * x * jnp.sinh(t / 2) ** 2


def _rule(order: Array, x: Array) -> tuple[Array, Array, Array]:
    """Points and weights along a new last axis, and the exponent at its peak."""
    peak = jnp.arcsinh(order / x)
    # With r the curvature at the peak, the exponent falls by at least r (cosh w - 1) at w to its right, and by at least
    # r w² / (2 + w) at w to its left.
    reach = _DROP / (x * jnp.cosh(peak))
    start = jnp.maximum(peak - reach - jnp.sqrt(2 * reach), 0.0)
    end = peak + 2 * jnp.arcsinh(jnp.sqrt(reach / 2))
    join = jnp.maximum((start + end) / 2, end - _CLIFF)

    unit_points, unit_weights = unit_rule(_NODES)
    parts = [(left[..., None], (right - left)[..., None]) for left, right in ((start, join), (join, end))]
    points = jnp.concatenate([left + width * unit_points for left, width in parts], axis=-1)
    weights = jnp.concatenate([width * unit_weights for _, width in parts], axis=-1)
    return points, weights, _exponent(order, x, peak)
