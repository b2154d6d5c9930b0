"""ADMB's von Bertalanffy growth curve.

Data: n, then n rows of age and size.
Try: admbpy fit vonb example:sizes_at_age
"""

import jax.numpy as jnp

import admbpy as ad


def model(m: ad.Model) -> None:
    n = m.data("n", dtype=int, min=1)
    age, size = m.data("data", (n, 2)).T

    linf = m.param("linf", 1.1 * size.max())
    K = m.param("K", 0.0)
    t0 = m.param("t0", 0.0)

    m.nll("regression", ad.regression(size, linf * (1 - jnp.exp(-K * (age - t0)))))
