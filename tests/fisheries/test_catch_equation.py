"""Fishing solved from landings, against the plain iteration carried on until it stands still."""

import jax
import jax.numpy as jnp
import numpy as np

from admbpy import fisheries

YEARS = 0.25


def iterated(landings, f, pattern, landed, N, M, years):
    def again(f_now, _):
        Z = M + f_now @ pattern
        per_f = (pattern * landed * N * (1 - jnp.exp(-Z * years)) / Z).sum(1)
        return jnp.where(landings > 0, jnp.minimum(landings / per_f, 5 / years), f), None

    return jax.lax.scan(again, jnp.zeros(len(f)), length=3000)[0]


def test_it_solves_light_heavy_and_impossible_fishing():
    rng = np.random.default_rng(1)
    cases = 400
    pattern, landed = rng.uniform(size=(2, cases, 4, 9)) ** 3
    N = rng.lognormal(size=(cases, 9))
    share = 10 ** rng.uniform(-2, 0.5, (cases, 1)) * rng.uniform(size=(cases, 4))
    landings = share * (pattern * landed * N[:, None]).sum(-1) * [1, 1, 1, 0]
    arguments = landings, np.full((cases, 4), 0.3), pattern, landed, N

    solved = jax.jit(jax.vmap(lambda *case: fisheries.fishing_from_landings(*case, 0.2, YEARS)))(*arguments)
    expected = jax.jit(jax.vmap(lambda *case: iterated(*case, 0.2, YEARS)))(*arguments)
    assert 20 < (expected == 5 / YEARS).any(1).sum() < cases / 2
    np.testing.assert_allclose(solved, expected, rtol=1e-10)


def small_fishery(x):
    """One fleet is solved, one is given, and one asks for more than there is."""
    pattern = jnp.array([[1.0, 0.5, 0.0], [0.2, 1.0, 0.3], [0.0, 0.01, 1.0]]) ** 2 * x
    N = jnp.array([100.0, 50.0, 1.0]) * x**2
    return fisheries.fishing_from_landings(
        jnp.array([20.0, 0.0, 30.0]) / x, jnp.full(3, 0.4) * x, pattern, np.ones((3, 3)), N, 0.2 * x, YEARS
    )


def test_three_derivatives_are_those_of_the_solution():
    """Laplace's gradient needs the third. Each is held to differences of the one before."""

    def total(x):
        return jnp.log(small_fishery(x)).sum()

    def with_slope(function):
        return lambda x: jax.jvp(function, (x,), (1.0,))

    derivatives, h = jax.jit(with_slope(with_slope(jax.value_and_grad(total)))), 1e-5
    below, here, above = (np.ravel(derivatives(x))[[0, 1, 3, 7]] for x in (1.1 - h, 1.1, 1.1 + h))
    np.testing.assert_allclose(here[1:], (above - below)[:-1] / (2 * h), rtol=1e-7)
