"""``ad.odeint`` and ``ad.find_root``, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint as jax_odeint
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import admbpy as ad

TIMES = np.array([0.0, 0.0, 0.5, 2.0, 6.0])
RATE = {"factor": 1.0}


def quickly(function, *args):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*args)


def as_laplace_does(function, point):
    """The value, and the gradient of a product with the Hessian."""
    direction = np.linspace(1, 0.5, np.size(point)).reshape(np.shape(point))

    def curvature(at):
        (value, _), (_, product) = jax.jvp(jax.value_and_grad(function), (at,), (direction,))
        return jnp.sum(product * direction), value

    gradient, value = quickly(jax.grad(curvature, has_aux=True), point)
    return np.append(value, gradient)


def logistic(start, r, K, t):
    return K / (1 + (K / start - 1) * jnp.exp(-r * t))


def test_odeint_equals_scipy_on_a_cycle_with_a_dict_for_its_state():
    times = np.linspace(0, 20, 6)

    def rates(state, t, a):
        return {"prey": state["prey"] * (a - state["hunters"]), "hunters": state["hunters"] * (state["prey"] - 1)}

    found = quickly(lambda a: ad.odeint(rates, {"prey": 3, "hunters": 1}, times, a), 1.5)
    expected = integrate.odeint(lambda y, t: y * [1.5 - y[1], y[0] - 1], [3, 1], times, rtol=1e-12, atol=0)
    assert_allclose(np.transpose([found["prey"], found["hunters"]]), expected, rtol=1e-6)


def test_three_derivatives_under_vmap_inside_a_scan():
    """There are as many subjects as times, where a batch on the wrong axis would not be an error."""

    def total(solve):
        def function(p):
            def year(start, _):
                paths = jax.vmap(lambda start, r: solve(start, r, 1e6 * p[0]))(start, p[1:])
                return paths[:, 2], jnp.sum(jnp.log(paths) * np.arange(25).reshape(5, 5))

            return jax.lax.scan(year, np.linspace(1e5, 2e6, 5), length=2)[1].sum()

        return function

    ours = total(lambda start, r, K: ad.odeint(lambda B, t: r * B * (1 - B / K), start, TIMES))
    exact = total(lambda start, r, K: logistic(start, r, K, TIMES))
    point = np.array([1.2, 0.3, 0.5, 0.7, 0.9, 1.1])
    assert_allclose(as_laplace_does(ours, point), as_laplace_does(exact, point), rtol=1e-6)


def test_a_root_and_a_quantile_have_three_derivatives_inside_a_scan():
    def in_turn(step):
        return lambda p: jax.lax.scan(lambda x, _: (step(x, p), None), p, length=3)[0]

    ours = in_turn(lambda x, p: ad.gamma_quantile(ad.find_root(lambda z: z**2 - p * x, 0, 1), 1.0))
    exact = in_turn(lambda x, p: -jnp.log1p(-jnp.sqrt(p * x)))
    assert_allclose(as_laplace_does(ours, 0.3), as_laplace_does(exact, 0.3), rtol=1e-9)


def test_rates_may_be_written_in_loops():
    @ad.loops
    def rates(y, t, k):
        return -k * np.exp(np.log(y))

    found = quickly(jax.value_and_grad(lambda k: ad.odeint(rates, 1.0, [0, 2], k)[1]), 0.5)
    assert_allclose(found, [np.exp(-1), -2 * np.exp(-1)], rtol=1e-7)


def test_second_derivatives_in_the_times():
    def ours(t):
        return ad.odeint(lambda y, t: -t * y, 2.0, t).sum()

    def exact(t):
        return jnp.sum(2 * jnp.exp((t[0] ** 2 - t**2) / 2))

    times = np.array([0.3, 1.0, 1.7])
    assert_allclose(quickly(jax.hessian(ours), times), quickly(jax.hessian(exact), times), atol=1e-7)


def test_the_derivative_is_accurate_where_the_state_stands_still():
    slope = quickly(jax.jacfwd(lambda start: ad.odeint(lambda B, t: 2 * B * (1 - B / 1e6), start, TIMES)), 1e6)
    assert_allclose(slope, np.exp(-2 * TIMES), atol=1e-7)


def test_any_unit_and_rates_that_jump():
    def solved(unit, switch):
        return ad.odeint(lambda y, t: jnp.where(t < switch, 0, unit) - y, 0.0, TIMES) / unit

    units, switches = np.array([1e-15, 1.0, 1e12]), np.array([0.5, 1.234, 3.0])
    expected = -np.expm1(-np.maximum(TIMES - switches[:, None], 0))
    assert_allclose(quickly(jax.vmap(solved), units, switches), expected, rtol=1e-6)


def test_what_cannot_be_reached_is_nan():
    def solved(stiffness, growth, times):
        return ad.odeint(lambda y, t: growth * y**2 - stiffness * (y - jnp.cos(t)), 1.0, times)

    times = np.array([TIMES, TIMES, TIMES, [0, 1, 2, 1.5, 3]])
    stiff, exploding, undefined, backwards = quickly(
        jax.vmap(solved), np.array([1e8, 0, np.nan, 1]), np.array([0, 1.0, 0, 0]), times
    )
    assert_allclose(stiff, [1, 1, np.nan, np.nan, np.nan])
    assert_allclose(exploding, [1, 1, 2, np.nan, np.nan], rtol=1e-7)
    assert np.isnan(undefined[2:]).all()
    assert np.isnan(backwards).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ad.odeint(lambda y, t: y, 1.0, [0, 2, 1]), r"times\[2\] is 1"),
        (lambda: ad.odeint(lambda y, t: y, 1.0, 3.0), "vector of times"),
        (lambda: ad.odeint(lambda y, t: y.T, np.ones((2, 3)), TIMES), "form of the state"),
        (lambda: ad.odeint(lambda y, t: y, 1.0, TIMES, rtol=0), "rtol between"),
        (lambda: ad.loops(lambda: ad.odeint(lambda y, t: y, 1.0, TIMES))(), "cannot be recorded under @ad.loops"),
        (lambda: ad.find_root(lambda x: x - np.ones(2), 0, 2), "jax.vmap or a loop"),
        (lambda: ad.find_root(lambda x: x, np.zeros(2), 2), "lower limit must be one number"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ad.ModelError, match=message):
        call()


def decay(solve):
    """Eight subjects with a random rate each, on simulated data."""
    random = np.random.default_rng(1)
    y = 10 * np.exp(-0.5 * np.exp(random.normal(0, 0.2, 8)) * TIMES[:, None]) + random.normal(0, 0.3, (5, 8))

    def model(m):
        k, u = m.param("k", 0.4, lower=0), m.random("u", np.zeros(8))
        m.prior("u", u, ad.Normal(0, 0.2))
        m.observe("y", y, ad.Normal(solve(k * jnp.exp(u)), 0.3))

    return model


def test_random_effects_stay_sparse_as_columns_of_one_state_and_through_a_root():
    def solve(rates):
        same = jax.vmap(lambda rate: ad.find_root(lambda x: x**3 - rate**3, 0, 1e3))(rates)
        return ad.odeint(lambda n, t: -same * n, np.full(8, 10.0), TIMES)

    ours, exact = ad.fit(decay(solve), {}), ad.fit(decay(lambda rates: 10 * jnp.exp(-rates * TIMES[:, None])), {})
    assert ours.sound
    assert ours.to_dict()["settings"]["laplace"]["entries"] == 8
    assert_allclose(
        [ours.objective, ours.estimates["k"], ours.se["k"]],
        [exact.objective, exact.estimates["k"], exact.se["k"]],
        rtol=1e-6,
    )


def test_jaxs_odeint_with_random_effects_points_to_ours():
    with pytest.raises(ad.ModelError, match=r"(?s)line \d+.*write ad\.odeint"):
        ad.fit(decay(lambda rates: jax_odeint(lambda n, t, k: -k * n, np.full(8, 10.0), TIMES, rates)), {})


def test_a_failure_at_the_start_names_the_solver():
    def model(m):
        k = m.param("k", 1.0)
        m.observe("y", 1.0, ad.Normal(ad.find_root(lambda x: x**2 + k, 0, 1), 1.0))

    with pytest.raises(ad.InputError, match="find_root gives NaN"):
        ad.fit(model, {})


def test_an_edit_to_what_the_function_reads_is_seen(monkeypatch):
    def rates(y, t, k):
        return -RATE["factor"] * k * y

    def model(m):
        m.observe("y", np.exp(-1.0), ad.Normal(ad.odeint(rates, 1.0, [0, 1], m.param("k", 0.7))[1], 0.1))

    assert ad.fit(model, {}).estimates["k"] == pytest.approx(1.0)
    monkeypatch.setitem(RATE, "factor", 2.0)
    assert ad.fit(model, {}).estimates["k"] == pytest.approx(0.5)


def test_a_root_has_three_derivatives_in_arrays_and_in_loops():
    def ours(p):
        return ad.find_root(lambda x, b: p[0] * x**3 - b, 0, 50, p[1])

    point = np.array([1.3, 0.4])
    expected = as_laplace_does(lambda p: (p[1] / p[0]) ** (1 / 3), point)
    assert_allclose(as_laplace_does(ours, point), expected, rtol=1e-12)
    assert_allclose(as_laplace_does(ad.loops(ours), point), expected, rtol=1e-10)


@pytest.mark.parametrize("mark", [lambda function: function, ad.loops])
def test_a_root_at_a_limit_is_found_and_a_jump_or_a_pole_is_none(mark):
    def roots(c):
        functions = [
            lambda x: c * x,
            lambda x: c * (1 - x),
            lambda x: x + c,
            lambda x: 1 / (x - c),
            lambda x: ad.where(x < c, x - 2, x),
        ]
        return [ad.find_root(f, 0, 1) for f in functions]

    assert_allclose(quickly(mark(roots), 0.3), [0, 1, np.nan, np.nan, np.nan])


def test_fmsy_has_its_derivative():
    def harvest(F, M, xp=jnp):
        return F / (F + M) * xp.exp(-3 * (F + M))

    def by_scipy(M):
        return optimize.brentq(lambda F: harvest(F + 1e-20j, M, np).imag, 0.01, 2, xtol=1e-14)

    found = quickly(jax.value_and_grad(lambda M: ad.find_root(jax.grad(harvest), 0.0, 2.0, M)), 0.2)
    assert_allclose(found, [by_scipy(0.2), (by_scipy(0.20001) - by_scipy(0.19999)) / 2e-5], rtol=1e-7)
