"""The gamma function and cumulative distributions, by ADMB's own approximations where those show in a result."""

from __future__ import annotations

from typing import Any

import numpy as np

from admbpy.maths import special as tails
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import unary
from admbpy.porting.library.elementwise import Numbers, choose, double, each_element, lgamma
from admbpy.porting.library.gamma import series_log_gamma
from admbpy.tape import operations as op
from admbpy.tape.values import Operand, Scalar, Value, apply

# The rational approximations to the normal distribution, with errors of 7.5e-8 and, for its inverse, 4.5e-4.
_TAIL_SCALE = 0.2316419
_TAIL_TERMS = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530, 0.0)
_DENSITY_AT_ZERO = 0.3989422804
_QUANTILE_ABOVE = (0.010328, 0.802853, 2.515517)
_QUANTILE_BELOW = (0.001308, 0.189269, 1.432788, 1.0)
_ROOT_TWO_PI = 2.50662827
_LEAST_REFINED = 1e-30  # ADMB does not refine the quantile of a smaller probability
_SEARCH_STEPS = 6  # of Halley's method for a gamma quantile, which triples the digits each time
_NEWTON_STEPS = 2  # from the quantile itself, which make its derivatives right to the third order


def _polynomial(terms: tuple[float, ...], x: Operand) -> Operand:
    """The highest power comes first."""
    total = terms[0]
    for term in terms[1:]:
        total = total * x + term
    return total


def gammln(x: Numbers) -> Any:
    """The log of the gamma function. As in ADMB, that of a constant is right only to about 1e-10."""
    if not isinstance(x, Array):
        return lgamma(x) if isinstance(x, Scalar) else series_log_gamma(double(x))
    cells = x.flat()
    is_recorded = cells.imag != 0
    result = series_log_gamma(cells.real) + 0j if not is_recorded.all() else cells.copy()
    if is_recorded.any():
        result[is_recorded] = unary(op.BY_NAME["gammaln"], cells[is_recorded])
    return x.like(result)


def factln(n: Numbers) -> Any:
    """The log of the factorial."""
    return gammln(n + 1.0)


def log_comb(n: Numbers, k: Numbers) -> Any:
    """The log of the number of ways to choose k of n."""
    return factln(n) - factln(k) - factln(n - k)


def _normal(x: Operand) -> Operand:
    sign = choose(x >= 0, 1.0, -1.0)  # not abs, whose slope at 0 is 0
    tail = _DENSITY_AT_ZERO * np.exp(-0.5 * x * x) * _polynomial(_TAIL_TERMS, 1 / (1 + _TAIL_SCALE * (sign * x)))
    return (sign + 1) * 0.5 - sign * tail


@each_element
def cumd_norm(x: Operand) -> Operand:
    """The standard normal distribution function, to within 7.5e-8."""
    return _normal(x)


def bounded_cumd_norm(x: Numbers, scale: float) -> Any:
    """`cumd_norm`, drawn towards one half by a factor."""
    return scale * (cumd_norm(x) - 0.5) + 0.5


@each_element
def inv_cumd_norm(p: Operand) -> Operand:
    """The standard normal quantile: an approximation, and one step of Newton's method."""
    root = np.sqrt(-2 * np.log(choose(p < 0.5, p, 1 - p)))
    size = root - _polynomial(_QUANTILE_ABOVE, root) / _polynomial(_QUANTILE_BELOW, root)
    rough = choose((p <= 0) | (p >= 1) | (p == 0.5), 0.0, choose(p < 0.5, -size, size))
    step = _ROOT_TWO_PI * np.exp(0.5 * rough * rough) * (p - _normal(rough))
    return rough + (choose(p > _LEAST_REFINED, step, 0.0) if isinstance(p, Value) else step)


@each_element
def cumd_logistic(x: Operand) -> Operand:
    """The logistic distribution function."""
    return apply(op.BY_NAME["expit"], x) if isinstance(x, Value) else 1 / (1 + np.exp(-x))


@each_element
def inv_cumd_logistic(p: Operand) -> Operand:
    """The logistic quantile."""
    return np.log(p / (1 - p))


@each_element
def cumd_cauchy(x: Operand) -> Operand:
    """The distribution function of a Cauchy variable whose scale is the root of 2."""
    return 0.5 + np.arctan(x / np.sqrt(2)) / np.pi


@each_element
def inv_cumd_cauchy(p: Operand) -> Operand:
    """The inverse of `cumd_cauchy`."""
    return np.sqrt(2) * np.tan(np.pi * (p - 0.5))


def _incomplete(name: str, *operands: Operand) -> Operand:
    if any(isinstance(operand, Value) for operand in operands):
        return getattr(tails, name)(*operands)
    import scipy.special

    return getattr(scipy.special, name)(*operands)


@each_element
def cumd_gamma(x: Operand, shape: Operand) -> Operand:
    """The gamma distribution function, with a scale of 1. ADMB's own is right to about 1e-9."""
    return _incomplete("gammainc", shape, x)


def gammp(shape: Numbers, x: Numbers) -> Any:
    """`cumd_gamma`, with the arguments in the other order."""
    return cumd_gamma(x, shape)


def betai(a: Numbers, b: Numbers, x: Numbers, most_steps: int = 100) -> Any:
    """The beta distribution function at x. The number of steps is ignored."""
    return _beta(a, b, x)


_beta = each_element(lambda a, b, x: _incomplete("betainc", a, b, x))


@each_element
def inv_cumd_gamma(p: Operand, shape: Operand) -> Operand:
    """The gamma quantile, with a scale of 1."""
    if not (isinstance(p, Value) or isinstance(shape, Value)):
        return _incomplete("gammaincinv", shape, p)
    log_x = _frozen(_log_gamma_quantile(_frozen(p), _frozen(shape)))
    for _ in range(_NEWTON_STEPS):
        log_x = log_x - _newton_step(log_x, p, shape)
    return np.exp(log_x)


def _frozen(x: Operand) -> Operand:
    return apply(op.FREEZE, x) if isinstance(x, Value) else x


def _exact(name: str, x: Operand) -> Operand:
    return apply(op.BY_NAME[name], x)


def _newton_step(log_x: Operand, p: Operand, shape: Operand) -> Operand:
    x = np.exp(log_x)
    return (_incomplete("gammainc", shape, x) - p) / np.exp(shape * log_x - x - _exact("gammaln", shape))


def _log_gamma_quantile(p: Operand, shape: Operand) -> Operand:
    """From Wilson and Hilferty's cube, or from the series' first term, which never gives too much."""
    from_series = (np.log(p) + _exact("gammaln", shape + 1)) / shape
    root = 1 - 1 / (9 * shape) + _exact("ndtri", p) / (3 * np.sqrt(shape))
    log_x = np.fmax(from_series, np.log(shape) + 3 * np.log(root))
    for _ in range(_SEARCH_STEPS):
        step = _newton_step(log_x, p, shape)
        log_x = log_x - step / np.fmax(1 - 0.5 * step * (shape - np.exp(log_x)), 0.5)
    return log_x
