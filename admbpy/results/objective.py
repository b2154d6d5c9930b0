"""``Objective``: a model as a plain function, for anyone's optimiser."""

import copy
from typing import Any

import numpy as np

from admbpy.engine.job import Job
from admbpy.errors import InputError
from admbpy.optimise.chart import Chart
from admbpy.uncertainty.hessian import by_differences, exact

_STEEP = 1e6


class Objective:
    """The last phase's objective in its free coordinates. Made by ``ad.objective``.

    A parameter whose bounds give it one sign is on the log scale, and so is each proportion relative to the largest
    of its group. ``logarithmic`` says which of ``names`` are. ``bounds`` has each one's (lower, upper).
    """

    def __init__(self, job: Job) -> None:
        table = job.parameters
        self._surface = job.surface
        self._chart = chart = Chart(table, table.start, table.active(job.last_phase), logarithmic=True)
        self.x0: np.ndarray = chart.x0.copy()
        self.names: list[str] = [table.layout.names[i] for i in chart.leads]
        self.logarithmic: np.ndarray = chart.logs.copy()
        self.bounds: list[tuple[float, float]] = list(zip(chart.lower.tolist(), chart.upper.tolist(), strict=True))

    def _checked(self, x: Any) -> np.ndarray:
        x = np.array(x, dtype=float)
        if x.shape != self.x0.shape:
            raise InputError(f"x must have shape {self.x0.shape}, not {x.shape}.")
        return x

    def value(self, x: Any) -> float:
        """No box keeps the deviation that follows from the others within its bounds, so a steep penalty does."""
        theta = self._chart.theta(self._checked(x))
        return float(self._surface.at(theta).value + _STEEP * np.square(self._excess(theta)).sum() / 2)

    def _excess(self, theta: np.ndarray) -> np.ndarray:
        table, followers, excess = self._chart.table, self._chart.followers, np.zeros(len(theta))
        excess[followers] = (theta - np.clip(theta, table.lower, table.upper))[followers]
        return excess

    def gradient(self, x: Any) -> np.ndarray:
        x = self._checked(x)
        theta = self._chart.theta(x)
        return self._chart.pull(x, theta, self._surface.at(theta).gradient + _STEEP * self._excess(theta))

    def hessian(self, x: Any) -> np.ndarray:
        """Exact, or with random effects from central differences of the exact gradient."""
        x, chart = self._checked(x), copy.copy(self._chart)
        chart.x0, theta = x, chart.theta(x)
        outside = (np.arange(len(theta)) == i for i in np.flatnonzero(self._excess(theta)))
        penalty = sum(_STEEP * np.outer(row, row) for row in (chart.pull(x, theta, unit * 1.0) for unit in outside))
        if self._surface.has_slope:
            return exact(self._surface, chart, x).hessian + penalty
        point = self._surface.at(theta)
        point = point._replace(gradient=chart.pull(x, theta, point.gradient))
        with np.errstate(all="ignore"):
            return by_differences(self._surface, chart, point).hessian + penalty

    def parameters(self, x: Any) -> dict[str, Any]:
        """Every parameter on its natural scale, the fixed ones too, and the modes of any random effects."""
        return self._chart.table.layout.split(self._surface.modes(self._chart.theta(self._checked(x))))
