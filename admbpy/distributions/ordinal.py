"""Ordered categories, as the intervals into which cutpoints divide a hidden continuous value."""

from __future__ import annotations

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, real, require, stored
from admbpy.distributions.discrete import Count
from admbpy.distributions.univariate import log_between
from admbpy.errors import ModelError
from admbpy.maths.special import both_tails, log_normal_tails


class Ordinal(Count):
    """Ordered categories 0, 1, ..., K, with P(Y <= k) = F(cutpoints[k] - predictor), as in R's `polr` and `clm`.

    Args:
        predictor: The linear predictor, without an intercept: a number or an array that broadcasts to the
            observations. The larger it is, the higher the category.
        cutpoints: K increasing values, with shape (K,), or (..., K) if they differ among the observations.
        link: `"logit"` (the default), for which F is the logistic function, or `"probit"` for the normal CDF.

    Raises:
        ModelError: If `cutpoints` has no axis, or the link is neither of those.

    Examples:
        >>> import admbpy as ad
        >>> round(float(ad.Ordinal(0.0, [0.0, 2.0]).cdf(0)), 4)
        0.5
    """

    def __init__(self, predictor: ArrayLike, cutpoints: ArrayLike, link: Literal["logit", "probit"] = "logit") -> None:
        self.predictor, self.cutpoints, self.link = stored(predictor), stored(cutpoints), link
        if np.shape(self.cutpoints)[-1:] in ((), (0,)):
            raise ModelError("Ordinal needs an array of cutpoints, with one fewer than there are categories.")
        if link not in ("logit", "probit"):
            raise ModelError(f'The link of Ordinal is "logit" or "probit", not {link!r}.')

    def _argument_shapes(self) -> list[Shape]:
        return [np.shape(self.predictor), np.shape(self.cutpoints)[:-1]]

    def _event_axes(self, name: str) -> int:
        return 1 if name == "cutpoints" else 0

    def _highest(self) -> int:
        return np.shape(self.cutpoints)[-1]

    def _cutpoints(self) -> Array:
        cutpoints = real(self.cutpoints)
        return require(jnp.all(cutpoints[..., 1:] >= cutpoints[..., :-1], axis=-1, keepdims=True), cutpoints)

    def _log_link_tails(self, z: Array) -> tuple[Array, Array]:
        if self.link == "probit":
            return log_normal_tails(z)
        against = jnp.where(z < 0, z, -z)
        return both_tails(against - jnp.log1p(jnp.exp(against)), z < 0)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        is_chosen = np.arange(self._highest()) == jnp.minimum(y, self._highest() - 1)[..., None]
        cutpoint = jnp.sum(jnp.where(is_chosen, self._cutpoints(), 0.0), axis=-1)
        lower, upper = self._log_link_tails(require(y >= 0, cutpoint) - self.predictor)
        is_certain = (y >= self._highest()) & ~jnp.isnan(lower)
        return jnp.where(is_certain, 0.0, lower), jnp.where(is_certain, -jnp.inf, upper)

    def log_density(self, y: ArrayLike) -> Array:
        y = real(y)
        value = log_between(self._log_tails_anywhere(y - 1), self._log_tails_anywhere(y))
        return jnp.where(y > jnp.floor(y), -jnp.inf, value)

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        highest = self._highest()
        return (y < 0) | (y > highest) | (y > np.floor(y)), f"must be a category from 0 to {highest}"

    def _chances_above(self) -> Array:
        """P(Y > k) for each cutpoint, along the last axis."""
        return jnp.exp(self._log_link_tails(self._cutpoints() - real(self.predictor)[..., None])[1])

    def sample(self, key: Array, shape: Shape) -> Array:
        chances = self._chances_above()
        return jnp.sum(require(chances >= 0, real(jax.random.uniform(key, shape)[..., None] < chances)), axis=-1)

    def moments(self) -> tuple[Array, Array]:
        chances = self._chances_above()
        # The category is a sum of nested indicators, each pair of which has the covariance P(higher) P(not lower).
        not_lower = jnp.cumsum(1 - chances, axis=-1)
        return jnp.sum(chances, axis=-1), jnp.sqrt(jnp.sum(chances * (2 * not_lower - (1 - chances)), axis=-1))
