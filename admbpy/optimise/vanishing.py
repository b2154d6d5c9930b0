"""Recognise a variance of random effects whose optimum is zero.

The marginal objective has a limit there, but cannot be evaluated at it, and close to it is drowned in rounding. So the
approach is followed from where it is clear: on a log scale, each step gains a fixed share of what the last one did.
"""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from admbpy.optimise.chart import Chart
from admbpy.optimise.descent import Walk

_ENOUGH = 1e-8  # a gain in the objective that is not worth another step
_NOISY = 1e-4  # the most that may be left to gain when rounding takes over


def pin_vanished(walk: Walk, suspects: np.ndarray) -> np.ndarray:
    """Which of these coordinates level off. They are pinned near their limit. Any may move to a lower point."""
    vanished = np.zeros(len(suspects), bool)
    for i in np.flatnonzero(suspects)[:20]:
        chart = walk.chart(logarithmic=True)
        unit = np.arange(chart.size) == i

        @cache
        def value(steps: int, chart: Chart = chart, unit: np.ndarray = unit) -> float:
            x = chart.x0 + steps * unit
            inside = ((chart.lower <= x) & (x <= chart.upper)).all()
            return float(walk.at(chart, x).value) if inside else np.nan

        for side in (1, -1):
            steps, levelled = _follow(value, side)
            if levelled or value(steps) < value(0) - _NOISY:
                walk.move(chart, chart.x0 + steps * unit, value(steps))
                walk.pinned, vanished[i] = walk.pinned | chart.elements(unit & levelled), levelled
                break
    return vanished


def _follow(value: Callable[[int], float], side: int) -> tuple[int, bool]:
    """Go out on one side until the objective has risen, then back down. Where that ends, and whether it levels off."""
    far = next((side * 2**k for k in range(7) if value(side * 2**k) > value(0) + 1e-2), None)
    if far is None:
        return 0, False
    gains: list[float] = []
    for steps in range(far, far - side * 100, -side):
        gain = value(steps) - value(steps - side)
        if not gain > _ENOUGH or (gains and gains[-1] < _NOISY and gain > 0.7 * gains[-1]):
            break
        gains.append(gain)
    fading = len(gains) >= 3 and all(b < 0.7 * a for a, b in itertools.pairwise(gains[-3:]))
    level = fading and gains[-1] < _NOISY and not abs(gain) > 10 * _NOISY and value(steps) < value(0) + 100 * _NOISY
    return steps, level
