"""The forecast of one observation from those before it, for one-step-ahead residuals (``one_step.py``)."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from admbpy.distributions import MultivariateNormal
from admbpy.distributions.base import Argument, Distribution
from admbpy.objectives.graph import Data
from admbpy.objectives.laplace.marginal import Marginal, Mode

T = TypeVar("T")

Shapes = dict[int, tuple[int, ...]]  # of each term's observations, by the term's position

# Without the later observations some effect may have no mode. They then keep a token weight.
_TOKEN_WEIGHT = 1e-9
_NEARLY_SINGULAR = 1e-10  # a pivot over its diagonal entry, below which the token weight is needed
_TOKEN_INFLUENCE = 1e-2  # a variance that changes by more when the token weight doubles rests on it, not on the past

_UNDERFLOWING = 1e-200  # a gradient of the CDF below this, far out in a tail, has lost its direction

# Averaging over a standard normal variable.
_GRID = np.linspace(-8, 8, 33)  # beyond it lies less probability than rounding loses
_LARGEST_PROBIT = 7.5  # nearer to 1 than this, a probability has hardly any digits left
_SMOOTH_PROBIT = 1  # the largest change between neighbouring points at which interpolation is trusted
_MAX_REFINEMENTS = 6  # each narrows a step about 30-fold
_TIE_BREAK = 1e-9  # keeps a running sum strictly increasing
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(5)  # between neighbouring points


class _Conditional(NamedTuple):
    """The distribution of one observation at each of several values of the effects."""

    cdf_lower: np.ndarray
    cdf_upper: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class Forecaster:
    """The model with its observations taken away one at a time. Each is known by its term and its flat place there."""

    def __init__(self, marginal: Marginal, theta: np.ndarray, shapes: Shapes) -> None:
        self.failures = 0
        self._data = marginal.data
        self._theta = theta
        self._fixed = theta[~marginal.random]
        self._shapes = shapes
        self._weights = {
            i: np.broadcast_to(np.asarray(marginal.data.observed[i].weight), shape) for i, shape in shapes.items()
        }
        self._forgotten = {i: np.zeros(shape, bool) for i, shape in shapes.items()}
        self._token_weight = 0.0
        self.marginal = Marginal(marginal.compiled.with_data(self._weighted(0.0)), marginal.table)
        terms = jax.eval_shape(marginal.compiled.graph.run, theta, marginal.data).terms
        self._normal_rows = {i for i in shapes if isinstance(terms[i].distribution, MultivariateNormal)}
        self._single_values = {i for i in shapes if not terms[i].distribution.event_ndim}

    def can_forecast(self, term: int) -> bool:
        return term in self._normal_rows or term in self._single_values

    def forget(self, term: int, place: int) -> None:
        self._forgotten[term].flat[place] = True

    def _weighted(self, token_weight: float) -> Data:
        observed = list(self._data.observed)
        for i, weight in self._weights.items():
            observed[i] = observed[i]._replace(weight=np.where(self._forgotten[i], token_weight, 1) * weight)
        return self._data._replace(observed=observed)

    def forecast(self, term: int, place: int, uniform: float) -> np.ndarray | float:
        """The mean, the standard deviation and the residual. NaN if the past says nothing of the observation.

        ``uniform`` places the residual within a step of a discrete CDF.
        """
        if not self.can_forecast(term):
            return np.nan
        mode = self._mode()
        if mode is None:
            self.failures += 1
            return np.nan
        with np.errstate(all="ignore"):
            if term in self._normal_rows:
                return self._normal_row(mode, term, place)
            return self._single_value(mode, term, place, uniform)

    def _mode(self) -> Mode | None:
        """Given what is not forgotten. Once the token weight has been needed, it stays."""
        self.marginal.replace_data(self._weighted(self._token_weight))
        mode = self.marginal.mode(self._theta)
        singular = mode is None or (mode.pivots < _NEARLY_SINGULAR * mode.point.diagonal).any()
        if singular and not self._token_weight:
            self._token_weight = _TOKEN_WEIGHT
            # Modes that are nearly singular may be anywhere, and are no start to go on from.
            self.marginal.replace_data(self._weighted(self._token_weight), warm_start=mode is None)
            mode = self.marginal.mode(self._theta)
        return mode

    def _times_covariance(self, mode: Mode, rows: np.ndarray) -> np.ndarray:
        """The covariance of the effects times each row. NaN if that rests on the token weight, as at a flat start."""
        solver = self.marginal.solver
        products = np.array([solver.solve(mode.factor, row) for row in rows])
        if self._token_weight:
            self.marginal.replace_data(self._weighted(2 * self._token_weight))
            doubled, _ = solver.factorise(self.marginal.inner(self._theta)(mode.effects).hessian)
            variances = np.array([row @ solver.solve(doubled, row) for row in rows])
            if not np.allclose(variances, np.vecdot(rows, products), rtol=_TOKEN_INFLUENCE, atol=0):
                return products * np.nan
        return products

    def _observation(
        self, term: int, fixed: jax.Array, effects: jax.Array, place: jax.Array, data: Data
    ) -> tuple[Distribution, jax.Array]:
        """The distribution of one observation, and its value."""
        evaluated = self.marginal.joint.terms(fixed, effects, data)[term]
        distribution = evaluated.require_distribution()

        def take(array: Argument, event_ndim: int) -> jax.Array:
            event_shape = np.shape(array)[np.ndim(array) - event_ndim :]
            return jnp.broadcast_to(array, self._shapes[term] + event_shape).reshape(-1, *event_shape)[place]

        value = take(evaluated.values, distribution.event_ndim)
        return distribution._map_arguments(take).given(value), value

    def _run(self, function: Callable[..., T], term: int, effects: np.ndarray, place: int) -> T:
        """``function(fixed, effects, place, data)``, compiled once for each term."""
        arguments = self._fixed, effects, np.int64(place), self.marginal.data
        return self.marginal.run((function.__name__, term), function, *arguments)

    def _normal_row(self, mode: Mode, term: int, place: int) -> np.ndarray | float:
        """Linearised in the effects. Each cell is forecast given those before it as well."""

        def innovation(fixed: jax.Array, effects: jax.Array, place: jax.Array, data: Data) -> list[jax.Array]:
            def error_at(at: jax.Array) -> tuple[jax.Array, list[Argument]]:
                normal, value = self._observation(term, fixed, at, place, data)
                assert isinstance(normal, MultivariateNormal)
                error = value - normal.mean
                return error, [error, value, normal.covariance]

            jacobian, rest = jax.jacrev(error_at, has_aux=True)(effects)
            return [jacobian, *rest]

        jacobian, error, value, covariance = map(np.asarray, self._run(innovation, term, mode.effects, place))
        covariance = covariance + jacobian @ self._times_covariance(mode, jacobian).T
        if not np.isfinite(covariance).all():
            return np.nan
        seen = ~np.isnan(value)
        lower = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        residual = np.linalg.solve(lower, error[seen])
        sd = np.diag(lower)
        cells = np.full((len(value), 3), np.nan)
        cells[seen] = np.column_stack([value[seen] - sd * residual, sd, residual])
        return cells

    def _direction(self, mode: Mode, term: int, place: int) -> np.ndarray:
        """The move in the effects, one standard deviation long, that the observation responds to. Zero if none."""

        def sensitivity(fixed: jax.Array, effects: jax.Array, place: jax.Array, data: Data) -> jax.Array:
            def cdf_and_log_density(at: jax.Array) -> jax.Array:
                distribution, value = self._observation(term, fixed, at, place, data)
                return jnp.stack([sum(distribution.cdf_interval(value)), distribution.log_density(value)])

            return jax.jacrev(cdf_and_log_density)(effects)

        for gradient in np.asarray(self._run(sensitivity, term, mode.effects, place)):
            size = abs(gradient).max()
            if size > _UNDERFLOWING and np.isfinite(size):
                scaled = gradient / size
                (response,) = self._times_covariance(mode, scaled[None])
                return response / np.sqrt(scaled @ response)
        return np.zeros(len(mode.effects))

    def _single_value(self, mode: Mode, term: int, place: int, uniform: float) -> np.ndarray | float:
        direction = self._direction(mode, term, place)
        if not np.isfinite(direction).all():
            return np.nan

        def conditionals(fixed: jax.Array, effects: jax.Array, place: jax.Array, data: Data) -> jax.Array:
            def one(at: jax.Array) -> jax.Array:
                distribution, value = self._observation(term, fixed, at, place, data)
                return jnp.stack([*distribution.cdf_interval(value), *distribution.moments()])

            return jax.vmap(one)(effects)

        def along_direction(t: np.ndarray) -> _Conditional:
            effects = mode.effects + t[:, None] * direction
            return _Conditional(*np.asarray(self._run(conditionals, term, effects, place)).T)

        def probability(given: _Conditional) -> np.ndarray:
            return given.cdf_lower + uniform * (given.cdf_upper - given.cdf_lower)

        on_grid = along_direction(_GRID)
        usable = ~np.isnan([on_grid.cdf_lower, on_grid.cdf_upper, on_grid.mean]).any(0)
        density = np.where(usable, np.exp(-(_GRID**2) / 2), 0)
        weights = density[usable] / density.sum()
        mean = weights @ on_grid.mean[usable]
        sd = np.sqrt(weights @ (on_grid.sd[usable] ** 2 + (on_grid.mean[usable] - mean) ** 2))
        residual = ndtri(_averaged(probability(on_grid), lambda t: probability(along_direction(t))))
        return np.array([mean, sd, residual])


def _averaged(probabilities: np.ndarray, probability_at: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean of a probability over a standard normal variable t, from its values on the grid and at more points.

    A precise observation makes it nearly a step. Its probit is smooth, so that is what is interpolated.
    """
    t = np.zeros(0)
    probits = np.zeros(0)
    new_t = _GRID
    for _ in range(_MAX_REFINEMENTS):
        finite = np.isfinite(probabilities)
        new_probits = np.clip(ndtri(np.clip(probabilities[finite], 0, 1)), -_LARGEST_PROBIT, _LARGEST_PROBIT)
        t, order = np.unique(np.append(t, new_t[finite]), return_index=True)
        probits = np.append(probits, new_probits)[order]
        if len(t) < 2:
            return math.nan
        changes = abs(np.diff(probits))
        if changes.max() < _SMOOTH_PROBIT:
            break
        # The new points are evenly spaced in the probit.
        travelled = np.append(0, np.cumsum(changes + _TIE_BREAK))
        shares = (np.arange(len(_GRID)) + 0.5) / len(_GRID)
        new_t = np.interp(shares * travelled[-1], travelled, t)
        probabilities = probability_at(new_t)
    widths = np.diff(t)[:, None]
    nodes = t[:-1, None] + widths * (_PANEL_NODES + 1) / 2
    weights = widths * _PANEL_WEIGHTS * np.exp(-(nodes**2) / 2)
    return float((weights * ndtr(PchipInterpolator(t, probits)(nodes))).sum() / weights.sum())
