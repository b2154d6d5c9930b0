"""The quadratic approximation to the objective where a search stands, from the best Hessian that can be had."""

from typing import NamedTuple

import numpy as np

from admbpy.errors import ModelError
from admbpy.fitting import flats, hessian
from admbpy.fitting import tolerances as tol
from admbpy.fitting.hessian import Curvature
from admbpy.fitting.search import Search
from admbpy.fitting.spectrum import Spectrum, spectrum
from admbpy.fitting.transform import Transform
from admbpy.objectives.compiled import Point


class Quadratic(NamedTuple):
    """Around the origin of a linear transform. Masks are over its coordinates."""

    transform: Transform
    point: Point
    curvature: Curvature
    held: np.ndarray  # on a bound, or pinned: left out of the directions
    directions: Spectrum
    step: np.ndarray  # Newton's
    decrement: float

    @property
    def gradient(self) -> np.ndarray:
        """In the coordinates that are not held."""
        return np.where(self.held, 0, self.point.gradient)

    @property
    def still_moving(self) -> np.ndarray:
        """Coordinates that take a real part in the Newton step, and whose step is large beside their own value."""
        large = abs(self.step) > tol.MOVING_STEP * abs(self.transform.x0)
        takes_part = self.step**2 > tol.MOVING_SHARE * self.decrement * self.directions.variance
        return large & takes_part

    @property
    def error(self) -> float:
        """The largest relative error in the part of the Hessian that is used."""
        if self.curvature.error is None:
            return 0.0
        errors = self.curvature.error[np.ix_(~self.held, ~self.held)]
        return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))

    def within(self, decrement: float) -> bool:
        """Whether the minimum is this near, or as near as rounding allows."""
        only_rounding = (abs(self.step) <= tol.ROUNDED_STEP * abs(self.transform.x0)).all()
        return self.decrement <= decrement or bool(only_rounding)


def quadratic_at(search: Search, exact: bool) -> Quadratic | None:
    """By differences if they are accurate enough, unless it must be ``exact``. None if the Hessian is not finite."""
    transform = search.transform(logarithmic=False)
    point = search.at(transform, transform.x0)

    def by_differences(stretch: float | np.ndarray = 1) -> Quadratic | None:
        curvature = hessian.by_differences(search.objective, transform, point, stretch)
        return _quadratic(search, transform, point, curvature)

    # An exact derivative of a stopped gradient would leave out again what the differences of that gradient show.
    stops_gradient = search.objective.compiled.trace.declared.stops_gradient
    only_differences = search.objective.has_random_effects or stops_gradient
    approximate = None if exact and not stops_gradient else by_differences()
    if approximate is not None and _is_accurate(approximate):
        return approximate
    if only_differences:
        if approximate is None or approximate.error > tol.NOISY_HESSIAN_ERROR:
            approximate = _more_accurate(approximate, by_differences(tol.NOISY_HESSIAN_STRETCH))
    else:
        if approximate is not None and _is_accurate(approximate, within=tol.NEARLY_ACCURATE):
            again = by_differences(_stretches_to_even_reach(approximate))  # far cheaper than compiling
            if again is not None and _is_accurate(again):
                return again
        found = _exactly(search, transform, point, required=exact)
        if found is not None:
            return found
        if exact:
            approximate = by_differences()
    if approximate is None:
        return None
    # Differences are all that there is. What they cannot resolve counts as flat.
    flat_below = float(np.clip(tol.UNRESOLVED_MARGIN * approximate.error, *tol.UNRESOLVED_LIMITS))
    return _quadratic(search, transform, point, approximate.curvature, flat_below)


def _is_accurate(quadratic: Quadratic, within: float = 1) -> bool:
    """An error in the Hessian is magnified in the variances by up to the inverse of its smallest eigenvalue."""
    directions, allowed = quadratic.directions, within * tol.VARIANCE_ACCURACY
    if directions.flat.size or not np.isfinite(quadratic.error):
        return False
    if quadratic.curvature.error is None or quadratic.error <= allowed * directions.smallest:
        return True
    # The largest error seldom lies along the weakest direction, so each entry's is carried to each direction.
    free = ~quadratic.held
    scales = np.sqrt(abs(np.diag(quadratic.curvature.hessian)[free]))
    root = abs(directions.root[free]) * scales[:, None]
    among_directions = root.T @ quadratic.curvature.error[np.ix_(free, free)] @ root
    return bool(np.linalg.norm(among_directions) <= allowed)


def _stretches_to_even_reach(quadratic: Quadratic) -> np.ndarray:
    """The first steps go by the coordinates' sizes. With the curvature known, they go by standard errors."""
    reach = tol.HESSIAN_STEP * quadratic.transform.sizes * np.sqrt(abs(np.diag(quadratic.curvature.hessian)))
    return np.clip(
        np.nan_to_num(tol.HESSIAN_BEST_REACH / reach), 1 / tol.NOISY_HESSIAN_STRETCH, tol.NOISY_HESSIAN_STRETCH
    )


def _more_accurate(first: Quadratic | None, second: Quadratic | None) -> Quadratic | None:
    found = [quadratic for quadratic in (first, second) if quadratic is not None]
    return min(found, key=lambda quadratic: quadratic.error, default=None)


def _exactly(search: Search, transform: Transform, point: Point, required: bool) -> Quadratic | None:
    """None for a model that has no usable second derivative."""
    try:
        curvature = hessian.exact(search.objective.compiled, transform, transform.x0)
    except ModelError:
        if required:
            raise
        return None
    quadratic = _quadratic(search, transform, point, curvature)
    if quadratic is None:
        return None
    directions = flats.without_ill_conditioned(search, transform, quadratic.directions)
    step, decrement = directions.newton(quadratic.gradient)
    return quadratic._replace(directions=directions, step=step, decrement=decrement)


def _quadratic(
    search: Search, transform: Transform, point: Point, curvature: Curvature, flat_below: float = tol.FLAT_EIGENVALUE
) -> Quadratic | None:
    """Decide which coordinates are held, and split the Hessian of the others. None if that is not finite."""
    H, gradient, on_bound = curvature.hessian, point.gradient, transform.on_bound
    outward_pull = np.where(transform.x0 <= transform.lower, gradient, -gradient)
    negligible_pull = tol.RESTING_GRADIENT * np.sqrt(abs(np.diag(H)))
    pushed_out = outward_pull > negligible_pull
    curvature_unknown = np.isnan(negligible_pull) | ~np.isfinite(H[:, ~on_bound]).all(1)
    pinned = search.pinned[transform.leads]
    held = pinned | (on_bound & (pushed_out | (curvature_unknown & (outward_pull >= 0))))
    if not (np.isfinite(H[np.ix_(~held, ~held)]).all() and np.isfinite(gradient[~held]).all()):
        return None
    directions = spectrum(H, ~held, flat_below)
    # A parameter that only rests on its bound is held too, unless a flat direction leads away from it.
    resting = on_bound & ~held & (outward_pull >= -negligible_pull) & ~directions.undetermined
    if resting.any():
        held |= resting
        directions = spectrum(H, ~held, flat_below)
    step, decrement = directions.newton(np.where(held, 0, gradient))
    return Quadratic(transform, point, curvature, held, directions, step, decrement)
