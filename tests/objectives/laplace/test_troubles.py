"""Inner solves that fail, variances that vanish, and starts that are awkward."""

import jax.numpy as jnp
import numpy as np
import pytest
from expected_warnings import tolerates
from scipy import optimize, stats

import admbpy as ad
from admbpy.objectives.laplace.sparsity import sets

RNG = np.random.default_rng(0)
GROUP, NOISE = np.repeat(np.arange(20), 5), RNG.normal(size=(20, 5))
ALIKE = 3 + (NOISE - 0.8 * NOISE.mean(1, keepdims=True)).ravel()  # the groups differ less than chance would have it
UNLIKE = ALIKE + RNG.normal(size=20)[GROUP]


def cliff(m):
    """The second effect has no mode once a passes 2, and the data pull a towards 5."""
    a, u = m.param("a", 0.0), m.random("u", np.zeros(2), labels=["sound", "weak"])
    m.nll("joint", (u[0] - a) ** 2 + jnp.where(a < 2, 1, -1) * u[1] ** 2 + (a - m.option("pull", 5.0)) ** 2)


def test_a_failed_solve_leaves_no_trace():
    f = ad.objective(cliff)
    before = f.value([1.0]), f.gradient([1.0])
    assert np.isnan(f.value([3.0])) and np.isnan(f.gradient([3.0]))
    assert (f.value([1.0]), f.gradient([1.0])) == before
    assert before[0] == pytest.approx(16 - np.log(np.pi))


@pytest.mark.slow
def test_a_failure_that_lasts_names_the_effect():
    with pytest.warns(ad.FitWarning, match="second derivatives are not finite|search could go no further"):
        fit = ad.fit(cliff)
    assert not fit.converged and fit.estimates["a"] == pytest.approx(2, abs=1e-3)
    assert [p.names for p in fit.problems if p.kind == "inner_solve"] == [["u[weak]"]]
    with pytest.raises(ad.InputError, match=r"At the start.*u\[weak\] runs off"):
        ad.fit(cliff, start={"a": 3})


def test_the_search_backs_off_from_a_failure():
    def model(m):
        x, u = m.param("x", 50.0), m.random("u", 0.0)
        m.nll("joint", x - 2 * jnp.log(abs(x)) + x * u**2)

    fit = ad.fit(model)
    assert fit._live().objective.latest_inner_failure() and not fit.problems
    assert fit.estimates["x"] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (lambda u: u[0] ** 2, r"flat or curves downwards in u\[1\]"),
        (lambda u: u[0] ** 2 + jnp.exp(u[1]), r"u\[1\] runs off"),
        (lambda u: (u[0] + u[1] - 1) ** 2, r"flat or curves downwards in u\["),
        (lambda u: u @ u - jnp.log(u[1]), r"not finite at the start, in the term 'joint'"),
    ],
)
def test_effects_without_a_mode_are_named(rest, message):
    with pytest.raises(ad.InputError, match=message):
        ad.fit(lambda m: m.nll("joint", m.param("a", 1.0) ** 2 + rest(m.random("u", np.zeros(2)))))


def test_a_start_on_a_saddle():
    fit = ad.fit(lambda m: m.nll("joint", (m.random("u", np.zeros(3)) ** 2 - 4) ** 2))
    np.testing.assert_allclose(abs(fit.estimates["u"]), 2)
    assert fit.objective == pytest.approx(1.5 * np.log(32 / (2 * np.pi)))


def one_way(m):
    mean = m.param("a", 0.0) + m.param("b", 0.0, phase=-1)
    sd, on_log_scale = m.param("sd", 1.0, lower=0), m.option("log", False)
    tau = jnp.exp(m.param("tau", 0.0)) if on_log_scale else m.param("tau", 1.0, lower=0)
    u = m.random("u", np.zeros(20))
    m.prior("u", u, ad.Normal(mean, tau))
    m.observe("y", m.data("y"), ad.Normal(u[GROUP], sd))
    m.report("mean", mean)


@tolerates("tau runs off")
@pytest.mark.parametrize(("log", "kind"), [(False, "at_bound"), (True, "undetermined")])
def test_a_variance_whose_optimum_is_zero(log, kind):
    fit = ad.fit(one_way, {"y": ALIKE}, options={"log": log})
    for result in (fit, ad.fit(one_way, {"y": ALIKE}, options={"log": log}, start=fit)):
        assert result.converged and [(p.kind, p.names) for p in result.problems] == [(kind, ["tau"])]
        assert result.objective == pytest.approx(-stats.norm(ALIKE.mean(), ALIKE.std()).logpdf(ALIKE).sum(), abs=1e-6)
        np.testing.assert_allclose([result.se["a"], result.se["sd"]], ALIKE.std() / np.sqrt([100, 200]), rtol=1e-5)
        np.testing.assert_allclose(result.se["u"], ALIKE.std() / 10, rtol=1e-5)


def test_a_variance_that_starts_next_to_zero_comes_back():
    good = ad.fit(one_way, {"y": UNLIKE})
    again = ad.fit(one_way, {"y": UNLIKE}, start={"tau": 1e-9, "a": UNLIKE.mean(), "sd": UNLIKE.std()})
    assert not again.problems and again.objective == pytest.approx(good.objective, abs=1e-8)


def test_a_walk_that_does_not_move():
    y = RNG.normal(size=200)
    y -= 0.3 * np.roll(y, 1)

    def model(m):
        u = m.random("u", np.zeros(200))
        m.prior("u", u, ad.RandomWalk(m.param("tau", 1.0, lower=0)))
        m.observe("y", y, ad.Normal(u, m.param("sd", 1.0, lower=0)))

    fit = ad.fit(model)
    assert [(p.kind, p.names) for p in fit.problems] == [("at_bound", ["tau"])]
    assert fit.se["sd"] == pytest.approx(y.std(ddof=1) / np.sqrt(398), rel=1e-3)


def test_parameters_that_the_data_do_not_tell_apart():
    with pytest.warns(ad.FitWarning, match="do not tell a, b apart"):
        good, fit = ad.fit(one_way, {"y": UNLIKE}), ad.fit(one_way, {"y": UNLIKE}, free="b")
    assert [(p.kind, p.names) for p in fit.problems] == [("undetermined", ["a", "b"])]
    for name in ("tau", "mean", "u"):
        np.testing.assert_allclose(fit.se[name], good.se[name], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    good, start = ad.fit(one_way, {"y": UNLIKE}), {"sd": scale, "tau": scale}
    fit = ad.fit(one_way, {"y": UNLIKE * scale}, start=start)
    assert not fit.problems
    for name in ("a", "tau", "u"):
        np.testing.assert_allclose(fit.se[name] / scale, good.se[name], rtol=1e-5)


def test_robust_terms_against_each_groups_own_mode():
    y = np.where(np.arange(100) % 23 == 0, UNLIKE + 12, UNLIKE)
    fit = ad.fit(one_way, {"y": y}, robust=True)
    p, total = fit.estimates, 0.0
    for values, mode in zip(y.reshape(20, 5), p["u"], strict=True):

        def own(u, values=values):
            return -stats.norm.logpdf(u, p["a"], p["tau"]) - float(
                ad.RobustNormal(u, p["sd"]).log_density(values).sum()
            )

        assert mode == pytest.approx(optimize.minimize_scalar(own, (np.median(values), 3)).x, abs=1e-5)
        total += own(mode) + np.log((own(mode + 1e-3) - 2 * own(mode) + own(mode - 1e-3)) / 2e-6 / np.pi) / 2
    assert fit.sound and fit.objective == pytest.approx(total, abs=1e-4)


def test_a_hessian_too_large_for_memory_is_explained(monkeypatch):
    monkeypatch.setattr(sets, "MAX_ENTRIES", 10_000)
    with pytest.raises(ad.ModelError, match="Too many of the 300 random effects meet"):
        ad.fit(lambda m: m.nll("walk", jnp.cumsum(m.random("u", np.zeros(300))) ** 2))


def noisy_series(m):
    mean, q, s = m.param("mean", 0.0), m.param("q", 1.0, lower=0), m.param("s", 0.5, lower=0)
    rho, u, scaled = m.param("rho", 0.5, -1, 1), m.random("u", np.zeros(30)), m.option("scaled", False)
    m.prior("u", u, ad.AR1(rho, sd=1.0 if scaled else q))
    m.observe("y", m.data("y"), ad.Normal(mean + (q if scaled else 1) * u, s))


@pytest.mark.parametrize("scaled", [False, True])
def test_a_search_that_passes_a_zero_variance_or_a_correlation_of_one(scaled):
    y, lags = np.random.default_rng(4).normal(5, 1, 30), abs(np.subtract.outer(range(30), range(30)))

    def exact(p):
        return -stats.multivariate_normal(np.full(30, p[0]), p[1] * p[3] ** lags + p[2] * np.eye(30)).logpdf(y)

    best = optimize.minimize(exact, [5, 1, 1, -0.5], bounds=[(0, 9), (0, 9), (0.01, 9), (-0.99, 0.99)])
    fit = ad.fit(noisy_series, {"y": y}, options={"scaled": scaled})
    assert fit.sound and fit.objective == pytest.approx(best.fun, abs=1e-5)


def test_the_correlation_of_effects_that_have_vanished_is_undetermined():
    def model(m):
        u = m.random("u", np.zeros(20))
        tau, sd = m.param("tau", 1.0, lower=0), m.param("sd", 1.0, lower=0)
        m.prior("u", u, ad.AR1(m.param("rho", 0.2, -0.5, 0.5), sd=tau, mean=m.param("a", 0.0)))
        m.observe("y", ALIKE, ad.Normal(u[GROUP], sd))
        m.report("share", tau / (tau + sd))

    with pytest.warns(ad.FitWarning, match="flat in rho"):
        fit = ad.fit(model)
    assert [(p.kind, p.names) for p in fit.problems] == [("undetermined", ["rho"]), ("at_bound", ["tau"])]
    assert fit.se["a"] == pytest.approx(ALIKE.std() / 10, rel=1e-4) and np.isnan(fit.se["share"])


def test_an_intercept_beside_a_flat_start_spoils_no_other_error():
    def model(m):
        u = m.random("u", np.zeros(20))
        m.prior("u", u, ad.RandomWalk(m.param("tau", 1.0, lower=0)))
        m.observe("y", UNLIKE, ad.Normal(m.param("a", 0.0, phase=-1) + u[GROUP], m.param("sd", 1.0, lower=0)))

    with pytest.warns(ad.FitWarning, match="flat in a here"):
        good, fit = ad.fit(model), ad.fit(model, free="a")
    assert [(p.kind, p.names) for p in fit.problems] == [("undetermined", ["a"])]
    assert [fit.se["tau"], fit.se["sd"]] == pytest.approx([good.se["tau"], good.se["sd"]], rel=1e-5)
