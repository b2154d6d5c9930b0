"""A function that is marked already is told neither to mark itself nor to write JAX's updates."""

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad


@ad.loops
def into_jax_array(m):
    x = jnp.zeros(3)
    x[0] = m.param("K", 1.0)


@ad.loops
def into_numpy_array(m):
    x = np.zeros(3)
    x[0] = m.param("K", 1.0)


def parameter_not_passed(m):
    K = m.param("K", 1.0)
    m.nll("f", ad.loops(lambda: np.exp(K))())


@pytest.mark.parametrize(
    ("model", "advice"),
    [(into_jax_array, "ad.zeros"), (into_numpy_array, "ad.zeros"), (parameter_not_passed, "as arguments")],
)
def test_the_advice_suits_a_marked_function(model, advice):
    with pytest.raises(ad.ModelError, match=advice) as caught:
        ad.fit(model)
    assert "above the model" not in str(caught.value) and ".at[" not in str(caught.value)
