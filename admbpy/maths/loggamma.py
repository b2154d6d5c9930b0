"""Combinations of log gamma functions, arranged so that their large terms cancel on paper and not in floating point.

All rest on Stirling's series, whose derivatives are rational functions and so are cheap to compile and to run.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# Coefficients of 1/z, 1/z³, ... in Stirling's series. From z = 9 the first one left out adds under 2e-16.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 9


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """c[0] + c[1] x + c[2] x² + ..., by Horner's rule."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _remainder(x: Array, order: int) -> Array:
    """A derivative of log x! - x log z + z, where z = x + 9. The function grows only as log x does."""
    inverse = 1 / (x + _SHIFT)
    terms = [c * (-1) ** order * math.perm(2 * k + order, order) for k, c in enumerate(_STIRLING)]
    series = inverse ** (order + 1) * polynomial(terms, inverse * inverse)
    if order == 0:
        product = jnp.sqrt(inverse)
        for i in range(1, _SHIFT):
            product = product * (1 - i * inverse)
        return series + LOG_ROOT_TWO_PI - jnp.log(product)
    poles = (_SHIFT - 0.5) * inverse**order
    for i in range(1, _SHIFT):
        poles = poles - (x + i) ** -order
    return series + (-1) ** (order - 1) * math.factorial(order - 1) * poles


@_remainder.defjvp
def _remainder_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _remainder(primals[0], order), _remainder(primals[0], order + 1) * tangents[0]


def log_factorial(x: Array) -> Array:
    """log Γ(x + 1) for x >= 0."""
    z = x + _SHIFT
    return jnp.where(x == 0, 0.0, x * jnp.log(z) - z + _remainder(x, 0))


def log_poisson_term(x: Array, mean: Array) -> Array:
    """x log(mean) - mean - log x! for real x >= 0 and mean > 0, accurate however large both are."""
    ratio = mean / (x + _SHIFT)
    excess = ratio - 1
    return x * (jnp.log(ratio) - excess) - _SHIFT * excess - _remainder(x, 0)


def stirling_error(inverse: Array) -> Array:
    """log x! - (x + ½) log x + x - ½ log 2π as a function of 1/x, in which it is smooth down to 0."""
    large = inverse < 1 / _SHIFT
    small_inverse, x = jnp.where(large, inverse, 0.0), 1 / jnp.where(large, 1.0, inverse)
    direct = _remainder(x, 0) + x * jnp.log(x + _SHIFT) - (x + 0.5) * jnp.log(x) - (_SHIFT + LOG_ROOT_TWO_PI)
    return jnp.where(large, small_inverse * polynomial(_STIRLING, small_inverse**2), direct)


def log1p_shortfall(t: Array, one_plus_t: Array) -> Array:
    """log(1 + t) / t - 1, smooth through t = 0. The caller supplies 1 + t, which t alone loses near -1."""
    near = jnp.abs(t) < 0.1
    small = jnp.where(near, t, 0.0)
    s = small / (2 + small)  # log(1 + t) = 2 atanh(s)
    series = (1 - s) * s**2 * polynomial([1 / k for k in range(3, 17, 2)], s**2) - s
    return jnp.where(near, series, jnp.log(jnp.where(near, 2.0, one_plus_t)) / jnp.where(near, 1.0, t) - 1)


def log_rising_excess(a: Array, k: Any) -> Array:
    """log Γ(a + k) - log Γ(a) - k log a, which tends to 0 as a grows."""
    t = k / a
    errors = stirling_error(1 / (a + k)) - stirling_error(1 / a)
    return k * log1p_shortfall(t, 1 + t) + (k - 0.5) * jnp.log1p(t) + errors


def log_beta(a: Array, b: Array) -> Array:
    """log Γ(a) + log Γ(b) - log Γ(a + b), accurate when one argument dwarfs the other."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return log_factorial(small) - jnp.log(small) - small * jnp.log(large) - log_rising_excess(large, small)


def count_log(count: Array, p: Array) -> Array:
    """count * log(p), where a count of 0 gives 0 and zero derivatives whatever p is."""
    return count * jnp.log(jnp.where(count == 0, 1.0, p))
