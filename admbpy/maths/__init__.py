"""Helpers that ADMB users expect, and special functions with the derivatives that JAX's own lack."""

from admbpy.maths.admb import posfun, regression, robust_regression, safe_exp
from admbpy.maths.bessel import bessel_k, matern
from admbpy.maths.branches import where
from admbpy.maths.quadrature import integrate
from admbpy.maths.quantiles import beta_quantile, gamma_quantile
from admbpy.maths.smooth import smooth_abs, smooth_max, smooth_min
from admbpy.maths.special import betainc, gammainc, gammaincc

__all__ = [
    "bessel_k",
    "beta_quantile",
    "betainc",
    "gamma_quantile",
    "gammainc",
    "gammaincc",
    "integrate",
    "matern",
    "posfun",
    "regression",
    "robust_regression",
    "safe_exp",
    "smooth_abs",
    "smooth_max",
    "smooth_min",
    "where",
]
