"""A penalised cubic spline, written as a straight line and independent random effects."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from admbpy.distributions import Normal
from admbpy.errors import InputError, ModelError
from admbpy.maths.recordable import Recorded
from admbpy.template.model import Model

_FEWEST_KNOTS = 3  # two give only the straight line


class _Basis(NamedTuple):
    """All that a spline takes from the data to which it is fitted."""

    knots: np.ndarray
    centre: float
    at_knots: np.ndarray  # a column for each curve of the basis


def spline(m: Model, name: str, x: ArrayLike, knots: int | ArrayLike = 10, *, reml: bool = False) -> jax.Array:
    """Declare a smooth function of a covariate, whose smoothness is estimated.

    It is a natural cubic spline with a penalty on its squared second derivative, and is straight beyond its end knots.
    It averages zero over the fitted data, so the model needs an intercept. `Fit.predict` evaluates the same function.

    It declares `NAME_slope`, the slope of its trend; the random effects `NAME`, which bend it, with their prior; and
    `NAME_sd`, the typical distance of the curve from that trend. If that ends at 0, the data ask for a straight line.

    Args:
        m: The model.
        name: A name that no other parameter or report has, without brackets.
        x: The covariate, which is data, of any shape. Where it is missing the result is NaN.
        knots: How many, at quantiles of the distinct values of `x`; or their places. They limit how much the curve can
            bend. Default 10.
        reml: Whether the slope is a flat random effect, as the other coefficients of a REML fit are. Default False.

    Returns:
        The function's values, in the shape of `x`.

    Raises:
        ModelError: If `x` depends on a parameter, there are under 3 knots, or a name is taken.
        InputError: If `x` has fewer distinct values than the number of knots asked for.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     mean = m.param("level", 0.0) + ad.spline(m, "f", m.data("x"), knots=4)
        ...     m.observe("y", m.data("y"), ad.Normal(mean, 0.1))
        >>> ad.objective(model, {"x": [1, 2, 3, 4, 5], "y": [4, 1, 0, 1, 4]}).names
        ['level', 'f_slope', 'f_sd']
    """
    if isinstance(x, jax.core.Tracer | Recorded):
        raise ModelError(f"The covariate of the spline '{name}' must be data, computed with NumPy from data alone.")
    covariate = np.asarray(x, dtype=float)
    basis = m.remember(f"spline {name}", lambda: _basis(name, covariate[np.isfinite(covariate)], knots))
    curves = _natural_splines(basis.knots, basis.at_knots, covariate.ravel())

    slope = (m.random if reml else m.param)(f"{name}_slope", 0.0)
    sd = m.param(f"{name}_sd", 1.0, lower=0)
    bends = m.random(name, np.zeros(curves.shape[1]))
    m.prior(name, bends, Normal(0.0, sd))
    return slope * (covariate - basis.centre) + (curves @ bends).reshape(covariate.shape)


def _basis(name: str, x: np.ndarray, wanted: int | ArrayLike) -> _Basis:
    """Curves that each have the same penalty, and no level or trend over ``x``."""
    knots = _knots(name, np.unique(x), wanted)
    roughness, shapes = np.linalg.eigh(_penalty(knots))
    at_knots = shapes[:, 2:] / np.sqrt(roughness[2:])  # the first two are the straight lines, which have no penalty
    at_knots *= np.sign(at_knots[0] + at_knots[1] / np.pi)  # an eigenvector's sign is the library's choice

    centre = float(x.mean())
    curves = _natural_splines(knots, at_knots, x)
    levels = curves.mean(0)
    slopes = (x - centre) @ curves / np.square(x - centre).sum()
    at_knots = at_knots - levels - np.outer(knots - centre, slopes)
    typical_size = np.sqrt(np.square(_natural_splines(knots, at_knots, x)).sum(1).mean())
    return _Basis(knots, centre, at_knots / typical_size)


def _knots(name: str, distinct: np.ndarray, wanted: int | ArrayLike) -> np.ndarray:
    given = np.asarray(wanted)
    is_count = given.ndim == 0 and given.dtype.kind in "iu"
    count = int(given) if is_count else len(np.unique(given))
    if count < _FEWEST_KNOTS or not np.isfinite(given).all():
        raise ModelError(f"The spline '{name}' needs a number of knots, or their places: {_FEWEST_KNOTS} or more.")
    needed = count if is_count else _FEWEST_KNOTS
    if len(distinct) < needed:
        raise InputError(
            f"The spline '{name}' has {count} knots, but its covariate has {len(distinct)} distinct values."
        )
    return np.quantile(distinct, np.linspace(0, 1, count)) if is_count else np.unique(given).astype(float)


def _penalty(knots: np.ndarray) -> np.ndarray:
    """S, such that f' S f is the integral of the squared second derivative of the spline through the values f."""
    from scipy.interpolate import CubicSpline

    second = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)  # it is linear between knots
    left, right, widths = second[:-1], second[1:], np.diff(knots)[:, None]
    middle = (left + right) / 2
    # Simpson's rule is exact for the square of a straight line.
    return (left.T @ (widths * left) + 4 * middle.T @ (widths * middle) + right.T @ (widths * right)) / 6


def _natural_splines(knots: np.ndarray, at_knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A row for each ``x``, and a column for each column of ``at_knots``."""
    from scipy.interpolate import CubicSpline

    curves = CubicSpline(knots, at_knots, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return curves(inside) + (x - inside)[:, None] * curves(inside, 1)
