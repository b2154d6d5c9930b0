"""The Hessian and the reports' Jacobian: by differences of the exact gradient, or exactly."""

from typing import NamedTuple

import numpy as np

from admbpy.engine.surface import Point, Surface
from admbpy.optimise.chart import Chart

_JACOBIAN_CELLS = 4_000_000  # a larger Jacobian is never held at once


class Curvature(NamedTuple):
    hessian: np.ndarray
    jacobian: np.ndarray | None  # coordinates by reports
    error: np.ndarray | None  # of each entry, relative to the diagonal; None if exact


def _empty_jacobian(surface: Surface, chart: Chart) -> np.ndarray | None:
    shape = chart.size, surface.reports.size
    return np.empty(shape) if shape[0] * shape[1] <= _JACOBIAN_CELLS or not surface.has_slope else None


def exact(surface: Surface, chart: Chart, x: np.ndarray) -> Curvature:
    theta, hessian, jacobian = chart.theta(x), np.empty((chart.size, chart.size)), _empty_jacobian(surface, chart)
    gradient = surface.at(theta).gradient
    for i in range(chart.size):
        unit = (np.arange(chart.size) == i).astype(float)
        slope = surface.slope(theta, chart.push(x, unit))
        hessian[i] = chart.pull(x, theta, slope.gradient) + chart.bend(x, unit, gradient)
        if jacobian is not None:
            jacobian[i] = slope.reports
    return Curvature((hessian + hessian.T) / 2, jacobian, None)


def by_differences(surface: Surface, chart: Chart, centre: Point, stretch: float = 1) -> Curvature:
    """At ``chart.x0``, where ``centre`` has the gradient on the chart. It compiles nothing, which is its merit.

    ``stretch`` lengthens the steps, for a gradient with much rounding in it.
    """
    n, x = chart.size, chart.x0
    hessian, jacobian, own_error = np.empty((n, n)), _empty_jacobian(surface, chart), np.empty(n)
    size = np.maximum(abs(x), 1)
    for i in range(n):
        h = min(1e-5 * stretch * size[i], (chart.upper[i] - chart.lower[i]) / 4)
        for _ in range(3):
            hessian[i], reports, skew = _difference(surface, chart, centre, i, h)
            reach, skew = h * np.sqrt(abs(hessian[i, i])) / stretch, skew / stretch  # reach is in standard errors
            if reach <= 1e-2 and skew <= 1e-4:
                break
            shorter = h * min(1e-3 / reach if reach > 1e-2 else 1, 1e-5 / skew if skew > 1e-4 else 1, 0.1)
            if shorter < 1e-9 * abs(x[i]) or reach < 1e-6:
                break
            h = shorter
        own_error[i] = (stretch * skew) ** 2 + 1e-15 / reach
        if jacobian is not None:
            jacobian[i] = reports
    d = np.sqrt(abs(np.diag(hessian)))
    error = abs(hessian - hessian.T) / np.outer(d, d) / 2
    np.fill_diagonal(error, own_error)
    return Curvature((hessian + hessian.T) / 2, jacobian, error)


def _difference(
    surface: Surface, chart: Chart, centre: Point, i: int, h: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Second-order differences along one coordinate, and how much its curvature changes over the step."""
    x = chart.x0
    central = chart.lower[i] <= x[i] - h and x[i] + h <= chart.upper[i]
    steps = (h, -h) if central else (h, 2 * h) if x[i] + 2 * h <= chart.upper[i] else (-h, -2 * h)
    points = np.array([x, x])
    points[:, i] += steps
    a, b = points[:, i] - x[i]
    thetas = chart.theta(points)
    there = surface.each(thetas)
    slopes = (chart.pull(points, thetas, there.gradient) - centre.gradient) / [[a], [b]]
    weights = np.array([b, -a]) / (b - a)
    row = weights @ slopes
    return row, (weights / [a, b]) @ (there.reports - centre.reports), abs((slopes[0, i] - slopes[1, i]) / row[i]) / 2
