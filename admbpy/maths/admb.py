"""Functions that ADMB templates lean on, with ADMB's formulae."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.errors import ModelError


def regression(obs: Any, pred: Any) -> Array:
    """ADMB's concentrated least-squares objective, (n/2) log v, where v is the mean squared residual."""
    squares = _squared_residuals("regression", obs, pred)
    return 0.5 * squares.size * jnp.log(jnp.mean(squares))


def robust_regression(obs: Any, pred: Any, a: Any, constant_a: bool = False) -> Array:
    """ADMB's robust objective: -Σ log RobustNormal(obs; pred, s = a √v) - (n/2) log 2π, with v as in ``regression``.

    ``constant_a=True`` gives the overload that ADMB picks when ``a`` is not a parameter. It has 1 + z⁴ in place of
    1 + (z/3)⁴ in the fat tail, so it is not normalised and gives other estimates.
    """
    if np.ndim(a):
        raise ModelError(f"robust_regression needs a single number for a; got shape {np.shape(a)}.")
    squares = _squared_residuals("robust_regression", obs, pred)
    contamination, width = 0.05, 3.0
    variance = a**2 * jnp.mean(squares)
    z2 = squares / variance
    fat = 2 * contamination / (width * math.sqrt(math.pi)) / (1 + (z2 if constant_a else z2 / width**2) ** 2)
    return 0.5 * squares.size * jnp.log(variance) - jnp.sum(jnp.log((1 - contamination) * jnp.exp(-0.5 * z2) + fat))


def posfun(x: Any, eps: Any) -> tuple[Array, Array]:
    """``x`` kept positive, and the penalty to add to the objective for doing so.

    From ``eps`` > 0 upwards the value is x. Below, it is eps / (2 - x / eps) and the penalty is 0.01 (x - eps)².
    The value has the shape of ``x``; the penalty is summed over it.
    """
    x = jnp.asarray(x, dtype=float)
    low = x < eps
    shortfall = jnp.where(low, eps - x, 0.0)
    return jnp.where(low, eps / (1 + shortfall / eps), x), 0.01 * jnp.sum(shortfall**2)


def safe_exp(x: Any) -> Array:
    """ADMB's ``mfexp``: exp(x) for |x| <= 60, then still increasing but within a factor of 2 of exp(±60)."""
    x = jnp.asarray(x, dtype=float)
    high, low = x > 60, x < -60
    beyond = jnp.where(high, x - 60, jnp.where(low, -60 - x, 0.0))
    factor = 2 - 1 / (1 + beyond)
    return jnp.exp(jnp.where(high, 60.0, jnp.where(low, -60.0, x))) * jnp.where(high, factor, 1 / factor)


def _squared_residuals(function: str, obs: Any, pred: Any) -> Array:
    obs, pred = jnp.asarray(obs, dtype=float), jnp.asarray(pred, dtype=float)
    pairs = zip(pred.shape[::-1], obs.shape[::-1], strict=False)
    if pred.ndim > obs.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise ModelError(
            f"{function} got predictions of shape {pred.shape} for observations of shape {obs.shape}. "
            "Predictions may broadcast to the observations' shape but not enlarge it."
        )
    return (obs - pred) ** 2
