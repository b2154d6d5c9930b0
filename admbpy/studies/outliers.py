"""Spoil some simulated observations, to see how a fit stands up to them."""

from typing import Any

import jax
import jax.numpy as jnp

from admbpy.distributions import Binomial, Distribution
from admbpy.distributions.compositions import Composition


def spoiled(law: Distribution, draw: Any, key: Any, share: Any, size: Any) -> Any:
    """Each observation, with probability ``share``, has its distance from the mean multiplied by ``size``.

    The distance is on the log scale for positive values and compositions, and on the logit scale for proportions.
    """
    chosen = jax.random.uniform(key, draw.shape[: draw.ndim - law.event_ndim]) < share
    mean = jnp.broadcast_to(law.moments()[0], draw.shape)
    support = getattr(law, "_support", None)
    if isinstance(law, Composition):
        total = draw.sum(-1, keepdims=True)
        mean, least = mean / mean.sum(-1, keepdims=True), 0.01 / draw.shape[-1]
        far = mean * ((draw / jnp.where(total > 0, total, 1) + least) / (mean + least)) ** size
        far = jnp.nan_to_num(total * far / far.sum(-1, keepdims=True))
    elif law.discrete:
        far = jnp.clip(jnp.round(mean + size * (draw - mean)), 0, law.n if isinstance(law, Binomial) else jnp.inf)
    elif support == (0, 1):
        logit = jax.scipy.special.logit
        far = jnp.clip(jax.nn.sigmoid(logit(mean) + size * (logit(draw) - logit(mean))), 1e-12, 1 - 1e-12)
    elif support == (0, jnp.inf):
        far = jnp.clip(mean * (draw / mean) ** size, 1e-300, 1e300)
    else:
        centre = jnp.where(jnp.isfinite(mean), mean, getattr(law, "mean", 0.0))  # a Cauchy has only a median
        far = centre + size * (draw - centre)
    return jnp.where(chosen.reshape(chosen.shape + (1,) * law.event_ndim), far, draw)
