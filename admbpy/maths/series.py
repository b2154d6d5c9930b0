"""Sums of smooth terms over any number of whole numbers, from a fixed number of evaluations.

A short sum is taken term by term. A long one is an integral, with Gregory's corrections at its two ends. The points and
weights carry no derivatives, so JAX differentiates the terms alone.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.maths.quadrature import unit_rule

LARGEST_COUNT = 1e15  # a little further, floats skip whole numbers and a sum over them means nothing
_NEGLIGIBLE = 45.0  # the fall in the log of a term after which it no longer matters, even to a third derivative
_LEAST_REACH = 4.0  # terms, so that a variance and its derivatives are found even where one term has all the weight
_HALVINGS = 10  # of the range of the log of the reach, which finds it to 4%
_END_TERMS = 32  # taken one by one at each end of a long sum, where the terms may change quickly
_DIFFERENCES = 13  # in Gregory's formula; they use the innermost of those terms
_NODES = 64  # of the Gauss-Legendre rule between the two ends


def last_that_matters(log_term: Callable[[Array], Array], start: Array, end: Array | float) -> Array:
    """Going from ``start`` towards ``end``, a whole number beyond which the terms are negligible beside the first."""
    floor = log_term(start) - _NEGLIGIBLE

    def at(log_distance: Array) -> Array:
        distance = jnp.ceil(jnp.exp(log_distance))
        return jnp.clip(end, start - distance, start + distance)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        middle = (near + far) / 2
        is_negligible = log_term(at(middle)) < floor
        return jnp.where(is_negligible, near, middle), jnp.where(is_negligible, middle, far)

    widest = jnp.full_like(floor, math.log(_LEAST_REACH)), jnp.full_like(floor, math.log(2 * LARGEST_COUNT))
    return lax.stop_gradient(at(lax.fori_loop(0, _HALVINGS, halve, widest)[1]))


@cache
def _end_weights() -> np.ndarray:
    """Of the first terms of a sum, if an integral takes over ``_DIFFERENCES`` terms before they end."""
    gregory = [1.0]  # the coefficients of x / log(1 + x)
    for n in range(1, _DIFFERENCES + 1):
        gregory.append(-sum(gregory[n - k] * (-1) ** k / (k + 1) for k in range(1, n + 1)))
    corrections = [
        sum(gregory[order + 1] * (-1) ** (order - k) * math.comb(order, k) for order in range(k, _DIFFERENCES))
        for k in range(_DIFFERENCES)
    ]
    return np.concatenate([np.ones(_END_TERMS - _DIFFERENCES), corrections])


def series_rule(first: Array, last: Array, most: Array | float = math.inf) -> tuple[Array, Array]:
    """Points and weights along a new first axis, for a sum from ``first`` to ``last``. Some weights are negative.

    The terms must be defined between whole numbers, and may behave as powers do near 0 and near ``most``. The weights
    are NaN if the sum reaches ``LARGEST_COUNT``.
    """
    first, last, most = lax.stop_gradient(jnp.broadcast_arrays(first, last, most))

    def column(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(1,) * first.ndim)

    n_points = 2 * _END_TERMS + _NODES
    is_short = last - first < n_points
    every = first + column(np.arange(n_points))

    # The integral is over the log of the odds of x + 1 within most + 2, in which such powers are smooth.
    inset = _END_TERMS - _DIFFERENCES
    inverse_range = 1 / (most + 2)
    start, end = ((x + 1) / (1 - (x + 1) * inverse_range) for x in (first + inset, last - inset))
    width = jnp.log(end / start)
    nodes, node_weights = map(column, unit_rule(_NODES))
    odds = start * jnp.exp(width * nodes)
    shifted = odds / (1 + odds * inverse_range)
    inner_weights = width * node_weights * shifted / (1 + odds * inverse_range)

    steps = column(np.arange(_END_TERMS))
    end_weights = jnp.broadcast_to(column(_end_weights()), (_END_TERMS, *first.shape))
    points = jnp.concatenate([first + steps, shifted - 1, last - steps])
    weights = jnp.concatenate([end_weights, inner_weights, end_weights])
    weights = jnp.where(is_short, every <= last, weights)
    return jnp.where(is_short, jnp.minimum(every, last), points), jnp.where(last < LARGEST_COUNT, weights, jnp.nan)


def log_sum(log_terms: Array, weights: Array | float = 1.0) -> Array:
    """log Σ weights × exp(log_terms) along the first axis."""
    largest = lax.stop_gradient(jnp.max(log_terms, axis=0))
    return largest + jnp.log(jnp.sum(weights * jnp.exp(log_terms - largest), axis=0))
