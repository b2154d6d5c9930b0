"""Carry the covariance from the free coordinates to every parameter and report."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from admbpy.engine.surface import Surface
from admbpy.uncertainty.spectrum import moves_along
from admbpy.uncertainty.verdict import Verdict

if TYPE_CHECKING:
    from admbpy.laplace.marginal import Marginal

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
    status = np.where(chart.table.random, "random", status)
    if verdict.shape is None or verdict.failure:
        return Errors(np.full(len(status), np.nan), status.astype(object), None)
    root, loose = along(verdict.shape.root), along(verdict.shape.loose)
    slack = np.vecdot(loose, loose) + _moved(verdict, slice(len(status)))
    return _errors(np.vecdot(root, root), slack, status, root)


def report_errors(verdict: Verdict, surface: Surface) -> Errors:
    size, chart = surface.reports.size, verdict.chart
    random = bool(chart.table.random.any())
    if verdict.shape is None or verdict.curvature is None or verdict.failure or not size:
        return Errors(
            np.full(size, np.nan), np.full(size, "free" if chart.size or random else "fixed", dtype=object), None
        )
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
    slack = slack + _moved(verdict, slice(-size, None))
    if random:
        from admbpy.laplace.errors import report_variances

        variance = variance + report_variances(cast("Marginal", surface), chart.theta(chart.x0))
    status = np.where(variance != 0, "free", np.where(bound, "at_bound", "fixed"))
    if random and jacobian is not None:  # a report of a vanished variance is itself only as large as what is left of it
        vanished = held & (chart.lower < chart.x0) & (chart.x0 < chart.upper)
        status = np.where((chart.x0[vanished] @ jacobian[vanished]) ** 2 > variance, "at_bound", status)
    return _errors(variance, slack, status, root)


def effect_errors(verdict: Verdict, surface: Surface) -> Errors:
    """For the elements that are integrated out."""
    chart = verdict.chart
    size = int(chart.table.random.sum())
    if verdict.shape is None or verdict.curvature is None or verdict.failure or not size:
        return Errors(np.full(size, np.nan), np.full(size, "free", dtype=object), None)
    from admbpy.laplace.errors import movement

    marginal = cast("Marginal", surface)
    rows = movement(marginal, chart, ~verdict.held, np.diag(verdict.curvature.hessian))
    root, loose = rows.T @ verdict.shape.root, rows.T @ verdict.shape.loose
    variance = np.vecdot(root, root) + marginal.effect_variances(chart.theta(chart.x0))
    return _errors(variance, np.vecdot(loose, loose), np.full(size, "free"), root)


def _moved(verdict: Verdict, part: slice) -> np.ndarray | float:
    """As a variance, so large that a move of a thousandth of a standard error counts."""
    return 0.0 if verdict.moves is None else (100 * verdict.moves[part]) ** 2


def _unequal(n: int) -> np.ndarray:
    """Weights under which the effects of several coordinates will not cancel."""
    return np.sqrt(np.arange(2.0, n + 2))


def _errors(variance: np.ndarray, slack: np.ndarray, status: np.ndarray, root: np.ndarray | None) -> Errors:
    status = np.where(moves_along(slack, variance), "undetermined", status).astype(object)
    return Errors(np.where(status == "free", np.sqrt(variance), np.nan), status, root)
