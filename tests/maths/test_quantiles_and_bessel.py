"""Gamma and beta quantiles, Bessel K and the Matérn correlation, against SciPy, mpmath and closed forms."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import admbpy as ad

PROBABILITIES = [1e-30, 1e-5, 0.02, 0.3, 0.5, 0.9, 0.999, 1 - 1e-12]
SHAPES = [0.01, 0.56, 1.0, 2.4, 100.0, 1e4]


def quickly(function, *args):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*args)


def along(function, point, direction):
    """The value and the first three derivatives along a line."""

    def raised(lower):
        def higher(s):
            values, slopes = jax.jvp(lower, (s,), (1.0,))
            return [*values, slopes[-1]]

        return higher

    def on_line(s):
        return [function(*(x + s * d for x, d in zip(point, direction, strict=True)))]

    return quickly(raised(raised(raised(on_line))), 0.0)


def along_by_mpmath(function, point, direction):
    with mp.workdps(30):
        on_line = lambda s: function(*(x + s * d for x, d in zip(point, direction, strict=True)))  # noqa: E731
        return [float(each) for each in mp.diffs(on_line, 0, 3, h=mp.mpf("1e-10"))]


def gamma_quantile(p, a):
    return mp.findroot(lambda x: mp.gammainc(a, 0, x, regularized=True) - p, special.gammaincinv(float(a), float(p)))


def beta_quantile(p, a, b):
    guess = special.betaincinv(float(a), float(b), float(p))
    return mp.findroot(lambda x: mp.betainc(a, b, 0, x, regularized=True) - p, (guess, guess * 0.999))


def matern(distance, scale, nu):
    return 2 ** (1 - nu) / mp.gamma(nu) * (distance / scale) ** nu * mp.besselk(nu, distance / scale)


def test_quantiles_equal_scipys():
    p, a, b = np.meshgrid(PROBABILITIES, SHAPES, SHAPES)
    assert_allclose(
        quickly(lambda p, a: ad.gamma_quantile(p, a, scale=b), p, a),
        b * special.gammaincinv(a, p),
        rtol=1e-9,
        atol=1e-290,
    )
    # The log gamma of 10,000 has an error near 1e-11, which a shape of 0.01 makes a hundred times larger.
    assert_allclose(quickly(ad.beta_quantile, p, a, b), special.betaincinv(a, b, p), rtol=1e-8, atol=1e-290)


def test_quantiles_at_the_edges_and_out_of_range():
    p, a = np.array([0, 1, -0.1, 1.1, np.nan, 0.5, 0.5, 0]), np.array([2, 2, 2, 2, 2, 0, -1.5, -1.5])
    assert_allclose(quickly(ad.gamma_quantile, p, a), [0, np.inf] + [np.nan] * 6)
    value, slope = quickly(lambda p, a: jax.jvp(ad.beta_quantile, (p, a, a), (np.ones(8),) * 3), p, a)
    assert_allclose(value, [0, 1] + [np.nan] * 6)
    assert_allclose(slope[:2], 0)


def test_bessel_k_equals_scipys():
    order, x = np.meshgrid([-2.5, 0, 1e-3, 0.5, 1, 10, 300], [0, 1e-100, 1e-20, 1e-8, 1e-3, 0.1, 1, 5, 50, 600, np.inf])
    expected = np.where(x == np.inf, 0, special.kv(order, x))
    assert_allclose(quickly(ad.bessel_k, order, x), expected, rtol=1e-11)


def test_matern_has_its_closed_forms_and_is_flat_at_distance_zero():
    u = np.array([0, 1e-17, 1e-6, 0.3, 4, 900])
    forms = [np.exp(-u), (1 + u) * np.exp(-u), (1 + u + u**2 / 3) * np.exp(-u), np.nan * u]
    assert_allclose(quickly(ad.matern, 2 * u, 2.0, np.array([[0.5], [1.5], [2.5], [-1.5]])), forms, rtol=1e-12)
    assert quickly(jax.value_and_grad(ad.matern, (0, 1, 2)), 0.0, 2.0, 0.7) == (1, (0, 0, 0))


@pytest.mark.parametrize(
    ("ours", "reference", "points"),
    [
        (ad.gamma_quantile, gamma_quantile, [(0.2, 0.4), (0.5, 2.4), (0.97, 30.0)]),
        (ad.beta_quantile, beta_quantile, [(0.2, 0.56, 2.2), (0.5, 3.0, 3.0), (0.9, 8.0, 0.7)]),
        (ad.bessel_k, mp.besselk, [(0.0, 0.4), (1.0, 0.05), (-3.3, 20.0)]),
        (ad.matern, matern, [(0.3, 1.2, 2.9), (4.0, 0.8, 0.4)]),
    ],
)
def test_three_derivatives_in_all_arguments_equal_mpmaths(ours, reference, points):
    direction = (0.1, 0.3, -0.2)[: len(points[0])]
    expected = [along_by_mpmath(reference, point, direction) for point in points]
    assert_allclose(np.transpose(along(ours, np.transpose(points), direction)), expected, rtol=1e-7)


def test_they_have_the_same_values_and_derivatives_in_plain_loops():
    def total(p, a, b):
        return ad.gamma_quantile(p, a, scale=b) + ad.beta_quantile(p, a, b) + ad.bessel_k(a, b) + ad.matern(p, a, b)

    def reference(p, a, b):
        return b * gamma_quantile(p, a) + beta_quantile(p, a, b) + mp.besselk(a, b) + matern(p, a, b)

    point, direction = (0.7, 0.8, 2.2), (0.1, 0.3, -0.2)
    recorded = jax.value_and_grad(lambda s: ad.loops(total)(*(np.array(point) + s * np.array(direction))))
    found, expected = quickly(recorded, 0.0), along_by_mpmath(reference, point, direction)
    assert_allclose(found, expected[:2], rtol=1e-8)
