"""The normal distribution and its relatives on the log scale and in several dimensions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.distributions.base import (
    Distribution,
    Positive,
    Shape,
    Univariate,
    check_form,
    positive,
    real,
    representable,
    require,
    stored,
)
from admbpy.errors import ModelError
from admbpy.maths.loggamma import LOG_ROOT_TWO_PI
from admbpy.maths.special import log_normal_tails


class Normal(Univariate):
    """Density exp(-z²/2) / (sd √(2π)), where z = (y - mean) / sd."""

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean, self.sd = stored(mean), stored(sd)

    def log_density(self, y: Any) -> Array:
        sd = real(self.sd)
        return -0.5 * ((real(y) - self.mean) / sd) ** 2 - (jnp.log(sd) + LOG_ROOT_TWO_PI)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        return log_normal_tails((y - self.mean) / positive(self.sd))

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.mean + positive(self.sd) * jax.random.normal(key, shape)

    def moments(self) -> tuple[Array, Array]:
        return real(self.mean), positive(self.sd)

    def robust(self) -> Distribution:
        from admbpy.distributions.robust import RobustNormal

        return RobustNormal(self.mean, self.sd)


class LogNormal(Positive):
    """log y is Normal(meanlog, sdlog). The density is that of y, so it includes the factor 1 / y.

    Give one of these pairs:

    - ``meanlog, sdlog``;
    - ``median, sdlog``: meanlog = log(median);
    - ``mean, sdlog``: meanlog = log(mean) - sdlog² / 2;
    - ``mean, cv``: as the last, with sdlog² = log(1 + cv²).
    """

    def __init__(
        self, *, meanlog: Any = None, sdlog: Any = None, median: Any = None, mean: Any = None, cv: Any = None
    ) -> None:
        forms = [("meanlog", "sdlog"), ("median", "sdlog"), ("mean", "sdlog"), ("mean", "cv")]
        check_form(type(self).__name__, forms, meanlog=meanlog, median=median, mean=mean, sdlog=sdlog, cv=cv)
        self.meanlog, self.median, self.mean = stored(meanlog), stored(median), stored(mean)
        self.sdlog, self.cv = stored(sdlog), stored(cv)

    def _form(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("meanlog", "median", "mean", "sdlog", "cv")}

    def _log_moments(self) -> tuple[Array, Array]:
        sdlog = positive(self.sdlog) if self.cv is None else jnp.sqrt(jnp.log1p(positive(self.cv) ** 2))
        if self.meanlog is not None:
            return real(self.meanlog), sdlog
        if self.median is not None:
            return jnp.log(positive(self.median)), sdlog
        return jnp.log(positive(self.mean)) - 0.5 * sdlog**2, sdlog

    def _on_log_scale(self) -> Univariate:
        return Normal(*self._log_moments())

    def _log_density(self, y: Array) -> Array:
        log_y = jnp.log(y)
        return self._on_log_scale().log_density(log_y) - log_y

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        return self._on_log_scale()._log_tails(jnp.log(y))

    def sample(self, key: Array, shape: Shape) -> Array:
        return representable(jnp.exp(self._on_log_scale().sample(key, shape)))

    def moments(self) -> tuple[Array, Array]:
        meanlog, sdlog = self._log_moments()
        mean = jnp.exp(meanlog + 0.5 * sdlog**2)
        return mean, mean * jnp.sqrt(jnp.expm1(sdlog**2))

    def robust(self) -> Distribution:
        from admbpy.distributions.robust import RobustLogNormal

        return self if self.is_robust else RobustLogNormal(**self._form())


class MultivariateNormal(Distribution):
    """Normal vectors along the last axis, with ``mean`` (..., D) and a positive definite ``covariance`` (..., D, D)."""

    event_ndim = 1

    def __init__(self, mean: Any, covariance: Any) -> None:
        self.mean, self.covariance = stored(mean), stored(covariance)
        shape = np.shape(self.covariance)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ModelError(
                f"MultivariateNormal needs a square covariance matrix; got shape {shape}. "
                "For independent values use Normal(mean, sd)."
            )

    def _argument_shapes(self) -> list[Shape]:
        return [np.shape(self.mean), np.shape(self.covariance)[:-1]]

    def _event_axes(self, name: str) -> int:
        return 2 if name == "covariance" else 1

    def _factor(self) -> Array:
        covariance = real(self.covariance)
        sd = self.moments()[1]
        # The factorisation would quietly average an asymmetric matrix, such as a Cholesky factor given by mistake.
        symmetric = jnp.abs(covariance - covariance.mT) <= 1e-6 * sd[..., None] * sd[..., None, :]
        return jnp.linalg.cholesky(require(symmetric, covariance))

    def _whiten(self, y: Any, factor: Array) -> Array:
        residual = real(y) - self.mean
        if residual.shape[-1:] != factor.shape[-1:]:
            raise ModelError(
                f"MultivariateNormal has a covariance of shape {factor.shape}, "
                f"which does not match the last axis of observations of shape {residual.shape}."
            )
        solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)
        return jnp.vectorize(solve, signature="(d,d),(d,k)->(d,k)")(factor, residual[..., None])[..., 0]

    def log_density(self, y: Any) -> Array:
        factor = self._factor()
        log_scales = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)) + LOG_ROOT_TWO_PI
        return -0.5 * jnp.sum(self._whiten(y, factor) ** 2, axis=-1) - jnp.sum(log_scales, axis=-1)

    def cdf_interval(self, y: Any) -> tuple[Array, Array]:
        """The CDF of each element given those before it."""
        level = Normal(0.0, 1.0).cdf(self._whiten(y, self._factor()))
        return level, level

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.mean + jnp.einsum("...ij,...j->...i", self._factor(), jax.random.normal(key, shape))

    def moments(self) -> tuple[Array, Array]:
        return real(self.mean), jnp.sqrt(jnp.diagonal(real(self.covariance), axis1=-2, axis2=-1))
