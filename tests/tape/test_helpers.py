"""Our own functions and distributions give the same under ``ad.loops`` as they do in JAX. All share one tape."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from quick import quickly_compiled

import admbpy as ad
from admbpy import fisheries

POINT = np.array([0.3, 1.7, 2.4, 0.0, 0.6, 1.1, 0.8])
DIRECTION = np.array([0.9, -0.4, 0.7, 0.5, -0.3, 1.2, 0.2])
EDGES = np.array([10.0, 20, 30, 40])
Y = np.array([0.4, 2.0, 0.9])
COUNTS = np.array([3.0, 0.0, 5.0])


class Softened(ad.Distribution):
    """It uses those of JAX's functions that have their own rules for derivatives."""

    def __init__(self, a):
        self.a = a

    def log_density(self, y):
        from jax.scipy import special

        return jax.nn.softplus(self.a) + special.xlogy(self.a, y) + special.log_ndtr(self.a) + special.logit(y / 3)


class InLoops(ad.Distribution):
    def __init__(self, rate):
        self.rate = rate

    @ad.loops
    def log_density(self, y):
        return np.log(self.rate) - self.rate * y


# Each takes a share p, two positive numbers, a parameter that is exactly 0, and a positive vector.
FUNCTIONS = {
    "where": lambda p, a, b, zero, v: ad.where(v > 0.7, v * a, b),
    "where of functions": lambda p, a, b, zero, v: ad.where(v > 0.7, lambda x: (x - 0.7) ** 0.5, 0.0, v),
    "posfun": lambda p, a, b, zero, v: (*ad.posfun(v - 0.7, 0.2), *ad.posfun(zero, p), *ad.posfun([a, p], 1.0)),
    "safe_exp": lambda p, a, b, zero, v: ad.safe_exp(70 * v) * 1e-26 + ad.safe_exp(-70 * b) * 1e26,
    "smooth": lambda p, a, b, zero, v: (ad.smooth_abs(zero, p), ad.smooth_max(zero, 0), ad.smooth_min(v, 0.8, 0.1)),
    "regression": lambda p, a, b, zero, v: (ad.regression(pd.Series(Y), v), ad.robust_regression([1, 2, 4], v, a)),
    "integrate": lambda p, a, b, zero, v: ad.integrate(lambda x: a * x**b, p, v, nodes=4),
    "gammainc": lambda p, a, b, zero, v: ad.gammainc(a, 3 * v),
    "blocks": lambda p, a, b, zero, v: (
        fisheries.normal_classes(EDGES, 10 * b, 5 * a),
        fisheries.logistic_selectivity(EDGES, 10 * b, 5 * a),
        fisheries.dome_selectivity(EDGES, 10 * b, a),
        fisheries.baranov(p, v + p, 100 * a),
        fisheries.migration_matrices(np.array([[0, 0], [0, 1]]), v[:2], (2, 2)),
        fisheries.project(lambda N, share: N * share * p, Y * a, v),
        fisheries.fishing_from_landings(np.array([0.2]), np.zeros(1), v[None], Y[None], a * v, p, 1.0),
    ),
    "own rules": lambda p, a, b, zero, v: Softened(zero).log_density(v),
    "a method in loops": lambda p, a, b, zero, v: InLoops(a).log_density(v),
    "Normal": lambda p, a, b, zero, v: (ad.Normal(v, a).log_density(Y), ad.Normal(zero, p).log_cdf(Y - 2)),
    "Binomial": lambda p, a, b, zero, v: ad.Binomial(5, logit=zero).log_density(COUNTS),
    "Poisson": lambda p, a, b, zero, v: ad.Poisson(v).log_density(COUNTS),
    "NegativeBinomial": lambda p, a, b, zero, v: ad.NegativeBinomial(mean=v, size=20 * a).log_density(COUNTS),
    "RobustMultinomial": lambda p, a, b, zero, v: ad.RobustMultinomial([p, a, 1.0], 10 * b).log_density(COUNTS),
    "Multinomial": lambda p, a, b, zero, v: ad.Multinomial([p, a, 1.0], 10 * b).log_density(COUNTS),
    "MultivariateNormal": lambda p, a, b, zero, v: ad.MultivariateNormal(v[:2], [[a, p], [p, b]]).log_density(Y[:2]),
    "Separable": lambda p, a, b, zero, v: ad.Separable(ad.AR1(p), ad.RandomWalk(a, start=0)).log_density(
        v[:, None] * Y
    ),
}


def flat(results):
    return [np.ravel(part) if isinstance(part, np.generic) else part.ravel() for part in jax.tree.leaves(results)]


def both_ways(functions):
    """The values and their changes along DIRECTION: on the tape, and in JAX."""

    def each(x):
        return {name: flat(function(x[0], x[1], x[2], x[3], x[4:])) for name, function in functions.items()}

    return [quickly_compiled(lambda x, f=f: jax.jvp(f, (x,), (DIRECTION,)), POINT) for f in (ad.loops(each), each)]


@pytest.fixture(scope="module")
def results():
    return both_ways(FUNCTIONS)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_slopes_equal_those_in_jax(results, name):
    for found, expected in zip(*results, strict=True):
        assert np.isfinite(np.concatenate(expected[name])).all()
        assert_allclose(np.concatenate(found[name]), np.concatenate(expected[name]), rtol=1e-9, atol=1e-12)


def test_a_function_whose_own_rule_may_be_needed_is_refused():
    @jax.custom_jvp
    def cube(x):
        return jax.lax.stop_gradient(x) ** 3

    cube.defjvps(lambda change, _, x: 3 * x**2 * change)

    class Cubic(ad.Distribution):
        def log_density(self, y):
            return cube(y)

    with pytest.raises(ad.ModelError, match="cube, which has its own rule for derivatives, cannot be recorded"):
        jax.grad(ad.loops(lambda x: Cubic().log_density(x)))(2.0)


def test_a_marked_helper_works_inside_scan_and_vmap_and_may_close_over_a_parameter():
    def total(mark, rate):
        @mark
        def step(state, inputs):
            return {"N": state["N"] * inputs[0] + rate * inputs[1]}, state["N"] > 1

        def series(start):
            last, is_high = jax.lax.scan(step, {"N": start}, jnp.stack([Y, rate * Y], 1))
            return last["N"] ** 2 + jnp.where(is_high, rate, 0).sum()

        return jax.vmap(series)(rate * Y).sum()

    found = quickly_compiled(jax.value_and_grad(lambda rate: total(ad.loops, rate)), 0.7)
    assert_allclose(found, quickly_compiled(jax.value_and_grad(lambda rate: total(lambda f: f, rate)), 0.7))
