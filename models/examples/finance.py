"""ADMB's GARCH(1, 1) model of daily returns.

Data: T, r[0..T].
Try: admbpy fit finance example:daily_returns
"""

import jax
import jax.numpy as jnp

import admbpy as ad


def model(m: ad.Model) -> None:
    T = m.data("T", dtype=int, min=1)
    r = m.data("r", T + 1)

    a0 = m.param("a0", 0.1, lower=0, upper=1)
    a1 = m.param("a1", 0.1, lower=0, upper=1, phase=2)
    a2 = m.param("a2", 0.1, lower=0, upper=1, phase=3)
    mean = m.param("Mean", r.mean())

    def day(h: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        return a0 + a1 * shock + a2 * h, h

    e = (r[1:] - mean) ** 2
    _, h = jax.lax.scan(day, a0 + a2 * r.var(), e)
    m.nll("returns", 0.5 * (jnp.log(h) + e / h))
