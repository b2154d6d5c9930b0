"""ADMB's robust von Bertalanffy growth curve.

Data: n, then n rows of age and size.
Try: admbpy fit vonbr example:sizes_at_age
"""

import jax.numpy as jnp

import admbpy as ad


def model(m: ad.Model) -> None:
    n = m.data("n", dtype=int, min=1)
    age, size = m.data("data", (n, 2)).T

    linf = m.param("linf", 1.1 * size.max())
    K = m.param("K", 0.0)
    t0 = m.param("t0", 0.0)
    a = m.param("a", 0.7, lower=0, upper=0.71, phase=2)

    m.nll("regression", ad.robust_regression(size, linf * (1 - jnp.exp(-K * (age - t0))), a))
