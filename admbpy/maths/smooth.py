"""Stand-ins for abs, min and max that have derivatives of every order."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.maths.recordable import recordable


@recordable
def smooth_abs(x: ArrayLike, width: float | np.ndarray | Array = 1e-3) -> Array:
    """√(x² + width²). It exceeds |x| by ``width`` at 0, and by about width² / (2|x|) far from it.

    If the optimum lies on the smoothed kink, the standard errors measure the smoothing and are far too small. The fit
    then warns, and a profile gives the right interval.

    Args:
        x: Values of any shape.
        width: How far the corner is rounded, in the units of the values. Default 0.001.

    Returns:
        An array of the arguments' broadcast shape.

    Examples:
        >>> import admbpy as ad
        >>> float(ad.smooth_abs(-4.0, width=3.0))
        5.0
    """
    return jnp.sqrt(jnp.asarray(x, dtype=float) ** 2 + width**2)


@recordable
def smooth_max(a: ArrayLike, b: ArrayLike, width: float | np.ndarray | Array = 1e-3) -> Array:
    """(a + b + smooth_abs(a - b, width)) / 2, which exceeds the larger by at most width / 2.

    Args:
        a: Values of any shape.
        b: Values of a shape that broadcasts with `a`.
        width: How far the corner is rounded, in the units of the values. Default 0.001.

    Returns:
        An array of the arguments' broadcast shape.
    """
    a, b = jnp.asarray(a, dtype=float), jnp.asarray(b, dtype=float)
    # Written as the larger plus a correction, so that a huge losing argument does not swamp the winner.
    larger = jnp.where(a > b, a, b)
    gap = jnp.where(a > b, a - b, b - a)
    return larger + 0.5 * width**2 / (smooth_abs(gap, width) + gap)


@recordable
def smooth_min(a: ArrayLike, b: ArrayLike, width: float | np.ndarray | Array = 1e-3) -> Array:
    """(a + b - smooth_abs(a - b, width)) / 2, which is below the smaller by at most width / 2.

    Args:
        a: Values of any shape.
        b: Values of a shape that broadcasts with `a`.
        width: How far the corner is rounded, in the units of the values. Default 0.001.

    Returns:
        An array of the arguments' broadcast shape.
    """
    return -smooth_max(-jnp.asarray(a, dtype=float), -jnp.asarray(b, dtype=float), width)
