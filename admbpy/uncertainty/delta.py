"""Carry the covariance from the free coordinates to every parameter and report."""

from typing import NamedTuple

import numpy as np

from admbpy.engine.surface import Surface
from admbpy.uncertainty.spectrum import moves_along
from admbpy.uncertainty.verdict import Verdict

_CHUNK = 256


class Errors(NamedTuple):
    """``root @ root.T`` is the covariance of the elements. It is None where it would be too large to keep."""

    se: np.ndarray
    status: np.ndarray
    root: np.ndarray | None


def parameter_errors(verdict: Verdict) -> Errors:
    chart = verdict.chart

    def along(columns: np.ndarray) -> np.ndarray:
        chunks = [chart.push(chart.x0, columns.T[i : i + _CHUNK]) for i in range(0, columns.shape[1], _CHUNK)]
        return np.concatenate([np.empty((0, len(chart.active))), *chunks]).T

    def moved_by(coordinates: np.ndarray) -> np.ndarray:
        return chart.push(chart.x0, coordinates * _unequal(chart.size)) != 0

    status = np.where(moved_by(~verdict.held), "free", np.where(moved_by(verdict.held), "at_bound", "fixed"))
    if verdict.shape is None or verdict.failure:
        return Errors(np.full(len(status), np.nan), status.astype(object), None)
    root, loose = along(verdict.shape.root), along(verdict.shape.loose)
    return _errors(np.vecdot(root, root), np.vecdot(loose, loose), status, root)


def report_errors(verdict: Verdict, surface: Surface) -> Errors:
    size, chart = surface.reports.size, verdict.chart
    if verdict.shape is None or verdict.curvature is None or verdict.failure or not size:
        return Errors(np.full(size, np.nan), np.full(size, "free" if chart.size else "fixed", dtype=object), None)
    jacobian, root, held = verdict.curvature.jacobian, None, verdict.held
    if jacobian is not None:
        root, loose = (jacobian[~held].T @ columns[~held] for columns in (verdict.shape.root, verdict.shape.loose))
        variance, slack, bound = np.vecdot(root, root), np.vecdot(loose, loose), jacobian[held].any(axis=0)
    else:
        theta = chart.theta(chart.x0)

        def summed(columns: np.ndarray) -> np.ndarray:
            total = np.zeros(size)
            for column in columns.T:
                total += surface.slope(theta, chart.push(chart.x0, column)).reports ** 2
            return total

        variance, slack = summed(verdict.shape.root), summed(verdict.shape.loose)
        bound = summed((held * _unequal(chart.size))[:, None]) > 0
    return _errors(variance, slack, np.where(variance != 0, "free", np.where(bound, "at_bound", "fixed")), root)


def _unequal(n: int) -> np.ndarray:
    """Weights under which the effects of several coordinates will not cancel."""
    return np.sqrt(np.arange(2.0, n + 2))


def _errors(variance: np.ndarray, slack: np.ndarray, status: np.ndarray, root: np.ndarray | None) -> Errors:
    status = np.where(moves_along(slack, variance), "undetermined", status).astype(object)
    return Errors(np.where(status == "free", np.sqrt(variance), np.nan), status, root)
