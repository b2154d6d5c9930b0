"""Look at the objective itself where its derivatives cannot tell: at bounds, saddles and flats."""

import numpy as np

from admbpy.optimise.chart import Chart
from admbpy.optimise.descent import Walk, noise


def _value(walk: Walk, chart: Chart, x: np.ndarray) -> float:
    return walk.at(chart, np.clip(x, chart.lower, chart.upper)).value


def snap_to_bounds(walk: Walk) -> None:
    """Put on its bound whatever has been closing in on it. A logarithm would never arrive."""
    table = walk.job.parameters
    gap = np.minimum(walk.theta - table.lower, table.upper - walk.theta)
    if not (walk.active & (gap > 0) & (gap < 1e-3 * np.maximum(abs(table.start), 1))).any():
        return
    chart = walk.chart(logarithmic=False)
    x = chart.x0
    here = walk.at(chart, x)
    target = np.where(x - chart.lower < chart.upper - x, chart.lower, chart.upper)
    with np.errstate(invalid="ignore"):
        near = (x != target) & (abs(here.gradient * (target - x)) < 1e-7) & (here.gradient * (target - x) < 0)
    near &= gap[chart.leads] < 1e-3 * np.maximum(abs(table.start[chart.leads]), 1)
    # At an interior minimum the slope is zero too, but the objective rises towards the bound.
    candidates = np.flatnonzero(near)
    for chosen in [candidates, *candidates[:200, None]] if len(candidates) > 1 else candidates[:, None]:
        trial = x.copy()
        trial[chosen] = target[chosen]
        there = walk.at(chart, trial)
        pushed_back = there.gradient * np.sign(target - x) > abs(here.gradient)
        if (
            there.value <= here.value + noise(here.value)
            and np.isfinite(there.gradient).all()
            and not pushed_back[chosen].any()
        ):
            x = trial
            walk.move(chart, x, there.value)
            if len(chosen) == len(candidates):
                return


def way_in(walk: Walk) -> np.ndarray:
    """For each estimated element that is on a bound or next to it, a long step inwards; else 0."""
    table = walk.job.parameters
    reach = np.minimum(table.start - table.lower, table.upper - table.start)
    reach = np.where((reach > 0) & np.isfinite(reach), reach, np.minimum((table.upper - table.lower) / 2, 1))
    side = (walk.theta - table.lower < 1e-3 * reach) * 1.0 - (table.upper - walk.theta < 1e-3 * reach)
    return reach * side * walk.active


def leave_bounds(walk: Walk, *, firm: bool = False) -> bool:
    """Go to a lower point inside a bound that has no slope to show the way, as a standard deviation has none at 0.

    With ``firm``, those that the slope holds on their bounds are tried too.
    """
    inward = way_in(walk)
    if not inward.any():
        return False
    chart = walk.chart(logarithmic=False)
    here = walk.at(chart, chart.x0)
    inward = np.where(inward[chart.leads] != 0, chart.coordinates(walk.theta + inward) - chart.x0, 0)
    held = (here.gradient * inward > 1e-2) & ((chart.x0 <= chart.lower) | (chart.x0 >= chart.upper))
    for i in np.flatnonzero((inward != 0) & (firm | ~held))[:20]:
        points = chart.x0 + np.outer(4.0 ** -np.arange(7), np.where(np.arange(chart.size) == i, inward, 0))
        if _lowest(walk, chart, points, here.value):
            return True
    return False


def come_back(walk: Walk) -> bool:
    """Go to a lower point on the way from a coordinate that is far out, perhaps on a plateau, to its start."""
    chart = walk.chart(logarithmic=True)
    with np.errstate(all="ignore"):
        way = np.nan_to_num(chart.coordinates(walk.job.parameters.start) - chart.x0, posinf=0, neginf=0)
    for i in np.flatnonzero(abs(way) > 7)[:5]:
        left = np.sign(way[i]) * np.arange(0, min(abs(way[i]), 10), 1.5)
        if _lowest(walk, chart, chart.x0 + np.outer(way[i] - left, np.arange(chart.size) == i), walk.value):
            return True
    return False


def _lowest(walk: Walk, chart: Chart, points: np.ndarray, than: float) -> bool:
    """Go to the lowest of the points, if that is lower."""
    values = np.nan_to_num([_value(walk, chart, x) for x in points], nan=np.inf)
    if lower := bool(values.min() < than - 1e-7 - noise(than)):
        walk.move(chart, np.clip(points[values.argmin()], chart.lower, chart.upper), float(values.min()))
    return lower


def _scaled(chart: Chart, direction: np.ndarray) -> np.ndarray:
    """So that the coordinate that moves most changes by its own size."""
    return direction / (abs(direction) / np.maximum(abs(chart.x0), 1)).max()


def escape(walk: Walk, chart: Chart, directions: np.ndarray, *, move: bool) -> bool:
    """Whether the objective falls along any of the concave or flat directions; if so, and asked, go there."""
    best, lowest = None, walk.value - max(1e-9 * min(1, abs(walk.value)), noise(walk.value))
    for column in directions.T[:20]:
        direction = _scaled(chart, column)
        for sign in (1, -1):
            for length in 10.0 ** np.arange(-6, 1):
                x = np.clip(chart.x0 + sign * length * direction, chart.lower, chart.upper)
                point = walk.at(chart, x)
                if -np.inf < point.value < lowest and np.isfinite(point.gradient).all():
                    best, lowest = x, point.value
                elif not point.value <= walk.value + 1e-6 + noise(walk.value):
                    break
        if best is not None:
            if move:
                walk.move(chart, best, lowest)
            return True
    return False


def has_effect(walk: Walk, chart: Chart, coordinates: np.ndarray) -> np.ndarray:
    """Which of these coordinates, idle here, had a gradient at the start or matter some way off."""
    effect = np.zeros(chart.size, bool)
    if coordinates.any():
        start = walk.job.parameters.start
        effect[coordinates] = (walk.theta != start)[chart.leads[coordinates]]
        for i in np.flatnonzero(coordinates & ~effect)[:20]:
            step = np.where(np.arange(chart.size) == i, max(abs(chart.x0[i]), 1), 0)
            changes = [_value(walk, chart, chart.x0 + k * step) - walk.value for k in (-0.9, 1)]
            effect[i] = any(abs(change) > noise(walk.value) for change in changes)
    return effect


def levels_off(walk: Walk, chart: Chart, directions: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Which coordinates lie on a flat direction that rises on one side only, as one that ran off does."""
    found = np.zeros(chart.size, bool)
    for column in directions.T[:20]:
        direction = _scaled(chart, column)
        moved = coordinates & (abs(direction) > 1e-3 * np.maximum(abs(chart.x0), 1))
        if moved.any():
            rises = [not _value(walk, chart, chart.x0 + k * direction) <= walk.value + 1e-6 for k in (-0.95, 0.95)]
            inside = all(
                ((chart.lower <= x) & (x <= chart.upper)).all()
                for x in (chart.x0 - 0.95 * direction, chart.x0 + 0.95 * direction)
            )
            found |= moved & inside & (rises[0] != rises[1])
    return found
