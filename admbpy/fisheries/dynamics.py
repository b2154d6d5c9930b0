"""Parts of a length-structured population model. Each takes parameters or plain arrays.

They run inside a model, where values are not known yet, so none checks its arguments: one out of range gives NaN or a
number without meaning.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.maths.loggamma import log_factorial
from admbpy.maths.recordable import is_recording, recordable

# A parameter or anything computed from one, or plain numbers.
Values = jax.Array | np.ndarray | float
# An array, or a tuple or dict of arrays.
StepInputs = TypeVar("StepInputs")

_NODES = 16  # of the Gauss-Legendre rule over each length class
_NODES_TO_STAY = 48  # of the rule from a class's midpoint to its upper edge, which is good to about 1e-13
_LOG_OF_ZERO = -1e3  # its exponential is exactly 0, and unlike -inf it leaves derivatives finite


@recordable
def growth_transition(edges: np.ndarray, Linf: Values, K: Values, scale: Values, years: float) -> jax.Array:
    """The matrix that moves fish between length classes as they grow.

    A fish starts at the midpoint of its class. Its increment is gamma, with the von Bertalanffy mean
    `(Linf - midpoint) * (1 - exp(-K * years))`. The last class takes the upper tail. Fish in it stay, as do those in
    any class whose midpoint is at or above `Linf`.

    Args:
        edges: The bounds of the classes in rising order, shape (classes + 1,). They are data, not parameters.
        Linf: The asymptotic length, in the unit of `edges`.
        K: The growth rate, per year.
        scale: The gamma's scale, which is the increment's variance over its mean, in the unit of `edges`. The matrix
            is good to 1e-7 while this is at least a fortieth of the widest class.
        years: The length of the time step, in years.

    Returns:
        An array `G` of shape (classes, classes), where `G[i, j]` is the chance of going from class i to class j. Each
            row sums to one, and `N @ G` is the numbers at length after the step.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> G = fisheries.growth_transition(np.array([10.0, 20, 30, 40]), Linf=60.0, K=0.2, scale=1.0, years=1.0)
        >>> [round(float(share), 2) for share in G[0]]
        [0.12, 0.86, 0.02]
    """
    width, middle = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    n = len(middle)
    grows = (middle < Linf) & (np.arange(n) < n - 1)
    shape = jnp.where(grows, Linf - middle, 1.0) * (-jnp.expm1(-K * years) / scale)

    # log(scale^shape Γ(shape + 1)). JAX's own log gamma function takes several times as long to compile.
    log_divisor = shape * jnp.log(scale) + log_factorial(shape)
    stays = _chance_below(width / 2, shape, scale, log_divisor)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    ahead = np.triu(np.ones((n, n), bool), 1) & (np.arange(n) < n - 1)
    step = np.where(ahead, middle - middle[:, None] + nodes[:, None, None] * width / 2, 1.0)
    log_weight = np.where(ahead, np.log(weights[:, None, None] * width / 2 / step), _LOG_OF_ZERO)
    constant = log_divisor - jnp.log(shape)

    # No fish shrinks, so half the matrix is zeros. Folding it spares their exponentials.
    step, log_weight = np.asarray(_folded(step)), np.asarray(_folded(log_weight))
    densities = jnp.exp(log_weight + _folded(shape[:, None]) * np.log(step) - step / scale - _folded(constant[:, None]))
    half = densities.sum(0)
    moves = jnp.where(ahead, jnp.concatenate([half, half[: n // 2][::-1, ::-1]]), 0.0)

    beyond = jnp.maximum(1 - stays - moves.sum(1), 0)
    G = moves + stays[:, None] * np.eye(n) + beyond[:, None] * np.eye(n)[-1]
    return jnp.where(grows[:, None], G, np.eye(n))


def _chance_below(limit: np.ndarray, shape: jax.Array, scale: Values, log_divisor: jax.Array) -> jax.Array:
    """The gamma CDF, for a limit of up to some tens of scales. It is far less to compile than ``ad.gammainc``.

    The density may be infinite at 0. Integrating by parts leaves x^shape exp(-x / scale), which is finite, and nodes at
    the fourth powers of the usual ones crowd towards 0, where that is not smooth.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_TO_STAY)
    root = (nodes[:, None] + 1) / 2
    x, dx = limit * root**4, limit * 2 * root**3 * weights[:, None]

    def integrand(x: np.ndarray) -> jax.Array:
        return jnp.exp(shape * np.log(x) - x / scale - log_divisor)

    return integrand(limit) + (integrand(x) * dx).sum(0) / scale


def _folded(matrices: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """The upper triangles of square matrices, in half the rows. A single column stands for all the columns.

    The first rows stay, and the last rows are turned by half a circle to fill the space to the left of them.
    """
    n = matrices.shape[-2]
    rows = (n + 1) // 2
    where = np.where if isinstance(matrices, np.ndarray) else jnp.where
    is_upper = np.triu(np.ones((rows, n), bool), 1)
    return where(is_upper, matrices[..., :rows, :], matrices[..., ::-1, ::-1][..., :rows, :])


@recordable
def normal_classes(edges: np.ndarray, mean: Values, sd: Values) -> jax.Array:
    """The share of a normal distribution that falls in each length class.

    Args:
        edges: The bounds of the classes in rising order, shape (classes + 1,).
        mean: The mean length, in the unit of `edges`: one number, or shape (..., 1) for several distributions.
        sd: The standard deviation of length, above 0, with a shape as for `mean`.

    Returns:
        The shares, shape (..., classes). They are not rescaled, so they sum to less than one if the classes leave out
            a tail.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> shares = fisheries.normal_classes(np.array([10.0, 15, 20]), mean=15.0, sd=5.0)
        >>> [round(float(share), 3) for share in shares]
        [0.341, 0.341]
    """
    above = jax.lax.erfc((edges - mean) / (sd * math.sqrt(2))) / 2
    return above[..., :-1] - above[..., 1:]


@recordable
def logistic_selectivity(length: Values, L50: Values, SR: Values) -> jax.Array:
    """Selectivity that rises with length: `1 / (1 + exp(-2 log(3) (length - L50) / SR))`.

    Args:
        length: The lengths, of any shape.
        L50: The length at which selectivity is one half, in the same unit.
        SR: The selection range: the length at three quarters less the length at one quarter.

    Returns:
        Selectivity between 0 and 1, in the shape to which the arguments broadcast.

    Examples:
        >>> from admbpy import fisheries
        >>> round(float(fisheries.logistic_selectivity(32.0, L50=30.0, SR=4.0)), 2)
        0.75
    """
    return jax.lax.logistic(2 * math.log(3) * (length - L50) / SR)


@recordable
def dome_selectivity(length: Values, mode: Values, shape: Values) -> jax.Array:
    """A gamma curve that peaks and falls again: `(length / mode)^shape exp(shape (1 - length / mode))`.

    Args:
        length: The lengths, above 0 and of any shape. They are data, not parameters.
        mode: The length at which selectivity is 1, in the same unit.
        shape: A number above 0, without a unit. A larger one gives a narrower dome.

    Returns:
        Selectivity between 0 and 1, in the shape to which the arguments broadcast.

    Examples:
        >>> from admbpy import fisheries
        >>> round(float(fisheries.dome_selectivity(60.0, mode=30.0, shape=1.0)), 3)
        0.736
    """
    return jnp.exp(shape * (np.log(length) - jnp.log(mode) + 1 - length / mode))


@recordable
def double_normal_selectivity(length: Values, peak: Values, rise: Values, fall: Values, floor: Values) -> jax.Array:
    """A dome with a floor: half a normal curve on each side of its peak, of which the second levels off above zero.

    Below the peak it is `exp(-((length - peak) / rise)² / 2)`, and above it
    `floor + (1 - floor) exp(-((length - peak) / fall)² / 2)`.

    Args:
        length: The lengths, of any shape.
        peak: The length at which selectivity is 1, in the same unit.
        rise: The standard deviation of the side below the peak, in the same unit.
        fall: That of the side above it.
        floor: The selectivity of the longest fish, from 0 to 1.

    Returns:
        Selectivity between 0 and 1, in the shape to which the arguments broadcast.

    Examples:
        >>> from admbpy import fisheries
        >>> round(float(fisheries.double_normal_selectivity(50.0, peak=30.0, rise=5.0, fall=20.0, floor=0.5)), 3)
        0.803
    """
    is_above = length > peak
    bell = jnp.exp(-(((length - peak) / jnp.where(is_above, fall, rise)) ** 2) / 2)
    return jnp.where(is_above, floor + (1 - floor) * bell, bell)


@recordable
def baranov(F: Values, Z: Values, N: Values, years: float = 1.0) -> jax.Array:
    """The catch in numbers, by Baranov's equation: `F / Z * (1 - exp(-Z * years)) * N`.

    Args:
        F: The fishing mortality that takes this catch, per year.
        Z: The total mortality, `F` included, per year. It must be above 0: a `Z` of 0 gives NaN.
        N: The number of fish at the start of the period.
        years: The length of the period, in years.

    Returns:
        The catch, in the unit of `N` and in the shape to which the arguments broadcast.

    Examples:
        >>> from admbpy import fisheries
        >>> round(float(fisheries.baranov(F=0.3, Z=0.5, N=1000.0)), 1)
        236.1
    """
    return jnp.divide(F * N * (1 - jnp.exp(-Z * years)), Z)


@recordable
def migration_matrices(moves: np.ndarray, rates: Values, shape: tuple[int, ...]) -> jax.Array:
    """The shares of fish that move from each zone to each zone, from a list of the moves that are allowed.

    From a source with one allowed move, all fish make that move. From a source with none, all stay. A source with
    several takes its shares from `rates`; for some of its fish to stay, list the move from it to itself.

    Args:
        moves: Whole numbers, shape (moves, len(shape)). Each row is the index of one allowed move in the result, and
            so ends with its source and target. `Stock.moves` has this form.
        rates: One share for each row of `moves` whose source has several moves, in the order of those rows. The shares
            of one source should sum to one, as `m.proportions` makes them; this is not checked.
        shape: The shape of the result, such as (quarters, stages, zones, zones).

    Returns:
        An array of that shape, whose last two axes are source and target.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> moves = np.array([[0, 0], [0, 1]])  # fish in zone 0 may stay, or go to zone 1
        >>> fisheries.migration_matrices(moves, np.array([0.75, 0.25]), (2, 2)).tolist()
        [[0.75, 0.25], [0.0, 1.0]]
    """
    listed = np.zeros(shape)
    listed[tuple(moves.T)] = 1
    targets = listed.sum(-1, keepdims=True)
    certain = np.where(targets == 0, np.eye(shape[-1]), listed * (targets == 1))
    estimated = moves[targets[(*moves.T[:-1], 0)] > 1]
    place = np.zeros((*shape, len(estimated)))
    place[(*estimated.T, np.arange(len(estimated)))] = 1
    return jnp.dot(place, rates) + certain


@recordable
def migrate(N: jax.Array | np.ndarray, shares: jax.Array | np.ndarray) -> jax.Array:
    """The numbers in each zone after fish have moved between zones.

    Args:
        N: The numbers before, shape (..., zones, classes).
        shares: The share of each class that goes from each source to each target, shape (..., zones, zones, classes).

    Returns:
        The numbers after, shape (..., zones, classes).

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> shares = np.array([[0.75, 0.25], [0.0, 1.0]])[:, :, None]
        >>> fisheries.migrate(np.array([[100.0], [10.0]]), shares).tolist()
        [[75.0], [35.0]]
    """
    return jnp.sum(shares * N[..., None, :], axis=-3)


def project(
    step: Callable[[jax.Array, StepInputs], jax.Array], arrivals: jax.Array | np.ndarray, inputs: StepInputs
) -> jax.Array:
    """Project an empty population through time: `x[t] = step(x[t - 1], inputs[t - 1]) + arrivals[t]`.

    It gives what `jax.lax.scan` would. Its gradient is about twice as fast, because only the derivatives by the states
    are carried back through time. Those by the parameters are then found for all steps at once.

    Args:
        step: A function of the state and of one time's inputs, which gives the state one step later. It must be
            linear in the state, as growth, movement and given mortality are. Density dependence is not: use
            `jax.lax.scan` for that.
        arrivals: What is added at each time, such as recruits, shape (times, ...). The first state is `arrivals[0]`.
        inputs: An array, or a tuple or dict of arrays, each with time as its first axis.

    Returns:
        The states `x`, in the shape of `arrivals`.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> recruits, survival = np.full(3, 100.0), np.full(3, 0.5)
        >>> fisheries.project(lambda N, share: N * share, recruits, survival).tolist()
        [100.0, 150.0, 175.0]
    """
    if is_recording():  # under ad.loops, the plain loop is the fast way
        states = ad.zeros(np.shape(arrivals)) + arrivals
        for t in range(len(states) - 1):
            states[t + 1] += step(states[t].copy(), jax.tree.map(itemgetter(t), inputs))
        return states

    # The states solve the linear system left_side(x) = arrivals. A scan forward in time solves that system, and a scan
    # backward solves its transpose, which is what a gradient needs.
    def left_side(x: jax.Array) -> jax.Array:
        return x - jnp.concatenate([jnp.zeros_like(x[:1]), jax.vmap(step)(x, inputs)[:-1]])

    def forward(carried: jax.Array, now: tuple[jax.Array, StepInputs]) -> tuple[jax.Array, jax.Array]:
        x = carried + now[0]
        return step(x, now[1]), x

    def backward(later: jax.Array, now: tuple[jax.Array, StepInputs]) -> tuple[jax.Array, jax.Array]:
        x = now[0] + jax.linear_transpose(lambda state: step(state, now[1]), later)(later)[0]
        return x, x

    def solver(body: Callable[..., tuple[jax.Array, jax.Array]]) -> Callable[[object, jax.Array], jax.Array]:
        return lambda _, b: jax.lax.scan(body, jnp.zeros(b.shape[1:]), (b, inputs), reverse=body is backward)[1]

    return jax.lax.custom_linear_solve(left_side, jnp.asarray(arrivals), solver(forward), solver(backward))
