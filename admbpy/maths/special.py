"""Tail areas of the normal, gamma and beta distributions, differentiable to any order in every argument.

The incomplete gamma and beta functions are integrals over fixed nodes. There is no loop to compile, the work does not
grow with the shapes, and JAX differentiates under the integral sign. Each finds the logarithm of the tail that lies
away from the mode and takes the other as its complement.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.maths.loggamma import LOG_ROOT_TWO_PI, log_poisson_term
from admbpy.maths.quadrature import unit_rule
from admbpy.maths.recordable import recordable

_FAR_NORMAL_TAIL = 5.0  # standard deviations; from here Mills's ratio takes over from erfc, which would underflow
_HERMITE_NODES = 32  # enough to find that ratio to rounding
_NODES = 64  # of the Gauss-Legendre rule for the incomplete gamma and beta functions
_NEGLIGIBLE = -50.0  # the log of an integrand that no longer matters, even to a third derivative
_REACHES = 2 * 1.25 ** np.arange(22)  # candidate ends of the range, in units of the integrand's initial scale


@recordable
def gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """The regularised lower incomplete gamma function P(a, x), for a > 0 and x >= 0.

    Unlike JAX's own, it has derivatives of every order in every argument.

    Args:
        a: The shape parameter: a number or an array.
        x: The upper limit of the integral: a number or an array.

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.gammainc(1.0, 2.0)), 4)  # 1 - exp(-2)
        0.8647
    """
    return jnp.exp(log_gamma_tails(*_floats(a, x))[0])


@recordable
def gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """The regularised upper incomplete gamma function Q(a, x) = 1 - P(a, x), accurate where it is tiny.

    Unlike JAX's own, it has derivatives of every order in every argument.

    Args:
        a: The shape parameter, above 0: a number or an array.
        x: The lower limit of the integral, at least 0: a number or an array.

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.
    """
    return jnp.exp(log_gamma_tails(*_floats(a, x))[1])


@recordable
def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The regularised incomplete beta function I_x(a, b), for a > 0, b > 0 and 0 <= x <= 1.

    Unlike JAX's own, it has derivatives of every order in every argument.

    Args:
        a: The first shape parameter: a number or an array.
        b: The second shape parameter: a number or an array.
        x: The upper limit of the integral: a number or an array.

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.
    """
    a, b, x = _floats(a, b, x)
    return jnp.exp(log_beta_tails(a, b, x, 1 - x)[0])


def log_normal_tails(z: Array) -> tuple[Array, Array]:
    """log Φ(z) and log Φ(-z)."""
    is_lower = z < 0
    distance = jnp.where(is_lower, -z, z)
    far = distance > _FAR_NORMAL_TAIL
    near_tail = jnp.log(0.5 * lax.erfc(jnp.where(far, 0.0, distance) * math.sqrt(0.5)))
    # Mills's ratio times x is E[1 / (1 + Z² / x²)], which Gauss-Hermite quadrature finds to rounding beyond x = 5.
    x = jnp.where(far, distance, _FAR_NORMAL_TAIL)
    points, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    points, weights = points[points > 0], weights[points > 0]  # the integrand is even
    ratio = jnp.sum(weights / weights.sum() / (1 + points**2 * x[..., None] ** -2), axis=-1)
    far_tail = jnp.log(ratio) - jnp.log(x) - 0.5 * x**2 - LOG_ROOT_TWO_PI
    return both_tails(jnp.where(far, far_tail, near_tail), is_lower)


@jax.jit
def log_gamma_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x)."""
    a = jnp.where(a > 0, a, jnp.nan)
    at_edge = (x == 0) | (x == jnp.inf)
    is_lower = x < a + 1
    x = jnp.where(at_edge, a + 1, x)
    # Substitute t = x exp(±u). The lower tail uses P(a, x) = term + P(a + 1, x), as a tiny shape decays too slowly.
    sign = jnp.where(is_lower, -1.0, 1.0)
    power = jnp.where(is_lower, a + 1, a)

    def exponent(u: Array) -> Array:
        return power[..., None] * u - x[..., None] * jnp.expm1(u)

    area = _decaying_integral(exponent, sign, jnp.abs(power - x) + jnp.sqrt(x))
    tail = log_poisson_term(a, x) + jnp.log(jnp.where(is_lower, 1 + x * area, a * area))
    return both_tails(jnp.where(at_edge & (a > 0), -jnp.inf, tail), is_lower)


@jax.jit
def log_beta_tails(a: Array, b: Array, x: Array, rest: Array) -> tuple[Array, Array]:
    """log I_x(a, b) and log(1 - I_x(a, b)). The caller supplies rest = 1 - x, which x alone loses near 1."""
    valid = (a > 0) & (b > 0) & (x >= 0) & (rest >= 0)
    is_lower = x * (b + 1) < rest * (a + 1)
    a, b = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a)
    x, rest = jnp.where(is_lower, x, rest), jnp.where(is_lower, rest, x)
    at_edge = x == 0
    total = a + b
    x, rest = jnp.where(at_edge, a / (total + 2), x), jnp.where(at_edge, (b + 2) / (total + 2), rest)
    # Substitute logit t = logit x - u in I_x(a + 1, b). Writing it in the smaller of x and 1 - x keeps its digits.
    low = x < rest
    sign = jnp.where(low, -1.0, 1.0)
    power = jnp.where(low, a + 1, b)
    share = jnp.where(low, x, rest)

    def exponent(u: Array) -> Array:
        return power[..., None] * u - (total[..., None] + 1) * jnp.log1p(share[..., None] * jnp.expm1(u))

    area = _decaying_integral(exponent, sign, (a + 1) * rest - b * x + jnp.sqrt((total + 1) * x * rest))
    terms = log_poisson_term(jnp.stack([a, b, total]), jnp.stack([total * x, total * rest, total]))
    tail = terms[0] + terms[1] - terms[2] + jnp.log(b / total * (1 + total * x * area))
    return both_tails(jnp.where(valid, jnp.where(at_edge, -jnp.inf, tail), jnp.nan), is_lower)


def both_tails(log_tail: Array, is_lower: Array) -> tuple[Array, Array]:
    """The log lower and log upper tails, from whichever of them is known."""
    other = log_complement(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def log_complement(log_p: Array) -> Array:
    """log(1 - p) from log p. Rounding can put log p at or just above 0 when the complement is below 1e-15."""
    return _log_complement(jnp.where(log_p >= 0, -1e-17, log_p))


@jax.custom_jvp
def _log_complement(log_p: Array) -> Array:
    return jnp.where(log_p < -1, jnp.log1p(-jnp.exp(log_p)), jnp.log(-jnp.expm1(log_p)))


@jax.custom_jvp
def _odds(log_p: Array) -> Array:
    return 1 / jnp.expm1(-log_p)


_log_complement.defjvps(lambda change, _, log_p: -_odds(log_p) * change)
_odds.defjvps(lambda change, odds, _: odds * (1 + odds) * change)


def _decaying_integral(exponent: Callable[[Array], Array], sign: Array, rate: Array) -> Array:
    """∫ exp(exponent(sign u)) du over u > 0, for a concave exponent that falls from 0 at about the given rate."""
    unit = lax.stop_gradient(sign / rate)
    negligible = exponent(unit[..., None] * _REACHES) < _NEGLIGIBLE
    end = unit * jnp.min(jnp.where(negligible, _REACHES, _REACHES[-1]), axis=-1)
    points, weights = unit_rule(_NODES)
    return jnp.abs(end) * jnp.sum(weights * jnp.exp(exponent(end[..., None] * points)), axis=-1)


def _floats(*values: ArrayLike) -> list[Array]:
    return [jnp.asarray(value, dtype=float) for value in values]
