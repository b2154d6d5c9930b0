"""Truncation, where values beyond a limit are never seen, and censoring, where they are seen only as such."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Argument, Distribution, Shape, real, require, stored
from admbpy.distributions.circular import VonMises
from admbpy.distributions.drawing import quantile
from admbpy.distributions.univariate import JUST_OFF_ZERO, Tails, log_between
from admbpy.distributions.wrapping import Wrapper, just_below, log_tails, stand_in
from admbpy.errors import ModelError
from admbpy.maths.quadrature import unit_rule
from admbpy.maths.series import series_rule

# The moments of a truncated distribution are sums or integrals between two extreme quantiles.
_LEFT_OUT = 1e-15  # the probability beyond each
_LOST_PROBABILITY = 1e-9  # a sum whose probabilities are further than this from a total of 1 gives NaN
_NODES = 64  # on each side of the median
_CHECK_NODES = 40  # of a second rule
_DISAGREEMENT = 1e-4  # in standard deviations; if the two rules differ by more, the moments are NaN
_NEAR_MEDIAN = 1 / 8  # of the shorter side; beyond it the nodes spread out in proportion to their distance


class _Limited(Wrapper):
    """One distribution and its limits."""

    def __init__(
        self, distribution: Distribution, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        self._wrap(distribution)
        _refuse_angles(self)
        if lower is None and upper is None:
            raise ModelError(f"{type(self).__name__} needs a lower limit, an upper limit or both.")
        self.lower, self.upper = stored(lower), stored(upper)

    def _limits(self) -> tuple[Array, Array]:
        """Both are NaN unless they are in order."""
        lower = real(-math.inf if self.lower is None else self.lower)
        upper = real(math.inf if self.upper is None else self.upper)
        return require(lower <= upper, lower), require(lower <= upper, upper)

    def _known_limits(self) -> list[Argument]:
        """Those that are data, with infinity for the others."""
        limits = (self.lower, -math.inf), (self.upper, math.inf)
        return [none if x is None or isinstance(x, jax.core.Tracer) else np.asarray(x) for x, none in limits]

    def _tails_outside(self) -> tuple[Tails, Tails]:
        """Those of the whole distribution just below the lower limit, and at the upper one."""
        (law,), (lower, upper) = self.parts, self._limits()
        if self.lower is None:
            return (real(-math.inf), real(0.0)), log_tails(law, upper)
        if self.upper is None:
            return log_tails(law, just_below(law, lower)), (real(0.0), real(-math.inf))
        return _tails_around(law, lower, upper)


def _tails_around(law: Distribution, start: Array, end: Array) -> tuple[Tails, Tails]:
    """Just below ``start`` and at ``end``. One call serves both, which halves what is compiled."""
    shape = np.broadcast_shapes(law.shape, start.shape, end.shape)
    lower, upper = log_tails(law, jnp.stack([jnp.broadcast_to(y, shape) for y in (just_below(law, start), end)]))
    return (lower[0], upper[0]), (lower[1], upper[1])


class _Range(NamedTuple):
    """A truncated distribution, with what it needs of the tails at its limits worked out once."""

    law: Distribution
    lower: Array
    upper: Array
    start: Tails
    end: Tails

    def log_probability(self) -> Array:
        kept = log_between(self.start, self.end)
        return require(kept > -jnp.inf, kept)

    def log_tails(self, y: Array) -> Tails:
        here, kept = log_tails(self.law, y), self.log_probability()
        below, above = log_between(self.start, here) - kept, log_between(here, self.end) - kept
        return jnp.where(y >= self.upper, 0 * kept, below), jnp.where(y < self.lower, 0 * kept, above)

    def quantile(self, level: Array) -> Array:
        fixed = lax.stop_gradient(self)
        value = jnp.clip(quantile(fixed.log_tails, level, self.law.discrete), fixed.lower, fixed.upper)
        return require(~jnp.isnan(fixed.log_probability()), value)


class Truncated(_Limited):
    """A distribution of which only the values from `lower` to `upper` can be seen, the limits included.

    The density is divided by the probability of that range. For counts without zeros, give `lower=1`.

    Args:
        distribution: Any distribution of single numbers that has a CDF.
        lower: The least value: a number or an array that broadcasts to the observations. -inf, or None, is no limit.
        upper: The greatest value, likewise. inf, or None, is no limit.

    Raises:
        ModelError: If there is no limit, or the distribution is one of vectors, angles or censored values.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.Truncated(ad.Exponential(1.0), lower=5.0).log_density(6.0)), 4)
        -1.0
    """

    def _range(self) -> _Range:
        return _Range(self.parts[0], *self._limits(), *self._tails_outside())

    def _log_kept(self) -> Array:
        return self._range().log_probability()

    def log_density(self, y: ArrayLike) -> Array:
        y, (lower, upper) = real(y), self._limits()
        return jnp.where((y < lower) | (y > upper), -jnp.inf, self.parts[0].log_density(y) - self._log_kept())

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        lower, upper = self._known_limits()
        impossible, rule = self.parts[0].invalid(y)
        return impossible | (y < lower) | (y > upper), rule if impossible.any() else "must lie within the limits"

    def _log_tails_anywhere(self, y: ArrayLike) -> Tails:
        return self._range().log_tails(real(y))

    def sample(self, key: Array, shape: Shape) -> Array:
        return self._range().quantile(jax.random.uniform(key, shape, minval=_LEFT_OUT))

    def outlier_probability(self, y: ArrayLike) -> Array | None:
        return self.parts[0].outlier_probability(y)

    def moments(self) -> tuple[Array, Array]:
        levels = jnp.stack([jnp.full(self.shape, level) for level in (_LEFT_OUT, 0.5, 1 - _LEFT_OUT)])
        kept = self._range()
        first, median, last = kept.quantile(levels)
        if self.discrete:
            counts, weights = series_rule(first, last)
            shares = weights * jnp.exp(kept.law.log_density(counts) - kept.log_probability())
            is_reliable = jnp.abs(jnp.sum(shares, axis=0) - 1) < _LOST_PROBABILITY
            shift, square = (jnp.sum(shares * (counts - median) ** power, axis=0) for power in (1, 2))
        else:
            shift, square, is_reliable = _integrated_moments(kept, median, jnp.stack([first, last]) - median)
        return require(is_reliable, median + shift), require(is_reliable, jnp.sqrt(square - shift**2))


def _integrated_moments(kept: _Range, median: Array, reaches: Array) -> tuple[Array, Array, Array]:
    """The first two moments about the median, as integrals of the two tails, and whether to trust them."""
    lengths = jnp.abs(reaches)
    unit = _NEAR_MEDIAN * jnp.where(lengths.min(axis=0) > 0, lengths.min(axis=0), lengths.max(axis=0))
    span = jnp.arcsinh(reaches / unit)
    rules = np.concatenate([unit_rule(_NODES), unit_rule(_CHECK_NODES)], axis=1)
    points, weights = rules.reshape(2, -1, *(1,) * span.ndim)
    distances = unit * jnp.sinh(span * points)
    tails = jnp.exp(jnp.where(span < 0, *kept.log_tails(median + distances)))
    areas = weights * span * unit * jnp.cosh(span * points) * tails
    shift, rough_shift = (part.sum(axis=(0, 1)) for part in jnp.split(areas, [_NODES]))
    squares, rough_squares = jnp.split(2 * distances * areas, [_NODES])
    square = squares.sum(axis=(0, 1))
    errors = jnp.abs(rough_shift - shift) / jnp.sqrt(square) + jnp.abs(rough_squares.sum(axis=(0, 1)) / square - 1)
    # A tail so long that its end still counts may have no variance.
    is_cut_short = _LEFT_OUT * lengths.max(axis=0) ** 2 > _DISAGREEMENT * square
    return shift, square, (errors < _DISAGREEMENT) & ~is_cut_short


class Censored(_Limited):
    """A distribution whose values beyond a limit are recorded as that limit, as with a detection limit or a survivor.

    An observation that equals `lower` adds log P(Y <= lower), and one that equals `upper` adds log P(Y >= upper).

    Args:
        distribution: Any distribution of single numbers that has a CDF.
        lower: The lower limit: a number or an array that broadcasts to the observations. -inf, or None, is no limit.
        upper: The upper limit, likewise. inf, or None, is no limit.

    Raises:
        ModelError: If there is no limit, or the distribution is one of vectors, angles or censored values.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.Censored(ad.Exponential(0.5), upper=6.0).log_density(6.0)), 4)
        -3.0
    """

    _can_be_wrapped = False

    def log_density(self, y: ArrayLike) -> Array:
        (law,), y, (lower, upper) = self.parts, real(y), self._limits()
        is_low, is_high = y == lower, y == upper
        value = law.log_density(jnp.where(is_low | is_high, stand_in(law), y))
        if self.lower is not None:
            value = jnp.where(is_low, log_tails(law, lower)[0], value)
        if self.upper is not None:
            value = jnp.where(is_high, log_tails(law, just_below(law, upper))[1], value)
        value = jnp.where(is_low & is_high, 0.0, require(lower <= upper, value))
        return jnp.where((y < lower) | (y > upper), -jnp.inf, value)

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        lower, upper = self._known_limits()
        impossible, rule = self.parts[0].invalid(y)
        rule = rule if impossible.any() else "must lie within the limits (give a censored value as its limit)"
        return impossible | (y < lower) | (y > upper), rule

    def _log_tails_anywhere(self, y: ArrayLike) -> Tails:
        y, (lower, upper) = real(y), self._limits()
        return log_tails(self.parts[0], jnp.where(y < lower, -jnp.inf, jnp.where(y >= upper, jnp.inf, y)))

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        y, (lower, upper) = real(y), self._limits()
        before, at = self.parts[0].cdf_interval(y)
        return jnp.where(y <= lower, 0.0, before), jnp.where(y >= upper, 1.0, at)

    def sample(self, key: Array, shape: Shape) -> Array:
        return jnp.clip(self.parts[0].sample(key, shape), *self._limits())

    def outlier_probability(self, y: ArrayLike) -> Array | None:
        chance, (lower, upper) = self.parts[0].outlier_probability(y), self._limits()
        return None if chance is None else require((real(y) > lower) & (real(y) < upper), chance)

    def moments(self) -> tuple[Array, Array]:
        start, end = self._tails_outside()
        inner_mean, inner_sd = Truncated(self.parts[0], self.lower, self.upper).moments()
        chances = [jnp.exp(log_chance) for log_chance in (start[0], end[1], log_between(start, end))]
        low, high, inside, inner_sd = (
            jnp.where(chance == 0, 0.0, value)
            for chance, value in zip([*chances, chances[2]], [*self._limits(), inner_mean, inner_sd], strict=True)
        )
        pairs = list(zip(chances, (low, high, inside), strict=True))
        mean = real(sum(chance * value for chance, value in pairs))
        return mean, jnp.sqrt(sum(chance * (value - mean) ** 2 for chance, value in pairs) + chances[2] * inner_sd**2)


class IntervalCensored(Wrapper):
    """Values that are known only to lie in an interval. Each observation is its two ends, along a last axis of 2.

    It adds log P(start <= Y <= end). An end may be -inf or inf, and equal ends are an exact value. A simulated value is
    recorded as inside its observation's interval, below it or above it, or exactly if the observation was exact.

    Args:
        distribution: Any distribution of single numbers that has a CDF. Its arguments broadcast to the shape of the
            observations without their last axis.

    Raises:
        ModelError: If the distribution is one of vectors, angles or censored values.

    Examples:
        >>> import admbpy as ad
        >>> ad.IntervalCensored(ad.Exponential(0.5)).log_density([[6.0, np.inf]]).round(4).tolist()
        [-3.0]
    """

    event_ndim = 1
    discrete = False  # the intervals are not counts, whatever lies in them
    _can_be_wrapped = False
    _takes_infinity = True

    def __init__(self, distribution: Distribution) -> None:
        self._wrap(distribution)
        _refuse_angles(self)
        self._seen: Array | None = None

    def _argument_shapes(self) -> list[Shape]:
        return [(*self.parts[0].shape, 2)]

    def _tails_outside(self, y: Array) -> tuple[Tails, Tails]:
        return _tails_around(self.parts[0], y[..., 0], y[..., 1])

    def log_density(self, y: ArrayLike) -> Array:
        (law,), y = self.parts, real(y)
        is_exact = y[..., 0] == y[..., 1]
        exact = law.log_density(jnp.where(is_exact, y[..., 0], stand_in(law)))
        return jnp.where(is_exact, exact, log_between(*self._tails_outside(y)))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        start, end = y[..., 0], y[..., 1]
        impossible, rule = self.parts[0].invalid(np.where(start == end, start, np.nan))
        if (impossible := impossible & (start == end)).any():
            return impossible | (start > end), f"is an exact value, and so {rule}"
        return start > end, "must not start above its end"

    def _log_tails_anywhere(self, y: ArrayLike) -> Tails:
        raise self._lacks("cdf")

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        """The CDF at the two ends of each interval. They are given for its start, and its end has NaN.

        Args:
            y: The observations, with the event axes last.

        Returns:
            The lower and upper limits, each with the shape of `y`.
        """
        start, end = (require(np.array([True, False]), jnp.exp(t[0])[..., None]) for t in self._tails_outside(real(y)))
        return start, end

    def given(self, y: ArrayLike) -> IntervalCensored:
        filled = copy.copy(self)
        filled._seen = real(y)
        return filled

    def sample(self, key: Array, shape: Shape) -> Array:
        (law,) = self.parts
        value = law.sample(key, shape[:-1])[..., None]
        if self._seen is None:
            return jnp.broadcast_to(value, shape)
        start, end = self._seen[..., :1], self._seen[..., 1:]
        just_above = jnp.floor(end) + 1 if law.discrete else end + JUST_OFF_ZERO
        below = jnp.concatenate([jnp.full_like(start, -jnp.inf), just_below(law, start)], axis=-1)
        above = jnp.concatenate([just_above, jnp.full_like(end, jnp.inf)], axis=-1)
        interval = jnp.where(value < start, below, jnp.where(value > end, above, self._seen))
        return jnp.where((start < end) & ~jnp.isnan(value), interval, value)

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.parts[0].moments()
        return mean[..., None], sd[..., None]


def _refuse_angles(wrapper: Wrapper) -> None:
    if any(isinstance(law, VonMises) for law in jax.tree.leaves(wrapper.parts, lambda x: isinstance(x, VonMises))):
        raise ModelError(f"{type(wrapper).__name__} cannot take VonMises, since angles have no order.")
