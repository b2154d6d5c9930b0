"""Functions that ADMB templates lean on, with ADMB's formulae."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.errors import ModelError
from admbpy.maths.recordable import recordable

# These four are ADMB's own constants.
_CONTAMINATION = 0.05  # the share of the fat-tailed part in robust_regression
_FAT_WIDTH = 3.0  # and how many times wider it is than the normal part
POSFUN_WEIGHT = 0.01
_EXP_LIMIT = 60.0


@recordable
def regression(obs: ArrayLike, pred: ArrayLike) -> Array:
    """ADMB's concentrated least-squares objective, (n/2) log v, where v is the mean squared residual.

    Args:
        obs: The n observations, of any shape. None may be missing.
        pred: Their predictions, of a shape that broadcasts to that of `obs`.

    Returns:
        One number, to add to the objective with `m.nll`.

    Raises:
        ModelError: If `pred` does not broadcast to the shape of `obs`.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.regression([1.0, 5.0], 3.0)), 4)  # log 4
        1.3863
    """
    squares = _squared_residuals("regression", obs, pred)
    return 0.5 * squares.size * jnp.log(jnp.mean(squares))


@recordable
def robust_regression(obs: ArrayLike, pred: ArrayLike, a: float | Array, constant_a: bool = False) -> Array:
    """ADMB's robust objective: -Σ log RobustNormal(obs; pred, s = a √v) - (n/2) log 2π, with v as in `regression`.

    Args:
        obs: The n observations, of any shape. None may be missing.
        pred: Their predictions, of a shape that broadcasts to that of `obs`.
        a: One positive number, usually a parameter: the sd of the normal part as a multiple of √v.
        constant_a: True gives the overload that ADMB picks when `a` is not a parameter. It has 1 + z⁴ in place of
            1 + (z/3)⁴ in the fat tail, so it is not normalised and gives other estimates. Default False.

    Returns:
        One number, to add to the objective with `m.nll`.

    Raises:
        ModelError: If `a` is an array, or `pred` does not broadcast to the shape of `obs`.
    """
    if np.ndim(a):
        raise ModelError(f"robust_regression needs a single number for a; got shape {np.shape(a)}.")
    squares = _squared_residuals("robust_regression", obs, pred)
    variance = a**2 * jnp.mean(squares)
    z2 = squares / variance
    fat_z2 = z2 if constant_a else z2 / _FAT_WIDTH**2
    fat = 2 * _CONTAMINATION / (_FAT_WIDTH * math.sqrt(math.pi)) / (1 + fat_z2**2)
    return 0.5 * squares.size * jnp.log(variance) - jnp.sum(jnp.log((1 - _CONTAMINATION) * jnp.exp(-0.5 * z2) + fat))


@recordable
def posfun(x: ArrayLike, eps: float | np.ndarray | Array) -> tuple[Array, Array]:
    """`x` kept positive, and the penalty to add to the objective for doing so.

    From `eps` upwards the value is x. Below, it is eps / (2 - x / eps) and the penalty is 0.01 (x - eps)².

    Args:
        x: Values of any shape.
        eps: The positive threshold: one number, or an array that broadcasts to `x`.

    Returns:
        The value, with the shape of `x`, and the penalty, summed to one number. Add the penalty with `m.nll`.

    Examples:
        >>> import admbpy as ad
        >>> biomass, penalty = ad.posfun([5.0, -2.0], 1.0)
        >>> biomass.tolist(), round(float(penalty), 4)
        ([5.0, 0.25], 0.09)
    """
    x = jnp.asarray(x, dtype=float)
    low = x < eps
    shortfall = jnp.where(low, eps - x, 0.0)
    value = jnp.where(low, eps / (1 + shortfall / eps), x)
    penalty = POSFUN_WEIGHT * jnp.sum(shortfall**2)
    return value, penalty


@recordable
def safe_exp(x: ArrayLike) -> Array:
    """ADMB's `mfexp`: exp(x) for |x| <= 60, then still increasing but within a factor of 2 of exp(±60).

    Args:
        x: Values of any shape.

    Returns:
        An array of that shape, which neither overflows nor rounds to 0.
    """
    x = jnp.asarray(x, dtype=float)
    high, low = x > _EXP_LIMIT, x < -_EXP_LIMIT
    beyond = jnp.where(high, x - _EXP_LIMIT, jnp.where(low, -_EXP_LIMIT - x, 0.0))
    factor = 2 - 1 / (1 + beyond)
    capped = jnp.where(high, _EXP_LIMIT, jnp.where(low, -_EXP_LIMIT, x))
    return jnp.exp(capped) * jnp.where(high, factor, 1 / factor)


def _squared_residuals(function: str, obs: ArrayLike, pred: ArrayLike) -> Array:
    obs, pred = jnp.asarray(obs, dtype=float), jnp.asarray(pred, dtype=float)
    pairs = zip(pred.shape[::-1], obs.shape[::-1], strict=False)
    if pred.ndim > obs.ndim or any(size not in (1, wanted) for size, wanted in pairs):
        raise ModelError(
            f"{function} got predictions of shape {pred.shape} for observations of shape {obs.shape}. "
            "Predictions may broadcast to the observations' shape but not enlarge it."
        )
    return (obs - pred) ** 2
