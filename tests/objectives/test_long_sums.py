"""Sums over long arrays, which XLA may hand to a library."""

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad


def test_two_logs_of_one_long_array_are_told_apart():
    x = np.linspace(0.1, 3, 70_000)

    def model(m):
        scaled = m.param("a", 1.5) * x
        m.nll("logs", jnp.log(scaled) * jnp.log(2 * scaled))

    objective = ad.objective(model, {})
    assert objective.value(np.array([1.5])) == pytest.approx(np.sum(np.log(1.5 * x) * np.log(3 * x)), rel=1e-12)
