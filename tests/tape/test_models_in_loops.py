"""A model in loops gives what its form in arrays gives."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admbpy as ad

Y = np.array([[1.2, 0.7, np.nan], [2.1, 1.6, 2.4], [0.3, 0.9, 0.5], [1.5, 1.1, 1.9]])
COUNTS = np.array([[3.0, 0, 5], [1, 4, 2]])


class Isotropic(ad.Distribution):
    """Its formula takes one number for sd, and would go wrong with a column."""

    event_ndim = 1
    _any_length = True

    def __init__(self, mean, sd):
        self.mean, self.sd = mean, sd

    def log_density(self, y):
        return -0.5 * jnp.sum(((y - self.mean) / self.sd) ** 2, -1) - y.shape[-1] * jnp.log(self.sd)


def calls(a, v):
    """By name, the values, distribution and weight of each call."""
    return {
        "numbers": [(y, ad.Normal(v[i], a), i) for i, y in enumerate([0.5, None, 1.5])],
        "rows": [(Y[i], ad.Normal(v * i, a + i), 1) for i in range(3)],
        "ragged": [(Y[0], ad.Normal(v, a), [1, 2, 3]), (Y[1, :2], ad.Normal(a, 2), 0.5), (0.3, ad.Normal(0, a), 1)],
        "families": [(2, ad.Poisson(a), 1), (0.5, ad.Normal(a, 1), 1), (pd.Series([3, 1]), ad.Poisson(v[:2]), 1)],
        "compositions": [(COUNTS[i], ad.Multinomial(v + i, 10 + i), 1) for i in range(2)],
        "vectors": [(Y[i, :2], ad.MultivariateNormal(v[i], [[a + i, 0.2], [0.2, 1]]), 1) for i in range(2)],
        "series": [(Y[1], ad.AR1(v[0] / 2), 1), (Y[2:], ad.AR1(v[1] / 2, sd=a), 1), (Y[1, :2], ad.AR1(0.1, sd=a), 1)],
        "own": [(Y[i], Isotropic(v, a * i), 1) for i in (1, 2)],
    }


def test_calls_of_one_name_are_one_term_which_equals_the_calls_one_by_one():
    def model(m):
        a, v = m.param("a", 0.8), m.param("v", [0.4, 0.9, 1.3])
        for name, each in calls(a, v).items():
            for values, distribution, weight in each:
                m.observe(name, values, distribution, weight)
        for i in range(3):
            m.prior("v", v[i], ad.Normal(v[i - 1] if i else 0, a))
            m.nll("penalty", v[: i + 1] ** 2)
        m.report("not a number", jnp.nan * a, se=False)

    in_loops, one_by_one = ad.objective(ad.loops(model), {}), ad.objective(model, {})
    assert_allclose(in_loops.value(in_loops.x0), one_by_one.value(in_loops.x0), rtol=1e-12)
    assert_allclose(in_loops.gradient(in_loops.x0), one_by_one.gradient(in_loops.x0), rtol=1e-10)


def declared(m):
    mean, slope = m.param("mean", 1.0), m.param("slope", 0.0, phase=2)
    return mean, slope, m.param("sd", 0.5, lower=0), m.param("spread", 0.5, lower=0), m.random("u", np.zeros(len(Y)))


def in_arrays(m):
    y = m.data("y")
    mean, slope, sd, spread, u = declared(m)
    m.prior("u", u, ad.Normal(0, spread))
    m.observe("y", y, ad.Normal(mean * jnp.exp(u)[:, None] + slope * np.arange(3), sd))
    m.report("levels", mean * jnp.exp(u))


@ad.loops
def in_loops(m):
    y = m.data("y")
    mean, slope, sd, spread, u = declared(m)
    levels = ad.zeros(len(y))
    for i in range(len(y)):
        m.prior("u", u[i], ad.Normal(0, spread))
        levels[i] = mean * np.exp(u[i])
        m.observe("y", y[i], ad.Normal(levels[i] + slope * np.arange(3) if m.active("slope") else levels[i], sd))
    m.report("levels", levels)


def test_a_fit_with_phases_random_effects_and_reports_equals_that_in_arrays():
    found, expected = (ad.fit(model, {"y": Y}) for model in (in_loops, in_arrays))
    assert found.sound
    assert found.components == pytest.approx(expected.components, rel=1e-5)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-4)
    pd.testing.assert_frame_equal(found.residuals(), expected.residuals(), rtol=1e-4, atol=1e-6)


def test_warnings_about_the_data_are_given_as_for_arrays():
    y, group = Y[1:].ravel(), np.array([0, 1, -1] * 3)

    @ad.loops
    def model(m):
        slopes = m.param("slopes", [0.5, 0.5])
        for t in range(1, len(y)):
            m.observe("y", y[t], ad.Normal(slopes[group[t]] * y[t - 1], 1), labels=1990 + t)

    with pytest.warns(ad.FitWarning, match=r"slopes\[group\[t\]\].*\n.*negative"):
        fit = ad.fit(model, {})
    assert list(fit.residuals()["label"]) == [str(year) for year in range(1991, 1999)]
    with pytest.warns(ad.FitWarning, match="also computes with the observations of y"):
        fit.bootstrap(2)
