"""Compositions whose logarithms have normal errors."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, and_finite, check_form, positive, real, representable, require, stored
from admbpy.distributions.compositions import Composition, _binned, _per_bin, _shares
from admbpy.distributions.multivariate import MultivariateNormal
from admbpy.errors import ModelError


class LogisticNormal(Composition):
    """Proportions o = y / Σ y that are `expected` × exp(e), scaled to sum to 1, where the errors e are normal.

    The density is that of the proportions, which must all be positive, so its AIC compares with a Dirichlet's. The
    mean has no closed form: `moments` gives the expected proportions, and their standard deviations to first order.

    Args:
        expected: Shape (..., bins), above 0 and proportional to the expected proportions. It need not sum to 1.
        sd: The standard deviation of independent errors: one number, shape (bins,), or (..., 1) with one for each row.
        covariance: In place of `sd`, the errors' covariance matrix, of shape (..., bins, bins).

    Raises:
        ModelError: If there are fewer than two bins, or not exactly one of `sd` and a `covariance` of that shape.
    """

    def __init__(
        self, expected: ArrayLike, sd: ArrayLike | None = None, *, covariance: ArrayLike | None = None
    ) -> None:
        forms = [("expected", "sd"), ("expected", "covariance")]
        check_form("LogisticNormal", forms, expected=expected, sd=sd, covariance=covariance)
        self.expected, self.sd, self.covariance = _binned(self, expected), stored(sd), stored(covariance)
        bins = np.shape(self.expected)[-1]
        if self.covariance is not None and np.shape(self.covariance)[-2:] != (bins, bins):
            raise ModelError(f"LogisticNormal has {bins} bins, but a covariance of shape {np.shape(self.covariance)}.")

    def _argument_shapes(self) -> list[Shape]:
        spread = getattr(self.sd, "shape", ()) if self.covariance is None else np.shape(self.covariance)[:-1]
        return [np.shape(self.expected), spread]

    def _event_axes(self, name: str) -> int:
        return 2 if name == "covariance" else 1

    def _covariance(self) -> Array:
        if self.sd is None:
            return real(self.covariance)
        return jnp.atleast_1d(positive(self.sd))[..., None] ** 2 * np.eye(np.shape(self.expected)[-1])

    def _log_ratios(self, expected: Array) -> MultivariateNormal:
        """The distribution of the log of each bin over the last."""
        full = self._covariance()
        covariance = full[..., :-1, :-1] - full[..., :-1, -1:] - full[..., -1:, :-1] + full[..., -1:, -1:]
        return MultivariateNormal(_over_last(expected), covariance)

    def log_density(self, y: ArrayLike) -> Array:
        y = real(y)
        empty = jnp.all(y == 0, axis=-1)
        observed = _shares(jnp.where(y <= 0, 1.0, y))
        expected = jnp.where(empty[..., None], 1.0, _per_bin(positive(self.expected), y.shape))
        value = self._log_ratios(expected).log_density(_over_last(observed)) - jnp.sum(jnp.log(observed), axis=-1)
        return jnp.where(empty, 0.0, jnp.where(jnp.any(y <= 0, axis=-1), -jnp.inf, value))

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        bad = ((y <= 0) | np.isinf(y)).any(axis=-1) & ~(y == 0).all(axis=-1)
        return bad, "must be positive" + and_finite(y) + " in every bin"

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        """Each bin's ratio to the last, given the ratios before it. The last bin and empty rows are NaN.

        Args:
            y: The observations, with the event axes last.

        Returns:
            The lower and upper limits, each with the shape of `y`.
        """
        level = self._log_ratios(positive(self.expected)).cdf_interval(_over_last(real(y)))[0]
        level = jnp.concatenate([level, jnp.full_like(level[..., :1], jnp.nan)], axis=-1)
        return level, level

    def sample(self, key: Array, shape: Shape) -> Array:
        ratios = self._log_ratios(positive(self.expected)).sample(key, (*shape[:-1], shape[-1] - 1))
        return representable(jax.nn.softmax(jnp.concatenate([ratios, jnp.zeros_like(ratios[..., :1])], axis=-1)))

    def moments(self) -> tuple[Array, Array]:
        f, covariance = _shares(positive(self.expected)), self._covariance()
        # To first order, a proportion's relative error is its own error less the errors' weighted mean.
        with_mean = jnp.sum(covariance * f[..., None, :], axis=-1)
        of_mean = jnp.sum(with_mean * f, axis=-1, keepdims=True)
        variance = jnp.diagonal(covariance, axis1=-2, axis2=-1) - 2 * with_mean + of_mean
        return f, f * jnp.sqrt(require(variance >= 0, variance))


def _over_last(x: Array) -> Array:
    return jnp.log(x[..., :-1]) - jnp.log(x[..., -1:])
