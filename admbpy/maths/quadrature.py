"""Fixed-node quadrature."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.errors import ModelError
from admbpy.maths.recordable import recordable


@cache
def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def check_rule(nodes: int, known_limits: Iterable[ArrayLike]) -> None:
    if not isinstance(nodes, int | np.integer) or nodes < 1:
        raise ModelError(f"integrate needs a positive whole number of nodes; got {nodes!r}.")
    if any(np.isinf(np.asarray(limit)).any() for limit in known_limits):
        raise ModelError("integrate needs finite limits. Stop where the integrand is negligible, or change variable.")


@recordable
def integrate(f: Callable[[Array], Array | float], lower: ArrayLike, upper: ArrayLike, nodes: int = 32) -> Array:
    """The integral of `f` between finite limits, by Gauss-Legendre quadrature.

    It is differentiable in the limits and in whatever `f` uses. The rule is exact for polynomials of degree below
    2 × `nodes` and has no error control: double `nodes` to check it, and split the range at any kink.

    Args:
        f: A function written with `jax.numpy`. It takes one point, shaped like the limits, and may return an array.
        lower: The lower limit: one number, or an array for several integrals at once.
        upper: The upper limit, of a shape that broadcasts with `lower`.
        nodes: The number of points at which `f` is evaluated. Default 32.

    Returns:
        An array with the shape of what `f` returns.

    Raises:
        ModelError: If `nodes` is not a positive whole number, or a limit given as data is infinite.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.integrate(lambda x: x**2, 0.0, 3.0)), 6)
        9.0
    """
    check_rule(nodes, [limit for limit in (lower, upper) if not isinstance(limit, Array)])
    start = jnp.asarray(lower, dtype=float)
    width = jnp.asarray(upper, dtype=float) - start
    points, weights = unit_rule(nodes)
    values = jax.vmap(lambda point: f(start + width * point) * width)(points)
    return jnp.tensordot(weights, values, axes=1)
