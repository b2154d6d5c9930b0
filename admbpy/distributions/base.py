"""What every distribution offers, and how its arguments travel through JAX."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.errors import ModelError

Shape = tuple[int, ...]


class Distribution:
    """A probability distribution. A subclass needs only a constructor and ``log_density``.

    Every subclass is a JAX pytree. Attributes that are strings, booleans or functions are static and the others are
    leaves. A constructor only stores its arguments: the methods run later, on a copy rebuilt without calling it.
    """

    event_ndim: ClassVar[int] = 0
    """How many trailing axes make up one observation."""
    _any_length: ClassVar[bool] = False
    """True if the arguments need not say how long one observation is."""
    discrete: ClassVar[bool] = False
    normalised: ClassVar[bool] = True
    """False for a quasi-likelihood, whose AIC compares with no other."""
    is_robust: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        static = {name: v for name, v in vars(self).items() if isinstance(v, str | bool) or callable(v)}
        names = tuple(name for name in vars(self) if name not in static)
        return [vars(self)[name] for name in names], (names, tuple(static.items()))

    @classmethod
    def _unflatten(cls, layout: Any, leaves: Any) -> Self:
        names, static = layout
        instance = object.__new__(cls)
        vars(instance).update(zip(names, leaves, strict=True), **dict(static))
        return instance

    def __repr__(self) -> str:
        given = (f"{name.lstrip('_')}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def shape(self) -> Shape:
        """The broadcast shape of the arguments, event axis included."""
        shapes = self._argument_shapes()
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            listed = " and ".join(
                f"{name.lstrip('_')} has shape {np.shape(leaf)}"
                for name, value in vars(self).items()
                for leaf in jax.tree.leaves(value)
                if np.shape(leaf)
            )
            raise ModelError(f"The arguments of {type(self).__name__} do not broadcast: {listed}.") from None

    def _argument_shapes(self) -> list[Shape]:
        """Each argument's shape, lined up with the observations' axes."""
        return [np.shape(leaf) for leaf in jax.tree.leaves(self)]

    def _event_axes(self, name: str) -> int:
        """How many trailing axes of the named argument belong to one observation."""
        return self.event_ndim

    def _map_arguments(self, function: Callable[[Any, int], Any]) -> Self:
        """A copy with ``function(argument, event axes of that argument)`` in place of each numeric argument."""

        def apply(name: str, argument: Any) -> Any:
            return jax.tree.map(lambda leaf: function(leaf, min(self._event_axes(name), np.ndim(leaf))), argument)

        arguments, layout = self._flatten()
        return self._unflatten(layout, list(map(apply, layout[0], arguments)))

    def log_density(self, y: Any) -> Array:
        """One value per observation: -inf outside the support, NaN or -inf if an argument is out of range."""
        raise self._lacks("log_density")

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """A mask of the observations that no arguments could explain, and the rule they break. NaN passes."""
        return np.isinf(y).any(axis=tuple(range(-self.event_ndim, 0))), "must be finite"

    def given(self, y: Any) -> "Distribution":
        """This distribution with every argument that defaults to the observations filled in."""
        return self

    def sample(self, key: Array, shape: Shape) -> Array:
        """Random float64 draws. ``shape`` is that of the observations, event axis included."""
        raise self._lacks("sample")

    def _like(self, draw: Any, y: Any) -> Array:
        """A draw put on the scale of the observations ``y``."""
        return draw

    def moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation, broadcastable to the observations."""
        raise self._lacks("moments")

    def cdf(self, y: Any) -> Array:
        """P(Y <= y)."""
        raise self._lacks("cdf")

    def log_cdf(self, y: Any) -> Array:
        """log P(Y <= y): the log likelihood of a value censored on the left."""
        return jnp.log(self.cdf(y))

    def log_survival(self, y: Any) -> Array:
        """log P(Y > y): the log likelihood of a value censored on the right."""
        return jnp.log1p(-self.cdf(y))

    def cdf_interval(self, y: Any) -> tuple[Array, Array]:
        """Limits of ``y``'s shape. Under the model, values drawn uniformly between them are independent U(0, 1)."""
        upper = self.cdf(y)
        return (self.cdf(real(y) - 1) if self.discrete else upper), upper

    def robust(self) -> "Distribution":
        """The robust counterpart, or this distribution if it has none."""
        return self

    def standard(self) -> "Distribution":
        """The standard counterpart of a robust distribution, or this distribution."""
        return self

    def outlier_probability(self, y: Any) -> Array | None:
        """For a robust mixture, the posterior weight of its contaminating part. Otherwise None."""
        return None

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {method} method.")


class Univariate(Distribution):
    """A distribution of single numbers, whose two tails each keep their own precision."""

    _support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The CDF is 0 up to the first limit and 1 from the second."""

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        """The log CDF and log survival function strictly between the limits of the support."""
        raise self._lacks("cdf")

    def _log_tails_anywhere(self, y: Any) -> tuple[Array, Array]:
        y = jnp.floor(real(y)) if self.discrete else real(y)
        below, above = y <= self._support[0], y >= self._support[1]
        lower, upper = self._log_tails(jnp.where(below | above, 0.0 if self.discrete else 0.5, y))
        outside = (below | above) & ~jnp.isnan(lower)
        return (
            jnp.where(outside, jnp.where(below, -jnp.inf, 0.0), lower),
            jnp.where(outside, jnp.where(below, 0.0, -jnp.inf), upper),
        )

    def cdf(self, y: Any) -> Array:
        return jnp.exp(self.log_cdf(y))

    def log_cdf(self, y: Any) -> Array:
        return self._log_tails_anywhere(y)[0]

    def log_survival(self, y: Any) -> Array:
        return self._log_tails_anywhere(y)[1]


class Positive(Univariate):
    """A continuous distribution of positive numbers."""

    _support = (0.0, math.inf)

    def _log_density(self, y: Array) -> Array:
        """The log density at positive ``y``."""
        raise self._lacks("log_density")

    def log_density(self, y: Any) -> Array:
        y = real(y)
        outside = y <= 0
        return jnp.where(outside, -jnp.inf, self._log_density(jnp.where(outside, 1.0, y)))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        return (y <= 0) | np.isinf(y), "must be positive" + and_finite(y)


def stored(value: Any) -> Any:
    """An argument as one pytree leaf: lists and pandas objects become arrays, and the rest pass untouched."""
    if isinstance(value, bool):
        return float(value)
    if value is None or isinstance(value, int | float | Array):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Array) for item in jax.tree.leaves(value)):
        return jnp.asarray(value)  # NumPy cannot hold a parameter
    if not isinstance(value, str):
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            pass
    raise ModelError(f"A distribution's arguments must be numbers or arrays of numbers; got {value!r:.60}.")


def check_form(family: str, forms: Sequence[tuple[str, ...]], **arguments: Any) -> None:
    """Refuse any set of arguments that is not exactly one of a family's customary forms."""
    given = [name for name, value in arguments.items() if value is not None]
    if set(given) not in map(set, forms):
        choices = " or ".join(f"({', '.join(form)})" for form in forms)
        raise ModelError(f"{family} takes {choices}; got ({', '.join(given)}).")


def and_finite(y: np.ndarray) -> str:
    """The end of a rule for observations, needed only if some are infinite."""
    return " and finite" if np.isinf(y).any() else ""


def real(value: Any) -> Array:
    """A float64 array."""
    return jnp.asarray(value, dtype=float)


def require(valid: Any, value: Any) -> Array:
    """``value``, or NaN where it is not valid, so that a bad argument never gives a plausible number."""
    return jnp.where(valid, value, jnp.nan)


def positive(value: Any) -> Array:
    """A float64 array with NaN in place of anything not above zero."""
    value = real(value)
    return require(value > 0, value)


def non_negative(value: Any) -> Array:
    """A float64 array with NaN in place of anything below zero."""
    value = real(value)
    return require(value >= 0, value)


def probability(value: Any) -> Array:
    """A float64 array with NaN in place of anything outside [0, 1]."""
    value = real(value)
    return require((value >= 0) & (value <= 1), value)


def representable(draw: Array) -> Array:
    """A positive draw kept from rounding to 0 or infinity, where its own density would reject it."""
    return jnp.clip(draw, 1e-300, 1e300)
