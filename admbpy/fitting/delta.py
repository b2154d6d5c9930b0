"""The delta method: carry the covariance of the coordinates to every parameter, random effect and report."""

from typing import NamedTuple

import numpy as np

from admbpy.fitting import tolerances as tol
from admbpy.fitting.flats import unequal_weights
from admbpy.fitting.slopeless import dependence
from admbpy.fitting.spectrum import is_undetermined, variance_along
from admbpy.fitting.transform import Transform
from admbpy.fitting.verdict import Findings, Verdict
from admbpy.objectives.compiled import report_derivative
from admbpy.objectives.interface import ObjectiveFunction

_CHUNK = 256  # directions carried at once, which bounds the memory of the complex steps


class Errors(NamedTuple):
    """For each element. ``se`` is NaN unless the status is "free"."""

    se: np.ndarray
    status: np.ndarray
    root: np.ndarray | None  # ``root @ root.T`` is the covariance. None if there is none, or it is too large to keep


def parameter_errors(verdict: Verdict) -> Errors:
    """For all of ``theta``. Random effects have the status "random" here, and their errors in ``effect_errors``."""
    transform, findings = verdict.transform, verdict.findings

    def moved_by(coordinates: np.ndarray) -> np.ndarray:
        return transform.tangent(transform.x0, coordinates * unequal_weights(transform.size)) != 0

    conditions = [transform.table.random, moved_by(~verdict.on_bound), moved_by(verdict.on_bound)]
    status = np.select(conditions, ["random", "free", "at_bound"], "fixed")
    if findings is None or verdict.failure:
        return _without_errors(status)
    root = _in_theta(transform, findings.directions.root)
    flat_variance = variance_along(_in_theta(transform, findings.directions.flat))
    flat_variance = flat_variance + _ridge_variance(findings, slice(len(status)))
    return _errors(variance_along(root), flat_variance, status, root)


def report_errors(verdict: Verdict, objective: ObjectiveFunction) -> Errors:
    transform, findings, on_bound = verdict.transform, verdict.findings, verdict.on_bound
    size = objective.reports.size
    if findings is None or verdict.failure or not size:
        anything_varies = transform.size or objective.has_random_effects
        return _without_errors(np.full(size, "free" if anything_varies else "fixed"))
    theta = transform.theta(transform.x0)
    directions, jacobian = findings.directions, findings.curvature.jacobian
    if jacobian is not None and objective.compiled.trace.declared.stops_report_slopes:
        jacobian = _exact_jacobian(objective, transform, np.diag(findings.curvature.hessian))

    def variance_without_jacobian(columns: np.ndarray) -> np.ndarray:
        total = np.zeros(size)
        for column in columns.T:
            total += objective.compiled.derivative(theta, transform.tangent(transform.x0, column)).reports ** 2
        return total

    if jacobian is None:
        root = None
        variance = variance_without_jacobian(directions.root)
        flat_variance = variance_without_jacobian(directions.flat)
    else:
        root = jacobian[~on_bound].T @ directions.root[~on_bound]
        variance = variance_along(root)
        flat_variance = variance_along(jacobian[~on_bound].T @ directions.flat[~on_bound])
    of_effects = objective.report_variances(theta)
    variance = variance + of_effects
    depends = dependence(objective, transform, findings.point.reports, directions.root, on_bound, variance, root)
    has_error = depends.has_slope | (of_effects > 0)
    status = np.select([has_error | depends.on_free, depends.on_bound], ["free", "at_bound"], "fixed")
    if jacobian is not None:
        # A parameter at an edge stops just short of its bound. A report of it varies by no more than is left of it.
        gaps = np.minimum(transform.x0 - transform.lower, transform.upper - transform.x0)
        left_over = gaps[verdict.at_edge] @ abs(jacobian[verdict.at_edge])
        status = np.where(left_over**2 > variance, "at_bound", status)
    errors = _errors(variance, flat_variance + _ridge_variance(findings, slice(-size, None)), status, root)
    return errors._replace(se=np.where(has_error, errors.se, np.nan))


def effect_errors(verdict: Verdict, objective: ObjectiveFunction) -> Errors:
    """For the elements that are integrated out. Their root is of the part that the other parameters pass on."""
    transform, findings = verdict.transform, verdict.findings
    status = np.full(int(transform.table.random.sum()), "free")
    if findings is None or verdict.failure or not status.size:
        return _without_errors(status)
    jacobian = _mode_jacobian(objective, transform, ~verdict.on_bound, np.diag(findings.curvature.hessian))
    root = jacobian.T @ findings.directions.root
    variance = variance_along(root) + objective.effect_variances(transform.theta(transform.x0))
    return _errors(variance, variance_along(jacobian.T @ findings.directions.flat), status, root)


def _in_theta(transform: Transform, columns: np.ndarray) -> np.ndarray:
    """Directions in the coordinates as directions in ``theta``."""
    chunks = [transform.tangent(transform.x0, columns.T[i : i + _CHUNK]) for i in range(0, columns.shape[1], _CHUNK)]
    return np.concatenate([np.empty((0, len(transform.active))), *chunks]).T


def _exact_jacobian(objective: ObjectiveFunction, transform: Transform, curvature: np.ndarray) -> np.ndarray:
    """Of the reports, with a row for each coordinate. Differences would see what the model's derivatives leave out."""
    theta = objective.with_modes(transform.theta(transform.x0))
    directions = _in_theta(transform, np.eye(transform.size)).T
    if objective.has_random_effects:
        directions[:, transform.table.random] = _mode_jacobian(objective, transform, ~transform.on_bound, curvature)
    rows = [objective.compiled.call("report derivative", report_derivative, theta, row) for row in directions]
    return np.reshape(rows, (transform.size, objective.reports.size))


def _mode_jacobian(
    objective: ObjectiveFunction, transform: Transform, moving: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """The derivative of the modes of the random effects, with a row for each coordinate."""
    x = transform.x0
    theta = transform.theta(x)
    jacobian = np.zeros((transform.size, int(transform.table.random.sum())))
    steps = np.minimum(tol.MODE_STEP * transform.sizes, tol.MODE_MAX_REACH / np.sqrt(abs(curvature) + 1e-300))
    for i in np.flatnonzero(moving):
        ends = transform.clip(x + np.outer([steps[i], -steps[i]], transform.only(i)))
        above, below = transform.theta(ends)
        jacobian[i] = objective.mode_derivative(theta, above, below, ends[0, i] - ends[1, i])
    return jacobian


def _ridge_variance(findings: Findings, part: slice) -> np.ndarray | float:
    """The moves along a ridge, as variances along a flat direction."""
    return 0.0 if findings.ridge_moves is None else (tol.RIDGE_MOVE_WEIGHT * findings.ridge_moves[part]) ** 2


def _without_errors(status: np.ndarray) -> Errors:
    return Errors(np.full(len(status), np.nan), status.astype(object), None)


def _errors(variance: np.ndarray, flat_variance: np.ndarray, status: np.ndarray, root: np.ndarray | None) -> Errors:
    status = np.where(is_undetermined(flat_variance, variance), "undetermined", status).astype(object)
    return Errors(np.where(status == "free", np.sqrt(variance), np.nan), status, root)
