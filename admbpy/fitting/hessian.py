"""The Hessian and the reports' Jacobian: by differences of the exact gradient, or exactly."""

from typing import NamedTuple

import numpy as np

from admbpy.fitting import tolerances as tol
from admbpy.fitting.transform import Transform
from admbpy.objectives.compiled import CompiledModel, Point
from admbpy.objectives.cores import across_cores
from admbpy.objectives.interface import ObjectiveFunction

_BATCH_ROWS = 64  # coordinates whose differences are evaluated together: enough to keep every core busy
_BATCH_CELLS = 4_000_000  # or fewer, so that their gradients and reports take no more than 32 MB


class Curvature(NamedTuple):
    hessian: np.ndarray
    jacobian: np.ndarray | None  # coordinates by reports; None if it is too large to keep
    error: np.ndarray | None  # of each entry of the Hessian, relative to the diagonal; None if it is exact


class _Rows(NamedTuple):
    """The differences along some coordinates."""

    hessian: np.ndarray
    jacobian: np.ndarray
    curvature: np.ndarray  # each one's own entry of the Hessian
    skew: np.ndarray  # the share by which that changes over the step


def _empty_jacobian(coordinates: int, reports: int) -> np.ndarray | None:
    return np.empty((coordinates, reports)) if coordinates * reports <= tol.MAX_JACOBIAN_CELLS else None


def exact_product(
    model: CompiledModel, transform: Transform, x: np.ndarray, gradient: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian times a direction, and how the reports change along it. ``gradient`` is in ``theta``, at ``x``."""
    theta = transform.theta(x)
    change = model.derivative(theta, transform.tangent(x, direction))
    product = transform.chain_rule(x, theta, change.gradient) + transform.curvature(x, direction, gradient)
    return product, change.reports


def exact(model: CompiledModel, transform: Transform, x: np.ndarray) -> Curvature:
    """Of the model as it is written, so not for one with random effects. It compiles a second program."""
    hessian = np.empty((transform.size, transform.size))
    jacobian = _empty_jacobian(transform.size, model.reports.size)
    gradient = model.at(transform.theta(x)).gradient

    def fill_in(coordinates: np.ndarray) -> list[None]:
        for i in coordinates:
            hessian[i], reports = exact_product(model, transform, x, gradient, transform.only(i).astype(float))
            if jacobian is not None:
                jacobian[i] = reports
        return []

    for first in range(0, transform.size, _BATCH_ROWS):  # in batches, so that Ctrl-C is soon heard
        across_cores(fill_in, np.arange(transform.size)[first : first + _BATCH_ROWS], model.graph.cost)
    return Curvature((hessian + hessian.T) / 2, jacobian, None)


def by_differences(
    objective: ObjectiveFunction, transform: Transform, centre: Point, stretch: float | np.ndarray = 1
) -> Curvature:
    """At ``transform.x0``, where ``centre`` has the gradient in ``x``. It compiles nothing, which is its merit.

    ``stretch`` multiplies the steps, all alike or each by its own factor. Much rounding needs long ones.
    """
    n = transform.size
    hessian, diagonal_error = np.empty((n, n)), np.empty(n)
    jacobian = _empty_jacobian(n, objective.reports.size)
    if jacobian is None and objective.has_random_effects:  # there is no exact derivative to take its place
        jacobian = np.empty((n, objective.reports.size))
    steps = np.minimum(tol.HESSIAN_STEP * stretch * transform.sizes, (transform.upper - transform.lower) / 4)
    batch_size = int(np.clip(_BATCH_CELLS // (2 * (len(transform.base) + objective.reports.size) + 1), 1, _BATCH_ROWS))
    stretches = np.broadcast_to(stretch, n)
    left = np.arange(n)
    for _ in range(tol.HESSIAN_ATTEMPTS):
        too_long = np.zeros(n, bool)
        for first in range(0, len(left), batch_size):
            batch = left[first : first + batch_size]
            rows = _rows(objective, transform, centre, batch, steps[batch])
            hessian[batch] = rows.hessian
            if jacobian is not None:
                jacobian[batch] = rows.jacobian
            reach = steps[batch] * np.sqrt(abs(rows.curvature))  # in standard errors
            diagonal_error[batch] = rows.skew**2 + tol.GRADIENT_ROUNDING * stretches[batch] / reach
            too_long[batch], steps[batch] = _shortened(
                transform.x0[batch], steps[batch], reach / stretches[batch], rows.skew / stretches[batch]
            )
        left = np.flatnonzero(too_long)
    # Each entry off the diagonal has been found twice, so the asymmetry measures its error.
    scales = np.sqrt(abs(np.diag(hessian)))
    error = abs(hessian - hessian.T) / np.outer(scales, scales) / 2
    if objective.compiled.trace.declared.stops_gradient:  # then the asymmetry is real, and ADMB takes the mean too
        error = np.sqrt(np.outer(diagonal_error, diagonal_error))
    np.fill_diagonal(error, diagonal_error)
    return Curvature((hessian + hessian.T) / 2, jacobian, error)


def _shortened(x: np.ndarray, steps: np.ndarray, reach: np.ndarray, skew: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which steps were too long and can be shortened, and the steps to try next."""
    for_reach = np.where(reach > tol.HESSIAN_MAX_REACH, tol.HESSIAN_MAX_REACH / 10 / reach, 1)
    for_skew = np.where(skew > tol.HESSIAN_MAX_SKEW, tol.HESSIAN_MAX_SKEW / 10 / skew, 1)
    shorter = steps * np.minimum(np.minimum(for_reach, for_skew), 0.1)
    short_enough = (reach <= tol.HESSIAN_MAX_REACH) & (skew <= tol.HESSIAN_MAX_SKEW)
    at_rounding = (shorter < tol.HESSIAN_MIN_STEP * abs(x)) | (reach < tol.HESSIAN_MIN_REACH)
    return ~short_enough & ~at_rounding, shorter


def _two_steps(transform: Transform, i: int, step: float) -> tuple[float, float]:
    """For a second-order difference along one coordinate: to either side, or twice to the side that has room."""
    x = transform.x0[i]
    if transform.lower[i] <= x - step and x + step <= transform.upper[i]:
        return step, -step
    return (step, 2 * step) if x + 2 * step <= transform.upper[i] else (-step, -2 * step)


def _rows(
    objective: ObjectiveFunction, transform: Transform, centre: Point, coordinates: np.ndarray, steps: np.ndarray
) -> _Rows:
    """Arrays here have an axis of coordinates, and then one of each coordinate's two points."""
    x, own = transform.x0, np.arange(len(coordinates))
    points = np.tile(x, (len(own), 2, 1))
    points[own, :, coordinates] += [_two_steps(transform, i, step) for i, step in zip(coordinates, steps, strict=True)]
    taken = points[own, :, coordinates] - x[coordinates, None]  # the steps as they were rounded
    thetas = transform.theta(points)
    there = objective.each(thetas.reshape(2 * len(own), -1))
    gradients = transform.chain_rule(points, thetas, there.gradient.reshape(thetas.shape))
    reports = there.reports.reshape(len(own), 2, len(centre.reports))
    quotients = (gradients - centre.gradient) / taken[..., None]
    a, b = taken.T
    weights = (np.array([b, -a]) / (b - a)).T  # which extrapolate the two quotients to a step of zero
    hessian = np.einsum("ck,ckj->cj", weights, quotients)
    jacobian = np.einsum("ck,ckr->cr", weights / taken, reports - centre.reports)
    curvature = hessian[own, coordinates]
    first, second = quotients[own, :, coordinates].T
    return _Rows(hessian, jacobian, curvature, abs((first - second) / curvature) / 2)
