"""Ordinary troubles of optimisers and Hessians, each with the right answer from a closed form or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expected_warnings import tolerates
from scipy import optimize, stats

import admbpy as ad

RNG = np.random.default_rng(1)
Y = RNG.normal(3, 2, 40)


def status(fit):
    table = fit.summary()
    return {f"{n}[{a}]" if a else n: s for n, a, s in zip(table["name"], table["label"], table["status"], strict=True)}


def named(fit, kind):
    return [problem.names for problem in fit.problems if problem.kind == kind]


def least_squares(X, y):
    scale = abs(X).max(0)
    q, r = np.linalg.qr(X / scale)
    beta = np.linalg.solve(r, q.T @ y) / scale
    return beta, np.std(y - X @ beta) * np.linalg.norm(np.linalg.inv(r), axis=1) / scale


def regression(m):
    X = m.data("X")
    beta, sd = m.param("beta", np.zeros(X.shape[1])), m.param("sd", 1.0, lower=0)
    m.observe("y", m.data("y"), ad.Normal(X @ beta, sd))


@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1, 1 / 80, 1 / 13, 1 / 6e4], [1, 1e6, 1e-7, 1e5], [1e-9, 1, 1e9, 1]])
@pytest.mark.parametrize("size", [1, 1e-6, 1e8])
def test_regression_in_any_units(units, size):
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(50), rng.normal(80, 3, 50), rng.normal(13, 1, 50), rng.normal(6e4, 5e3, 50)])
    y = size * (X @ [5, 0.3, -1, 2e-4] + rng.normal(0, 1, 50))
    fit = ad.fit(regression, {"X": X * units, "y": y})
    beta, se = least_squares(X * units, y)
    assert fit.sound
    np.testing.assert_allclose((fit.estimates["beta"] - beta) / se, 0, atol=1e-6)
    np.testing.assert_allclose(fit.se["beta"], se, rtol=1e-5)


def test_a_quadratic_in_calendar_years_is_ill_conditioned_but_determined():
    year = np.arange(1990.0, 2021)
    X, y = np.vander(year, 3), np.sin(year) + 0.01 * (year - 2000) ** 2
    fit = ad.fit(regression, {"X": X, "y": y})
    assert fit.sound
    np.testing.assert_allclose(fit.se["beta"], least_squares(X, y)[1], rtol=1e-3)


def test_a_log_link_with_a_large_covariate():
    x = np.linspace(5e4, 7e4, 30)
    y = np.random.default_rng(3).poisson(np.exp(-4 + 1e-4 * x))

    def model(m):
        b = m.param("b", [0.0, 0.0])
        m.observe("y", y, ad.Poisson(jnp.exp(b[0] + b[1] * x)))

    fit, X = ad.fit(model), np.column_stack([np.ones(30), x])
    mean = np.exp(X @ fit.estimates["b"])
    assert fit.sound
    np.testing.assert_allclose(X.T @ mean, X.T @ y, rtol=1e-9)
    np.testing.assert_allclose(fit.se["b"], np.sqrt(np.diag(np.linalg.inv(X.T * mean @ X))), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("offset", [0, 1e8, -1e8, "zero at the start"])
def test_rosenbrock_at_any_scale(scale, offset):
    def model(m):
        x, (a, b) = m.param("x", [-1.2, 1]), m.data("terms")[:, None]
        m.nll("f", a * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2) + b)

    fit = ad.fit(model, {"terms": [scale, -24.2 * scale if isinstance(offset, str) else offset]})
    assert fit.sound
    np.testing.assert_allclose(fit.estimates["x"], 1, atol=1e-7)
    np.testing.assert_allclose(fit.se["x"] ** 2 * scale, [0.5, 2.005], rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "minimum"),
    [
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 0),
        (lambda x: x[0] * x[1] + (x[0] ** 4 + x[1] ** 4) / 4, -0.5),
        (lambda x: x[0] ** 2 - x[1] ** 4 + x[1] ** 6, -4 / 27),
    ],
)
@tolerates("The standard error of x.1. cannot be trusted")  # the sextic rises by only 4 / 27 towards 0
def test_a_start_on_a_saddle(function, minimum):
    fit = ad.fit(lambda m: m.nll("f", function(m.param("x", [0.0, 0.0]))))
    assert fit.sound
    assert fit.objective == pytest.approx(minimum, abs=1e-12)


def test_a_trial_step_that_is_nan():
    def model(m):
        x = m.param("x", 50.0)
        m.nll("f", x - jnp.log(x))

    fit = ad.fit(model)
    assert (fit.estimates["x"], fit.se["x"]) == pytest.approx((1, 1))


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}, {"lower": 0, "upper": 2}])
@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_two_parameters_that_act_as_one(bounds, combine):
    def model(m):
        a, b = m.param("a", 0.5, **bounds), m.param("b", 0.7, lower=bounds.get("lower"))
        m.observe("y", Y, ad.Normal(combine(a, b), m.param("sd", 1.0, lower=0)))
        m.report("mean", combine(a, b))
        m.report("difference", a - b)

    with pytest.warns(ad.FitWarning, match="do not tell a, b apart"):
        fit = ad.fit(model)
    assert not fit.sound
    assert named(fit, "undetermined") == [["a", "b"]]
    assert "flat" in fit.problems[0].message
    assert status(fit) == {
        "a": "undetermined",
        "b": "undetermined",
        "sd": "free",
        "mean": "free",
        "difference": "undetermined",
    }
    assert fit.objective == pytest.approx(-stats.norm.logpdf(Y, Y.mean(), Y.std()).sum())
    assert (fit.se["mean"], fit.se["sd"]) == pytest.approx((Y.std() / 40**0.5, Y.std() / 80**0.5), rel=1e-6)
    assert np.isnan([fit.se["a"], fit.se["difference"]]).all()


@pytest.mark.parametrize("contrasts", [False, True])
def test_an_unused_parameter_and_one_that_runs_off(contrasts):
    counts = np.array([[0, 0, 0, 0], [3, 5, 2, 6], [9, 7, 8, 12]])

    def model(m):
        m.param("spare", 1.0)
        effect = m.param("effect", np.zeros(3))
        log_mean = effect + np.array([0, 1, 1]) * effect[0] if contrasts else effect
        m.observe("counts", counts, ad.Poisson(jnp.exp(log_mean)[:, None]))
        m.report("log_mean", log_mean)

    with pytest.warns(ad.FitWarning, match="spare is unused"), pytest.warns(ad.FitWarning, match="runs? off"):
        fit = ad.fit(model)
    unused, running = fit.problems
    assert (unused.names, "unused" in unused.message) == (["spare"], True)
    assert running.names == (["effect[0]", "effect[1]", "effect[2]"] if contrasts else ["effect[0]"])
    assert "off" in running.message
    np.testing.assert_allclose(fit.se["log_mean"], [np.nan, 1 / 4, 1 / 6], rtol=1e-5)


def test_separated_binary_data():
    x = np.linspace(-1, 2, 20)

    def model(m):
        m.observe("y", x > 0.4, ad.Binomial(1, logit=m.param("a", 0.0) + m.param("b", 0.0) * x))

    with pytest.warns(ad.FitWarning, match="a, b run off"):
        assert set(status(ad.fit(model)).values()) == {"undetermined"}


def test_growth_that_never_slows_has_no_linf():
    length = np.linspace(20, 60, 40)
    with pytest.warns(ad.FitWarning, match="do not tell Linf, K apart"):
        fit = ad.fit("growth", {"length": length, "years": np.ones(40), "increment": Y + 0.1 * length})
    assert status(fit) == {"Linf": "undetermined", "K": "undetermined", "sigma": "free"}
    assert fit.se["sigma"] == pytest.approx(np.std(Y + 0.1 * length) / 80**0.5, rel=1e-4)


def bounded_mean(m):
    mean = m.param("mean", 5.0, lower=0, upper=10)
    m.observe("y", m.data("y"), ad.Normal(mean, m.param("sd", 1.0, lower=0)))
    m.report("twice", 2 * mean)


@pytest.mark.parametrize(("centre", "bound"), [(-0.3, 0), (10.3, 10), (0, 0)])
def test_an_optimum_on_a_bound(centre, bound):
    y = Y - Y.mean() + centre
    fit, sd = ad.fit(bounded_mean, {"y": y}), np.sqrt(np.mean((y - bound) ** 2))
    assert fit.sound
    assert fit.estimates["mean"] == bound
    assert status(fit) == {"mean": "at_bound", "sd": "free", "twice": "at_bound"}
    assert (fit.estimates["sd"], fit.se["sd"]) == pytest.approx((sd, sd / 80**0.5))
    assert fit.n_parameters == 2


@pytest.mark.parametrize("start", [0, 10, 1e-300, 1e-30, 1e-14])
def test_a_start_on_a_bound_leaves_it(start):
    fit = ad.fit(bounded_mean, {"y": Y}, start={"mean": start})
    assert fit.problems == []
    assert (fit.estimates["mean"], fit.se["mean"]) == pytest.approx((Y.mean(), Y.std() / 40**0.5))


@pytest.mark.parametrize(("known", "start"), [(3.0, 1.0), (1.0, 0.0)])
def test_an_added_standard_deviation_whose_slope_at_zero_is_zero(known, start):
    def model(m):
        m.observe("y", Y, ad.Normal(m.param("mean", 0.0), jnp.hypot(known, m.param("extra", start, lower=0))))

    fit = ad.fit(model)
    assert fit.sound
    assert fit.estimates["extra"] == pytest.approx(max(Y.var() - known**2, 0) ** 0.5, abs=0, rel=1e-8)
    assert status(fit)["extra"] == ("at_bound" if known == 3 else "free")


def test_a_minimum_on_a_kink_has_no_standard_error():
    with pytest.warns(ad.FitWarning, match="lies on a kink in median"):
        fit = ad.fit(lambda m: m.nll("f", jnp.abs(Y[:-1] - m.param("median", 0.0))))
    assert fit.converged and not fit.sound
    assert fit.estimates["median"] == pytest.approx(np.median(Y[:-1]))
    assert np.isnan(fit.se["median"])


@pytest.mark.parametrize("function", [lambda x: x, lambda x: -(x**2), lambda x: -jnp.log(x)])
def test_an_objective_with_no_floor(function):
    with pytest.warns(ad.FitWarning, match="fall without limit"):
        assert not ad.fit(lambda m: m.nll("f", function(m.param("x", 1.0)))).sound


def test_trivial_models():
    assert ad.fit(lambda m: m.nll("f", 2.5)).objective == 2.5
    assert ad.fit(lambda m: None).sound
    fixed = ad.fit(bounded_mean, {"y": Y}, fix={"mean": 1, "sd": 2})
    assert (fixed.sound, fixed.n_parameters, set(status(fixed).values())) == (True, 0, {"fixed"})
    assert fixed.objective == pytest.approx(-stats.norm.logpdf(Y, 1, 2).sum())
    late = ad.fit(lambda m: m.nll("f", m.phase * (m.param("x", 0.0, phase=3) - 1) ** 2))
    assert (late.estimates["x"], late.se["x"]) == pytest.approx((1, 6**-0.5))


def test_censored_gamma_data_have_standard_errors():
    y = np.random.default_rng(4).gamma(3, 2, 80)
    seen, censored = y[y < 8], np.sum(y >= 8)

    def model(m):
        law = ad.Gamma(shape=m.param("shape", 1.0, lower=0), scale=m.param("scale", 1.0, lower=0))
        m.observe("seen", seen, law)
        m.nll("censored", -censored * law.log_survival(8.0))

    def slow(p):
        return -stats.gamma.logpdf(seen, p[0], scale=p[1]).sum() - censored * stats.gamma.logsf(8, p[0], scale=p[1])

    best = optimize.minimize(slow, [3, 2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
    steps = 1e-4 * np.eye(2)
    H = [
        [slow(best + a + b) - slow(best + a - b) - slow(best - a + b) + slow(best - a - b) for a in steps]
        for b in steps
    ]
    for hessian in ("auto", "exact"):
        fit = ad.fit(model, hessian=hessian)
        np.testing.assert_allclose(list(fit.se.values()), np.diag(np.linalg.inv(np.array(H) / 4e-8)) ** 0.5, rtol=1e-4)


def test_a_hundred_thousand_reports():
    y, index = RNG.normal(size=60), np.arange(100_000) % 60

    def model(m):
        mean = m.param("mean", np.zeros(60))
        m.observe("y", y, ad.Normal(mean, 2.0))
        m.report("many", jnp.exp(mean)[index])

    np.testing.assert_allclose(ad.fit(model).se["many"], 2 * np.exp(y)[index], rtol=1e-6)


def test_thousands_of_parameters_with_bounds():
    y = np.random.default_rng(5).poisson(2.0, (3, 1500))

    fit = ad.fit(lambda m: m.observe("y", y, ad.Poisson(m.param("rate", np.ones(1500), lower=0))))
    assert fit.sound
    np.testing.assert_allclose(fit.estimates["rate"], y.mean(0), rtol=1e-7)
    np.testing.assert_allclose(fit.se["rate"], np.where(y.any(0), np.sqrt(y.mean(0) / 3), np.nan), rtol=1e-5)


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    seen = []

    def interrupt(self, stage, evaluations, objective, gradient):
        seen.append(objective)
        if len(seen) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr("admbpy.progress.Display.fitting", interrupt)
    with pytest.warns(ad.FitWarning, match="Interrupted"):
        fit = ad.fit(bounded_mean, {"y": Y}, start={"sd": 100})
    assert not fit.converged
    assert [problem.kind for problem in fit.problems] == ["interrupted"]
    assert fit.objective == min(seen[:-1]) < seen[0]


def test_the_limit_on_iterations_is_reported():
    with pytest.warns(ad.FitWarning, match="limit on iterations"):
        fit = ad.fit(bounded_mean, {"y": Y}, start={"sd": 100}, max_iterations=1)
    assert not fit.converged
    assert "limit" in fit.problems[0].message


def test_a_model_without_second_derivatives_still_gets_errors():
    def model(m):
        m.param("spare", 0.0)
        p = jax.scipy.special.gammainc(m.param("shape", 1.0, lower=0), 2.0)
        m.observe("k", 30, ad.Binomial(100, p))

    with pytest.warns(ad.FitWarning, match="spare is unused"):
        fit = ad.fit(model)
    shape = fit.estimates["shape"]
    slope = (stats.gamma.cdf(2, shape + 1e-5) - stats.gamma.cdf(2, shape - 1e-5)) / 2e-5
    assert fit.se["shape"] == pytest.approx((0.21 / 100) ** 0.5 / abs(slope), rel=1e-5)


def test_parameters_that_run_off_are_stopped_and_named():
    """Rosenbrock's valley takes the search past its first leg, and each slope then keeps it from converging."""
    n = 30

    def model(m):
        x = m.param("x", np.full(n, -1.0))
        modes = m.param("mode", np.ones(3), lower=0)
        rates = m.param("rate", np.ones(3), lower=0)
        m.nll("valley", jnp.sum(1e3 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 10)
        m.nll("slopes", jnp.sum((1 + x[:3] ** 2) * (modes**-0.5 + rates)))

    with pytest.warns(ad.FitWarning, match="run off|on a bound"):
        fit = ad.fit(model, {})
    named = {problem.kind: problem.names for problem in fit.problems}
    assert named == {"undetermined": [f"mode[{i}]" for i in range(3)], "at_bound": [f"rate[{i}]" for i in range(3)]}
    np.testing.assert_allclose(fit.estimates["x"], 1, atol=1e-5)
    assert fit.objective == pytest.approx(10, abs=1e-5)
    assert fit.estimates["mode"].max() < 1e16  # beyond 1e12 there is under 1e-6 to gain from each
