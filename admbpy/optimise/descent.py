"""Take one fit downhill, phase by phase, remembering the best point so far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from admbpy.engine.diagnosis import check_start
from admbpy.engine.job import Job
from admbpy.engine.surface import Point, Surface
from admbpy.optimise import lbfgs, trust_region
from admbpy.optimise.chart import Chart

MANY = 600  # coordinates above which a dense metric costs more than it saves
TOLERANCE = 1e-13
EARLY_TOLERANCE = 1e-6  # for a phase that only prepares the next

# What is being done, the number of evaluations, the objective and the largest gradient.
Progress = Callable[[str, int, float, float], None]


@dataclass
class Walk:
    """The state of one fit. ``theta`` is always the best point of the current phase, so Ctrl-C loses nothing."""

    job: Job
    theta: np.ndarray
    progress: Progress | None = None
    max_iterations: int | None = None  # in each phase
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        self.surface: Surface = self.job.surface
        self.active = self.job.parameters.active(self.job.last_phase)
        self.value, self.decrement, self.stage = np.inf, np.inf, ""
        self._remaining = 0

    def chart(self, *, logarithmic: bool) -> Chart:
        return Chart(self.job.parameters, self.theta, self.active, logarithmic=logarithmic)

    def at(self, chart: Chart, x: np.ndarray) -> Point:
        """The point at ``x``, with its gradient on the chart. Outside the bounds the objective is infinite."""
        theta = chart.theta(x)
        point = self.surface.at(theta)
        gradient = chart.pull(x, theta, point.gradient)
        value = np.inf if chart.followers.size and not chart.feasible(theta) else float(point.value)
        if self.progress:
            self.progress(self.stage, self.surface.evaluations, min(value, self.value), abs(gradient).max(initial=0))
        return Point(value, gradient, point.components, point.reports)

    def move(self, chart: Chart, x: np.ndarray, value: float) -> None:
        self.theta, self.value = chart.theta(x), value

    @property
    def exhausted(self) -> bool:
        return self._remaining <= 0

    def descend(self, chart: Chart, tolerance: float, metric: np.ndarray | None = None, most: int = 10**9) -> None:
        def function(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = self.at(chart, points[0])
            if -np.inf < point.value < self.value and np.isfinite(point.gradient).all():
                self.move(chart, points[0], point.value)
            return np.array([point.value]), point.gradient[None]

        if not chart.size:
            self.decrement = 0.0
            return
        box, start = trust_region.Box(chart.lower, chart.upper, chart.logs), chart.x0[None]
        iterations = min(self._remaining, most)
        if iterations <= 0:
            return
        if chart.size > MANY and metric is None:
            end = lbfgs.minimise(function, start, box, tolerance=tolerance, iterations=iterations)
        else:
            end = trust_region.minimise(function, start, box, tolerance=tolerance, iterations=iterations, metric=metric)
        if np.isfinite(end.value[0]):
            self.move(chart, end.x[0], float(end.value[0]))
        self.decrement = float(end.decrement[0])
        self._remaining -= int(end.iterations[0])

    def search(self, tolerance: float) -> None:
        """Descend on a logarithmic chart, and on a new one whenever a deviation that follows meets its bound."""
        for _ in range(2 + self.job.parameters.layout.size):
            chart, before = self.chart(logarithmic=True), self.value
            self.descend(chart, tolerance)
            blocked = chart.followers.size and not np.array_equal(
                self.chart(logarithmic=True).followers, chart.followers
            )
            if not (blocked and self.decrement > tolerance and self.value < before):
                return

    def enter(self, phase: int) -> None:
        job = self.job
        self.surface, self.active = job.surface_in(phase), job.parameters.active(phase)
        self.stage = f"phase {phase} of {job.last_phase}"
        self._remaining = 3000 + 10 * int(self.active.sum()) if self.max_iterations is None else self.max_iterations
        self.value = float(check_start(self.surface, job.parameters.layout, self.theta, self.active).value)

    def through_phases(self, first: int = 1) -> None:
        for phase in self.job.phases():
            if phase >= min(first, self.job.last_phase):
                self.enter(phase)
                self.search(self.tolerance if phase == self.job.last_phase else max(self.tolerance, EARLY_TOLERANCE))
