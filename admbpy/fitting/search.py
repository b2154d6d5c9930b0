"""Take one fit downhill, phase by phase, remembering the best point so far."""

import copy
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from admbpy.fitting import optimisers
from admbpy.fitting import tolerances as tol
from admbpy.fitting.descent import Box, Descent
from admbpy.fitting.integrated import IntegratedGradient
from admbpy.fitting.transform import Transform
from admbpy.objectives.compiled import Point
from admbpy.objectives.diagnosis import check_start
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.job import Job

Progress = Callable[[str, int, float, float], None]
"""Is told what is being done, the number of evaluations, the objective and the largest gradient."""


class Search:
    """The state of one fit. ``theta`` is always the best point of the current phase, so Ctrl-C loses nothing.

    ``max_iterations`` is for each phase. The last of several serves the remaining phases.
    """

    def __init__(
        self,
        job: Job,
        theta: np.ndarray,
        progress: Progress | None = None,
        max_iterations: int | tuple[int, ...] | None = None,
        tolerance: float = tol.FINAL_DECREMENT,
    ) -> None:
        self.job = job
        self.theta = theta
        self.progress = progress
        self.tolerance = tolerance  # the decrement at which the last phase ends
        self.objective: ObjectiveFunction = job.objective
        self.active = job.parameters.active(job.last_phase)
        self.value = np.inf
        self.decrement = np.inf  # by the optimiser's own estimate of the curvature
        self.stage = ""
        self.pinned = np.zeros(len(theta), bool)  # elements that stay where the objective was found to level off
        self.last_not_finite: np.ndarray | None = None  # the latest point at which this phase's objective was not
        self._max_iterations = max_iterations
        self._iterations_left = 0
        self._learnt: optimisers.Learnt | None = None
        self._penalised: Callable[[np.ndarray], Point] | None = None

    @classmethod
    def on(
        cls,
        job: Job,
        objective: ObjectiveFunction,
        theta: np.ndarray,
        active: np.ndarray,
        iterations: int = 0,
        penalised: Callable[[np.ndarray], Point] | None = None,
    ) -> Self:
        """Ready to search another objective with the job's parameters, such as that of simulated data.

        ``penalised`` is evaluated in its place, where a profile has added a penalty to it.
        """
        search = cls(job, theta)
        search.objective = objective
        search.active = active
        search._iterations_left = iterations or _default_iterations(active)
        search._penalised = penalised
        value = float((penalised or objective.at)(theta).value)
        search.value = value if np.isfinite(value) else np.inf
        return search

    @property
    def exhausted(self) -> bool:
        """Whether the limit on iterations has been reached."""
        return self._iterations_left <= 0

    def transform(self, *, logarithmic: bool | np.ndarray) -> Transform:
        """Coordinates whose origin is the current point."""
        return Transform(self.job.parameters, self.theta, self.active, logarithmic=logarithmic)

    def at(self, transform: Transform, x: np.ndarray) -> Point:
        """The point at ``x``, with its gradient in ``x``. Outside the bounds the objective is infinite."""
        theta = transform.theta(x)
        point = (self._penalised or self.objective.at)(theta)
        gradient = transform.chain_rule(x, theta, point.gradient)
        outside = transform.followers.size and not transform.feasible(theta)
        value = np.inf if outside else float(point.value)
        if not np.isfinite(point.value):
            self.last_not_finite = theta
        if self.progress:
            self.progress(self.stage, self.objective.evaluations, min(value, self.value), abs(gradient).max(initial=0))
        return Point(value, gradient, point.components, point.reports)

    def value_at(self, transform: Transform, x: np.ndarray) -> float:
        """The objective at the nearest point to ``x`` that is within the bounds."""
        return self.at(transform, transform.clip(x)).value

    def move(self, transform: Transform, x: np.ndarray, value: float) -> None:
        self.theta = transform.theta(x)
        self.value = value

    def trial(self, theta: np.ndarray) -> Self:
        """A search from elsewhere, with nothing pinned, that leaves this one as it is."""
        trial = copy.copy(self)
        trial.theta = theta
        trial.pinned = np.zeros_like(self.pinned)
        trial._learnt = None
        return trial

    def adopt(self, trial: "Search") -> None:
        """Move to where a trial has ended, and search on from there."""
        self.theta, self.value, self.pinned = trial.theta, trial.value, trial.pinned
        self.minimise(self.tolerance)

    def through_phases(self, first: int = 1) -> None:
        """The whole search, from phase ``first`` to the last."""
        last = self.job.last_phase
        for phase in self.job.phases():
            if phase < min(first, last):
                continue
            self.enter(phase)
            tolerance = self.tolerance
            if phase < last:
                tolerance = max(tolerance, optimisers.early_tolerance(self.transform(logarithmic=True)))
            self.minimise(tolerance, rough=True)
        if self.objective.compiled.trace.declared.stops_gradient:
            self._follow_gradient()

    def _follow_gradient(self) -> None:
        """Go on to where the gradient is zero, although it is not the gradient of the objective's values."""
        for _ in range(tol.GRADIENT_ONLY_SEARCHES):
            trial = self.trial(self.theta)
            trial._penalised = IntegratedGradient(self.objective, self.theta, self.active)
            trial.value = 0.0
            trial.minimise(self.tolerance)
            self.theta, self.decrement, self._iterations_left = trial.theta, trial.decrement, trial._iterations_left
            self.value = float(self.objective.at(self.theta).value)
            if trial.value > -self.tolerance:
                return

    def enter(self, phase: int) -> None:
        """Begin a phase. It is an error if its objective is not finite at the current point."""
        job = self.job
        self.objective = job.objective_in(phase)
        self.active = job.parameters.active(phase)
        self.stage = f"phase {phase} of {job.last_phase}"
        self.last_not_finite = None
        limit = self._max_iterations
        if isinstance(limit, tuple):
            limit = limit[min(phase, len(limit)) - 1]
        self._iterations_left = _default_iterations(self.active) if limit is None else limit
        self.value = float(check_start(self.objective, job, self.theta, self.active).value)

    def minimise(self, tolerance: float, *, rough: bool = False) -> None:
        """Descend in logarithmic coordinates, a leg at a time. A ``rough`` start may be far from the minimum.

        Most searches take one leg. In any later one the logarithms are fenced in, so that a parameter which runs off
        is stopped, and the others can converge without it. One that was heading for a bound of zero goes on as a linear
        coordinate, which can get there.
        """
        reach = np.inf
        logarithmic: bool | np.ndarray = True
        while True:
            transform = self.transform(logarithmic=logarithmic)
            before = self.value
            leg = max(tol.renewal_interval(transform.size), tol.MIN_LEG_ITERATIONS)
            on_a_guess = rough and optimisers.is_large(transform)
            if on_a_guess:
                leg = tol.first_large_leg(transform.size)
            metric = optimisers.carried_over(self._learnt, transform) if rough else None
            end = self.descend(transform, tolerance, leg, metric=metric, rough=rough, reach=reach)
            if end is not None:
                self._learnt = optimisers.Learnt(transform, end.metric)
            if end is None or not self.value < before:
                return
            stopped = end.iterations[0] < leg
            at_fence = transform.logs & (abs(end.x[0] - transform.x0) >= reach * (1 - tol.FENCE_SLACK))
            reach = tol.FENCE_REACH
            if at_fence.any():
                self.decrement = np.inf  # it was that of the others alone
                logarithmic = logarithmic & ~self._may_reach_zero(transform, end, at_fence)
            if at_fence.any() and stopped:
                level = self._levels_off(transform, end, at_fence)
                if tolerance < tol.EARLY_DECREMENT:
                    self.pinned = self.pinned | transform.elements(level)
                elif np.array_equal(level, at_fence):  # a later phase may yet need them
                    return
                rough = optimisers.is_large(transform)  # so that it keeps its metric
                continue
            if stopped and not self._blocked_by_a_follower(transform, tolerance):
                return
            crawling = not stopped and not on_a_guess and before - self.value < tol.CRAWLING_GAIN
            if crawling and transform.size <= tol.MAX_DENSE_COORDINATES:
                if tolerance >= tol.EARLY_DECREMENT:
                    return
                self.follow_valley(transform, end.x[0], end.x[0] - transform.x0, end.metric[0])
            rough = False

    def _may_reach_zero(self, transform: Transform, end: Descent, at_fence: np.ndarray) -> np.ndarray:
        """Those that are heading for a bound of zero, if the model can be evaluated there."""
        heading = at_fence & (end.x[0] < transform.x0) & np.isinf(transform.lower)
        for i in np.flatnonzero(heading):
            theta = np.where(transform.elements(transform.only(i)), 0, self.theta)
            with np.errstate(all="ignore"):
                there = (self._penalised or self.objective.at)(theta)
            heading[i] = np.isfinite(there.value) and np.isfinite(there.gradient[self.active]).all()
        return heading

    def _levels_off(self, transform: Transform, end: Descent, at_fence: np.ndarray) -> np.ndarray:
        """Those that grow without a bound, although with the others at their best there is next to nothing to gain."""
        growing = at_fence & (end.x[0] > transform.x0) & np.isinf(transform.upper)
        return growing & (abs(end.gradient[0]) < tol.LEVEL_RISE * min(1, abs(self.value)))

    def _blocked_by_a_follower(self, transform: Transform, tolerance: float) -> bool:
        """Whether a deviation that follows from the others has met its bound, and another could take over."""
        if not (transform.followers.size and self.decrement > tolerance):
            return False
        return not np.array_equal(self.transform(logarithmic=True).followers, transform.followers)

    def descend(
        self,
        transform: Transform,
        tolerance: float,
        iterations: int,
        *,
        start: np.ndarray | None = None,
        metric: np.ndarray | None = None,
        rough: bool = False,
        reach: float = np.inf,
    ) -> Descent | None:
        """One run of the optimiser from ``start``, by default the origin. None if there is nothing that it may do.

        No logarithm moves by more than ``reach``.
        """
        if not transform.size:
            self.decrement = 0.0
        if not transform.size or self.exhausted:
            return None

        def function(points: np.ndarray, _rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = self.at(transform, points[0])
            if -np.inf < point.value < self.value and np.isfinite(point.gradient).all():
                self.move(transform, points[0], point.value)
            return np.array([point.value]), point.gradient[None]

        x = transform.x0 if start is None else start
        room = np.where(self.pinned[transform.leads], 0, np.where(transform.logs, reach, np.inf))
        box = Box(np.maximum(transform.lower, x - room), np.minimum(transform.upper, x + room), transform.logs)
        iterations = min(self._iterations_left, iterations)
        with jax.default_device(self.job.device):  # where L-BFGS keeps its memory of past steps
            end = optimisers.minimise(
                function,
                x[None],
                box,
                tolerance=tolerance,
                iterations=iterations,
                metric=metric,
                rough=rough,
                large=optimisers.is_large(transform),
            )
        if np.isfinite(end.value[0]):
            self.move(transform, end.x[0], float(end.value[0]))
        self.decrement = float(end.decrement[0])
        self._iterations_left -= int(end.iterations[0])
        return end

    def follow_valley(
        self, transform: Transform, x: np.ndarray, drift: np.ndarray, metric: np.ndarray | None = None
    ) -> bool:
        """Go along a curved valley, in which the optimiser only crawls, and say whether its floor levels off.

        The coordinate that leads ``drift`` is moved in long steps, and the others are refitted after each. If the floor
        levels off, that coordinate is pinned.
        """
        relative_drift = drift / np.where(transform.logs, 1 / tol.VALLEY_STEP, np.maximum(abs(x), 1))
        lead = int(np.argmax(abs(relative_drift)))
        pinned = self.pinned | transform.elements(transform.only(lead))
        for _ in range(tol.VALLEY_STEPS):
            length = 1 if transform.logs[lead] else max(abs(x[lead]), 1) * tol.VALLEY_STEP
            target = x + drift / abs(drift[lead]) * length
            if not transform.lower[lead] <= target[lead] <= transform.upper[lead]:
                break
            trial = self.trial(self.theta)
            trial.value, trial.pinned = np.inf, pinned
            end = trial.descend(
                transform, tol.VALLEY_DECREMENT, tol.VALLEY_ITERATIONS, start=transform.clip(target), metric=metric
            )
            gain = self.value - trial.value
            if end is None or not gain > -tol.rounding_error(self.value):
                break
            self.theta, self.value = trial.theta, trial.value
            self._iterations_left = trial._iterations_left - 1
            if gain < tol.VALLEY_LEVEL_GAIN:
                self.pinned = pinned
                return True
            drift = end.x[0] - x
            x = end.x[0]
            metric = end.metric[0] if transform.size <= tol.MAX_DENSE_COORDINATES else None
        return False

    def restart(self, elements: np.ndarray) -> bool:
        """Search again with these elements back at their starts. Whether that ended lower; only then is it kept."""
        table = self.job.parameters
        theta = table.with_sums_restored(np.where(elements, table.start, self.theta), self.active)
        if ((theta < table.lower) | (theta > table.upper)).any():
            return False
        trial = self.trial(theta)
        trial.value = np.inf
        trial.stage = "second try"
        trial.minimise(tol.EARLY_DECREMENT, rough=True)
        if not trial.value < self.value - tol.WORTHWHILE_RESTART:
            return False
        self.adopt(trial)
        return True


def _default_iterations(active: np.ndarray) -> int:
    return tol.BASE_ITERATIONS + tol.ITERATIONS_PER_PARAMETER * int(active.sum())
