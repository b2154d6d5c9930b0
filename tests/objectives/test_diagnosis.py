"""A model that cannot be evaluated gets advice about its own fault, and the advice works."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from scipy import sparse, stats

import admbpy as ad

X = np.array([-1.0, 0.5, 2.0, 3.0, 4.0])
STEPS = sparse.csr_array(np.diff(np.eye(5), axis=0))
WALK = STEPS.T @ STEPS  # the precision of a random walk, which is singular


def fit_mean(predict):
    return ad.fit(lambda m: m.observe("y", X, ad.Normal(predict(m.param("a", 1.0)), 1)))


@pytest.mark.parametrize(
    "predict",
    [
        lambda a: jnp.where(X > 0, jnp.sqrt(X + a / 10), 0.0),
        lambda a: lax.scan(lambda _, x: (None, jnp.where(x > 0, jnp.sqrt(x + a / 10), 0.0)), None, X)[1],
    ],
)
def test_an_untaken_branch_is_named(predict):
    with pytest.raises(ad.InputError, match=r"(?s)line \d+: lambda a: .*jnp.where.*term 'y'.*Write ad.where"):
        fit_mean(predict)


def test_a_where_is_not_blamed_for_the_branch_that_it_takes():
    def predict(a):
        root = jnp.sqrt(a - 1)
        return jnp.where(X > 0, root, 0.0)

    with pytest.raises(ad.InputError, match=r"(?s)root = jnp.sqrt.*Look for a log, root"):
        fit_mean(predict)


def test_second_derivatives_that_are_not_finite_are_placed():
    def model(m):
        a, b = m.param("a", 0.0), m.param("b", 0.0)
        m.nll("smooth", (b - 1) ** 2)
        cusp = a**1.5
        m.nll("sharp", cusp)

    with pytest.warns(ad.FitWarning, match=r"(?s)cusp = .*second derivatives.*'sharp'. Parameters involved: a = 0\."):
        assert not ad.fit(model).converged


def field(density):
    def model(m):
        u = m.random("u", np.zeros(5))
        density(m, u, m.param("sd", 1.0, lower=0))
        m.observe("y", X, ad.Normal(u, 1))

    return model


def test_an_intrinsic_field_is_explained():
    with pytest.raises(ad.ModelError, match=r"(?s)line \d+.*singular, as its rows sum to zero.*IntrinsicGMRF"):
        ad.fit(field(lambda m, u, sd: m.prior("u", u, ad.GMRF(WALK, sd=sd))))
    scaled = WALK.toarray() * np.outer(X, X) / 7
    with pytest.raises(ad.InputError, match=r"term 'u': the precision matrix of its GMRF is singular"):
        ad.fit(field(lambda m, u, sd: m.prior("u", u, ad.GMRF([(sd, scaled)]))))

    contrasts = ad.objective(field(lambda m, u, sd: m.prior("u", u[1:] - u[0], ad.GMRF(WALK[1:, 1:], sd=sd))))
    differences = stats.multivariate_normal(cov=0.49 * np.eye(4) + (STEPS @ STEPS.T).toarray())
    assert contrasts.value(np.log([0.7])) == pytest.approx(-differences.logpdf(np.diff(X)))


def mixed(product):
    def model(m):
        u = m.random("u", np.zeros(5))
        m.prior("u", u, ad.Normal(0, m.param("sd", 1.0, lower=0)))
        m.observe("y", X[1:], ad.Normal(product(u), 1))

    return model


@pytest.mark.parametrize("product", [lambda u: (u[0] * STEPS) @ u, lambda u: jnp.dot(STEPS, u)])
def test_a_product_with_a_scipy_matrix_is_explained(product):
    with pytest.raises(ad.ModelError, match=r"(?s)line \d+.*only as Z @ u"):
        ad.fit(mixed(product))


def test_a_product_with_jaxs_own_matrix_keeps_random_effects_sparse():
    fit = ad.fit(mixed(lambda u: BCOO.from_scipy_sparse(STEPS) @ u))
    covariance = fit.estimates["sd"] ** 2 * (STEPS @ STEPS.T).toarray() + np.eye(4)
    assert fit.objective == pytest.approx(-stats.multivariate_normal(cov=covariance).logpdf(X[1:]))
    assert fit.sound and fit.to_dict()["settings"]["laplace"]["entries"] == 9
