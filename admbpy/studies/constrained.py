"""The minimum with some quantities held at given values.

A parameter is simply set. A report, a deviation or a proportion is drawn to its value by an augmented Lagrangian,
whose minimum is an exact point of the profile at whatever value it has reached.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from admbpy.engine.graph import Data, Graph, joined
from admbpy.engine.job import Job
from admbpy.engine.surface import Point
from admbpy.optimise import probes
from admbpy.optimise.chart import Chart
from admbpy.optimise.descent import MANY, Walk
from admbpy.studies.targets import Target
from admbpy.uncertainty.verdict import CONVERGED

_STIFFNESS = 1e3  # of the penalty, over the square of the step
_TOLERANCE = 1e-9


class Solved(NamedTuple):
    theta: np.ndarray
    objective: float
    components: np.ndarray
    reached: np.ndarray  # the held quantities
    slopes: np.ndarray  # of the objective in each
    status: str  # "ok", "not_converged" or "not_finite"


def _report_gradient(graph: Graph, theta: Any, weights: Any, data: Data) -> Any:
    return jax.grad(lambda at: weights @ graph.run(at, data)[1])(theta)


def _held(graph: Graph, theta: Any, positions: Any, data: Data) -> Any:
    return jax.jacrev(lambda at: (joined([at, graph.run(at, data)[1]])[positions],) * 2, has_aux=True)(theta)[::-1]


class _Penalised:
    """As much of a surface as a search needs."""

    def __init__(self, surface: Any, positions: np.ndarray, centre: np.ndarray, stiffness: np.ndarray) -> None:
        self.surface, self.positions, self.centre, self.stiffness = surface, positions, centre, stiffness
        self.evaluations = 0

    def gradient_of(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        full = np.zeros(len(theta) + self.surface.reports.size)
        full[self.positions] = weights
        own, derived = np.split(full, [len(theta)])
        if not derived.any():
            return own
        if hasattr(self.surface, "joint"):
            return own + self.surface.report_gradient(theta, derived)
        return own + np.asarray(self.surface.call("report gradient", _report_gradient, theta, derived))

    def settled(self, theta: np.ndarray) -> np.ndarray:
        """With any random effects that the penalty pulls on moved to where it leaves them."""
        return self.surface.settled(theta, self._penalty) if hasattr(self.surface, "settled") else theta

    def _penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        root = np.sqrt(self.stiffness)
        values, slopes = self.surface.call(("held", len(root)), _held, theta, self.positions)
        gap, rows = root * (np.asarray(values) - self.centre), root[:, None] * np.asarray(slopes)
        return gap @ gap / 2, gap @ rows, rows

    def at(self, theta: np.ndarray) -> Point:
        theta = self.settled(theta)
        point = self.surface.at(theta)
        if not self.stiffness.any():
            return point
        gap = np.concatenate([theta, point.reports])[self.positions] - self.centre
        gradient = point.gradient + self.gradient_of(theta, self.stiffness * gap)
        return point._replace(value=point.value + self.stiffness @ gap**2 / 2, gradient=gradient)


class Constrained:
    """Each solution starts from the curvature that the last one learnt, unless it is ``careful``."""

    def __init__(self, job: Job, held: Sequence[Target]) -> None:
        self.job, self.held = job, held
        self.positions = np.array([target.position for target in held])
        self.direct = np.array([target.direct is not None for target in held])
        self.active = job.parameters.active(job.last_phase)
        for target in held:
            self.active = self.active if target.direct is None else self.active & ~target.direct
        self.surface: Any = job.surface
        if any(target.of_effects for target in held):
            from admbpy.laplace.displaced import Displaced

            self.surface = Displaced(cast(Any, job.surface))
        self._displaced = self.surface is not job.surface
        self.careful = self.active.sum() <= 12  # a new Hessian then costs next to nothing
        self._learnt: tuple[Any, np.ndarray | None] = None, None

    def at(self, theta: np.ndarray, pulls: Any = 0.0, status: str = "ok") -> Solved:
        point = self.surface.at(theta)
        reached = np.concatenate([theta, point.reports])[self.positions]
        own = [0 if target.direct is None else point.gradient[target.direct].sum() for target in self.held]
        return Solved(theta, float(point.value), point.components, reached, own - np.asarray(pulls), status)

    def solve(self, last: Solved, before: Solved | None, goals: np.ndarray, steps: np.ndarray) -> Solved:
        """From ``last``, or on along the line from ``before``. ``steps`` are the scales on which ``goals`` matter."""
        stiffness = np.where(self.direct, 0, _STIFFNESS / steps**2)
        centre = goals + np.where(self.direct, 0, last.slopes * steps**2 / _STIFFNESS)
        surface = _Penalised(self.surface, self.positions, centre, stiffness)
        with np.errstate(all="ignore"):
            walks = [
                Walk.on(self.job, surface, theta, self.active, 500 + 10 * len(theta))
                for theta in self._starts(last, before, goals)
            ]
            walk = min(walks, key=lambda walk: walk.value)
            if not np.isfinite(walk.value):
                status = "not_converged" if self._displaced else "not_finite"  # a failed solve is no edge
                return self.at(walk.theta, status=status)._replace(reached=goals)
            gap = np.inf
            for _ in range(6):
                self._minimise(walk, surface)
                walk.theta = surface.settled(walk.theta)
                found = self.at(walk.theta)
                pulls = stiffness * (found.reached - surface.centre)
                was, gap = gap, abs((found.reached - goals) / steps).max()
                if gap < 1e-5 or gap > was / 2 or walk.decrement > CONVERGED:
                    break
                surface.centre = surface.centre + goals - found.reached
                walk.value = float(surface.at(walk.theta).value)
            # A penalty also pulls on a parameter that is held beside it.
            tilt = surface.gradient_of(walk.theta, pulls)
            extra = [0 if target.direct is None else tilt[target.direct].sum() for target in self.held]
        status = "ok" if walk.decrement <= CONVERGED and np.isfinite(found.objective) else "not_converged"
        return found._replace(slopes=found.slopes + extra - pulls, status=status)

    def _starts(self, last: Solved, before: Solved | None, goals: np.ndarray) -> list[np.ndarray]:
        starts = [last.theta.copy()]
        if before is not None:
            path = np.array([before.reached, last.reached, goals])
            path = path[:, np.argmax(abs(path[2] - path[1]) / [target.scale for target in self.held])]
            chart = Chart(self.job.parameters, last.theta, self.active, logarithmic=True)
            drift = np.nan_to_num(chart.x0 - chart.coordinates(before.theta), posinf=0, neginf=0)
            for a, b, c in (path, np.log(abs(path)))[: 1 + (path.min() > 0 or path.max() < 0)]:
                theta = chart.theta(np.clip(chart.x0 + drift * (c - b) / (b - a), chart.lower, chart.upper))
                starts += [theta] if np.isfinite(theta).all() and chart.feasible(theta) else []
        for theta in starts:
            for target, goal in zip(self.held, goals, strict=True):
                if target.direct is not None:
                    theta[target.direct] = goal
        return starts

    def _minimise(self, walk: Walk, surface: _Penalised) -> None:
        chart = walk.chart(logarithmic=True)
        if not self.careful and chart.size <= MANY:
            key = chart.leads.tobytes(), chart.logs.tobytes()
            metric = self._learnt[1] if self._learnt[0] == key else None
            if metric is None:
                plain = Walk.on(self.job, self.job.surface, walk.theta, self.active).descend(chart, 0, 0)
                metric = np.eye(chart.size) if plain is None else plain.metric[0]
            units = np.diag(np.sqrt(surface.stiffness))[~self.direct & (not self._displaced)]  # effects give way
            normals = [chart.pull(chart.x0, walk.theta, surface.gradient_of(walk.theta, unit)) for unit in units]
            end = walk.descend(chart, _TOLERANCE, 100, metric=metric + sum(np.outer(n, n) for n in normals))
            self._learnt = key, metric if normals or end is None else end.metric[0]
        if self.careful or chart.size > MANY or walk.decrement > _TOLERANCE:
            walk.search(_TOLERANCE)
        probes.snap_to_bounds(walk)  # a logarithm that has run down would never come back
        for _ in range(5):  # a penalty that is still large has not drawn its report away
            short = walk.value - self.surface.at(walk.theta).value > _STIFFNESS / 100
            if not (probes.leave_bounds(walk, firm=short) or probes.come_back(walk)):
                break
            walk.search(_TOLERANCE)
