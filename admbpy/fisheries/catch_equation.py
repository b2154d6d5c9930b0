"""Solve Baranov's catch equation for the fishing that gives known landings.

The solution is the fixed point of ``_needed``. The search for it is not differentiated: the implicit function theorem
gives the derivatives from the solution alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.fisheries.dynamics import Values, baranov
from admbpy.maths.recordable import is_recording, recordable

_HIGHEST_F_IN_A_PERIOD = 5  # it catches over 99% of the fish that are fully selected
_LAST_STEP = 1e-6  # relative; Newton's method squares the error, so a step this short leaves next to none
_MOST_STEPS = 50  # three or four are usual; more are taken only where the stock can barely give the landings
_RECORDED_ITERATIONS = 24  # enough for the accuracy that fishing_from_landings states
_TINY = 1e-30  # keeps a division finite where a fleet has no fish to catch


class _Period(NamedTuple):
    """One period's fishery. The last axis runs over all the groups of fish, such as each class in each zone."""

    landings: Values
    f: Values
    pattern: jax.Array
    exposed: jax.Array  # the pattern times the weight that would be landed if a fleet killed the whole group
    M: Values
    years: float


def fishing_from_landings(
    landings: jax.Array | np.ndarray, f: Values, pattern: Values, landed: Values, N: Values, M: Values, years: float
) -> jax.Array:
    """The fishing intensity with which each fleet takes its landings in one period.

    A fleet's fishing mortality is its intensity times its `pattern`. Baranov's equation is solved by Newton's
    method, and the derivatives, of any order, are those of the exact solution. Under `ad.loops` it is iterated a fixed
    number of times instead, which is good to 1e-8 while `Z * years` is at most 1. No intensity is solved above
    `5 / years`, so landings that the stock cannot give are left short, without an error.

    Args:
        landings: Each fleet's landings in weight, shape (fleets,). A 0 means that the fleet's `f` is used as it is.
        f: The intensity per year of the fleets whose `landings` are 0, shape (fleets,).
        pattern: The fishing mortality for an intensity of 1, shape (fleets, *N.shape).
        landed: The weight landed for each fish that a fleet kills, in the shape of `pattern`.
        N: The number of fish at the start of the period, of any shape, such as (zones, classes).
        M: Natural mortality per year: one number, or one for each element of `N.ravel()`.
        years: The length of the period, in years.

    Returns:
        Each fleet's intensity per year, shape (fleets,).

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> landings, one = np.array([236.1]), np.ones((1, 1))
        >>> f = fisheries.fishing_from_landings(landings, np.zeros(1), one, one, N=np.array([1000.0]), M=0.2, years=1)
        >>> round(float(f[0]), 3)
        0.3
    """
    if is_recording():  # a tape cannot stop when it has converged
        return _iterate(landings, f, pattern, landed, N, M, years)
    period = _period(landings, f, pattern, landed, N, M, years)
    return _solve(_Period._make(jnp.asarray(part, float) for part in period))


def _period(
    landings: Values, f: Values, pattern: Values, landed: Values, N: Values, M: Values, years: float
) -> _Period:
    pattern = jnp.reshape(pattern, (jnp.size(landings), -1))
    return _Period(landings, f, pattern, pattern * jnp.reshape(landed, pattern.shape) * jnp.ravel(N), M, years)


@recordable
def _iterate(
    landings: Values, f: Values, pattern: Values, landed: Values, N: Values, M: Values, years: float
) -> jax.Array:
    period = _period(landings, f, pattern, landed, N, M, years)
    return jax.lax.scan(lambda f, _: (_needed(f, period), None), _start(period), length=_RECORDED_ITERATIONS)[0]


def _start(period: _Period) -> jax.Array:
    return jnp.where(period.landings > 0, 0.0, period.f)


def _needed(intensity: jax.Array, period: _Period) -> jax.Array:
    """The intensities that would take the landings, if total mortality stayed what ``intensity`` makes it."""
    Z = period.M + intensity @ period.pattern
    landed_per_intensity = period.exposed @ baranov(1.0, Z, 1.0, period.years)
    needed = jnp.minimum(period.landings / (landed_per_intensity + _TINY), _HIGHEST_F_IN_A_PERIOD / period.years)
    return jnp.where(period.landings > 0, needed, period.f)


def _amplification(intensity: jax.Array, needed: jax.Array, period: _Period) -> jax.Array:
    """The inverse of I - J, with J the derivative of ``_needed``: fishing thins the fish, so more is needed."""
    Z = period.M + intensity @ period.pattern
    caught, slope = jax.jvp(lambda Z: baranov(1.0, Z, 1.0, period.years), (Z,), (jnp.ones_like(Z),))
    responds = (period.landings > 0) & (needed < _HIGHEST_F_IN_A_PERIOD / period.years)
    factor = jnp.where(responds, needed, 0) / jnp.where(responds, period.exposed @ caught, 1)
    return _inverse(jnp.eye(len(intensity)) + factor[:, None] * ((period.exposed * slope) @ period.pattern.T))


def _inverse(matrix: jax.Array) -> jax.Array:
    """By Gauss-Jordan elimination, which for a few fleets is quicker to load and to run than a call to LAPACK.

    Near a solution I - J is an M-matrix, so it needs no pivoting.
    """

    def eliminate(matrix: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        is_pivot = jnp.arange(len(matrix)) == k
        row = jnp.where(is_pivot, 1, matrix[k]) / matrix[k, k]
        others = jnp.where(is_pivot, 0, matrix) - matrix[:, k, None] * row
        return jnp.where(is_pivot[:, None], row, others), None

    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[0]


@jax.custom_jvp
def _solve(period: _Period) -> jax.Array:
    def newton_step(state: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        intensity, _, steps = state
        needed = _needed(intensity, period)
        amplification = _amplification(intensity, needed, period)
        newton = intensity + amplification @ (needed - intensity)
        newton = jnp.clip(newton, 0, _HIGHEST_F_IN_A_PERIOD / period.years)
        # Where the need grows faster than the fishing, Newton's step points backwards. The plain step never does.
        usable = (jnp.diag(amplification) > 0).all() & (period.landings > 0)
        return jnp.where(usable, newton, needed), intensity, steps + 1

    def unfinished(state: tuple[jax.Array, jax.Array, int]) -> jax.Array:
        intensity, before, steps = state
        return (abs(intensity - before) > _LAST_STEP * intensity).any() & (steps < _MOST_STEPS)

    start = _start(period)
    return jax.lax.while_loop(unfinished, newton_step, (start, start + jnp.inf, 0))[0]


@_solve.defjvp
def _solve_jvp(primals: tuple[_Period], tangents: tuple[_Period]) -> tuple[jax.Array, jax.Array]:
    """The rule calls ``_solve`` itself, so it can be differentiated again, as often as is wanted."""
    intensity = _solve(*primals)
    needed, change = jax.jvp(lambda period: _needed(intensity, period), primals, tangents)
    return intensity, _amplification(intensity, needed, *primals) @ change
