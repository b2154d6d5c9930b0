"""The studies on a balanced one-way model, whose marginal likelihood is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad

_RNG = np.random.default_rng(2)
Y = 3 + _RNG.normal(0, 1.5, (10, 1)) + _RNG.normal(0, 1, (10, 4))


def model(m):
    mean, tau = m.param("mean", 0.0), m.param("tau", 1.0, lower=0)
    u = m.random("u", np.zeros(10))
    m.prior("u", u, ad.Normal(0.0, tau))
    m.observe("y", Y, ad.Normal(mean + u[:, None], 1.0))
    m.report("first", mean + u[0])
    m.report("total", jnp.exp(mean + u).sum())
    m.report("variance", tau**2)


@pytest.fixture(scope="module")
def fit():
    return ad.fit(model)


def test_profiles(fit):
    spread, rise = Y.mean(1).var(), stats.chi2.ppf(0.95, 1) / 2

    def excess(variance):
        return 5 * (np.log((variance + 0.25) / spread) + spread / (variance + 0.25) - 1) - rise

    limits = np.array([optimize.brentq(excess, *ends) for ends in ((0, spread - 0.25), (spread, 99))])
    for name, power in (("tau", 0.5), ("variance", 1)):
        profile = fit.profile(name)
        np.testing.assert_allclose([profile.lower, profile.upper], limits**power, rtol=1e-4)


def test_profiles_of_effects_with_known_variances_are_their_normal_intervals():
    fit = ad.fit(model, fix={"tau": 1.5})
    for name, centre, variance in (
        ("first", Y.mean() + 0.9 * (Y[0].mean() - Y.mean()), 0.25 * 0.9 + 0.1**2 * 0.25),
        ("u[0]", 0.9 * (Y[0].mean() - Y.mean()), 0.25 * 0.9 + 0.9**2 * 0.25),
    ):
        profile = fit.profile(name)
        np.testing.assert_allclose([profile.lower, profile.upper], stats.norm(centre, variance**0.5).interval(0.95))


def test_the_profile_of_a_curved_report_of_effects_against_a_general_optimiser(fit):
    def objective(x):
        mean, tau, u = x[0], x[1], x[2:]
        joint = -stats.norm.logpdf(u, 0, tau).sum() - stats.norm.logpdf(Y, mean + u[:, None]).sum()
        return joint + 5 * np.log((4 + tau**-2) / (2 * np.pi))

    profile, start = fit.profile("total"), np.hstack([fit.estimates[name] for name in ("mean", "tau", "u")])
    for limit in (profile.lower, profile.upper):
        held = {"type": "eq", "fun": lambda x, limit=limit: np.log(np.exp(x[0] + x[2:]).sum() / limit)}
        least = optimize.minimize(objective, start, constraints=held, tol=1e-10).fun
        assert least - fit.objective == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-4)
    np.testing.assert_allclose(profile.components.iloc[:, 1:].sum(axis=1), profile.curve["delta"], atol=1e-8)
    assert set(fit.contour("tau", "first", points=6).outline["status"]) == {"found"}


def test_replicates_have_random_effects_of_their_own(fit):
    means, result = fit.simulate(60)["y"].mean(2), fit.bootstrap(60)
    assert means.var() == pytest.approx(fit.estimates["variance"] + 0.25, rel=0.2)
    np.testing.assert_allclose(result.replicates["mean"], means.mean(1), atol=1e-5)
    np.testing.assert_allclose(result.replicates["variance"], np.maximum(means.var(1) - 0.25, 0), atol=1e-5)
    assert result.replicates["first"].std() == pytest.approx(fit.se["first"], rel=0.3)
    assert fit.jitter(4).n_at_fit == 4
    with pytest.raises(ad.InputError, match="not independent"):
        fit.bootstrap(5, resample=True)


def test_effects_are_sampled_with_the_parameters():
    posterior = ad.fit(model, fix={"tau": 1.5}).sample(800)["posterior"]
    shrink, total = 2.25 / 2.5, 2.5 / 10
    mean = Y.mean() + shrink * (Y[0].mean() - Y.mean())
    first = stats.norm(mean, np.sqrt(0.25 * shrink + (1 - shrink) ** 2 * total))
    assert posterior["u"].shape == (4, 800, 10)
    assert stats.kstest(posterior["first"].to_numpy().ravel(), first.cdf).statistic < 0.04
    assert float(posterior["mean"].std()) == pytest.approx(total**0.5, rel=0.1)


def test_a_vanished_variance_comes_back_along_a_profile():
    y = Y - Y.mean(1, keepdims=True) + 0.45 * np.tile([[1], [-1]], (5, 1))

    def alike(m):
        u = m.random("u", np.zeros(10))
        m.prior("u", u, ad.Normal(m.param("mean", 1.0), m.param("tau", 1.0, lower=0)))
        m.observe("y", y, ad.Normal(u[:, None], 1.0))

    fit, variance = ad.fit(alike), 0.25 * np.exp(stats.chi2.ppf(0.95, 1) / 10 + 0.45**2 / 0.25 - 1)
    assert [problem.kind for problem in fit.problems] == ["at_bound"]
    assert fit.profile("mean").upper == pytest.approx((variance - 0.45**2) ** 0.5, rel=1e-4)


def test_bench_and_the_executables_files(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("bench", __file__, "--json").json["seconds"]["gradient"] > 0
    assert cli("run", __file__, "--fix", "tau=1.5").exit_code == 0
    rows = [line.split() for line in next(tmp_path.glob("*.cor")).read_text().splitlines()[2:]]
    design = np.column_stack([np.ones(10), np.eye(10)])
    through = np.vstack([np.eye(11), design[0]])
    covariance = through @ np.linalg.inv(4 * design.T @ design + np.diag([0] + [1 / 2.25] * 10)) @ through.T
    sd = np.sqrt(np.diag(covariance))
    assert [row[1] for row in rows[:12]] == ["mean", *["u"] * 10, "first"]
    for i, row in enumerate(rows[:12]):
        np.testing.assert_allclose(np.array(row[3:], float), [sd[i], *(covariance[i] / sd / sd[i])[: i + 1]], atol=1e-4)
