"""Dormand and Prince's Runge-Kutta method of order 8 (DOP853), with steps that keep the error within a tolerance.

Nothing here is differentiated. The state is an array whose last axis has the system's variables. Any axes before it
hold derivatives of those, with the variables themselves first, and the error is controlled in all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ORDER = 8
_SAFETY = 0.9  # of the step that would just meet the tolerance
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 5.0  # of a step from the one before
_FIRST_STEP = 1e-3  # of the whole span
_ROUNDING = 4 * float(np.finfo(float).eps)  # of a time: the shortest step, which is taken as it is, as across a jump
# Without an absolute tolerance, a variable's error is relative to its size, but that is taken as at least these shares
# of its own peak so far and of the highest peak. So the accuracy does not depend on the unit.
_OF_OWN_PEAK, _OF_HIGHEST_PEAK = 1e-6, 1e-12

Rates = Callable[[Array, Array], Array]  # of the state and the time


class Accuracy(NamedTuple):
    """The arguments of ``odeint`` that have these names."""

    rtol: float
    atol: float | None
    mxstep: int


class _Progress(NamedTuple):
    t: Array
    state: Array
    step: Array  # the next to try; NaN after a failure
    peak: Array  # the largest size so far of each variable


def integrate(rates: Rates, start: Array, times: Array, accuracy: Accuracy) -> Array:
    """The state at each time, along a new first axis. It is NaN from the first time that is not reached."""

    def across(progress: _Progress, end: Array) -> tuple[_Progress, Array]:
        begin = progress.t
        shortest = _ROUNDING * jnp.maximum(jnp.abs(begin), jnp.abs(end))

        def rates_inside(state: Array, t: Array) -> Array:
            """Rates that jump at one of the times are read on this interval's side of it."""
            return rates(state, jnp.clip(t, begin + shortest, end - shortest))

        def is_unfinished(loop: tuple[Array, _Progress]) -> Array:
            tries, progress = loop
            return (progress.t < end) & (tries < accuracy.mxstep) & ~jnp.isnan(progress.step)

        def advance(loop: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            tries, progress = loop
            return tries + 1, _tried(rates_inside, progress, end, shortest, accuracy)

        _, progress = lax.while_loop(is_unfinished, advance, (jnp.zeros((), int), progress))
        step = jnp.where(progress.t == end, progress.step, jnp.nan)
        state = jnp.where(jnp.isnan(step), jnp.nan, progress.state)
        return progress._replace(step=step), state

    first_step = _FIRST_STEP * (jnp.nanmax(times) - times[0])
    first = _Progress(times[0], start, first_step, jnp.abs(_variables(start)))
    return lax.scan(across, first, times)[1]


def _variables(state: Array) -> Array:
    return state.reshape(-1, state.shape[-1])[0]


def _tried(rates: Rates, progress: _Progress, end: Array, shortest: Array, accuracy: Accuracy) -> _Progress:
    """After one step, which is taken only if its error is small enough."""
    t = jnp.minimum(progress.t + jnp.maximum(progress.step, shortest), end)
    step = t - progress.t
    state, error = _runge_kutta(rates, progress.state, progress.t, step)

    size = jnp.maximum(jnp.abs(progress.state), jnp.abs(state))
    peak = jnp.maximum(progress.peak, _variables(size))
    floor = accuracy.rtol * (_OF_OWN_PEAK * peak + _OF_HIGHEST_PEAK * peak.max())
    allowed = accuracy.rtol * jnp.maximum(size, _variables(size)) + (floor if accuracy.atol is None else accuracy.atol)
    is_finite = jnp.isfinite(error) & jnp.isfinite(state)
    excess = jnp.max(jnp.where(is_finite, jnp.where(error == 0, 0.0, error / allowed), jnp.inf))

    is_shortest = progress.step <= shortest
    is_taken = (excess <= 1) | (is_shortest & (excess < jnp.inf))
    next_step = step * jnp.clip(_SAFETY * excess ** (-1 / _ORDER), _LEAST_GROWTH, _MOST_GROWTH)
    next_step = jnp.where(is_taken & (t == end), jnp.maximum(next_step, progress.step), next_step)  # it was cut short
    return _Progress(
        t=jnp.where(is_taken, t, progress.t),
        state=jnp.where(is_taken, state, progress.state),
        step=jnp.where(is_shortest & ~is_taken, jnp.nan, next_step),
        peak=jnp.where(is_taken, peak, progress.peak),
    )


def _runge_kutta(rates: Rates, state: Array, t: Array, step: Array) -> tuple[Array, Array]:
    """The state after the step, and the size of its error. The stages are a loop, so the rates compile once."""
    from scipy.integrate import DOP853 as tableau  # which is slow to import

    def weighted(weights: Array | np.ndarray, slopes: Array) -> Array:
        total = sum(weights[j] * slopes[j] for j in range(tableau.n_stages))
        return step * jnp.reshape(total, state.shape)

    def stage(slopes: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        i, fraction, weights = row
        slope = rates(state + weighted(weights, slopes), t + fraction * step)
        return lax.dynamic_update_index_in_dim(slopes, slope.ravel(), i, axis=0), None

    rows = jnp.arange(tableau.n_stages, dtype=np.uint32), tableau.C, tableau.A
    slopes, _ = lax.scan(stage, jnp.zeros((tableau.n_stages, state.size)), rows)
    # The method's own blend of its estimates of orders 5 and 3, which is of order 8.
    fifth, third = jnp.abs(weighted(tableau.E5, slopes)), weighted(tableau.E3, slopes)
    error = jnp.where(fifth == 0, 0.0, fifth / jnp.sqrt(1 + jnp.square(0.1 * third / fifth)))
    return state + weighted(tableau.B, slopes), error
