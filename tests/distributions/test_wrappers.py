"""Distributions made from others, series at their extremes, and gaps: alone, and in models."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import admbpy as ad
from admbpy.distributions.gaps import with_gaps


def computed(function, *arguments):
    compiled = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    return jax.tree.map(np.asarray, compiled(*arguments))


def test_long_series_are_right_or_nan():
    # At a power of 1.5 the amounts are exponential, and the series is a Bessel function.
    y, dispersion = np.array([3.0, 1e4, 1e8, 1e8]), np.array([50, 1e-2, 1e-5, 1e-12])
    root = 4 * np.sqrt(y) / dispersion
    bessel = np.where(root < 1e9, special.ive(1, root), (2 * np.pi * root) ** -0.5)
    found = computed(ad.Tweedie(mean=y, dispersion=dispersion, power=1.5).log_density, y)
    assert_allclose(found[:3], np.log(root / (2 * y) * bessel)[:3], rtol=1e-10)
    assert np.isnan(found[3])

    # The Conway-Maxwell-Poisson has the Poisson and the geometric as special cases.
    mean, nu = np.array([1e6, 1e4, 0, 1e16]), np.array([1, 1e-18, 1, 1])
    found = computed(ad.ConwayMaxwellPoisson(mean=mean, nu=nu).log_density, np.array([1001000, 5, 0, 1e16]))
    assert_allclose(found, [stats.poisson.logpmf(1001000, 1e6), stats.geom.logpmf(6, 1 / 10001), 0, np.nan], rtol=1e-9)


def test_an_exact_zero_outweighs_a_density():
    y, positive = np.array([0.0, 2.0]), stats.expon.pdf(2)
    tweedie = ad.Tweedie(mean=4.0, dispersion=2.0, power=1.5)  # its chance of 0 is exp(-2)
    laws = [ad.ZeroInflated(ad.Exponential(1.0), logit=0.0), ad.ZeroInflated(tweedie, 0.5), ad.Hurdle(tweedie, 0.5)]
    whole, delta, inflated, hurdle = np.exp(computed(lambda: [law.log_density(y) for law in [tweedie, *laws]]))
    assert_allclose(delta, [0.5, positive / 2])
    assert_allclose(inflated, [0.5 + np.exp(-2) / 2, whole[1] / 2])
    assert_allclose(hurdle, [0.5, whole[1] / 2 / (1 - np.exp(-2))])
    assert_allclose(computed(laws[0].cdf_interval, y), [[0, 1 - positive / 2], [0.5, 1 - positive / 2]])


def test_the_limits_of_counts_are_included():
    law, exact = ad.Ordinal(0.3, [-1, 0, 1, 2], "probit"), np.diff(stats.norm.cdf([-99, -1, 0, 1, 2, 99], 0.3))
    truncated, moments, censored, interval = computed(
        lambda: [
            ad.Truncated(law, 1, 3).log_density(np.arange(5)),
            ad.Truncated(law, 1, 3).moments(),
            ad.Censored(law, 1, 3).log_density(np.arange(5)),
            ad.IntervalCensored(law).log_density([[1, 3], [2, 2], [3, np.inf]]),
        ]
    )
    kept = stats.rv_discrete(values=([1, 2, 3], exact[1:4] / exact[1:4].sum()))
    assert_allclose(np.exp(truncated), kept.pmf(np.arange(5)))
    assert_allclose(moments, [kept.mean(), kept.std()])
    assert_allclose(np.exp(censored), [0, exact[:2].sum(), exact[2], exact[3:].sum(), 0])
    assert_allclose(np.exp(interval), [exact[1:4].sum(), exact[2], exact[3:].sum()])


def test_intervals_from_a_file(tmp_path):
    (tmp_path / "visits.csv").write_text("start,end\n1,2.5\n2,Inf\n-inf,1\n3,3\n0.5,4\n4,inf\n")

    def model(m):
        ends = np.column_stack([m.data("start"), m.data("end")])
        m.observe("t", ends, ad.IntervalCensored(ad.Exponential(m.param("rate", 1.0, lower=0))))

    fit = ad.fit(model, tmp_path / "visits.csv")
    data = stats.CensoredData([3], left=[1], right=[2, 4], interval=[[1, 2.5], [0.5, 4]])
    assert fit.estimates["rate"] == pytest.approx(1 / stats.expon.fit(data, floc=0)[1], rel=1e-4)
    assert np.isfinite(fit.residuals()["quantile"]).tolist() == [True, False] * 6
    draws, exact = fit.simulate(400)["t"], stats.expon(scale=1 / fit.estimates["rate"])
    rows, counts = np.unique(draws[:, 0], axis=0, return_counts=True)
    assert rows.tolist() == [[-np.inf, 1], [1, 2.5], [2.5, np.inf]]
    assert stats.chisquare(counts, 400 * np.diff(exact.cdf([0, 1, 2.5, np.inf]))).pvalue > 1e-3
    assert_array_equal(draws[:, 3, 0], draws[:, 3, 1])
    with pytest.raises(ad.InputError, match=r"row 3, column 'end'.* not a finite number"):
        ad.objective(lambda m: m.table(columns={"end": float}), tmp_path / "visits.csv")


def test_gaps_leave_the_marginal_of_what_is_present():
    rho, sd = np.array([0, 0.7, -0.5, 0.9, 0.4]), np.array([1, 2, 0.5, 1, 3])
    path = np.cumprod(np.append(1, rho[1:]))
    covariance = np.outer(sd, sd) * np.array([[path[max(i, j)] / path[min(i, j)] for i in range(5)] for j in range(5)])
    y = np.array([[np.nan, 1, np.nan, np.nan, 2], [0.3, -1, 2, 0.5, np.nan]])
    for whole in (ad.AR1(rho, sd=sd, mean=0.5), ad.MultivariateNormal(0.5, covariance)):
        law = with_gaps(whole, y)
        density, levels, draw = computed(
            lambda law: (law.log_density(y), law.cdf_interval(y)[0], law.sample(jax.random.key(0), y.shape)), law
        )
        assert_array_equal(np.isnan(draw), np.isnan(y))
        for row, seen in enumerate(~np.isnan(y)):
            errors, block = y[row, seen] - 0.5, covariance[np.ix_(seen, seen)]
            assert density[row] == pytest.approx(stats.multivariate_normal.logpdf(errors, cov=block), rel=1e-12)
            assert_allclose(levels[row, seen], stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(block), errors)))


def test_calls_in_loops_are_joined_with_their_own_axes():
    x, grades = [0.5, -1.0, 2.0, 0.1], [2, np.nan, 0, 1]
    rows = np.array([[1, np.nan, 2], [np.nan] * 3, [0.5, 1, 0], [np.nan, 1, np.nan]])

    @ad.loops
    def model(m):
        b = m.param("b", 0.7)
        for i in range(4):
            cutpoints = [b * i - 3, 1.0] if i < 3 else [b]
            m.observe("grade", grades[i], ad.ZeroInflated(ad.Ordinal(b * x[i], cutpoints), 0.1 * i))
            m.observe("row", rows[i], ad.AR1(b, mean=x[i]))
            m.observe("time", [i, np.inf], ad.IntervalCensored(ad.Exponential(b + i)))

    expected = sum(i * (0.7 + i) for i in range(4))
    expected -= np.log(special.expit(0.35 - 1) * (0.2 + 0.8 * special.expit(-3)) * 0.7 * special.expit(0.07 - 0.7))
    for row, mean in zip(rows[[0, 2, 3]], np.array(x)[[0, 2, 3]], strict=True):
        seen = np.flatnonzero(~np.isnan(row))
        expected -= stats.multivariate_normal.logpdf(row[seen] - mean, cov=0.7 ** abs(seen[:, None] - seen))
    objective = ad.objective(model)
    assert objective.value(objective.x0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("y", "build", "message"),
    [
        (1, lambda: ad.Truncated(ad.Poisson(1)), "needs a lower limit"),
        (1, lambda: ad.Truncated(ad.VonMises(0, 1), 0), "angles have no order"),
        (1, lambda: ad.Hurdle(ad.Censored(ad.Poisson(1), upper=3), 0.5), "Censoring comes last"),
        (1, lambda: ad.ZeroInflated(ad.AR1(0.5), 0.5), "single numbers"),
        (1, lambda: ad.Mixture([ad.Poisson(1), ad.Normal(0, 1)], [1, 1]), "cannot join counts"),
        (1, lambda: ad.Mixture([ad.Poisson(1), ad.Poisson(2)], 0.5), "one for each component"),
        (4, lambda: ad.Censored(ad.Poisson(1), upper=3), "give a censored value as its limit"),
        (3, lambda: ad.Ordinal(0, [0, 1]), "category from 0 to 2"),
        (90, lambda: ad.VonMises(0, 1), "radians"),
        (np.inf, lambda: ad.Normal(0, 1), "must be finite"),
        ([2, 1], lambda: ad.IntervalCensored(ad.Normal(0, 1)), "must not start above its end"),
        ([2, np.nan], lambda: ad.RandomWalk(1), "Only AR1 and MultivariateNormal"),
    ],
)
def test_mistakes_are_explained(y, build, message):
    with pytest.raises(ad.InputError, match=message):
        ad.objective(lambda m: m.observe("y", y, build()))


def tweedie(m):
    mu, phi, p = m.param("mu", 1.1, lower=0), m.param("phi", 1.1, lower=0), m.param("p", 1.1, lower=1, upper=2)
    m.observe("y", m.data("y"), ad.Tweedie(mean=mu, dispersion=phi, power=p))


def compois(m):
    mu, nu = jax.numpy.exp(m.param("logmu", 0.0)), jax.numpy.exp(m.param("lognu", 0.0))
    m.observe("x", m.data("x"), ad.ConwayMaxwellPoisson(mean=mu, nu=nu))
    m.report("mu", mu)
    m.report("nu", nu)


@pytest.mark.parametrize("model", [tweedie, compois])
def test_equals_tmb(cases, model):
    folder = cases / "tmb" / model.__name__
    reference = json.loads((folder / "reference.json").read_text())
    fit = ad.fit(model, folder / "data.json")
    assert fit.sound and not fit.problems
    assert fit.objective == pytest.approx(reference["objective"], abs=1e-4)
    for name, se in reference["se"].items():
        assert fit.estimates[name] == pytest.approx(reference["estimates"][name], abs=0.01 * se)
        assert fit.se[name] == pytest.approx(se, rel=0.01)
