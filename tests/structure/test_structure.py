"""Splines, correlation matrices, sparse designs, intrinsic fields and REML. All the data are made up by formula."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import admbpy as ad

ROW = np.arange(40)
X = ((ROW * 17) % 40) ** 1.3 / 120
NOISE = 0.3 * np.cos(ROW**2)
both_ways = pytest.mark.parametrize("marked", [lambda model: model, ad.loops], ids=["arrays", "loops"])


def test_a_spline_with_a_knot_at_each_value_is_the_smoothing_spline_that_reml_chooses():
    x, y = X[:20], np.sin(6 * X[:20]) + NOISE[:20]
    new = np.array([0.0, 0.25, 0.6, 1.4])  # the last lies beyond the knots

    def model(m):
        mean = m.random("level", 0.0) + ad.spline(m, "f", m.data("x"), knots=20, reml=True)
        m.observe("y", m.data("y"), ad.Normal(mean, m.param("sd", 1.0, lower=0)))

    def kernel(a, b):  # of integrated Brownian motion, whose posterior mean is the smoothing spline
        low, high = np.minimum.outer(a, b), np.maximum.outer(a, b)
        return low**2 * (3 * high - low) / 6

    design = np.column_stack([np.ones(20), x])
    contrasts = np.linalg.svd(design)[0][:, 2:]

    def covariance(logs):
        return np.exp(2 * logs[0]) * kernel(x, x) + np.exp(2 * logs[1]) * np.eye(20)

    def restricted(logs):
        return -stats.multivariate_normal(cov=contrasts.T @ covariance(logs) @ contrasts).logpdf(y @ contrasts)

    logs = optimize.minimize(restricted, [2, -1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-13}).x
    weights = np.linalg.inv(covariance(logs))
    line = np.linalg.solve(design.T @ weights @ design, design.T @ weights @ y)
    curve = line[0] + line[1] * new + np.exp(2 * logs[0]) * kernel(new, x) @ weights @ (y - design @ line)

    fit = ad.fit(model, {"x": x, "y": y})
    assert fit.estimates["sd"] == pytest.approx(np.exp(logs[1]), rel=1e-5)
    assert fit.estimates["level"] == pytest.approx(y.mean())
    assert_allclose(fit.predict({"x": new})["estimate"], curve, atol=1e-5)


def test_a_spline_in_loops_and_its_refusals():
    def model(m):
        x = m.data("x") * (m.param("a", 1.0) if m.option("scaled", False) else 1)
        m.observe("y", m.data("y"), ad.Normal(ad.spline(m, "f", x, m.option("knots", 5)), 0.3))

    data = {"x": X, "y": NOISE}
    plain, looped = ad.objective(model, data), ad.objective(ad.loops(model), data)
    assert looped.value(plain.x0) == pytest.approx(plain.value(plain.x0))
    for options, message in [({"knots": 2}, "3 or more"), ({"knots": 41}, "40 distinct"), ({"scaled": 1}, "be data")]:
        with pytest.raises(ad.InputError, match=message):
            ad.objective(model, data, options=options)


@both_ways
def test_a_correlation_matrix_is_the_sample_one(marked):
    y = np.column_stack([X, X + NOISE, np.sin(ROW) - NOISE - X])

    def model(m):
        sd, R = m.param("sd", np.ones(3), lower=0), ad.correlation_matrix(m, "R", 3, labels="abc")
        m.observe("y", y, ad.MultivariateNormal(y.mean(0), sd[:, None] * R * sd))

    fit, r = ad.fit(marked(model)), np.corrcoef(y.T)
    assert_allclose(fit.estimates["R"], r, atol=1e-6)
    assert_allclose(fit.se["R"], np.where(np.eye(3), np.nan, (1 - r**2) / np.sqrt(40)), rtol=1e-4)
    assert not fit.problems and "R_partial[c a]" in fit.covariance


def test_reml_with_correlated_slopes_equals_lme4():
    group = ROW % 8
    y = 1 + 2 * X + np.sin(3 * group) + (np.cos(5 * group) + np.sin(3 * group)) * X + NOISE

    def model(m):
        b, sd = m.random("b", np.zeros(2)), m.param("sd", np.ones(2), lower=0)
        u = m.random("u", np.zeros((8, 2)))
        m.prior("u", u, ad.MultivariateNormal(0.0, sd[:, None] * ad.correlation_matrix(m, "R", 2) * sd))
        m.observe("y", y, ad.Normal((b + u)[group, 0] + (b + u)[group, 1] * X, m.param("residual", 1.0, lower=0)))

    fit = ad.fit(model)
    found = [*fit.estimates["sd"], fit.estimates["R"][0, 1], fit.estimates["residual"], *fit.estimates["b"]]
    # From lme4 1.1-31: lmer(y ~ x + (x | group), REML = TRUE).
    assert_allclose(found, [0.5674990, 0.8734223, 0.7225703, 0.2111442, 1.1517323, 2.0511104], rtol=1e-5)
    assert fit.objective == pytest.approx(16.1430321722, abs=1e-7)
    assert "R_partial[1 0]" in fit.covariance


@both_ways
def test_a_sparse_design_keeps_the_effects_sparse(marked):
    dense = np.eye(7, 6) + 0.5 * np.eye(7, 6, 1)  # its rows have two entries, one and none
    Z, operator = sparse.csc_matrix(dense), sparse.csr_array.__matmul__

    def model(m):
        u = m.random("u", np.zeros(6))
        m.prior("u", u, ad.Normal(0, m.param("sd", 0.7, lower=0)))
        columns = sparse.coo_array(dense) @ (u[:, None] * np.array([1.0, 2.0]))
        m.observe("y", X[:7], ad.Normal(Z @ u + u @ Z.T + columns[:, 1] + Z @ np.ones(6), 1))

    fit = ad.fit(marked(model), fix="sd")
    law = stats.multivariate_normal(dense.sum(1), 16 * 0.49 * dense @ dense.T + np.eye(7))
    assert fit.objective == pytest.approx(-law.logpdf(X[:7]))
    assert fit.to_dict()["settings"]["laplace"]["entries"] == 11
    assert sparse.csr_array.__matmul__ is operator


STEPS = np.diff(np.eye(8), axis=0)
DIFFERENCES = {"two islands": np.delete(STEPS, 2, axis=0), "second order": np.diff(STEPS, axis=0)}


@pytest.mark.parametrize("name, pins", [("two islands", [0, 3]), ("second order", [0, 1])])
def test_an_intrinsic_field_has_independent_differences(name, pins):
    D = DIFFERENCES[name]
    law, y = ad.IntrinsicGMRF(sparse.csr_array(D.T @ D), sd=0.7), X[:16].reshape(2, 8)
    assert_allclose(law.log_density(y), stats.norm(0, 0.7).logpdf(y @ D.T).sum(1))
    draws = np.asarray(law.given(y[0]).sample(jax.random.key(1), (20_000, 8)))
    assert_allclose(draws[:, pins], np.broadcast_to(y[0, pins], (20_000, 2)), atol=1e-9)
    assert_allclose(np.cov((draws @ D.T).T), 0.49 * np.eye(6), atol=0.02)


def test_an_intrinsic_field_as_a_prior_in_loops():
    D, y = DIFFERENCES["two islands"], 5 * X[:8]

    def model(m):
        u = m.random("u", np.zeros(8))
        m.prior("u", u, ad.IntrinsicGMRF(D.T @ D, sd=m.param("sd", 1.0, lower=0)))
        m.observe("y", y, ad.Normal(u, 1))

    fit = ad.fit(ad.loops(model))
    differences = stats.multivariate_normal(cov=fit.estimates["sd"] ** 2 * np.eye(6) + D @ D.T)
    assert fit.sound and fit.objective == pytest.approx(-differences.logpdf(D @ y))
    assert fit.to_dict()["settings"]["flat_effects"]["count"] == 2
    assert np.isfinite(fit.simulate()["y"]).all()


def test_an_intrinsic_field_refuses_what_is_no_precision():
    with pytest.raises(ad.ModelError, match="semidefinite"):
        ad.IntrinsicGMRF(-STEPS.T @ STEPS)
    with pytest.raises(ad.ModelError, match="one number"):
        ad.IntrinsicGMRF(STEPS.T @ STEPS, sd=np.ones(8))
