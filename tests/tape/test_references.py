"""Two of TMB's examples in plain loops, against the answers of TMB and lme4."""

import json

import numpy as np
import pytest

import admbpy as ad


@ad.loops
def ricker(m):
    Y = m.data("Y")
    r, K, Q = (np.exp(m.param(name, np.log(start))) for name, start in [("logr", 0.5), ("logK", 1.0), ("logQ", 0.1)])
    X = m.random("X", np.log((Y + 1) / 50))
    for i in range(1, len(Y)):
        m.prior("process", X[i], ad.Normal(X[i - 1] + r * (1 - np.exp(X[i - 1]) / K), np.sqrt(Q)))
    for i in range(len(Y)):
        m.observe("Y", Y[i], ad.Poisson(50 * np.exp(X[i])))


@ad.loops
def randomregression(m):
    group, t, x = m.data("group", dtype=int), m.data("t"), m.data("x")
    mu, sigma = m.param("mu", np.ones(2)), m.param("sigma", np.ones(2), lower=0)
    a, b = m.random("a", np.ones(group.max() + 1)), m.random("b", np.ones(group.max() + 1))
    sigma0 = m.param("sigma0", 1.0, lower=0)
    for j in range(len(a)):
        m.prior("slopes", a[j], ad.Normal(mu[0], sigma[0]))
        m.prior("intercepts", b[j], ad.Normal(mu[1], sigma[1]))
    for i in range(len(x)):
        m.observe("x", x[i], ad.Normal(a[group[i]] * t[i] + b[group[i]], sigma0))


@pytest.mark.parametrize("model", [ricker, randomregression])
def test_it_equals_the_reference(cases, model):
    folder = cases / "tmb" / model.__name__
    reference = json.loads((folder / "reference.json").read_text())
    fit = ad.fit(model, folder / "data.json")
    assert fit.sound
    assert fit.objective == pytest.approx(reference["objective"], abs=1e-4)
    for name, estimate in reference["estimates"].items():
        np.testing.assert_allclose((fit.estimates[name] - np.array(estimate)) / fit.se[name], 0, atol=0.01)
    for name, se in reference["se"].items():
        np.testing.assert_allclose(fit.se[name], se, rtol=0.01)
