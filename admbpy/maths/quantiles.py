"""Quantiles of the gamma and beta distributions, differentiable to any order in the probability and the shapes.

Each is found as y, the log of a gamma variable or the logit of a beta one. The density of y is log-concave, and so are
its tails, which makes Halley's method on the log of the smaller tail safe. Derivatives come from the implicit function
theorem, so the search is never differentiated, and those in the probability need only the density.

The tails are integrated here, and not by ``special.py``. Its care for digits that a quantile does not need would be
compiled into each of Laplace's programs, at twice the cost, and it cannot go where exp(y) underflows.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.typing import ArrayLike

from admbpy.maths.quadrature import unit_rule
from admbpy.maths.recordable import is_recording, recordable
from admbpy.maths.rules import with_rule_kept

_CLOSE = 1e-5  # a miss in the log of the tail, after which one more of Halley's steps leaves only rounding
_MOST_STEPS = 50
_STEPS_ON_TAPE = 10  # a tape cannot stop early; shapes from 1e-3 to 1e5 need no more
_EDGE = 1000.0  # the size of y that stands for infinity, which it is once it is exponentiated
_NODES = 64  # of the Gauss-Legendre rule for a tail
_DROP = 45.0  # in the log density, beyond which it no longer matters, even to a third derivative

Shapes = tuple[Array, ...]


class _Family(NamedTuple):
    """The distribution of y. Each function also takes the shapes."""

    log_total: Callable[..., Array]  # of the kernel, which is the density without its constant
    log_kernel: Callable[..., tuple[Array, Array]]  # y -> it, and its slope in y
    tail: Callable[..., tuple[Array, Array]]  # y -> -1 for the lower or 1 for the upper, and its area over the density
    guess: Callable[..., Array]  # p and the log total -> y


def gamma_quantile(p: ArrayLike, shape: ArrayLike, *, scale: ArrayLike = 1.0) -> Array:
    """The value below which a gamma variable falls with probability p, as R's `qgamma`.

    It has derivatives of every order in every argument. Where p is 0 they are taken as 0.

    Args:
        p: A probability, or an array of them.
        shape: The shape parameter, above 0.
        scale: The scale parameter, above 0. The mean is shape × scale. Default 1.

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.gamma_quantile(0.5, 1.0, scale=10.0)), 4)  # 10 log 2
        6.9315
    """
    return _gamma_quantile(is_recording(), p, shape, scale)


def beta_quantile(p: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    """The value below which a beta variable falls with probability p, as R's `qbeta`.

    It has derivatives of every order in every argument. Where p is 0 or 1 they are taken as 0.

    Args:
        p: A probability, or an array of them.
        a: The first shape parameter, above 0. The mean is a / (a + b).
        b: The second shape parameter, above 0.

    Returns:
        An array of the arguments' broadcast shape, with NaN where one is out of range.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.beta_quantile(0.25, 2.0, 1.0)), 4)  # the square root of p
        0.5
    """
    return _beta_quantile(is_recording(), p, a, b)


@recordable
def _gamma_quantile(on_tape: bool, p: ArrayLike, shape: ArrayLike, scale: ArrayLike) -> Array:
    scale = jnp.asarray(scale, dtype=float)
    return jnp.where(scale > 0, scale, jnp.nan) * jnp.exp(_quantile_of_y(_GAMMA, on_tape, p, shape))


@recordable
def _beta_quantile(on_tape: bool, p: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    return lax.logistic(_quantile_of_y(_BETA, on_tape, p, a, b))


def _quantile_of_y(family: _Family, on_tape: bool, *args: ArrayLike) -> Array:
    p, *shapes = (jnp.asarray(value, dtype=float) for value in args)
    if on_tape:
        return _in_fixed_steps(family, p, tuple(shapes))
    return with_rule_kept(partial(_solved, family), p, tuple(shapes))


def _at_edge(p: Array) -> Array:
    return (p == 0) | (p == 1)


def _finished(p: Array, y: Array, miss: Array) -> Array:
    """With the edges put in, and NaN where the search failed or an argument is out of range."""
    return jnp.where(miss <= _CLOSE, jnp.where(_at_edge(p), jnp.where(p == 0, -_EDGE, _EDGE), y), jnp.nan)


def _halley_step(family: _Family, p: Array, y: Array, log_total: Array, shapes: Shapes) -> tuple[Array, Array]:
    """The next y, and the miss at this one."""
    log_kernel, kernel_slope = family.log_kernel(y, *shapes)
    log_density = log_kernel - log_total
    side, area = family.tail(y, *shapes)
    found = jnp.exp(log_density) * area
    is_smaller = (side < 0) == (p < 0.5)
    log_tail = jnp.where(is_smaller, log_density + jnp.log(area), jnp.log(1 - found))
    miss = log_tail - jnp.log(jnp.where(p < 0.5, p, 1 - p))
    slope = jnp.where(p < 0.5, 1.0, -1.0) * jnp.exp(log_density - log_tail)
    newton = -miss / slope
    damping = 1 + newton * (kernel_slope - slope) / 2
    return y + newton / jnp.maximum(damping, 0.5), jnp.abs(miss)  # at most twice Newton's step


def _start(family: _Family, p: Array, shapes: Shapes) -> tuple[Array, Array, Array]:
    """The probability to search for, a guess at its y, and the log total, which is NaN for shapes out of range."""
    log_total = jnp.where(reduce(jnp.minimum, shapes) > 0, family.log_total(*shapes), jnp.nan)
    inside = jnp.where(_at_edge(p), 0.5, p)
    return inside, family.guess(inside, log_total, *shapes), log_total


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _solved(family: _Family, p: Array, shapes: Shapes) -> Array:
    inside, guess, log_total = _start(family, p, shapes)

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        count, _, miss = state
        return (count < _MOST_STEPS) & jnp.any(miss > _CLOSE)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, y, _ = state
        return count + 1, *_halley_step(family, inside, y, log_total, shapes)

    _, y, miss = lax.while_loop(is_unfinished, step, (jnp.zeros((), int), guess, jnp.ones_like(guess)))
    return _finished(p, y, miss)


def _solved_jvp(family: _Family, point: tuple[Array, Shapes], changes: tuple[Array, Shapes]) -> tuple[Array, Array]:
    """Only the arguments that move are differentiated. Random effects usually move p alone, which is the cheap one."""
    (p, shapes), (p_change, shape_changes) = point, changes
    y = with_rule_kept(partial(_solved, family), p, shapes)
    # This makes the derivatives 0 at the edges. A where around them would be copied into every higher derivative.
    edges = jnp.where(_at_edge(p), -jnp.inf, 0.0)
    terms = []
    if not isinstance(p_change, SymbolicZero):
        terms.append(jnp.exp(edges + family.log_total(*shapes) - family.log_kernel(y, *shapes)[0]) * p_change)
    for i, change in enumerate(shape_changes):
        if not isinstance(change, SymbolicZero):
            terms.append(jnp.exp(edges) * _shape_slope(family, i, y, shapes) * change)
    return y, reduce(jnp.add, terms) if terms else jnp.zeros_like(y)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


def _shape_slope(family: _Family, i: int, y: Array, shapes: Shapes) -> Array:
    """The derivative of y in one of the shapes, which keeps the tail as it was."""

    def parts(shape: Array) -> tuple[Array, Array, Array]:
        moved = (*shapes[:i], shape, *shapes[i + 1 :])
        return *family.tail(y, *moved), family.log_kernel(y, *moved)[0] - family.log_total(*moved)

    (side, area, _), (_, area_slope, score) = jax.jvp(parts, (shapes[i],), (jnp.ones_like(shapes[i]),))
    return side * (area_slope + area * score)


def _in_fixed_steps(family: _Family, p: Array, shapes: Shapes) -> Array:
    """For a tape, which takes no rules. Two steps from the answer have its first eight derivatives."""
    inside, y, log_total = _start(family, p, shapes)
    for _ in range(_STEPS_ON_TAPE - 2):
        y, _ = _halley_step(family, inside, y, log_total, shapes)
    y, miss = _halley_step(family, inside, lax.stop_gradient(y), log_total, shapes)
    y, _ = _halley_step(family, inside, y, log_total, shapes)
    return _finished(p, y, miss)


def _area(exponent: Callable[[Array], Array], rate: Array, reach: Array) -> Array:
    """∫ exp(exponent(u)) du from 0 to the reach. Nodes spread out from 1 / rate, as a small shape has two scales."""
    rate = lax.stop_gradient(rate)[..., None]
    span = jnp.log(1 + rate * lax.stop_gradient(reach)[..., None])
    points, weights = unit_rule(_NODES)
    u = (jnp.exp(span * points) - 1) / rate
    return jnp.sum(weights * jnp.exp(exponent(u) + span * points), axis=-1) * (span / rate)[..., 0]


def _rough_normal_quantile(p: Array) -> Array:
    """Hastings's approximation, which is within 0.003 and compiles to far less than the exact one."""
    t = jnp.sqrt(-2 * jnp.log(jnp.minimum(p, 1 - p)))
    distance = t - (2.30753 + 0.27061 * t) / (1 + (0.99229 + 0.04481 * t) * t)
    return jnp.where(p < 0.5, -distance, distance)


def _gamma_log_kernel(y: Array, a: Array) -> tuple[Array, Array]:
    return a * y - jnp.exp(y), a - jnp.exp(y)


def _gamma_tail(y: Array, a: Array) -> tuple[Array, Array]:
    x = jnp.exp(y)
    is_lower = x < a + 1
    side = jnp.where(is_lower, -1.0, 1.0)

    def exponent(u: Array) -> Array:
        shift = side[..., None] * u
        return a[..., None] * shift - x[..., None] * (jnp.exp(shift) - 1)

    # The exponent is below x - a u on the lower side, and below -x u² / 2 on the upper.
    reach = jnp.where(is_lower, (_DROP + x) / a, jnp.sqrt(2 * _DROP / x))
    return side, _area(exponent, 1 + jnp.abs(a - x) + jnp.sqrt(x), reach)


def _gamma_guess(p: Array, log_total: Array, a: Array) -> Array:
    """Wilson and Hilferty's cube of a normal variable, or a lower bound that is exact for small quantiles."""
    cube_root = jnp.maximum(1 - 1 / (9 * a) + _rough_normal_quantile(p) / (3 * jnp.sqrt(a)), 0.0)
    return jnp.maximum(jnp.log(a * cube_root**3), (jnp.log(p * a) + log_total) / a)


def _beta_log_total(a: Array, b: Array) -> Array:
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _beta_log_kernel(y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    size = jnp.where(y < 0, -y, y)
    return -jnp.where(y < 0, a, b) * size - (a + b) * jnp.log1p(jnp.exp(-size)), a - (a + b) * lax.logistic(y)


def _beta_tail(y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    is_lower = y < jnp.log((a + 1) / (b + 1))
    side = jnp.where(is_lower, -1.0, 1.0)
    # An upper tail is the lower one of -y, with the shapes swapped.
    a, b = jnp.where(is_lower, a, b), jnp.where(is_lower, b, a)
    x, rest = lax.logistic(-side * y), lax.logistic(side * y)
    # Writing it in the smaller of x and 1 - x keeps its digits. But with a small shape, exp(u) would overflow.
    in_rest = (rest < x) & (a > 1)
    sign, power, share = jnp.where(in_rest, 1.0, -1.0), jnp.where(in_rest, b, a), jnp.where(in_rest, rest, x)

    def exponent(u: Array) -> Array:
        shift = sign[..., None] * u
        return power[..., None] * shift - (a + b)[..., None] * jnp.log1p(share[..., None] * (jnp.exp(shift) - 1))

    reach = (_DROP - (a + b) * jnp.log(rest)) / a  # the exponent is below -a u - (a + b) log(1 - x)
    return side, _area(exponent, 1 + jnp.abs(a * rest - b * x) + jnp.sqrt((a + b) * x * rest), reach)


def _beta_guess(p: Array, log_total: Array, a: Array, b: Array) -> Array:
    """A normal variable, kept between two bounds that are exact in the far tails."""
    normal = jnp.log(a / b) + _rough_normal_quantile(p) * jnp.sqrt(1 / a + 1 / b)
    return jnp.clip(normal, (jnp.log(p * a) + log_total) / a, -(jnp.log((1 - p) * b) + log_total) / b)


_GAMMA = _Family(lax.lgamma, _gamma_log_kernel, _gamma_tail, _gamma_guess)
_BETA = _Family(_beta_log_total, _beta_log_kernel, _beta_tail, _beta_guess)
