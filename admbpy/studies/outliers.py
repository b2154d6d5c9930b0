"""Spoil some simulated observations, to see how a fit stands up to them."""

import jax
import jax.numpy as jnp

from admbpy.distributions import BetaBinomial, Binomial, Distribution
from admbpy.distributions.compositions import Composition

_EMPTY_CELL = 0.01  # of an even share: added to each proportion, so that an empty cell has a logarithm
# These keep a spoiled value inside its support, where its density is finite.
_NEAREST_TO_EDGE = 1e-12
_SMALLEST = 1e-300
_LARGEST = 1e300


def spoiled(
    distribution: Distribution, draw: jax.Array, key: jax.Array, share: jax.Array, size: jax.Array
) -> jax.Array:
    """Each observation, with probability ``share``, has its distance from the mean multiplied by ``size``.

    The distance is on the log scale for positive values and compositions, and on the logit scale for proportions.
    """
    chosen = jax.random.uniform(key, draw.shape[: draw.ndim - distribution.event_ndim]) < share
    mean = jnp.broadcast_to(distribution.moments()[0], draw.shape)
    support = getattr(distribution, "_support", None)
    if isinstance(distribution, Composition):
        total = draw.sum(-1, keepdims=True)
        mean = mean / mean.sum(-1, keepdims=True)
        least = _EMPTY_CELL / draw.shape[-1]
        far = mean * ((draw / jnp.where(total > 0, total, 1) + least) / (mean + least)) ** size
        far = jnp.nan_to_num(total * far / far.sum(-1, keepdims=True))
    elif distribution.discrete:
        most = distribution.n if isinstance(distribution, Binomial | BetaBinomial) else jnp.inf
        far = jnp.clip(jnp.round(mean + size * (draw - mean)), 0, most)
    elif support == (0, 1):
        logit = jax.scipy.special.logit
        far = jax.nn.sigmoid(logit(mean) + size * (logit(draw) - logit(mean)))
        far = jnp.clip(far, _NEAREST_TO_EDGE, 1 - _NEAREST_TO_EDGE)
    elif support == (0, jnp.inf):
        far = jnp.where(draw == 0, 0.0, jnp.clip(mean * (draw / mean) ** size, _SMALLEST, _LARGEST))
    else:
        centre = jnp.where(jnp.isfinite(mean), mean, getattr(distribution, "mean", 0.0))  # a Cauchy has only a median
        far = centre + size * (draw - centre)
    chosen &= distribution.log_density(far) > -jnp.inf  # a value is not moved past a limit
    return jnp.where(chosen.reshape(chosen.shape + (1,) * distribution.event_ndim), far, draw)
