"""What the distributions that are made from others share."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution, Shape, real
from admbpy.distributions.univariate import JUST_OFF_ZERO, Tails, Univariate
from admbpy.errors import ModelError


class Wrapper(Univariate):
    """Made from ``parts``, which are distributions of single numbers. The robust switch acts on those."""

    parts: list[Distribution]
    _can_be_wrapped = True

    def _wrap(self, *parts: Distribution) -> None:
        name = type(self).__name__
        for part in parts:
            if not isinstance(part, Distribution):
                raise ModelError(f"{name} takes a distribution, such as ad.Poisson(mean); got {part!r:.60}.")
            if not getattr(part, "_can_be_wrapped", True):
                raise ModelError(f"Censoring comes last: put {name} inside {type(part).__name__}.")
            if part.event_ndim:
                raise ModelError(f"{name} takes a distribution of single numbers, which {type(part).__name__} is not.")
        self.parts = list(parts)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        """True for a distribution of whole numbers."""
        return all(part.discrete for part in self.parts)

    @property
    def normalised(self) -> bool:  # type: ignore[override]
        """False if it is made from a quasi-likelihood."""
        return all(part.normalised for part in self.parts)

    @property
    def is_robust(self) -> bool:  # type: ignore[override]
        """True if it is made from a robust distribution."""
        return any(part.is_robust for part in self.parts)

    @property
    def _has_exact_zeros(self) -> bool:  # type: ignore[override]
        return any(map(has_exact_zeros, self.parts))

    @property
    def _support(self) -> tuple[float, float]:  # type: ignore[override]
        starts, ends = zip(*(getattr(part, "_support", (-math.inf, math.inf)) for part in self.parts), strict=True)
        return min(starts), max(ends)

    def _own_arguments(self) -> list[ArrayLike]:
        return jax.tree.leaves([value for name, value in vars(self).items() if name != "parts"])

    def _argument_shapes(self) -> list[Shape]:
        return [*(part.shape for part in self.parts), *map(np.shape, self._own_arguments())]

    def _leaf_event_axes(self) -> list[int]:
        # The parts are stored first, so their leaves come first.
        of_parts = [axes for part in self.parts for axes in part._leaf_event_axes()]
        return of_parts + [self.event_ndim] * len(self._own_arguments())

    def _with_parts(self, change: Callable[[Distribution], Distribution]) -> Self:
        parts = [change(part) for part in self.parts]
        if all(new is old for new, old in zip(parts, self.parts, strict=True)):
            return self
        changed = copy.copy(self)
        changed.parts = parts
        return changed

    def given(self, y: ArrayLike) -> Distribution:
        return self._with_parts(lambda part: part.given(y))

    def robust(self) -> Distribution:
        return self._with_parts(lambda part: part.robust())

    def standard(self) -> Distribution:
        return self._with_parts(lambda part: part.standard())

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        y = jnp.broadcast_to(real(y), np.broadcast_shapes(np.shape(y), self.shape))
        lower, upper = self.cdf(jnp.stack([just_below(self, y), y]))
        return lower, upper


def has_exact_zeros(law: Distribution) -> bool:
    """Whether its density at 0 is a probability."""
    return law.discrete or getattr(law, "_has_exact_zeros", False)


def just_below(law: Distribution, y: Array) -> Array:
    """The value at which the CDF is P(Y < y)."""
    return jnp.ceil(y) - 1 if law.discrete else y - JUST_OFF_ZERO


def log_tails(law: Distribution, y: Array) -> Tails:
    """The log CDF and log survival function of any distribution of single numbers, at any value."""
    if isinstance(law, Univariate):
        return law._log_tails_anywhere(y)
    finite = jnp.where(jnp.isinf(y), stand_in(law), y)
    lower = jnp.where(jnp.isinf(y), jnp.minimum(y, 0.0), law.log_cdf(finite))
    return lower, jnp.where(jnp.isinf(y), jnp.minimum(-y, 0.0), law.log_survival(finite))


def stand_in(law: Distribution) -> float:
    """A value to use where the result is not wanted, so that no NaN reaches the derivatives."""
    return 1.0 if law.discrete else 0.5
