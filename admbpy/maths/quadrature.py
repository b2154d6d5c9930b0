"""Fixed-node quadrature."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.errors import ModelError


@cache
def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def integrate(f: Callable[[Array], Any], lower: Any, upper: Any, nodes: int = 32) -> Array:
    """The integral of ``f`` between finite limits, by Gauss-Legendre quadrature.

    ``f`` takes one point, shaped like the limits, and may return an array; the result has that array's shape. It is
    differentiable in the limits and in whatever ``f`` uses. The rule is exact for polynomials of degree below
    2 * ``nodes`` and has no error control: double ``nodes`` to check it, and split the range at any kink.
    """
    if not isinstance(nodes, int | np.integer) or nodes < 1:
        raise ModelError(f"integrate needs a positive whole number of nodes; got {nodes!r}.")
    if any(np.isinf(limit).any() for limit in (lower, upper) if not isinstance(limit, Array)):
        raise ModelError("integrate needs finite limits. Stop where the integrand is negligible, or change variable.")
    start = jnp.asarray(lower, dtype=float)
    width = jnp.asarray(upper, dtype=float) - start
    points, weights = unit_rule(nodes)
    values = jax.vmap(lambda point: f(start + width * point) * width)(points)
    return jnp.tensordot(weights, values, axes=1)
