"""Stand-ins for abs, min and max that have derivatives of every order."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def smooth_abs(x: Any, width: Any = 1e-3) -> Array:
    """√(x² + width²). It exceeds |x| by ``width`` at 0, and by about width² / (2|x|) far from it."""
    return jnp.sqrt(jnp.asarray(x, dtype=float) ** 2 + width**2)


def smooth_max(a: Any, b: Any, width: Any = 1e-3) -> Array:
    """(a + b + smooth_abs(a - b, width)) / 2, which exceeds the larger by at most width / 2."""
    a, b = jnp.asarray(a, dtype=float), jnp.asarray(b, dtype=float)
    # Written as the larger plus a correction, so that a huge losing argument does not swamp the winner.
    larger, gap = jnp.where(a > b, a, b), jnp.where(a > b, a - b, b - a)
    return larger + 0.5 * width**2 / (smooth_abs(gap, width) + gap)


def smooth_min(a: Any, b: Any, width: Any = 1e-3) -> Array:
    """(a + b - smooth_abs(a - b, width)) / 2, which is below the smaller by at most width / 2."""
    return -smooth_max(-jnp.asarray(a, dtype=float), -jnp.asarray(b, dtype=float), width)
