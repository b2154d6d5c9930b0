import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad


def filtered(np, x):
    """Matrices of one pattern and of another, some of which come twice, and most of which need their rows exchanged."""
    total = 0.0
    for step in (1, 2, 2, 3):
        mask = np.ones((3, 3)) - np.eye(3) * (step == 3)
        matrix = np.sin(step * x * x).reshape(3, 3) * mask
        total += np.linalg.solve(matrix, np.arange(3.0) * 1.5) @ x[:3] + np.linalg.inv(matrix)[0, 1]
        total += np.linalg.det(matrix) + np.linalg.slogdet(matrix)[0] * np.linalg.slogdet(matrix)[1]
    return total


def test_copied_steps_give_jax_s_values_and_derivatives():
    x = jnp.linspace(0.3, 2.5, 9)
    found = jax.jit(jax.value_and_grad(ad.loops(lambda x: filtered(np, x))))(x)
    wanted = jax.jit(jax.value_and_grad(lambda x: filtered(jnp, x)))(x)
    np.testing.assert_allclose(np.append(*found), np.append(*wanted), rtol=1e-9)
