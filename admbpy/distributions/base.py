"""What every distribution offers, and how its arguments travel through JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import ClassVar, Self, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.errors import ModelError
from admbpy.maths.recordable import Recorded, recordable

Shape = tuple[int, ...]
Argument = float | np.ndarray | Array  # an argument as a distribution stores it
_Layout = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]  # the names of the leaves, and the static attributes
# The methods that a model in loops may call.
_RECORDABLE = {"log_density", "cdf", "log_cdf", "log_survival", "moments", "outlier_probability"}
_SMALLEST_DRAW, _LARGEST_DRAW = 1e-300, 1e300  # inside the range of float64, with room to be multiplied


class Distribution:
    """A probability distribution, for `m.observe` and `m.prior`. A subclass needs only a constructor and `log_density`.

    Add `sample` for simulation, `moments` for fitted values, `cdf` for quantile residuals and `invalid` to check data.

    Every subclass is a JAX pytree. Attributes that are strings, booleans or functions are static and the others are
    leaves. A constructor only stores its arguments: the methods run later, on a copy rebuilt without calling it.

    Examples:
        >>> import admbpy as ad
        >>> import jax.numpy as jnp
        >>> class Gumbel(ad.Distribution):
        ...     def __init__(self, centre, scale):
        ...         self.centre, self.scale = centre, scale
        ...
        ...     def log_density(self, y):
        ...         z = (y - self.centre) / self.scale
        ...         return -z - jnp.exp(-z) - jnp.log(self.scale)
        >>> float(Gumbel(0.0, 1.0).log_density(0.0))
        -1.0
    """

    event_ndim: ClassVar[int] = 0
    """How many trailing axes make up one observation."""
    _any_length: ClassVar[bool] = False
    """True if the arguments need not say how long one observation is."""
    _takes_infinity: ClassVar[bool] = False
    """True if an observation may hold inf."""
    discrete: ClassVar[bool] = False
    """True for a distribution of whole numbers."""
    normalised: ClassVar[bool] = True
    """False for a quasi-likelihood, whose AIC compares with no other."""
    is_robust: ClassVar[bool] = False
    """True for a distribution that the robust switch counts as robust."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        for name in _RECORDABLE & vars(cls).keys():
            if isinstance(vars(cls)[name], FunctionType):
                setattr(cls, name, recordable(vars(cls)[name]))

    def _flatten(self) -> tuple[list[object], _Layout]:
        static = {name: v for name, v in vars(self).items() if isinstance(v, str | bool) or callable(v)}
        names = tuple(name for name in vars(self) if name not in static)
        return [vars(self)[name] for name in names], (names, tuple(static.items()))

    @classmethod
    def _unflatten(cls, layout: _Layout, leaves: Iterable[object]) -> Self:
        names, static = layout
        instance = object.__new__(cls)
        vars(instance).update(zip(names, leaves, strict=True), **dict(static))
        return instance

    def __repr__(self) -> str:
        given = (f"{name.lstrip('_')}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def shape(self) -> Shape:
        """The broadcast shape of the arguments, event axis included.

        Raises:
            ModelError: If the arguments do not broadcast with each other.
        """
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

    def _leaf_event_axes(self) -> list[int]:
        """The same for each leaf of the pytree, in order."""
        arguments, (names, _) = self._flatten()
        return [self._event_axes(name) for name, x in zip(names, arguments, strict=True) for _ in jax.tree.leaves(x)]

    def _map_arguments(self, function: Callable[[Argument, int], ArrayLike]) -> Self:
        """A copy with ``function(argument, event axes of that argument)`` in place of each numeric argument."""
        leaves, family = jax.tree.flatten(self)
        pairs = zip(leaves, self._leaf_event_axes(), strict=True)
        return jax.tree.unflatten(family, [function(leaf, min(axes, np.ndim(leaf))) for leaf, axes in pairs])

    def log_density(self, y: ArrayLike) -> Array:
        """The log of the density or probability, with all its constants.

        Args:
            y: The observations, with the event axes last.

        Returns:
            One value per observation: -inf outside the support, NaN or -inf if an argument is out of range.

        Raises:
            NotImplementedError: If the distribution is a subclass that does not define it.
        """
        raise self._lacks("log_density")

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Find the observations that no arguments could explain. `m.observe` refuses them.

        Args:
            y: The observations as a NumPy array, with the event axes last. NaN passes.

        Returns:
            A mask with one flag per observation, and the rule that they break, such as "must be positive".
        """
        return np.isinf(y).any(axis=tuple(range(-self.event_ndim, 0))), "must be finite"

    def given(self, y: ArrayLike) -> Distribution:
        """Fill in every argument that defaults to the observations, such as a multinomial's sample size.

        Args:
            y: The observations, with the event axes last.

        Returns:
            A copy that is ready for `sample` and `moments`, or this distribution if it has no such argument.
        """
        return self

    def sample(self, key: Array, shape: Shape) -> Array:
        """Draw at random.

        Args:
            key: A JAX random key, such as `jax.random.key(1)`.
            shape: The shape of the observations, event axes included.

        Returns:
            A float64 array of that shape.

        Raises:
            NotImplementedError: If the distribution cannot be simulated.
        """
        raise self._lacks("sample")

    def _like(self, draw: Array, y: ArrayLike) -> Array:
        """A draw put on the scale of the observations ``y``."""
        return draw

    def moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation, from which fitted values and standardised residuals are made.

        Returns:
            The mean and the standard deviation, each of which broadcasts to the observations.

        Raises:
            NotImplementedError: If the distribution does not define them.
        """
        raise self._lacks("moments")

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y <= y).

        Args:
            y: Values of a shape that broadcasts with the arguments.

        Returns:
            The probability for each value.

        Raises:
            NotImplementedError: If the distribution has no CDF, as those of vectors have not.
        """
        raise self._lacks("cdf")

    @recordable
    def log_cdf(self, y: ArrayLike) -> Array:
        """log P(Y <= y): the log likelihood of a value censored on the left.

        Args:
            y: Values of a shape that broadcasts with the arguments.

        Returns:
            The log probability for each value.

        Raises:
            NotImplementedError: If the distribution has no CDF.
        """
        return jnp.log(self.cdf(y))

    @recordable
    def log_survival(self, y: ArrayLike) -> Array:
        """log P(Y > y): the log likelihood of a value censored on the right.

        Args:
            y: Values of a shape that broadcasts with the arguments.

        Returns:
            The log probability for each value.

        Raises:
            NotImplementedError: If the distribution has no CDF.
        """
        return jnp.log1p(-self.cdf(y))

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        """The CDF just below and at each value, from which quantile residuals are made.

        Args:
            y: The observations, with the event axes last.

        Returns:
            The lower and upper limits, each with the shape of `y`. They are equal for a continuous distribution.
                Under the model, values drawn uniformly between them are independent U(0, 1).

        Raises:
            NotImplementedError: If the distribution has no CDF.
        """
        upper = self.cdf(y)
        lower = self.cdf(real(y) - 1) if self.discrete else upper
        return lower, upper

    def robust(self) -> Distribution:
        """What a robust fit uses in place of this distribution.

        Returns:
            The robust counterpart, or this distribution if it has none.
        """
        return self

    def standard(self) -> Distribution:
        """What a standard fit uses in place of this distribution.

        Returns:
            The standard counterpart of a robust distribution, or else this distribution.
        """
        return self

    def outlier_probability(self, y: ArrayLike) -> Array | None:
        """For a robust mixture, the posterior weight of its contaminating part.

        Args:
            y: The observations, with the event axes last.

        Returns:
            A probability for each element of `y`, or None if the distribution is no such mixture.
        """
        return None

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {method} method.")


@overload
def stored(value: ArrayLike) -> Argument: ...
@overload
def stored(value: None) -> None: ...
def stored(value: ArrayLike | None) -> Argument | None:
    """An argument as one pytree leaf: lists and pandas objects become arrays, and the rest pass untouched."""
    if isinstance(value, bool):
        return float(value)
    if value is None or isinstance(value, int | float | Recorded | Array):
        return value  # type: ignore[return-value]
    items = value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
    if isinstance(items, list | tuple) and any(isinstance(item, Recorded) for item in jax.tree.leaves(items)):
        return np.stack([stored(item) for item in items])
    if isinstance(value, list | tuple) and any(isinstance(item, Array) for item in jax.tree.leaves(value)):
        return jnp.asarray(value)  # NumPy cannot hold a parameter
    if not isinstance(value, str):
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            pass
    raise ModelError(f"A distribution's arguments must be numbers or arrays of numbers; got {value!r:.60}.")


def check_form(family: str, forms: Sequence[tuple[str, ...]], **arguments: object) -> None:
    """Refuse any set of arguments that is not exactly one of a family's customary forms."""
    given = [name for name, value in arguments.items() if value is not None]
    if set(given) not in map(set, forms):
        choices = " or ".join(f"({', '.join(form)})" for form in forms)
        raise ModelError(f"{family} takes {choices}; got ({', '.join(given)}).")


def and_finite(y: np.ndarray) -> str:
    """The end of a rule for observations, needed only if some are infinite."""
    return " and finite" if np.isinf(y).any() else ""


def real(value: ArrayLike | None) -> Array:
    """A float64 array."""
    return jnp.asarray(value, dtype=float)


def require(valid: Array | np.ndarray, value: Argument) -> Array:
    """``value``, or NaN where it is not valid, so that a bad argument never gives a plausible number."""
    return jnp.where(valid, value, jnp.nan)


def positive(value: ArrayLike | None) -> Array:
    """A float64 array with NaN in place of anything not above zero."""
    value = real(value)
    return require(value > 0, value)


def non_negative(value: ArrayLike | None) -> Array:
    """A float64 array with NaN in place of anything below zero."""
    value = real(value)
    return require(value >= 0, value)


def probability(value: ArrayLike | None) -> Array:
    """A float64 array with NaN in place of anything outside [0, 1]."""
    value = real(value)
    return require((value >= 0) & (value <= 1), value)


def representable(draw: Array) -> Array:
    """A positive draw kept from rounding to 0 or infinity, where its own density would reject it."""
    return jnp.clip(draw, _SMALLEST_DRAW, _LARGEST_DRAW)
