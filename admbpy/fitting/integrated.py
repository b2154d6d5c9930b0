"""Values for a search to go by, where a model's gradient is on purpose not that of its objective.

ADMB's ``value()`` leaves part of a derivative out, as when weights are estimated but held. The answer that is meant is
where the rest of the gradient is zero. The objective may rise on the way there, so a search that watches it stalls.
"""

import numpy as np

from admbpy.objectives.compiled import Point
from admbpy.objectives.interface import ObjectiveFunction


class IntegratedGradient:
    """The integral of the gradient along the path of the best points so far, by the trapezoid rule. It starts at 0."""

    def __init__(self, objective: ObjectiveFunction, theta: np.ndarray, active: np.ndarray) -> None:
        self._objective = objective
        self._active = active
        self._theta = theta
        self._best = objective.at(theta)._replace(value=0.0)

    def __call__(self, theta: np.ndarray) -> Point:
        point = self._objective.at(theta)
        if not np.isfinite(point.value):
            return point
        mean_gradient = (self._best.gradient + point.gradient)[self._active] / 2
        point = point._replace(value=self._best.value + float(mean_gradient @ (theta - self._theta)[self._active]))
        if point.value < self._best.value:
            self._theta, self._best = theta, point
        return point
