"""Take one fit downhill, phase by phase, remembering the best point so far."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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


def noise(value: float) -> float:
    """A change in the objective that may be only rounding."""
    return trust_region.ROUNDING * max(abs(value), 1)


def _iterations(active: np.ndarray) -> int:
    return 3000 + 10 * int(active.sum())


@dataclass
class Walk:
    """The state of one fit. ``theta`` is always the best point of the current phase, so Ctrl-C loses nothing."""

    job: Job
    theta: np.ndarray
    progress: Progress | None = None
    max_iterations: int | tuple[int, ...] | None = None  # in each phase; the last of several serves the rest
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        self.surface: Surface = self.job.surface
        self.active = self.job.parameters.active(self.job.last_phase)
        self.value, self.decrement, self.stage = np.inf, np.inf, ""
        self.pinned = np.zeros(len(self.theta), bool)  # held where a valley was found to level off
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

    def descend(
        self,
        chart: Chart,
        tolerance: float,
        most: int,
        *,
        start: np.ndarray | None = None,
        metric: np.ndarray | None = None,
        rough: bool = False,
    ) -> trust_region.Descent | None:
        """For at most ``most`` iterations from ``start``, by default the chart's origin. Pinned coordinates stay."""

        def function(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = self.at(chart, points[0])
            if -np.inf < point.value < self.value and np.isfinite(point.gradient).all():
                self.move(chart, points[0], point.value)
            return np.array([point.value]), point.gradient[None]

        if not chart.size:
            self.decrement = 0.0
        if not chart.size or self.exhausted:
            return None
        x, pinned = chart.x0 if start is None else start, self.pinned[chart.leads]
        box = trust_region.Box(np.where(pinned, x, chart.lower), np.where(pinned, x, chart.upper), chart.logs)
        limits: dict[str, Any] = {"tolerance": tolerance, "iterations": min(self._remaining, most)}
        if chart.size > MANY and metric is None:
            end = lbfgs.minimise(function, x[None], box, **limits)
        else:
            end = trust_region.minimise(function, x[None], box, metric=metric, rough=rough, **limits)
        if np.isfinite(end.value[0]):
            self.move(chart, end.x[0], float(end.value[0]))
        self.decrement = float(end.decrement[0])
        self._remaining -= int(end.iterations[0])
        return end

    def search(self, tolerance: float, *, rough: bool = False) -> None:
        """Descend on a logarithmic chart, in legs, to see how it goes."""
        while True:
            chart, before = self.chart(logarithmic=True), self.value
            leg = max(trust_region.lap(chart.size), 150)
            end = self.descend(chart, tolerance, leg, rough=rough)
            if end is None or not self.value < before:
                return
            if end.iterations[0] < leg:
                # It has stopped. A deviation that follows the others may have met its bound: then another takes over.
                blocked = chart.followers.size and self.decrement > tolerance
                if not blocked or np.array_equal(self.chart(logarithmic=True).followers, chart.followers):
                    return
            elif before - self.value < 1 and chart.size <= MANY:
                if tolerance >= EARLY_TOLERANCE:
                    return
                self.slide(chart, end.x[0], end.x[0] - chart.x0, end.metric[0])
            rough = False

    def slide(self, chart: Chart, x: np.ndarray, drift: np.ndarray, metric: np.ndarray | None = None) -> bool:
        """Go along a curved valley, in which a search only crawls, by moving the coordinate that leads ``drift`` and
        refitting the others. If the floor levels off, that coordinate is pinned, and the answer is True."""
        relative = drift / np.where(chart.logs, 4, np.maximum(abs(x), 1))
        lead = int(np.argmax(abs(relative)))
        pinned = self.pinned | chart.elements(np.arange(chart.size) == lead)
        for _ in range(12):
            step = drift / abs(drift[lead]) * (1 if chart.logs[lead] else max(abs(x[lead]), 1) / 4)
            if not chart.lower[lead] <= x[lead] + step[lead] <= chart.upper[lead]:
                break
            trial = copy.copy(self)
            trial.value, trial.pinned = np.inf, pinned
            end = trial.descend(chart, 1e-9, 100, start=np.clip(x + step, chart.lower, chart.upper), metric=metric)
            gain = self.value - trial.value
            if end is None or not gain > -noise(self.value):
                break
            self.theta, self.value, self._remaining = trial.theta, trial.value, trial._remaining - 1
            if gain < 1e-4:
                self.pinned = pinned
                return True
            x, drift, metric = end.x[0], end.x[0] - x, None if chart.size > MANY else end.metric[0]
        return False

    def retry(self, elements: np.ndarray) -> bool:
        """Search again with these elements back at their starts, and move there only if that ends lower."""
        table, trial = self.job.parameters, copy.copy(self)
        theta = table.with_sums_restored(np.where(elements, table.start, self.theta), self.active)
        if ((theta < table.lower) | (theta > table.upper)).any():
            return False
        trial.theta, trial.value, trial.stage = theta, np.inf, "second try"
        trial.pinned = np.zeros_like(self.pinned)
        trial.search(EARLY_TOLERANCE, rough=True)
        if not trial.value < self.value - 1e-3:
            return False
        self.theta, self.value, self.pinned = trial.theta, trial.value, trial.pinned
        self.search(self.tolerance)
        return True

    def enter(self, phase: int) -> None:
        job = self.job
        self.surface, self.active = job.surface_in(phase), job.parameters.active(phase)
        self.stage = f"phase {phase} of {job.last_phase}"
        most = _iterations(self.active) if self.max_iterations is None else self.max_iterations
        self._remaining = most[min(phase, len(most)) - 1] if isinstance(most, tuple) else most
        self.value = float(check_start(self.surface, job.parameters.layout, self.theta, self.active).value)

    @classmethod
    def on(cls, job: Job, surface: Any, theta: np.ndarray, active: np.ndarray, iterations: int = 0) -> "Walk":
        """Ready to search another surface with the job's parameters, such as that of simulated data."""
        walk = cls(job, theta)
        walk.surface, walk.active, walk._remaining = surface, active, iterations or _iterations(active)
        walk.value = float(np.nan_to_num(surface.at(theta).value, nan=np.inf, posinf=np.inf, neginf=np.inf))
        return walk

    def through_phases(self, first: int = 1) -> None:
        for phase in self.job.phases():
            if phase >= min(first, self.job.last_phase):
                self.enter(phase)
                last = phase == self.job.last_phase
                self.search(self.tolerance if last else max(self.tolerance, EARLY_TOLERANCE), rough=True)
