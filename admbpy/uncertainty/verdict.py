"""Polish a minimum with Newton's method and judge it, with one Hessian serving both.

Every test is in standard errors or relative to a parameter's own size, so none depends on units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from admbpy.engine.surface import Point
from admbpy.errors import ModelError
from admbpy.optimise import probes
from admbpy.optimise.chart import Chart
from admbpy.optimise.descent import MANY, Walk, noise
from admbpy.optimise.matrices import positive
from admbpy.optimise.vanishing import idle, pin_vanished, revive
from admbpy.uncertainty import hessian
from admbpy.uncertainty.flats import along_ridge, resolved
from admbpy.uncertainty.hessian import Curvature
from admbpy.uncertainty.spectrum import FLAT, Spectrum, moves_along, spectrum

CONVERGED = 1e-6  # a Newton decrement: the minimum is within a thousandth of a standard error
_SETTLED = 1e-10  # so near that the Hessian would not change
_ROUNDS = 12


@dataclass
class Verdict:
    """Masks are over the chart's coordinates. Without a Hessian, ``shape`` is None."""

    chart: Chart
    held: np.ndarray
    failure: str | None = None  # why it has not converged
    shape: Spectrum | None = None
    curvature: Curvature | None = None
    unused: np.ndarray | None = None
    running: np.ndarray | None = None
    moves: np.ndarray | None = None  # of the parameters and reports, along a flat direction


class _Look(NamedTuple):
    """What the Hessian says at one point."""

    chart: Chart
    point: Point
    curvature: Curvature
    held: np.ndarray
    shape: Spectrum
    step: np.ndarray
    decrement: float
    vanished: Any = False  # coordinates that were followed to a limit, as a variance is to zero
    idle: Any = False  # coordinates whose curvature is only rounding

    @property
    def variance(self) -> np.ndarray:
        return np.vecdot(self.shape.root, self.shape.root)

    @property
    def striding(self) -> np.ndarray:
        """Coordinates that take a real part in the Newton step, which is large beside their own value."""
        return (abs(self.step) > 1e-4 * abs(self.chart.x0)) & (self.step**2 > 0.01 * self.decrement * self.variance)

    def within(self, tolerance: float) -> bool:
        return self.decrement <= tolerance or bool((abs(self.step) <= 1e-12 * abs(self.chart.x0)).all())


def without_hessian(walk: Walk, failure: str | None = None) -> Verdict:
    """The optimiser's own estimate of the curvature is all that there is to judge by."""
    if failure is None:
        probes.snap_to_bounds(walk)
        failure = None if walk.decrement <= max(CONVERGED, walk.tolerance) else _stopped(walk, walk.decrement)
    chart = walk.chart(logarithmic=False)
    return Verdict(chart, (chart.x0 <= chart.lower) | (chart.x0 >= chart.upper), failure)


def judge(walk: Walk, exact: bool) -> Verdict:
    """Leaves the walk at the final point."""
    with np.errstate(all="ignore"):
        exact = exact and walk.surface.has_slope
        verdict = _settle(walk, exact)
        # A search can be caught next to a bound where the objective is singular, as at a correlation of 1.
        if verdict.failure and not walk.exhausted and (caught := probes.way_in(walk) != 0).any() and walk.retry(caught):
            verdict = _settle(walk, exact)
        for _ in range(0 if walk.surface.has_slope else 3):
            if walk.exhausted or not revive(walk, _lost(verdict)):
                break
            verdict = _settle(walk, exact)
        if verdict.shape is None or verdict.unused is None or walk.exhausted:
            return verdict
        # A parameter that was thrown onto a plateau while the others were still wrong may do better from its start.
        lost = _lost(verdict) & ~verdict.unused
        return _settle(walk, exact) if lost.any() and walk.retry(verdict.chart.elements(lost)) else verdict


def _lost(verdict: Verdict) -> np.ndarray:
    shape = verdict.shape
    if shape is None:
        return np.zeros(verdict.chart.size, bool)
    return moves_along(np.vecdot(shape.loose, shape.loose), np.vecdot(shape.root, shape.root))


def _settle(walk: Walk, exact: bool) -> Verdict:
    before: _Look | None = None
    calm_rounds, searched_from, vanished, resting = 0, np.inf, np.array(False), np.array(False)
    for round_ in range(_ROUNDS):
        walk.stage = "Hessian"
        probes.snap_to_bounds(walk)
        look = _look(walk, exact)
        if not walk.surface.has_slope and not walk.exhausted:
            reached, pinned = walk.theta, walk.pinned
            look, vanished, resting = _pin_faint(walk, look, vanished, resting)
            before = before if walk.theta is reached and walk.pinned is pinned else None
        if look is None:
            return without_hessian(walk, "The second derivatives are not finite where the search ended.")
        look = look._replace(vanished=vanished, idle=resting)
        may_move = round_ < _ROUNDS - 1 and not walk.exhausted
        exact = look.curvature.error is None
        crawling, running = searched_from - walk.value < 1e-4, np.zeros(look.chart.size, bool)
        if not crawling and probes.escape(walk, look.chart, look.shape.loose, move=may_move):
            if not may_move:
                return _conclude(walk, look, running, _stopped(walk, np.inf))
            before, searched_from = None, look.point.value
            walk.search(walk.tolerance)
        elif not look.within(CONVERGED):
            before, searched_from = None, look.point.value
            if not (may_move and _descend(walk, look)):
                return _conclude(walk, look, running, _stopped(walk, look.decrement))
        elif not may_move:
            unsure = look.shape.weak or (look.striding & (abs(look.step) > 1e-8)).any()
            return _conclude(walk, look, running, _stopped(walk, np.inf) if unsure else None)
        else:
            # At a true minimum one more Newton step changes nothing. On a slope that only levels off, each step is
            # as long as the last and the variances keep growing.
            calm_rounds += 1
            if before is not None:
                running = ~np.isclose(look.variance, before.variance, rtol=0.1, atol=0)
                running &= (look.striding | before.striding) & ~look.held & ~before.held
            clear = not look.striding.any() and not look.shape.loose.size
            sure = look.within(_SETTLED) and clear and look.shape.smallest > 1e2 * look.decrement**0.5
            stable = before is not None and not running.any() and look.within(_SETTLED)
            stepped, before, reached = _newton(walk, look), look, walk.theta
            if sure or stable or calm_rounds >= 3 or not stepped:
                if not _levels_off(walk, look) and walk.theta is reached:
                    return _conclude(walk, look, running | (look.striding & (not stepped)), None)
                before, calm_rounds = None, 0
    raise AssertionError("the last round always concludes")


def _pin_faint(walk: Walk, look: _Look | None, vanished: Any, resting: Any) -> tuple[_Look | None, Any, Any]:
    """With random effects, pin the variances that have vanished, and then what is left without any effect."""
    if (suspects := _faint(walk, look) & ~vanished & ~resting).any():
        reached, vanished = walk.theta, vanished | pin_vanished(walk, suspects)
        if walk.theta is not reached:
            walk.search(walk.tolerance)
            look = _look(walk, False)
        used: Any = look is None or look.curvature.hessian.any(axis=1)
        found = idle(walk, _faint(walk, look) & used & ~vanished & ~resting, 1e-3 if vanished.any() else 1e-7)
        if found.any():
            resting, walk.pinned = resting | found, walk.pinned | walk.chart(logarithmic=False).elements(found)
            look = _look(walk, False)
    return look, vanished, resting


def _faint(walk: Walk, look: _Look | None) -> np.ndarray:
    """Coordinates inside their bounds whose curvature is next to nothing, or is lost in rounding."""
    chart = walk.chart(logarithmic=False)
    inside = (chart.lower < chart.x0) & (chart.x0 < chart.upper)
    if look is None or look.curvature.error is None:
        return inside
    return inside & ~((np.diag(look.curvature.hessian) > 1e-4) & (np.diag(look.curvature.error) < 1e-4))


def _levels_off(walk: Walk, look: _Look) -> bool:
    """A curved valley that only levels off can have a Hessian like that of a narrow minimum, so follow it."""
    if not look.shape.weak:
        return False
    chart = walk.chart(logarithmic=True)
    for column in look.shape.root.T[: min(look.shape.weak, 5)]:
        nudge = 1e-6 * column / (abs(column) / np.maximum(abs(look.chart.x0), 1)).max()
        ends = chart.coordinates(look.chart.theta(look.chart.x0 + np.outer([1, -1], nudge)))
        if np.isfinite(ends).all() and any(walk.slide(chart, chart.x0, k * (ends[0] - ends[1])) for k in (1, -1)):
            return True
    return False


def _stopped(walk: Walk, decrement: float) -> str:
    distance = f", about {decrement**0.5:.2g} standard errors from a minimum" if np.isfinite(decrement) else ""
    if walk.exhausted:
        return f"The limit on iterations was reached{distance}. Raise it, or start again from these estimates."
    return (
        f"The search could go no further{distance}. The objective may have a kink there (abs, max, a where), "
        "or fall without limit, or not be finite nearby."
    ) + ("" if walk.surface.has_slope else " The Laplace approximation falls where a mode is about to split in two.")


def _look(walk: Walk, exact: bool) -> _Look | None:
    chart = walk.chart(logarithmic=False)
    point = walk.at(chart, chart.x0)
    rough = None
    if not exact:
        rough = _read(walk, chart, point, hessian.by_differences(walk.surface, chart, point))
        if rough is not None and not rough.shape.loose.size and _error(rough) <= 1e-5 * rough.shape.smallest:
            return rough
    try:
        look = _read(walk, chart, point, hessian.exact(walk.surface, chart, chart.x0))
    except ModelError:
        if exact:
            raise
        look = None
    if look is not None:
        shape = resolved(walk, chart, look.shape)
        step, decrement = shape.newton(np.where(look.held, 0, point.gradient))
        return look._replace(shape=shape, step=step, decrement=decrement)
    # Some models have no usable second derivative. What the differences cannot resolve then counts as flat.
    rough = rough or _read(walk, chart, point, hessian.by_differences(walk.surface, chart, point))
    if not walk.surface.has_slope and (rough is None or _error(rough) > 1e-8):
        wide = _read(walk, chart, point, hessian.by_differences(walk.surface, chart, point, stretch=30))
        rough = wide if wide is not None and (rough is None or _error(wide) < _error(rough)) else rough
    return rough and _read(walk, chart, point, rough.curvature, flat=float(np.clip(100 * _error(rough), 1e-8, 1e-3)))


def _error(look: _Look) -> float:
    assert look.curvature.error is not None
    free = ~look.held
    return float(np.nan_to_num(look.curvature.error[free][:, free], nan=np.inf).max(initial=0))


def _read(walk: Walk, chart: Chart, point: Point, curvature: Curvature, flat: float = FLAT) -> _Look | None:
    H, g, x = curvature.hessian, point.gradient, chart.x0
    bound = (x <= chart.lower) | (x >= chart.upper)
    outward = np.where(x <= chart.lower, g, -g)
    slight = 1e-6 * np.sqrt(abs(np.diag(H)))
    held = walk.pinned[chart.leads] | bound & (
        (outward > slight) | (~np.isfinite(H[:, ~bound]).all(1) | np.isnan(slight)) & (outward >= 0)
    )
    if not (np.isfinite(H[~held][:, ~held]).all() and np.isfinite(g[~held]).all()):
        return None
    shape = spectrum(H, ~held, flat)
    # A parameter that only rests on its bound is held too, unless a flat direction leads away from it.
    resting = bound & ~held & (outward >= -slight)
    resting &= ~moves_along(np.vecdot(shape.loose, shape.loose), np.vecdot(shape.root, shape.root))
    if resting.any():
        held |= resting
        shape = spectrum(H, ~held, flat)
    return _Look(chart, point, curvature, held, shape, *shape.newton(np.where(held, 0, g)))


def _newton(walk: Walk, look: _Look) -> bool:
    chart = look.chart
    x = np.clip(chart.x0 + look.step, chart.lower, chart.upper)
    point = walk.at(chart, x)
    good = point.value <= look.point.value + noise(look.point.value) and np.isfinite(point.gradient).all()
    if good:
        walk.move(chart, x, point.value)
    return bool(good)


def _descend(walk: Walk, look: _Look) -> bool:
    """From a point that the first search took for a minimum. Whether it got anywhere."""
    chart, start = look.chart, walk.theta
    if chart.size <= MANY or not _newton(walk, look):
        walk.descend(chart, walk.tolerance, 50, metric=positive(look.curvature.hessian, look.point.gradient))
        if walk.decrement > CONVERGED:
            walk.search(walk.tolerance)
    return not np.allclose(walk.theta, start, rtol=1e-13, atol=0)


def _conclude(walk: Walk, look: _Look, running: np.ndarray, failure: str | None) -> Verdict:
    chart, shape, gradient = look.chart, look.shape, np.where(look.held, 0, look.point.gradient)
    H = look.curvature.hessian
    flat = moves_along(np.vecdot(shape.loose, shape.loose), look.variance)
    scale = np.sqrt(abs(np.diag(H)))
    if failure is None and (abs(gradient) > 1e-2 * np.where(scale > 0, scale, 1))[flat].any():
        failure = _stopped(walk, np.inf)
    # One that fades towards a bound of zero is as near to that bound as it can be evaluated.
    shrunk = abs(walk.theta) < np.maximum(abs(chart.table.start), 1e-3)
    on_zero = look.vanished & ((chart.lower == 0) | (chart.upper == 0)) & shrunk[chart.leads]
    loose, pinned = shape.loose, walk.pinned[chart.leads] & ~on_zero
    if running.any() or pinned.any():
        # A pinned coordinate is moved by its own size, with the others following on the valley's floor.
        lead = np.eye(chart.size)[:, pinned] * np.maximum(abs(chart.x0), 1)[pinned]
        floor = lead - shape.root @ (shape.root.T @ (np.where(look.vanished | look.idle, 0, np.nan_to_num(H)) @ lead))
        loose = np.hstack([loose, floor, np.eye(chart.size)[:, running] * np.sqrt(look.variance[running])])
        running = running | moves_along(np.vecdot(floor, floor), look.variance) & ~np.asarray(look.idle)
    unused = flat & ~H.any(axis=1) & (gradient == 0)
    if failure is None and (flat | running).any():
        unused &= ~probes.has_effect(walk, chart, unused)
        running = running | probes.levels_off(walk, chart, shape.loose, flat & ~unused)
    moves = along_ridge(walk, chart, shape) if failure is None and (flat & ~unused & ~running).any() else None
    shape = shape._replace(loose=loose)
    return Verdict(chart, look.held & ~pinned, failure, shape, look.curvature, unused, running, moves)
