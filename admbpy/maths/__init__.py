"""Helpers that ADMB users expect, and special functions with the derivatives that JAX's own lack."""

from admbpy.maths.admb import posfun, regression, robust_regression, safe_exp
from admbpy.maths.branches import where
from admbpy.maths.quadrature import integrate
from admbpy.maths.smooth import smooth_abs, smooth_max, smooth_min
from admbpy.maths.special import betainc, gammainc, gammaincc

__all__ = [
    "betainc",
    "gammainc",
    "gammaincc",
    "integrate",
    "posfun",
    "regression",
    "robust_regression",
    "safe_exp",
    "smooth_abs",
    "smooth_max",
    "smooth_min",
    "where",
]
