"""One table of distributions drives the tests of values, derivatives, tails and samplers."""

import math
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

from admbpy import distributions as d
from admbpy.errors import ModelError

lgamma, log = mp.loggamma, mp.log
quickly_compiled = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def normal(y, mean, sd):
    return -(((y - mean) / sd) ** 2) / 2 - log(sd * mp.sqrt(2 * mp.pi))


def robust_normal(y, mean, s, p, w):
    z = (y - mean) / s
    return log(((1 - p) * mp.npdf(z) + p * mp.sqrt(2) / (mp.pi * w * (1 + (z / w) ** 4))) / s)


def gamma(y, shape, rate):
    return shape * log(rate) + (shape - 1) * log(y) - rate * y - lgamma(shape)


def student(y, df, mean, scale):
    kernel = -(df + 1) / 2 * mp.log1p(((y - mean) / scale) ** 2 / df)
    return kernel + lgamma((df + 1) / 2) - lgamma(df / 2) - log(scale * mp.sqrt(df * mp.pi))


def negative_binomial(y, mean, size):
    ways = lgamma(y + size) - lgamma(size) - lgamma(y + 1)
    return ways + size * log(size / (size + mean)) + y * log(mean / (size + mean))


def binomial(y, n, p, q):
    return log(mp.binomial(n, y)) + y * log(p) + (n - y) * log(q)


def shares(values):
    return [value / mp.fsum(values) for value in values]


def multinomial(y, n, *expected):
    cells = zip(shares(y), shares(expected), strict=True)
    return lgamma(n + 1) + sum(n * o * log(f) - lgamma(n * o + 1) for o, f in cells)


def robust_composition(y, n, *expected):
    cells = [(f - o, (f * (1 - f) + mp.mpf("0.1") / 3) / n) for o, f in zip(shares(y), shares(expected), strict=True)]
    return sum(log(mp.exp(-(gap**2) / (2 * v)) + mp.mpf("1e-6")) - log(2 * mp.pi * v) / 2 for gap, v in cells)


def robust_multinomial(y, n, *expected):
    cells = [(n * o, n * f) for o, f in zip(shares(y), shares(expected), strict=True)]
    return sum(log((mean / c if c else 1) ** c * mp.exp(c - mean) + mp.mpf("1e-6")) for c, mean in cells)


def dirichlet_multinomial(y, n, *alpha):
    cells = sum(lgamma(n * o + a) - lgamma(a) - lgamma(n * o + 1) for o, a in zip(shares(y), alpha, strict=True))
    return cells + lgamma(n + 1) + lgamma(sum(alpha)) - lgamma(n + sum(alpha))


def dirichlet(y, *alpha):
    return lgamma(sum(alpha)) + sum((a - 1) * log(o) - lgamma(a) for o, a in zip(shares(y), alpha, strict=True))


def bivariate(y, mean, first, second, cross):
    return normal(y[0], mean, mp.sqrt(first)) + normal(
        y[1], mean + cross / first * (y[0] - mean), mp.sqrt(second - cross**2 / first)
    )


def tweedie(y, mean, dispersion, power):
    number, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    peak, rate = int(number * (y / mean) ** (2 - power)), number * shape / mean
    numbers = range(max(peak - 100, 1), peak + 100) if y else []
    return log(mp.fsum(mp.exp(poisson(j, number) + gamma(y, j * shape, rate)) for j in numbers)) if y else -number


def poisson(y, mean):
    return y * log(mean) - mean - lgamma(y + 1)


def conway_maxwell(y, mean, nu):
    counts = np.arange(int(40 + mean + 50 / nu))
    rough = -float(nu) * special.gammaln(counts + 1)
    log_rate = optimize.brentq(lambda t: special.softmax(counts * t + rough) @ counts - float(mean), -30, 99)
    exact = [-nu * lgamma(k + 1) for k in counts.tolist()]
    for _ in range(6):  # Newton's method, to the precision that numerical third derivatives need
        terms = [mp.exp(k * mp.mpf(log_rate) + rest) for k, rest in enumerate(exact)]
        centred = [(k - mean) * term for k, term in enumerate(terms)]
        log_rate -= mp.fsum(centred) / mp.fdot(counts.tolist(), centred)
    return y * log_rate - nu * lgamma(y + 1) - log(mp.fsum(terms))


def beta_binomial(y, n, a, b):
    return log(mp.binomial(n, y) * mp.beta(y + a, n - y + b) / mp.beta(a, b))


def ordinal(y, predictor, *cutpoints):
    above = [1, *(1 / (1 + mp.exp(cutpoint - predictor)) for cutpoint in cutpoints), 0]
    return log(above[int(y)] - above[int(y) + 1])


def logistic_normal(y, sd, *expected):
    errors = [log(o / f) for o, f in zip(shares(y), expected, strict=True)]
    squares = sum((error - sum(errors) / 3) ** 2 for error in errors)
    return -squares / (2 * sd**2) - log(2 * mp.pi * sd**2 * mp.sqrt(3) * mp.fprod(shares(y)))


def censored_normal(y, mean, sd):
    return log(mp.ncdf(y, mean, sd)) if y == 1 else log(mp.ncdf(mean, y, sd)) if y == 3 else normal(y, mean, sd)


class Case(NamedTuple):
    build: Callable[..., d.Distribution]
    exact: Callable[..., Any]
    points: list[tuple]  # (y, *arguments); the first is ordinary and is used for sampling, the others are hard
    scipy: Any = None  # the same distribution at the first point


TABLE = {
    "Normal": Case(d.Normal, normal, [(1.3, 2, 0.5), (1e6, 2, 1e-3)], stats.norm(2, 0.5)),
    "RobustNormal": Case(
        d.RobustNormal,
        robust_normal,
        [(1.3, 2, 0.5, 0.3, 2), (2, 2, 1, 0.05, 3), (7, 1, 1, 0.05, 3), (1e12, 2, 1, 0.05, 3)],
    ),
    "LogNormal": Case(
        lambda mean, cv: d.LogNormal(mean=mean, cv=cv),
        lambda y, mean, cv: normal(log(y), log(mean / mp.sqrt(1 + cv**2)), mp.sqrt(mp.log1p(cv**2))) - log(y),
        [(1.3, 2, 0.75), (1e-30, 2, 1e-4)],
        stats.lognorm(math.sqrt(math.log(1.5625)), scale=1.6),
    ),
    "RobustLogNormal": Case(
        lambda median, sdlog: d.RobustLogNormal(median=median, sdlog=sdlog),
        lambda y, median, sdlog: robust_normal(log(y), log(median), sdlog, mp.mpf("0.05"), 3) - log(y),
        [(1.3, 2, 0.4), (1e40, 2, 0.1)],
    ),
    "Gamma": Case(
        lambda mean, cv: d.Gamma(mean=mean, cv=cv),
        lambda y, mean, cv: gamma(y, cv**-2, cv**-2 / mean),
        [(1.3, 2, 0.5), (1e-40, 2, 30), (2.0001, 2, 1e-4), (1e5, 2, 1)],
        stats.gamma(4, scale=0.5),
    ),
    "Exponential": Case(d.Exponential, lambda y, rate: log(rate) - rate * y, [(1.3, 2), (0, 3)], stats.expon(0, 0.5)),
    "Weibull": Case(
        d.Weibull,
        lambda y, k, scale: log(k / y) + k * log(y / scale) - (y / scale) ** k,
        [(1.3, 1.7, 2), (1e-30, 20, 2), (50, 8, 2)],
        stats.weibull_min(1.7, scale=2),
    ),
    "StudentT": Case(d.StudentT, student, [(1.3, 7, 2, 0.5), (1e9, 0.3, 2, 1), (3, 1e14, 2, 1)], stats.t(7, 2, 0.5)),
    "Beta": Case(
        d.Beta,
        lambda y, a, b: (a - 1) * log(y) + (b - 1) * mp.log1p(-y) - log(mp.beta(a, b)),
        [(0.3, 2, 3.5), (0.4, 1, 1), (1e-12, 0.01, 1e12), (0.3, 3e3, 7e3)],
        stats.beta(2, 3.5),
    ),
    "MultivariateNormal": Case(
        lambda mean, a, b, c: d.MultivariateNormal(mean, [[a, c], [c, b]]), bivariate, [([0.3, 2], 1, 2, 3, -1.5)]
    ),
    "Poisson": Case(
        d.Poisson,
        lambda y, mean: y * log(mean) - mean - lgamma(y + 1),
        [(3, 4.5), (0, 1e-200), (2.5, 1e-30), (1e10 + 1e5, 1e10)],
        stats.poisson(4.5),
    ),
    "NegativeBinomial": Case(
        lambda mean, size: d.NegativeBinomial(mean=mean, size=size),
        negative_binomial,
        [(3, 14, 2.5), (0, 1e9, 1e-3), (3, 1, 1e18), (1e7, 2e7, 9), (0.5, 1e-20, 40), (6, 5, 9)],
        stats.nbinom(2.5, 2.5 / 16.5),
    ),
    "Binomial": Case(
        d.Binomial, lambda y, n, p: binomial(y, n, p, 1 - p), [(3, 12, 0.3), (2, 1e4, 1e-9)], stats.binom(12, 0.3)
    ),
    "Binomial by logit": Case(
        lambda logit: d.Binomial(120, logit=logit),
        lambda y, logit: binomial(y, 120, 1 / (1 + mp.exp(-logit)), 1 / (1 + mp.exp(logit))),
        [(70, math.log(1.5)), (3, 0), (3, -800), (3, 800)],
        stats.binom(120, 0.6),
    ),
    "Multinomial": Case(
        lambda n, *f: d.Multinomial(f, n), multinomial, [([3, 5, 12], 20, 1, 3, 4), ([0, 0.3, 0.7], 7.5, 1e-200, 1, 2)]
    ),
    "RobustComposition": Case(
        lambda n, *f: d.RobustComposition(f, n),
        robust_composition,
        [([3, 5, 12], 20, 1, 3, 4), ([0.9, 0, 0.1], 1e4, 1e-200, 1, 2), ([0.45, 0.2, 0.35], 40, 1, 3, 4)],
    ),
    "RobustMultinomial": Case(
        lambda n, *f: d.RobustMultinomial(f, n),
        robust_multinomial,
        [
            ([3, 5, 12], 20, 1, 3, 4),
            ([0, 0.3, 0.7], 7.5, 1e-200, 1, 2),
            ([0, 3, 7], 10, 0, 1, 2),
            ([0.9, 0, 0.1], 1e4, 1e-200, 1, 2),
            ([0.45, 0.2, 0.35], 50, 1, 3, 4),
            ([0.02, 0.2, 0.78], 20, 1e-15, 1, 4),
            ([1, 2, 5], 8, 1e-7, 1e-3, 4),
        ],
    ),
    "DirichletMultinomial": Case(
        lambda n, *alpha: d.DirichletMultinomial(alpha, n),
        dirichlet_multinomial,
        [([3, 5, 12], 20, 0.7, 3, 4), ([3, 0, 12], 15, 1e15, 3e15, 4e15), ([0.2, 0.3, 0.5], 300, 1e-6, 1e-3, 40)],
    ),
    "Dirichlet": Case(
        lambda *alpha: d.Dirichlet(alpha),
        dirichlet,
        [([0.2, 0.3, 0.5], 0.7, 3, 4), ([1e-9, 1.0001, 3], 1e-3, 1e8, 3e8)],
    ),
    "Tweedie": Case(
        lambda mean, dispersion, power: d.Tweedie(mean=mean, dispersion=dispersion, power=power),
        tweedie,
        [(1.3, 2, 1.5, 1.4), (0, 2, 1.5, 1.4), (1e-12, 2, 30, 1.95), (310, 300, 0.25, 1.5), (40, 2, 1, 1.1)],
    ),
    "BetaBinomial": Case(
        lambda p, concentration: d.BetaBinomial(300, p=p, concentration=concentration),
        lambda y, p, total: beta_binomial(y, 300, p * total, (1 - p) * total),
        [(3, 0.2, 4), (0, 1e-9, 1e-3), (300, 0.7, 1e15)],
        stats.betabinom(300, 0.8, 3.2),
    ),
    "ConwayMaxwellPoisson": Case(
        lambda mean, nu: d.ConwayMaxwellPoisson(mean=mean, nu=nu),
        conway_maxwell,
        [(3, 4.5, 1.7), (30, 14.7, 0.1), (2, 1e-6, 0.5), (5, 2.5, 30)],
    ),
    "Laplace": Case(
        d.Laplace,
        lambda y, mean, scale: -abs(y - mean) / scale - log(2 * scale),
        [(1.3, 2, 0.5), (1e6, 2, 1e-3)],
        stats.laplace(2, 0.5),
    ),
    "SkewNormal": Case(
        d.SkewNormal,
        lambda y, centre, scale, slant: normal(y, centre, scale) + log(2 * mp.ncdf(slant * (y - centre) / scale)),
        [(1.3, 2, 0.5, -3), (-40, 2, 1, 8), (3, 2, 1, 0)],
        stats.skewnorm(-3, 2, 0.5),
    ),
    "VonMises": Case(
        d.VonMises,
        lambda y, mean, k: k * mp.cos(y - mean) - log(2 * mp.pi * mp.besseli(0, k)),
        [(1.3, 0, 2.5), (6, 1, 0), (0.5001, 0.5, 1e8), (-3, 3, 26)],
    ),
    "Ordinal": Case(
        lambda predictor, *cutpoints: d.Ordinal(predictor, cutpoints),
        ordinal,
        [(1, 0.9, 0.2, 1, 2.5), (0, 60, 0.2, 1, 2.5), (3, 0.2, 0.2, 1, 2.5), (2, -800, 0.2, 1, 2.5)],
    ),
    "LogisticNormal": Case(
        lambda sd, *f: d.LogisticNormal(f, sd),
        logistic_normal,
        [([0.2, 0.3, 0.5], 0.04, 1, 3, 4), ([1e-9, 2, 3], 3, 1e-30, 1, 2)],
    ),
    "ZeroInflated": Case(
        lambda mean, p: d.ZeroInflated(d.Poisson(mean), p),
        lambda y, mean, p: log(p * (y == 0) + (1 - p) * mp.exp(poisson(y, mean))),
        [(3, 2.5, 0.3), (0, 2.5, 0.3), (0, 2.5, 0), (0, 2000, 1e-9), (1, 2000, 0.5)],
    ),
    "Hurdle": Case(
        lambda mean, p: d.Hurdle(d.Poisson(mean), p),
        lambda y, mean, p: log((1 - p) / -mp.expm1(-mean)) + poisson(y, mean) if y else log(p),
        [(3, 2.5, 0.3), (0, 2.5, 0.3), (2, 1e-12, 0.3)],
    ),
    "Mixture": Case(
        lambda mean, sd, weight: d.Mixture([d.Normal(mean, sd), d.Laplace(0.0, 1.0)], [weight, 3.0]),
        lambda y, mean, sd, weight: log((weight * mp.npdf(y, mean, sd) + 1.5 * mp.exp(-abs(y))) / (weight + 3)),
        [(1.3, 2, 0.5, 2), (2000, 2, 0.5, 2), (1.3, 2, 0.5, 0)],
    ),
    "Truncated": Case(
        lambda mean, sd, lower: d.Truncated(d.Normal(mean, sd), lower, 60.0),
        lambda y, mean, sd, lower: normal(y, mean, sd) - log(mp.ncdf(mean, lower, sd) - mp.ncdf(mean, 60, sd)),
        [(1.3, 2, 1, 1), (51, 2, 1, 50), (59, 65, 1, 1)],
        stats.truncnorm(-1, 58, 2, 1),
    ),
    "Censored": Case(
        lambda mean, sd: d.Censored(d.Normal(mean, sd), 1.0, 3.0),
        censored_normal,
        [(1.3, 2.4, 1), (1, 2, 1), (3, 2, 1), (3, -50, 1)],
    ),
}


def ordinary(name):
    return TABLE[name].build(*TABLE[name].points[0][1:])


def assert_derivatives(function, exact, points, rtol=1e-9):
    """Compare orders 0 to 3 along a line on which every argument changes at its own relative rate."""
    rates = np.array([1.0, -0.7, 0.4, 1.3, -0.2])[: len(points[0]) - 1]

    @quickly_compiled
    def orders(y, start, step):
        def first_two(t):
            return jnp.stack(jax.value_and_grad(lambda t: function(y, *(start + step * t)))(t))

        def first_three(t):
            return jax.jvp(first_two, (t,), (1.0,))

        (low, middle), (_, high) = jax.jvp(first_three, (0.0,), (1.0,))
        return jnp.stack([low[0], low[1], middle[1], high[1]])

    for y, *arguments in points:
        y, start = np.array(y, float), np.array(arguments, float)
        step = rates * np.where(start == 0, 1, start)
        with mp.workdps(60):
            at = np.vectorize(mp.mpf, otypes=[object])(y).tolist()
            line = list(zip(start.tolist(), step.tolist(), strict=True))
            expected = mp.diffs(lambda t, at=at, line=line: exact(at, *(a + b * t for a, b in line)), 0, 3)
            expected = [float(value) for value in expected]
        assert_allclose(orders(y, start, step), expected, rtol=rtol, atol=1e-11, err_msg=f"at {y}, {arguments}")


def test_robust_multinomial_to_third_order_where_nothing_is_expected():
    assert_derivatives(
        lambda y, *f: d.RobustMultinomial(f).log_density(y),
        lambda y, *f: robust_multinomial(y, 8, *f),
        [([count, 2, 6 - count], 0, 1, 2) for count in (0, 1, 2, 3, 5)],
    )


def test_robust_multinomial_ignores_a_fractional_count_in_an_impossible_bin():
    def density(f, y):
        return d.RobustMultinomial(jnp.array([0, f, 1])).log_density(y)

    y = [0.5, 2, 5.5]
    found = jax.jit(jax.grad(jax.grad(jax.grad(density))))(0.4, np.array(y))
    with mp.workdps(60):
        assert found == pytest.approx(float(mp.diff(lambda f: robust_multinomial(y, 8, 0, f, 1), 0.4, 3)), rel=1e-9)


def test_robust_multinomial_weighs_outliers():
    y, mean = np.array([[50, 38, 12], [0, 0, 0]]), np.array([60, 38, 2])
    ratio = stats.poisson.pmf(y[0], mean) / stats.poisson.pmf(y[0], y[0])
    assert_allclose(d.RobustMultinomial(mean).outlier_probability(y), [1e-6 / (ratio + 1e-6), [0, 0, 0]], rtol=1e-11)


def test_the_table_is_complete():
    tested_in_test_fields = {"AR1", "GMRF", "RandomWalk", "Separable"}
    tested_elsewhere = {"IntrinsicGMRF", "IntervalCensored"}  # in test_structure and test_wrappers
    assert set(d.__all__) - set(TABLE) == {"Distribution", *tested_in_test_fields, *tested_elsewhere}


@pytest.mark.parametrize("name", TABLE)
def test_log_density_to_third_order(name):
    case = TABLE[name]
    assert_derivatives(lambda y, *arguments: case.build(*arguments).log_density(y), case.exact, case.points)


@pytest.mark.parametrize("name", TABLE)
def test_draws_match_the_moments_and_the_cdf(name):
    is_series = name in ("Tweedie", "BetaBinomial", "ConwayMaxwellPoisson")  # whose CDFs take far longer
    case, size = TABLE[name], 500 if is_series else 4000
    shape = (size, *np.shape(case.points[0][0]))

    @(jax.jit if is_series else quickly_compiled)
    def simulate(distribution, key):
        draws = distribution.sample(key, shape)
        return draws, distribution.moments(), distribution.cdf_interval(draws), distribution.log_density(draws)

    draws, (mean, sd), (lower, upper), density = jax.tree.map(np.asarray, simulate(ordinary(name), jax.random.key(1)))
    assert draws.dtype == np.float64 and draws.shape == lower.shape == upper.shape == shape
    assert density.shape == (size,) and np.isfinite(density).all()
    assert not ordinary(name).invalid(draws)[0].any()
    if name != "RobustLogNormal":  # which has no moments
        assert np.all(np.abs(draws.mean(axis=0) - mean) < 4 * sd / math.sqrt(size))
        assert_allclose(draws.std(axis=0), sd, rtol=0.25 if name == "RobustNormal" else 0.08)  # no fourth moment

    levels = np.random.default_rng(0).uniform(size=shape) * (upper - lower) + lower
    if len(shape) == 2 and name != "MultivariateNormal":
        assert np.isnan(levels[:, -1]).all()
        levels = levels[:, :-1]
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-3
    if len(shape) == 2:
        assert abs(np.corrcoef(levels.T)[0, 1]) < 4 / math.sqrt(size)
    if case.scipy is not None:
        assert_allclose([mean, sd], [case.scipy.mean(), case.scipy.std()], rtol=1e-12)
        assert_allclose(upper, case.scipy.cdf(draws), rtol=1e-11)
        assert_allclose(lower, case.scipy.cdf(draws - ordinary(name).discrete), rtol=1e-11)


@pytest.mark.parametrize("name", TABLE)
def test_bad_arguments_and_observations_are_never_plausible(name):
    y, *arguments = TABLE[name].points[0]
    density = quickly_compiled(lambda y, arguments: TABLE[name].build(*arguments).log_density(y))
    free = {"Normal": [0], "RobustNormal": [0], "StudentT": [1], "MultivariateNormal": [0, 3], "Binomial by logit": [0]}
    free |= {"Laplace": [0], "SkewNormal": [0, 2], "VonMises": [0], "Ordinal": [0, 1]}
    free |= {"Mixture": [0], "Truncated": [0, 2], "Censored": [0]}
    y, arguments = np.array(y, float), np.array(arguments, float)
    bounded = np.setdiff1d(range(len(arguments)), free.get(name, []))
    for flipped in [*bounded, bounded][: 2 * len(bounded)]:
        wrong = arguments.copy()
        wrong[flipped] *= -1
        assert not density(y, wrong) > -np.inf

    rows = np.stack([y, -y, y * np.nan, y + np.inf])
    flagged, rule = ordinary(name).invalid(rows)
    unbounded = name in ("Normal", "RobustNormal", "StudentT", "MultivariateNormal")
    unbounded |= name in ("Laplace", "SkewNormal", "VonMises", "Mixture")
    assert flagged.tolist() == [False, not unbounded, False, True] and rule.startswith("must")
    assert unbounded or density(-y, arguments) == -np.inf


def student_tail(y, df):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + y**2), regularized=True) / 2
    central = y * mp.exp(student(0, df, 0, 1)) * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -(y**2) / df)
    return 0.5 + central if abs(y) < 1 else tail if y < 0 else 1 - tail


def robust_tail(y, mean, s):
    z, p = (y - mean) / s, mp.mpf("0.05")
    fat = 0.5 + mp.sqrt(2) / mp.pi * z / 3 * mp.hyp2f1(1, 0.25, 1.25, -((z / 3) ** 4))
    return (1 - p) * mp.ncdf(z) + p * fat


TAILS = {
    "Normal": (
        lambda y, mean, sd: d.Normal(mean, sd).log_cdf(y),
        lambda y, mean, sd: log(mp.ncdf(y, mean, sd)),
        [(y, 1, 1) for y in (-1e4, -39, -4.01, -3.99, 1, 3, 9, 50)],
    ),
    "RobustNormal": (
        lambda y, mean, s: d.RobustNormal(mean, s).log_cdf(y),
        lambda y, mean, s: log(robust_tail(y, mean, s)),
        [(y, 1, 1) for y in (-1e5, -8.1, -7.9, -2, 1, 5)],
    ),
    "Gamma": (
        lambda y, shape, rate: d.Gamma(shape=shape, rate=rate).log_survival(y),
        lambda y, shape, rate: log(mp.gammainc(shape, rate * y, regularized=True)),
        [(0.1, 0.3, 1), (3, 2.5, 2), (2000, 2.5, 1)],
    ),
    "StudentT": (
        lambda y, df, mean: d.StudentT(df, mean).log_cdf(y),
        lambda y, df, mean: log(student_tail(y - mean, df)),
        [(1, 3.3, 1), (0.5, 0.3, 1), (-1e6, 3.3, 1), (3, 40.5, 1)],
    ),
    "Weibull": (
        lambda y, k, scale: d.Weibull(k, scale).log_cdf(y),
        lambda y, k, scale: log(-mp.expm1(-((y / scale) ** k))),
        [(1e-30, 20, 2), (1.3, 1.7, 2), (1e30, 20, 2)],
    ),
    "SkewNormal": (  # at a slant of 1, the CDF is the square of the normal's
        lambda y, location, scale: d.SkewNormal(location, scale, 1.0).log_cdf(y),
        lambda y, location, scale: 2 * log(mp.ncdf(y, location, scale)),
        [(y, 1, 1) for y in (-40, 0, 1, 3)],
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_tails_to_third_order(name):
    assert_derivatives(*TAILS[name])


def test_normal_log_cdf_far_in_the_tail():
    assert d.Normal(0, 1).log_cdf(-40) == d.Normal(0, 1).log_survival(40) == pytest.approx(-804.6084, abs=5e-5)


def test_cdf_beyond_the_support_has_zero_gradient():
    y = np.array([-np.inf, -1, 0, np.inf])
    assert_array_equal(d.Exponential(mean=2).cdf(y), [0, 0, 0, 1])
    assert jax.jit(jax.grad(lambda sdlog: d.LogNormal(meanlog=0, sdlog=sdlog).cdf(y).sum()))(1.0) == 0
    assert np.isnan(d.Exponential(-2).cdf(y)).all()


def test_negative_binomial_reaches_the_poisson_smoothly():
    def density(log_size):
        return d.NegativeBinomial(mean=1, size=jnp.exp(log_size)).log_density(1)

    size = 10.0 ** np.arange(21)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(density)))(np.log(size))
    assert_allclose(value, -(size + 1) * np.log1p(1 / size), rtol=1e-14)
    assert_allclose(slope[8:], 0.5 / size[8:], rtol=1e-7)


@pytest.mark.parametrize(
    ("density", "bound", "expected"),
    [
        (lambda mean: d.Poisson(mean).log_density(0), 0, [0, -1, 0]),
        (lambda mean: d.NegativeBinomial(mean=mean, size=2).log_density(0), 0, [0, -1, 0.5]),
        (lambda variance: d.NegativeBinomial(mean=1, variance=variance).log_density(0), 1, [-1, 1 / 2, -2 / 3]),
        (lambda p: d.Binomial(5, p).log_density(0), 0, [0, -5, -5]),
        (lambda p: d.Binomial(5, p).log_density(5), 1, [0, 5, -5]),
        (lambda f: d.Multinomial([f, 1]).log_density([0, 5]), 0, [0, -5, 5]),
        (lambda a: d.DirichletMultinomial([a, 1]).log_density([0, 2]), 0, [0, -1.5, 1.25]),
        (lambda y: d.Beta(1, 3).log_density(y), 0, [math.log(3), -2, -2]),
        (lambda sd: d.RobustNormal(0, sd, p=0).log_density(50), 1, [stats.norm.logpdf(50), 2499, -7499]),
    ],
)
def test_one_sided_derivatives_on_a_bound(density, bound, expected):
    found = jax.jit(lambda x: [density(x), *jax.value_and_grad(jax.grad(density))(x)])(float(bound))
    assert_allclose(found, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    ("distribution", "expected"),
    [
        (d.LogNormal(meanlog=1, sdlog=0.5), stats.lognorm.logpdf(3, 0.5, scale=math.e)),
        (d.LogNormal(median=2, sdlog=0.5), stats.lognorm.logpdf(3, 0.5, scale=2)),
        (d.LogNormal(mean=2, sdlog=0.5), stats.lognorm.logpdf(3, 0.5, scale=2 * math.exp(-0.125))),
        (d.Gamma(shape=2, scale=4), stats.gamma.logpdf(3, 2, scale=4)),
        (d.Gamma(shape=2, rate=4), stats.gamma.logpdf(3, 2, scale=0.25)),
        (d.Exponential(mean=4), stats.expon.logpdf(3, scale=4)),
        (d.NegativeBinomial(size=2, p=0.3), stats.nbinom.logpmf(3, 2, 0.3)),
        (d.NegativeBinomial(mean=2, variance=6), stats.nbinom.logpmf(3, 1, 1 / 3)),
        (d.NegativeBinomial(mean=2, size=np.inf), stats.poisson.logpmf(3, 2)),
    ],
)
def test_other_forms(distribution, expected):
    assert jax.jit(lambda given: given.log_density(3))(distribution) == pytest.approx(expected, rel=1e-13)


def test_wrong_arguments_are_explained():
    with pytest.raises(ModelError, match=r"Gamma takes \(mean, cv\) or .*; got \(mean, shape\)"):
        d.Gamma(mean=1, shape=2)
    with pytest.raises(ModelError, match=r"mean has shape \(3,\) and sd has shape \(4,\)"):
        _ = d.Normal(np.zeros(3), np.ones(4)).shape
    with pytest.raises(ModelError, match="square"):
        d.MultivariateNormal(0, [1, 2])
    with pytest.raises(ModelError, match="two bins"):
        d.Multinomial(0.5)
    with pytest.raises(ModelError, match="must be numbers"):
        d.Normal("mean", 1)
    assert np.isnan(d.MultivariateNormal(0, [[2, 0], [1, 2]]).log_density([0, 0]))


def test_poisson_draws_at_a_huge_mean():
    means = np.array([0, 10, 1e12])
    draws = jax.jit(jax.vmap(lambda key: d.Poisson(means).sample(key, (3,))))(jax.random.split(jax.random.key(0), 4000))
    assert_allclose(np.var(np.asarray(draws) - means, axis=0), means, rtol=0.08)


def test_robust_normal_integrates_to_one_and_weighs_outliers():
    distribution = d.RobustNormal(1, 2)
    density = jax.jit(lambda y: jnp.exp(distribution.log_density(y)))
    assert integrate.quad(density, -np.inf, np.inf)[0] == pytest.approx(1, abs=1e-9)
    y = np.array([1.0, 7.0, 100.0])
    assert_allclose(distribution.outlier_probability(y), 1 - 0.95 * stats.norm.pdf(y, 1, 2) / density(y), rtol=1e-12)


@pytest.mark.parametrize("name", TABLE)
def test_the_robust_switch(name):
    pairs = {"Normal": "RobustNormal", "LogNormal": "RobustLogNormal", "Multinomial": "RobustComposition"}
    distribution = ordinary(name)
    if name in pairs:
        robust = distribution.robust()
        assert type(robust).__name__ == pairs[name] and robust.is_robust and robust.robust() is robust
        assert repr(robust.standard()) == repr(distribution.standard()) == repr(distribution)
    elif name == "RobustMultinomial":
        assert distribution.robust() is distribution and distribution.is_robust
        assert repr(distribution.standard()) == repr(ordinary("Multinomial"))
    elif name in ("Mixture", "Truncated", "Censored"):
        robust = distribution.robust()
        assert type(robust.parts[0]) is d.RobustNormal and robust.is_robust and not distribution.is_robust
        assert repr(robust.standard()) == repr(distribution)
    elif name not in pairs.values():
        assert distribution.robust() is distribution.standard() is distribution
        assert distribution.outlier_probability(1.0) is None


@pytest.mark.parametrize(
    "family", [d.Multinomial, d.RobustComposition, d.RobustMultinomial, d.DirichletMultinomial, d.Dirichlet]
)
def test_an_empty_row_adds_nothing(family):
    y = np.array([[0.0, 0, 0], [1, 2, 3]])
    weights = np.array([[0.0, 0, 0], [2, 2, 1]])
    value, slope = jax.jit(jax.value_and_grad(lambda weights: family(weights).log_density(y)[0]))(weights)
    assert value == 0 and not slope.any()
    assert not family(weights).invalid(y)[0].any()


def test_composition_sample_sizes():
    y, expected = np.array([[0.2, 0.3, 0.5], [4, 0, 6], [0, 0, 0]]), np.array([1.0, 0, 3])
    distribution = d.Multinomial(expected, n=[7.5, 40, 9])
    assert distribution.shape == (3, 3)
    assert_allclose(d.Multinomial(expected).given(y).n, [1, 10, 0])
    assert_allclose(distribution.given(y).moments()[0], np.outer([7.5, 40, 0], expected / 4))
    draw = jax.jit(lambda key: distribution.given(y).sample(key, y.shape))(jax.random.key(0))
    assert_allclose(draw.sum(axis=1), [7.5, 40, 0])
    assert not draw[:, 1].any()
    assert_allclose(distribution._like(draw, y).sum(axis=1), [1, 10, 0])
    assert_allclose(d.Multinomial(expected).log_density(y[1]), stats.multinomial.logpmf(y[1], 10, expected / 4))


def test_conditional_intervals_of_a_dirichlet_multinomial():
    lower, upper = jax.jit(d.DirichletMultinomial([0.7, 3, 4]).cdf_interval)(np.array([3.0, 5, 12]))
    bins = stats.betabinom([20, 17], [0.7, 3], [7, 4])
    assert_allclose([lower[:2], upper[:2]], [bins.cdf([2, 4]), bins.cdf([3, 5])], rtol=1e-12)


def test_arguments_are_mapped_with_their_event_axes():
    def axes(distribution):
        return jax.tree.leaves(distribution._map_arguments(lambda _, event_ndim: event_ndim))

    assert axes(d.Gamma(mean=[1, 2], cv=1)) == [0, 0]
    assert axes(d.Multinomial(np.ones((4, 3)), np.ones(4))) == [1, 0]
    assert axes(d.MultivariateNormal(0.0, np.eye(2))) == [0, 2]


def test_a_users_distribution_is_a_pytree():
    class Laplace(d.Distribution):
        def __init__(self, centre, note):
            self.centre, self.note, self.unused = centre, note, None

        def log_density(self, y):
            return -jnp.abs(y - self.centre) - math.log(2)

    copy = jax.jit(lambda given: given)(Laplace(np.zeros(2), "static"))
    assert (copy.note, copy.unused, copy.shape) == ("static", None, (2,))
    with pytest.raises(NotImplementedError, match="Laplace has no sample"):
        copy.sample(jax.random.key(0), (2,))


def test_constructors_only_store():
    assert type(d.Normal(pd.Series([1, 2]), [1, 2]).mean) is np.ndarray
    assert not jax.make_jaxpr(lambda x: [d.Gamma(mean=x, cv=x), d.Multinomial(x).robust()])(np.ones(2)).eqns


def test_importing_loads_no_scipy():
    code = "import sys, admbpy.distributions, admbpy.maths; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
